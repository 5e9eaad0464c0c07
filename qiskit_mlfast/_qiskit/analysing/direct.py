"""The analyses that are sums over shots: of a direct fidelity, and of random settings."""

from collections.abc import Iterator, Sequence
from typing import Any

from qiskit_experiments.framework import AnalysisResultData, BaseAnalysis, ExperimentData, Options

from ..._api.direct import direct_figures
from ..._api.wide_states import expectation_figures, purity_figures
from ..._data.run import Run
from ..._figures.sum_figures import Figure
from ..._io.corrections import resolve_corrections
from ..._io.jobs import in_register_order
from ..._io.jobs.circuits import from_circuit_entries
from ..._io.options import checked_options
from ..._io.runs import read_run
from ..._io.selecting import select_rows, with_remaining_qubits
from ..._uncertainty.uncertainty import with_error
from .fitter import as_analysis_error

_Results = Iterator[tuple[str, Figure, dict[str, Any]]]  # names, figures and further columns
_NAMES = {"fidelity": "state_fidelity_unbiased", "kept": "kept"}


class DirectAnalysis(BaseAnalysis):
    """The options ``target``, ``readout`` and ``select`` are those of `direct_fidelity`."""

    @classmethod
    def _default_options(cls) -> Options:
        options = super()._default_options()
        options.update_options(target=None, readout=None, select=None)
        return options

    def _run_analysis(self, experiment_data: ExperimentData) -> tuple[list, list]:
        return self.analyse(experiment_data, [None])

    def analyse(
        self, data: ExperimentData, mitigations: Sequence[bool | None]
    ) -> tuple[list, list]:
        """The results with and without the recorded calibration, or for None by the option."""
        results, options = [], self.options
        with as_analysis_error():
            reading = checked_options(select=options.select)
            table = from_circuit_entries(in_register_order(data, data.data()), reading, data)
            run = read_run(table := select_rows(table, reading), reading)
            numbers = with_remaining_qubits(table, reading).qubits
            for mitigated in mitigations:
                readout = options.readout if mitigated is None else mitigated
                marks = {} if mitigated is None else {"mitigated": mitigated}
                results += [
                    AnalysisResultData(name, with_error(row.value, error), extra=extra | marks)
                    for name, (row, error, _), extra in self._figures(run, readout, numbers)
                ]
        return results, []

    def _figures(self, run: Run, readout: Any, numbers: Sequence[int] | None) -> _Results:
        figures = direct_figures(resolve_corrections(run, readout), self.options.target, 0.95)
        return ((_NAMES[name], figure, {}) for name, figure in figures.items())


class RandomizedAnalysis(DirectAnalysis):
    """The options are those of `direct_expectations` and `direct_purity`.

    For ``observables`` it gives an ``expectation`` each, with the column ``observable``. For
    ``subsystems`` it gives a ``purity`` and an ``entropy`` each, with the column ``qubits``.
    """

    @classmethod
    def _default_options(cls) -> Options:
        options = BaseAnalysis._default_options()
        options.update_options(observables=None, subsystems=None, readout=None, select=None)
        return options

    def _figures(self, run: Run, readout: Any, numbers: Sequence[int] | None) -> _Results:
        observables, subsystems = self.options.observables, self.options.subsystems
        if observables is None and subsystems is None:
            return
        corrected = resolve_corrections(run, readout)
        if observables is not None:
            for name, figure in expectation_figures(corrected, observables, 0.95).items():
                is_share = run.selection and name == "kept"
                yield (
                    (name, figure, {})
                    if is_share
                    else ("expectation", figure, {"observable": name})
                )
        if subsystems is not None:
            figures = purity_figures(corrected, subsystems, 0.95, numbers=numbers)
            for (group, name), figure in figures.items():
                yield name, figure, {"qubits": group}
