"""The statistics of independent expectation values."""

from dataclasses import replace

import numpy as np

from .._estimation.estimators import Estimate
from .._estimation.gaussian import ExpectationValues
from .._numerics.blas import Array, inner
from .._numerics.variance import entry_variances
from .evidence import INCOMPLETE, Likelihood, UnsupportedError, used_terms
from .goodness import GoodnessOfFit, gamma_tail
from .misfit import expectations_misfit


class GaussianEvidence(ExpectationValues):
    """Expectation values, whose variances may be unknown."""

    def _known_variances(self) -> Array:
        if self.variances is None:
            raise UnsupportedError(
                "error bars and tests need to know the noise, and expectation values carry no "
                "shot counts; pass variances= to fit_expectations, or give a table a column stderr",
                "an interval needs variances= or a column stderr",
            )
        return self.variances

    def variance(self, observable: Array) -> float:
        coefficients = self.basis.operators.traces(observable[None])[0] / self.basis.dim
        used_terms(coefficients, self.measured, self.missing)
        return inner(coefficients**2, self._known_variances())

    def entry_variances(self) -> tuple[Array, Array]:
        if missing := self.missing:
            raise ValueError(f"stderr needs every term, and {missing}")
        return entry_variances(self.basis.stacks, self._known_variances() / self.basis.dim**2)

    def term_variances(self) -> Array:
        if self.missing:
            raise UnsupportedError(self.missing, INCOMPLETE)
        return self._known_variances()

    def unmeasured_terms(self) -> Array | None:
        return None if self.measured.all() else ~self.measured

    def likelihood(self) -> Likelihood:
        variances, objective = self._known_variances(), self.objective()
        scale = self.basis.dim / variances[variances > 0].min(initial=1.0)
        return Likelihood(objective, lambda matrix: objective.value(matrix[None]), scale)

    def calibration_variance(self, observable: Array) -> float:
        return 0.0

    def goodness_of_fit(self) -> GoodnessOfFit:
        # The best fit's chi-squared is at most the true state's, which has this many terms.
        terms = int(np.count_nonzero(self._known_variances()))
        best = self.estimate("weighted")
        chi_squared = 2 * self.objective().value(np.array(best.blocks))
        pvalue = gamma_tail(chi_squared - 2 * best.gap, terms, 2 * terms)
        return GoodnessOfFit(pvalue, chi_squared, expectations_misfit(self, best))

    def require_resampling(self) -> None:
        self._known_variances()

    def refit_resampled(self, rng: np.random.Generator, method: str) -> Estimate:
        means = rng.normal(self.means, np.sqrt(self._known_variances()))
        return replace(self, means=means).estimate(method)
