"""Kronecker products applied one factor at a time. Factors come most significant first."""

from collections.abc import Sequence
from functools import cache
from math import prod

import numpy as np

from .linalg.blas import Array, matmul

PAULI_LETTERS = "IXYZ"
PAULIS = np.array([[[1, 0], [0, 1]], [[0, 1], [1, 0]], [[0, -1j], [1j, 0]], [[1, 0], [0, -1]]])

# Tiny factors are memory-bound, so neighbours merge up to this many entries: two qubits' worth.
_MERGED_ENTRIES = 36 * 16


def _merge_neighbours(factors: Sequence[Array]) -> list[Array]:
    merged: list[Array] = []
    for factor in reversed(factors):
        if merged and factor.size * merged[0].size <= _MERGED_ENTRIES:
            merged[0] = np.kron(factor, merged[0])
        else:
            merged.insert(0, factor)
    return merged


def _apply(factors: Sequence[Array], rows: Array) -> Array:
    """Each product consumes the last axis and emits it first, so nothing is transposed."""
    num_rows = len(rows)
    for factor in reversed(factors):
        rows = matmul(factor, rows.reshape(-1, factor.shape[1]).T)
    return rows.reshape(-1, num_rows).T if factors else rows


class KronMap:
    """The linear map M_1 (x) ... (x) M_n."""

    def __init__(self, factors: Sequence[Array]) -> None:
        self._factors = _merge_neighbours(factors)
        self._transposes = [factor.T for factor in self._factors]

    def apply(self, rows: Array) -> Array:
        """Map each row of a 2-D array."""
        return _apply(self._factors, rows)

    def apply_transpose(self, rows: Array) -> Array:
        """Map each row of a 2-D array by the transpose."""
        return _apply(self._transposes, rows)


class RealKronMap:
    """`KronMap` of one real vector in its own precision, by products that stay on this thread."""

    def __init__(self, factors: Sequence[Array]) -> None:
        # Only the last few need merging: the others act on long rows as they are.
        factors = [*factors[:-6], *_merge_neighbours(factors[-6:])]
        self._pairs = {
            kind: [(f.astype(kind, order="C"), f.T.astype(kind, order="C")) for f in factors]
            for kind in "fd"
        }

    def apply(self, vector: Array) -> Array:
        trail = 1
        for factor, transpose in self._pairs[vector.dtype.char][::-1]:
            vector = _along(factor, transpose, vector, trail)
            trail *= len(factor)
        return vector.ravel()

    def apply_transpose(self, vector: Array) -> Array:
        trail = vector.size
        for factor, transpose in self._pairs[vector.dtype.char]:
            trail //= len(factor)
            vector = _along(transpose, factor, vector, trail)
        return vector.ravel()


def _along(factor: Array, transpose: Array, vector: Array, trail: int) -> Array:
    if trail == 1:
        return vector.reshape(-1, len(transpose)) @ transpose
    return factor @ vector.reshape(-1, len(transpose), trail)


class ProductOperators:
    """The operators O_k = A[k_1] (x) B[k_2] (x) ..., from one (count, d, d) stack per site."""

    def __init__(self, stacks: Sequence[Array]) -> None:
        merged = _merge_neighbours(stacks)
        dims = [stack.shape[1] for stack in merged]
        self.dim = prod(dims)
        flat = [stack.reshape(len(stack), -1).astype(complex) for stack in merged]
        self._to_entries = [stack.T for stack in flat]
        self._to_traces = [stack.conj() for stack in flat]
        self._split_shape = (-1, *dims, *dims)
        self._paired_shape = (-1, *np.repeat(dims, 2).tolist())
        self._to_split = (0, *range(1, 2 * len(dims), 2), *range(2, 2 * len(dims) + 1, 2))
        self._to_paired = tuple(np.argsort(self._to_split).tolist())

    def combine(self, weights: Array) -> Array:
        """sum_k w_k O_k for each row w: (rows, count) -> (rows, dim, dim)."""
        entries = _apply(self._to_entries, weights).astype(complex, copy=False)
        split = entries.reshape(self._paired_shape).transpose(self._to_split)
        return np.ascontiguousarray(split).reshape(-1, self.dim, self.dim)

    def traces(self, matrices: Array) -> Array:
        """Tr(O_k M) for Hermitian O_k and M: (rows, dim, dim) -> (rows, count)."""
        paired = matrices.reshape(self._split_shape).transpose(self._to_paired)
        return _apply(self._to_traces, paired.reshape(len(matrices), -1)).real.copy()


class QubitOperators:
    """The same for Hermitian operators on qubits, in real arithmetic at a third of the cost.

    A Pauli is a real matrix Q times i to the number of its Ys. Q is symmetric or antisymmetric, so
    its trace with Re M + Im M picks the one part of M that counts, up to a sign.
    """

    def __init__(self, stacks: Sequence[Array]) -> None:
        width = len(stacks)
        self.dim, turns = 2**width, outer_sum([np.array([0, 0, 1, 0], np.int8)] * width)
        self._signs = 1 - (turns & 2).astype(np.int8)
        self._to_paulis = RealKronMap([(PAULIS.real + PAULIS.imag).reshape(4, 4)] * width)
        self._to_traces = RealKronMap(
            [np.einsum("kij,pji->kp", s, PAULIS).real / 2 for s in stacks]
        )
        spread = outer_sum([np.array([0, 4**qubit]) for qubit in reversed(range(width))])
        self._to_split = np.add.outer(2 * spread, spread)
        self._to_paired = np.empty(self.dim**2, np.intp)
        self._to_paired[self._to_split.ravel()] = np.arange(self.dim**2)

    def combine(self, weights: Array) -> Array:
        matrices = np.empty((len(weights), self.dim, self.dim), weights.dtype.char.upper())
        for matrix, own in zip(matrices, weights, strict=True):
            terms = self._to_traces.apply_transpose(own / 2) * self._signs
            both = self._to_paulis.apply_transpose(terms).take(self._to_split)
            np.add(both, turned := both.T.copy(), out=matrix.real)
            np.subtract(both, turned, out=matrix.imag)
        return matrices

    def traces(self, matrices: Array) -> Array:
        entries = ((matrix.real + matrix.imag).take(self._to_paired) for matrix in matrices)
        terms = (self._to_paulis.apply(own) * self._signs for own in entries)
        return np.array(list(map(self._to_traces.apply, terms)))


def outer_sum(terms: Sequence[Array]) -> Array:
    """Every sum of one integer from each array, flattened with the last varying fastest."""
    sums = np.zeros(1, dtype=np.intp)
    for term in terms:
        sums = np.add.outer(sums, term).ravel()
    return sums


def place_values(radices: Sequence[int]) -> Array:
    """What each digit is worth in a mixed-radix number."""
    return np.array([prod(radices[index + 1 :]) for index in range(len(radices))], dtype=np.intp)


@cache
def pauli_operators(num_qubits: int) -> ProductOperators:
    """The Paulis, in the order of Qiskit's `pauli_basis`."""
    return ProductOperators([PAULIS] * num_qubits)


def pauli_terms(matrix: Array) -> Array:
    """Tr(P matrix) for every Pauli."""
    return pauli_operators(len(matrix).bit_length() - 1).traces(matrix[None])[0]


def entry_variances(duals: list[Array], variances: Array) -> tuple[Array, Array]:
    """Variances of the real and imaginary parts of sum_k x_k D_k, for independent real x_k."""
    modulus = ProductOperators([np.abs(stack) ** 2 for stack in duals]).combine(variances[None])
    square = ProductOperators([stack**2 for stack in duals]).combine(variances[None])
    return part_variances_from_moments(modulus[0], square[0])


def part_variances_from_moments(modulus: Array, square: Array) -> tuple[Array, Array]:
    """E[Re(z)^2] and E[Im(z)^2] from E[|z|^2] and E[z^2]."""
    return (modulus + square).real / 2, (modulus - square).real / 2
