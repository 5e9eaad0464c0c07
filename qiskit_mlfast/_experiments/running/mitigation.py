"""Tomography with a readout calibration of the qubits that it really measures."""

from collections.abc import Sequence
from typing import Any

from qiskit import transpile
from qiskit.circuit import QuantumCircuit
from qiskit_experiments.exceptions import AnalysisError
from qiskit_experiments.framework import BatchExperiment, ExperimentData
from qiskit_experiments.library import LocalReadoutError
from qiskit_experiments.library.tomography import MitigatedTomographyAnalysis
from qiskit_experiments.library.tomography.basis import PauliMeasurementBasis

from .splitting import SplitIntoJobs
from .tomography import FastProcessTomography, FastStateTomography, RoutedOnce


class _FollowingCalibration(LocalReadoutError):
    """A calibration that can move after the batch has fixed its nominal qubits."""

    measured_qubits: Sequence[int] | None = None

    def _transpiled_circuits(self) -> list[QuantumCircuit]:
        layout = list(self.measured_qubits or self.physical_qubits)
        options = vars(self.transpile_options)
        return transpile(self.circuits(), self.backend, initial_layout=layout, **options)

    def _metadata(self) -> dict[str, Any]:
        return LocalReadoutError(self.measured_qubits or self.physical_qubits)._metadata()


class _StrictAnalysis(MitigatedTomographyAnalysis):
    """Stock's analysis ends as DONE when its fit has failed; this one fails too."""

    def _run_analysis(self, experiment_data: ExperimentData) -> tuple[list, list]:
        results, figures = super()._run_analysis(experiment_data)
        if not any(result.name == "state" for result in results):
            raise AnalysisError("the tomography fit failed; the warning logged above says why")
        return results, figures


class FastMitigatedTomography(SplitIntoJobs, BatchExperiment):
    """A tomography experiment plus two circuits that calibrate its readout.

    The calibration follows the routing to the qubits that are really measured. Results and
    analysis options are those of stock's ``MitigatedStateTomography``.

    Args:
        experiment: A `FastStateTomography` or `FastProcessTomography` that measures in the Pauli
            basis. It is copied, with its backend and options.
    """

    __module__ = "qiskit_mlfast"

    def __init__(self, experiment: FastStateTomography | FastProcessTomography) -> None:
        if not isinstance(experiment, RoutedOnce) or experiment.analysis is None:
            raise ValueError(
                "experiment must be a FastStateTomography or FastProcessTomography with an analysis"
            )
        if not isinstance(experiment._meas_circ_basis, PauliMeasurementBasis):
            raise ValueError(
                f"mitigation needs the Pauli basis, not {experiment._meas_circ_basis.name!r}"
            )
        tomography = experiment.copy()
        calibration = _FollowingCalibration(tomography._meas_physical_qubits)
        calibration.experiment_type = LocalReadoutError.__name__
        analysis = _StrictAnalysis(calibration.analysis, tomography.analysis)
        super().__init__([calibration, tomography], backend=tomography.backend, analysis=analysis)
        config, limits = tomography.config(), tomography.experiment_options
        self.set_run_options(**config.run_options)
        self.set_transpile_options(**config.transpile_options)
        self.set_experiment_options(
            max_circuits=limits.max_circuits, max_executions=limits.max_executions
        )

    def _num_circuits(self) -> int:
        return 2 + self.component_experiment(1)._num_circuits()

    def _finalize(self) -> None:
        super()._finalize()
        self._follow_routing()

    def _metadata(self) -> dict[str, Any]:
        self._follow_routing()  # data rebuilt from jobs gets its metadata without a run
        return super()._metadata()

    def _follow_routing(self) -> None:
        calibration, tomography = self.component_experiment()
        calibration.measured_qubits = tomography._measured_qubits()
