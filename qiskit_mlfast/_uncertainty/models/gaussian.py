"""The uncertainty of independent expectation values m_k, whose variances v_k the user states."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cached_property
from typing import cast

import numpy as np

from ..._core.kron import entry_variances
from ..._core.linalg.blas import Array, inner
from ..._core.pooling import row_blocks
from ..._core.terms import terms_of
from ..._estimators.estimate import Estimate
from ..._estimators.likelihood import INCOMPLETE, Likelihood, UnsupportedError
from ..._estimators.models.gaussian import GaussianLikelihood
from ..._reporting import warn
from ..blocks import Scatter
from ..goodness import GoodnessOfFit, gamma_tail
from ..misfit import GROSS_SHARE, noise_limit
from ..repeats import disagreement_of_readings
from ..uncertainty import Uncertainty

# A trace this far from 1 is no noise, but another scale.
_DOUBTFUL_TRACE_ERROR = 0.5


class GaussianUncertainty(Uncertainty):
    """Each value is one term of mu, so the terms are independent."""

    likelihood: GaussianLikelihood
    misfit_causes = "the labels, signs and scale of the values"

    @property
    def _variances(self) -> Array:
        self.likelihood.require_known_noise()
        return cast(Array, self.likelihood.measurements.variances)

    def count_variance(self, observable: Array) -> float:
        """sum_k c_k^2 v_k, for Tr(observable mu) = sum_k c_k m_k."""
        self.likelihood.require_determined(observable)
        return inner(self.likelihood.coefficients(observable) ** 2, self._variances)

    def shot_noise(self, unseen: float = 0.0) -> Iterator[Array]:
        errors, places = np.sqrt(self._variances), np.arange(len(self._variances))
        for rows in row_blocks(len(errors), len(errors), 2**19):
            yield self._as_terms((places[rows, None] == places) * errors)

    def random_shot_noise(self, rng: np.random.Generator, draws: int) -> Array:
        return self._as_terms(
            rng.normal(0, np.sqrt(self._variances), (draws, len(self._variances)))
        )

    def _as_terms(self, changes: Array) -> Array:
        """Changes of the values as those of mu's terms, which differ in a basis of the user's."""
        basis = self.likelihood.measurements.basis
        if basis.is_pauli:
            return changes
        return terms_of(basis.operators.combine(changes / basis.dim), self.likelihood.dims)

    def term_variances(self) -> Array:
        if missing := self.likelihood.missing:
            raise UnsupportedError(missing, INCOMPLETE)
        return self._variances

    def entry_variances(self) -> tuple[Array, Array]:
        self.require_every_term()
        basis = self.likelihood.measurements.basis
        return entry_variances(basis.stacks, self._variances / basis.dim**2)

    @property
    def blocks(self) -> Sequence[str]:
        readings = self.likelihood.measurements.readings
        return readings.block_names if readings and self.disagreement else ()

    @cached_property
    def disagreement(self) -> Scatter | None:
        values = self.likelihood.measurements
        return disagreement_of_readings(values.readings, values.name)

    def _residuals(self, estimate: Estimate) -> tuple[Array, Array]:
        """Tr(s_k M) - m_k and v_k, for the values that have noise."""
        values, noisy = self.likelihood.measurements, self._variances > 0
        residuals = values.basis.operators.traces(estimate.blocks[0][None])[0] - values.means
        return residuals[noisy], self._variances[noisy]

    def _misfit(self, estimate: Estimate) -> float:
        """As the module `misfit` defines it, with each value as a setting of two outcomes."""
        residuals, variances = self._residuals(estimate)
        excess = float((residuals**2 - variances).sum())
        return max(excess / max(2 * len(variances), 1), 0.0) ** 0.5

    def goodness_of_fit(self) -> GoodnessOfFit:
        """The best fit's chi-squared is at most the true state's, with a term for each value."""
        freedom = int(np.count_nonzero(self._variances))
        best = self.likelihood.estimate("weighted")
        chi_squared = 2 * self.likelihood.loss().value(best.blocks[0])
        pvalue = gamma_tail(chi_squared - 2 * best.gap, freedom, 2 * freedom)
        return GoodnessOfFit(pvalue, chi_squared, self._misfit(best))

    def gross_misfit(self, estimate: Estimate) -> float | None:
        """Values on another scale get a warning of their own instead."""
        values = self.likelihood.measurements
        if abs((trace := estimate.linear[0].trace().real) - 1) > _DOUBTFUL_TRACE_ERROR:
            warn(
                f"values give a matrix of trace {trace:.4g}, not 1; are they scaled as Tr(s_i rho)?"
            )
        elif values.variances is None:
            if values.basis.is_pauli and np.abs(values.means[1:]).max() > 2:
                warn("some Pauli values lie far outside -1 to 1; are they percentages?")
        elif estimate.method != "linear" and values.variances.any():
            # Each method's estimate is closer than the truth in the norm that it minimises.
            residuals, variances = self._residuals(estimate)
            weights = 1 / variances if estimate.method == "weighted" else np.ones(len(variances))
            limit = noise_limit(inner(weights, variances), (weights * variances).max())
            misfit = self._misfit(estimate)
            if misfit > GROSS_SHARE and inner(weights, residuals**2) > limit:
                return misfit
        return None

    def excess_scatter(self, estimate: Estimate) -> float:
        quick = self.likelihood.estimate("sgs") if estimate.method == "linear" else estimate
        residuals, variances = self._residuals(quick)
        return float(np.mean(residuals**2 / variances)) - 1 if len(variances) else 0.0

    def resampled(self, rng: np.random.Generator) -> Likelihood:
        values = self.likelihood.measurements
        means = rng.normal(values.means, np.sqrt(self._variances))
        return GaussianLikelihood(replace(values, means=means), self.likelihood.trace_preserving)
