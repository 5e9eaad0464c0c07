"""The one parser of counts: from a source's outcomes to `Outcomes`, in any width.

A record is one run of one setting. Its source gives a mapping from outcomes to counts, an array
with a count for every outcome, or packed shots. Each becomes the list of the outcomes that
occurred. An outcome is the number whose digits are the qubits' results, with qubit 0 lowest. It is
held as bytes, the lowest first, so that it may have any number of bits.
"""

import re
import struct
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import groupby
from math import log10, prod
from numbers import Real
from typing import Any, TypeAlias, cast

import numpy as np

from .._core.kron import place_values
from .._core.linalg.blas import Array
from .._core.pooling import row_blocks, row_keys
from .outcome_names import are_decimal, as_digits, is_spelled_out, named_bits
from .shot_bits import Register, ShotBits

# Counts are parsed and checked this many cells at a time, so that they stay in the cache.
BATCH_CELLS = 2**16
# Beyond this a number is no count, and sums of such could overflow.
_LARGEST = 1e300
# Undoing a readout error leaves no outcome further below zero than this share of its record's sum.
MOST_NEGATIVE_SHARE = 0.1
# Up to this many digits, adding them one by one beats packing bits.
_MOST_ADDED_DIGITS = 16
# Records of up to so many shots are parsed together, and not tallied.
_MOST_JOINED_SHOTS = 64
_ZERO = ord("0")

# One record's outcomes, as a source gives them.
RawOutcomes: TypeAlias = Mapping[Any, Any] | Sequence[float] | Array | ShotBits


@dataclass(frozen=True)
class Layout:
    """Which digits of a source's outcomes are the results of the qubits that are kept."""

    positions: tuple[int, ...]  # counted from the right; that of qubit 0 first
    radices: tuple[int, ...]  # how many results each qubit has
    width: int | None  # how many digits an outcome has; None if other registers may add some

    @classmethod
    def of_bits(cls, width: int) -> "Layout":
        """Outcomes of so many bits, all of which are kept."""
        return cls(tuple(range(width)), (2,) * width, width)

    @cached_property
    def size(self) -> int:
        """How many outcomes the kept qubits have."""
        return prod(self.radices)

    @property
    def least_width(self) -> int:
        return self.width or max(self.positions, default=0) + 1

    @property
    def places(self) -> Array:
        return place_values(self.radices[::-1])[::-1]


def _num_bytes(size: int) -> int:
    """For one of `size` outcomes. Up to eight bytes, that is the size of an integer type."""
    needed = max(-(-(size - 1).bit_length() // 8), 1)
    return needed if needed > 8 else 1 << (needed - 1).bit_length()


def _as_codes(numbers: Array, size: int) -> Array:
    length = _num_bytes(size)
    return numbers.astype(f"<u{length}").view(np.uint8).reshape(-1, length)


def _padded(codes: Array, size: int) -> Array:
    whole = np.zeros((len(codes), _num_bytes(size)), np.uint8)
    whole[:, : codes.shape[1]] = codes
    return whole


@dataclass(frozen=True, eq=False)
class Outcomes:
    """The outcomes of some records, one record after another. An outcome may be listed again."""

    lengths: Array  # (records,): how many entries each has
    codes: Array  # (entries, bytes)
    counts: Array  # (entries,): integers, if they are known to be whole

    @classmethod
    def from_dense(cls, rows: Array) -> "Outcomes":
        """From counts (records, outcomes)."""
        occurred = rows != 0
        columns = np.broadcast_to(np.arange(rows.shape[1], dtype=np.uint32), rows.shape)
        return cls(
            occurred.sum(axis=1), _as_codes(columns[occurred], rows.shape[1]), rows[occurred]
        )

    @classmethod
    def joined(cls, parts: Sequence["Outcomes"]) -> "Outcomes":
        if len(parts) == 1:
            return parts[0]
        fields = zip(*((part.lengths, part.codes, part.counts) for part in parts), strict=True)
        return cls(*map(np.concatenate, fields))

    @cached_property
    def starts(self) -> Array:
        """Where each record begins, and where the last ends."""
        return np.concatenate([[0], self.lengths.cumsum()])

    @property
    def numbers(self) -> Array:
        """Each entry's outcome as an integer, which takes 64 bits at most."""
        return self.codes.view(f"<u{self.codes.shape[1]}")[:, 0]

    @property
    def has_repeats(self) -> bool:
        """Whether some entry stands for other than one shot."""
        return bool((self.counts != 1).any())

    def bits(self, width: int) -> Array:
        """Each entry's outcome as bits (entries, qubits), with qubit 0 first."""
        return np.unpackbits(self.codes, axis=1, count=width, bitorder="little")

    def part(self, records: slice) -> "Outcomes":
        """A view of some consecutive records."""
        first, stop, _ = records.indices(len(self.lengths))
        entries = slice(self.starts[first], self.starts[stop])
        return Outcomes(self.lengths[records], self.codes[entries], self.counts[entries])

    def record(self, index: int) -> "Outcomes":
        return self.part(slice(index, index + 1))

    def per_record(self, operation: np.ufunc, values: Array) -> Array:
        """A sum or a maximum over each record's entries, which is 0 for an empty record."""
        filled, result = self.lengths > 0, np.zeros(len(self.lengths))
        if len(values):
            result[filled] = operation.reduceat(values, self.starts[:-1][filled], dtype=float)
        return result

    @cached_property
    def totals(self) -> Array:
        """The sum of each record's counts."""
        return self.per_record(np.add, self.counts)

    def dense(self, size: int) -> Array:
        """Counts (records, outcomes), of all the `size` outcomes."""
        count = len(self.lengths)
        cells = np.repeat(np.arange(0, count * size, size), self.lengths)
        np.add(cells, self.numbers, out=cells, casting="unsafe")
        dense = np.bincount(cells, self.counts, count * size)
        return dense.reshape(count, size).astype(float, copy=False)

    def dense_blocks(self, size: int) -> Iterator[tuple[slice, Array]]:
        """The same for as many records at a time as fit the cache."""
        for records in row_blocks(len(self.lengths), size, BATCH_CELLS):
            yield records, self.part(records).dense(size)

    def with_entries(self, records: list[int], numbers: list[int], counts: Array) -> "Outcomes":
        """The same with one more entry in each of these distinct records."""
        ends, lengths = self.starts[1:][records], self.lengths.copy()
        lengths[records] += 1
        added = _as_codes(np.array(numbers), 256 ** self.codes.shape[1])
        codes = np.insert(self.codes, ends, added, axis=0)
        return Outcomes(lengths, codes, np.insert(self.counts.astype(float), ends, counts))

    def compact(self) -> "Outcomes":
        """The same without counts of zero, and with whole counts in the least type that serves."""
        lengths, codes, counts = self.lengths, self.codes, self.counts
        if np.count_nonzero(counts) < len(counts):
            occurred = counts != 0
            lengths = self.per_record(np.add, occurred).astype(np.intp)
            codes, counts = codes[occurred], counts[occurred]
        if counts.dtype.kind != "u" and (largest := counts.max(initial=0)) < 2**32:
            whole = counts.clip(0).astype(np.min_scalar_type(int(largest)))
            counts = whole if (whole == counts).all() else counts
        return Outcomes(lengths, codes, counts)

    def distinct(self) -> tuple[Array, Array]:
        """The codes of all the records together, each once and in ascending order, and counts."""
        keys = self.numbers if self.codes.shape[1] <= 8 else row_keys(self.codes[:, ::-1])
        _, first, place_of = np.unique(keys, return_index=True, return_inverse=True)
        return self.codes[first], np.bincount(place_of, self.counts, len(first))

    def as_shot_bits(self, width: int) -> ShotBits:
        """All the entries as one record of a source, which parses to them again."""
        return ShotBits((Register(self.codes[:, : -(-width // 8)][:, ::-1], width),), self.counts)


class _BadOutcomeError(Exception):
    """What is wrong, and in which of some consecutive records."""

    def __init__(self, row: int, problem: str) -> None:
        self.row, self.problem = row, problem


def parse_outcomes(
    records: Sequence[RawOutcomes],
    layouts: Sequence[Layout],
    name: Callable[[int], str],
    are_shares: bool = False,
) -> Outcomes:
    """Check each record, and keep the digits that its layout names. A mapping keeps its order.

    Args:
        records: For each record, a mapping, a full array of counts, or `ShotBits`.
        layouts: One for each record.
        name: What an error calls the setting of a record.
        are_shares: Whether even whole numbers are known to be no counts, and so may be negative.
    """
    parts, start = [], 0
    for (kind, layout), run in groupby(zip(map(type, records), layouts, strict=True)):
        stop = start + sum(1 for _ in run)
        read: Any = _from_bits if kind is ShotBits else _from_arrays
        read = _from_mappings if issubclass(kind, Mapping) else read
        try:
            parts.append(part := read(records[start:stop], layout))
            if part.counts.dtype.kind != "u" and part.counts.min(initial=0) < 0:
                _require_quasi_probabilities(part, records[start:stop], are_shares)
        except _BadOutcomeError as error:
            raise ValueError(f"setting {name(start + error.row)}: {error.problem}") from None
        start = stop
    return Outcomes.joined(parts)


def count_rows(
    records: Sequence[RawOutcomes], layouts: Sequence[Layout], name: Callable[[int], str]
) -> Array:
    """The same as counts (records, outcomes), for few qubits."""
    return parse_outcomes(records, layouts, name).dense(layouts[0].size)


def outcome_bits(counts: Mapping, layout: Layout, name: str) -> Array:
    """The kept bits (outcomes, qubits) of each of a mapping's keys, in their order."""
    return parse_outcomes([counts], [layout], lambda _: name, True).bits(len(layout.positions))


def _require_quasi_probabilities(outcomes: Outcomes, records: Sequence, are_shares: bool) -> None:
    """A negative entry must be what a readout mitigator leaves: small, and no whole count."""
    lowest = outcomes.per_record(np.minimum, outcomes.counts)
    is_wrong = lowest < np.minimum(-MOST_NEGATIVE_SHARE * outcomes.totals, 0)
    if not are_shares:
        is_wrong |= (lowest < 0) & (outcomes.per_record(np.add, outcomes.counts % 1) == 0)
    if is_wrong.any():
        row = int(is_wrong.argmax())
        if not isinstance(records[row], Mapping):
            raise _BadOutcomeError(row, "counts must be finite and not negative")
        raise _bad_count(row, *min(records[row].items(), key=lambda item: item[1]))


def checked_shots(counts: Array, name: Callable[[int], str]) -> Array:
    """The total of each row of counts (components, rows, outcomes), which must all be usable."""
    if counts.dtype.kind not in "iuf":
        raise ValueError(f"counts must be real numbers, not of type {counts.dtype}")
    shots = np.empty(counts.shape[1])
    exact = np.int64 if counts.dtype.kind == "i" else float  # integers sum faster unconverted
    for rows in row_blocks(counts.shape[1], counts.shape[2], BATCH_CELLS):
        block = counts[:, rows]
        shots[rows] = block.sum(axis=(0, 2), dtype=exact)
        if not (block.min() >= 0 and (exact is not float or shots[rows].max() < np.inf)):
            records = list(np.hstack(list(block)))
            try:
                _require_finite(np.array(records))
                _require_quasi_probabilities(Outcomes.from_dense(np.array(records)), records, False)
            except _BadOutcomeError as error:
                raise ValueError(
                    f"setting {name(rows.start + error.row)}: {error.problem}"
                ) from None
    require_shots(shots, name)
    return shots


def require_shots(shots: Array, name: Callable[[int], str]) -> None:
    """Raise `ValueError` for a setting that is listed but was never measured."""
    if np.count_nonzero(shots) < len(shots):
        raise ValueError(
            f"setting {name(int(shots.argmin()))} has zero shots; measure it, or leave it out to "
            "fit the rest as incomplete data"
        )


def _encoded(digits: Array, columns: Sequence[int] | Array, layout: Layout) -> Array:
    """The codes of outcomes (entries, digits), whose kept digits stand in these columns."""
    if len(columns) > _MOST_ADDED_DIGITS and max(layout.radices) == 2:
        packed = np.packbits(digits.take(columns, axis=1), axis=1, bitorder="little")
        return _padded(packed, layout.size)
    if layout.size >= 2**63:
        raise _BadOutcomeError(0, "it has too many qudits to be held; keep fewer with qubits=")
    kind = np.int32 if layout.size < 2**31 else np.int64
    numbers: Array = np.zeros(len(digits), kind)
    for column, place in zip(columns, layout.places.astype(kind), strict=True):
        numbers += digits[:, column] * place
    return _as_codes(numbers, layout.size)


def _as_one_record(records: Sequence[ShotBits]) -> tuple[ShotBits, list[int]] | None:
    """Short records of one plain register as one, and their lengths; None for any others."""
    if len(records) < 2 or len(records[0]) > _MOST_JOINED_SHOTS:
        return None
    width = records[0].num_bits
    arrays = [
        register.array
        for bits in records
        if bits.counts is None and bits.kept is None
        for register in bits.registers
        if register.num_bits == width and len(bits.registers) == 1
    ]
    if len(arrays) < len(records) or len({array.shape[1] for array in arrays}) > 1:
        return None
    return ShotBits((Register(np.concatenate(arrays), width),)), list(map(len, arrays))


def _from_bits(records: Sequence[ShotBits], layout: Layout) -> Outcomes:
    if joined := _as_one_record(records):
        records = [joined[0]]
    for row, bits in enumerate(records):
        if bits.num_bits < layout.least_width or bits.num_bits != (layout.width or bits.num_bits):
            raise _BadOutcomeError(
                row,
                f"it has {bits.num_bits} bits, not {layout.least_width}"
                + "; qubits= names the measured ones" * (bits.num_bits > layout.least_width),
            )
    if joined:
        return replace(_each_shot(joined[0], layout), lengths=np.array(joined[1]))
    if layout.size > max(256, len(records[0])):  # few outcomes will repeat
        return Outcomes.joined([_each_shot(bits, layout) for bits in records])
    places = tuple(layout.places.tolist())
    tallies = np.array([bits.tally(layout.positions, places, layout.size) for bits in records])
    are_whole = all(bits.counts is None for bits in records)
    return Outcomes.from_dense(tallies.astype(np.int64) if are_whole else tallies)


def _each_shot(bits: ShotBits, layout: Layout) -> Outcomes:
    shots, width = bits.only_kept(), len(layout.positions)
    is_whole_register = len(shots.registers) == 1 and layout.positions == tuple(range(width))
    if is_whole_register and layout.size == 2**width:  # its bytes need only be turned round
        codes = _padded(shots.registers[0].array[:, ::-1][:, : -(-width // 8)], layout.size)
        codes[:, (width - 1) // 8] &= 255 >> -width % 8
    else:
        codes = _encoded(shots.unpacked()[:, ::-1], layout.positions, layout)
    counts = np.ones(len(codes), np.uint8) if shots.counts is None else shots.counts
    return Outcomes(np.array([len(codes)]), codes, counts)


def _require_finite(rows: Array) -> None:
    if not (usable := (np.abs(rows) <= _LARGEST).all(axis=1)).all():
        raise _BadOutcomeError(int(usable.argmin()), "counts must be finite and not negative")


def _from_arrays(arrays: Sequence[Any], layout: Layout) -> Outcomes:
    width = layout.least_width
    for row, array in enumerate(arrays):
        numeric = isinstance(array, np.ndarray) and array.ndim == 1 and array.dtype.kind in "iuf"
        listed = isinstance(array, list | tuple) and all(isinstance(x, Real) for x in array)
        if not (numeric or listed) or len(array) != 2**width:
            raise _BadOutcomeError(
                row,
                f"counts must map outcomes to numbers, or list all 2^{width} in order; single "
                "shots take an array of the shape (shots, qubits)",
            )
        if listed and not all(abs(number) <= _LARGEST for number in array):
            raise _BadOutcomeError(row, "counts must be finite and not negative")
    _require_finite(values := np.array(arrays, dtype=float))
    whole = Outcomes.from_dense(values)
    if layout == Layout.of_bits(width):
        return whole
    numbers = (np.arange(2**width)[:, None] >> np.array(layout.positions) & 1) @ layout.places
    return Outcomes(whole.lengths, _as_codes(numbers[whole.numbers], layout.size), whole.counts)


def _from_mappings(mappings: Sequence[Mapping], layout: Layout) -> Outcomes:
    lengths = np.array(list(map(len, mappings)))
    if not lengths.any():
        return Outcomes(lengths, _padded(np.zeros((0, 1)), layout.size), np.zeros(0, np.uint8))
    found = _uniform_digits(mappings, layout)
    found = found or _uniform_digits(_as_digit_strings(mappings, layout), layout)
    assert found is not None
    return Outcomes(lengths, _encoded(*found, layout), _values(mappings))


def checked_values(outcomes: Mapping, name: str) -> Array:
    """The numbers of a mapping, whatever its keys are."""
    try:
        return _values([outcomes])
    except _BadOutcomeError as error:
        raise ValueError(f"setting {name}: {error.problem}") from None


def _bad_count(row: int, outcome: Any, count: Any) -> _BadOutcomeError:
    is_huge = isinstance(count, int) and abs(count) > 1e30
    shown = f"of about 10^{log10(abs(count)):.0f}" if is_huge else repr(count)
    return _BadOutcomeError(
        row, f"outcome {outcome!r} has the count {shown}; it must be a finite number, 0 or more"
    )


def _values(mappings: Sequence[Mapping]) -> Array:
    # struct converts twice as fast as NumPy, and never reads a string as a number.
    for code in "qd":
        try:
            packed = [struct.pack(f"{len(counts)}{code}", *counts.values()) for counts in mappings]
        except (struct.error, OverflowError, TypeError):
            continue
        values = np.frombuffer(b"".join(packed), code)
        if code == "q" or np.abs(values).max() <= _LARGEST:
            return values
    raise next(
        _bad_count(row, outcome, count)
        for row, counts in enumerate(mappings)
        for outcome, count in counts.items()
        if not (isinstance(count, Real) and abs(cast(float, count)) <= _LARGEST)
    )


def _uniform_digits(keys: Sequence[Any], layout: Layout) -> tuple[Array, Array] | None:
    """The keys' characters as digits (keys, characters), and the columns of the kept ones.

    All the keys are parsed as one array of bytes. That gives None unless they look like the first.
    """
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
        if not layout.width and len({len(key) for key in counts if is_spelled_out(key)}) > 1:
            raise _BadOutcomeError(row, "its outcomes have mixed widths")
    return [[rewritten[key] for key in counts] for counts in mappings]


def _as_digit_string(key: Any, layout: Layout, decimal: bool) -> str:
    digits = as_digits(key, width := layout.least_width, decimal)
    if len(digits) < width or len(digits) != (layout.width or len(digits)):
        raise ValueError(
            f"outcome {key!r} has a width of {len(digits)} where {width} bits are measured; "
            "every outcome needs one bit for each measured qubit, and if it has extra bits, "
            "qubits= names the measured ones"
            + ". If it is a leaked shot, pass select={'leaked': False}"
            * (key in ("2", "3"))
        )
    if not digits.strip("01"):
        return digits[-width:]
    radices = dict(zip(layout.positions, layout.radices, strict=True))
    for position, digit in enumerate(reversed(digits)):
        if int(digit) >= radices.get(position, 2 if layout.width else 10):
            raise ValueError(f"outcome {key!r} has the digit {digit}, which cannot be measured")
    return digits[-width:]
