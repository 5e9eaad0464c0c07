"""The bases and qubits of an analysis that was not told them."""

from typing import Any

from qiskit_experiments.framework import ExperimentData, Options
from qiskit_experiments.library.tomography.basis import Pauli6PreparationBasis

from ..bases import PAULI_MEASUREMENTS, PAULI_PREPARATIONS

_SIDES = {
    "measurement": ("m", "_meas_circ_basis", [PAULI_MEASUREMENTS]),
    "preparation": (
        "p",
        "_prep_circ_basis",
        [PAULI_PREPARATIONS, Pauli6PreparationBasis()],
    ),
}


def options_from_data(
    options: Options, data: ExperimentData, entries: list[dict]
) -> dict[str, Any]:
    """Values for the unset options, from the experiment or what its circuits recorded."""
    recorded = (entries[0].get("metadata") if entries else None) or {}
    found = {}
    for kind, (prefix, attribute, standard) in _SIDES.items():
        if f"{prefix}_idx" not in recorded:
            continue
        if options[f"{kind}_qubits"] is None:
            key = f"{prefix}_qubits"
            found[f"{kind}_qubits"] = data.metadata.get(key) or recorded.get(key)
        if options[f"{kind}_basis"] is None:
            name = recorded.get(f"{prefix}_basis", standard[0].name)
            named = next((each for each in standard if each.name == name), None)
            found[f"{kind}_basis"] = getattr(data.experiment, attribute, None) or named
            if found[f"{kind}_basis"] is None:
                raise ValueError(f"the circuits used the basis {name!r}; set it as {kind}_basis")
    return found
