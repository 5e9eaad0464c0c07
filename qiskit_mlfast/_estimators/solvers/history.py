"""The memory of L-BFGS, and the inverse Hessian that it implies.

Let the columns of S be the latest steps, and those of Y the changes of slope along them. Let R be
the upper triangle of S^T Y, D its diagonal, and H_0 a first guess. The inverse Hessian H acts as

    a = R^-1 S^T g,   q = H_0 (g - Y a),   H g = q + S R^-T (D a - Y^T q).

This is the compact form of Byrd, Nocedal and Schnabel, Math. Program. 63, 129 (1994). Complex
arrays count as real vectors of twice the length.
"""

from collections.abc import Callable
from math import prod

import numpy as np
from scipy.linalg.lapack import dtrtrs

from ..._core.linalg.blas import Array
from .factors import real_inner

_MOST_PAIRS, _MOST_SMALL_PAIRS, _SMALL_ENTRIES = 20, 30, 2**10
# Beyond this many entries, the pairs are held to the memory of eight square matrices.
_FREE_ENTRIES = 2**22


class History:
    """The latest pairs of a step and its change of slope, each an array of this shape."""

    def __init__(self, shape: tuple[int, ...], dtype: np.dtype) -> None:
        room = max(_FREE_ENTRIES // (2 * prod(shape)), 4 * shape[-2] // shape[-1], 2)
        count = _MOST_SMALL_PAIRS if prod(shape) <= _SMALL_ENTRIES else min(room, _MOST_PAIRS)
        self._pairs = np.zeros((2, count, *shape), dtype)
        self._rows = self._pairs.reshape(2, -1, prod(shape)).view(dtype.char.lower())
        self._products = np.zeros((count, count))  # S^T Y
        self._order: list[int] = []  # the places in `_pairs` that are in use, oldest first

    def latest(self) -> Array | None:
        return self._pairs[:, self._order[-1]] if self._order else None

    def clear(self) -> None:
        self._order.clear()

    def add(self, step: Array, change: Array) -> None:
        """Keep a pair in place of the oldest, unless it would make the Hessian indefinite."""
        if real_inner(step, change) > 0:
            order = self._order
            place = order.pop(0) if len(order) == len(self._products) else len(order)
            order.append(place)
            self._pairs[0, place], self._pairs[1, place] = step, change
            self._products[:, place] = self._rows[0] @ self._rows[1, place]

    def turned(self, rotation: Array) -> "History":
        """The history of the factor times `rotation`, which may add or drop columns."""
        other = History((*self._pairs.shape[2:-1], rotation.shape[-1]), rotation.dtype)
        for step, change in (self._pairs[:, self._order] @ rotation).swapaxes(0, 1):
            other.add(step, change)
        return other

    def solve(self, slope: Array, guess: Callable[[Array], Array]) -> Array:
        """H g for the slope g, where `guess` applies H_0."""
        if not self._order:
            return guess(slope)
        (steps, changes), order, kind = self._rows, self._order, self._rows.dtype
        triangle, weights = self._products[order][:, order], np.zeros(len(steps), kind)
        flat = slope.ravel().view(kind)
        weights[order] = first = dtrtrs(triangle, (steps @ flat)[order])[0]
        flat = guess((flat - weights @ changes).view(slope.dtype).reshape(slope.shape)).ravel()
        rest = triangle.diagonal() * first - (changes @ flat.view(kind))[order]
        weights[order] = dtrtrs(triangle, rest, trans=1)[0]
        return (flat + (weights @ steps).view(slope.dtype)).reshape(slope.shape)
