"""The one parser of targets, and targets and observables as arrays that match a fit.

`parse_target` settles what a name, a label, a circuit or a stabiliser state means, at any width and
without its amplitudes. `read_target` then gives a fit its array, and `pure_targets` gives a sum
over shots its group or vector.
"""

from dataclasses import dataclass
from math import log2
from typing import Any, NamedTuple

import numpy as np
from qiskit.circuit import Gate, Instruction, QuantumCircuit
from qiskit.circuit.library import get_standard_gate_name_mapping
from qiskit.exceptions import QiskitError
from qiskit.quantum_info import (
    Choi,
    Clifford,
    DensityMatrix,
    Operator,
    Pauli,
    StabilizerState,
    Statevector,
)
from qiskit.quantum_info.operators.channel.quantum_channel import QuantumChannel

from .._core.linalg.blas import Array, gram, inner, matmul
from .._core.linalg.spectrum import Spectrum
from .._data.arguments import finite_array, hermitian_matrix, in_label_order
from .._data.labels import PREPARE_LETTERS
from .._data.placement import Placement
from .._estimators.estimate import Estimate
from .._reporting import concise_errors, warn
from .target_circuits import in_measured_order, is_unitary_circuit, measured_wires

# Entries typed to four digits leave the norm off by up to this, times the root of their number.
_TYPING_ERROR = 3e-4
# R and L are left out, since labs disagree on their sign.
_POLARISATIONS = str.maketrans("HVDA", "01+-")
_BELL_STATES = ("phi+", "phi-", "psi+", "psi-")
_STATE_NAMES = ("ghz", "bell", "w", *_BELL_STATES)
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
    def unitary(self) -> Array | None:
        """The gate's matrix, if the target is a unitary one, to the digits that it was typed in."""
        dim = self.input_dim
        if not self.is_pure or len(self.factor) != dim**2:
            return None
        matrix = self.factor[:, 0].reshape(dim, dim).T * dim**0.5
        return matrix if np.abs(matrix @ matrix.conj().T - np.eye(dim)).max() < 0.01 else None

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


class NamedState(NamedTuple):
    """One of `_STATE_NAMES`, or a product state as a label over `PREPARE_LETTERS`."""

    name: str
    num_qubits: int

    def vector(self) -> Array:
        name = self.name
        if name not in _STATE_NAMES:
            return Statevector.from_label(name).data
        vector = np.zeros(2**self.num_qubits)
        if name == "w":
            vector[1 << np.arange(self.num_qubits)] = 1
        else:
            ends = [1, 2] if name.startswith("psi") else [0, -1]
            vector[ends] = 1, -1 if name.endswith("-") else 1
        return vector / np.linalg.norm(vector)


def _named_gate(name: str, outputs: int) -> Gate | None:
    gate = get_standard_gate_name_mapping().get(name.lower().replace("cnot", "cx"))
    # On two qubits, "SX" is the label of S and X.
    is_label = len(name) == outputs > 1 and set(name) <= set(_GATE_LETTERS)
    return gate if isinstance(gate, Gate) and not gate.params and not is_label else None


def is_label(text: str, inputs: int, outputs: int) -> bool:
    """Whether a target's text has a letter for each qubit, rather than names the whole."""
    if inputs:
        return _named_gate(text, outputs) is None and not text.strip(
            _GATE_LETTERS + PREPARE_LETTERS
        )
    return not text.strip(PREPARE_LETTERS) or not text.strip("HVDA")


def require_qubits(found: int | None, outputs: int) -> None:
    if found != outputs:
        raise ValueError(f"the target has {found} qubits, but the data has the shape of {outputs}")


def _from_text(text: str, inputs: int, outputs: int) -> NamedState | Gate | Operator:
    if text and is_label(text, inputs, outputs):
        require_qubits(len(text), outputs)
        return (
            Operator.from_label(text)
            if inputs
            else NamedState(text.translate(_POLARISATIONS), outputs)
        )
    if inputs and (gate := _named_gate(text, outputs)):
        return gate
    if inputs or (name := text.lower()) not in _STATE_NAMES:
        kind, names = (
            ("process", "a gate name such as cx") if inputs else ("state", ", ".join(_STATE_NAMES))
        )
        raise ValueError(
            f"cannot use the target: {text!r} must be {names}, or a label over "
            f"{_GATE_LETTERS if inputs else PREPARE_LETTERS}, since the data is of a {kind}"
        )
    if name in _BELL_STATES:
        require_qubits(2, outputs)
    if name == "bell" and outputs > 2:
        warn(f"a Bell state has two qubits, so on {outputs} 'bell' was taken as 'ghz'; use that")
    return NamedState(name, outputs)


def parse_target(target: Any, inputs: int, outputs: int) -> Any:
    """What a user's target means for data that prepares and measures so many qubits.

    Returns:
        A `NamedState`; a `Placement`, for a circuit with the wires on which its qubits begin and
        end; a `Clifford`, for the state that it makes; or else one of Qiskit's objects or an array.
    """
    if isinstance(target, str):
        return _from_text(target, inputs, outputs)
    if isinstance(target, StabilizerState) or (isinstance(target, Clifford) and not inputs):
        require_qubits(target.num_qubits, outputs)
        return getattr(target, "clifford", target)
    if isinstance(target, Instruction) and not inputs:
        gate, target = target, QuantumCircuit(target.num_qubits, target.num_clbits)
        target.append(gate, target.qubits, target.clbits)
    if isinstance(target, QuantumCircuit):
        return measured_wires(target, inputs, outputs)
    if (getattr(target, "num_qubits", None) or 0) > inputs + outputs:
        require_qubits(target.num_qubits, outputs)
    return in_label_order(target)


def _with_amplitudes(parsed: Any) -> Any:
    """A parsed target as something of which Qiskit gives an array."""
    if isinstance(parsed, NamedState):
        return parsed.vector()
    if isinstance(parsed, Clifford):
        return parsed.to_circuit()
    return in_measured_order(parsed) if isinstance(parsed, Placement) else parsed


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
    inputs, outputs = (round(log2(size)) for size in (input_dim, dim // input_dim))
    try:
        if not isinstance(target, NamedState):
            target = parse_target(target, inputs, outputs)
        target = _with_amplitudes(target)
        given = _process_array(target, dim, input_dim) if input_dim > 1 else _state_array(target)
    except (QiskitError, TypeError) as error:  # Qiskit meets unbound parameters with the latter
        raise ValueError(f"cannot use the target: {getattr(error, 'message', error)}") from error
    array = finite_array(given, "target", complex)
    if array.shape not in ((dim,), (dim, dim)):
        raise ValueError(f"the target has the shape {array.shape}, but the fit has dimension {dim}")
    norm = inner(array, array) if array.ndim == 1 else array.trace().real
    tolerance = _TYPING_ERROR * dim**0.5
    if abs(norm - 1) > tolerance:
        raise ValueError(
            f"the target is not normalised: its norm is {norm:.8g} times too large"
            if norm > 1
            else f"the target is not normalised: it has {norm:.8g} of its norm; scale it up, a "
            "filter too, since the fit of a lossy process is scaled up alike"
        )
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
