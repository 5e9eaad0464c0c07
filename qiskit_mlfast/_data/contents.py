"""The outcomes of Pauli settings, with what came with them."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from .._numerics.blas import Array
from .._numerics.pooling import Dataset
from .calibration import Recorded
from .native import Document
from .records import Origin, Record, Source
from .stored import calibration_from, calibration_state, dataset_from, dataset_state


@dataclass(frozen=True)
class Contents:
    """What a `TomographyData` of outcome counts holds."""

    dataset: Dataset
    shots_known: bool
    origin: Origin = field(default_factory=Origin)
    recorded: Recorded = field(default_factory=Recorded)
    reference: "Contents | None" = None  # the same experiment without its gate

    @property
    def input_dims(self) -> tuple[int, ...]:
        return self.dataset.scheme.input_dims

    @property
    def output_dims(self) -> tuple[int, ...]:
        return self.dataset.scheme.output_dims

    @property
    def num_settings(self) -> int:
        return len(self.dataset.settings)

    @property
    def complete(self) -> bool:
        return self.num_settings == self.dataset.scheme.num_settings

    @property
    def shots(self) -> int | None:
        return round(self.dataset.shots.sum()) if self.shots_known else None

    def _rows(self) -> Iterator[tuple[str, str, Array]]:
        """Each setting's prepare label, measure label and counts."""
        dataset = self.dataset
        for setting, row in zip(dataset.settings, dataset.counts[0], strict=True):
            yield *dataset.scheme.labels(setting), row

    def _labelled_counts(self) -> Iterator[tuple[str, str, dict[str, float]]]:
        width = len(self.dataset.scheme.measured)
        keys = [f"{outcome:0{width}b}" for outcome in range(2**width)]
        for prepare, measure, row in self._rows():
            seen = np.flatnonzero(row)
            values = [value if value % 1 else int(value) for value in row[seen].tolist()]
            yield prepare, measure, dict(zip([keys[index] for index in seen], values, strict=True))

    def as_source(self) -> Source:
        records = [Record(*row) for row in self._rows()]
        reference = self.reference.as_source() if self.reference else None
        return Source(records, self.origin, self.shots_known, self.recorded, reference)

    def to_dict(self) -> dict[Any, Any]:
        return {
            (prepare, measure) if prepare else measure: counts
            for prepare, measure, counts in self._labelled_counts()
        }

    def document(self) -> Document:
        header = {"shots_known": self.shots_known, "physical_qubits": self.origin.physical_qubits}
        header |= {key: value for key, value in self.origin._asdict().items() if value}
        if self.recorded.calibration:
            header |= {"readout": self.recorded.calibration.plain()}  # type: ignore[dict-item]
        records = (
            {**({"prepare": prepare} if prepare else {}), "measure": measure, "counts": counts}
            for prepare, measure, counts in self._labelled_counts()
        )
        return header, records

    def state(self) -> dict[str, Any]:
        return {
            "dataset": dataset_state(self.dataset),
            "shots_known": self.shots_known,
            "origin": tuple(self.origin),
            "calibration": calibration_state(self.recorded.calibration),
            "doubt": self.recorded.doubt,
            "reference": self.reference.state() if self.reference else None,
        }

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> "Contents":
        if "_dataset" in state:  # version 1 pickled its attributes
            dataset = dataset_from(dataset_state(state["_dataset"]))
            return cls(dataset, state["_shots_known"], Origin(state["_physical_qubits"]))
        return cls(
            dataset_from(state["dataset"]),
            state["shots_known"],
            Origin(*state["origin"]),
            Recorded(calibration_from(state["calibration"]), state["doubt"]),
            cls.from_state(state["reference"]) if state.get("reference") else None,
        )

    def describe(self) -> str:
        shots = "shots unknown" if self.shots is None else f"{self.shots:,} shots"
        text = f"{self.num_settings:,} of {self.dataset.scheme.num_settings:,} settings, {shots}"
        text += ", with a readout calibration" * bool(self.recorded.calibration)
        return text + ", with a reference" * bool(self.reference)
