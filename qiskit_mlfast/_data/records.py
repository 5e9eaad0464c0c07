"""The common form that every reader produces."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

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

    @property
    def name(self) -> str:
        return str(setting_name(self.prepare, self.measure))


class Origin(NamedTuple):
    """Where the measured qubits came from, as far as that is known."""

    physical_qubits: tuple[int, ...] | None = None
    kept_qubits: tuple[int, ...] | None = None  # their places in a source that qubits= cut down
    source_width: int | None = None  # how many qubits that source had

    def keep(self, kept: Sequence[int], width: int) -> "Origin":
        """The origin of the `kept` ones among these `width` qubits."""
        places = self.kept_qubits or range(width)
        return Origin(
            self.physical_qubits and tuple(self.physical_qubits[qubit] for qubit in kept),
            tuple(places[qubit] for qubit in kept),
            self.source_width or width,
        )


@dataclass(frozen=True)
class Source:
    """Records, with what their source says of them all."""

    records: list[Record]
    origin: Origin = field(default_factory=Origin)
    shots_known: bool | None = None  # None: whole numbers are counts, anything else is not
    recorded: Recorded = field(default_factory=Recorded)
    reference: "Source | None" = None  # the same experiment without its gate


def join_sources(sources: Sequence[Source]) -> Source:
    """All the records of several parts of one experiment."""
    known = {source.shots_known for source in sources}
    references = [source.reference for source in sources if source.reference]
    return Source(
        [record for source in sources for record in source.records],
        _common_origin([source.origin for source in sources]),
        False if False in known else True if known == {True} else None,
        join_recorded([source.recorded for source in sources]),
        join_sources(references) if references else None,
    )


def _common_origin(origins: Sequence[Origin]) -> Origin:
    physical = {origin.physical_qubits for origin in origins} - {None}
    kept = {origin.kept_qubits for origin in origins if not origin.physical_qubits} - {None}
    for qubits in (physical, kept):
        if len(qubits) > 1:
            raise ValueError(
                f"the sources measured different qubits, {' and '.join(map(str, qubits))}; "
                "load each experiment on its own"
            )
    return max(origins, key=lambda origin: (bool(origin.physical_qubits), bool(origin.kept_qubits)))
