"""The Pauli expectations of a state vector, a few at a time and without its matrix.

A Pauli is a pair of bit masks: `flips` marks its X and Y, and `phases` its Z and Y. It is
P = i^|flips & phases| X^flips Z^phases, where |mask| counts the ones and qubit 0 is the lowest bit.
As an array, a Pauli is (qubits, 2), with each qubit's flip and phase bits.

For a pure state of dimension d, the weights <P>^2 / d of all Paulis sum to 1.
"""

import numpy as np
from numpy.typing import ArrayLike

from .kron import KronMap
from .linalg.blas import Array

# What turns the eigenstates of Z, X and Y into |0> and |1>.
_ROTATIONS = np.array([np.eye(2) * 2**0.5, [[1, 1], [1, -1]], [[1, -1j], [1, 1j]]]) / 2**0.5


def on_each_qubit(matrices: ArrayLike, values: Array) -> Array:
    """(M_(n-1) (x) ... (x) M_0) values, for matrices (n, 2, 2) or one (2, 2) for every qubit."""
    count = len(values).bit_length() - 1
    return KronMap(list(np.broadcast_to(matrices, (count, 2, 2))[::-1])).apply(values[None])[0]


def walsh_transform(values: Array) -> Array:
    """sum_k (-1)^|k & z| values[k] for every mask z: `kron.walsh_hadamard` of one vector."""
    return on_each_qubit([[1.0, 1.0], [1.0, -1.0]], values)


def outcome_chances(vector: Array, axes: Array) -> Array:
    """|<outcome|psi>|^2 in a setting whose `axes`, qubit 0 first, are 0, 1, 2 for Z, X, Y."""
    return np.abs(on_each_qubit(_ROTATIONS[axes], vector)) ** 2


def shadow_scores(chances: Array) -> Array:
    """For each outcome, <psi| (x)_q (3 |o_q><o_q| - I) |psi>, given the target's `chances`.

    Its mean over shots and over uniform settings is the fidelity (Huang, Kueng and Preskill,
    arXiv:2002.08953).
    """
    return on_each_qubit([[2.0, -1.0], [-1.0, 2.0]], chances)


def draw_by_weight(vector: Array, count: int, rng: np.random.Generator) -> tuple[Array, Array]:
    """Paulis (count, qubits, 2), drawn in proportion to <P>^2, and their <P> (count,).

    The identity is never drawn. Summed over the phases, the weight of some flips is the chance that
    they are a ^ b, for two independent outcomes a and b of the state in Z. So the flips are drawn
    first and the phases given those, and no table of all 4^n Paulis is needed.
    """
    edges, width = np.cumsum(np.abs(vector) ** 2), len(vector).bit_length() - 1
    masks: list[tuple[int, int]] = []
    values = []
    while len(masks) < count:
        first, second = edges.searchsorted(rng.random(2) * edges[-1], side="right")
        flips = int(first ^ second)
        expectations = expectations_with_flips(vector, flips)
        cumulative = np.cumsum(expectations**2)
        phases = int(cumulative.searchsorted(rng.random() * cumulative[-1], side="right"))
        if flips or phases:
            masks.append((flips, phases))
            values.append(expectations[phases])
    bits = (np.array(masks)[:, None] >> np.arange(width)[:, None]) & 1
    return bits == 1, np.array(values)


def expectation_of(vector: Array, pauli: Array) -> float:
    """<psi|P|psi> for one Pauli (qubits, 2)."""
    flips, phases = (1 << np.arange(len(pauli))) @ pauli
    return float(expectations_with_flips(vector, flips)[phases])


def expectations_with_flips(vector: Array, flips: int) -> Array:
    """<psi|P|psi> for these flips and every mask z of phases, in n 2^n steps.

    It is i^|flips & z| sum_k (-1)^|k & z| conj(psi[k ^ flips]) psi[k], a Walsh transform.
    """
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
    # A setting measures a term if it has X or Y on every flipped qubit, and the term's phases
    # outside the setting's Zs are just the flipped qubits that it has in Y.
    has_flips = (in_z & flips) == 0
    for z, y in zip(in_z[has_flips], in_y[has_flips], strict=True):
        needed = needed[(needed & ~z) != (y & flips)]
    return not needed.size
