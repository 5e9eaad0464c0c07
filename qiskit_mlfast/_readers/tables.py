"""Tell what a table holds, and read one of outcomes, long or wide."""

from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any

from .._data.records import Record, Source
from .._reporting import warn
from .cells import is_number
from .expectation_tables import are_paulis, expectation_records
from .grids import Grid
from .headings import explain_absent_header, find_header, split_unit
from .options import Options
from .projector_tables import projector_records
from .pulses import count_qubits
from .table_fields import (
    outcome_cells,
    require_positive,
    setting_cells,
    stated_shots,
    swept_values,
    value_unit,
)
from .table_rows import Table, collect_rows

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
        header.value_role == "number" and not has_outcomes and are_paulis(table.cells("measure"))
    ):
        records = expectation_records(table, options)
    else:
        records = projector_records(table, options)
    return Source(records, headings=header.describe())


def from_sheets(sheets: Mapping[str, Grid], options: Options) -> Source:
    """Read the one sheet that holds a table."""
    names = [name for name, grid in sheets.items() if find_header([grid], options)]
    if len(names) > 1:
        raise ValueError(f"the sheets {names} each hold a table; choose one with sheet=")
    return from_table([sheets[name] for name in names or sheets], options)


def _outcome_records(table: Table, options: Options) -> list[Record]:
    header, unit = table.header, value_unit(table)
    prepare, measure = setting_cells(table, options)
    mark = table.decimal_mark(["shots"], unit)
    values = table.numbers(table.value_columns, mark, 0.0 if header.outcomes else None)
    require_positive(table, values, measure)
    stated = stated_shots(table, mark)
    outcomes = outcome_cells(table, options, count_qubits(measure, options))
    settings = list(zip(prepare, measure, swept_values(table), strict=True))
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
