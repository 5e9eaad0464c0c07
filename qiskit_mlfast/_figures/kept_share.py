"""The share of shots that a selection kept, and what its variation says of the result."""

import numpy as np
from scipy.special import ndtri

from .._core.pooling import student_factor
from .._data.selection import Selection
from .._reporting import warn
from .._uncertainty.blocks import Comparison, compare_counts, scatter_variance
from .intervals import Interval

# A register of four values is tested four times, so one test must seldom fail by chance.
_UNEVEN_LEVEL = 2e-4


def _dispersion(selection: Selection) -> float:
    """How many times shot noise's variance the kept share has, between a twirl's randomisations."""
    if not selection.is_twirled:
        return 1.0
    records: dict[tuple, list] = {}
    for each in selection.tallies:
        records.setdefault((*each[:3], each.key), []).append((each.kept, each.dropped))
    tables = [np.array(rows)[:, None] for rows in records.values() if len(rows) > 1]
    if not tables or (found := Comparison.joined(list(map(compare_counts, tables)))).chance > 0.01:
        return 1.0
    return max(float(found.statistic.sum() / found.mean.sum()), 1.0) * student_factor(
        round(found.mean.sum()), 0.95
    )


def _scatter_of_rounds(selection: Selection, confidence: float) -> float:
    """The variance of the kept share that the rounds show; 0 without any."""
    if len(rounds := selection.table("round", "key")[:, 0]) < 2:
        return 0.0
    share = rounds[:, 0].sum() / rounds.sum()
    influences = (rounds[:, 0] - share * rounds.sum(axis=1)) / rounds.sum()
    return scatter_variance(influences @ influences, len(rounds), confidence)


def relative_drift_of_kept(selection: Selection, confidence: float) -> float:
    """What rounds or twirls add to the variance of the kept share, over that share's square."""
    total = selection.kept + selection.dropped
    share = selection.kept / total
    binomial = share * (1 - share) / total
    widest = max(binomial * _dispersion(selection), _scatter_of_rounds(selection, confidence))
    return (widest - binomial) / share**2


def kept_share(selection: Selection, confidence: float) -> Interval:
    """The share of the shots that were kept, with its interval.

    The interval is Agresti and Coull's, Am. Stat. 52, 119: the normal one after adding z^2 / 2 kept
    and z^2 / 2 dropped shots, for the normal quantile z. Rounds that scatter more widen it.
    """
    if not selection.tallies:
        return Interval(np.nan, note="needs outcome counts")
    total = selection.kept + selection.dropped
    share, bars = selection.kept / total, float(ndtri((1 + confidence) / 2))
    if not selection.are_shots:
        return Interval(share, note="an interval needs shots=")
    centre = (selection.kept + bars**2 / 2) / (total + bars**2)
    variance = centre * (1 - centre) / (total + bars**2) * _dispersion(selection)
    variance = max(variance, _scatter_of_rounds(selection, confidence))
    reach = bars * variance**0.5
    return Interval(share, max(centre - reach, 0.0), min(centre + reach, 1.0))


def _varies(selection: Selection, field: str, within: str, num_fits: int) -> bool:
    """Whether the kept share depends on one field of the tallies, at fixed values of another."""
    table = selection.table(field, within)
    if selection.are_shots:
        level = _UNEVEN_LEVEL / num_fits
        is_uneven = compare_counts(table).chance < level
        return bool(is_uneven and compare_counts(table / _dispersion(selection)).chance < level)
    shares = np.ma.masked_invalid(table[..., 0] / np.where(table.any(2), table.sum(2), np.nan))
    return bool(shares.ptp(axis=0).max() > 0.02)  # more than rounding


def warn_of_uneven_selection(
    selection: Selection | None, trace_preserving: bool, num_fits: int = 1
) -> None:
    """Warn if the kept share depends on the setting, or for a channel on the input."""
    if not (selection and selection.tallies):
        return
    if _varies(selection, "measure", "prepare", num_fits):
        warn(
            "the share of shots that select keeps depends on the measurement setting, so the "
            "selection biases the result; select on something that the last rotations do not "
            "affect, or look for a drift"
        )
    if trace_preserving and _varies(selection, "prepare", "key", num_fits):
        warn(
            "the share of shots that select keeps depends on the input, so the process is lossy "
            "and no channel; pass trace_preserving=False (--lossy) to keep that relative loss"
        )
