"""Checked measurements, as `load` returns them."""

import os
from math import prod
from typing import Any

from .._reporting import warn
from .calibration import Recorded
from .contents import Contents
from .native import FORMAT_VERSION, write_document
from .pauli_values import PauliValues
from .projectors import ProjectorCounts
from .readout import Readout, as_readout
from .stored import require_version

Measurements = Contents | ProjectorCounts | PauliValues


class TomographyData:
    """One experiment's outcome counts, projector counts or expectation values. Made by `load`."""

    __module__ = "qiskit_mlfast"

    def __init__(self, contents: Measurements) -> None:
        self._contents = contents

    @property
    def num_qubits(self) -> int:
        """How many qubits, or qudits, were measured."""
        return len(self._contents.output_dims)

    @property
    def num_input_qubits(self) -> int:
        """How many qubits were prepared; 0 for a state."""
        return len(self._contents.input_dims)

    @property
    def num_settings(self) -> int:
        """How many distinct settings, projectors or Paulis were measured."""
        return self._contents.num_settings

    @property
    def complete(self) -> bool:
        """Whether every setting was measured; for projectors, enough to determine the result."""
        return self._contents.complete

    @property
    def shots(self) -> int | None:
        """All the counts together, or None for probabilities, rates and expectation values."""
        return self._contents.shots

    @property
    def _recorded(self) -> Recorded:
        return self._contents.recorded if isinstance(self._contents, Contents) else Recorded()

    @property
    def readout(self) -> Readout | None:
        """The calibration recorded with the counts, which ``fit(readout=True)`` applies."""
        calibration, doubt = self._recorded
        if doubt:
            warn(doubt)
        return as_readout(calibration) if calibration else None

    @property
    def reference(self) -> "TomographyData | None":
        """The run without the gate that is recorded here, which ``fit(reference=True)`` applies."""
        reference = self._contents.reference if isinstance(self._contents, Contents) else None
        return TomographyData(reference) if reference else None

    def to_dict(self) -> dict[Any, Any]:
        """The counts as ``{"XZ": {"00": 480, ...}}``, or ``{("0+", "XZ"): ...}`` for a process.

        A projector or a Pauli maps to its one number, without any time, accidentals or error.
        """
        return self._contents.to_dict()

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the native JSON file, with any calibration and reference, whole or not at all."""
        if doubt := self._recorded.doubt:
            warn(f"{doubt}; the file does not say so")
        reference = self.reference
        other = reference._contents.document() if reference else None
        write_document(path, self._contents.document(), other)

    def __getstate__(self) -> dict[str, Any]:
        return {"version": FORMAT_VERSION, **self._contents.state()}

    def __setstate__(self, state: dict[str, Any]) -> None:
        require_version(state.get("version", 1), FORMAT_VERSION, "TomographyData")
        if "projectors" in state:
            self._contents = ProjectorCounts(*state["projectors"])
        elif "pauli_values" in state:
            self._contents = PauliValues(*state["pauli_values"])
        else:
            self._contents = Contents.from_state(state)

    def __repr__(self) -> str:
        size = describe_size(self._contents.input_dims, self._contents.output_dims)
        return f"<TomographyData: {size}, {self._contents.describe()}>"


def contents_of(data: TomographyData) -> Measurements:
    """The inside of `data`, for the other layers; users keep only its public face."""
    return data._contents


def describe_size(input_dims: tuple[int, ...], output_dims: tuple[int, ...]) -> str:
    """Such as "3-qubit state" or "1-to-2-qubit process"."""
    if set(input_dims + output_dims) != {2} or not output_dims:
        return f"{'process' if input_dims else 'state'} of dimension {prod(output_dims)}"
    if not input_dims:
        return f"{len(output_dims)}-qubit state"
    inputs = "" if input_dims == output_dims else f"{len(input_dims)}-to-"
    return f"{inputs}{len(output_dims)}-qubit process"
