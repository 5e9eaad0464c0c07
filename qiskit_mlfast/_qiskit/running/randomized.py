"""A state in Pauli settings that are drawn at random, for questions that are asked afterwards."""

from __future__ import annotations

from collections.abc import Sequence
from numbers import Integral
from typing import Any

import numpy as np
from qiskit.circuit import QuantumCircuit
from qiskit.providers import BackendV2
from qiskit_experiments.library.tomography import StateTomography

from ..._core.linalg.blas import Array
from ..._io.jobs.circuit_metadata import RANDOMIZED_KEY
from ..analysing.components import PAULI_MEASUREMENTS
from ..analysing.direct import RandomizedAnalysis
from .circuit_checks import require_finishable
from .fingerprints import digest
from .subject import place
from .tomography import RoutedOnce


class FastRandomizedMeasurements(RoutedOnce, StateTomography):
    """Uniformly drawn Pauli settings, from which to ask for observables and entropies afterwards.

    It runs, resumes and is mitigated like `FastStateTomography`. `direct_expectations`,
    `direct_purity`, `direct_fidelity` and `fit_many` take its data, or its jobs alone. Its analysis
    has the options ``observables``, ``subsystems``, ``readout`` and ``select``, and gives what the
    first two ask for. Without a target it has no forecast, so `plan` takes only ``seconds``.

    Args:
        circuit: The circuit, of any width, which may already be transpiled.
        backend: As for any experiment.
        physical_qubits: The device's qubit for each of the circuit's.
        settings: How many to draw. Each is one circuit, and some may be drawn twice.
        seed: For the draw of the settings.

    Example:
        >>> from qiskit import QuantumCircuit
        >>> from qiskit_aer import AerSimulator
        >>> bell = QuantumCircuit(2)
        >>> _ = bell.h(0), bell.cx(0, 1)
        >>> experiment = mlf.FastRandomizedMeasurements(bell, AerSimulator(), settings=30)
        >>> data = experiment.run(shots=1000).block_for_results()
        >>> print(mlf.direct_purity(data, [(0,)])["value"].round(1).tolist())
        [0.5, 1.0]
    """

    __module__ = "qiskit_mlfast"

    def __init__(
        self,
        circuit: QuantumCircuit,
        backend: BackendV2 | None = None,
        physical_qubits: Sequence[int] | None = None,
        settings: int = 500,
        seed: int | None = 0,
    ) -> None:
        if isinstance(settings, bool) or not isinstance(settings, Integral) or settings < 1:
            raise ValueError(f"settings must be a positive whole number, not {settings!r}")
        require_finishable(int(settings))
        placement = place(circuit, physical_qubits, None, None, is_process=False)
        shape = (int(settings), len(placement.measured))
        self._axes: Array = np.random.default_rng(seed).integers(3, size=shape, dtype=np.uint8)
        self._construct(
            placement,
            None,
            RandomizedAnalysis(),
            None,
            backend=backend,
            measurement_basis=PAULI_MEASUREMENTS,
        )

    def _basis_indices(self) -> list[tuple[None, list[int]]]:
        return [(None, axes) for axes in self._axes.tolist()]

    def _num_circuits(self) -> int:
        return len(self._axes)

    def _circuit_metadata(self) -> dict[str, Any]:
        return {RANDOMIZED_KEY: digest(self._axes.tolist())}

    def circuits(self) -> list[QuantumCircuit]:
        """The logical circuits, one for each draw."""
        circuits = super().circuits()
        for circuit in circuits:
            circuit.metadata.update(self._circuit_metadata())
        return circuits
