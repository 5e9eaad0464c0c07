"""The variances of `variance` and `readout_variance`, for many small groups of qubits at once."""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from .._core.kron import KronMap, outer_sum
from .._core.linalg.blas import Array
from .._core.marginals import pauli_means, pauli_totals
from .._core.pooling import UNSEEN_SHOTS
from .._core.scheme import PAULI_SIGNS
from .._core.terms import terms_of
from .blocks import scatter_variance
from .readout_variance import column_variance, flipped_paulis
from .variance import scatter_of_twirls, site_pairs


def _on_each_qubit(maps: Array, tables: Array) -> Array:
    """Apply each group's maps (groups, qubits, out, in) to its table, which has qubit 0 last."""
    for of_qubit in maps.swapaxes(0, 1):
        tables = of_qubit @ tables.reshape(len(tables), -1, of_qubit.shape[-1]).swapaxes(1, 2)
    return tables.reshape(len(tables), -1)


class StackedBlocks(NamedTuple):
    """What makes the shots of a stack other than independent."""

    influences: Array | None  # D_j (blocks, groups, d, d); 0 for a group whose blocks do not count
    twirls: Array | None  # the counts (randomisations, groups, settings, outcomes)
    confidence: float


class StackedNoise:
    """The noise of the linear estimates of complete Pauli counts, with two shots a setting or more.

    Args:
        counts: Of shape (groups, settings, outcomes).
        duals: Each group's qubits' dual operators (groups, qubits, 4, 2, 2), qubit 0 first.
        calibration: Their assignment matrices (groups, qubits, 2, 2), and each column's
            distribution and shots, if those have noise of their matrices.
        blocks: Their rounds or repeats, and their randomisations.
    """

    def __init__(
        self,
        counts: Array,
        duals: Array,
        calibration: tuple[Array, Array, Array] | None,
        blocks: StackedBlocks,
    ) -> None:
        self._influences, self._twirls, self._confidence = blocks
        self._counts, self._calibration, self._size = counts, calibration, duals.shape[1]
        self._means, self._mean_shots = pauli_means(counts)
        # [group, qubit, mean, Pauli]: what each of a qubit's means adds to each term.
        self._to_terms = terms_of(duals.reshape(-1, 2, 2), (2,)).reshape(*duals.shape[:3], 4)

    @cached_property
    def _flips(self) -> Array:
        """[group, qubit, true bit, mean]: how the means follow the calibration."""
        assert self._calibration is not None
        by_qubit = self._calibration[0].swapaxes(0, 1)
        flips = [
            flipped_paulis(self._means, matrices, qubit) for qubit, matrices in enumerate(by_qubit)
        ]
        return np.array(flips).transpose(2, 0, 1, 3)

    def variances(self, observables: Array) -> Array:
        """The variance of Tr(O mu) for each group's observable O: (groups, d, d) -> (groups,).

        As in `Uncertainty.variance`, it is shot noise or the blocks' scatter if that is more.
        """
        shot_noise = self._shot_noise(observables)
        if self._influences is None:
            return shot_noise
        figures = np.einsum("jgab,gba->jg", self._influences, observables).real
        scatter = scatter_variance((figures**2).sum(axis=0), len(figures), self._confidence)
        return np.maximum(shot_noise, scatter)

    def _shot_noise(self, observables: Array) -> Array:
        """`functional_variance`, or that of twirls, plus the calibration's `column_variance`."""
        size, counts = self._size, self._counts
        coefficients = _on_each_qubit(self._to_terms / 2, terms_of(observables, (2,) * size))
        cells = KronMap([PAULI_SIGNS] * size).apply(coefficients / self._mean_shots)
        # The cells have a setting and an outcome for each qubit in turn, unlike the counts.
        settings_first = 0, *range(1, 2 * size, 2), *range(2, 2 * size + 1, 2)
        scores = cells.reshape(-1, *[3, 2] * size).transpose(settings_first).reshape(counts.shape)
        shots = np.einsum("gso->gs", counts)
        squares = (scores - (np.einsum("gso,gso->gs", counts, scores) / shots)[..., None]) ** 2
        variances = np.einsum("gso,gso,gs->g", counts, squares, shots / (shots - 1))
        variances += UNSEEN_SHOTS * squares.reshape(len(squares), -1).max(axis=1)
        if (twirls := self._twirls) is not None:
            variances = np.maximum(variances, scatter_of_twirls(twirls, twirls.sum(axis=3), scores))
        if self._calibration is None:
            return variances
        slopes = np.zeros_like(self._calibration[0])
        slopes[:, :, 1] = np.einsum("gqtk,gk->gqt", self._flips, coefficients)
        return variances + column_variance(slopes, *self._calibration[1:])

    def term_variances(self) -> Array:
        """Unbiased variances (groups, d^2) of the Pauli terms, as in `count_term_variances`."""
        to_terms, means, shots = self._to_terms, self._means, self._mean_shots
        used = np.abs(to_terms).max(axis=(0, 1)) > 1e-12
        pairs = site_pairs(2, True, used)
        left, right, both, joint = (
            outer_sum([role * 4**qubit for qubit in reversed(range(self._size))]) for role in pairs
        )
        weights = shots[:, both] / (shots[:, left] * shots[:, right])
        covariances = (means[:, joint] - means[:, left] * means[:, right]) * weights / (1 - weights)
        products = to_terms[:, :, pairs[0]] * to_terms[:, :, pairs[1]]
        variances = np.maximum(_on_each_qubit(products.swapaxes(2, 3), covariances), 0.0)
        if (twirls := self._twirls) is not None:  # as in `twirl_noise`
            squares = np.zeros_like(variances)
            for sums, seen in map(pauli_totals, twirls):
                changes = (sums - means * seen) / shots
                squares += _on_each_qubit(to_terms.swapaxes(2, 3), changes) ** 2
            variances = np.maximum(variances, squares * len(twirls) / (len(twirls) - 1))
        if self._calibration is None:
            return variances
        _, columns, column_shots = self._calibration
        spreads = columns.prod(axis=2) / np.maximum(column_shots - 1, 1)
        for qubit, true in np.ndindex(self._size, 2):
            slopes = _on_each_qubit(to_terms.swapaxes(2, 3), self._flips[:, qubit, true])
            variances += slopes**2 * spreads[:, qubit, true, None]
        return variances
