"""The parity scan of a GHZ state: counts in Z, and along cos(t) X + sin(t) Y at several angles t.

Such a row is labelled X for each qubit, and has its `angle`.
"""

import re
from collections.abc import Mapping
from contextlib import suppress
from numbers import Integral, Real
from typing import Any

import numpy as np

from .._data.rows import Row, Rows

_MULTIPLE_OF_PI = re.compile(r"([-+]?\d*\.?\d*)\*?(?:pi|\u03c0)(?:/([1-9]\d*))?")


def is_z(key: Any) -> bool:
    return isinstance(key, str) and re.fullmatch("Z+", key.strip(), re.I) is not None


def as_angle(key: Any) -> float | None:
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


def is_scan(source: Any) -> bool:
    if not isinstance(source, Mapping):
        return False
    angles = [as_angle(key) for key in source if not is_z(key)]
    return bool(angles) and None not in angles


def _width(outcomes: Any) -> int:
    """How many bits some counts show."""
    if not isinstance(outcomes, Mapping):
        return (np.size(outcomes) - 1).bit_length()
    sizes = [1]
    for key in outcomes:
        if isinstance(key, Integral) or re.fullmatch("0x[0-9a-f]+", str(key)):
            sizes.append(int(str(key), 0).bit_length())
        else:
            sizes.append(len(str(key).replace(" ", "")))
    return max(sizes)


def from_scan(scan: Mapping) -> Rows:
    """Read {"Z": counts, angle: counts, ...}."""
    width = max(map(_width, scan.values()))
    return Rows(
        [
            Row("", "ZX"[not is_z(key)] * width, counts, angle=as_angle(key))
            for key, counts in scan.items()
        ]
    )
