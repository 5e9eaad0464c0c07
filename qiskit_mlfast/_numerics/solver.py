"""Accelerated projected gradient descent with restarts, stopped by a proven gap."""

from collections.abc import Callable, Iterator
from itertools import islice
from typing import NamedTuple

import numpy as np

from .blas import Array, inner
from .feasible import FeasibleSet
from .objectives import Objective

_STEP_GROWTH = 1.1
_HALVINGS = 60
_GAP_INTERVAL = 5
# A projection need only be precise next to the distance that the last step covered.
_PROJECTION_PRECISION = 1e-2
_ROUNDING = 8 * float(np.finfo(float).eps)


class Solution(NamedTuple):
    """The best point found, and how far above the minimum it can be at most."""

    blocks: Array
    gap: float


def _iterates(
    objective: Objective, feasible: FeasibleSet, start: Array, step: float
) -> Iterator[tuple[Array, Array]]:
    """Yield ever better points with their gradients, until rounding stops the progress."""
    current = ahead = start
    gradient = ahead_gradient = objective.gradient(start)
    momentum, distance = 1.0, 1.0
    while distance > 0:
        yield current, gradient
        for halvings in range(_HALVINGS):
            if halvings == 2:  # the extrapolated gradient may be at fault, not the step
                ahead_gradient = objective.gradient(ahead)
            precision = _PROJECTION_PRECISION * distance
            trial = feasible.project(ahead - step * ahead_gradient, step, precision)
            trial_gradient = objective.gradient(trial)
            move = trial - ahead
            # Curvature from gradients stays accurate when likelihood values cancel.
            if step * inner(trial_gradient - ahead_gradient, move) <= inner(move, move):
                break
            step /= 2
        else:
            return
        change = trial - current
        distance = inner(change, change) ** 0.5
        if inner(move, change) < 0:
            momentum = 1.0
        next_momentum = (1 + (1 + 4 * momentum**2) ** 0.5) / 2
        weight = (momentum - 1) / next_momentum
        ahead = trial + weight * change
        # Exact for a quadratic and close otherwise; it saves every second evaluation.
        ahead_gradient = trial_gradient + weight * (trial_gradient - gradient)
        current, gradient, momentum = trial, trial_gradient, next_momentum
        # A step far beyond the size of the set gains nothing and costs precision.
        if step**2 * inner(gradient, gradient) < 1e4 * inner(current, current):
            step *= _STEP_GROWTH


def minimise(
    objective: Objective,
    feasible: FeasibleSet,
    start: Array,
    *,
    scale: float,
    tolerance: float,
    max_steps: int,
    advance: Callable[[int], object],
) -> Solution:
    """Descend from the feasible `start` until the gap is under `tolerance`.

    `scale` is about the objective's largest curvature. It sets the first step, and the
    allowance for rounding that the gap includes.
    """
    rounding = _ROUNDING * scale * inner(start, start) ** 0.5
    # Close to rounding, progress is slow: worth it only to get under one log-likelihood unit.
    goal = max(tolerance, min(100 * rounding, 1.0), 2 * rounding)
    best = Solution(start, np.inf)

    def improved(point: Array, gradient: Array) -> Solution:
        gap = max(feasible.gap(point, gradient), 0.0) + rounding
        return Solution(point, gap) if gap < best.gap else best

    steps = islice(_iterates(objective, feasible, start, 1 / scale), max_steps + 1)
    for count, latest in enumerate(steps):
        advance(1)
        if count % _GAP_INTERVAL == 0:
            best = improved(*latest)
            if best.gap < goal:
                break
    else:
        best = improved(*latest)
    return best if objective.is_exact_at(best.blocks) else Solution(best.blocks, np.inf)
