"""Warn of qubits and couplers that the backend's own data marks as dead or poor."""

from collections.abc import Iterator
from statistics import median

from qiskit.circuit import QuantumCircuit
from qiskit.providers import BackendV2
from qiskit.transpiler import Target

from ..._data.placement import operations_on_wires
from ..._reporting import name_some, warn

_DEAD_ERROR = 0.45
_TIMES_THE_MEDIAN = 10
# An error below this does not spoil a tomography, however good the other qubits are.
_HARMLESS_ERROR = 0.005


def _faults(circuit: QuantumCircuit, target: Target) -> Iterator[str]:
    for name, qubits in sorted(set(operations_on_wires(circuit, range(circuit.num_qubits)))):
        known = target.get(name, {})
        error = getattr(known.get(qubits), "error", None)
        if error is None or error < _HARMLESS_ERROR:
            continue
        usual = median(each.error for each in known.values() if each and each.error is not None)
        if error >= _DEAD_ERROR or error > _TIMES_THE_MEDIAN * usual > 0:
            part = f"qubit {qubits[0]}" if len(qubits) == 1 else f"coupler {tuple(sorted(qubits))}"
            what = "readout" if name == "measure" else name
            state = "is dead, with" if error >= _DEAD_ERROR else "has"
            yield f"{part} {state} the {what} error {error:.2g} (median {usual:.2g})"


def warn_of_poor_qubits(circuit: QuantumCircuit, backend: BackendV2) -> None:
    """Judge the gates and measurements of a transpiled circuit."""
    if faults := list(_faults(circuit, backend.target)):
        warn(
            f"by the data of {backend.name}, {name_some(faults, len(faults))}; choose other "
            "physical_qubits, or transpile the circuit first so that Qiskit picks good ones"
        )
