"""The sets that likelihood fits search, each with its projection and its optimality bound."""

from typing import Protocol

import numpy as np

from .blas import Array, gram, hermitian_part, inner, matmul
from .channel import add_on_input, reproject_channel
from .spectrum import Spectrum, simplex_shift


class FeasibleSet(Protocol):
    """A convex set of positive blocks (components, dim, dim)."""

    def project(self, blocks: Array, step: float, tolerance: float) -> Array:
        """A member within `tolerance` of the nearest to `blocks`, a gradient `step` outside."""

    def gap(self, blocks: Array, gradient: Array) -> float:
        """An upper bound on <gradient, blocks - other> over the set.

        By convexity it also bounds how far the objective is above its minimum.
        """


def _lowest_eigenvalue(blocks: Array) -> float:
    return min(float(Spectrum(block).values[-1]) for block in blocks)


class FixedTrace:
    """Positive blocks whose traces sum to `trace`."""

    def __init__(self, trace: float) -> None:
        self._trace = trace

    def project(self, blocks: Array, step: float, tolerance: float) -> Array:
        spectra = [Spectrum(block) for block in blocks]
        descending = np.sort(np.concatenate([spectrum.values for spectrum in spectra]))[::-1]
        shift = simplex_shift(descending, self._trace)
        factors = [spectrum.factor(np.maximum(spectrum.values + shift, 0)) for spectrum in spectra]
        return np.array([gram(factor) for factor in factors])

    def gap(self, blocks: Array, gradient: Array) -> float:
        return inner(gradient, blocks) - self._trace * _lowest_eigenvalue(gradient)


class TracePreserving:
    """Positive blocks that sum to the Choi matrix of a channel."""

    def __init__(self, input_dim: int) -> None:
        self._input_dim = input_dim
        self._multiplier_per_step = np.zeros((input_dim, input_dim), complex)

    def project(self, blocks: Array, step: float, tolerance: float) -> Array:
        # The multiplier grows with the step and otherwise changes little: a warm start.
        projection = reproject_channel(blocks, self._multiplier_per_step * step, tolerance)
        self._multiplier_per_step = projection.multiplier / step
        return projection.blocks

    def gap(self, blocks: Array, gradient: Array) -> float:
        # <Y (x) I, J> is the same for every channel J. This Y is the multiplier at the optimum.
        rows = self._input_dim
        slopes, values = (
            np.hstack([*each.reshape(len(each), rows, -1)]) for each in (gradient, blocks)
        )
        multiplier = hermitian_part(matmul(slopes, values.conj().T))
        reduced = add_on_input(gradient, -multiplier)
        return inner(reduced, blocks) - rows * _lowest_eigenvalue(reduced)
