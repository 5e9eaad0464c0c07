"""The estimates and statistics of independent expectation values: the paper's own problem.

With values m_k of orthogonal operators s_k, the linear estimate is mu = sum_k m_k s_k / d (Smolin,
Gambetta and Smith, arXiv:1106.5458).
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import cast

import numpy as np

from ..._core import sgs
from ..._core.kron import entry_variances
from ..._core.linalg.blas import Array, inner
from ..._data.expectation_values import ExpectationValues
from ..._estimators.estimators import (
    NOMINAL_SHOTS,
    Estimate,
    choose_method,
    maximise_likelihood,
    simplex_estimate,
    weighted_tolerance,
)
from ..._estimators.solvers.objectives import Gaussian
from ..._estimators.solvers.objectives import Loss as Likelihood
from ..._reporting import name_some, warn
from ..evidence import INCOMPLETE, Evidence, UnsupportedError, used_terms
from ..goodness import GoodnessOfFit, gamma_tail
from ..misfit import GROSS_SHARE, noise_limit

# A trace this far from 1 is no noise, but another scale.
_DOUBTFUL_TRACE_ERROR = 0.5


class GaussianEvidence(Evidence):
    """Expectation values, whose variances may be unknown."""

    measurements: ExpectationValues
    likelihood_method = "weighted"
    misfit_causes = "the labels, signs and scale of the values"

    @property
    def missing(self) -> str | None:
        values = self.measurements
        if not (absent := np.flatnonzero(~values.measured)).size:
            return None
        return (
            f"the data is incomplete: {len(absent):,} of {len(values.means):,} Pauli terms are "
            f"missing ({name_some(map(values.basis.name, absent.tolist()), len(absent))})"
        )

    def unmeasured_terms(self) -> Array | None:
        return None if self.measurements.measured.all() else ~self.measurements.measured

    @property
    def has_known_noise(self) -> bool:
        return self.measurements.variances is not None

    def require_known_noise(self) -> None:
        if not self.has_known_noise:
            raise UnsupportedError(
                "error bars and tests need to know the noise, and expectation values carry no "
                "shot counts; pass variances= to fit_expectations, or give a table a column stderr",
                "an interval needs variances= or a column stderr",
            )

    @property
    def _variances(self) -> Array:
        self.require_known_noise()
        return cast(Array, self.measurements.variances)

    def choose_method(self, method: str) -> str:
        if method == "mle":
            raise ValueError("'mle' needs counts; for expectation values use method='weighted'")
        is_weighted = method == "auto" and self.has_known_noise
        return choose_method("weighted" if is_weighted else method, self.missing, "weighted")

    def likelihood(self) -> Likelihood:
        values = self.measurements
        weights = values.measured * NOMINAL_SHOTS
        if values.variances is not None:
            weights = 1 / np.where(values.variances > 0, values.variances, np.inf)
        objective = Gaussian(values.basis.operators, values.means[None], weights)
        scale = (weights.max() or 1.0) * values.basis.dim
        return Likelihood(objective, lambda matrix: objective.value(matrix[None]), scale)

    def estimate(self, method: str, tolerance: float | None = None) -> Estimate:
        basis = self.measurements.basis
        linear = sgs.linear_estimate(self.measurements.means[None] / basis.dim, basis.operators)
        if method == "linear":
            return Estimate(method, linear, list(linear.copy()))
        if method == "sgs":
            return simplex_estimate(linear, 1.0)
        objective, _, shots, _ = self.likelihood()
        blocks, gap = maximise_likelihood(
            objective,
            linear,
            1,
            trace_preserving=False,
            shots=shots,
            tolerance=weighted_tolerance(shots),
        )
        return Estimate(method, linear, list(blocks), gap)

    def _residuals(self, estimate: Estimate) -> tuple[Array, Array]:
        """Of the values that have noise, and their variances."""
        values, noisy = self.measurements, self._variances > 0
        residuals = values.basis.operators.traces(estimate.blocks[0][None])[0] - values.means
        return residuals[noisy], self._variances[noisy]

    def _misfit(self, estimate: Estimate) -> float:
        """As for counts, with each value as a setting of two outcomes."""
        residuals, variances = self._residuals(estimate)
        return max(float((residuals**2 - variances).sum()) / max(2 * len(variances), 1), 0.0) ** 0.5

    def gross_misfit(self, estimate: Estimate) -> float | None:
        values = self.measurements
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

    def count_variance(self, observable: Array) -> float:
        basis = self.measurements.basis
        coefficients = basis.operators.traces(observable[None])[0] / basis.dim
        used_terms(coefficients, self.measurements.measured, self.missing)
        return inner(coefficients**2, self._variances)

    def count_noise(self) -> Iterator[Array]:
        yield np.diag(np.sqrt(self.term_variances()))

    def entry_variances(self) -> tuple[Array, Array]:
        self.require_every_term()
        basis = self.measurements.basis
        return entry_variances(basis.stacks, self._variances / basis.dim**2)

    def term_variances(self) -> Array:
        if self.missing:
            raise UnsupportedError(self.missing, INCOMPLETE)
        return self._variances

    def goodness_of_fit(self) -> GoodnessOfFit:
        # The best fit's chi-squared is at most the true state's, which has this many terms.
        terms = int(np.count_nonzero(self._variances))
        best = self.estimate("weighted")
        chi_squared = 2 * self.likelihood().value(best.blocks[0])
        pvalue = gamma_tail(chi_squared - 2 * best.gap, terms, 2 * terms)
        return GoodnessOfFit(pvalue, chi_squared, self._misfit(best))

    def resampled(self, rng: np.random.Generator) -> Evidence:
        means = rng.normal(self.measurements.means, np.sqrt(self._variances))
        return GaussianEvidence(replace(self.measurements, means=means), self.trace_preserving)
