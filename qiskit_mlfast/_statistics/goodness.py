"""Test whether one state or channel explains all the counts."""

from collections.abc import Iterable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.special import gammaincc, kl_div

from .._estimation.estimators import estimate
from .._numerics.blas import Array, inner
from .._numerics.pooling import Averages, Dataset
from .._reporting import progress

_SIMULATED_CELLS = 2_000_000
_FEWEST_SIMULATIONS, _MOST_SIMULATIONS = 30, 300


class GoodnessOfFit(NamedTuple):
    """A small `pvalue` says that no single state or channel explains the data."""

    pvalue: float
    statistic: float  # twice the log-likelihood that the best fit falls short of a perfect one


def gamma_tail(value: float, mean: float, variance: float) -> float:
    """The chance of `value` or more, for a scaled chi-squared variable with these moments."""
    # At least one degree of freedom, so that rounding alone cannot fail noiseless data.
    mean, variance = max(mean, 1.0), max(variance, 2.0)
    return float(gammaincc(mean**2 / variance, max(value, 0.0) * mean / variance))


def _deviance(counts: Array, expected: Array) -> float:
    return float(2 * kl_div(counts, expected).sum())


def _disagreement(dataset: Dataset, averages: Averages, repeats: Array) -> tuple[float, float]:
    """How much settings differ on the Paulis they share, and how much shot noise explains."""
    means, shots = averages.means[0], averages.slot_shots
    squares = (dataset.counts[0].astype(float) ** 2).sum(axis=1) / dataset.shots
    between = dataset.scheme.num_outcomes * squares.sum() - inner(shots, means**2)
    return between, inner(repeats, (1 - means**2) * shots / np.maximum(shots - 1, 1e-9))


def _spread(samples: Iterable[float]) -> tuple[float, float]:
    """The mean and variance of simulated values, the variance widened for their number."""
    values = np.array(list(samples))
    return values.mean(), values.var(ddof=1) * (1 + 4 / len(values))


def judge_counts(dataset: Dataset, averages: Averages) -> GoodnessOfFit:
    """Combine two tests by Bonferroni's rule, each calibrated on simulated counts.

    The deviance of the best fit cannot exceed that of the true state, so comparing it with the
    latter's distribution is safe on the boundary and for sparse counts, where the usual count of
    degrees of freedom fails. That gives away power, which an analysis of variance of the Paulis
    shared between settings wins back.
    """
    scheme, cells = dataset.scheme, dataset.counts.size
    best = estimate(averages, dataset, "mle", True, tolerance=cells**0.5 / 20)
    probabilities = scheme.probabilities(best.blocks[0], dataset.settings)
    deviance = _deviance(dataset.counts[0], probabilities * dataset.shots[:, None])
    repeats = np.maximum(scheme.coverage.apply((averages.setting_shots > 0)[None] * 1.0)[0] - 1, 0)

    rng, shots = np.random.default_rng(0), whole_shots(dataset)
    num_simulations = int(
        np.clip(_SIMULATED_CELLS // cells, _FEWEST_SIMULATIONS, _MOST_SIMULATIONS)
    )
    deviances, excesses = [], []
    with progress("fit test", num_simulations) as advance:
        for _ in range(num_simulations):
            counts = rng.multinomial(shots, probabilities)
            simulated = replace(dataset, counts=counts[None], shots=shots.astype(float))
            deviances.append(_deviance(counts, probabilities * shots[:, None]))
            excesses.append(np.subtract(*_disagreement(simulated, simulated.averages(), repeats)))
            advance(1)

    pvalues = [gamma_tail(deviance - 2 * best.gap, *_spread(deviances))]
    if len(scheme.measured) > 1:
        pvalues.append(gamma_tail(*_disagreement(dataset, averages, repeats), _spread(excesses)[1]))
    return GoodnessOfFit(min(1.0, len(pvalues) * min(pvalues)), deviance)


def whole_shots(dataset: Dataset) -> Array:
    """Each setting's shots as an integer to simulate."""
    return np.maximum(np.rint(dataset.shots), 1).astype(np.int64)
