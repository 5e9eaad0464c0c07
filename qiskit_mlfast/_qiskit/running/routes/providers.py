"""The route through `backend.run`, which every provider's adapter has."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any

from qiskit.circuit import ClassicalRegister, QuantumCircuit
from qiskit.providers import BackendV2

from ...._data.placement import with_clbits
from ...._io.jobs.backend_results import note_sent
from ...._io.jobs.backends import is_aer_model
from ...._io.jobs.circuit_metadata import UNWRITTEN_KEY
from ..device_time import number_at
from ..plans import Plan
from .route import JobOrder, Route, chosen_seed, job_seed

# What IQM's and Braket's `run` take, whose options name no shots.
_USUAL_SHOTS = 1024
# Qiskit has no name for this limit. These are the usual one, then AQT's and IonQ's.
_SHOT_LIMITS = ("max_shots", "MAX_SHOTS", "_max_shots")


class BackendRunRoute(Route):
    """Plain circuits go to `backend.run`, and counts come back in their order."""

    name = "backend_run"

    def __init__(self, plan: Plan, backend: BackendV2, options: Mapping[str, Any]) -> None:
        super().__init__(plan, backend, options)
        self._seed = chosen_seed(backend, options)
        self.max_shots = None if is_aer_model(backend) else _stated_max_shots(backend)
        # DDSIM starts each circuit of a job from one seed. Aer, which has a `method`, does not.
        is_seeded = self._seed is not None and hasattr(backend.options, "seed_simulator")
        if is_seeded and not hasattr(backend.options, "method"):
            self.max_circuits = 1

    @cached_property
    def shots(self) -> int:
        chosen = self.options.get("shots") or number_at(self.backend, "options.shots")
        return int(chosen or min(_USUAL_SHOTS, self.max_shots or _USUAL_SHOTS))

    def circuits(self, order: JobOrder) -> list[QuantumCircuit]:
        """The job's circuits as the backend gets them."""
        circuits = order.circuits(self.plan)
        if is_aer_model(self.backend):
            return circuits
        return list(map(_without_unwritten_bits, circuits))

    def send(self, order: JobOrder) -> Any:
        options = {**self.options, "shots": order.shots}
        # IQM's adapter warns of stock's default, so it goes only where it overrides another level.
        if number_at(self.backend, "options.meas_level") in (None, 2):
            options.pop("meas_level", None)
        else:
            options["meas_level"] = 2
        if self._seed is not None:
            options["seed_simulator"] = job_seed(self._seed, order)
        circuits = self.circuits(order)
        metadata = [dict(circuit.metadata) for circuit in circuits]
        job = self.backend.run(circuits, **options)
        note_sent(job, metadata)
        return job


def _stated_max_shots(backend: BackendV2) -> int | None:
    configuration = backend.configuration() if hasattr(backend, "configuration") else None
    limits = [number_at(backend, name) for name in _SHOT_LIMITS]
    limits.append(number_at(configuration, "max_shots"))
    service = getattr(getattr(getattr(backend, "_device", None), "properties", None), "service", 0)
    validators = getattr(backend.options, "validator", {})
    ranges = validators.get("shots"), getattr(service, "shotsRange", None)
    limits += [each[1] for each in ranges if isinstance(each, tuple)]
    # IonQ's simulator states 1, since it computes the distribution once for any number of shots.
    return min((int(limit) for limit in limits if limit and 1 < limit < 2**63), default=None)


def _without_unwritten_bits(circuit: QuantumCircuit) -> QuantumCircuit:
    """Leave out the classical bits that no step uses, and list them in the metadata.

    Some adapters give a 0 for such a bit, Braket's leaves it out of the outcome, and IQM's does so
    for a whole register. Without them, all agree. `restored` puts them back.
    """
    used = {bit for step in circuit.data for bit in step.clbits}
    if len(used) == circuit.num_clbits or "store" in circuit.count_ops():  # a store lists no bits
        return circuit
    registers = [
        register
        if used.issuperset(register)
        else ClassicalRegister(name=register.name, bits=[bit for bit in register if bit in used])
        for register in circuit.cregs
        if not used.isdisjoint(register)
    ]
    trimmed = with_clbits(circuit, [bit for bit in circuit.clbits if bit in used], registers)
    trimmed.metadata[UNWRITTEN_KEY] = [i for i, bit in enumerate(circuit.clbits) if bit not in used]
    return trimmed
