"""Counts whose means are intensity * time * Tr(O_k M) + background, for an unknown intensity.

Each objective is minimised over the intensity at every M. That is no longer convex in M, but it
is convex in intensity * M, so a gap in M times `gap_factor` bounds the distance from the optimum.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import kl_div

from ..._core.frames import Frame
from ..._core.linalg.blas import Array, inner

_NEWTON_STEPS = 50
_LEAST_PROBABILITY = 1e-14


@dataclass(frozen=True)
class Poisson:
    """sum_k (m_k - n_k + n_k log(n_k / m_k)), for the counts n_k and their means m_k.

    This is the negative log-likelihood, less that of a perfect fit. `counts`, `times` and
    `background` have an entry for each operator of the frame.
    """

    frame: Frame
    counts: Array
    times: Array
    background: Array

    def _exposures(self, blocks: Array) -> Array:
        """e_k = time_k Tr(O_k M), so that m_k = intensity e_k + background_k."""
        return self.times * np.maximum(self.frame.operators.traces(blocks)[0], _LEAST_PROBABILITY)

    def _intensity(self, exposures: Array) -> float:
        """The best intensity, which solves sum_k n_k e_k / m_k = sum_k e_k."""
        total = exposures.sum()
        intensity = self.counts.sum() / total
        for _ in range(_NEWTON_STEPS if self.background.any() else 0):
            shares = exposures / (intensity * exposures + self.background)
            left_side = inner(self.counts, shares)
            # Newton's method on 1 / left_side, which without a background is linear in intensity.
            step = (left_side / total - 1) * left_side / inner(self.counts, shares**2)
            intensity = max(intensity + step, intensity / 10)
            if abs(step) < 1e-14 * intensity:
                break
        return float(intensity)

    def _loss(self, means: Array) -> tuple[float, Array]:
        """The value, and its derivative in each mean."""
        return float(kl_div(self.counts, means).sum()), 1 - self.counts / means

    def _most_signal(self) -> float:
        """A bound on the counts, less the background, that the best fit expects in all."""
        return float(self.counts.sum())

    def means(self, blocks: Array) -> tuple[Array, float]:
        """The expected counts, and the intensity behind them."""
        exposures = self._exposures(blocks)
        intensity = self._intensity(exposures)
        return intensity * exposures + self.background, intensity

    def gradient(self, blocks: Array) -> Array:
        """The intensity is at its best, so its own change adds nothing to first order."""
        means, intensity = self.means(blocks)
        slopes = self._loss(means)[1]
        return self.frame.operators.combine((intensity * self.times * slopes)[None])

    def value(self, blocks: Array) -> float:
        return self._loss(self.means(blocks)[0])[0]

    def gap_factor(self, blocks: Array) -> float:
        """A bound on the best fit's intensity over the one here, and at least 1.

        A fit expects the signal intensity Tr(T M), with T = sum_k time_k O_k. The bound on that
        signal is divided by T's least eigenvalue that is not zero, and by Tr M.
        """
        weakest = self.frame.least_response(self.times) * blocks[0].trace().real
        return max(self._most_signal() / weakest / self.means(blocks)[1], 1.0)


class WeightedPoisson(Poisson):
    """Least squares with each count as its own variance: sum_k (m_k - n_k)^2 / (2 max(n_k, 1))."""

    @property
    def _variances(self) -> Array:
        return np.maximum(self.counts, 1.0)

    def _intensity(self, exposures: Array) -> float:
        weighted = exposures / self._variances
        best = inner(weighted, self.counts - self.background) / inner(weighted, exposures)
        return max(best, 1e-12 / exposures.sum())

    def _loss(self, means: Array) -> tuple[float, Array]:
        slopes = (means - self.counts) / self._variances
        return inner(slopes, means - self.counts) / 2, slopes

    def _most_signal(self) -> float:
        """By Cauchy and Schwarz, since the best signal is no longer than counts - background."""
        length = ((self.counts - self.background) ** 2 / self._variances).sum()
        return float(length * self._variances.sum()) ** 0.5
