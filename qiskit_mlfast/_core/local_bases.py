"""What can be prepared or measured on one qubit or qudit, and the duals that invert it.

A state rho gives the outcome with the operator E with the probability Tr(E rho). A channel with the
Choi matrix J and the input rho gives it with Tr((rho^T (x) E) J). So a preparation can be treated
like a measurement whose only operator is rho^T, and states and channels share all their code.
"""

from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np

from .linalg.blas import Array

# Orthogonal kets that were typed to three digits overlap by less than this.
_OVERLAP_OF_TYPED_KETS = 4e-6


@dataclass(frozen=True, eq=False)
class LocalBasis:
    """One qubit's or qudit's operators (settings, outcomes, d, d), and a name for each setting.

    A preparation is a setting with one outcome, whose operator is the transposed state.
    """

    effects: Array
    names: tuple[str, ...]

    @property
    def num_settings(self) -> int:
        return self.effects.shape[0]

    @property
    def num_outcomes(self) -> int:
        return self.effects.shape[1]

    @property
    def dim(self) -> int:
        return self.effects.shape[2]

    @cached_property
    def span(self) -> int:
        """How many of a matrix's d^2 real parameters the operators determine."""
        return int(np.linalg.matrix_rank(self.effects.reshape(-1, self.dim**2), tol=1e-9))

    @property
    def is_complete(self) -> bool:
        return self.span == self.dim**2

    @property
    def is_povm(self) -> bool:
        """Whether each setting's operators sum to the identity, which no preparation's do."""
        return np.allclose(self.effects.sum(axis=1), np.eye(self.dim), rtol=0, atol=1e-12)

    def is_pauli_like(self) -> bool:
        """Whether this is three two-outcome measurements of a qubit, noisy or not."""
        return self.effects.shape == (3, 2, 2, 2) and self.is_povm


def make_local_basis(effects: Array, names: tuple[str, ...]) -> LocalBasis:
    """The one `LocalBasis` with these operators, so that what is derived from it can be cached."""
    return _basis_from_bytes(np.asarray(effects, complex).tobytes(), effects.shape, names)


@lru_cache(maxsize=256)
def _basis_from_bytes(raw: bytes, shape: tuple[int, ...], names: tuple[str, ...]) -> LocalBasis:
    return LocalBasis(np.frombuffer(raw, complex).reshape(shape), names)


def preparation_basis(states: Array, names: tuple[str, ...]) -> LocalBasis:
    """The basis that prepares these density matrices (settings, d, d)."""
    return make_local_basis(states.transpose(0, 2, 1)[:, None], names)


def with_readout(site: LocalBasis, assignment: Array) -> LocalBasis:
    """A basis as seen through an assignment matrix A: E_read = sum_true A[read, true] E_true."""
    return make_local_basis(np.einsum("rt,stij->srij", assignment, site.effects), site.names)


def dual_frame(operators: Array, cutoff: float = 1e-15) -> Array:
    """The D_k with M = sum_k Tr(O_k M) D_k, for operators O_k of shape (count, d, d).

    If the O_k are more than enough, this is the canonical dual, which inverts noisy traces by least
    squares. Singular values under `cutoff` times the largest count as zero.
    """
    duals = np.linalg.pinv(operators.reshape(len(operators), -1).conj(), cutoff).T
    # Exact zeros tell the statistics which traces a term does not depend on.
    duals[np.abs(duals) < 1e-14 * np.abs(duals).max()] = 0
    return duals.reshape(operators.shape)


def resolutions_of_identity(states: Array) -> list[list[int]]:
    """Disjoint sets of the states (count, d, d) that each average to the maximally mixed one.

    These are the orthonormal bases among them, such as H with V. If there are none, it is all of
    them together if that serves, as a tetrahedron does.
    """
    dim, overlaps = states.shape[-1], np.einsum("aij,bji->ab", states, states).real
    found: list[list[int]] = []
    unused = list(range(len(states)))
    while unused:
        basis = [unused.pop(0)]  # grown by each state that is orthogonal to all in it
        for other in unused:
            if overlaps[other, basis].max() < _OVERLAP_OF_TYPED_KETS:
                basis.append(other)
        if len(basis) == dim:
            found.append(basis)
            unused = [other for other in unused if other not in basis]
    if found:
        return found
    imbalance = np.abs(states.mean(axis=0) - np.eye(dim) / dim).max()
    return [list(range(len(states)))] if imbalance**2 < _OVERLAP_OF_TYPED_KETS else []
