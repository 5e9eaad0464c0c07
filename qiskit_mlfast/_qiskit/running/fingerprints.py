"""Short digests of circuits, equal in any process for the same steps on the same qubits."""

import hashlib
from collections.abc import Iterable, Mapping
from numbers import Number, Real
from typing import Any

import numpy as np
from qiskit.circuit import CircuitInstruction, ClassicalRegister, Clbit, QuantumCircuit
from qiskit.circuit.classical.expr import Expr

# Far below what any experiment resolves, and far above the rounding errors of a synthesis.
_DECIMALS = 8
# What an operation holds beside its parameters, and what the nodes of a classical expression hold.
_OPERATION_FIELDS = ("label", "unit", "condition", "target", "lvalue", "rvalue")
_EXPRESSION_FIELDS = ("op", "left", "right", "operand", "target", "index", "value", "var")


def digest(value: Any) -> str:
    """Of nested lists, mappings, text, numbers and arrays. It begins with "#"."""
    return "#" + hashlib.sha256(repr(_plain(value, None)).encode()).hexdigest()[:12]


def describe_steps(steps: Iterable[CircuitInstruction], circuit: QuantumCircuit) -> list[Any]:
    """Each operation in full, with matrices, amplitudes, conditions and blocks, and its bits."""
    return [
        (
            _describe_operation(step.operation, circuit),
            [circuit.find_bit(bit).index for bit in (*step.qubits, *step.clbits)],
        )
        for step in steps
    ]


def _describe_operation(operation: Any, circuit: QuantumCircuit) -> list[Any]:
    content = [getattr(operation, field, None) for field in _OPERATION_FIELDS]
    if operation.name == "switch_case":
        content += [values for values, _ in operation.cases_specifier()]
    elif operation.name == "quantum_channel":  # Aer keeps its Kraus operators in the definition
        content.append(operation.definition)
    elif hasattr(operation, "operator"):  # the Hamiltonian of an evolution
        content.append(repr(operation.operator))
    return [operation.name, *_plain([*getattr(operation, "params", ()), *content], circuit)]


def _plain(value: Any, circuit: Any) -> Any:
    """A value whose `repr` holds its content, and no name or id that was made up on the spot."""
    if value is None or isinstance(value, str | int):
        return value
    if isinstance(value, Number | np.ndarray):
        rounded = np.round(np.asarray(value, complex), _DECIMALS) + 0.0  # which turns -0.0 into 0.0
        return hashlib.sha256(rounded.tobytes()).hexdigest()[:16]
    if isinstance(value, QuantumCircuit):
        return describe_steps(value.data, value)
    if isinstance(value, Clbit):
        return circuit.find_bit(value).index
    if isinstance(value, Expr):
        if getattr(value, "name", None):  # a variable or a stretch of its own
            return value.name
        return [_plain(getattr(value, field, None), circuit) for field in _EXPRESSION_FIELDS]
    if isinstance(value, Mapping):
        value = list(value.items())
    if isinstance(value, list | tuple | ClassicalRegister):
        return [_plain(item, circuit) for item in value]
    if getattr(value, "parameters", None):  # a loop's index, which Qiskit numbers as it goes
        return "parameter"
    return str(value)


def gates_digest(circuit: QuantumCircuit) -> str:
    """Of the gates' names, qubits and angles alone.

    Every circuit carries it as "mlfast_circuit". Jobs without a run's fingerprint are checked
    against it, so it must never change.
    """
    steps = [
        (
            step.name if step.is_standard_gate() else type(step.operation).__name__,
            [circuit.find_bit(qubit).index for qubit in step.qubits],
            [round(float(value), 6) + 0.0 for value in step.params if isinstance(value, Real)],
        )
        for step in circuit.data
    ]
    return hashlib.sha256(repr(steps).encode()).hexdigest()[:8]
