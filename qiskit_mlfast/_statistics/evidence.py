"""What a fit's statistics are computed from."""

import warnings
from collections.abc import Callable
from typing import NamedTuple, Protocol

import numpy as np
from uncertainties import UFloat, ufloat

from .._estimation.estimators import Estimate
from .._numerics.blas import Array, inner
from .._numerics.objectives import Objective
from .goodness import GoodnessOfFit

INCOMPLETE = "needs settings that are missing"


class UnsupportedError(ValueError):
    """The data cannot give a figure. `note` says why in the few words that fit a table."""

    def __init__(self, message: str, note: str = "") -> None:
        super().__init__(message)
        self.note = note


class Likelihood(NamedTuple):
    """A negative log-likelihood of one matrix, and about its largest curvature."""

    objective: Objective
    value: Callable[[Array], float]
    scale: float


class Evidence(Protocol):
    """The data behind a fit. Methods raise `UnsupportedError` for what it cannot support."""

    @property
    def missing(self) -> object:
        """What incomplete data leaves out, to be printed; None for complete data."""

    def variance(self, observable: Array) -> float:
        """The variance of Tr(observable mu)."""

    def entry_variances(self) -> tuple[Array, Array]:
        """The variances of mu's real and imaginary parts."""

    def term_variances(self) -> Array:
        """Unbiased variances of Tr(P mu), for the Paulis or another basis of their norm."""

    def unmeasured_terms(self) -> Array | None:
        """Which of those terms the data says nothing of; None if it is complete."""

    def likelihood(self) -> Likelihood:
        """What a state is judged by."""

    def calibration_variance(self, observable: Array) -> float:
        """The share of `variance` that `likelihood` does not know of."""

    def goodness_of_fit(self) -> GoodnessOfFit:
        """Whether any state or channel explains the data."""

    def require_resampling(self) -> None:
        """Raise unless `refit_resampled` can work."""

    def refit_resampled(self, rng: np.random.Generator, method: str) -> Estimate:
        """Fit a simulated repeat of the experiment."""


def used_terms(coefficients: Array, measured: Array, missing: object) -> Array:
    """The indices of the terms that a linear quantity draws on, which must all be measured."""
    sizes = np.abs(coefficients)
    used = np.flatnonzero(sizes > 1e-10 * sizes.max())
    if not measured[used].all():
        raise UnsupportedError(
            f"this depends on terms that are unmeasured, because {missing}", INCOMPLETE
        )
    return used


def with_error(value: float, error: float) -> UFloat:
    if error:
        return ufloat(value, error)
    with warnings.catch_warnings():
        # uncertainties distrusts an error of zero, which is right for a multiple of the identity.
        warnings.filterwarnings("ignore", "Using UFloat objects with std_dev==0")
        return ufloat(value, error)


def measure(observable: Array, linear: Array, evidence: Evidence) -> UFloat:
    """Tr(observable mu) with its error bar."""
    error = evidence.variance(observable) ** 0.5
    return with_error(inner(observable, linear), error)
