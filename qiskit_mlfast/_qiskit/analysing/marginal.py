"""The analysis of a marginal tomography: a state for each group of qubits."""

import uuid
from collections.abc import Sequence
from datetime import datetime
from typing import Any

import pandas as pd
from qiskit_experiments.data_processing import LocalReadoutMitigator
from qiskit_experiments.database_service.device_component import Qubit
from qiskit_experiments.framework import AnalysisResultTable, BaseAnalysis, ExperimentData, Options

from ..._api.fitting import FitOptions
from ..._api.many import fit_table
from ..._foreign import stock
from ..._io.jobs import in_register_order
from ..._io.jobs.circuits import from_circuit_entries
from ..._io.options import checked_options
from ..._io.selecting import select_rows
from .fitter import as_analysis_error


class MarginalAnalysis(BaseAnalysis):
    """The option ``plot`` adds `Fits.plot`, and the others are as for `fit_many`."""

    @classmethod
    def _default_options(cls) -> Options:
        options = super()._default_options()
        options.update_options(method="auto", readout=None, plot=False, select=None, certify=True)
        return options

    def _run_analysis(self, experiment_data: ExperimentData) -> tuple[list, list]:
        return self.analyse(experiment_data, [None])

    def analyse(
        self, data: ExperimentData, mitigations: Sequence[bool | None]
    ) -> tuple[list, list]:
        """Add the states with and without the recorded calibration, or for None by the option."""
        rows, figures = [], list[Any]()
        with as_analysis_error():
            fitting = FitOptions(self.options.method, certify=self.options.get("certify", True))
            reading = checked_options(select=self.options.get("select"))
            source = from_circuit_entries(in_register_order(data, data.data()), reading, data)
            source = select_rows(source, reading)
            device = source.origin.physical_qubits or range(len(source.rows[0].measure))
            for mitigated in mitigations:
                readout = self.options.readout if mitigated is None else mitigated
                fits = fit_table(source, reading, fitting, None, readout, None)
                extra: dict[str, Any] = {} if mitigated is None else {"mitigated": mitigated}
                extra |= {"selection": source.selection.conditions} if source.selection else {}
                rows += [
                    _row("state", fit.state, [device[q] for q in group], qubits=group, **extra)
                    for group, fit in fits.items()
                ]
                if self.options.plot and not figures:
                    are_pairs = all(len(group) == 2 for group in fits)
                    figures.append(fits.plot("negativity" if are_pairs else "purity"))
            if True in mitigations:
                matrices = list(source.recorded.as_measured().matrices)
                mitigator = LocalReadoutMitigator(matrices, tuple(device))
                rows.append(_row("Local Readout Mitigator", mitigator, device))
        _add_results(data, rows)
        return [], figures


def _row(name: str, value: Any, device_qubits: Any, **extra: Any) -> dict[str, Any]:
    return {"name": name, "value": value, "components": list(map(Qubit, device_qubits)), **extra}


def _add_results(data: ExperimentData, rows: list[dict[str, Any]]) -> None:
    """All at once, since stock's table copies itself for each row that it is given."""
    shared = {"run_time": data.running_time, "created_time": datetime.now().astimezone()}
    # Only stock's own way reaches the service.
    if data.auto_save or not stock.analysis_results.is_in(data):
        for row in rows:
            data.add_analysis_results(**row, **shared)
        return
    shared |= {"experiment": data.experiment_type, "experiment_id": data.experiment_id}
    shared |= {"backend": data.backend_name}
    names = list(dict.fromkeys([*AnalysisResultTable.DEFAULT_COLUMNS, *rows[0]]))
    ids: dict[str, str] = {}
    while len(ids) < len(rows):  # a row is known by the first digits of its id
        result_id = str(uuid.uuid4())
        ids[result_id[:8]] = result_id
    full = [
        {**shared, **row, "result_id": result_id, "tags": []}
        for row, result_id in zip(rows, ids.values(), strict=True)
    ]
    columns = {
        name: pd.Series([row.get(name) for row in full], list(ids), object) for name in names
    }
    stock.analysis_results.set(data, AnalysisResultTable.from_dataframe(pd.DataFrame(columns)))
