"""The circuit entries of tomography experiments, read without importing qiskit_experiments."""

from collections.abc import Iterator, Mapping, Sequence
from numbers import Integral
from typing import Any, NamedTuple

from .._data.labels import BASIS_LETTERS, MEASURE_LETTERS, MINIMAL_PREPARE_LETTERS, PREPARE_LETTERS
from .._data.records import Record, Source
from .._reporting import warn
from .jobs import absent_job_ids, describe_absent_jobs, entries_of

Child = int | Sequence[int] | None


class _Part(NamedTuple):
    """One experiment's share of a circuit."""

    path: tuple[int, ...]
    metadata: Mapping
    clbits: Sequence[int] | None  # the circuit's bit for each of the experiment's own
    counts: Any


def is_experiment_data(source: Any) -> bool:
    return hasattr(source, "analysis_results") and hasattr(source, "job_ids")


def from_experiment_data(data: Any, child: Child) -> Source:
    """Read an `ExperimentData`, waiting for any job whose data has not arrived."""
    entries = data.data()
    jobs = {job.job_id(): job for job in data.jobs() if job is not None}
    absent = absent_job_ids(data, entries)
    if lost := [job_id for job_id in absent if job_id not in jobs]:
        raise ValueError(
            f"there is no data from job {', '.join(lost)}; add it, or pass experiment_data.data() "
            "to fit the rest as incomplete data"
        )
    return from_circuit_entries(entries + entries_of([jobs[i] for i in absent]), child, data)


def from_circuit_entries(entries: Sequence[Any], child: Child, data: Any = None) -> Source:
    """Read entries like those of `ExperimentData.data()`, whole or trimmed of "metadata"."""
    for number, entry in enumerate(entries, 1):
        if not isinstance(entry, Mapping) or "counts" not in entry:
            raise ValueError(f'record {number} has no "counts"')
    entries = [{**entry, "metadata": entry.get("metadata") or entry} for entry in entries]
    try:
        parts = [
            part
            for entry in entries
            for part in _split((), entry["metadata"], None, entry["counts"])
        ]
        if absent := describe_absent_jobs(entries):
            warn(absent)
        parts = _choose(parts, child)
        facts = {**_experiment_facts(data, parts[0].path), **parts[0].metadata}
        qubits = {tuple(part.metadata.get("m_qubits", facts.get("m_qubits", ()))) for part in parts}
        if len(qubits) > 1:
            raise ValueError("the jobs measured different qubits; load each experiment on its own")
        return Source(_records(parts, facts), qubits.pop() or None)
    except (AttributeError, IndexError, KeyError, TypeError) as error:
        raise ValueError(
            f"the circuit metadata is not as qiskit-experiments writes it ({error!r}); m_idx, "
            "p_idx and clbits must be lists of integers"
        ) from error


def _split(
    path: tuple[int, ...], metadata: Mapping, clbits: Sequence[int] | None, counts: Any
) -> Iterator[_Part]:
    if "composite_index" not in metadata:
        yield _Part(path, metadata, clbits, counts)
        return
    for position, index in enumerate(metadata["composite_index"]):
        own = clbits
        if "composite_clbits" in metadata:
            own = _within(clbits, metadata["composite_clbits"][position])
        yield from _split((*path, index), metadata["composite_metadata"][position], own, counts)


def _within(outer: Sequence[int] | None, bits: Sequence[int]) -> tuple[int, ...]:
    return tuple(bits) if outer is None else tuple(outer[bit] for bit in bits)


def _choose(parts: list[_Part], child: Child) -> list[_Part]:
    """The parts of the one tomography experiment that `child` points to."""
    prefix = () if child is None else tuple(child) if isinstance(child, Sequence) else (child,)
    paths = sorted({part.path for part in parts if "m_idx" in part.metadata})
    if not paths:
        raise ValueError(
            'no record says what it measured: each needs "measure", or the "m_idx" that a '
            "tomography experiment writes in a circuit's metadata"
        )
    chosen = [path for path in paths if path[: len(prefix)] == prefix]
    if len(chosen) != 1:
        options = [f"child={path[0] if len(path) == 1 else path or None}" for path in paths]
        problem = "several tomography experiments" if chosen else f"no tomography at child={child}"
        raise ValueError(
            f"the data holds {problem}; pick one with load(..., {' or '.join(options)})"
        )
    if child is None and any("state_label" in part.metadata for part in parts):
        path = chosen[0]
        warn(
            "the data includes a readout calibration, which is applied only if you pass it as "
            f"readout=; load(..., child={path[0] if len(path) == 1 else path}) does not warn"
        )
    return [part for part in parts if part.path == chosen[0]]


def _experiment_facts(data: Any, path: tuple[int, ...]) -> dict[str, Any]:
    """The qubits and bases that an `ExperimentData` knows and stock's circuits do not record."""
    if data is None:
        return {}
    metadata, experiment = data.metadata, data.experiment
    for index in path:
        metadata = metadata["component_metadata"][index] if "component_metadata" in metadata else {}
        experiment = experiment and experiment.component_experiment(index)
    arguments = experiment.config().kwargs if experiment else {}
    facts = {"m_qubits": metadata.get("m_qubits", ())}
    for key, argument in [("m_basis", "measurement_basis"), ("p_basis", "preparation_basis")]:
        if arguments.get(argument):
            facts[key] = arguments[argument].name
    return facts


def _letters(basis: str | None, default: str) -> str:
    if basis is not None and basis not in BASIS_LETTERS:
        raise ValueError(
            f"the experiment used the basis {basis!r}, and load reads only the Pauli bases; "
            "analyse it with FastTomographyAnalysis"
        )
    return default if basis is None else BASIS_LETTERS[basis]


def _label(indices: Sequence[int], letters: str, key: str) -> str:
    if not set(indices) <= set(range(len(letters))):
        raise ValueError(
            f"{key} {indices!r} is outside the Pauli basis, whose indices run from 0 to "
            f"{len(letters) - 1}; analyse other bases with FastTomographyAnalysis"
        )
    return "".join([letters[index] for index in reversed(indices)])


def _records(parts: list[_Part], facts: Mapping) -> list[Record]:
    six_states = any(max(part.metadata.get("p_idx") or [0]) > 3 for part in parts)
    guess = PREPARE_LETTERS if six_states else MINIMAL_PREPARE_LETTERS
    if facts.get("cond_clbits"):
        warn(
            "the experiment conditions on classical bits, and load averages over them; "
            "FastTomographyAnalysis gives the components"
        )
    records = []
    for part in parts:
        known = {**facts, **part.metadata}
        measure = _label(
            part.metadata["m_idx"], _letters(known.get("m_basis"), MEASURE_LETTERS), "m_idx"
        )
        prepare = _label(
            part.metadata.get("p_idx") or [], _letters(known.get("p_basis"), guess), "p_idx"
        )
        clbits = part.metadata.get("clbits")
        clbits = _within(part.clbits, clbits) if clbits else part.clbits
        if clbits is not None and not (
            len(set(clbits)) == len(clbits) == len(measure)
            and all(isinstance(bit, Integral) and 0 <= int(bit) < 2**20 for bit in clbits)
        ):
            raise ValueError(f"setting {measure}: clbits {clbits} must name a bit for each qubit")
        records.append(Record(prepare, measure, part.counts, tuple(clbits) if clbits else None))
    return records
