"""Minimise a convex function of states or channels, until a proven gap is small.

The blocks are V V^dagger, which is positive whatever V is. L-BFGS moves V, and after each step one
congruence restores the trace, or for a channel the partial trace. Every few steps the gradient is
diagonalised. That gives the gap, a preconditioner, and the directions for which V lacks a column.

All products here are NumPy's, so that a loop never alternates between two BLAS libraries.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..._core.linalg.blas import Array
from .channel import add_on_input
from .factors import Constraint, adjoint, eigh, real_inner
from .history import History
from .objectives import Objective

_STEPS_A_SURVEY = 20
_BACKTRACKS = 30
_LONG_STEP = 0.01
# The share of white noise by which the Hessian is probed, in single and in double precision.
_NUDGES = {"F": 1e-2, "D": 1e-8}
_PATIENCE = 100
_ROUNDING = 8 * float(np.finfo(float).eps)
# From this dimension on, single precision serves until the gap is this share of the curvature.
_LEAST_ROUGH_DIM, _ROUGH_GAP = 128, 1e-5
# From this dimension on, a barrier spends this share of the tolerance to meet it sooner.
_LEAST_BARRIER_DIM, _BARRIER = 32, 0.6
# A column's curvature over the gap: below the first it is dropped, below the second replaced.
_DEAD, _DYING = 0.3, 0.3


class Solution(NamedTuple):
    """The best point found, and how far above the minimum it can be at most."""

    blocks: Array
    gap: float


class _Problem(NamedTuple):
    objective: Objective
    constraint: Constraint
    scale: float
    barrier: float  # the gap that -log det(V^dagger V) is weighted to leave


class _Point:
    def __init__(self, problem: _Problem, factor: Array) -> None:
        constraint = problem.constraint
        self.factor = factor = constraint.restore(factor)
        self.blocks = factor @ adjoint(factor)
        self.gradient = problem.objective.gradient(self.blocks).astype(factor.dtype, copy=False)
        self.slope, self._multiplier = constraint.tangent(factor, self.gradient @ factor)
        if problem.barrier:
            # It leaves the gradient positive along light columns, where it is slowest to settle.
            overlaps = adjoint(factor) @ factor
            columns, least = factor.shape[-1], 1e-14 if factor.dtype == complex else 1e-9
            overlaps += least * np.eye(columns)
            push = factor @ np.linalg.inv(overlaps) * (problem.barrier / columns / len(factor))
            self.slope -= constraint.tangent(factor, push)[0]

    def reduced(self, shift: float = 0.0) -> Array:
        """The gradient less Y (x) I, which is the same for all feasible blocks and so is free.

        This Y leaves it orthogonal to the present blocks. By convexity no others are better by more
        than its lowest eigenvalue times their trace.
        """
        return add_on_input(self.gradient, shift * np.eye(len(self._multiplier)) - self._multiplier)


def _is_positive(blocks: Array) -> bool:
    """Far quicker than finding the eigenvalues."""
    try:
        np.linalg.cholesky(blocks)
    except np.linalg.LinAlgError:
        return False
    return True


def _seeds(
    factor: Array, is_alive: Array, slopes: Array, vectors: Array, left: Array
) -> tuple[Array, Array]:
    """New columns and their <v|K|v>, for the steep directions in which the factor is too light."""
    count = min(int((slopes < 0.3 * slopes.min()).sum(axis=1).max()), 2 + factor.shape[-1] // 4)
    alive = np.linalg.qr(factor * is_alive[:, None])[0] * is_alive[:, None]
    outside = vectors[..., :count] - alive @ (adjoint(alive) @ vectors[..., :count])
    lacking = (np.linalg.norm(outside, axis=1) ** 2 > 0.5) & (slopes[:, :count] < 0)
    added = np.flatnonzero(lacking.any(axis=0))
    weights = 0.1 * lacking[:, added] * np.abs(slopes[:, added]) / left[:, added] ** 2
    return outside[..., added] * np.sqrt(weights)[:, None], weights * left[:, added]


class _Search:
    def __init__(self, problem: _Problem, start: Array) -> None:
        self._problem, self.point = problem, _Point(problem, start)
        self._history, self._least = History(start.shape, start.dtype), np.inf

    def _stiffness(self) -> Array:
        """A K such that |a><b| has about the curvature <a|K|a> <b|K|b>, from the Hessian on I."""
        (objective, (rows, level), scale, _), blocks = self._problem, self.point.blocks
        count = blocks.shape[0] * blocks.shape[1]
        nudge, floor = _NUDGES[blocks.dtype.char] * rows * level / count, 0.1 * scale * count
        nudged = objective.gradient(add_on_input(blocks, np.array([[nudge]])))
        response = (nudged - self.point.gradient) / nudge
        if not _is_positive(add_on_input(response, np.array([[floor / 2]]))):
            values, vectors = eigh(response)
            response = vectors * np.abs(values)[:, None] @ adjoint(vectors)
        response = add_on_input(response, np.array([[floor]]))
        return (response * (3 / np.einsum("cii", response).sum().real) ** 0.5).astype(blocks.dtype)

    def survey(self, rough_gap: float) -> float:
        """Renew the preconditioner and the columns; return how far `reduced` is from positive.

        In the eigenvectors of the gradient and of V^dagger K V, an entry of V has about the
        curvature left * right + slope.
        """
        point, stiffness = self.point, self._stiffness()
        slopes, vectors = eigh(point.reduced())
        shortfall = max(-float(slopes.min()), _ROUNDING * self._problem.scale)
        self._least = min(self._least, shortfall)
        left = (vectors.conj() * (stiffness @ vectors)).real.sum(axis=1)
        rotation, right = self._useful_columns(stiffness, slopes, vectors, left.mean())
        factor = point.factor @ rotation
        is_alive = right * left.mean() > _DYING * self._least
        seeds, of_seeds = _seeds(factor, is_alive, slopes, vectors, left)

        kind = factor.dtype if shortfall > rough_gap else np.dtype(complex)
        kept, added = factor.shape[-1], seeds.shape[-1]
        if added or kept < point.factor.shape[-1] or kind != factor.dtype:
            more = [(0, 0), (0, 0), (0, min(added, factor.shape[1] - kept))]
            factor, rotation = (np.pad(each, more).astype(kind) for each in (factor, rotation))
            right, first = np.pad(right, more[1:]), factor.shape[-1] - added
            factor[..., first:] += seeds
            right[:, first:] += of_seeds
            self.point = _Point(self._problem, factor)
        else:
            point.factor, point.slope = factor, point.slope @ rotation
        self._history = self._history.turned(rotation)
        self._vectors, self._adjoints = vectors, np.ascontiguousarray(adjoint(vectors))
        curvatures = left[..., None] * right[:, None] + np.abs(slopes)[..., None]
        self._inverses = 1 / (curvatures + 3 * shortfall)
        return shortfall

    def _useful_columns(
        self, stiffness: Array, slopes: Array, vectors: Array, left: float
    ) -> tuple[Array, Array]:
        """The eigenvectors and values of V^dagger K V, heaviest first, less those that died out."""
        factor, rows = self.point.factor, self._problem.constraint.rows
        right, rotation = (
            e[..., ::-1] for e in np.linalg.eigh(adjoint(factor) @ stiffness @ factor)
        )
        shares = np.abs(adjoint(vectors) @ factor @ rotation) ** 2
        # However light it is, a column that no slope presses down may be all that an outcome has.
        is_pressed = ((slopes[..., None] - self._least) * shares).sum(axis=1) >= 0
        is_dead = (is_pressed & (right * left < _DEAD * self._least)).all(axis=0)
        fewest = max(-(-(rows**2) // slopes.size), len(is_dead) // 2)
        kept = np.argsort(is_dead, kind="stable")[: max(np.count_nonzero(~is_dead), fewest, 1)]
        return rotation[..., kept], np.maximum(right[:, kept], 0)

    def _direction(self) -> Array:
        point, constraint, size, kind = (
            self.point,
            self._problem.constraint,
            1.0,
            self._vectors.dtype,
        )
        if (latest := self._history.latest()) is not None:
            turned = self._adjoints @ latest[1].astype(kind, copy=False)
            size = real_inner(*latest) / real_inner(turned, self._inverses * turned)

        def guess(slope: Array) -> Array:
            turned = self._adjoints @ slope.astype(kind, copy=False)
            return (self._vectors @ (size * self._inverses * turned)).astype(
                slope.dtype, copy=False
            )

        direction = -constraint.tangent(point.factor, self._history.solve(point.slope, guess))[0]
        limit = 0.1 * constraint.level * constraint.rows
        return direction * (limit / max(real_inner(direction, direction), limit)) ** 0.5

    def _rises_to(self, trial: _Point) -> bool:
        """By the trapezoid rule between the blocks, where no hump can hide as between factors."""
        change = trial.blocks - self.point.blocks
        return real_inner(trial.gradient + self.point.gradient, change) > 2 * self._problem.barrier

    def step(self) -> bool:
        """Move downhill, unless rounding hides the way."""
        point, direction, length = self.point, self._direction(), 1.0
        before = real_inner(point.slope, direction)
        for _ in range(_BACKTRACKS * (before < 0)):
            trial = _Point(self._problem, point.factor + length * direction)
            # Slopes stay accurate where the likelihood's values cancel.
            after, step = real_inner(trial.slope, direction), trial.factor - point.factor
            if after >= -0.9 * before:
                length *= max(0.1, before / (before - after))
            elif real_inner(step, step) > _LONG_STEP**2 and self._rises_to(trial):
                length /= 3
            else:
                self._history.add(step, trial.slope - point.slope)
                self.point = trial
                return True
        self._history.clear()
        return False


def minimise(
    objective: Objective,
    constraint: Constraint,
    start: Array,
    *,
    scale: float,
    tolerance: float,
    max_steps: int,
    advance: Callable[[int], object],
) -> Solution:
    """Descend from the factor `start` (components, dim, columns) to a gap under `tolerance`.

    `scale` is about the objective's curvature. It sets the allowance for rounding in the gap.
    """
    dim, trace, scale = start.shape[1], constraint.rows * constraint.level, float(scale)
    overlaps = adjoint(start) @ start
    rounding = _ROUNDING * scale * real_inner(overlaps, overlaps) ** 0.5
    # Close to rounding, progress is slow: worth it only to get under one log-likelihood unit.
    goal = max(tolerance, min(100 * rounding, 1.0), 2 * rounding)
    is_rough = dim >= _LEAST_ROUGH_DIM and scale < 1e12  # or its squares would overflow
    problem = _Problem(
        objective, constraint, scale, _BARRIER * (goal - rounding) * (dim >= _LEAST_BARRIER_DIM)
    )
    search = _Search(problem, start.astype("F" if is_rough else "D"))
    rough_gap = max(_ROUGH_GAP * scale, 10 * goal / trace)
    best, steps, idle, last = Solution(search.point.blocks, np.inf), 0, 0, np.inf
    while True:
        blocks = search.point.blocks
        gap = (
            trace * search.survey(rough_gap if idle < 2 and steps < max_steps else np.inf)
            + rounding
        )
        idle, last = 0 if gap < last else idle + 1, min(gap, last)
        if blocks.dtype == complex:  # a rough gap proves nothing
            best = Solution(blocks, gap) if gap < best.gap else best
            if best.gap < goal or steps >= max_steps or idle > _PATIENCE:
                return best
        for _ in range(min(2 * steps + 3, _STEPS_A_SURVEY, max_steps - steps)):
            steps += 1
            advance(1)
            if not search.step():
                break
            is_near = gap < 100 * goal and search.point.factor.dtype == complex
            if is_near and _is_positive(search.point.reduced((goal - rounding) / trace)):
                lowest = float(np.linalg.eigvalsh(search.point.reduced()).min())
                return Solution(search.point.blocks, trace * max(-lowest, 0.0) + rounding)
