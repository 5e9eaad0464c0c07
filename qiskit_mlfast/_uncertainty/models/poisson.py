"""The estimates and statistics of Poisson counts with an unknown intensity.

The count of projector P_k has the mean intensity * time_k * Tr(P_k M) + accidentals_k, as in James,
Kwiat, Munro and White, Phys. Rev. A 64, 052312. A figure of mu is then a ratio of two sums over the
counts, and its variance follows by the delta method. The accidentals are taken as exact.
"""

from collections.abc import Iterator
from contextlib import suppress
from functools import cached_property

import numpy as np
from scipy.special import kl_div

from ..._core.linalg.blas import Array, inner
from ..._core.pooling import UNSEEN_SHOTS, row_blocks
from ..._core.terms import terms_of
from ..._data.projector_counts import ProjectorCounts
from ..._estimators.estimators import (
    NOMINAL_SHOTS,
    Estimate,
    choose_method,
    direct_estimate,
    maximise_likelihood,
    weighted_tolerance,
)
from ..._estimators.solvers.objectives import Loss as Likelihood
from ..._estimators.solvers.poisson import Poisson, WeightedPoisson
from ..blocks import student_factor
from ..evidence import Evidence, UnsupportedError, unmeasured
from ..goodness import GoodnessOfFit, gamma_tail, simulated_spread
from ..misfit import is_gross
from ..noise import part_variances, term_variances

# As for outcomes: enough simulations for the spread to 4%, if they take under a second.
_SIMULATIONS, _SIMULATED_CELLS = 300, 2_000_000
# With this, `benchmarks.projectors` covers 93% down to an intensity of 200.
_BARS_OUT = 4
# The bars widen at the first chance of so large a scatter, and a warning says so at the second.
# `benchmarks.device_coverage` measures what that covers and what it costs.
_WIDENING_LEVEL, _WARNING_LEVEL = 0.01, 1e-4


class PoissonEvidence(Evidence):
    """Projector counts, or rates whose counts are unknown."""

    measurements: ProjectorCounts

    def __init__(
        self, measurements: ProjectorCounts, trace_preserving: bool, counts: Array | None = None
    ) -> None:
        """`counts` are in the order of the frame: the measurements' own, or a resampling."""
        super().__init__(measurements, trace_preserving)
        self.frame, self._order = measurements.frame
        self.counts = measurements.counts[self._order] if counts is None else counts
        self._times, self._basis_of = measurements.times[self._order], None
        if measurements.per_basis:  # a brighter basis is like one that was counted for longer
            rates = measurements.basis_rates(self.counts[np.argsort(self._order)])
            self._times = self._times * rates[self._order]
            self._basis_of = measurements.basis_of[self._order]
        self.convention = measurements.convention
        self.misfit_causes = "the labels, the times and the source's stability"
        if self.input_dim > 1 and trace_preserving:
            self.misfit_causes += ", or for a lossy process pass trace_preserving=False (--lossy)"

    @property
    def has_known_noise(self) -> bool:
        return self.measurements.shots_known

    def require_known_noise(self) -> None:
        if not self.has_known_noise:
            raise UnsupportedError(
                "error bars and tests need counts, and these projectors have rates, probabilities "
                "or fractions; give rates a column time, and probabilities shots=",
                "an interval needs counts, or rates with times",
            )

    def choose_method(self, method: str) -> str:
        return choose_method("mle" if method == "auto" else method, self.missing)

    @cached_property
    def poisson(self) -> Poisson:
        data, order = self.measurements, self._order
        # Rates have no likelihood scale of their own.
        scale = 1.0 if data.shots_known else NOMINAL_SHOTS / self.counts.mean()
        return Poisson(
            self.frame, self.counts * scale, self._times, data.accidentals[order] * scale
        )

    @property
    def missing(self) -> str | None:
        frame = self.frame
        if frame.rank == frame.dim**2:
            return None
        return (
            f"the data is incomplete: its {len(self.counts):,} projectors determine "
            f"{frame.rank:,} of the {frame.dim**2:,} terms, and the rest are missing"
        )

    @cached_property
    def unscaled(self) -> Array:
        """mu times the intensity. What is unmeasured takes the value of white noise."""
        model, dim = self.poisson, self.frame.dim
        rates = (model.counts - model.background) / model.times
        level = max(rates.mean(), 0.0)
        return self.frame.duals.combine(rates[None] - level)[0] + level * np.eye(dim)

    @cached_property
    def intensity(self) -> float:
        """The rate behind a projector that passes everything."""
        intensity = self.unscaled.trace().real / self.input_dim
        if not intensity > 1e-9 * np.abs(self.unscaled).max():  # or it is only rounding
            raise ValueError(
                "the projectors that give the intensity have no counts beyond their accidentals; "
                "check the labels, or count for longer"
            )
        return intensity

    @cached_property
    def linear(self) -> Array:
        return self.unscaled / self.intensity

    def estimate(self, method: str, tolerance: float | None = None) -> Estimate:
        linear = self.linear[None].copy()
        if method in ("linear", "sgs"):
            return direct_estimate(method, linear, self.input_dim, self.trace_preserving)
        model = self.poisson
        if method == "weighted":
            model = WeightedPoisson(model.frame, model.counts, model.times, model.background)
        total = float(model.counts.sum())
        # These fits are small, so they go on until the digits that labs quote are settled.
        blocks, gap = maximise_likelihood(
            model,
            linear,
            self.input_dim,
            trace_preserving=self.trace_preserving,
            shots=total,
            tolerance=10 * weighted_tolerance(100 * total),
        )
        return Estimate(method, linear, list(blocks), float(gap * model.gap_factor(blocks)))

    @cached_property
    def _per_count(self) -> Array:
        """What one count adds to its projector's probability."""
        return 1 / (self.intensity * self.poisson.times)

    @cached_property
    def _scale_weights(self) -> Array:
        """What each rate adds to the intensity."""
        return self.frame.duals.traces(np.eye(self.frame.dim)[None])[0] / self.input_dim

    def count_variance(self, observable: Array) -> float:
        """sum_k slope_k^2 n_k, with the figure's slope against each count, intensity and all."""
        self.require_known_noise()
        frame = self.frame
        if self.missing and not (frame.spans(observable) and frame.spans(np.eye(frame.dim) + 0j)):
            raise unmeasured(self.missing)
        weights = frame.duals.traces(observable[None])[0]
        if self._basis_of is None:
            weights -= inner(observable, self.linear) * self._scale_weights
        else:
            weights -= np.bincount(self._basis_of, weights * self._shares)[self._basis_of]
        slopes, of_scale = weights * self._per_count, self._scale_weights * self._per_count
        variance = slopes**2 @ self._variances + UNSEEN_SHOTS * (slopes**2).max()
        # A ratio's variance grows on one side (Fieller), and a square's faster still, so it is
        # taken some bars out. That matters only below a few thousand counts.
        growth = 2 * variance**0.5 * abs(slopes * of_scale @ self._variances)
        return float(variance + _BARS_OUT * growth)

    @cached_property
    def _shares(self) -> Array:
        """Each projector's share of its basis's total."""
        assert self._basis_of is not None
        chances = (self.counts - self.poisson.background) * self._per_count
        return chances / np.bincount(self._basis_of, chances)[self._basis_of]

    @cached_property
    def _dispersion(self) -> tuple[Array, float]:
        """What each count's variance is multiplied by, and the chance of the scatter behind that.

        That is Pearson's statistic for each degree of freedom, with Student's factor, once
        Poisson's law is rejected. It takes more projectors than the matrix has terms.
        """
        freedom = len(self.counts) - self.frame.rank
        if self._basis_of is not None:
            freedom -= int(self._basis_of.max()) + 1 - min(self.input_dim**2, self.frame.rank)
        if freedom < 1 or not self.has_known_noise:
            return np.ones(len(self.counts)), 1.0

        def pearson(means: Array) -> float:
            return float(((self.counts - means) ** 2 / np.maximum(means, 1.0)).sum())

        model = self.poisson
        rates = self.frame.operators.traces(self.unscaled[None])[0]
        statistic = pearson(rates * model.times + model.background)
        if gamma_tail(statistic, freedom, 2 * freedom) < _WIDENING_LEVEL:  # mu ignores the weights
            blocks = np.array(self.estimate("mle").blocks)
            statistic = min(statistic, pearson(model.means(blocks)[0]))
        if (chance := gamma_tail(statistic, freedom, 2 * freedom)) > _WIDENING_LEVEL:
            return np.ones(len(self.counts)), chance
        ratio, rows = statistic / freedom, len(self.counts)
        # A wandering source adds a variance in proportion to the square of each count.
        factors = 1 + (ratio - 1) * np.maximum(self.counts / self.counts.mean(), 1)
        # Positivity may hold the fit back on every term, so the warning does not count on those.
        chance = gamma_tail(statistic, rows, 3 * rows)
        return factors * student_factor(max(freedom, 3), 0.95), chance

    @cached_property
    def _variances(self) -> Array:
        return self.counts * self._dispersion[0]

    @property
    def widening(self) -> str | None:
        factors, chance = self._dispersion
        if chance > _WARNING_LEVEL:
            return None
        return (
            "the counts scatter more than Poisson's law allows, so the error bars were made "
            f"about {np.average(factors, weights=self.counts) ** 0.5:.2g} times wider; check "
            "the source's stability and the detectors' efficiencies, or load with "
            "intensity='per_basis'"
        )

    def entry_variances(self) -> tuple[Array, Array]:
        self.require_every_term()
        if self._basis_of is not None:
            return part_variances(self.count_noise(), self.dims)
        variances = np.maximum(self._variances, UNSEEN_SHOTS) * self._per_count**2
        shared = self.frame.duals.combine((variances * self._scale_weights)[None])[0]
        of_scale = inner(variances, self._scale_weights**2)
        own = self.frame.entry_variances(variances)
        real, imaginary = (
            each - part(self.linear) * (2 * part(shared) - part(self.linear) * of_scale)
            for each, part in zip(own, (np.real, np.imag), strict=True)
        )
        return real, imaginary

    def term_variances(self) -> Array:
        self.require_every_term()
        if self._basis_of is not None:
            return term_variances(self.count_noise())
        frame, model = self.frame, self.poisson
        variances = self._variances * self._per_count**2
        terms = frame.terms((model.counts - model.background)[None] * self._per_count)[0]
        shared = frame.terms(variances[None] * self._scale_weights)[0]
        of_scale = inner(variances, self._scale_weights**2)
        return np.maximum(
            frame.term_variances(variances) - terms * (2 * shared - terms * of_scale), 0
        )

    def unmeasured_terms(self) -> Array | None:
        return self.frame.unmeasured_terms() if self.missing else None

    def _misfit(self, fitted: Estimate) -> tuple[float, float, Array]:
        """As for outcomes, with a basis of projectors as a setting; its length; and the means."""
        model, outcomes = self.poisson, self.frame.dim / self.input_dim
        means, intensity = model.means(np.array(fitted.blocks))
        per_count = 1 / (intensity * model.times)
        excess = ((model.counts - means) ** 2 - means) * per_count**2
        length = outcomes * np.mean(((means - model.background) * per_count) ** 2)
        return max(outcomes * excess.mean(), 0.0) ** 0.5, float(length) ** 0.5, means

    def goodness_of_fit(self) -> GoodnessOfFit:
        """The best fit's deviance is at most the true state's, whose spread is simulated."""
        self.require_known_noise()
        best = self.estimate("mle")
        misfit, _, means = self._misfit(best)
        deviance, rng = 2 * float(kl_div(self.counts, means).sum()), np.random.default_rng(0)
        repeats = np.clip(_SIMULATED_CELLS // len(means), 30, _SIMULATIONS)
        simulated = 2 * kl_div(rng.poisson(means, (repeats, len(means))), means).sum(axis=1)
        pvalue = gamma_tail(deviance - 2 * best.gap, *simulated_spread(simulated))
        return GoodnessOfFit(pvalue, deviance, misfit)

    def count_noise(self) -> Iterator[Array]:
        """A direction for each count: its own dual, less what it takes from mu by the intensity."""
        self.require_every_term()
        spreads, terms = (
            np.sqrt(self._variances) * self._per_count,
            terms_of(self.linear[None], self.dims),
        )
        places = np.arange(len(spreads))
        for rows in row_blocks(len(spreads), len(spreads), 2**19):
            duals = self.frame.terms((places[rows, None] == places) * 1.0)
            if self._basis_of is None:
                taken = self._scale_weights[rows, None] * terms
            else:
                taken = self.frame.terms(
                    (self._basis_of[rows, None] == self._basis_of) * self._shares
                )
            yield spreads[rows, None] * (duals - taken)

    def likelihood(self) -> Likelihood:
        model = self.poisson
        scale = model.counts.sum() / self.input_dim**2
        return Likelihood(model, lambda matrix: model.value(matrix[None]), scale, model.gap_factor)

    def gross_misfit(self, estimate: Estimate) -> float | None:
        if estimate.method != "mle":
            quick = self.estimate("sgs") if estimate.method == "linear" else estimate
            if not is_gross(*self._misfit(quick)[:2]):
                return None
            estimate = self.estimate("mle")
        misfit, length, means = self._misfit(estimate)
        deviance, rows = 2 * kl_div(self.poisson.counts, means).sum(), len(means)
        # A sparse count adds up to 1.2 to the deviance on average, with a variance under 3.
        is_beyond_noise = gamma_tail(deviance, 1.2 * rows, 3 * rows) < 1e-5
        return misfit if is_gross(misfit, length) and is_beyond_noise else None

    def resampled(self, rng: np.random.Generator) -> Evidence:
        while True:
            counts = self._dispersion[0] * rng.poisson(self.counts / self._dispersion[0])
            with suppress(ValueError):  # without an intensity, an experimenter would count again
                repeat = PoissonEvidence(self.measurements, self.trace_preserving, counts)
                if repeat.intensity:
                    return repeat
