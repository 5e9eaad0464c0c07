"""`compare`: whether two runs differ."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

from .._figures.comparing import Row, comparison_rows
from .._io.aliases import TargetLike
from .._reporting import concise_errors, name_some, progress, warn
from .collection import Fits, checked_targets
from .many import naming_key, warn_once_of_each_kind
from .result import Fit, checked_target, fitted_of, report_table
from .summary import warn_of_doubtful_rows

if TYPE_CHECKING:
    from pandas import DataFrame


@concise_errors()
def compare(
    fit_a: Fit | Fits,
    fit_b: Fit | Fits,
    target: TargetLike | Mapping[Any, TargetLike] | None = None,
    confidence: float = 0.95,
) -> DataFrame:
    r"""Test whether two states or two gates differ, and say by how much and in which term.

    With both matrices at trace 1, ``squared_distance`` is :math:`\mathrm{tr}\,(a - b)^2`, and
    ``overlap`` is 1 less its ratio to :math:`\mathrm{tr}\,a^2 + \mathrm{tr}\,b^2`. Both are
    unbiased, so noise may take them below 0 and above 1. ``purity_difference`` and
    ``fidelity_difference`` are a less b. The noise of calibrations, references and rounds counts.

    Args:
        fit_a: A fit by any method, or the `Fits` of `fit_many`, which are compared key by key.
        fit_b: Another of the same size, from other shots. Incomplete fits are compared on the
            terms that both have.
        target: As for `Fit.report`. It adds ``fidelity_difference``, and makes the test of two
            gates keener for a coherent error.
        confidence: The chance that an interval holds the truth.

    Returns:
        A table like that of `Fit.report`. The column ``p`` is the chance of so large a difference
        if there is none. In the first row it is that of the whole state or gate, and ``note`` names
        the term that differs most.

    Raises:
        ValueError: The fits differ in size, or share shots.

    Example:
        >>> monday = mlf.fit({"X": [950, 50], "Y": [510, 490], "Z": [480, 520]})
        >>> tuesday = mlf.fit({"X": [930, 70], "Y": [620, 380], "Z": [505, 495]})
        >>> row = mlf.compare(monday, tuesday).loc["squared_distance"]
        >>> print(f"{row.value:.3f}, p < 0.001: {row.p < 0.001}; {row.note}")
        0.024, p < 0.001: True; differs most in Y, by 5.0 error bars
    """
    rows = compared_rows(fit_a, fit_b, target, confidence)
    return report_table(rows, ("key", "figure") if isinstance(fit_a, Fits) else ("figure",))


def _rows_of_pair(first: Fit, second: Fit, target: object, confidence: float) -> dict[str, Row]:
    fits = fitted_of(first), fitted_of(second)
    return comparison_rows(fits, checked_target(first, target), confidence)


def compared_rows(
    first: object, second: object, target: object, confidence: float
) -> dict[Any, Row]:
    """The rows of `compare`, without pandas."""
    rows: dict[Any, Row] = {}
    if isinstance(first, Fit) and isinstance(second, Fit):
        rows = _rows_of_pair(first, second, target, confidence)
    elif isinstance(first, Fits) and isinstance(second, Fits):
        if not (keys := [key for key in first if key in second]):
            raise ValueError(f"{first!r} and {second!r} have no key in common; compare single fits")
        if lone := [
            repr(key) for key in (*first, *second) if key not in first or key not in second
        ]:
            warn(
                f"only one of the two has the key {name_some(lone, len(lone))}, which was left out"
            )
        targets, messages = checked_targets(first, target), list[tuple[Any, str]]()
        with progress("comparing", len(keys)) as advance:
            for key in keys:
                with naming_key(key, messages):
                    found = _rows_of_pair(first[key], second[key], targets[key], confidence)
                rows |= {(key, name): row for name, row in found.items()}
                advance(1)
        warn_once_of_each_kind(messages)
    else:
        raise ValueError(
            "compare takes two results of fit, or two of fit_many, and was given "
            f"{type(first).__name__} and {type(second).__name__}; for an exact state or gate, "
            "pass it to report as the target"
        )
    warn_of_doubtful_rows(rows)
    return rows
