"""The parity scan of a GHZ state: counts in Z, and along cos(t) X + sin(t) Y at several angles t.

Such a row is labelled X for each qubit, and has its `angle`.
"""

import re
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from numbers import Integral, Real
from typing import Any

import numpy as np

from .._data.rows import Row, Rows
from .._data.shot_bits import ShotBits
from .options import Options
from .outcome_forms import in_plain_form

_MULTIPLE_OF_PI = re.compile(r"([-+]?\d*\.?\d*)\*?(?:pi|\u03c0)(?:/([1-9]\d*))?")


def is_z(key: object) -> bool:
    return isinstance(key, str) and re.fullmatch("Z+", key.strip(), re.I) is not None


def as_angle(key: object) -> float | None:
    """A number, or text such as "0.25" or "3pi/8"; None for anything else."""
    with suppress(ValueError, OverflowError):
        if isinstance(key, str) and (
            match := _MULTIPLE_OF_PI.fullmatch(key.replace(" ", "").lower())
        ):
            factor = match[1] + "1" * (not match[1].strip("+-"))
            return float(factor) * np.pi / float(match[2] or 1)
        if isinstance(key, str | Real) and np.isfinite(angle := float(key)):
            return angle
    return None


def is_scan(source: object, options: Options) -> bool:
    """Whether this maps "Z" and some angles to counts. Text such as "0" may be a label too."""
    if not isinstance(source, Mapping) or options.labels:
        return False
    if not all(is_z(key) or as_angle(key) is not None for key in source):
        return False
    turned = [key for key in source if not is_z(key)]
    if len(turned) == len(source) and all(isinstance(key, str) for key in source):
        return False
    are_counts = not any(isinstance(value, Real) for value in source.values())
    return bool(turned) and are_counts


def _width(outcomes: Any) -> int:
    """How many bits some counts show."""
    if isinstance(outcomes, ShotBits):
        return outcomes.num_bits
    if not isinstance(outcomes, Mapping):
        return (np.size(outcomes) - 1).bit_length()
    sizes = [1]
    for key in outcomes:
        if isinstance(key, Integral) or re.fullmatch("0x[0-9a-f]+", str(key)):
            sizes.append(int(str(key), 0).bit_length())
        else:
            sizes.append(len(str(key).replace(" ", "")))
    return max(sizes)


def from_scan(scan: Mapping, options: Options) -> Rows:
    """Read {"Z": counts, angle: counts, ...}."""
    rows = [Row("", str(key), counts, angle=as_angle(key)) for key, counts in scan.items()]
    table = in_plain_form(Rows(rows), options)
    width = max(_width(row.value) for row in table.rows)
    labelled = [row._replace(measure="ZX"[row.angle is not None] * width) for row in table.rows]
    return replace(table, rows=labelled)


def with_whole_z_labels(table: Rows) -> Rows:
    """A scan's Z may come from a source of its own, where nothing showed that it is every qubit."""
    width = max((len(row.measure) for row in table.rows if row.angle is not None), default=0)
    if width < 2:
        return table
    rows = [row._replace(measure="Z" * width) if row.measure == "Z" else row for row in table.rows]
    return replace(table, rows=rows)
