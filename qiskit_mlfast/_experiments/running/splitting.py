"""Split an experiment into jobs that IBM's service accepts."""

from abc import abstractmethod
from numbers import Integral
from typing import Any

from qiskit.circuit import QuantumCircuit
from qiskit_experiments.framework import BaseExperiment, Options

from ..._readers.jobs import JOB_KEY

MAX_EXECUTIONS = 10_000_000
_SAMPLER_DEFAULT_SHOTS = 4096


class SplitIntoJobs(BaseExperiment):
    """Keeps circuits x shots within the option `max_executions`, and numbers the jobs."""

    @classmethod
    def _default_experiment_options(cls) -> Options:
        options = super()._default_experiment_options()
        options.update_options(max_executions=MAX_EXECUTIONS)
        return options

    @abstractmethod
    def _num_circuits(self) -> int:
        """How many circuits there are, without building them."""

    def _shots(self, backend: Any, sampler: Any, run_options: dict[str, Any]) -> int:
        if self._backend_run:
            defaults = [getattr(backend.options, "shots", None)]
        else:
            holders = [sampler, getattr(sampler, "options", None)]
            defaults = [getattr(holder, "default_shots", None) for holder in holders]
        candidates = [run_options.get("shots"), *defaults, _SAMPLER_DEFAULT_SHOTS]
        return next(int(shots) for shots in candidates if isinstance(shots, Integral) and shots)

    def _circuits_per_job(self, backend: Any, shots: int) -> int | None:
        limit, most = self.experiment_options.max_executions, self._max_circuits(backend)
        if limit is None:
            return most
        if shots > limit:
            raise ValueError(
                f"{shots:,} shots of one circuit exceed max_executions={limit:,}; lower shots, or "
                "raise that experiment option"
            )
        return min(int(limit // shots), most or int(limit))

    def job_info(self, backend: Any = None) -> dict[str, Any]:
        """How many circuits, shots and jobs a run with the present options takes."""
        backend = backend or self.backend
        shots = self._shots(backend, None, dict(vars(self.run_options)))
        count, per_job = self._num_circuits(), self._circuits_per_job(backend, shots)
        return {
            "Total number of circuits in the experiment": count,
            "Maximum number of circuits per job": per_job,
            "Total number of jobs": -(-count // (per_job or count)),
            "Shots per circuit": shots,
            "Maximum number of executions per job": self.experiment_options.max_executions,
        }

    def _run_jobs(
        self, circuits: list[QuantumCircuit], sampler: Any = None, **run_options: Any
    ) -> list:
        shots = self._shots(self.backend, sampler, run_options)
        size = self._circuits_per_job(self.backend, shots) or len(circuits)
        starts = range(0, len(circuits), size)
        jobs = []
        for number, start in enumerate(starts, 1):
            for circuit in circuits[start : start + size]:
                circuit.metadata[JOB_KEY] = [number, len(starts)]
            jobs += super()._run_jobs(circuits[start : start + size], sampler, **run_options)
        return jobs
