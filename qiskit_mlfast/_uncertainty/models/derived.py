"""The uncertainty of a lossy process or a referenced gate, by the delta method.

Their mu is a smooth function of the linear estimates of some parts. To first order, the parts'
noise passes through that function's derivative, which `DerivedLikelihood` gives.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import cached_property, partial
from itertools import chain
from statistics import fmean
from typing import cast

import numpy as np
from scipy.special import kl_div

from ..._core.linalg.blas import Array
from ..._core.pooling import Dataset
from ..._core.terms import terms_of
from ..._data.outcome_counts import whole_shots
from ..._data.readout.calibration import Calibration
from ..._estimators.estimate import Estimate
from ..._estimators.likelihood import Likelihood, UnsupportedError
from ..._estimators.models.derived import (
    AveragedLikelihood,
    DerivedLikelihood,
    LossyLikelihood,
    ReferencedLikelihood,
)
from ..blocks import (
    CLEAR_LEVEL,
    Comparison,
    Scatter,
    compare_values,
    dispersion,
    farthest_pair,
    scatter_of_blocks,
)
from ..goodness import GoodnessOfFit, gamma_tail, plausible_device, simulated_spread
from ..readout_variance import added_slopes
from ..uncertainty import Piece, Uncertainty

_LOSSY_SIMULATIONS = 100


def _clearest(findings: Sequence[Scatter | None]) -> Scatter | None:
    """The least likely of several runs' findings, allowing for how many pairs of runs there are."""
    if (found := min(filter(None, findings), default=None)) is None:
        return None
    return found._replace(chance=found.chance * max(len(findings) // 2, 1))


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

    def calibration_slopes(self, observable: Array) -> dict[Calibration, Array]:
        """A gate's slopes and its reference's mostly cancel, if they share the calibration."""
        if not self.likelihood.calibrations:
            return {}
        return added_slopes(part.calibration_slopes(o) for part, o in self._gradients(observable))

    def _response(self, part: int, noise: Iterator[Array]) -> Iterator[Array]:
        """A part's directions of noise, as changes of mu."""
        return map(partial(self.likelihood.response, part), noise)

    def count_noise(self) -> Iterator[Array]:
        return chain(*(self._response(i, part.count_noise()) for i, part in enumerate(self._parts)))

    def pieces(self) -> list[Piece]:
        likelihood = self.likelihood
        references = {gate.reference for gate in getattr(likelihood, "gates", [likelihood])}

        def passed_on(index: int, piece: Piece) -> Piece:
            return Piece(
                piece.uncertainty,
                lambda observable: piece.gradient(likelihood.gradients(observable)[index]),
                lambda changes: likelihood.response(index, piece.response(changes)),
                likelihood.parts[index] in references,
            )

        return [
            passed_on(i, piece) for i, part in enumerate(self._parts) for piece in part.pieces()
        ]

    def noise_by_calibration(self) -> dict[Calibration, Iterator[Array]]:
        responses: dict[Calibration, list[Iterator[Array]]] = {}
        for index, part in enumerate(self._parts):
            for calibration, noise in part.noise_by_calibration().items():
                responses.setdefault(calibration, []).append(self._response(index, noise))
        return {
            calibration: (sum(others, first) for first, *others in zip(*shared, strict=True))
            for calibration, shared in responses.items()
        }

    def with_entry_floors(self, variances: tuple[Array, Array]) -> tuple[Array, Array]:
        return self._runs[0].with_entry_floors(variances)

    @property
    def blocks(self) -> Sequence[str]:
        return list(dict.fromkeys(name for run in self._runs for name in run.blocks))

    @property
    def disagreement(self) -> Scatter | None:
        return _clearest([run.disagreement for run in self._runs])

    @property
    def widening(self) -> Scatter | None:
        return _clearest([run.widening for run in self._runs]) or self.disagreement

    def gross_misfit(self, estimate: Estimate) -> float | None:
        """The worst of the parts, each judged by its own linear estimate."""
        parts = zip(self._parts, self.likelihood.linear_estimates, strict=True)
        misfits = (part.gross_misfit(linear) for part, linear in parts)
        return max(filter(None, misfits), default=None)

    def excess_scatter(self, estimate: Estimate) -> float:
        parts = zip(self._parts, self.likelihood.linear_estimates, strict=True)
        return max(part.excess_scatter(linear) for part, linear in parts)

    @property
    def misfit_causes(self) -> str:
        return self._parts[0].misfit_causes


class ReferencedUncertainty(DerivedUncertainty):
    """The gate's run and the reference both bring their noise."""

    likelihood: ReferencedLikelihood | AveragedLikelihood

    def alternatives(self) -> list[Array]:
        return self.likelihood.one_sided_corrections()

    def goodness_of_fit(self) -> GoodnessOfFit:
        """The runs' tests, combined by Bonferroni's rule."""
        tests = [run.goodness_of_fit() for run in self._parts]
        pvalue = min(1.0, len(tests) * min(test.pvalue for test in tests))
        misfit = fmean(test.misfit**2 for test in tests) ** 0.5
        return GoodnessOfFit(pvalue, sum(test.statistic for test in tests), misfit)

    def resampled(self, rng: np.random.Generator) -> Likelihood:
        return self.likelihood.with_runs([run.resampled(rng) for run in self._parts])


class AveragedUncertainty(ReferencedUncertainty):
    """Each gate, as its own reference corrects it, is a repeat of the others."""

    likelihood: AveragedLikelihood

    def __init__(
        self, likelihood: AveragedLikelihood, uncertainty_of: Callable[[Likelihood], Uncertainty]
    ) -> None:
        super().__init__(likelihood, uncertainty_of)
        self._gates = list(map(uncertainty_of, likelihood.gates))

    @cached_property
    def _linear(self) -> Array:
        """Each gate's mu."""
        return np.array([gate.estimate("linear").linear[0] for gate in self.likelihood.gates])

    @cached_property
    def _between_gates(self) -> Scatter | None:
        """The gates are compared term by term, since a reference mixes their settings."""
        likelihood = self.likelihood
        try:
            variances = np.array([_rough_term_variances(gate) for gate in self._gates])
        except UnsupportedError:
            return None
        terms = terms_of(self._linear, likelihood.dims)
        term_of = np.tile(np.arange(terms.shape[1]), len(terms))
        found = Comparison.of_chances(
            compare_values(terms.ravel(), variances.ravel(), term_of).chances
        )
        if (chance := float(found.chance)) >= CLEAR_LEVEL:
            return None
        pair = farthest_pair(terms[:, found.worst], np.array(likelihood.weights))
        names = [likelihood.names[index] for index in pair]
        return scatter_of_blocks(chance, "the corrected gate", names, 0)

    @property
    def disagreement(self) -> Scatter | None:
        return self._between_gates or super().disagreement

    @property
    def blocks(self) -> Sequence[str]:
        return self.likelihood.names if self._between_gates else super().blocks

    @cached_property
    def influences(self) -> dict[str, Array]:
        likelihood = self.likelihood
        if self._between_gates:
            excess = self._linear - likelihood.average(self._linear)
            return dict(
                zip(likelihood.names, map(np.multiply, likelihood.weights, excess), strict=True)
            )
        sums: dict[str, Array] = {}
        for weight, gate in zip(likelihood.weights, self._gates, strict=True):
            for name, influence in gate.influences.items():
                sums[name] = sums.get(name, 0) + weight * influence
        return sums


def _rough_term_variances(gate: Uncertainty) -> Array:
    """A bound on a referenced gate's `term_variances` that is quick, and so may precede any fit.

    Each term takes the noise of the noisiest ones of both runs, times the most that dividing by
    the reference can magnify it.
    """
    assert isinstance(gate, DerivedUncertainty) and isinstance(
        gate.likelihood, ReferencedLikelihood
    )
    variances = [run.term_variances() for run in gate._runs]
    bound = sum(each.max() for each in variances) / gate.likelihood.weakest_response**2
    return np.full_like(variances[0], bound)


class LossyUncertainty(DerivedUncertainty):
    """A dropped shot is one more outcome of its setting."""

    likelihood: LossyLikelihood

    def goodness_of_fit(self) -> GoodnessOfFit:
        """The best fit's deviance is at most the true process's, whose spread is simulated."""
        self.likelihood.require_known_noise()
        likelihood, counts = self.likelihood, self.likelihood.measurements
        if counts.twirls is not None:
            likelihood = LossyLikelihood(counts.thinned(dispersion(counts.twirls)))
        all_shots = likelihood.all_shots
        best, dataset = likelihood.instrument.estimate("mle"), all_shots.modelled
        rng, shots = np.random.default_rng(0), whole_shots(dataset)
        chances = _chances_with_loss(dataset, best.blocks[0])
        expected, deviances = np.maximum(chances * shots[:, None], 1e-3), []
        for _ in range(_LOSSY_SIMULATIONS):
            if device := plausible_device(all_shots, rng):
                chances = _chances_with_loss(device, best.blocks[0])
            deviances.append(2 * kl_div(rng.multinomial(shots, chances), expected).sum())
        seen = _counts_with_loss(dataset)
        deviance = 2 * float(kl_div(seen, expected).sum())
        excess = (((seen - expected) ** 2 - expected).sum(axis=1) / shots**2).mean()
        pvalue = gamma_tail(deviance - 2 * best.gap, *simulated_spread(deviances))
        return GoodnessOfFit(pvalue, deviance, max(excess, 0.0) ** 0.5)

    def resampled(self, rng: np.random.Generator) -> Likelihood:
        if (counts := self.likelihood.measurements).twirls is not None:
            again = counts.resampled(rng).dataset
            chances = cast(Array, counts.dropped) / self.likelihood.all_shots.dataset.shots
            lost = rng.binomial(whole_shots(self.likelihood.all_shots.dataset), chances)
            return LossyLikelihood(replace(counts.with_counts(again, lost * 1.0), are_counts=True))
        dataset = self.likelihood.all_shots.dataset
        frequencies = _counts_with_loss(dataset) / dataset.shots[:, None]
        drawn = rng.multinomial(whole_shots(dataset), frequencies).astype(float)
        kept = replace(dataset, counts=drawn[None, :, :-1], shots=drawn[:, :-1].sum(axis=1))
        return LossyLikelihood(self.likelihood.measurements.with_counts(kept, drawn[:, -1]))


def _counts_with_loss(dataset: Dataset) -> Array:
    """Each setting's counts of each kept outcome, and then its dropped shots."""
    return np.column_stack([dataset.counts[0], dataset.counts[1].sum(axis=1)])


def _chances_with_loss(dataset: Dataset, matrix: Array) -> Array:
    """The chances of the same, if the kept component is this matrix: (settings, outcomes + 1)."""
    means = dataset.scheme.operators.traces(matrix[None])[0]
    kept = dataset.shares(means[dataset.scheme.mean_indices(dataset.settings)]).clip(0)
    chances = np.column_stack([kept, (1 - kept.sum(axis=1)).clip(0)])
    return chances / chances.sum(axis=1, keepdims=True)
