"""The uncertainty of Poisson counts with an unknown intensity, by the delta method.

With the duals D_k of the projectors and the probabilities p_k = (n_k - accidentals_k) / (intensity
time_k), the linear estimate is mu = sum_k p_k D_k. The intensity comes from the same counts, so a
figure is a ratio of two sums over them, and

    d mu / d p_k = D_k - w_k mu,    with w_k = Tr D_k / d_in.

If each basis has an intensity of its own, the second term is the sum of p_j D_j over the basis of
k, with those p_j scaled to add up to 1.
"""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import kl_div

from ..._core.linalg.blas import Array, inner
from ..._core.pooling import UNSEEN_SHOTS, row_blocks, student_factor
from ..._core.terms import terms_of
from ..._estimators.estimate import Estimate
from ..._estimators.likelihood import Likelihood
from ..._estimators.models.poisson import PoissonLikelihood
from ..blocks import Scatter
from ..goodness import GoodnessOfFit, gamma_tail, num_simulations, simulated_spread
from ..misfit import is_gross
from ..repeats import disagreement_of_readings
from ..uncertainty import Uncertainty

# With this, `benchmarks.projectors` covers 93% down to an intensity of 200.
_BARS_OUT = 4
# The bars widen at the first chance of so large a scatter, and a warning says so at the second.
# `benchmarks.device_coverage` measures what that covers and what it costs.
_WIDENING_LEVEL, _WARNING_LEVEL = 0.01, 1e-4


class _Dispersion(NamedTuple):
    """How much more the counts scatter than Poisson's law allows."""

    factors: Array  # what each count's variance is multiplied by
    chance: float  # of so large a scatter under that law


class PoissonUncertainty(Uncertainty):
    """Each count is its own variance, unless the counts show that they scatter more."""

    likelihood: PoissonLikelihood

    @cached_property
    def _per_count(self) -> Array:
        """What one count adds to its projector's probability p_k."""
        return 1 / (self.likelihood.intensity * self.likelihood.poisson.times)

    @cached_property
    def _intensity_weights(self) -> Array:
        """w_k, which is what each rate adds to the intensity."""
        frame = self.likelihood.frame
        return frame.duals.traces(np.eye(frame.dim)[None])[0] / self.likelihood.input_dim

    @cached_property
    def _basis_shares(self) -> Array:
        """Each projector's share of its basis's total."""
        likelihood, basis_of = self.likelihood, self.likelihood.basis_of
        assert basis_of is not None
        chances = (likelihood.counts - likelihood.poisson.background) * self._per_count
        return chances / np.bincount(basis_of, chances)[basis_of]

    @cached_property
    def _dispersion(self) -> _Dispersion:
        """Pearson's statistic for each degree of freedom, once Poisson's law is rejected.

        That ratio is itself an estimate, and so has Student's factor. It takes more projectors
        than the matrix has terms.
        """
        likelihood, counts, frame = self.likelihood, self.likelihood.counts, self.likelihood.frame
        freedom = len(counts) - frame.rank
        if likelihood.basis_of is not None:
            num_bases = int(likelihood.basis_of.max()) + 1
            freedom -= num_bases - min(likelihood.input_dim**2, frame.rank)
        if freedom < 1 or not likelihood.has_known_noise:
            return _Dispersion(np.ones(len(counts)), 1.0)

        def pearson(expected: Array) -> float:
            return float(((counts - expected) ** 2 / np.maximum(expected, 1.0)).sum())

        model = likelihood.poisson
        rates = frame.operators.traces(likelihood.unscaled[None])[0]
        statistic = pearson(rates * model.times + model.background)
        if gamma_tail(statistic, freedom, 2 * freedom) < _WIDENING_LEVEL:  # mu ignores the weights
            blocks = np.array(likelihood.estimate("mle").blocks)
            statistic = min(statistic, pearson(model.means(blocks)[0]))
        if (chance := gamma_tail(statistic, freedom, 2 * freedom)) > _WIDENING_LEVEL:
            return _Dispersion(np.ones(len(counts)), chance)
        # A wandering source adds a variance in proportion to the square of each count.
        factors = 1 + (statistic / freedom - 1) * np.maximum(counts / counts.mean(), 1)
        # Positivity may hold the fit back on every term, so the warning does not count on those.
        chance = gamma_tail(statistic, len(counts), 3 * len(counts))
        return _Dispersion(factors * student_factor(max(freedom, 3), 0.95), chance)

    @cached_property
    def _variances(self) -> Array:
        """The variance of each count."""
        return self.likelihood.counts * self._dispersion.factors

    @property
    def blocks(self) -> Sequence[str]:
        readings = self.likelihood.measurements.readings
        return readings.block_names if readings and self.disagreement else ()

    @cached_property
    def disagreement(self) -> Scatter | None:
        counts = self.likelihood.measurements
        return (
            disagreement_of_readings(counts.readings, counts.name) if counts.shots_known else None
        )

    @property
    def widening(self) -> Scatter | None:
        factors, chance = self._dispersion
        if self.disagreement or chance > _WARNING_LEVEL:
            return self.disagreement
        return Scatter(
            chance,
            "the counts scatter more than Poisson's law allows, so the error bars were made "
            f"about {np.average(factors, weights=self.likelihood.counts) ** 0.5:.2g} times wider; "
            "check the source's stability and the detectors' efficiencies, or load with "
            "intensity='per_basis'",
            level=_WARNING_LEVEL,
        )

    def count_variance(self, observable: Array) -> float:
        """sum_k slope_k^2 Var n_k, with the slopes d Tr(observable mu) / d n_k."""
        likelihood, basis_of = self.likelihood, self.likelihood.basis_of
        likelihood.require_known_noise()
        likelihood.require_determined(observable)
        weights = likelihood.frame.duals.traces(observable[None])[0]
        if basis_of is None:
            weights -= inner(observable, likelihood.linear) * self._intensity_weights
        else:
            weights -= np.bincount(basis_of, weights * self._basis_shares)[basis_of]
        slopes, of_intensity = weights * self._per_count, self._intensity_weights * self._per_count
        variance = slopes**2 @ self._variances + UNSEEN_SHOTS * (slopes**2).max()
        # A ratio's variance grows on one side (Fieller), and a square's faster still, so it is
        # taken some bars out. That matters only below a few thousand counts.
        growth = 2 * variance**0.5 * abs(slopes * of_intensity @ self._variances)
        return float(variance + _BARS_OUT * growth)

    def shot_noise(self, unseen: float = 0.0) -> Iterator[Array]:
        """A direction for each count: d mu / d p_k times the standard error of p_k."""
        frame, basis_of = self.likelihood.frame, self.likelihood.basis_of
        errors = np.sqrt(self._variances + unseen) * self._per_count
        terms = terms_of(self.likelihood.linear[None], self.likelihood.dims)
        projectors = np.arange(len(errors))
        for rows in row_blocks(len(errors), len(errors), 2**19):
            duals = frame.terms((projectors[rows, None] == projectors) * 1.0)
            if basis_of is None:
                by_intensity = self._intensity_weights[rows, None] * terms
            else:
                by_intensity = frame.terms((basis_of[rows, None] == basis_of) * self._basis_shares)
            yield errors[rows, None] * (duals - by_intensity)

    def term_variances(self) -> Array:
        self.require_every_term()
        if self.likelihood.basis_of is not None:
            return super().term_variances()
        frame, model = self.likelihood.frame, self.likelihood.poisson
        variances = self._variances * self._per_count**2
        terms = frame.terms((model.counts - model.background)[None] * self._per_count)[0]
        shared = frame.terms(variances[None] * self._intensity_weights)[0]
        of_intensity = inner(variances, self._intensity_weights**2)
        direct = frame.term_variances(variances)
        return np.maximum(_ratio_variances(terms, direct, shared, of_intensity), 0)

    def entry_variances(self) -> tuple[Array, Array]:
        self.require_every_term()
        if self.likelihood.basis_of is not None:
            return super().entry_variances()
        frame, linear = self.likelihood.frame, self.likelihood.linear
        variances = np.maximum(self._variances, UNSEEN_SHOTS) * self._per_count**2
        shared = frame.duals.combine((variances * self._intensity_weights)[None])[0]
        of_intensity = inner(variances, self._intensity_weights**2)
        real, imaginary = frame.entry_variances(variances)
        return (
            _ratio_variances(linear.real, real, shared.real, of_intensity),
            _ratio_variances(linear.imag, imaginary, shared.imag, of_intensity),
        )

    def _misfit(self, estimate: Estimate) -> tuple[float, float, Array]:
        """The misfit, the length of the distributions, and the counts that the estimate expects.

        The first two are as the module `misfit` defines them, with a basis as a setting.
        """
        model, outcomes = self.likelihood.poisson, self.likelihood.dim / self.likelihood.input_dim
        expected, intensity = model.means(np.array(estimate.blocks))
        per_count = 1 / (intensity * model.times)
        excess = ((model.counts - expected) ** 2 - expected) * per_count**2
        length = outcomes * np.mean(((expected - model.background) * per_count) ** 2)
        return max(outcomes * excess.mean(), 0.0) ** 0.5, float(length) ** 0.5, expected

    def goodness_of_fit(self) -> GoodnessOfFit:
        """The best fit's deviance is at most the true state's, whose spread is simulated."""
        self.likelihood.require_known_noise()
        best = self.likelihood.estimate("mle")
        misfit, _, expected = self._misfit(best)
        deviance = 2 * float(kl_div(self.likelihood.counts, expected).sum())
        shape = num_simulations(len(expected)), len(expected)
        repeats = np.random.default_rng(0).poisson(expected, shape)
        simulated = 2 * kl_div(repeats, expected).sum(axis=1)
        pvalue = gamma_tail(deviance - 2 * best.gap, *simulated_spread(simulated))
        return GoodnessOfFit(pvalue, deviance, misfit)

    def gross_misfit(self, estimate: Estimate) -> float | None:
        likelihood = self.likelihood
        if estimate.method != "mle":  # the likelihood fit is made only if a quick one looks bad
            quick = likelihood.estimate("sgs") if estimate.method == "linear" else estimate
            if not is_gross(*self._misfit(quick)[:2]):
                return None
            estimate = likelihood.estimate("mle")
        misfit, length, expected = self._misfit(estimate)
        deviance, rows = 2 * kl_div(likelihood.poisson.counts, expected).sum(), len(expected)
        # A sparse count adds up to 1.2 to the deviance on average, with a variance under 3.
        is_beyond_noise = gamma_tail(deviance, 1.2 * rows, 3 * rows) < 1e-5
        return misfit if is_gross(misfit, length) and is_beyond_noise else None

    def excess_scatter(self, estimate: Estimate) -> float:
        """What the dispersion has widened the bars for is not counted again."""
        quick = self.likelihood.estimate("sgs") if estimate.method == "linear" else estimate
        expected, counts = self._misfit(quick)[2], self.likelihood.counts
        return float(
            ((counts - expected) ** 2).sum() / inner(expected, self._dispersion.factors) - 1
        )

    @property
    def misfit_causes(self) -> str:
        causes = "the labels, the times and the source's stability"
        if self.likelihood.input_dim > 1 and self.likelihood.trace_preserving:
            causes += ", or for a lossy process pass trace_preserving=False (--lossy)"
        return causes

    def resampled(self, rng: np.random.Generator) -> Likelihood:
        """f Poisson(n / f) has the mean n and the variance f n, for the dispersion f."""
        measured, factors = self.likelihood, self._dispersion.factors
        while True:
            counts = factors * rng.poisson(measured.counts / factors)
            with suppress(ValueError):  # without an intensity, an experimenter would count again
                repeat = PoissonLikelihood(measured.measurements, measured.trace_preserving, counts)
                if repeat.intensity:
                    return repeat


def _ratio_variances(ratios: Array, direct: Array, shared: Array, of_intensity: float) -> Array:
    """Var(x / s) = Var x - 2 x Cov(x, s) + x^2 Var s, for a relative intensity s near 1."""
    return direct - ratios * (2 * shared - ratios * of_intensity)
