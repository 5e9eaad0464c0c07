"""What must hold of a circuit before its tomography is worth a job."""

from collections.abc import Sequence

from qiskit.circuit import QuantumCircuit

from ..._data.placement import PASSIVE
from ..._reporting import name_some, warn

# Beyond this the circuits alone outgrow memory: it admits 12-qubit states and 5-qubit processes.
MAX_CIRCUITS = 1_000_000


def require_bound(circuit: QuantumCircuit) -> None:
    if circuit.parameters:
        names = name_some((each.name for each in circuit.parameters), circuit.num_parameters)
        raise ValueError(
            f"the circuit has unbound parameters ({names}); bind them with assign_parameters"
        )


def require_finishable(num_circuits: int) -> None:
    if num_circuits > MAX_CIRCUITS:
        count = (
            f"{num_circuits:,}"
            if num_circuits < 10**15
            else f"over 10^{len(str(num_circuits)) - 1}"
        )
        raise ValueError(
            f"this tomography needs {count} circuits, and the limit is {MAX_CIRCUITS:,}; choose "
            "fewer qubits with measurement_indices (and preparation_indices), or fewer settings "
            "with basis_indices"
        )


def warn_of_collapse(
    circuit: QuantumCircuit, measured: Sequence[int], conditioned: Sequence[int]
) -> None:
    """Warn if a qubit under tomography ends in a measurement that nothing is conditioned on."""
    last = {}
    for instruction in circuit.data:
        if instruction.name not in PASSIVE:
            last.update(dict.fromkeys(instruction.qubits, instruction))
    collapsed = [
        index
        for index in measured
        if (final := last.get(circuit.qubits[index])) is not None
        and final.name == "measure"
        and circuit.find_bit(final.clbits[0]).index not in conditioned
    ]
    if collapsed:
        warn(
            f"the circuit ends by measuring {len(collapsed)} of the qubits under tomography, which "
            "collapses their state; call remove_final_measurements() on it first"
        )
