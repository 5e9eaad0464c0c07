import json
import os
import pickle

import numpy as np
import pytest
from qiskit import QuantumCircuit, transpile
from qiskit.circuit import Parameter
from qiskit.circuit.library import CXGate
from qiskit.quantum_info import (
    Choi,
    Operator,
    Statevector,
    partial_trace,
    process_fidelity,
    state_fidelity,
)
from qiskit.transpiler import CouplingMap
from qiskit_aer import AerSimulator
from qiskit_experiments.framework import (
    BatchExperiment,
    ExperimentData,
    ExperimentDecoder,
    ExperimentEncoder,
    ParallelExperiment,
)
from qiskit_experiments.library import ProcessTomography, StateTomography
from qiskit_experiments.library.tomography import basis
from qiskit_ibm_runtime import Batch, QiskitRuntimeService, SamplerV2, Session
from qiskit_ibm_runtime.fake_provider import FakeManilaV2, FakeTorino

import qiskit_mlfast as mlf
from tests.stock import (
    TILTED,
    assert_ideal,
    assert_same,
    finished,
    mid_circuit,
    noisy_simulator,
    run,
    scrambler,
    values,
)

pytestmark = pytest.mark.slow

LINE = CouplingMap.from_line(5)
JOBS = "Total number of jobs"


@pytest.fixture(scope="module")
def torino():
    return FakeTorino()


def star(num_qubits):
    """Needs swaps on a line, and leaves every qubit in a state of its own."""
    circuit = QuantumCircuit(num_qubits)
    for qubit in range(num_qubits):
        circuit.u(0.5 + 0.4 * qubit, 0.3 * qubit, 1, qubit)
    for qubit in range(1, num_qubits):
        circuit.cx(0, qubit)
    circuit.cx(1, num_qubits - 1)
    return circuit


@pytest.mark.parametrize(
    ("fast", "stock", "arguments"),
    [
        (mlf.FastStateTomography, StateTomography, {"circuit": Statevector(scrambler(2))}),
        (
            mlf.FastStateTomography,
            StateTomography,
            {"circuit": scrambler(3), "measurement_indices": [2, 0], "physical_qubits": [4, 0, 2]},
        ),
        (
            mlf.FastStateTomography,
            StateTomography,
            {"circuit": scrambler(2), "measurement_basis": TILTED},
        ),
        (
            mlf.FastStateTomography,
            StateTomography,
            {"circuit": mid_circuit(2), "conditional_circuit_clbits": [2]},
        ),
        (mlf.FastProcessTomography, ProcessTomography, {"circuit": CXGate()}),
        (
            mlf.FastProcessTomography,
            ProcessTomography,
            {"circuit": scrambler(3), "preparation_indices": [2], "measurement_indices": [1, 0]},
        ),
    ],
)
def test_the_same_arguments_give_stocks_states_and_target(fast, stock, arguments):
    ours, theirs = fast(**arguments), stock(**arguments, analysis=mlf.FastTomographyAnalysis())
    assert ours.analysis.options.target == theirs.analysis.options.target
    own, other = (values(run(each, AerSimulator(), shots=4000), "state") for each in (ours, theirs))
    for first, second in zip(own, other, strict=True):
        assert_same(first, second, 0.06)


@pytest.mark.parametrize("level", [0, 1, 3])
def test_every_setting_shares_one_valid_routing(torino, level):
    experiment = mlf.FastStateTomography(star(4), torino)
    experiment.set_transpile_options(optimization_level=level)
    circuits = experiment._transpiled_circuits()
    gates, readouts = set(), set()
    for circuit in circuits:
        steps = [(s.name, tuple(circuit.find_bit(q).index for q in s.qubits)) for s in circuit.data]
        assert all(n == "barrier" or torino.target.instruction_supported(n, q) for n, q in steps)
        gates.add(tuple(qubits for name, qubits in steps if name == "cz"))
        readouts.add(tuple(qubits[0] for name, qubits in steps if name == "measure"))
    assert (len(circuits), len(gates)) == (81, 1)
    assert readouts == {tuple(circuits[0].metadata["m_qubits"])}


@pytest.mark.parametrize("level", [0, 3])
@pytest.mark.parametrize("kind", [mlf.FastStateTomography, mlf.FastProcessTomography])
def test_rotations_follow_the_final_layout(kind, level):
    is_state = kind is mlf.FastStateTomography
    circuit = star(3) if is_state else scrambler(2)
    circuit.swap(0, 1)
    experiment = kind(circuit, physical_qubits=[3, 0, 1][: circuit.num_qubits])
    experiment.set_transpile_options(
        coupling_map=LINE, basis_gates=["u", "cx"], optimization_level=level
    )
    data = run(experiment, AerSimulator())
    assert data.metadata["m_qubits"] != list(experiment.physical_qubits)
    assert_ideal(mlf.fit(data), circuit)


def test_a_dynamic_circuit_keeps_its_control_flow():
    circuit = QuantumCircuit(3, 1)
    circuit.h(0)
    circuit.measure(0, 0)
    circuit.cx(0, 2)
    with circuit.if_test((0, True)):
        circuit.x(2)
    circuit.sx(2)
    for subject in (circuit, transpile(circuit, AerSimulator(), initial_layout=[4, 1, 2])):
        experiment = mlf.FastStateTomography(subject, measurement_indices=[2])
        assert_ideal(mlf.fit(run(experiment, AerSimulator())), "l")
    circuit.add_var("flag", False)
    wide = transpile(circuit, initial_layout=[4, 1, 2], coupling_map=LINE)
    assert mlf.FastStateTomography(wide)._transpiled_circuits()[0].has_var("flag")


def test_scheduling_is_honoured():
    experiment = mlf.FastStateTomography(star(3), FakeManilaV2())
    experiment.set_transpile_options(scheduling_method="alap")
    for circuit in experiment._transpiled_circuits():
        assert "delay" in circuit.count_ops()
        assert len(circuit.op_start_times) == len(circuit.data)


def test_a_transpiled_state_comes_back_in_its_own_order(torino):
    wide = transpile(
        star(3), torino, initial_layout=[7, 3, 5], seed_transpiler=1, scheduling_method="alap"
    )
    experiment = mlf.FastStateTomography(wide, torino)
    assert (wide.num_qubits, len(experiment.circuits())) == (133, 27)
    assert state_fidelity(
        experiment.analysis.options.target, Statevector(star(3))
    ) == pytest.approx(1)
    circuits = experiment._transpiled_circuits()
    assert circuits[0].metadata["m_qubits"] == wide.layout.final_index_layout()
    assert circuits[0].count_ops()["cz"] == wide.count_ops()["cz"]
    assert_ideal(mlf.fit(AerSimulator().run(circuits, seed_simulator=1)), star(3))
    reduced = mlf.FastStateTomography(wide, measurement_indices=[2]).analysis.options.target
    assert reduced == partial_trace(Statevector(star(3)), [0, 1])


def test_a_transpiled_process_comes_back_in_its_own_order(torino):
    wide = transpile(scrambler(2), torino, initial_layout=[8, 5], seed_transpiler=1)
    experiment = mlf.FastProcessTomography(wide, torino)
    target = Choi(experiment.analysis.options.target)
    assert process_fidelity(target, Operator(scrambler(2))) == pytest.approx(1)
    assert_ideal(
        mlf.fit(AerSimulator().run(experiment._transpiled_circuits(), seed_simulator=1)),
        scrambler(2),
    )


def test_the_target_needs_only_the_active_qubits():
    circuit = QuantumCircuit(100)
    circuit.x(70)
    experiment = mlf.FastStateTomography(circuit, measurement_indices=[70, 3])
    assert experiment.analysis.options.target == Statevector.from_label("01")
    circuit.h(range(50))
    with pytest.warns(mlf.TomographyWarning, match="too many to simulate"):
        assert (
            mlf.FastStateTomography(circuit, measurement_indices=[3]).analysis.options.target
            is None
        )


def test_eight_qubits_at_default_shots_take_three_jobs(torino):
    experiment = mlf.FastStateTomography(QuantumCircuit(8), torino)
    info = experiment.job_info()
    assert (info[JOBS], info["Maximum number of circuits per job"]) == (3, 10_000_000 // 4096)
    experiment.set_experiment_options(max_executions=None)
    assert experiment.job_info()[JOBS] == 1
    experiment.set_experiment_options(max_executions=100)
    with pytest.raises(ValueError, match="lower shots"):
        experiment.job_info()


@pytest.mark.parametrize("mode", [None, Batch, Session])
def test_samplers_run_split_jobs(mode):
    backend = FakeManilaV2()
    sampler = SamplerV2(mode(backend) if mode else backend, {"default_shots": 500})
    experiment = mlf.FastStateTomography(scrambler(1))
    experiment.set_experiment_options(max_executions=1200)
    data = finished(experiment.run(sampler=sampler))
    assert [len(job.result()) for job in data.jobs()] == [2, 1]
    assert values(data, "state_fidelity")[0] > 0.85


@pytest.mark.parametrize("kind", [BatchExperiment, ParallelExperiment])
def test_composites(kind):
    children = [
        mlf.FastStateTomography(scrambler(2), physical_qubits=[3, 4]),
        mlf.FastMitigatedTomography(mlf.FastProcessTomography(scrambler(1), physical_qubits=[1])),
    ]
    data = run(kind(children), AerSimulator())
    for name in ("state_fidelity_unbiased", "process_fidelity_unbiased"):
        (fidelity,) = values(data, name)
        assert abs(fidelity.n - 1) < 4 * fidelity.s


def test_mitigation_calibrates_the_qubits_that_are_measured():
    backend = noisy_simulator(readout=0.05)
    backend.options.noise_model._default_quantum_errors.clear()
    experiment = mlf.FastStateTomography(scrambler(2), physical_qubits=[4, 0])
    experiment.set_transpile_options(coupling_map=LINE, basis_gates=["u", "cx"])
    mitigated = mlf.FastMitigatedTomography(experiment)
    mitigated.analysis.set_options(unmitigated_fit=True)
    mitigated.set_experiment_options(max_executions=100_000)
    data = run(mitigated, backend, shots=20_000)
    (mitigator,), (corrected, raw) = values(data, "Local Readout Mitigator"), values(data, "state")
    measured = data.metadata["component_metadata"][1]["m_qubits"]
    assert list(mitigator.qubits) == measured != [4, 0]
    assert len(data.job_ids) == 3
    target = Statevector(scrambler(2))
    assert state_fidelity(corrected, target) > 0.98 > 0.9 > state_fidelity(raw, target)
    assert_same(mlf.fit(mlf.load(list(data.jobs()), child=1), readout=mitigator).state, corrected)


def test_mitigated_jobs_can_be_analysed_by_a_fresh_experiment():
    def build():
        experiment = mlf.FastStateTomography(star(3), noisy_simulator(readout=0.05), [3, 0, 1])
        experiment.set_transpile_options(coupling_map=LINE, basis_gates=["u", "cx"])
        return mlf.FastMitigatedTomography(experiment)

    data, fresh = finished(build().run(backend_run=True)), build()
    recovered = ExperimentData(experiment=fresh)
    recovered.add_jobs(list(data.jobs()))
    finished(fresh.analysis.run(recovered))
    assert_same(values(recovered, "state")[0], values(data, "state")[0])


def test_a_circuit_edited_between_runs_is_routed_again():
    circuit = QuantumCircuit(1)
    experiment = mlf.FastStateTomography(circuit, AerSimulator())
    assert mlf.fit(experiment.run()).fidelity("0") > 0.99
    circuit.x(0)
    assert mlf.fit(experiment.run()).fidelity("1") > 0.99


def test_a_failed_mitigated_fit_is_not_reported_as_done():
    experiment = mlf.FastMitigatedTomography(
        mlf.FastStateTomography(scrambler(1), target=[1, 0, 0])
    )
    assert (
        experiment.run(AerSimulator(), backend_run=True).block_for_results().status().name
        == "ERROR"
    )


def test_round_trips(torino):
    state = mlf.FastStateTomography(transpile(star(3), torino), measurement_indices=[2, 0])
    state.set_experiment_options(max_executions=5000)
    process = mlf.FastProcessTomography(
        scrambler(1), preparation_basis=basis.Pauli6PreparationBasis()
    )
    for experiment in (state, process, mlf.FastMitigatedTomography(state)):
        encoded = json.dumps(experiment, cls=ExperimentEncoder)
        assert "qiskit_mlfast._" not in encoded
        for restored in (
            json.loads(encoded, cls=ExperimentDecoder),
            pickle.loads(pickle.dumps(experiment)),
            experiment.copy(),
        ):
            assert type(restored) is type(experiment)
            assert restored.physical_qubits == experiment.physical_qubits
            assert restored.job_info(torino) == experiment.job_info(torino)


def test_final_measurements_warn_unless_conditioned_on():
    circuit = scrambler(2)
    circuit.measure_all()
    with pytest.warns(mlf.TomographyWarning, match="remove_final_measurements"):
        mlf.FastStateTomography(circuit)
    assert mlf.FastStateTomography(circuit, conditional_circuit_clbits=True).num_qubits == 2


def unbound():
    circuit = QuantumCircuit(1)
    circuit.rx(Parameter("theta"), 0)
    return circuit


@pytest.mark.parametrize(
    ("kind", "arguments", "message"),
    [
        (mlf.FastStateTomography, {"circuit": unbound()}, r"\(theta\).*assign_parameters"),
        (mlf.FastStateTomography, {"circuit": QuantumCircuit(133)}, "measurement_indices"),
        (mlf.FastProcessTomography, {"circuit": QuantumCircuit(6)}, "2,985,984 circuits"),
        (
            mlf.FastStateTomography,
            {"circuit": QuantumCircuit(30), "basis_indices": [[0] * 30]},
            "would need",
        ),
        (
            mlf.FastStateTomography,
            {"measurement_basis": basis.PauliPreparationBasis()},
            "PauliMeasurementBasis",
        ),
        (mlf.FastProcessTomography, {"preparation_basis": TILTED}, "PauliPreparationBasis"),
        (mlf.FastStateTomography, {"measurement_indices": [0, 0]}, "measurement_indices must be"),
        (mlf.FastStateTomography, {"physical_qubits": [0]}, "physical_qubits must"),
        (mlf.FastStateTomography, {"basis_indices": [[0, 3]]}, "basis_indices"),
        (mlf.FastStateTomography, {"basis_indices": [[0]]}, "basis_indices"),
        (mlf.FastStateTomography, {"basis_indices": []}, "basis_indices"),
    ],
)
def test_doomed_experiments_are_refused_before_any_job(kind, arguments, message, monkeypatch):
    monkeypatch.setattr(AerSimulator, "run", lambda *a, **k: pytest.fail("a job was sent"))
    with pytest.raises(ValueError, match=message):
        kind(**{"circuit": scrambler(2), **arguments}).run(AerSimulator(), backend_run=True)


@pytest.mark.skipif(
    not os.environ.get("MLFAST_LIVE_BACKEND"),
    reason="spends device time: set MLFAST_LIVE_BACKEND to the name of an IBM backend",
)
def test_on_a_live_device():
    service = QiskitRuntimeService()
    experiment = mlf.FastStateTomography(scrambler(1))
    data = finished(experiment.run(service.backend(os.environ["MLFAST_LIVE_BACKEND"]), shots=1000))
    recovered = mlf.fit([service.job(job_id) for job_id in data.job_ids])
    assert np.allclose(recovered.state.data, values(data, "state")[0].data)
    assert recovered.fidelity(scrambler(1)) > 0.7
