"""Outcome counts: the counts of each setting are one multinomial sample.

The counts are pooled into a table of means (`Averages.means`), each of which estimates the trace
of the matrix with one product operator. With those operators' duals D_k, the linear estimate is
mu = sum_k means_k D_k. Streamed counts keep only that table.
"""

from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy.special import kl_div

from ..._core.linalg.blas import Array
from ..._core.pauli_weights import may_determine
from ..._core.pooling import Averages, Dataset
from ..._data.labels import PAULI_BASIS
from ..._data.limits import FEWER_QUBITS, require_memory
from ..._data.outcome_counts import NEEDS_SHOTS, QUASI_PROBABILITIES, OutcomeCounts, OutcomeTotals
from ..._data.readout.calibration import Calibration
from ..completeness import Missing, find_missing
from ..costs import FitCost, fills_grid
from ..estimate import PROVEN, Estimate, Stopping
from ..estimators import (
    NOMINAL_SHOTS,
    choose_method,
    counts_objective,
    estimate_from_counts,
    gaussian_objective,
)
from ..likelihood import Extent, Likelihood, Loss, UnsupportedError, significant
from ..solvers.low_rank import FactorLikelihood
from ..solvers.rotations import RotatedCounts

# Up to this dimension, mu is cheap enough to report on whatever few settings there are.
_LARGEST_NARROW_DIM = 256
_NO_LIKELIHOOD = "needs counts or probabilities, and some of these are below zero"


class MultinomialLikelihood(Likelihood):
    """Counts of outcomes, or probabilities whose shots are unknown."""

    measurements: OutcomeCounts | OutcomeTotals

    @property
    def calibrations(self) -> tuple[Calibration, ...]:
        return self.measurements.calibrations

    @property
    def averages(self) -> Averages:
        return self.measurements.averages

    def raw_counts(self, purpose: str) -> OutcomeCounts:
        """The counts themselves. If they were streamed, the error names the `purpose`."""
        if isinstance(self.measurements, OutcomeTotals):
            raise UnsupportedError(
                f"{purpose} needs the raw counts, and this fit streamed them; "
                "use fit(load(source)), which keeps them",
                "an interval needs the raw counts",
            )
        return self.measurements

    @property
    def extent(self) -> Extent:
        counts = self.measurements
        if isinstance(counts, OutcomeTotals):
            return Extent(counts.num_settings, not self.missing, None)
        return Extent(counts.num_settings, counts.complete, counts.shots)

    @cached_property
    def missing(self) -> Missing | None:
        return find_missing(self.averages)

    @property
    def missing_briefly(self) -> str | None:
        dataset = self.raw_counts("rank=").modelled
        total = dataset.scheme.num_settings
        absent = total - len(np.unique(dataset.settings, axis=0))
        if not absent or dataset.scheme.has_enough:
            return None
        return f"the data is incomplete: {absent:,} of {total:,} settings missing"

    def unmeasured_terms(self) -> Array | None:
        return self.missing.unmeasured if self.missing else None

    def coefficients(self, observable: Array) -> Array:
        """The c_k = Tr(observable D_k), for which Tr(observable mu) = sum_k c_k means_k."""
        return self.averages.scheme.duals.traces(observable[None])[0]

    def determines(self, observable: Array) -> bool:
        if not self.missing:
            return True
        needed = significant(self.coefficients(observable))
        return self.averages.scheme.spans(observable) and bool(
            self.averages.mean_shots[needed].all()
        )

    @property
    def is_wide_with_few_settings(self) -> bool:
        scheme, count = self.measurements.scheme, self.measurements.num_settings
        return scheme.dim > _LARGEST_NARROW_DIM and not fills_grid(scheme, count)

    def may_determine(self, vector: Array) -> bool:
        dataset = self.raw_counts("rank=").modelled
        is_pauli = all(site.names == PAULI_BASIS.names for site in dataset.scheme.measured)
        return not is_pauli or may_determine(dataset.settings[:, ::-1], vector)

    @property
    def has_known_noise(self) -> bool:
        return self.measurements.shots_known

    @property
    def _are_quasi_probabilities(self) -> bool:
        counts = self.measurements
        return isinstance(counts, OutcomeCounts) and counts.are_quasi

    def require_known_noise(self) -> None:
        if self._are_quasi_probabilities:
            raise UnsupportedError(
                "error bars and tests need raw counts, and quasi-probabilities have the noise of "
                "their mitigation too; give the counts as they were read, and readout=",
                QUASI_PROBABILITIES,
            )
        if not self.has_known_noise:
            raise UnsupportedError(
                "error bars and tests need shot counts, and this data holds probabilities or "
                "rates; say how many shots a setting had with shots=",
                NEEDS_SHOTS,
            )

    def choose_method(self, method: str) -> str:
        counts = self.measurements
        components = 1 if counts.modelled is None else len(counts.modelled.counts)
        cost = FitCost(counts.scheme, counts.num_settings, self.trace_preserving, components)
        cost.refuse_early(method)
        missing = self.missing
        if counts.modelled is None and (method == "mle" or (missing and method != "weighted")):
            advice = f"{missing}; add the rest, for " if missing else ""
            raise ValueError(
                f"{advice}'mle' needs the raw counts, which an Accumulator does not keep; use "
                "method='weighted', or fit the counts directly"
            )
        if (method == "mle" or missing) and self._are_quasi_probabilities:
            if method == "mle":
                raise ValueError(f"'mle' {_NO_LIKELIHOOD}; use method='weighted'")
            return choose_method(method, missing, "weighted")
        return choose_method(method, missing)

    def estimate(self, method: str, stopping: Stopping = PROVEN) -> Estimate:
        return estimate_from_counts(
            self.averages,
            self.measurements.modelled,
            method,
            self.trace_preserving,
            # The direct methods do not care, and finding out takes a pass over all the counts.
            shots_known=method in ("sgs", "linear") or self.has_known_noise,
            stopping=stopping,
        )

    def _nominal_counts(self) -> Dataset:
        """The counts, or probabilities scaled to `NOMINAL_SHOTS` a setting."""
        dataset = self.raw_counts("rank=").modelled
        if self.has_known_noise:
            return dataset
        scale = NOMINAL_SHOTS / dataset.shots.mean()
        return replace(dataset, counts=dataset.counts * scale, shots=dataset.shots * scale)

    def loss(self) -> Loss:
        """sum (n log(n / m) - n + m) over counts n with the means m; if streamed, least squares."""
        averages, inputs = self.averages, self.input_dim
        if self.measurements.modelled is None:
            gaussian = gaussian_objective(averages)
            scale = averages.setting_shots.sum() / inputs**2
            return Loss(gaussian, lambda matrix: gaussian.value(matrix[None]), scale)
        dataset = self._nominal_counts()

        def value(matrix: Array) -> float:
            expected = np.maximum(dataset.probabilities(matrix), 1e-300) * dataset.shots[:, None]
            return float(kl_div(dataset.counts[0], expected).sum())

        objective = counts_objective(
            averages if self.has_known_noise else dataset.averages(), dataset
        )
        return Loss(objective, value, dataset.shots.sum() / inputs**2)

    @property
    def rotates_qubits(self) -> bool:
        """Whether each setting turns each qubit and reads one bit, as `RotatedCounts` needs."""
        return all(site.dim == site.num_outcomes == 2 for site in self.measurements.scheme.measured)

    def factor_loss(self) -> FactorLikelihood:
        if self._are_quasi_probabilities:
            raise ValueError(f"rank= {_NO_LIKELIHOOD}; leave it out")
        dataset = self._nominal_counts()
        if len(dataset.counts) > 1:
            raise ValueError(
                "rank= fits one state of trace 1, and does not take conditional tomography, whose "
                "components share that trace; leave it out"
            )
        if not self.rotates_qubits:
            return super().factor_loss()
        require_memory(32 * dataset.counts.size, "this fit", FEWER_QUBITS)
        return RotatedCounts(dataset)

    def probabilities(self, estimate: Estimate) -> Array:
        """The estimate's chances (settings, outcomes), from its factor if that is enough."""
        dataset = self.raw_counts("rank=").modelled
        if estimate.factor is not None and self.rotates_qubits:
            return RotatedCounts(dataset).probabilities(estimate.factor, estimate.white)
        return dataset.probabilities(estimate.blocks[0])

    def reweighted(self, weights: Mapping[str, float]) -> Likelihood:
        counts = self.raw_counts("rounds").reweighted(weights)
        return MultinomialLikelihood(counts, self.trace_preserving)

    def summed(self) -> Likelihood:
        return MultinomialLikelihood(self.raw_counts("rounds").summed(), self.trace_preserving)

    def recalibrated(self, changes: Mapping[Calibration, Calibration]) -> Likelihood:
        counts = self.raw_counts("bootstrap").recalibrated(changes)
        return MultinomialLikelihood(counts, self.trace_preserving)
