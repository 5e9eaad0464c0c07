"""A run's estimate counts what is sent, its budget holds, and its jobs share a Batch."""

import json
import pickle
import re
from math import prod

import pytest
from qiskit import QuantumCircuit
from qiskit_experiments.framework import BatchExperiment, ExperimentDecoder, ExperimentEncoder
from qiskit_ibm_runtime.exceptions import IBMRuntimeError

import qiskit_mlfast as mlf
from tests import ibm
from tests.stock import scrambler

pytestmark = pytest.mark.slow

SECONDS = "Estimated QPU seconds"
TWIRLS = [
    None,
    {},
    {"num_randomizations": 7},
    {"shots_per_randomization": 30},
    {"num_randomizations": 3, "shots_per_randomization": 50},
]


class Cloud(ibm.Cloud):
    """It lists the Batches that open and close, and the jobs between them."""

    def __init__(self):
        super().__init__(ibm.fake("FakeManilaV2"))
        self.events, self.failing = [], ""

    def _note(self, event):
        if event == self.failing:
            raise ibm.RequestsApiError("refused", 403)
        self.events.append(event)

    def create_session(self, backend, instance, max_time, mode):
        self._note(mode)
        return {"id": f"{mode}{self.events.count(mode)}"}

    def close_session(self, session_id):
        self._note("close")

    def program_run(self, *arguments, **options):
        answer = super().program_run(*arguments, **options)
        self._note(options["session_id"])
        return answer

    def received(self):
        """For each circuit or row of angles in every job, its shots over all randomisations."""
        shots = []
        for job in self.jobs.values():
            program = job.decoded()["params"]["quantum_program"]
            for item in program.items:
                twirls, *rows = item.shape if hasattr(item, "samplex") else (1, *item.shape)
                shots += [twirls * program.shots] * prod(rows)
        return shots


def sampler_for(cloud, twirling):
    options = {} if twirling is None else {"twirling": {"enable_measure": True, **twirling}}
    return ibm.runtime.SamplerV2(cloud.backend, options)


def state(cloud, **options):
    experiment = mlf.FastStateTomography(scrambler(1), cloud.backend)
    experiment.set_experiment_options(**options)
    return experiment


def fitting_shots(send):
    with pytest.raises(ValueError, match=r"max_qpu_seconds.*nothing was sent") as caught:
        send()
    return int(re.search(r"shots=(\d+)", str(caught.value))[1])


@pytest.mark.parametrize("twirling", TWIRLS)
@pytest.mark.parametrize("rounds", [1, 3])
@pytest.mark.parametrize("mitigation", [None, {}, {"calibration_repeats": 2, "reference": True}])
@pytest.mark.parametrize(("shots", "parametrize"), [(100, False), (None, True)])
def test_job_info_counts_what_the_service_receives(
    twirling, rounds, mitigation, shots, parametrize
):
    cloud = Cloud()
    settings = [([0], [0]), ([1], [2])]
    experiment = mlf.FastProcessTomography(scrambler(1), cloud.backend, basis_indices=settings)
    experiment.set_experiment_options(rounds=rounds, parametrize=parametrize, max_circuits=5)
    experiment.set_run_options(shots=shots, rep_delay=5e-4)
    if mitigation is not None:
        experiment = mlf.FastMitigatedTomography(experiment, **mitigation)
    sampler = sampler_for(cloud, twirling)
    info = experiment.job_info(sampler=sampler)
    cloud.statuses = {f"job{number}": "Cancelled" for number in range(9)}  # spares the simulation
    experiment.run(sampler=sampler, analysis=None).block_for_results()
    received, circuits = cloud.received(), info["Total number of circuits in the experiment"]
    assert (len(received), sum(received)) == (
        rounds * circuits,
        circuits * info["Shots per circuit"],
    )
    assert info["Total number of jobs"] == len(cloud.jobs)
    assert info[SECONDS] - 2 * len(cloud.jobs) == pytest.approx(sum(received) * 5e-4, rel=0.02)


@pytest.mark.parametrize("twirling", TWIRLS[:4])
@pytest.mark.parametrize("options", [{}, {"rounds": 3}, {"max_executions": 60_000}])
def test_the_shots_that_a_refusal_names_are_the_most_that_fit(twirling, options):
    cloud = Cloud()
    experiment = mlf.FastMitigatedTomography(state(cloud, max_qpu_seconds=7, **options))
    sampler = sampler_for(cloud, twirling)
    shots = fitting_shots(lambda: experiment.run(sampler=sampler, shots=50_000))
    assert fitting_shots(lambda: experiment.run(sampler=sampler, shots=shots + 1)) == shots
    assert not cloud.events
    experiment.run(sampler=sampler, shots=shots, analysis=None).block_for_results()
    assert 6.5 < 2 * len(cloud.jobs) + sum(cloud.received()) * 250e-6 < 7


def test_a_budget_that_no_shots_fit_says_so():
    cloud = Cloud()
    fixed = sampler_for(cloud, {"num_randomizations": 100, "shots_per_randomization": 100})
    for budget, sampler in [(1.5, None), (5, fixed)]:
        with pytest.raises(ValueError, match="No number of shots would fit"):
            state(cloud, max_qpu_seconds=budget).run(sampler=sampler)
    assert not cloud.events


@pytest.mark.parametrize("budget", [0, -1, float("nan"), "600", True])
def test_a_budget_is_a_positive_number(budget):
    with pytest.raises(ValueError, match="max_qpu_seconds must be"):
        state(Cloud(), max_qpu_seconds=budget).run()


def test_every_experiment_keeps_the_budget():
    cloud, circuit = Cloud(), QuantumCircuit(2)
    circuit.h(0)
    circuit.cx(0, 1)
    for experiment in [
        mlf.FastProcessTomography(circuit),
        mlf.FastMarginalTomography(circuit),
        mlf.FastDirectFidelity(circuit),
    ]:
        experiment.set_experiment_options(max_qpu_seconds=3)
        decoded = json.loads(json.dumps(experiment, cls=ExperimentEncoder), cls=ExperimentDecoder)
        for each in (decoded, mlf.FastMitigatedTomography(experiment)):
            assert fitting_shots(lambda each=each: each.run(cloud.backend)) < 4096
    assert not cloud.events


@pytest.mark.parametrize("separate_jobs", [False, True])
def test_a_composite_does_not_get_round_the_budget(separate_jobs):
    cloud = Cloud()
    batch = BatchExperiment([state(cloud, max_qpu_seconds=3)], cloud.backend)
    batch.set_experiment_options(separate_jobs=separate_jobs)
    with pytest.raises(ValueError, match="max_qpu_seconds"):
        batch.run()
    assert not cloud.events


def test_the_budget_holds_for_what_resume_would_send():
    cloud = Cloud()
    experiment = state(cloud, max_circuits=1)
    jobs = experiment.run().block_for_results().jobs()
    experiment.set_experiment_options(max_qpu_seconds=5)
    experiment.resume(jobs[:2]).block_for_results()
    shots = fitting_shots(lambda: experiment.resume(jobs[:1]))
    assert len(cloud.jobs) == 4
    experiment.resume(jobs[:1], shots=shots).block_for_results()
    assert cloud.received()[4:] == [shots] * 2
    assert 4.9 < 4 + 2 * shots * 250e-6 < 5


def test_a_pickle_without_the_option_takes_it():
    experiment = mlf.FastStateTomography(scrambler(1))
    del experiment.experiment_options._fields["max_qpu_seconds"]
    opened = pickle.loads(pickle.dumps(experiment))
    assert mlf.FastMitigatedTomography(opened).experiment_options.max_qpu_seconds is None
    opened.set_experiment_options(max_qpu_seconds=3)
    assert fitting_shots(lambda: opened.run(Cloud().backend))


def test_a_split_run_says_that_the_time_limit_is_for_each_job():
    cloud = Cloud()
    sampler = ibm.runtime.SamplerV2(cloud.backend, {"max_execution_time": 60})
    for arguments in ({"sampler": sampler}, {"max_execution_time": 60}):
        with pytest.warns(mlf.TomographyWarning, match="caps each job and not the run: these 3"):
            state(cloud, max_circuits=1).run(shots=10, **arguments).block_for_results()
        for quiet in (state(cloud), state(cloud, max_circuits=1, max_qpu_seconds=60)):
            quiet.run(shots=10, **arguments).block_for_results()


@pytest.mark.parametrize("make", [lambda backend: None, ibm.runtime.SamplerV2, ibm.older_sampler])
def test_a_split_run_is_one_batch_and_a_single_job_is_none(make):
    cloud = Cloud()
    sampler = make(cloud.backend)
    data = state(cloud, max_circuits=2).run(sampler=sampler, shots=50).block_for_results()
    state(cloud).run(sampler=sampler, shots=50).block_for_results()
    assert cloud.events == ["batch", "batch1", "batch1", "close", None]
    assert (mlf.load(data).shots, getattr(sampler, "mode", None)) == (150, None)


def test_the_batch_is_closed_on_a_failure_and_resume_opens_another():
    cloud = Cloud()
    cloud.capacity, experiment = 1, state(cloud, max_circuits=1)
    with pytest.raises(IBMRuntimeError, match="job1") as caught:
        experiment.run(shots=50)
    cloud.capacity = 9
    experiment.resume(caught.value.jobs).block_for_results()
    assert cloud.events == ["batch", "batch1", "close", "batch", "batch2", "batch2", "close"]


def test_the_users_own_mode_is_kept_and_left_open():
    cloud = Cloud()
    experiment, earlier = state(cloud, max_circuits=2), ibm.runtime.SamplerV2(cloud.backend)
    with ibm.runtime.Session(cloud.backend) as session:
        for sampler in (ibm.runtime.SamplerV2(session), None, earlier):
            experiment.run(sampler=sampler, shots=50).block_for_results()
        assert cloud.events == ["dedicated"] + ["dedicated1"] * 6


@pytest.mark.parametrize(("step", "text"), [("batch", "opened no Batch"), ("close", "be closed")])
def test_a_batch_that_fails_loses_no_job(step, text):
    cloud = Cloud()
    cloud.failing = step
    with pytest.warns(mlf.TomographyWarning, match=text):
        data = state(cloud, max_circuits=2).run(shots=50).block_for_results()
    assert mlf.load(data).shots == 150
