"""Transpile a circuit once, and the rotations that go with that one routing.

The circuit under tomography and its rotations are transpiled apart and joined afterwards. That is
sound only for passes that keep each piece's action exact, as Qiskit's and IBM's do. Another pass
may take its input for a whole circuit, and drop a last RZ because no Z measurement could see it.
So the pieces never meet such a pass: it runs afterwards, on each finished circuit.
"""

import re
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple

from qiskit import generate_preset_pass_manager, transpile
from qiskit.circuit import (
    CONTROL_FLOW_OP_NAMES,
    CircuitInstruction,
    Delay,
    Measure,
    QuantumCircuit,
    Reset,
)
from qiskit.circuit.classical.expr import Expr
from qiskit.providers import BackendV2
from qiskit.transpiler import TranspilerError

from ..._data.placement import starts_and_ends, with_clbits
from ..._io.jobs.backends import is_bare_aer, is_ibm_device, is_known_simulator

_TARGET_ARGUMENTS = ("basis_gates", "coupling_map", "dt", "target")
_RUN_ARGUMENTS = {"callback", "num_processes", "output_name"}
# For each stage that rewrites gates, the plugins of Qiskit and IBM. Layout and routing only move
# qubits, and report where to.
_EXACT_PLUGINS = {
    "init": {"default"},
    "translation": {
        "default",
        "synthesis",
        "translator",
        "ibm_backend",
        "ibm_dynamic_and_fractional",
        "ibm_dynamic_circuits",
        "ibm_fractional",
    },
    "optimization": {"default"},
    "scheduling": {"default", "alap", "asap"},
}
_GENERIC_BASIS = ["u", "cx", "measure", "reset", "delay", *sorted(CONTROL_FLOW_OP_NAMES)]

# For each qubit and each of its settings, the device instructions that realise it.
Rotations = list[list[list[CircuitInstruction]]]


class Routing(NamedTuple):
    """A circuit for the device, and the device qubits where tomography begins and ends."""

    body: QuantumCircuit
    prepared: list[int]
    measured: list[int]


class _UnroutableError(ValueError, TranspilerError):
    """Bad input, which a program may also catch as Qiskit's error."""

    __str__ = ValueError.__str__


class Transpiler(NamedTuple):
    """A backend with the user's transpile options."""

    backend: BackendV2
    options: dict[str, Any]

    def _plugin(self, stage: str) -> str:
        """The stage's plugin: the user's choice, or else the backend's."""
        if chosen := self.options.get(f"{stage}_method"):
            return chosen
        if stage in ("translation", "scheduling") and not self.options.get(
            "ignore_backend_supplied_default_methods"
        ):
            return getattr(self.backend, f"get_{stage}_stage_plugin", lambda: None)() or "default"
        return "default"

    def _third_party_stages(self) -> list[str]:
        return [
            stage for stage, exact in _EXACT_PLUGINS.items() if self._plugin(stage) not in exact
        ]

    def whole_circuit_stages(self) -> dict[str, str]:
        """The plugin of each stage that waits for `finish`."""
        plugins = {
            stage: self._plugin(stage) for stage in [*self._third_party_stages(), "scheduling"]
        }
        return {stage: plugin for stage, plugin in plugins.items() if plugin != "default"}

    def transpile(self, circuits: Any, options: dict[str, Any]) -> Any:
        """Qiskit's `transpile`, without its 150 requests for the target.

        An `AerSimulator` answers each by building a new one, which would be most of a run's time.
        """
        is_overridden = any(options.get(name) is not None for name in _TARGET_ARGUMENTS)
        if is_bare_aer(self.backend) and not (is_overridden or self.whole_circuit_stages()):
            target = self.backend.target
            if max(options["initial_layout"]) < target.num_qubits:  # or let Qiskit say so
                return transpile(circuits, **{**options, "target": target})
        return transpile(circuits, self.backend, **options)

    def _piece(self, circuits: Any, qubits: Iterable[int], **overrides: Any) -> Any:
        """Transpile part of a circuit onto `qubits`, with exact passes alone."""
        options = {"num_processes": 1, **self.options, **overrides, "initial_layout": list(qubits)}
        if not (deferred := self.whole_circuit_stages()):
            return self.transpile(circuits, options)
        options |= {f"{stage}_method": "default" for stage in [*deferred, "scheduling"]}
        try:
            return _without_scheduling(circuits, self.backend, options)
        except TranspilerError:
            if "translation" not in deferred:
                raise
        # Only the provider's own translation reaches its gates, so route in generic ones.
        coupling = options.get("coupling_map") or self.backend.coupling_map
        options |= {"basis_gates": _GENERIC_BASIS, "coupling_map": coupling, "target": None}
        return _without_scheduling(circuits, None, options)

    @contextmanager
    def _explaining(self, circuit: QuantumCircuit) -> Iterator[None]:
        """Turn the transpiler's failure on this circuit into a refusal with the way out."""
        try:
            yield
        except TranspilerError as error:
            way_out = "use operations that it offers, on physical_qubits that it has and connects"
            if "'box'" in error.message:
                way_out = "it offers no box, so put the box's gates between barriers"
            elif found := re.search(r"\b(measure|reset)_\w+", error.message):
                way_out = f"it offers no {found[0]} on these qubits, so use {found[1]}"
            elif circuit.num_stretches and self.whole_circuit_stages():
                way_out = "leave scheduling_method out, or give each stretch a fixed duration"
            name = getattr(self.backend, "name", "the target")
            raise _UnroutableError(
                f"the circuit cannot be transpiled for {name} ({error.message}), so nothing was "
                f"sent; {way_out}"
            ) from error

    def route(
        self,
        circuit: QuantumCircuit,
        physical_qubits: Sequence[int],
        prepared: Sequence[int],
        measured: Sequence[int],
    ) -> Routing:
        # Synthesis may borrow qubits that it believes are still |0>; prepared ones are not.
        overrides = {"qubits_initially_zero": False} if prepared else {}
        is_simulator = is_known_simulator(self.backend)
        takes_no_box = is_simulator or is_ibm_device(self.backend)  # even if its target lists one
        if takes_no_box and "box" in circuit.count_ops() and "box" in self.backend.operation_names:
            circuit = unboxed(circuit)
        with self._explaining(circuit):
            body = self._piece(circuit, physical_qubits, **overrides)
        starts, ends = starts_and_ends(body)
        if is_simulator:
            _adapt_to_simulator(body)
        return Routing(body, [starts[i] for i in prepared], [ends[i] for i in measured])

    def on_device(
        self, layers: list[QuantumCircuit], qubits: list[int], body: QuantumCircuit
    ) -> Rotations:
        """Translate layers of one-qubit gates for the device's `qubits` in `body`."""
        rotations: Rotations = [[] for _ in qubits]
        # Level 1 already merges one-qubit gates. Level 3 may search every placement of them.
        level = 0 if self.options.get("optimization_level") == 0 else 1
        for layer in self._piece(
            layers, qubits, optimization_level=level, qubits_initially_zero=False
        ):
            wires = starts_and_ends(layer)[0]
            for of_qubit, wire, qubit in zip(rotations, wires, qubits, strict=True):
                steps = [step for step in layer.data if step.qubits == (layer.qubits[wire],)]
                of_qubit.append([step.replace(qubits=(body.qubits[qubit],)) for step in steps])
        return rotations

    def finish(self, circuits: list[QuantumCircuit]) -> list[QuantumCircuit]:
        """Run the stages that need whole circuits: scheduling, and any of a third party."""
        if not self.whole_circuit_stages():
            return circuits
        options = {
            "num_processes": 1,
            **self.options,
            "initial_layout": list(range(circuits[0].num_qubits)),
            "layout_method": None,
            "routing_method": "none",  # every setting keeps the one routing
        }
        if not self._third_party_stages():
            options["optimization_level"] = 0
        with self._explaining(circuits[0]):
            finished = self.transpile(circuits, options)
        # IQM's passes rebuild a circuit without the registers that nothing writes.
        return [
            new if new.clbits == old.clbits else with_clbits(new, old.clbits, old.cregs)
            for new, old in zip(finished, circuits, strict=True)
        ]


def unboxed(circuit: QuantumCircuit) -> QuantumCircuit:
    """The circuit with barriers in place of each box that does no more than group its gates."""
    flat = circuit.copy_empty_like()
    for step in circuit.data:
        box = step.operation
        if step.name == "box" and box.duration is None and not box.annotations:
            flat.barrier(step.qubits)
            flat.compose(
                unboxed(box.body), step.qubits, step.clbits, inplace=True, inline_captures=True
            )
            flat.barrier(step.qubits)
        else:
            flat.append(step)
    return flat


def _adapt_to_simulator(circuit: QuantumCircuit) -> None:
    """Replace, in place, the steps that only a device knows by those that act alike.

    IBM's `measure_2` is a measurement with other pulses. A stretch becomes a delay of no length,
    and `require_runnable` refuses it where the length would matter.
    """
    for index, step in enumerate(circuit.data):
        if step.is_standard_gate():
            continue
        if step.is_control_flow():
            blocks = [block.copy() for block in step.operation.blocks]
            for block in blocks:
                _adapt_to_simulator(block)
            operation = step.operation.replace_blocks(blocks)
        elif found := re.fullmatch(r"(measure|reset)_\d+", step.name):
            operation = Measure() if found[1] == "measure" else Reset()
        elif (
            step.name == "delay"
            and isinstance(step.operation.duration, Expr)
            and circuit.num_stretches
        ):
            operation = Delay(0)
        else:
            continue
        circuit.data[index] = step.replace(operation=operation)


def _without_scheduling(circuits: Any, backend: BackendV2 | None, options: dict[str, Any]) -> Any:
    """`transpile` less its last stage, which would refuse a delay off the time grid."""
    running = {key: value for key, value in options.items() if key in _RUN_ARGUMENTS}
    unknown = _RUN_ARGUMENTS | {"ignore_backend_supplied_default_methods"}
    building = {key: value for key, value in options.items() if key not in unknown}
    passes = generate_preset_pass_manager(backend=backend, **building)
    passes.scheduling = None
    return passes.run(circuits, **running)
