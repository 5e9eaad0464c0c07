"""Jobs and their results, as the circuit entries that `ExperimentData.data()` would list."""

import re
import time
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from typing import Any, NamedTuple

from qiskit.primitives import BitArray, PrimitiveResult
from qiskit.result import Result

from ..._data.rows import MOCK_WARNING
from ..._data.shot_bits import Register, ShotBits
from ..._reporting import name_some, warn
from .backend_results import header_of, noted_metadata, restored
from .backends import backend_of, is_ibm_device, is_ibm_mock, is_known_simulator
from .circuit_metadata import (
    JOB_KEY,
    REGISTER_NAME,
    REGISTERS_KEY,
    RUN_KEY,
    expand_sweep,
    has_setting,
    innermost,
)
from .entries import PackedEntry, with_metadata
from .held import downloaded_once, each_circuit_once
from .twirls import TWIRLS_KEY, randomisations_in, randomisations_sent

# Seconds to wait before each further attempt at a download.
RETRY_PAUSES = (0.1, 0.5, 2.0)
NO_METADATA = (
    "has no tomography metadata (m_idx) in its circuits; only the jobs of a tomography experiment "
    "say what they measured, and for an older result file that may take its info file too. If the "
    "provider dropped the metadata, pass all the run's jobs, in the order in which they were sent, "
    "to that experiment's resume"
)
_UNCLASSIFIED = "holds no measured bits; run tomography with meas_level=2"


class SavedResult(NamedTuple):
    """A result that was read from a file or from its JSON."""

    name: str
    content: PrimitiveResult | Result
    identity: Any  # equal for two copies of one file


def is_job(source: object) -> bool:
    return callable(getattr(source, "job_id", None))


def is_job_or_result(source: object) -> bool:
    return isinstance(source, PrimitiveResult | Result | SavedResult) or is_job(source)


def entries_of(sources: Sequence[Any], of_a_run: bool = False) -> list[dict[str, Any]]:
    """An entry for each circuit of the given jobs and results, waiting for unfinished jobs.

    Only the jobs `of_a_run`'s `ExperimentData` get back the metadata that their provider lost.
    Bare ones must read the same way tomorrow, when they have been looked up by their ids.
    """
    entries: list[dict[str, Any]] = []
    identity: Any
    seen = set()
    for position, source in enumerate(sources):
        job = source if is_job(source) else None
        if isinstance(source, SavedResult):
            name, identity = source.name, source.identity
        elif job:
            name = identity = f"job {job.job_id()}"
        else:
            name = f"job {source.job_id}" if isinstance(source, Result) else f"result {position}"
            identity = id(source)
        if identity in seen:
            raise ValueError(f"{name} is listed twice, which would count its shots twice")
        seen.add(identity)
        try:
            sent = noted_metadata(job) if of_a_run else None
            of_source = result_entries(download(job) if job else source, job, sent)
            if of_source and not any(has_setting(entry["metadata"]) for entry in of_source):
                raise ValueError(NO_METADATA)
        except ValueError as error:
            raise ValueError(f"{name} {error}") from error
        for entry in of_source:  # which tells apart the runs that do not name themselves
            entry["job_id"] = entry.get("job_id") or name.removeprefix("job ")
        entries += of_source
    return entries


def warn_of_mock_jobs(jobs: Iterable[Any]) -> None:
    backends = (backend_of(job) for job in jobs if hasattr(type(job), "primitive_id"))
    if mock := next(filter(is_ibm_mock, backends), None):
        warn(MOCK_WARNING.format(mock.name))


def warn_of_simulated_jobs(jobs: Collection[Any]) -> None:
    """Warn of jobs that IBM's Sampler simulated in place of a backend, as it does for stock."""
    warn_of_mock_jobs(jobs)
    for job in jobs:
        backend = backend_of(job) if getattr(job, "primitive_id", None) == "executor" else None
        if backend is not None and not (is_ibm_device(backend) or is_known_simulator(backend)):
            warn(
                f"job {job.job_id()} never reached {backend.name}: qiskit-ibm-runtime's "
                "Sampler simulated it on Aer, as it does for every backend but IBM's. Run a "
                "FastStateTomography or FastProcessTomography, or pass backend_run=True"
            )
            return


def status_name(job: Any) -> str | None:
    """Such as "DONE", or None if the job cannot say."""
    with suppress(Exception):  # asking may fail as the download did
        status = job.status()
        return getattr(status, "name", status)
    return None


def has_failed(job: Any) -> bool:
    return status_name(job) in ("ERROR", "CANCELLED")


def result_with_retries(job: Any) -> Any:
    """`job.result()`, asked again if the job itself is not at fault."""
    return downloaded_once(job, _retried)


def _retried(job: Any) -> Any:
    for pause in RETRY_PAUSES:
        try:
            return _result(job)
        except Exception:  # every provider has failures of its own
            if not hasattr(job, "status") or has_failed(job):
                raise
        time.sleep(pause)
    return _result(job)


def _result(job: Any) -> Any:
    """IBM's client gives None for an empty reply, and IonQ's for a job that failed."""
    if (result := job.result()) is None:
        raise ValueError("the reply was empty")
    return result


def download(job: Any) -> Any:
    """A job's result, or a `ValueError` that tells a failed job from a failed download."""
    try:
        return result_with_retries(job)
    except Exception as error:
        cause = f"{type(error).__name__}: {error}"
        if hasattr(job, "status") and not has_failed(job):
            raise ValueError(
                f"failed to download {len(RETRY_PAUSES) + 1} times ({cause}); the job is not at "
                "fault and its result is kept, so check the connection and retry later. Only a "
                "private job's is deleted once it has been read, and then the run's data has it"
            ) from error
        raise ValueError(
            f"failed or was cancelled ({cause}); experiment.resume(jobs) pays only for what is "
            "missing, or pass the other jobs to fit them as incomplete data"
        ) from error


def result_entries(
    result: object, job: Any = None, sent: Sequence[Mapping] | None = None
) -> list[dict[str, Any]]:
    """An entry for each circuit of a result, and for each row of angles of our own sweeps.

    `sent` is the circuits' metadata, for a result of `backend.run` that may have lost it.
    """
    if isinstance(result, SavedResult):
        result = result.content
    if isinstance(result, Result):
        return list(_backend_entries(restored(result, sent)))
    if isinstance(result, PrimitiveResult):
        return list(_sampler_entries(result, job))
    raise ValueError(f"returned a {type(result).__name__}, not a Sampler or backend result")


def _backend_entries(result: Result) -> Iterator[dict[str, Any]]:
    for circuit in result.results:
        if not hasattr(circuit.data, "counts"):
            raise ValueError(_UNCLASSIFIED)
        metadata = header_of(circuit).get("metadata")
        entry = {"counts": circuit.data.counts, "metadata": metadata, "shots": circuit.shots}
        yield entry | {"creg_sizes": header_of(circuit).get("creg_sizes")}


def submitted_metadata(job: Any) -> list[Mapping]:
    """The metadata of each circuit as it was sent. This is a download of its own."""
    inputs = job.inputs
    program = inputs.get("quantum_program") if isinstance(inputs, Mapping) else inputs
    if program is not None:
        return program.passthrough_data["post_processor"]["circuits_metadata"]
    return [(getattr(pub, "circuit", None) or pub[0]).metadata for pub in inputs["pubs"]]


def _register_order(names: Collection[str], metadata: Mapping) -> list[str]:
    """A result's registers, lowest first, whatever order it lists them in."""
    if set(recorded := innermost(metadata).get(REGISTERS_KEY, ())) == set(names):
        return list(recorded)
    # Stock's parallel circuits number their registers as they add them, and tomography's is last.
    if "composite_clbits" in innermost(metadata) and all(re.fullmatch(r"c\d+", n) for n in names):
        return sorted(names, key=lambda name: (len(name), name))
    return sorted(names, key=REGISTER_NAME.__eq__)


def _sampler_entries(result: PrimitiveResult, job: Any) -> Iterator[dict[str, Any]]:
    submitted, job_id = None, job and job.job_id()
    record: Mapping = {}  # of the run, which stands in a job's first circuit
    for index, pub in enumerate(result):
        metadata = pub.metadata.get("circuit_metadata")
        if not metadata and "inputs" in dir(job):
            submitted = submitted or submitted_metadata(job)
            metadata = submitted[index]
        metadata = metadata if isinstance(metadata, Mapping) else {}
        names = _register_order(pub.data.keys(), metadata)
        registers = [pub.data[name] for name in names]
        if not registers or not all(isinstance(register, BitArray) for register in registers):
            raise ValueError(_UNCLASSIFIED)
        rows = expand_sweep(metadata)
        if pub.data.size != len(rows):
            if not has_setting(rows[0]):
                raise ValueError(NO_METADATA)
            raise ValueError(f"sweeps parameters in circuit {index}; run one value at a time")
        arrays = [each.array.reshape(len(rows), *each.array.shape[-2:]) for each in registers]
        record = metadata[RUN_KEY] if isinstance(metadata.get(RUN_KEY), Mapping) else record
        twirls = randomisations_in(pub.metadata, result.metadata, registers[0].num_shots)
        twirls = twirls or int(record.get("source", {}).get("twirling", "none") != "none")
        for row, row_metadata in enumerate(rows):
            bits = [
                Register(a[row], each.num_bits, name)
                for a, each, name in zip(arrays, registers, names, strict=True)
            ]
            entry = PackedEntry.of(ShotBits(tuple(bits)), row_metadata, job_id)
            if twirls:
                entry[TWIRLS_KEY] = twirls
            yield entry


def in_register_order(experiment_data: Any, entries: list[dict]) -> list[dict]:
    """Read again from their jobs the entries whose registers stock joined in the result's order."""

    def is_doubtful(entry: dict) -> bool:
        if isinstance(entry, PackedEntry) or "memory" not in entry:
            return False
        return bool((innermost(entry.get("metadata") or {}).get("clbits") or [0])[0])

    if hasattr(experiment_data, "add_run"):  # our own, which has read each result itself
        return entries
    entries = each_circuit_once(entries)
    doubtful = {entry.get("job_id") for entry in entries if is_doubtful(entry)}
    for job in experiment_data.jobs() if doubtful else ():
        if job is not None and job.job_id() in doubtful:
            try:
                result = download(job)
            except ValueError:
                warn(
                    f"job {job.job_id()} cannot be read again, as a private one never can, so its "
                    "registers are taken to be in the circuit's order; if they were not, the fit "
                    "is of the wrong bits. FastStateTomography and its kin record the order"
                )
                continue
            try:
                # Only a Sampler keeps the registers apart, and the others may have no metadata.
                again = result_entries(result, job) if isinstance(result, PrimitiveResult) else []
            except ValueError as error:
                raise ValueError(f"job {job.job_id()} {error}") from error
            places = [i for i, entry in enumerate(entries) if entry.get("job_id") == job.job_id()]
            if len(places) == len(again) and isinstance(again[0], PackedEntry):
                entries = list(entries)
                for place, entry in zip(places, again, strict=True):
                    entries[place] = with_metadata(entry, entries[place]["metadata"])
    return _with_twirls(experiment_data, entries)


def _with_twirls(experiment_data: Any, entries: list[dict]) -> list[dict]:
    """Stock's entries do not say that their job was twirled, but what the job was sent does."""

    def is_stocks(entry: dict) -> bool:
        is_ours = isinstance(entry, PackedEntry) or JOB_KEY in (entry.get("metadata") or {})
        return not is_ours and "memory" in entry and TWIRLS_KEY not in entry

    unknown = {entry.get("job_id"): len(entry["memory"]) for entry in entries if is_stocks(entry)}
    found = {}
    for job in experiment_data.jobs() if unknown else ():
        if hasattr(job, "primitive_id") and job.job_id() in unknown:
            with suppress(Exception):  # a private job's inputs are gone, and the counts still good
                found[job.job_id()] = randomisations_sent(job.inputs, unknown[job.job_id()])
    return [
        {**entry, TWIRLS_KEY: twirls} if (twirls := found.get(entry.get("job_id"))) else entry
        for entry in entries
    ]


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
