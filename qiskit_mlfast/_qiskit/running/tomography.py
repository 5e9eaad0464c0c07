"""Stock's tomography experiments, with one routing, safe jobs and the fast analysis."""

from collections.abc import Sequence
from math import prod
from typing import Any

from qiskit.circuit import Clbit, Instruction, QuantumCircuit
from qiskit.providers import BackendV2
from qiskit.quantum_info.operators.base_operator import BaseOperator
from qiskit_experiments.framework import BaseAnalysis, Options
from qiskit_experiments.library.tomography import (
    ProcessTomography,
    StateTomography,
    TomographyAnalysis,
)
from qiskit_experiments.library.tomography.basis import LocalMeasurementBasis, LocalPreparationBasis

from ..._data.limits import require_fittable
from ..._data.placement import Placement
from ..._figures.target_circuits import SIMULATED_BITS, is_unitary_circuit
from ..._foreign import stock
from ..._io.aliases import TargetLike
from ..._io.jobs.bases import require_local
from ..._io.jobs.circuit_metadata import as_json
from ..._reporting import warn
from ..analysing.analysis import FastTomographyAnalysis
from ..analysing.components import PAULI_MEASUREMENTS, PAULI_PREPARATIONS
from .circuit_checks import require_bound, require_finishable, warn_of_collapse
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
