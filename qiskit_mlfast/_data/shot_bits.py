"""A setting's shots as a Sampler packs them, counted without a string for each."""

from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from .._core.linalg.blas import Array

_BYTES = np.arange(256)


class Register(NamedTuple):
    """Bytes of shape (shots, bytes), with bit 0 the lowest of the last."""

    array: Array
    num_bits: int
    name: str = ""


@dataclass(frozen=True, slots=True)
class ShotBits:
    """One setting's registers, lowest first."""

    registers: tuple[Register, ...]
    counts: Array | None = None  # how often each row of bits occurred, if not once
    kept: Array | None = None  # which rows a selection kept; marking them spares a copy

    @classmethod
    def from_columns(cls, bits: Array) -> "ShotBits":
        """From an array (shots, qubits) of zeros and ones, whose column j is qubit j."""
        packed = np.packbits(bits, axis=1, bitorder="little")[:, ::-1]
        return cls((Register(packed, bits.shape[1]),))

    def __len__(self) -> int:
        """The rows of bits, kept or not."""
        return len(self.registers[0].array)

    @property
    def num_shots(self) -> float:
        if self.counts is not None:
            return float((self.counts if self.kept is None else self.counts[self.kept]).sum())
        return len(self) if self.kept is None else int(np.count_nonzero(self.kept))

    def only_kept(self) -> "ShotBits":
        """The same without the rows that a selection dropped."""
        if (kept := self.kept) is None:
            return self
        registers = (each._replace(array=each.array.compress(kept, 0)) for each in self.registers)
        return ShotBits(tuple(registers), None if self.counts is None else self.counts[kept])

    def bit(self, position: int) -> Array:
        """One bit of every shot, kept or not."""
        for register in self.registers:
            if position < register.num_bits:
                return register.array[:, -1 - position // 8] & (1 << position % 8) != 0
            position -= register.num_bits
        raise ValueError(f"the shots have only {self.num_bits} bits")

    @property
    def num_bits(self) -> int:
        return sum(register.num_bits for register in self.registers)

    def tally(self, positions: tuple[int, ...], places: tuple[int, ...], size: int) -> Array:
        """How many shots give each value of sum_k places_k * bit(positions_k)."""
        tables = _byte_tables(tuple(each.num_bits for each in self.registers), positions, places)
        if len(tables) == 1:
            ((register, byte, table),) = tables
            per_byte = self._count(self.registers[register].array[:, byte], 256)
            return np.bincount(table, per_byte, size)
        values = sum(
            table[self.registers[register].array[:, byte]] for register, byte, table in tables
        )
        return self._count(np.asarray(values), size)

    def _count(self, values: Array, size: int) -> Array:
        if self.kept is None:
            return np.bincount(values, self.counts, size)
        # Moving the kept shots to bins of their own is several times faster than picking them out.
        moved = self.kept * np.min_scalar_type(2 * size).type(size) + values
        return np.bincount(moved, self.counts, 2 * size)[size:]

    def unpacked(self) -> Array:
        """(shots, bits), with bit 0 last."""
        registers = [each for each in self.only_kept().registers[::-1] if each.num_bits]
        return np.hstack([np.unpackbits(array, axis=1)[:, -bits:] for array, bits, _ in registers])

    def _bit_strings(self) -> Array:
        return np.ascontiguousarray(self.unpacked() + ord("0")).view(f"S{self.num_bits}").ravel()

    def memory(self) -> list[str]:
        """A bit string for each shot."""
        return self._bit_strings().astype(str).tolist()

    def as_counts(self) -> dict[str, int]:
        """How often each bit string occurs among the rows."""
        outcomes, counts = np.unique(self._bit_strings(), return_counts=True)
        return dict(zip(outcomes.astype(str).tolist(), counts.tolist(), strict=True))


@lru_cache(maxsize=64)
def _byte_tables(
    widths: tuple[int, ...], positions: tuple[int, ...], places: tuple[int, ...]
) -> list[tuple[int, int, Array]]:
    """For each byte that holds a wanted bit: its register, its column, and its share by value."""
    starts = np.cumsum([0, *widths])
    tables: dict[tuple[int, int], Array] = {}
    for position, place in zip(positions, places, strict=True):
        register = int(np.searchsorted(starts, position, side="right")) - 1
        byte, bit = divmod(position - int(starts[register]), 8)
        key = register, -1 - byte
        tables[key] = tables.get(key, 0) + place * (_BYTES >> bit & 1)
    return [(*key, table) for key, table in tables.items()]
