"""How far the estimate of a `Likelihood` may be off.

Error bars belong to the linear estimate mu, which is unbiased, and so are the same for every
method. They have three sources: the shot noise of the counts, that of the readout calibration, and
the scatter between the rounds of an experiment. The first two add, and the third takes their place
if it is larger, since it holds them too.
"""

import warnings
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from itertools import chain
from typing import NamedTuple

import numpy as np
from uncertainties import UFloat, ufloat

from .._core.linalg.blas import Array, inner
from .._data.selection import Selection
from .._estimators.estimate import Estimate
from .._estimators.likelihood import INCOMPLETE, Likelihood, UnsupportedError
from .._reporting import warn
from . import noise
from .blocks import explain_drift, scatter_variance
from .goodness import GoodnessOfFit
from .readout_variance import column_variance

# A true figure at its bound passes it by this many bars once in 30,000 times.
IMPOSSIBLE_BARS = 4
# The share of a round that is taken away to find its influence, by a finite difference.
_INFLUENCE_STEP = 0.01


class Uncertainty(ABC):
    """The noise of one model. A method raises `UnsupportedError` if the data cannot support it."""

    def __init__(self, likelihood: Likelihood) -> None:
        self.likelihood = likelihood

    # The variance of one figure

    def variance(self, observable: Array, confidence: float = 0.95) -> float:
        """The variance of Tr(observable mu): shot noise, or the rounds' scatter if that is more.

        The scatter is widened so that a normal interval of this confidence is Student's.
        """
        shot_noise = self.count_variance(observable) + self.calibration_variance(observable)
        return max(shot_noise, self.round_variance(observable, confidence))

    @abstractmethod
    def count_variance(self, observable: Array) -> float:
        """The share of `variance` that comes from the measurements themselves."""

    def calibration_variance(self, observable: Array) -> float:
        """The share of `variance` from the calibration, which the likelihood takes as exact."""
        calibration = self.likelihood.calibration
        if calibration is None or calibration.shots is None:
            return 0.0
        slopes = self.calibration_slopes(observable)
        return float(column_variance(slopes, calibration.columns, calibration.shots))

    def calibration_slopes(self, observable: Array) -> Array:
        """d Tr(observable mu) / dA for the calibration's matrices A, if the model takes one."""
        raise NotImplementedError

    # The variances of all terms or entries at once

    @abstractmethod
    def count_noise(self) -> Iterator[Array]:
        """The independent directions of mu's noise, as the module `noise` describes them."""

    def calibration_noise(self) -> Iterator[Array]:
        """The same for the calibration's noise."""
        return iter(())

    def term_variances(self) -> Array:
        """Unbiased variances (d^2,) of mu's terms, from shot noise."""
        return noise.term_variances(chain(self.count_noise(), self.calibration_noise()))

    def entry_variances(self) -> tuple[Array, Array]:
        """The variances (d, d) of mu's real and imaginary parts, from shot noise."""
        directions = chain(self.count_noise(), self.calibration_noise())
        return self.with_entry_floors(noise.part_variances(directions, self.likelihood.dims))

    def with_entry_floors(self, variances: tuple[Array, Array]) -> tuple[Array, Array]:
        """Such variances, with an allowance for outcomes that were never seen."""
        return variances

    def require_every_term(self) -> None:
        self.likelihood.require_known_noise()
        if missing := self.likelihood.missing:
            raise UnsupportedError(f"stderr needs every term, and {missing}", INCOMPLETE)

    # The scatter between rounds

    @property
    def rounds(self) -> Sequence[str]:
        """The names of the experiment's rounds; none if it had only one."""
        return ()

    @property
    def drifts(self) -> bool:
        """Whether the rounds differ by more than shot noise."""
        return False

    @property
    def widening(self) -> str | None:
        """Why the error bars are clearly wider than shot noise alone would make them."""
        return explain_drift(len(self.rounds)) if self.drifts else None

    @cached_property
    def round_influences(self) -> list[Array]:
        """D_j = d mu / d w_j for the weight w_j of each round, as the module `blocks` describes."""
        if not self.rounds:
            return []
        whole = self.likelihood.estimate("linear").linear[0]
        lighter = (self.likelihood.reweighted({name: 1 - _INFLUENCE_STEP}) for name in self.rounds)
        return [(whole - each.estimate("linear").linear[0]) / _INFLUENCE_STEP for each in lighter]

    def round_variance(self, observable: Array, confidence: float = 0.95) -> float:
        """The variance of Tr(observable mu) that the rounds show; 0 without rounds."""
        if not (influences := self.round_influences):
            return 0.0
        squares = sum(inner(observable, influence) ** 2 for influence in influences)
        return scatter_variance(squares, len(influences), confidence)

    def with_round_scatter(self, variances: Array, part: Callable[[Array], Array]) -> Array:
        """Variances of a linear `part` of mu, each raised to the scatter of the rounds."""
        if not (influences := self.round_influences):
            return variances
        squares = sum((part(influence) ** 2 for influence in influences), np.zeros(variances.shape))
        return np.maximum(variances, scatter_variance(squares, len(influences), 0.95))

    # Whether the model holds

    @abstractmethod
    def goodness_of_fit(self) -> GoodnessOfFit:
        """Whether any state or channel explains the data."""

    @abstractmethod
    def gross_misfit(self, estimate: Estimate) -> float | None:
        """A cheap bound on the misfit, if that is gross and far beyond the noise."""

    @property
    @abstractmethod
    def misfit_causes(self) -> str:
        """What to check when no state explains the data."""

    def alternatives(self) -> list[Array]:
        """Other linear estimates that the data allows just as well."""
        return []

    # Simulated repeats

    def require_resampling(self) -> None:
        """Raise unless `resampled` can work."""
        self.likelihood.require_known_noise()

    @abstractmethod
    def resampled(self, rng: np.random.Generator) -> Likelihood:
        """A repeat of the measurements, drawn from what they showed, with the same calibration."""

    def simulated(self, matrix: Array, rng: np.random.Generator) -> Likelihood | None:
        """The same, if this matrix were the truth; None if the model cannot tell."""
        return None


class Fitted(NamedTuple):
    """What every fit comes to."""

    estimate: Estimate
    likelihood: Likelihood
    uncertainty: Uncertainty
    selection: Selection | None = None


def with_error(value: float, error: float) -> UFloat:
    """A number with its standard error, which may be zero."""
    if error:
        return ufloat(value, error)
    with warnings.catch_warnings():
        # uncertainties distrusts an error of zero, which is right for a multiple of the identity.
        warnings.filterwarnings("ignore", "Using UFloat objects with std_dev==0")
        return ufloat(value, error)


def measure(
    observable: Array,
    linear: Array,
    uncertainty: Uncertainty,
    bounds: tuple[int, int] | None = None,
) -> UFloat:
    """Tr(observable mu) with its error bar, and a warning if that lies far out of `bounds`."""
    value, error = inner(observable, linear), uncertainty.variance(observable) ** 0.5
    if bounds and max(bounds[0] - value, value - bounds[1]) > IMPOSSIBLE_BARS * error + 1e-9:
        warn(explain_impossible(f"the value {value:.4g} +/- {error:.2g}"))
    return with_error(value, error)


def explain_impossible(what: str) -> str:
    return (
        f"{what} lies beyond its physical range by more than its noise, so the model is wrong. "
        "Likely causes are a calibration that is stale or that blames excited qubits on the "
        "readout (see measure_twice), a drift (see rounds), unequal detectors, and wrong labels"
    )
