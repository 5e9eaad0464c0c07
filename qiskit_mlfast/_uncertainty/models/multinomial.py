"""The uncertainty of outcome counts, whose settings are independent multinomial samples.

This module chooses the formula that the data allows. The closed forms are in `variance` and
`readout_variance`, and the sums over directions of noise that serve otherwise are in `noise`.
"""

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from ..._core.linalg.blas import Array
from ..._core.pooling import Dataset
from ..._data.outcome_counts import OutcomeCounts
from ..._estimators.estimate import Estimate
from ..._estimators.likelihood import Likelihood, UnsupportedError, significant
from ..._estimators.models.multinomial import MultinomialLikelihood
from .. import noise
from ..blocks import rounds_disagree
from ..goodness import GoodnessOfFit, judge_counts
from ..misfit import gross_misfit_of_counts, gross_misfit_of_rank
from ..readout_variance import correlated_slopes, local_entry_variances, local_slopes
from ..uncertainty import Uncertainty
from ..variance import (
    count_entry_variances,
    count_term_variances,
    functional_variance,
    mean_variance,
    num_mean_pairs,
    with_entry_floors,
)

# Sums over more numbers than these take minutes.
_MOST_NOISE_NUMBERS = 5 * 10**9
_MOST_PAIRS = 10**9


class MultinomialUncertainty(Uncertainty):
    """Streamed counts keep only their means, and so support only some of this."""

    likelihood: MultinomialLikelihood
    misfit_causes = (
        "the labels, the bit order and any calibration, and that no outcomes are left out"
    )

    def _known_counts(self, purpose: str) -> Dataset:
        self.likelihood.require_known_noise()
        return self.likelihood.raw_counts(purpose).modelled

    def count_variance(self, observable: Array) -> float:
        likelihood = self.likelihood
        likelihood.require_known_noise()
        likelihood.require_determined(observable)
        averages, coefficients = likelihood.averages, likelihood.coefficients(observable)
        if likelihood.measurements.modelled is None:
            # The means alone do not say how Paulis that were read from the same shots covary.
            used = significant(coefficients)
            varying = used[used % 4 ** len(averages.scheme.measured) > 0]  # not the identity
            if len(varying) <= 1:
                return sum(coefficients[k] ** 2 * mean_variance(averages, k) for k in varying)
        dataset = self._known_counts("the error bar of several Paulis together")
        return functional_variance(dataset, averages, coefficients)

    def calibration_slopes(self, observable: Array) -> Array:
        averages, calibration = self.likelihood.averages, self.likelihood.calibration
        assert calibration is not None
        coefficients = self.likelihood.coefficients(observable)
        if not calibration.correlated:
            return local_slopes(averages, coefficients, calibration.matrices)
        dataset = self._known_counts("a correlated readout")
        return correlated_slopes(dataset, averages, coefficients, calibration.matrices)

    def count_noise(self) -> Iterator[Array]:
        self.require_every_term()
        dataset = self._known_counts("a correlated readout or a reference")
        if dataset.counts.size * dataset.scheme.num_means > _MOST_NOISE_NUMBERS:
            raise _too_large("a correlated readout or a reference")
        return noise.count_noise(dataset, self.likelihood.averages)

    def calibration_noise(self) -> Iterator[Array]:
        averages, calibration = self.likelihood.averages, self.likelihood.calibration
        if calibration is None or calibration.shots is None:
            return iter(())
        matrices, columns, shots = calibration.matrices, calibration.columns, calibration.shots
        if not calibration.correlated:
            return noise.local_calibration_noise(averages, matrices, columns, shots)
        dataset = self._known_counts("a correlated readout")
        return noise.correlated_calibration_noise(
            dataset, averages, matrices[0], columns[0], shots[0]
        )

    @property
    def _factorises(self) -> bool:
        """Whether mu's noise passes through the qubits one at a time, which has closed forms."""
        calibration = self.likelihood.calibration
        has_crosstalk = calibration is not None and calibration.correlated
        return self.likelihood.averages.scheme.factorises and not has_crosstalk

    def term_variances(self) -> Array:
        self.require_every_term()
        averages = self.likelihood.averages
        if averages.mean_shots[averages.mean_shots > 0].min() < 2:
            raise UnsupportedError("one shot shows no variance", "needs two shots a setting")
        if not self._factorises:
            return super().term_variances()
        if num_mean_pairs(averages.scheme) > _MOST_PAIRS:
            raise _too_large("a readout calibration or this basis")
        of_counts = np.maximum(count_term_variances(averages), 0.0)
        return of_counts + noise.term_variances(self.calibration_noise())

    def entry_variances(self) -> tuple[Array, Array]:
        self.require_every_term()
        if not self._factorises:
            return super().entry_variances()
        averages, calibration = self.likelihood.averages, self.likelihood.calibration
        real, imaginary = count_entry_variances(averages)
        if calibration is None or calibration.shots is None:
            return real, imaginary
        added = local_entry_variances(
            averages, calibration.matrices, calibration.columns, calibration.shots
        )
        return real + added[0], imaginary + added[1]

    def with_entry_floors(self, variances: tuple[Array, Array]) -> tuple[Array, Array]:
        return with_entry_floors(variances, self.likelihood.averages)

    @property
    def rounds(self) -> list[str]:
        counts = self.likelihood.measurements
        return list(counts.rounds) if isinstance(counts, OutcomeCounts) else []

    @cached_property
    def drifts(self) -> bool:
        """The rounds of the calibration are tested too, with each prepared state as a setting."""
        likelihood, calibration = self.likelihood, self.likelihood.calibration
        if not (self.rounds and likelihood.has_known_noise):
            return False
        tables = [np.array(list(likelihood.raw_counts("rounds").rounds.values()))]
        if calibration and calibration.rounds:
            tallies = np.array(list(calibration.rounds.values())).swapaxes(2, 3)
            tables.append(tallies.reshape(len(tallies), -1, tallies.shape[-1]))
        return rounds_disagree(tables)

    def goodness_of_fit(self) -> GoodnessOfFit:
        self.likelihood.require_known_noise()
        return judge_counts(self.likelihood.raw_counts("goodness_of_fit"))

    def gross_misfit(self, estimate: Estimate) -> float | None:
        if estimate.rank is None:
            return gross_misfit_of_counts(estimate, self.likelihood)
        return gross_misfit_of_rank(estimate, self.likelihood)

    def require_resampling(self) -> None:
        self._known_counts("bootstrap")

    def resampled(self, rng: np.random.Generator) -> Likelihood:
        return self.simulated(None, rng)

    def simulated(self, matrix: Array | None, rng: np.random.Generator) -> Likelihood:
        drawn = self.likelihood.raw_counts("bootstrap").resampled(rng, matrix)
        return MultinomialLikelihood(drawn, self.likelihood.trace_preserving)


def _too_large(cause: str) -> UnsupportedError:
    return UnsupportedError(
        f"with {cause}, the variances of all terms take too long at this size; ask for single ones "
        "with expectation, or use bootstrap",
        "too large for an interval",
    )
