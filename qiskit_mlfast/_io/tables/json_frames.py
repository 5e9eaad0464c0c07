"""The layouts in which pandas writes a table as JSON, or turns it into a dict."""

import re
from collections.abc import Iterable, Mapping, Sequence
from numbers import Real
from typing import Any

from ..._data.limits import require_table_size
from .grids import Grid, value_grid
from .roles import ROLES
from .units import split_unit

_OUTCOME = re.compile(r"0x[0-9a-f]+|0b[01]+|[-+ge\d\s,|>()]+", re.I)
_ROLE_NAMES = {name for role in ROLES.values() for name in role.names() if len(name) > 2}


def _is_scalar(value: object) -> bool:
    return isinstance(value, str | Real | None)


def _names_a_role(key: object) -> bool:
    # A large dict of counts has thousands of settings, which are not worth taking apart.
    if not isinstance(key, str) or not key.strip("IXYZ"):
        return False
    return split_unit(key)[0] in _ROLE_NAMES


def _with_index(columns: Sequence[Any], index: Sequence[Any], rows: Iterable[Sequence]) -> Grid:
    labels = [list(label) if isinstance(label, list | tuple) else [label] for label in index]
    body = [[*label, *row] for label, row in zip(labels, rows, strict=False)]
    return value_grid([[""] * max(map(len, labels), default=1) + list(columns), *body])


def _are_counts_by_setting(document: Mapping) -> bool:
    """Whether this is {"XZ": {"00": 480}}, which has the shape of a table too."""
    if any(map(_names_a_role, document)) or all(str(key).isdigit() for key in document):
        return False
    outcomes = next(iter(document.values())) or ["0"]
    return any(isinstance(key, tuple) or _OUTCOME.fullmatch(str(key)) for key in outcomes)


def json_grids(document: object) -> list[Grid]:
    """The tables that a document may be; none if it is in no layout of pandas."""
    if isinstance(document, list):  # "values"
        is_table = document and all(isinstance(row, list) for row in document)
        return [value_grid(document)] if is_table else []
    if not isinstance(document, Mapping) or not document:
        return []
    rows, keys = document.get("data"), set(document)
    if isinstance(rows, list) and keys <= {"name", "columns", "index", "data"}:  # "split"
        index, columns = document.get("index", range(len(rows))), document.get("columns")
        if columns is None:  # of a Series
            columns, rows = [document.get("name") or "value"], [[cell] for cell in rows]
        is_table = all(isinstance(each, list | range) for each in (index, columns, *rows))
        return [_with_index(columns, index, rows)] if is_table else []
    if isinstance(rows, list) and keys == {"schema", "data"}:  # "table"
        if not all(isinstance(row, Mapping) for row in rows):
            return []
        names = list(dict.fromkeys(key for row in rows for key in row))
        headings = [re.sub(r"^(index|level_\d)$", "", str(name)) for name in names]
        headings = ["value" if heading == "values" else heading for heading in headings]
        return [value_grid([headings, *([row.get(name) for name in names] for row in rows)])]
    parts = list(document.values())
    if all(isinstance(part, list) for part in parts):  # to_dict("list")
        has_labels = any(part and isinstance(part[0], str) for part in parts)
        is_table = has_labels and len(set(map(len, parts))) == 1
        return [value_grid([list(document), *zip(*parts, strict=True)])] if is_table else []
    if not all(isinstance(part, Mapping) for part in parts) or _are_counts_by_setting(document):
        return []
    if not all(_is_scalar(cell) for part in parts for cell in part.values()):
        return []
    inner = list(dict.fromkeys(key for part in parts for key in part))
    require_table_size(len(inner) * len(parts))
    cells = [[part.get(key) for key in inner] for part in parts]
    by_columns = _with_index(list(document), inner, zip(*cells, strict=True))
    by_index = _with_index(inner, list(document), cells)
    return [by_index, by_columns] if any(map(_names_a_role, inner)) else [by_columns, by_index]
