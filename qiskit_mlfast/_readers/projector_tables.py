"""A table with a count, rate or probability for each projector."""

from typing import Any

from .._data.records import ProjectorRecord
from .headings import split_unit
from .options import Options
from .pulses import count_qubits
from .table_fields import (
    outcome_cells,
    require_positive,
    setting_cells,
    stated_shots,
    swept_values,
    value_unit,
)
from .table_rows import Table


def projector_records(table: Table, options: Options) -> list[ProjectorRecord]:
    header, unit, count = table.header, value_unit(table), len(table.rows)
    prepare, measure = setting_cells(table, options)
    mark = table.decimal_mark(["shots", "time", "accidentals"], unit)
    values = table.numbers(table.value_columns, mark, 0.0 if header.outcomes else None)
    require_positive(table, values, measure)
    times: list[Any] = stated_shots(table, mark)
    is_timed = unit == "rate" and "time" in header.roles
    becomes_counts = is_timed or (unit == "probability" and all(times))
    for column in header.roles.get("time", []) if not becomes_counts or is_timed else []:
        times = [time * table.seconds(column) for time in table.numbers([column], mark)[0]]
    rate = table.per_second(table.value_columns[0]) or 1
    scales = [rate * time for time in times] if becomes_counts else [1.0] * count
    accidentals = _accidentals(table, mark, times, scales)
    outcomes: list[list[Any]] = [[None] * count]
    if header.outcomes or "outcome" in header.roles:
        outcomes = outcome_cells(table, options, count_qubits(measure, options))
    swept = swept_values(table)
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
        elif (rate or name.endswith("rate")) and value_unit(table) != "rate":
            raise ValueError("the accidentals are a rate, so the table needs a column time")
        elif rate:
            scales = [rate / (table.per_second(table.value_columns[0]) or 1)] * len(times)
        elif name.endswith("counts") or table.units[column] == "counts":
            scales = [1.0] * len(times)
        (numbers,) = table.numbers([column], mark, 0.0)
        return [number * scale for number, scale in zip(numbers, scales, strict=True)]
    return [0.0] * len(times)
