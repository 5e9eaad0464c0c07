"""From an experiment's arguments to the circuit and qubits that it works on."""

from collections.abc import Sequence
from typing import Any

from qiskit.circuit import QuantumCircuit
from qiskit.quantum_info import Statevector

from ..._data.placement import Placement, starts_and_ends


def _as_circuit(subject: Any) -> QuantumCircuit:
    if isinstance(subject, QuantumCircuit):
        return subject
    if getattr(subject, "num_qubits", None) is None:
        raise ValueError(f"circuit must be a circuit, gate, operator or state, not {subject!r}")
    circuit = QuantumCircuit(subject.num_qubits)
    if isinstance(subject, Statevector):
        circuit.initialize(subject)
    else:
        circuit.append(subject, circuit.qubits)
    return circuit


def _chosen(indices: Sequence[int] | None, count: int, argument: str) -> list[int]:
    chosen = list(range(count) if indices is None or len(indices) == 0 else indices)
    if len(set(chosen)) < len(chosen) or not set(chosen) <= set(range(count)):
        raise ValueError(f"{argument} must be distinct qubits from 0 to {count - 1}, not {chosen}")
    return [int(index) for index in chosen]


def place(
    subject: Any,
    physical_qubits: Sequence[int] | None,
    preparation_indices: Sequence[int] | None,
    measurement_indices: Sequence[int] | None,
    *,
    is_process: bool,
) -> Placement:
    """Resolve a constructor's arguments. Indices count a transpiled circuit's original qubits."""
    circuit = _as_circuit(subject)
    starts, ends = starts_and_ends(circuit)
    prepared = (
        _chosen(preparation_indices, len(starts), "preparation_indices") if is_process else []
    )
    measured = _chosen(measurement_indices, len(ends), "measurement_indices")
    if circuit.layout is None:
        if physical_qubits is not None and len(physical_qubits) != len(starts):
            raise ValueError(f"physical_qubits must list {len(starts)} qubits, as the circuit has")
        return Placement(
            circuit, starts if physical_qubits is None else physical_qubits, prepared, measured
        )
    if physical_qubits is not None and list(physical_qubits) != starts:
        raise ValueError(
            f"the circuit is already transpiled onto the qubits {starts}; leave physical_qubits "
            "out, or pass the original circuit"
        )
    wide = Placement(
        circuit,
        range(circuit.num_qubits),
        [starts[i] for i in prepared],
        [ends[i] for i in measured],
    )
    return wide.on_active_qubits()
