"""Transfer matrices, and a gate's as a reference run corrects it.

For a Choi matrix J, R[out, in] = Tr((G_in^T (x) G_out) J) / d_in, with the operators G of `terms`.
On qubits this is `qiskit.quantum_info.PTM`. `dims` are those of the input, most significant first.
"""

from functools import cached_property
from math import prod

import numpy as np
from scipy.linalg import sqrtm

from .linalg.blas import Array
from .terms import from_terms, subsystems, terms_of, transposition_signs


def _input_scales(dims: tuple[int, ...]) -> Array:
    return transposition_signs(dims) / prod(dims)


def transfer_from_terms(terms: Array, dims: tuple[int, ...]) -> Array:
    """The transfer matrices (..., d_out^2, d_in^2) of Choi matrices, given as terms."""
    split = terms.reshape(*terms.shape[:-1], prod(dims) ** 2, -1)
    return split.swapaxes(-1, -2) * _input_scales(dims)


def terms_from_transfer(transfer: Array, dims: tuple[int, ...]) -> Array:
    """The inverse of `transfer_from_terms`."""
    return (transfer / _input_scales(dims)).swapaxes(-1, -2).reshape(*transfer.shape[:-2], -1)


def transfer_matrix(choi: Array, dims: tuple[int, ...]) -> Array:
    """The transfer matrix of a gate, whose output is of its input's dimensions."""
    return transfer_from_terms(terms_of(choi[None], dims + dims)[0], dims)


def choi_matrix(transfer: Array, dims: tuple[int, ...]) -> Array:
    """The inverse of `transfer_matrix`."""
    return from_terms(terms_from_transfer(transfer, dims)[None], dims + dims)[0]


def aligned_outputs(reference: Array, dims: tuple[int, ...]) -> Array:
    """The order of a transfer matrix's rows in which each output is the qubit of that input.

    A run may list the qubits that it measures in another order than those that it prepares. Its
    `reference`, which has no gate, shows that: an input's own terms come out on just one qubit.
    """
    sizes = [part**2 for dim in dims for part in subsystems(dim)]
    rows = np.arange(prod(sizes)).reshape(sizes)
    own_terms = [np.moveaxis(rows, k, 0).reshape(size, -1)[1:, 0] for k, size in enumerate(sizes)]
    order = [
        np.argmax(
            [reference[out, own].sum() if len(out) == len(own) else -np.inf for out in own_terms]
        )
        for own in own_terms
    ]
    return (rows.transpose(order) if len({*order}) == len(order) else rows).ravel()


class Correction:
    """R = E^(-1/2) G E^(-1/2) for the transfer matrices G of a gate run and E of a run without it.

    E holds the errors of preparation and measurement together, and this puts half of them on either
    side of the gate (Blume-Kohout, Rudinger and Proctor, arXiv:2412.16293). The methods give R's
    derivatives, for its error bars. They write S for the root of E.
    """

    def __init__(self, gate: Array, reference: Array) -> None:
        self._root = sqrtm(reference).real
        self._inverse = np.linalg.inv(self._root)
        self.transfer = self._inverse @ gate @ self._inverse

    @cached_property
    def _eigensystem(self) -> tuple[Array, Array, Array]:
        """For S = W diag(s) W^-1: the sums s_i + s_j, W and W^-1."""
        # This splits any Jordan block, and is far below the precision of an error bar.
        perturbation = 1e-9 * np.random.default_rng(0).normal(size=self._root.shape)
        values, vectors = np.linalg.eig(self._root + perturbation)
        return values[:, None] + values, vectors, np.linalg.inv(vectors)

    def after_gate_change(self, changes: Array) -> Array:
        """dR = S^-1 dG S^-1, for each of the small `changes` dG."""
        return self._inverse @ changes @ self._inverse

    def after_reference_change(self, changes: Array) -> Array:
        """dR = -(S^-1 dS R + R dS S^-1), for each of the small `changes` dE.

        The root's change solves S dS + dS S = dE, which in S's eigenbasis divides by s_i + s_j.
        """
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
