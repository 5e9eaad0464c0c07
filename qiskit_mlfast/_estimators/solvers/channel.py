"""The nearest trace-preserving, completely positive map.

For blocks J_c (one, or the components of an instrument) the answer is the positive part
(J_c + Y (x) I)_+, which has the negative eigenvalues set to zero. The Hermitian multiplier Y acts
on the input, and minimises the convex dual function

    sum_c |(J_c + Y (x) I)_+|^2 / 2 - level Tr Y.

Its gradient, sum_c Tr_out (J_c + Y (x) I)_+ - level I, is the error in the partial trace. A channel
has the level 1, and higher levels are easier problems on the way there. The minimum is found by the
semismooth Newton method that Qi and Sun gave for the nearest correlation matrix.
"""

from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..._core.linalg.blas import Array, gram, hermitian_part, inner, matmul
from ..._core.linalg.spectrum import Spectrum
from ..._core.sgs import common_shift

_TOLERANCE = 1e-12
_ROUNDING = 8 * np.finfo(float).eps
_NEWTON_STEPS = 500
_FIRST_RADIUS = 100.0
_CG_STEPS = 200
_CONTINUATION_FACTOR = 10.0
# From this dimension on, Newton's equation is solved in single precision, and so is the dual
# function while its error is above the second number, which one step cannot take below rounding.
_LEAST_ROUGH_DIM, _ROUGH_ERROR = 256, 0.02


def trace_output(blocks: Array, input_dim: int) -> Array:
    """sum_c Tr_out J_c, for blocks of shape (components, dim, dim)."""
    output_dim = blocks.shape[-1] // input_dim
    return np.einsum("ciaja->ij", blocks.reshape(-1, input_dim, output_dim, input_dim, output_dim))


def add_on_input(blocks: Array, operator: Array) -> Array:
    """J_c + operator (x) I for every block."""
    input_dim = len(operator)
    output_dim = blocks.shape[-1] // input_dim
    result = blocks.astype(np.promote_types(blocks.dtype, "F"), order="C")
    split = result.reshape(-1, input_dim, output_dim, input_dim, output_dim)
    np.einsum("ciaja->caij", split)[...] += operator
    return result


def _on_input(operator: Array, columns: Array) -> Array:
    """(operator (x) I) @ columns."""
    return matmul(operator, columns.reshape(len(operator), -1)).reshape(columns.shape)


class _DualPoint:
    """The dual function at one multiplier, after the best shift along the identity.

    That shift is the one of `sgs`, and makes the whole trace right. `factors` has an F for each
    block, whose positive part is F F^dagger. `error` is the gradient's 2-norm, and `noise` is what
    rounding alone would leave of it.
    """

    def __init__(self, blocks: Array, multiplier: Array, level: float, rough: bool) -> None:
        input_dim, self.is_rough = len(multiplier), rough
        self._is_large = blocks.shape[-1] >= _LEAST_ROUGH_DIM
        identity = np.eye(input_dim)
        self._spectra = [
            Spectrum(block, expect_all_vectors=True)
            for block in add_on_input(blocks.astype("F") if rough else blocks, multiplier)
        ]
        descending = np.sort(np.concatenate([spectrum.values for spectrum in self._spectra]))[::-1]
        shift = common_shift(descending, level * input_dim)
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
        rounding = 8 * np.finfo(np.float32).eps if rough else _ROUNDING
        self.noise = rounding * max(descending[0], -descending[-1], level) * len(descending) ** 0.5

    @cached_property
    def derivatives(self) -> list[tuple[Array, ...]]:
        """For each block: its eigenvectors U, U^dagger, the kept columns K, and slopes W.

        A kept column has a positive eigenvalue l_j. W (dim, kept) holds the divided differences of
        max(x, 0), which are l_j / (l_j - l_i) for a dropped l_i. Between kept ones they are 1, and
        W has half of that because `_moves` counts those entries twice.
        """
        terms: list[tuple[Array, ...]] = []
        for spectrum, values in zip(self._spectra, self._values, strict=True):
            rank = int(np.count_nonzero(values > 0))
            slopes = np.full((len(values), rank), 0.5)
            slopes[rank:] = values[:rank] / (values[:rank] - values[rank:, None])
            vectors = np.ascontiguousarray(
                spectrum.leading_vectors(len(values), roughly=self._is_large)
            )
            slopes = slopes.astype(vectors.real.dtype, copy=False)
            terms.append((vectors, vectors.conj().T, vectors[:, :rank].copy(), slopes))
        return terms

    def _moves(self, direction: Array) -> list[Array]:
        """For a change dY of the multiplier, each block's M = U (W * U^dagger (dY (x) I) K).

        Here * multiplies entry by entry. The positive part changes by M K^dagger + K M^dagger.
        """
        return [
            matmul(vectors, slopes * matmul(adjoint, _on_input(direction.astype(kept.dtype), kept)))
            for vectors, adjoint, kept, slopes in self.derivatives
        ]

    def newton_step(self, level: float, radius: float, tolerance: float) -> Array:
        """Solve (Hessian + error / radius) dY = -gradient, whose dY is no longer than `radius`."""
        input_dim, damping = len(self.multiplier), self.error / radius
        ends = [kept.conj().reshape(input_dim, -1).T for _, _, kept, _ in self.derivatives]

        def curvature(direction: Array) -> Array:
            half = damping / 2 * direction
            for moved, end in zip(self._moves(direction), ends, strict=True):
                half += matmul(moved.reshape(input_dim, -1), end) if end.size else 0
            return half + half.conj().T

        enough = max(min(0.03, 0.1 * self.error / level) * self.error, 0.3 * tolerance)
        return _conjugate_gradients(curvature, -self.gradient, enough)

    def try_linear_step(self, step: Array, level: float, tolerance: float) -> bool:
        """Take a tiny last step to first order, if that is as good as diagonalising again.

        Each factor F = K l^(1/2) gains M l^(-1/2). If the answer is False, nothing has changed.
        """
        if inner(step, step) > tolerance * min(np.abs(values).min() for values in self._values):
            return False
        factors = [
            factor + moved / np.sqrt(values[: moved.shape[1]])
            for factor, moved, values in zip(
                self.factors, self._moves(step), self._values, strict=True
            )
        ]
        partial_trace = gram(np.hstack([f.reshape(len(step), -1) for f in factors]))
        if (error := float(np.linalg.norm(partial_trace - level * np.eye(len(step))))) > tolerance:
            return False
        self.factors, self.partial_trace, self.error = factors, partial_trace, error
        return True


def _conjugate_gradients(operator: Callable[[Array], Array], target: Array, enough: float) -> Array:
    """Solve operator(x) = target for a positive operator, to a residual of norm `enough`.

    SciPy's version would take longer over its own checks than over these small products.
    """
    solution, direction, residual = np.zeros_like(target), target, target
    square = inner(residual, residual)
    for _ in range(_CG_STEPS):
        if square <= enough**2:
            break
        image = operator(direction)
        length = square / inner(direction, image)
        solution, residual = solution + length * direction, residual - length * image
        square, previous = inner(residual, residual), square
        direction = residual + square / previous * direction
    return solution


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
    may_be_rough = blocks.shape[-1] >= _LEAST_ROUGH_DIM and level == 1
    point = _DualPoint(blocks, multiplier, level, may_be_rough)
    radius = _FIRST_RADIUS * level
    for _ in range(_NEWTON_STEPS):
        goal = max(tolerance, point.noise)
        if point.error <= goal or radius < _ROUNDING * level:
            if not point.is_rough:
                break
            # Single precision has done what it can, so go on in double.
            point = _DualPoint(blocks, point.multiplier, level, rough=False)
            radius, may_be_rough = _FIRST_RADIUS * level, False
            continue
        advance(1)
        step = point.newton_step(level, radius, tolerance if point.is_rough else goal)
        if not point.is_rough and point.try_linear_step(step, level, goal):
            break
        del point.derivatives  # two matrices that the next point should not have to live beside
        may_be_rough &= point.error > _ROUGH_ERROR
        trial = _DualPoint(blocks, point.multiplier + step, level, may_be_rough)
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
    return _DualPoint(blocks, point.multiplier, level, rough=False) if point.is_rough else point


class ChannelProjection(NamedTuple):
    """Exactly trace-preserving blocks, and the error that the last step removed."""

    blocks: Array
    residual: float


def _finish(point: _DualPoint) -> ChannelProjection:
    """Remove the remaining error of the partial trace T, and keep every block positive.

    Each block J becomes (T^(-1/2) (x) I) J (T^(-1/2) (x) I).
    """
    spectrum = Spectrum(point.partial_trace)
    vectors = spectrum.leading_vectors(len(spectrum.values))
    divisors = np.maximum(spectrum.values, 0.5)
    inverse_root = matmul(vectors / np.sqrt(divisors), vectors.conj().T)
    blocks = np.array([gram(_on_input(inverse_root, factor)) for factor in point.factors])
    if spectrum.values[-1] < 0.5:  # rounding swamped an input direction: fill it with noise
        shortfall = matmul(vectors * (1 - spectrum.values / divisors), vectors.conj().T)
        blocks = add_on_input(blocks, shortfall * len(shortfall) / (len(blocks) * len(blocks[0])))
    return ChannelProjection(blocks, point.error)


def project_channel(
    blocks: Array, input_dim: int, advance: Callable[[int], object] = _ignore
) -> ChannelProjection:
    """The nearest channel to Hermitian blocks of shape (components, dim, dim), in the 2-norm.

    The search starts at the multiplier that would be right if positivity asked for nothing.
    """
    copies = len(blocks) * blocks.shape[-1] // input_dim
    multiplier = (np.eye(input_dim) - hermitian_part(trace_output(blocks, input_dim))) / copies
    # Newton crawls when the input dwarfs a channel, so the partial trace starts large and shrinks.
    level = float(np.abs(blocks).max())
    while level > _CONTINUATION_FACTOR:
        multiplier = _solve(blocks, multiplier, level, 1e-3 * level, advance).multiplier
        level /= _CONTINUATION_FACTOR
    return _finish(_solve(blocks, multiplier, 1.0, _TOLERANCE, advance))
