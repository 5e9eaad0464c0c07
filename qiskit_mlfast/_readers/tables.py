"""CSV and TSV, long (a row an outcome) or wide (a column an outcome)."""

import csv
import io
import re
from collections import Counter
from collections.abc import Iterator
from itertools import islice
from typing import NamedTuple

from .._data.records import Record, Source
from .._data.shots import checked_shot_count
from .._reporting import warn
from .cells import read_numbers, read_outcomes, read_preparations

_DELIMITERS = ",;\t| "
_TITLE_ROWS = 100
_HEADINGS = {
    "prepare": "prepare prep preparation",
    "measure": "measure meas measurement basis setting",
    "outcome": "outcome outcomes bitstring bits",
    "count": "count counts probability prob rate frequency",
    "shots": "shots",
}
_ROLES = {heading: role for role, headings in _HEADINGS.items() for heading in headings.split()}
_UNITS = {
    "count": "count",
    "counts": "count",
    "probability": "probability",
    "prob": "probability",
    "rate": "rate",
}
_OUTCOME_HEADING = re.compile(r"\|?(0x[0-9a-f]+|0b[01]+|[0-9][0-9 ]*([.,]0+)?)[>\u27e9]?")

_Row = tuple[int, list[str]]


class _Entry(NamedTuple):
    """One number of the table, with every field still as written."""

    line: int
    prepare: str
    measure: str
    outcome: str
    number: str
    shots: str
    has_prepare: bool


def _rows(text: str, delimiter: str) -> Iterator[_Row]:
    """Non-empty rows with their line numbers, less the '01 and ="01" that force text."""
    reader = csv.reader(io.StringIO(text, newline=""), delimiter=delimiter, skipinitialspace=True)
    try:
        for row in reader:
            cells = [cell.strip().removeprefix("=").strip("'\"") for cell in row]
            if any(cells) and not cells[0].startswith("#"):
                yield reader.line_num, cells
    except csv.Error as error:
        raise ValueError(f"line {reader.line_num}: {error}") from None


def _is_header(cells: list[str]) -> bool:
    roles = [_ROLES.get(cell.lower()) for cell in cells]
    wide = sum(1 for cell in cells if _OUTCOME_HEADING.fullmatch(cell.lower())) > 1
    return "measure" in roles and ({"outcome", "count"} <= set(roles) or wide)


def _find_table(text: str) -> tuple[list[str], Iterator[_Row]]:
    for delimiter in _DELIMITERS:
        rows = _rows(text, delimiter)
        for _, cells in islice(rows, _TITLE_ROWS):
            if _is_header(cells):
                return cells, rows
    raise ValueError(
        "found neither JSON nor a table header; a table needs the columns measure, outcome and "
        "count, or measure and one column for each outcome, plus prepare for a process"
    )


def _columns(header: list[str]) -> tuple[dict[str, int], list[int]]:
    """The column of each role, and the columns of a wide table's outcomes."""
    roles: dict[str, int] = {}
    others, seen = [], set()
    for index, heading in enumerate(header):
        role = _ROLES.get(heading.lower())
        if role in roles or (heading and heading in seen):
            raise ValueError(f"two columns hold the {role or 'outcome ' + heading}; remove one")
        seen.add(heading)
        if role:
            roles[role] = index
        elif heading:
            others.append(index)
    if {"outcome", "count"} <= roles.keys():
        if others:
            names = ", ".join(repr(header[index]) for index in others)
            warn(f"ignored the columns {names}; rows that differ only there were added up")
        return roles, []
    for index in others:
        if not _OUTCOME_HEADING.fullmatch(header[index].lower()):
            raise ValueError(f"the column {header[index]!r} is not an outcome; rename or remove it")
    return roles, others


def _entries(header: list[str], rows: Iterator[_Row]) -> Iterator[_Entry]:
    roles, outcome_columns = _columns(header)
    needed = max([*roles.values(), *outcome_columns]) + 1
    first = min([*roles.values(), *outcome_columns])
    for line, cells in rows:
        if cells == header:
            continue
        # Unnamed columns in front are a data frame's index; anywhere else they hide data.
        unnamed = [c for i, c in enumerate(cells) if i > first and not "".join(header[i : i + 1])]
        if len(cells) < needed or any(unnamed):
            raise ValueError(
                f"line {line} has {len(cells)} cells, which do not match the header's "
                f"{len(header)}; complete or remove the row, and quote any decimal commas"
            )
        fields = {role: cells[index] for role, index in roles.items()}
        if not fields["measure"]:
            raise ValueError(f"line {line} has no measure label; write it on every row")
        numbers = [(header[index], cells[index] or "0") for index in outcome_columns]
        for outcome, number in numbers or [(fields["outcome"], fields["count"])]:
            prepare, shots = fields.get("prepare", ""), fields.get("shots", "")
            yield _Entry(
                line,
                prepare.lower(),
                fields["measure"].upper(),
                outcome,
                number,
                shots,
                "prepare" in fields,
            )


def from_table(text: str) -> Source:
    """Read a table. Rows may come in any order, and those that repeat are summed."""
    header, rows = _find_table(text)
    entries = list(_entries(header, rows))
    if not entries:
        return Source([])
    units = [_UNITS[heading] for heading in map(str.lower, header) if heading in _UNITS]
    unit = "probability" if entries[0].number.endswith("%") else next(iter(units), None)
    # Shots are whole, and so are counts, which settles a mark as in 4,812.
    shot_cells = {entry.shots for entry in entries} - {""}
    are_whole = unit == "count" or any(not unit or not cell.isdigit() for cell in shot_cells)
    numbers = read_numbers(
        {
            cell: entry.line
            for entry in reversed(entries)
            for cell in (entry.number, entry.shots or entry.number)
        },
        are_whole,
    )
    outcomes = read_outcomes({entry.outcome for entry in entries}, len(entries[0].measure))
    preparations = read_preparations({entry.prepare for entry in entries})
    grouped: dict[tuple, list[_Entry]] = {}
    for entry in entries:
        grouped.setdefault((preparations[entry.prepare], entry.measure, entry.shots), []).append(
            entry
        )
    records = []
    for (prepare, measure, shots), own in grouped.items():
        sums: dict[str | int, float] = {}
        for entry in own:
            if numbers[entry.number] < 0:  # a repeat could hide it in the sum
                raise ValueError(f"line {entry.line}: setting {measure} has a negative count")
            key = outcomes[entry.outcome]
            sums[key] = sums.get(key, 0.0) + numbers[entry.number]
        repeats = max(Counter(outcomes[entry.outcome] for entry in own).values())
        if repeats > 1 and own[0].has_prepare and not prepare:
            raise ValueError("the prepare column is empty but settings repeat; fill or remove it")
        stated = checked_shot_count(numbers[shots] if shots else None, f"line {own[0].line}: shots")
        records.append(
            Record(prepare, measure, sums, None, stated, repeats, None if unit == "count" else unit)
        )
    return Source(records)
