"""The fidelity of a state from a few settings that are drawn for its target."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from numbers import Integral
from typing import Any

from qiskit.circuit import QuantumCircuit
from qiskit.providers import BackendV2
from qiskit.quantum_info import Clifford, StabilizerState
from qiskit_experiments.framework import ExperimentConfig
from qiskit_experiments.library.tomography import StateTomography

from ..._data.fidelity_design import FEWEST_SETTINGS, Design, axes_of, design_from
from ..._design.fidelity_settings import choose_settings
from ..._design.forecast import Device, Forecast, design_forecast
from ..._figures.pure_targets import ideal_output, read_pure_target
from ..._io.aliases import TargetLike
from ..._io.jobs.circuit_metadata import DESIGN_KEY
from ..analysing.components import PAULI_MEASUREMENTS
from ..analysing.direct import DirectAnalysis
from .circuit_checks import require_bound, require_finishable
from .subject import place
from .tomography import RoutedOnce


def _encodable(state: Any) -> Any:
    clifford = state.clifford if isinstance(state, StabilizerState) else state
    return clifford.to_circuit() if isinstance(clifford, Clifford) else state


class FastDirectFidelity(RoutedOnce, StateTomography):
    """The fidelity with a pure target, from Pauli settings that are drawn for that target.

    A Clifford circuit or a ``StabilizerState`` may have any size, and any other target up to 20
    qubits. It runs, resumes and is mitigated like `FastStateTomography`. Its analysis gives
    ``state_fidelity_unbiased``, and has the options ``readout`` and ``select``. `direct_fidelity`
    gives the interval, also from the jobs alone.

    Args:
        circuit: The circuit, which may already be transpiled.
        backend: As for any experiment.
        physical_qubits: The device's qubit for each of the circuit's.
        target: A circuit, a state or a name such as ``"ghz"``. By default, the circuit's ideal
            output.
        settings: The most circuits that it may take, from 5 up. A setting that deserves more
            shots than the others takes several of them.
        seed: For the draw of the settings.

    Raises:
        ValueError: The target is mixed, a process, or too large.

    Example:
        >>> from qiskit import QuantumCircuit
        >>> from qiskit_aer import AerSimulator
        >>> ghz = QuantumCircuit(40)
        >>> _ = ghz.h(0), ghz.cx(0, range(1, 40))
        >>> experiment = mlf.FastDirectFidelity(ghz, AerSimulator(method="stabilizer"), settings=10)
        >>> print(mlf.direct_fidelity(experiment.run(shots=100).block_for_results()).round(2))
                  value   low  high
        figure
        fidelity    1.0  0.99   1.0
    """

    __module__ = "qiskit_mlfast"

    def __init__(
        self,
        circuit: QuantumCircuit,
        backend: BackendV2 | None = None,
        physical_qubits: Sequence[int] | None = None,
        target: TargetLike = "default",
        settings: int = 100,
        seed: int | None = 0,
    ) -> None:
        if (
            isinstance(settings, bool)
            or not isinstance(settings, Integral)
            or settings < FEWEST_SETTINGS
        ):
            raise ValueError(
                f"settings must be a whole number from {FEWEST_SETTINGS} up, since fewer cannot "
                f"show their own spread, not {settings!r}"
            )
        require_finishable(int(settings))
        placement = place(_encodable(circuit), physical_qubits, None, None, is_process=False)
        require_bound(placement.circuit)
        if target is None or (isinstance(target, str) and target == "default"):
            checked = ideal_output(placement)
        else:
            checked = read_pure_target(target, len(placement.measured))
        # As text, so that a pickle names no class that may move.
        self._design_text: str = choose_settings(checked, int(settings), seed).as_text()
        self._construct(
            placement,
            None,
            DirectAnalysis(),
            None,
            backend=backend,
            measurement_basis=PAULI_MEASUREMENTS,
        )

    def config(self) -> ExperimentConfig:
        """The arguments, with a circuit for a stabiliser state, which the encoder cannot hold."""
        config = super().config()
        arguments = {name: _encodable(value) for name, value in config.kwargs.items()}
        return replace(config, args=tuple(map(_encodable, config.args)), kwargs=arguments)

    @property
    def _design(self) -> Design:
        return design_from([self._design_text])

    def _basis_indices(self) -> list[tuple[None, list[int]]]:
        return [(None, axes_of(label).tolist()) for label in self._design.circuits]

    def _num_circuits(self) -> int:
        return len(self._design.circuits)

    def _job_metadata(self) -> dict[str, Any]:
        return {DESIGN_KEY: self._design_text}

    def _expected_error(self, shots: int) -> float:
        return self._design.expected_error(shots)

    def _forecast(self, device: Device) -> Forecast:
        return design_forecast(self._design, device)

    def circuits(self) -> list[QuantumCircuit]:
        """The logical circuits."""
        circuits = super().circuits()
        circuits[0].metadata.update(self._job_metadata())
        return circuits
