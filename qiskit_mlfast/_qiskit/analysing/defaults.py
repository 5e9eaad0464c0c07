"""The bases and qubits of an analysis that was not told them."""

from typing import Any

from qiskit_experiments.framework import ExperimentData, Options
from qiskit_experiments.library.tomography.basis import (
    LocalMeasurementBasis,
    LocalPreparationBasis,
    Pauli6PreparationBasis,
)

from ..._data.labels import bases_from_plain
from ..._foreign import stock
from ..._io.jobs.circuit_metadata import BASES_KEY
from .components import PAULI_MEASUREMENTS, PAULI_PREPARATIONS

_SIDES = {
    "measurement": ("m", stock.meas_circ_basis, [PAULI_MEASUREMENTS]),
    "preparation": (
        "p",
        stock.prep_circ_basis,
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
            found[f"{kind}_basis"] = attribute.get(data.experiment) or named
            if found[f"{kind}_basis"] is None:
                qubits = options[f"{kind}_qubits"] or found[f"{kind}_qubits"]
                found[f"{kind}_basis"] = _recorded_basis(kind, name, recorded, qubits)
    return found


def _recorded_basis(kind: str, name: str, metadata: dict[str, Any], qubits: Any) -> Any:
    """A basis of the operators that our circuits record, which stock's fitters take too."""
    side = "measure" if kind == "measurement" else "prepare"
    if not (listed := metadata.get(BASES_KEY, {}).get(side)):
        raise ValueError(f"the circuits used the basis {name!r}; set it as {kind}_basis")
    width = len(metadata[f"{kind[0]}_idx"])
    by_qubit = zip(qubits or range(width), bases_from_plain(listed, side, width)[::-1], strict=True)
    if side == "measure":
        povms = {(qubit,): list(map(list, basis.effects)) for qubit, basis in by_qubit}
        return LocalMeasurementBasis(name, None, next(iter(povms.values())), povms)
    states = {(qubit,): list(basis.effects[:, 0].swapaxes(1, 2)) for qubit, basis in by_qubit}
    return LocalPreparationBasis(name, None, next(iter(states.values())), states)
