"""What is wrong with a gate: a small rotation after it, and then random Paulis.

Let U be the unitary of the highest fidelity with the linear estimate mu. The Hamiltonian terms are
the h_P in U = exp(-i sum_P h_P P) target. The stochastic term of P is the fidelity of mu with P U,
which is the probability of that Pauli after U. A unitary's Choi matrix is the projector on its
columns, stacked into the vector U.T.ravel().
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from qiskit.quantum_info import Pauli
from scipy.linalg import polar, schur

from .._core.kron import pauli_terms
from .._core.linalg.blas import Array, hermitian_part, inner
from .._core.linalg.spectrum import Spectrum
from .._data.operator_bases import pauli_label
from .._estimators.likelihood import UnsupportedError
from .._uncertainty.uncertainty import Uncertainty
from .targets import Target

_MOST_ITERATIONS = 200


class ErrorTerm(NamedTuple):
    """One row of `Fit.error_terms`."""

    kind: str  # "hamiltonian" or "stochastic"
    pauli: str
    value: float
    stderr: float
    systematic: float = 0.0  # how far it moves among the `Uncertainty.alternatives`


def _nearest_unitary(choi: Array, start: Array) -> Array:
    """The unitary of the highest fidelity, by a power iteration kept on the unitaries."""
    unitary = start
    for _ in range(_MOST_ITERATIONS):
        previous, image = unitary, (choi @ unitary.T.ravel()).reshape(start.shape).T
        unitary = polar(image)[0]
        if np.abs(unitary - previous).max() < 1e-12:
            break
    return unitary


def _hamiltonian(unitary: Array) -> Array:
    """The h_P of exp(-i sum h_P P), on the branch nearest to no rotation."""
    triangle, vectors = schur(unitary, "complex")
    phases = np.angle(triangle.diagonal() * np.exp(-1j * np.angle(triangle.trace())))
    return pauli_terms((vectors * -phases) @ vectors.conj().T) / len(unitary)


def _standard_error(uncertainty: Uncertainty, observable: Array) -> float:
    try:
        return uncertainty.variance(observable) ** 0.5
    except UnsupportedError:  # the values stand without
        return np.nan


def error_terms(linear: Array, uncertainty: Uncertainty, target: Target) -> list[ErrorTerm]:
    """Every term, largest first."""
    dim = target.input_dim
    if dim == 1 or dim**2 != len(linear) or dim.bit_count() != 1:
        raise ValueError("error terms are those of a gate: a process on as many qubits in as out")
    if (ideal := target.unitary) is None:
        raise ValueError("error terms need a unitary target")
    if missing := uncertainty.likelihood.missing:
        raise ValueError(f"error terms need every setting, and {missing}")
    terms = [
        ErrorTerm(kind, pauli, value, _standard_error(uncertainty, gradient))
        for kind, pauli, value, gradient in terms_with_gradients(linear, ideal)
    ]
    for alternative in uncertainty.alternatives():
        moved = (value for _, _, value, _ in terms_with_gradients(alternative, ideal))
        terms = [
            term._replace(systematic=max(term.systematic, abs(other - term.value)))
            for term, other in zip(terms, moved, strict=True)
        ]
    return sorted(terms, key=lambda term: -abs(term.value))


def terms_with_gradients(linear: Array, ideal: Array) -> Iterator[tuple[str, str, float, Array]]:
    """Each term's kind, Pauli and value, and the O for which it changes by Tr(O d mu)."""
    dim = len(ideal)
    leading = Spectrum(linear).leading_vectors(1)[:, 0].reshape(dim, dim).T
    actual = _nearest_unitary(linear, leading)
    angles = _hamiltonian(actual @ polar(ideal)[0].conj().T)
    vector = actual.T.ravel() / dim  # scaled so that <vector|mu|vector> is the process fidelity
    fidelity = np.vdot(vector, linear @ vector).real
    for index in range(1, dim**2):
        label = pauli_label(index, dim.bit_length() - 1)
        flipped = (Pauli(label).to_matrix() @ actual).T.ravel() / dim
        flip = np.outer(flipped, flipped.conj())
        probability = inner(flip, linear)
        # A turn by h gains h Tr(turn mu) of fidelity, and loses h^2 (fidelity - probability).
        turn = 2 * hermitian_part(np.outer(1j * vector, flipped.conj()))
        stiffness = 2 * max(fidelity - probability, 1e-12)
        yield "hamiltonian", label, float(angles[index]), turn / stiffness
        yield "stochastic", label, probability, flip
