"""The likeliest state of a given rank over white noise.

The state is V V^dagger + w I / d, with a factor V (d, rank) and the white share w. Its trace is 1
just if the entries of V and sqrt(w) form a unit vector, so L-BFGS moves on that sphere. The problem
is not convex, and the search may end in a local minimum.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple, Protocol

import numpy as np

from ..._core.linalg.blas import Array
from .factors import real_inner
from .history import History
from .objectives import Loss

_MOST_STEPS = 1000
_BACKTRACKS = 25
_KRYLOV_STEPS = _SPARE_STEPS = 8
# The search ends when this many steps together gain less than this much log-likelihood.
_LAST_STEPS, _LEAST_GAIN = 5, 0.02


class LowRank(NamedTuple):
    """factor @ factor^dagger + white I / d, and half its deviance."""

    factor: Array
    white: float
    loss: float
    settled: bool = True  # whether the search ended by itself


class FactorLikelihood(Protocol):
    """Half the deviance of the state V V^dagger + w I / d, as `descend` needs it."""

    dim: int
    shots: float  # about the curvature

    def evaluate(self, factor: Array, white: float) -> tuple[float, Array, float]:
        """The value, R V and Tr R / d.

        Up to a multiple of I, the gradient in the state is shots I - R, with Tr(R state) = shots.
        """

    def back_projection(self, vectors: Array) -> Array:
        """B @ vectors, for a Hermitian B whose top eigenvectors are a good start for V.

        B is about minus the gradient at the maximally mixed state, up to a scale and a shift.
        """


class DenseLikelihood:
    """A `FactorLikelihood` from any `Loss`, by forming the state's matrix at every step."""

    def __init__(self, likelihood: Loss, dim: int) -> None:
        self._loss, self.dim, self.shots = likelihood, dim, likelihood.scale

    def evaluate(self, factor: Array, white: float) -> tuple[float, Array, float]:
        state = factor @ factor.conj().T + np.eye(self.dim) * white / self.dim
        (gradient,) = self._loss.objective.gradient(state[None])
        level = self.shots + real_inner(gradient, state)
        r_on_white = level - gradient.trace().real / self.dim
        return self._loss.value(state), level * factor - gradient @ factor, r_on_white

    def back_projection(self, vectors: Array) -> Array:
        mixed = np.eye(self.dim, dtype=complex)[None] / self.dim
        return -self._loss.objective.gradient(mixed)[0] @ vectors


def leading_directions(counts: FactorLikelihood, number: int) -> Array:
    """About the top eigenvectors (d, number) of `back_projection`, by block Lanczos steps."""
    start = np.random.default_rng(0).normal(size=(counts.dim, number, 2)) @ [1, 1j]
    basis = block = np.linalg.qr(start)[0]
    images = [counts.back_projection(block)]
    for _ in range(min(_KRYLOV_STEPS, -(-counts.dim // number)) - 1):
        block = np.linalg.qr(np.hstack([basis, images[-1]]))[0][:, basis.shape[1] :]
        basis = np.hstack([basis, block])
        images.append(counts.back_projection(np.ascontiguousarray(block)))
    return basis @ np.linalg.eigh(basis.conj().T @ np.hstack(images))[1][:, ::-1][:, :number]


def descend(
    counts: FactorLikelihood,
    factor: Array,
    white: float,
    advance: Callable[[int], object],
    steps: int = _MOST_STEPS,
) -> LowRank:
    """L-BFGS on the unit vector (V, sqrt(w)), from this start. A white share of 0 stays 0.

    The columns of the resulting factor are orthogonal, with the heaviest first.
    """
    shape = factor.shape

    def evaluate(point: Array) -> tuple[Array, float, Array]:
        """The point put back on the sphere, its loss, and the gradient along the sphere."""
        point = point / real_inner(point, point) ** 0.5
        root = point[-1, 0].real
        loss, r_on_factor, r_on_white = counts.evaluate(point[:-1].reshape(shape), root**2)
        r_on_point = np.append(r_on_factor, r_on_white * root)[:, None]
        return point, loss, 2 * (counts.shots * point - r_on_point)

    point, loss, slope = evaluate(np.append(factor, white**0.5)[:, None] + 0j)
    history, losses, size = History(point.shape, point.dtype), [loss], 0.25 / counts.shots
    enough = max(_LEAST_GAIN, 1e-15 * counts.shots)
    while len(losses) <= steps and (
        len(losses) <= _LAST_STEPS or losses[-1 - _LAST_STEPS] - loss > enough
    ):
        advance(1)
        if (latest := history.latest()) is not None:
            size = real_inner(*latest) / real_inner(latest[1], latest[1])
        direction = -history.solve(slope, partial(np.multiply, size))
        direction *= min(1.0, 0.5 / (real_inner(direction, direction) ** 0.5 + 1e-300))
        for _ in range(_BACKTRACKS):
            new_point, new_loss, new_slope = evaluate(point + direction)
            # Armijo's condition, or a step so short that it can gain nothing of note.
            promised = -real_inner(slope, direction)
            if new_loss <= loss - 1e-4 * promised or promised < 1e-3 * enough:
                break
            direction /= 3
        if not new_loss < loss:
            break
        history.add(new_point - point, new_slope - slope)
        point, loss, slope = new_point, new_loss, new_slope
        losses.append(loss)
    vectors, sizes, _ = np.linalg.svd(point[:-1].reshape(shape), full_matrices=False)
    return LowRank(vectors * sizes, float(point[-1, 0].real ** 2), loss, len(losses) <= steps)


def search_rank(counts: FactorLikelihood, rank: int, advance: Callable[[int], object]) -> LowRank:
    """The best state of this rank that a descent from the `leading_directions` finds.

    The first steps have a spare column, without which a GHZ state often ends far astray.
    """
    columns = min(rank + 1, counts.dim)
    start = leading_directions(counts, columns) / (2 * columns) ** 0.5
    factor = descend(counts, start, 0.5, advance, _SPARE_STEPS).factor[:, :rank]
    return descend(counts, factor, max(1 - real_inner(factor, factor), 1e-4), advance)
