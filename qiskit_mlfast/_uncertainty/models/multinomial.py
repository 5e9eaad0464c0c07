"""The estimates and statistics of outcome counts."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import cached_property
from itertools import chain
from typing import Any

import numpy as np
from scipy.special import kl_div

from ..._core.linalg.blas import Array
from ..._core.pauli_weights import may_determine
from ..._core.pooling import Averages, Dataset
from ..._core.scheme import Scheme
from ..._data.labels import PAULI_BASIS
from ..._data.limits import FEWER_QUBITS, require_memory
from ..._data.outcome_counts import OutcomeCounts, OutcomeTotals
from ..._data.readout.calibration import Calibration
from ..._estimators.completeness import Missing, find_missing
from ..._estimators.costs import FitCost, fills_grid
from ..._estimators.estimators import (
    NOMINAL_SHOTS,
    Estimate,
    choose_method,
    estimate_from_counts,
    likelihood_of,
)
from ..._estimators.rank import RankEstimate
from ..._estimators.solvers.low_rank import FactorLikelihood
from ..._estimators.solvers.objectives import Loss as Likelihood
from ..._estimators.solvers.rotations import RotatedCounts
from ..blocks import rounds_disagree
from ..evidence import Evidence, UnsupportedError, unmeasured, used_terms
from ..goodness import GoodnessOfFit, judge_counts
from ..misfit import gross_misfit_of_counts, gross_misfit_of_rank
from ..noise import (
    correlated_calibration_noise,
    count_noise,
    local_calibration_noise,
    part_variances,
    term_variances,
)
from ..readout_variance import correlated_slopes, local_entry_variances, local_slopes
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
# Up to this dimension, mu is cheap enough to report on whatever few settings there are.
_LARGEST_UNSKETCHED_DIM = 256


class MultinomialEvidence(Evidence):
    """Each setting's counts are one multinomial sample. Streamed ones keep only their averages."""

    measurements: OutcomeCounts | OutcomeTotals
    misfit_causes = (
        "the labels, the bit order and any calibration, and that no outcomes are left out"
    )

    @property
    def calibration(self) -> Calibration | None:
        return self.measurements.calibration

    @property
    def _averages(self) -> Averages:
        return self.measurements.averages

    @cached_property
    def missing(self) -> Missing | None:
        return find_missing(self._averages)

    @property
    def missing_briefly(self) -> str | None:
        dataset = self._counts("rank=").modelled
        total = dataset.scheme.num_settings
        absent = total - len(np.unique(dataset.settings, axis=0))
        if not absent or dataset.scheme.has_enough:
            return None
        return f"the data is incomplete: {absent:,} of {total:,} settings missing"

    @property
    def is_sketch(self) -> bool:
        scheme, count = self.measurements.scheme, self.measurements.num_settings
        return scheme.dim > _LARGEST_UNSKETCHED_DIM and not fills_grid(scheme, count)

    def may_determine(self, vector: Array) -> bool:
        dataset = self._counts("a sketch").modelled
        is_pauli = all(site.names == PAULI_BASIS.names for site in dataset.scheme.measured)
        return not is_pauli or may_determine(dataset.settings[:, ::-1], vector)

    def unmeasured_terms(self) -> Array | None:
        return self.missing.unmeasured if self.missing else None

    @property
    def has_known_noise(self) -> bool:
        return self.measurements.shots_known

    def require_known_noise(self) -> None:
        if not self.has_known_noise:
            raise UnsupportedError(
                "error bars and tests need shot counts, and this data holds probabilities or "
                "rates; say how many shots a setting had with shots=",
                "an interval needs shots=",
            )

    def require_resampling(self) -> None:
        self._known_counts("bootstrap")

    @property
    def rounds(self) -> list[str]:
        return list(getattr(self.measurements, "rounds", ()))

    @cached_property
    def drifts(self) -> bool:
        if not (self.rounds and self.has_known_noise):
            return False
        tables = [np.array(list(self._counts("rounds").rounds.values()))]
        if self.calibration and self.calibration.rounds:
            tallies = np.array(list(self.calibration.rounds.values())).swapaxes(2, 3)
            tables.append(tallies.reshape(len(tallies), -1, tallies.shape[-1]))
        return rounds_disagree(tables)

    def reweighted(self, weights: Mapping[str, float]) -> Evidence:
        return MultinomialEvidence(
            self._counts("rounds").reweighted(weights), self.trace_preserving
        )

    def _counts(self, purpose: str) -> OutcomeCounts:
        if isinstance(self.measurements, OutcomeTotals):
            raise UnsupportedError(
                f"{purpose} needs the raw counts, and this fit streamed them; "
                "use fit(load(source)), which keeps them",
                "an interval needs the raw counts",
            )
        return self.measurements

    def _known_counts(self, purpose: str) -> Dataset:
        self.require_known_noise()
        return self._counts(purpose).modelled

    def choose_method(self, method: str) -> str:
        counts = self.measurements
        components = 1 if counts.modelled is None else len(counts.modelled.counts)
        cost = FitCost(counts.scheme, counts.num_settings, self.trace_preserving, components)
        cost.refuse_early(method)
        missing = self.missing
        if counts.modelled is None and (method == "mle" or (missing and method != "weighted")):
            raise ValueError(
                f"{f'{missing}; add the rest, for ' if missing else ''}'mle' needs the raw counts, "
                "which an Accumulator does not keep; use method='weighted', or fit the counts "
                "directly"
            )
        return choose_method(method, missing)

    def estimate(self, method: str, tolerance: float | None = None) -> Estimate:
        arguments = self._averages, self.measurements.modelled, method, self.trace_preserving
        # The direct methods do not care, and finding out takes a pass over all the counts.
        known = method in ("sgs", "linear") or self.has_known_noise
        return estimate_from_counts(*arguments, shots_known=known, tolerance=tolerance)

    def _nominal_counts(self) -> Dataset:
        dataset = self._counts("rank=").modelled
        if self.has_known_noise:
            return dataset
        scale = NOMINAL_SHOTS / dataset.shots.mean()
        return replace(dataset, counts=dataset.counts * scale, shots=dataset.shots * scale)

    def likelihood(self) -> Likelihood:
        averages, inputs = self._averages, self.input_dim
        if self.measurements.modelled is None:
            gaussian: Any = likelihood_of(averages, None)
            scale = averages.setting_shots.sum() / inputs**2
            return Likelihood(gaussian, lambda matrix: gaussian.value(matrix[None]), scale)
        dataset = self._nominal_counts()

        def value(matrix: Array) -> float:
            means = np.maximum(dataset.probabilities(matrix), 1e-300) * dataset.shots[:, None]
            return float(kl_div(dataset.counts[0], means).sum())

        objective = likelihood_of(averages if self.has_known_noise else dataset.averages(), dataset)
        return Likelihood(objective, value, dataset.shots.sum() / inputs**2)

    def factor_likelihood(self) -> FactorLikelihood:
        dataset = self._nominal_counts()
        if len(dataset.counts) > 1:
            raise ValueError(
                "rank= fits one state of trace 1, and does not take conditional tomography, whose "
                "components share that trace; leave it out"
            )
        if not _are_rotations(dataset.scheme):
            return super().factor_likelihood()
        require_memory(32 * dataset.counts.size, "this fit", FEWER_QUBITS)
        return RotatedCounts(dataset)

    def gross_misfit(self, estimate: Estimate) -> float | None:
        dataset = self.measurements.modelled
        if not isinstance(estimate, RankEstimate):
            arguments = self._averages, dataset, self.calibration, lambda: self.has_known_noise
            return gross_misfit_of_counts(estimate, *arguments)
        assert dataset is not None
        if _are_rotations(dataset.scheme):
            probabilities = RotatedCounts(dataset).probabilities(estimate.factor, estimate.white)
        else:
            probabilities = dataset.probabilities(estimate.blocks[0])
        return gross_misfit_of_rank(dataset, probabilities, self.has_known_noise)

    def _coefficients(self, observable: Array) -> Array:
        """The c_k with Tr(observable mu) = sum_k c_k means_k, over the slots."""
        return self._averages.scheme.duals.traces(observable[None])[0]

    def count_variance(self, observable: Array) -> float:
        self.require_known_noise()
        averages, coefficients = self._averages, self._coefficients(observable)
        if self.missing and not averages.scheme.spans(observable):
            raise unmeasured(self.missing)
        used = used_terms(coefficients, averages.mean_shots > 0, self.missing)
        if self.measurements.modelled is None:
            varying = used[used % 4 ** len(averages.scheme.measured) > 0]  # not the identity
            if len(varying) <= 1:
                return sum(coefficients[k] ** 2 * mean_variance(averages, k) for k in varying)
        dataset = self._known_counts("the error bar of several Paulis together")
        return functional_variance(dataset, averages, coefficients)

    def calibration_slopes(self, observable: Array) -> Array:
        assert self.calibration is not None
        arguments = self._averages, self._coefficients(observable), self.calibration.matrices
        if self.calibration.correlated:
            return correlated_slopes(self._known_counts("a correlated readout"), *arguments)
        return local_slopes(*arguments)

    def count_noise(self) -> Iterator[Array]:
        self.require_every_term()
        dataset = self._known_counts("a correlated readout or a reference")
        if dataset.counts.size * dataset.scheme.num_means > _MOST_NOISE_NUMBERS:
            raise _too_large("a correlated readout or a reference")
        return count_noise(dataset, self._averages)

    def calibration_noise(self) -> Iterator[Array]:
        calibration, averages = self.calibration, self._averages
        if calibration is None or calibration.shots is None:
            return iter(())
        if not calibration.correlated:
            return local_calibration_noise(
                averages, calibration.matrices, calibration.columns, calibration.shots
            )
        dataset = self._known_counts("a correlated readout")
        return correlated_calibration_noise(
            dataset, averages, calibration.matrices[0], calibration.columns[0], calibration.shots[0]
        )

    @property
    def _factorises(self) -> bool:
        """Whether mu's noise passes through the sites one at a time, which has closed forms."""
        has_crosstalk = self.calibration is not None and self.calibration.correlated
        return self._averages.scheme.factorises and not has_crosstalk

    def with_entry_floors(self, variances: tuple[Array, Array]) -> tuple[Array, Array]:
        return with_entry_floors(variances, self._averages)

    def entry_variances(self) -> tuple[Array, Array]:
        self.require_every_term()
        averages, calibration = self._averages, self.calibration
        if not self._factorises:
            noise = chain(self.count_noise(), self.calibration_noise())
            return self.with_entry_floors(part_variances(noise, self.dims))
        real, imaginary = count_entry_variances(averages)
        if calibration is None or calibration.shots is None:
            return real, imaginary
        added = local_entry_variances(
            averages, calibration.matrices, calibration.columns, calibration.shots
        )
        return real + added[0], imaginary + added[1]

    def term_variances(self) -> Array:
        self.require_every_term()
        averages = self._averages
        if averages.mean_shots[averages.mean_shots > 0].min() < 2:
            raise UnsupportedError("one shot shows no variance", "needs two shots a setting")
        if not self._factorises:
            return term_variances(chain(self.count_noise(), self.calibration_noise()))
        if num_mean_pairs(averages.scheme) > _MOST_PAIRS:
            raise _too_large("a readout calibration or this basis")
        of_counts = np.maximum(count_term_variances(averages), 0.0)
        return of_counts + term_variances(self.calibration_noise())

    def goodness_of_fit(self) -> GoodnessOfFit:
        self.require_known_noise()
        return judge_counts(self._counts("goodness_of_fit"))

    def resampled(self, rng: np.random.Generator) -> Evidence:
        return MultinomialEvidence(self._counts("bootstrap").resampled(rng), self.trace_preserving)

    def simulated(self, matrix: Array, rng: np.random.Generator) -> Evidence:
        drawn = self._counts("bootstrap").resampled(rng, matrix)
        return MultinomialEvidence(drawn, self.trace_preserving)


def _are_rotations(scheme: Scheme) -> bool:
    """Whether each setting turns each qubit and reads one bit, as `RotatedCounts` needs."""
    return all(site.dim == site.num_outcomes == 2 for site in scheme.measured)


def _too_large(cause: str) -> UnsupportedError:
    return UnsupportedError(
        f"with {cause}, the variances of all terms take too long at this size; ask for single ones "
        "with expectation, or use bootstrap",
        "too large for an interval",
    )
