"""Analyse a readout calibration, and then the tomography that ran with it."""

from collections import Counter
from typing import Any

from qiskit_experiments.data_processing import LocalReadoutMitigator
from qiskit_experiments.exceptions import AnalysisError
from qiskit_experiments.framework import ExperimentData
from qiskit_experiments.library.tomography import MitigatedTomographyAnalysis
from qiskit_experiments.library.tomography.basis import PauliMeasurementBasis

from ..._data.readout.public import as_readout
from ..._foreign import stock
from ..._io.jobs import in_register_order
from ..._io.jobs.circuit_metadata import REFERENCE_KEY, ROUND_KEY, TWIRL_SIZES_KEY
from ..._io.jobs.circuits import from_circuit_entries
from ..._io.jobs.composites import CORRECTIONS_KEY, tally_calibration, whole_circuit, whole_circuits
from ..._io.jobs.entries import with_metadata
from ..._io.options import Options
from ..._io.runs import common_provenance
from ..._reporting import gathering_warnings
from .components import PAULI_MEASUREMENTS
from .direct import DirectAnalysis
from .fitter import as_analysis_error
from .marginal import MarginalAnalysis


class MitigatedAnalysis(MitigatedTomographyAnalysis):
    """Stock's results, from every repeat of the calibration and with its shot noise.

    Stock's analysis ends as DONE when its fit has failed; this one fails too.
    """

    def _run_analysis(self, experiment_data: ExperimentData) -> tuple[list, list]:
        calibrate, fit = stock.analyses(self)
        if isinstance(fit, MarginalAnalysis | DirectAnalysis):
            return fit.analyse(experiment_data, [True, False][: 1 + self.options.unmitigated_fit])
        with as_analysis_error():
            entries = in_register_order(experiment_data, experiment_data.data())
            parts = _by_child(entries)
            _mark_own_corrections(parts[1], entries, experiment_data)
            calibration_data, tomography_data = self._children(experiment_data, parts)
            calibration = tally_calibration(list(map(whole_circuit, parts[0])))
        qubits = calibration_data.metadata["physical_qubits"]
        fits: dict[bool, dict[str, Any]] = {True: {"readout": as_readout(calibration)}}
        if parts[2]:
            fits[True]["reference"] = parts[2]
        if self.options.unmitigated_fit:
            fits[False] = {"readout": None}
        if (
            parts[1][0]["metadata"].get("m_basis", PAULI_MEASUREMENTS.name)
            == PAULI_MEASUREMENTS.name
        ):
            # Stock's analysis has no option readout, and takes a mitigator inside its basis.
            mitigator = LocalReadoutMitigator(
                list(calibration.of_readout_alone().matrices.clip(0, 1)), qubits
            )
            for mitigated, options in fits.items():
                options["measurement_basis"] = PauliMeasurementBasis(
                    mitigator if mitigated else None
                )
        finished = [
            fit.run(
                tomography_data.copy(), extra={"mitigated": mitigated}, **options
            ).block_for_results()
            for mitigated, options in fits.items()
        ]
        finished.insert(1, calibrate.run(calibration_data).block_for_results())
        if errors := "".join(each.analysis_errors() for each in finished):
            raise AnalysisError(f"the tomography fit failed: {errors}")
        results, figures = stock.combine_results(self)(finished)
        for result in results if calibration.by_neighbours is not None else ():
            if isinstance(
                result.value, LocalReadoutMitigator
            ):  # stock leaves the check's shots out
                result.value = LocalReadoutMitigator(list(calibration.matrices), qubits)
        return results, figures

    def _children(self, data: ExperimentData, parts: list[list[dict]]) -> list[ExperimentData]:
        children = stock.initialize_component_experiment_data(self)(data)
        for child, part in zip(children, [_pooled(parts[0]), parts[1]], strict=True):
            child.add_data(part)
        return children


def _by_child(entries: list[dict]) -> list[list[dict]]:
    """The calibration, the tomography and any reference. Their shots stay packed."""
    parts: list[list[dict]] = [[], [], []]
    for entry in entries:
        (index,), (inner,) = (entry["metadata"][f"composite_{k}"] for k in ("index", "metadata"))
        inner = {key: value for key, value in inner.items() if key != REFERENCE_KEY}
        inner |= {
            key: entry["metadata"][key]
            for key in entry["metadata"].keys() & {ROUND_KEY, TWIRL_SIZES_KEY}
        }
        parts[int(index)].append(with_metadata(entry, inner))
    for part, name in zip(parts, ["calibration", "tomography"], strict=False):
        if not part:
            raise ValueError(f"there is no data of the {name}; resume the experiment")
    return parts


def _mark_own_corrections(tomography: list[dict], entries: list[dict], data: Any) -> None:
    """If the jobs of several runs were added to one `ExperimentData`, each keeps its own."""
    circuits = list(whole_circuits(entries, None))
    if len({circuit.run for circuit in circuits}) > 1:
        with gathering_warnings():  # which the fit gives
            table = from_circuit_entries(entries, Options(), data)
        common_provenance(table)  # for its warning, since the fit sees no record of the runs
        by_place = {row.place: row.corrections for row in table.rows}
        proper = (each for each in circuits if each.metadata["composite_index"][0] == 1)
        for entry, circuit in zip(tomography, proper, strict=True):
            entry[CORRECTIONS_KEY] = by_place.get(circuit.place)


def _pooled(entries: list[dict]) -> list[dict]:
    """Sum the calibration's repeats, since stock's analysis reads only the last of each state."""
    pooled: dict[str, Counter] = {}
    for entry in entries:
        counts = pooled.setdefault(label := entry["metadata"]["state_label"], Counter())
        for outcome, count in entry["counts"].items():  # less any second measurement
            counts[outcome.replace(" ", "")[-len(label) :]] += count
    return [{"counts": dict(n), "metadata": {"state_label": k}} for k, n in pooled.items()]
