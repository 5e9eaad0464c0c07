"""Linear witnesses of two-qubit entanglement: Tr(W rho) is at most the figure, for any state.

Every function takes a stack of matrices (count, 4, 4), so that a whole device costs one call.
"""

import numpy as np

from .._core.kron import PAULIS
from .._core.linalg.blas import Array, adjoint

_SPIN_FLIP = np.kron(PAULIS[2], PAULIS[2]).real


def partial_transpose(matrices: Array) -> Array:
    """Each matrix, transposed on qubit 0."""
    return matrices.reshape(-1, 2, 2, 2, 2).swapaxes(2, 4).reshape(matrices.shape)


_TRANSPOSED_PAULIS = partial_transpose(np.array([np.kron(a, b) for a in PAULIS for b in PAULIS]))


def negativity_witness(matrices: Array, term_variances: Array) -> tuple[Array, Array]:
    """The witnesses that are tight at `matrices`, and by how much noise is expected to raise them.

    The negativity is minus the lowest eigenvalue of the partial transpose (Vidal and Werner,
    arXiv:quant-ph/0102117). By second-order perturbation theory, noise N lowers that eigenvalue by
    sum_k <|<k|N|0>|^2> / (lambda_k - lambda_0). `term_variances` (count, 16) describe N.
    """
    values, vectors = np.linalg.eigh(partial_transpose(matrices))
    lowest = vectors[..., 0]
    moved = (lowest @ _TRANSPOSED_PAULIS.reshape(-1, 4).T).reshape(-1, 16, 4)
    # <k|P|0> / 4 for each transposed Pauli P and each higher level k: (count, 16, 3).
    elements = moved @ vectors[..., 1:].conj() / 4
    couplings = (term_variances[:, None] @ (elements.real**2 + elements.imag**2))[:, 0]
    # No level is pushed by more than its coupling, however small the gap.
    gaps = np.maximum(values[:, 1:] - values[:, :1], np.sqrt(couplings) + 1e-300)
    projectors = lowest[:, :, None] * lowest[:, None].conj()
    return -partial_transpose(projectors), (couplings / gaps).sum(axis=1)


def concurrence_witness(matrices: Array, floors: Array) -> Array:
    """The gradients of the concurrence at `matrices`, with their eigenvalues raised to `floors`.

    For rho = F F^dagger the concurrence is s_1 - s_2 - s_3 - s_4, with the singular values of
    F^T (Y (x) Y) F (Wootters, arXiv:quant-ph/9709029). It is convex and homogeneous, so its
    gradient anywhere is a witness. At a state of low rank the gradient is infinite; the floor keeps
    it from magnifying noise.
    """
    values, vectors = np.linalg.eigh(matrices)
    roots = np.sqrt(np.maximum(values, floors[:, None]))[:, None]
    factors = vectors * roots
    _, wootters, rotations = np.linalg.svd(factors.swapaxes(1, 2) @ _SPIN_FLIP @ factors)
    duals = (vectors / roots) @ adjoint(rotations)
    return (duals * (wootters * [1, -1, -1, -1])[:, None]) @ adjoint(duals)


def largest_concurrence(negativity: Array) -> Array:
    """The most concurrence at this negativity (Verstraete et al., arXiv:quant-ph/0108021).

    For the negativity N, which is 1/2 for a Bell state, that is 2 sqrt(N (2 N + 1)) - 2 N.
    """
    return 2 * np.sqrt(negativity * (2 * negativity + 1)) - 2 * negativity
