"""The bound on a number of shots."""

from numbers import Real
from typing import Any

# Resampling draws shots as 64-bit integers.
MAX_SHOTS = 1e18


def checked_shot_count(shots: Any, what: str) -> float | None:
    """`shots` as a float, if it is given and usable."""
    if shots is None:
        return None
    if isinstance(shots, bool) or not isinstance(shots, Real) or shots < 1 or not shots < MAX_SHOTS:
        raise ValueError(f"{what} must be a number from 1 to 1e18, not {shots!r}")
    return float(shots)
