"""Undo what spreadsheets and locales do to numbers, bit strings and labels.

Each function decides once for a whole file, since one cell seldom shows how it was written.
"""

import re
from collections.abc import Collection, Mapping

from .._data.outcomes import are_decimal

_NUMBER = re.compile(r"[+-]?(\d+(\.\d*)?|\.\d+)(e[+-]?\d+)?", re.ASCII | re.IGNORECASE)


def _is_grouped(cell: str, mark: str, decimals: str = "") -> bool:
    return re.fullmatch(rf"\+?[1-9]\d{{0,2}}([{mark}]\d{{3}})+{decimals}", cell) is not None


def _decimal_mark(lines: Mapping[str, int], are_whole: bool) -> str:
    for mark, other in [(".", ","), (",", ".")]:
        marked = [cell for cell in lines if mark in cell]
        if any(cell.count(mark) > 1 and _is_grouped(cell, mark) for cell in marked):
            return other
        if any(
            cell.rfind(mark) > cell.rfind(other) and not _is_grouped(cell, mark) for cell in marked
        ):
            return mark
    marked = [cell for cell in lines if "." in cell or "," in cell]
    if not marked:
        return "."
    # What is left looks like 1,234. Either reading gives the same frequencies if all cells do.
    plain = any(cell.strip("0") for cell in lines.keys() - marked)
    marks = {"," if "," in cell else "." for cell in marked}
    if are_whole and len(marks) == 1:
        return "." if "," in marks else ","
    if len(marks) > 1 or plain:
        raise ValueError(
            f"line {lines[marked[0]]}: {marked[0]!r} is ambiguous, since its mark may separate "
            "thousands or decimals; save the file without thousands separators, or with another "
            "number of decimals"
        )
    return marks.pop()


def read_numbers(lines: Mapping[str, int], are_whole: bool) -> dict[str, float]:
    """The value of each distinct cell, given the line where it first stands.

    `are_whole` decides for thousands where no cell shows which mark is decimal.
    """
    decimal = _decimal_mark(lines, are_whole)
    grouping = " '" + ("," if decimal == "." else ".")
    numbers = {}
    for cell, line in lines.items():
        text = cell.removesuffix("%").strip()
        if _is_grouped(text, grouping, rf"([{decimal}]\d*)?"):
            text = re.sub(f"[{grouping}]", "", text)
        if set(text) & set(grouping) or not _NUMBER.fullmatch(text.replace(decimal, ".")):
            raise ValueError(
                f"line {line}: {cell!r} is not a number written like the others; "
                "put a count or a probability there"
            )
        numbers[cell] = float(text.replace(decimal, ".")) / (100 if cell.endswith("%") else 1)
    return numbers


def read_outcomes(cells: Collection[str], width: int) -> dict[str, str | int]:
    """Each distinct outcome as an integer or a string, with dropped leading zeros put back."""
    bare = {cell: re.sub(r"^\|(.*)[>\u27e9]$|^(\d+)[.,]0+$", r"\1\2", cell) for cell in cells}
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
        if any(sign in cell for cell in cells) and not any(
            re.fullmatch(survivor, cell) for cell in cells
        ):
            raise ValueError(
                f"the prepare label {short[0]!r} is ambiguous: a spreadsheet may have dropped a "
                f"leading 0 or a leading {sign}; format that column as text and export it again"
            )
    return {cell: cell for cell in cells} | {cell: cell.zfill(width) for cell in short}
