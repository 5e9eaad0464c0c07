"""Checked measurements, as `load` returns them."""

from __future__ import annotations

import os
from typing import Any

from .._data.measurements import describe_size
from .._data.native import FORMAT_VERSION, require_version
from .._data.readout.public import Readout, as_readout, describe_calibrations
from .._data.run import Run
from .._reporting import html_table, warn
from .pickles import run_from, run_state
from .writing import write_document


class TomographyData:
    """One experiment's outcome counts, projector counts or expectation values. Made by `load`.

    Example:
        >>> data = mlf.load({"X": {"0": 60, "1": 40}, "Y": {"0": 50, "1": 50}, "Z": {"0": 100}})
        >>> data
        <TomographyData: 1-qubit state, 3 of 3 settings, 300 shots>
        >>> data.to_dict()["X"]
        {'0': 60, '1': 40}
    """

    __module__ = "qiskit_mlfast"

    def __init__(self, run: Run) -> None:
        self._run = run

    @property
    def num_qubits(self) -> int:
        """How many qubits, or qudits, were measured."""
        return len(self._run.loaded.output_dims)

    @property
    def num_input_qubits(self) -> int:
        """How many qubits were prepared; 0 for a state."""
        return len(self._run.loaded.input_dims)

    @property
    def num_settings(self) -> int:
        """How many distinct settings, projectors or Paulis were measured."""
        return self._run.loaded.num_settings

    @property
    def complete(self) -> bool:
        """Whether the settings that were measured determine the result."""
        return self._run.loaded.complete

    @property
    def shots(self) -> int | None:
        """All the counts together, or None for probabilities, rates and expectation values."""
        return self._run.loaded.shots

    @property
    def readout(self) -> Readout | None:
        """The calibration recorded with the counts, which ``fit(readout=True)`` applies.

        If pooled sources each brought one, this is their average, and a fit applies each one's own.
        """
        calibration, doubt = self._run.recorded
        if doubt:
            warn(doubt)
        return as_readout(calibration, self._run.origin) if calibration else None

    @property
    def reference(self) -> TomographyData | None:
        """The run without the gate that is recorded here, which ``fit(reference=True)`` applies."""
        return TomographyData(self._run.reference) if self._run.reference else None

    def describe(self) -> str:
        """How the source was understood, as text to print.

        It gives each column's role and unit, what each label measures, the order of the qubits,
        how the numbers were read, and what was left out.
        """
        return "\n".join(
            filter(None, [repr(self)[len("<TomographyData: ") : -1], self._run.reading])
        )

    def to_dict(self) -> dict[Any, Any]:
        """The counts as ``{"XZ": {"00": 480, ...}}``, or ``{("0+", "XZ"): ...}`` for a process.

        A pulse that measures -X counts as X with its bit flipped, and a setting off the Pauli axes
        has its token in brackets. A projector or a Pauli maps to its one number, without any time,
        accidentals or error. Rounds, twirls, a process's lost shots and ``intensity="per_basis"``
        are left out too, with a warning.
        """
        data = self._run.loaded
        held = {
            "rounds": getattr(data, "rounds", ()),
            "randomisations": getattr(data, "randomisations_differ", False),
            "lost shots": getattr(data, "dropped", None) is not None,
            "intensity of each basis": getattr(data, "per_basis", False),
        }
        if dropped := " and the ".join(filter(held.get, held)):
            warn(
                f"to_dict leaves out the {dropped}, so a fit of the dict may have another result "
                "or interval; fit the data itself, or keep it with save"
            )
        return data.to_dict()

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the native JSON file, with any calibration and reference, whole or not at all.

        Raises:
            ValueError: The file was read as a source, a calibration or a reference, and `save` did
                not write it. A lab's table or a job's file holds more than is saved here.
        """
        run = self._run
        for doubt in filter(None, {each.recorded.doubt for each in run.parts or [run]}):
            warn(f"{doubt}; the file does not say so")
        reference = (
            run.reference.document() if run.reference and not run.has_own_references else None
        )
        write_document(path, run.document(), reference)

    def __getstate__(self) -> dict[str, Any]:
        return {"version": FORMAT_VERSION, **run_state(self._run)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        require_version(state.get("version", 1), FORMAT_VERSION, "TomographyData")
        self._run = run_from(state)

    __json_encode__ = __getstate__

    @classmethod
    def __json_decode__(cls, state: dict[str, Any]) -> TomographyData:
        data = cls.__new__(cls)
        data.__setstate__(state)
        return data

    def _repr_html_(self) -> str:
        run, measurements = self._run, self._run.loaded
        calibrations = dict.fromkeys(each.recorded.calibration for each in run.parts or [run])
        qubits = run.origin.physical_qubits
        rows = {
            "measured": describe_size(measurements.input_dims, measurements.output_dims),
            "data": measurements.summary(),
            "device qubits": qubits and list(qubits),
            "readout calibration": describe_calibrations(list(filter(None, calibrations))),
            "reference run": run.reference and "recorded",
            "selection": run.selection and run.selection.summary(),
        }
        return html_table("TomographyData", [row for row in rows.items() if row[1]])

    def __repr__(self) -> str:
        run, measurements = self._run, self._run.loaded
        size = describe_size(measurements.input_dims, measurements.output_dims)
        corrections = ", with a readout calibration" * run.has_calibration
        corrections += ", with a reference" * bool(run.reference)
        corrections += f", {run.selection.summary()}" if run.selection else ""
        return f"<TomographyData: {size}, {measurements.summary()}{corrections}>"


def run_of(data: TomographyData) -> Run:
    """The inside of `data`, for the other layers; users keep only its public face."""
    return data._run
