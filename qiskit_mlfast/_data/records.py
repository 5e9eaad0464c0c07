"""The common form that every reader produces."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from .calibration import Recorded, join_recorded
from .labels import setting_name


class Record(NamedTuple):
    """One setting as it was given, its outcomes not yet parsed."""

    prepare: str
    measure: str
    outcomes: Any
    clbits: tuple[int, ...] | None = None  # where the qubits were read to, among other bits
    shots: float | None = None  # of each repeat
    repeats: int = 1  # how many runs of the setting are summed in `outcomes`
    unit: str | None = None  # "probability" or "rate", if the source says that these are no counts
    swept: Any = None  # its value in the column or key that a sweep is split by

    @property
    def name(self) -> str:
        return str(setting_name(self.prepare, self.measure))


class ProjectorRecord(NamedTuple):
    """The count behind one projector, or behind one outcome of a setting if that is given."""

    prepare: str
    measure: str
    counts: float
    time: float | None = None
    accidentals: float = 0.0
    unit: str | None = None
    outcome: int | None = None
    swept: Any = None


class ExpectationRecord(NamedTuple):
    """One Pauli's average."""

    measure: str
    value: float
    error: float | None = None
    shots: float | None = None
    swept: Any = None


class Origin(NamedTuple):
    """Where the measured qubits came from, as far as that is known."""

    physical_qubits: tuple[int, ...] | None = None
    kept_qubits: tuple[int, ...] | None = None  # their places in a source that qubits= cut down
    source_width: int | None = None  # how many qubits that source had
    # For each qubit, the axes whose bits were inverted because a pulse measured their negative:
    # in upper case if that holds for every shot, and in lower case if for some.
    inverted: tuple[str, ...] | None = None

    def keep(self, kept: Sequence[int], width: int) -> "Origin":
        """The origin of the `kept` ones among these `width` qubits."""
        places = self.kept_qubits or range(width)
        return Origin(
            self.physical_qubits and tuple(self.physical_qubits[qubit] for qubit in kept),
            tuple(places[qubit] for qubit in kept),
            self.source_width or width,
            self.inverted and tuple(self.inverted[qubit] for qubit in kept),
        )


@dataclass(frozen=True)
class Source:
    """Records, with what their source says of them all."""

    records: list[Any]  # all of one of the three kinds above
    origin: Origin = field(default_factory=Origin)
    shots_known: bool | None = None  # None: whole numbers are counts, anything else is not
    recorded: Recorded = field(default_factory=Recorded)
    reference: "Source | None" = None  # the same experiment without its gate
    kets: tuple[dict[str, Any], ...] = ({}, {})  # what its prepare and measure tokens stand for
    groups: Any = None  # those that its experiment was made for
    headings: str = ""  # for messages: how a table's columns were taken


def join_sources(sources: Sequence[Source]) -> Source:
    """All the records of several parts of one experiment."""
    known = {source.shots_known for source in sources}
    if len({type(record) for source in sources for record in source.records[:1]}) > 1:
        raise ValueError(
            "the sources mix outcome counts, projector counts and expectation values; load each "
            "kind on its own"
        )
    references = [source.reference for source in sources if source.reference]
    return Source(
        [record for source in sources for record in source.records],
        _common_origin([source.origin for source in sources]),
        False if False in known else True if known == {True} else None,
        join_recorded([source.recorded for source in sources]),
        join_sources(references) if references else None,
        tuple(map(_common_kets, zip(*(source.kets for source in sources), strict=True))),
        next((source.groups for source in sources if source.groups), None),
    )


def _common_kets(parts: Sequence[dict[str, Any]]) -> dict[str, Any]:
    kets: dict[str, Any] = {}
    for token, ket in (item for part in parts for item in part.items()):
        other = kets.setdefault(token, ket)
        if len(other) != len(ket) or abs(np.vdot(other, ket)) < 1 - 1e-9:
            raise ValueError(f"the sources disagree on what {token!r} means; load them alike")
    return kets


def common_inversions(parts: Sequence[tuple[str, ...] | None]) -> tuple[str, ...] | None:
    """The `Origin.inverted` of pooled counts."""
    width = max(len(part or ()) for part in parts)
    padded = [[*(part or ()), *[""] * width][:width] for part in parts]
    common = tuple(
        "".join(
            axis if all(axis in own for own in qubit) else axis.lower()
            for axis in sorted(set("".join(qubit).upper()))
        )
        for qubit in zip(*padded, strict=True)
    )
    return common if any(common) else None


def _common_origin(origins: Sequence[Origin]) -> Origin:
    physical = {origin.physical_qubits for origin in origins} - {None}
    kept = {origin.kept_qubits for origin in origins if not origin.physical_qubits} - {None}
    for qubits in (physical, kept):
        if len(qubits) > 1:
            raise ValueError(
                f"the sources measured different qubits, {' and '.join(map(str, qubits))}; "
                "load each experiment on its own"
            )
    best = max(origins, key=lambda origin: (bool(origin.physical_qubits), bool(origin.kept_qubits)))
    return best._replace(inverted=common_inversions([origin.inverted for origin in origins]))
