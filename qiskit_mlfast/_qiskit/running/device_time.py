"""What a run costs on the device, and so how much of it one job may hold."""

from collections.abc import Mapping, Sequence
from numbers import Real
from typing import Any, NamedTuple

from qiskit.circuit import QuantumCircuit

MAX_EXECUTIONS = 10_000_000
LONGEST_JOB_SECONDS = 3 * 3600
SECONDS_PER_JOB = 2.0
SAMPLER_SHOTS = 4096  # the default of IBM's Sampler
# The estimate leaves out resets and the loading of circuits, so a job gets this share of its limit.
_SHARE_OF_LIMIT = 2 / 3
_USUAL_REP_DELAY = 250e-6
_TIME_UNITS = {"s": 1.0, "ms": 1e-3, "us": 1e-6, "ns": 1e-9, "ps": 1e-12}


def number_at(holder: Any, path: str) -> Any:
    """A sampler's or backend's number at `path`; None if it is absent, unset or "auto"."""
    for name in path.split("."):
        holder = getattr(holder, name, None)
    return holder if isinstance(holder, Real) else None


def is_twirled(sampler: Any) -> bool:
    return any(
        number_at(sampler, f"options.twirling.enable_{each}") for each in ("gates", "measure")
    )


def shots_after_twirling(shots: int, sampler: Any) -> int:
    """The shots of each circuit, which twirling rounds up or overrides."""
    if not is_twirled(sampler):
        return shots
    rounds = number_at(sampler, "options.twirling.num_randomizations")
    each = number_at(sampler, "options.twirling.shots_per_randomization")
    each = each or (-(-shots // rounds) if rounds else max(64, -(-shots // 32)))
    return each * (rounds or -(-shots // each))


def _step_seconds(step: Any, qubits: tuple[int, ...], target: Any) -> float:
    if step.is_control_flow():
        return max(_seconds(block, qubits, target) for block in step.operation.blocks)
    if step.name == "delay":
        length, unit = step.operation.duration, step.operation.unit
        scale = (target.dt or 0.0) if unit == "dt" else _TIME_UNITS.get(unit)
        return float(length) * scale if scale else 0.0  # a stretch takes no time of its own
    return getattr(target.get(step.name, {}).get(qubits), "duration", None) or 0.0


def _seconds(circuit: QuantumCircuit, wires: Sequence[int], target: Any) -> float:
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
    circuit: QuantumCircuit, backend: Any, sampler: Any, options: Mapping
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


def seconds_allowed(sampler: Any, options: Mapping) -> float:
    """How long a job may run before the service cancels it."""
    paths = ["options.max_execution_time", "options.environment.max_execution_time"]
    limits = [options.get("max_execution_time"), *(number_at(sampler, path) for path in paths)]
    return min(next(filter(None, limits), LONGEST_JOB_SECONDS), LONGEST_JOB_SECONDS)


class Cost(NamedTuple):
    """What each circuit of a run takes."""

    shots: int
    seconds: float

    def circuits_per_job(self, max_executions: int | None, allowed: float) -> int:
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
        by_time = max(
            1, int((_SHARE_OF_LIMIT * allowed - SECONDS_PER_JOB) / max(self.seconds, 1e-9))
        )
        return (
            by_time if max_executions is None else min(by_time, int(max_executions // self.shots))
        )
