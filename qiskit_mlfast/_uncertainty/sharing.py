"""Whether two estimates rest on the same measurements, as far as their numbers show.

A fit does not know where its counts came from. But two independent runs of a setting seldom give
the very same counts: with N shots, of which about n_k have each outcome, the chance is
(1 + 4 pi N)^(1/2) / prod_k (1 + 4 pi n_k)^(1/2), by Stirling's formula.
"""

from collections.abc import Iterator

import numpy as np
from scipy.special import gammaln

from .._core.linalg.blas import Array
from .._data.expectation_values import ExpectationValues
from .._data.measurements import Measurements
from .._data.outcome_counts import OutcomeCounts, OutcomeTotals
from .._data.projector_counts import ProjectorCounts

# Counts are the same shots if chance makes all of them agree, or some of them, this seldom.
_ALL_BY_CHANCE, _SOME_BY_CHANCE = 1e-4, 1e-9


def _log_chances(rows: Array) -> Array:
    """Of each row's counts recurring in an independent run."""
    rows = 4 * np.pi * np.abs(rows, dtype=float)
    return (np.log1p(rows.sum(axis=1)) - np.log1p(rows).sum(axis=1)) / 2


def _tables(measurements: Measurements) -> Iterator[tuple[Array, Array]]:
    """Settings and their counts: first of the whole, and then of each round, repeat and source."""
    if isinstance(measurements, OutcomeCounts):
        yield measurements.dataset.settings, measurements.dataset.counts[0]
        for source in measurements.sources:
            yield from ((source.dataset.settings, table) for table in source.blocks.values())
    elif isinstance(measurements, ProjectorCounts):
        yield np.zeros((1, 1)), np.sort(measurements.counts)[None]
        if readings := measurements.readings:
            for block in range(len(readings.block_names)):
                yield np.zeros((1, 1)), np.sort(readings.values[readings.block_of == block])[None]


def _rows(settings: Array, counts: Array) -> dict[bytes, float]:
    rows = np.column_stack([settings, counts]).astype(float)
    return dict(zip(map(np.ndarray.tobytes, rows), _log_chances(counts).tolist(), strict=True))


def are_the_same(first: Measurements, second: Measurements) -> bool:
    """Whether all the measurements are equal, and too many for that to be chance."""
    if first is second:
        return True
    if isinstance(first, ExpectationValues):
        return isinstance(second, ExpectationValues) and np.array_equal(first.means, second.means)
    if isinstance(first, OutcomeTotals) or isinstance(second, OutcomeTotals):
        means = [each.averages.means for each in (first, second) if hasattr(each, "averages")]
        return len(means) == 2 and np.array_equal(*means)
    ours, theirs = (
        _rows(*next(_tables(each), (np.zeros((0, 1)),) * 2)) for each in (first, second)
    )
    return ours == theirs and sum(ours.values()) < np.log(_ALL_BY_CHANCE)


def overlap(first: Measurements, second: Measurements) -> bool:
    """Whether they are the same, or some of their settings, rounds or sources are."""
    ours, theirs = ([_rows(*table) for table in _tables(each)] for each in (first, second))
    tries = np.log(max(len(ours) * len(theirs), 1))
    known = {row: chance for table in ours for row, chance in table.items()}
    for table in theirs:
        # Each row that agrees is one choice among all those that might have.
        choices = tries + np.log(len(table))
        evidence = sum(min(known[row] + choices, 0.0) for row in table.keys() & known.keys())
        is_whole_block = table in ours and sum(table.values()) + tries < np.log(_ALL_BY_CHANCE)
        if is_whole_block or evidence < np.log(_SOME_BY_CHANCE):
            return True
    return are_the_same(first, second) or _are_reordered(first, second)


def _are_reordered(first: Measurements, second: Measurements) -> bool:
    """Whether they hold the same counts in other places, as after another order of the qubits."""
    if not (isinstance(first, OutcomeCounts) and isinstance(second, OutcomeCounts)):
        return False
    ours, theirs = (each.dataset.counts[0] for each in (first, second))
    ways = gammaln(len(ours) + 1) + len(ours) * gammaln(ours.shape[1] + 1)
    if ours.shape != theirs.shape or ours.max() != theirs.max():
        return False
    is_rare = _log_chances(ours).sum() + ways < np.log(_ALL_BY_CHANCE)
    return bool(is_rare) and np.array_equal(np.sort(ours, None), np.sort(theirs, None))
