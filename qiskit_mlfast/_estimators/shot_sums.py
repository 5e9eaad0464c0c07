"""Figures that are averages of a score over shots, with a readout undone on each shot.

A score s of the true bits becomes s A^-1 on the bits that were read, one qubit at a time. The noise
of the calibration A follows by the delta method, from d(A^-1) = -A^-1 dA A^-1.
"""

from collections.abc import Iterable, Sequence
from itertools import product
from typing import NamedTuple

import numpy as np

from .._core.linalg.blas import Array
from .._core.pauli_weights import on_each_qubit
from .._core.pooling import row_blocks
from .._data.labels import MEASURE_LETTERS
from .._data.outcomes import Outcomes
from .._data.readout.calibration import Calibration
from .._data.shots import Shots

# Stands in for a factor of zero, so that a product can be taken by logarithms and divided again.
_NEARLY_ZERO = 1e-30


class Setting(NamedTuple):
    """The records of one setting along the Pauli axes, whose bits are unpacked only on demand."""

    label: str  # of X, Y and Z, with qubit 0 last
    angle: float | None  # in a parity scan
    is_negative: Array  # for each qubit, whether it was read along the negative axis
    records: list[Outcomes]
    rounds: list[str | None]  # of each record

    @property
    def shots(self) -> float:
        return sum(float(record.totals[0]) for record in self.records)


def pauli_settings(shots: Shots) -> list[Setting]:
    """The distinct settings of a state whose `signed_axes` are known."""
    assert shots.signed_axes is not None
    settings = []
    for records in shots.records_by_setting():
        axes, is_negative = divmod(shots.signed_axes[records[0]], 2)
        label = np.frombuffer(MEASURE_LETTERS.encode(), np.uint8)[axes].tobytes().decode()
        angle = np.nan if shots.angles is None else float(shots.angles[records[0]])
        rounds = [
            None if shots.round_of is None else shots.rounds[shots.round_of[r]] for r in records
        ]
        outcomes = list(map(shots.outcomes.record, records))
        settings.append(
            Setting(
                label, None if np.isnan(angle) else angle, is_negative[::-1] == 1, outcomes, rounds
            )
        )
    return settings


class Sample:
    """The shots of one setting, less their bits, which `Scorer` alone keeps."""

    def __init__(self, shots: Array, rounds: list[tuple[str | None, int]]) -> None:
        self.shots, self.rounds, self.total = shots, rounds, float(shots.sum())

    def variance(self, scores: Array) -> float:
        """Of the mean. A lone shot shows no spread about itself, so it is measured from zero."""
        if self.total < 2:
            return float(scores @ scores)
        return float(self.shots @ (scores - self.mean(scores)) ** 2) / self.total / (self.total - 1)

    def mean(self, scores: Array) -> float:
        return float(self.shots @ scores) / self.total


class Term(NamedTuple):
    """One score on the shots of one setting."""

    sample: Sample
    scores: Array  # of each listed outcome
    slopes: Array | float  # of the mean, against each entry of the calibration (qubits, 2, 2)
    reach: float  # how far from the mean an outcome that never occurred could lie

    @property
    def mean(self) -> float:
        return self.sample.mean(self.scores)


class Scorer:
    """Scores the shots of one setting."""

    def __init__(self, setting: Setting, calibration: Calibration | None) -> None:
        outcomes = Outcomes.joined(setting.records)
        self._bits, self._is_negative = outcomes.bits(len(setting.label)), setting.is_negative
        rounds = list(zip(setting.rounds, outcomes.lengths.tolist(), strict=True))
        self._sample = Sample(outcomes.counts.astype(float), rounds)
        self._needs_slopes = calibration is not None and calibration.shots is not None
        identities = np.broadcast_to(np.eye(2), (self._bits.shape[1], 2, 2))
        self._undo = identities if calibration is None else np.linalg.inv(calibration.matrices)

    def _term(self, scores: Array, couplings: Array | None, extremes: Sequence[float]) -> Term:
        """`couplings`[q, r, b] sums the shots that read b on q, scored as if they had read r."""
        slopes = 0.0 if couplings is None else -couplings @ self._undo.swapaxes(1, 2)
        reach = np.abs(np.array(extremes) - self._sample.mean(scores)).max()
        return Term(self._sample, scores, slopes / self._sample.total, float(reach))

    def _products(self, factors: Iterable[Array], extremes: Sequence[float]) -> Term:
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
                weighted = self._sample.shots[rows] * products
                sums = np.column_stack([weighted @ (1 - bits), weighted @ bits])
                couplings += read[:, :, None] * (sums / read)[:, None]
        return self._term(scores, couplings if self._needs_slopes else None, extremes)

    def parity(self, qubits: Array) -> Term:
        """The Pauli on the qubits of this mask."""
        return self._products([np.where(qubits[:, None], [1.0, -1.0], 1.0)], (-1, 1))

    def population(self, outcomes: Sequence[str]) -> Term:
        """The chance of any of these bit strings."""
        return self._products((np.eye(2)[list(map(int, each[::-1]))] for each in outcomes), (0, 1))

    def tabulated(self, scores: Array) -> Term:
        """Any score, given for all the 2^n true outcomes."""
        places = 1 << np.arange(len(self._undo))
        turned = scores[np.arange(len(scores)) ^ (places @ self._is_negative)]
        read, outcomes = on_each_qubit(self._undo.swapaxes(1, 2), turned), self._bits @ places
        couplings = None
        if self._needs_slopes:
            as_if = read[np.array([outcomes[:, None] & ~places, outcomes[:, None] | places])]
            was = np.array([1 - self._bits, self._bits])
            couplings = np.einsum("s,rsq,bsq->qrb", self._sample.shots, as_if, was)
        # Among so many outcomes most never occur, and their spread stands for the extremes.
        wide = len(scores) > self._sample.total
        extremes = (-read.std(), read.std()) if wide else (read.min(), read.max())
        return self._term(read[outcomes], couplings, extremes)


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
