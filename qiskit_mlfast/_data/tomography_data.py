"""Checked counts, as `load` returns them."""

import os
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._numerics.blas import Array
from .._numerics.pooling import Dataset
from .native import write_document
from .records import Record, Source


@dataclass(frozen=True)
class Contents:
    """What a `TomographyData` holds."""

    dataset: Dataset
    shots_known: bool
    physical_qubits: tuple[int, ...] | None

    def rows(self) -> Iterator[tuple[str, str, Array]]:
        """Each setting's prepare label, measure label and counts."""
        dataset = self.dataset
        for setting, row in zip(dataset.settings, dataset.counts[0], strict=True):
            yield *dataset.scheme.labels(setting), row

    def as_source(self) -> Source:
        records = [Record(*row) for row in self.rows()]
        return Source(records, self.physical_qubits, self.shots_known)


class TomographyData:
    """The counts of one state or process tomography experiment. Made by `load`."""

    __module__ = "qiskit_mlfast"

    def __init__(
        self, dataset: Dataset, shots_known: bool, physical_qubits: tuple[int, ...] | None
    ) -> None:
        self._dataset = dataset
        self._shots_known = shots_known
        self._physical_qubits = physical_qubits

    @property
    def num_qubits(self) -> int:
        """How many qubits were measured."""
        return len(self._dataset.scheme.measured)

    @property
    def num_input_qubits(self) -> int:
        """How many qubits were prepared; 0 for a state."""
        return len(self._dataset.scheme.prepared)

    @property
    def num_settings(self) -> int:
        """How many distinct settings were measured."""
        return len(self._dataset.settings)

    @property
    def complete(self) -> bool:
        """Whether every setting was measured."""
        return self.num_settings == self._dataset.scheme.num_settings

    @property
    def shots(self) -> int | None:
        """The shots of all settings together, or None for probabilities and rates."""
        return round(self._dataset.shots.sum()) if self._shots_known else None

    def to_dict(self) -> dict[Any, dict[str, float]]:
        """The counts as ``{"XZ": {"00": 480, ...}}``, or ``{("0+", "XZ"): ...}`` for a process."""
        return {
            (prepare, measure) if prepare else measure: counts
            for prepare, measure, counts in self._labelled_counts()
        }

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the native JSON file. An existing file is replaced whole or not at all."""
        write_document(path, self._labelled_counts(), self._physical_qubits, self._shots_known)

    def _labelled_counts(self) -> Iterator[tuple[str, str, dict[str, float]]]:
        keys = [f"{outcome:0{self.num_qubits}b}" for outcome in range(2**self.num_qubits)]
        for prepare, measure, row in contents_of(self).rows():
            seen = np.flatnonzero(row)
            values = [value if value % 1 else int(value) for value in row[seen].tolist()]
            yield prepare, measure, dict(zip([keys[index] for index in seen], values, strict=True))

    def __repr__(self) -> str:
        scheme = self._dataset.scheme
        shots = "shots unknown" if self.shots is None else f"{self.shots:,} shots"
        return (
            f"<TomographyData: {describe_size(scheme.input_dims, scheme.output_dims)}, "
            f"{self.num_settings:,} of {scheme.num_settings:,} settings, {shots}>"
        )


def contents_of(data: TomographyData) -> Contents:
    """The inside of `data`, for the other layers; users keep only its public face."""
    return Contents(data._dataset, data._shots_known, data._physical_qubits)


def describe_size(input_dims: tuple[int, ...], output_dims: tuple[int, ...]) -> str:
    """Such as "3-qubit state" or "1-to-2-qubit process"."""
    if set(output_dims) != {2}:
        return f"state of dimension {int(np.prod(output_dims))}"
    if not input_dims:
        return f"{len(output_dims)}-qubit state"
    inputs = "" if input_dims == output_dims else f"{len(input_dims)}-to-"
    return f"{inputs}{len(output_dims)}-qubit process"
