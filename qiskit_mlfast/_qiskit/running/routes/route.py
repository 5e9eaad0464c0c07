"""What every route offers, and the jobs that it is asked to send."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from contextlib import AbstractContextManager, nullcontext
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from qiskit.circuit import QuantumCircuit
from qiskit.providers import BackendV2

from ...._io.jobs.backends import is_aer_model
from ...._io.jobs.circuit_metadata import AVERAGE_KEY, PLACE_KEY, RUN_KEY, SWEEP_KEY, innermost
from ..plans import Key, Plan


class JobOrder(NamedTuple):
    """The circuits of one job."""

    keys: list[Key]
    places: list[int]  # in the whole run; a circuit whose shots are split has several
    shots: int
    shared: Mapping[str, Any] = {}  # metadata for every circuit
    run_record: Mapping[str, Any] = {}  # for the first alone, since it is long

    def stamp(self, metadata: Sequence[dict[str, Any]], with_places: bool = True) -> None:
        """Add what the run has to say to the metadata of the job's circuits."""
        for index, of_circuit in enumerate(metadata):
            of_circuit.update(self.shared)
            if SWEEP_KEY in innermost(of_circuit):
                of_circuit[AVERAGE_KEY] = True
            if with_places:
                of_circuit[PLACE_KEY] = self.places[index]
        if self.run_record:
            metadata[0][RUN_KEY] = self.run_record

    def circuits(self, plan: Plan) -> list[QuantumCircuit]:
        """The plain circuits, stamped."""
        circuits = [pub.circuit for pub in plan.pubs(self.keys)]
        self.stamp([circuit.metadata for circuit in circuits])
        return circuits


class Route(ABC):
    """A way to run the circuits of `plan` on `backend`, with these run options."""

    name: str
    sampler: Any = None
    max_shots: int | None = None  # of one circuit in one job
    max_circuits: int | None = None  # beyond the bound that the backend states

    def __init__(
        self, plan: Plan, backend: BackendV2, options: Mapping[str, Any], parametrize: bool = False
    ) -> None:
        self.plan, self.backend, self.options = plan, backend, options
        self.parametrize = parametrize

    @property
    @abstractmethod
    def shots(self) -> int:
        """The shots of each circuit: the run option, or this route's default."""

    def shots_taken(self, shots: int) -> int:
        """The shots that the device takes of a circuit, in a job that asks for so many."""
        return shots

    def with_shots(self, shots: int) -> "Route":
        """This route with another run option `shots`, to estimate its cost."""
        other = copy.copy(self)
        other.options = {**self.options, "shots": shots}
        vars(other).pop("shots", None)  # the cached value
        return other

    def sending(self, num_jobs: int) -> AbstractContextManager[None]:
        """The context in which a run's jobs are sent."""
        return nullcontext()

    def check_options(self) -> None:  # noqa: B027
        """Refuse a run option that would not take effect."""

    def simulation(self) -> dict[str, str]:
        """A simulator's noise on the qubits in use, and its method, where those are known."""
        if not is_aer_model(self.backend):
            return {}
        from .noise import describe_simulation  # Aer is slow to load

        options = self._simulation_options()
        return describe_simulation(self.plan, self.backend, options, lambda: self._noise_model)

    def digests_of_model(self) -> dict[str, str]:
        """The noise as earlier releases recorded it on a fake backend too."""
        from .noise import noise_digests

        return noise_digests(self.plan, self._noise_model)

    def _simulation_options(self) -> dict[str, Any]:
        """Aer's Sampler holds run options of its own."""
        of_sampler = getattr(getattr(self.sampler, "options", None), "run_options", None)
        return {**(of_sampler or {}), **self.options}

    @cached_property
    def _noise_model(self) -> Any:
        from .noise import noise_model

        return noise_model(self.plan, self.backend, self._simulation_options())

    @abstractmethod
    def send(self, order: JobOrder) -> Any:
        """Submit one job, and return it."""


def chosen_seed(backend: BackendV2, options: Mapping[str, Any]) -> int | None:
    """The run option `seed_simulator`, or else the backend's own."""
    seed = options.get("seed_simulator")
    seed = getattr(backend.options, "seed_simulator", None) if seed is None else seed
    return None if seed is None or seed < 0 else int(seed)  # simulators take -1 for none


def job_seed(seed: int, order: JobOrder) -> int:
    """The user's seed for a run's first job, and an unrelated one for each other job."""
    if order.places[0] == 0:
        return seed
    return int(np.random.SeedSequence([seed, order.places[0]]).generate_state(1)[0] >> 1)
