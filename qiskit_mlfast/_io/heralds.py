"""Tell a herald from a swept parameter, among the columns that split a table.

The experimenter sets a parameter, so each of its values is a run of its own. A herald is measured,
so its values divide one run's shots, and what one value gets is lost to the others.
"""

import re
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from itertools import combinations
from typing import Any

import numpy as np

from .._data.rows import Row

_HERALD = re.compile(r"herald(ed|s|[ _-]?\d+|[ _-][a-z])?", re.IGNORECASE)
_MOST_UNNAMED_HERALDS = 3
# Among fewer settings, the shots of separate runs would too often cancel by chance.
_FEWEST_SETTINGS = 6
# How far rounding may move a setting's total, of counts and of probabilities.
_ROUNDED_COUNTS, _ROUNDED_PROBABILITIES = 4, 0.02


def find_heralds(
    names: Sequence[str],
    rows: Sequence[Row],
    fields: Sequence[Mapping[str, Any]],
    shots_of: Callable[[Row], float] | None,
) -> list[str]:
    """The columns that are called a herald, and the fewest others that the shots show to be one.

    `fields` has each row's cells. `shots_of` is None for data that has no shots.
    """
    named = [name for name in names if _HERALD.fullmatch(name.strip())]
    others = [name for name in names if name not in named]
    if not (shots_of and others):
        return named
    try:
        shots = [shots_of(row) for row in rows]
    except (OverflowError, TypeError, ValueError):  # reading the counts will name their fault
        return named
    if not np.isfinite(shots).all():
        return named
    for size in range(0 if named else 1, _MOST_UNNAMED_HERALDS + 1):
        for unnamed in combinations(others, size):
            heralds = [*named, *unnamed]
            runs: dict[tuple, Any] = defaultdict(lambda: defaultdict(lambda: defaultdict(float)))
            for row, cells, count in zip(rows, fields, shots, strict=True):
                run = row.round, *(cells[name] for name in others if name not in unnamed)
                runs[run][row.name][tuple(cells[name] for name in heralds)] += count
            verdicts = [_is_divided(list(run.values())) for run in runs.values()]
            if any(verdicts) and False not in verdicts:
                return heralds
    return named


def _is_divided(settings: Sequence[Mapping[tuple, float]]) -> bool | None:
    """Whether all settings have the same total, which the values share differently in each.

    None if the totals are equal and nothing shows who decided the shares.
    """
    totals = np.array([sum(shots.values()) for shots in settings])
    rounding = _ROUNDED_PROBABILITIES if totals.max() < 1.1 else _ROUNDED_COUNTS
    if np.ptp(totals) > rounding:
        return False
    # Days or jobs that divide the settings among them have equal totals too.
    shared = sum(np.count_nonzero(list(shots.values())) > 1 for shots in settings)
    if len(settings) < _FEWEST_SETTINGS or 2 * shared < len(settings):
        return None
    shares = defaultdict(list)
    for shots in settings:
        for value, count in shots.items():
            shares[value].append(count)
    spread = max(np.ptp(each + [0] * (len(each) < len(settings))) for each in shares.values())
    return bool(spread > rounding + 2 * np.ptp(totals)) or None
