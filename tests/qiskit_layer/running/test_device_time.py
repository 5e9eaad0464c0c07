"""Jobs stay within the service's limits, and nothing is paid for twice."""

import pytest
from qiskit import QuantumCircuit
from qiskit_aer import AerSimulator
from qiskit_ibm_runtime.exceptions import IBMRuntimeError

import qiskit_mlfast as mlf
from qiskit_mlfast._qiskit.running import device_time
from tests import ibm
from tests.stock import assert_same, finished, run, scrambler, values

pytestmark = pytest.mark.slow

JOBS, PER_JOB = "Total number of jobs", "Maximum number of circuits per job"
SECONDS = "Estimated QPU seconds"


def test_the_estimate_is_the_delay_plus_the_circuit():
    backend, circuit = ibm.fake("FakeManilaV2"), QuantumCircuit(1)
    circuit.delay(100, 0, unit="us")
    experiment = mlf.FastStateTomography(circuit, backend)
    experiment.set_transpile_options(scheduling_method="alap")
    length = 100e-6 + backend.target["measure"][0,].duration
    assert experiment.job_info()[SECONDS] == pytest.approx(
        2 + 3 * 4096 * (250e-6 + length), abs=0.005
    )
    experiment.set_run_options(shots=1000, rep_delay=0)
    assert experiment.job_info()[SECONDS] == pytest.approx(2 + 3000 * length, abs=0.001)


def test_jobs_end_well_inside_three_hours_and_the_users_limit():
    backend = ibm.cloud("FakeMiami").backend
    experiment = mlf.FastStateTomography(QuantumCircuit(6), backend)
    info = experiment.job_info()
    assert (info[JOBS], round(info[SECONDS], -2)) == (2, 12_000)
    assert info[PER_JOB] * 4096 * 0.004 < 7200
    sampler = ibm.runtime.SamplerV2(backend, {"max_execution_time": 600})
    assert 350 < experiment.job_info(sampler=sampler)[PER_JOB] * 4096 * 0.004 < 400
    experiment.set_run_options(max_execution_time=10)
    with pytest.raises(ValueError, match="cancels it after 10 s; lower shots"):
        experiment.job_info()


@pytest.mark.parametrize(
    "twirling",
    [
        {},
        {"num_randomizations": 7},
        {"shots_per_randomization": 30},
        {"num_randomizations": 3, "shots_per_randomization": 50},
    ],
)
def test_the_bound_on_executions_holds_with_twirling(twirling):
    cloud = ibm.cloud()
    sampler = ibm.runtime.SamplerV2(
        cloud.backend, {"twirling": {"enable_measure": True, **twirling}}
    )
    experiment = mlf.FastStateTomography(scrambler(1))
    experiment.set_run_options(shots=100)
    experiment.set_experiment_options(max_executions=300)
    data, info = finished(experiment.run(sampler=sampler)), experiment.job_info(sampler=sampler)
    assert max(sum(entry["shots"] for entry in data.data(name)) for name in cloud.jobs) <= 300
    assert (info[JOBS], info["Shots per circuit"]) == (2, data.data(0)["shots"])


def split_experiment(cloud, mitigated=False, parametrize=False):
    experiment = mlf.FastStateTomography(scrambler(2), cloud.backend)
    experiment.set_experiment_options(max_circuits=3, parametrize=parametrize)
    return mlf.FastMitigatedTomography(experiment, 2) if mitigated else experiment


def assert_whole(data, cloud, mitigated=False):
    assert len(finished(data).data()) == 9 + 4 * mitigated
    counts = mlf.load([cloud.service.job(name) for name in data.job_ids])
    assert counts.shots == 9 * 200
    assert_same(mlf.fit(counts, readout=mitigated).state, values(data, "state")[0])


@pytest.mark.parametrize("parametrize", [False, True])
@pytest.mark.parametrize("mitigated", [False, True])
def test_a_failed_submission_names_its_jobs_and_resumes_from_their_ids(mitigated, parametrize):
    cloud = ibm.cloud()
    cloud.capacity = 2
    with pytest.raises(IBMRuntimeError, match=r"busy.*job1, job2.*resume") as caught:
        split_experiment(cloud, mitigated, parametrize).run(shots=200)
    cloud.capacity = 99
    names = [job.job_id() for job in caught.value.jobs]
    data = split_experiment(cloud, mitigated, parametrize).resume(names)
    assert_whole(data, cloud, mitigated)
    assert list(data.job_ids) == list(cloud.jobs)


@pytest.mark.parametrize("size", [1, 3, 9])
def test_failed_and_cancelled_jobs_are_replaced_at_any_job_size(size):
    cloud = ibm.cloud()
    cloud.statuses = {"job1": "Failed", "job3": "Cancelled"}
    experiment = split_experiment(cloud)
    broken = experiment.run(shots=200, job_tags=["mine"]).block_for_results()
    with pytest.raises(ValueError, match=r"job1 failed or was cancelled.*resume"):
        mlf.fit(broken)
    experiment.set_experiment_options(max_circuits=size)
    data = experiment.resume(broken)
    assert_whole(data, cloud)
    assert {job.options["job_tags"][0] for job in cloud.jobs.values()} == {"mine"}
    sent = len(cloud.jobs)
    assert_whole(experiment.resume(data), cloud)
    assert len(cloud.jobs) == sent


@pytest.mark.parametrize("make_sampler", [ibm.runtime.SamplerV2, ibm.older_sampler])
def test_resuming_does_not_wait_for_jobs_in_the_queue(make_sampler):
    cloud = ibm.cloud()
    cloud.capacity, cloud.statuses = 1, {"job1": "Queued"}
    experiment, sampler = split_experiment(cloud, parametrize=True), make_sampler(cloud.backend)
    with pytest.raises(IBMRuntimeError) as caught:
        experiment.run(sampler=sampler, shots=200)
    cloud.capacity = 99
    try:
        data = experiment.resume(caught.value.jobs, sampler)
    finally:
        cloud.jobs["job1"].status = "Completed"
    assert_whole(data, cloud)
    assert len(cloud.jobs) == 3


def test_a_failed_download_is_retried_and_never_paid_for_again():
    cloud = ibm.cloud()
    experiment = split_experiment(cloud)
    finished(experiment.run(shots=200))
    jobs, second = [cloud.service.job(name) for name in cloud.jobs], cloud.jobs["job2"]
    for attempt in (mlf.load, experiment.resume):
        second.downloads, second.failing_downloads = 0, 99
        with pytest.raises(ValueError, match="job2 failed to download") as caught:
            attempt(jobs)
        assert "again" not in str(caught.value)
    second.downloads, second.failing_downloads = 0, 2
    data = finished(experiment.resume(jobs))
    assert (second.downloads, len(cloud.jobs), len(data.data())) == (3, 3, 9)


def test_a_run_retries_its_own_downloads(monkeypatch):
    monkeypatch.setattr(ibm.Submission.__init__, "__defaults__", ("Completed", 1, 0, None))
    cloud = ibm.cloud()
    assert_whole(split_experiment(cloud).run(shots=200), cloud)


def test_jobs_of_another_experiment_are_refused():
    cloud = ibm.cloud()
    jobs = finished(split_experiment(cloud).run(shots=10)).jobs()[:1]
    for arguments in ([scrambler(2, seed=1)], [scrambler(2), None, [3, 4]], [scrambler(1)]):
        with pytest.raises(ValueError, match="not of this experiment"):
            mlf.FastStateTomography(*arguments).resume(jobs)
    assert len(cloud.jobs) == 3


def test_a_simulators_run_resumes_too():
    experiment = mlf.FastStateTomography(scrambler(2))
    experiment.set_experiment_options(max_circuits=4)
    first, _, last = run(experiment, AerSimulator()).jobs()
    assert mlf.load(finished(experiment.resume([first, last]))).shots == 9 * 500


def test_separate_jobs_keep_the_calibration_apart():
    cloud = ibm.cloud()
    experiment = split_experiment(cloud, mitigated=True)
    experiment.set_experiment_options(separate_jobs=True, max_circuits=None)
    data = experiment.run(shots=200)
    assert_whole(data, cloud, mitigated=True)
    assert [len(data.data(name)) for name in cloud.jobs] == [4, 9]


def test_no_delay_between_shots_counts_as_none():
    backend, experiment = ibm.cloud().backend, mlf.FastStateTomography(QuantumCircuit(1))
    sampler = ibm.runtime.SamplerV2(backend, {"execution": {"rep_delay": 0}})
    on_the_sampler = experiment.job_info(sampler=sampler)[SECONDS]
    experiment.set_run_options(rep_delay=0)
    assert on_the_sampler == experiment.job_info(backend)[SECONDS] < 2.1


def deep(layers, gate):
    circuit = QuantumCircuit(5)
    arguments = {"sx": [0], "rz": [0.1, range(5)], "cx": [[0, 2], [1, 3]]}[gate]
    for _ in range(layers):
        getattr(circuit, gate)(*arguments)
    return mlf.FastProcessTomography(
        circuit, measurement_indices=[0, 1, 2], preparation_indices=[0, 1, 2], target=None
    )


def test_jobs_keep_under_the_limit_on_control_instructions():
    cost = {"rz": 1, "delay": 1, "sx": 2, "x": 2, "id": 2, "cx": 5, "measure": 10, "barrier": 0}
    backend, experiment = ibm.cloud().backend, deep(8000, "sx")
    experiment.set_run_options(shots=100)
    info = experiment.job_info(backend)
    plan = experiment._configured_for_call(backend, None, None, {})._plan()
    busiest = max(
        50 + sum(cost[step.name] for step in circuit.data if circuit.qubits[0] in step.qubits)
        for circuit, _ in plan.pubs(plan.keys[::40])
    )
    assert 26.5e6 < info[PER_JOB] * busiest <= 26.8e6
    assert info[JOBS] == 2
    assert experiment.job_info(AerSimulator())[JOBS] == 1


@pytest.mark.parametrize(("gate", "each", "limit"), [("rz", 5, 30e6), ("cx", 2, 5e6)])
def test_jobs_keep_under_the_limits_on_gates(gate, each, limit):
    experiment = deep(4000, gate)
    experiment.set_run_options(shots=10)
    size = experiment.job_info(ibm.cloud().backend)[PER_JOB]
    assert 0.99 * limit < size * 4000 * each <= limit


def test_gates_that_the_sampler_adds_count_too_and_a_circuit_may_be_too_long(monkeypatch):
    backend, experiment = ibm.cloud().backend, deep(2000, "cx")
    experiment.set_run_options(shots=10)
    sampler = ibm.runtime.SamplerV2(backend, {"dynamical_decoupling": {"enable": True}})
    assert (
        experiment.job_info(sampler=sampler)[PER_JOB] < 0.6 * experiment.job_info(backend)[PER_JOB]
    )
    monkeypatch.setitem(device_time._GATE_LIMITS, "two-qubit gates", 3000)
    with pytest.raises(ValueError, match=r"4,000 two-qubit gates.*shorten the circuit"):
        experiment.run(backend)


def test_an_empty_reply_to_a_download_is_retried(monkeypatch):
    cloud, replies, download = ibm.cloud(), [""] * 3, ibm.Cloud.job_results
    monkeypatch.setattr(
        ibm.Cloud, "job_results", lambda *a, **k: replies.pop() if replies else download(*a, **k)
    )
    assert_whole(split_experiment(cloud).run(shots=200), cloud)
    replies += [""] * 3
    assert mlf.load(list(map(cloud.service.job, cloud.jobs))).shots == 1800
    replies += [""] * 4
    with pytest.raises(ValueError, match=r"job1 failed to download 4 times.*empty"):
        split_experiment(cloud).resume(list(cloud.jobs))
    assert len(cloud.jobs) == 3
