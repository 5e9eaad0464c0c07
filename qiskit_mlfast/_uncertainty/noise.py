"""The noise of a linear estimate as a sum of independent directions, for when nothing factors.

Each function yields batches (rows, d^2), in which a row is one standard deviation of mu's terms
along one direction. The covariance of the terms is the sum of the rows' outer products, and so it
passes through any linear map row by row.
"""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import cast

import numpy as np

from .._core.linalg.blas import Array
from .._core.pooling import Averages, Dataset, Totals, row_blocks
from .._core.terms import from_terms
from .readout_variance import Flips
from .variance import twirl_shots

_NUMBERS_AT_ONCE = 2**19


def _one_shot(dataset: Dataset) -> Array:
    """What a shot on each outcome adds to the sums of its setting's means: (outcomes, means)."""
    undo = (
        np.eye(dataset.scheme.num_outcomes)
        if dataset.crosstalk is None
        else dataset.undo_crosstalk[0]
    )
    return dataset.scheme.transform(undo.T)


def count_noise(dataset: Dataset, averages: Averages, unseen: float = 0.0) -> Iterator[Array]:
    """A direction for each outcome of each setting.

    A setting with N shots and counts n_k adds sum_k n_k N / (N - 1) (s_k - s)(s_k - s)^T to the
    covariance, where s_k is what one shot on outcome k adds to the terms, and s is their mean.
    """
    scheme, one_shot = dataset.scheme, _one_shot(dataset)
    size = scheme.num_outcomes * scheme.num_means
    for rows in row_blocks(len(dataset.shots), size, _NUMBERS_AT_ONCE):
        counts, shots = dataset.counts[0, rows], dataset.shots[rows, None]
        indices = scheme.mean_indices(dataset.settings[rows])[:, None]
        centres = (counts / shots @ one_shot)[:, None]
        centred = one_shot - centres
        if len(dataset.counts) > 1:  # a shot of another component adds nothing
            centred = np.concatenate([centred, -centres], axis=1)
            counts = np.column_stack([counts, dataset.counts[1:, rows].sum(axis=(0, 2))])
        weights = np.sqrt((counts + unseen) * shots / np.maximum(shots - 1, 1))[..., None]
        table = np.zeros((*counts.shape, scheme.num_means))
        np.put_along_axis(table, indices, centred * weights / averages.mean_shots[indices], axis=2)
        yield scheme.to_terms.apply(table.reshape(-1, scheme.num_means))


def random_count_noise(dataset: Dataset, averages: Averages, rng: np.random.Generator) -> Array:
    """One Gaussian draw (d^2,) with about that covariance, at the cost of one linear estimate."""
    jolts = np.sqrt(dataset.counts, dtype=float) * rng.normal(size=dataset.counts.shape)
    jolts -= dataset.counts * (jolts.sum(axis=(0, 2)) / dataset.shots)[:, None]
    return averages.scheme.to_terms.apply(replace(dataset, counts=jolts).averages().means[:1])[0]


def twirl_noise(dataset: Dataset, averages: Averages, twirls: Array) -> Array:
    """A direction for each randomisation, as a change of the means: (randomisations, means).

    It is that block's influence, its sums less what its shots give on average, times the root of
    k / (k - 1). The j-th of the k randomisations of all the settings count as one block.
    """
    scheme, directions = dataset.scheme, []
    for counts, shots in zip(twirls, twirl_shots(dataset, twirls), strict=True):
        totals = Totals(scheme)
        totals.add(dataset.settings, dataset.undone(counts * 1.0)[None], np.maximum(shots, 1e-300))
        usual = averages.means[0] * scheme.coverage.apply(totals.setting_shots[None])[0]
        directions.append(averages.per_shot(totals.sums[0] - usual))
    return np.array(directions) * (len(twirls) / (len(twirls) - 1)) ** 0.5


def local_calibration_noise(
    flips: Flips, averages: Averages, columns: Array, shots: Array
) -> Iterator[Array]:
    """A direction for each qubit's error from 0, and from 1.

    An error rate p that was seen in N shots has the variance p (1 - p) / (N - 1).
    """
    for qubit, true, slope in flips:
        variance = columns[qubit, :, true].prod() / max(shots[qubit, true] - 1, 1)
        yield averages.scheme.to_terms.apply(slope[None]) * variance**0.5


def correlated_calibration_noise(
    dataset: Dataset, averages: Averages, matrix: Array, columns: Array, shots: Array
) -> Iterator[Array]:
    """A direction for each entry of the assignment matrix.

    Each column is a multinomial sample, as a setting is in `count_noise`. Its error moves a mean in
    proportion to that mean's exposure: the shots in which the column's outcome was the true one.
    """
    scheme, one_shot = dataset.scheme, _one_shot(dataset)
    indices = scheme.mean_indices(dataset.settings)
    column_of = np.zeros(scheme.num_means, np.intp)
    column_of[indices] = np.arange(scheme.num_outcomes)
    true_counts = dataset.counts[0] @ np.linalg.inv(matrix).T
    for column, counts, total in zip(columns.T, true_counts.T, shots, strict=True):
        exposure = np.bincount(indices.ravel(), counts.repeat(len(matrix)), scheme.num_means)
        spreads = (one_shot - column @ one_shot) * np.sqrt(column / max(total - 1, 1))[:, None]
        yield scheme.to_terms.apply(spreads[:, column_of] * averages.per_shot(exposure))


def term_variances(noise: Iterable[Array]) -> Array:
    """The variance (d^2,) of each term; a plain 0 if there is no noise."""
    return cast(Array, sum(np.einsum("ij,ij->j", rows, rows) for rows in noise))


def part_variances(noise: Iterable[Array], dims: tuple[int, ...]) -> tuple[Array, Array]:
    """The variances (d, d) of the matrix's real and imaginary parts."""
    # As floats, a complex matrix has its real and imaginary parts in alternate columns.
    squares = cast(
        Array, sum((from_terms(rows, dims).view(float) ** 2).sum(axis=0) for rows in noise)
    )
    return squares[:, ::2], squares[:, 1::2]
