"""A tomography analysis that is fast from the counts dicts to the results."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import replace
from typing import Any, cast

import numpy as np
from qiskit.quantum_info import Operator, Statevector
from qiskit_experiments.data_processing import LocalReadoutMitigator
from qiskit_experiments.framework import AnalysisResultData, ExperimentData, FigureData, Options
from qiskit_experiments.library.tomography import TomographyAnalysis
from qiskit_experiments.library.tomography.basis import PauliMeasurementBasis

from ..._api.fitting import FitOptions
from ..._api.result import Fit
from ..._api.summary import describe_shares, variance_shares
from ..._core.linalg.blas import Array
from ..._data.outcome_counts import OutcomeCounts
from ..._data.readout.calibration import Calibration, Recorded
from ..._data.rows import Origin, Rows
from ..._data.run import Run
from ..._data.shots import Shots
from ..._estimators.estimate import DenseEstimate
from ..._estimators.models import likelihood_of
from ..._figures.kept_share import kept_share
from ..._figures.targets import read_target
from ..._foreign import stock
from ..._io.calibrations import choose_calibration
from ..._io.jobs import (
    absent_job_ids,
    describe_absent_jobs,
    in_register_order,
    warn_of_simulated_jobs,
)
from ..._io.jobs.bases import basis_calibration
from ..._io.jobs.circuits import circuit_rows, known_to_data
from ..._io.jobs.composites import whole_circuit
from ..._io.options import Options as Reading
from ..._io.options import checked_options, is_given
from ..._io.runs import read_reference, read_run
from ..._io.selecting import select_rows, with_remaining_qubits
from ..._reporting import name_some, warn
from ..._uncertainty.bootstrap import bootstrap_matrices, warn_of_bias
from ..._uncertainty.models import uncertainty_of
from ..._uncertainty.uncertainty import Fitted, measure, with_error
from .components import (
    FITTER_NAME,
    Group,
    Side,
    are_complete,
    fit_groups,
    read_basis,
    split_groups,
)
from .defaults import options_from_data
from .fitter import FastFitter, as_analysis_error, fit_options, with_options
from .results import Component, components_of, state_result, trace_preserving_results, trace_scale

_MOST_FIGURES = 16
_ONE_BAR = 0.6827  # the confidence of one standard error


class FastTomographyAnalysis(TomographyAnalysis):
    """The tomography analysis of qiskit-experiments, made fast, for states and processes.

    It takes the same options and gives the same results. For a pure or unitary ``target`` it adds
    ``state_fidelity_unbiased`` or ``process_fidelity_unbiased``. These options differ:

    - ``fitter`` is ``"mlfast"`` or a `FastFitter`. Any other fitter runs the original analysis.
    - ``fitter_options`` takes the arguments of `FastFitter`.
    - A basis that is not set is the experiment's, or the one that the circuits record, or Pauli's.
    - ``plot=True`` attaches the figure of `Fit.plot`, one for each conditional component.
    - ``readout`` is a calibration of the measured qubits, in any form that `fit` takes but
      ``True``. It replaces the mitigator of a Pauli basis.
    - ``reference`` is the same process experiment without its gate, as any source. See `fit`.
    - ``select`` keeps some shots, as it does for `load`, and adds the result ``kept``. The default
      target is of all the shots, so if that is mixed there is no fidelity without a ``target``.

    Example:
        >>> from qiskit import QuantumCircuit
        >>> from qiskit_aer import AerSimulator
        >>> from qiskit_experiments.library import StateTomography
        >>> bell = QuantumCircuit(2)
        >>> _ = bell.h(0), bell.cx(0, 1)
        >>> experiment = StateTomography(bell, analysis=mlf.FastTomographyAnalysis())
        >>> data = experiment.run(AerSimulator()).block_for_results()
        >>> "state_fidelity_unbiased" in set(data.analysis_results(dataframe=True).name)
        True
    """

    __module__ = "qiskit_mlfast"
    _ideal: Array | None = None  # the default target, if an experiment of ours has set one

    @classmethod
    def _default_options(cls) -> Options:
        options = super()._default_options()
        options.update_options(
            fitter=FITTER_NAME, plot=False, readout=None, reference=None, select=None
        )
        return options

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state)
        # A pickle lacks the options that were added since it was made.
        stock.options(self).update_options(**{**self._default_options(), **stock.options(self)})

    def _run_analysis(self, experiment_data: ExperimentData) -> tuple[list, list]:
        fitter = FastFitter() if self.options.fitter == FITTER_NAME else self.options.fitter
        warn_of_simulated_jobs(experiment_data.jobs())
        with as_analysis_error():
            entries = in_register_order(experiment_data, experiment_data.data())
            analysis = self.copy()
            analysis.set_options(**options_from_data(self.options, experiment_data, entries))
            if isinstance(fitter, FastFitter):
                fitter = with_options(fitter, self.options.fitter_options)
                return analysis._analyse(experiment_data, entries, fitter)
            if is_given(self.options.reference) or self.options.select:
                raise ValueError("a reference or a selection needs fitter='mlfast'")
            analysis._hand_readout_to_stock(entries)
        return TomographyAnalysis._run_analysis(analysis, experiment_data)

    def _analyse(
        self, data: ExperimentData, entries: list[dict], fitter: FastFitter
    ) -> tuple[list, list]:
        options = self.options
        run, prepare, measure, reading = self._read_run(data, entries)
        groups, is_process = split_groups(run, prepare, measure), bool(prepare.sites)
        lost = _report_lost_jobs(data, entries)
        fits, metadata = fit_groups(groups, self._as_stock_would(fitter, groups))
        components = components_of(fits)
        states = [
            state_result(
                component,
                metadata | lost,
                is_process=is_process,
                rescale_trace=options.rescale_trace,
            )
            for component in components
        ]
        results = list(states)
        if run.selection:
            self.set_options(target=self._selected_target(run, reading))
            value, low, high, _ = kept_share(run.selection, _ONE_BAR)
            results.append(AnalysisResultData("kept", with_error(value, (high - low) / 2)))
        if len(states) == 1 and options.target is not None:
            name = "process_fidelity" if is_process else "state_fidelity"
            results += self._fidelities(name, states[0].value.data, fits[0].fitted)
        results += stock.positivity_result(self)(states, qpt=is_process)
        if is_process:
            results += trace_preserving_results(states, options.rescale_trace)
        for result in results:
            if "incomplete" in metadata:
                result.extra["incomplete"] = metadata["incomplete"]
            if run.selection:
                result.extra["selection"] = run.selection.conditions
            result.extra.update(options.extra)
        return results, self._figures(components, fits[0].fitted, data) if options.plot else []

    def _selected_target(self, run: Run, reading: Reading) -> Any:
        """The default target of the shots that were kept, or None if that is not known."""
        target = self.options.target
        if self._ideal is None or not np.array_equal(getattr(target, "data", ()), self._ideal):
            return target
        bits = {key: wanted[0] for key, wanted in reading.select.items() if isinstance(key, int)}
        if not isinstance(target, Statevector):
            return target if isinstance(target, Operator) and not bits else None
        tensor, kept = target.data.reshape(target.dims()), range(target.num_qubits)
        vector = tensor[tuple(bits.get(qubit, slice(None)) for qubit in reversed(kept))].ravel()
        return vector / norm if (norm := np.linalg.norm(vector)) > 1e-6 else None

    def _as_stock_would(self, fitter: FastFitter, groups: list[Group]) -> FitOptions:
        """Stock's option `rescale_positive` turns its projection of mu on or off."""
        options, projects = fit_options(fitter), self.options.rescale_positive
        if options.method == "linear" and projects:
            return FitOptions("sgs", False)
        is_direct = options.method in ("auto", "sgs") and options.rank is None
        if is_direct and not projects and are_complete(groups):
            return replace(options, method="linear")
        return options

    def _read_run(
        self, data: ExperimentData, entries: list[dict]
    ) -> tuple[Run, Side, Side, Reading]:
        """The counts in their circuits' order, as stock keeps them, and how they were read."""
        options, first = self.options, _first_metadata(entries)
        prepare, measure = (
            read_basis(
                kind,
                _indices(entries, f"{kind[0]}_idx"),
                options[f"{kind}_basis"],
                options[f"{kind}_qubits"],
                options[f"conditional_{kind}_indices"],
            )
            for kind in ("preparation", "measurement")
        )
        reading, width = checked_options(select=options.select), len(measure.sites)
        shares, bases = list(map(whole_circuit, entries)), (prepare.sites, measure.sites)
        table = circuit_rows(shares, reading, known_to_data(data, ()), bases)
        conditioned = tuple(sorted(map(int, first.get("cond_clbits") or ())))
        if conditioned and not first.get("clbits"):  # the tomography's bits come last
            clbits = tuple(range(len(conditioned), len(conditioned) + width))
            table = replace(table, rows=[row._replace(clbits=clbits) for row in table.rows])
        recorded = self._recorded_calibration(entries, width)
        table = Rows(table.rows, origin=self._origin(), recorded=recorded, bases=bases)
        if not is_given(options.readout) and table.rows[0].corrections:  # the unmitigated fit
            table = replace(table, rows=[row._replace(corrections=None) for row in table.rows])
        table = select_rows(replace(table, conditioned=conditioned), reading)
        run = read_run(table, reading)
        shots = cast(Shots, run.measurements)
        if table.selected_bits:
            if prepare.conditioned or measure.conditioned:
                raise ValueError(
                    "select on a qubit renumbers the others, so it cannot stand beside "
                    "conditional indices; put all the conditions in one of the two"
                )
            prepare, measure = (
                Side(side, [], list(range(len(side)))) for side in (shots.prepared, shots.measured)
            )
        run = replace(run, measurements=shots.dense(in_given_order=True))
        if is_given(options.reference):
            unselected = with_remaining_qubits(table, reading).without_selection()
            idle = read_reference(options.reference, unselected, Origin())
            is_conditional = conditioned or prepare.conditioned or measure.conditioned
            run = replace(run, reference=idle if is_conditional else idle.as_reference_of(run))
        return run, prepare, measure, reading

    def _recorded_calibration(self, entries: list[dict], width: int) -> Recorded:
        """The option ``readout``, or else the mitigator inside a Pauli basis."""
        options = self.options
        if calibration := self._given_calibration(width):
            return Recorded(calibration)
        qubits = options.measurement_qubits or range(width)
        calibration = basis_calibration(options.measurement_basis, qubits)
        # Stock's mitigated experiments set this extra, and calibrate with a setting's shots.
        if calibration and entries[0].get("shots") and options.extra.get("mitigated"):
            calibration = replace(
                calibration, shots=np.full((width, 2), float(entries[0]["shots"]))
            )
        return Recorded(calibration)

    def _origin(self) -> Origin:
        qubits = self.options.measurement_qubits
        return Origin(tuple(qubits) if qubits else None)

    def _given_calibration(self, width: int) -> Calibration | None:
        return choose_calibration(self.options.readout, width, self._origin(), Recorded())

    def _hand_readout_to_stock(self, entries: list[dict]) -> None:
        if not is_given(self.options.readout):
            return
        if calibration := self._given_calibration(len(_first_metadata(entries)["m_idx"])):
            is_pauli = type(self.options.measurement_basis) is PauliMeasurementBasis
            if calibration.correlated or not is_pauli:
                raise ValueError(
                    "a correlated readout, or one beside another basis than Pauli's, needs "
                    "fitter='mlfast'"
                )
            qubits = self.options.measurement_qubits or range(calibration.num_qubits)
            mitigator = LocalReadoutMitigator(
                list(calibration.matrices.clip(0, 1)), qubits=list(qubits)
            )
            self.set_options(
                measurement_basis=PauliMeasurementBasis(mitigator), measurement_qubits=list(qubits)
            )

    def _fidelities(self, name: str, matrix: Any, fitted: Fitted) -> list[AnalysisResultData]:
        options, (estimate, likelihood, uncertainty, *_) = self.options, fitted
        target = read_target(options.target, likelihood.dim, likelihood.input_dim)
        results = [AnalysisResultData(name, target.fidelity(matrix))]
        if options.target_bootstrap_samples:
            # As in stock, all the samples draw from one stream of random numbers.
            rng, samples = np.random.default_rng(options.target_bootstrap_seed), []
            for sample in bootstrap_matrices(fitted, [rng] * options.target_bootstrap_samples):
                if options.rescale_trace:
                    sample *= trace_scale(sample.trace().real, target.input_dim)
                samples.append(target.fidelity(sample))
            warn_of_bias(fitted, np.array(samples), target.fidelity)
            results[0].value = with_error(results[0].value, float(np.std(samples)))
            results[0].extra["bootstrap_samples"] = samples
        # A mixed target, an unmeasured term or unknown shots leave no unbiased figure to give.
        with suppress(ValueError):
            observable = target.fidelity_observable()
            unbiased = measure(observable, estimate.linear[0], uncertainty, (0, 1))
            results.append(AnalysisResultData(f"{name}_unbiased", unbiased))
            if likelihood.calibrations or likelihood.reference:
                results[-1].extra["variance"] = describe_shares(
                    variance_shares(uncertainty, observable)
                )
        return results

    def _figures(self, components: list[Component], fitted: Fitted, data: ExperimentData) -> list:
        if len(components) == 1:
            return [Fit(fitted).plot(self.options.target)]
        observed = [(i, part) for i, part in enumerate(components) if part.probability > 0]
        if len(observed) > _MOST_FIGURES:
            warn(f"only the first {_MOST_FIGURES} of {len(observed)} components are plotted")
        # The bars are those of a whole experiment, not of one of its components.
        counts = replace(cast(OutcomeCounts, fitted.likelihood.measurements), are_counts=False)
        figures, without_bars = [], likelihood_of(counts, True)
        for index, component in observed[:_MOST_FIGURES]:
            scale = trace_scale(component.spectral.values.sum(), without_bars.input_dim)
            scaled = DenseEstimate(
                fitted.estimate.method,
                component.linear[None] * scale,
                [component.spectral.matrix * scale],
            )
            figure = Fit(Fitted(scaled, without_bars, uncertainty_of(without_bars))).plot()
            conditions = (f"{key.replace('_', ' ')} {v}" for key, v in component.condition.items())
            figure.supxlabel(f"{', '.join(conditions)}; probability {component.probability:.3f}")
            name = f"{data.experiment_type}_{data.experiment_id[:8]}_component_{index}.svg"
            figures.append(FigureData(figure, name))
        return figures


def _first_metadata(entries: list[dict]) -> dict[str, Any]:
    """That of the first circuit, if all are a tomography's."""
    for number, entry in enumerate(entries):
        metadata = entry.get("metadata") or {}
        if "counts" not in entry or not ("m_idx" in metadata or "p_idx" in metadata):
            raise ValueError(
                f"circuit {number} has no counts, or no m_idx in its metadata; this analysis needs "
                "the data of one tomography experiment, run with meas_level=2"
            )
    if not entries:
        raise ValueError("the experiment has no data; check its jobs with job_errors()")
    return entries[0]["metadata"]


def _indices(entries: list[dict], key: str) -> Array:
    """The circuits' distinct indices into one basis, with qubit 0 last."""
    distinct = {tuple(entry["metadata"].get(key) or ()) for entry in entries}
    if len(set(map(len, distinct))) > 1:
        raise ValueError("mixed widths: the circuits' m_idx or p_idx differ in length")
    return np.array(sorted(distinct), np.intp)[:, ::-1]


def _report_lost_jobs(data: ExperimentData, entries: list[dict]) -> dict[str, str]:
    """Warn of jobs that gave no data, and return the same for the fitter's metadata."""
    absent = absent_job_ids(data, entries)
    message = describe_absent_jobs(entries)
    if absent:
        message = f"there is no data from job {name_some(absent, len(absent))}"
    if not message:
        return {}
    warn(f"{message}; the rest was fitted")
    return {"missing_jobs": message}
