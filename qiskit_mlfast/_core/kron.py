"""Kronecker products, applied one factor at a time.

The matrix M_1 (x) ... (x) M_n is never formed. A vector is read as a tensor with one axis for each
factor, and each M_q multiplies its own axis. For n factors of size k by k that takes n k^(n + 1)
steps instead of k^(2n). Factors come most significant first, so qubit 0 has the last.
"""

from collections.abc import Sequence
from functools import cache
from math import prod

import numpy as np
from scipy.linalg import hadamard

from .linalg.blas import Array, matmul

PAULI_LETTERS = "IXYZ"
PAULIS = np.array([[[1, 0], [0, 1]], [[0, 1], [1, 0]], [[0, -1j], [1j, 0]], [[1, 0], [0, -1]]])

# Tiny factors are memory-bound, so neighbours merge up to this many entries: two qubits' worth.
_MERGED_ENTRIES = 36 * 16
# Hadamard matrices of up to 2^5 rows keep BLAS busy, and larger ones only add arithmetic.
_WALSH_BITS = 5


def _merge_neighbours(factors: Sequence[Array]) -> list[Array]:
    """Fewer and larger factors with the same Kronecker product."""
    merged: list[Array] = []
    for factor in reversed(factors):
        if merged and factor.size * merged[0].size <= _MERGED_ENTRIES:
            merged[0] = np.kron(factor, merged[0])
        else:
            merged.insert(0, factor)
    return merged


def _apply(factors: Sequence[Array], rows: Array) -> Array:
    """Multiply each row by the Kronecker product of the factors.

    Each matrix product consumes the last axis and emits it first, so nothing is transposed.
    """
    num_rows = len(rows)
    for factor in reversed(factors):
        rows = matmul(factor, rows.reshape(-1, factor.shape[1]).T)
    return rows.reshape(-1, num_rows).T if factors else rows


class KronMap:
    """The linear map M = M_1 (x) ... (x) M_n, from matrices M_q of shape (outputs_q, inputs_q)."""

    def __init__(self, factors: Sequence[Array]) -> None:
        self._factors = _merge_neighbours(factors)
        self._transposes = [factor.T for factor in self._factors]

    def apply(self, rows: Array) -> Array:
        """M x for each row x: (rows, inputs) -> (rows, outputs)."""
        return _apply(self._factors, rows)

    def apply_transpose(self, rows: Array) -> Array:
        """M^T y for each row y: (rows, outputs) -> (rows, inputs)."""
        return _apply(self._transposes, rows)


class RealKronMap:
    """A `KronMap` for one real vector, in that vector's precision, single or double.

    The likelihood fit calls it at every step. Its products are NumPy's, and stay on this thread.
    """

    def __init__(self, factors: Sequence[Array]) -> None:
        # Only the last few need merging: the others act on long rows as they are.
        factors = [*factors[:-6], *_merge_neighbours(factors[-6:])]
        self._pairs = {
            kind: [(f.astype(kind, order="C"), f.T.astype(kind, order="C")) for f in factors]
            for kind in "fd"
        }

    def apply(self, vector: Array) -> Array:
        stride = 1
        for factor, transpose in self._pairs[vector.dtype.char][::-1]:
            vector = _multiply_axis(factor, transpose, vector, stride)
            stride *= len(factor)
        return vector.ravel()

    def apply_transpose(self, vector: Array) -> Array:
        stride = vector.size
        for factor, transpose in self._pairs[vector.dtype.char]:
            stride //= len(factor)
            vector = _multiply_axis(transpose, factor, vector, stride)
        return vector.ravel()


def _multiply_axis(factor: Array, transpose: Array, vector: Array, stride: int) -> Array:
    """Multiply the axis whose entries lie `stride` apart by a factor, given also as `transpose`."""
    if stride == 1:
        return vector.reshape(-1, len(transpose)) @ transpose
    return factor @ vector.reshape(-1, len(transpose), stride)


@cache
def _walsh_factors(num_bits: int, precision: str) -> list[Array]:
    """Hadamard matrices of about equal size, whose Kronecker product has 2^num_bits rows."""
    num_groups = -(-num_bits // _WALSH_BITS)
    sizes = [2 ** ((num_bits + group) // num_groups) for group in range(num_groups)]
    return [hadamard(size, precision) for size in sizes]


def walsh_hadamard(rows: Array, stride: int = 1) -> Array:
    """out[r, m] = sum_k (-1)^|m & k| rows[r, k], for rows of length 2^n.

    Here |m & k| counts the bits that m and k share. If a row holds a setting's counts, out[r, m] is
    the sum over its shots of the product of the signs of the qubits in the mask m. With a
    `stride`, each entry k is a run of so many numbers, which are transformed side by side.
    """
    shape, precision = rows.shape, "f" if rows.dtype == "f" else "d"
    for factor in _walsh_factors((shape[1] // stride).bit_length() - 1, precision):
        if stride == 1:
            rows = rows.reshape(shape[0], -1, len(factor)) @ factor
        else:
            rows = factor @ rows.reshape(-1, len(factor), stride)
        stride *= len(factor)
    return rows.reshape(shape)


class ProductOperators:
    """The operators O_k = A[k_1] (x) B[k_2] (x) ..., from one stack (count, d, d) for each site.

    The index k has the digits k_1, k_2, ..., with the last varying fastest. Both maps below are
    Kronecker products, once a matrix's entries are in the "paired" order (row_1, column_1, row_2,
    column_2, ...). The usual order, (row_1, row_2, ..., column_1, column_2, ...), is "split".
    """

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
    """`ProductOperators` for Hermitian operators on qubits, in real numbers at a third of the cost.

    A Pauli with y factors Y is P = i^y Q for a real matrix Q, which is symmetric if y is even and
    antisymmetric if it is odd. For a Hermitian M, Re M is symmetric and Im M antisymmetric, so

        Tr(P M) = (-1)^(y // 2) sum_ij Q_ij (Re M + Im M)_ij.

    A second real map, O_k = sum_P Tr(O_k P) P / d, leads from the Paulis to the operators.
    """

    def __init__(self, stacks: Sequence[Array]) -> None:
        width = len(stacks)
        self.dim = 2**width
        num_ys = outer_sum([np.array([0, 0, 1, 0], np.int8)] * width)
        self._signs = 1 - (num_ys & 2).astype(np.int8)
        self._to_paulis = RealKronMap([(PAULIS.real + PAULIS.imag).reshape(4, 4)] * width)
        self._to_traces = RealKronMap(
            [np.einsum("kij,pji->kp", s, PAULIS).real / 2 for s in stacks]
        )
        # An entry's place in the paired order interleaves the bits of its row and its column.
        spread = outer_sum([np.array([0, 4**qubit]) for qubit in reversed(range(width))])
        self._to_split = np.add.outer(2 * spread, spread)
        self._to_paired = np.empty(self.dim**2, np.intp)
        self._to_paired[self._to_split.ravel()] = np.arange(self.dim**2)

    def combine(self, weights: Array) -> Array:
        matrices = np.empty((len(weights), self.dim, self.dim), weights.dtype.char.upper())
        for matrix, row in zip(matrices, weights, strict=True):
            terms = self._to_traces.apply_transpose(row / 2) * self._signs
            # This is (Re M + Im M) / 2, and its transpose is (Re M - Im M) / 2.
            half_sum = self._to_paulis.apply_transpose(terms).take(self._to_split)
            half_difference = half_sum.T.copy()
            np.add(half_sum, half_difference, out=matrix.real)
            np.subtract(half_sum, half_difference, out=matrix.imag)
        return matrices

    def traces(self, matrices: Array) -> Array:
        entries = ((matrix.real + matrix.imag).take(self._to_paired) for matrix in matrices)
        terms = (self._to_paulis.apply(paired) * self._signs for paired in entries)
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
    """Tr(P M) for every Pauli P, in the order of `pauli_operators`: (2^n, 2^n) -> (4^n,)."""
    return pauli_operators(len(matrix).bit_length() - 1).traces(matrix[None])[0]


def entry_variances(duals: list[Array], variances: Array) -> tuple[Array, Array]:
    """The variances (dim, dim) of the real and of the imaginary parts of sum_k x_k D_k.

    The x_k are real and independent, with these `variances`, and the D_k are the products of the
    stacks `duals`. The errors z of the entries have

        E|z|^2 = sum_k var_k |D_k|^2   and   E z^2 = sum_k var_k D_k^2,

    where the squares are taken entry by entry, and so are Kronecker products again.
    """
    modulus = ProductOperators([np.abs(stack) ** 2 for stack in duals]).combine(variances[None])
    square = ProductOperators([stack**2 for stack in duals]).combine(variances[None])
    return part_variances_from_moments(modulus[0], square[0])


def part_variances_from_moments(modulus: Array, square: Array) -> tuple[Array, Array]:
    """E[Re(z)^2] and E[Im(z)^2] from E[|z|^2] and E[z^2]."""
    return (modulus + square).real / 2, (modulus - square).real / 2
