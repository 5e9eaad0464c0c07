"""Which of a table's rows of one setting were measured together, so that runs can be compared."""

from bisect import bisect
from collections import Counter
from collections.abc import Iterator, Sequence
from itertools import count
from typing import Any

from ..._data.rows import NAMES_A_RUN, Row, by_run
from .table import Table


def in_order_of_runs(table: Table, rows: list[Row], lines: Sequence[int]) -> list[Row]:
    """The n-th repeats of all settings form a block, so a column such as "run" sets their order.

    `lines` has, for each of the `rows`, one of the table's rows that it came from.
    """
    for index, heading in enumerate(table.header.cells):
        if table.uses.get(index, "not used").startswith("not used") and NAMES_A_RUN.search(heading):
            return by_run(rows, [table.rows[line][index] for line in lines])
    return rows


def _numberings(table: Table, rows: list[int], listed: list[Any]) -> Iterator[tuple[list, bool]]:
    """Ways to give each row its run, and whether each is beyond doubt. The likeliest come first."""
    if table.further_headers:
        yield [bisect(table.further_headers, table.lines[row]) for row in rows], True
    for index, heading in enumerate(table.header.cells):
        if table.uses.get(index, "not used").startswith("not used"):
            yield [table.rows[row][index] for row in rows], bool(NAMES_A_RUN.search(heading))
    if len(set(Counter(listed).values())) == 1:  # every run lists every outcome
        counters = {outcome: count() for outcome in listed}
        yield [next(counters[outcome]) for outcome in listed], True
    run, in_order, seen = 0, [], set[Any]()
    for outcome in listed:  # a run ends where one of its outcomes comes again
        if outcome in seen:
            run, seen = run + 1, set()
        seen.add(outcome)
        in_order.append(run)
    yield in_order, False


def split_repeats(
    table: Table, rows: list[int], outcomes: Sequence[Any], are_counts: bool
) -> list[list[int]]:
    """The `rows` of one setting, by run. They stay together if nothing shows which go together.

    `outcomes` has one for each of the table's rows, and None for one outside the qubits. A table
    may leave out those that never occurred, so the n-th row of an outcome need not be of run n.
    """
    if table.header.outcomes:
        return [[row] for row in rows]
    if len(set(listed := [outcomes[row] for row in rows])) == len(rows):
        return [rows]
    # Several outcomes may lie outside the qubits, and their cells tell them apart.
    columns = table.header.roles["outcome"]
    listed = [tuple(table.rows[row][index] for index in columns) for row in rows]
    if (most := max(Counter(listed).values())) == 1:
        return [rows]
    for numbers, is_sure in _numberings(table, rows, listed):
        is_distinct = len(set(zip(numbers, listed, strict=True))) == len(rows)
        # Probabilities that were put in the wrong run would be rescaled, and so change the result.
        is_plausible = len(set(numbers)) <= max(most, len(rows) - 1) if is_sure else are_counts
        if is_distinct and is_plausible and (is_sure or len(set(numbers)) == most):
            runs: dict[Any, list[int]] = {}
            for number, row in zip(numbers, rows, strict=True):
                runs.setdefault(number, []).append(row)
            return list(runs.values())
    return [rows]
