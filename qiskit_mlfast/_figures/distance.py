"""How far an estimate is from another, or from an exact matrix, without the bias of a fidelity.

With both matrices at trace 1, the squared distance is D = tr (a - b)^2, and the overlap is
1 - D / (tr a^2 + tr b^2). Each trace is a sum of squared terms, from which the variance that noise
adds can be taken off. The overlap is 1 for equal matrices and 0 for orthogonal ones.
"""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from .._core.linalg.blas import Array
from .._core.terms import from_terms
from .._uncertainty.axis_error import tilt_effects, with_axis_error
from .._uncertainty.difference import Difference
from .._uncertainty.uncertainty import Fitted
from .intervals import normal_quantile, squared_norm


class Distance:
    """The figures of two fits, or of one and an `exact` matrix. Each is (value, low, high)."""

    def __init__(
        self,
        fits: Sequence[Fitted],
        confidence: float,
        exact: Array | None = None,
        axis_error: float = 0.0,
    ) -> None:
        self._fits, self._confidence, self._axis_error = fits, confidence, axis_error
        self._bars, self._likelihood = normal_quantile(confidence), fits[0].likelihood
        self.noise = Difference([fit.uncertainty for fit in fits])
        matrices = [fit.estimate.linear[0] for fit in fits] + ([] if exact is None else [exact])
        self.first, self.second = map(self.noise.orthonormal, matrices)
        self.difference = self.first - self.second

    def observable(self, weights: Array) -> Array:
        """The O for which Tr(O mu) is the product of these weights with mu's orthonormal terms."""
        likelihood = self._likelihood
        return (
            from_terms(weights[None], likelihood.dims)[0]
            * likelihood.dim**0.5
            / likelihood.input_dim
        )

    def variance(self, *weights: Array) -> float:
        """That of weights_a . a - weights_b . b."""
        observables = np.array([self.observable(each) for each in weights[: len(self._fits)]])
        variance = np.array([self.noise.variance(list(observables), self._confidence)])
        linear = self._fits[0].estimate.linear[:1]
        return with_axis_error(variance, observables[:1], linear, self._axis_error, self._bars)[0]

    def purities(self, is_noise_known: bool = True) -> Array:
        """tr a^2 and tr b^2."""
        purities = np.array([self.first @ self.first, self.second @ self.second])
        if is_noise_known:
            purities[: len(self._fits)] -= self._own_noises
        return purities

    @cached_property
    def _own_noises(self) -> list[float]:
        if len(self._fits) == 1:
            return [self.noise.term_variances.sum()]
        scale = self._likelihood.dim * self._likelihood.input_dim**2
        return [fit.uncertainty.term_variances().sum() / scale for fit in self._fits]

    def _distance(self, share: float) -> Array:
        """D, with the interval of D - share (tr a^2 + tr b^2) about it."""
        spread, difference = self.noise.spread, self.difference
        norm, constant = difference @ difference, spread.variance(self._confidence)
        if self._axis_error:  # tilts move a perfect state by this squared distance on average
            linear = self._fits[0].estimate.linear[:1]
            _, shift = tilt_effects(self.observable(self.first)[None], linear, self._axis_error)
            constant += 4 * (2 * shift[0]) ** 2
        along = self.variance(difference - share * self.first, difference + share * self.second)
        along = along / norm if norm > 1e-24 else self.noise.term_variances.mean()
        if not constant:  # no shot disagreed, so allow for some in the terms that were measured
            terms = self.noise.is_common * (np.arange(len(difference)) > 0) * 1.0
            constant = 2 * (self.variance(terms, terms) / max(terms.sum(), 1)) ** 2
        arguments = np.array([[norm], [spread.trace], [along], [constant]])
        return squared_norm(arguments[0], arguments[1], arguments[2], arguments[3], self._bars)[0]

    def plain_values(self, is_noise_known: bool) -> tuple[float, float]:
        """The squared distance and the overlap, for when they can have no interval."""
        distance = self.difference @ self.difference
        distance -= self.noise.term_variances.sum() if is_noise_known else 0.0
        return float(distance), float(1 - distance / self._sum_of_purities(is_noise_known))

    def _sum_of_purities(self, is_noise_known: bool = True) -> float:
        return max(self.purities(is_noise_known).sum(), 2 / self._likelihood.dim)

    def squared_distance(self) -> Array:
        return self._distance(0.0)

    def overlap(self) -> Array:
        distance = self._distance(float(np.clip(1 - self.plain_values(True)[1], 0, 1)))
        return 1 - distance[[0, 2, 1]] / self._sum_of_purities()
