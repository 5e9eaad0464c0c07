"""Blocks as V V^dagger, for factors V (components, dim, columns): the constraint, and a start."""

from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from ..._core.linalg.blas import Array, adjoint
from ..._core.linalg.threads import is_on_one_thread
from ..._core.sgs import common_shift

# Up to this dimension a factor with every column costs next to nothing.
_ALL_COLUMNS_DIM = 16
_FEWEST_HEAD_COLUMNS = 64


def real_inner(left: Array, right: Array) -> float:
    """`blas.inner` on NumPy's BLAS, for loops whose other products are there too."""
    return float(np.vdot(left, right).real)


class Constraint(NamedTuple):
    """Summed over the blocks, the partial trace down to a leading factor is `level` times I.

    That factor has the dimension `rows`. A channel has its input's dimension and the level 1. With
    one row, the constraint only fixes the trace at `level`.
    """

    rows: int
    level: float

    def _overlap(self, left: Array, right: Array) -> Array:
        """The Hermitian part of that partial trace of left @ right^dagger, over `level`."""
        if self.rows == 1:
            return np.array([[real_inner(left, right) / self.level]], left.dtype)
        split = len(left), self.rows, -1
        product = (left.reshape(split) @ adjoint(right.reshape(split))).sum(axis=0)
        return (product + product.conj().T) / (2 * self.level)

    def _on_rows(self, operator: Array, factor: Array) -> Array:
        """(operator (x) I) V."""
        if self.rows == 1:
            return operator[0, 0] * factor
        return (operator @ factor.reshape(len(factor), self.rows, -1)).reshape(factor.shape)

    def restore(self, factor: Array) -> Array:
        """The feasible (S^(-1/2) (x) I) V, where S is the partial trace of V V^dagger / level."""
        overlap = self._overlap(factor, factor)
        if self.rows == 1:
            return factor / overlap[0, 0].real ** 0.5
        values, vectors = np.linalg.eigh(overlap)
        return self._on_rows((vectors / np.sqrt(values)) @ vectors.conj().T, factor)

    def tangent(self, factor: Array, direction: Array) -> tuple[Array, Array]:
        """The part D - (Y (x) I) V of a direction D that keeps the constraint, and that Y.

        V must be feasible. Y is the Hermitian part of the partial trace of D V^dagger / level.
        """
        multiplier = self._overlap(direction, factor)
        return direction - self._on_rows(multiplier, factor), multiplier


def starting_factor(blocks: Array, trace: float, noise: float, cells: int) -> Array:
    """A factor of the nearest positive blocks of this trace, with some noise added.

    The share `noise` of the trace is spread over all directions, so that no outcome is ruled out.
    Some best fit to so many `cells` of data has at most their root as its rank, which bounds the
    leading columns, the head. About half as many again are spare.
    """
    values, vectors = (each[..., ::-1] for each in np.linalg.eigh(blocks))
    weights = np.maximum(values + common_shift(np.sort(values.ravel())[::-1], trace), 0.0)
    dim, rank = blocks.shape[-1], int(np.count_nonzero(weights, axis=1).max())
    head = min(rank, max(_FEWEST_HEAD_COLUMNS, int(cells**0.5)))
    columns = head + head // 2 + 4
    weights += noise * trace / weights.size
    if dim <= max(columns, _ALL_COLUMNS_DIM):
        return vectors * np.sqrt(weights)[:, None]
    # The next eigenvectors are the likeliest to be needed. The rest are folded in at random.
    weights[:, head:columns] += noise * trace / len(blocks) / (columns - head)
    factor = vectors * np.sqrt(weights)[:, None]
    mixing = np.random.default_rng(0).normal(size=(dim - columns, columns - head, 2)) @ [1, 1j]
    factor[..., head:columns] += factor[..., columns:] @ (mixing / (2 * (columns - head)) ** 0.5)
    return factor[..., :columns]


def eigh(matrices: Array) -> tuple[Array, Array]:
    """`numpy.linalg.eigh`, which would work in double precision on single-precision input."""
    if matrices.dtype.char != "F" or not is_on_one_thread():  # SciPy's BLAS has threads of its own
        return np.linalg.eigh(matrices)
    values, vectors, failures = zip(
        *(lapack.cheevd(each, lower=1) for each in matrices), strict=True
    )
    return np.linalg.eigh(matrices) if any(failures) else (np.array(values), np.array(vectors))
