"""From the value and the variance of a sum to a row of a table."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from .._data.expectation_values import PauliValues
from .._data.measurements import Measurements
from .._data.outcome_counts import NEEDS_SHOTS, QUASI_PROBABILITIES
from .._data.shots import Shots
from .._estimators.shot_sums import Sum
from .._uncertainty.blocks import Scatter, scatter_variance
from .._uncertainty.repeats import disagreement_of_readings
from .._uncertainty.shot_sums import sum_variance
from .._uncertainty.uncertainty import IMPOSSIBLE_BARS
from .intervals import Interval, normal_quantile
from .merit import IMPOSSIBLE, WIDENED

Bounds = tuple[float, float]  # the least and the most that any state gives
_OF_FIDELITY = (0, 1)
_NEEDS_ERRORS = "an interval needs a stderr above 0, or shots, for every value"


class Figure(NamedTuple):
    """A row of a table, with the standard error behind its interval."""

    interval: Interval
    error: float = np.nan
    scatter: Scatter | None = None  # the finding that widened it


def why_no_interval(measurements: Measurements) -> str:
    """The note for data whose noise is unknown; empty for any other."""
    if isinstance(measurements, Shots) and not measurements.shots_known:
        return QUASI_PROBABILITIES if measurements.are_quasi else NEEDS_SHOTS
    if isinstance(measurements, PauliValues):
        errors = measurements.errors
        if errors is None or (measurements.is_scan and not all(errors.values())):
            return _NEEDS_ERRORS
    return ""


def normal_figure(
    value: float, variance: float, scatter: Scatter | None, confidence: float, bounds: Bounds
) -> Figure:
    """A normal interval, which is cut off at the nearer bound unless the value is impossible."""
    if np.isnan(variance):
        return Figure(Interval(value, note=_NEEDS_ERRORS))
    error, (least, most) = variance**0.5, bounds
    reach = normal_quantile(confidence) * error
    low, high = value - reach, value + reach
    if max(value - most, least - value) > IMPOSSIBLE_BARS * error + 1e-9:
        return Figure(Interval(value, low, high, IMPOSSIBLE), error, scatter)
    low, high = min(low, most), min(high, max(value, most))
    if bounds != _OF_FIDELITY:  # whose interval may reach below 0, as in a report
        low, high = max(low, min(value, least)), max(high, least)
    return Figure(Interval(value, low, high, WIDENED * bool(scatter)), error, scatter)


def sum_figure(total: Sum, lack: str, confidence: float, bounds: Bounds = _OF_FIDELITY) -> Figure:
    """That of a `Sum`. `lack` is what `why_no_interval` gives."""
    if lack:
        return Figure(Interval(total.value, note=lack))
    return normal_figure(total.value, *sum_variance(total, confidence), confidence, bounds)


def warn_of_scatter(figures: Iterable[Figure], num_tests: int = 1) -> None:
    """Give the clearest finding, unless one among so many could be chance."""
    if clearest := min(filter(None, (each.scatter for each in figures)), default=None):
        clearest.warn(num_tests)


def stated_sums(given: PauliValues, confidence: float) -> tuple[dict[str, Sum], Scatter | None]:
    """A table's averages by their labels, with the scatter of any repeats that disagree.

    An error that is blank or 0 is unknown, and its variance is NaN.
    """
    labels, errors = list(given.values), given.errors or {}
    variances = np.array([(errors.get(label) or np.nan) ** 2 for label in labels])
    scatter = disagreement_of_readings(readings := given.readings, labels.__getitem__)
    if readings and scatter:
        label_of, weights, values = readings.setting_of, readings.exposures, readings.rates
        pulls = weights * (values - np.bincount(label_of, weights * values)[label_of])
        squares, repeats = np.bincount(label_of, pulls**2), np.bincount(label_of)
        for label in np.flatnonzero(repeats > 1):
            of_repeats = scatter_variance(squares[label], repeats[label], confidence)
            variances[label] = max(variances[label], of_repeats)
    pairs = zip(labels, variances.tolist(), strict=True)
    return {label: Sum(given.values[label], [], variance) for label, variance in pairs}, scatter
