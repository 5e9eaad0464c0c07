"""The likelihood of a state V V^dagger + w I / d, by rotating V into each measured setting.

A qubit's two operators in one setting commute, since they sum to I. In their eigenbasis they are a
rotation U followed by an assignment matrix A[read, true]. With the Kronecker products of these,

    p(read) = sum_true A[read, true] (sum_j |U V|^2[true, j] + w / d).

Neither a matrix of the state nor the grid of all settings is formed. Below, E is an outcome's
operator, and a row is one setting's counts.
"""

from math import prod

import numpy as np

from ..._core.linalg.blas import Array
from ..._core.pooling import Dataset, row_blocks

_QUBITS_A_PRODUCT = 4
_AMPLITUDES_AT_ONCE = 2**15
_LEAST_PROBABILITY = 1e-18


def _grouped(per_qubit: list[Array]) -> list[Array]:
    """The Kronecker products of a few neighbouring stacks (rows, 2, 2) at a time."""
    count = -(-len(per_qubit) // _QUBITS_A_PRODUCT)
    groups = []
    for neighbours in np.array_split(np.array(per_qubit), count):
        product = neighbours[0]
        for matrices in neighbours[1:]:
            size = 2 * product.shape[1]
            product = np.einsum("rij,rkl->rikjl", product, matrices).reshape(-1, size, size)
        groups.append(product)
    return groups


def _forward(groups: list[Array], rows: slice, vectors: Array) -> Array:
    """Apply each row's Kronecker product of the `groups` to the vectors (rows or 1, d, ...).

    Each product consumes the first axis and emits it last, so an axis of columns ends in front.
    """
    for group in groups:
        split = vectors.reshape(len(vectors), group.shape[1], -1)
        vectors = split.swapaxes(1, 2) @ group[rows].swapaxes(1, 2)
    return vectors


def _backward(groups: list[Array], rows: slice, vectors: Array) -> Array:
    """The transpose of `_forward`."""
    for group in groups[::-1]:
        split = vectors.reshape(len(vectors), -1, group.shape[1])
        vectors = group[rows].swapaxes(1, 2) @ split.swapaxes(1, 2)
    return vectors


class RotatedCounts:
    """A state's counts, where each setting is a rotation of each qubit and then a noisy readout."""

    def __init__(self, dataset: Dataset) -> None:
        self.dataset, self.dim = dataset, dataset.scheme.dim
        rotations, assignments = [], []
        for basis, axes in zip(dataset.scheme.measured, dataset.settings.T, strict=True):
            values, vectors = (each[..., ::-1] for each in np.linalg.eigh(basis.effects[:, 0]))
            rotations.append(vectors.conj().swapaxes(1, 2)[axes])
            assignments.append(np.stack([values, 1 - values], axis=1)[axes])
        self._rotations = _grouped(rotations)
        is_ideal = np.allclose(assignments, np.eye(2), rtol=0, atol=1e-14)
        self._assignments = [] if is_ideal else _grouped(assignments)
        self._counts, self.shots = dataset.counts[0], float(dataset.shots.sum())
        self._frequencies = np.maximum(self._counts / dataset.shots[:, None], _LEAST_PROBABILITY)

    def _blocks(self, factor: Array) -> list[slice]:
        return list(row_blocks(len(self._counts), prod(factor.shape), _AMPLITUDES_AT_ONCE))

    def _amplitudes(self, factor: Array, rows: slice) -> Array:
        """U V for each row, transposed: (rows, columns, outcomes)."""
        return _forward(self._rotations, rows, factor[None]).reshape(-1, *factor.shape[::-1])

    def _rotated_back(self, amplitudes: Array, weights: Array, rows: slice) -> Array:
        """The conjugate of sum_rows U^dagger diag(weights) U V. It overwrites the `amplitudes`."""
        np.conjugate(amplitudes, out=amplitudes)
        amplitudes *= weights[:, None]
        return _backward(self._rotations, rows, amplitudes).sum(axis=0).reshape(self.dim, -1)

    def _as_read(self, amplitudes: Array, white: float, rows: slice) -> Array:
        """The probabilities (rows, outcomes) after the readout."""
        shares = (amplitudes.real**2 + amplitudes.imag**2).sum(axis=1) + white / self.dim
        shares = _forward(self._assignments, rows, shares).reshape(-1, self.dim)
        shares = self.dataset.misread(shares, rows)
        return np.maximum(shares, _LEAST_PROBABILITY, out=shares)

    def _before_readout(self, weights: Array, rows: slice) -> Array:
        """The transpose of the readout, applied to weights (rows, outcomes)."""
        weights = self.dataset.before_crosstalk(weights, rows)
        return _backward(self._assignments, rows, weights).reshape(-1, self.dim)

    def probabilities(self, factor: Array, white: float) -> Array:
        blocks = self._blocks(factor)
        return np.vstack([self._as_read(self._amplitudes(factor, r), white, r) for r in blocks])

    def evaluate(self, factor: Array, white: float) -> tuple[float, Array, float]:
        """Half the deviance, and for R = sum (counts / p) E: R V and Tr R / d."""
        value, r_on_factor, r_on_white = 0.0, np.zeros_like(factor), 0.0
        for rows in self._blocks(factor):
            amplitudes, counts = self._amplitudes(factor, rows), self._counts[rows]
            shares = self._as_read(amplitudes, white, rows)
            value += np.einsum("ij,ij", counts, np.log(self._frequencies[rows] / shares))
            weights = self._before_readout(counts / shares, rows)
            r_on_factor += self._rotated_back(amplitudes, weights, rows)
            r_on_white += weights.sum()
        return float(value), r_on_factor.conj(), float(r_on_white) / self.dim

    def back_projection(self, vectors: Array) -> Array:
        """sum (counts - their mean) E, times each column."""
        total = np.zeros_like(vectors)
        for rows in self._blocks(vectors):
            excess = self._counts[rows] - self.dataset.shots[rows, None] / self.dim
            weights = self._before_readout(excess, rows)
            total += self._rotated_back(self._amplitudes(vectors, rows), weights, rows)
        return total.conj()
