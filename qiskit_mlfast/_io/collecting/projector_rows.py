"""From rows with a count for each projector to `ProjectorCounts`."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from math import prod
from typing import cast

import numpy as np

from ..._core.pooling import rows_by_number
from ..._data.labels import setting_name
from ..._data.limits import FEWER_QUBITS, MAX_SHOTS, require_fittable
from ..._data.outcomes import Layout, outcome_bits, parse_outcomes
from ..._data.projector_counts import ProjectorCounts, Setting, marginal_counts
from ..._data.readings import Readings, occurrences
from ..._data.rows import Model, Row, Rows, places_of
from ..._data.tokens import as_vocabulary, orthogonal, split_labels
from ..options import Options, kept_qubits
from .scaling import Scaler
from .settings import count_qubits


def outcomes_as_projectors(table: Rows, options: Options) -> Rows:
    """Each outcome of each setting as a projector, timed by the setting's shots."""
    rows = table.rows
    width = count_qubits(
        [row.measure for row in rows],
        replace(options, labels={**as_vocabulary(table.kets[1]), **options.labels}),
    )
    layout = Layout.of_bits(width)
    scaler = Scaler(options.shots, table.shots_known, layout)
    require_fittable(2**width, FEWER_QUBITS)
    outcomes = parse_outcomes(
        [row.outcomes for row in rows], [layout] * len(rows), lambda i: rows[i].name
    )
    counts = scaler.scale(rows, outcomes).dense(layout.size)
    unit = "count" if scaler.shots_known else "rate"
    projectors = [
        Row(
            row.prepare,
            row.measure,
            count,
            unit,
            outcome=outcome,
            time=sum(numbers),
            place=row.place,
        )
        for row, numbers in zip(rows, counts.tolist(), strict=True)
        for outcome, count in enumerate(numbers)
    ]
    return Rows(projectors, Model.PROJECTORS, kets=table.kets, headings=table.headings)


def _settings(table: Rows, options: Options) -> tuple[list[Setting], tuple[dict, dict]]:
    rows = table.rows
    has_outcomes = rows[0].outcome is not None
    sides = []
    for index, side in enumerate(("prepare", "basis" if has_outcomes else "projector")):
        stated_tokens = as_vocabulary(table.kets[index])
        labels = dict.fromkeys(row[index] for row in rows)
        if not all(isinstance(label, str) for label in labels):
            raise ValueError("a projector's label must be text, such as 'HV'")
        lab_tokens = stated_tokens | dict(options.labels)
        sides.append(split_labels(labels, side, lab_tokens, table.headings))  # type: ignore[arg-type]
    kets, step = sides[1].kets, -1 if options.reverse_labels else 1

    def each_setting() -> Iterator[Setting]:
        for row in rows:
            tokens = sides[1].of[row.measure][::step]
            if row.outcome is not None:
                found = outcome_bits({row.outcome: 1}, Layout.of_bits(len(tokens)), row.name)[0]
                bits = found[:: 1 if options.reverse_bits else -1]
                tokens = tuple(f"{token}={bit}" for token, bit in zip(tokens, bits, strict=True))
            yield sides[0].of[row.prepare][::step], tokens

    if has_outcomes:
        if any(len(ket) != 2 for ket in kets.values()):
            raise ValueError(
                "a ket leaves open what a qudit's other outcomes are; give it a row for each "
                "projector"
            )
        kets = {
            f"{t}={bit}": orthogonal(k) if bit else k for t, k in kets.items() for bit in (0, 1)
        }
    return list(each_setting()), (sides[0].kets, kets)


def _require_one_size(settings: list[Setting], kets: tuple[dict, dict]) -> None:
    sizes = {
        tuple(prod(len(kets[side][token]) for token in setting[side]) for side in (0, 1)): setting
        for setting in settings
    }
    if len(sizes) > 1 or next(iter(sizes))[1] == 1:
        names = " and ".join(setting_name(*map("".join, each)) for each in list(sizes.values())[:2])
        raise ValueError(f"mixed widths: the settings {names} must cover the same photons")


def projectors_width(table: Rows, options: Options) -> int:
    return len(_pooled(table, options).output_dims)


def collect_projectors(table: Rows, options: Options) -> tuple[ProjectorCounts, int]:
    """The counts of the kept photons, and how many photons the source has."""
    counts = _pooled(table, options)
    width = len(counts.output_dims)
    if options.per_basis or table.per_basis:
        counts = replace(counts, per_basis=True)
        counts.basis_rates(counts.counts)  # for its refusals
    if options.qubits is not None:
        kept = kept_qubits(options.qubits, width)
        whole, counts = counts, marginal_counts(counts, kept)
        if whole.readings and len(kept) < width:
            counts = replace(counts, readings=_marginal_readings(whole, kept, counts))
    return counts.with_readings(counts.readings) if counts.readings else counts, width


def _marginal_readings(
    whole: ProjectorCounts, kept: list[int], marginal: ProjectorCounts
) -> Readings | None:
    """Each repeat on the kept photons, as far as it has whole bases of the others."""
    readings, records, places = cast(Readings, whole.readings), [], []
    numbers = {setting: number for number, setting in enumerate(marginal.settings)}
    for rows in rows_by_number(occurrences(readings.setting_of)):
        repeat = ProjectorCounts(
            [whole.settings[setting] for setting in readings.setting_of[rows]],
            whole.kets,
            readings.values[rows],
            readings.exposures[rows],
            readings.backgrounds[rows],
            whole.shots_known,
            None if readings.variances is None else np.sqrt(readings.variances[rows]),
            whole.per_basis,
        )
        with suppress(ValueError):
            cut = marginal_counts(repeat, kept)
            variances = 0 * cut.counts if cut.errors is None else cut.errors**2
            indices = [numbers[setting] for setting in cut.settings]
            records.append(np.array([indices, cut.counts, cut.times, cut.accidentals, variances]))
            places += [f"the repeat from {readings.places[rows[0]]}"] * len(indices)
    if len(records) < 2:
        return None
    settings, values, times, accidentals, variances = np.hstack(records)
    stated = None if readings.variances is None else variances
    return Readings(settings.astype(np.intp), values, times, accidentals, stated, places)


def _pooled(table: Rows, options: Options) -> ProjectorCounts:
    """Repeats of a projector add up their counts, times and accidentals."""
    rows = table.rows
    settings, kets = _settings(table, options)
    _require_one_size(settings, kets)
    if len({row.time is None for row in rows}) > 1:
        raise ValueError("only some projectors have a time; give one for all, or for none")
    numbers = np.array([(r.number, 1.0 if r.time is None else r.time, r.accidentals) for r in rows])
    if len({row.stderr is None for row in rows}) > 1:
        raise ValueError("only some projectors have an error; give one for all, or for none")
    errors = np.array([row.stderr or 0.0 for row in rows])
    has_errors = rows[0].stderr is not None
    # A rate with an error may lie below zero, once a background is taken off.
    usable = (numbers[:, int(has_errors) :] >= 0).all(axis=1) & (numbers[:, 1] > 0)
    usable &= (np.abs(numbers) < MAX_SHOTS).all(axis=1)
    if has_errors and not (errors.min() >= 0 and 0 < errors.max() < MAX_SHOTS):
        raise ValueError("the standard errors must not be negative, nor all zero")
    if not usable.all():
        raise ValueError(
            f"setting {setting_name(*rows[usable.argmin()][:2])}: counts and accidentals must "
            "lie from 0 to 1e18, and times above 0"
        )
    units = {row.unit for row in rows}
    known = all(r.unit == "count" or (not r.unit and r.number % 1 == 0) for r in rows)
    if options.shots and rows[0].outcome is None and not has_errors:
        if known or "rate" in units or numbers[:, 0].max() > 1.05:
            raise ValueError(
                "shots= scales probabilities, and these projectors have counts or rates; leave it "
                "out, and give rates a column time"
            )
        numbers, known = numbers * options.shots, True
    elif table.shots_known is not None:
        known = table.shots_known
    distinct = {setting: place for place, setting in enumerate(dict.fromkeys(settings))}
    sums = np.zeros((len(distinct), 4))
    setting_of = np.array([distinct[each] for each in settings])
    np.add.at(sums, setting_of, np.column_stack([numbers, errors**2]))
    counts, times, accidentals, variances = sums.T.copy()
    if counts.sum() <= accidentals.sum():
        raise ValueError(
            "the projectors have no counts beyond their accidentals; check the columns"
        )
    used = tuple({t: kets[i][t] for setting in distinct for t in setting[i]} for i in (0, 1))
    stated = np.sqrt(variances) if has_errors else None
    readings = None
    if len(distinct) < len(rows):
        values, exposures, backgrounds = numbers.T.copy()
        spreads = errors**2 if has_errors else None
        readings = Readings(setting_of, values, exposures, backgrounds, spreads, places_of(rows))
    arrays = counts, times, accidentals
    return ProjectorCounts(
        list(distinct), (used[0], used[1]), *arrays, known, stated, False, readings
    )
