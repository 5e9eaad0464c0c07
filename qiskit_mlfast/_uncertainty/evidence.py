"""The evidence: corrected measurements, with the law by which they scatter.

It makes the estimate, and answers every question about its uncertainty. Throughout, mu is the
linear estimate, which is unbiased but need not be positive.
"""

import warnings
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import cached_property
from math import prod
from typing import Any, NamedTuple

import numpy as np
from uncertainties import UFloat, ufloat

from .._core.linalg.blas import Array, inner
from .._data.readout.calibration import Calibration
from .._data.selection import Selection
from .._estimators.estimators import Estimate
from .._estimators.solvers.low_rank import DenseLikelihood, FactorLikelihood
from .._estimators.solvers.objectives import Loss as Likelihood
from .._reporting import warn
from .blocks import explain_drift, scatter_variance
from .goodness import GoodnessOfFit
from .readout_variance import column_variance

INCOMPLETE = "needs settings that are missing"
# A true figure at its bound passes it by this many bars once in 30,000 times.
IMPOSSIBLE_BARS = 4


class UnsupportedError(ValueError):
    """The data cannot give a figure. `note` says why in the few words that fit a table."""

    def __init__(self, message: str, note: str = "") -> None:
        super().__init__(message)
        self.note = note


class Evidence(ABC):
    """One model of noise. A method raises `UnsupportedError` for what the data cannot support."""

    likelihood_method = "mle"  # the method that maximises `likelihood`
    misfit_causes: str  # what to check when no state explains the data
    convention: str | None = None  # a choice of signs that the data cannot confirm
    reference: "Evidence | None" = None
    selection: Selection | None = None  # which `fit_run` sets

    def __init__(self, measurements: Any, trace_preserving: bool) -> None:
        self.measurements, self.trace_preserving = measurements, trace_preserving

    @property
    def dims(self) -> tuple[int, ...]:
        """Of the matrix's subsystems, inputs and then outputs, most significant first."""
        return (self.measurements.output_dims + self.measurements.input_dims)[::-1]

    @property
    def input_dim(self) -> int:
        return prod(self.measurements.input_dims)

    @property
    def calibration(self) -> Calibration | None:
        """The readout that is undone."""
        return None

    # What is known

    @property
    @abstractmethod
    def missing(self) -> object:
        """What incomplete data leaves out, to be printed; None for complete data."""

    @property
    def missing_briefly(self) -> object:
        """The same, if need be in fewer words that take no memory of the matrix's size."""
        return self.missing

    @property
    def is_sketch(self) -> bool:
        """Whether the state is large and its settings few, so that mu says next to nothing."""
        return False

    def may_determine(self, vector: Array) -> bool:
        """False if it is plain, without building mu, that the fidelity with a state is open."""
        return True

    @abstractmethod
    def unmeasured_terms(self) -> Array | None:
        """Which of mu's terms the data says nothing of; None if it is complete."""

    @property
    @abstractmethod
    def has_known_noise(self) -> bool:
        """Whether the data says how large its noise is, as counts do and probabilities do not."""

    @abstractmethod
    def require_known_noise(self) -> None:
        """Raise unless `has_known_noise`, and say what would supply it."""

    def require_resampling(self) -> None:
        """Raise unless `resampled` can work."""
        self.require_known_noise()

    def require_every_term(self) -> None:
        self.require_known_noise()
        if self.missing:
            raise UnsupportedError(f"stderr needs every term, and {self.missing}", INCOMPLETE)

    # The estimate

    @abstractmethod
    def choose_method(self, method: str) -> str:
        """Resolve "auto", refuse a method that cannot work, and warn of incomplete data."""

    @abstractmethod
    def estimate(self, method: str, tolerance: float | None = None) -> Estimate:
        """Run one method other than "auto". `tolerance` is the most that its gap may be."""

    @abstractmethod
    def likelihood(self) -> Likelihood:
        """What a matrix is judged by. Data of unknown noise counts as `NOMINAL_SHOTS`."""

    def factor_likelihood(self) -> FactorLikelihood:
        """The same, for the search among states of low rank."""
        return DenseLikelihood(self.likelihood(), prod(self.dims))

    @abstractmethod
    def gross_misfit(self, estimate: Estimate) -> float | None:
        """A cheap bound on the misfit, if that is gross and far beyond the noise."""

    # Its uncertainty

    def variance(self, observable: Array, confidence: float = 0.95) -> float:
        """The variance of Tr(observable mu): shot noise, or the rounds' scatter if that is more.

        The scatter is widened so that a normal interval of this confidence is Student's.
        """
        shot_noise = self.count_variance(observable) + self.calibration_variance(observable)
        return max(shot_noise, self.round_variance(observable, confidence))

    @property
    def rounds(self) -> Sequence[str]:
        """The names of the experiment's rounds; none if it had only one."""
        return ()

    @property
    def drifts(self) -> bool:
        """Whether the rounds differ by more than shot noise."""
        return False

    def reweighted(self, weights: Mapping[str, float]) -> "Evidence":
        """The same, as if each of these rounds had counted so many times."""
        return self

    @cached_property
    def round_pulls(self) -> list[Array]:
        """How far each round pulls mu, as `drift` describes."""
        if not self.rounds:
            return []
        whole, step = self.estimate("linear").linear[0], 0.01
        lighter = (self.reweighted({name: 1 - step}).estimate("linear") for name in self.rounds)
        return [(whole - each.linear[0]) / step for each in lighter]

    def round_variance(self, observable: Array, confidence: float = 0.95) -> float:
        if not (pulls := self.round_pulls):
            return 0.0
        squares = sum(inner(observable, pull) ** 2 for pull in pulls)
        return scatter_variance(squares, len(pulls), confidence)

    def with_round_scatter(self, variances: Array, part: Callable[[Array], Array]) -> Array:
        """Variances of a linear `part` of mu, each raised to the scatter of the rounds."""
        if not (pulls := self.round_pulls):
            return variances
        squares = sum(part(pull) ** 2 for pull in pulls)
        return np.maximum(variances, scatter_variance(squares, len(pulls), 0.95))

    @property
    def widening(self) -> str | None:
        """Why the error bars are clearly wider than shot noise alone would make them."""
        return explain_drift(len(self.rounds)) if self.drifts else None

    def alternatives(self) -> list[Array]:
        """Other linear estimates that the data allows just as well."""
        return []

    @abstractmethod
    def count_variance(self, observable: Array) -> float:
        """The share of `variance` that comes from the measurements themselves."""

    def calibration_slopes(self, observable: Array) -> Array:
        """How Tr(observable mu) follows each entry of the `calibration`."""
        raise NotImplementedError

    def calibration_variance(self, observable: Array) -> float:
        """The share of `variance` that `likelihood` does not know of."""
        calibration = self.calibration
        if calibration is None or calibration.shots is None:
            return 0.0
        slopes = self.calibration_slopes(observable)
        return float(column_variance(slopes, calibration.columns, calibration.shots))

    @abstractmethod
    def count_noise(self) -> Iterator[Array]:
        """The independent directions of mu's noise, as `noise` describes them."""

    def calibration_noise(self) -> Iterator[Array]:
        """The same for the calibration's noise."""
        return iter(())

    @abstractmethod
    def entry_variances(self) -> tuple[Array, Array]:
        """The variances (d, d) of mu's real and imaginary parts."""

    def with_entry_floors(self, variances: tuple[Array, Array]) -> tuple[Array, Array]:
        """Such variances from directions of noise, with an allowance for errors never seen."""
        return variances

    @abstractmethod
    def term_variances(self) -> Array:
        """Unbiased variances (d^2,) of mu's terms."""

    @abstractmethod
    def goodness_of_fit(self) -> GoodnessOfFit:
        """Whether any state or channel explains the data."""

    @abstractmethod
    def resampled(self, rng: np.random.Generator) -> "Evidence":
        """A simulated repeat of the measurements, with the same calibration."""

    def simulated(self, matrix: Array, rng: np.random.Generator) -> "Evidence | None":
        """The same, if this matrix were the truth; None if the model cannot tell."""
        return None

    def recalibrated(self, calibration: Calibration) -> "Evidence":
        """The same measurements as seen through another calibration."""
        return type(self)(self.measurements.corrected(calibration), self.trace_preserving)


class Fitted(NamedTuple):
    """What every fit comes to."""

    estimate: Estimate
    evidence: Evidence


def unmeasured(missing: object) -> UnsupportedError:
    message = f"this depends on terms that are unmeasured, because {missing}"
    return UnsupportedError(message, INCOMPLETE)


def used_terms(coefficients: Array, measured: Array, missing: object) -> Array:
    """The indices of the terms that a linear quantity draws on, which must all be measured."""
    sizes = np.abs(coefficients)
    used = np.flatnonzero(sizes > 1e-10 * sizes.max())
    if not measured[used].all():
        raise unmeasured(missing)
    return used


def with_error(value: float, error: float) -> UFloat:
    if error:
        return ufloat(value, error)
    with warnings.catch_warnings():
        # uncertainties distrusts an error of zero, which is right for a multiple of the identity.
        warnings.filterwarnings("ignore", "Using UFloat objects with std_dev==0")
        return ufloat(value, error)


def measure(
    observable: Array, linear: Array, evidence: Evidence, bounds: tuple[int, int] | None = None
) -> UFloat:
    """Tr(observable mu) with its error bar, and a warning if no state comes near that."""
    value, error = inner(observable, linear), evidence.variance(observable) ** 0.5
    if bounds and max(bounds[0] - value, value - bounds[1]) > IMPOSSIBLE_BARS * error + 1e-9:
        warn(explain_impossible(f"the value {value:.4g} +/- {error:.2g}"))
    return with_error(value, error)


def explain_impossible(what: str) -> str:
    return (
        f"{what} lies beyond its physical range by more than its noise, so the model is wrong. "
        "Likely causes are a calibration that is stale or that blames excited qubits on the "
        "readout (see measure_twice), a drift (see rounds), unequal detectors, and wrong labels"
    )
