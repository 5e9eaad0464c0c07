"""Runs through IBM's real client: what is sent, and what comes back."""

import copy
import json
import pickle

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.circuit import Reset
from qiskit.primitives import BitArray
from qiskit.quantum_info import Operator, Statevector, random_unitary
from qiskit_aer import AerSimulator
from qiskit_aer.primitives import SamplerV2 as AerSampler
from qiskit_experiments.framework import (
    BatchExperiment,
    ExperimentData,
    ExperimentDecoder,
    ExperimentEncoder,
)
from qiskit_experiments.library import StateTomography
from qiskit_experiments.library.tomography import basis

import qiskit_mlfast as mlf
from qiskit_mlfast._data.shot_bits import ShotBits
from tests import ibm
from tests.stock import TILTED, assert_same, finished, mid_circuit, run, scrambler, values

pytestmark = pytest.mark.slow

TWIRLED = {"twirling": {"enable_gates": True, "enable_measure": True, "num_randomizations": 4}}
SAMPLERS = {
    "executor": ibm.runtime.SamplerV2,
    "twirled": lambda backend: ibm.runtime.SamplerV2(backend, TWIRLED),
    "older": ibm.older_sampler,
}


def assert_near_ideal(data, name="state"):
    (fidelity,) = values(data, f"{name}_fidelity_unbiased")
    assert abs(fidelity.n - 1) < 5 * fidelity.s < 0.1


@pytest.fixture
def cloud():
    return ibm.cloud()


@pytest.mark.parametrize("mitigated", [False, True])
def test_no_shot_becomes_a_string_until_it_is_asked_for(cloud, mitigated, monkeypatch):
    experiment = mlf.FastStateTomography(mid_circuit(2), cloud.backend, target="0r")
    experiment = mlf.FastMitigatedTomography(experiment) if mitigated else experiment
    with monkeypatch.context() as patch:
        for owner, name in [
            (ShotBits, "memory"),
            (BitArray, "get_counts"),
            (BitArray, "get_bitstrings"),
        ]:
            patch.setattr(owner, name, lambda *a: pytest.fail("a string was made for a shot"))
        data = finished(experiment.run(shots=50))
        assert mlf.load(data).shots == 450
    stock = ExperimentData()
    stock.add_jobs(list(data.jobs()))
    expected = finished(stock).data()
    assert data.data(0)["counts"] == expected[0]["counts"]
    assert data.data(1).get("memory") == expected[1]["memory"]
    assert {**data.data(2)} == dict(data.data(3).items()) | expected[2] == expected[2]
    assert copy.deepcopy(data.data(4)) == expected[4]
    assert json.dumps(data.data(5), sort_keys=True) == json.dumps(expected[5], sort_keys=True)
    assert data.data() == data.copy().data() == expected


@pytest.mark.parametrize("parametrize", [False, True])
def test_a_run_is_stored_as_stocks_own_class(cloud, parametrize):
    experiment = mlf.FastStateTomography(scrambler(1), cloud.backend)
    experiment.set_experiment_options(parametrize=parametrize)
    data = finished(experiment.run(shots=20))
    encoded = json.dumps(data, cls=ExperimentEncoder)
    assert "packed" not in encoded.lower()
    for restored in (json.loads(encoded, cls=ExperimentDecoder), pickle.loads(pickle.dumps(data))):
        assert type(restored) is ExperimentData
        assert [type(entry) for entry in restored.data()] == [dict] * 3
        assert restored.data() == data.data()


def test_edited_counts_are_what_is_fitted(cloud):
    data = finished(mlf.FastStateTomography(scrambler(1)).run(cloud.backend, shots=20))
    data.data(0)["counts"]["0"] = 1000
    assert mlf.load(data).to_dict()["Z"]["0"] == 1000


@pytest.mark.parametrize("sampler", SAMPLERS)
@pytest.mark.parametrize("kind", ["state", "process", "mitigated"])
def test_one_circuit_with_angles_gives_the_same_results(cloud, kind, sampler):
    is_process = kind == "process"
    subject = scrambler(1 if is_process else 2)
    experiment = (mlf.FastProcessTomography if is_process else mlf.FastStateTomography)(
        subject, cloud.backend, [2] if is_process else [3, 2]
    )
    experiment.set_experiment_options(parametrize=True, max_executions=7000)
    if kind == "mitigated":
        experiment = mlf.FastMitigatedTomography(experiment, 2)
    data = finished(experiment.run(sampler=SAMPLERS[sampler](cloud.backend), shots=1000))
    assert_near_ideal(data, "process" if is_process else "state")
    jobs = [cloud.service.job(name) for name in cloud.jobs]
    assert [len(job.result()) for job in jobs] == ([3, 3] if kind == "mitigated" else [1, 1])
    assert_same(mlf.fit(jobs, readout=kind == "mitigated").state, values(data, "state")[0])


def test_each_row_of_angles_is_its_settings_circuit():
    states = basis.LocalPreparationBasis("five", [random_unitary(2, seed=i) for i in range(5)])
    experiment = mlf.FastProcessTomography(
        scrambler(2), measurement_basis=TILTED, preparation_basis=states
    )
    plan = experiment._plan()
    keys = plan.keys[::17]
    ((template, rows),) = plan.pubs(keys, parametrize=True)
    for row, (circuit, _) in zip(rows, plan.pubs(keys), strict=True):
        bound, plain = (
            Statevector(c.remove_final_measurements(False))
            for c in (template.assign_parameters(row), circuit)
        )
        assert bound.probabilities() == pytest.approx(plain.probabilities())


@pytest.mark.filterwarnings("ignore:.*the same random numbers")
def test_parametrize_refuses_a_basis_without_gates_and_yields_where_it_cannot_apply():
    steps = [Reset(), *(random_unitary(2, seed=i).to_instruction() for i in range(3))]
    states = basis.LocalPreparationBasis("resetting", steps)
    experiment = mlf.FastProcessTomography(Operator(np.eye(2)), preparation_basis=states)
    experiment.set_experiment_options(parametrize=True)
    with pytest.raises(ValueError, match="needs a basis of gates"):
        experiment.run(AerSimulator())
    experiment = mlf.FastStateTomography(scrambler(1))
    experiment.set_experiment_options(parametrize=True)
    assert_near_ideal(run(experiment, AerSimulator()))
    assert_near_ideal(run(BatchExperiment([experiment]), AerSimulator(), backend_run=False))


def test_eight_twirled_qubits_are_a_small_payload():
    cloud, circuit = ibm.cloud("FakeFez"), QuantumCircuit(8)
    circuit.h(0)
    circuit.cx(range(7), range(1, 8))
    cloud.statuses = {f"job{number}": "Cancelled" for number in (1, 2, 3)}  # spares the simulation
    experiment = mlf.FastStateTomography(circuit, analysis=None)
    experiment.set_experiment_options(parametrize=True)
    experiment.run(sampler=SAMPLERS["twirled"](cloud.backend))
    assert len(cloud.jobs) == 3
    assert sum(len(job.body) for job in cloud.jobs.values()) < 200_000


@pytest.mark.parametrize("sampler", ["executor", "older"])
@pytest.mark.parametrize("ours", [True, False])
def test_registers_may_come_back_in_any_order(cloud, ours, sampler):
    circuit = mid_circuit(1)
    circuit.reset(0)
    circuit.compose(scrambler(1), inplace=True)
    kind = mlf.FastStateTomography if ours else StateTomography
    experiment = kind(
        circuit, analysis=mlf.FastTomographyAnalysis(), target=Statevector(scrambler(1))
    )
    cloud.reverse_registers = True
    data = finished(experiment.run(sampler=SAMPLERS[sampler](cloud.backend), shots=500))
    assert_near_ideal(data)
    for source in (data, data.jobs()):
        assert_same(mlf.fit(source).state, values(data, "state")[0])


def test_the_users_registers_keep_their_order_for_conditions(cloud):
    circuit = mid_circuit(1).copy_empty_like()
    circuit.x(0)
    circuit.measure(0, 2)
    cloud.reverse_registers = True
    data = finished(
        mlf.FastStateTomography(circuit, conditional_circuit_clbits=[2]).run(
            cloud.backend, shots=50
        )
    )
    assert list(data.analysis_results("state", dataframe=True).conditional_probability) == [0, 1]


def test_any_circuit_metadata_is_sent_as_json(cloud):
    circuit = scrambler(1)
    circuit.metadata = given = {"map": {0: 3}, "amp": 1j, "times": np.arange(2), "nan": np.nan}
    data = finished(mlf.FastStateTomography(circuit).run(cloud.backend, shots=10))
    returned = {key: data.data(0)["metadata"][key] for key in given}
    assert returned == {"map": {"0": 3}, "amp": "1j", "times": [0, 1], "nan": "nan"}
    assert circuit.metadata["amp"] == 1j


@pytest.mark.parametrize("kind", [StateTomography, mlf.FastStateTomography])
def test_numpy_indices_survive_the_service(cloud, kind):
    experiment = kind(
        scrambler(1),
        basis_indices=[[i] for i in np.arange(3)],
        analysis=mlf.FastTomographyAnalysis(),
    )
    data = finished(experiment.run(cloud.backend, shots=500))
    assert_same(mlf.fit(data.jobs()).state, values(data, "state")[0])


def test_a_delay_off_the_time_grid_is_scheduled():
    circuit = QuantumCircuit(1)
    circuit.x(0)
    circuit.delay(50, 0, unit="us")
    device = ibm.fake("FakeManilaV2").properties().qubit_property(0)
    still_excited = np.exp(-50e-6 / device["T1"][0])
    reads_one = np.dot(
        [still_excited, 1 - still_excited],
        [1 - device["prob_meas0_prep1"][0], device["prob_meas1_prep0"][0]],
    )
    for parametrize in (False, True):
        experiment = mlf.FastStateTomography(circuit, ibm.fake("FakeManilaV2"))
        experiment.set_transpile_options(scheduling_method="alap")
        experiment.set_experiment_options(parametrize=parametrize)
        fidelity = values(finished(experiment.run()), "state_fidelity")[0]
        assert fidelity == pytest.approx(reads_one, abs=0.04)


@pytest.mark.parametrize("sampler", [None, "executor", "older"])
def test_run_options_reach_the_service_and_leave_the_sampler_alone(cloud, sampler):
    sampler = sampler and SAMPLERS[sampler](cloud.backend)
    before = repr(sampler and sampler.options)
    options = {
        "max_execution_time": 600,
        "job_tags": ["a"],
        "rep_delay": 1e-4,
        "init_qubits": False,
    }
    finished(
        mlf.FastStateTomography(scrambler(1), cloud.backend).run(
            sampler=sampler, shots=30, **options
        )
    )
    (job,) = cloud.jobs.values()
    sent = json.loads(job.body)["params"]["options"]
    sent = {**job.options, **sent.get("execution", sent)}
    assert {name: sent[name] for name in options} == options
    assert mlf.load(cloud.service.job("job1")).shots == 90
    assert repr(sampler and sampler.options) == before


@pytest.mark.parametrize(
    "options", [{"dry_run": True}, {"twirling": TWIRLED}, {"shot": 10}, {"meas_level": 0}]
)
def test_other_run_options_are_refused_before_any_job(cloud, options):
    with pytest.raises(ValueError, match=next(iter(options))):
        mlf.FastMitigatedTomography(mlf.FastStateTomography(scrambler(1))).run(
            cloud.backend, **options
        )
    assert not cloud.jobs


def test_a_seed_reaches_aers_own_sampler():
    experiment, sampler = mlf.FastStateTomography(scrambler(1)), AerSampler()
    first, second = (
        mlf.load(experiment.run(sampler=sampler, seed_simulator=3)).to_dict() for _ in range(2)
    )
    assert (first, sampler.seed) == (second, None)


@pytest.mark.parametrize(
    ("qubits", "message"),
    [([0, 1], r"qubit 1 has the readout error 0\.17"), ([83, 96], r"coupler \(83, 96\) is dead")],
)
def test_poor_qubits_are_named_before_anything_is_sent(qubits, message):
    cloud = ibm.cloud("FakeKingston")
    with pytest.raises(mlf.TomographyWarning, match=message):
        mlf.FastStateTomography(scrambler(2), cloud.backend, qubits).run()
    assert not cloud.jobs


def test_dynamical_decoupling_applies_to_both_forms(cloud):
    sampler = ibm.runtime.SamplerV2(cloud.backend, {"dynamical_decoupling": {"enable": True}})
    for parametrize in (False, True):
        experiment = mlf.FastStateTomography(scrambler(2), physical_qubits=[2, 1])
        experiment.set_experiment_options(parametrize=parametrize)
        assert_near_ideal(finished(experiment.run(sampler=sampler, shots=1000)))
