"""Matrix products on SciPy's BLAS.

The NumPy and SciPy wheels each bring a thread pool whose idle workers spin, so a loop that
alternates between them stalls. The eigensolvers need SciPy's, so large products go there too.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.linalg.blas import ddot, get_blas_funcs

from .threads import is_on_one_thread

Array = NDArray[Any]

# OpenBLAS keeps a product on the calling thread if both matrices have fewer entries than this.
_UNTHREADED_ENTRIES = 2**10


def matmul(left: Array, right: Array) -> Array:
    """The product of two matrices, C-ordered."""
    if is_on_one_thread() or max(left.size, right.size) < _UNTHREADED_ENTRIES:
        return left @ right
    gemm = get_blas_funcs("gemm", (left, right))
    # BLAS is column-major, so ask it for right^T left^T, copying neither.
    flip_right, flip_left = not right.flags.c_contiguous, not left.flags.c_contiguous
    return gemm(
        1.0,
        right if flip_right else right.T,
        left if flip_left else left.T,
        trans_a=flip_right,
        trans_b=flip_left,
        c=np.empty((right.shape[1], left.shape[0]), gemm.dtype, order="F"),
        overwrite_c=True,
    ).T


def inner(left: Array, right: Array) -> float:
    """Re sum(conj(left) * right), for two double-precision arrays of one shape and type."""
    if left.size < _UNTHREADED_ENTRIES:
        return float(np.vdot(left, right).real)
    return float(ddot(left.ravel().view(float), right.ravel().view(float)))


def adjoint(matrices: Array) -> Array:
    """The conjugate transpose of one matrix, or of each in a stack."""
    return matrices.conj().swapaxes(-1, -2)


def gram(factor: Array) -> Array:
    """factor @ factor^dagger, of one matrix or of each in a stack."""
    if factor.ndim > 2:
        return factor @ adjoint(factor)
    return matmul(factor, factor.conj().T)


def hermitian_part(matrix: Array) -> Array:
    """(matrix + matrix^dagger) / 2."""
    return (matrix + matrix.conj().T) / 2
