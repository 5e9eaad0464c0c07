"""The memory of L-BFGS."""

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
    """The latest steps and changes of slope, and the inverse Hessian in its compact form."""

    def __init__(self, shape: tuple[int, ...], dtype: np.dtype) -> None:
        room = max(_FREE_ENTRIES // (2 * prod(shape)), 4 * shape[-2] // shape[-1], 2)
        count = _MOST_SMALL_PAIRS if prod(shape) <= _SMALL_ENTRIES else min(room, _MOST_PAIRS)
        self._pairs = np.zeros((2, count, *shape), dtype)
        self._rows = self._pairs.reshape(2, -1, prod(shape)).view(dtype.char.lower())
        self._products = np.zeros((self._pairs.shape[1],) * 2)
        self._order: list[int] = []  # of the slots, oldest first

    def latest(self) -> Array | None:
        return self._pairs[:, self._order[-1]] if self._order else None

    def clear(self) -> None:
        self._order.clear()

    def add(self, step: Array, change: Array) -> None:
        if real_inner(step, change) > 0:
            order = self._order
            order.append(slot := order.pop(0) if len(order) == len(self._products) else len(order))
            self._pairs[0, slot], self._pairs[1, slot] = step, change
            self._products[:, slot] = self._rows[0] @ self._rows[1, slot]

    def turned(self, rotation: Array) -> "History":
        """The history of the factor times `rotation`, which may add or drop columns."""
        other = History((*self._pairs.shape[2:-1], rotation.shape[-1]), rotation.dtype)
        for step, change in (self._pairs[:, self._order] @ rotation).swapaxes(0, 1):
            other.add(step, change)
        return other

    def solve(self, slope: Array, guess: Callable[[Array], Array]) -> Array:
        """Apply the inverse Hessian that these pairs make of a first `guess`."""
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
