"""What the jobs of an earlier attempt already cover.

Each circuit of a run has a place, as `Splitting` numbers them, and its metadata records that. So
the places that no job fills are the circuits to send. Some providers drop the metadata. Their jobs
are called bare, and are matched by their order with the jobs that the run would send.
"""

import json
from collections import Counter, deque
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any, cast

from qiskit.primitives import PrimitiveResult
from qiskit.providers import BackendV2
from qiskit.result import Result

from ..._data.rows import NOISE_DIGESTS
from ..._io.jobs import (
    NO_METADATA,
    download,
    has_failed,
    in_register_order,
    is_job,
    result_entries,
    status_name,
    submitted_metadata,
)
from ..._io.jobs.backend_results import failure_of, header_of, noted_metadata, restored
from ..._io.jobs.backends import backend_of, is_ibm_device, is_known_simulator
from ..._io.jobs.circuit_metadata import (
    JOB_KEY,
    PLACE_KEY,
    ROUND_KEY,
    RUN_KEY,
    SHOTS_KEY,
    expand_sweep,
    has_setting,
)
from ..._io.jobs.circuits import is_experiment_data
from ..._io.jobs.held import downloaded, held_entries
from ..._io.jobs.twirls import TWIRLS_KEY
from ..._reporting import warn
from .conditions import chosen_options, describe_suppression
from .plans import key_of
from .routes.providers import BackendRunRoute
from .routes.route import JobOrder, Route
from .routes.samplers import ibm_sampler_class
from .run_record import foreign, has_earlier_digests, require_same, require_same_circuits
from .splitting import Splitting

# Jobs that were looked up by their ids and read, until a run's data holds them. If `resume` is
# refused in between, these have the only copy of a private job's result.
_UNCLAIMED: dict[tuple[Callable, str], Any] = {}


@dataclass
class SentJob:
    """A job of the run, with as much as is known of it."""

    job_id: str
    job: Any  # None if only its `entries` were stored
    metadata: list[Mapping] | None = None  # of each circuit; None if the provider lost it
    result: Any = None  # kept, since a private job's can be read only once
    entries: list[dict] = field(default_factory=list)
    has_failed: bool = False

    @property
    def is_bare(self) -> bool:
        """Whether the job holds results but has lost its metadata."""
        return self.metadata is None and not self.has_failed

    @property
    def record(self) -> Mapping | None:
        """What it says of its run. The jobs of the first releases say nothing."""
        return next((each[RUN_KEY] for each in self.metadata or () if RUN_KEY in each), None)

    @property
    def places(self) -> list[int]:
        return [int(each[PLACE_KEY]) for each in self.metadata or () if PLACE_KEY in each]

    def claim(self) -> None:
        """Note that a run's data now holds this job."""
        for key in [key for key, job in _UNCLAIMED.items() if job is self.job]:
            del _UNCLAIMED[key]


def read_progress(source: Any, backend: BackendV2 | None) -> "Progress":
    """Read jobs, their ids or an `ExperimentData`, without waiting where the jobs allow that."""
    stored: dict[Any, list[dict]] = {}
    if is_run := is_experiment_data(source):
        items = [job or name for name, job in zip(source.job_ids, source.jobs(), strict=True)]
        for entry in in_register_order(source, held_entries(source)):
            if has_setting(entry.get("metadata")):
                stored.setdefault(entry.get("job_id"), []).append(entry)
    else:
        items = [source] if isinstance(source, str) or is_job(source) else list(source)
    jobs: dict[str, SentJob] = {}
    for item in items:
        if not (isinstance(item, str) or is_job(item)):
            raise ValueError(f"resume takes jobs, their ids or an ExperimentData, not {item!r}")
        job_id = item if isinstance(item, str) else item.job_id()
        if job_id in jobs:
            if jobs[job_id].is_bare:  # the next one would be taken for the job that is left out
                raise ValueError(f"job {job_id} is listed twice; give each of the run's jobs once")
            continue
        if entries := stored.get(job_id):
            job = None if isinstance(item, str) else item
            if job is None and is_ibm_device(backend):
                with suppress(Exception):  # it is only for `jobs()`, and may have been deleted
                    job = cast(Any, backend).service.job(job_id)
            jobs[job_id] = SentJob(job_id, job, [e["metadata"] for e in entries], None, entries)
        elif is_run and isinstance(item, str) and not _way_to_look_up(backend):
            warn(f"job {job_id} left no data and cannot be looked up, so its circuits run again")
            jobs[job_id] = SentJob(job_id, None, has_failed=True)
        else:
            jobs[job_id] = _looked_up(item, backend) if isinstance(item, str) else _read_job(item)
    return Progress(list(jobs.values()))


def _way_to_look_up(backend: BackendV2 | None) -> Callable[[str], Any] | None:
    of_service = getattr(getattr(backend, "service", None), "job", None)
    return of_service or getattr(backend, "retrieve_job", None)


def _looked_up(job_id: str, backend: BackendV2 | None) -> SentJob:
    if not (look_up := _way_to_look_up(backend)):
        raise ValueError(
            f"cannot look up the job {job_id!r} without an IBM backend, or one that has "
            "retrieve_job; pass the job"
        )
    try:
        job = _UNCLAIMED.get((look_up, job_id)) or look_up(job_id)
    except Exception as error:
        if type(error).__name__ != "IonQJobFailureError":  # that adapter returns no failed job
            raise
        return SentJob(job_id, None, has_failed=True)
    sent = _read_job(job)
    if sent.result is not None and is_ibm_device(backend):
        _UNCLAIMED[look_up, job_id] = job
    return sent


def _read_job(job: Any) -> SentJob:
    """What a job says of its circuits. One that is still running is awaited only if it must be."""
    sent = SentJob(job.job_id(), job, noted_metadata(job))
    if status_name(job) not in ("DONE", "ERROR", "CANCELLED"):
        with suppress(AttributeError, KeyError):  # a simulator's or a private job hides them
            circuits = sent.metadata or submitted_metadata(job)
            sent.metadata = [row for each in circuits for row in expand_sweep(each)]
            return sent
    try:
        sent.result = download(job)
        if isinstance(sent.result, Result) and failure_of(sent.result):
            return SentJob(sent.job_id, job, has_failed=True)
        metadata = [each["metadata"] for each in result_entries(sent.result, job, sent.metadata)]
        if all(map(has_setting, metadata)):
            sent.metadata = metadata
        elif not isinstance(sent.result, Result):
            raise ValueError(NO_METADATA)
    except ValueError as error:
        if has_failed(job):
            return SentJob(sent.job_id, job, has_failed=True)
        raise ValueError(f"job {sent.job_id} {error}; nothing was sent") from error
    return sent


@dataclass
class Progress:
    """The earlier jobs of a run, in the order in which they were given."""

    given: list[SentJob] = field(default_factory=list)

    @property
    def jobs(self) -> list[SentJob]:
        """Those that are done or still on their way."""
        return [each for each in self.given if not each.has_failed]

    @property
    def metadata(self) -> list[Mapping]:
        return [circuit for each in self.jobs for circuit in each.metadata or ()]

    @property
    def record(self) -> Mapping | None:
        return next(filter(None, (each.record for each in self.jobs)), None)

    @property
    def shots(self) -> int | None:
        """What the run was asked for, which its circuits record."""
        return next((int(each[SHOTS_KEY]) for each in self.metadata if SHOTS_KEY in each), None)

    @property
    def ran_on_backend(self) -> bool:
        if self.record:
            return self.record["route"] == BackendRunRoute.name
        return any(isinstance(each.result, Result) for each in self.jobs)

    @property
    def sampler_options(self) -> dict[str, Any] | None:
        """What was chosen on the run's sampler, if that is known.

        Earlier releases did not record it, but the results of IBM's client-side Sampler do.
        """
        for each in self.jobs:
            if each.record and "sampler" in each.record:
                return chosen_options(json.loads(each.record["sampler"]))
        for each in self.jobs:
            result = each.result or downloaded(each.job)
            if isinstance(result, PrimitiveResult) and "options" in result.metadata:
                return chosen_options(result.metadata["options"])
        return None

    def restored_sampler(self, backend: BackendV2 | None) -> Any:
        """IBM's Sampler as the run had it, or None if the backend's own route does the same."""
        can_have_one = is_ibm_device(backend) or is_known_simulator(backend)
        if can_have_one and (options := self.sampler_options):
            return ibm_sampler_class()(backend, options)
        return None

    def require_same_conditions(self, record: Mapping) -> None:
        """Refuse to send jobs with this record if their shots would mean something else."""
        ours, options = record["source"], self.sampler_options
        for each in self.jobs:
            if each.record:
                theirs = each.record["source"]
                if has_earlier_digests(theirs, ours):  # those are for `require_same_model`
                    theirs = {name: theirs[name] for name in theirs.keys() - NOISE_DIGESTS}
                require_same(theirs, ours)
        if options is not None:
            require_same(describe_suppression(options), ours)
            if "environment" in options and "environment" not in json.loads(record["sampler"]):
                raise foreign("they are private, and the new ones would not be")
        elif ours["twirling"] == "none" and any(
            TWIRLS_KEY in entry for each in self.jobs for entry in each.entries
        ):
            raise foreign("they were twirled, and the new ones would not be")
        elif self.record and (self.record["route"], record["route"]) == ("sampler", "ibm_sampler"):
            warn(
                "these jobs do not record their sampler's options, and the new ones get IBM's "
                "defaults; if it had twirling or other options, pass it to resume again"
            )

    def require_same_model(self, record: Mapping, route: Route) -> None:
        """Refuse other noise on a fake backend, if the jobs hold the digests of its built model."""
        sources = [each.record["source"] for each in self.jobs if each.record]
        if earlier := [each for each in sources if has_earlier_digests(each, record["source"])]:
            ours = route.digests_of_model()
            for theirs in earlier:
                require_same(theirs, ours)

    def require_same_run(self, splitting: Splitting, fingerprint: Mapping[str, str]) -> None:
        """Refuse jobs that are not all of one run of this experiment on this backend."""
        route = splitting.route
        for each in self.jobs:
            if each.record:
                require_same({"rounds": "1", **each.record["fingerprint"]}, fingerprint)
                continue
            if each.metadata and JOB_KEY in each.metadata[0]:
                require_same({"rounds": "1"}, fingerprint)
            # IBM's local Sampler and IQM's fake backends name a simulator that stood behind them.
            theirs = backend_of(each.job)
            if theirs is not None and not is_known_simulator(theirs):
                require_same({"backend": f"the device {theirs.name}"}, fingerprint)
        require_same_circuits(self.metadata, route.plan)
        if set(map(key_of, self.metadata)) - set(splitting.keys):
            raise foreign("they hold circuits that it does not have")
        runs = {(each.record or {}).get("id"): each.job_id for each in self.jobs if each.metadata}
        if len(runs) > 1:
            first, second, *_ = runs.values()
            raise ValueError(
                f"the jobs {first} and {second} are of two different runs of this experiment; "
                "nothing was sent. Resume each run on its own, or pool them with mlf.fit(jobs)"
            )

    def shots_of_bare_jobs(self, splitting: Splitting) -> int | None:
        """What a run whose jobs do not say must have been asked for, if there are such jobs.

        `splitting` is for the experiment's own shots, which hold if the first job agrees with them.
        """
        shots = [_shots_in(each.result) for each in self.jobs if each.is_bare]
        if not shots or self.shots or (splitting.passes > 1 and shots[0] in splitting.pass_shots):
            return None
        limit = splitting.route.max_shots
        if limit is None or 2 * shots[0] < limit:  # passes would each be fuller than that
            return shots[0] * splitting.rounds
        if splitting.rounds > 1:
            raise ValueError("these jobs have lost their metadata; pass the run's shots=")
        per_pass = len(splitting.orders(range(len(splitting.keys))))
        if len(self.given) > max(per_pass, len(self.jobs)):
            raise ValueError(
                "these jobs have lost their metadata, and some failed, so it is unclear how many "
                "shots the run was asked for; nothing was sent. Pass the run's shots="
            )
        total = sum(shots[::per_pass])
        if len(self.given) % per_pass and total != splitting.route.shots:
            warn(
                f"these jobs have lost their metadata, and show {total:,} shots a circuit; if the "
                "run was asked for more, in jobs that are absent, pass its shots="
            )
        return total

    def place_bare_jobs(self, splitting: Splitting, check_shots: bool) -> None:
        """Give the jobs that have lost their metadata that of the jobs that a run would send.

        They are matched in order. A failed job keeps its place, and its circuits come again at the
        end, which is where an earlier `resume` would have sent them.
        """
        if not any(each.is_bare for each in self.given):
            return
        waiting = deque(splitting.orders(splitting.places, run_record=self.record))
        for each in self.given:
            if each.has_failed:
                waiting.rotate(-1)
            elif not each.is_bare:
                taken = set(each.places)
                waiting = deque(order for order in waiting if taken.isdisjoint(order.places))
            elif waiting:
                _match_bare_job(each, waiting.popleft(), splitting, check_shots)
            else:
                raise foreign(f"job {each.job_id} is one more than a run of it sends")

    def missing_places(self, splitting: Splitting) -> list[int]:
        """The places in the run that no job fills."""
        filled = {place for each in self.jobs for place in each.places}
        # A circuit that does not record its place fills the first one with its key and round.
        unplaced = Counter(
            (key_of(each), int(each[ROUND_KEY]) if splitting.rounds > 1 else 0)
            for each in self.metadata
            if PLACE_KEY not in each
        )
        missing = []
        for place in splitting.places:
            if place not in filled:
                key = splitting.key_at(place), splitting.round_at(place)
                unplaced[key] -= 1
                if unplaced[key] < 0:
                    missing.append(place)
        return missing

    def missing_marks(self) -> list[list[int]]:
        """The [number, total] of each job that is absent, for the new jobs to take over."""
        marks = {tuple(map(int, each[JOB_KEY])) for each in self.metadata if JOB_KEY in each}
        totals = sorted({total for _, total in marks})
        return [
            [n, total] for total in totals for n in range(1, total + 1) if (n, total) not in marks
        ]


def _shots_in(result: Result) -> int:
    return max(int(circuit.shots) for circuit in result.results)


def _match_bare_job(
    bare: SentJob, order: JobOrder, splitting: Splitting, check_shots: bool
) -> None:
    """Take a job for `order`, unless its number of circuits, shots, names or bits say otherwise."""
    route = splitting.route
    circuits = BackendRunRoute(route.plan, route.backend, route.options).circuits(order)
    metadata = [circuit.metadata for circuit in circuits]
    try:
        result = restored(bare.result, metadata)
        if check_shots and _shots_in(result) != order.shots:
            raise ValueError(f"has {_shots_in(result)} shots, not {order.shots}")
        names: Sequence[Any] = [header_of(each).get("name") for each in result.results]
        for name, circuit in zip(names, circuits, strict=True):
            # Some providers number the circuits instead of keeping their names.
            if name != circuit.name and ("Tomography" in str(name) or "meas_mit" in str(name)):
                raise ValueError(f"has the circuit {name!r} in the place of {circuit.name!r}")
    except ValueError as error:
        raise foreign(
            f"job {bare.job_id} {error}. Jobs that have lost their metadata must come in the order "
            "in which they were sent, with any that failed"
        ) from None
    bare.result, bare.metadata = result, [each.header["metadata"] for each in result.results]
