"""Negative log-likelihoods f of blocks M (components, dim, dim), known by their gradients.

The gradient is the Hermitian G with df = Tr(G dM). Each f depends on M through the traces
t_k = Tr(O_k M) with a scheme's operators, so G = sum_k (df / dt_k) O_k.
"""

from collections.abc import Callable
from math import prod
from typing import NamedTuple, Protocol

import numpy as np

from ..._core.kron import KronMap, ProductOperators, QubitOperators, RealKronMap
from ..._core.linalg.blas import Array
from ..._core.pooling import Averages, Dataset

# The probabilities are expanded, divided and contracted in pieces of at most this many cells.
# In `benchmarks.likelihood`, 6^7 is a sixth quicker than 6^6. Threads gained nothing there.
_PIECE_CELLS = 6**7
# Below this a probability is rounding. An outcome that was seen there gives a huge gap.
_LEAST_PROBABILITY = {"d": 1e-15, "f": 1e-9}


class Objective(Protocol):
    """A smooth convex function, in log-likelihood units."""

    def gradient(self, blocks: Array) -> Array:
        """The gradient, as Hermitian blocks. Blocks in single precision ask for no more."""


class Gaussian:
    """sum_k weights_k (Tr(O_k M) - means_k)^2 / 2."""

    def __init__(
        self, operators: ProductOperators | QubitOperators, means: Array, weights: Array
    ) -> None:
        self._operators, self._means, self._weights = operators, means, weights

    def value(self, blocks: Array) -> float:
        return float(
            (self._weights * (self._operators.traces(blocks) - self._means) ** 2).sum() / 2
        )

    def gradient(self, blocks: Array) -> Array:
        residuals = self._operators.traces(blocks) - self._means
        return self._operators.combine(self._weights * residuals)


class Multinomial:
    """sum (shots p - counts log p) over the whole grid of settings and outcomes.

    The first term is constant on states and channels; it keeps the fit fair when a map need not
    preserve the trace. The probabilities are p = C t, where C is the Kronecker product of the
    scheme's `cell_factors`, so df / dt = C^T (shots - counts / p).

    The inner sites' part of C is applied to one cache-sized piece at a time, and there is a piece
    for each cell of the outer sites. So the whole of p is never held.
    """

    def __init__(self, dataset: Dataset, averages: Averages) -> None:
        scheme = dataset.scheme
        self._operators = scheme.repeated_operators()
        factors = scheme.cell_factors
        split = 0
        while prod(len(factor) for factor in factors[split:]) > _PIECE_CELLS:
            split += 1
        self._outer, self._inner = factors[:split], RealKronMap(factors[split:])
        counts = dataset.cell_counts().reshape(len(dataset.counts), *map(len, self._outer), -1)
        self._counts = {"d": counts}  # by precision
        shots = KronMap(
            [
                factor.reshape(site.num_settings, site.num_outcomes, -1).sum(axis=1).T
                for site, factor in zip(scheme.sites, factors, strict=True)
            ]
        )
        self._shots_gradient = shots.apply(averages.setting_shots[None])[0]

    def _ratio_gradient(self, table: Array, counts: Array) -> Array:
        """C^T (counts / p) for p = C table, by recursion over the outer sites.

        `counts` has an axis for each outer site that is still to be expanded, and one for the rest.
        """
        if counts.ndim == 1:
            ratios, least = self._inner.apply(table), _LEAST_PROBABILITY[table.dtype.char]
            if ratios.min() < least:
                ratios = np.maximum(ratios, least)
            return self._inner.apply_transpose(np.divide(counts, ratios, out=ratios))
        factor = self._outer[1 - counts.ndim].astype(table.dtype)
        pieces = factor @ table.reshape(factor.shape[1], -1)
        for piece, piece_counts in zip(pieces, counts, strict=True):
            piece[:] = self._ratio_gradient(piece, piece_counts)
        return (factor.T @ pieces).ravel()

    def gradient(self, blocks: Array) -> Array:
        tables = self._operators.traces(blocks)
        if (kind := tables.dtype.char) not in self._counts:
            self._counts[kind] = self._counts["d"].astype(kind)
        for table, counts in zip(tables, self._counts[kind], strict=True):
            table[:] = self._shots_gradient - self._ratio_gradient(table, counts)
        return self._operators.combine(tables)


class MultinomialRows:
    """The function of `Multinomial`, summed over just the rows of counts that there are.

    This is quicker for few settings, and it can apply a readout's crosstalk to the probabilities.
    """

    def __init__(self, dataset: Dataset) -> None:
        self._dataset, self._operators = dataset, dataset.scheme.repeated_operators()
        self._mean_indices = dataset.scheme.mean_indices(dataset.settings)

    def gradient(self, blocks: Array) -> Array:
        dataset, scheme = self._dataset, self._dataset.scheme
        traces = self._operators.traces(blocks)
        shares = dataset.shares(traces.take(self._mean_indices, axis=1))
        ratios = dataset.counts / np.maximum(shares, _LEAST_PROBABILITY[traces.dtype.char])
        slopes = dataset.before_crosstalk((dataset.shots[:, None] - ratios) / scheme.gain)
        tables = [
            np.bincount(
                self._mean_indices.ravel(), scheme.transform(rows).ravel(), scheme.num_means
            )
            for rows in slopes
        ]
        return self._operators.combine(np.array(tables, traces.dtype))


class Mixed:
    """An objective of the components as they are read, sum_true mixing[read, true] M_true."""

    def __init__(self, objective: Objective, mixing: Array) -> None:
        self._objective, self._mixing = objective, mixing

    def gradient(self, blocks: Array) -> Array:
        as_read = self._objective.gradient(np.tensordot(self._mixing, blocks, 1))
        return np.tensordot(self._mixing.T, as_read, 1)


class Tilted:
    """An objective plus Tr(slope M)."""

    def __init__(self, objective: Objective, slope: Array) -> None:
        self._objective, self._slope = objective, slope

    def gradient(self, blocks: Array) -> Array:
        return self._objective.gradient(blocks) + self._slope


class Loss(NamedTuple):
    """A negative log-likelihood of one matrix, less that of a perfect fit."""

    objective: Objective
    value: Callable[[Array], float]
    scale: float  # about its largest curvature
    # What a gap must be multiplied by at these blocks, if the objective is not convex.
    gap_factor: Callable[[Array], float] = lambda blocks: 1.0
