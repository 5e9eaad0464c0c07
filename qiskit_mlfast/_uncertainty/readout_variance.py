"""What the shot noise of a readout calibration adds to the linear estimate, by the delta method.

A calibration is a stack of assignment matrices A[read, true], each column of which is one
multinomial sample. The stack has a matrix for each qubit, qubit 0 first, or one for them all.
`columns` are the distributions of those samples, which differ from A if qubits start in 1.
"""

from collections.abc import Iterable, Iterator, Mapping
from itertools import chain

import numpy as np

from .._core.linalg.blas import Array, inner
from .._core.pooling import UNSEEN_SHOTS, Averages, Dataset
from .._data.readout.calibration import Calibration

# For each qubit and true bit t, the slope of the means against A[1, t].
Flips = Iterator[tuple[int, int, Array]]


def flipped_paulis(means: Array, matrices: Array, qubit: int) -> Array:
    """The slopes (2, rows, 4^n) of Pauli means (rows, 4^n) against A[1, 0] and A[1, 1].

    Raising A[1, t] moves the share of the shots in which the qubit truly is t from the outcome 0
    to the outcome 1. That share is A^-1 times the frequencies f that were read. The qubit's means
    hold f_0 + f_1, and then f_0 - f_1 for each setting. `matrices` has an A for each row.
    """
    split = means.reshape(len(means), -1, 4, 4**qubit)
    total, difference = split[:, :, :1], split[:, :, 1:]
    slopes = np.zeros((2, *split.shape))
    for true, inverse in enumerate(np.linalg.inv(matrices).transpose(1, 2, 0)):
        of_0, of_1 = inverse[..., None, None, None]
        slopes[true, :, :, 1:] = -(of_0 + of_1) * total - (of_0 - of_1) * difference
    return slopes.reshape(2, *means.shape)


def flipped_averages(averages: Averages, matrices: Array) -> Flips:
    """The slopes of means that were all read through these matrices."""
    scheme, means = averages.scheme, averages.means[:1]
    for qubit, matrix in enumerate(matrices):
        if scheme.pooled:
            slopes = flipped_paulis(means, matrix[None], qubit)
        else:  # the means are f_0 and f_1 themselves
            truths = np.linalg.inv(matrix) @ means.reshape(-1, 2, scheme.mean_places[-1 - qubit])
            slopes = np.stack([-truths, truths], axis=2).swapaxes(0, 1)
        for true, slope in enumerate(slopes):
            yield qubit, true, slope.ravel()


def flipped_in_part(part: Dataset, averages: Averages, matrices: Array) -> Flips:
    """The same for one of several sources, whose counts n are undone before they are pooled.

    Raising A[1, t] on one qubit adds A^-1 (-1, 1) to them for each shot in which it truly is t.
    """
    scheme, true_counts = part.scheme, part.undone(part.counts[0])
    indices = scheme.mean_indices(part.settings).ravel()
    for qubit, inverse in enumerate(np.linalg.inv(matrices)):
        for true in (0, 1):
            shots = true_counts.reshape(-1, 2, 2**qubit)[:, true, None]
            change = (shots * (inverse @ [-1, 1])[:, None]).reshape(true_counts.shape)
            sums = np.bincount(indices, scheme.transform(change).ravel(), scheme.num_means)
            yield qubit, true, averages.per_shot(sums)


def column_variance(slopes: Array, columns: Array, shots: Array) -> Array:
    """The variance of sum(slopes * columns), for stacks [..., matrix, read, true].

    Each column is a multinomial sample of its `shots` [..., matrix, true]. As for counts, the
    error that would matter most is allowed `UNSEEN_SHOTS` more occurrences than were seen.
    """
    squares = (slopes - (slopes * columns).sum(axis=-2, keepdims=True)) ** 2
    seen = (squares * columns).sum(axis=-2) / np.maximum(shots - 1, 1)
    widest = (squares.max(axis=-2) / shots**2).max(axis=(-2, -1))
    return seen.sum(axis=(-2, -1)) + UNSEEN_SHOTS * widest


def calibration_variance(slopes: Mapping[Calibration, Array]) -> float:
    """The variance of a figure with these slopes against independent calibrations."""
    return sum(
        float(column_variance(slope, each.columns, each.shots))
        for each, slope in slopes.items()
        if each.shots is not None
    )


def added_slopes(parts: Iterable[Mapping[Calibration, Array]]) -> dict[Calibration, Array]:
    """Those of a sum of figures. Where two share a calibration, its noise may cancel."""
    sums: dict[Calibration, Array] = {}
    for calibration, slopes in chain(*(part.items() for part in parts)):
        sums[calibration] = sums.get(calibration, 0) + slopes
    return sums


def local_slopes(flips: Flips, coefficients: Array, matrices: Array) -> Array:
    """How sum_k coefficients_k means_k follows each entry of a local calibration: (qubits, 2, 2).

    A column sums to 1, so the whole slope is put on A[1, t], and that against A[0, t] is left at 0.
    """
    slopes = np.zeros_like(matrices)
    for qubit, true, slope in flips:
        slopes[qubit, 1, true] = inner(coefficients, slope)
    return slopes


def correlated_slopes(
    dataset: Dataset, averages: Averages, coefficients: Array, matrices: Array
) -> Array:
    """The same for one matrix over all qubits: (1, outcomes, outcomes).

    The slope against A[r, t] is the sum over the settings of the score of reading r, times the
    shots whose true outcome was t.
    """
    scores = dataset.scores(averages.per_shot(coefficients), slice(None))
    return (scores.T @ dataset.counts[0] @ np.linalg.inv(matrices[0]).T)[None]


def local_entry_variances(
    averages: Averages, matrices: Array, columns: Array, shots: Array
) -> tuple[Array, Array]:
    """The calibration's share in the variances of mu's real and imaginary parts.

    This is `column_variance` for every entry of mu at once.
    """
    scheme = averages.scheme
    seen, widest = np.zeros((2, scheme.dim, 2 * scheme.dim))
    for qubit, true, slope in flipped_averages(averages, matrices):
        squares = scheme.duals.combine(slope[None])[0].view(float) ** 2
        column, total = columns[qubit, :, true], shots[qubit, true]
        seen += squares * (column.prod() / max(total - 1, 1))
        np.maximum(widest, squares * (column.max() / total) ** 2, out=widest)
    variances = seen + UNSEEN_SHOTS * widest
    return variances[:, ::2], variances[:, 1::2]
