"""The range of a fidelity that incomplete data leaves open.

Among the states whose log-likelihood is within `slack` of the best, a linear figure F is at least
(min over states of (t F - log L) + best log L - slack) / t, for any t > 0. So each solve of a
tilted likelihood gives a true bound, and the tilt only has to be tuned to make it tight.
"""

import numpy as np
from scipy.special import chdtri, ndtri

from .._core.linalg.blas import Array, inner
from .._estimators.solvers.factors import Constraint, starting_factor
from .._estimators.solvers.objectives import Tilted
from .._estimators.solvers.solver import Solution, minimise
from .._uncertainty.evidence import INCOMPLETE, Evidence, UnsupportedError
from .targets import Target

LARGEST_OPEN_DIM = 32
_MOST_TILTS = 10
_MOST_STEPS = 1500
_PRECISION = 5e-4
# Positivity pulls a fit's fidelity down, which already makes the lower end cautious.
_LOWER_END_FREEDOM = 3


class _Search:
    def __init__(self, evidence: Evidence, start: Array, input_dim: int) -> None:
        self._evidence, self._likelihood, self._input_dim = (
            evidence,
            evidence.likelihood(),
            input_dim,
        )
        self._best = self._solve(np.zeros_like(start), start, 0.1).blocks[0]
        self._least = self._likelihood.value(self._best)

    def _solve(self, slope: Array, start: Array, tolerance: float) -> Solution:
        objective, scale = self._likelihood.objective, self._likelihood.scale
        return minimise(
            Tilted(objective, slope),
            Constraint(self._input_dim, 1.0),
            starting_factor(start[None], self._input_dim, 1e-3, start.size),
            scale=scale,
            tolerance=tolerance,
            max_steps=_MOST_STEPS,
            advance=lambda steps: None,
        )

    def lowest(self, observable: Array, slack: float, bars: float) -> float:
        """A bound from below on Tr(observable M), widened by `bars` of any calibration's noise."""
        tilt, point = 2 * (slack * self._likelihood.scale) ** 0.5, self._best
        bound, too_weak, too_strong = -np.inf, 0.0, np.inf
        for _ in range(_MOST_TILTS):
            (point,), gap = self._solve(
                tilt * observable, point, max(0.05 * slack, 0.2 * _PRECISION * tilt)
            )
            excess = self._likelihood.value(point) - self._least
            if (candidate := inner(observable, point) + (excess - gap - slack) / tilt) > bound:
                # The likelihood's pull is the measured observable that the bound rests on.
                bound, witness = (
                    candidate,
                    self._likelihood.objective.gradient(point[None])[0] / tilt,
                )
            if abs(excess - slack) < max(0.15 * slack, _PRECISION * tilt):
                break
            too_weak, too_strong = (tilt, too_strong) if excess < slack else (too_weak, tilt)
            tilt *= float(np.clip(slack / max(excess, 1e-9), 0.01, 100)) ** 0.6
            if not too_weak < tilt < too_strong:
                tilt = (too_weak * too_strong) ** 0.5
        return (
            bound
            - bars
            * (
                self._evidence.calibration_variance(witness)
                + self._evidence.round_variance(witness)
            )
            ** 0.5
        )


def fidelity_range(
    evidence: Evidence, start: Array, target: Target, confidence: float
) -> tuple[float, float]:
    """The least and the greatest fidelity of the states or channels that fit the data."""
    if len(start) > LARGEST_OPEN_DIM:
        raise UnsupportedError(f"{evidence.missing}, and too large to search", INCOMPLETE)
    evidence.require_known_noise()
    search, observable = _Search(evidence, start, target.input_dim), target.fidelity_observable()
    unmeasured = evidence.unmeasured_terms()
    # To reach a nearly pure truth, the upper end may have to give up the fit of every term.
    measured = len(start) ** 2 - (0 if unmeasured is None else int(unmeasured.sum()))
    slacks = chdtri([_LOWER_END_FREEDOM, max(measured - 1, _LOWER_END_FREEDOM)], 1 - confidence) / 2
    bars = float(ndtri((1 + confidence) / 2))
    low, high = (
        search.lowest(observable, slacks[0], bars),
        -search.lowest(-observable, slacks[1], bars),
    )
    return max(low, 0.0), min(high, 1.0)
