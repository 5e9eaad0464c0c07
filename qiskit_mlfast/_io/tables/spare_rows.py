"""The rows of a table that are no measurements: sums and means of other rows, and notes."""

import re
from bisect import bisect
from collections.abc import Callable, Collection, Sequence
from contextlib import suppress
from functools import cache
from itertools import compress, islice
from math import prod
from operator import itemgetter

import numpy as np

from ..._core.linalg.blas import Array
from ..._data.tokens import split_labels
from ..._reporting import name_some, warn
from ..options import Options
from ..parity_scans import as_angle
from .cells import decimal_mark, is_number, read_number
from .grids import TOTAL
from .headings import SINGLE_SHOTS
from .roles import LABEL_ROLES
from .table import Table

_STATISTIC = re.compile(r"(sums?|means?|averages?|avg|mittel(wert)?|std?(dev)?|sd|sem)\b.{0,20}")
_OTHER_LETTER = re.compile(r"[^\W\d_HVDARLXYZI]", re.I)
_OUTCOME_WORD = re.compile(r"(true|false|[gefh\W])+|0[xb]\w+|leak(ed|age)?|other|lost", re.I)
_DATE_OR_RULE = re.compile(r"\d[-/:.]\d+[-/:.]\d|[-=*_~]{4}")
# A table with more kinds of unknown label, or more lines of notes, has another fault.
_MOST_WORDS = 200
# Rows without a telling name are sums or means if measurements would match them this seldom. A
# sum needs less evidence, since a repeat would also have to have just as many shots as the rest.
_MOST_CHANCE = {"sum": 0.05, "mean": 1e-3}

# The values in the rows at some places, and half of the last digit that they are written to.
Reader = Callable[[Sequence[int]], tuple[Array, float]]


def leave_out_spare_rows(table: Table, options: Options) -> None:
    """Take out sums, means and notes, and refuse any row that is left and is not complete."""
    if table.header.value_role != SINGLE_SHOTS:
        _leave_out_summaries(table, options)
    _leave_out_notes(table, options)
    rows = zip(table.lines, map(tuple, table.rows), strict=True)
    if table.faults and (faulty := table.faults.keys() & rows):
        raise ValueError(table.faults[min(faulty)])


def _lines(table: Table, places: Collection[int]) -> str:
    lines = sorted({table.lines[place] for place in places})
    return name_some(map(str, lines), len(lines))


def _leave_out(table: Table, places: Collection[int], what: str) -> None:
    if places := set(places):
        table.notes.append(f"The {what} on line {_lines(table, places)} are left out.")
        kept = [place not in places for place in range(len(table.rows))]
        table.rows = list(compress(table.rows, kept))
        table.lines = list(compress(table.lines, kept))


def _is_label(cell: str, options: Options) -> bool:
    """Whether a cell may name a setting or an outcome, rather than be blank or a word."""
    if not _OTHER_LETTER.search(cell):
        return bool(cell)
    for side in ("basis", "prepare"):
        with suppress(ValueError):
            return bool(split_labels([cell], side, options.labels))
    return bool(_OUTCOME_WORD.fullmatch(cell)) or as_angle(cell) is not None


def _reader(table: Table) -> Reader:
    columns = table.value_columns

    @cache
    def mark() -> str:
        cells = {cell: 0 for index in columns for cell in set(table.column(index))}
        with suppress(ValueError):  # which is raised again where the values are read
            numbers = dict.fromkeys(filter(is_number, cells), 0)
            return decimal_mark({table.header.value_role: numbers}, table.delimiter)
        return "."

    @cache
    def number(cell: str) -> float:
        with suppress(ValueError):
            return read_number(cell or "0", mark(), 0, "")
        return np.nan

    def read(places: Sequence[int]) -> tuple[Array, float]:
        values = np.array([[number(table.rows[p][index]) for index in columns] for p in places])
        digits = next((k for k in range(9) if np.allclose(values, values.round(k), 1e-12, 0)), 9)
        return values, 0.5001 * 10.0**-digits

    return read


def _statistics(read: Reader, place: int, others: Sequence[int]) -> dict[str, float]:
    """What a row is of the others, each with the rough chance that a measurement would be so."""
    values, slack = read([place, *others])
    row, rest, step = values[0], values[1:], 2 * slack
    if np.isnan(values).any() or not len(rest):
        return {}
    figures = {
        "sum": (rest.sum(axis=0), np.sqrt(step / max(np.abs(row).max(), step))),
        "mean": (rest.mean(axis=0), step / max(np.ptp(rest, axis=0).max(), step)),
    }
    if len(rest) > 1:
        spread = rest.std(axis=0, ddof=1)
        spreads = {"std": spread, "rms": rest.std(axis=0), "sem": spread / np.sqrt(len(rest))}
        figures |= {name: (figure, 1.0) for name, figure in spreads.items()}
    return {name: p for name, (x, p) in figures.items() if np.abs(row - x).max() <= slack}


def _leave_out_summaries(table: Table, options: Options) -> None:
    roles = table.header.roles
    labels = [index for role in (*LABEL_ROLES, "by") for index in roles.get(role, ())]
    names, words = {}, {}
    for index in set(range(len(table.header.cells))) - set(table.value_columns):
        cells = set(table.column(index))
        texts = [cell for cell in cells if not cell[:1].isdigit()]
        names[index] = {c for c in texts if TOTAL.fullmatch(c) or _STATISTIC.fullmatch(c.lower())}
        if index in roles.get("by", ()):  # where a sum is a group of its own, and harms no other
            names[index] = set()
        elif index in labels and any(cells):
            odd = islice((c for c in texts if not c or _OTHER_LETTER.search(c)), _MOST_WORDS)
            words[index] = {cell for cell in odd if not _is_label(cell, options)}
    _leave_out_marked(table, labels, names, words)
    _leave_out_unmarked(table, labels)


def _places_by(table: Table, columns: Sequence[int], skipped: Collection[int] = ()) -> dict:
    groups: dict[tuple, list[int]] = {}
    keys = zip(*map(table.column, columns), strict=True) if columns else [()] * len(table.rows)
    for place, key in enumerate(keys):
        if place not in skipped:
            groups.setdefault(key, []).append(place)
    return groups


def _leave_out_marked(
    table: Table, labels: list[int], names: dict[int, set[str]], words: dict[int, set[str]]
) -> None:
    """Check the rows that have one of the `names` of a sum, or one of the `words` for a label."""

    def places_with(cells: dict[int, set[str]]) -> set[int]:
        columns = [(table.column(index), some) for index, some in cells.items() if some]
        return {p for column, some in columns for p, cell in enumerate(column) if cell in some}

    named, read = places_with(names), _reader(table)
    marked = named | places_with(words)
    groups = cache(lambda columns: _places_by(table, columns, marked))
    found, guessed, doubtful, unknown = [], [], [], 0
    previous: dict[tuple, int] = {}
    for place in sorted(marked):
        row = table.rows[place]
        shared = tuple(index for index in labels if row[index] not in words.get(index, ()))
        key = tuple(row[index] for index in shared)
        others = groups(shared).get(key, [])
        if len(others) < 2 - (place in named) or not any(row[i] for i in table.value_columns):
            continue
        # A subtotal covers the rows since the last one.
        block = others[bisect(others, previous.get((shared, key), -1)) : bisect(others, place)]
        previous[shared, key] = place
        matches = _statistics(read, place, block) if place in named or len(block) > 1 else {}
        matches = matches or _statistics(read, place, others)
        if "sum" in matches or (matches and place in named):
            found.append(place)
        elif matches.get("mean", 1) < 0.1:
            guessed.append(place)
        elif len(shared) == len(labels):
            doubtful.append(place)
        else:
            unknown += 1
        if unknown + len(doubtful) > _MOST_WORDS:  # each of which was compared with many rows
            break
    if doubtful:
        warn(
            f"line {_lines(table, doubtful)} is named like a sum or a mean, but is not that of the "
            "setting's other rows, and was read as a measurement; remove it, or change that name"
        )
    _warn_of_guess(table, guessed, "mean")
    _leave_out(table, found + guessed, "sums or means")


def _leave_out_unmarked(table: Table, labels: list[int]) -> None:
    """The last or the first row of every setting that repeats may sum up the others."""
    if len(table.rows) - len(set(map(itemgetter(*labels), table.rows))) < 2:
        return
    groups = [places for places in _places_by(table, labels).values() if len(places) > 1]
    read, roles = _reader(table), table.header.roles
    setting_of = itemgetter(*(index for index in labels if index not in roles.get("outcome", ())))
    for kind, end in [("sum", -1), ("sum", 0), ("mean", -1), ("mean", 0)]:
        chances: dict[object, float] = {}  # a setting's outcomes are not independent
        for places in groups:
            others = places[:-1] if end else places[1:]
            if (chance := _statistics(read, places[end], others).get(kind)) is None:
                break
            if len(others) > 1:
                setting = setting_of(table.rows[places[0]])
                chances[setting] = min(chance, chances.get(setting, 1))
        else:
            if prod(chances.values()) < _MOST_CHANCE[kind]:
                _warn_of_guess(table, found := [places[end] for places in groups], kind)
                _leave_out(table, found, f"{kind}s")
                return


def _warn_of_guess(table: Table, places: list[int], kind: str) -> None:
    if places:
        warn(
            f"line {_lines(table, places)} holds the {kind}s of other rows, and was left out so "
            "that no shot counts twice; remove it, or if it is a measurement give it a file of its "
            "own and pass both as a list"
        )


def _leave_out_notes(table: Table, options: Options) -> None:
    """Lines of text at the end. One that could be a damaged row stays, or is named."""
    header, start = table.header, len(table.rows)
    is_counted = header.value_role != SINGLE_SHOTS
    results = table.value_columns if is_counted else header.roles["outcome"]

    def is_data(word: str) -> bool:
        return not _DATE_OR_RULE.search(word) and (is_number(word) or _is_label(word, options))

    def is_text(row: Sequence[str]) -> bool:
        if all(is_data(row[index]) for index in header.roles["measure"]):
            return False
        # A row may have been cut short after its first cell, or typed with another delimiter.
        stem, usual = (re.sub(r"\d", "", cells[0]) for cells in (row, table.rows[0]))
        words = re.findall(r"[^\s,;|]+", " ".join(row))
        is_cut = 0 not in header.roles["measure"] and stem and usual.startswith(stem)
        return not is_cut and not all(map(is_data, words))

    def has_results(row: Sequence[str]) -> bool:
        cells = [row[index] for index in results if row[index]]
        return bool(cells) and all(map(is_number, cells)) and not re.search("[:=]( |$)", row[0])

    while start > max(1, len(table.rows) - _MOST_WORDS) and is_text(table.rows[start - 1]):
        start -= 1
    # Notes begin after an empty line, or with words that no row of data has.
    for place in range(start, len(table.rows)):
        row = table.rows[place]
        is_prose = re.search(r"[^\W\d]{3}|[:=]|[-*_~]{4}", " ".join(row)) and not has_results(row)
        if is_prose or table.lines[place] > table.lines[place - 1] + 1:
            notes = range(place, len(table.rows))
            if like_data := [each for each in notes if has_results(table.rows[each])]:
                warn(
                    f"line {_lines(table, like_data)} has numbers but no known label, and was left "
                    "out as a note; correct its label, or start the line with # if it is a note"
                )
            _leave_out(table, notes, "notes")
            return
