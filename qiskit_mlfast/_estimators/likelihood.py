"""Corrected measurements, and the law that gives their estimate.

A `Likelihood` knows what was measured, and makes an `Estimate` of it by any method. How far that
estimate may be off is the business of `Uncertainty`. Throughout, mu is the linear estimate, which
is unbiased but need not be positive, and its terms are those of `_core.terms`: for qubits, the
Pauli expectations.
"""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from math import prod
from typing import Any, NamedTuple

import numpy as np

from .._core.linalg.blas import Array
from .._data.measurements import Measurements
from .._data.readout.calibration import Calibration
from .completeness import Missing
from .estimate import PROVEN, Estimate, Stopping
from .solvers.low_rank import DenseLikelihood, FactorLikelihood
from .solvers.objectives import Loss

INCOMPLETE = "needs settings that are missing"


class UnsupportedError(ValueError):
    """The data cannot give a figure. `note` says why in the few words that fit a table."""

    def __init__(self, message: str, note: str = "") -> None:
        super().__init__(message)
        self.note = note


class Extent(NamedTuple):
    """How much was measured. A number that the data does not state is None."""

    settings: int | None
    complete: bool
    shots: int | None


class Likelihood(ABC):
    """One model of noise. A method raises `UnsupportedError` for what the data cannot support."""

    likelihood_method = "mle"  # the method that minimises the `loss`
    convention: str | None = None  # a choice of signs that the data cannot confirm
    reference: "Likelihood | None" = None  # that of the same experiment without its gate

    def __init__(self, measurements: Measurements, trace_preserving: bool) -> None:
        self.measurements, self.trace_preserving = measurements, trace_preserving

    @property
    def input_dims(self) -> tuple[int, ...]:
        """The dimension of each input, qubit 0 first. A state has none."""
        return self.measurements.input_dims

    @property
    def output_dims(self) -> tuple[int, ...]:
        """The dimension of each output, qubit 0 first. As in Qiskit, no output at all is (1,)."""
        return self.measurements.output_dims or (1,)

    @property
    def dims(self) -> tuple[int, ...]:
        """The matrix's subsystems, inputs and then outputs, most significant first."""
        return (self.measurements.output_dims + self.measurements.input_dims)[::-1]

    @property
    def input_dim(self) -> int:
        """The dimension of the inputs together, which is the matrix's trace."""
        return prod(self.measurements.input_dims)

    @property
    def dim(self) -> int:
        """The side d of the density or Choi matrix."""
        return prod(self.dims)

    @property
    def calibrations(self) -> tuple[Calibration, ...]:
        """The readouts that are undone: one, unless sources or a reference brought their own."""
        return ()

    # What was measured

    @property
    @abstractmethod
    def extent(self) -> Extent:
        """The numbers of settings and shots."""

    @property
    @abstractmethod
    def missing(self) -> Missing | str | None:
        """What incomplete data leaves out, to be printed; None for complete data."""

    @property
    def missing_briefly(self) -> Missing | str | None:
        """The same, if need be in fewer words that take no memory of the matrix's size."""
        return self.missing

    @abstractmethod
    def unmeasured_terms(self) -> Array | None:
        """A mask (d^2,) of the terms that the data leaves open; None if it is complete."""

    @abstractmethod
    def determines(self, observable: Array) -> bool:
        """Whether all the terms of Tr(observable mu) were measured, however noisily."""

    def require_determined(self, observable: Array) -> None:
        if not self.determines(observable):
            message = f"this depends on terms that are unmeasured, because {self.missing}"
            raise UnsupportedError(message, INCOMPLETE)

    @property
    def is_wide_with_few_settings(self) -> bool:
        """Whether mu would be costly to build, and would say next to nothing."""
        return False

    def may_determine(self, vector: Array) -> bool:
        """False if it is plain, without building mu, that the fidelity with a state is open."""
        return True

    @property
    @abstractmethod
    def has_known_noise(self) -> bool:
        """Whether the data says how large its noise is, as counts do and probabilities do not."""

    @abstractmethod
    def require_known_noise(self) -> None:
        """Raise unless `has_known_noise`, and say what would supply it."""

    # The estimate

    @abstractmethod
    def choose_method(self, method: str) -> str:
        """Resolve "auto", refuse a method that cannot work, and warn of incomplete data."""

    @abstractmethod
    def estimate(self, method: str, stopping: Stopping = PROVEN) -> Estimate:
        """Run one method other than "auto"."""

    @abstractmethod
    def loss(self) -> Loss:
        """The negative log-likelihood of a matrix. Unknown noise counts as `NOMINAL_SHOTS`."""

    def factor_loss(self) -> FactorLikelihood:
        """The same as a function of a state's factor, for the search among states of low rank."""
        return DenseLikelihood(self.loss(), self.dim)

    # The same measurements, seen differently

    def reweighted(self, weights: Mapping[str, float]) -> "Likelihood":
        """As if each of these blocks had counted so many times."""
        return self

    def summed(self) -> "Likelihood":
        """One with the same linear estimate and blocks, which is quick to reweight."""
        return self

    def with_losses(self) -> "Likelihood":
        """One whose mu keeps the trace that a lossy process lost; itself if it lost none."""
        return self

    def recalibrated(self, changes: Mapping[Calibration, Calibration]) -> "Likelihood":
        """As read through other calibrations in place of its own."""
        return self

    def state(self) -> dict[str, Any]:
        """The measurements behind it, for a pickle."""
        return self.measurements.state()


def significant(coefficients: Array) -> Array:
    """The indices of the coefficients that are more than rounding."""
    sizes = np.abs(coefficients)
    return np.flatnonzero(sizes > 1e-10 * sizes.max())
