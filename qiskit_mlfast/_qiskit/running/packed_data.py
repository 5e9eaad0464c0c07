"""An `ExperimentData` that keeps a Sampler's shots packed, and its circuits' metadata whole."""

import copyreg
from collections.abc import Sequence
from concurrent import futures
from typing import Any

from qiskit.primitives import BitArray, PrimitiveResult
from qiskit.result import Result
from qiskit_experiments.framework import ExperimentData

from ..._foreign import stock
from ..._io.jobs import result_entries, result_with_retries, warn_of_mock_jobs
from ..._io.jobs.backend_results import noted_metadata, restored
from ..._io.jobs.entries import with_metadata
from .resuming import SentJob


class JobForStock:
    """A job as stock needs it: its result is retried, or already known, and has its metadata.

    It names no backend, since stock would take that one for the experiment's: IQM's fake backends
    name an Aer simulator there, and AQT's jobs name None.
    """

    def __init__(self, job: Any, known_result: Any = None) -> None:
        self.job, self._known_result = job, known_result

    def result(self) -> Any:
        result = result_with_retries(self.job) if self._known_result is None else self._known_result
        if not isinstance(result, Result):
            return result
        try:
            return restored(result, noted_metadata(self.job))
        except ValueError as error:
            raise ValueError(f"job {self.job.job_id()} {error}") from None

    def __getattr__(self, name: str) -> Any:
        if name in ("backend", "job"):
            raise AttributeError(name)
        return getattr(self.job, name)


class PackedData(ExperimentData):
    """It is stored as a plain `ExperimentData`, which opens without this package's help."""

    __module__, __qualname__ = ExperimentData.__module__, ExperimentData.__qualname__

    def add_run(self, jobs: Sequence[SentJob], timeout: float | None) -> None:
        """Take the jobs of a run. What is already known of them is here when this returns.

        `add_jobs` would replace the backend by the one that each job names, and log that.
        """
        awaited = []
        for each in jobs:
            self.job_ids.append(each.job_id)
            stock.jobs(self)[each.job_id] = each.job
            if each.entries:
                self.add_data([with_metadata(entry, entry["metadata"]) for entry in each.entries])
            elif each.result is not None:
                self._add_job_data(JobForStock(each.job, each.result))
            else:
                stock.add_job_future(self)(each.job)
                awaited.append(each.job_id)
            each.claim()
        if awaited and timeout is not None:
            stock.job_executor(self).submit(stock.timeout_running_jobs(self), awaited, timeout)
        warn_of_mock_jobs(each.job for each in jobs)

    def _add_job_data(self, job: Any) -> tuple[str, bool]:
        return super()._add_job_data(job if isinstance(job, JobForStock) else JobForStock(job))

    def _add_result_data(self, result: Any, job_id: str | None = None) -> None:
        job = stock.jobs(self)[job_id] if job_id in stock.jobs(self) else None  # noqa: SIM401
        if job is None or not _holds_bits(result):
            super()._add_result_data(result, job_id)
            return
        entries = result_entries(result, job)
        with stock.result_data(self).lock:
            for entry in entries:
                stock.result_data(self).append(entry)

    def _retrieve_data(self) -> None:
        """Every job is here, or its entries are. Stock would log that there is no provider."""

    def copy(self, copy_results: bool = True) -> ExperimentData:
        futures.wait(
            stock.job_futures(self).values()
        )  # stock's copy would fetch them again, unpacked
        copied = super().copy(copy_results)
        copied.__class__ = PackedData  # or it would fetch the jobs of which only entries are here
        return copied

    def __reduce_ex__(self, protocol: Any) -> tuple:
        state: Any = self.__getstate__()
        if stock.result_data(self).copy():  # `resume` looks up any job that is absent
            state[stock.provider.name] = (
                None  # or stock would fetch each job again, and count it twice
            )
        return copyreg._reconstructor, (ExperimentData, object, None), state  # type: ignore[attr-defined]


PackedData.__name__ = ExperimentData.__name__


def _holds_bits(result: Any) -> bool:
    return isinstance(result, PrimitiveResult) and all(
        isinstance(register, BitArray) for pub in result for register in pub.data.values()
    )
