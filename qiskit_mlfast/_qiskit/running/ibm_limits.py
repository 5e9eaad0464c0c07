"""How many circuits fit in a job, by the bounds on gates in IBM's guide "Job limits".

https://quantum.cloud.ibm.com/docs/guides/job-limits. The service checks a job after its Sampler has
added gates of its own. The guide's other bound, on executions, is in `device_time.py`.
"""

from collections import Counter
from typing import Any

from qiskit.circuit import CONTROL_FLOW_OP_NAMES, QuantumCircuit

from ..._data.placement import operations_on_wires
from .device_time import is_twirled, number_at

_LIMITS = {
    "control instructions on one qubit": 26_800_000,
    "rz gates": 30_000_000,
    "sx gates": 20_000_000,
    "two-qubit gates": 5_000_000,
    "two-qubit gates in dynamic circuits": 100_000,
}
# Control instructions for each operation. Other gates count as sx or, on two qubits, as cz.
_INSTRUCTIONS = {"rz": 1, "delay": 1, "sx": 2, "cz": 5, "measure": 10, "reset": 17}
_INITIALISATION = 50
# Any one-qubit gate, as a twirl or a parametrised rotation makes it.
_ANY_ROTATION = Counter(rz=3, sx=2)
# XY4, the longest decoupling sequence: four pulses, two of them turned by rz, among five delays.
_DECOUPLING = Counter(rz=4, x=4, delay=5)


def _sizes(circuit: QuantumCircuit, sampler: Any, parametrize: bool) -> dict[str, int]:
    """An upper bound on what one circuit adds to each of the `_LIMITS`."""
    by_qubit: dict[int, Counter] = {}
    for name, qubits in operations_on_wires(circuit, range(circuit.num_qubits)):
        kind = "cz" if len(qubits) > 1 else "measure" if name.startswith("measure") else name
        for qubit in qubits:
            by_qubit.setdefault(qubit, Counter())[kind] += 1
    # Before each two-qubit gate and measurement, a qubit may be twirled, and may have to wait.
    added = Counter(delay=1)
    added += _ANY_ROTATION if is_twirled(sampler) else Counter()
    added += _DECOUPLING if number_at(sampler, "options.dynamical_decoupling.enable") else Counter()
    for counts in by_qubit.values():
        layers = counts["cz"] + counts["measure"]
        counts.update({name: layers * number for name, number in added.items()})
        if parametrize:
            counts.update(_ANY_ROTATION + _ANY_ROTATION)
    busiest = max(
        sum(_INSTRUCTIONS.get(name, _INSTRUCTIONS["sx"]) * n for name, n in counts.items())
        for counts in by_qubit.values()
    )
    total = sum(by_qubit.values(), Counter[str]())
    is_dynamic = not CONTROL_FLOW_OP_NAMES.isdisjoint(circuit.count_ops())
    pairs = total["cz"] // 2
    sizes = _INITIALISATION + busiest, total["rz"], total["sx"], pairs, pairs * is_dynamic
    return dict(zip(_LIMITS, sizes, strict=True))


def circuits_within_gate_limits(circuit: QuantumCircuit, sampler: Any, parametrize: bool) -> int:
    """How many circuits like this one a job may hold. Each row of angles counts as a circuit."""
    sizes = _sizes(circuit, sampler, parametrize)
    for what, size in sizes.items():
        if size > _LIMITS[what]:
            raise ValueError(
                f"one circuit has about {size:,} {what}, and IBM's service takes "
                f"{_LIMITS[what]:,} in a job; shorten the circuit"
            )
    return min(_LIMITS[what] // size for what, size in sizes.items() if size)
