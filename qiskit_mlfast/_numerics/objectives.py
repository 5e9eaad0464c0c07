"""Negative log-likelihoods of blocks (components, dim, dim), known by their gradients."""

from math import prod
from typing import Protocol

import numpy as np

from .blas import Array
from .kron import KronMap, ProductOperators
from .pooling import Averages, Dataset

# The probabilities are expanded, divided and contracted in pieces of at most this many cells.
_PIECE_CELLS = 6**6


class Objective(Protocol):
    """A smooth convex function, in log-likelihood units."""

    def gradient(self, blocks: Array) -> Array:
        """The gradient, as Hermitian blocks."""

    def is_exact_at(self, blocks: Array) -> bool:
        """Whether the function equals the likelihood here, rather than a bound from below."""


class Gaussian:
    """sum_k weights_k (Tr(O_k M) - means_k)^2 / 2."""

    def __init__(self, operators: ProductOperators, means: Array, weights: Array) -> None:
        self._operators, self._means, self._weights = operators, means, weights

    def value(self, blocks: Array) -> float:
        return float(
            (self._weights * (self._operators.traces(blocks) - self._means) ** 2).sum() / 2
        )

    def gradient(self, blocks: Array) -> Array:
        residuals = self._operators.traces(blocks) - self._means
        return self._operators.combine(self._weights * residuals)

    def is_exact_at(self, blocks: Array) -> bool:
        return True


class Multinomial:
    """sum (shots p - counts log p) over every setting and outcome.

    The first term is constant on states and channels; it keeps the fit fair when a map need not
    preserve the trace. Below a floor that no optimum reaches, the logarithm continues along its
    tangent, so momentum may overshoot into negative probabilities without harm.
    """

    def __init__(self, dataset: Dataset, averages: Averages) -> None:
        scheme = dataset.scheme
        self._operators = scheme.operators
        factors = scheme.cell_factors
        split = 0
        while prod(len(factor) for factor in factors[split:]) > _PIECE_CELLS:
            split += 1
        self._outer, self._inner = KronMap(factors[:split]), KronMap(factors[split:])
        self._inner_slots = prod(scheme.slot_shape[split:])
        self._counts = dataset.cell_counts().reshape(
            len(dataset.counts), -1, prod(len(factor) for factor in factors[split:])
        )
        # At an optimum, counts / p times the norm of its operator is at most the total shots.
        least_norm = prod(
            norms[norms > 0].min()
            for norms in (np.linalg.norm(site.effects, 2, axis=(2, 3)) for site in scheme.sites)
        )
        self._floor_per_count = least_norm / (2 * dataset.shots.sum())
        self._floors = np.where(self._counts > 0, self._counts * self._floor_per_count, 1.0)
        shots = KronMap(
            [
                factor.reshape(site.num_settings, site.num_outcomes, -1).sum(axis=1).T
                for site, factor in zip(scheme.sites, factors, strict=True)
            ]
        )
        self._shots_term = shots.apply(averages.setting_shots[None])[0]

    def _pieces(self, table: Array) -> Array:
        """Expand the outer sites of one component's table: (pieces, inner slots)."""
        return np.ascontiguousarray(self._outer.apply(table.reshape(-1, self._inner_slots).T).T)

    def gradient(self, blocks: Array) -> Array:
        tables = self._operators.traces(blocks)
        for table, counts, floors in zip(tables, self._counts, self._floors, strict=True):
            pieces = self._pieces(table)
            for index, piece in enumerate(pieces):
                ratios = np.maximum(self._inner.apply(piece[None]), floors[index])
                np.divide(counts[index], ratios, out=ratios)
                pieces[index] = self._inner.apply_transpose(ratios)[0]
            table[:] = self._shots_term - self._outer.apply_transpose(pieces.T).T.ravel()
        return self._operators.combine(tables)

    def is_exact_at(self, blocks: Array) -> bool:
        return not any(
            np.any((self._inner.apply(piece[None]) < counts * self._floor_per_count) & (counts > 0))
            for table, component in zip(self._operators.traces(blocks), self._counts, strict=True)
            for piece, counts in zip(self._pieces(table), component, strict=True)
        )


class MultinomialRows:
    """`Multinomial` a row of counts at a time: slower, but crosstalk may act on the outcomes."""

    def __init__(self, dataset: Dataset) -> None:
        self._dataset, dim = dataset, dataset.scheme.dim
        self._slots = dataset.scheme.slots(dataset.settings).ravel()
        # An operator's norm is at least its trace over the dimension.
        least_norms = dataset.frequencies(np.eye(dim)[None] / dim)
        floors = dataset.counts * least_norms / (2 * dataset.shots.sum())
        self._floors = np.where(floors > 0, floors, 1.0)

    def gradient(self, blocks: Array) -> Array:
        dataset, scheme = self._dataset, self._dataset.scheme
        ratios = dataset.counts / np.maximum(dataset.frequencies(blocks), self._floors)
        slopes = (dataset.shots[:, None] - ratios) / scheme.gain
        if dataset.crosstalk is not None:
            slopes = slopes @ dataset.crosstalk
        tables = [
            np.bincount(self._slots, scheme.transform(rows).ravel(), scheme.num_slots)
            for rows in slopes
        ]
        return scheme.operators.combine(np.array(tables))

    def is_exact_at(self, blocks: Array) -> bool:
        low = self._dataset.frequencies(blocks) < self._floors
        return not (low & (self._dataset.counts > 0)).any()


class Mixed:
    """An objective of the components as they are read, after `mixing`[read, true]."""

    def __init__(self, objective: Objective, mixing: Array) -> None:
        self._objective, self._mixing = objective, mixing

    def gradient(self, blocks: Array) -> Array:
        as_read = self._objective.gradient(np.tensordot(self._mixing, blocks, 1))
        return np.tensordot(self._mixing.T, as_read, 1)

    def is_exact_at(self, blocks: Array) -> bool:
        return self._objective.is_exact_at(np.tensordot(self._mixing, blocks, 1))


class Tilted:
    """An objective plus Tr(slope M)."""

    def __init__(self, objective: Objective, slope: Array) -> None:
        self._objective, self._slope = objective, slope

    def gradient(self, blocks: Array) -> Array:
        return self._objective.gradient(blocks) + self._slope

    def is_exact_at(self, blocks: Array) -> bool:
        return True  # the caller wants a bound from below
