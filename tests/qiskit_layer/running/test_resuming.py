"""`resume` takes one run's own jobs, and reads those that have lost their metadata."""

import json
import pickle
import subprocess
import sys
from pathlib import Path

import pytest
from qiskit import ClassicalRegister, QuantumCircuit
from qiskit.circuit.classical import expr
from qiskit.circuit.library import HGate, IGate, RXGate, RYGate
from qiskit.primitives import StatevectorSampler
from qiskit.quantum_info import random_statevector, random_unitary
from qiskit.result import Result
from qiskit_aer import AerSimulator
from qiskit_aer.noise import amplitude_damping_error
from qiskit_aer.primitives import SamplerV2
from qiskit_experiments.framework import ExperimentDecoder, ExperimentEncoder
from qiskit_experiments.library import StateTomography
from qiskit_experiments.library.tomography.basis import LocalMeasurementBasis

import qiskit_mlfast as mlf
from qiskit_mlfast._qiskit.running import resuming
from tests import ibm
from tests.provider import Device, Job
from tests.stock import assert_ideal, finished, mid_circuit, noisy_simulator, scrambler

pytestmark = pytest.mark.slow

ROOT = Path(__file__).parents[3]


def state(circuit, **arguments):
    return mlf.FastStateTomography(circuit, **{"target": None, "analysis": None, **arguments})


def analysed(circuit, **arguments):
    return state(circuit, analysis="default", **arguments)


def with_feedback(gate=HGate, value=1, as_expression=False):
    """Its register and its blocks get other names each time that it is built."""
    bits = ClassicalRegister(2)
    circuit = QuantumCircuit(2)
    circuit.add_register(bits)
    circuit.h(0)
    circuit.measure(0, 0)
    with circuit.if_test(expr.equal(bits, value) if as_expression else (bits, value)):
        circuit.append(gate(), [1])
    with circuit.for_loop(range(2)) as turn:
        circuit.rx(turn, 1)
    return state(circuit, measurement_indices=[1])


def damped(strength):
    circuit = scrambler(1)
    circuit.append(amplitude_damping_error(strength), [0])
    return state(circuit)


def tilted(angle):
    gates = [IGate(), RXGate(angle), RYGate(0.7)]
    return state(scrambler(1), measurement_basis=LocalMeasurementBasis("tilted", gates))


def gate_on(prepared):
    return mlf.FastProcessTomography(
        scrambler(2), preparation_indices=[prepared], measurement_indices=[0], target=None
    )


DIFFERENCES = {
    "matrix": (lambda n: state(random_unitary(2, seed=n)), "the circuit;"),
    "statevector": (lambda n: state(random_statevector(2, seed=n)), "the circuit;"),
    "block": (lambda n: with_feedback([HGate, IGate][n]), "the circuit;"),
    "condition": (lambda n: with_feedback(value=n), "the circuit;"),
    "expression": (lambda n: with_feedback(value=n, as_expression=True), "the circuit;"),
    "channel": (lambda n: damped(0.1 + n / 10), "the circuit;"),
    "prepared qubit": (gate_on, r"prepared qubits \(\[0\], not \[1\]\)"),
    "measured qubit": (
        lambda n: state(scrambler(2), measurement_indices=[n]),
        r"measured qubits \(\[0\], not \[1\]\)",
    ),
    "basis of one name": (lambda n: tilted(1 + n / 10), "the bases;"),
    "settings": (lambda n: state(scrambler(1), basis_indices=[[0], [1 + n]]), "the settings;"),
    "conditions": (
        lambda n: state(mid_circuit(1), conditional_circuit_clbits=[2 - n]),
        "conditioned bits",
    ),
    "repeats": (
        lambda n: mlf.FastMitigatedTomography(analysed(scrambler(1)), 1 + n),
        r"number of circuits \(5, not 7\)",
    ),
    "reference": (
        lambda n: mlf.FastMitigatedTomography(mlf.FastProcessTomography(HGate()), reference=n),
        "number of circuits",
    ),
    "groups": (
        lambda n: mlf.FastMarginalTomography(scrambler(2), groups=[(0, 1), (1, 0)][n : n + 1]),
        "groups",
    ),
}


@pytest.mark.parametrize("name", DIFFERENCES)
def test_jobs_of_an_experiment_that_differs_are_refused_by_naming_how(name):
    build, message = DIFFERENCES[name]
    data = finished(build(0).run(AerSimulator(), analysis=None, shots=20))
    again = build(0)
    again.analysis = None
    assert finished(again.resume(data.jobs())).job_ids == data.job_ids
    for source in (data, data.jobs()):
        with pytest.raises(ValueError, match=f"not of this experiment: they differ in.* {message}"):
            build(1).resume(source)


def test_another_process_finds_the_same_fingerprint():
    script = (
        "from qiskit_aer import AerSimulator\n"
        "from tests.qiskit_layer.running import test_resuming\n"
        "for build, _ in test_resuming.DIFFERENCES.values():\n"
        "    data = build(0).run(AerSimulator(), analysis=None, shots=1).block_for_results()\n"
        "    print(data.data(0)['metadata']['mlfast_run']['fingerprint'])"
    )
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, cwd=ROOT)
    runs = (b(0).run(AerSimulator(), analysis=None, shots=1) for b, _ in DIFFERENCES.values())
    records = [finished(data).data(0)["metadata"]["mlfast_run"] for data in runs]
    assert done.stdout.splitlines() == [str(record["fingerprint"]) for record in records]


def split(backend=None, size=4, mitigated=False):
    experiment = mlf.FastStateTomography(scrambler(2), backend)
    experiment.set_experiment_options(max_circuits=size)
    return mlf.FastMitigatedTomography(experiment, 2) if mitigated else experiment


@pytest.mark.parametrize("circuit", [scrambler(2), scrambler(2, seed=1)])
def test_stocks_jobs_are_refused(circuit):
    jobs = finished(StateTomography(circuit).run(AerSimulator(), shots=10)).jobs()
    with pytest.raises(ValueError, match=r"sent by qiskit-experiments.*mlf\.fit"):
        split(AerSimulator()).resume(jobs)


def test_a_devices_run_is_finished_on_no_other_backend():
    cloud = ibm.cloud()
    data = finished(split(cloud.backend).run(shots=10))
    other = ibm.cloud("FakeAthensV2")
    for backend, name in [
        (other.backend, "device fake_athens"),
        (ibm.fake("FakeManilaV2"), "simulator fake_manila"),
        (AerSimulator(), "simulator aer_simulator"),
    ]:
        for source in (data, data.jobs()[:1]):
            with pytest.raises(ValueError, match=rf"\(the device fake_manila, not the {name}\)"):
                split(backend).resume(source)
    with pytest.raises(ValueError, match=r"sampler \(the backend's, not StatevectorSampler\)"):
        split(cloud.backend).resume(data.jobs()[:1], StatevectorSampler())
    assert (len(cloud.jobs), len(other.jobs)) == (3, 0)


def test_a_simulation_is_finished_only_with_its_noise():
    model = noisy_simulator(0.05).options.noise_model
    experiment = split(AerSimulator())
    jobs = finished(experiment.run(noise_model=model)).jobs()
    with pytest.raises(ValueError, match="differ in the noise model"):
        experiment.resume(jobs[:1])
    assert len(finished(experiment.resume(jobs)).data()) == 9
    again = noisy_simulator(0.05).options.noise_model
    assert len(finished(experiment.resume(jobs[:1], noise_model=again)).data()) == 9


def test_two_runs_are_not_joined_but_can_be_pooled():
    cloud = ibm.cloud()
    first, second = (finished(split(cloud.backend).run(shots=10)).jobs() for _ in range(2))
    with pytest.raises(ValueError, match=r"job1 and job5 are of two different runs.*mlf\.fit"):
        split(cloud.backend).resume([first[0], second[1]])
    assert (len(cloud.jobs), mlf.load([*first, *second]).shots) == (6, 180)


def test_a_resumed_run_keeps_the_devices_options():
    cloud = ibm.cloud()
    finished(split(cloud.backend).run(shots=10, rep_delay=1e-4, init_qubits=False))
    finished(split(cloud.backend).resume(["job1", "job2"]))
    options = json.loads(cloud.jobs["job4"].body)["params"]["options"]
    options = options.get("execution", options)
    assert (options["rep_delay"], options["init_qubits"]) == (1e-4, False)


def test_a_stored_run_resumes_without_its_jobs():
    data = finished(split().run(AerSimulator(), shots=50))
    decoded = json.loads(json.dumps(data, cls=ExperimentEncoder), cls=ExperimentDecoder)
    for stored in (decoded, pickle.loads(pickle.dumps(data))):
        again = finished(split(AerSimulator()).resume(stored))
        assert (again.job_ids, again.data()) == (data.job_ids, data.data())


def test_jobs_of_a_release_without_fingerprints():
    results = map(Result.from_dict, json.loads((ROOT / "tests/samples/jobs-v3.json").read_text()))
    jobs = [Job(result.job_id, result) for result in results]

    def experiment(angle=0.7):
        circuit = QuantumCircuit(1)
        circuit.rx(angle, 0)
        circuit.rz(0.4, 0)
        return mlf.FastMitigatedTomography(mlf.FastStateTomography(circuit, AerSimulator()))

    assert finished(experiment().resume(jobs)).job_ids == [job.job_id() for job in jobs]
    data = finished(experiment().resume([jobs[0], jobs[2]]))
    assert (mlf.load(data).shots, len(data.job_ids)) == (900, 3)
    assert finished(experiment().resume(data.jobs())).job_ids == data.job_ids
    with pytest.raises(ValueError, match="their mlfast_circuit is"):
        experiment(0.8).resume(jobs)
    with pytest.raises(ValueError, match="two different runs"):
        experiment().resume([*jobs, *finished(experiment().run()).jobs()])


def counts_of(data):
    return mlf.load(finished(data)).to_dict()


@pytest.mark.parametrize("mitigated", [False, True])
@pytest.mark.parametrize("max_shots", [None, 400])
def test_bare_jobs_are_read_in_order(max_shots, mitigated):
    device = Device(max_circuits=4, max_shots=max_shots)
    data = finished(split(device, None, mitigated).run(shots=1000))
    sent = len(device.calls)
    for jobs in (device.bare_jobs(), data.job_ids):
        again = split(device, None, mitigated).resume(jobs)
        assert mlf.load(again).to_dict() == counts_of(data)
        assert mlf.load(finished(again)).readout == mlf.load(data).readout
    assert len(device.calls) == sent


@pytest.mark.parametrize("max_shots", [None, 400])
@pytest.mark.parametrize("how", ["data", "jobs", "bare", "pickle"])
def test_a_failed_job_is_replaced_and_the_run_can_be_read_again(how, max_shots):
    device = Device(max_circuits=3, max_shots=max_shots)
    device.failing = {2}
    experiment = split(device)
    experiment.set_run_options(shots=1000)
    broken = experiment.run().block_for_results()
    sources = {
        "data": lambda: broken,
        "jobs": lambda: [job for job in broken.jobs() if job.result()][::-1],
        "bare": device.bare_jobs,
        "pickle": lambda: pickle.loads(pickle.dumps(broken)),
    }
    data = finished(experiment.resume(sources[how]()))
    assert device.calls[len(broken.job_ids) :] == [device.calls[1]]
    assert_ideal(mlf.fit(data), scrambler(2))
    assert mlf.load(data).shots == 9000
    for source in (data, data.job_ids, device.bare_jobs()):
        assert counts_of(experiment.resume(source)) == counts_of(data)
    assert len(device.calls) == len(broken.job_ids) + 1


def test_a_refused_submission_resumes_with_the_rest_of_its_shots():
    device = Device(max_circuits=4, max_shots=400)
    device.capacity = 4
    with pytest.raises(ConnectionError, match=r"ions-4.*resume") as caught:
        split(device).run(shots=1000)
    device.capacity = 99
    data = split(device).resume(caught.value.jobs)
    assert {sum(row.values()) for row in counts_of(data).values()} == {1000}
    assert len(device.calls) == 9
    with pytest.raises(ValueError, match="leave shots out"):
        split(device).resume(caught.value.jobs, shots=5000)


def test_bare_jobs_get_the_checks_that_remain():
    device = Device(keeps=["name"])
    finished(split(device).run(shots=100))
    finished(split(device).run(shots=50))
    first, second, last, _, fewer_shots, _ = device.bare_jobs()
    narrow = mlf.FastStateTomography(scrambler(1), device, basis_indices=[[0], [1], [2], [0]])
    for experiment, jobs, message in [
        (split(device), [last, first], "returned 1 results for 4 circuits.*in the order"),
        (split(device), [second, first], r"circuit 'FastStateTomography_\(1, 1\)' in the place"),
        (split(device), [first, fewer_shots], "50 shots, not 100"),
        (split(device), [first, second, last, fewer_shots], "one more than a run"),
        (narrow, [first], "outcomes of 2 bits, not 1"),
    ]:
        with pytest.raises(ValueError, match=f"not of this experiment.*{message}"):
            experiment.resume(jobs)
    first.backend = lambda: device
    with pytest.raises(ValueError, match="the device ions, not the simulator aer_simulator"):
        split(AerSimulator()).resume([first])
    assert len(device.calls) == 6


def test_bare_jobs_among_which_some_failed_may_need_the_shots():
    device = Device(max_circuits=3, max_shots=400)
    device.failing, device.capacity = {2}, 4
    with pytest.raises(ConnectionError):
        split(device).run(shots=800)
    device.capacity = 99
    with pytest.raises(ValueError, match="Pass the run's shots="):
        split(device).resume(device.bare_jobs())
    data = finished(split(device).resume(device.bare_jobs(), shots=800))
    assert_ideal(mlf.fit(data), scrambler(2))
    assert mlf.load(data).shots == 7200


def aers_sampler(where, readout):
    return SamplerV2(options={where: {"noise_model": noisy_simulator(readout).options.noise_model}})


@pytest.mark.parametrize("where", ["backend_options", "run_options"])
def test_a_samplers_noise_is_part_of_the_run(where):
    jobs = finished(split().run(sampler=aers_sampler(where, 0.1))).jobs()
    with pytest.raises(ValueError, match="differ in the noise model"):
        split().resume(jobs[:1], sampler=aers_sampler(where, 0.02))
    assert mlf.load(finished(split().resume(jobs[:1], sampler=aers_sampler(where, 0.1)))).complete


@pytest.mark.parametrize(
    ("options", "difference"),
    [
        ({"noise_model": None, "backend_run": True}, "noise model"),
        ({"method": "matrix_product_state"}, "simulation method"),
    ],
)
def test_a_run_option_that_changed_the_physics_is_needed_again(options, difference):
    jobs = finished(split(noisy_simulator(0.1)).run(**options)).jobs()
    with pytest.raises(ValueError, match=f"differ in the {difference}"):
        split(noisy_simulator(0.1)).resume(jobs[:1])
    assert mlf.load(finished(split(noisy_simulator(0.1)).resume(jobs[:1], **options))).complete


def test_a_stored_run_resumes_where_its_failed_job_cannot_be_looked_up(monkeypatch):
    monkeypatch.setattr(resuming, "_way_to_look_up", lambda backend: None)
    device = Device()
    device.failing = {1}
    stored = pickle.loads(pickle.dumps(split(device).run(analysis=None).block_for_results()))
    with pytest.warns(mlf.TomographyWarning, match="its circuits run again"):
        assert mlf.load(finished(split(device).resume(stored))).shots == 9 * 200


def test_bare_jobs_that_may_hide_others_are_not_taken_in_silence():
    device = Device(max_shots=600)
    finished(split(device).run(shots=1200))
    first, second, third, *_ = device.bare_jobs()
    with pytest.raises(ValueError, match="listed twice"):
        split(device).resume([first, first, third])
    with pytest.warns(mlf.TomographyWarning, match="show 600 shots a circuit"):
        finished(split(device).resume([first, second]))
