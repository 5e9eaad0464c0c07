"""The outcome counts of a post-selected process whose loss depends on its input.

The kept shots are one component of an instrument. The dropped shots are the other, with outcomes
spread evenly so that they tell nothing but their number. The first component, M, is then scaled to
the trace of a channel: mu = M / T with T = Tr M / d_in. A figure of mu is a ratio, and its variance
follows by the delta method.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from itertools import chain

import numpy as np
from scipy.special import kl_div

from ..._core.linalg.blas import Array, inner
from ..._core.pooling import Dataset
from ..._core.terms import terms_of
from ..._data.outcome_counts import OutcomeCounts, whole_shots
from ..._data.readout.calibration import Calibration
from ..._estimators.estimators import Estimate, direct_estimate
from ..._estimators.solvers.objectives import Loss as Likelihood
from ..evidence import INCOMPLETE, Evidence, UnsupportedError
from ..goodness import GoodnessOfFit, gamma_tail, simulated_spread
from ..noise import part_variances, term_variances
from .multinomial import MultinomialEvidence

_SIMULATIONS = 100


class LossyEvidence(Evidence):
    measurements: OutcomeCounts
    misfit_causes = MultinomialEvidence.misfit_causes

    def __init__(self, measurements: OutcomeCounts, trace_preserving: bool) -> None:
        super().__init__(measurements, trace_preserving)
        dataset, dropped = measurements.dataset, measurements.dropped
        assert dropped is not None
        kept = dataset.counts[0]
        spread = np.broadcast_to(dropped[:, None] / kept.shape[1], kept.shape)
        both = replace(dataset, counts=np.array([kept, spread]), shots=dataset.shots + dropped)
        self._both = OutcomeCounts(both, measurements.shots_known, measurements.calibration)
        self._instrument = MultinomialEvidence(self._both, True)
        self._kept = MultinomialEvidence(measurements, True)

    @property
    def calibration(self) -> Calibration | None:
        return self.measurements.calibration

    @property
    def missing(self) -> object:
        return self._instrument.missing

    def unmeasured_terms(self) -> Array | None:
        return self._instrument.unmeasured_terms()

    @property
    def has_known_noise(self) -> bool:
        return self.measurements.shots_known

    def require_known_noise(self) -> None:
        self._instrument.require_known_noise()

    @property
    def rounds(self) -> Sequence[str]:
        return self._kept.rounds

    @property
    def drifts(self) -> bool:
        return self._kept.drifts

    def reweighted(self, weights: Mapping[str, float]) -> Evidence:
        return LossyEvidence(self.measurements.reweighted(weights), False)

    def choose_method(self, method: str) -> str:
        return self._instrument.choose_method(method)

    @cached_property
    def _unscaled(self) -> Estimate:
        return self._instrument.estimate("linear")

    def _transmission(self, matrix: Array) -> float:
        return matrix.trace().real / self.input_dim

    @cached_property
    def _linear(self) -> Array:
        return self._unscaled.linear[0] / self._transmission(self._unscaled.linear[0])

    def estimate(self, method: str, tolerance: float | None = None) -> Estimate:
        linear = self._linear[None].copy()
        if method in ("linear", "sgs"):
            return direct_estimate(method, linear, self.input_dim, False)
        best = self._instrument.estimate(method, tolerance)
        kept = best.blocks[0]
        return Estimate(method, linear, [kept / self._transmission(kept)], best.gap)

    def likelihood(self) -> Likelihood:
        raise UnsupportedError("a lossy process has no likelihood without its scale", INCOMPLETE)

    def gross_misfit(self, estimate: Estimate) -> float | None:
        return self._instrument.gross_misfit(self._unscaled)

    def _on_unscaled(self, observable: Array) -> Array:
        """The observable that changes on M as `observable` does on mu."""
        shift = inner(observable, self._linear) / self.input_dim * np.eye(len(observable))
        return (observable - shift) / self._transmission(self._unscaled.linear[0])

    def count_variance(self, observable: Array) -> float:
        return self._instrument.count_variance(self._on_unscaled(observable))

    def calibration_slopes(self, observable: Array) -> Array:
        return self._instrument.calibration_slopes(self._on_unscaled(observable))

    def _scaled(self, directions: Iterator[Array]) -> Iterator[Array]:
        terms = terms_of(self._unscaled.linear[:1], self.dims)[0]
        transmission = self._transmission(self._unscaled.linear[0])
        return ((rows - rows[:, :1] * terms / terms[0]) / transmission for rows in directions)

    def count_noise(self) -> Iterator[Array]:
        return self._scaled(self._instrument.count_noise())

    def calibration_noise(self) -> Iterator[Array]:
        return self._scaled(self._instrument.calibration_noise())

    def entry_variances(self) -> tuple[Array, Array]:
        noise = chain(self.count_noise(), self.calibration_noise())
        return self._kept.with_entry_floors(part_variances(noise, self.dims))

    def term_variances(self) -> Array:
        return term_variances(chain(self.count_noise(), self.calibration_noise()))

    def goodness_of_fit(self) -> GoodnessOfFit:
        """The best fit's deviance is at most the true process's, whose spread is simulated."""
        self.require_known_noise()
        best, dataset = self._instrument.estimate("mle"), self._both.modelled
        rng, shots, calibration = np.random.default_rng(0), whole_shots(dataset), self.calibration
        chances = _with_loss(dataset, best.blocks[0])
        means, deviances = np.maximum(chances * shots[:, None], 1e-3), []
        for _ in range(_SIMULATIONS):
            if calibration and calibration.shots is not None:
                device = self._both.read_through(calibration.plausible_truth(rng))
                chances = _with_loss(device, best.blocks[0])
            deviances.append(2 * kl_div(rng.multinomial(shots, chances), means).sum())
        counts = np.column_stack([dataset.counts[0], dataset.counts[1].sum(axis=1)])
        deviance = 2 * float(kl_div(counts, means).sum())
        excess = (((counts - means) ** 2 - means).sum(axis=1) / shots**2).mean()
        pvalue = gamma_tail(deviance - 2 * best.gap, *simulated_spread(deviances))
        return GoodnessOfFit(pvalue, deviance, max(excess, 0.0) ** 0.5)

    def resampled(self, rng: np.random.Generator) -> Evidence:
        both = self._both.dataset
        counts = np.column_stack([both.counts[0], both.counts[1].sum(axis=1)])
        drawn = rng.multinomial(whole_shots(both), counts / both.shots[:, None]).astype(float)
        kept = replace(both, counts=drawn[None, :, :-1], shots=drawn[:, :-1].sum(axis=1))
        repeat = replace(self.measurements, dataset=kept, rounds={}, dropped=drawn[:, -1])
        return LossyEvidence(repeat, False)


def _with_loss(dataset: Dataset, matrix: Array) -> Array:
    """Each setting's chances of each kept outcome, and then of a dropped shot."""
    table = dataset.scheme.operators.traces(matrix[None])[0]
    kept = dataset.shares(table[dataset.scheme.mean_indices(dataset.settings)]).clip(0)
    chances = np.column_stack([kept, (1 - kept.sum(axis=1)).clip(0)])
    return chances / chances.sum(axis=1, keepdims=True)
