"""Undo what spreadsheets and locales do to numbers, bit strings and labels.

Each function decides once for a whole file, since one cell seldom shows how it was written.
"""

import re
from collections.abc import Collection, Mapping
from typing import Any

from ..._data.outcome_names import are_decimal, named_bits
from .roles import ROLES

# The outcome of a column for all the shots outside the qubits.
LEAKED = "leaked"
_NUMBER = re.compile(r"[+-]?(\d+(\.\d*)?|\.\d+)(e[+-]?\d+)?", re.ASCII | re.IGNORECASE)


def _is_grouped(cell: str, mark: str, decimals: str = "") -> bool:
    return re.fullmatch(rf"\+?[1-9]\d{{0,2}}([{mark}]\d{{3}})+{decimals}", cell) is not None


def _shown_mark(cells: Collection[str]) -> str | None:
    for mark, other in [(".", ","), (",", ".")]:
        marked = [cell for cell in cells if mark in cell]
        if any(cell.count(mark) > 1 and _is_grouped(cell, mark) for cell in marked):
            return other
        if any(
            cell.rfind(mark) > cell.rfind(other) and not _is_grouped(cell, mark) for cell in marked
        ):
            return mark
    return None


def _marks(cells: Collection[str]) -> set[str]:
    return {"," if "," in cell else "." for cell in cells if "." in cell or "," in cell}


def decimal_mark(columns: Mapping[str, Mapping[str, int]], delimiter: str | None) -> str:
    """The decimal mark of a file, given the distinct cells of each role and their first lines."""
    lines = {cell: line for of_role in columns.values() for cell, line in of_role.items()}
    if shown := _shown_mark(lines):
        return shown
    if delimiter == "," and _marks(lines) == {"."}:  # no locale groups by dots and splits by commas
        return "."
    values = [c for role in columns if ROLES[role].kind == "value" for c in columns[role]]
    if len(_marks(values)) == 1 and all(re.fullmatch(r"\d+[.,]000", cell) for cell in values):
        return values[0][-4]  # whole numbers with three decimals, sooner than round thousands
    # What is left looks like 1,234. Counts and shots are whole, and small quantities are not.
    whole = _marks([c for role in columns if ROLES[role].size == "whole" for c in columns[role]])
    small = [cell for role in columns if ROLES[role].size == "small" for cell in columns[role]]
    if "number" in columns and columns.get("shots"):
        whole |= _marks(columns["number"])
    if len(whole) == 1:
        return "." if "," in whole else ","
    if len(marks := _marks(small)) == 1:
        return marks.pop()
    # Either reading gives the same frequencies if all cells have the mark.
    value_lines = {
        c: line for role in ("number", "rate", "count") for c, line in columns.get(role, {}).items()
    }
    marked = [cell for cell in value_lines if _marks([cell])]
    if len(marks := _marks(lines)) > 1 or (
        marked and any(c.strip("0") for c in value_lines.keys() - marked)
    ):
        cell = next(cell for cell in [*marked, *lines] if _marks([cell]))
        raise ValueError(
            f"line {lines[cell]}: {cell!r} is ambiguous, since its mark may separate "
            "thousands or decimals; save the file without thousands separators, or with another "
            "number of decimals"
        )
    return marks.pop() if marks else "."


def is_number(cell: str) -> bool:
    return re.fullmatch(r"[-+]?[.,]?\d[\d.,' ]*(e[-+]?\d+)?\s*%?", cell, re.I) is not None


def read_number(cell: str, decimal: str, line: int, heading: str) -> float:
    grouping = " '" + ("," if decimal == "." else ".")
    text = cell.removesuffix("%").strip()
    if _is_grouped(text, grouping, rf"([{decimal}]\d*)?"):
        text = re.sub(f"[{grouping}]", "", text)
    if set(text) & set(grouping) or not _NUMBER.fullmatch(text.replace(decimal, ".")):
        raise ValueError(
            f"line {line}: {cell!r} is not a number written like the others; put one under "
            f"{heading!r}, or choose the columns with columns="
        )
    if not abs(number := float(text.replace(decimal, "."))) < 1e150:
        raise ValueError(
            f"line {line}: {cell!r} under {heading!r} is too large to be a measurement"
        )
    return number / (100 if cell.endswith("%") else 1)


# A lone (1) is left out, since a spreadsheet writes -1 in that way.
_TUPLE_OF_BITS = r"(?!\(1\))[(\[][01\s,]+[)\]]"


def read_outcomes(cells: Collection[str], width: int) -> dict[str, str | int]:
    """Each distinct outcome as an integer or a string, with dropped leading zeros put back."""
    bare = {cell: re.sub(r"^\|(.*)[>\u27e9]$|^([+-]?\d+)[.,]0+$", r"\1\2", cell) for cell in cells}
    bare = {
        cell: re.sub("(?i)true", "1", re.sub("(?i)false", "0", text)) for cell, text in bare.items()
    }
    for cell, text in bare.items():
        if re.fullmatch(_TUPLE_OF_BITS, text) and any("0" in each for each in bare.values()):
            bare[cell] = " ".join(re.findall("[01]", text))  # a tuple of bits
    # Beside a -1, a bare 1 is the eigenvalue and not the bit.
    are_signs = any(re.search("[+-]", text) for text in bare.values())
    if not any("0" in text for text in bare.values()):
        bits = {cell: named_bits(text, are_signs) for cell, text in bare.items()}
        if bits != bare:
            return dict(bits)
    texts = list(bare.values())
    if are_decimal(texts):
        return {cell: int(text) for cell, text in bare.items()}
    # A spreadsheet drops every leading zero or none; a mixture is an error for the parser to name.
    if not all(re.fullmatch(r"0|1[01]*", text) for text in texts):
        return dict(bare)
    longest = max(texts, key=len, default="")
    if 1 < len(longest) < width and all(int(text) < 2**width for text in texts):
        raise ValueError(
            f"the outcome {longest!r} is ambiguous: it may be a decimal integer, or bits whose "
            f"leading zeros were dropped; write all {width} bits, or use 0x numbers"
        )
    return {cell: text.zfill(width) for cell, text in bare.items()}


def read_preparations(cells: Collection[str]) -> dict[str, str]:
    """Each distinct prepare label, with dropped leading zeros put back."""
    width = max(map(len, cells), default=0)
    short = [cell for cell in cells if len(cell) < width and re.fullmatch(r"0|1[01]*", cell)]
    if not short or any(re.fullmatch(r"0[01]+", cell) for cell in cells):
        return {cell: cell for cell in cells}
    # A spreadsheet also reads +1 as 1 and -0 as 0, which cannot be told from 01 and 00.
    for sign, survivor in [("+", r"\+[01]+"), ("-", r"-0[01]*")]:
        has_sign = any(sign in cell for cell in cells)
        if has_sign and not any(re.fullmatch(survivor, cell) for cell in cells):
            raise ValueError(
                f"the prepare label {short[0]!r} is ambiguous: a spreadsheet may have dropped a "
                f"leading 0 or a leading {sign}; format that column as text and export it again"
            )
    return {cell: cell for cell in cells} | {cell: cell.zfill(width) for cell in short}


def read_keys(cells: Collection[str], delimiter: str | None) -> dict[str, Any]:
    """Each distinct key of a sweep: numbers if they all are and stay distinct, and else text."""
    as_text = {cell: cell for cell in cells}
    if all(re.fullmatch(r"[+-]?(0|[1-9]\d{0,30})", cell) for cell in cells):
        whole = {cell: int(cell) for cell in cells}
        return whole if len(set(whole.values())) == len(whole) else as_text
    if not all(map(is_number, cells)) or any(re.fullmatch(r"0\d+", cell) for cell in cells):
        return as_text  # 01 is a name
    unsigned = [cell.lstrip("+-") for cell in cells]
    mark = _shown_mark(unsigned) or ("." if delimiter == "," or "," not in _marks(cells) else None)
    try:
        numbers = {cell: read_number(cell, mark or "", 0, "") for cell in cells} if mark else {}
    except ValueError:
        return as_text
    return numbers if len(set(numbers.values())) == len(as_text) else as_text  # 1.1 is not 1.10
