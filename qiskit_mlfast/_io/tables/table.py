"""The rows under a header, as labels and numbers, and a record of what was done with them."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from itertools import pairwise
from operator import itemgetter
from typing import Any

import numpy as np

from ..._data.limits import checked_shot_count
from ..._reporting import name_some, warn
from ..options import Options
from .cells import decimal_mark, is_number, read_keys, read_number, read_preparations
from .grids import TOTAL, Line, Share, is_comment
from .headings import SINGLE_SHOTS, Header
from .roles import LABEL_ROLES
from .units import in_lower_case, per_second_in, quantity_of, seconds_in, split_unit

_NET = re.compile(r"\bnet\b|subtr|\bminus\b|correct")
# With fewer rows than this, exposures rise from row to row by chance.
_FEWEST_CLOCK_ROWS = 4


def _as_unit(cell: str) -> str:
    return in_lower_case(cell).strip("()[]").replace(" ", "")


@dataclass
class Table:
    """A header and its rows of data, each as long as the header."""

    header: Header
    lines: list[int]
    rows: list[Sequence[str]]
    units: list[str]
    delimiter: str | None = None
    mark: str = "."  # the decimal one
    further_headers: list[int] = field(default_factory=list)  # their lines
    notes: list[str] = field(default_factory=list)  # for `TomographyData.describe`
    uses: dict[int, str] = field(default_factory=dict)  # what became of each column
    # Why a row is not complete, by its line and cells, since a square has many rows on a line.
    faults: dict[tuple[int, tuple], str] = field(default_factory=dict)
    qubit_orders: dict[str, list[int]] = field(default_factory=dict)  # of numbered columns

    def column(self, index: int) -> list[str]:
        return list(map(itemgetter(index), self.rows))

    def heading(self, role: str) -> str:
        return self.header.cells[self.header.roles[role][0]]

    def use(self, role: str) -> list[int]:
        """A role's columns, which from now on count as read."""
        indices = self.header.roles.get(role, [])
        self.uses |= dict.fromkeys(indices, role)
        return indices

    def cells(self, role: str) -> list[str]:
        """A role's text in each row; blank without that role."""
        if len(indices := self.use(role)) == 1:
            return self.column(indices[0])
        return [" ".join([row[index] for index in indices]) for row in self.rows]

    @property
    def value_columns(self) -> list[int]:
        return list(self.header.outcomes) or self.header.roles[self.header.value_role]

    @cached_property
    def value_kind(self) -> str:
        """What the values are: "count", "rate", "probability", or "number" if nothing says."""
        column, role = self.value_columns[0], self.header.value_role
        if self.is_percent(column):
            return role if role == "expectation" else "probability"
        return "rate" if per_second_in(self.units[column]) else role

    @property
    def is_net(self) -> bool:
        """Whether the values' heading says that a background is already taken off."""
        return bool(_NET.search(self.header.cells[self.value_columns[0]].lower().replace("_", " ")))

    def unknown_unit(self, column: int, examples: str) -> ValueError:
        return ValueError(
            f"the unit {self.units[column]!r} of the column {self.header.cells[column]!r} is not "
            f"known, and the result depends on it; head the column with {examples}"
        )

    def require_pure_number(self, column: int, role: str) -> None:
        """Whoever names the column vouches for what stands in its brackets."""
        is_known = quantity_of(self.units[column]) in ("plain", "percent")
        if not is_known and role not in self.header.named:
            named = {role: self.header.cells[column]}
            raise self.unknown_unit(column, f"none, or if that is no unit pass columns={named}")

    def numbers(self, columns: Sequence[int], blank: float | None = None) -> list[list[float]]:
        """The value of each cell, by column. A blank cell is an error unless it means `blank`."""
        known: dict[str, float] = {} if blank is None else {"": blank}
        values = []
        for column in columns:
            cells = self.column(column)
            for line, cell in zip(self.lines, cells, strict=True):
                if cell not in known:
                    known[cell] = read_number(cell, self.mark, line, self.header.cells[column])
            scale = 0.01 if quantity_of(self.units[column]) == "percent" else 1
            values.append(
                [known[c] * (1 if c[-1:] == "%" or isinstance(c, Share) else scale) for c in cells]
            )
        return values

    def values(self, roles: Sequence[str]) -> list[list[float]]:
        """The numbers of the value columns, whose decimal mark these roles help to settle."""
        by_role = {role: self.header.roles.get(role, []) for role in roles}
        by_role[self.value_kind] = columns = self.value_columns
        lines = {
            role: {
                row[column]: line
                for line, row in zip(self.lines[::-1], self.rows[::-1], strict=True)
                for column in indices
                if row[column]
            }
            for role, indices in by_role.items()
        }
        self.mark = decimal_mark(lines, self.delimiter)
        for column in columns:
            outcome = self.header.outcomes.get(column)
            use = self.value_kind + f" of the outcome {outcome}" * bool(outcome)
            self.uses.setdefault(column, use)
            if self.value_kind != "rate" and outcome is None:
                role = self.header.value_role
                self.require_pure_number(column, "count" if role == "number" else role)
        # An outcome that never occurred may be left blank, but a port always has a count.
        is_wide = self.header.outcomes and self.header.value_role not in self.header.named
        values = self.numbers(columns, 0.0 if is_wide else None)
        if len(columns) == 1 and "" in (cells := self.column(columns[0])):
            warn(
                f"line {self.lines[cells.index('')]} has its only result blank, which was taken as "
                "0; write the 0, or remove the row if it was not measured"
            )
        if len({self.units[column] for column in columns}) > 1 and self.value_kind == "rate":
            factors = np.array([self.per_second(column) for column in columns])
            return (values * factors[:, None] / factors[0]).tolist()
        return values

    def per_second(self, column: int) -> float:
        """What a 1 in a column of rates is in counts a second."""
        unit = self.units[column]
        if (factor := per_second_in(unit)) is None and unit not in ("", "-"):
            raise self.unknown_unit(column, "a unit such as Hz, kHz or 1/min")
        return factor or 1

    def is_percent(self, column: int) -> bool:
        return self.rows[0][column].endswith("%") or quantity_of(self.units[column]) == "percent"

    def details(self, role: str, blank: float | None = None) -> list[list[float]]:
        """The numbers in a role's columns, which may be none."""
        return self.numbers(self.use(role), blank)


def _agreed_unit(heading: str, in_heading: str, in_row: str) -> str:
    if not in_heading or in_row in ("", "-"):
        return in_heading or in_row
    if len({(quantity_of(u), seconds_in(u), per_second_in(u)) for u in (in_heading, in_row)}) > 1:
        raise ValueError(f"the column {heading!r} has the unit {in_row!r} under it too; keep one")
    return in_row


def _is_units_row(cells: list[str], header: Header, values: list[int]) -> bool:
    def is_unit(cell: str) -> bool:
        return not is_number(cell) and quantity_of(_as_unit(cell)) is not None

    labels = [cells[index] for index in header.roles["measure"]]
    value_cells = [cells[index] for index in values]
    is_label = any(
        label and label[0] not in "([" and (len(label) < 4 or not is_unit(label))
        for label in labels
    )
    if is_label and labels != ["#"]:
        return all(cell not in ("", "-") and is_unit(cell) for cell in value_cells)
    return not any(map(is_number, value_cells))


def collect_rows(header: Header, rows: Iterator[Line], delimiter: str | None) -> Table:
    """Leave out comments, repeated headers, totals and a row of units, and note any faults."""
    width, columns = len(header.cells), [i for indices in header.roles.values() for i in indices]
    table = Table(header, [], [], [split_unit(cell)[1] for cell in header.cells], delimiter)
    has_values = header.value_role != SINGLE_SHOTS
    values = table.value_columns if has_values else []
    labels = [index for role in LABEL_ROLES for index in header.roles.get(role, [])]
    first, needed = min(columns + values), max(columns + values) + 1
    # Unnamed columns in front are a data frame's index; anywhere else they hide data.
    unnamed = [index for index in range(first, width) if not header.cells[index]]
    labels_of, sound = itemgetter(*labels), set()
    comments: list[Line] = []
    for line, cells in rows:
        # Most rows have the right length, and labels that were already checked.
        is_usual = len(cells) == width and cells[0][:1] != "#" and not unnamed
        if is_usual and labels_of(cells) in sound:
            table.lines.append(line)
            table.rows.append(tuple(cells))  # which the garbage collector need not walk
            continue
        padded = cells + [""] * (width - len(cells))
        is_key = (
            0 in header.roles.get("by", ()) and re.fullmatch(r"#\w+", cells[0]) and any(cells[1:])
        )
        if is_comment(cells, delimiter) and not is_key:
            comments.append((line, cells))
        elif cells == header.cells:
            table.further_headers.append(line)
        elif sorted(cells) == sorted(header.cells):
            raise ValueError(
                f"line {line} is a second header with its columns in another order; give each "
                "block a file of its own, and pass them as a list"
            )
        elif any(TOTAL.fullmatch(padded[index]) for index in labels) or (
            TOTAL.fullmatch(cells[0]) and not any(padded[index] for index in labels)
        ):
            if (note := f"Line {line} is left out as a row of totals.") not in table.notes[-1:]:
                table.notes.append(note)
        elif has_values and not table.rows and _is_units_row(padded, header, values):
            table.units = list(map(_agreed_unit, header.cells, table.units, map(_as_unit, padded)))
            table.notes.append(f"Line {line} gives the units.")
        else:
            if delimiter and (
                len(cells) < needed or any(cells[width:]) or any(padded[index] for index in unnamed)
            ):
                table.faults[line, tuple(padded)] = (
                    f"line {line} has {len(cells)} cells, which do not match the header's {width}; "
                    "complete or remove the row, quote any decimal commas, and start a note "
                    "between rows with #"
                )
            elif not all(padded[index] for index in header.roles["measure"]):
                table.faults[line, tuple(padded)] = (
                    f"line {line} has no measure label; write it on every row"
                )
            else:
                sound.add(labels_of(padded))
            table.lines.append(line)
            table.rows.append(padded)
    _account_for_comments(table, comments, (values or labels)[-1], 0 in labels + values)
    return table


def _account_for_comments(table: Table, comments: list[Line], last: int, is_read: bool) -> None:
    """A comment that looks like data is named. If all the rows are such, # numbers them."""
    width = len(table.header.cells)
    like_data = [
        (line, row)
        for line, row in comments
        if len(row) == width and (is_number(row[last]) or re.fullmatch("[gef+-]+", row[last]))
    ]
    if like_data and not table.rows and not is_read:
        table.lines, table.rows = [n for n, _ in like_data], [row for _, row in like_data]
        return
    if comments:
        lines = name_some((str(line) for line, _ in comments), len(comments))
        table.notes.append(f"The comments on line {lines} are left out.")
    if like_data:
        warn(
            f"line {name_some((str(line) for line, _ in like_data), len(like_data))} looks like "
            "data, but was left out as a comment; remove its #, or the whole line"
        )


def label_cells(table: Table, role: str, options: Options, reverse: bool) -> list[str]:
    """A role's columns side by side; or if they are numbered from 0, each in its qubit's place."""
    columns = table.header.roles.get(role, [])
    numbers = [re.findall(r"\d{1,4}", table.header.cells[index]) for index in columns]
    if len(columns) > 1 and all(len(in_heading) == 1 for in_heading in numbers):
        places = {
            int(in_heading[0]): index for in_heading, index in zip(numbers, columns, strict=True)
        }
        if 0 in places and len(places) == len(columns):
            table.qubit_orders.setdefault(role, list(places))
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


def require_positive(table: Table, columns: list[list[float]], measure: list[str]) -> None:
    for values in columns:  # a repeat could hide it in the sum
        if (least := min(values)) < 0:
            row = values.index(least)
            raise ValueError(
                f"line {table.lines[row]}: setting {measure[row]} has a negative count; give "
                "counts as they were measured, and any background as accidentals"
            )


def stated_shots(table: Table) -> list[float | None]:
    if "shots" not in table.header.roles:
        return [None] * len(table.rows)
    table.require_pure_number(table.header.roles["shots"][0], "shots")
    (shots,) = table.details("shots", 0.0)
    return [
        checked_shot_count(number, f"line {line}: shots") if cell else None
        for number, cell, line in zip(shots, table.cells("shots"), table.lines, strict=True)
    ]


def swept_values(table: Table) -> list[Any]:
    """Each row's values in the columns that split a sweep or select."""
    columns = []
    for index in table.use("by"):
        if "" in (cells := table.column(index)):
            raise ValueError(
                f"line {table.lines[cells.index('')]} has no value to split by or select on"
            )
        columns.append(map(read_keys(set(cells), table.delimiter).__getitem__, cells))
    return list(zip(*columns, strict=True)) or [None] * len(table.rows)


def efficiencies(table: Table) -> list[list[float]]:
    """For each column of values, the chance that each row's click is detected, up to one factor."""
    count = len(table.value_columns)
    for column in table.header.roles.get("efficiency", ()):
        table.require_pure_number(column, "efficiency")
    found = table.details("efficiency")
    if found and not 0 < np.min(found) <= np.max(found) < np.inf:
        raise ValueError(f"every efficiency under {table.heading('efficiency')!r} must be above 0")
    if count == 1 or not found:  # a column for each photon gives their product
        return [np.prod([[1.0] * len(table.rows), *found], axis=0).tolist()] * count
    if len(found) != count:
        raise ValueError(
            f"the table has a column for each of {count} outcomes, so the efficiency needs one for "
            "each too; list them in columns={'efficiency': [...]}, or pass None there"
        )
    return found


def exposure_times(table: Table, needs_seconds: bool) -> list[float]:
    """The column of times. Beside counts only their ratios matter, and so any unit serves."""
    (column,), (times,) = table.header.roles["time"], table.details("time")
    unit, heading = table.units[column], table.heading("time")
    if needs_seconds and unit not in ("", "-") and not seconds_in(unit):
        raise table.unknown_unit(column, "a unit such as s, ms or min")
    rises = len(times) >= _FEWEST_CLOCK_ROWS and all(a < b for a, b in pairwise(times))
    if rises and "time" not in table.header.named:
        warn(
            f"the times under {heading!r} only ever rise, like a clock's, and were taken as "
            f"exposures; if they are a clock's, pass columns={ {'ignore': [heading]} }, and "
            f"otherwise columns={ {'time': heading} }"
        )
    return [time * (seconds_in(unit) or 1) for time in times]
