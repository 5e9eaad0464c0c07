"""One run of an experiment: its measurements, and what was recorded with them."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, cast

from .measurements import LoadedMeasurements, Measurements, describe_size
from .native import Document
from .readout.calibration import Calibration, Recorded
from .rows import ORDERS, Origin, Rows
from .selection import Selection

NO_REFERENCE = (
    "no reference run is recorded with this data; pass the same experiment without its gate as "
    "reference=, or run FastMitigatedTomography(experiment, reference=True)"
)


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
    groups: Any = None  # as in `Rows`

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
        """This run's bare measurements, if it is of the size and the qubits of the gate's."""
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
        return Run(ours, Origin(unsigned=self.origin.unsigned))

    def as_rows(self) -> Rows:
        reference = self.reference.as_rows() if self.reference else None
        rows = self.loaded.as_rows()
        if made_by := self.origin.made_by:
            rows = replace(rows, rows=[row._replace(made_by=made_by) for row in rows.rows])
        rows = replace(
            rows, selection=self.selection, designs=self.designs, read_alike=self.read_alike
        )
        rows = replace(rows, groups=self.groups)
        return replace(rows, origin=self.origin, recorded=self.recorded, reference=reference)

    def document(self) -> Document:
        """The native file's content, less the reference."""
        header, records = self.loaded.document()
        keys = ("physical_qubits", "kept_qubits", "source_width", "inverted")
        header |= {key: value for key, value in zip(keys, self.origin, strict=False) if value}
        if self.origin.made_by:
            header["source"] = dict(self.origin.made_by)
        if turned := list(filter(self.origin.was_read_with, ORDERS)):
            header.setdefault("source", {})["read_with"] = " ".join(turned)
        if self.designs:
            header["designs"] = self.designs
        if self.groups:
            header["groups"] = self.groups
        if self.selection:
            header["selection"] = self.selection.plain()
        if self.recorded.calibration:
            header["readout"] = self.recorded.calibration.plain()
        return header, records


@dataclass(frozen=True)
class CorrectedRun:
    """Measurements, with the corrections that were settled for them. Every analysis takes this.

    Outcome counts know their rounds, and so does the calibration that ran with them.
    """

    measurements: Measurements  # as the detector gave them
    calibration: Calibration | None = None  # the readout to undo, of the same qubits
    reference: Measurements | None = None  # the same experiment without its gate
    selection: Selection | None = None  # which shots are left
    designs: tuple[str, ...] = ()  # as in `Rows`
