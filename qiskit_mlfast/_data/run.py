"""One run of an experiment: its measurements, and what was recorded with them."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, cast

from .measurements import LoadedMeasurements, Measurements, describe_size
from .native import Document
from .outcome_counts import OutcomeCounts
from .pooled_counts import PooledCounts
from .readout.calibration import Calibration, Recorded
from .rows import ORDERS, Origin, Rows, join_rows
from .selection import Selection

NO_REFERENCE = (
    "no reference run is recorded with this data; pass the same experiment without its gate as "
    "reference=, or run FastMitigatedTomography(experiment, reference=True)"
)


class Record(NamedTuple):
    """How a run was read and then fitted, in plain values."""

    options: Mapping[str, Any] = {}  # by the names of the public arguments
    cut_from: str = ""  # a digest of the source, if `qubits=` took a part of it
    version: str | None = None  # of the package that fitted it; None if that did not say
    qubits: tuple[int, ...] | None = None  # the device's, or else those kept of the source's


@dataclass(frozen=True)
class Run:
    """What a `TomographyData` holds, and what every fit starts from."""

    measurements: Measurements
    origin: Origin = field(default_factory=Origin)
    recorded: Recorded = field(default_factory=Recorded)
    reference: "Run | None" = None  # the same experiment without its gate
    reading: str = ""  # how its source was understood
    selection: Selection | None = None
    designs: tuple[str, ...] = ()  # as in `Rows`
    # Reads another file with the options that this run's source was read with. It is not stored.
    read_alike: "Callable[[Any], Run] | None" = None
    # Pooled sources that brought different corrections. The fields above then pool those too.
    parts: "tuple[Run, ...]" = ()
    groups: Any = None  # as in `Rows`
    is_randomized: bool = False  # as in `Rows`
    record: Record = field(default_factory=Record)

    @property
    def loaded(self) -> LoadedMeasurements:
        """The measurements of a run that `load` made."""
        return cast(LoadedMeasurements, self.measurements)

    def require_readout_can_apply(self) -> None:
        if any(self.origin.unsigned or ()):
            raise ValueError(
                "readout= cannot be applied, since this data was saved with an axis and its "
                "negative added up, which lost the bits as they were read; load its table again"
            )
        self.measurements.require_bits()

    def as_reference_of(self, gate: "Run") -> "Run":
        """Its measurements and any calibration of its own, if it has the gate's size and qubits."""
        ours, theirs = self.measurements, gate.measurements
        size = describe_size(theirs.input_dims, theirs.output_dims)
        if theirs.input_dims != theirs.output_dims:
            raise ValueError(
                "reference= corrects the outcomes of a gate by those of no gate on the same "
                f"qubits, and this is a {size}; leave it out, and use readout= for the "
                "measurement's errors"
            )
        if (ours.input_dims, ours.output_dims) != (theirs.input_dims, theirs.output_dims):
            raise ValueError(
                f"the reference is a {describe_size(ours.input_dims, ours.output_dims)}, but the "
                f"data is a {size}; run the same experiment without the gate"
            )
        qubits, gate_qubits = self.origin.physical_qubits, gate.origin.physical_qubits
        if qubits and gate_qubits and qubits != gate_qubits:
            raise ValueError(
                f"the reference was measured on the qubits {qubits}, but the gate on "
                f"{gate_qubits}; run both on the same physical qubits"
            )
        kept, gate_kept = self.origin.kept_qubits, gate.origin.kept_qubits
        if kept and gate_kept and kept != gate_kept and not (qubits and gate_qubits):
            raise ValueError(
                f"the reference keeps the qubits {kept} of its source, but the gate {gate_kept}; "
                "load both with the same qubits="
            )
        is_own = self.parts or self.recorded.calibration not in (None, gate.recorded.calibration)
        return Run(
            ours,
            Origin(unsigned=self.origin.unsigned),
            self.recorded if is_own else Recorded(),
            parts=tuple(replace(part, reference=None) for part in self.parts),
        )

    @property
    def has_calibration(self) -> bool:
        return any(each.recorded.calibration for each in (self, *self.parts))

    @property
    def has_own_references(self) -> bool:
        """Whether `reference` pools those of the parts, rather than stands for them all."""
        return any(part.reference for part in self.parts)

    def as_rows(self) -> Rows:
        reference = self.reference.as_rows() if self.reference else None
        rows = join_rows([p.as_rows() for p in self.parts]) if self.parts else self.loaded.as_rows()
        if made_by := self.origin.made_by:
            rows = replace(rows, rows=[row._replace(made_by=made_by) for row in rows.rows])
        rows = replace(
            rows, selection=self.selection, designs=self.designs, read_alike=self.read_alike
        )
        rows = replace(rows, groups=self.groups, is_randomized=self.is_randomized)
        return replace(rows, origin=self.origin, recorded=self.recorded, reference=reference)

    def document(self) -> Document:
        """The native file's content, less the reference. Pooled parts each hold their own."""
        header, records = self.loaded.document()
        if self.parts:
            header, records = {"sources": [part._whole_document() for part in self.parts]}, ()
        keys = ("physical_qubits", "kept_qubits", "source_width", "inverted")
        header |= {key: value for key, value in zip(keys, self.origin, strict=False) if value}
        if self.origin.made_by:
            header["source"] = dict(self.origin.made_by)
        if turned := list(filter(self.origin.was_read_with, ORDERS)):
            header.setdefault("source", {})["read_with"] = " ".join(turned)
        if self.designs:
            header["designs"] = self.designs
        if self.is_randomized:
            header["randomized"] = True
        if self.groups:
            header["groups"] = self.groups
        if self.selection:
            header["selection"] = self.selection.plain()
        if self.recorded.calibration and not self.parts:
            header["readout"] = self.recorded.calibration.plain()
        return header, records

    def _whole_document(self) -> dict[str, Any]:
        header, records = self.document()
        reference = {"reference": self.reference._whole_document()} if self.reference else {}
        return header | {"records": list(records)} | reference


@dataclass(frozen=True, eq=False)
class CorrectedRun:
    """Measurements, with the corrections that were settled for them. Every analysis takes this.

    Outcome counts know their rounds, and so does the calibration that ran with them.
    """

    measurements: Measurements  # as the detector gave them
    calibration: Calibration | None = None  # the readout to undo, of the same qubits
    reference: "CorrectedRun | None" = None  # the same experiment without its gate
    selection: Selection | None = None  # which shots are left
    designs: tuple[str, ...] = ()  # as in `Rows`
    # Pooled sources whose corrections differ. Their calibrations take the place of `calibration`,
    # and their references that of `reference`, if they have any.
    parts: "tuple[CorrectedRun, ...]" = ()
    is_randomized: bool = False  # as in `Rows`
    record: Record = field(default_factory=Record)

    @property
    def sources(self) -> "tuple[CorrectedRun, ...]":
        return self.parts or (self,)

    @property
    def calibrations(self) -> tuple[Calibration, ...]:
        return tuple(dict.fromkeys(filter(None, (each.calibration for each in self.sources))))

    def through_readout(self) -> Measurements:
        """The dense measurements, with each source's readout to be undone."""
        if len(calibrations := self.calibrations) < 2:
            return self.measurements.corrected(next(iter(calibrations), None))
        return PooledCounts.of([cast(OutcomeCounts, part.through_readout()) for part in self.parts])
