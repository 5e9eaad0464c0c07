"""A state from expectation values with Gaussian noise."""

from dataclasses import dataclass

import numpy as np

from .._numerics.blas import Array
from .._numerics.objectives import Gaussian
from .._reporting import name_some
from .bases import Basis
from .estimators import (
    NOMINAL_SHOTS,
    Estimate,
    maximise_likelihood,
    simplex_estimate,
    weighted_tolerance,
)


@dataclass(frozen=True)
class ExpectationValues:
    """Independent values; a variance is 0 for the identity and for what is unmeasured."""

    basis: Basis
    means: Array
    measured: Array
    variances: Array | None

    @property
    def missing(self) -> str | None:
        absent = np.flatnonzero(~self.measured)
        if not absent.size:
            return None
        return (
            f"the data is incomplete: {len(absent):,} of {len(self.means):,} Pauli terms are "
            f"missing ({name_some(map(self.basis.name, absent.tolist()), len(absent))})"
        )

    def _weights(self) -> Array:
        if self.variances is None:
            return self.measured * NOMINAL_SHOTS
        return 1 / np.where(self.variances > 0, self.variances, np.inf)

    def objective(self) -> Gaussian:
        return Gaussian(self.basis.operators, self.means[None], self._weights())

    def estimate(self, method: str) -> Estimate:
        linear = self.basis.operators.combine(self.means[None] / self.basis.dim)
        if method == "linear":
            return Estimate(method, linear, list(linear.copy()))
        if method == "sgs":
            return simplex_estimate(linear, 1.0)
        shots = (self._weights().max() or 1.0) * self.basis.dim
        solution = maximise_likelihood(
            self.objective(),
            linear,
            1,
            trace_preserving=False,
            shots=shots,
            tolerance=weighted_tolerance(shots),
        )
        return Estimate(method, linear, list(solution.blocks), solution.gap)
