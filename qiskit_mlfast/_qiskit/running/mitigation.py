"""Tomography with a readout calibration of the qubits that it really measures."""

from __future__ import annotations

from collections import deque
from collections.abc import Iterator, Sequence
from itertools import chain
from numbers import Integral
from typing import Any

import numpy as np
from qiskit.circuit import ClassicalRegister, QuantumCircuit
from qiskit.providers import BackendV2
from qiskit.transpiler import CouplingMap
from qiskit_experiments.framework import BatchExperiment
from qiskit_experiments.library import LocalReadoutError

from ..._design.forecast import Device, Forecast
from ..._foreign import stock
from ..._io.aliases import SamplerLike
from ..._io.jobs.backends import is_aer_model
from ..._io.jobs.circuit_metadata import CHECK_KEY, REFERENCE_KEY, REGISTERS_KEY, TWICE_KEY
from ..analysing.mitigated import MitigatedAnalysis
from .circuit_checks import require_finishable
from .jobs import RunsAsJobs
from .planning import Circuits
from .plans import BatchPlan, CalibrationPlan, Key, Plan, in_batch
from .routing import Routing, Transpiler
from .tomography import RoutedOnce


def _measures_in_mid_circuit(backend: BackendV2 | None) -> bool:
    """No target says so outright, but a backend that can reset or branch has to."""
    if backend is None or is_aer_model(backend):
        return True
    configuration = backend.configuration() if hasattr(backend, "configuration") else None
    stated = getattr(configuration, "multi_meas_enabled", None)
    return bool({"reset", "if_else"} & set(backend.operation_names)) if stated is None else stated


class _FollowingCalibration(LocalReadoutError):
    """A calibration that can move after the batch has fixed its nominal qubits."""

    measured_qubits: Sequence[int] | None = None
    measures_twice = checks_crosstalk = False

    def _opposite_neighbours(self) -> str:
        """A label in which coupled qubits differ, as far as they can; any others alternate."""
        qubits = list(self.measured_qubits or self.physical_qubits)
        coupling = self.transpile_options.get("coupling_map") or getattr(
            self.backend, "coupling_map", None
        )
        links = coupling.get_edges() if isinstance(coupling, CouplingMap) else coupling or ()
        neighbours: dict[int, set[int]] = {qubit: set() for qubit in qubits}
        for first, second in links:
            if first in neighbours and second in neighbours:
                neighbours[first].add(second)
                neighbours[second].add(first)
        bits: dict[int, int] = {}
        for place, start in enumerate(qubits):
            waiting = deque([(start, place % 2)])
            while waiting:
                qubit, bit = waiting.popleft()
                if qubit not in bits:
                    bits[qubit] = bit
                    waiting.extend((other, 1 - bit) for other in sorted(neighbours[qubit]))
        return "".join(str(bits[qubit]) for qubit in reversed(qubits))

    def circuits(self) -> list[QuantumCircuit]:
        circuits = super().circuits()
        if self.checks_crosstalk:
            pattern = self._opposite_neighbours()
            for label in (pattern, pattern.translate(str.maketrans("01", "10"))):
                circuit = QuantumCircuit(len(label), name=f"meas_mit_cal_{label}")
                circuit.x([qubit for qubit, bit in enumerate(label[::-1]) if bit == "1"])
                circuit.measure_all()
                circuit.metadata = {"state_label": label, CHECK_KEY: True}
                circuits.append(circuit)
        for circuit in circuits if self.measures_twice else ():
            circuit.add_register(again := ClassicalRegister(circuit.num_qubits, "again"))
            circuit.barrier()
            circuit.measure(circuit.qubits, again)
            names = [register.name for register in circuit.cregs]
            circuit.metadata = {**circuit.metadata, TWICE_KEY: True, REGISTERS_KEY: names}
        return circuits

    def _transpiled_circuits(self) -> list[QuantumCircuit]:
        if self.measures_twice and not _measures_in_mid_circuit(self.backend):
            raise ValueError(
                f"measure_twice needs a measurement in mid-circuit, which {self.backend.name} does "
                "not offer, so nothing was sent; leave it out, and give a Readout its excited="
            )
        layout = list(self.measured_qubits or self.physical_qubits)
        logical, options = self.circuits(), dict(vars(self.transpile_options))
        transpiler = Transpiler(self.backend, options)
        circuits = transpiler.transpile(logical, {**options, "initial_layout": layout})
        # The jobs alone must say what was calibrated, and IQM's transpiler drops all metadata.
        for circuit, original in zip(circuits, logical, strict=True):
            circuit.name = original.name
            circuit.metadata = {**original.metadata, "m_qubits": [int(qubit) for qubit in layout]}
        return circuits

    def _metadata(self) -> dict[str, Any]:
        return LocalReadoutError(self.measured_qubits or self.physical_qubits)._metadata()


class FastMitigatedTomography(RunsAsJobs, BatchExperiment):
    """A tomography experiment plus circuits that calibrate its readout.

    The calibration follows the routing to the qubits that are really measured. Results and
    analysis options are those of ``MitigatedStateTomography``.

    Args:
        experiment: A `FastStateTomography`, `FastProcessTomography`, `FastMarginalTomography`,
            `FastDirectFidelity` or `FastRandomizedMeasurements`. It is copied, with its backend and
            options.
        calibration_repeats: How often to run the two calibration circuits, spread evenly through
            the run. Their counts are pooled, and their shot noise is part of every error bar.
        reference: For a process, whether to follow each setting with the same circuit without the
            gate. That doubles the cost, and takes the errors of preparation out of the result too.
        measure_twice: Whether the calibration circuits measure a second time, to tell a qubit that
            started in 1 from a misread 0. That error then stays in the state, where it belongs.
        check_crosstalk: Whether to add two calibration circuits in which neighbours start in
            opposite states. The fit then warns if a qubit's readout depends on its neighbours.

    Example:
        >>> from qiskit import QuantumCircuit
        >>> from qiskit_aer import AerSimulator
        >>> bell = QuantumCircuit(2)
        >>> _ = bell.h(0), bell.cx(0, 1)
        >>> experiment = mlf.FastMitigatedTomography(mlf.FastStateTomography(bell))
        >>> mlf.load(experiment.run(AerSimulator(), shots=500).block_for_results()).readout
        <Readout: 2 qubits, mean error 0.00%, 500 shots a state>
    """

    __module__ = "qiskit_mlfast"
    _calibration_repeats, _reference = 1, False  # for pickles from before these arguments
    _is_planned = False

    def __init__(
        self,
        experiment: RoutedOnce,
        calibration_repeats: int = 1,
        reference: bool = False,
        measure_twice: bool = False,
        check_crosstalk: bool = False,
    ) -> None:
        if not isinstance(calibration_repeats, Integral) or calibration_repeats < 1:
            raise ValueError(
                f"calibration_repeats must be a positive integer, not {calibration_repeats!r}"
            )
        self._calibration_repeats = int(calibration_repeats)
        if not isinstance(experiment, RoutedOnce) or experiment.analysis is None:
            raise ValueError(
                "experiment must be a FastStateTomography, FastProcessTomography, "
                "FastMarginalTomography, FastDirectFidelity or FastRandomizedMeasurements with "
                "an analysis"
            )
        basis = stock.meas_circ_basis(experiment)
        if set(basis.outcome_shape(stock.meas_physical_qubits(experiment))) != {2}:
            raise ValueError(
                f"mitigation calibrates bits, and the basis {basis.name!r} has more than two "
                "outcomes; put the errors into its POVM elements instead"
            )
        self._reference = bool(reference)
        if reference and (
            not stock.prep_indices(experiment)
            or len(stock.prep_indices(experiment)) != len(stock.meas_indices(experiment))
            or stock.cond_clbits(experiment)
        ):
            raise ValueError(
                "a reference needs a FastProcessTomography that prepares and measures the same "
                "qubits, without conditions"
            )
        tomography = experiment.copy()
        calibration = _FollowingCalibration(stock.meas_physical_qubits(tomography))
        calibration.measures_twice = bool(measure_twice)
        calibration.checks_crosstalk = bool(check_crosstalk) and calibration.num_qubits > 1
        calibration.experiment_type = LocalReadoutError.__name__
        analysis = MitigatedAnalysis(calibration.analysis, tomography.analysis)
        super().__init__([calibration, tomography], backend=tomography.backend, analysis=analysis)
        require_finishable(
            2 * self._calibration_repeats + (1 + self._reference) * tomography._num_circuits()
        )
        config, limits = tomography.config(), tomography.experiment_options
        self.set_run_options(**config.run_options)
        self.set_transpile_options(**config.transpile_options)
        self.set_experiment_options(
            max_circuits=limits.max_circuits,
            max_executions=limits.max_executions,
            max_qpu_seconds=limits.max_qpu_seconds,
            parametrize=limits.get("parametrize", False),
            rounds=limits.get("rounds", 1),
        )

    def _expected_error(self, shots: int) -> float | None:
        return self.component_experiment(1)._expected_error(shots)

    def _device(self) -> Device:
        calibration, tomography = self.component_experiment()
        return tomography._device()._replace(
            is_calibrated=True,
            measures_twice=calibration.measures_twice,
            has_reference=self._reference,
        )

    def _forecast(self, device: Device) -> Forecast | None:
        return self.component_experiment(1)._forecast(device)

    def _alternatives(self, device: Device) -> Iterator[tuple[str, int, Forecast]]:
        return self.component_experiment(1)._alternatives(device)

    @property
    def _calibration_circuits(self) -> int:
        return 4 if self.component_experiment(0).checks_crosstalk else 2

    def _circuit_counts(self, plan: Plan) -> Circuits:
        each, repeats = self._calibration_circuits, self._calibration_repeats
        return Circuits(len(plan.keys) - each * repeats, each, repeats)

    def _with_repeats(self, repeats: int) -> RunsAsJobs:
        planned = self.copy()
        planned._calibration_repeats, planned._is_planned = repeats, True
        planned.__init_kwargs__ = {
            **self.__init_kwargs__,
            "calibration_repeats": repeats,
        }  # for config
        return planned

    def _as_planned(self, num_circuits: int) -> RunsAsJobs:
        if not self._is_planned:
            return self
        settings, each, _ = self._circuit_counts(self._plan())
        return self._with_repeats(max((num_circuits - settings) // each, 1))

    def _without_gate(self) -> Any:
        idle = self.component_experiment(1).copy()
        stock.circuit.set(idle, stock.circuit(idle).copy_empty_like())
        idle._routing = None
        stock.circuit(idle).metadata[REFERENCE_KEY] = True
        return idle

    def _interleaved(self, calibration: list[Any], *runs: list[Any]) -> list[Any]:
        """Each setting of every run in turn, with the calibration spread evenly through them."""
        settings = list(zip(*runs, strict=True))
        places = np.linspace(0, len(settings), self._calibration_repeats).round().astype(int)
        spans = zip(places, [*places[1:], None], strict=True)
        return [each for start, stop in spans for each in chain(calibration, *settings[start:stop])]

    def _batch_circuits(self, to_transpile: bool = False) -> list[QuantumCircuit]:
        if to_transpile:
            return self._transpiled_circuits()
        circuits, count = super()._batch_circuits(), self._calibration_circuits
        runs = [circuits[count:]]
        if self._reference:
            runs.append(
                [
                    in_batch(each, 2, self.experiment_type)
                    for each in self._without_gate().circuits()
                ]
            )
        return [circuit.copy() for circuit in self._interleaved(circuits[:count], *runs)]

    def _plan(self) -> Plan:
        self._follow_routing()
        calibration, tomography = self.component_experiment()
        children = [
            CalibrationPlan(calibration._transpiled_circuits(), calibration.measured_qubits),
            tomography._plan(),
        ]
        if self._reference:
            idle, (_, prepared, measured) = self._without_gate(), tomography._routed()
            if set(prepared) != set(measured):
                raise ValueError(
                    f"the gate takes its qubits from {prepared} to {measured}, so no run without "
                    "it shares both its preparation and its readout; choose physical_qubits that "
                    "need no routing, or leave the reference out"
                )
            idle._routing = Routing(idle._routed().body, prepared, measured)
            children.append(idle._plan())
        keys = [[(index, key) for key in each.keys] for index, each in enumerate(children)]
        return BatchPlan(children, self._interleaved(*keys), self.experiment_type)

    def _job_group(self, key: Key) -> int:
        return key[0] if self.experiment_options.separate_jobs else 0

    def _run_jobs_recursive(
        self,
        circuits: list[QuantumCircuit],
        _: Any,
        sampler: SamplerLike | None = None,
        **run_options: Any,
    ) -> list:
        """How a batch with `separate_jobs` runs a child that is a batch itself."""
        return self._run_jobs(circuits, sampler, **run_options)

    def _finalize(self) -> None:
        super()._finalize()
        self._follow_routing()

    def _metadata(self) -> dict[str, Any]:
        self._follow_routing()  # data rebuilt from jobs gets its metadata without a run
        return super()._metadata()

    def _follow_routing(self) -> None:
        calibration, tomography = self.component_experiment()
        calibration.measured_qubits = tomography._measured_qubits()
