"""An `ExperimentData` that keeps a Sampler's shots packed."""

import copyreg
from collections.abc import Mapping
from concurrent import futures
from typing import Any, NamedTuple

from qiskit.primitives import BitArray, PrimitiveResult
from qiskit_experiments.framework import ExperimentData

from ..._readers.jobs import absent_job_ids, result_entries, result_with_retries


class _Download(NamedTuple):
    """What stock asks of a job while it fetches the result, with retries or from memory."""

    job: Any
    known_result: Any

    def result(self) -> Any:
        return result_with_retries(self.job) if self.known_result is None else self.known_result

    def __getattr__(self, name: str) -> Any:
        return getattr(self.job, name)


class PackedData(ExperimentData):
    """It is stored as a plain `ExperimentData`, which opens without this package's help."""

    __module__, __qualname__ = ExperimentData.__module__, ExperimentData.__qualname__

    def __init__(
        self, experiment: Any = None, known_results: Mapping[str, Any] | None = None
    ) -> None:
        super().__init__(experiment=experiment)
        self._known_results = dict(known_results or {})

    def _add_job_data(self, job: Any) -> tuple[str, bool]:
        return super()._add_job_data(_Download(job, self._known_results.pop(job.job_id(), None)))

    def _add_result_data(self, result: Any, job_id: str | None = None) -> None:
        job = self._jobs[job_id] if job_id in self._jobs else None  # noqa: SIM401
        if job is None or not _holds_bits(result):
            super()._add_result_data(result, job_id)
            return
        entries = result_entries(result, job)
        with self._result_data.lock:
            for entry in entries:
                self._result_data.append(entry)

    def copy(self, copy_results: bool = True) -> ExperimentData:
        futures.wait(self._job_futures.values())  # stock's copy would fetch them again, unpacked
        return super().copy(copy_results)

    def __reduce_ex__(self, protocol: Any) -> tuple:
        state: Any = self.__getstate__()
        del state["_known_results"]
        if not absent_job_ids(self, self._result_data.copy()):
            state["_provider"] = None  # or stock would fetch each job again, and count it twice
        return copyreg._reconstructor, (ExperimentData, object, None), state  # type: ignore[attr-defined]


PackedData.__name__ = ExperimentData.__name__


def _holds_bits(result: Any) -> bool:
    return isinstance(result, PrimitiveResult) and all(
        isinstance(register, BitArray) for pub in result for register in pub.data.values()
    )
