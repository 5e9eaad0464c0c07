"""The table of rows: the one form that every reader produces.

A reader only fills it. Pooling sources and splitting a sweep happen here, and `_io.collecting`
turns it into checked measurements.
"""

import hashlib
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from enum import Enum
from functools import cached_property
from itertools import count, islice
from typing import Any, NamedTuple, cast

import numpy as np

from .._core.linalg.blas import Array
from .._core.local_bases import LocalBasis
from .labels import local_basis_of, setting_name
from .outcome_names import Spelling, require_one_spelling
from .outcomes import RawOutcomes
from .readout.calibration import Recorded, join_recorded
from .selection import Selection, join_selections
from .shot_bits import ShotBits


class Model(Enum):
    """What a table's values are, and so how they scatter."""

    OUTCOMES = "outcome counts"
    PROJECTORS = "projector counts"
    EXPECTATIONS = "expectation values"


# What a run says of its circuit, its backend and all else that decides what a shot means.
PROVENANCE = (
    *("circuit", "gates", "prepared qubits", "backend", "mock", "sampler", "calibration_id"),
    *("twirling", "dynamical decoupling", "rep_delay", "init_qubits", "experimental options"),
    *("noise model", "gate noise", "added noise", "simulation method"),
)
NOISE_DIGESTS = ("noise model", "gate noise")
# How the digests of a fake backend's noise begin. Earlier releases digested it in another way.
OF_FAKE = "#p"
MOCK_WARNING = (
    "{} is one of IBM's mock devices, whose results are random bits and no measurement; run on a "
    "real device, or rehearse on a fake backend"
)
Provenance = tuple[tuple[str, str], ...]


@dataclass(frozen=True, eq=False)
class Corrections:
    """What ran with some of the pooled rows, and belongs to those alone."""

    recorded: Recorded
    reference: "Rows | None"


class Row(NamedTuple):
    """One result, as its source gave it. Labels and outcomes are not yet parsed."""

    prepare: str
    measure: str
    value: float | RawOutcomes  # see `number` and `outcomes`
    unit: str | None = None  # "count", "probability" or "rate", if the source says
    shots: float | None = None  # of each repeat
    repeats: int = 1  # how many runs of the setting are summed in `value`
    clbits: tuple[int, ...] | None = None  # where the qubits were read to, among other bits
    outcome: Any = None  # of a projector that is one outcome of a setting
    time: float | None = None
    accidentals: float = 0.0
    stderr: float | None = None
    # A reader puts here the row's values for `Options.field_names`. `select_rows` leaves its key
    # in a sweep.
    key: Any = None
    registers: Mapping[str, tuple[int, ...]] = {}  # the bits of each of a circuit's own
    angle: float | None = None  # in a parity scan, from X towards Y
    leaked: float = 0.0  # what a table's reader left out of `value` as outside the qubits
    dropped: float = 0.0  # the shots that a selection took from a process's setting
    round: str | None = None  # which pass through all the settings it belongs to
    made_by: Provenance = ()
    is_canonical: bool = False  # whether this package wrote the labels, so that X is an axis
    twirl: int | None = None  # which randomisation of a twirled circuit, whose rows are adjacent
    place: str = ""  # for messages: where it stood, such as "day1.csv, line 5"
    corrections: Corrections | None = None  # if it was pooled with rows that have others

    @property
    def number(self) -> float:
        """The value of a projector or an observable."""
        return cast(float, self.value)

    @property
    def outcomes(self) -> RawOutcomes:
        """The value of a setting, which `parse_outcomes` has yet to check."""
        return cast(RawOutcomes, self.value)

    @property
    def name(self) -> str:
        return str(setting_name(self.prepare, self.measure))


ORDERS = ("label_order=", "bit_order=")
BEFORE_SAVING = " before it was saved"


class Origin(NamedTuple):
    """Where the measured qubits came from, as far as that is known. Qubit 0 is first."""

    physical_qubits: tuple[int, ...] | None = None
    kept_qubits: tuple[int, ...] | None = None  # their places in a source that qubits= cut down
    source_width: int | None = None  # how many qubits that source had
    # Format version 3 added the counts of an axis to those of its negative, which loses the bits
    # that the detector gave. These are each qubit's axes, in lower case, to which that happened.
    unsigned: tuple[str, ...] | None = None
    # The arguments of `load` that changed what the source says. Those that a file recalls end in
    # `BEFORE_SAVING`.
    read_with: tuple[str, ...] = ()
    made_by: Provenance = ()

    def was_read_with(self, argument: str) -> bool:
        return any(each.startswith(argument) for each in self.read_with)

    def keep(self, kept: Sequence[int], width: int) -> "Origin":
        """The origin of the `kept` ones among these `width` qubits."""
        places = self.kept_qubits or range(width)
        return Origin(
            self.physical_qubits and tuple(self.physical_qubits[qubit] for qubit in kept),
            tuple(places[qubit] for qubit in kept),
            self.source_width or width,
            self.unsigned and tuple(self.unsigned[qubit] for qubit in kept),
            self.read_with,
            self.made_by,
        )


_DIGESTED_ROWS = 32
Kets = dict[str, Array]
# The bases of the prepared qubits and of the measured ones, in the order of the labels' tokens.
Bases = tuple[tuple[LocalBasis, ...], tuple[LocalBasis, ...]]


@dataclass(frozen=True)
class Rows:
    """Rows of one model, with what their source says of them all."""

    rows: list[Row]
    model: Model = Model.OUTCOMES
    origin: Origin = field(default_factory=Origin)
    shots_known: bool | None = None  # None: whole numbers are counts, anything else is not
    recorded: Recorded = field(default_factory=Recorded)
    reference: "Rows | None" = None  # the same experiment without its gate
    kets: tuple[Kets, ...] = ({}, {})  # what a projector's prepare and measure tokens stand for
    bases: Bases = ((), ())  # of outcome counts, for a side whose source states its operators
    groups: Any = None  # those that its experiment was made for
    recorded_by_key: Mapping[Any, Recorded] = field(default_factory=dict)  # in a sweep
    per_basis: bool = False  # whether each basis of projectors had an intensity of its own
    selection: Selection | None = None
    designs: tuple[str, ...] = ()  # of a direct fidelity, as `Design.as_text` writes them
    is_randomized: bool = False  # whether the settings are known to have been drawn uniformly
    selected_bits: tuple[int, ...] = ()  # those that it fixed, and that are still in the outcomes
    children: Mapping[Any, "Rows"] = field(default_factory=dict)  # of a composite, in place of rows
    conditioned: tuple[int, ...] = ()  # classical bits whose values each get a component
    headings: str = ""  # for messages: how a table's columns were taken
    notes: tuple[str, ...] = ()  # for `TomographyData.describe`: how the source was read
    applied: frozenset[str] = frozenset()  # which of "columns" and "sheet" had something to choose
    name: str = ""  # of its file
    spelling: Spelling | None = None  # None for plain bits
    are_quasi: bool = False  # whether these are, or were cut down from, quasi-probabilities
    read_alike: Callable[[Any], Any] | None = None  # as in `Run`

    @cached_property
    def digest(self) -> str:
        """Of some first rows, which tells whether two fits were cut from the same shots."""
        digest = hashlib.sha256()
        for row in self.rows[:_DIGESTED_ROWS]:
            parts: list[Any] = [row.name, row.value]
            if isinstance(bits := row.value, ShotBits):
                parts[1:] = [bits.counts, bits.kept, *(each.array for each in bits.registers)]
            for part in parts:
                if isinstance(part, Mapping):
                    part = list(islice(part.items(), _DIGESTED_ROWS))
                is_array = isinstance(part, np.ndarray)
                digest.update(part.tobytes() if is_array else repr(part).encode("utf-8", "replace"))
        return digest.hexdigest()[:16]

    def split(self, by: str | tuple[str, ...] | None) -> dict[Any, "Rows"]:
        """A table for each key of a sweep, with the calibration and reference that ran with it."""
        if by == "round" and all(row.round is not None for row in self.rows):
            return self._keyed_by_round().split(None)
        rows: dict[Any, list[Row]] = {}
        for row in self.rows:
            if by is not None and row.key is None:
                raise ValueError(f"the source has no column or key {by!r} to split by")
            rows.setdefault(row.key, []).append(row)
        references = self.reference.split(None) if self.reference else {}
        selections = self.selection.by_key(rows) if self.selection else {}
        return {
            key: replace(
                self,
                rows=of_key,
                recorded=self.recorded_by_key.get(key, self.recorded),
                reference=references.get(key, references.get(None)),
                selection=selections.get(key),
            )
            for key, of_key in rows.items()
        }

    def with_rounds_named(self, names: Mapping[str | None, str | None]) -> "Rows":
        """The same, with other names for its rounds wherever they occur."""

        def renamed(recorded: Recorded) -> Recorded:
            if not (calibration := recorded.calibration) or not calibration.rounds:
                return recorded
            rounds = {
                names.get(name) or name: counts for name, counts in calibration.rounds.items()
            }
            return recorded._replace(calibration=replace(calibration, rounds=rounds))

        if selection := self.selection:
            tallies = (each._replace(round=names.get(each.round)) for each in selection.tallies)
            selection = selection._replace(tallies=tuple(tallies))
        corrections = {
            old: Corrections(
                renamed(old.recorded), old.reference and old.reference.with_rounds_named(names)
            )
            for old in {row.corrections for row in self.rows}
            if old
        }
        return replace(
            self,
            rows=[
                row._replace(
                    round=names.get(row.round),
                    corrections=row.corrections and corrections[row.corrections],
                )
                for row in self.rows
            ],
            recorded=renamed(self.recorded),
            recorded_by_key={key: renamed(each) for key, each in self.recorded_by_key.items()},
            reference=self.reference and self.reference.with_rounds_named(names),
            selection=selection,
        )

    def with_own_corrections(self) -> list[Row]:
        """The rows, each marked with the calibration and the reference that ran with it."""
        references = self.reference.split(None) if self.reference else {}
        marks = {(row.key, row.corrections) for row in self.rows}
        has_own_references = any(own and own.reference for _, own in marks)
        new = {
            (key, own): own
            if has_own_references
            else Corrections(
                own.recorded if own else self.recorded_by_key.get(key, self.recorded),
                references.get(key, references.get(None)),
            )
            for key, own in marks
        }
        return [row._replace(corrections=new[row.key, row.corrections]) for row in self.rows]

    def _keyed_by_round(self) -> "Rows":
        """Loaded and saved data keep their rounds too, though they keep no other key."""
        in_order = sorted(self.rows, key=lambda row: (len(row.round or ""), row.round or ""))
        by_key, of_rounds = {}, {}
        for name, own in dict.fromkeys((row.round, row.corrections) for row in in_order):
            recorded = own.recorded if own and own.recorded.calibration else self.recorded
            if calibration := recorded.calibration:
                if id(calibration) not in of_rounds:
                    of_rounds[id(calibration)] = calibration.by_round()
                of_round = of_rounds[id(calibration)].get(name or "", calibration)
                by_key[round_key(name)] = recorded._replace(calibration=of_round)
        if selection := self.selection:
            tallies = (each._replace(key=round_key(each.round)) for each in selection.tallies)
            selection = selection._replace(tallies=tuple(tallies))
        return replace(
            self,
            selection=selection,
            rows=[row._replace(key=round_key(row.round)) for row in in_order],
            recorded_by_key=by_key,
            reference=self.reference and self.reference._keyed_by_round(),
        )


def with_distinct_rounds(tables: Sequence[Rows]) -> list[Rows]:
    """Number on the rounds of a run that repeats another's, or a drift between them would hide."""
    seen: set[tuple] = set()
    taken: set[Any] = set()
    distinct = []
    for table in tables:
        if not seen.isdisjoint(_passes(table)):
            free = (str(number) for number in count(len(taken)) if number not in taken)
            names = sorted({each[0] for each in _passes(table)}, key=lambda name: (len(name), name))
            table = table.with_rounds_named(dict(zip(names, free, strict=False)))
        seen |= (passes := _passes(table))
        taken |= {round_key(each[0]) for each in passes}
        distinct.append(table)
    return distinct


def _passes(table: Rows) -> set[tuple]:
    return {(row.round, row.name) for row in table.rows if row.round is not None}


def join_rows(tables: Sequence[Rows]) -> Rows:
    """All the rows of several parts of one experiment."""
    if places := dict.fromkeys(place for table in tables for place in table.children):
        if not all(table.children for table in tables):
            raise ValueError("only some of the sources are composites; fit each on its own")
        parts = ([each.children[p] for each in tables if p in each.children] for p in places)
        return Rows([], children=dict(zip(places, map(join_rows, parts), strict=True)))
    require_one_spelling([table.spelling for table in tables])
    known = {table.shots_known for table in tables}
    models = {table.model for table in tables if table.rows} or {Model.OUTCOMES}
    if len(models) > 1:
        raise ValueError(
            f"the sources mix {' and '.join(sorted(model.value for model in models))}, which "
            "scatter by different laws; load each kind on its own"
        )
    calibrations = {table.recorded.calibration for table in tables}
    references = list(filter(None, map(_keyed_reference, tables)))
    if len(calibrations) > 1:  # a reference was read through its gate's readout
        owners = [table for table in tables if table.reference]
        references = [
            each if each.recorded.calibration else replace(each, recorded=gate.recorded)
            for each, gate in zip(references, owners, strict=True)
        ]
    differ = len(tables) > 1 and (
        len(calibrations) > 1
        or references
        or any(
            table.recorded_by_key or (table.rows and table.rows[0].corrections) for table in tables
        )
    )
    prepared, measured = map(_common_bases, zip(*(table.bases for table in tables), strict=True))
    by_key: dict[Any, list[Recorded]] = {}
    for table in tables:
        for key in {row.key for row in table.rows} - {None}:
            by_key.setdefault(key, []).append(table.recorded_by_key.get(key, table.recorded))
    return Rows(
        [row for t in tables for row in (t.with_own_corrections() if differ else t.rows)],
        models.pop(),
        _common_origin([table.origin for table in tables]),
        False if False in known else True if known == {True} else None,
        join_recorded([table.recorded for table in tables]),
        join_rows(references) if references else None,
        tuple(map(_common_kets, zip(*(table.kets for table in tables), strict=True))),
        (prepared, measured),
        next((table.groups for table in tables if table.groups), None),
        recorded_by_key={key: join_recorded(parts) for key, parts in by_key.items()},
        selection=join_selections([table.selection for table in tables]),
        designs=tuple(design for table in tables for design in table.designs),
        is_randomized=all(table.is_randomized for table in tables),
        selected_bits=tables[0].selected_bits,
        per_basis=any(table.per_basis for table in tables),
        notes=tuple(note for table in tables for note in table.notes),
        applied=frozenset().union(*(table.applied for table in tables)),
        are_quasi=any(table.are_quasi for table in tables),
    )


def with_places(tables: Sequence[Rows]) -> list[Rows]:
    """Several sources, each of whose rows says which it is from."""
    named = []
    for number, table in enumerate(tables, 1):
        name = table.name or f"source {number}"
        rows = [
            row._replace(place=f"{name}, {row.place}" if row.place else name) for row in table.rows
        ]
        named.append(replace(table, rows=rows))
    return named


def distinct_corrections(table: Rows) -> list[Corrections | None]:
    """Those that the rows brought, in their order; none unless there are several."""
    found = list(dict.fromkeys(row.corrections for row in table.rows))
    return found if len(found) > 1 else []


NAMES_A_RUN = re.compile(
    r"\b(run|rep|repeat|repetition|day|date|batch|trial|job|session|file)", re.I
)


def by_run(rows: Sequence[Row], runs: Sequence[str]) -> list[Row]:
    """The rows of each of these `runs` together, in the order in which the runs first occur."""
    grouped: dict[str, list[Row]] = {}
    for run, row in zip(runs, rows, strict=True):
        grouped.setdefault(run, []).append(row)
    return [row for of_run in grouped.values() for row in of_run]


def places_of(rows: Sequence[Row]) -> list[str]:
    return [row.place or f"record {number}" for number, row in enumerate(rows, 1)]


def _keyed_reference(table: Rows) -> Rows | None:
    """The reference of a table that is all of one key belongs to that key."""
    if table.reference is None or len(keys := {row.key for row in table.rows}) != 1:
        return table.reference
    key = keys.pop()
    return replace(table.reference, rows=[row._replace(key=key) for row in table.reference.rows])


def _common_kets(vocabularies: Sequence[Kets]) -> Kets:
    kets: Kets = {}
    for token, ket in (item for each in vocabularies for item in each.items()):
        other = kets.setdefault(token, ket)
        if len(other) != len(ket) or abs(np.vdot(other, ket)) < 1 - 1e-9:
            raise ValueError(f"the sources disagree on what {token!r} means; load them alike")
    return kets


def _common_bases(bases: Sequence[tuple[LocalBasis, ...]]) -> tuple[LocalBasis, ...]:
    stated = list(filter(None, bases))
    if len(set(map(len, stated))) > 1:
        raise ValueError("mixed widths: the sources' bases must cover the same qubits")
    return tuple(
        local_basis_of(
            item for basis in of_qubit for item in zip(basis.names, basis.effects, strict=True)
        )
        for of_qubit in zip(*stated, strict=True)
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
    best = max(origins, key=lambda origin: (bool(origin.physical_qubits), bool(origin.kept_qubits)))
    unsigned = zip(*(origin.unsigned for origin in origins if origin.unsigned), strict=False)
    return best._replace(unsigned=tuple(map("".join, unsigned)) or None)


def round_name(value: object) -> str | None:
    """A round as text. IBM's service turns an integer into a float."""
    if value is None:
        return None
    return str(int(value) if isinstance(value, float) and value.is_integer() else value)


def round_key(name: str | None) -> Any:
    return int(name) if name and re.fullmatch("0|[1-9][0-9]{0,9}", name) else name
