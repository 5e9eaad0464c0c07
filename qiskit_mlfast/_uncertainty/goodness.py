"""Test whether one state or channel explains all the counts."""

from collections.abc import Iterable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.special import gammaincc, kl_div

from .._core.linalg.blas import Array, inner
from .._core.pooling import Averages, Dataset
from .._data.outcome_counts import OutcomeCounts, whole_shots
from .._estimators.estimate import Stopping
from .._estimators.estimators import estimate_from_counts
from .._reporting import progress
from .misfit import counts_misfit

# About a second of simulation. Thirty give the spread to 13%, and 300 to 4%.
_SIMULATED_CELLS, _FEWEST_SIMULATIONS, _MOST_SIMULATIONS = 2_000_000, 30, 300
# The least count expected of an outcome that only a wrong calibration rules out.
_RARE = 1e-3


class _Test(NamedTuple):
    pvalue: float
    statistic: float  # twice the log-likelihood that the best fit falls short of a perfect one


class GoodnessOfFit(_Test):
    """A small `pvalue` says that no single state or channel explains the data.

    `misfit` says by how much. It stands outside the tuple, which unpacks as two numbers.
    """

    misfit: float

    def __new__(cls, pvalue: float, statistic: float, misfit: float = np.nan) -> "GoodnessOfFit":
        result = super().__new__(cls, pvalue, statistic)
        result.misfit = misfit
        return result

    def _replace(self, **changes: float) -> "GoodnessOfFit":
        return GoodnessOfFit(**{**self._asdict(), "misfit": self.misfit, **changes})

    def __repr__(self) -> str:
        return f"{super().__repr__()[:-1]}, misfit={self.misfit!r})"


def gamma_tail(value: float, mean: float, variance: float) -> float:
    """The chance of `value` or more, for a scaled chi-squared variable with these moments.

    That is a gamma distribution of shape mean^2 / variance and scale variance / mean.
    """
    # At least one degree of freedom, so that rounding alone cannot fail noiseless data.
    mean, variance = max(mean, 1.0), max(variance, 2.0)
    return float(gammaincc(mean**2 / variance, max(value, 0.0) * mean / variance))


def _deviance(counts: Array, expected: Array) -> float:
    """2 sum (n log(n / m) - n + m), for counts n with the means m."""
    return float(2 * kl_div(counts, expected).sum())


def _disagreement(dataset: Dataset, averages: Averages, repeats: Array) -> tuple[float, float]:
    """How much settings differ on the Paulis they share, and how much shot noise explains.

    `repeats` says for each mean how many settings measure it beyond the first.
    """
    means, shots = averages.means[0], averages.mean_shots
    between = dataset.scheme.num_outcomes * averages.squares - inner(shots, means**2)
    return between, inner(repeats, (1 - means**2) * shots / np.maximum(shots - 1, 1e-9))


def num_simulations(cells: int) -> int:
    """How often to simulate an experiment that has so many counts."""
    return min(max(_SIMULATED_CELLS // cells, _FEWEST_SIMULATIONS), _MOST_SIMULATIONS)


def simulated_spread(samples: Iterable[float]) -> tuple[float, float]:
    """The mean and variance of simulated values, the variance widened for their number."""
    values = np.array(list(samples))
    return values.mean(), values.var(ddof=1) * (1 + 4 / len(values))


def plausible_device(counts: OutcomeCounts, rng: np.random.Generator) -> Dataset | None:
    """The counts as read through readouts that their calibrations allow; None for exact ones."""
    if all(each.shots is None for each in counts.calibrations):
        return None
    return counts.read_through(
        [each if each.shots is None else each.plausible_truth(rng) for each in counts.calibrations]
    )


def judge_counts(measured: OutcomeCounts) -> GoodnessOfFit:
    """Combine two tests by Bonferroni's rule, each calibrated on simulated counts.

    The deviance of the best fit cannot exceed that of the true state, so comparing it with the
    latter's distribution is safe on the boundary and for sparse counts, where the usual count of
    degrees of freedom fails. That gives away power, which an analysis of variance of the Paulis
    shared between settings wins back, where there are such. Each simulation draws a readout that
    the calibration allows.
    """
    dataset, averages = measured.modelled, measured.averages
    scheme, cells = dataset.scheme, dataset.counts.size
    shares_paulis = scheme.pooled and len(scheme.measured) > 1
    best = estimate_from_counts(averages, dataset, "mle", True, stopping=Stopping(cells**0.5 / 20))
    probabilities = dataset.probabilities(best.blocks[0])
    deviance = _deviance(dataset.counts[0], probabilities * dataset.shots[:, None])
    was_run = np.bincount(dataset.settings @ scheme.setting_places, None, scheme.num_settings) * 1.0
    repeats = np.maximum(scheme.coverage.apply(was_run[None])[0] - 1, 0)

    rng, shots = np.random.default_rng(0), whole_shots(dataset)
    simulations = num_simulations(cells)
    deviances, excesses = [], []
    with progress("fit test", simulations) as advance:
        for _ in range(simulations):
            truth, expected = probabilities, probabilities * shots[:, None]
            if device := plausible_device(measured, rng):
                truth, expected = device.probabilities(best.blocks[0]), np.maximum(expected, _RARE)
            counts = rng.multinomial(shots, truth)
            deviances.append(_deviance(counts, expected))
            if shares_paulis:
                again = replace(dataset, counts=counts[None], shots=shots.astype(float))
                between, explained = _disagreement(again, again.averages(), repeats)
                excesses.append(between - explained)
            advance(1)

    pvalues = [gamma_tail(deviance - 2 * best.gap, *simulated_spread(deviances))]
    if shares_paulis:
        between, explained = _disagreement(dataset, averages, repeats)
        excess, variance = simulated_spread(excesses)
        # Undoing crosstalk adds noise that only the simulation knows.
        explained += 0 if dataset.crosstalk is None else excess
        pvalues.append(gamma_tail(between, explained, variance))
    pvalue = min(1.0, len(pvalues) * min(pvalues))
    return GoodnessOfFit(pvalue, deviance, counts_misfit(dataset, probabilities))
