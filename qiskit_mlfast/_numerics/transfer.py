"""Pauli transfer matrices, and a gate's as a reference run corrects it.

R[out, in] = Tr((P_in^T (x) P_out) J) / d_in, as in `qiskit.quantum_info.PTM`.
"""

from functools import cache, cached_property, reduce

import numpy as np
from scipy.linalg import sqrtm

from .blas import Array
from .kron import from_pauli_terms, pauli_terms


@cache
def _input_scales(inputs: int) -> Array:
    return reduce(np.kron, [np.array([0.5, 0.5, -0.5, 0.5])] * inputs)


def transfer_from_terms(terms: Array, inputs: int) -> Array:
    """The transfer matrices of Choi matrices given as Pauli terms (..., 4^n)."""
    return terms.reshape(*terms.shape[:-1], 4**inputs, -1).swapaxes(-1, -2) * _input_scales(inputs)


def terms_from_transfer(transfer: Array) -> Array:
    scaled = transfer / _input_scales(transfer.shape[-1].bit_length() // 2)
    return scaled.swapaxes(-1, -2).reshape(*transfer.shape[:-2], -1)


def transfer_matrix(choi: Array, inputs: int) -> Array:
    return transfer_from_terms(pauli_terms(choi), inputs)


def choi_matrix(transfer: Array) -> Array:
    return from_pauli_terms(terms_from_transfer(transfer)[None])[0]


class Correction:
    """R = E^(-1/2) G E^(-1/2) for the transfer matrices G of a gate run and E of a run without it.

    Blume-Kohout, Rudinger and Proctor, arXiv:2412.16293.
    """

    def __init__(self, gate: Array, reference: Array) -> None:
        self._root = sqrtm(reference).real
        self._inverse = np.linalg.inv(self._root)
        self.transfer = self._inverse @ gate @ self._inverse

    @cached_property
    def _eigensystem(self) -> tuple[Array, Array, Array]:
        # The nudge splits any Jordan block, and is far below the precision of an error bar.
        nudge = 1e-9 * np.random.default_rng(0).normal(size=self._root.shape)
        values, vectors = np.linalg.eig(self._root + nudge)
        return values[:, None] + values, vectors, np.linalg.inv(vectors)

    def after_gate_change(self, changes: Array) -> Array:
        """How R follows each small change of G."""
        return self._inverse @ changes @ self._inverse

    def after_reference_change(self, changes: Array) -> Array:
        """How R follows each small change of E, which moves its root S by X: S X + X S = change."""
        sums, vectors, inverse = self._eigensystem
        of_root = (vectors @ (inverse @ changes @ vectors / sums) @ inverse).real
        return -(self._inverse @ of_root @ self.transfer + self.transfer @ of_root @ self._inverse)

    def gradients(self, weights: Array) -> tuple[Array, Array]:
        """The gradients of sum(weights * R) in G and in E: the transposes of the maps above."""
        sums, vectors, inverse = self._eigensystem
        left, transfer = self._inverse.T, self.transfer.T
        of_root = -(left @ weights @ transfer + transfer @ weights @ left)
        of_reference = inverse.T @ (vectors.T @ of_root @ inverse.T / sums) @ vectors.T
        return left @ weights @ left, of_reference.real
