"""A table of outcomes: a row for each outcome, a column for each, or a row for each shot."""

import re
from bisect import bisect
from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from itertools import compress, repeat
from operator import itemgetter
from statistics import fmean
from typing import Any

import numpy as np

from ..._core.linalg.blas import Array
from ..._core.pooling import are_whole
from ..._data.outcome_names import outside_the_qubits, spelling_of
from ..._data.outcomes import MOST_NEGATIVE_SHARE
from ..._data.rows import Kets, Row, Rows
from ..._data.tokens import as_vocabulary, split_labels
from ..._reporting import warn
from ..collecting.settings import count_qubits
from ..options import Options
from ..outcome_forms import explain_leakage
from ..parity_scans import as_angle, is_z
from .accounting import account_for_columns, account_for_headers, account_for_times
from .cells import LEAKED, is_number, read_outcomes
from .headings import Header
from .qubit_order import check_qubit_order
from .repeated_rows import in_order_of_runs, split_repeats
from .table import (
    Table,
    efficiencies,
    exposure_times,
    label_cells,
    require_positive,
    setting_cells,
    stated_shots,
    swept_values,
)
from .units import split_unit

# A variance of this many times shot noise's is no accident.
_FAR_BEYOND_NOISE = 10
# No lab lists one outcome of one setting this often in batches of unequal number.
_MOST_BATCHES = 100
_EMPTY_PREPARE = "the prepare column is empty but settings repeat; fill or remove it"
_PAIR = "HV|VH|DA|AD|RL|LR"
_BETWEEN_LETTERS = re.compile(r"[\s,;/|_>\u27e9-]")
_FIRST_PORTS = str.maketrans("VALZXY", "HDRHDR")


def tally_shots(table: Table) -> Table:
    """A table of counts from one with a row for each shot."""
    header = table.header
    read = [index for role in header.roles if role != "ignore" for index in table.use(role)]
    blocks = [bisect(table.further_headers, line) for line in table.lines if table.further_headers]
    shots = list(map(itemgetter(*read), table.rows))
    tallies = Counter(zip(blocks or repeat(0), shots, strict=False))
    if len(tallies) == len(table.rows):
        raise ValueError(
            "the table has no column of counts, and no outcome repeats as it would with a row for "
            f"each shot; name the counts as in columns={ {'count': header.cells[-1]} }"
            + header.describe()
        )
    account_for_columns(table, None, {})
    lines = dict(
        zip(
            zip(blocks[::-1] or repeat(0), shots[::-1], strict=False),
            table.lines[::-1],
            strict=True,
        )
    )
    rows: list[Sequence[str]] = []
    width = len(header.cells)
    for (_, cells), count in tallies.items():
        rows.append(row := [*[""] * width, str(count)])
        for index, cell in zip(read, cells, strict=True):
            row[index] = cell
    counted = Header([*header.cells, "count"], header.roles | {"count": [width]}, {}, "count", ())
    notes = [*table.notes, f"Each of its {len(table.rows):,} rows is one shot."]
    return replace(
        table,
        header=counted,
        lines=list(map(lines.__getitem__, tallies)),
        rows=rows,
        units=[*table.units, ""],
        notes=notes,
        uses=table.uses | {width: ""},
    )


def port_kets(measure: Collection[str], options: Options) -> Kets:
    """What labels such as H and D mean, which name the projector of the outcome 0."""
    with suppress(ValueError):
        split_labels(measure, "basis", options.labels)
        return {}
    with suppress(ValueError):  # the labels' fault is named where they are read
        return split_labels(measure, "projector", options.labels).kets
    return {}


def _outcome_letters(cells: Collection[str]) -> dict[str, str]:
    """Each distinct outcome as polarisations, such as HV; nothing if they are not written so."""
    letters = {cell: _BETWEEN_LETTERS.sub("", cell).upper() for cell in set(cells)}
    found = {cell: text for cell, text in letters.items() if re.fullmatch("[HVDARL]+", text)}
    others = letters.keys() - found.keys()
    return found if all(re.fullmatch("leak(ed|age)?|other|lost", o, re.I) for o in others) else {}


def port_labels(table: Table, measure: list[str], options: Options) -> list[str]:
    """Bases such as HV or D/A, as the projectors of their outcome 0. Other labels stay."""
    cells = list(table.header.outcomes.values()) or label_cells(
        table, "outcome", options, options.reverse_bits
    )
    letters = {} if table.header.outcomes else _outcome_letters(cells)
    bare = {label: _BETWEEN_LETTERS.sub("", label).upper() for label in set(measure)}
    are_pairs = all(re.fullmatch(f"({_PAIR})+", text) for text in bare.values())
    if not letters:  # where HV may also be the first ports of two photons
        if are_pairs := are_pairs and all(len(token) == 1 for token in options.labels):
            width = max(len(re.findall(r"[-+]?\d|[-+ge]", c)) for c in set(cells) - {LEAKED})
            are_pairs = all(len(text) == 2 * width for text in bare.values())
        return [bare[label][::2] for label in measure] if are_pairs else measure
    ports, step = {}, 1 if options.reverse_bits == options.reverse_labels else -1
    for line, label, cell in zip(table.lines, measure, cells, strict=True):
        if cell in letters:
            ports[label] = letters[cell].translate(_FIRST_PORTS)[::step]
            stride = 2 if are_pairs and len(bare[label]) > len(ports[label]) else 1
            if bare[label][::stride].translate(_FIRST_PORTS) != ports[label]:
                raise ValueError(
                    f"line {line}: the outcome {cell!r} is none of the basis {label!r}; write the "
                    "bases as HV, DA and RL or as Z, X and Y, with the qubits in the same order"
                )
    return [ports.get(label, label) for label in measure]


def _spelled_outcomes(table: Table, options: Options) -> list[str]:
    """The headings of a wide table's outcomes, or else each row's outcome."""
    if wide := table.header.outcomes:
        return list(wide.values())
    cells = label_cells(table, "outcome", options, options.reverse_bits)
    if letters := _outcome_letters(cells):
        bits = {c: text.translate(str.maketrans("HVDARL", "010101")) for c, text in letters.items()}
        return [bits.get(cell, cell) for cell in cells]
    if "eigenvalue" in table.heading("outcome").lower():  # where even a 1 alone is no bit
        return ["+1" if cell == "1" else cell for cell in cells]
    return cells


def outcome_cells(table: Table, options: Options, width: int) -> list[list[Any]]:
    """For each column of values, the outcome of each row. One outside the qubits is None."""
    wide, cells = table.header.outcomes, _spelled_outcomes(table, options)
    leaked = outside_the_qubits(set(cells), width)
    read: dict[str, Any] = dict.fromkeys(leaked) | read_outcomes(set(cells) - leaked, width)
    outcomes = list(map(read.__getitem__, cells))
    return [[outcome] * len(table.rows) for outcome in outcomes] if wide else [outcomes]


def warn_of_leakage(
    table: Table, outcomes: list[list[Any]], values: list[list[float]], options: Options
) -> None:
    outside = np.array([[outcome is None for outcome in in_column] for in_column in outcomes])
    if not outside.any() or not (lost := np.array(values)[outside].sum()):
        return
    header = table.header
    names = [
        header.cells[i]
        for i, is_outside in zip(header.outcomes, outside, strict=False)
        if is_outside.any()
    ]
    names = names or sorted(set(compress(table.cells("outcome"), outside[0])))
    table.notes.append(explain_leakage(names, lost / np.sum(values), options))


def _detected_evenly(counts: dict[Any, float], efficiency: Mapping[Any, float]) -> dict[Any, float]:
    """Counts as detectors of one efficiency would give them, with no less shot noise.

    The frequencies f are those of n_k / eta_k. With two outcomes they scatter as those of an
    efficiency 1 / (f_1 / eta_0 + f_0 / eta_1) do. With more, the lowest efficiency is a bound.
    """
    arrived = {outcome: count / efficiency[outcome] for outcome, count in counts.items()}
    common, total = min(efficiency.values()), sum(arrived.values())
    if len(arrived) == 2 and total:
        common = 1 / sum((1 - arrived[k] / total) / efficiency[k] for k in arrived)
    return {outcome: count * common for outcome, count in arrived.items()}


def _with_other_outcome(
    table: Table, outcomes: list[list[Any]], values: list[list[float]], shots: list, width: int
) -> tuple[list[list[Any]], list[list[float]]]:
    """One qubit's counts of one outcome, and what they leave of the shots for the other."""
    heading = table.header.cells[table.value_columns[0]]
    if width > 1 or not all(shots) or np.greater(values[0], shots).any():
        raise ValueError(
            f"the column {heading!r} counts one outcome, which is enough only for one qubit and "
            "beside at least as many shots; add a column for each other outcome"
        )
    other = ["1" if outcome == "0" else "0" for outcome in outcomes[0]]
    return [*outcomes, other], [*values, np.subtract(shots, values[0]).tolist()]


def _warn_of_runs_as_ports(table: Table, counts: Array) -> None:
    """Ports share a steady total, whereas repeated runs rise and fall together."""
    totals = counts.sum(axis=0)
    between_rows = totals.var() / max(totals.mean(), 1e-300)
    between_columns = len(counts) * counts.var(axis=0, ddof=1).mean() / max(totals.mean(), 1e-300)
    if between_rows > _FAR_BEYOND_NOISE * max(between_columns, 1):
        names = ", ".join(repr(table.header.cells[index]) for index in table.value_columns)
        warn(
            f"the columns {names} were taken as the ports of an analyser, but they look like "
            "repeated runs; if they are, add them up, and if not, list them in columns="
        )


def is_angle_heading(heading: str) -> bool:
    return bool(re.fullmatch("(angle|phase|phi|theta)( rad| deg(rees?)?)?", split_unit(heading)[0]))


def _is_scan(table: Table, column: int, measure: list[str], options: Options) -> bool:
    """Whether a column of angles tells the settings apart, rather than stands beside them."""
    header = table.header
    if column in header.roles["measure"]:  # unless the user says what its tokens mean
        has_angles = any(as_angle(label.replace(",", ".")) is not None for label in measure)
        return not options.labels and (has_angles or all(map(is_z, measure)))
    if any(column in columns for columns in header.roles.values()) or "prepare" in header.roles:
        return False
    cells = list(zip(measure, table.column(column), strict=True))
    if any(is_z(angle) for _, angle in cells):
        return True
    turned = {(label, angle) for label, angle in cells if not is_z(label)}
    labels = {label for label, _ in turned}
    if not turned or len(labels) == len(set(measure)):  # a scan has Z, and something else
        return False
    if len(labels) == 1 and (len(turned) > 1 or any(not angle for _, angle in cells)):
        return True
    try:
        split_labels(labels, "basis", options.labels)
    except ValueError:
        return not port_kets(labels, options)
    return False


def scan_angles(table: Table, column: int, measure: list[str]) -> list[float | None]:
    """Each row's angle in radians; None in Z."""
    header = table.header
    unit = table.units[column]
    unit = unit or split_unit(header.cells[column])[0].partition(" ")[2]
    scale = {"": 1, "rad": 1, "pi": np.pi}.get(
        unit, np.pi / 180 * unit.startswith(("deg", "\u00b0"))
    )
    if not scale:
        raise table.unknown_unit(column, "rad or deg")
    table.uses[column], angles = "angle", []
    for line, label, cell in zip(table.lines, measure, table.column(column), strict=True):
        angle = as_angle(cell.replace(",", "."))
        if angle is None and not (is_z(label) or is_z(cell)):
            raise ValueError(f"line {line}: the angle {cell!r} must be a number, or Z")
        angles.append(None if angle is None or is_z(label) else angle * scale)
    return angles


def _scan_settings(
    table: Table, measure: list[str], options: Options
) -> tuple[list[str], list[Any]] | None:
    """The labels and angles of a parity scan; None if the table is none."""
    header = table.header
    columns = [index for index, cell in enumerate(header.cells) if is_angle_heading(cell)]
    if not columns or not _is_scan(table, column := columns[0], measure, options):
        return None
    angles = scan_angles(table, column, measure)
    cells = list(header.outcomes.values()) or table.cells("outcome")
    width = max(len(re.sub(r"\W", "", cell)) for cell in set(cells) - {LEAKED})
    return ["ZX"[angle is not None] * width for angle in angles], angles


def _rounds(table: Table) -> list[str]:
    if any(cells := table.cells("round")) and "" in cells:
        raise ValueError(f"line {table.lines[cells.index('')]} has no round; give each row one")
    return [cell.removesuffix(".0") for cell in cells]


def outcome_rows(table: Table, options: Options) -> Rows:
    header, kind = table.header, table.value_kind
    prepare, measure = setting_cells(table, options)
    values = table.values(["shots", "efficiency"])
    # The parser takes a closer look at what may be quasi-probabilities.
    is_small = np.min(values) >= -MOST_NEGATIVE_SHARE * np.max(values)
    if kind == "rate" or not is_small or are_whole(np.array(values)):
        require_positive(table, values, measure)
    if kind == "rate" and "time" in header.roles:
        times = np.array(exposure_times(table, True)) * table.per_second(table.value_columns[0])
        values, kind = (values * times).tolist(), "count"
    angles: list[Any] = [None] * len(measure)
    if scan := _scan_settings(table, measure, options):
        measure, angles = scan
    else:
        measure = port_labels(table, measure, options)
    kets, stated = port_kets(set(measure), options), stated_shots(table)
    width = count_qubits(measure, replace(options, labels=as_vocabulary(kets) | {**options.labels}))
    outcomes, detected = outcome_cells(table, options, width), efficiencies(table)
    settings = list(zip(prepare, measure, swept_values(table), _rounds(table), angles, strict=True))
    check_qubit_order(table, options, (prepare, measure), outcomes, values)
    warn_of_leakage(table, outcomes, values, options)
    _account(table, settings, outcomes[0], values, width)
    are_counts = kind != table.value_kind or (
        kind in ("count", "number") and are_whole(np.array(values))
    )
    if len(header.outcomes) == 1 and kind == "count":
        outcomes, values = _with_other_outcome(table, outcomes, values, stated, width)
        detected = detected * 2
    if kets and len(values) > 1 and header.value_role not in header.named:
        _warn_of_runs_as_ports(table, np.array(values))
    grouped: dict[tuple, list[int]] = {}
    for place, key in enumerate(zip(settings, stated, strict=True)):
        grouped.setdefault(key, []).append(place)
    # Only numbers of a known noise are compared, and a row for each shot is no repeat.
    is_compared = (are_counts and np.max(values) > 1) or any(stated) or options.shots
    runs = [
        (key, run)
        for key, places in grouped.items()
        for run in (
            split_repeats(table, places, outcomes[0], are_counts) if is_compared else [places]
        )
    ]
    if len(runs) > len(grouped) and "prepare" in header.roles and not all(prepare):
        raise ValueError(_EMPTY_PREPARE)
    rows, has_efficiency = [], "efficiency" in header.roles
    for ((prepared, measured, key, turn, angle), shots), places in runs:
        sums: dict[Any, float] = {}
        weights: dict[Any, list[float]] = {}
        for in_column, numbers, chances in zip(outcomes, values, detected, strict=True):
            for place in places:
                sums[in_column[place]] = sums.get(in_column[place], 0.0) + numbers[place]
                if has_efficiency and in_column[place] is not None:
                    weights.setdefault(in_column[place], []).append(chances[place])
        listed = Counter(in_column[place] for in_column in outcomes for place in places)
        repeats = max((n for outcome, n in listed.items() if outcome is not None), default=1)
        if repeats > 1 and "prepare" in header.roles and not prepared:
            raise ValueError(_EMPTY_PREPARE)
        total, lost = sum(sums.values()), sums.pop(None, 0.0)
        stood_for = total if are_counts else (shots or options.shots or 0) * repeats
        # On the scale that the kept numbers will have, which without shots is their sum.
        leaked = (
            lost * (stood_for / total if stood_for else total / (total - lost or 1))
            if lost
            else 0.0
        )
        if has_efficiency:
            sums = _detected_evenly(sums, {k: fmean(each) for k, each in weights.items()})
        if (lost or has_efficiency) and (kept := sum(sums.values())):
            # What is left stands for fewer shots, and probabilities keep their sum.
            shots = None if are_counts else (shots or options.shots or 0) * kept / total or None
            sums = sums if are_counts else {k: n * total / kept for k, n in sums.items()}
        unit = kind if kind in ("rate", "probability") else None
        rows.append(
            Row(
                prepared,
                measured,
                sums,
                unit,
                shots,
                repeats,
                key=key,
                angle=angle,
                leaked=leaked,
                round=turn or None,
                place=f"line {table.lines[places[0]]} with {measured!r}",
            )
        )
    return Rows(
        in_order_of_runs(table, rows, [places[0] for _, places in runs]),
        shots_known=True if are_counts and (has_efficiency or kind != table.value_kind) else None,
        kets=({}, kets),
        spelling=spelling_of(set(_spelled_outcomes(table, options))),
    )


def _account(
    table: Table, settings: list, outcomes: list[Any], values: list[list[float]], width: int
) -> None:
    """Beside the usual checks, some details that a table of outcomes has no use for may matter."""
    header, numbers = table.header, np.array(values)
    for role in header.roles.keys() & {"time", "accidentals"}:
        (index,) = header.roles[role]
        if index in table.uses:
            continue
        cells = table.column(index)
        differs = len(set(zip(settings, cells, strict=True))) > len(set(settings))
        if role == "accidentals":
            matters = any(re.search("[1-9]", cell) for cell in cells)
        else:  # the outcomes of one setting share its time
            matters = differs and not header.outcomes and is_number(cells[0])
            matters &= table.value_kind in ("count", "number")
        if matters:
            heading = header.cells[index]
            warn(f"ignored the column {heading!r}; to use it, pass columns={ {role: heading} }")
        table.uses[index] = (
            "not used" if matters else "not used: the frequencies do not depend on it"
        )
    for index, heading in enumerate(header.cells):
        lacks_some = 0 < len(header.outcomes) < 2 ** min(width, 62) and len(heading) == width
        is_spare = index not in table.uses and index not in header.roles.get("ignore", ())
        if lacks_some and is_spare and is_number(table.rows[0][index]):
            warn(f"the column {heading!r} is not an outcome and was ignored; is it mistyped?")
            table.uses[index] = "not used"
    totals = numbers.sum(axis=0)
    derived = {"the row's total": totals}
    if not header.outcomes:
        places: dict[Any, int] = {}
        setting_of = [places.setdefault(setting, len(places)) for setting in settings]
        totals = np.bincount(setting_of, totals)[setting_of]
        derived = {"the setting's total": totals, "the root of the count": np.sqrt(numbers[0])}
    if len(numbers) <= 16:  # a wider table has no room for more
        shares = numbers / np.maximum(totals, 1e-300)
        derived |= {f"the share of value column {k}": share for k, share in enumerate(shares, 1)}
        if len(numbers) <= 2:
            chances = numbers[0] if table.value_kind == "probability" else shares[0]
            shots = np.array(
                [each or total for each, total in zip(stated_shots(table), totals, strict=True)]
            )
            spreads = np.sqrt(np.abs(chances * (1 - chances)) / np.maximum(shots, 1))
            derived["the counting error"] = spreads
    keys = list(zip(settings, outcomes, strict=True))
    account_for_columns(table, keys, derived)
    account_for_headers(table, keys)
    account_for_times(table, keys)
    listed = Counter(keys).values()
    is_guess = not header.outcomes and header.value_role not in header.named
    if is_guess and max(listed) > max(_MOST_BATCHES, 1.2 * min(listed)) and numbers.max() > 1:
        heading = header.cells[table.value_columns[0]]
        warn(
            f"the rows look like single shots, but each was counted as often as {heading!r} says; "
            f"for single shots pass columns={ {'ignore': [heading]} }, and otherwise "
            f"columns={ {'count': heading} }"
        )
