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
    """The negative log-likelihood, less that of a perfect fit."""

    frame: Frame
    counts: Array
    times: Array
    background: Array

    def _exposures(self, blocks: Array) -> Array:
        return self.times * np.maximum(self.frame.operators.traces(blocks)[0], _LEAST_PROBABILITY)

    def _intensity(self, exposures: Array) -> float:
        total = exposures.sum()
        intensity = self.counts.sum() / total
        for _ in range(_NEWTON_STEPS * bool(self.background.any())):
            shares = exposures / (intensity * exposures + self.background)
            pull = inner(self.counts, shares)
            # Newton's method on 1 / pull, which is linear in the intensity without a background.
            step = (pull / total - 1) * pull / inner(self.counts, shares**2)
            intensity = max(intensity + step, intensity / 10)
            if abs(step) < 1e-14 * intensity:
                break
        return float(intensity)

    def _loss(self, means: Array) -> tuple[float, Array]:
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
        means, intensity = self.means(blocks)
        slopes = self._loss(means)[1]
        return self.frame.operators.combine((intensity * self.times * slopes)[None])

    def value(self, blocks: Array) -> float:
        return self._loss(self.means(blocks)[0])[0]

    def gap_factor(self, blocks: Array) -> float:
        """At least the best fit's intensity over the one here."""
        weakest = self.frame.least_response(self.times) * blocks[0].trace().real
        return max(self._most_signal() / weakest / self.means(blocks)[1], 1.0)


class WeightedPoisson(Poisson):
    """Least squares, with each count as its own variance."""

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
        length = ((self.counts - self.background) ** 2 / self._variances).sum()
        return float(length * self._variances.sum()) ** 0.5
