"""Divide a run's circuits and shots into jobs that its backend accepts."""

from bisect import bisect_left
from collections.abc import Callable, Iterable, Mapping, Sequence
from itertools import groupby
from math import ceil
from numbers import Integral, Real
from typing import Any

import numpy as np

from ..._data.limits import checked_shot_count
from ..._io.jobs.backends import is_ibm_device, is_ibm_fake
from ..._io.jobs.circuit_metadata import JOB_KEY, ROUND_KEY, SHOTS_KEY
from ..._reporting import warn
from .device_time import (
    SECONDS_PER_JOB,
    Cost,
    circuits_within_gate_limits,
    max_execution_time,
    seconds_allowed,
    seconds_per_shot,
)
from .plans import Key
from .routes.route import JobOrder, Route


def last_that_holds(holds: Callable[[int], bool], first: int, beyond: int) -> int:
    """By bisection, for a condition that holds of `first`, and fails from some number on."""
    return first + bisect_left(range(first + 1, beyond), True, key=lambda number: not holds(number))


class Splitting:
    """The jobs of one run.

    The run makes a pass through its circuits for each round, and more if the backend takes fewer
    shots than a round has. The place of a circuit in the run is pass x circuits + its index in the
    pass. With several rounds each has its own random order, which is the same in every run.

    Args:
        route: It has the plan, the shots and the backend's limits.
        max_circuits: The experiment's bound or the backend's, whichever is lower.
        max_executions: The experiment's bound on circuits x shots.
        job_group: Keys for which this differs never share a job.
        passes: Those of a run that is being resumed.
        rounds: The experiment's option.
    """

    def __init__(
        self,
        route: Route,
        max_circuits: int | None,
        max_executions: int | None,
        job_group: Callable[[Key], int],
        passes: int | None = None,
        rounds: int = 1,
    ) -> None:
        checked_shot_count(route.options.get("shots"), "shots")
        self.route, self._job_group = route, job_group
        self._bounds, self._resumed_passes = (max_circuits, max_executions), passes
        self.keys, shots = route.plan.keys, route.shots
        if isinstance(rounds, bool) or not isinstance(rounds, Integral) or not 1 <= rounds <= shots:
            raise ValueError(
                f"rounds must be a whole number from 1 to the {shots:,} shots, not {rounds!r}"
            )
        self.rounds: int = int(rounds)
        passes_a_round = ceil(shots / (self.rounds * (route.max_shots or shots)))
        self.passes: int = passes or self.rounds * passes_a_round
        self._shuffles: list[list[int]] = [
            np.random.default_rng(turn).permutation(len(self.keys)).tolist()
            for turn in range(self.rounds if self.rounds > 1 else 0)
        ]
        # The shots divided as evenly as they can be, the fuller passes first.
        self.pass_shots: list[int] = [
            (shots + k) // self.passes for k in reversed(range(self.passes))
        ]
        if not 1 <= self.pass_shots[-1] <= self.pass_shots[0] <= (route.max_shots or shots):
            raise ValueError(
                f"the run sent each circuit in {self.passes} job(s), among which {shots:,} shots "
                f"cannot be divided on {route.backend.name}; leave shots out to keep the run's own"
            )
        longest, sampler = route.plan.longest(), route.sampler
        self.shot_seconds: float = seconds_per_shot(longest, route.backend, sampler, route.options)
        executions = route.shots_taken(self.pass_shots[0])
        cost = Cost(executions, executions * self.shot_seconds)
        sizes = [
            cost.circuits_per_job(max_executions, seconds_allowed(sampler, route.options)),
            max_circuits,
            route.max_circuits,
        ]
        if is_ibm_device(route.backend) or is_ibm_fake(route.backend):  # a fake is a rehearsal
            sizes.append(circuits_within_gate_limits(longest, sampler, route.parametrize))
        self.job_size: int = min(filter(None, sizes))

    @property
    def places(self) -> range:
        return range(self.passes * len(self.keys))

    @property
    def shots_taken(self) -> int:
        """Of each circuit in the whole run. Twirling rounds up or overrides those of every pass."""
        return sum(map(self.route.shots_taken, self.pass_shots))

    def seconds(self, orders: Sequence[JobOrder]) -> float:
        """The estimate of the device's time for these jobs."""
        executions = sum(len(each.keys) * self.route.shots_taken(each.shots) for each in orders)
        return SECONDS_PER_JOB * len(orders) + executions * self.shot_seconds

    def with_shots(self, shots: int) -> "Splitting":
        """Other shots can mean other jobs and twirls, so the run is split anew."""
        route, passes = self.route.with_shots(shots), self._resumed_passes
        return Splitting(route, *self._bounds, self._job_group, passes, self.rounds)

    def seconds_with(
        self, shots: int, places: Sequence[int] = (), marks: Sequence[list[int]] = ()
    ) -> float:
        """The estimate for these places, or for the whole run, with other shots."""
        other = self.with_shots(shots)
        is_whole = len(places) in (0, len(self.places))
        return other.seconds(other.orders(other.places if is_whole else places, marks))

    def check_budget(
        self, orders: Sequence[JobOrder], budget: float | None, marks: Sequence[list[int]] = ()
    ) -> None:
        """Refuse jobs beyond `budget` seconds. Without one, say that a job's limit is none."""
        if budget is None:
            cap = max_execution_time(self.route.sampler, self.route.options)
            if cap and len(orders) > 1:
                warn(
                    f"max_execution_time caps each job and not the run: these {len(orders):,} jobs "
                    f"may take {cap:,} s each, and should take about {self.seconds(orders):,.0f} s "
                    "in all; set the experiment option max_qpu_seconds to bound the run"
                )
            return
        if isinstance(budget, bool) or not isinstance(budget, Real) or not budget > 0:
            raise ValueError(f"max_qpu_seconds must be a positive number or None, not {budget!r}")
        if (seconds := self.seconds(orders)) <= budget:
            return
        places = [place for order in orders for place in order.places]

        fewest = self._resumed_passes or self.rounds
        if (least := self.seconds_with(fewest, places, marks)) > budget:
            way_out = (
                f"No number of shots would fit, since the fewest take {least:,.2f} s; raise that "
                "option, or ask for fewer settings, jobs, rounds or twirled shots"
            )
        else:
            fitting = last_that_holds(
                lambda shots: self.seconds_with(shots, places, marks) <= budget,
                fewest,
                self.route.shots,
            )
            way_out = f"With shots={fitting} it would fit; pass that, or raise that option"
        raise ValueError(
            f"sending {len(places):,} circuits would take about {seconds:,.2f} s, which is more "
            f"than max_qpu_seconds={budget}, so nothing was sent. {way_out}"
        )

    def key_at(self, place: int) -> Key:
        index = place % len(self.keys)
        return self.keys[self._shuffles[self.round_at(place)][index] if self._shuffles else index]

    def round_at(self, place: int) -> int:
        return place // len(self.keys) * self.rounds // self.passes

    def orders(
        self,
        places: Iterable[int],
        marks: Sequence[list[int]] = (),
        run_record: Mapping[str, Any] | None = None,
    ) -> list[JobOrder]:
        """The jobs for these places.

        Each is marked [number, total], so that a reader can tell when one is absent. New jobs of a
        resumed run take over the `marks` of the absent ones.
        """

        def job_kind(place: int) -> tuple[int, int]:
            return place // len(self.keys), self._job_group(self.key_at(place))

        groups = [list(group) for _, group in groupby(sorted(places, key=job_kind), job_kind)]
        size = self.job_size
        parts = [each[i : i + size] for each in groups for i in range(0, len(each), size)]
        marks = marks or [[number, len(parts)] for number in range(1, len(parts) + 1)]
        while parts and len(parts) < min(len(marks), sum(map(len, parts))):
            # Each absent job needs one to stand for it.
            largest = parts.pop(index := max(range(len(parts)), key=lambda i: len(parts[i])))
            parts[index:index] = largest[: len(largest) // 2], largest[len(largest) // 2 :]
        # A sampler that was given no shots decides them itself, and will again.
        decides = self.route.name.endswith("sampler") and not self.route.options.get("shots")
        shots = {} if decides and self.rounds == 1 else {SHOTS_KEY: self.route.shots}
        return [
            JobOrder(
                list(map(self.key_at, part)),
                part,
                self.pass_shots[part[0] // len(self.keys)],
                {JOB_KEY: marks[number * len(marks) // len(parts)], **shots}
                | ({ROUND_KEY: self.round_at(part[0])} if self.rounds > 1 else {}),
                run_record or {},
            )
            for number, part in enumerate(parts)
        ]
