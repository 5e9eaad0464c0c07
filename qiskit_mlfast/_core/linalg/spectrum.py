"""Eigenvalues of Hermitian matrices, and only those eigenvectors that are asked for."""

import numpy as np
from scipy.linalg import LinAlgError, eigh_tridiagonal, lapack

from .blas import Array

# Up to this dimension one LAPACK call for everything beats four calls for a part. The
# break-even lies four times higher if all the vectors are likely to be asked for later.
_WHOLE_SOLVE_DIM = 32
_WORKSPACE_COLUMNS = 128


def _checked(*outputs: Array) -> tuple[Array, ...]:
    """A LAPACK routine's outputs without the last, its status, which must be 0."""
    if outputs[-1]:
        raise LinAlgError(f"the eigensolver failed with LAPACK status {outputs[-1]}")
    return outputs[:-1]


class Spectrum:
    """All eigenvalues of a Hermitian matrix, largest first, and eigenvectors on demand.

    A large matrix is reduced to Q T Q^dagger with a real tridiagonal T, in its own precision. Only
    the eigenvectors of T that are asked for then pass through Q, which is most of the work saved.
    """

    def __init__(self, matrix: Array, *, expect_all_vectors: bool = False) -> None:
        dim = len(matrix)
        self._vectors: Array | None = None
        if dim <= _WHOLE_SOLVE_DIM * (4 if expect_all_vectors else 1):
            ascending, self._vectors = _checked(*lapack.zheevd(matrix, lower=1))
        else:
            workspace = int(lapack.zhetrd_lwork(dim, lower=1)[0].real)
            # The transpose is already in LAPACK's order; `leading_vectors` conjugates back.
            tridiagonalise = lapack.chetrd if matrix.dtype.char == "F" else lapack.zhetrd
            self._reflectors, diagonal, off_diagonal, self._scales = _checked(
                *tridiagonalise(matrix.T, lower=1, lwork=workspace)
            )
            self._diagonal, self._off_diagonal = diagonal.astype(float), off_diagonal.astype(float)
            (ascending,) = _checked(*lapack.dsterf(self._diagonal, self._off_diagonal))
        self.values: Array = ascending[::-1]

    def leading_vectors(self, count: int, *, roughly: bool = False) -> Array:
        """The eigenvectors of the `count` largest eigenvalues, as columns.

        `roughly` lets a large matrix's come in single precision, in half the time.
        """
        if self._vectors is not None:
            return self._vectors[:, ::-1][:, :count]
        dim = len(self.values)
        if count == 0:
            return np.zeros((dim, 0), complex)
        vectors = self._tridiagonal_vectors(count)[:, ::-1].astype("F" if roughly else "D")
        # The reflectors start one row down. This view skips that row without a copy.
        flat = self._reflectors.astype(vectors.dtype, copy=False).ravel("F")
        reflectors = flat[1 : 1 + dim * (dim - 1)].reshape((dim, dim - 1), order="F")
        multiply_by_q = lapack.cunmqr if roughly else lapack.zunmqr
        workspace = (count + _WORKSPACE_COLUMNS) * _WORKSPACE_COLUMNS
        vectors[1:], _ = _checked(
            *multiply_by_q("L", "N", reflectors, self._scales, vectors[1:], workspace)
        )
        return np.conjugate(vectors, out=vectors)

    def _tridiagonal_vectors(self, count: int) -> Array:
        """T's eigenvectors (dim, count) for its largest eigenvalues, in ascending order."""
        dim = len(self.values)
        tridiagonal = self._diagonal, self._off_diagonal
        if 4 * count > dim:
            return eigh_tridiagonal(*tridiagonal)[1][:, dim - count :]
        wanted = {"select": "i", "select_range": (dim - count, dim - 1)}
        try:
            return eigh_tridiagonal(*tridiagonal, lapack_driver="stemr", **wanted)[1]
        except LinAlgError:  # stemr can give up on tight clusters; bisection is slower but sure
            return eigh_tridiagonal(*tridiagonal, lapack_driver="stebz", **wanted)[1]

    def factor(self, weights: Array) -> Array:
        """F with F F^dagger = sum_i weights_i |v_i><v_i|, for descending weights >= 0."""
        rank = int(np.count_nonzero(weights))
        return self.leading_vectors(rank) * np.sqrt(weights[:rank])


class Spectra:
    """A `Spectrum` for each of a stack (matrices, d, d) of small matrices, in one call."""

    def __init__(self, matrices: Array) -> None:
        ascending, vectors = np.linalg.eigh(matrices)
        self.values, self._vectors = ascending[:, ::-1], vectors[..., ::-1]

    def factor(self, weights: Array) -> Array:
        """For each matrix, F with F F^dagger = sum_i weights_i |v_i><v_i|."""
        return self._vectors * np.sqrt(weights)[:, None]
