"""What the shot noise of a readout calibration adds to the linear estimate, by the delta method.

A calibration is a stack of assignment matrices A[read, true], each column of which is one
multinomial sample. The stack has a matrix for each qubit, qubit 0 first, or one for them all.
"""

from collections.abc import Iterator

import numpy as np

from .blas import Array, inner
from .pooling import Averages, Dataset
from .variance import UNSEEN_SHOTS, with_entry_floors

_Parts = tuple[Array, Array]


def _flipped_averages(averages: Averages, matrices: Array) -> Iterator[tuple[int, int, Array]]:
    """For each qubit and true bit, the slope of the slot averages against its chance to read 1."""
    means = averages.means[0]
    for qubit, matrix in enumerate(matrices):
        when_0, when_1 = matrix[0] - matrix[1]
        split = means.reshape(-1, 4, 4**qubit)
        without, noisy = split[:, :1], split[:, 1:]
        ideal = (2 * noisy - (when_0 + when_1) * without) / (when_0 - when_1)
        for true, sign in enumerate((1, -1)):
            slope = np.zeros_like(split)
            slope[:, 1:] = -(without + sign * ideal)
            yield qubit, true, slope.ravel()


def _column_variance(slopes: Array, columns: Array, shots: Array) -> float:
    """The variance of sum(slopes * columns), for stacks [matrix, read, true]."""
    squares = (slopes - (slopes * columns).sum(axis=1, keepdims=True)) ** 2
    seen = (squares * columns).sum(axis=1) / np.maximum(shots - 1, 1)
    return float(seen.sum() + UNSEEN_SHOTS * (squares.max(axis=1) / shots**2).max())


def local_variance(averages: Averages, coefficients: Array, matrices: Array, shots: Array) -> float:
    """The calibration's share in the variance of sum_k coefficients_k means_k."""
    slopes = np.zeros_like(matrices)
    for qubit, true, slope in _flipped_averages(averages, matrices):
        slopes[qubit, 1, true] = inner(coefficients, slope)
    return _column_variance(slopes, matrices, shots)


def correlated_variance(
    dataset: Dataset, averages: Averages, coefficients: Array, matrices: Array, shots: Array
) -> float:
    """The same for one matrix over all qubits."""
    scores = dataset.scores(averages.per_shot(coefficients), slice(None))
    true_counts = dataset.counts[0] @ np.linalg.inv(matrices[0]).T
    return _column_variance((scores.T @ true_counts)[None], matrices, shots)


def _parts(matrices: Array) -> Array:
    """Complex (..., dim, dim) as real (..., 2 dim^2)."""
    return matrices.view(float).reshape(*matrices.shape[:-2], -1)


def _as_matrices(parts: Array, dim: int) -> _Parts:
    return parts[::2].reshape(dim, dim), parts[1::2].reshape(dim, dim)


def local_entry_variances(averages: Averages, matrices: Array, shots: Array) -> _Parts:
    """The calibration's share in the variances of mu's real and imaginary parts."""
    scheme = averages.scheme
    seen, widest = np.zeros((2, 2 * scheme.dim**2))
    for qubit, true, slope in _flipped_averages(averages, matrices):
        squares = _parts(scheme.duals.combine(slope[None])[0]) ** 2
        column, total = matrices[qubit, :, true], shots[qubit, true]
        seen += squares * (column.prod() / max(total - 1, 1))
        np.maximum(widest, squares * (column.max() / total) ** 2, out=widest)
    return _as_matrices(seen + UNSEEN_SHOTS * widest, scheme.dim)


def correlated_entry_variances(
    dataset: Dataset, averages: Averages, matrix: Array, shots: Array | None
) -> _Parts:
    """The whole variances of mu's parts under a correlated readout; without `shots` it is exact.

    Nothing factors here, so this goes through what each outcome of each setting adds to mu.
    """
    scheme, counts = dataset.scheme, dataset.counts[0]
    slots = scheme.slots(dataset.settings)
    true_counts = counts @ np.linalg.inv(matrix).T
    size = 2 * scheme.dim**2
    data_first, column_first = np.zeros((len(counts), size)), np.zeros((len(matrix), size))
    variance, table = np.zeros(size), np.zeros((len(counts), scheme.num_slots))
    data_weights = dataset.shots / np.maximum(dataset.shots - 1, 1)
    column_weights = np.zeros(len(matrix)) if shots is None else 1 / np.maximum(shots - 1, 1)
    for read, one_shot in enumerate(scheme.transform(dataset.undo_crosstalk.T)):
        np.put_along_axis(table, slots, one_shot / averages.slot_shots[slots], axis=1)
        added = _parts(scheme.duals.combine(table))
        slopes = true_counts.T @ added
        data_first += counts[:, read, None] * added
        column_first += matrix[read, :, None] * slopes
        variance += (data_weights * counts[:, read]) @ added**2
        variance += (column_weights * matrix[read]) @ slopes**2
    variance -= (data_weights / dataset.shots) @ data_first**2 + column_weights @ column_first**2
    return with_entry_floors(_as_matrices(variance, scheme.dim), averages)
