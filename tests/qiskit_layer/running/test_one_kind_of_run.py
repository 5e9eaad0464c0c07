"""A run's jobs are all of one kind, and each result is downloaded once."""

import json
import pickle

import pytest
from qiskit_aer import AerSimulator
from qiskit_aer.noise import NoiseModel, depolarizing_error
from qiskit_experiments.framework import ExperimentData, ExperimentDecoder, ExperimentEncoder
from qiskit_experiments.library import StateTomography

import qiskit_mlfast as mlf
from qiskit_mlfast._io import jobs as reading
from qiskit_mlfast._qiskit.running import conditions
from qiskit_mlfast._qiskit.running import jobs as running
from tests import ibm
from tests.stock import finished, mid_circuit, noisy_simulator, scrambler

pytestmark = pytest.mark.slow

TWIRLED = {"twirling": {"enable_measure": True, "num_randomizations": 2, "strategy": "all"}}
KINDS = {
    "twirling": TWIRLED,
    "dynamical decoupling": {"dynamical_decoupling": {"enable": True, "sequence_type": "XY4"}},
    "rep_delay": {"execution": {"rep_delay": 1e-4}},
    "init_qubits": {"execution": {"init_qubits": False}},
}


def split(backend, circuit=None, **options):
    experiment = mlf.FastStateTomography(circuit or scrambler(1), backend, target=None)
    experiment.set_experiment_options(**{"max_circuits": 2, **options})
    return experiment


def run(cloud, options=None, **arguments):
    sampler = ibm.runtime.SamplerV2(cloud.backend, options)
    return finished(split(cloud.backend, **arguments).run(sampler=sampler, shots=64))


def decoded(data):
    return json.loads(json.dumps(data, cls=ExperimentEncoder), cls=ExperimentDecoder)


def sent_options(cloud, job):
    program = cloud.jobs[job].decoded()["params"]["quantum_program"]
    return program.passthrough_data["post_processor"]["options"]


def downloads(cloud):
    return {job.downloads for job in cloud.jobs.values()}


@pytest.mark.parametrize("kind", KINDS)
def test_a_kind_of_run_is_restored_or_refused_and_not_pooled_in_silence(kind, tmp_path):
    cloud = ibm.cloud()
    jobs = run(cloud, KINDS[kind] | {"environment": {"private": True}}).jobs()
    with pytest.raises(ValueError, match=f"differ in the {kind}"):
        split(cloud.backend).resume(jobs[:1], ibm.runtime.SamplerV2(cloud.backend))
    whole = finished(split(cloud.backend).resume(jobs[:1]))
    assert (len(cloud.jobs), sent_options(cloud, "job3")) == (3, sent_options(cloud, "job1"))
    mlf.load(whole).save(tmp_path / "run.json")
    plain = run(cloud)
    for sources in ([*jobs, *plain.jobs()], [tmp_path / "run.json", plain]):
        with pytest.warns(mlf.TomographyWarning, match=f"differ in their {kind} were"):
            mlf.load(sources)


def test_defaults_are_the_clients_and_make_no_other_kind():
    cloud = ibm.cloud()
    options = ibm.runtime.SamplerV2(cloud.backend).finalize_options().model_dump()
    assert conditions.chosen_options(options) == {}
    for group in ("twirling", "dynamical_decoupling"):
        assert options[group] == conditions.DEFAULTS[group]
    idle = {"twirling": {"strategy": "all"}, "execution": {"rep_delay": 250e-6}}
    older = split(cloud.backend).run(sampler=ibm.older_sampler(cloud.backend), shots=64)
    assert mlf.load([run(cloud), run(cloud, idle), finished(older)]).shots == 576


def test_what_cannot_be_restored_is_refused():
    cloud = ibm.cloud()
    jobs = run(cloud, {"experimental": {"a": 1}}).jobs()
    with pytest.raises(ValueError, match="differ in the experimental options"):
        split(cloud.backend).resume(jobs[:1])
    assert len(finished(split(cloud.backend).resume(jobs)).data()) == 3


def test_simulations_with_different_noise_warn_when_pooled():
    models = None, noisy_simulator(0.05).options.noise_model
    runs = [finished(split(AerSimulator()).run(noise_model=model)) for model in models]
    with pytest.warns(mlf.TomographyWarning, match="differ in their noise model"):
        mlf.load(runs)


def test_calibrations_do_not_excuse_other_noise_in_the_gates():
    experiment = mlf.FastMitigatedTomography(split(AerSimulator(seed_simulator=1)))
    model = NoiseModel()
    model.add_all_qubit_readout_error([[0.9, 0.1], [0.1, 0.9]])
    model.add_all_qubit_quantum_error(depolarizing_error(1e-4, 1), "h")
    first, second = (finished(experiment.run(noise_model=each)) for each in (None, model))
    with pytest.warns(mlf.TomographyWarning, match="differ in their gate noise were"):
        mlf.load([first, second])
    first.add_data(second.data())
    with pytest.warns(mlf.TomographyWarning, match="differ in their gate noise were"):
        finished(experiment.analysis.run(first))


def test_twirled_entries_without_a_record_differ_only_from_plain_ones():
    cloud = ibm.cloud()
    stock = StateTomography(scrambler(1), cloud.backend).run(shots=64, analysis=None)
    entries = [each | {"randomizations": 2} for each in stock.block_for_results().data()]
    assert mlf.load([entries, run(cloud, TWIRLED)]).shots == 384
    with pytest.warns(mlf.TomographyWarning, match="differ in their twirling"):
        mlf.load([entries, run(cloud)])


def test_jobs_with_the_released_record(monkeypatch):
    def released(*arguments, make=running.make_record):
        record = make(*arguments) | {"source": {"sampler": "the backend's", "twirling": ""}}
        del record["sampler"]
        return record

    cloud = ibm.cloud()
    with monkeypatch.context() as patch:
        patch.setattr(running, "make_record", released)
        patch.setattr(
            running.Progress, "require_same_conditions", lambda _, new: new["source"].popitem()
        )
        old = run(cloud, TWIRLED)
    whole = finished(split(cloud.backend).resume(["job1"]))
    assert sent_options(cloud, "job3") == sent_options(cloud, "job1")
    assert (mlf.load(whole).shots, mlf.load([old, run(cloud, TWIRLED)]).shots) == (192, 384)


@pytest.mark.parametrize("parametrize", [False, True])
def test_no_result_is_downloaded_twice(parametrize):
    cloud = ibm.cloud()
    experiment = split(cloud.backend, mid_circuit(1), parametrize=parametrize)
    data = experiment.run(shots=64)
    assert mlf.load(data).shots == mlf.load(finished(data).jobs()).shots == 192
    stored = [pickle.loads(pickle.dumps(each)) for each in (data, data.copy())]
    with_provider = decoded(data)
    with_provider.provider = cloud.service
    for source in (data, data.copy(), data.jobs(), *stored, with_provider):
        again = finished(experiment.resume(source))
        assert all(again.data(job) == data.data(job) for job in data.job_ids)
        again = finished(experiment.analysis.run(again))
        assert mlf.load(source).shots == mlf.load(again).shots == 192
    assert (len(cloud.jobs), downloads(cloud)) == (2, {1})


def test_a_stored_run_with_a_failed_job_fetches_only_the_new_one():
    cloud = ibm.cloud()
    cloud.statuses["job2"] = "Cancelled"
    data = split(cloud.backend).run(shots=64, analysis=None).block_for_results()
    data.data()[0]["note"] = "kept"
    whole = finished(split(cloud.backend).resume(pickle.loads(pickle.dumps(data))))
    assert (whole.job_ids, whole.data()[0]["note"]) == (["job1", "job3"], "kept")
    assert (mlf.load(whole).shots, cloud.jobs["job1"].downloads) == (192, 1)


def test_a_refusal_keeps_what_it_has_downloaded():
    cloud = ibm.cloud()
    run(cloud)
    cloud.jobs["job1"].downloads = 0
    with pytest.raises(ValueError, match="differ in the rep_delay"):
        split(cloud.backend).resume(["job1"], rep_delay=1e-4)
    finished(split(cloud.backend).resume(["job1"]))
    assert downloads(cloud) == {1}


@pytest.mark.parametrize("parametrize", [False, True])
@pytest.mark.parametrize("mitigated", [False, True])
def test_a_saved_run_loads_again_with_a_provider(parametrize, mitigated):
    cloud = ibm.cloud()
    experiment = split(cloud.backend, mid_circuit(1))
    experiment = mlf.FastMitigatedTomography(experiment) if mitigated else experiment
    experiment.set_experiment_options(parametrize=parametrize)
    data = finished(experiment.run(shots=64))
    saved = decoded(data)
    saved.provider = cloud.service
    # As `ExperimentData.load` builds it, from a database that holds no counts.
    named = ExperimentData(experiment, job_ids=list(data.job_ids), provider=cloud.service)
    expected = data.analysis_results("state", dataframe=True).value.iloc[0]
    for source in (saved, named):
        assert mlf.load(source).shots == 192
        analysed = finished(experiment.analysis.run(source, replace_results=True))
        assert analysed.analysis_results("state", dataframe=True).value.iloc[0] == expected
        assert mlf.load(source).shots == 192


def test_stocks_private_job_is_not_stranded(monkeypatch):
    monkeypatch.setattr(reading, "RETRY_PAUSES", ())
    cloud = ibm.cloud()
    data = StateTomography(mid_circuit(1), cloud.backend).run(shots=64, analysis=None)
    data.block_for_results()
    cloud.jobs["job1"].failing_downloads = 99
    with pytest.warns(mlf.TomographyWarning, match="job1 cannot be read again"):
        assert mlf.load(data).shots == 192


@pytest.mark.parametrize("mark", [{"_is_mock": True}, {"name": "mock_manila"}])
def test_data_of_a_mock_device_warns_wherever_it_goes(mark, tmp_path):
    cloud = ibm.cloud()
    vars(cloud.backend).update(mark)

    def warns():
        return pytest.warns(mlf.TomographyWarning, match="one of IBM's mock devices")

    with warns():
        data = split(cloud.backend).run(shots=64, analysis=None).block_for_results()
    with warns():
        mlf.load(data).save(tmp_path / "run.json")
    stock = StateTomography(scrambler(1), cloud.backend).run(analysis=None).block_for_results()
    for source in (data.jobs(), decoded(data), tmp_path / "run.json", stock):
        with warns():
            mlf.load(source)


def test_the_rest_of_a_private_run_is_not_sent_in_the_open():
    cloud = ibm.cloud()
    jobs = run(cloud, {"environment": {"private": True}}).jobs()
    with pytest.raises(ValueError, match="they are private"):
        split(cloud.backend).resume(jobs[:1], ibm.runtime.SamplerV2(cloud.backend))
    assert len(cloud.jobs) == 2
