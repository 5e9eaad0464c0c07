"""Figures that are averages of a score over shots, with a readout undone on each shot.

A score s of the true bits becomes s A^-1 on the bits that were read, one qubit at a time. The noise
of the calibration A follows by the delta method, from d(A^-1) = -A^-1 dA A^-1.

As in `Shots`, a record is one run of a setting, and an entry is one outcome that a record lists.
"""

from collections.abc import Iterable, Sequence
from functools import cached_property
from itertools import accumulate
from typing import NamedTuple, cast

import numpy as np

from .._core.linalg.blas import Array
from .._core.pauli_weights import on_each_qubit
from .._core.pooling import number_rows, row_blocks, rows_by_number
from .._core.stabilizers import all_bit_strings
from .._data.labels import MEASURE_LETTERS
from .._data.outcomes import Outcomes
from .._data.readout.calibration import Calibration
from .._data.run import CorrectedRun
from .._data.shots import Shots

# Stands in for a factor of zero, so that a product can be divided by it again.
_NEARLY_ZERO = 1e-30
_BITS_OF_BYTES = all_bit_strings(8)
_LETTERS = np.frombuffer(MEASURE_LETTERS.encode(), np.uint8)


def has_pauli_shots(run: CorrectedRun) -> bool:
    """Whether these are the outcomes of a state along the Pauli axes, or of a parity scan."""
    shots = run.measurements
    return isinstance(shots, Shots) and not shots.prepared and shots.signed_axes is not None


class Setting(NamedTuple):
    """The records of one setting."""

    label: str  # of X, Y and Z, with qubit 0 last
    angle: float | None  # in a parity scan
    records: Array

    @property
    def name(self) -> str:
        return self.label if self.angle is None else f"the angle {self.angle:.4g}"


class Reading(NamedTuple):
    """Records whose bits mean the same on some qubits."""

    records: Array
    calibration: Calibration | None
    is_negative: Array  # for each of those qubits, whether it was read along the negative axis


class PauliShots:
    """The records of all the sources of a run that `has_pauli_shots`, side by side."""

    def __init__(self, run: CorrectedRun) -> None:
        sources = [cast(Shots, each.measurements) for each in run.sources]
        sizes = [len(each.settings) for each in sources]

        def joined(arrays: Iterable[Array | None], default: float) -> Array:
            pairs = zip(arrays, sizes, strict=True)
            return np.concatenate([np.full(n, default) if x is None else x for x, n in pairs])

        self.width, self.outcomes = (
            len(sources[0].measured),
            Outcomes.joined([each.outcomes for each in sources]),
        )
        self._signed = joined((each.signed_axes for each in sources), 0).astype(np.uint8)
        signed = np.ascontiguousarray(self._signed[:, ::-1].T)
        self.axes = signed >> 1  # (qubits, records), with qubit 0 first: 0, 1, 2 for Z, X, Y
        self._is_negative = negative == 1 if (negative := signed & 1).any() else None
        self._angles = joined((each.angles for each in sources), np.nan)
        self.calibrations = list(dict.fromkeys(each.calibration for each in run.sources))
        numbers = [self.calibrations.index(each.calibration) for each in run.sources]
        self.calibration_of = np.repeat(numbers, sizes)
        self.twirl_of = joined((each.twirl_of for each in sources), -1)
        # Rounds, or else repeats. A source that has neither counts as one more block.
        names = [each.blocks or ("",) for each in sources]
        self.blocks = list(dict.fromkeys(name for each in names for name in each))
        places = {name: place for place, name in enumerate(self.blocks)}
        self.block_of = np.concatenate(
            [
                np.array([places[name] for name in of_source])[
                    np.zeros(size, int) if each.block_of is None else each.block_of
                ]
                for each, of_source, size in zip(sources, names, sizes, strict=True)
            ]
        )
        self._have_shots = self.outcomes.totals > 0
        self._are_single = bool((self.outcomes.lengths == 1).all())  # as a shadow's snapshots are
        self.is_twirled = bool(self.twirl_of.max() > 0)
        self.has_rounds, self._sources = not sources[0].places, sources

    def place(self, record: int) -> str:
        """Where a record stood in the sources, for messages."""
        places = [x for each in self._sources for x in each.places or [""] * len(each.settings)]
        return places[record] or f"round {self.blocks[self.block_of[record]]}"

    @cached_property
    def by_byte(self) -> Array:
        """The outcomes (bytes, entries), so that a term of few qubits reads only its own."""
        return np.ascontiguousarray(self.outcomes.codes.T)

    @cached_property
    def setting_of(self) -> Array:
        """For each record, its number among the distinct settings."""
        if np.isnan(self._angles).all():
            return number_rows(self._signed)
        return number_rows(
            np.hstack([self._signed, self._angles.astype(">f8")[:, None].view("u1")])
        )

    def settings(self) -> list[Setting]:
        """The distinct ones. An axis and its negative differ."""
        return [
            Setting(
                _LETTERS[self._signed[records[0]] >> 1].tobytes().decode(),
                None if np.isnan(angle := float(self._angles[records[0]])) else angle,
                records,
            )
            for records in rows_by_number(self.setting_of)
        ]

    def measuring(self, qubits: Array, axes: Array) -> Array:
        """The records that have these axes on these qubits, and some shots."""
        agrees = self._have_shots.copy()
        for qubit, axis in zip(qubits.tolist(), axes.tolist(), strict=True):
            agrees &= self.axes[qubit] == axis
        return np.flatnonzero(agrees)

    def readings(self, records: Array, qubits: Array) -> list[Reading]:
        """These records, by their calibration and the signs of these qubits' axes."""
        if self._is_negative is None and len(self.calibrations) == 1:
            return [Reading(records, self.calibrations[0], np.zeros(len(qubits), bool))]
        signs = np.zeros((len(records), len(qubits)), bool)
        if self._is_negative is not None:
            signs = self._is_negative[np.ix_(qubits, records)].T
        numbers = self.calibration_of[records]
        return [
            Reading(records[rows], self.calibrations[numbers[rows[0]]], signs[rows[0]])
            for rows in rows_by_number(number_rows(np.column_stack([numbers, signs])))
        ]

    def entries(self, records: Array) -> Array:
        """Those of these records, one record after another."""
        if self._are_single:
            return records
        starts, lengths = self.outcomes.starts[records], self.outcomes.lengths[records]
        return np.arange(lengths.sum()) + np.repeat(starts - lengths.cumsum() + lengths, lengths)


class Sample:
    """The shots of some records, over which a score is averaged."""

    def __init__(self, source: PauliShots, name: str, records: Array) -> None:
        self.source, self.name, self.records = source, name, records
        self.entries = source.entries(records)
        self.shots = source.outcomes.counts.take(self.entries).astype(float)
        self.total = float(self.shots.sum())

    def mean(self, scores: Array) -> float:
        return float(np.einsum("i,i", self.shots, scores)) / self.total

    def by_record(self, values: Array) -> Array:
        """The sum of some value over the shots of each record."""
        record_of = np.arange(len(self.records)).repeat(self.source.outcomes.lengths[self.records])
        return np.bincount(record_of, self.shots * values, len(self.records))


class Term(NamedTuple):
    """One score on a sample."""

    sample: Sample
    scores: Array  # of each entry
    slopes: dict[Calibration, Array]  # of the mean, against each calibration's entries
    reach: float  # how far from the mean an outcome that never occurred could lie

    @property
    def mean(self) -> float:
        return self.sample.mean(self.scores)


class _Scored(NamedTuple):
    """A score on the shots of one `Reading`."""

    scores: Array
    couplings: Array | None  # [q, r, b] sums the shots that read b on q, scored as if r
    extremes: Sequence[float]  # of the score, over all outcomes


class _ReadShots:
    """The shots of one `Reading` of some qubits."""

    def __init__(self, sample: Sample, place: slice, reading: Reading, qubits: Array) -> None:
        self._source, self._qubits = sample.source, qubits
        self._entries, self._shots = sample.entries[place], sample.shots[place]
        self.calibration = calibration = reading.calibration
        self._is_negative = reading.is_negative
        self._needs_slopes = calibration is not None and calibration.shots is not None
        self._undo: Array = np.tile(np.eye(2), (len(qubits), 1, 1))
        if calibration:
            self._undo = np.linalg.inv(calibration.matrices[qubits])

    def slopes(self, couplings: Array) -> Array:
        """Those of the sum of the scores, against the entries of the whole calibration."""
        slopes = np.zeros((self._source.width, 2, 2))
        slopes[self._qubits] = -couplings @ self._undo.swapaxes(1, 2)
        return slopes

    def products(self, factors: Iterable[Array], extremes: Sequence[float]) -> _Scored:
        """A sum of products, each of a factor (qubits, true bit) for every qubit.

        The product over the eight qubits of a byte is looked up in a table of its 256 values.
        """
        used, byte_of = np.unique(self._qubits // 8, return_inverse=True)
        values = np.array([self._source.by_byte[byte].take(self._entries) for byte in used])
        slots, starts = (byte_of, self._qubits % 8), 256 * np.arange(len(used))[:, None]
        scores, couplings = np.zeros(len(self._shots)), np.zeros(self._undo.shape)
        for factor in factors:
            of_true_bit = np.where(self._is_negative[:, None], factor[:, ::-1], factor)
            read = np.einsum("qt,qtr->qr", of_true_bit, self._undo)
            read[np.abs(read) < _NEARLY_ZERO] = _NEARLY_ZERO
            of_bits, tables = np.ones((len(used), 8, 2)), np.ones((len(used), 1))
            of_bits[slots] = read
            for bit in range(8):
                tables = (of_bits[:, bit, :, None] * tables[:, None]).reshape(len(used), -1)
            for rows in row_blocks(len(scores), len(used), 2**18):
                cells = values[:, rows] + starts
                scores[rows] += (products := tables.take(cells).prod(axis=0))
                if self._needs_slopes:
                    weighted = np.tile(self._shots[rows] * products, len(used))
                    by_value = np.bincount(cells.ravel(), weighted, tables.size).reshape(-1, 256)
                    sums = [(by_value @ bits)[slots] for bits in (~_BITS_OF_BYTES, _BITS_OF_BYTES)]
                    couplings += read[:, :, None] * (np.transpose(sums) / read)[:, None]
        return _Scored(scores, couplings if self._needs_slopes else None, extremes)

    def tabulated(self, scores: Array) -> _Scored:
        places = 1 << np.arange(len(self._undo))
        read = scores[np.arange(len(scores)) ^ (places @ self._is_negative)]
        read = on_each_qubit(self._undo.swapaxes(1, 2), read) if self.calibration else read
        outcomes, couplings = self._source.outcomes.numbers[self._entries].astype(np.intp), None
        if self._needs_slopes:
            as_if = read[np.array([outcomes[:, None] & ~places, outcomes[:, None] | places])]
            bits = outcomes[:, None] & places != 0
            couplings = np.einsum("s,rsq,bsq->qrb", self._shots, as_if, np.array([~bits, bits]))
        # Among so many outcomes most never occur, and their spread stands for the extremes.
        wide = len(scores) > self._shots.sum()
        extremes = (-read.std(), read.std()) if wide else (read.min(), read.max())
        return _Scored(read[outcomes], couplings, extremes)


class Scorer:
    """Scores the shots of some records, each with its own readout undone.

    A score depends on the bits of the `qubits` alone, which are all by default.
    """

    def __init__(
        self, source: PauliShots, name: str, records: Array, qubits: Array | None = None
    ) -> None:
        self._qubits = np.arange(source.width) if qubits is None else qubits
        readings = source.readings(records, self._qubits)
        self._sample = Sample(source, name, np.concatenate([each.records for each in readings]))
        sizes = [source.outcomes.lengths[each.records].sum() for each in readings[:-1]]
        ends = [0, *accumulate(sizes), None]
        self._parts = [
            _ReadShots(self._sample, slice(start, end), reading, self._qubits)
            for reading, start, end in zip(readings, ends, ends[1:], strict=False)
        ]

    @classmethod
    def of_setting(cls, source: PauliShots, setting: Setting) -> "Scorer":
        return cls(source, setting.name, setting.records)

    def _term(self, scored: Sequence[_Scored]) -> Term:
        scores = np.concatenate([each.scores for each in scored])
        slopes: dict[Calibration, Array] = {}
        for part, each in zip(self._parts, scored, strict=True):
            if part.calibration and each.couplings is not None:
                slope = part.slopes(each.couplings) / self._sample.total
                slopes[part.calibration] = slopes.get(part.calibration, 0) + slope
        reach = np.abs(np.array([each.extremes for each in scored]) - self._sample.mean(scores))
        return Term(self._sample, scores, slopes, float(reach.max()))

    def parity(self, mask: Array | None = None) -> Term:
        """The Pauli on the scorer's qubits, or on those of them that are in this mask."""
        acts = np.ones(len(self._qubits), bool) if mask is None else mask
        signs = np.where(acts[:, None], [1.0, -1.0], 1.0)
        return self._term([part.products([signs], (-1, 1)) for part in self._parts])

    def population(self, outcomes: Sequence[str]) -> Term:
        """The chance of any of these bit strings."""
        factors = [np.eye(2)[list(map(int, each[::-1]))] for each in outcomes]
        return self._term([part.products(factors, (0, 1)) for part in self._parts])

    def tabulated(self, scores: Array) -> Term:
        """Any score of all the qubits, given for all the 2^n true outcomes."""
        return self._term([part.tabulated(scores) for part in self._parts])


class Sum(NamedTuple):
    """constant + sum of weight x mean, over some terms."""

    constant: float
    terms: list[tuple[float, Term]]
    other_variance: float = 0.0  # that of the choice of the terms, or of a measured constant

    @property
    def value(self) -> float:
        return self.constant + sum(weight * term.mean for weight, term in self.terms)


def weighted_sum(weights: Iterable[float], sums: Iterable[Sum]) -> Sum:
    """Of sums whose `other_variance`s are independent."""
    parts = list(zip(map(float, weights), sums, strict=True))
    return Sum(
        sum(w * part.constant for w, part in parts),
        [(w * weight, term) for w, part in parts for weight, term in part.terms],
        sum(w**2 * part.other_variance for w, part in parts),
    )
