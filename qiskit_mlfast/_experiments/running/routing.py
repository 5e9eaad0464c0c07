"""Transpile a circuit once, and the rotations that go with that one routing."""

from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

from qiskit import generate_preset_pass_manager, transpile
from qiskit.circuit import CircuitInstruction, QuantumCircuit

from ..._data.placement import starts_and_ends

_RUN_ARGUMENTS = {"callback", "num_processes", "output_name"}

# For each qubit and each of its settings, the device instructions that realise it.
Rotations = list[list[list[CircuitInstruction]]]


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
        options = {"num_processes": 1, **self.options, **overrides, "initial_layout": list(qubits)}
        if not options.get("scheduling_method") or "scheduling_method" in overrides:
            return transpile(circuits, self.backend, **options)
        # Without a method, Qiskit's scheduling stage would still refuse a delay off the time grid.
        running = {key: options.pop(key) for key in options.keys() & _RUN_ARGUMENTS}
        options.pop("ignore_backend_supplied_default_methods", None)
        passes = generate_preset_pass_manager(backend=self.backend, **options)
        passes.scheduling = None
        return passes.run(circuits, **running)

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

    def on_device(
        self, layers: list[QuantumCircuit], qubits: list[int], body: QuantumCircuit
    ) -> Rotations:
        """Translate layers of one-qubit gates for the device's `qubits` in `body`."""
        rotations: Rotations = [[] for _ in qubits]
        # Level 1 already merges one-qubit gates. Level 3 may search every placement of them.
        level = 0 if self.options.get("optimization_level") == 0 else 1
        for layer in self._onto(
            layers, qubits, optimization_level=level, qubits_initially_zero=False
        ):
            for own, wire, qubit in zip(rotations, starts_and_ends(layer)[0], qubits, strict=True):
                steps = [step for step in layer.data if step.qubits == (layer.qubits[wire],)]
                own.append([step.replace(qubits=(body.qubits[qubit],)) for step in steps])
        return rotations

    def schedule(self, circuits: list[QuantumCircuit]) -> list[QuantumCircuit]:
        """Pad whole circuits, if the options ask for that."""
        if method := self.options.get("scheduling_method"):
            wires = range(circuits[0].num_qubits)
            return self._onto(circuits, wires, scheduling_method=method, optimization_level=0)
        return circuits
