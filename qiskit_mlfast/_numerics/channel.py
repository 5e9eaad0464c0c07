"""The nearest trace-preserving, completely positive map.

For blocks J_c (one, or the components of an instrument) the answer is the positive part of
J_c + Y (x) I. The Hermitian multiplier Y minimises the convex dual function
sum_c |(J_c + Y (x) I)_+|^2 / 2 - Tr Y, whose gradient is the error in the partial trace.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.sparse.linalg import LinearOperator, cg

from .blas import Array, gram, hermitian_part, inner, matmul
from .spectrum import Spectrum, simplex_shift

_TOLERANCE = 1e-12
_ROUNDING = 8 * np.finfo(float).eps
_NEWTON_STEPS = 500
_FIRST_RADIUS = 100.0
_CG_STEPS = 200
_CONTINUATION_FACTOR = 10.0


def trace_output(blocks: Array, input_dim: int) -> Array:
    """sum_c Tr_out J_c, for blocks of shape (components, dim, dim)."""
    output_dim = blocks.shape[-1] // input_dim
    return np.einsum("ciaja->ij", blocks.reshape(-1, input_dim, output_dim, input_dim, output_dim))


def add_on_input(blocks: Array, operator: Array) -> Array:
    """J_c + operator (x) I for every block."""
    input_dim = len(operator)
    output_dim = blocks.shape[-1] // input_dim
    result = blocks.astype(complex, order="C")
    split = result.reshape(-1, input_dim, output_dim, input_dim, output_dim)
    np.einsum("ciaja->caij", split)[...] += operator
    return result


def _on_input(operator: Array, columns: Array) -> Array:
    """(operator (x) I) @ columns."""
    return matmul(operator, columns.reshape(len(operator), -1)).reshape(columns.shape)


class _DualPoint:
    """The dual function at one multiplier, after the best shift along the identity."""

    def __init__(self, blocks: Array, multiplier: Array, level: float) -> None:
        input_dim = len(multiplier)
        identity = np.eye(input_dim)
        self._spectra = [
            Spectrum(block, expect_all_vectors=True) for block in add_on_input(blocks, multiplier)
        ]
        descending = np.sort(np.concatenate([spectrum.values for spectrum in self._spectra]))[::-1]
        shift = simplex_shift(descending, level * input_dim)
        self._values = [spectrum.values + shift for spectrum in self._spectra]
        self.multiplier = multiplier + shift * identity
        self.factors = [
            spectrum.factor(np.maximum(values, 0.0))
            for spectrum, values in zip(self._spectra, self._values, strict=True)
        ]
        self.partial_trace = gram(np.hstack([f.reshape(input_dim, -1) for f in self.factors]))
        self.gradient = hermitian_part(self.partial_trace - level * identity)
        self.error = inner(self.gradient, self.gradient) ** 0.5
        kept = np.maximum(descending + shift, 0.0)
        self.value = inner(kept, kept) / 2 - level * self.multiplier.trace().real
        self.noise = _ROUNDING * max(descending[0], -descending[-1], level) * len(descending) ** 0.5

    def newton_step(self, level: float, radius: float, tolerance: float) -> Array:
        """Solve Newton's equation, damped so that the step is no longer than `radius`."""
        input_dim = len(self.multiplier)
        terms = []
        for spectrum, values in zip(self._spectra, self._values, strict=True):
            rank = int(np.count_nonzero(values > 0))
            if rank:
                # Divided differences of max(x, 0); the positive block is counted twice below.
                slopes = np.full((len(values), rank), 0.5)
                slopes[rank:] = values[:rank] / (values[:rank] - values[rank:, None])
                vectors = np.ascontiguousarray(spectrum.leading_vectors(len(values)))
                kept = vectors[:, :rank].copy()
                terms.append((vectors, vectors.conj().T, kept, kept.conj(), slopes))
        damping = self.error / radius

        def curvature(flat: Array) -> Array:
            direction = flat.view(complex).reshape(input_dim, input_dim)
            half = damping / 2 * direction
            for vectors, adjoint, kept, conjugate, slopes in terms:
                moved = matmul(vectors, slopes * matmul(adjoint, _on_input(direction, kept)))
                half += matmul(moved.reshape(input_dim, -1), conjugate.reshape(input_dim, -1).T)
            return (half + half.conj().T).ravel().view(float)

        size = 2 * input_dim**2
        step, _ = cg(
            LinearOperator((size, size), curvature, dtype=float),
            -self.gradient.ravel().view(float),
            rtol=min(0.03, 0.1 * self.error / level),
            atol=0.3 * tolerance,
            maxiter=_CG_STEPS,
        )
        return step.view(complex).reshape(input_dim, input_dim)


def _ignore(steps: int) -> None:
    """Progress that nobody watches."""


def _solve(
    blocks: Array,
    multiplier: Array,
    level: float,
    tolerance: float,
    advance: Callable[[int], object] = _ignore,
) -> _DualPoint:
    """Semismooth Newton in a trust region, for the partial trace `level` times the identity."""
    point = _DualPoint(blocks, multiplier, level)
    radius = _FIRST_RADIUS * level
    for _ in range(_NEWTON_STEPS):
        goal = max(tolerance, point.noise)
        if point.error <= goal or radius < _ROUNDING * level:
            break
        advance(1)
        step = point.newton_step(level, radius, goal)
        trial = _DualPoint(blocks, point.multiplier + step, level)
        decrease = point.value - trial.value
        # Close to the answer the decrease is lost in rounding, and the error must judge.
        if abs(decrease) <= point.noise * level * len(multiplier):
            accepted = trial.error < point.error
        else:
            accepted = decrease >= -0.1 * inner(point.gradient, step)
        if accepted:
            point, radius = trial, 3 * radius
        else:
            radius = inner(step, step) ** 0.5 / 3
    return point


class ChannelProjection(NamedTuple):
    """Exactly trace-preserving blocks, the multiplier, and the error the last step removed."""

    blocks: Array
    multiplier: Array
    residual: float


def _finish(point: _DualPoint) -> ChannelProjection:
    """Remove the remaining trace error in a way that keeps every block positive."""
    spectrum = Spectrum(point.partial_trace)
    vectors = spectrum.leading_vectors(len(spectrum.values))
    divisors = np.maximum(spectrum.values, 0.5)
    inverse_root = matmul(vectors / np.sqrt(divisors), vectors.conj().T)
    blocks = np.array([gram(_on_input(inverse_root, factor)) for factor in point.factors])
    if spectrum.values[-1] < 0.5:  # rounding swamped an input direction: fill it with noise
        shortfall = matmul(vectors * (1 - spectrum.values / divisors), vectors.conj().T)
        blocks = add_on_input(blocks, shortfall * len(shortfall) / (len(blocks) * len(blocks[0])))
    return ChannelProjection(blocks, point.multiplier, point.error)


def project_channel(
    blocks: Array, input_dim: int, advance: Callable[[int], object] = _ignore
) -> ChannelProjection:
    """Project Hermitian blocks of shape (components, dim, dim), from a cold start."""
    copies = len(blocks) * blocks.shape[-1] // input_dim
    multiplier = (np.eye(input_dim) - hermitian_part(trace_output(blocks, input_dim))) / copies
    # Newton crawls when the input dwarfs a channel, so the partial trace starts large and shrinks.
    level = float(np.abs(blocks).max())
    while level > _CONTINUATION_FACTOR:
        multiplier = _solve(blocks, multiplier, level, 1e-3 * level, advance).multiplier
        level /= _CONTINUATION_FACTOR
    return _finish(_solve(blocks, multiplier, 1.0, _TOLERANCE, advance))


def reproject_channel(blocks: Array, multiplier: Array, tolerance: float) -> ChannelProjection:
    """Project from the multiplier of a nearby problem, to within `tolerance` of the nearest."""
    return _finish(_solve(blocks, multiplier, 1.0, tolerance))
