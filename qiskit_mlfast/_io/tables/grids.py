"""Delimited text, data frames and workbooks, each as rows of text cells."""

import csv
import io
import re
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import closing
from functools import partial
from itertools import chain, islice, zip_longest
from numbers import Integral, Real
from typing import Any, NamedTuple

from ..._data.limits import require_table_size
from ..files.text import plain_characters

_DELIMITERS = ",;\t| "
_LINE = re.compile(r"[^\r\n]*(?:\r\n?|\n)|[^\r\n]+")
_FORCED = re.compile(r"""^=(?=["']|[-+]?[\d.,]+$|[XYZxyz]+$)""")
_MERGED = re.compile(rb"<(?:\w+:)?mergeCell\s[^>]*?ref=[\"']([A-Z]{1,3}\d{1,7}:[A-Z]{1,3}\d{1,7})")
_ROW_OR_COLUMN = re.compile(rb"<(?:\w+:)?(row|col)(\s[^>]*)?>")
_HIDDEN = re.compile(rb"""\s(hidden=["'](1|true)|(ht|width)=["']0(\.0*)?)["']""")
# A sheet's rows are filled up to their last formatted cell, which may be 16,384 columns out.
_MOST_SHEET_CELLS = 5 * 10**7
# No header is looked for beyond this many lines.
MOST_COMMENTS = 5000
_MOST_TITLES = 20

TOTAL = re.compile(
    r"(grand |sub-?)?totals?\b.{0,20}|sum|summe|gesamt|\u03c3|\u2211|(?-i:All)", re.I
)

Line = tuple[int, list[str]]


class Share(str):
    """A number that a sheet shows in percent: 0.2 for 20%, whatever unit its heading has."""


class Hidden(NamedTuple):
    """What a workbook holds of a sheet and does not show. Columns count from 0."""

    lines: frozenset[int] = frozenset()
    columns: frozenset[int] = frozenset()
    sheet: bool = False


class Grid(NamedTuple):
    """One way to cut a source into rows, each with its line number."""

    rows: Callable[[], Iterator[Line]]
    delimiter: str | None = None  # with one, a stray delimiter may have shifted a row's cells
    merged: frozenset[tuple[int, int]] = frozenset()  # (line, column) of cells that copy another
    hidden: Hidden = Hidden()


def _unquoted(cell: str) -> str:
    """Less the '01, "01" and ="01" that force text. The mark in A' stays."""
    if isinstance(cell, Share) or (cell := cell.strip())[:1] not in ("=", "'", '"'):
        return cell
    cell = _FORCED.sub("", cell)
    return cell[1:].removesuffix(cell[0]) if cell[0] in "'\"" else cell


def _filled(rows: Iterable[Line]) -> Iterator[Line]:
    """The rows that are not empty."""
    for line, row in rows:
        cells = row if "".join(row).isalnum() else list(map(_unquoted, row))
        if any(cells):
            yield line, cells


def is_comment(cells: Sequence[str], delimiter: str | None) -> bool:
    """A # starts a comment, unless it heads the row numbers or a cell of a sheet's row."""
    if cells[0][:1] != "#":
        return False
    if not any(cells[1:]):
        return True
    return delimiter is not None and (cells[0] != "#" or delimiter == " ")


def _delimited_rows(text: str, delimiter: str) -> Iterator[Line]:
    lines = (match[0] for match in _LINE.finditer(text))
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    try:
        yield from _filled((reader.line_num, row) for row in reader)
    except csv.Error as error:
        raise ValueError(f"line {reader.line_num}: {error}") from None


def text_grids(text: str) -> list[Grid]:
    lines = max(text.count("\n"), text.count("\r"))
    require_table_size(lines + max(map(text.count, _DELIMITERS[:-1])) + text.count(" ") // 4)
    return [Grid(partial(_delimited_rows, text, each), each) for each in _DELIMITERS]


def _cell(value: object) -> str:
    if isinstance(value, list | tuple):
        return " ".join(map(_cell, value))
    if isinstance(value, Share):
        return value
    if type(value) is int:
        return str(value)
    if not isinstance(value, Real) or isinstance(value, bool):
        return "" if value is None else plain_characters(str(value))
    if isinstance(value, Integral):
        return str(value)
    text = repr(float(value)).removesuffix(".0")
    # A fourth decimal keeps 1.234 from being taken for thousands.
    return "" if text == "nan" else text + "0" * bool(re.search(r"\.\d{3}$", text))


def is_frame(source: object) -> bool:
    return hasattr(source, "iloc") and hasattr(source, "index")


def value_grid(rows: Sequence[Sequence[Any]], lines: Iterable[int] | None = None) -> Grid:
    """Rows of Python values. By default the first is line 1."""
    numbers = range(1, len(rows) + 1) if lines is None else list(lines)
    return Grid(lambda: _filled(zip(numbers, (list(map(_cell, row)) for row in rows), strict=True)))


def _column_cells(column: Any) -> list[str]:
    """A pandas Series or Index as text, with each distinct value converted once."""
    try:
        codes, values = column.factorize()
    except TypeError:  # its cells are lists
        return list(map(_cell, column.tolist()))
    return list(map([*map(_cell, values.tolist()), ""].__getitem__, codes.tolist()))


def frame_grid(frame: Any) -> Grid:
    """A pandas DataFrame or Series. An index that names its rows is a column like the others."""
    if frame.ndim == 1:
        frame = frame.to_frame("value" if frame.name is None else frame.name)
    require_table_size(frame.size)
    names, levels = list(frame.columns), list(frame.index.names)
    columns = [_column_cells(frame.iloc[:, position]) for position in range(len(names))]
    if any(levels) or frame.index.dtype.kind not in "iu" or _are_settings(names):
        kept = [
            position for position, name in enumerate(levels) if name is None or name not in names
        ]
        names = [levels[position] for position in kept] + names
        columns = [_column_cells(frame.index.get_level_values(k)) for k in kept] + columns

    def rows() -> Iterator[Line]:
        body = map(list, zip(*columns, strict=True))
        return _filled(enumerate(chain([list(map(_cell, names))], body), 1))

    return Grid(rows)


def _are_settings(headings: Sequence[Any]) -> bool:
    return all(re.fullmatch("[XYZ]+", str(heading), re.I) for heading in headings)


def _with_header(grid: Grid, rewrite: Callable[[Iterator[Line]], Iterator[Line]]) -> Grid:
    return grid._replace(rows=lambda: rewrite(grid.rows()))


def other_layouts(grid: Grid) -> list[Grid]:
    """The ways in which NumPy and pandas write a table by default, for one that shows no header."""

    def uncommented(rows: Iterator[Line]) -> Iterator[Line]:
        """`savetxt` puts a # before its header, which is then the last comment at the top."""
        last = None
        for line, cells in islice(rows, MOST_COMMENTS):
            if cells[0][:1] != "#":
                if last:
                    first = last[1][0].lstrip("# ")
                    yield last[0], [first] * bool(first) + last[1][1:]
                    yield from chain([(line, cells)], rows)
                return
            last = line, cells

    def with_named_index(rows: Iterator[Line]) -> Iterator[Line]:
        """pandas leaves the heading of an index blank, and calls an unnamed Series 0."""
        for line, cells in islice(rows, MOST_COMMENTS):
            blank = next(place for place, cell in enumerate(cells) if cell)
            rest = ["value"] if cells[blank:] == ["0"] else cells[blank:]
            if 0 < blank <= 2:
                yield from chain([(line, [*["prepare", "label"][-blank:], *rest])], rows)
                return

    def transposed(rows: Iterator[Line]) -> Iterator[Line]:
        """`DataFrame(counts)` has a column for each setting, and a row for each outcome."""
        for line, cells in islice(rows, 1):
            settings = [cell for cell in cells[1:] if not TOTAL.fullmatch(cell)]
            if cells[0].lower() in ("", "outcome") and settings and _are_settings(settings):
                columns = zip_longest(
                    ["label", *cells[1:]], *(row for _, row in rows), fillvalue=""
                )
                yield from ((line, list(column)) for column in columns)

    def crossed(rows: Iterator[Line]) -> Iterator[Line]:
        """A matrix of coincidences, with the first photon down and the second across."""
        for line, (corner, *across) in islice(rows, _MOST_TITLES):
            letters = sum(cell.upper() in {*"HVDARL"} for cell in across)
            if not corner and letters > 3 and letters >= len(across) - 2:  # beside a sum and a mean
                yield line, ["A (down)", "B (across)", "count"]
                for line, (down, *counts) in rows:
                    if len(down) != 1 and sum(c[:1].isdigit() for c in counts) < letters:
                        yield line, [" ".join([down, *counts])]  # a note
                        continue
                    pairs = (p for p in zip_longest(across, counts, fillvalue="") if any(p))
                    yield from ((line, [down, *p]) for p in pairs if not TOTAL.fullmatch(p[0]))

    layouts = uncommented, with_named_index, transposed, crossed
    return [_with_header(grid, each) for each in layouts]


def workbook_grids(raw: bytes, sheet: str | int | None, has_formulas: bool) -> dict[str, Grid]:
    """The chosen sheet of an .xlsx file by its name, or all of them."""
    from openpyxl.utils import range_boundaries  # slow to load

    values = _sheets(raw, True)
    names = list(values)
    if sheet is not None and sheet not in names:
        if not str(sheet).isdecimal() or int(sheet) >= len(names):
            raise ValueError(f"it has no sheet {sheet!r}; its sheets are {names}")
        sheet = names[int(sheet)]
    written = _sheets(raw, False) if has_formulas else values

    def grid(name: str) -> Grid:
        # A formula that no program has computed must not pass for an empty cell.
        rows = {
            line: [
                "#FORMULA" if cell is None and formula else cell
                for cell, formula in zip_longest(values[name].get(line, ()), formulas)
            ]
            for line, formulas in written[name].items()
        }
        xml, is_hidden = parts.get(name, (b"", False))
        ranges = [range_boundaries(each.decode()) for each in _MERGED.findall(xml)]
        merged, hidden = _fill_merged_cells(rows, ranges), _hidden_cells(xml, rows, is_hidden)
        return value_grid(list(rows.values()), rows)._replace(merged=merged, hidden=hidden)

    parts = _sheet_parts(raw)
    return {name: grid(name) for name in names if sheet in (None, name)}


def _sheet_parts(raw: bytes) -> dict[str, tuple[bytes, bool]]:
    """Each sheet's XML, and whether it is hidden. openpyxl's quick mode skips all layout."""
    from openpyxl.reader.excel import ExcelReader  # slow to load

    reader, parts = ExcelReader(io.BytesIO(raw), read_only=True, keep_links=False), {}
    with closing(reader.archive), warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about defined names
        reader.read_manifest()
        reader.read_workbook()
        for sheet, part in reader.parser.find_sheets():
            if part.target in reader.valid_files:
                parts[sheet.name] = reader.archive.read(part.target), sheet.state != "visible"
    return parts


def _hidden_cells(xml: bytes, rows: dict[int, list[Any]], is_hidden: bool) -> Hidden:
    """The filled rows and columns that were hidden by hand, by a filter or by folding a group."""
    lines, columns, line = set(), set[int](), 0
    width = max(map(len, rows.values()), default=0)
    for tag, attributes in _ROW_OR_COLUMN.findall(xml):
        numbers = dict(re.findall(rb"""\s(r|min|max)=["'](\d{1,7})""", attributes))
        if tag == b"row":
            line = int(numbers.get(b"r", line + 1))
        if tag == b"row" and _HIDDEN.search(attributes):
            lines.add(line)
        elif _HIDDEN.search(attributes):
            first, last = (int(numbers.get(end, 0)) for end in (b"min", b"max"))
            columns.update(range(max(first - 1, 0), min(last, width)))
    return Hidden(frozenset(lines & rows.keys()), frozenset(columns), is_hidden)


def _fill_merged_cells(
    rows: dict[int, list[Any]], ranges: list[tuple[int, int, int, int]]
) -> frozenset[tuple[int, int]]:
    """Give each cell of a range its value, which the file has only at the top left.

    A range is (left, top, right, bottom), counted from 1.
    In a header of two rows, "counts" may span the outcomes below it, beside a "basis" that spans
    both rows. Such a heading moves down, so that the lower row is the header.
    """
    require_table_size(sum((r[2] - r[0] + 1) * (r[3] - r[1] + 1) for r in ranges))
    spanning = {top for left, top, right, bottom in ranges if right > left and bottom == top}
    copies: set[tuple[int, int]] = set()
    for left, top, right, bottom in ranges:
        if len(rows.get(top, ())) < left or (value := rows[top][left - 1]) is None:
            continue
        is_heading = isinstance(value, str) and top in spanning
        if is_heading and bottom == top:  # a title, or a heading over other headings
            continue
        for line in [line for line in range(top, bottom + 1) if line in rows]:
            rows[line] += [None] * (right - len(rows[line]))
            shown = None if is_heading and line < bottom else value
            rows[line][left - 1 : right] = [shown] * (right - left + 1)
            copies.update((line, column) for column in range(left - 1, right))
        copies.remove((top, left - 1))
    return frozenset(copies)


def _stored_value(cell: Any) -> Any:
    if cell.value is None or "%" not in (style := cell.number_format or ""):
        return cell.value
    # A fraction that was pasted as text keeps the meaning of the numbers around it.
    if type(cell.value) not in (int, float) and not re.fullmatch(r"-?0[.,]\d+", _cell(cell.value)):
        return cell.value
    # A percent sign in quotes or after a backslash is mere text, and scales nothing.
    return Share(_cell(cell.value)) if "%" in re.sub(r'"[^"]*"|[\\_*].', "", style) else cell.value


def _filled_rows(sheet: Any) -> dict[int, tuple]:
    """By their line numbers, and up to their last value."""
    sheet.reset_dimensions()  # some writers state a wrong size
    rows, visited = {}, 0
    for line, cells in enumerate(sheet.rows, 1):
        if (visited := visited + len(cells) + 1) > _MOST_SHEET_CELLS:
            raise ValueError(f"its formatted area has over {_MOST_SHEET_CELLS:,} cells")
        row = [cell.value for cell in cells]
        if row.count(None) < len(row):
            last = next(place for place in reversed(range(len(row))) if row[place] is not None)
            rows[line] = tuple(map(_stored_value, cells[: last + 1]))
    return rows


def _sheets(raw: bytes, computed: bool) -> dict[str, dict[int, tuple]]:
    from openpyxl import load_workbook  # slow to load

    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about styles and extensions, which hold no data
            book = load_workbook(io.BytesIO(raw), True, data_only=computed, keep_links=False)
            with closing(book):
                return {sheet.title: _filled_rows(sheet) for sheet in book.worksheets}
    except Exception as error:  # the parser's failures have no common kind
        raise ValueError(f"the workbook cannot be read ({error}); save it again as .xlsx") from None
