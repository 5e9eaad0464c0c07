"""What a run costs on the device, and so how much of it one job may hold.

A job is bounded in its executions (circuits x shots), in its time, and on IBM's devices in its
gates. The bounds on executions and gates are those of IBM's guide "Job limits",
https://quantum.cloud.ibm.com/docs/guides/job-limits. A job's time is estimated as

    SECONDS_PER_JOB + executions x (the repetition delay + the circuit's length).
"""

from collections import Counter
from collections.abc import Mapping, Sequence
from numbers import Real
from typing import Any, NamedTuple

from qiskit.circuit import CONTROL_FLOW_OP_NAMES, CircuitInstruction, QuantumCircuit
from qiskit.providers import BackendV2
from qiskit.transpiler import Target

from ..._data.placement import operations_on_wires
from ..._io.aliases import SamplerLike

MAX_EXECUTIONS = 10_000_000
LONGEST_JOB_SECONDS = 3 * 3600
SECONDS_PER_JOB = 2.0
SAMPLER_SHOTS = 4096  # the default of IBM's Sampler
# The estimate leaves out resets and the loading of circuits, so a job gets this share of its limit.
_SHARE_OF_LIMIT = 2 / 3
_USUAL_REP_DELAY = 250e-6
_TIME_UNITS = {"s": 1.0, "ms": 1e-3, "us": 1e-6, "ns": 1e-9, "ps": 1e-12}

# The most that one job may hold, after the Sampler has added gates of its own.
_GATE_LIMITS = {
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


def number_at(holder: object, path: str) -> Any:
    """A sampler's or backend's number at `path`; None if it is absent, unset or "auto"."""
    for name in path.split("."):
        holder = getattr(holder, name, None)
    return holder if isinstance(holder, Real) else None


def is_twirled(sampler: SamplerLike | None) -> bool:
    return any(
        number_at(sampler, f"options.twirling.enable_{each}") for each in ("gates", "measure")
    )


def shots_after_twirling(shots: int, sampler: SamplerLike | None) -> int:
    """The shots of each circuit, which twirling rounds up or overrides."""
    if not is_twirled(sampler):
        return shots
    randomisations = number_at(sampler, "options.twirling.num_randomizations")
    shots_each = number_at(sampler, "options.twirling.shots_per_randomization")
    shots_each = shots_each or (
        -(-shots // randomisations) if randomisations else max(64, -(-shots // 32))
    )
    return shots_each * (randomisations or -(-shots // shots_each))


def _step_seconds(step: CircuitInstruction, qubits: tuple[int, ...], target: Target) -> float:
    if step.is_control_flow():
        return max(_seconds(block, qubits, target) for block in step.operation.blocks)
    if step.name == "delay":
        length, unit = step.operation.duration, step.operation.unit
        scale = (target.dt or 0.0) if unit == "dt" else _TIME_UNITS.get(unit)
        return float(length) * scale if scale else 0.0  # a stretch takes no time of its own
    return getattr(target.get(step.name, {}).get(qubits), "duration", None) or 0.0


def _seconds(circuit: QuantumCircuit, wires: Sequence[int], target: Target) -> float:
    """The length of the circuit's longest path, with what the target does not know as 0."""
    ends: dict[Any, float] = {}
    wire_of = dict(zip(circuit.qubits, wires, strict=True))
    for step in circuit.data:
        qubits = tuple(wire_of[qubit] for qubit in step.qubits)
        bits = (*step.qubits, *step.clbits)
        start = max((ends.get(bit, 0.0) for bit in bits), default=0.0)
        ends.update(dict.fromkeys(bits, start + _step_seconds(step, qubits, target)))
    return max(ends.values(), default=0.0)


def seconds_per_shot(
    circuit: QuantumCircuit, backend: BackendV2, sampler: SamplerLike | None, options: Mapping
) -> float:
    """The repetition delay plus the circuit's length."""
    delays = (
        options.get("rep_delay"),
        number_at(sampler, "options.execution.rep_delay"),
        number_at(backend, "default_rep_delay"),
        _USUAL_REP_DELAY,
    )
    length = _seconds(circuit, range(circuit.num_qubits), backend.target)
    return next(delay for delay in delays if delay is not None) + length


def max_execution_time(sampler: SamplerLike | None, options: Mapping) -> float | None:
    """The user's limit on the seconds of each job."""
    paths = ["options.max_execution_time", "options.environment.max_execution_time"]
    limits = [options.get("max_execution_time"), *(number_at(sampler, path) for path in paths)]
    return next(filter(None, limits), None)


def seconds_allowed(sampler: SamplerLike | None, options: Mapping) -> float:
    """How long a job may run before the service cancels it."""
    return min(max_execution_time(sampler, options) or LONGEST_JOB_SECONDS, LONGEST_JOB_SECONDS)


class Cost(NamedTuple):
    """What each circuit of a run takes."""

    shots: int
    seconds: float

    def circuits_per_job(self, max_executions: int | None, allowed: float) -> int:
        """How many such circuits fit within these executions and the `allowed` seconds."""
        if max_executions is not None and self.shots > max_executions:
            raise ValueError(
                f"{self.shots:,} shots of one circuit exceed max_executions={max_executions:,}; "
                "lower shots, or raise that experiment option"
            )
        if SECONDS_PER_JOB + self.seconds > allowed:
            raise ValueError(
                f"a job of one circuit would take about {SECONDS_PER_JOB + self.seconds:,.1f} s, "
                f"and the service cancels it after {allowed:,} s; lower shots, or raise "
                "max_execution_time"
            )
        usable_seconds = _SHARE_OF_LIMIT * allowed - SECONDS_PER_JOB
        by_time = max(1, int(usable_seconds / max(self.seconds, 1e-9)))
        if max_executions is None:
            return by_time
        return min(by_time, int(max_executions // self.shots))


def _gate_counts(
    circuit: QuantumCircuit, sampler: SamplerLike | None, parametrize: bool
) -> dict[str, int]:
    """An upper bound on what one circuit adds to each of the `_GATE_LIMITS`."""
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
    return dict(zip(_GATE_LIMITS, sizes, strict=True))


def circuits_within_gate_limits(
    circuit: QuantumCircuit, sampler: SamplerLike | None, parametrize: bool
) -> int:
    """How many circuits like this one a job may hold. Each row of angles counts as a circuit."""
    sizes = _gate_counts(circuit, sampler, parametrize)
    for what, size in sizes.items():
        if size > _GATE_LIMITS[what]:
            raise ValueError(
                f"one circuit has about {size:,} {what}, and IBM's service takes "
                f"{_GATE_LIMITS[what]:,} in a job; shorten the circuit"
            )
    return min(_GATE_LIMITS[what] // size for what, size in sizes.items() if size)
