"""The statistics of multinomial counts."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from .._estimation.completeness import Missing, find_missing
from .._estimation.estimators import Estimate, estimate
from .._numerics.blas import Array
from .._numerics.pooling import Averages, Dataset
from .._numerics.variance import functional_variance, pooled_entry_variances, slot_variance
from .evidence import used_terms
from .goodness import GoodnessOfFit, judge_counts, whole_shots


@dataclass(frozen=True)
class CountsEvidence:
    """Multinomial counts, or only their averages if the counts were streamed."""

    averages: Averages
    dataset: Dataset | None
    shots_known: bool
    trace_preserving: bool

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
        if self.dataset is None:
            varying = used[used % 4 ** len(averages.scheme.measured) > 0]  # not the identity
            if len(varying) <= 1:
                return sum(coefficients[k] ** 2 * slot_variance(averages, k) for k in varying)
        dataset = self._raw_counts("the error bar of several Paulis together")
        return functional_variance(dataset, averages, coefficients)

    def entry_variances(self) -> tuple[Array, Array]:
        self._require_shots()
        if self.missing:
            raise ValueError(f"stderr needs every term, and {self.missing}")
        return pooled_entry_variances(self.averages)

    def goodness_of_fit(self) -> GoodnessOfFit:
        return judge_counts(self._raw_counts("goodness_of_fit"), self.averages)

    def require_resampling(self) -> None:
        self._raw_counts("bootstrap")

    def refit_resampled(self, rng: np.random.Generator, method: str) -> Estimate:
        dataset = _resample(self._raw_counts("bootstrap"), rng)
        return estimate(dataset.averages(), dataset, method, self.trace_preserving)


def _resample(dataset: Dataset, rng: np.random.Generator) -> Dataset:
    """Draw each setting's shots again from its observed frequencies, for a single component."""
    shots = whole_shots(dataset)
    counts = rng.multinomial(shots, dataset.counts / dataset.shots[:, None])
    return replace(dataset, counts=counts, shots=shots.astype(float))
