"""Targets and observables, as arrays that match a fit."""

from dataclasses import dataclass
from math import log2
from typing import Any

import numpy as np
from qiskit.circuit import Gate, Instruction, QuantumCircuit
from qiskit.circuit.library import get_standard_gate_name_mapping
from qiskit.exceptions import QiskitError
from qiskit.quantum_info import Choi, DensityMatrix, Operator, Pauli, StabilizerState, Statevector
from qiskit.quantum_info.operators.channel.quantum_channel import QuantumChannel

from .._core.linalg.blas import Array, gram, inner, matmul
from .._core.linalg.spectrum import Spectrum
from .._data.arguments import finite_array, hermitian_matrix, in_label_order
from .._estimators.estimate import Estimate
from .._reporting import concise_errors, warn
from .target_circuits import in_measured_order, is_unitary_circuit

# Entries typed to four digits leave the norm off by up to this, times the root of their number.
_TYPING_ERROR = 3e-4
# R and L are left out, since labs disagree on their sign.
POLARISATION_LETTERS = "HVDA"
_BELL_STATES = ("phi+", "phi-", "psi+", "psi-")
STATE_NAMES = ", ".join(["ghz", "bell", "w", *_BELL_STATES])
_GATE_LETTERS = "IXYZHST"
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
        return self._fidelity(
            matmul(self.factor.conj().T, matmul(matrix, self.factor)) / self.input_dim
        )

    def estimate_fidelity(self, estimate: Estimate) -> float:
        """The same for an estimate, without building its matrix."""
        return self._fidelity(estimate.overlap(self.factor) / self.input_dim)

    def _fidelity(self, overlap: Array) -> float:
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


def _named_state(name: str, num_qubits: int) -> Array | None:
    if name not in ("ghz", "bell", "w", *_BELL_STATES):
        return None
    if name in _BELL_STATES and num_qubits != 2:
        raise ValueError(f"the target {name!r} has 2 qubits, but the fit has {num_qubits}")
    if name == "bell" and num_qubits > 2:
        warn(f"a Bell state has two qubits, so on {num_qubits} 'bell' was taken as 'ghz'; use that")
    vector = np.zeros(2**num_qubits)
    if name == "w":
        vector[1 << np.arange(num_qubits)] = 1
    else:
        vector[[1, 2] if name.startswith("psi") else [0, -1]] = 1, -1 if name.endswith("-") else 1
    return vector / np.linalg.norm(vector)


def named_target(name: str, inputs: int, outputs: int) -> Any:
    """The state or gate that a name such as "ghz" or "cz" stands for; None for anything else."""
    if not inputs:
        return _named_state(name.lower(), outputs)
    gate = get_standard_gate_name_mapping().get(name.lower().replace("cnot", "cx"))
    # On two qubits, "SX" is the label of S and X.
    is_label = len(name) == outputs > 1 and set(name) <= set(_GATE_LETTERS)
    return gate if isinstance(gate, Gate) and not gate.params and not is_label else None


def _from_text(text: str, inputs: int, outputs: int) -> Any:
    if (named := named_target(text, inputs, outputs)) is not None:
        return named
    letters, names = (
        (_GATE_LETTERS, "a gate name such as cx") if inputs else ("01+-rl", STATE_NAMES)
    )
    if not inputs and set(text) <= set(POLARISATION_LETTERS):
        text = text.translate(str.maketrans(POLARISATION_LETTERS, "01+-"))
    if not text or set(text) - {*letters, *"01+-rl"}:
        raise ValueError(
            f"cannot use the target: {text!r} must be {names}, or a label over {letters}"
        )
    if len(text) != outputs:
        raise ValueError(
            f"the target {text!r} has {len(text)} qubits, "
            f"but the fit has the shape of {outputs} qubits"
        )
    return Operator.from_label(text) if inputs else Statevector.from_label(text)


def _resolved(target: Any, dim: int, input_dim: int) -> Any:
    """Turn a name, a label or a circuit into what it stands for, if it is of the fit's size."""
    inputs, outputs = (round(log2(size)) for size in (input_dim, dim // input_dim))
    if isinstance(target, str):
        return _from_text(target, inputs, outputs)
    if isinstance(target, StabilizerState):
        target = target.clifford.to_circuit()
    if isinstance(target, QuantumCircuit):
        return in_measured_order(target, inputs, outputs)
    if (getattr(target, "num_qubits", None) or 0) > inputs + outputs:
        raise ValueError(f"the target has {target.num_qubits} qubits, but the fit has {outputs}")
    return in_label_order(target)


def _state_array(target: Any) -> Any:
    if isinstance(target, QuantumCircuit | Instruction):
        return (Statevector if is_unitary_circuit(target) else DensityMatrix)(target).data
    if isinstance(target, QuantumChannel):
        raise ValueError("the target is a channel, but the fit is of a state")
    return target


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


@concise_errors()
def read_target(target: Any, dim: int, input_dim: int) -> Target:
    """Check a state, unitary or channel against a fit of size `dim`."""
    if isinstance(target, Target):
        return target
    try:
        target = _resolved(target, dim, input_dim)
        given = _process_array(target, dim, input_dim) if input_dim > 1 else _state_array(target)
    except (QiskitError, TypeError) as error:  # Qiskit meets unbound parameters with the latter
        raise ValueError(f"cannot use the target: {getattr(error, 'message', error)}") from error
    array = finite_array(given, "target", complex)
    if array.shape not in ((dim,), (dim, dim)):
        raise ValueError(f"the target has the shape {array.shape}, but the fit has dimension {dim}")
    norm = inner(array, array) if array.ndim == 1 else array.trace().real
    tolerance = _TYPING_ERROR * dim**0.5
    if abs(norm - 1) > tolerance:
        raise ValueError(f"the target is not normalised: its norm is {norm:.8g} times too large")
    if array.ndim == 1:
        return Target(array[:, None] / norm**0.5, input_dim)
    spectrum = Spectrum(hermitian_matrix(array, "target"))
    if spectrum.values[-1] < -tolerance:
        raise ValueError(
            f"the target is not positive: it has the eigenvalue {spectrum.values[-1]:.3g}"
        )
    values = _above_rounding(spectrum.values)
    if values[1:].sum() < 1e-12:
        values[1:] = 0
    return Target(spectrum.factor(values / values.sum()), input_dim)


@concise_errors()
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
