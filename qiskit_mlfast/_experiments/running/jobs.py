"""Run an experiment as jobs that IBM's service accepts, and finish a run that was cut short."""

import ctypes
import gc
from abc import abstractmethod
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from typing import Any

from qiskit.circuit import QuantumCircuit
from qiskit.exceptions import QiskitError
from qiskit_experiments.framework import BaseAnalysis, BaseExperiment, ExperimentData, Options

from ..._data.circuit_metadata import JOB_KEY, SHOTS_KEY
from .device_time import (
    MAX_EXECUTIONS,
    SECONDS_PER_JOB,
    Cost,
    seconds_allowed,
    seconds_per_shot,
    shots_to_run,
)
from .health import warn_of_poor_qubits
from .packed_data import PackedData
from .plans import Plan, ReadyPlan
from .resuming import Progress, jobs_in, survey
from .samplers import configured_sampler, refuse_dry_run

_MANY_CIRCUITS = 1000


class RunsAsJobs(BaseExperiment):
    """Keeps each job within the service's limits, and numbers the jobs."""

    @classmethod
    def _default_experiment_options(cls) -> Options:
        options = super()._default_experiment_options()
        options.update_options(max_executions=MAX_EXECUTIONS, parametrize=False)
        return options

    @abstractmethod
    def _plan(self) -> Plan:
        """The circuits, for the present backend and options."""

    def _transpiled_circuits(self) -> list[QuantumCircuit]:
        plan = self._plan()
        return [pub.circuit for pub in plan.pubs(plan.keys)]

    def _initialize_experiment_data(self) -> ExperimentData:
        return PackedData(self)

    def _cost(self, plan: Plan, sampler: Any, options: Mapping) -> tuple[Cost, int]:
        """What a circuit takes, and how many fit in a job."""
        sampler = None if self._backend_run else sampler
        shots = shots_to_run(self.backend, sampler, self._backend_run, options)
        cost = Cost(shots, shots * seconds_per_shot(plan.longest(), self.backend, sampler, options))
        limit = self.experiment_options.max_executions
        size = cost.circuits_per_job(limit, seconds_allowed(sampler, options))
        return cost, min(size, self._max_circuits(self.backend) or size)

    def _split(self, keys: list[Any], size: int) -> list[list[Any]]:
        return [keys[start : start + size] for start in range(0, len(keys), size)]

    def job_info(self, backend: Any = None, sampler: Any = None) -> dict[str, Any]:
        """How many circuits, shots, jobs and seconds a run with the present options takes.

        ``"Estimated QPU seconds"`` is 2 s a job, plus the repetition delay and the circuit's length
        for each execution. Pass the ``sampler`` to count its shots, twirling and time limit.
        """
        experiment = self._with(backend, sampler, None, {})
        plan = experiment._plan()
        cost, size = experiment._cost(plan, sampler, vars(self.run_options))
        count, num_jobs = len(plan.keys), len(experiment._split(plan.keys, size))
        limit = self.experiment_options.max_executions
        is_bounded = limit is not None or size < count or experiment._max_circuits()
        return {
            "Total number of circuits in the experiment": count,
            "Maximum number of circuits per job": size if is_bounded else None,
            "Total number of jobs": num_jobs,
            "Shots per circuit": cost.shots,
            "Maximum number of executions per job": limit,
            "Estimated QPU seconds": SECONDS_PER_JOB * num_jobs + cost.seconds * count,
        }

    def _with(
        self, backend: Any, sampler: Any, backend_run: bool | None, run_options: Mapping
    ) -> "RunsAsJobs":
        """This experiment as one call configures it; a copy, if that changes anything."""
        if sampler is not None and not (self._backend_run and backend is not None):
            backend = getattr(sampler, "_backend", None) or backend
        if (backend or self.backend) is None:
            raise QiskitError("the experiment has no backend; pass one, or a sampler")
        if backend is None and backend_run is None and not run_options:
            return self
        experiment = self.copy()
        if backend is not None:
            experiment._set_backend(backend)
        if backend_run is not None:
            experiment._backend_run = backend_run
        experiment.set_run_options(**run_options)
        return experiment

    def run(
        self,
        backend: Any = None,
        sampler: Any = None,
        analysis: Any = "default",
        timeout: float | None = None,
        backend_run: bool | None = None,
        **run_options: Any,
    ) -> ExperimentData:
        """Run as any experiment does. A run option reaches the service, or is refused.

        If a submission fails, the error names the jobs that were sent, and holds them as ``jobs``.
        """
        experiment = self._with(backend, sampler, backend_run, run_options)
        if isinstance(analysis, BaseAnalysis):
            experiment = self.copy() if experiment is self else experiment
            experiment.analysis = analysis
        return experiment._complete(Progress(), sampler, timeout, bool(analysis))

    def resume(self, jobs: Any, sampler: Any = None, **run_options: Any) -> ExperimentData:
        """Finish a run, submitting only the circuits that are missing or whose job failed.

        Args:
            jobs: The jobs that were sent, their ids, or the ``ExperimentData`` of the run.
            sampler: As for ``run``.
            run_options: As for ``run``. The shots are those of the earlier jobs, unless given here.

        Returns:
            The data of the whole run, with its analysis.

        Raises:
            ValueError: The jobs are of another experiment, or one of them cannot be downloaded.
        """
        earlier = getattr(jobs, "experiment", None) or self
        backend = self.backend or earlier.backend or getattr(sampler, "_backend", None)
        progress = survey(given := jobs_in(jobs, backend))
        if backend is None:
            backend = next((job.backend() for job in given if hasattr(job, "backend")), None)
        shots = {"shots": progress.shots} if progress.shots else {}
        options = {**vars(earlier.run_options), **self.config().run_options, **shots, **run_options}
        backend_run = options.pop("backend_run", earlier._backend_run or progress.ran_on_backend)
        return self._with(backend, sampler, backend_run, options)._complete(
            progress, sampler, None, True
        )

    def _complete(
        self, progress: Progress, sampler: Any, timeout: float | None, analyse: bool
    ) -> ExperimentData:
        self._finalize()
        data = PackedData(self, progress.results)
        jobs = self._submit(self._plan(), progress, sampler, vars(self.run_options))
        data.add_jobs(jobs, timeout=timeout)
        return self.analysis.run(data) if analyse and self.analysis else data

    def _run_jobs(
        self, circuits: list[QuantumCircuit], sampler: Any = None, **run_options: Any
    ) -> list:
        """How a batch with `separate_jobs` runs its children."""
        return self._submit(
            ReadyPlan(circuits, range(len(circuits))), Progress(), sampler, run_options
        )

    def _submit(self, plan: Plan, progress: Progress, sampler: Any, options: Mapping) -> list:
        """Send what `progress` lacks, and return its jobs with the new ones."""
        refuse_dry_run(options)
        jobs = list(progress.jobs)
        if not (keys := progress.missing_keys(plan)):
            return jobs
        if not self._backend_run:
            sampler = configured_sampler(sampler, self.backend, options)
        parts = self._split(keys, self._cost(plan, sampler, options)[1])
        warn_of_poor_qubits(plan.longest(), self.backend)
        marks = progress.missing_marks() or [[n, len(parts)] for n in range(1, len(parts) + 1)]
        while len(parts) < min(len(marks), len(keys)):  # each absent job needs one to stand for it
            largest = parts.pop(place := max(range(len(parts)), key=lambda i: len(parts[i])))
            parts[place:place] = largest[: len(largest) // 2], largest[len(largest) // 2 :]
        try:
            for number, part in enumerate(parts):
                mark = marks[number * len(marks) // len(parts)]
                with _freeing_circuits(len(part)):
                    jobs.append(self._send(plan, part, mark, sampler, options))
        except BaseException as error:
            _name_jobs(error, jobs)
            raise
        return jobs

    def _send(
        self, plan: Plan, keys: list[Any], mark: list[int], sampler: Any, options: Mapping
    ) -> Any:
        pubs = plan.pubs(
            keys, self.experiment_options.get("parametrize", False) and not self._backend_run
        )
        shots = {"shots": int(options["shots"])} if options.get("shots") else {}
        for pub in pubs:
            pub.circuit.metadata[JOB_KEY] = mark
            if shots:
                pub.circuit.metadata[SHOTS_KEY] = shots["shots"]
        if self._backend_run:
            return self.backend.run([pub.circuit for pub in pubs], **options)
        return sampler.run(
            [pub.circuit if pub.angles is None else tuple(pub) for pub in pubs], **shots
        )


@contextmanager
def _freeing_circuits(count: int) -> Iterator[None]:
    """Circuits refer to themselves, so only the collector frees them, and often much later."""
    if count < _MANY_CIRCUITS or gc.get_freeze_count():
        yield
        return
    gc.freeze()  # which spares it a walk through everything that was there before
    try:
        yield
        gc.collect()
        with suppress(AttributeError, OSError, TypeError):  # only glibc has this, and needs it
            ctypes.CDLL(None).malloc_trim(0)
    finally:
        gc.unfreeze()


def _name_jobs(error: Any, jobs: list[Any]) -> None:
    """Add the jobs that were sent to an error, whose type callers may rely on."""
    error.jobs = jobs
    if jobs:
        error.message = (
            f"{getattr(error, 'message', error)}. These jobs were sent before that, and are paid "
            f"for: {', '.join(job.job_id() for job in jobs)}. Pass them, or this error's .jobs, to "
            "experiment.resume, which sends only the rest"
        )
        error.args = (error.message,)
        if isinstance(error, OSError) and error.strerror:
            error.strerror = error.args[0]
