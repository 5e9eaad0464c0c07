"""Minimise a convex function f of states or channels, until a proven gap is small.

The blocks are M = V V^dagger, which is positive whatever the factor V (components, dim, columns)
is. L-BFGS moves V, and after each step one congruence restores the trace, or for a channel the
partial trace.

The gap bounds how far f(M) lies above the minimum. Let G be the gradient of f at M, and
G' = G - Y (x) I its reduced form, with the multiplier Y for which Tr(G' M) = 0. All feasible blocks
N have the same trace with Y (x) I, so convexity gives

    f(M) - f(N) <= Tr G (M - N) = -Tr(G' N) <= -(the lowest eigenvalue of G') Tr N.

Every few steps G' is diagonalised, which is called a refresh. That gives the gap, a preconditioner,
and the directions for which V lacks a column.

The gap is a thousand times the true distance or more, and so most steps go into the proof. A search
that needs none ends when its last few steps have gained next to nothing.

All products here are NumPy's, so that a loop never alternates between two BLAS libraries.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..._core.linalg.blas import Array, adjoint
from .channel import add_on_input
from .factors import Constraint, eigh, real_inner
from .history import History
from .objectives import Objective

_STEPS_PER_REFRESH = 20
_BACKTRACKS = 30
# A search without a proof is judged by what so many steps have gained together.
_LAST_STEPS = 6
# A step of V that is longer than this must also be seen to lower the objective.
_LONG_STEP = 0.01
# The share of white noise by which the Hessian is probed, in single and in double precision.
_PROBE_SHARES = {"F": 1e-2, "D": 1e-8}
# The search gives up after so many refreshes in a row that do not lower the gap.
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
    settled: bool = False  # whether it ended because its steps gained too little


class _Problem(NamedTuple):
    objective: Objective
    constraint: Constraint
    scale: float  # about the objective's curvature
    barrier: float  # the gap that -log det(V^dagger V) is weighted to leave


class _Point:
    """A feasible factor V, with its `blocks` M, the `gradient` G, and the `slope` G' V.

    The slope is half the gradient in V, along the constraint. It includes any barrier's.
    """

    def __init__(self, problem: _Problem, factor: Array) -> None:
        constraint = problem.constraint
        self.factor = factor = constraint.restore(factor)
        self.blocks = factor @ adjoint(factor)
        self.gradient = problem.objective.gradient(self.blocks).astype(factor.dtype, copy=False)
        self.slope, self._multiplier = constraint.tangent(factor, self.gradient @ factor)
        if problem.barrier:
            # The barrier leaves G' positive along light columns, where it is slowest to settle.
            overlaps = adjoint(factor) @ factor
            columns, least = factor.shape[-1], 1e-14 if factor.dtype == complex else 1e-9
            overlaps += least * np.eye(columns)
            weight = problem.barrier / columns / len(factor)
            barrier_descent = factor @ np.linalg.inv(overlaps) * weight
            self.slope -= constraint.tangent(factor, barrier_descent)[0]

    def reduced_gradient(self, shift: float = 0.0) -> Array:
        """G' + shift I, with the G' = G - Y (x) I whose lowest eigenvalue gives the gap."""
        return add_on_input(self.gradient, shift * np.eye(len(self._multiplier)) - self._multiplier)

    def shortfall(self) -> float:
        """How far the lowest eigenvalue of G' lies below zero."""
        return max(-float(np.linalg.eigvalsh(self.reduced_gradient()).min()), 0.0)


def _is_positive(blocks: Array) -> bool:
    """By Cholesky's method, which is far quicker than finding the eigenvalues."""
    try:
        np.linalg.cholesky(blocks)
    except np.linalg.LinAlgError:
        return False
    return True


def _new_columns(
    factor: Array, is_alive: Array, slopes: Array, vectors: Array, row_curvatures: Array
) -> tuple[Array, Array]:
    """Columns v for the steep directions that the factor lacks, and their <v|K|v>.

    `slopes` (components, dim) are the ascending eigenvalues of G', `vectors` its eigenvectors u,
    and `row_curvatures` their <u|K|u>. A direction with a negative slope is lacking if over half of
    it lies outside the columns that are alive. It gets a tenth of the weight |slope| / <u|K|u>^2
    that a Newton step would give it.
    """
    num_steep = int((slopes < 0.3 * slopes.min()).sum(axis=1).max())
    count = min(num_steep, 2 + factor.shape[-1] // 4)
    alive = np.linalg.qr(factor * is_alive[:, None])[0] * is_alive[:, None]
    outside = vectors[..., :count] - alive @ (adjoint(alive) @ vectors[..., :count])
    lacking = (np.linalg.norm(outside, axis=1) ** 2 > 0.5) & (slopes[:, :count] < 0)
    added = np.flatnonzero(lacking.any(axis=0))
    weights = 0.1 * lacking[:, added] * np.abs(slopes[:, added]) / row_curvatures[:, added] ** 2
    return outside[..., added] * np.sqrt(weights)[:, None], weights * row_curvatures[:, added]


class _Search:
    """Preconditioned L-BFGS on the factor. `refresh` must come before the first `step`."""

    def __init__(self, problem: _Problem, start: Array) -> None:
        self._problem, self.point = problem, _Point(problem, start)
        self._history, self._least_shortfall = History(start.shape, start.dtype), np.inf
        self.gains: list[float] = []  # of each step, by the trapezoid rule

    def _estimate_curvature(self) -> Array:
        """A positive K such that the Hessian along |a><b| is about <a|K|a> <b|K|b>.

        A finite difference of the gradient gives the Hessian's response H to the identity. Once
        that is made positive, K = H (3 / Tr H)^(1/2).
        """
        objective, (rows, level), scale, _ = self._problem
        blocks = self.point.blocks
        count = blocks.shape[0] * blocks.shape[1]
        probe = _PROBE_SHARES[blocks.dtype.char] * rows * level / count
        floor = 0.1 * scale * count
        probed = objective.gradient(add_on_input(blocks, np.array([[probe]])))
        response = (probed - self.point.gradient) / probe
        if not _is_positive(add_on_input(response, np.array([[floor / 2]]))):
            values, vectors = eigh(response)
            response = vectors * np.abs(values)[:, None] @ adjoint(vectors)
        response = add_on_input(response, np.array([[floor]]))
        return (response * (3 / np.einsum("cii", response).sum().real) ** 0.5).astype(blocks.dtype)

    def refresh(self, rough_gap: float) -> float:
        """Renew the preconditioner and the columns, and return how far G' is from positive.

        Take V's rows in the eigenvectors u_i of G', and its columns in those of V^dagger K V. The
        entry V_ij then has about the curvature <u_i|K|u_i> (V^dagger K V)_jj + |G'_ii|, and the
        preconditioner divides by that. Once the result is at most `rough_gap`, V goes over to
        double precision.
        """
        point, curvature = self.point, self._estimate_curvature()
        slopes, vectors = eigh(point.reduced_gradient())
        shortfall = max(-float(slopes.min()), _ROUNDING * self._problem.scale)
        self._least_shortfall = min(self._least_shortfall, shortfall)
        row_curvatures = (vectors.conj() * (curvature @ vectors)).real.sum(axis=1)
        typical_row = row_curvatures.mean()
        rotation, column_curvatures = self._useful_columns(curvature, slopes, vectors, typical_row)
        factor = point.factor @ rotation
        is_alive = column_curvatures * typical_row > _DYING * self._least_shortfall
        new_columns, new_curvatures = _new_columns(
            factor, is_alive, slopes, vectors, row_curvatures
        )

        kind = factor.dtype if shortfall > rough_gap else np.dtype(complex)
        kept, added = factor.shape[-1], new_columns.shape[-1]
        if added or kept < point.factor.shape[-1] or kind != factor.dtype:
            # V grows at most to a square. Further new columns are added to its lightest ones.
            padding = [(0, 0), (0, 0), (0, min(added, factor.shape[1] - kept))]
            factor, rotation = (np.pad(each, padding).astype(kind) for each in (factor, rotation))
            column_curvatures = np.pad(column_curvatures, padding[1:])
            first = factor.shape[-1] - added
            factor[..., first:] += new_columns
            column_curvatures[:, first:] += new_curvatures
            self.point = _Point(self._problem, factor)
        else:
            point.factor, point.slope = factor, point.slope @ rotation
        self._history = self._history.turned(rotation)
        self._vectors, self._adjoints = vectors, np.ascontiguousarray(adjoint(vectors))
        products = row_curvatures[..., None] * column_curvatures[:, None]
        self._inverse_curvatures = 1 / (products + np.abs(slopes)[..., None] + 3 * shortfall)
        return shortfall

    def _useful_columns(
        self, curvature: Array, slopes: Array, vectors: Array, typical_row: float
    ) -> tuple[Array, Array]:
        """The eigenvectors and values of V^dagger K V, heaviest first, less those that died out."""
        factor, rows = self.point.factor, self._problem.constraint.rows
        ascending, rotation = np.linalg.eigh(adjoint(factor) @ curvature @ factor)
        column_curvatures, rotation = ascending[..., ::-1], rotation[..., ::-1]
        shares = np.abs(adjoint(vectors) @ factor @ rotation) ** 2
        # However light it is, a column that no slope presses down may be all that an outcome has.
        is_pressed = ((slopes[..., None] - self._least_shortfall) * shares).sum(axis=1) >= 0
        is_light = column_curvatures * typical_row < _DEAD * self._least_shortfall
        is_dead = (is_pressed & is_light).all(axis=0)
        # The partial trace needs enough columns to have full rank, and at most half go at once.
        fewest = max(-(-(rows**2) // slopes.size), len(is_dead) // 2)
        kept = np.argsort(is_dead, kind="stable")[: max(np.count_nonzero(~is_dead), fewest, 1)]
        return rotation[..., kept], np.maximum(column_curvatures[:, kept], 0)

    def _direction(self) -> Array:
        """The L-BFGS step along the constraint, cut to a squared length of a tenth of V's."""
        point, constraint, kind = self.point, self._problem.constraint, self._vectors.dtype
        size = 1.0
        if (latest := self._history.latest()) is not None:
            # The latest step s and change of slope y scale the preconditioner P by s.y / y.P y.
            turned = self._adjoints @ latest[1].astype(kind, copy=False)
            size = real_inner(*latest) / real_inner(turned, self._inverse_curvatures * turned)

        def precondition(slope: Array) -> Array:
            turned = self._adjoints @ slope.astype(kind, copy=False)
            scaled = size * self._inverse_curvatures * turned
            return (self._vectors @ scaled).astype(slope.dtype, copy=False)

        direction = -constraint.tangent(
            point.factor, self._history.solve(point.slope, precondition)
        )[0]
        limit = 0.1 * constraint.level * constraint.rows
        return direction * (limit / max(real_inner(direction, direction), limit)) ** 0.5

    def _rises_to(self, trial: _Point) -> bool:
        """Whether the objective rises by more than the barrier's weight on the way to `trial`.

        It is judged by the trapezoid rule between the blocks. The objective is convex there, so no
        hump can hide as it can between the factors.
        """
        change = trial.blocks - self.point.blocks
        return real_inner(trial.gradient + self.point.gradient, change) > 2 * self._problem.barrier

    def step(self) -> bool:
        """Move downhill by a backtracking line search; False if rounding hides the way."""
        point, direction, length = self.point, self._direction(), 1.0
        before = real_inner(point.slope, direction)
        for _ in range(_BACKTRACKS if before < 0 else 0):
            trial = _Point(self._problem, point.factor + length * direction)
            # Slopes stay accurate where the likelihood's values cancel.
            after, step = real_inner(trial.slope, direction), trial.factor - point.factor
            if after >= -0.9 * before:  # far past the minimum: go back to the secant's zero
                length *= max(0.1, before / (before - after))
            elif real_inner(step, step) > _LONG_STEP**2 and self._rises_to(trial):
                length /= 3
            else:
                self._history.add(step, trial.slope - point.slope)
                self.point = trial
                self.gains.append(-length * (before + after))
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
    least_gain: float = 0.0,
    max_steps: int,
    advance: Callable[[int], object],
) -> Solution:
    """Descend from the factor `start` (components, dim, columns) to a gap under `tolerance`.

    With a `least_gain`, the search also ends once its last steps together gain less than that.
    `scale` is about the objective's curvature. It sets the allowance for rounding in the gap.
    `advance` is told of each step. If the steps run out or stall, the gap may exceed `tolerance`.
    """
    dim, trace, scale = start.shape[1], constraint.rows * constraint.level, float(scale)
    overlaps = adjoint(start) @ start
    rounding = _ROUNDING * scale * real_inner(overlaps, overlaps) ** 0.5
    # Close to rounding, progress is slow: worth it only to get under one log-likelihood unit.
    goal = max(tolerance, min(100 * rounding, 1.0), 2 * rounding)
    is_rough = dim >= _LEAST_ROUGH_DIM and scale < 1e12  # or its squares would overflow
    barrier = _BARRIER * (goal - rounding) if dim >= _LEAST_BARRIER_DIM and not least_gain else 0.0
    problem = _Problem(objective, constraint, scale, barrier)
    search = _Search(problem, start.astype("F" if is_rough else "D"))
    rough_gap = max(_ROUGH_GAP * scale, 10 * goal / trace)
    best = Solution(search.point.blocks, np.inf)
    steps, stalls, least_gap = 0, 0, np.inf
    while True:
        blocks = search.point.blocks
        may_stay_rough = stalls < 2 and steps < max_steps
        gap = trace * search.refresh(rough_gap if may_stay_rough else np.inf) + rounding
        stalls = 0 if gap < least_gap else stalls + 1
        least_gap = min(gap, least_gap)
        if blocks.dtype == complex:  # a rough gap proves nothing
            best = Solution(blocks, gap) if gap < best.gap else best
            if best.gap < goal or steps >= max_steps or stalls > _PATIENCE:
                return best
        for _ in range(min(2 * steps + 3, _STEPS_PER_REFRESH, max_steps - steps)):
            steps += 1
            advance(1)
            if not search.step():
                break
            last_gains = search.gains[-_LAST_STEPS:]
            if len(last_gains) == _LAST_STEPS and sum(map(abs, last_gains)) < least_gain:
                point = _Point(problem, search.point.factor.astype(complex))
                return Solution(point.blocks, trace * point.shortfall() + rounding, settled=True)
            # Near the goal, a cheap test after each step saves waiting for the next refresh.
            is_near = gap < 100 * goal and search.point.factor.dtype == complex
            if is_near and _is_positive(search.point.reduced_gradient((goal - rounding) / trace)):
                return Solution(search.point.blocks, trace * search.point.shortfall() + rounding)
