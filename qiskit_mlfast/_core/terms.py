"""Hermitian matrices as real vectors: Pauli terms, and their like for qudits.

The terms of a matrix M of dimension d are t_k = Tr(G_k M), where the G_k are products of one
operator for each subsystem, with Tr(G_k G_l) = d delta_kl. So M = sum_k t_k G_k / d. A qubit has
I, X, Y and Z, and a qudit the identity and the generalised Gell-Mann matrices.

Dimensions are listed most significant first, as the factors of a Kronecker product are.
"""

from functools import cache, reduce
from itertools import combinations

import numpy as np

from .kron import ProductOperators
from .linalg.blas import Array


def subsystems(dim: int) -> tuple[int, ...]:
    """A dimension 2^n as n qubits, and any other as one qudit."""
    return (2,) * (dim.bit_length() - 1) if dim.bit_count() == 1 else (dim,)


@cache
def gell_mann(dim: int) -> Array:
    """The operators (dim^2, dim, dim) of one subsystem. For a qubit they are I, X, Y and Z.

    After the identity come |j><k| + |k><j| and i|k><j| - i|j><k| for each j < k, and then the
    traceless diagonal ones. Each is symmetric or antisymmetric, and scaled so that Tr G^2 = dim.
    """
    operators = [np.eye(dim, dtype=complex)]
    for j, k in combinations(range(dim), 2):
        for upper in (1, -1j):
            matrix = np.zeros((dim, dim), complex)
            matrix[j, k], matrix[k, j] = upper, np.conj(upper)
            operators.append(matrix)
    for level in range(1, dim):
        operators.append(np.diag([*[1] * level, -level, *[0] * (dim - level - 1)]) + 0j)
    return np.array([each * (dim / np.vdot(each, each).real) ** 0.5 for each in operators])


@cache
def term_operators(dims: tuple[int, ...]) -> ProductOperators:
    """The G_k of a system of these dimensions."""
    return ProductOperators([gell_mann(part) for dim in dims for part in subsystems(dim)])


def terms_of(matrices: Array, dims: tuple[int, ...]) -> Array:
    """Tr(G_k M) for each matrix: (rows, d, d) -> (rows, d^2)."""
    return term_operators(dims).traces(matrices)


def from_terms(terms: Array, dims: tuple[int, ...]) -> Array:
    """The inverse of `terms_of`: (rows, d^2) -> (rows, d, d)."""
    operators = term_operators(dims)
    return operators.combine(terms) / operators.dim


@cache
def transposition_signs(dims: tuple[int, ...]) -> Array:
    """The s_k in G_k^T = s_k G_k. A Pauli has -1 if its number of Ys is odd."""
    stacks = [gell_mann(part) for dim in dims for part in subsystems(dim)]
    return reduce(np.kron, [np.where(stack.imag.any(axis=(1, 2)), -1.0, 1.0) for stack in stacks])
