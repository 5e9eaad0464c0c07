"""Tables of outcomes (long or wide), of projector counts and of expectation values, as records."""

import re
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any

from .._data.records import ExpectationRecord, ProjectorRecord, Record, Source
from .._data.shots import checked_shot_count
from .._reporting import warn
from .cells import is_number, read_outcomes, read_preparations
from .grids import Grid
from .headings import explain_absent_header, find_header, split_unit
from .options import Options
from .pulses import count_qubits
from .table_rows import Table, collect_rows

_NUMBERED_PAULI = re.compile(r"([IXYZ])[_(\[]?(\d{1,4})[)\]]?[\s*]*", re.I)
# The roles that a table of outcomes has no use for.
_UNUSED = {"time", "accidentals", "stderr"}


def from_table(grids: Sequence[Grid], options: Options) -> Source:
    """Read a table. Rows may come in any order, and those that repeat are summed."""
    if (found := find_header(grids, options)) is None:
        raise ValueError(explain_absent_header(grids, options))
    header, grid, rows = found
    table = collect_rows(header, rows, grid.is_delimited)
    if not table.rows:
        return Source([])
    has_outcomes = bool(header.outcomes) or "outcome" in header.roles
    records: list[Any]
    if has_outcomes and not any(map(options.columns.get, ("time", "accidentals"))):
        records = _outcome_records(table, options)
    elif header.value_role == "expectation" or (
        header.value_role == "number" and not has_outcomes and _are_paulis(table.cells("measure"))
    ):
        records = _expectation_records(table, options)
    else:
        records = _projector_records(table, options)
    return Source(records, headings=header.describe())


def from_sheets(sheets: Mapping[str, Grid], options: Options) -> Source:
    """Read the one sheet that holds a table."""
    names = [name for name, grid in sheets.items() if find_header([grid], options)]
    if len(names) > 1:
        raise ValueError(f"the sheets {names} each hold a table; choose one with sheet=")
    return from_table([sheets[name] for name in names or sheets], options)


def _labels(table: Table, role: str, options: Options, reverse: bool) -> list[str]:
    """A role's columns side by side; or if they are numbered from 0, each in its qubit's place."""
    columns = table.header.roles.get(role, [])
    numbers = [re.findall(r"\d{1,4}", table.header.cells[index]) for index in columns]
    if len(columns) > 1 and all(len(own) == 1 for own in numbers):
        places = {int(own[0]): index for own, index in zip(numbers, columns, strict=True)}
        if 0 in places and len(places) == len(columns):
            table.header.roles[role] = [places[n] for n in sorted(places, reverse=not reverse)]
    cells = table.cells(role)
    if role == "outcome" or options.labels:  # the user's tokens may differ only in case
        return cells
    return list(map(str.lower if role == "prepare" else str.upper, cells))


def _settings(table: Table, options: Options) -> tuple[list[str], list[str]]:
    prepare, measure = (
        _labels(table, role, options, options.reverse_labels) for role in ("prepare", "measure")
    )
    if not options.labels:
        prepare = list(map(read_preparations(set(prepare)).__getitem__, prepare))
    return prepare, measure


def _swept(table: Table) -> list[Any]:
    """Each row's value in the column that splits a sweep: numbers, if they all are."""
    if "by" not in table.header.roles:
        return [None] * len(table.rows)
    cells = table.cells("by")
    if "" in cells:
        raise ValueError(f"line {table.lines[cells.index('')]} has no value to split by")
    if all(map(is_number, cells)):
        try:
            mark = "," if any("," in cell for cell in cells) else "."
            (numbers,) = table.numbers(table.header.roles["by"], mark)
        except ValueError:
            return cells
        whole = all(re.fullmatch(r"[+-]?(0|[1-9]\d*)", cell) for cell in cells)
        if whole or not any(re.fullmatch(r"0\d+", cell) for cell in cells):  # 01 is a name
            return list(map(int, cells)) if whole else numbers
    return cells


def _unit(table: Table) -> str:
    """What the values are: "count", "rate", "probability", or "number" if nothing says."""
    column = table.value_columns[0]
    if table.rows[0][column].endswith("%") or table.units[column] == "%":
        return "probability"
    return "rate" if table.per_second(column) else table.header.value_role


def _outcomes(table: Table, options: Options, width: int) -> list[list[Any]]:
    """For each column of values, the outcome of each row."""
    wide = table.header.outcomes
    cells = list(wide.values()) or _labels(table, "outcome", options, options.reverse_bits)
    outcomes = list(map(read_outcomes(set(cells), width).__getitem__, cells))
    return [[outcome] * len(table.rows) for outcome in outcomes] if wide else [outcomes]


def _require_positive(table: Table, columns: list[list[float]], measure: list[str]) -> None:
    for values in columns:  # a repeat could hide it in the sum
        if (least := min(values)) < 0:
            row = values.index(least)
            raise ValueError(
                f"line {table.lines[row]}: setting {measure[row]} has a negative count; give "
                "counts as they were measured, and any background as accidentals"
            )


def _outcome_records(table: Table, options: Options) -> list[Record]:
    header, unit = table.header, _unit(table)
    prepare, measure = _settings(table, options)
    mark = table.decimal_mark(["shots"], unit)
    values = table.numbers(table.value_columns, mark, 0.0 if header.outcomes else None)
    _require_positive(table, values, measure)
    stated = _stated_shots(table, mark)
    outcomes = _outcomes(table, options, count_qubits(measure, options))
    settings = list(zip(prepare, measure, _swept(table), strict=True))
    keys = [settings, outcomes[0]]
    table.warn_of_pooled_rows(list(zip(*keys, strict=True)), [*header.roles.keys() - _UNUSED])
    _warn_of_unread_numbers(table, settings, count_qubits(measure, options))
    grouped: dict[tuple, list[int]] = {}
    for row, key in enumerate(zip(settings, stated, strict=True)):
        grouped.setdefault(key, []).append(row)
    records = []
    for ((prepared, measured, swept), shots), rows in grouped.items():
        sums: dict[str | int, float] = {}
        for own, numbers in zip(outcomes, values, strict=True):
            for row in rows:
                sums[own[row]] = sums.get(own[row], 0.0) + numbers[row]
        repeats = max(Counter(own[row] for own in outcomes for row in rows).values())
        if repeats > 1 and "prepare" in header.roles and not prepared:
            raise ValueError("the prepare column is empty but settings repeat; fill or remove it")
        kind = unit if unit in ("rate", "probability") else None
        records.append(Record(prepared, measured, sums, None, shots, repeats, kind, swept))
    return records


def _stated_shots(table: Table, mark: str) -> list[float | None]:
    if "shots" not in table.header.roles:
        return [None] * len(table.rows)
    (shots,) = table.numbers(table.header.roles["shots"], mark, 0.0)
    return [
        checked_shot_count(number, f"line {line}: shots") if cell else None
        for number, cell, line in zip(shots, table.cells("shots"), table.lines, strict=True)
    ]


def _warn_of_unread_numbers(table: Table, settings: list, width: int) -> None:
    """A table of outcomes ignores its other columns, but some of them could change the answer."""
    header = table.header
    read = {
        *table.value_columns,
        *(i for r, own in header.roles.items() if r not in _UNUSED for i in own),
    }
    for index, heading in enumerate(header.cells):
        if index in read or not is_number(table.rows[0][index]):
            continue
        name, cells = split_unit(heading)[0], [row[index] for row in table.rows]
        varies = len(set(zip(settings, cells, strict=True))) > len(set(settings))
        if name.startswith("accidental") or (
            name in ("time", "duration") and varies and not header.outcomes
        ):
            role = "accidentals" if name.startswith("acc") else "time"
            warn(f"ignored the column {heading!r}; to use it, pass columns={ {role: heading} }")
        elif 0 < len(header.outcomes) < 2 ** min(width, 62) and len(heading) == width:
            warn(f"the column {heading!r} is not an outcome and was ignored; is it mistyped?")


def _projector_records(table: Table, options: Options) -> list[ProjectorRecord]:
    header, unit, count = table.header, _unit(table), len(table.rows)
    prepare, measure = _settings(table, options)
    mark = table.decimal_mark(["shots", "time", "accidentals"], unit)
    values = table.numbers(table.value_columns, mark, 0.0 if header.outcomes else None)
    _require_positive(table, values, measure)
    times: list[Any] = _stated_shots(table, mark)
    is_timed = unit == "rate" and "time" in header.roles
    becomes_counts = is_timed or (unit == "probability" and all(times))
    for column in header.roles.get("time", []) if not becomes_counts or is_timed else []:
        times = [time * table.seconds(column) for time in table.numbers([column], mark)[0]]
    rate = table.per_second(table.value_columns[0]) or 1
    scales = [rate * time for time in times] if becomes_counts else [1.0] * count
    accidentals = _accidentals(table, mark, times, scales)
    outcomes: list[list[Any]] = [[None] * count]
    if header.outcomes or "outcome" in header.roles:
        outcomes = _outcomes(table, options, count_qubits(measure, options))
    swept = _swept(table)
    table.warn_of_pooled_rows(
        list(zip(prepare, measure, swept, outcomes[0], strict=True)),
        [*header.roles.keys() - {"stderr"}],
    )
    kind = "count" if becomes_counts else None if unit in ("count", "number") else unit
    return [
        ProjectorRecord(
            prepare[i],
            measure[i],
            numbers[i] * scales[i],
            times[i],
            accidentals[i],
            kind,
            own[i],
            swept[i],
        )
        for own, numbers in zip(outcomes, values, strict=True)
        for i in range(count)
    ]


def _accidentals(table: Table, mark: str, times: list[Any], scales: list[float]) -> list[float]:
    """In the unit of the values, unless their own heading names another."""
    for column in table.header.roles.get("accidentals", []):
        name, rate = split_unit(table.header.cells[column])[0], table.per_second(column)
        if (rate or name.endswith("rate")) and "time" in table.header.roles:
            scales = [(rate or 1) * time for time in times]
        elif (rate or name.endswith("rate")) and _unit(table) != "rate":
            raise ValueError("the accidentals are a rate, so the table needs a column time")
        elif rate:
            scales = [rate / (table.per_second(table.value_columns[0]) or 1)] * len(times)
        elif name.endswith("counts") or table.units[column] == "counts":
            scales = [1.0] * len(times)
        (numbers,) = table.numbers([column], mark, 0.0)
        return [number * scale for number, scale in zip(numbers, scales, strict=True)]
    return [0.0] * len(times)


def _are_paulis(labels: list[str]) -> bool:
    return all(
        re.fullmatch(r"[IXYZ][IXYZ\d\s_*()\[\]]*", label.strip("<> "), re.I) for label in labels
    )


def _dense_paulis(labels: list[str], reverse: bool) -> list[str]:
    """Such as YX for X0Y1. The qubits that occur are numbered from 0, in their order."""
    labels = [label.strip("<>\u27e8\u27e9 ").upper() for label in labels]
    terms = [_NUMBERED_PAULI.findall(label) for label in labels]
    if not any(terms):
        return [label.replace(" ", "") for label in labels]
    qubits = sorted({int(qubit) for own in terms for _, qubit in own}, reverse=not reverse)
    dense = []
    for label, own in zip(labels, terms, strict=True):
        letters = {int(qubit): letter for letter, qubit in own}
        if len(letters) < len(own) or _NUMBERED_PAULI.sub("", label).strip("I"):
            raise ValueError(f"the Pauli {label!r} must name each qubit once, as X0Y1 does")
        dense.append("".join(letters.get(qubit, "I") for qubit in qubits))
    return dense


def _expectation_records(table: Table, options: Options) -> list[ExpectationRecord]:
    if any(table.cells("prepare")):
        raise ValueError("expectation values are read for a state only; give a process as counts")
    labels = _dense_paulis(
        _labels(table, "measure", options, options.reverse_labels), options.reverse_labels
    )
    mark = table.decimal_mark(["stderr", "shots"], "expectation")
    (values,) = table.numbers(table.value_columns, mark)
    errors: list[Any] = [None] * len(labels)
    if any(table.cells("stderr")):
        (errors,) = table.numbers(table.header.roles["stderr"], mark, 0.0)
    swept = _swept(table)
    table.warn_of_pooled_rows(
        list(zip(labels, swept, strict=True)),
        [*table.header.roles.keys() - {"time", "accidentals"}],
    )
    return list(map(ExpectationRecord, labels, values, errors, _stated_shots(table, mark), swept))
