"""Run an experiment as jobs that its backend accepts, and finish a run that was cut short."""

from __future__ import annotations

import ctypes
import gc
from abc import abstractmethod
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from typing import Any, cast

from qiskit.circuit import QuantumCircuit
from qiskit.exceptions import QiskitError
from qiskit.providers import BackendV2
from qiskit_experiments.framework import (
    BaseAnalysis,
    BaseExperiment,
    BatchExperiment,
    ExperimentData,
    Options,
)
from qiskit_experiments.library.tomography import ProcessTomography, TomographyAnalysis

from ..._design.forecast import Device, Forecast
from ..._foreign import ibm, require_names, stock
from ..._io.aliases import JobLike, SamplerLike
from ..._io.jobs.backend_results import noted_metadata
from ..._io.jobs.backends import backend_of
from ..._io.jobs.circuit_metadata import JOB_KEY, TWIRL_SIZES_KEY
from ..._reporting import warn
from .circuit_checks import require_runnable
from .device_time import MAX_EXECUTIONS
from .health import warn_of_poor_qubits
from .packed_data import JobForStock, PackedData
from .planning import (
    LONGEST_PLAN,
    Allotment,
    Circuits,
    advice,
    can_take,
    checked_wish,
    expected_error,
    fewest_shots,
    most_shots,
)
from .plans import Key, Plan, ReadyPlan
from .resuming import Progress, SentJob, read_progress
from .routes.choice import (
    choose_route,
    refuse_simulation_by_composite,
    twirl_sizes_of_composite,
    warn_of_seed_shared_by_composite,
)
from .routes.route import JobOrder, Route
from .routes.samplers import require_sampler
from .run_record import fingerprint, kept_options, make_record, new_run_id
from .splitting import Splitting

_MANY_CIRCUITS = 1000
_LARGEST_USEFUL_ERROR = 0.1


class RunsAsJobs(BaseExperiment):
    """Chooses the route to the backend, keeps each job within its limits, and resumes."""

    @classmethod
    def _default_experiment_options(cls) -> Options:
        options = super()._default_experiment_options()
        options.update_options(
            max_executions=MAX_EXECUTIONS, max_qpu_seconds=None, parametrize=False, rounds=1
        )
        return options

    def __setstate__(self, state: dict[str, Any]) -> None:
        """A pickle from before an option existed gets that option's default."""
        self.__dict__.update(state)
        options = self.experiment_options
        defaults = vars(self._default_experiment_options())
        options.update_options(**{**defaults, **vars(options)})

    @abstractmethod
    def _plan(self) -> Plan:
        """The circuits, for the present backend and options."""

    def _job_group(self, key: Key) -> int:
        """Circuits for which this differs never share a job."""
        return 0

    def _expected_error(self, shots: int) -> float | None:
        """The error bar that a direct fidelity's design allows at best, to warn of before a run."""
        return None

    @abstractmethod
    def _device(self) -> Device:
        """The errors that the backend reports, and the corrections that this experiment makes."""

    @abstractmethod
    def _forecast(self, device: Device) -> Forecast | None:
        """That of the unbiased fidelity, if there will be one."""

    def _alternatives(self, device: Device) -> Iterator[tuple[str, int, Forecast]]:
        """Other ways to the same fidelity: a name, the number of settings, and the forecast."""
        return iter(())

    def _circuit_counts(self, plan: Plan) -> Circuits:
        return Circuits(len(plan.keys))

    def _with_repeats(self, repeats: int) -> RunsAsJobs:
        """A copy whose calibration, if it has one, is repeated so often."""
        return self.copy()

    def _as_planned(self, num_circuits: int) -> RunsAsJobs:
        """If its repeats came from `plan`, with those of a run that had so many circuits."""
        return self

    def _finalize(self) -> None:
        require_names(ProcessTomography, stock.EXPERIMENT_METHODS)
        require_names(ExperimentData(), stock.DATA_NAMES)
        require_names(BatchExperiment, stock.BATCH_METHODS)
        require_names(TomographyAnalysis, stock.ANALYSIS_METHODS)
        refuse_simulation_by_composite(self)
        super()._finalize()

    def _transpiled_circuits(self) -> list[QuantumCircuit]:
        if self.experiment_options.get("rounds", 1) != 1:
            warn("a composite experiment sends its circuits once, so rounds has no effect in it")
        plan = self._plan()
        require_runnable(plan.longest(), self.backend, vars(self.run_options))
        warn_of_seed_shared_by_composite(self, len(plan.keys))
        circuits = [pub.circuit for pub in plan.pubs(plan.keys)]
        for circuit in circuits if (sizes := twirl_sizes_of_composite(self)) else ():
            circuit.metadata = {**circuit.metadata, TWIRL_SIZES_KEY: sizes}
        return circuits

    def _initialize_experiment_data(self) -> ExperimentData:
        return PackedData(self)

    def _splitting(
        self, plan: Plan, sampler: SamplerLike | None, options: Mapping, passes: int | None = None
    ) -> Splitting:
        """The route and the jobs of a run. `run`, `resume` and `job_info` all decide here."""
        limits = self.experiment_options
        route = choose_route(
            plan,
            self.backend,
            sampler,
            options,
            backend_run=stock.backend_run(self),
            parametrize=limits.get("parametrize", False),
        )
        job_group = (lambda key: 0) if isinstance(plan, ReadyPlan) else self._job_group
        rounds = 1 if isinstance(plan, ReadyPlan) else limits.get("rounds", 1)
        bounds = stock.max_circuits(self)(), limits.max_executions
        return Splitting(route, *bounds, job_group, passes, rounds)

    def job_info(
        self,
        backend: BackendV2 | None = None,
        sampler: SamplerLike | None = None,
        *,
        backend_run: bool | None = None,
    ) -> dict[str, Any]:
        """The route, circuits, shots, jobs and seconds of a run with the present options.

        ``"Estimated QPU seconds"`` is 2 s a job, plus the repetition delay and the circuit's length
        for each execution. Pass the ``sampler`` to count its shots, twirling and time limit. Each
        circuit counts once, with the shots that the device takes of it over all rounds.

        With a pure or unitary target, ``"Expected error bar"`` is a forecast of the standard error
        of the unbiased fidelity, from the errors that the backend reports. For a marginal
        experiment it is the widest of a group. ``"Advice"`` is present if another kind of
        experiment would reach it in half the time or less.

        Example:
            >>> from qiskit import QuantumCircuit
            >>> from qiskit_aer import AerSimulator
            >>> bell = QuantumCircuit(2)
            >>> _ = bell.h(0), bell.cx(0, 1)
            >>> mlf.FastStateTomography(bell).job_info(AerSimulator())["Route"]
            'simulate_once'
        """
        experiment = self._configured_for_call(backend, sampler, backend_run, {})
        splitting = experiment._splitting(experiment._plan(), sampler, vars(self.run_options))
        route, count, size = splitting.route, len(splitting.keys), splitting.job_size
        orders, shots = splitting.orders(splitting.places), splitting.shots_taken
        limit = self.experiment_options.max_executions
        is_bounded = limit is not None or size < count or stock.max_circuits(experiment)()
        expected: dict[str, Any] = {}
        if forecast := experiment._own_forecast(device := experiment._device()):
            arguments = splitting, experiment._circuit_counts(route.plan), forecast
            expected["Expected error bar"] = expected_error(*arguments)
            if better := advice(*arguments, experiment._alternatives(device)):
                expected["Advice"] = better
        return {
            "Total number of circuits in the experiment": count,
            "Maximum number of circuits per job": size if is_bounded else None,
            "Total number of jobs": len(orders),
            "Shots per circuit": shots,
            "Maximum number of executions per job": limit,
            "Estimated QPU seconds": splitting.seconds(orders),
            "Route": route.name,
            **expected,
        }

    def plan(
        self,
        error_bar: float | None = None,
        seconds: float | None = None,
        *,
        backend: BackendV2 | None = None,
        sampler: SamplerLike | None = None,
    ) -> RunsAsJobs:
        """A copy with the shots, and the repeats of any calibration, that do best.

        It changes nothing else, and `job_info` says what it will take and give.

        Args:
            error_bar: One standard error of the unbiased fidelity, to reach in the least time.
            seconds: Or else the device's time, in which to reach the smallest error bar.
            backend: As for `job_info`. The copy keeps it.
            sampler: As for `job_info`. Pass it to ``run`` too.

        Raises:
            ValueError: The wish cannot be met within the backend's limits, ``max_qpu_seconds`` or a
                day. The message says what can be had.

        Example:
            >>> from qiskit import QuantumCircuit
            >>> from qiskit_ibm_runtime.fake_provider import FakeManilaV2
            >>> bell = QuantumCircuit(2)
            >>> _ = bell.h(0), bell.cx(0, 1)
            >>> planned = mlf.FastStateTomography(bell, FakeManilaV2()).plan(error_bar=0.005)
            >>> print(round(planned.job_info()["Expected error bar"], 3))
            0.005
        """
        checked_wish(error_bar, seconds)
        experiment = self._configured_for_call(backend, sampler, None, {})
        splitting = experiment._own_splitting(sampler)
        forecast = experiment._own_forecast(experiment._device())
        allotment = Allotment(experiment._circuit_counts(splitting.route.plan), splitting, forecast)
        allowed = min(experiment.experiment_options.max_qpu_seconds or LONGEST_PLAN, LONGEST_PLAN)

        def within(limit: float) -> RunsAsJobs:
            repeats, fewest = allotment.for_seconds(limit)
            planned = experiment._with_repeats(repeats)
            planned.set_run_options(
                shots=most_shots(planned._own_splitting(sampler), limit, fewest)
            )
            return planned

        limit = "a day" if allowed == LONGEST_PLAN else f"max_qpu_seconds={allowed}"
        if error_bar is None:
            if cast(float, seconds) > allowed:
                raise ValueError(
                    f"{seconds:,} s are more than {limit}; ask for {allowed:,} s or less"
                )
            return within(cast(float, seconds))
        if forecast is None:
            raise ValueError(
                "this experiment has no forecast of an error bar, which needs a pure or unitary "
                "target, all of its settings and shots, and at most nine qubits; use plan(seconds=)"
            )
        repeats, fewest, _ = allotment.for_error(error_bar)
        planned = experiment._with_repeats(repeats)
        splitting = planned._own_splitting(sampler)
        circuits = planned._circuit_counts(splitting.route.plan)
        shots = fewest_shots(splitting, circuits, forecast, error_bar, fewest)
        if shots and can_take(splitting, shots, allowed):
            planned.set_run_options(shots=shots)
            return planned
        best = within(allowed).job_info(sampler=sampler)
        way_out = "raise settings" if forecast.of_draws >= error_bar**2 else "allow more"
        raise ValueError(
            f"an error bar of {error_bar:.3g} cannot be had within {limit} and the backend's "
            f"limits. The smallest is about {best['Expected error bar']:.2g}, in "
            f"{best['Estimated QPU seconds']:,.0f} s; ask for that, or {way_out}"
        )

    def _own_forecast(self, device: Device) -> Forecast | None:
        """None if the analysis selects, since no one knows how many shots that will keep."""
        analyses = getattr(self.analysis, "component_analysis", lambda: [self.analysis])()
        if any(each is not None and each.options.get("select") for each in analyses):
            return None
        return self._forecast(device)

    def _own_splitting(self, sampler: SamplerLike | None) -> Splitting:
        """For planning, whatever shots the experiment has now."""
        shots = {"shots": self.experiment_options.get("rounds", 1)}
        return self._splitting(self._plan(), sampler, vars(self.run_options) | shots)

    def _configured_for_call(
        self,
        backend: BackendV2 | None,
        sampler: SamplerLike | None,
        backend_run: bool | None,
        run_options: Mapping,
    ) -> RunsAsJobs:
        """This experiment as one call configures it; a copy, if that changes anything."""
        require_sampler(sampler)
        if sampler is not None and not (stock.backend_run(self) and backend is not None):
            backend = ibm.backend.get(sampler) or backend
        if (backend or self.backend) is None:
            raise QiskitError("the experiment has no backend; pass one, or a sampler that has one")
        if backend is None and backend_run is None and not run_options:
            return self
        experiment = self.copy()
        if backend is not None:
            experiment._set_backend(backend)
        if backend_run is not None:
            stock.backend_run.set(experiment, backend_run)
        experiment.set_run_options(**run_options)
        return experiment

    def run(
        self,
        backend: BackendV2 | None = None,
        sampler: SamplerLike | None = None,
        analysis: BaseAnalysis | str | None = "default",
        timeout: float | None = None,
        backend_run: bool | None = None,
        **run_options: Any,
    ) -> ExperimentData:
        """Run on a backend of any provider. A run option takes effect there, or is refused.

        The circuits go to the ``sampler`` if there is one, and to IBM's Sampler for an IBM backend.
        Aer and IBM's fake backends simulate the circuit once, and draw every setting's shots from
        that. Any other backend, or any with ``backend_run=True``, gets them through its ``run``.
        The data's ``metadata["route"]`` says which it was.

        If a submission fails, the error names the jobs that were sent, and holds them as ``jobs``.
        """
        experiment = self._configured_for_call(backend, sampler, backend_run, run_options)
        if isinstance(analysis, BaseAnalysis):
            experiment = self.copy() if experiment is self else experiment
            experiment.analysis = analysis
        experiment._finalize()
        splitting = experiment._splitting(experiment._plan(), sampler, vars(experiment.run_options))
        data = experiment._complete(splitting, Progress(), timeout)
        return experiment.analysis.run(data) if analysis and experiment.analysis else data

    def resume(
        self,
        jobs: ExperimentData | JobLike | str | Iterable[JobLike | str],
        sampler: SamplerLike | None = None,
        **run_options: Any,
    ) -> ExperimentData:
        """Finish a run, submitting only the circuits that are missing or whose job failed.

        Args:
            jobs: The jobs that were sent, their ids, or the ``ExperimentData`` of the run. Jobs
                whose provider has lost their metadata must come in the order in which they were
                sent, with any that failed.
            sampler: As for ``run``. Without one, the run's twirling and decoupling are restored.
            run_options: As for ``run``. The shots and the seed are those of the earlier jobs,
                unless given here. ``rep_delay`` and ``init_qubits`` must stay as they were.

        Returns:
            The data of the whole run, with its analysis.

        Raises:
            ValueError: The jobs are of another experiment, backend or run, and the message says
                what differs; or one of them cannot be downloaded.

        Example:
            >>> from qiskit import QuantumCircuit
            >>> from qiskit_aer import AerSimulator
            >>> bell = QuantumCircuit(2)
            >>> _ = bell.h(0), bell.cx(0, 1)
            >>> experiment = mlf.FastStateTomography(bell, AerSimulator())
            >>> experiment.set_experiment_options(max_circuits=5)
            >>> first_job = experiment.run(shots=100).block_for_results().jobs()[0]
            >>> mlf.load(experiment.resume([first_job]).block_for_results())
            <TomographyData: 2-qubit state, 9 of 9 settings, 900 shots>
        """
        earlier = getattr(jobs, "experiment", None) or self
        backend = self.backend or earlier.backend or ibm.backend.get(sampler)
        progress = read_progress(jobs, backend)
        backend = backend or next(filter(None, (backend_of(e.job) for e in progress.given)), None)
        record = progress.record
        options = {
            **vars(earlier.run_options),
            **(kept_options(record) if record else {}),
            **self.config().run_options,
            **({"shots": progress.shots} if progress.shots else {}),
            **run_options,
        }
        backend_run = options.pop(
            "backend_run", stock.backend_run(earlier) or progress.ran_on_backend
        )
        if sampler is None and not backend_run:
            sampler = progress.restored_sampler(backend)
        experiment = self._configured_for_call(backend, sampler, backend_run, options)
        experiment._finalize()
        if record:  # a plan that is made again, from newer errors, may repeat the calibration more
            experiment = experiment._as_planned(int(record["fingerprint"]["number of circuits"]))
        plan, passes = experiment._plan(), int(record["passes"]) if record else None
        splitting = experiment._splitting(plan, sampler, options, passes)
        if "shots" not in run_options and (shots := progress.shots_of_bare_jobs(splitting)):
            experiment.set_run_options(shots=shots)
            splitting = experiment._splitting(plan, sampler, {**options, "shots": shots})
        progress.require_same_run(splitting, fingerprint(splitting, type(self).__name__))
        progress.place_bare_jobs(splitting, check_shots="shots" not in run_options)
        data = experiment._complete(splitting, progress, None)
        return experiment.analysis.run(data) if experiment.analysis else data

    def _complete(
        self, splitting: Splitting, progress: Progress, timeout: float | None
    ) -> ExperimentData:
        """Send what `progress` lacks, and gather its jobs and the new ones."""
        route, jobs, earlier = splitting.route, progress.jobs, progress.record
        _refuse_dry_run(route.options)
        data = PackedData(self)
        run_id = earlier["id"] if earlier else None if jobs else new_run_id()
        route_name = earlier["route"] if earlier else route.name
        if missing := progress.missing_places(splitting):
            route.check_options()
            if (error := self._expected_error(splitting.shots_taken) or 0) > _LARGEST_USEFUL_ERROR:
                warn(
                    f"this target's fidelity will have an error bar of about {error:.2g}; raise "
                    "shots or settings, and see what they give in job_info()"
                )
            record = make_record(run_id, splitting, type(self).__name__)
            progress.require_same_conditions(record)
            progress.require_same_model(record, route)
            orders = splitting.orders(missing, progress.missing_marks(), record)
            budget = self.experiment_options.max_qpu_seconds
            splitting.check_budget(orders, budget, progress.missing_marks())
            jobs, route_name = _send(route, orders, jobs), route.name
        data.metadata.update(route=route_name, run_id=run_id)
        data.add_run(jobs, timeout)
        return data

    def _run_jobs(
        self, circuits: list[QuantumCircuit], sampler: SamplerLike | None = None, **run_options: Any
    ) -> list:
        """How a batch with `separate_jobs` runs its children."""
        _refuse_dry_run(run_options)
        require_sampler(sampler)
        splitting = self._splitting(ReadyPlan(circuits, range(len(circuits))), sampler, run_options)
        splitting.route.check_options()
        orders = splitting.orders(splitting.places)
        splitting.check_budget(orders, self.experiment_options.max_qpu_seconds)
        jobs = [each.job for each in _send(splitting.route, orders, [])]
        return [JobForStock(job) if noted_metadata(job) else job for job in jobs]


def _refuse_dry_run(options: Mapping) -> None:
    if options.get("dry_run"):
        raise ValueError(
            "dry_run is refused, since its random results would be fitted as a state; nothing was "
            "sent. job_info() estimates a run's cost, and a fake backend tries it out"
        )


def _send(route: Route, orders: Sequence[JobOrder], earlier: Sequence[SentJob]) -> list[SentJob]:
    """Submit the orders, and return their jobs among the earlier ones."""
    warn_of_poor_qubits(route.plan.longest(), route.backend)
    jobs = list(earlier)
    try:
        with route.sending(len(orders)):
            for order in orders:
                with _freeing_circuits(len(order.keys)):
                    job = route.send(order)
                jobs.append(SentJob(job.job_id(), job, noted_metadata(job)))
    except BaseException as error:
        _name_jobs(error, [each.job for each in jobs if each.job is not None])
        raise
    # In the order of their circuits, the jobs can be read again even if they lose their metadata.
    if all(each.places for each in jobs):
        jobs.sort(key=lambda each: int(each.metadata[0][JOB_KEY][0]) if each.metadata else 0)
    return jobs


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
