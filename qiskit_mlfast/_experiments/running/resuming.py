"""What the jobs of an earlier attempt already cover."""

from collections import Counter
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

from qiskit.result import Result

from ..._data.circuit_metadata import (
    CIRCUIT_KEY,
    JOB_KEY,
    REFERENCE_KEY,
    SHOTS_KEY,
    expand_sweep,
    innermost,
)
from ..._readers.experiments import is_experiment_data
from ..._readers.jobs import (
    download,
    has_failed,
    is_job,
    result_entries,
    status_name,
    submitted_metadata,
)
from .plans import Plan, key_of


@dataclass
class Progress:
    """The jobs that are done or still on their way, and the circuits in them."""

    jobs: list[Any] = field(default_factory=list)
    results: dict[str, Any] = field(default_factory=dict)  # a private job's can be read only once
    metadata: list[Mapping] = field(default_factory=list)

    @property
    def shots(self) -> int | None:
        """What the run was asked for, which its circuits record."""
        return next((int(each[SHOTS_KEY]) for each in self.metadata if SHOTS_KEY in each), None)

    @property
    def ran_on_backend(self) -> bool:
        return any(isinstance(result, Result) for result in self.results.values())

    def missing_keys(self, plan: Plan) -> list[Any]:
        """The plan's keys that no job has, after checking that the jobs are of this plan."""
        expected = innermost(plan.longest().metadata)
        for own in filter(lambda each: REFERENCE_KEY not in each, map(innermost, self.metadata)):
            for key in own.keys() & {CIRCUIT_KEY, "m_basis", "m_qubits", "p_basis"}:
                if own[key] != expected.get(key):
                    raise _foreign(f"their {key} is {own[key]}, not {expected.get(key)}")
        covered = Counter(map(key_of, self.metadata))
        if covered.keys() - set(plan.keys):
            raise _foreign("they hold circuits that it does not have")
        missing = []
        for key in plan.keys:
            covered[key] -= 1
            if covered[key] < 0:
                missing.append(key)
        return missing

    def missing_marks(self) -> list[list[int]]:
        """The [number, total] of each job that is absent, for the new jobs to take over."""
        marks = {tuple(map(int, each[JOB_KEY])) for each in self.metadata if JOB_KEY in each}
        totals = sorted({total for _, total in marks})
        return [
            [n, total] for total in totals for n in range(1, total + 1) if (n, total) not in marks
        ]


def _foreign(reason: str) -> ValueError:
    return ValueError(
        f"the jobs are not of this experiment: {reason}; nothing was sent. Build it as it was, "
        "with the same circuit, qubits and transpile options"
    )


def jobs_in(source: Any, backend: Any) -> list[Any]:
    """The job objects behind an `ExperimentData`, jobs or ids."""
    if is_experiment_data(source):
        items = [job or name for name, job in zip(source.job_ids, source.jobs(), strict=True)]
    else:
        items = [source] if isinstance(source, str) or is_job(source) else list(source)
    service: Any = getattr(backend, "service", None)
    jobs: dict[str, Any] = {}
    for item in items:
        if isinstance(item, str) and not hasattr(service, "job"):
            raise ValueError(
                f"cannot look up the job {item!r} without an IBM backend; pass the job"
            )
        job = service.job(item) if isinstance(item, str) else item
        if not is_job(job):
            raise ValueError(f"resume takes jobs, their ids or an ExperimentData, not {item!r}")
        jobs.setdefault(job.job_id(), job)
    return list(jobs.values())


def survey(jobs: Sequence[Any]) -> Progress:
    """Leave out the jobs that failed, and read the others without waiting if they allow it."""
    progress = Progress()
    for job in jobs:
        if status_name(job) not in ("DONE", "ERROR", "CANCELLED"):
            with suppress(AttributeError, KeyError):  # a simulator's or a private job hides them
                progress.metadata += [
                    row for each in submitted_metadata(job) for row in expand_sweep(each)
                ]
                progress.jobs.append(job)
                continue
        try:
            result = download(job)
        except ValueError as error:
            if has_failed(job):
                continue
            raise ValueError(f"job {job.job_id()} {error}; nothing was sent") from error
        if isinstance(result, Result) and not result.success:
            continue
        entries = result_entries(result, job)
        progress.jobs.append(job)
        progress.results[job.job_id()] = result
        progress.metadata += [entry["metadata"] for entry in entries]
    return progress
