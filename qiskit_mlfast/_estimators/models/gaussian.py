"""Independent expectation values with Gaussian noise: the paper's own problem.

With values m_k of orthogonal operators s_k, the linear estimate is mu = sum_k m_k s_k / d (Smolin,
Gambetta and Smith, arXiv:1106.5458).
"""

from collections.abc import Mapping

import numpy as np

from ..._core import sgs
from ..._core.linalg.blas import Array
from ..._data.expectation_values import ExpectationValues
from ..._reporting import name_some
from ..estimate import PROVEN, DenseEstimate, Estimate, Stopping
from ..estimators import (
    NOMINAL_SHOTS,
    choose_method,
    maximise_likelihood,
    simplex_estimate,
    weighted_tolerance,
)
from ..likelihood import Extent, Likelihood, Loss, UnsupportedError, significant
from ..solvers.objectives import Gaussian


class GaussianLikelihood(Likelihood):
    """Expectation values, whose variances may be unknown."""

    measurements: ExpectationValues
    likelihood_method = "weighted"

    @property
    def extent(self) -> Extent:
        return Extent(None, not self.missing, None)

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

    def coefficients(self, observable: Array) -> Array:
        """The c_k = Tr(observable s_k) / d, for which Tr(observable mu) = sum_k c_k m_k."""
        basis = self.measurements.basis
        return basis.operators.traces(observable[None])[0] / basis.dim

    def determines(self, observable: Array) -> bool:
        measured = self.measurements.measured
        return bool(measured.all() or measured[significant(self.coefficients(observable))].all())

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

    def choose_method(self, method: str) -> str:
        if method == "mle":
            raise ValueError("'mle' needs counts; for expectation values use method='weighted'")
        is_weighted = method == "auto" and self.has_known_noise
        return choose_method("weighted" if is_weighted else method, self.missing, "weighted")

    def loss(self) -> Loss:
        """sum_k (Tr(s_k M) - m_k)^2 / (2 variance_k), over the values that were measured."""
        values = self.measurements
        weights = values.measured * NOMINAL_SHOTS
        if values.variances is not None:
            weights = 1 / np.where(values.variances > 0, values.variances, np.inf)
        objective = Gaussian(values.basis.operators, values.means[None], weights)
        scale = (weights.max() or 1.0) * values.basis.dim
        return Loss(objective, lambda matrix: objective.value(matrix[None]), scale)

    def estimate(self, method: str, stopping: Stopping = PROVEN) -> Estimate:
        basis = self.measurements.basis
        linear = sgs.linear_estimate(self.measurements.means[None] / basis.dim, basis.operators)
        if method == "linear":
            return DenseEstimate(method, linear, list(linear.copy()))
        if method == "sgs":
            return simplex_estimate(linear, 1.0)
        loss = self.loss()
        blocks, gap, settled = maximise_likelihood(
            loss.objective,
            linear,
            1,
            trace_preserving=False,
            shots=loss.scale,
            tolerance=weighted_tolerance(loss.scale),
            least_gain=stopping.least_gain,
        )
        return DenseEstimate(method, linear, list(blocks), gap, settled=settled)

    def reweighted(self, weights: Mapping[str, float]) -> Likelihood:
        return GaussianLikelihood(self.measurements.reweighted(weights), self.trace_preserving)
