"""Orthogonal operator bases, and expectation values given in them."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from math import isqrt
from typing import Any

import numpy as np

from .._core.kron import PAULI_LETTERS, PAULIS, ProductOperators, place_values
from .._core.linalg.blas import Array, matmul
from .arguments import HERMITIAN_TOLERANCE, finite_array
from .labels import encode_labels
from .limits import require_fittable

_ORTHOGONALITY_TOLERANCE = 1e-7


@dataclass(frozen=True)
class Basis:
    """Hermitian s_i with Tr(s_i s_j) = d delta_ij, as products of one stack for each subsystem."""

    stacks: list[Array]
    identity: int | None  # which operator is the identity, if any
    is_pauli: bool

    @cached_property
    def operators(self) -> ProductOperators:
        return ProductOperators(self.stacks)

    @property
    def dim(self) -> int:
        return self.operators.dim

    def name(self, index: int) -> str:
        return pauli_label(index, len(self.stacks)) if self.is_pauli else f"operator {index}"

    def arrange(self, given: object, argument: str) -> Array:
        """A number for each operator, NaN for those left out, from a mapping or an array."""
        size = self.dim**2
        arranged = np.full(size, np.nan)
        if isinstance(given, Mapping):
            if not self.is_pauli:
                raise ValueError(f"with operators, {argument} must be an array in their order")
            width = len(self.stacks)
            labels = [key.to_label() if hasattr(key, "to_label") else key for key in given]
            digits = encode_labels(labels, PAULI_LETTERS, "Pauli", width)
            positions = digits @ place_values([4] * width)
            if len(set(positions)) < len(positions):
                raise ValueError(f"{argument} names a Pauli twice; keep one")
            for label, value in zip(labels, given.values(), strict=True):
                if isinstance(value, float) and not np.isfinite(value):
                    raise ValueError(f"{argument}[{label!r}] must be finite, not {value}")
            arranged[positions] = finite_array(list(given.values()), argument, float)
            return arranged
        array = finite_array(given, argument, float)
        if array.shape == (size - 1,) and self.identity is not None:
            return np.insert(array, self.identity, np.nan)
        if array.shape != (size,):
            raise ValueError(f"{argument} must have the shape ({size},), not {array.shape}")
        return array


def pauli_label(index: int, num_qubits: int) -> str:
    """The label at `index` of `pauli_basis(num_qubits)`."""
    return "".join(PAULI_LETTERS[index >> 2 * qubit & 3] for qubit in reversed(range(num_qubits)))


def pauli_basis_for(values: object) -> Basis:
    """The Pauli basis of the size that `values` implies."""
    if isinstance(values, Mapping):
        first = next(iter(values), "")
        num_qubits = len(first) if hasattr(first, "__len__") else 0
        if not num_qubits:
            raise ValueError("values must map Pauli labels, such as 'XZ', to numbers")
    else:
        count = finite_array(values, "values", float).size
        num_qubits = (count + 1).bit_length() // 2
        if not num_qubits or 4**num_qubits - count not in (0, 1):
            raise ValueError(
                f"values must hold 4^n Pauli expectations, not {count}; or give operators"
            )
    require_fittable(2**num_qubits, "measure fewer qubits")
    return Basis([PAULIS] * num_qubits, 0, True)


def checked_basis(operators: Any) -> Basis:
    """The user's operators, with the identity put first if it was left out."""
    if not hasattr(operators, "__len__"):
        raise ValueError(f"operators must be a list of matrices, not a {type(operators).__name__}")
    matrices = [each.to_matrix() if hasattr(each, "to_matrix") else each for each in operators]
    stack = finite_array(matrices, "operators", complex)
    dim = isqrt(len(stack) + 1)
    if stack.shape not in ((dim**2, dim, dim), (dim**2 - 1, dim, dim)):
        raise ValueError(f"operators must have the shape (d*d, d, d), not {stack.shape}")
    asymmetry = np.abs(stack - stack.conj().transpose(0, 2, 1)).max(axis=(1, 2))
    if asymmetry.max() > HERMITIAN_TOLERANCE:
        raise ValueError(f"operators[{asymmetry.argmax()}] is not Hermitian")
    added = dim**2 - len(stack)
    stack = np.concatenate([np.eye(dim)[None][:added], stack])
    _require_orthogonal(stack, added)
    distances = np.abs(stack - np.eye(dim)).max(axis=(1, 2))
    identity = int(distances.argmin()) if distances.min() < _ORTHOGONALITY_TOLERANCE else None
    return Basis([stack], identity, False)


def _require_orthogonal(stack: Array, added: int) -> None:
    """Check that G_ij = Tr(s_i s_j) is d delta_ij, by comparing G v with d v for random vectors v.

    That takes O(d^4) steps, where forming G takes O(d^6). The first `added` operators of the stack
    are not the user's.
    """
    dim = stack.shape[-1]
    flat = stack.reshape(len(stack), -1).view(float)
    probes = np.random.default_rng(0).normal(size=(len(flat), 4))
    errors = np.abs(matmul(flat, matmul(flat.T, probes)) / dim - probes).max(axis=1)
    if errors.max() > _ORTHOGONALITY_TOLERANCE * dim:
        row = int(errors.argmax())
        traces = flat @ flat[row]
        column = int(np.abs(traces - dim * (np.arange(len(flat)) == row)).argmax())
        names = [f"operators[{i - added}]" if i >= added else "the identity" for i in (row, column)]
        raise ValueError(
            f"operators must be orthogonal with Tr(s_i s_j) = d delta_ij, where d = {dim}, but "
            f"{names[0]} and {names[1]} give {traces[column]:.6g}; orthogonalise and rescale them"
        )
