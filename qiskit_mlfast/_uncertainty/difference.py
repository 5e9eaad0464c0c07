"""The noise of the difference of two linear estimates, or of one from an exact matrix.

Let d be that difference in orthonormal terms, with both matrices at trace 1, so that
|d|^2 = tr (a - b)^2. Its covariance C is the sum of those of the two estimates, except that the
noise of a calibration or a reference which both have enters once, and mostly cancels.

Up to 256 terms, C is built whole. Beyond that only its diagonal is, and tr C^2 is estimated from
random draws of the noise. Rounds, repeats and twirls may scatter more than C allows. Their excess
is a further source of noise, whose size is known only as well as their number tells.
"""

from collections.abc import Iterator, Sequence
from functools import cached_property
from itertools import chain
from typing import NamedTuple

import numpy as np
from scipy.special import chdtrc, fdtrc, ndtr, stdtr

from .._core.linalg.blas import Array
from .._core.pooling import student_factor
from .._core.terms import terms_of
from . import noise
from .readout_variance import added_slopes, calibration_variance
from .sharing import are_the_same
from .uncertainty import Piece, Uncertainty

LARGEST_WHOLE_DIM = 16
# This many draws give tr C^2 to about a tenth.
_DRAWS = 24
# Wald's test divides by the variance that the counts show, and so by too little where an outcome is
# rare. With so many more shots on each outcome it keeps its level, as `benchmarks.comparing` shows.
_UNSEEN = 1.0


class Excess(NamedTuple):
    """The scatter of one estimate's blocks beyond shot noise, as a covariance E."""

    trace: float  # tr E
    square: float  # tr E^2
    freedom: int  # the number of blocks, less one


class Spread(NamedTuple):
    """How a squared length |x|^2 scatters if x is only noise, of the covariance C."""

    trace: float  # tr C, its mean
    square: float  # tr C^2, half of its variance
    excesses: Sequence[Excess] = ()

    def chance(self, squared_length: float) -> float:
        """Of so large a value: Box's approximation, as an F distribution with matching moments."""
        mean = self.trace + sum(each.trace for each in self.excesses)
        square = self.square + sum(each.square for each in self.excesses)
        if not square:
            return float(squared_length < 1e-20)
        doubt = sum(
            (each.square + each.trace * square / mean) / each.freedom for each in self.excesses
        )
        return float(
            fdtrc(mean**2 / square, min(mean**2 / max(doubt, 1e-300), 1e9), squared_length / mean)
        )

    def variance(self, confidence: float) -> float:
        """What a normal interval must assume. An excess may lie in one direction, and be skewed."""
        return 2 * self.square + sum(
            4 * (each.trace * student_factor(each.freedom, confidence)) ** 2
            for each in self.excesses
        )


def _square_of_draws(rows: Array, freedom: int) -> float:
    """An unbiased tr C^2 from an estimate S = rows^T rows of C with these degrees of freedom.

    Bai and Saranadasa, Statistica Sinica 6, 311 (1996).
    """
    overlaps = rows @ rows.T
    biased = (overlaps**2).sum() - overlaps.trace() ** 2 / freedom
    return max(float(biased) * freedom**2 / ((freedom + 2) * (freedom - 1)), 0.0)


class Difference:
    """That of the first estimate less the second, on the terms that both have.

    Args:
        sides: The uncertainty of each; or of one, whose difference from an exact matrix is meant.
    """

    def __init__(self, sides: Sequence[Uncertainty]) -> None:
        self._sides, likelihood = sides, sides[0].likelihood
        self._dims, self._dim = likelihood.dims, likelihood.dim
        unmeasured = [each.likelihood.unmeasured_terms() for each in sides]
        self.is_common = ~np.any(
            [np.zeros(self._dim**2), *(u for u in unmeasured if u is not None)], 0
        )
        self._scales = self.is_common / (likelihood.input_dim * self._dim**0.5)
        # For each set of independent measurements, its uses: the side and the piece of that side.
        self._uses: list[list[tuple[int, Piece]]] = []
        for side, uncertainty in enumerate(sides):
            for piece in uncertainty.pieces():
                shared = (uses for uses in self._uses if side and _is_shared(uses[0], piece))
                if (uses := next(shared, None)) is None:
                    self._uses.append(uses := [])
                uses.append((side, piece))

    def orthonormal(self, matrix: Array) -> Array:
        """The terms (d^2,) of a matrix at trace 1, with 0 for those that are not common."""
        return terms_of(matrix[None], self._dims)[0] * self._scales

    def variance(self, observables: Sequence[Array], confidence: float = 0.95) -> float:
        """That of Tr(O_a mu_a) - Tr(O_b mu_b), for an observable of each side."""
        signed = [sign * each for sign, each in zip((1, -1), observables, strict=False)]
        pairs = list(zip(self._sides, signed, strict=True))
        if len(pairs) == 1:
            return self._sides[0].variance(signed[0], confidence)
        total = calibration_variance(added_slopes(side.calibration_slopes(o) for side, o in pairs))
        for uses in self._uses:
            gradient = np.sum([piece.gradient(signed[side]) for side, piece in uses], axis=0)
            total += uses[0][1].uncertainty.count_variance(gradient)
        for side, observable in pairs:
            if side.influences:
                shot_noise = side.shot_variance(observable)
                total += max(side.block_variance(observable, confidence) - shot_noise, 0.0)
        return total

    def _changes(self, uses: list[tuple[int, Piece]], rows: Array) -> Array:
        """What these errors of one set of measurements do to d."""
        return sum((-1) ** side * piece.response(rows) for side, piece in uses) * self._scales

    def _count_noise(self, unseen: float = 0.0) -> Iterator[Array]:
        for uses in self._uses:
            yield from (self._changes(uses, x) for x in uses[0][1].uncertainty.shot_noise(unseen))

    @cached_property
    def _calibration_noise(self) -> list[Array]:
        by_calibration: dict[object, Array] = {}
        for sign, side in zip((1, -1), self._sides, strict=False):
            for calibration, directions in side.noise_by_calibration().items():
                rows = sign * np.vstack(list(directions)) * self._scales
                by_calibration[calibration] = by_calibration.get(calibration, 0) + rows
        return list(by_calibration.values())

    @cached_property
    def _covariance(self) -> Array:
        return self._whole_covariance(0.0)

    def _whole_covariance(self, unseen: float) -> Array:
        directions = chain(self._count_noise(unseen), self._calibration_noise)
        return np.sum([rows.T @ rows for rows in directions], axis=0)

    @cached_property
    def term_variances(self) -> Array:
        """The diagonal (d^2,) of C, and of any excess from twirls if C is not built whole."""
        for side in self._sides:
            side.likelihood.require_known_noise()
        if self._dim <= LARGEST_WHOLE_DIM:
            return self._covariance.diagonal()
        if self.is_common.all() and max(map(len, self._uses)) == 1:  # then there are closed forms
            of_counts = (
                sum(
                    each.term_variances() - noise.term_variances(each.calibration_noise())
                    for each in self._sides
                )
                * self._scales**2
            )
        else:
            of_counts = noise.term_variances(self._count_noise())
        return np.maximum(of_counts + noise.term_variances(self._calibration_noise), 0.0)

    def _excesses(self, whitening: Array | None, concentration: float) -> list[Excess]:
        """Of each side's blocks and twirls. `concentration` is tr C^2 / (tr C)^2."""
        found = []

        def weighed(rows: Array) -> Array:
            return rows * self._scales if whitening is None else rows * self._scales @ whitening

        def add(scatter: Array, shot_noise: Iterator[Array], expected: float = 0.0) -> None:
            rows, freedom = weighed(scatter), len(scatter) - 1
            expected += sum(float((weighed(each) ** 2).sum()) for each in shot_noise)
            trace = max(float((rows**2).sum()) - expected, 0.0)
            square = trace**2
            if freedom > 3:
                beyond = _square_of_draws(rows, freedom) - concentration * expected**2
                square = float(np.clip(beyond, concentration * square, square))
            found.append(Excess(trace, square, freedom))

        for side in self._sides:
            pieces = side.pieces()
            if (count := len(side.influences)) > 1:
                scatter = terms_of(np.array(list(side.influences.values())), self._dims)
                scatter *= (count / (count - 1)) ** 0.5
                if whitening is None and not side.likelihood.missing:
                    add(scatter, iter(()), side.term_variances() @ self._scales**2)
                else:
                    of_counts = (p.response(x) for p in pieces for x in p.uncertainty.shot_noise())
                    add(scatter, chain(of_counts, side.calibration_noise()))
            elif self._dim <= LARGEST_WHOLE_DIM:
                for piece in pieces:
                    if (twirls := piece.uncertainty.twirl_noise) is not None:
                        add(
                            piece.response(twirls),
                            map(piece.response, piece.uncertainty.shot_noise()),
                        )
        return found

    @cached_property
    def spread(self) -> Spread:
        """That of |d|^2."""
        trace = float(self.term_variances.sum())
        if self._dim <= LARGEST_WHOLE_DIM:
            square = float((self._covariance**2).sum())
        else:
            rng, exact = (
                np.random.default_rng(0),
                np.vstack([self._scales[None] * 0, *self._calibration_noise]),
            )
            draws = np.sum(
                [
                    self._changes(uses, uses[0][1].uncertainty.random_shot_noise(rng, _DRAWS))
                    for uses in self._uses
                ],
                axis=0,
            )
            draws *= (max(trace - (exact**2).sum(), 0.0) / max((draws**2).sum(), 1e-300)) ** 0.5
            crossed, alone = ((exact @ rows.T) ** 2 for rows in (draws, exact))
            square = _square_of_draws(draws, _DRAWS) + float(2 * crossed.sum() + alone.sum())
        return Spread(trace, square, self._excesses(None, square / max(trace**2, 1e-300)))

    def chance(self, difference: Array) -> float:
        """Of so large a d from noise alone: by Wald's test, d C^+ d, or for many terms by |d|^2."""
        spread = self.spread
        if self._dim > LARGEST_WHOLE_DIM or not spread.trace:
            return spread.chance(float(difference @ difference))
        values, vectors = np.linalg.eigh(self._whole_covariance(_UNSEEN))
        has_noise = values > 1e-12 * values[-1]
        whitening, rank = vectors[:, has_noise] / np.sqrt(values[has_noise]), int(has_noise.sum())
        whitened = Spread(rank, rank, self._excesses(whitening, 1 / rank))
        length = float(((direction := difference @ whitening) ** 2).sum())
        if not (whitened.excesses and length):
            return whitened.chance(length)
        # A mild drift has one direction, and hides in the scatter of all the terms. If it made d,
        # then it shows along d.
        along = self._excesses(whitening @ direction[:, None] / length**0.5, 1.0)
        scale = 1 + sum(each.trace for each in along)
        return max(whitened.chance(length), float(chdtrc(rank, length / scale)))

    def chance_of_one(self, value: float, observables: Sequence[Array]) -> float:
        """The p-value of Tr(O_a mu_a) - Tr(O_b mu_b).

        Where blocks scatter, their few degrees of freedom (Satterthwaite's) make the tails heavy.
        """
        variance = plain = max(self.variance(observables), 1e-300)
        doubt = 0.0
        for side, observable in zip(self._sides, observables, strict=False):
            if (freedom := len(side.influences) - 1) > 0:
                shot_noise = side.shot_variance(observable)
                widened = side.block_variance(observable)
                scatter = widened / student_factor(freedom, 0.95)
                plain -= max(widened, shot_noise) - max(scatter, shot_noise)
                doubt += (scatter > shot_noise) * scatter**2 / freedom
        normal = 2 * ndtr(-abs(value) / variance**0.5)
        heavy = 2 * stdtr(plain**2 / doubt, -abs(value) / plain**0.5) if doubt else 0.0
        return float(max(normal, heavy))


def _is_shared(use: tuple[int, Piece], piece: Piece) -> bool:
    """Whether a piece of the second side is the same reference as this use by the first."""
    side, other = use
    measurements = (each.uncertainty.likelihood.measurements for each in (other, piece))
    return side == 0 and other.is_reference and piece.is_reference and are_the_same(*measurements)
