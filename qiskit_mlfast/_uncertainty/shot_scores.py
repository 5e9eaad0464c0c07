"""Figures that are averages of a score over shots, with a readout undone on each shot.

A score s of the true bits becomes s A^-1 on the bits that were read, one qubit at a time. The noise
of the calibration A follows by the delta method, from d(A^-1) = -A^-1 dA A^-1.
"""

from collections.abc import Iterable, Sequence
from itertools import product
from typing import NamedTuple

import numpy as np
from scipy.special import chdtrc

from .._core.linalg.blas import Array
from .._core.pauli_weights import on_each_qubit
from .._core.pooling import UNSEEN_SHOTS, row_blocks
from .._data.readout.calibration import Calibration
from .._io.collecting.shots import Setting
from .blocks import scatter_variance
from .readout_variance import column_variance

# Stands in for a factor of zero, so that a product can be taken by logarithms and divided again.
_NEARLY_ZERO = 1e-30
_DRIFT_LEVEL = 1e-3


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
        self._bits, shots, rounds = setting.shots()
        self._sample, self._is_negative = Sample(shots, rounds), setting.is_negative
        self._needs_slopes = calibration is not None and calibration.shots is not None
        identities = np.broadcast_to(np.eye(2), (self._bits.shape[1], 2, 2))
        self._undo = identities if calibration is None else np.linalg.inv(calibration.matrices)

    def _term(self, scores: Array, couplings: Array | None, extremes: Sequence[float]) -> Term:
        """`couplings`[q, r, b] sums the shots that read b on q, scored as if they had read r."""
        slopes = 0.0 if couplings is None else -couplings @ self._undo.swapaxes(1, 2)
        reach = np.abs(np.array(extremes) - self._sample.mean(scores)).max()
        return Term(self._sample, scores, slopes / self._sample.total, float(reach))

    def _products(self, factors: Iterable[Array], extremes: Sequence[float]) -> Term:
        """A sum of products, each of a factor (qubits, true bit) for every qubit."""
        scores, couplings = np.zeros(len(self._bits)), np.zeros(self._undo.shape)
        for own, rows in product(factors, row_blocks(len(scores), len(self._undo), 2**18)):
            bits, own = (
                self._bits[rows] * 1.0,
                np.where(self._is_negative[:, None], own[:, ::-1], own),
            )
            read = np.einsum("qt,qtr->qr", own, self._undo)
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
            [(w * own, term) for w, part in parts for own, term in part.terms],
            sum(w**2 * part.draw_variance for w, part in parts),
        )

    def noise(self, calibration: Calibration | None, confidence: float) -> tuple[float, bool]:
        """The variance, and whether the rounds differ by more than shot noise.

        Terms of one setting share its shots, and so their scores are added first.
        """
        by_sample: dict[Sample, Array] = {}
        reaches: dict[Sample, float] = {}
        for weight, (sample, scores, _, reach) in self.terms:
            by_sample[sample] = by_sample.get(sample, 0) + weight * scores
            reaches[sample] = reaches.get(sample, 0) + abs(weight) * reach / sample.total
        variance = sum(sample.variance(scores) for sample, scores in by_sample.items())
        variance += UNSEEN_SHOTS * max(reaches.values()) ** 2
        pulls: dict[str | None, float] = {}
        for sample, scores in by_sample.items():
            names, lengths = zip(*sample.rounds, strict=True)
            excess = sample.shots * (scores - sample.mean(scores)) / sample.total
            for name, own in zip(names, np.split(excess, np.cumsum(lengths)[:-1]), strict=True):
                pulls[name] = pulls.get(name, 0.0) + own.sum()
        if calibration is not None and calibration.shots is not None:
            slopes = np.asarray(sum(weight * term.slopes for weight, term in self.terms))
            variance += float(column_variance(slopes, calibration.columns, calibration.shots))
            for name in [name for name in calibration.rounds or () if name in pulls]:
                change = calibration.matrices - calibration.reweighted({name: 0.99}).matrices
                pulls[name] += (slopes * change).sum() / 0.01
        if (count := len(pulls)) < 2:
            return variance + self.draw_variance, False
        squares = sum(pull**2 for pull in pulls.values())
        drifts = chdtrc(count - 1, count * squares / variance) < _DRIFT_LEVEL
        scatter = scatter_variance(squares, count, confidence)
        return max(variance, scatter) + self.draw_variance, bool(drifts)
