"""Checked counts, as `load` returns them."""

import os
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from .._numerics.blas import Array
from .._numerics.pooling import Dataset
from .._reporting import warn
from .calibration import Recorded
from .native import write_document
from .readout import Readout, as_readout
from .records import Origin, Record, Source
from .stored import (
    calibration_from,
    calibration_state,
    dataset_from,
    dataset_state,
    require_version,
)

_PICKLE_VERSION = 2


@dataclass(frozen=True)
class Contents:
    """What a `TomographyData` holds."""

    dataset: Dataset
    shots_known: bool
    origin: Origin = field(default_factory=Origin)
    recorded: Recorded = field(default_factory=Recorded)
    reference: "Contents | None" = None  # the same experiment without its gate

    def rows(self) -> Iterator[tuple[str, str, Array]]:
        """Each setting's prepare label, measure label and counts."""
        dataset = self.dataset
        for setting, row in zip(dataset.settings, dataset.counts[0], strict=True):
            yield *dataset.scheme.labels(setting), row

    def labelled_counts(self) -> Iterator[tuple[str, str, dict[str, float]]]:
        width = len(self.dataset.scheme.measured)
        keys = [f"{outcome:0{width}b}" for outcome in range(2**width)]
        for prepare, measure, row in self.rows():
            seen = np.flatnonzero(row)
            values = [value if value % 1 else int(value) for value in row[seen].tolist()]
            yield prepare, measure, dict(zip([keys[index] for index in seen], values, strict=True))

    def state(self) -> dict[str, Any]:
        return {
            "version": _PICKLE_VERSION,
            "dataset": dataset_state(self.dataset),
            "shots_known": self.shots_known,
            "origin": tuple(self.origin),
            "calibration": calibration_state(self.recorded.calibration),
            "doubt": self.recorded.doubt,
            "reference": self.reference.state() if self.reference else None,
        }

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> "Contents":
        if "version" not in state:  # version 1 pickled its attributes
            dataset = dataset_from(dataset_state(state["_dataset"]))
            return cls(dataset, state["_shots_known"], Origin(state["_physical_qubits"]))
        require_version(state["version"], _PICKLE_VERSION, "TomographyData")
        return cls(
            dataset_from(state["dataset"]),
            state["shots_known"],
            Origin(*state["origin"]),
            Recorded(calibration_from(state["calibration"]), state["doubt"]),
            cls.from_state(state["reference"]) if state.get("reference") else None,
        )

    def as_source(self) -> Source:
        records = [Record(*row) for row in self.rows()]
        reference = self.reference.as_source() if self.reference else None
        return Source(records, self.origin, self.shots_known, self.recorded, reference)


class TomographyData:
    """The counts of one state or process tomography experiment. Made by `load`."""

    __module__ = "qiskit_mlfast"

    def __init__(self, contents: Contents) -> None:
        self._contents = contents

    @property
    def num_qubits(self) -> int:
        """How many qubits were measured."""
        return len(self._contents.dataset.scheme.measured)

    @property
    def num_input_qubits(self) -> int:
        """How many qubits were prepared; 0 for a state."""
        return len(self._contents.dataset.scheme.prepared)

    @property
    def num_settings(self) -> int:
        """How many distinct settings were measured."""
        return len(self._contents.dataset.settings)

    @property
    def complete(self) -> bool:
        """Whether every setting was measured."""
        return self.num_settings == self._contents.dataset.scheme.num_settings

    @property
    def shots(self) -> int | None:
        """The shots of all settings together, or None for probabilities and rates."""
        return round(self._contents.dataset.shots.sum()) if self._contents.shots_known else None

    @property
    def readout(self) -> Readout | None:
        """The calibration recorded with the counts, which ``fit(readout=True)`` applies."""
        calibration, doubt = self._contents.recorded
        if doubt:
            warn(doubt)
        return as_readout(calibration) if calibration else None

    @property
    def reference(self) -> "TomographyData | None":
        """The run without the gate that is recorded here, which ``fit(reference=True)`` applies."""
        return TomographyData(self._contents.reference) if self._contents.reference else None

    def to_dict(self) -> dict[Any, dict[str, float]]:
        """The counts as ``{"XZ": {"00": 480, ...}}``, or ``{("0+", "XZ"): ...}`` for a process."""
        return {
            (prepare, measure) if prepare else measure: counts
            for prepare, measure, counts in self._contents.labelled_counts()
        }

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the native JSON file, with any calibration and reference, whole or not at all."""
        contents = self._contents
        calibration, doubt = contents.recorded
        if doubt:
            warn(f"{doubt}; the file does not say so")
        counts, other = contents.labelled_counts(), contents.reference
        reference = (other.labelled_counts(), other.shots_known) if other else None
        write_document(path, counts, contents.origin, contents.shots_known, calibration, reference)

    def __getstate__(self) -> dict[str, Any]:
        return self._contents.state()

    def __setstate__(self, state: dict[str, Any]) -> None:
        self._contents = Contents.from_state(state)

    def __repr__(self) -> str:
        scheme = self._contents.dataset.scheme
        shots = "shots unknown" if self.shots is None else f"{self.shots:,} shots"
        calibrated = ", with a readout calibration" if self._contents.recorded.calibration else ""
        calibrated += ", with a reference" if self._contents.reference else ""
        return (
            f"<TomographyData: {describe_size(scheme.input_dims, scheme.output_dims)}, "
            f"{self.num_settings:,} of {scheme.num_settings:,} settings, {shots}{calibrated}>"
        )


def contents_of(data: TomographyData) -> Contents:
    """The inside of `data`, for the other layers; users keep only its public face."""
    return data._contents


def describe_size(input_dims: tuple[int, ...], output_dims: tuple[int, ...]) -> str:
    """Such as "3-qubit state" or "1-to-2-qubit process"."""
    if set(output_dims) != {2}:
        return f"state of dimension {int(np.prod(output_dims))}"
    if not input_dims:
        return f"{len(output_dims)}-qubit state"
    inputs = "" if input_dims == output_dims else f"{len(input_dims)}-to-"
    return f"{inputs}{len(output_dims)}-qubit process"
