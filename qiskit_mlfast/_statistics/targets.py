"""Targets and observables, as arrays that match a fit."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from qiskit.circuit import Instruction, QuantumCircuit
from qiskit.exceptions import QiskitError
from qiskit.quantum_info import Choi, DensityMatrix, Operator, Pauli, StabilizerState, Statevector
from qiskit.quantum_info.operators.channel.quantum_channel import QuantumChannel

from .._data.arguments import finite_array, hermitian_matrix
from .._numerics.blas import Array, gram, inner, matmul
from .._numerics.spectrum import Spectrum

_NORM_TOLERANCE = 1e-6
_ROUNDING = 4 * np.finfo(float).eps


def _above_rounding(values: Array) -> Array:
    """Zero the eigenvalues that are only rounding: their square roots would not be negligible."""
    return np.where(values > _ROUNDING * len(values) * abs(values[0]), values, 0.0)


@dataclass(frozen=True)
class Target:
    """A state, or a Choi matrix scaled to trace 1, as factor @ factor^dagger."""

    factor: Array
    input_dim: int

    @property
    def is_pure(self) -> bool:
        return self.factor.shape[1] == 1

    @property
    def matrix(self) -> Array:
        """The density or Choi matrix, scaled like a fit's."""
        return gram(self.factor) * self.input_dim

    def fidelity(self, matrix: Array) -> float:
        """(Tr sqrt(sqrt(target) matrix sqrt(target)))^2, both scaled to trace 1."""
        overlap = matmul(self.factor.conj().T, matmul(matrix, self.factor)) / self.input_dim
        if self.is_pure:
            return float(overlap[0, 0].real)
        return float(np.sqrt(_above_rounding(Spectrum(overlap).values)).sum() ** 2)

    def fidelity_observable(self) -> Array:
        """The operator whose trace with a fit is its fidelity."""
        if not self.is_pure:
            raise ValueError(
                "the target is mixed, so fidelity is not linear in the counts and has no unbiased "
                "estimate; use a pure state or a unitary, or fidelity() with bootstrap()"
            )
        return gram(self.factor) / self.input_dim


def _state_array(target: Any) -> Any:
    if isinstance(target, str):
        return Statevector.from_label(target).data
    if isinstance(target, StabilizerState):
        target = target.clifford.to_circuit()
    if isinstance(target, QuantumCircuit | Instruction):
        return (Statevector if is_unitary_circuit(target) else DensityMatrix)(target).data
    if isinstance(target, QuantumChannel):
        raise ValueError("the target is a channel, but the fit is of a state")
    return target


def is_unitary_circuit(target: Any) -> bool:
    """False for a circuit with resets or noise, where a state vector would pick a random branch."""
    names = target.count_ops() if isinstance(target, QuantumCircuit) else ()
    return {"reset", "kraus", "superop", "quantum_channel"}.isdisjoint(names)


def _process_array(target: Any, dim: int, input_dim: int) -> Any:
    """The target's Choi matrix at trace 1, or the vector that it projects on."""
    if isinstance(target, Statevector | DensityMatrix):
        return target
    expected = (input_dim, dim // input_dim)
    if isinstance(target, QuantumChannel) or not is_unitary_circuit(target):
        choi = Choi(target)
        if choi.dim != expected:
            raise ValueError(f"the target maps dimensions {choi.dim}, but the fit maps {expected}")
        return choi.data / input_dim
    if isinstance(target, str):
        target = Operator.from_label(target)
    is_array = isinstance(target, np.ndarray | list | tuple)
    matrix = finite_array(target, "target", complex) if is_array else Operator(target).data
    if matrix.shape == expected[::-1]:
        return matrix.T.ravel() / input_dim**0.5
    if is_array and matrix.shape == (dim, dim):
        return matrix / input_dim
    raise ValueError(
        f"the target has the shape {matrix.shape}, but this process needs a unitary of shape "
        f"{expected[::-1]} or a channel"
    )


def read_target(target: Any, dim: int, input_dim: int) -> Target:
    """Check a state, unitary or channel against a fit of size `dim`."""
    try:
        given = _process_array(target, dim, input_dim) if input_dim > 1 else _state_array(target)
    except QiskitError as error:
        raise ValueError(f"cannot use the target: {error.message}") from error
    array = finite_array(given, "target", complex)
    if array.shape not in ((dim,), (dim, dim)):
        raise ValueError(f"the target has the shape {array.shape}, but the fit has dimension {dim}")
    norm = inner(array, array) if array.ndim == 1 else array.trace().real
    if abs(norm - 1) > _NORM_TOLERANCE:
        raise ValueError(f"the target is not normalised: its norm is {norm:.8g} times too large")
    if array.ndim == 1:
        return Target(array[:, None], input_dim)
    spectrum = Spectrum(hermitian_matrix(array, "target"))
    if spectrum.values[-1] < -_NORM_TOLERANCE:
        raise ValueError(
            f"the target is not positive: it has the eigenvalue {spectrum.values[-1]:.3g}"
        )
    values = _above_rounding(spectrum.values)
    if values[1:].sum() < 1e-12:
        values[1:] = 0
    return Target(spectrum.factor(values), input_dim)


def read_observable(observable: Any, dim: int) -> Array:
    """A Pauli label, Qiskit operator or array as a Hermitian (dim, dim) matrix."""
    try:
        if isinstance(observable, str):
            observable = Pauli(observable)
        qubits = getattr(observable, "num_qubits", None)
        if qubits is not None and 2**qubits != dim:
            raise ValueError(f"the observable has {qubits} qubits, but the fit has dimension {dim}")
        array = observable if isinstance(observable, np.ndarray | list) else Operator(observable)
    except QiskitError as error:
        raise ValueError(f"cannot use the observable: {error.message}") from error
    matrix = hermitian_matrix(array, "observable")
    if len(matrix) != dim:
        raise ValueError(f"the observable has dimension {len(matrix)}, but the fit has {dim}")
    return matrix
