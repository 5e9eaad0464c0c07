"""What several rounds of an experiment show of a drift.

The estimate is of the state averaged over the run. The influence D_j of round j is the slope of a
figure against that round's weight, which is found by counting the round a little less. This is the
infinitesimal jackknife. For k equal rounds, D_j is the round's own figure less the mean, over k,
and the figure's variance is k / (k - 1) sum_j D_j^2.
"""

from collections.abc import Iterable
from typing import TypeVar

import numpy as np
from scipy.special import ndtri, stdtrit

from .._core.linalg.blas import Array
from .goodness import gamma_tail

# Rounds that disagree by chance this seldom give no warning. `benchmarks.device_coverage` counts.
_DRIFT_LEVEL = 1e-3

_Squares = TypeVar("_Squares", float, Array)


def student_factor(freedom: int, confidence: float) -> float:
    """How much wider an interval must be, in its square, if its variance is itself an estimate.

    That is (t / z)^2, with the quantiles t of Student's distribution and z of the normal one.
    """
    tail = (1 + confidence) / 2
    return float(stdtrit(freedom, tail) / ndtri(tail)) ** 2


def scatter_variance(squares: _Squares, rounds: int, confidence: float) -> _Squares:
    """The variance that a normal interval needs, given sum_j D_j^2."""
    return squares * rounds / (rounds - 1) * student_factor(rounds - 1, confidence)


def rounds_disagree(tables: Iterable[Array], level: float = _DRIFT_LEVEL) -> bool:
    """Pearson's test that counts (rounds, settings, outcomes) have one distribution a setting."""
    for counts in tables:
        counts = counts.astype(float)
        shots, totals = counts.sum(axis=2, keepdims=True), counts.sum(axis=0)
        expected = shots * totals / np.maximum(totals.sum(axis=1, keepdims=True), 1e-300)
        statistic = ((counts - expected) ** 2 / np.maximum(expected, 1e-300)).sum()
        # A setting has (rounds - 1)(outcomes - 1) degrees of freedom, among those that occurred.
        num_rounds = np.count_nonzero(shots[..., 0], axis=0)
        freedom = (num_rounds - 1) * (np.count_nonzero(totals, axis=1) - 1)
        # With N shots of a setting, the statistic's exact mean has the factor N / (N - 1).
        sizes = totals.sum(axis=1)
        mean = float((freedom * sizes / np.maximum(sizes - 1, 1)).sum())
        if gamma_tail(statistic, mean, 2 * mean) < level:
            return True
    return False


def explain_drift(rounds: int) -> str:
    return (
        f"the {rounds} rounds differ by more than shot noise, so the device drifted; the result is "
        "the average over the run, and its error bars include the scatter. fit_many(by='round') "
        "shows the course of a tomography"
    )
