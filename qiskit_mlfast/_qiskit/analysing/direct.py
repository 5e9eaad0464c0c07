"""The analysis of a direct fidelity."""

from collections.abc import Sequence

from qiskit_experiments.framework import AnalysisResultData, BaseAnalysis, ExperimentData, Options

from ..._api.direct import direct_figures
from ..._io.corrections import resolve_corrections
from ..._io.jobs import in_register_order
from ..._io.jobs.circuits import from_circuit_entries
from ..._io.options import checked_options
from ..._io.runs import read_run
from ..._io.selecting import select_rows
from ..._uncertainty.uncertainty import with_error
from .fitter import as_analysis_error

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
        """The fidelity with and without the recorded calibration, or for None by the option."""
        results, options = [], self.options
        with as_analysis_error():
            reading = checked_options(select=options.select)
            table = from_circuit_entries(in_register_order(data, data.data()), reading, data)
            run = read_run(select_rows(table, reading), reading)
            for mitigated in mitigations:
                readout = options.readout if mitigated is None else mitigated
                extra = {} if mitigated is None else {"mitigated": mitigated}
                figures = direct_figures(resolve_corrections(run, readout), options.target, 0.95)
                results += [
                    AnalysisResultData(
                        _NAMES[name], with_error(interval.value, error), extra=dict(extra)
                    )
                    for name, (interval, error) in figures.items()
                ]
        return results, []
