"""How far the estimate of a `Likelihood` may be off.

Error bars belong to the linear estimate mu, which is unbiased, and so are the same for every
method. They have three sources: the shot noise of the counts, that of the readout calibration, and
the scatter between blocks, such as rounds. The first two add, and the third takes their place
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
from .._data.readout.calibration import Calibration
from .._data.run import Record
from .._data.selection import Selection
from .._estimators.estimate import Estimate
from .._estimators.likelihood import INCOMPLETE, Likelihood, UnsupportedError
from .._reporting import warn
from . import noise
from .blocks import CLEAR_LEVEL, INFLUENCE_STEP, Scatter, scatter_variance
from .goodness import GoodnessOfFit
from .readout_variance import calibration_variance

# A true figure at its bound passes it by this many bars once in 30,000 times.
IMPOSSIBLE_BARS = 4
# The fit test needs a likelihood fit, which takes minutes beyond this dimension.
LARGEST_TESTED_DIM = 256


class Piece(NamedTuple):
    """One set of measurements behind an estimate, and how mu follows its own linear estimate."""

    uncertainty: "Uncertainty"
    gradient: Callable[[Array], Array]  # as `DerivedLikelihood.gradients`
    response: Callable[[Array], Array]  # as `DerivedLikelihood.response`
    is_reference: bool = False


class Uncertainty(ABC):
    """The noise of one model. A method raises `UnsupportedError` if the data cannot support it."""

    def __init__(self, likelihood: Likelihood) -> None:
        self.likelihood = likelihood

    # The variance of one figure

    def variance(self, observable: Array, confidence: float = 0.95) -> float:
        """The variance of Tr(observable mu): shot noise, or the blocks' scatter if that is more.

        The scatter is widened so that a normal interval of this confidence is Student's.
        """
        return max(self.shot_variance(observable), self.block_variance(observable, confidence))

    def shot_variance(self, observable: Array) -> float:
        """The shot noise of the measurements and of their calibrations together."""
        return self.count_variance(observable) + self.calibration_variance(observable)

    @abstractmethod
    def count_variance(self, observable: Array) -> float:
        """The share of `variance` that comes from the measurements themselves."""

    def calibration_variance(self, observable: Array) -> float:
        """The share of `variance` from the calibrations, which the likelihood takes as exact."""
        return calibration_variance(self.calibration_slopes(observable))

    def calibration_slopes(self, observable: Array) -> dict[Calibration, Array]:
        """d Tr(observable mu) / dA for the matrices A of each calibration that has shot noise."""
        return {}

    # The variances of all terms or entries at once

    def count_noise(self) -> Iterator[Array]:
        """The independent directions of mu's noise, as the module `noise` describes them."""
        self.require_every_term()
        return self.shot_noise() if self.twirl_noise is None else iter(self.twirl_noise[:, None])

    def shot_noise(self, unseen: float = 0.0) -> Iterator[Array]:
        """Those of independent shots, also for incomplete data. Each count gains `unseen` shots.

        This and the next two are for measurements themselves, which `pieces` lists.
        """
        raise NotImplementedError

    def random_shot_noise(self, rng: np.random.Generator, draws: int) -> Array:
        """Gaussian errors (draws, d^2) of mu's terms, with the covariance of `shot_noise`."""
        return np.sum([rng.normal(size=(draws, len(x))) @ x for x in self.shot_noise()], axis=0)

    @property
    def twirl_noise(self) -> Array | None:
        """A direction (randomisations, d^2) for each randomisation, if the shots were twirled."""
        return None

    def pieces(self) -> list[Piece]:
        """The independent measurements that the estimate is made of."""
        return [Piece(self, lambda observable: observable, lambda changes: changes)]

    def noise_by_calibration(self) -> dict[Calibration, Iterator[Array]]:
        """The same for each calibration, in an order that depends on that calibration alone."""
        return {}

    def calibration_noise(self) -> Iterator[Array]:
        return chain(*self.noise_by_calibration().values())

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

    # The scatter between blocks

    @property
    def blocks(self) -> Sequence[str]:
        """The names of those whose scatter counts: rounds, or repeats that disagree."""
        return ()

    @property
    def disagreement(self) -> Scatter | None:
        """The finding that the blocks differ by more than shot noise, if they clearly do."""
        return None

    @property
    def widening(self) -> Scatter | None:
        """Why the error bars are clearly wider than shot noise alone would make them."""
        return self.disagreement

    @cached_property
    def influences(self) -> dict[str, Array]:
        """D_j = d mu / d w_j for the weight w_j of each block, as the module `blocks` describes."""
        if not (names := self.blocks):
            return {}
        summed = self.likelihood.summed()

        def linear(weights: dict[str, float]) -> Array:
            return summed.reweighted(weights).estimate("linear").linear[0]

        whole = linear({})
        return {
            name: (whole - linear({name: 1 - INFLUENCE_STEP})) / INFLUENCE_STEP for name in names
        }

    def block_variance(self, observable: Array, confidence: float = 0.95) -> float:
        """The variance of Tr(observable mu) that the blocks show; 0 without any."""
        if len(influences := self.influences) < 2:
            return 0.0
        squares = sum(inner(observable, influence) ** 2 for influence in influences.values())
        return scatter_variance(squares, len(influences), confidence)

    def with_block_scatter(self, variances: Array, part: Callable[[Array], Array]) -> Array:
        """Variances of a linear `part` of mu, each raised to the scatter of the blocks."""
        if len(influences := self.influences) < 2:
            return variances
        squares = sum((part(each) ** 2 for each in influences.values()), np.zeros(variances.shape))
        return np.maximum(variances, scatter_variance(squares, len(influences), 0.95))

    # Whether the model holds

    def fit_test(self) -> GoodnessOfFit:
        """`goodness_of_fit`, which sees only the sum of the repeats, or their own test if worse."""
        test, scatter = self.goodness_of_fit(), self.disagreement
        if scatter and scatter.fails_fit_test:
            return test._replace(pvalue=min(test.pvalue, scatter.chance))
        return test

    @abstractmethod
    def goodness_of_fit(self) -> GoodnessOfFit:
        """Whether any state or channel explains the data."""

    @abstractmethod
    def gross_misfit(self, estimate: Estimate) -> float | None:
        """A cheap bound on the misfit, if that is gross and far beyond the noise."""

    @abstractmethod
    def excess_scatter(self, estimate: Estimate) -> float:
        """A cheap estimate of the squared misfit over shot noise's square, which is 0 if sound."""

    @cached_property
    def is_clearly_rejected(self) -> bool:
        """Whether the fit test fails beyond doubt. It is slow, and so skipped for large fits."""
        try:
            return self.likelihood.dim > LARGEST_TESTED_DIM or (
                self.goodness_of_fit().pvalue < CLEAR_LEVEL
            )
        except UnsupportedError:
            return False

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
    record: Record = Record()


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
