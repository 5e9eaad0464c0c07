"""What the rows of every kind of table have in common."""

import re
from typing import Any

from .._data.shots import checked_shot_count
from .cells import is_number, read_outcomes, read_preparations
from .options import Options
from .table_rows import Table


def label_cells(table: Table, role: str, options: Options, reverse: bool) -> list[str]:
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


def setting_cells(table: Table, options: Options) -> tuple[list[str], list[str]]:
    prepare, measure = (
        label_cells(table, role, options, options.reverse_labels) for role in ("prepare", "measure")
    )
    if not options.labels:
        prepare = list(map(read_preparations(set(prepare)).__getitem__, prepare))
    return prepare, measure


def swept_values(table: Table) -> list[Any]:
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


def value_unit(table: Table) -> str:
    """What the values are: "count", "rate", "probability", or "number" if nothing says."""
    column = table.value_columns[0]
    if table.rows[0][column].endswith("%") or table.units[column] == "%":
        return "probability"
    return "rate" if table.per_second(column) else table.header.value_role


def outcome_cells(table: Table, options: Options, width: int) -> list[list[Any]]:
    """For each column of values, the outcome of each row."""
    wide = table.header.outcomes
    cells = list(wide.values()) or label_cells(table, "outcome", options, options.reverse_bits)
    outcomes = list(map(read_outcomes(set(cells), width).__getitem__, cells))
    return [[outcome] * len(table.rows) for outcome in outcomes] if wide else [outcomes]


def require_positive(table: Table, columns: list[list[float]], measure: list[str]) -> None:
    for values in columns:  # a repeat could hide it in the sum
        if (least := min(values)) < 0:
            row = values.index(least)
            raise ValueError(
                f"line {table.lines[row]}: setting {measure[row]} has a negative count; give "
                "counts as they were measured, and any background as accidentals"
            )


def stated_shots(table: Table, mark: str) -> list[float | None]:
    if "shots" not in table.header.roles:
        return [None] * len(table.rows)
    (shots,) = table.numbers(table.header.roles["shots"], mark, 0.0)
    return [
        checked_shot_count(number, f"line {line}: shots") if cell else None
        for number, cell, line in zip(shots, table.cells("shots"), table.lines, strict=True)
    ]
