"""The statistics of multinomial counts."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from .._data.calibration import Calibration
from .._data.limits import require_memory
from .._data.readout import least_gains
from .._estimation.completeness import Missing, find_missing
from .._estimation.estimators import Estimate, estimate
from .._estimation.readout import dataset_with_readout
from .._numerics.blas import Array
from .._numerics.pooling import Averages, Dataset
from .._numerics.readout_variance import (
    correlated_entry_variances,
    correlated_variance,
    local_entry_variances,
    local_variance,
)
from .._numerics.variance import functional_variance, pooled_entry_variances, slot_variance
from .evidence import used_terms
from .goodness import GoodnessOfFit, judge_counts, whole_shots

# Arrays with a matrix for each setting that `correlated_entry_variances` holds at once.
_CORRELATED_TABLES = 6


@dataclass(frozen=True)
class CountsEvidence:
    """Multinomial counts, or only their averages if the counts were streamed."""

    averages: Averages
    dataset: Dataset | None
    shots_known: bool
    trace_preserving: bool
    calibration: Calibration | None = None  # already inside the scheme; kept for its shot noise

    @cached_property
    def missing(self) -> Missing | None:
        return find_missing(self.averages)

    def _require_shots(self) -> None:
        if not self.shots_known:
            raise ValueError(
                "error bars and tests need shot counts, and this data holds probabilities or "
                "rates; say how many shots a setting had with shots="
            )

    def _raw_counts(self, purpose: str) -> Dataset:
        self._require_shots()
        if self.dataset is None:
            raise ValueError(
                f"{purpose} needs the raw counts, and this fit streamed them; "
                "use fit(load(source)), which keeps them"
            )
        return self.dataset

    def variance(self, observable: Array) -> float:
        self._require_shots()
        averages = self.averages
        coefficients = averages.scheme.duals.traces(observable[None])[0]
        used = used_terms(coefficients, averages.slot_shots > 0, self.missing)
        return self._data_variance(coefficients, used) + self._calibration_variance(coefficients)

    def _data_variance(self, coefficients: Array, used: Array) -> float:
        averages = self.averages
        if self.dataset is None:
            varying = used[used % 4 ** len(averages.scheme.measured) > 0]  # not the identity
            if len(varying) <= 1:
                return sum(coefficients[k] ** 2 * slot_variance(averages, k) for k in varying)
        dataset = self._raw_counts("the error bar of several Paulis together")
        return functional_variance(dataset, averages, coefficients)

    def _calibration_variance(self, coefficients: Array) -> float:
        calibration = self.calibration
        if calibration is None or calibration.shots is None:
            return 0.0
        arguments = self.averages, coefficients, calibration.matrices, calibration.shots
        if calibration.correlated:
            return correlated_variance(self._raw_counts("a correlated readout"), *arguments)
        return local_variance(*arguments)

    def entry_variances(self) -> tuple[Array, Array]:
        self._require_shots()
        if self.missing:
            raise ValueError(f"stderr needs every term, and {self.missing}")
        averages, calibration = self.averages, self.calibration
        if calibration and calibration.correlated:
            require_memory(
                _CORRELATED_TABLES * 16 * averages.scheme.num_settings * averages.scheme.dim**2,
                "stderr with a correlated readout",
                "ask for single entries with expectation, or use bootstrap",
            )
            shots = None if calibration.shots is None else calibration.shots[0]
            dataset = self._raw_counts("a correlated readout")
            return correlated_entry_variances(dataset, averages, calibration.matrices[0], shots)
        real, imaginary = pooled_entry_variances(averages)
        if calibration is None or calibration.shots is None:
            return real, imaginary
        added = local_entry_variances(averages, calibration.matrices, calibration.shots)
        return real + added[0], imaginary + added[1]

    def goodness_of_fit(self) -> GoodnessOfFit:
        return judge_counts(self._raw_counts("goodness_of_fit"), self.averages, self.calibration)

    def require_resampling(self) -> None:
        self._raw_counts("bootstrap")

    def refit_resampled(self, rng: np.random.Generator, method: str) -> Estimate:
        dataset = _resample(self._raw_counts("bootstrap"), rng)
        if self.calibration and self.calibration.shots is not None:
            calibration = self.calibration.resample(rng)
            while least_gains(calibration).min() < 1e-6:  # an experimenter would calibrate again
                calibration = self.calibration.resample(rng)
            dataset = dataset_with_readout(dataset, calibration)
        return estimate(dataset.averages(), dataset, method, self.trace_preserving)


def _resample(dataset: Dataset, rng: np.random.Generator) -> Dataset:
    """Draw each setting's shots again from its observed frequencies, for a single component."""
    shots = whole_shots(dataset)
    counts = rng.multinomial(shots, dataset.counts / dataset.shots[:, None])
    return replace(dataset, counts=counts, shots=shots.astype(float))
