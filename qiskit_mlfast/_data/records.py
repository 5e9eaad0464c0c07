"""The common form that every reader produces."""

from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any, NamedTuple

from .labels import setting_name

# Resampling draws shots as 64-bit integers.
MAX_SHOTS = 1e18


class Record(NamedTuple):
    """One setting as it was given, its outcomes not yet parsed."""

    prepare: str
    measure: str
    outcomes: Any
    clbits: tuple[int, ...] | None = None  # where the qubits were read to, among other bits
    shots: float | None = None  # of each repeat
    repeats: int = 1  # how many runs of the setting are summed in `outcomes`

    @property
    def name(self) -> str:
        return setting_name(self.prepare, self.measure)


@dataclass(frozen=True)
class Source:
    """Records, with what their origin says of them all."""

    records: list[Record]
    physical_qubits: tuple[int, ...] | None = None
    shots_known: bool | None = None  # None: whole numbers are counts, anything else is not


def join_sources(sources: Sequence[Source]) -> Source:
    """All the records of several parts of one experiment."""
    qubits = {source.physical_qubits for source in sources} - {None}
    if len(qubits) > 1:
        raise ValueError(
            f"the sources measured different qubits, {' and '.join(map(str, qubits))}; "
            "load each experiment on its own"
        )
    known = {source.shots_known for source in sources}
    return Source(
        [record for source in sources for record in source.records],
        next(iter(qubits), None),
        False if False in known else True if known == {True} else None,
    )


def checked_shot_count(shots: Any, what: str) -> float | None:
    """`shots` as a float, if it is given and usable."""
    if shots is None:
        return None
    if isinstance(shots, bool) or not isinstance(shots, Real) or shots < 1 or not shots < MAX_SHOTS:
        raise ValueError(f"{what} must be a number from 1 to 1e18, not {shots!r}")
    return float(shots)
