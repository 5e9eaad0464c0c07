"""Tomography of many small groups of qubits in the same few circuits."""

from __future__ import annotations

from collections.abc import Sequence
from functools import lru_cache
from typing import Any

from qiskit.circuit import QuantumCircuit
from qiskit.providers import BackendV2
from qiskit.transpiler import CouplingMap
from qiskit_experiments.library.tomography import StateTomography

from ..._data.arguments import Group, checked_groups
from ..._data.placement import Placement
from ..._design.covering import covering_settings
from ..._design.forecast import Device, Forecast, marginal_forecast
from ..._foreign import stock
from ..._io.jobs.circuit_metadata import GROUPS_KEY
from ..analysing.components import PAULI_MEASUREMENTS
from ..analysing.marginal import MarginalAnalysis
from .subject import place
from .tomography import RoutedOnce

_LARGEST_GROUP = 4


@lru_cache(maxsize=4)
def _settings(groups: tuple[Group, ...], width: int) -> list[list[int]]:
    return covering_settings(groups, width).tolist()


class FastMarginalTomography(RoutedOnce, StateTomography):
    """The state of each group of a circuit's qubits, from settings that cover them all at once.

    A lattice's edges take 9 circuits, and all pairs of 156 qubits 33. It runs, resumes and is
    mitigated like `FastStateTomography`. Its analysis gives a ``state`` for each group, whose
    ``qubits`` are the group and whose ``components`` are the device's qubits. That analysis has the
    options ``method``, ``readout`` and ``plot``. `fit_many` gives every statistic.

    Args:
        circuit: The circuit, of any width, which may already be transpiled.
        backend: As for any experiment.
        physical_qubits: The device's qubit for each of the circuit's.
        groups: ``"edges"`` for the pairs that end on coupled qubits of the device, ``"pairs"`` for
            all, or a list of tuples of up to four of the circuit's qubits.

    Example:
        >>> from qiskit import QuantumCircuit
        >>> from qiskit_aer import AerSimulator
        >>> experiment = mlf.FastMarginalTomography(QuantumCircuit(3), groups="pairs")
        >>> mlf.fit_many(experiment.run(AerSimulator()).block_for_results())
        <Fits: 3, for (0, 1), (0, 2), (1, 2)>
    """

    __module__ = "qiskit_mlfast"

    def __init__(
        self,
        circuit: QuantumCircuit,
        backend: BackendV2 | None = None,
        physical_qubits: Sequence[int] | None = None,
        groups: str | Sequence[Sequence[int]] = "edges",
    ) -> None:
        placement = place(circuit, physical_qubits, None, None, is_process=False)
        self._groups: Any = groups
        if not (isinstance(groups, str) and groups == "edges"):
            checked = checked_groups(groups, len(placement.measured))
            if len(largest := max(checked, key=len)) > _LARGEST_GROUP:
                raise ValueError(
                    f"the group {largest} has more than {_LARGEST_GROUP} qubits; measure it with "
                    "FastStateTomography and measurement_indices"
                )
            self._groups = groups if isinstance(groups, str) else checked
        self._construct(
            placement,
            None,
            MarginalAnalysis(),
            None,
            backend=backend,
            measurement_basis=PAULI_MEASUREMENTS,
        )

    def _fitted_wires(self, placement: Placement) -> Sequence[int]:
        if isinstance(self._groups, str):
            return placement.measured
        return sorted({placement.measured[qubit] for group in self._groups for qubit in group})

    def _edges(self) -> list[Group]:
        coupling = self.transpile_options.get("coupling_map") or getattr(
            self.backend, "coupling_map", None
        )
        if coupling is None:
            raise ValueError(
                "groups='edges' needs a backend with a coupling map; pass one, or give groups as "
                "'pairs' or a list"
            )
        places = {qubit: index for index, qubit in enumerate(self._measured_qubits())}
        links = coupling.get_edges() if isinstance(coupling, CouplingMap) else coupling
        edges = {
            tuple(sorted(map(places.__getitem__, link)))
            for link in links
            if places.keys() >= {*link}
        }
        if not edges:
            raise ValueError(
                "the device couples none of these qubits; give groups as 'pairs' or a list"
            )
        return sorted(edges)

    def _circuit_metadata(self) -> dict[str, Any]:
        groups = self._edges() if self._groups == "edges" else self._groups
        return {GROUPS_KEY: groups if groups == "pairs" else list(map(list, groups))}

    def _basis_indices(self) -> list[tuple[None, list[int]]]:
        width = len(stock.meas_indices(self))
        groups = checked_groups(self._circuit_metadata()[GROUPS_KEY], width)
        return [(None, list(row)) for row in _settings(tuple(groups), width)]

    def _forecast(self, device: Device) -> Forecast:
        width = len(stock.meas_indices(self))
        groups = checked_groups(self._circuit_metadata()[GROUPS_KEY], width)
        return marginal_forecast(groups, self._settings()[:, ::-1], self._ideal_output(), device)

    def _num_circuits(self) -> int:
        """The least that it can be: the edges are known only once the circuit is routed."""
        return 9

    def circuits(self) -> list[QuantumCircuit]:
        """The logical circuits, one for each setting."""
        circuits, metadata = super().circuits(), self._circuit_metadata()
        for circuit in circuits:
            circuit.metadata.update(metadata)
        return circuits
