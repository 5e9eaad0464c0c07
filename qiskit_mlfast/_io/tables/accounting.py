"""Every column and every row of a table is used, or is named to the user."""

import re
from bisect import bisect
from collections.abc import Mapping, Sequence
from contextlib import suppress
from itertools import islice
from typing import Any

import numpy as np

from ..._core.linalg.blas import Array
from ..._reporting import name_some, warn
from .cells import read_number
from .headings import SINGLE_SHOTS, Header, could_be, hinted_role, names_an_index
from .roles import ASSIGNABLE_ROLES, LABEL_ROLES, ROLES
from .table import Table
from .units import quantity_of, split_unit

# How closely a column must repeat a figure that follows from the others: to its third digit.
_ROUNDING = 5e-3
# Words for the circumstances of a run, which do not enter a fit, and for what would.
_CIRCUMSTANCE = re.compile(
    r"\b(temp(erature)?|delay|wait|tau|run|wavelength|lambda|freq|detuning|power|pump|voltage|bias"
    r"|current|field|flux|gain|amp(litude)?|attenuation|pressure|humidity|angle|phase|theta|phi|hwp"
    r"|qwp|position|length|width|depth|window|threshold|date|day|year|timestamp|id|index|seed|job"
    r"|version|sample|device|chip|qubit|q|channel|batch|block|scan|sweep|step|cycle|iteration|trial"
    r"|rep|repeat|experiment|session|cooldown|round|theory|ideal|target|expected)s?\b"
)
_DETECTOR = re.compile(r"(c|d|ch|det|apd) ?\d+\b", re.I)
_CORRECTION = re.compile(r"random|noise|dark|back|bg|acc|offset|baseline|err|uncert|count|shots")


def _without_unit(cell: str) -> str:
    """The digits of a quantity such as "2 s" or "00:00:02". A time of day is none."""
    if re.fullmatch(r"0?0(:\d\d){1,2}(\.\d+)?", cell):
        return cell.replace(":", "")
    match = re.fullmatch(r"([-+]?[\d.,]+) ?(\D{1,12})", cell)
    return match[1] if match and quantity_of(match[2].lower()) else cell


def _numbers(table: Table, cells: list[str]) -> Array | None:
    """NaN for a cell that is no number; None if fewer than half of the distinct ones are."""
    known, distinct = {}, set(cells) - {""}
    for cell in distinct:
        for mark in (table.mark, ".", ","):
            with suppress(ValueError):
                known[cell] = read_number(_without_unit(cell), mark, 0, "")
                break
    if not known or 2 * len(known) < len(distinct):
        return None
    return np.array([known.get(cell, np.nan) for cell in cells])


def _counts_rows(table: Table, index: int, cells: list[str]) -> bool:
    """Whether a column numbers the rows or the shots, by its name or by counting up."""
    heading = table.header.cells[index]
    if names_an_index(heading):
        sample = [cell.lstrip("#") for cell in cells[:1000]]
        numbers = _numbers(table, sample)
        return numbers is not None and not np.nan_to_num(numbers % 1).any()
    start = int(cells[0] == "1")
    counts_up = all(map(str.__eq__, cells, map(str, range(start, start + len(cells)))))
    return counts_up and len(cells) > 1 and not table.units[index]


def _repeats(numbers: Array, derived: Mapping[str, Array]) -> str | None:
    """Which of the figures that follow from the columns in use these numbers are."""
    for name, figure in derived.items():
        for scale in (1, 100):  # as a share, or in percent
            if np.allclose(numbers, scale * figure, rtol=_ROUNDING, atol=_slack(numbers)):
                return name
    return None


def _slack(numbers: Array) -> float:
    """Half of the last digit to which these numbers were rounded, if that is a fine one."""
    digits = next((k for k in range(6) if np.allclose(numbers, numbers.round(k), 1e-12, 0)), 6)
    return min(0.5001 * 10.0**-digits, 0.02 * np.nanmax(np.abs(numbers)))


def _differs_within(keys: Sequence[Any], cells: list[str]) -> bool:
    return len(set(zip(keys, cells, strict=True))) > len(set(keys))


def _rival_of(table: Table, index: int) -> str | None:
    """The role that a column could have filled, and that another was guessed to have."""
    header = table.header
    for role, indices in header.roles.items():
        is_open = role in ROLES and role not in header.named and indices[0] in table.uses
        if is_open and could_be(header.cells[index], role):
            return role
    return None


def _is_silenced(header: Header, index: int) -> bool:
    turned_off = [role for role in header.named if role in ROLES and role not in header.roles]
    return index in header.roles.get("ignore", ()) or any(
        could_be(header.cells[index], role) for role in (*turned_off, "ignore")
    )


def _is_circumstance(table: Table, index: int) -> bool:
    """Whether a column's name or unit shows that it is no background, error or number of shots."""
    if table.header.value_role == SINGLE_SHOTS:  # which have none of those
        return True
    heading, unit = table.header.cells[index], table.units[index]
    name = " ".join(re.findall(r"[^\W\d]+", split_unit(heading)[0]))
    if unit != table.units[table.value_columns[0]] and quantity_of(unit) in ("time", "other"):
        return True
    if table.header.value_role in table.header.named and _DETECTOR.match(heading):
        return True  # the user chose among the detectors
    is_frequency = unit.endswith("hz") and name.endswith("frequency")
    is_known = is_frequency or names_an_index(heading) or _CIRCUMSTANCE.search(name)
    return bool(is_known) and not _CORRECTION.search(name)


def _constants_that_matter(table: Table, constants: Mapping[int, float]) -> list[str]:
    """A background or an error matters even if it is constant, and so do unequal ports."""
    by_role: dict[str | None, dict[str, float]] = {}
    for index, number in constants.items():
        heading = table.header.cells[index]
        by_role.setdefault(hinted_role(heading), {})[heading] = number
    return [
        heading
        for role, by_heading in by_role.items()
        for heading, number in by_heading.items()
        if (role in ("accidentals", "stderr") and number and role not in table.header.named)
        or (role in ("efficiency", "time") and len(set(by_heading.values())) > 1)
    ]


def account_for_columns(
    table: Table, keys: Sequence[Any] | None, derived: Mapping[str, Array]
) -> None:
    """Warn of each column that was not read and may matter, and record what became of it.

    Args:
        keys: Rows with the same key get added up. None for single shots, which all do.
        derived: Figures for each row that follow from the columns in use, by their names.
    """
    header, doubtful, is_pooled = table.header, [], False
    constants: dict[int, float] = {}
    repeats = keys is not None and len(set(keys)) < len(keys)
    for index, heading in enumerate(header.cells):
        if index in table.uses or not any(cells := table.column(index)):
            continue
        distinct, rival = set(cells), _rival_of(table, index)
        if _is_silenced(header, index):
            table.uses[index] = "not used, as asked" if "ignore" in header.named else "not used"
            continue
        pools = repeats and keys is not None and _differs_within(keys, cells)
        if _counts_rows(table, index, cells) and (not pools or names_an_index(heading)):
            table.uses[index] = "not used: it numbers the rows"
            continue
        # A few distinct cells show whether a column of single shots holds numbers that vary.
        numbers = _numbers(table, cells if derived else list(islice(distinct, 1000)))
        if numbers is not None and (figure := _repeats(numbers, derived)):
            table.uses[index] = f"not used: it repeats {figure}"
            continue
        if keys is None:  # a time stamp tells shots apart, and a sample's name tells runs apart
            pools = 1 < len(distinct) < len(cells) / 10
        varies = len(distinct) > 1 if numbers is None else np.nanmin(numbers) < np.nanmax(numbers)
        table.uses[index] = "not used" + " (the same in every row)" * (not varies)
        is_other = rival is not None and cells != table.column(header.roles[rival][0])
        if index in header.roles.get("round", ()) and varies:
            warn(
                f"the rounds under {heading!r} were added up, since only outcome counts have their "
                f"scatter judged; fit each with fit_many(by=), or pass "
                f"columns={ {'ignore': [heading]} }"
            )
        elif rival and is_other and (varies or ROLES[rival].kind != "label"):
            chosen = table.heading(rival)
            name = "count" if rival == "number" else rival
            warn(
                f"both {chosen!r} and {heading!r} could be the {name}, and {chosen!r} was taken; "
                f"choose with columns={ {name: chosen, 'ignore': [heading]} }"
            )
        elif pools or (varies and numbers is not None):
            doubtful.append(heading)
            is_pooled |= pools
        elif numbers is not None and not rival:
            constants[index] = np.nanmax(numbers)
    if doubtful:
        reason = (
            "; rows that differ only there were added up" if is_pooled else ", whose numbers vary"
        )
        warn(_ignored(doubtful, reason))
    if doubtful := _constants_that_matter(table, constants):
        warn(_ignored(doubtful, ", which would change the result or its error bars"))
    if unknown := [
        header.cells[index]
        for index, number in constants.items()
        if number and not hinted_role(header.cells[index]) and not _is_circumstance(table, index)
    ]:
        warn(_ignored(unknown, ", whose one number may be a background, an error or the shots"))


def _ignored(headings: list[str], reason: str) -> str:
    names, shown = name_some(map(repr, headings), len(headings)), headings[:8]
    role = next((r for r in ASSIGNABLE_ROLES if could_be(headings[0], r)), hinted_role(headings[0]))
    example = repr(role) if role else "role"
    return (
        f"ignored the columns {names}{reason}. If one matters, give it a role, as in "
        f"columns={{{example}: {headings[0]!r}}}, or fit each of its values with fit_many(by=); "
        f"if not, pass columns={ {'ignore': shown} }"
    )


def account_for_times(table: Table, keys: Sequence[Any]) -> None:
    """Warn if every setting comes back at each of several times, as it does in a sweep."""
    if "time" not in table.header.roles or "time" in table.header.named:
        return
    heading, cells = table.heading("time"), table.column(table.header.roles["time"][0])
    is_grid = len(set(zip(keys, cells, strict=True))) == len(set(keys)) * len(set(cells))
    if is_grid and len(set(cells)) > 1 and split_unit(heading)[0] in ("time", "t", "duration"):
        warn(
            f"every setting comes back at each value of {heading!r}, and they were added up; if "
            f"that is a sweep, use fit_many(by={heading!r}), and if those are exposures, head the "
            "column 'exposure'"
        )


def account_for_headers(table: Table, keys: Sequence[Any]) -> None:
    """Warn if a second header starts the same settings over, as another run or as a copy."""
    if not (lines := table.further_headers):
        return
    table.notes.append(f"The header stands again on line {name_some(map(str, lines), len(lines))}.")
    read = [index for index, use in table.uses.items() if not use.startswith("not used")]
    blocks: dict[Any, dict[int, list]] = {}
    for line, key, row in zip(table.lines, keys, table.rows, strict=True):
        values = [row[index] for index in read]
        blocks.setdefault(key, {}).setdefault(bisect(lines, line), []).append(values)
    recurring = [list(by_block.items()) for by_block in blocks.values() if len(by_block) > 1]
    repeats = [
        (block, values == first[1]) for first, *later in recurring for block, values in later
    ]
    if differing := [block for block, is_same in repeats if not is_same]:
        warn(
            f"a second header on line {lines[differing[0] - 1]} starts settings over, and both "
            "runs were added up; if they are of one state remove that line, and otherwise "
            "give each run a file of its own, or a column for fit_many(by=)"
        )
    elif repeats:
        warn(
            f"the rows under the second header on line {lines[repeats[0][0] - 1]} repeat those "
            "above to the last digit, and were added, so the error bars are too small if they are "
            "a copy; remove the copy, or if it is another run remove that line"
        )


def describe_table(table: Table) -> list[str]:
    """The lines of `TomographyData.describe` about one table."""
    delimiter = {"\t": "tabs", " ": "spaces"}.get(table.delimiter or "", repr(table.delimiter))
    split = f", split at {delimiter}" * bool(table.delimiter)
    lines = [f"A table from line {table.lines[0]}{split}, with the decimal mark {table.mark!r}:"]
    for index, heading in enumerate(table.header.cells):
        if use := table.uses.get(index):
            unit = table.units[index] if quantity_of(table.units[index]) != "plain" else ""
            lines.append(f"  {heading!r}: {use}" + f", in {unit}" * bool(unit))
    for role in LABEL_ROLES:
        if len(indices := table.header.roles.get(role, ())) > 1:
            names = ", ".join(repr(table.header.cells[index]) for index in indices)
            lines.append(f"The {role} label is {names}, side by side.")
    return lines + table.notes
