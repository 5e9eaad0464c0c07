"""The uncertainty of outcome counts, whose settings are independent multinomial samples.

This module chooses the formula that the data allows. The closed forms are in `variance` and
`readout_variance`, and the sums over directions of noise that serve otherwise are in `noise`.
"""

from collections.abc import Iterator, Sequence
from functools import cached_property
from itertools import chain, repeat

import numpy as np

from ..._core.linalg.blas import Array
from ..._core.pooling import Dataset, student_factor
from ..._data.outcome_counts import OutcomeCounts
from ..._data.readout.calibration import Calibration
from ..._estimators.estimate import Estimate
from ..._estimators.likelihood import Likelihood, UnsupportedError, significant
from ..._estimators.models.multinomial import MultinomialLikelihood
from .. import noise
from ..blocks import Scatter, dispersion
from ..goodness import GoodnessOfFit, judge_counts
from ..misfit import gross_misfit_of_counts, gross_misfit_of_rank, residual_of_counts
from ..readout_variance import (
    Flips,
    correlated_slopes,
    flipped_averages,
    flipped_in_part,
    local_entry_variances,
    local_slopes,
)
from ..repeats import disagreement_of_counts
from ..uncertainty import Uncertainty
from ..variance import (
    count_entry_variances,
    count_term_variances,
    functional_variance,
    mean_variance,
    num_mean_pairs,
    variance_of_twirls,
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

    @cached_property
    def twirl_noise(self) -> Array | None:
        """A variance is the larger of this scatter and of shot noise."""
        counts = self.likelihood.measurements
        if not isinstance(counts, OutcomeCounts) or counts.twirls is None:
            return None
        changes = noise.twirl_noise(counts.modelled, counts.averages, counts.twirls)
        return np.array([counts.scheme.to_terms.apply(each[None])[0] for each in changes])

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
        variance = functional_variance(dataset, averages, coefficients)
        if (twirls := likelihood.raw_counts("twirling").twirls) is None:
            return variance
        return max(variance, variance_of_twirls(dataset, averages, coefficients, twirls))

    def _noisy_readouts(self) -> Iterator[tuple[Calibration, Array, Dataset | None]]:
        """Each calibration that has shots, those shots, and its counts if the means do not do."""
        calibrations, modelled = self.likelihood.calibrations, self.likelihood.measurements.modelled
        parts = modelled.parts() if modelled and modelled.crosstalk is not None else repeat(None)
        for calibration, part in zip(calibrations, parts, strict=False):
            if calibration.shots is not None:
                yield calibration, calibration.shots, part

    def _flips(self, calibration: Calibration, part: Dataset | None) -> Flips:
        averages, matrices = self.likelihood.averages, calibration.matrices
        return (
            flipped_in_part(part, averages, matrices)
            if part
            else flipped_averages(averages, matrices)
        )

    def calibration_slopes(self, observable: Array) -> dict[Calibration, Array]:
        if not (readouts := list(self._noisy_readouts())):
            return {}
        averages, coefficients = self.likelihood.averages, self.likelihood.coefficients(observable)
        return {
            each: correlated_slopes(part, averages, coefficients, each.matrices)
            if part and each.correlated
            else local_slopes(self._flips(each, part), coefficients, each.matrices)
            for each, _, part in readouts
        }

    def shot_noise(self, unseen: float = 0.0) -> Iterator[Array]:
        causes = "a correlated readout, several calibrations or a reference"
        dataset, averages = self._known_counts(causes), self.likelihood.averages
        if dataset.counts.size * dataset.scheme.num_means > _MOST_NOISE_NUMBERS:
            raise _too_large(causes)
        return chain(*(noise.count_noise(part, averages, unseen) for part in dataset.parts()))

    def random_shot_noise(self, rng: np.random.Generator, draws: int) -> Array:
        dataset, averages = self._known_counts("a test of all terms"), self.likelihood.averages
        return np.array([noise.random_count_noise(dataset, averages, rng) for _ in range(draws)])

    def noise_by_calibration(self) -> dict[Calibration, Iterator[Array]]:
        averages = self.likelihood.averages
        return {
            each: noise.correlated_calibration_noise(
                part, averages, each.matrices[0], each.columns[0], shots[0]
            )
            if part and each.correlated
            else noise.local_calibration_noise(
                self._flips(each, part), averages, each.columns, shots
            )
            for each, shots, part in self._noisy_readouts()
        }

    @property
    def _factorises(self) -> bool:
        """Whether mu's noise passes through the qubits one at a time, which has closed forms."""
        modelled = self.likelihood.measurements.modelled
        has_crosstalk = modelled is not None and modelled.crosstalk is not None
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
        of_counts = count_term_variances(averages)
        if self.twirl_noise is not None:
            of_counts = np.maximum(of_counts, noise.term_variances([self.twirl_noise]))
        return of_counts + noise.term_variances(self.calibration_noise())

    def entry_variances(self) -> tuple[Array, Array]:
        self.require_every_term()
        if not self._factorises:
            return super().entry_variances()
        averages = self.likelihood.averages
        real, imaginary = count_entry_variances(averages)
        if self.twirl_noise is not None:
            of_twirls = noise.part_variances(self.twirl_noise[:, None], self.likelihood.dims)
            real, imaginary = np.maximum(
                (real, imaginary),
                np.array(of_twirls) * student_factor(len(self.twirl_noise) - 1, 0.95),
            )
        for each, shots, _ in self._noisy_readouts():
            added = local_entry_variances(averages, each.matrices, each.columns, shots)
            real, imaginary = real + added[0], imaginary + added[1]
        return real, imaginary

    def with_entry_floors(self, variances: tuple[Array, Array]) -> tuple[Array, Array]:
        return with_entry_floors(variances, self.likelihood.averages)

    @property
    def blocks(self) -> Sequence[str]:
        counts = self.likelihood.measurements
        if isinstance(counts, OutcomeCounts) and (counts.has_rounds or self.disagreement):
            return counts.block_names
        return ()

    @cached_property
    def disagreement(self) -> Scatter | None:
        counts = self.likelihood.measurements
        if isinstance(counts, OutcomeCounts) and counts.block_names and counts.shots_known:
            return disagreement_of_counts(counts)
        return None

    def goodness_of_fit(self) -> GoodnessOfFit:
        self.likelihood.require_known_noise()
        counts = self.likelihood.raw_counts("goodness_of_fit")
        is_plain = counts.twirls is None
        return judge_counts(counts if is_plain else counts.thinned(dispersion(counts.twirls)))

    def gross_misfit(self, estimate: Estimate) -> float | None:
        if estimate.rank is None:
            return gross_misfit_of_counts(estimate, self.likelihood)
        return gross_misfit_of_rank(estimate, self.likelihood)

    def excess_scatter(self, estimate: Estimate) -> float:
        likelihood = self.likelihood
        if estimate.rank is not None:  # no interval rests on the rank, and so neither does this
            if likelihood.is_wide_with_few_settings or likelihood.missing:
                return 0.0
            estimate = likelihood.estimate("linear")
        return residual_of_counts(estimate, likelihood).excess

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
