"""Cut a wide or already transpiled circuit down to the qubits that matter."""

from collections.abc import Sequence
from typing import Any, NamedTuple

from qiskit.circuit import Barrier, QuantumCircuit, QuantumRegister
from qiskit.quantum_info import Statevector

PASSIVE = ("barrier", "delay")


class Placement(NamedTuple):
    """A circuit, where it runs, and which of its qubits are prepared and measured."""

    circuit: QuantumCircuit
    physical_qubits: Sequence[int]
    prepared: Sequence[int]
    measured: Sequence[int]

    def on_active_qubits(self) -> "Placement":
        """The same, less the qubits that are neither acted on, prepared nor measured."""
        circuit = self.circuit
        used = {qubit for step in circuit.data if step.name not in PASSIVE for qubit in step.qubits}
        acted_on = sorted(circuit.find_bit(qubit).index for qubit in used)
        active = list(dict.fromkeys([*self.prepared, *self.measured, *acted_on]))
        compact = QuantumCircuit(
            QuantumRegister(len(active), "q"),
            circuit.clbits,
            *circuit.cregs,
            name=circuit.name,
            global_phase=circuit.global_phase,
            metadata=dict(circuit.metadata),
        )
        for variable in circuit.iter_declared_vars():
            compact.add_uninitialized_var(variable)
        for stretch in circuit.iter_declared_stretches():
            compact.add_stretch(stretch)
        new_qubit = {circuit.qubits[index]: compact.qubits[i] for i, index in enumerate(active)}
        for step in circuit.data:
            qubits = [new_qubit[qubit] for qubit in step.qubits if qubit in new_qubit]
            if qubits or not step.qubits:
                narrowed = len(qubits) < len(step.qubits)
                compact.append(
                    Barrier(len(qubits)) if narrowed else step.operation, qubits, step.clbits
                )
        return Placement(
            compact,
            [self.physical_qubits[index] for index in active],
            [active.index(index) for index in self.prepared],
            [active.index(index) for index in self.measured],
        )


def starts_and_ends(circuit: QuantumCircuit) -> tuple[list[int], list[int]]:
    """The wires on which a transpiled circuit's original qubits begin and end."""
    if circuit.layout is None:
        return list(range(circuit.num_qubits)), list(range(circuit.num_qubits))
    ends = circuit.layout.final_index_layout(filter_ancillas=True)
    # Cut by length: in Qiskit 2.1, filtering the initial layout fails after a QPY round trip.
    return circuit.layout.initial_index_layout()[: len(ends)], ends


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
