"""The roles that headings leave open, and that a column's cells settle."""

import re
from collections import Counter
from collections.abc import Sequence
from itertools import pairwise

from .headings import SINGLE_SHOTS, bit_columns, could_be, names_an_index
from .table import Table

_BIT = re.compile(r"[-+]?1|0|[-+ge]|true|false", re.I)
# With fewer rows for a setting, a column of 0 and 1 may as well hold ideal expectation values.
_FEWEST_SHOTS = 10


def settle_roles(table: Table) -> None:
    """Correct the table's header where its cells show another kind of table."""
    header = table.header
    if header.value_role == SINGLE_SHOTS:
        _find_counts(table)
    elif not header.outcomes and "outcome" not in {*header.roles, *header.named}:
        _find_bit_columns(table)
        if "outcome" not in table.header.roles and header.value_role in ("number", "expectation"):
            _find_single_shots(table)


def _spare_columns(table: Table) -> list[int]:
    taken = {index for indices in table.header.roles.values() for index in indices}
    return [index for index in range(len(table.header.cells)) if index not in taken]


def _by_setting(table: Table, column: int) -> dict[tuple, list[str]]:
    roles = table.header.roles
    columns = [index for role in ("prepare", "measure", "by") for index in roles.get(role, ())]
    groups: dict[tuple, list[str]] = {}
    for *setting, cell in zip(*map(table.column, [*columns, column]), strict=True):
        groups.setdefault(tuple(setting), []).append(cell)
    return groups


def _find_bit_columns(table: Table) -> None:
    """Beside a basis and a count, q0 and q1 hold outcomes if they hold nothing but bits."""
    header = table.header

    def are_bits(columns: Sequence[int]) -> bool:
        cells = {cell for index in columns for cell in table.column(index)}
        return len(cells) > 1 and all(map(_BIT.fullmatch, cells))

    if header.value_role == "expectation":
        return
    spare, measure = _spare_columns(table), header.roles["measure"]
    settings = [index for index in spare if could_be(header.cells[index], "measure")]
    bits = bit_columns(header.cells, spare)
    if settings and len(measure) > 1 and "measure" not in header.named and are_bits(measure):
        measure, bits = settings[:1], measure
    # A projector needs no outcome, and its table may have a flag for each detector.
    labels = {cell for index in measure for cell in table.column(index)}
    if are_bits(bits) and all(re.search("[XYZI]|HV|DA|RL", label, re.I) for label in labels):
        header.roles.update(measure=measure, outcome=bits)


def _is_running_number(groups: Sequence[list[int]]) -> bool:
    distinct = {number for numbers in groups for number in numbers}
    rises = [a < b for numbers in groups for a, b in pairwise(numbers)]
    return max(distinct) <= len(distinct) or sum(rises) > 0.8 * len(rises)


def _find_counts(table: Table) -> None:
    """A table that lists outcomes has their counts somewhere, and its rows are no single shots."""
    header = table.header
    spare = [i for i in _spare_columns(table) if not names_an_index(header.cells[i])]
    whole = [i for i in spare if all(map(str.isdecimal, set(table.column(i))))]
    if not (whole := [i for i in whole if max(map(len, set(table.column(i)))) < 16]):
        return
    read = [index for role in header.roles if role != "ignore" for index in header.roles[role]]
    listed = Counter(zip(*map(table.column, read), strict=True))
    for index in reversed(whole):
        heading = header.cells[index]
        groups = [list(map(int, cells)) for cells in _by_setting(table, index).values()]
        varies = any(len(set(numbers)) > 1 for numbers in groups)
        if varies and len(listed) < len(table.rows) and _is_running_number(groups):
            continue
        is_shots = could_be(heading, "shots")
        if is_shots and varies:
            roles = header.roles | {"count": [index]}
            table.header = header._replace(roles=roles, value_role="count")
            return
        is_total = all(numbers[0] == len(numbers) for numbers in groups)
        is_even = len(listed) >= max(4, 2 * len(groups)) and len(set(listed.values())) == 1
        if is_even and len(listed) < len(table.rows) and (varies or (is_shots and not is_total)):
            raise ValueError(
                "every outcome is listed equally often, so the rows seem not to be single shots; "
                f"if {heading!r} counts them pass columns={ {'count': heading} }, and if they are "
                f"single shots pass columns={ {'ignore': [heading]} }"
            )


def _find_single_shots(table: Table) -> None:
    """Bits under a heading such as "value" are outcomes, and their mean is no expectation value."""
    header, (column,) = table.header, table.value_columns
    cells = {re.sub(r"[.,]0+$", "", cell) for cell in set(table.column(column))}
    if header.value_role in header.named or not all(re.fullmatch("[01]+", c) for c in cells):
        return
    if "stderr" in header.roles or not all(re.search("[XYZI]", m, re.I) for m in _labels(table)):
        return
    groups = _by_setting(table, column).values()
    scatters, most = any(len(set(each)) > 1 for each in groups), max(map(len, groups))
    if not scatters and most < _FEWEST_SHOTS:
        return
    widths = {len(label) if re.fullmatch("[XYZ]+", label, re.I) else 0 for label in _labels(table)}
    is_clear = scatters and most >= _FEWEST_SHOTS and widths == {max(map(len, cells))}
    if not is_clear or header.value_role == "expectation" or "shots" in header.roles:
        heading = header.cells[column]
        raise ValueError(
            f"the column {heading!r} holds only 0 and 1, which may be single shots or expectation "
            f"values; pass columns={ {'outcome': heading} } if each is the outcome of all the "
            f"qubits, write a parity as +1 or -1, or pass columns={ {'expectation': heading} }"
        )
    kept = ("prepare", "measure", "by", "round", "ignore")
    roles = {role: header.roles[role] for role in kept if role in header.roles}
    table.header = header._replace(roles=roles | {"outcome": [column]}, value_role=SINGLE_SHOTS)


def _labels(table: Table) -> set[str]:
    return set(map("".join, zip(*map(table.column, table.header.roles["measure"]), strict=True)))
