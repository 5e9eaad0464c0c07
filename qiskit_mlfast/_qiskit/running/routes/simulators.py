"""The route to Aer and IBM's fake backends: simulate once, and draw each setting's shots."""

import uuid
from collections.abc import Mapping, Sequence
from functools import cached_property
from itertools import accumulate
from typing import Any

import numpy as np
from qiskit.circuit import QuantumCircuit
from qiskit.primitives import BitArray, DataBin, PrimitiveResult, SamplerPubResult
from qiskit.providers import BackendV2, JobError, JobStatus, JobV1
from qiskit_aer import AerSimulator

from ...._core.linalg.blas import Array
from ...._core.pooling import row_blocks
from ...._foreign import aer
from ...._io.jobs.backends import is_ibm_fake
from ..device_time import SAMPLER_SHOTS
from .noise import EXACT_METHODS, LocalNoise, NoShortCutError
from .route import JobOrder, Route, chosen_seed, job_seed
from .samplers import DEVICE_OPTIONS
from .simulate_once import SharedSimulation, require_small

# Aer seeds circuit c of a job with seed + 2113 c, and its shot s with that + s.
_AER_SEED_STRIDE = 2113
# Each circuit draws from its own stretch of one stream of random numbers, one number a shot.
_STRETCH = 2**48

# The name and size of each register, lowest first.
_Registers = list[tuple[str, int]]


class SimulatorRoute(Route):
    """Simulate once where that is exact and faster, and otherwise send Aer an ordinary job.

    Either way a job's result has a Sampler's form, with every shot in it.
    """

    @property
    def name(self) -> str:  # type: ignore[override]
        return "simulate_once" if self._simulations else "aer_job"

    @cached_property
    def shots(self) -> int:
        backend_shots = self.backend.options.shots
        is_unset = aer.are_default_shots(backend_shots)
        return int(self.options.get("shots") or (SAMPLER_SHOTS if is_unset else backend_shots))

    @cached_property
    def _aer_options(self) -> dict[str, Any]:
        """The run options that Aer knows."""
        return {
            name: value
            for name, value in self.options.items()
            if (value is not None or name == "noise_model") and hasattr(self.backend.options, name)
        }

    def check_options(self) -> None:
        """A device's options are taken too, without effect, so that its run can be rehearsed."""
        if self.parametrize:  # for its refusals; the first two keys may be a calibration's
            self.plan.pubs(self.plan.keys[:3], parametrize=True)
        given = {name for name, value in self.options.items() if value is not None}
        if unknown := given - {*self._aer_options, *DEVICE_OPTIONS}:
            raise ValueError(
                f"the run option {min(unknown)!r} means nothing to {self.backend.name}, so nothing "
                "was sent; remove it, or set it on a sampler that you pass as sampler="
            )
        level, kind = self.options.get("meas_level", 2), self.options.get("meas_type")
        if level != 2 or kind not in (None, "classified"):
            raise ValueError("a simulator gives only classified bits; use meas_level=2")

    @cached_property
    def _simulations(self) -> list[SharedSimulation]:
        """One for each of the plan's pieces, or none if there is no short cut."""
        method = self._aer_options.get("method", self.backend.options.method)
        if method not in EXACT_METHODS or not (every := self.plan.pieces()):
            return []
        try:
            for pieces in every:
                require_small(pieces)
            noise = LocalNoise(self._noise_model, every[0].measured)
            return [
                SharedSimulation(each, noise, len(self.plan.keys), self.shots) for each in every
            ]
        except NoShortCutError:
            return []

    @cached_property
    def _stream(self) -> np.random.SeedSequence:
        """With the circuit in it, a sweep that keeps one seed still has independent points."""
        seed = chosen_seed(self.backend, self.options)
        circuit = int(self.plan.fingerprint()["circuit"][1:], 16)
        return np.random.SeedSequence(None if seed is None else [seed, circuit])

    def send(self, order: JobOrder) -> "SimulatorJob":
        return self._draw(order) if self._simulations else self._run_on_aer(order)

    def _draw(self, order: JobOrder) -> "SimulatorJob":
        metadata = [self.plan.metadata(key) for key in order.keys]
        order.stamp(metadata)
        owners, settings = zip(*map(self.plan.setting, order.keys), strict=True)
        results: list[Any] = [None] * len(metadata)
        for owner, simulation in enumerate(self._simulations):
            body, _, measured, *_ = simulation.pieces
            rows = [row for row, each in enumerate(owners) if each == owner]
            for block in row_blocks(len(rows), max(order.shots, 2 ** len(measured)), 2**18):
                chances = simulation.probabilities(np.array([settings[i] for i in rows[block]]))
                places = [order.places[row] for row in rows[block]]
                outcomes = self._sample(chances, places, order.shots)
                if simulation.pieces.reads_twice:
                    registers = [
                        self._read_again(simulation, settings[row], place, first)
                        for row, place, first in zip(rows[block], places, outcomes, strict=True)
                    ]
                else:
                    registers = _packed_outcomes(outcomes, len(measured), _registers(body))
                for row, row_registers in zip(rows[block], registers, strict=True):
                    results[row] = _pub_result(row_registers, metadata[row], order.shots)
        return SimulatorJob(self.backend, PrimitiveResult(results, {"version": 2}))

    def _sample(self, probabilities: Array, places: Sequence[int], shots: int) -> Array:
        """(circuits, shots) outcomes, which depend on the seed and each circuit's place alone."""
        edges = probabilities.cumsum(axis=1)
        edges /= edges[:, -1:]  # exactly 1 from the last possible outcome on
        outcomes = np.empty((len(edges), shots), np.uint16)
        generator = np.random.PCG64(self._stream)
        start, uniform = generator.state, np.random.Generator(generator).random
        for row, place in enumerate(places):
            generator.state = start
            generator.advance(place * _STRETCH)
            outcomes[row] = edges[row].searchsorted(uniform(shots), side="right")
        return outcomes

    def _read_again(
        self, simulation: SharedSimulation, setting: Sequence[int], place: int, outcomes: Array
    ) -> dict[str, BitArray]:
        """Both registers of a circuit that measures twice, given the outcomes of the first."""
        chances = simulation.second_readings(setting)
        qubits = np.arange(len(chances))
        first = outcomes[:, None] >> qubits & 1
        stream = np.random.PCG64(self._stream).advance(place * _STRETCH + _STRETCH // 2)
        second = np.random.Generator(stream).random(first.shape) < chances[qubits, first]
        return {
            register.name: BitArray.from_bool_array(bits.astype(bool), "little")
            for register, bits in zip(simulation.pieces.body.cregs, (first, second), strict=True)
        }

    def _run_on_aer(self, order: JobOrder) -> "SimulatorJob":
        circuits = order.circuits(self.plan)
        options = {**self._aer_options, "shots": order.shots, "memory": True}
        if (seed := chosen_seed(self.backend, self.options)) is not None:
            options["seed_simulator"] = job_seed(seed, order)
        # Beyond 2113 shots, neighbouring circuits would share random numbers. Spacers part them.
        stride = -(-order.shots // _AER_SEED_STRIDE)
        spaced = [circuits[0].copy_empty_like()] * (stride * (len(circuits) - 1) + 1)
        spaced[::stride] = circuits
        layouts = [(each.metadata, _registers(each)) for each in circuits]
        simulator = self.backend
        if is_ibm_fake(simulator):  # whose own run would build and pass the noise of all its qubits
            simulator = AerSimulator()
            own = {name: value for name, value in self.backend.options.items() if value is not None}
            options = {**own, **options, "noise_model": self._noise_model}
        return SimulatorJob(self.backend, None, simulator.run(spaced, **options), layouts, stride)


class SimulatorJob(JobV1):
    """A simulation that is done, or an Aer job whose memory is packed on first use."""

    def __init__(
        self,
        backend: BackendV2,
        result: PrimitiveResult | None,
        aer_job: Any = None,
        layouts: Sequence[tuple[Mapping, _Registers]] = (),
        stride: int = 1,
    ) -> None:
        super().__init__(backend, str(uuid.uuid4()))
        self._result, self._aer_job, self._layouts, self._stride = result, aer_job, layouts, stride

    def submit(self) -> None:
        raise JobError("the job was submitted when it was made")

    def cancel(self) -> bool:
        return self._aer_job is not None and self._aer_job.cancel()

    def status(self) -> JobStatus:
        if (aer_job := self._aer_job) is None:
            return JobStatus.DONE
        status = aer_job.status()
        has_failed = status == JobStatus.DONE and not aer_job.result().success
        return JobStatus.ERROR if has_failed else status

    def error_message(self) -> str:
        """Why the simulation failed, or nothing."""
        if self.status() != JobStatus.ERROR:
            return ""
        try:
            return str(self._aer_job.result().status)
        except Exception as error:
            return str(error)

    def result(self, timeout: float | None = None) -> PrimitiveResult:
        """The shots of each circuit, as a Sampler gives them."""
        if (aer_job := self._aer_job) is not None:
            if not (result := aer_job.result(timeout=timeout)).success:
                raise JobError(f"Aer could not run the circuits: {result.status}")
            circuits = zip(result.results[:: self._stride], self._layouts, strict=True)
            self._result = PrimitiveResult(
                [
                    _pub_result(_packed_memory(each.data.memory, registers), metadata, each.shots)
                    for each, (metadata, registers) in circuits
                ],
                {"version": 2},
            )
            self._aer_job = None  # which frees its string for each shot
        return self._result


def _registers(circuit: QuantumCircuit) -> _Registers:
    if [bit for register in circuit.cregs for bit in register] == circuit.clbits:
        return [(register.name, register.size) for register in circuit.cregs if register.size]
    last = circuit.cregs[-1]  # the tomography's; the other bits have no register, or several
    return [("c", circuit.num_clbits - last.size), (last.name, last.size)]


def _pub_result(registers: dict[str, BitArray], metadata: Mapping, shots: int) -> SamplerPubResult:
    return SamplerPubResult(DataBin(**registers), {"shots": shots, "circuit_metadata": metadata})


def _packed_outcomes(
    outcomes: Array, width: int, registers: _Registers
) -> list[dict[str, BitArray]]:
    """For each row of outcomes, its registers: zeros in the circuit's own, then the outcomes."""
    rows, shots = outcomes.shape
    as_bytes = outcomes.astype(">u2" if width > 8 else np.uint8).view(np.uint8)
    arrays = [np.zeros((rows, shots, -(-size // 8)), np.uint8) for _, size in registers[:-1]]
    arrays.append(as_bytes.reshape(rows, shots, -1))
    return [
        {name: BitArray(a[row], size) for a, (name, size) in zip(arrays, registers, strict=True)}
        for row in range(rows)
    ]


def _packed_memory(memory: Sequence[str], registers: _Registers) -> dict[str, BitArray]:
    """Aer's hexadecimal string for each shot, as registers."""
    sizes = [size for _, size in registers]
    length = -(-sum(sizes) // 8)
    spelled = {shot: int(shot, 16).to_bytes(length, "little") for shot in set(memory)}
    raw = np.frombuffer(b"".join(map(spelled.__getitem__, memory)), np.uint8)
    bits = np.unpackbits(raw.reshape(-1, length), axis=1, bitorder="little").astype(bool)
    return {
        name: BitArray.from_bool_array(bits[:, stop - size : stop], "little")
        for (name, size), stop in zip(registers, accumulate(sizes), strict=True)
    }
