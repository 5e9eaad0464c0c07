"""The Pauli expectations of a state vector, a few at a time and without its matrix.

A Pauli is a pair of bit masks: `flips` marks its X and Y, and `phases` its Z and Y. It is
P = i^|flips & phases| X^flips Z^phases, with qubit 0 in the lowest bit.
"""

from typing import Any

import numpy as np

from .kron import KronMap
from .linalg.blas import Array

# What turns the eigenstates of Z, X and Y into |0> and |1>.
_TURNS = np.array([np.eye(2) * 2**0.5, [[1, 1], [1, -1]], [[1, -1j], [1, 1j]]]) / 2**0.5


def on_each_qubit(matrices: Any, values: Array) -> Array:
    """A 2 x 2 matrix for each qubit, qubit 0 first, or one for all, applied to 2^n values."""
    count = len(values).bit_length() - 1
    return KronMap(list(np.broadcast_to(matrices, (count, 2, 2))[::-1])).apply(values[None])[0]


def walsh_transform(values: Array) -> Array:
    """sum_k (-1)^|k & z| values[k] for every z."""
    return on_each_qubit([[1.0, 1.0], [1.0, -1.0]], values)


def outcome_chances(vector: Array, axes: Array) -> Array:
    """The state's distribution in a setting, whose `axes` are 0, 1, 2 for Z, X, Y."""
    return np.abs(on_each_qubit(_TURNS[axes], vector)) ** 2


def shadow_scores(chances: Array) -> Array:
    """For each outcome, <psi| (x)_q (3 |o_q><o_q| - I) |psi>, given the target's `chances`.

    Its mean over shots and over uniform settings is the fidelity (Huang, Kueng and Preskill,
    arXiv:2002.08953).
    """
    return on_each_qubit([[2.0, -1.0], [-1.0, 2.0]], chances)


def draw_by_weight(vector: Array, count: int, rng: np.random.Generator) -> tuple[Array, Array]:
    """Paulis (count, qubits, 2) but the identity, each with the chance <P>^2 / d, and their <P>.

    Summed over its phases, the chance of some flips is that of a ^ b for two outcomes a and b of
    the state in Z. So no table of all 4^n Paulis is needed.
    """
    edges, width = np.cumsum(np.abs(vector) ** 2), len(vector).bit_length() - 1
    masks: list[tuple[int, int]] = []
    values = []
    while len(masks) < count:
        first, second = edges.searchsorted(rng.random(2) * edges[-1], side="right")
        own = expectations_with_flips(vector, flips := int(first ^ second))
        weights = np.cumsum(own**2)
        if (phases := int(weights.searchsorted(rng.random() * weights[-1], side="right"))) or flips:
            masks.append((flips, phases))
            values.append(own[phases])
    return np.array(masks)[:, None] >> np.arange(width)[:, None] & 1 == 1, np.array(values)


def expectation_of(vector: Array, pauli: Array) -> float:
    """<psi|P|psi> for one Pauli (qubits, 2)."""
    flips, phases = (1 << np.arange(len(pauli))) @ pauli
    return float(expectations_with_flips(vector, flips)[phases])


def expectations_with_flips(vector: Array, flips: int) -> Array:
    """<psi|P|psi> for these flips and every mask of phases, in n 2^n steps."""
    masks = np.arange(len(vector))
    products = vector[masks ^ flips].conj() * vector
    # Flipping conjugates a product, so its real part feeds only the Paulis with an even number of
    # Y, and its imaginary part only the others.
    signs = np.array([1.0, -1.0, -1.0, 1.0])[np.bitwise_count(masks & flips) % 4]
    return signs * walsh_transform(products.real + products.imag)


def may_determine(axes: Array, vector: Array) -> bool:
    """False if Pauli settings surely leave out some of a state's terms.

    `axes` (settings, qubits) are 0, 1, 2 for Z, X, Y, with qubit 0 first. Only the terms that join
    the two largest amplitudes are looked at.
    """
    first, second = np.argsort(np.abs(vector))[-2:]
    flips, places = int(first ^ second), 1 << np.arange(axes.shape[1])
    needed = np.flatnonzero(np.abs(expectations_with_flips(vector, flips)) > 1e-9)
    in_z, in_y = (axes == 0) @ places, (axes == 2) @ places
    for z, y in zip(in_z[in_z & flips == 0], in_y[in_z & flips == 0], strict=True):
        needed = needed[needed & ~z != y & flips]
    return not needed.size
