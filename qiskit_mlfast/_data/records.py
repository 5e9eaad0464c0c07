"""The common form that every reader produces."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any, NamedTuple

from .labels import setting_name

# Resampling draws shots as 64-bit integers.
MAX_SHOTS = 1e18

_PAIR = re.compile(r"""[(\[]?['"]?([^\s'",;|:]+)['"]?[\s,;|:]+['"]?(\w+)['"]?[)\]]?""")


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


def from_settings(counts: Mapping) -> Source:
    """Read {"XZ": counts} or {("0+", "XZ"): counts}; in JSON the pair is one string."""
    records = []
    for key, outcomes in counts.items():
        if isinstance(key, str):
            pair = None if key.isalpha() else _PAIR.fullmatch(key.strip())
            prepare, measure = pair.groups() if pair else ("", key.strip())
        elif isinstance(key, tuple) and len(key) == 2:
            prepare, measure = key
        else:
            raise ValueError(
                f"the setting {key!r} must be a label such as 'XZ' or a pair such as ('0+', 'XZ')"
            )
        records.append(Record(prepare, measure, outcomes))
    return Source(records)


def from_entries(entries: Sequence[Any]) -> Source:
    """Read [{"prepare": "0+", "measure": "XZ", "counts": counts}, ...]."""
    records = []
    for number, entry in enumerate(entries, 1):
        fields = lower_keys(entry) if isinstance(entry, Mapping) else {}
        if not {"measure", "counts"} <= fields.keys():
            raise ValueError(f'record {number} needs the keys "measure" and "counts"')
        shots = checked_shot_count(fields.get("shots"), f'"shots" of record {number}')
        prepare = "" if fields.get("prepare") is None else fields["prepare"]
        records.append(Record(prepare, fields["measure"], fields["counts"], shots=shots))
    return Source(records)


def lower_keys(fields: Mapping) -> dict[str, Any]:
    """The same fields, to be looked up in lower case."""
    return {str(key).strip().lower(): value for key, value in fields.items()}
