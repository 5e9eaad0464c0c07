"""The uncertainty of a lossy process or a referenced gate, by the delta method.

Their mu is a smooth function of the linear estimates of some parts. To first order, the parts'
noise passes through that function's derivative, which `DerivedLikelihood` gives.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from itertools import chain

import numpy as np
from scipy.special import kl_div

from ..._core.linalg.blas import Array
from ..._core.pooling import Dataset
from ..._data.outcome_counts import whole_shots
from ..._estimators.estimate import Estimate
from ..._estimators.likelihood import Likelihood
from ..._estimators.models.derived import DerivedLikelihood, LossyLikelihood, ReferencedLikelihood
from ..goodness import GoodnessOfFit, gamma_tail, simulated_spread
from ..uncertainty import Uncertainty

_LOSSY_SIMULATIONS = 100


class DerivedUncertainty(Uncertainty):
    """The parts' noise, as the derived process feels it."""

    likelihood: DerivedLikelihood

    def __init__(
        self, likelihood: DerivedLikelihood, uncertainty_of: Callable[[Likelihood], Uncertainty]
    ) -> None:
        super().__init__(likelihood)
        made = {each: uncertainty_of(each) for each in {*likelihood.parts, *likelihood.runs}}
        self._parts = [made[part] for part in likelihood.parts]
        self._runs = [made[run] for run in likelihood.runs]

    def _gradients(self, observable: Array) -> Iterator[tuple[Uncertainty, Array]]:
        return zip(self._parts, self.likelihood.gradients(observable), strict=True)

    def count_variance(self, observable: Array) -> float:
        """The parts have independent shots, so their variances add."""
        return sum(part.count_variance(gradient) for part, gradient in self._gradients(observable))

    def calibration_slopes(self, observable: Array) -> Array:
        """They share the calibration, so their slopes add. With a reference they mostly cancel."""
        slopes = [part.calibration_slopes(each) for part, each in self._gradients(observable)]
        return np.sum(slopes, axis=0)

    def _responses(self, noises: list[Iterator[Array]]) -> list[Iterator[Array]]:
        """Each part's directions of noise, as changes of mu."""
        response = self.likelihood.response
        return [map(partial(response, part), noise) for part, noise in enumerate(noises)]

    def count_noise(self) -> Iterator[Array]:
        return chain(*self._responses([part.count_noise() for part in self._parts]))

    def calibration_noise(self) -> Iterator[Array]:
        responses = self._responses([part.calibration_noise() for part in self._parts])
        return (sum(others, first) for first, *others in zip(*responses, strict=True))

    def with_entry_floors(self, variances: tuple[Array, Array]) -> tuple[Array, Array]:
        return self._runs[0].with_entry_floors(variances)

    @property
    def rounds(self) -> list[str]:
        return list(dict.fromkeys(name for run in self._runs for name in run.rounds))

    @property
    def drifts(self) -> bool:
        return any(run.drifts for run in self._runs)

    @property
    def widening(self) -> str | None:
        return next(filter(None, (run.widening for run in self._runs)), None)

    def gross_misfit(self, estimate: Estimate) -> float | None:
        """The worst of the parts, each judged by its own linear estimate."""
        parts = zip(self._parts, self.likelihood.linear_estimates, strict=True)
        misfits = (part.gross_misfit(linear) for part, linear in parts)
        return max(filter(None, misfits), default=None)

    @property
    def misfit_causes(self) -> str:
        return self._parts[0].misfit_causes


class ReferencedUncertainty(DerivedUncertainty):
    """The gate's run and the reference both bring their noise."""

    likelihood: ReferencedLikelihood

    def alternatives(self) -> list[Array]:
        return self.likelihood.one_sided_corrections()

    def goodness_of_fit(self) -> GoodnessOfFit:
        """The two runs' tests, combined by Bonferroni's rule."""
        first, second = (run.goodness_of_fit() for run in self._parts)
        pvalue = min(1.0, 2 * first.pvalue, 2 * second.pvalue)
        misfit = ((first.misfit**2 + second.misfit**2) / 2) ** 0.5
        return GoodnessOfFit(pvalue, first.statistic + second.statistic, misfit)

    def resampled(self, rng: np.random.Generator) -> Likelihood:
        return ReferencedLikelihood(*(run.resampled(rng) for run in self._parts))


class LossyUncertainty(DerivedUncertainty):
    """A dropped shot is one more outcome of its setting."""

    likelihood: LossyLikelihood

    def goodness_of_fit(self) -> GoodnessOfFit:
        """The best fit's deviance is at most the true process's, whose spread is simulated."""
        self.likelihood.require_known_noise()
        all_shots, calibration = self.likelihood.all_shots, self.likelihood.calibration
        best, dataset = self.likelihood.instrument.estimate("mle"), all_shots.modelled
        rng, shots = np.random.default_rng(0), whole_shots(dataset)
        chances = _chances_with_loss(dataset, best.blocks[0])
        expected, deviances = np.maximum(chances * shots[:, None], 1e-3), []
        for _ in range(_LOSSY_SIMULATIONS):
            if calibration and calibration.shots is not None:
                device = all_shots.read_through(calibration.plausible_truth(rng))
                chances = _chances_with_loss(device, best.blocks[0])
            deviances.append(2 * kl_div(rng.multinomial(shots, chances), expected).sum())
        counts = _counts_with_loss(dataset)
        deviance = 2 * float(kl_div(counts, expected).sum())
        excess = (((counts - expected) ** 2 - expected).sum(axis=1) / shots**2).mean()
        pvalue = gamma_tail(deviance - 2 * best.gap, *simulated_spread(deviances))
        return GoodnessOfFit(pvalue, deviance, max(excess, 0.0) ** 0.5)

    def resampled(self, rng: np.random.Generator) -> Likelihood:
        dataset = self.likelihood.all_shots.dataset
        frequencies = _counts_with_loss(dataset) / dataset.shots[:, None]
        drawn = rng.multinomial(whole_shots(dataset), frequencies).astype(float)
        kept = replace(dataset, counts=drawn[None, :, :-1], shots=drawn[:, :-1].sum(axis=1))
        return LossyLikelihood(
            replace(self.likelihood.measurements, dataset=kept, rounds={}, dropped=drawn[:, -1])
        )


def _counts_with_loss(dataset: Dataset) -> Array:
    """Each setting's counts of each kept outcome, and then its dropped shots."""
    return np.column_stack([dataset.counts[0], dataset.counts[1].sum(axis=1)])


def _chances_with_loss(dataset: Dataset, matrix: Array) -> Array:
    """The chances of the same, if the kept component is this matrix: (settings, outcomes + 1)."""
    means = dataset.scheme.operators.traces(matrix[None])[0]
    kept = dataset.shares(means[dataset.scheme.mean_indices(dataset.settings)]).clip(0)
    chances = np.column_stack([kept, (1 - kept.sum(axis=1)).clip(0)])
    return chances / chances.sum(axis=1, keepdims=True)
