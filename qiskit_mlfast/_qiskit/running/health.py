"""The errors that a backend reports: for a forecast, and to warn of dead or poor qubits."""

from collections import Counter
from collections.abc import Iterator
from math import log1p
from statistics import median

import numpy as np
from qiskit.circuit import QuantumCircuit
from qiskit.providers import BackendV2
from qiskit.transpiler import Target

from ..._data.placement import operations_on_wires
from ..._design.forecast import Device
from ..._reporting import name_some, warn
from .routing import Routing

_DEAD_ERROR = 0.45
_TIMES_THE_MEDIAN = 10
# An error below this does not spoil a tomography, however good the other qubits are.
_HARMLESS_ERROR = 0.005
# For what a backend reports nothing of: the readout, and the gates on one qubit and on several.
_TYPICAL_READOUT, _TYPICAL_GATES = 0.015, (3e-4, 8e-3)
_FREE_OPERATIONS = ("rz", "delay", "measure", "reset")


def reported_errors(routing: Routing, backend: BackendV2) -> Device:
    """Those of the routed circuit's gates, and of the readout of its measured qubits."""
    target, losses = backend.target, Counter[int]()

    def error_of(name: str, qubits: tuple[int, ...], typical: float) -> float:
        error = getattr(target.get(name, {}).get(qubits), "error", None)
        return min(typical if error is None else error, _DEAD_ERROR)

    for name, qubits in operations_on_wires(routing.body, range(routing.body.num_qubits)):
        if qubits and name not in _FREE_OPERATIONS:
            # An average gate error e is white noise of the weight e d / (d - 1).
            weight = error_of(name, qubits, _TYPICAL_GATES[len(qubits) > 1]) / (
                1 - 0.5 ** len(qubits)
            )
            losses.update(dict.fromkeys(qubits, -log1p(-weight) / len(qubits)))
    misreadings = [error_of("measure", (qubit,), _TYPICAL_READOUT) for qubit in routing.measured]
    own = np.array([losses[qubit] for qubit in routing.measured], float)
    return Device(np.array(misreadings), own, losses.total() - own.sum())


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
