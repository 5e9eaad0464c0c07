"""Whether the rounds or the repeats of each model of noise agree, and where they do least."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial, reduce
from typing import NamedTuple

import numpy as np

from .._core.kron import walsh_hadamard
from .._core.linalg.blas import Array
from .._core.pooling import UNSEEN_SHOTS
from .._data.labels import setting_name
from .._data.outcome_counts import OutcomeCounts
from .._data.readings import Readings
from .._data.readout.calibration import Calibration
from .blocks import (
    CLEAR_LEVEL,
    Comparison,
    Scatter,
    compare_clicks,
    compare_tables,
    compare_values,
    dispersion,
    farthest_pair,
    scatter_of_blocks,
)


class _Test(NamedTuple):
    """A comparison, and for each of its settings the name and the two blocks that differ most."""

    comparison: Comparison
    describe: Callable[[int], tuple[str, list[str]]]


def _verdict(tests: Sequence[_Test], rounds: int) -> Scatter | None:
    if not tests:
        return None
    whole = Comparison.joined([test.comparison for test in tests])
    if (chance := float(whole.chance)) >= CLEAR_LEVEL:
        return None
    ends = np.cumsum([len(test.comparison.chances) for test in tests])
    test = tests[int(np.searchsorted(ends, whole.worst, "right"))]
    return scatter_of_blocks(chance, *test.describe(test.comparison.worst), rounds)


def _count_test(
    tables: Sequence[Array], name: Callable[[int], str], place: Callable[[int, int], str]
) -> _Test:
    """For each block's counts (settings, outcomes). `place` names a block's part of a setting."""

    def describe(row: int) -> tuple[str, list[str]]:
        counts = np.array([table[row] for table in tables], float)
        shots = counts.sum(axis=1)
        pair = farthest_pair(counts / np.where(shots > 0, shots, 1)[:, None], shots)
        return name(row), [place(block, row) for block in pair]

    return _Test(compare_tables(tables), describe)


def _name(counts: OutcomeCounts, row: int) -> str:
    return str(setting_name(*counts.dataset.scheme.labels(counts.dataset.settings[row])))


def _calibration_tables(rounds: Mapping[str, Array]) -> Array:
    """(rounds, settings, outcomes), with each prepared state of each matrix as a setting."""
    tallies = np.array(list(rounds.values()))
    return tallies.swapaxes(2, 3).reshape(len(tallies), -1, tallies.shape[2])


def chances_of_groups(
    tables: Array, twirls: Array | None, calibration: Calibration | None, qubits: Array
) -> Array:
    """The chance behind `disagreement_of_counts`, for each of many groups of `qubits` at once.

    `tables` and `twirls` are counts (blocks or randomisations, groups, settings, outcomes).
    """
    thinned = tables if twirls is None else tables / dispersion(twirls)[:, None, None]
    found = compare_tables(thinned.reshape(len(tables), -1, tables.shape[-1]))
    parts = [Comparison(*(each.reshape(len(qubits), -1) for each in found))]
    if calibration and not calibration.correlated and len(calibration.rounds or {}) > 1:
        found = compare_tables(_calibration_tables(calibration.rounds or {}))
        by_qubit = (each.reshape(-1, 2)[qubits] for each in found)
        parts.append(Comparison(*(each.reshape(len(qubits), -1) for each in by_qubit)))
    return Comparison.joined(parts).chance


def _within_source(counts: OutcomeCounts) -> Iterator[_Test]:
    """The blocks that share a readout, as it read them; and the rounds of its calibration."""
    if len(counts.blocks) > 1:
        tables = list(counts.blocks.values())
        if counts.twirls is not None:
            tables = list(np.divide(tables, dispersion(counts.twirls)))
        yield _count_test(tables, partial(_name, counts), counts.place)
    if counts.calibration and len(rounds := counts.calibration.rounds or {}) > 1:
        tables = list(_calibration_tables(rounds))
        names = [f"round {name}" for name in rounds]
        yield _count_test(tables, lambda row: "the calibration", lambda block, row: names[block])


def _calibration_variances(calibration: Calibration) -> Array:
    """At most what a calibration's noise adds to the corrected parity of each subset of qubits.

    If a qubit's error rates e_0 and e_1 are off, a parity moves by 2 (p_0 de_0 - p_1 de_1) / g at
    most, with the gain g = 1 - e_0 - e_1 and the chances p of its two states.
    """
    matrices, _ = calibration.factored()
    if calibration.shots is None:
        return np.zeros(2 ** len(matrices))
    shots = calibration.shots.min()
    spreads = (matrices[:, 0] * matrices[:, 1]).max(axis=1) / shots + UNSEEN_SHOTS / shots**2
    each = 4 * spreads / np.linalg.det(matrices) ** 2
    return reduce(np.add.outer, [np.array([0, x]) for x in each[::-1]]).ravel()


def _between_sources(sources: Sequence[OutcomeCounts]) -> _Test:
    """Sources with different readouts are compared after correction, on each parity of the qubits.

    Few shots may show too little spread, so each variance is taken about whichever is nearer to
    zero: the source's own parity, or that of all the sources.
    """
    parities, squares, floors, sizes, owners = [], [], [], [], []
    for source in sources:
        assert source.calibration is not None
        dataset = source.thinned(dispersion(source.twirls)).dataset
        sizes.append(dataset.shots)
        scores = walsh_hadamard(np.linalg.inv(source.calibration.whole_matrix()).T.copy())
        shares = dataset.counts[0] / dataset.shots[:, None]
        parities.append(shares @ scores)
        squares.append(shares @ scores**2)
        unseen = UNSEEN_SHOTS * np.outer(dataset.shots**-2.0, np.ptp(scores, axis=0) ** 2)
        floors.append(unseen + _calibration_variances(source.calibration))
        owners += [(source, row) for row in range(len(shares))]
    values, second, floor = (np.vstack(each)[:, 1:] for each in (parities, squares, floors))
    shots = np.concatenate(sizes)[:, None]
    settings = np.vstack([source.dataset.settings for source in sources])
    setting_of = np.unique(settings, axis=0, return_inverse=True)[1].ravel()
    width = values.shape[1]
    cells = (setting_of[:, None] * width + np.arange(width)).ravel()
    sums = np.bincount(cells, (values * shots).ravel()).reshape(-1, width)
    common = (sums / np.bincount(setting_of, shots[:, 0])[:, None])[setting_of]
    variances = (second - np.minimum(values**2, common**2)) / shots + floor
    chances = compare_values(values.ravel(), variances.ravel(), cells).chances.reshape(-1, width)

    def describe(setting: int) -> tuple[str, list[str]]:
        records = np.flatnonzero(setting_of == setting)
        pair = [owners[records[i]] for i in farthest_pair(values[records], shots[records, 0])]
        return _name(*pair[0]), [source.place(None, row) for source, row in pair]

    return _Test(Comparison.of_chances(np.minimum(width * chances.min(axis=1), 1)), describe)


def disagreement_of_counts(counts: OutcomeCounts) -> Scatter | None:
    """Whether the blocks of outcome counts clearly differ."""
    if len(counts.block_names) < 2:
        return None
    tests = [test for source in counts.sources for test in _within_source(source)]
    if len(counts.sources) > 1:
        tests.append(_between_sources(counts.sources))
    return _verdict(tests, len(counts.block_names) * counts.has_rounds)


def disagreement_of_readings(
    readings: Readings | None, name: Callable[[int], str]
) -> Scatter | None:
    """Whether the repeats of projectors or of expectation values clearly differ."""
    if readings is None:
        return None
    rates, exposures, setting_of = readings.rates, readings.effective_exposures, readings.setting_of
    if readings.variances is None:
        expected = readings.mean_rates[setting_of] * exposures + readings.backgrounds
        comparison = compare_clicks(readings.values, expected, setting_of)
    else:
        comparison = compare_values(rates, readings.variances / exposures**2, setting_of)

    def describe(setting: int) -> tuple[str, list[str]]:
        records = np.flatnonzero(setting_of == setting)
        pair = records[farthest_pair(rates[records], exposures[records])]
        return name(setting), [readings.places[record] for record in pair]

    return _verdict([_Test(comparison, describe)], 0)
