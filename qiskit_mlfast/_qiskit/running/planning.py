"""The shots, and the repeats of the calibration, that reach an error bar in the least time.

All circuits of a run have the same shots, so the calibration gets more by being repeated. If the
settings give the variance A^2 / (their executions), and the calibration B^2 / (its own), the best
share for the calibration is B / (A + B). The search here adds what that rule leaves out: whole
repeats, the time of each job, and the allowance for rare outcomes.
"""

from collections.abc import Iterable
from numbers import Real
from typing import NamedTuple

import numpy as np

from ..._core.linalg.blas import Array
from ..._design.forecast import Forecast
from .device_time import SECONDS_PER_JOB
from .splitting import Splitting, last_that_holds

# No plan takes more of a device's time than a day, or has fewer shots of a circuit in a round, or
# of a state of the calibration, than these: its intervals would rest on too little.
LONGEST_PLAN = 24 * 3600
_FEWEST_SHOTS, _FEWEST_CALIBRATION_SHOTS = 10, 200
# Without a forecast the calibration gets this share, which is within 15% of the best for most runs.
_USUAL_SHARE = 0.2
_CANDIDATES = 80
_MOST_SHOTS = 10**12


def checked_wish(error_bar: object, seconds: object) -> None:
    if (error_bar is None) == (seconds is None):
        raise ValueError("plan takes either error_bar= or seconds=; give one of the two")
    name, wish = ("seconds", seconds) if error_bar is None else ("error_bar", error_bar)
    if isinstance(wish, bool) or not isinstance(wish, Real) or not 0 < float(wish) < np.inf:
        raise ValueError(f"{name} must be a positive number, not {wish!r}")


class Circuits(NamedTuple):
    """Those of one pass through a run."""

    settings: int  # with any reference's
    of_calibration: int = 0  # in each repeat; half of them have a given qubit in 0
    repeats: int = 0

    def calibration_shots(self, shots: Array | int, repeats: Array | None = None) -> Array:
        """Those of each of a qubit's two states."""
        return np.multiply(shots, self.repeats if repeats is None else repeats) * (
            self.of_calibration // 2
        )


class Allotment:
    """The candidates for the calibration's repeats, under a rough model of the jobs."""

    def __init__(self, circuits: Circuits, splitting: Splitting, forecast: Forecast | None) -> None:
        self._circuits, self._forecast, self._rounds = circuits, forecast, splitting.rounds
        most = max(2 * circuits.settings, 50) if circuits.of_calibration else 1
        self._repeats = np.unique(np.geomspace(1, most, _CANDIDATES).round().astype(int))
        counts = circuits.settings + circuits.of_calibration * self._repeats
        jobs = self._rounds * np.ceil(counts / splitting.with_shots(self._rounds).job_size)
        self._fixed, self._per_shot = SECONDS_PER_JOB * jobs, counts * splitting.shot_seconds

    def _errors(self, shots: Array) -> Array:
        assert self._forecast is not None
        of_calibration = self._circuits.calibration_shots(shots, self._repeats)
        return self._forecast.error(shots, of_calibration, self._rounds)

    @property
    def _fewest(self) -> Array:
        calibrated = self._circuits.calibration_shots(1, self._repeats)
        by_calibration = _FEWEST_CALIBRATION_SHOTS / np.where(calibrated > 0, calibrated, np.inf)
        return np.maximum(_FEWEST_SHOTS * self._rounds, np.ceil(by_calibration))

    def for_seconds(self, seconds: float) -> tuple[int, int]:
        """The best repeats, and the fewest shots that those allow."""
        shots, circuits = (seconds - self._fixed) / self._per_shot, self._circuits
        if self._forecast is None:
            shares = 1 - circuits.settings / (
                circuits.settings + circuits.of_calibration * self._repeats
            )
            faults = np.abs(shares - _USUAL_SHARE)
        else:
            faults = self._errors(np.maximum(shots, 1))
        best = np.where(shots >= self._fewest, faults, np.inf).argmin()
        if shots[best] < self._fewest[best]:  # none fits, so take the cheapest to say so
            best = (self._fixed + self._per_shot * self._fewest).argmin()
        return int(self._repeats[best]), int(self._fewest[best])

    def for_error(self, error: float) -> tuple[int, int, float]:
        """The same, and about the seconds that the error bar takes."""
        low, high = self._fewest * 1.0, np.full(len(self._repeats), 1e15)
        for _ in range(24):
            is_enough = self._errors(middle := np.sqrt(low * high)) <= error
            low, high = np.where(is_enough, low, middle), np.where(is_enough, middle, high)
        seconds = self._fixed + self._per_shot * high
        best = seconds.argmin()
        return int(self._repeats[best]), int(self._fewest[best]), float(seconds[best])


def _seconds_with(splitting: Splitting, shots: int) -> float:
    try:
        return splitting.seconds_with(shots)
    except ValueError:  # no job could hold one such circuit
        return np.inf


def can_take(splitting: Splitting, shots: int, seconds: float) -> bool:
    """Whether the device takes so many shots, which twirling may forbid, in this time."""
    if shots * splitting.shot_seconds * len(splitting.keys) > seconds:
        return False
    return (
        _seconds_with(splitting, shots) <= seconds
        and splitting.with_shots(shots).shots_taken >= shots
    )


def most_shots(splitting: Splitting, seconds: float, fewest: int) -> int:
    """The most that the backend takes within this time."""
    if (least := splitting.seconds_with(fewest)) > seconds:
        raise ValueError(
            f"this experiment takes at least {least:,.2f} s, at {fewest:,} shots a circuit, and "
            f"there are only {seconds:,.6g} s; allow more, or have fewer settings, jobs or rounds"
        )
    per_shot = splitting.shot_seconds * len(splitting.keys)
    beyond = max(int(seconds / per_shot), fewest) + 1
    step = max(beyond // 1000, 1)  # each trial splits the run anew, and three digits are enough
    steps = last_that_holds(
        lambda k: _seconds_with(splitting, fewest + k * step) <= seconds, 0, beyond // step + 1
    )
    return fewest + steps * step


def fewest_shots(
    splitting: Splitting, circuits: Circuits, forecast: Forecast, error: float, fewest: int
) -> int | None:
    """The fewest that reach this error bar; None if no number of them does."""

    def is_too_few(shots: int) -> bool:
        return forecast.error(shots, circuits.calibration_shots(shots), splitting.rounds) > error

    if is_too_few(_MOST_SHOTS):
        return None
    return last_that_holds(is_too_few, fewest - 1, _MOST_SHOTS) + 1


def expected_error(splitting: Splitting, circuits: Circuits, forecast: Forecast) -> float:
    shots = splitting.shots_taken
    return float(forecast.error(shots, circuits.calibration_shots(shots), splitting.rounds))


def advice(
    splitting: Splitting,
    circuits: Circuits,
    forecast: Forecast,
    alternatives: Iterable[tuple[str, int, Forecast]],
) -> str | None:
    """Which other kind of experiment, with so many settings, would take half the time or less."""
    error = expected_error(splitting, circuits, forecast)
    *_, seconds = Allotment(circuits, splitting, forecast).for_error(error)
    for name, settings, theirs in alternatives:
        *_, fewer = Allotment(circuits._replace(settings=settings), splitting, theirs).for_error(
            error
        )
        if 2 * fewer <= seconds:
            return (
                f"{name} would reach this error bar in about {fewer:,.0f} s, where this experiment "
                f"needs {seconds:,.0f} s when planned"
            )
    return None
