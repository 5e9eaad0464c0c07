"""What a circuit would ideally give, in the order of the qubits that tomography read."""

from typing import Any

import numpy as np
from qiskit.circuit import QuantumCircuit, QuantumRegister
from qiskit.quantum_info import DensityMatrix, Statevector

from .._core.linalg.blas import gram
from .._data.placement import PASSIVE, Placement, starts_and_ends
from .._reporting import warn

# A circuit is simulated only if that takes at most 2^24 numbers, or no more than the fit itself.
SIMULATED_BITS = 24


def is_unitary_circuit(target: object) -> bool:
    """False for a circuit with resets or noise, where a state vector would pick a random branch."""
    names = target.count_ops() if isinstance(target, QuantumCircuit) else ()
    return {"reset", "kraus", "superop", "quantum_channel"}.isdisjoint(names)


def _final_measurements(circuit: QuantumCircuit) -> dict[int, int]:
    """The qubit behind each bit that a measurement at the end writes."""
    busy: set[Any] = set()
    read: dict[int, int] = {}
    for step in reversed(circuit.data):
        if step.name == "measure" and step.qubits[0] not in busy:
            bit = circuit.find_bit(step.clbits[0]).index
            read.setdefault(bit, circuit.qubits.index(step.qubits[0]))
        elif step.name not in PASSIVE:
            busy.update(step.qubits)
    return read


def in_measured_order(placement: Placement) -> QuantumCircuit | Statevector | DensityMatrix:
    """The circuit itself, or its ideal result if its qubits have moved."""
    circuit, wires, starts, ends = placement
    if ends == wires and starts in ([], wires):
        return circuit
    return _simulate(placement.on_active_qubits())


def measured_wires(circuit: QuantumCircuit, inputs: int, outputs: int) -> Placement:
    """The circuit less its final measurements, and the wires on which its qubits begin and end.

    Final measurements, or else the layout of a transpiled circuit, say where each qubit ends up.
    """
    wires = list(range(circuit.num_qubits))
    starts, ends = starts_and_ends(circuit)
    if len(ends) != outputs == len(wires):
        starts = ends = wires
    read = _final_measurements(circuit)
    if len(read) == len(set(read.values())) == outputs:
        ends = [read[bit] for bit in sorted(read)]
    elif any(ends[bit : bit + 1] != [qubit] for bit, qubit in read.items()):
        warn(
            f"the target writes {len(read)} bits for {outputs} qubits, so its mapping of qubits "
            "to bits was ignored; measure each qubit once, or none"
        )
    if len(ends) != outputs or (inputs and len(starts) != inputs):
        width = len(ends) if len(ends) != outputs else len(starts)
        raise ValueError(f"the target has {width} qubits, but the data has the shape of {outputs}")
    bare = circuit.remove_final_measurements(inplace=False) if read else circuit
    return Placement(bare, wires, starts if inputs else [], ends)


def _simulate(placement: Placement) -> Statevector | DensityMatrix:
    """The state of the measured qubits, with all the others traced out.

    For a process, each input starts in (|00> + |11>) / sqrt(2) with a twin qubit. The twins are
    kept as the highest qubits, so the result is the Choi matrix divided by the input's dimension.
    """
    circuit, _, prepared, measured = placement
    whole = circuit.copy_empty_like()
    whole.add_register(twins := QuantumRegister(len(prepared), "twins"))
    for twin, qubit in zip(twins, prepared, strict=True):
        whole.h(twin)
        whole.cx(twin, qubit)
    whole.compose(circuit, range(circuit.num_qubits), inplace=True)
    width, is_pure = whole.num_qubits, is_unitary_circuit(circuit)
    kept = [*measured, *range(circuit.num_qubits, width)]
    if width * (1 if is_pure else 2) > max(SIMULATED_BITS, 2 * len(kept)):
        raise ValueError(
            f"the target acts on {circuit.num_qubits} qubits, too many to simulate; pass the "
            "circuit as it was before transpiling, or its state"
        )
    axes = [width - 1 - qubit for qubit in reversed(kept)]
    axes += sorted(set(range(width)) - set(axes))
    order = np.arange(2**width).reshape([2] * width).transpose(axes).reshape(2 ** len(kept), -1)
    if not is_pure:
        return DensityMatrix(DensityMatrix(whole).data[order[:, None], order].sum(axis=-1))
    factor = Statevector(whole).data[order]
    return Statevector(factor[:, 0]) if factor.shape[1] == 1 else DensityMatrix(gram(factor))
