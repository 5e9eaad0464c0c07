"""Jobs and their results, as the circuit entries that `ExperimentData.data()` would list."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from qiskit.primitives import BitArray, PrimitiveResult
from qiskit.result import Result

from .._data.outcomes import ShotBits
from .._reporting import name_some

# Our experiments write [number, total] under this key of each circuit's metadata.
JOB_KEY = "mlfast_job"
REGISTER_NAME = "c_tomo"

_UNCLASSIFIED = "holds no measured bits; run tomography with meas_level=2"


def is_job_or_result(source: Any) -> bool:
    return isinstance(source, PrimitiveResult | Result) or hasattr(source, "job_id")


def entries_of(sources: Sequence[Any]) -> list[dict[str, Any]]:
    """An entry for each circuit of the given jobs and results, waiting for unfinished jobs."""
    entries: list[dict[str, Any]] = []
    seen = set()
    for position, source in enumerate(sources):
        if isinstance(source, PrimitiveResult):
            name, read = f"result {position}", _sampler_entries(source, None)
        elif isinstance(source, Result):
            name, read = f"job {source.job_id}", _backend_entries(source)
        else:
            name, read = f"job {source.job_id()}", _job_entries(source)
        identity = id(source) if isinstance(source, PrimitiveResult | Result) else name
        if identity in seen:
            raise ValueError(f"{name} is listed twice, which would count its shots twice")
        seen.add(identity)
        try:
            entries.extend(read)
        except ValueError as error:
            raise ValueError(f"{name} {error}") from error
    return entries


def _job_entries(job: Any) -> Iterator[dict[str, Any]]:
    try:
        result = job.result()
    except Exception as error:  # every provider has failures of its own
        raise ValueError(
            f"failed or has no result ({type(error).__name__}: {error}); run it again, or pass "
            "only the other jobs to fit them as incomplete data"
        ) from error
    if isinstance(result, Result):
        yield from _backend_entries(result)
    elif isinstance(result, PrimitiveResult):
        yield from _sampler_entries(result, job)
    else:
        raise ValueError(f"returned a {type(result).__name__}, not a Sampler or backend result")


def _backend_entries(result: Result) -> Iterator[dict[str, Any]]:
    for index, circuit in enumerate(result.results or [None]):
        if circuit is None or not circuit.success:
            raise ValueError(f"failed at circuit {index} ({result.status}); run it again")
        if not hasattr(circuit.data, "counts"):
            raise ValueError(_UNCLASSIFIED)
        yield {"counts": circuit.data.counts, "metadata": (circuit.header or {}).get("metadata")}


def _sampler_entries(result: PrimitiveResult, job: Any) -> Iterator[dict[str, Any]]:
    submitted = None
    for index, pub in enumerate(result):
        # Tomography adds its register last, whatever order the result lists them in.
        registers = tuple(pub.data[name] for name in sorted(pub.data, key=REGISTER_NAME.__eq__))
        if not registers or not all(isinstance(register, BitArray) for register in registers):
            raise ValueError(_UNCLASSIFIED)
        if pub.data.size > 1:
            raise ValueError(f"sweeps parameters in circuit {index}; run one value at a time")
        metadata = pub.metadata.get("circuit_metadata")
        if not metadata and hasattr(job, "inputs"):
            submitted = submitted or job.inputs["pubs"]  # a download, so only once
            metadata = getattr(submitted[index], "circuit", None) or submitted[index][0]
            metadata = metadata.metadata
        yield {"counts": ShotBits(registers), "metadata": metadata}


def absent_job_ids(experiment_data: Any, entries: Sequence[Mapping]) -> list[str]:
    """The jobs of an `ExperimentData` that none of its entries came from."""
    present = {entry.get("job_id") for entry in entries}
    return [job_id for job_id in experiment_data.job_ids if job_id not in present]


def describe_absent_jobs(entries: Sequence[Mapping]) -> str | None:
    """Name the jobs of a split experiment that are not among the entries, if any."""
    present: dict[int, set[int]] = {}
    for mark in {tuple(entry["metadata"].get(JOB_KEY, ())) for entry in entries} - {()}:
        if len(mark) != 2 or not 1 <= mark[0] <= mark[1] < 2**63:
            raise ValueError(f'"{JOB_KEY}" must be [number, total], not {list(mark)}')
        present.setdefault(int(mark[1]), set()).add(int(mark[0]))
    absent = (
        f"job {number} of {total}"
        for total, numbers in sorted(present.items())
        for number in range(1, total + 1)
        if number not in numbers
    )
    count = sum(total - len(numbers) for total, numbers in present.items())
    if not count:
        return None
    return f"the experiment was split into jobs, and some are missing: {name_some(absent, count)}"
