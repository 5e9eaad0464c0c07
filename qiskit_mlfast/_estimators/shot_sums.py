"""Figures that are averages of a score over shots, with a readout undone on each shot.

A score s of the true bits becomes s A^-1 on the bits that were read, one qubit at a time. The noise
of the calibration A follows by the delta method, from d(A^-1) = -A^-1 dA A^-1.
"""

from collections.abc import Iterable, Sequence
from itertools import chain, product
from typing import NamedTuple, cast

import numpy as np

from .._core.linalg.blas import Array
from .._core.pauli_weights import on_each_qubit
from .._core.pooling import row_blocks
from .._data.labels import MEASURE_LETTERS
from .._data.outcomes import Outcomes
from .._data.readout.calibration import Calibration
from .._data.run import CorrectedRun
from .._data.shots import Shots

# Stands in for a factor of zero, so that a product can be taken by logarithms and divided again.
_NEARLY_ZERO = 1e-30


class Record(NamedTuple):
    """Some shots of a setting, and what they share."""

    outcomes: Outcomes
    block: str | None  # a round or a repeat
    place: str  # where a repeat stood in the sources; empty for a round
    calibration: Calibration | None
    twirl: int  # which randomisation it is; -1 if it was not twirled


class Setting(NamedTuple):
    """The records of one setting along the Pauli axes, whose bits are unpacked only on demand."""

    label: str  # of X, Y and Z, with qubit 0 last
    angle: float | None  # in a parity scan
    is_negative: Array  # for each qubit, whether it was read along the negative axis
    records: list[Record]

    @property
    def shots(self) -> float:
        return sum(float(record.outcomes.totals[0]) for record in self.records)

    @property
    def name(self) -> str:
        return self.label if self.angle is None else f"the angle {self.angle:.4g}"


def pauli_settings(run: CorrectedRun) -> list[Setting]:
    """The distinct settings of a state's `Shots`, whose `signed_axes` are known."""
    settings: dict[tuple, Setting] = {}
    for source in run.sources:
        shots = cast(Shots, source.measurements)
        assert shots.signed_axes is not None
        for indices in shots.records_by_setting():
            axes, is_negative = divmod(signed := shots.signed_axes[indices[0]], 2)
            label = np.frombuffer(MEASURE_LETTERS.encode(), np.uint8)[axes].tobytes().decode()
            turn = np.nan if shots.angles is None else float(shots.angles[indices[0]])
            new = Setting(label, None if np.isnan(turn) else turn, is_negative[::-1] == 1, [])
            settings.setdefault((signed.tobytes(), new.angle), new).records.extend(
                Record(
                    shots.outcomes.record(index),
                    None if shots.block_of is None else shots.blocks[shots.block_of[index]],
                    shots.places[index] if shots.places else "",
                    source.calibration,
                    -1 if shots.twirl_of is None else int(shots.twirl_of[index]),
                )
                for index in indices
            )
    return list(settings.values())


class Sample:
    """The shots of one setting, a record after another."""

    def __init__(self, name: str, records: Sequence[Record]) -> None:
        self.name, self.records = name, records
        self.shots = np.concatenate([record.outcomes.counts for record in records]).astype(float)
        self.total = float(self.shots.sum())

    def shot_variance(self, scores: Array) -> float:
        """Of the mean, if the shots are independent.

        A lone shot shows no spread about itself, so it is measured from zero.
        """
        if self.total < 2:
            return float(scores @ scores)
        return float(self.shots @ (scores - self.mean(scores)) ** 2) / self.total / (self.total - 1)

    def mean(self, scores: Array) -> float:
        return float(self.shots @ scores) / self.total


class Term(NamedTuple):
    """One score on the shots of one setting."""

    sample: Sample
    scores: Array  # of each listed outcome
    slopes: dict[Calibration, Array]  # of the mean, against each calibration's entries
    reach: float  # how far from the mean an outcome that never occurred could lie

    @property
    def mean(self) -> float:
        return self.sample.mean(self.scores)


class _Scored(NamedTuple):
    """A score on the shots that one readout read."""

    scores: Array
    couplings: Array | None  # [q, r, b] sums the shots that read b on q, scored as if r
    extremes: Sequence[float]  # of the score, over all outcomes


class _ReadShots:
    """The shots of one setting that share a readout."""

    def __init__(self, records: Sequence[Record], is_negative: Array) -> None:
        outcomes = Outcomes.joined([record.outcomes for record in records])
        self._bits, self._shots = outcomes.bits(len(is_negative)), outcomes.counts.astype(float)
        self.calibration = calibration = records[0].calibration
        self._is_negative = is_negative
        self._needs_slopes = calibration is not None and calibration.shots is not None
        identities = np.broadcast_to(np.eye(2), (len(is_negative), 2, 2))
        self._undo = identities if calibration is None else np.linalg.inv(calibration.matrices)

    def slopes(self, couplings: Array) -> Array:
        """Those of the sum of the scores, against the entries of the calibration."""
        return -couplings @ self._undo.swapaxes(1, 2)

    def products(self, factors: Iterable[Array], extremes: Sequence[float]) -> _Scored:
        """A sum of products, each of a factor (qubits, true bit) for every qubit.

        A product over a thousand qubits is taken as one matrix product of logarithms and of signs.
        """
        scores, couplings = np.zeros(len(self._bits)), np.zeros(self._undo.shape)
        for factor, rows in product(factors, row_blocks(len(scores), len(self._undo), 2**18)):
            bits = self._bits[rows] * 1.0
            of_true_bit = np.where(self._is_negative[:, None], factor[:, ::-1], factor)
            read = np.einsum("qt,qtr->qr", of_true_bit, self._undo)
            read[np.abs(read) < _NEARLY_ZERO] = _NEARLY_ZERO
            parts = np.stack([np.log(np.abs(read)), read < 0], axis=2)
            logs, minuses = (parts[:, 0].sum(axis=0) + bits @ (parts[:, 1] - parts[:, 0])).T
            scores[rows] += (products := np.exp(logs) * (1 - 2 * (minuses % 2)))
            if self._needs_slopes:
                weighted = self._shots[rows] * products
                sums = np.column_stack([weighted @ (1 - bits), weighted @ bits])
                couplings += read[:, :, None] * (sums / read)[:, None]
        return _Scored(scores, couplings if self._needs_slopes else None, extremes)

    def tabulated(self, scores: Array) -> _Scored:
        places = 1 << np.arange(len(self._undo))
        turned = scores[np.arange(len(scores)) ^ (places @ self._is_negative)]
        read, outcomes = on_each_qubit(self._undo.swapaxes(1, 2), turned), self._bits @ places
        couplings = None
        if self._needs_slopes:
            as_if = read[np.array([outcomes[:, None] & ~places, outcomes[:, None] | places])]
            was = np.array([1 - self._bits, self._bits])
            couplings = np.einsum("s,rsq,bsq->qrb", self._shots, as_if, was)
        # Among so many outcomes most never occur, and their spread stands for the extremes.
        wide = len(scores) > self._shots.sum()
        extremes = (-read.std(), read.std()) if wide else (read.min(), read.max())
        return _Scored(read[outcomes], couplings, extremes)


class Scorer:
    """Scores the shots of one setting, each with its own readout undone."""

    def __init__(self, setting: Setting) -> None:
        by_readout: dict[Calibration | None, list[Record]] = {}
        for record in setting.records:
            by_readout.setdefault(record.calibration, []).append(record)
        self._parts = [_ReadShots(each, setting.is_negative) for each in by_readout.values()]
        self._sample = Sample(setting.name, list(chain(*by_readout.values())))

    def _term(self, scored: Sequence[_Scored]) -> Term:
        scores = np.concatenate([each.scores for each in scored])
        slopes = {
            part.calibration: part.slopes(each.couplings) / self._sample.total
            for part, each in zip(self._parts, scored, strict=True)
            if part.calibration and each.couplings is not None
        }
        reach = np.abs(np.array([each.extremes for each in scored]) - self._sample.mean(scores))
        return Term(self._sample, scores, slopes, float(reach.max()))

    def parity(self, qubits: Array) -> Term:
        """The Pauli on the qubits of this mask."""
        signs = np.where(qubits[:, None], [1.0, -1.0], 1.0)
        return self._term([part.products([signs], (-1, 1)) for part in self._parts])

    def population(self, outcomes: Sequence[str]) -> Term:
        """The chance of any of these bit strings."""
        factors = [np.eye(2)[list(map(int, each[::-1]))] for each in outcomes]
        return self._term([part.products(factors, (0, 1)) for part in self._parts])

    def tabulated(self, scores: Array) -> Term:
        """Any score, given for all the 2^n true outcomes."""
        return self._term([part.tabulated(scores) for part in self._parts])


class Sum(NamedTuple):
    """constant + sum of weight x mean, over some terms."""

    constant: float
    terms: list[tuple[float, Term]]
    draw_variance: float = 0.0  # what the choice of the terms adds

    @property
    def value(self) -> float:
        return self.constant + sum(weight * term.mean for weight, term in self.terms)

    def plus(self, other: "Sum", weights: tuple[float, float] = (1, 1)) -> "Sum":
        parts = list(zip(weights, (self, other), strict=True))
        return Sum(
            sum(w * part.constant for w, part in parts),
            [(w * weight, term) for w, part in parts for weight, term in part.terms],
            sum(w**2 * part.draw_variance for w, part in parts),
        )
