"""The range of a fidelity that incomplete data leaves open.

Among the states whose log-likelihood is within `slack` of the best, a linear figure F is at least
(min over states of (t F - log L) + best log L - slack) / t, for any t > 0. So each solve of a
tilted likelihood gives a true bound, and the tilt only has to be tuned to make it tight.
"""

import numpy as np
from scipy.special import chdtri, ndtri

from .._core.linalg.blas import Array, inner
from .._estimators.likelihood import INCOMPLETE, UnsupportedError
from .._estimators.solvers.factors import Constraint, starting_factor
from .._estimators.solvers.objectives import Tilted
from .._estimators.solvers.solver import Solution, minimise
from .._uncertainty.uncertainty import Uncertainty
from .targets import Target

LARGEST_OPEN_DIM = 32
_MOST_TILTS = 10
_MOST_STEPS = 1500
_PRECISION = 5e-4
# Positivity pulls a fit's fidelity down, which already makes the lower end cautious.
_LOWER_END_FREEDOM = 3


class _Search:
    """The bounds on linear figures that one likelihood allows."""

    def __init__(self, uncertainty: Uncertainty, start: Array) -> None:
        self._uncertainty, self._loss = uncertainty, uncertainty.likelihood.loss()
        self._best = self._solve(np.zeros_like(start), start, 0.1).blocks[0]
        self._least_loss = self._loss.value(self._best)

    def _solve(self, slope: Array, start: Array, tolerance: float) -> Solution:
        """Minimise the loss plus Tr(slope M) over states or channels."""
        input_dim = self._uncertainty.likelihood.input_dim
        return minimise(
            Tilted(self._loss.objective, slope),
            Constraint(input_dim, 1.0),
            starting_factor(start[None], input_dim, 1e-3, start.size),
            scale=self._loss.scale,
            tolerance=tolerance,
            max_steps=_MOST_STEPS,
            advance=lambda steps: None,
        )

    def lowest(self, observable: Array, slack: float, bars: float) -> float:
        """A bound from below on Tr(observable M).

        The likelihood knows nothing of a calibration's noise or of a drift, so the bound is
        lowered by `bars` standard errors of those.
        """
        tilt, point = 2 * (slack * self._loss.scale) ** 0.5, self._best
        bound, too_weak, too_strong = -np.inf, 0.0, np.inf
        for _ in range(_MOST_TILTS):
            tolerance = max(0.05 * slack, 0.2 * _PRECISION * tilt)
            (point,), gap, _ = self._solve(tilt * observable, point, tolerance)
            excess = self._loss.value(point) - self._least_loss
            if (candidate := inner(observable, point) + (excess - gap - slack) / tilt) > bound:
                bound = candidate
                # The loss's gradient is the measured observable that the bound rests on.
                witness = self._loss.objective.gradient(point[None])[0] / tilt
            # The bound is tight at the tilt whose solution uses up just the slack.
            if abs(excess - slack) < max(0.15 * slack, _PRECISION * tilt):
                break
            too_weak, too_strong = (tilt, too_strong) if excess < slack else (too_weak, tilt)
            tilt *= float(np.clip(slack / max(excess, 1e-9), 0.01, 100)) ** 0.6
            if not too_weak < tilt < too_strong:
                tilt = (too_weak * too_strong) ** 0.5
        uncertainty = self._uncertainty
        variance = uncertainty.calibration_variance(witness) + uncertainty.block_variance(witness)
        return bound - bars * variance**0.5


def fidelity_range(
    uncertainty: Uncertainty, start: Array, target: Target, confidence: float
) -> tuple[float, float]:
    """The least and the greatest fidelity of the states or channels that fit the data.

    The search begins at the matrix `start`. Each end's slack is half a quantile of chi-squared.
    """
    likelihood = uncertainty.likelihood
    if len(start) > LARGEST_OPEN_DIM:
        raise UnsupportedError(f"{likelihood.missing}, and too large to search", INCOMPLETE)
    likelihood.require_known_noise()
    search, observable = _Search(uncertainty, start), target.fidelity_observable()
    unmeasured = likelihood.unmeasured_terms()
    # To reach a nearly pure truth, the upper end may have to give up the fit of every term.
    measured = len(start) ** 2 - (0 if unmeasured is None else int(unmeasured.sum()))
    slacks = chdtri([_LOWER_END_FREEDOM, max(measured - 1, _LOWER_END_FREEDOM)], 1 - confidence) / 2
    bars = float(ndtri((1 + confidence) / 2))
    low = search.lowest(observable, slacks[0], bars)
    high = -search.lowest(-observable, slacks[1], bars)
    return max(low, 0.0), min(high, 1.0)
