"""Stock's tomography experiments, with one routing, safe jobs and the fast analysis."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import suppress
from math import prod
from typing import Any, cast

import numpy as np
from qiskit.circuit import Clbit, Instruction, QuantumCircuit
from qiskit.exceptions import QiskitError
from qiskit.providers import BackendV2
from qiskit.quantum_info.operators.base_operator import BaseOperator
from qiskit_experiments.framework import BaseAnalysis, Options
from qiskit_experiments.library.tomography import (
    ProcessTomography,
    StateTomography,
    TomographyAnalysis,
)
from qiskit_experiments.library.tomography.basis import (
    LocalMeasurementBasis,
    LocalPreparationBasis,
    Pauli6PreparationBasis,
)

from ..._api.fitting import STREAMING_CELLS
from ..._core.linalg.blas import Array
from ..._core.scheme import Scheme, make_scheme
from ..._data.limits import require_fittable
from ..._data.placement import Placement
from ..._design.fidelity_settings import USUAL_SETTINGS, choose_settings
from ..._design.forecast import Device, Forecast, design_forecast, tomography_forecast
from ..._figures.pure_targets import PureTarget, as_vector, ideal_output
from ..._figures.target_circuits import SIMULATED_BITS, is_unitary_circuit
from ..._figures.targets import Target, read_target
from ..._foreign import stock
from ..._io.aliases import TargetLike
from ..._io.jobs.bases import local_bases_of, require_local
from ..._io.jobs.circuit_metadata import as_json
from ..._reporting import gathering_warnings, warn
from ..analysing.analysis import FastTomographyAnalysis
from ..analysing.components import PAULI_MEASUREMENTS, PAULI_PREPARATIONS
from .circuit_checks import require_bound, require_finishable, warn_of_collapse
from .health import reported_errors
from .jobs import RunsAsJobs
from .plans import Plan
from .routing import Routing, Transpiler, unboxed
from .subject import place
from .tomography_plan import TomographyPlan


def _is_default(value: object) -> bool:
    return isinstance(value, str) and value == "default"


def _ideal_result(placement: Placement) -> Any:
    """Stock's default target, simulated on the active qubits alone."""
    circuit, _, prepared, measured = placement.on_active_qubits()
    circuit = unboxed(circuit) if "box" in circuit.count_ops() else circuit
    bits = circuit.num_qubits * (2 if prepared else 1) * (1 if is_unitary_circuit(circuit) else 2)
    if bits > SIMULATED_BITS:
        warn(
            f"the circuit acts on {circuit.num_qubits} qubits, too many to simulate its target, so "
            "there will be no fidelity; pass target=, or target=None to silence this"
        )
        return None
    if prepared:
        stock = ProcessTomography(
            circuit, measurement_indices=measured, preparation_indices=prepared
        )
    else:
        stock = StateTomography(circuit, measurement_indices=measured)
    return stock.analysis.options.target


class RoutedOnce(RunsAsJobs):
    """What the experiments share. It goes before stock's class among their bases."""

    _routing: Routing | None = None

    def _construct(
        self, placement: Placement, basis_indices: Any, analysis: Any, target: Any, **arguments: Any
    ) -> None:
        require_bound(placement.circuit)
        if basis_indices is not None and not (basis_indices := list(basis_indices)):
            raise ValueError("basis_indices is empty; list some settings, or pass None for all")
        require_local(arguments["measurement_basis"], "measure")
        if placement.prepared:
            require_local(arguments["preparation_basis"], "prepare")
            arguments["preparation_indices"] = placement.prepared
        super().__init__(
            placement.circuit,
            physical_qubits=placement.physical_qubits,
            measurement_indices=placement.measured,
            basis_indices=basis_indices,
            analysis=FastTomographyAnalysis() if _is_default(analysis) else analysis,
            target=None,
            **arguments,
        )
        require_finishable(self._num_circuits())
        warn_of_collapse(
            placement.circuit, self._fitted_wires(placement), stock.cond_clbits(self) or ()
        )
        if isinstance(self.analysis, TomographyAnalysis):
            dim = 2 ** (len(placement.prepared) + len(placement.measured))
            require_fittable(dim, "choose fewer with measurement_indices, or pass analysis=None")
            # Routing may move the measured qubits, so the analysis asks the data where they were.
            self.analysis.set_options(
                target=_ideal_result(placement) if _is_default(target) else target,
                measurement_qubits=None,
            )
            if _is_default(target) and isinstance(self.analysis, FastTomographyAnalysis):
                self.analysis._ideal = getattr(self.analysis.options.target, "data", None)

    def _fitted_wires(self, placement: Placement) -> Sequence[int]:
        return placement.measured

    @classmethod
    def _default_transpile_options(cls) -> Options:
        options = super()._default_transpile_options()
        options.update_options(seed_transpiler=0)  # so that a second run measures the same qubits
        return options

    def set_transpile_options(self, **fields: Any) -> None:
        """Set arguments of ``qiskit.transpile``, as for any experiment."""
        super().set_transpile_options(**fields)
        self._routing = None

    def _set_backend(self, backend: BackendV2) -> None:
        super()._set_backend(backend)
        self._routing = None

    def _finalize(self) -> None:
        super()._finalize()
        self._routing = None  # the circuit may have been edited since the last run

    def _num_circuits(self) -> int:
        if self.experiment_options.basis_indices is not None:
            return len(self.experiment_options.basis_indices)
        count = prod(stock.meas_circ_basis(self).index_shape(stock.meas_physical_qubits(self)))
        if stock.prep_indices(self):
            count *= prod(stock.prep_circ_basis(self).index_shape(stock.prep_physical_qubits(self)))
        return count

    def _transpiler(self) -> Transpiler:
        return Transpiler(self.backend, dict(vars(self.transpile_options)))

    def _routed(self) -> Routing:
        if self._routing is None:
            self._routing = self._transpiler().route(
                stock.circuit(self),
                self.physical_qubits,
                stock.prep_indices(self),
                stock.meas_indices(self),
            )
        return self._routing

    def _measured_qubits(self) -> list[int]:
        """The device qubits that are read out, wherever routing has left them."""
        return list(self._routed().measured if self.backend else stock.meas_physical_qubits(self))

    def _metadata(self) -> dict[str, Any]:
        return {**super()._metadata(), "m_qubits": self._measured_qubits()}

    def _device(self) -> Device:
        return reported_errors(self._routed(), self.backend)

    def _target(self) -> Target | None:
        """The analysis's, if that is pure or unitary, and the fit will keep its counts."""
        options = self.analysis.options if isinstance(self.analysis, TomographyAnalysis) else {}
        conditions = (
            options.get(f"conditional_{k}_indices") for k in ("measurement", "preparation")
        )
        if options.get("target") is None or stock.cond_clbits(self) or any(conditions):
            return None
        inputs, outputs = (
            2 ** len(stock.prep_indices(self) or ()),
            2 ** len(stock.meas_indices(self)),
        )
        if self._num_circuits() * outputs > STREAMING_CELLS:
            return None
        with gathering_warnings():  # the analysis gives them
            target = read_target(options["target"], inputs * outputs, inputs)
        return target if target.is_pure else None

    def _scheme(self, preparations: Any) -> Scheme:
        _, prepared, measured = self._routed()
        return make_scheme(
            local_bases_of(preparations, "prepare", prepared) if prepared else (),
            local_bases_of(stock.meas_circ_basis(self), "measure", measured),
        )

    def _settings(self) -> Array:
        """(circuits, sites), as a `Scheme` orders them."""
        return np.array([[*(p or ())][::-1] + [*m][::-1] for p, m in self._basis_indices()])

    def _forecast(self, device: Device) -> Forecast | None:
        # Missing settings, or a basis or target that only stock can fit, leave no error bar.
        with suppress(ValueError, QiskitError):
            if target := self._target():
                scheme = self._scheme(stock.prep_circ_basis(self))
                return tomography_forecast(scheme, self._settings(), target, device)
        return None

    def _ideal_output(self) -> PureTarget | None:
        """The circuit's own pure state, if that is quick to find."""
        circuit = stock.circuit(self)
        placement = Placement(circuit, self.physical_qubits, [], list(stock.meas_indices(self)))
        with suppress(ValueError, QiskitError):
            return ideal_output(placement)
        return None

    def _alternatives(self, device: Device) -> Iterator[tuple[str, int, Forecast]]:
        if (target := self._target()) is None:
            return
        if target.input_dim > 1:
            scheme = self._scheme(Pauli6PreparationBasis())
            if scheme.num_settings * scheme.num_outcomes <= STREAMING_CELLS:
                settings = np.indices(scheme.setting_shape).reshape(len(scheme.sites), -1).T
                forecast = tomography_forecast(scheme, settings, target, device)
                count = len(settings) * (1 + device.has_reference)
                yield "six inputs, preparation_basis=Pauli6PreparationBasis(),", count, forecast
            return
        state, vector = self._ideal_output(), target.factor[:, 0]
        is_ideal = state is not None and abs(np.vdot(as_vector(state), vector)) > 1 - 1e-6
        design = choose_settings(cast(PureTarget, state) if is_ideal else vector, USUAL_SETTINGS, 0)
        yield "FastDirectFidelity", len(design.circuits), design_forecast(design, device)

    def _circuit_metadata(self) -> dict[str, Any]:
        """What else each circuit must carry for its job to be read on its own."""
        return {}

    def _job_metadata(self) -> dict[str, Any]:
        """The same for what is too long for each circuit, and stands once in a job."""
        return {}

    def _plan(self) -> Plan:
        require_finishable(self._num_circuits())
        metadata = {
            **stock.circuit(self).metadata,
            **self._circuit_metadata(),
            "cond_clbits": stock.cond_clbits(self),
        }
        return TomographyPlan(
            self._transpiler(),
            self._routed(),
            (stock.prep_circ_basis(self), stock.meas_circ_basis(self)),
            self._basis_indices(),
            self.experiment_type,
            as_json(metadata) if hasattr(self.backend, "service") else metadata,
            self._job_metadata(),
        )


class FastStateTomography(RoutedOnce, StateTomography):
    """``StateTomography`` with `FastTomographyAnalysis`, one routing and jobs of a safe size.

    It takes the same arguments. ``circuit`` may already be transpiled; indices and the result then
    refer to the original circuit's qubits. The experiment option ``max_executions`` bounds
    circuits x shots in a job: 10 million by default, or ``None`` for no bound. With the option
    ``parametrize=True``, a Sampler's job is one circuit with a row of angles for each setting. With
    ``rounds=8`` the shots are divided among eight shuffled passes, and error bars include a drift.
    With ``max_qpu_seconds=600``, a run whose estimate is larger is refused before anything is sent.

    Raises:
        ValueError: A parameter is unbound, a basis is of the wrong kind, or the size cannot finish.

    Example:
        >>> from qiskit import QuantumCircuit
        >>> from qiskit_aer import AerSimulator
        >>> bell = QuantumCircuit(2)
        >>> _ = bell.h(0), bell.cx(0, 1)
        >>> data = mlf.FastStateTomography(bell).run(AerSimulator()).block_for_results()
        >>> mlf.fit(data).fidelity(bell) > 0.98
        True
    """

    __module__ = "qiskit_mlfast"

    def __init__(
        self,
        circuit: QuantumCircuit | Instruction | BaseOperator,
        backend: BackendV2 | None = None,
        physical_qubits: Sequence[int] | None = None,
        measurement_basis: LocalMeasurementBasis = PAULI_MEASUREMENTS,
        measurement_indices: Sequence[int] | None = None,
        basis_indices: Sequence[list[int]] | None = None,
        conditional_circuit_clbits: bool | Sequence[int] | Sequence[Clbit] = False,
        analysis: BaseAnalysis | str | None = "default",
        target: TargetLike | None = "default",
    ) -> None:
        self._construct(
            place(circuit, physical_qubits, None, measurement_indices, is_process=False),
            basis_indices,
            analysis,
            target,
            backend=backend,
            measurement_basis=measurement_basis,
            conditional_circuit_clbits=conditional_circuit_clbits,
        )


class FastProcessTomography(RoutedOnce, ProcessTomography):
    """``ProcessTomography`` with the same gains and options as `FastStateTomography`.

    Example:
        >>> from qiskit.circuit.library import SXGate
        >>> from qiskit_aer import AerSimulator
        >>> data = mlf.FastProcessTomography(SXGate()).run(AerSimulator()).block_for_results()
        >>> mlf.fit(data).fidelity("sx") > 0.97
        True
    """

    __module__ = "qiskit_mlfast"

    def __init__(
        self,
        circuit: QuantumCircuit | Instruction | BaseOperator,
        backend: BackendV2 | None = None,
        physical_qubits: Sequence[int] | None = None,
        measurement_basis: LocalMeasurementBasis = PAULI_MEASUREMENTS,
        measurement_indices: Sequence[int] | None = None,
        preparation_basis: LocalPreparationBasis = PAULI_PREPARATIONS,
        preparation_indices: Sequence[int] | None = None,
        basis_indices: Sequence[tuple[list[int], list[int]]] | None = None,
        conditional_circuit_clbits: bool | Sequence[int] | Sequence[Clbit] = False,
        analysis: BaseAnalysis | str | None = "default",
        target: TargetLike | None = "default",
    ) -> None:
        self._construct(
            place(
                circuit, physical_qubits, preparation_indices, measurement_indices, is_process=True
            ),
            basis_indices,
            analysis,
            target,
            backend=backend,
            measurement_basis=measurement_basis,
            preparation_basis=preparation_basis,
            conditional_circuit_clbits=conditional_circuit_clbits,
        )
