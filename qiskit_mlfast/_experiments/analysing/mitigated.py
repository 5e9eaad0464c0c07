"""Analyse a readout calibration, and then the tomography that ran with it."""

from collections import Counter

from qiskit_experiments.data_processing import LocalReadoutMitigator
from qiskit_experiments.exceptions import AnalysisError
from qiskit_experiments.framework import ExperimentData
from qiskit_experiments.library.tomography import MitigatedTomographyAnalysis
from qiskit_experiments.library.tomography.basis import PauliMeasurementBasis

from ..._data.calibration import Calibration, count_calibration
from ..._data.readout import as_readout
from .fitter import as_analysis_error


class MitigatedAnalysis(MitigatedTomographyAnalysis):
    """Stock's results, from every repeat of the calibration and with its shot noise.

    Stock's analysis ends as DONE when its fit has failed; this one fails too.
    """

    def _run_analysis(self, experiment_data: ExperimentData) -> tuple[list, list]:
        calibrate, fit = self._analyses
        with as_analysis_error():
            _require_both_parts(experiment_data.data())
            calibration_data, tomography_data = self._component_experiment_data(experiment_data)
            calibration = _pool_repeats(calibration_data)
        qubits = calibration_data.metadata["physical_qubits"]
        basis = PauliMeasurementBasis(LocalReadoutMitigator(list(calibration.matrices), qubits))
        fits = {True: {"measurement_basis": basis, "readout": as_readout(calibration)}}
        if self.options.unmitigated_fit:
            fits[False] = {"measurement_basis": PauliMeasurementBasis(), "readout": None}
        finished = [
            fit.run(
                tomography_data.copy(), extra={"mitigated": mitigated}, **options
            ).block_for_results()
            for mitigated, options in fits.items()
        ]
        finished.insert(1, calibrate.run(calibration_data).block_for_results())
        if errors := "".join(each.analysis_errors() for each in finished):
            raise AnalysisError(f"the tomography fit failed: {errors}")
        return self._combine_results(finished)


def _require_both_parts(entries: list[dict]) -> None:
    found = {index for entry in entries for index in entry["metadata"]["composite_index"]}
    for index, part in enumerate(["calibration", "tomography"]):
        if index not in found:
            raise ValueError(f"there is no data of the {part}; check the jobs with job_errors()")


def _pool_repeats(data: ExperimentData) -> Calibration:
    """Sum the repeats in place, since stock's analysis reads only the last of each state."""
    pooled: dict[str, Counter] = {}
    for entry in data.data():
        pooled.setdefault(entry["metadata"]["state_label"], Counter()).update(entry["counts"])
    data._result_data.clear()
    data.add_data([{"counts": dict(n), "metadata": {"state_label": k}} for k, n in pooled.items()])
    return count_calibration(list(pooled), list(pooled.values()), False)
