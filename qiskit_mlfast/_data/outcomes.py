"""From the outcomes of many settings to rows of counts."""

import re
import struct
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from itertools import groupby
from math import log10, prod
from numbers import Integral, Real
from typing import Any

import numpy as np

from .._core.kron import place_values
from .._core.linalg.blas import Array
from .._core.pooling import row_blocks
from .shot_bits import ShotBits

# Counts are parsed and checked this many cells at a time, so that they stay in the cache.
BATCH_CELLS = 2**16
# Beyond this a number is no count, and sums of such could overflow.
_LARGEST = 1e300
_ZERO = ord("0")


@dataclass(frozen=True)
class Layout:
    """Which digits of an outcome make up the column of counts that it goes to."""

    positions: tuple[int, ...]  # counted from the right; the least significant first
    radices: tuple[int, ...]
    width: int | None  # how many digits an outcome has; None if other registers may add some

    @property
    def size(self) -> int:
        return prod(self.radices)

    @property
    def least_width(self) -> int:
        return self.width or max(self.positions, default=0) + 1

    @property
    def places(self) -> Array:
        return place_values(self.radices[::-1])[::-1]


class _BadOutcomeError(Exception):
    """What is wrong, and in which row of a run of settings."""

    def __init__(self, row: int, problem: str) -> None:
        self.row, self.problem = row, problem


def count_rows(
    outcomes: Sequence[Any], layouts: Sequence[Layout], name: Callable[[int], str]
) -> Array:
    """A checked row of counts for each mapping, full array of counts, or `ShotBits`."""
    runs, start = [], 0
    for (kind, layout), run in groupby(zip(map(type, outcomes), layouts, strict=True)):
        stop = start + sum(1 for _ in run)
        read = _from_bits if kind is ShotBits else _from_arrays
        try:
            runs.append(
                (_from_mappings if issubclass(kind, Mapping) else read)(
                    outcomes[start:stop], layout
                )
            )
        except _BadOutcomeError as error:
            raise ValueError(f"setting {name(start + error.row)}: {error.problem}") from None
        start = stop
    return runs[0] if len(runs) == 1 else np.concatenate(runs)


def checked_shots(counts: Array, name: Callable[[int], str]) -> Array:
    """The total of each row of counts (components, rows, outcomes), which must all be usable."""
    if counts.dtype.kind not in "iuf":
        raise ValueError(f"counts must be real numbers, not of type {counts.dtype}")
    shots, signs_hold = np.empty(counts.shape[1]), True
    exact = np.int64 if counts.dtype.kind == "i" else float  # integers sum faster unconverted
    for rows in row_blocks(counts.shape[1], counts.shape[2], BATCH_CELLS):
        signs_hold &= counts[:, rows].min() >= 0
        shots[rows] = counts[:, rows].sum(axis=(0, 2), dtype=exact)
    if not (signs_hold and (exact is not float or shots.max() < np.inf)):
        row = int(np.argmin((counts >= 0).all(axis=(0, 2)) & np.isfinite(shots)))
        raise ValueError(f"setting {name(row)}: counts must be finite and not negative")
    require_shots(shots, name)
    return shots


def require_shots(shots: Array, name: Callable[[int], str]) -> None:
    """Raise `ValueError` for a setting that is listed but was never measured."""
    if np.count_nonzero(shots) < len(shots):
        raise ValueError(
            f"setting {name(int(shots.argmin()))} has zero shots; measure it, or leave it out to "
            "fit the rest as incomplete data"
        )


def _scatter(lengths: Sequence[int], columns: Array, values: Array, size: int) -> Array:
    cells = np.repeat(np.arange(len(lengths)) * size, lengths) + columns
    return (
        np.bincount(cells, values, len(lengths) * size).reshape(-1, size).astype(float, copy=False)
    )


def _require_bits(bits: ShotBits, layout: Layout, row: int) -> None:
    if bits.num_bits < layout.least_width:
        raise _BadOutcomeError(row, f"it has {bits.num_bits} bits, not {layout.least_width}")


def _from_bits(shots: Sequence[ShotBits], layout: Layout) -> Array:
    rows, places = np.empty((len(shots), layout.size)), tuple(layout.places.tolist())
    for row, bits in enumerate(shots):
        _require_bits(bits, layout, row)
        rows[row] = bits.tally(layout.positions, places, layout.size)
    return rows


def _from_arrays(arrays: Sequence[Any], layout: Layout) -> Array:
    length = 2**layout.least_width
    for row, array in enumerate(arrays):
        numeric = isinstance(array, np.ndarray) and array.ndim == 1 and array.dtype.kind in "iuf"
        listed = isinstance(array, list | tuple) and all(isinstance(x, Real) for x in array)
        if not (numeric or listed) or len(array) != length:
            raise _BadOutcomeError(
                row,
                f"counts must map outcomes to numbers, or list all 2^{layout.least_width} in order",
            )
        if listed and not all(abs(number) <= _LARGEST for number in array):
            raise _BadOutcomeError(row, "counts must be finite and not negative")
    values = np.array(arrays, dtype=float)
    usable = (np.isfinite(values) & (values >= 0)).all(axis=1)
    if not usable.all():
        raise _BadOutcomeError(int(usable.argmin()), "counts must be finite and not negative")
    columns = (np.arange(length)[:, None] >> np.array(layout.positions) & 1) @ layout.places
    lengths = [length] * len(arrays)
    return _scatter(lengths, np.tile(columns, len(arrays)), values.ravel(), layout.size)


def _from_mappings(mappings: Sequence[Mapping], layout: Layout) -> Array:
    lengths = list(map(len, mappings))
    if not any(lengths):
        return np.zeros((len(mappings), layout.size))
    by_key, kept = _digits(mappings, layout)
    columns = np.zeros(len(by_key), np.int32)
    for column, place in zip(kept, layout.places.astype(np.int32), strict=True):
        columns += by_key[:, column] * place
    return _scatter(lengths, columns, _values(mappings), layout.size)


def _digits(mappings: Sequence[Mapping], layout: Layout) -> tuple[Array, Array]:
    """The characters of each key as numbers, and the column of each of the layout's positions."""
    found = _uniform_digits(mappings, layout)
    found = found or _uniform_digits(_as_digit_strings(mappings, layout), layout)
    assert found is not None
    return found


def bit_rows(outcomes: Any, layout: Layout, name: str) -> tuple[Array, Array | None]:
    """The layout's bits (rows, positions) of shots or of a mapping's keys, and the keys' values."""
    try:
        if isinstance(outcomes, ShotBits):
            _require_bits(outcomes, layout, 0)
            bits, first = outcomes.unpacked()[:, ::-1], layout.positions[0]
            if layout.positions == tuple(range(first, stop := first + len(layout.positions))):
                return bits[:, first:stop], None
            return bits.take(layout.positions, axis=1), None
        by_key, kept = _digits([outcomes], layout)
        return by_key.take(kept, axis=1), _values([outcomes])
    except _BadOutcomeError as error:
        raise ValueError(f"setting {name}: {error.problem}") from None


def checked_values(outcomes: Mapping, name: str) -> Array:
    """The numbers of a mapping, whatever its keys are."""
    try:
        return _values([outcomes])
    except _BadOutcomeError as error:
        raise ValueError(f"setting {name}: {error.problem}") from None


def _shown(value: Any) -> str:
    if isinstance(value, int) and abs(value) > 1e30:
        return f"of about 10^{log10(abs(value)):.0f}"
    return repr(value)


def _values(mappings: Sequence[Mapping]) -> Array:
    # struct converts twice as fast as NumPy, and never reads a string as a number.
    for code in "qd":
        try:
            packed = [struct.pack(f"{len(counts)}{code}", *counts.values()) for counts in mappings]
        except (struct.error, OverflowError, TypeError):
            continue
        values = np.frombuffer(b"".join(packed), code)
        if values.min() >= 0 and values.max() <= _LARGEST:
            return values
    raise next(
        _BadOutcomeError(
            row,
            f"outcome {key!r} has the count {_shown(value)}; it must be a finite number, 0 or more",
        )
        for row, counts in enumerate(mappings)
        for key, value in counts.items()
        if not (isinstance(value, Real) and value <= _LARGEST and not value < 0)
    )


def _uniform_digits(keys: Sequence[Any], layout: Layout) -> tuple[Array, Array] | None:
    """Parse all keys as one byte array, or return None unless all look like the first."""
    try:
        text = (",".join([",".join(row) for row in keys if row]) + ",").encode("ascii", "replace")
    except TypeError:
        return None
    pattern = np.frombuffer(text[: text.index(b",") + 1], np.uint8)
    digits = np.flatnonzero(pattern[:-1] != ord(" "))[::-1]
    if len(digits) < layout.least_width or len(digits) != (layout.width or len(digits)):
        return None
    num_keys = sum(map(len, keys))
    if len(text) != num_keys * len(pattern):
        return None
    kept = digits[list(layout.positions)]
    lowest, span = pattern.copy(), np.zeros_like(pattern)
    lowest[digits], span[digits] = _ZERO, 1 if layout.width else 9
    span[kept] = np.array(layout.radices) - 1
    # A character below its lowest wraps round to a large byte, so one comparison checks both ends.
    values = np.frombuffer(text, np.uint8) - np.frombuffer(lowest.tobytes() * num_keys, np.uint8)
    if (values > np.frombuffer(span.tobytes() * num_keys, np.uint8)).any():
        return None
    return values.reshape(num_keys, -1), kept


def are_decimal(keys: Sequence[str]) -> bool:
    """Whether these outcomes can only be integers written in base ten."""
    plain = all(re.fullmatch(r"0|[1-9][0-9]{0,17}", key) for key in keys)
    return plain and any(key.strip("01") for key in keys)


def named_bits(cell: str, are_signs: bool) -> str:
    """Such as 01 for "+1, -1", "+-" or "ge". Anything else stays as it is."""
    text = re.sub(r"[\s,;()\[\]|>\u27e9]", "", cell.lower())
    if re.fullmatch("[ge]+", text):
        return text.replace("g", "0").replace("e", "1")
    if are_signs and re.fullmatch(r"[+-]+|([+-]?1)+", text):
        signs = re.findall("[+-]?1" if "1" in text else ".", text)
        return "".join("01"[sign[0] == "-"] for sign in signs)
    return cell


def _as_digit_strings(mappings: Sequence[Mapping], layout: Layout) -> list[list[str]]:
    """Rewrite integer, hexadecimal and irregular keys as strings of `least_width` digits."""
    distinct = {key for counts in mappings for key in counts}
    decimal = bool(layout.width) and are_decimal([k for k in distinct if isinstance(k, str)])
    # A bare 1 beside signs could be either, so every outcome must bring its own sign or letter.
    named = all(isinstance(key, str) and re.match(r"\W*[-+geGE]", key) for key in distinct)
    rewritten: dict[Any, str] = {}
    for row, counts in enumerate(mappings):
        try:
            for key in counts.keys() - rewritten.keys():
                spelled = named_bits(key, True) if named else key
                rewritten[key] = _as_digit_string(spelled, layout, decimal)
        except ValueError as error:
            raise _BadOutcomeError(row, str(error)) from None
        if not layout.width and len({len(key) for key in counts if _is_spelled_out(key)}) > 1:
            raise _BadOutcomeError(row, "its outcomes have mixed widths")
    return [[rewritten[key] for key in counts] for counts in mappings]


def _is_spelled_out(key: Any) -> bool:
    return isinstance(key, str) and re.fullmatch(r"[0-9 ]+", key) is not None


def _as_digit_string(key: Any, layout: Layout, decimal: bool) -> str:
    width = layout.least_width
    if _is_spelled_out(key) and not decimal:
        digits = key.replace(" ", "")
    elif isinstance(key, str) and (decimal or re.fullmatch(r"0x[0-9a-f]+|0b[01]+", key.lower())):
        digits = f"{int(key, 0):0{width}b}"
    elif isinstance(key, Integral) and int(key) >= 0:
        digits = f"{int(key):0{width}b}"
    else:
        raise ValueError(f"outcome {key!r} is not a bit string, a 0x number or an integer")
    if len(digits) < width or len(digits) != (layout.width or len(digits)):
        raise ValueError(
            f"outcome {key!r} has a width of {len(digits)} where {width} bits are measured; "
            "every outcome needs one bit for each measured qubit, and if it has extra bits, "
            "qubits= names the measured ones"
        )
    if not digits.strip("01"):
        return digits[-width:]
    radices = dict(zip(layout.positions, layout.radices, strict=True))
    for position, digit in enumerate(reversed(digits)):
        if int(digit) >= radices.get(position, 2 if layout.width else 10):
            raise ValueError(f"outcome {key!r} has the digit {digit}, which cannot be measured")
    return digits[-width:]
