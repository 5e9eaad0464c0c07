"""What must hold of a circuit before its tomography is worth a job."""

from collections.abc import Mapping, Sequence

from qiskit.circuit import QuantumCircuit
from qiskit.providers import BackendV2

from ..._data.placement import PASSIVE
from ..._foreign import aer
from ..._io.jobs.backends import is_ibm_device, is_known_simulator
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


def require_runnable(circuit: QuantumCircuit, backend: BackendV2, options: Mapping) -> None:
    """Refuse what the transpiler lets pass, and IBM's Sampler or a simulator cannot run."""
    is_simulator = is_known_simulator(backend)
    if (is_simulator or is_ibm_device(backend)) and _has_box(circuit):
        raise ValueError(
            f"a Sampler or simulator for {backend.name} takes no box that has annotations or a "
            "duration, or lies in a branch or loop, so nothing was sent; put its gates between "
            "barriers, and ask for twirling in the sampler's options"
        )
    if is_simulator and circuit.num_stretches:
        noise = options.get("noise_model") or getattr(backend.options, "noise_model", None)
        # Aer relaxes a qubit during a delay by a pass that the noise model holds.
        if backend.target.dt or (noise and aer.custom_noise_passes.get(noise, True)):
            raise ValueError(
                f"the simulator {backend.name} cannot work out how long a stretch lasts, and its "
                "noise depends on that, so nothing was sent; give each delay a fixed duration"
            )


def _has_box(circuit: QuantumCircuit) -> bool:
    return any(
        step.name == "box" or any(map(_has_box, step.operation.blocks))
        for step in circuit.data
        if step.is_control_flow()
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
        and final.name.startswith("measure")
        and final.clbits
        and circuit.find_bit(final.clbits[0]).index not in conditioned
    ]
    if collapsed:
        warn(
            f"the circuit ends by measuring {len(collapsed)} of the qubits under tomography, which "
            "collapses their state; call remove_final_measurements() on it first"
        )
