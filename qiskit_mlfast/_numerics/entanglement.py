"""Linear witnesses of two-qubit entanglement: Tr(W rho) is at most the figure, for any state."""

import numpy as np

from .blas import Array
from .kron import PAULIS

_SPIN_FLIP = np.kron(PAULIS[2], PAULIS[2]).real


def partial_transpose(matrices: Array) -> Array:
    return matrices.reshape(-1, 2, 2, 2, 2).swapaxes(2, 4).reshape(matrices.shape)


_TRANSPOSED_PAULIS = partial_transpose(np.array([np.kron(a, b) for a in PAULIS for b in PAULIS]))


def negativity_witness(matrix: Array, term_variances: Array) -> tuple[Array, float]:
    """The witness that is tight at `matrix`, and by how much noise is expected to raise its value.

    The negativity is minus the lowest eigenvalue of the partial transpose. Noise pushes that
    eigenvalue away from the others, by second-order perturbation theory.
    """
    values, vectors = np.linalg.eigh(partial_transpose(matrix))
    lowest = vectors[:, 0]
    couplings = (
        term_variances @ np.abs(_TRANSPOSED_PAULIS @ lowest @ vectors[:, 1:].conj() / 4) ** 2
    )
    # No level is pushed by more than its coupling, however small the gap.
    gaps = np.maximum(values[1:] - values[0], np.sqrt(couplings) + 1e-300)
    return -partial_transpose(np.outer(lowest, lowest.conj())), float((couplings / gaps).sum())


def concurrence_witness(matrix: Array, floor: float) -> Array:
    """The gradient of the concurrence at `matrix`, with its eigenvalues raised to `floor`.

    The concurrence is convex and homogeneous, so its gradient anywhere is a witness. At a state of
    low rank the gradient is infinite; the floor keeps it from magnifying noise.
    """
    values, vectors = np.linalg.eigh(matrix)
    roots = np.sqrt(np.maximum(values, floor))
    factor = vectors * roots
    _, wootters, rotation = np.linalg.svd(factor.T @ _SPIN_FLIP @ factor)
    duals = (vectors / roots) @ rotation.conj().T
    return (duals * wootters * [1, -1, -1, -1]) @ duals.conj().T


def largest_concurrence(negativity: float) -> float:
    """No state with this negativity has more."""
    return 2 * (negativity * (2 * negativity + 1)) ** 0.5 - 2 * negativity
