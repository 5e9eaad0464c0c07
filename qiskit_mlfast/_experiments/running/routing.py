"""Transpile a circuit once, and attach each setting's rotations to that one routing."""

from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple

from qiskit import transpile
from qiskit.circuit import Barrier, CircuitInstruction, ClassicalRegister, Measure, QuantumCircuit

from ..._data.placement import starts_and_ends
from ..._readers.jobs import REGISTER_NAME

Setting = tuple[Sequence[int] | None, Sequence[int] | None]
# For each qubit and each of its settings, the device instructions that realise it.
_Rotations = list[list[list[CircuitInstruction]]]


class Routing(NamedTuple):
    """A circuit for the device, and the device qubits where tomography begins and ends."""

    body: QuantumCircuit
    prepared: list[int]
    measured: list[int]


class Transpiler(NamedTuple):
    """A backend with the user's transpile options."""

    backend: Any
    options: dict[str, Any]

    def _onto(self, circuits: Any, qubits: Iterable[int], **overrides: Any) -> Any:
        # Scheduling pads a whole circuit, so it waits until the pieces are joined.
        options = {"num_processes": 1, **self.options, "scheduling_method": None, **overrides}
        return transpile(circuits, self.backend, initial_layout=list(qubits), **options)

    def route(
        self,
        circuit: QuantumCircuit,
        physical_qubits: Sequence[int],
        prepared: Sequence[int],
        measured: Sequence[int],
    ) -> Routing:
        # Synthesis may borrow qubits that it believes are still |0>; prepared ones are not.
        overrides = {"qubits_initially_zero": False} if prepared else {}
        body = self._onto(circuit, physical_qubits, **overrides)
        starts, ends = starts_and_ends(body)
        return Routing(body, [starts[i] for i in prepared], [ends[i] for i in measured])

    def _rotations(self, basis: Any, qubits: list[int], body: QuantumCircuit) -> _Rotations:
        if not qubits:
            return []
        layers = [
            basis.circuit([index] * len(qubits), qubits).remove_final_measurements(inplace=False)
            for index in range(basis.index_shape(qubits[:1])[0])
        ]
        rotations: _Rotations = [[] for _ in qubits]
        # Level 1 already merges one-qubit gates. Level 3 may search every placement of them.
        level = 0 if self.options.get("optimization_level") == 0 else 1
        for layer in self._onto(
            layers, qubits, optimization_level=level, qubits_initially_zero=False
        ):
            for own, wire, qubit in zip(rotations, starts_and_ends(layer)[0], qubits, strict=True):
                steps = [step for step in layer.data if step.qubits == (layer.qubits[wire],)]
                own.append([step.replace(qubits=(body.qubits[qubit],)) for step in steps])
        return rotations

    def assemble(
        self, routing: Routing, bases: tuple[Any, Any], settings: Iterable[Setting]
    ) -> list[QuantumCircuit]:
        """A circuit for each setting, measured into a last register named as stock names it."""
        body = routing.body.copy()
        body.add_register(readout := ClassicalRegister(len(routing.measured), REGISTER_NAME))
        preparations = self._rotations(bases[0], routing.prepared, body)
        rotations = self._rotations(bases[1], routing.measured, body)
        measured = [body.qubits[qubit] for qubit in routing.measured]
        barrier = CircuitInstruction(Barrier(len(measured)), measured)
        ending = [barrier] + [
            CircuitInstruction(Measure(), [qubit], [bit])
            for qubit, bit in zip(measured, readout, strict=True)
        ]
        body._append(barrier)
        circuits, opening, opened_with = [], body, None
        for prepare, measure in settings:
            if preparations and prepare != opened_with:
                opening, opened_with = body.copy_empty_like(), prepare
                _extend(opening, _steps(preparations, prepare))
                opening.barrier(routing.prepared)
                _extend(opening, body.data)
            circuits.append(opening.copy())
            _extend(circuits[-1], [*_steps(rotations, measure), *ending])
        if method := self.options.get("scheduling_method"):
            wires = range(body.num_qubits)
            return self._onto(circuits, wires, scheduling_method=method, optimization_level=0)
        return circuits


def _steps(rotations: _Rotations, setting: Sequence[int] | None) -> Iterator[CircuitInstruction]:
    if setting is None or len(setting) != len(rotations):
        raise ValueError(f"basis_indices has {setting}, but needs {len(rotations)} indices there")
    for choices, index in zip(rotations, setting, strict=True):
        if not 0 <= index < len(choices):
            raise ValueError(
                f"basis_indices has {setting}, but the basis ends at {len(choices) - 1}"
            )
        yield from choices[index]


def _extend(circuit: QuantumCircuit, steps: Iterable[CircuitInstruction]) -> None:
    for step in steps:
        circuit._append(step)  # Qiskit's documented fast path for instructions known to be valid
