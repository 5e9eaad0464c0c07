"""The circuits of one tomography: plain ones, or one with a row of angles for each setting."""

from collections.abc import Iterable, Sequence
from contextlib import suppress
from functools import cached_property
from itertools import groupby
from typing import Any

import numpy as np
from qiskit.circuit import (
    Barrier,
    CircuitInstruction,
    ClassicalRegister,
    Measure,
    Parameter,
    ParameterVector,
    QuantumCircuit,
)
from qiskit.exceptions import QiskitError
from qiskit.quantum_info import Operator
from qiskit.synthesis import OneQubitEulerDecomposer

from ..._core.linalg.blas import Array
from ..._data.labels import are_standard, plain_bases
from ..._data.placement import acted_on, on_wires
from ..._io.jobs.bases import local_bases_of
from ..._io.jobs.circuit_metadata import (
    BASES_KEY,
    BITS_KEY,
    CIRCUIT_KEY,
    GROUPS_KEY,
    RANDOMIZED_KEY,
    REGISTER_NAME,
    REGISTERS_KEY,
    SWEEP_KEY,
    describe_sweep,
    register_bits,
)
from .fingerprints import describe_steps, digest, gates_digest
from .plans import Pieces, Pub
from .routing import Rotations, Routing, Transpiler

Setting = tuple[tuple[int, ...], tuple[int, ...]]


class _BasisGates:
    """The gates of an experiment's preparations, or of its measurements, on the device's qubits.

    A setting is one index into the basis for each qubit, and `size` is how many a qubit has.
    """

    def __init__(
        self, transpiler: Transpiler, basis: Any, qubits: list[int], body: QuantumCircuit
    ) -> None:
        self._transpiler, self._basis, self._qubits, self._body = transpiler, basis, qubits, body
        self.size = basis.index_shape(qubits[:1])[0] if qubits else 0

    def _layer(self, index: int, qubits: list[int]) -> QuantumCircuit:
        return self._basis.circuit([index] * len(qubits), qubits).remove_final_measurements(
            inplace=False
        )

    @cached_property
    def rotations(self) -> Rotations:
        layers = [self._layer(index, self._qubits) for index in range(self.size)]
        return self._transpiler.on_device(layers, self._qubits, self._body) if layers else []

    def checked(self, indices: Sequence[int] | None) -> tuple[int, ...]:
        if not self._qubits:
            return ()
        if indices is None or len(indices) != len(self._qubits):
            raise ValueError(
                f"basis_indices has {indices}, but needs {len(self._qubits)} indices there"
            )
        if not 0 <= min(indices) <= max(indices) < self.size:
            raise ValueError(f"basis_indices has {indices}, but the basis ends at {self.size - 1}")
        return tuple(map(int, indices))

    def steps(self, indices: tuple[int, ...], first: int = 0) -> list[CircuitInstruction]:
        """Those of the qubits that `indices` reaches, from the `first` on."""
        pairs = zip(self.rotations[first:], indices[first:], strict=False)
        return [step for by_index, index in pairs for step in by_index[index]]

    def longest(self) -> tuple[int, ...]:
        """For each qubit, the setting with the most gates."""
        return tuple(int(np.argmax(list(map(len, by_index)))) for by_index in self.rotations)

    def described(self) -> list[Any]:
        return [
            [describe_steps(steps, self._body) for steps in by_index] for by_index in self.rotations
        ]

    def parametrised_steps(
        self, parameters: Sequence[Parameter], prepares: bool
    ) -> list[CircuitInstruction]:
        """Any rotation, less the turn about Z that |0> or a measurement would not notice.

        Each qubit takes two parameters a and b. In time order, a preparation is SX, RZ(a), SX,
        RZ(b), and a measurement's rotation RZ(a), SX, RZ(b), SX.
        """
        layer = QuantumCircuit(len(self._qubits))
        for qubit, (first, second) in enumerate(
            zip(parameters[::2], parameters[1::2], strict=True)
        ):
            for angle in (first, second):
                if prepares:
                    layer.sx(qubit)
                layer.rz(angle, qubit)
                if not prepares:
                    layer.sx(qubit)
        if not self._qubits:
            return []
        rotations = self._transpiler.on_device([layer], self._qubits, self._body)
        return [step for (steps,) in rotations for step in steps]

    def angles(self, indices: Array, prepares: bool) -> Array:
        """The parameters of `parametrised_steps`: indices (rows, qubits) -> (rows, 2 qubits)."""
        table = np.empty((len(self._qubits), self.size, 2))
        for place, index in np.ndindex(table.shape[:2]):
            try:
                unitary = Operator(self._layer(index, [self._qubits[place]])).data
            except QiskitError:
                raise ValueError(
                    f"parametrize needs a basis of gates, and {self._basis.name!r} is not one"
                ) from None
            # U(theta, phi, lam) = RZ(phi + pi) SX RZ(theta + pi) SX RZ(lam), up to a phase.
            theta, phi, lam = OneQubitEulerDecomposer("U").angles(unitary)
            table[place, index] = (theta + np.pi, phi + np.pi) if prepares else (lam, theta + np.pi)
        return table[np.arange(len(self._qubits)), indices].reshape(len(indices), -1)


class TomographyPlan:
    """Each setting's rotations around one routed circuit, measured into a last register."""

    def __init__(
        self,
        transpiler: Transpiler,
        routing: Routing,
        bases: tuple[Any, Any],
        settings: Iterable[tuple[Any, Any]],
        name: str,
        metadata: dict[str, Any],
        job_metadata: dict[str, Any],
    ) -> None:
        self._job_metadata = job_metadata
        self._transpiler, self._routing, self._name = transpiler, routing, name
        # A circuit's time and memory grow with its width, and wires beyond those used mean nothing.
        width = 1 + max(*acted_on(routing.body), *routing.prepared, *routing.measured, 0)
        self._body = body = on_wires(routing.body, range(width))
        body.metadata = {}
        first_bit = body.num_clbits
        body.add_register(readout := ClassicalRegister(len(routing.measured), REGISTER_NAME))
        self._prepare = _BasisGates(transpiler, bases[0], routing.prepared, body)
        self._measure = _BasisGates(transpiler, bases[1], routing.measured, body)
        self.keys: list[Setting] = [
            (self._prepare.checked(p), self._measure.checked(m)) for p, m in settings
        ]
        measured = [body.qubits[qubit] for qubit in routing.measured]
        barrier = CircuitInstruction(Barrier(len(measured)), measured)
        self._ending = [barrier] + [
            CircuitInstruction(Measure(), [qubit], [bit])
            for qubit, bit in zip(measured, readout, strict=True)
        ]
        body._append(barrier)
        # The bases and qubits travel with each circuit, so that its job can be read on its own.
        self._metadata = {
            **metadata,
            "clbits": list(range(first_bit, body.num_clbits)),
            "m_basis": bases[1].name,
            "m_qubits": [int(qubit) for qubit in routing.measured],
            CIRCUIT_KEY: gates_digest(routing.body),
        }
        if routing.prepared:
            self._metadata["p_basis"] = bases[0].name
        sides = [("prepare", bases[0], routing.prepared), ("measure", bases[1], routing.measured)]
        for side, basis, qubits in sides:
            # A basis that is no product is for stock's fitters, which have the experiment.
            with suppress(ValueError, QiskitError):
                if qubits and not are_standard(by_qubit := local_bases_of(basis, side, qubits)):
                    self._metadata.setdefault(BASES_KEY, {})[side] = plain_bases(by_qubit, side)
        if first_bit:
            self._metadata[REGISTERS_KEY] = [register.name for register in body.cregs]
            self._metadata[BITS_KEY] = register_bits(body, body.cregs[:-1])

    def _opening(self, steps: list[CircuitInstruction]) -> QuantumCircuit:
        """The body after these preparations. It may be the body itself, so callers copy it."""
        if not self._routing.prepared:
            return self._body
        opening = _extended(self._body.copy_empty_like(), steps)
        opening.barrier(self._routing.prepared)
        return _extended(opening, self._body.data)

    def _circuits(self, keys: Sequence[Setting]) -> list[QuantumCircuit]:
        circuits = []
        for prepare, run in groupby(keys, key=lambda key: key[0]):
            opening = self._opening(self._prepare.steps(prepare))
            # Copying a step is quicker than adding it, and neighbours differ in the last qubits.
            for start, alike in groupby((m for _, m in run), key=lambda m: m[:-2]):
                shared = _extended(opening.copy(), self._measure.steps(start))
                *others, last = (self._measure.steps(m, len(start)) + self._ending for m in alike)
                circuits += [_extended(shared.copy(), steps) for steps in others]
                circuits.append(_extended(shared, last))
        circuits = self._transpiler.finish(circuits)
        for circuit, (prepare, measure) in zip(circuits, keys, strict=True):
            circuit.name = f"{self._name}_{measure}" + (f"_{prepare}" if prepare else "")
            circuit.metadata = self.metadata((prepare, measure))
        circuits[0].metadata.update(self._job_metadata)
        return circuits

    @cached_property
    def _template(self) -> QuantumCircuit:
        split = 2 * len(self._routing.prepared)
        parameters = ParameterVector("angle", split + 2 * len(self._routing.measured))
        opening = self._opening(self._prepare.parametrised_steps(parameters[:split], True))
        closing = self._measure.parametrised_steps(parameters[split:], False) + self._ending
        return self._transpiler.finish([_extended(opening.copy(), closing)])[0]

    def _sweep(self, keys: Sequence[Setting]) -> Pub:
        """One parametrised circuit, with a row of angles for each of these settings."""
        if max(self._prepare.size, self._measure.size) > 256:
            raise ValueError("parametrize takes at most 256 settings a qubit")
        prepare, measure = (np.array(side, np.intp) for side in zip(*keys, strict=True))
        circuit = self._template.copy(self._name)
        circuit.metadata = {
            **self._metadata,
            **self._job_metadata,
            SWEEP_KEY: describe_sweep(prepare, measure),
        }
        angles = self._prepare.angles(prepare, True), self._measure.angles(measure, False)
        return Pub(circuit, np.hstack(angles))

    def pubs(self, keys: Sequence[Setting], parametrize: bool = False) -> list[Pub]:
        return [self._sweep(keys)] if parametrize else list(map(Pub, self._circuits(keys)))

    @cached_property
    def _longest(self) -> QuantumCircuit:
        return self._circuits([(self._prepare.longest(), self._measure.longest())])[0]

    def longest(self) -> QuantumCircuit:
        return self._longest

    def metadata(self, key: Setting) -> dict[str, Any]:
        prepare, measure = key
        metadata = {**self._metadata, "m_idx": list(measure)}
        if prepare:
            metadata["p_idx"] = list(prepare)
        if key == self.keys[-1]:  # for the routes that build no circuits
            metadata.update(self._job_metadata)
        return metadata

    def pieces(self) -> list[Pieces] | None:
        if self._transpiler.whole_circuit_stages():
            return None
        _, prepared, measured = self._routing
        sides = self._prepare.rotations, self._measure.rotations
        return [Pieces(self._body, prepared, measured, *sides)]

    def setting(self, key: Setting) -> tuple[int, tuple[int, ...]]:
        return 0, key[0] + key[1]

    def fingerprint(self) -> dict[str, str]:
        return {
            "prepared qubits": str(list(map(int, self._routing.prepared))),
            "measured qubits": str(self._metadata["m_qubits"]),
            "circuit": digest(describe_steps(self._body.data, self._body)),
            "bases": digest([self._prepare.described(), self._measure.described()]),
            "scheduling and transpiler plugins": str(self._transpiler.whole_circuit_stages()),
            "conditioned bits": str(list(map(int, self._metadata["cond_clbits"] or ()))),
            "groups": digest(self._metadata.get(GROUPS_KEY)),
            **({"target": digest(self._job_metadata)} if self._job_metadata else {}),
            **({"settings": draw} if (draw := self._metadata.get(RANDOMIZED_KEY)) else {}),
        }


def _extended(circuit: QuantumCircuit, steps: Iterable[CircuitInstruction]) -> QuantumCircuit:
    for step in steps:
        circuit._append(step)  # Qiskit's documented fast path for instructions known to be valid
    return circuit
