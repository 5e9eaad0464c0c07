"""A run reaches the backend that it was given, whoever provides it."""

import json
import logging
import pickle
import subprocess
import sys
from pathlib import Path

import pytest
from qiskit import ClassicalRegister, QuantumCircuit
from qiskit.primitives import StatevectorSampler
from qiskit.providers import JobStatus
from qiskit_aer import AerSimulator
from qiskit_experiments.framework import (
    BatchExperiment,
    ExperimentDecoder,
    ExperimentEncoder,
    ParallelExperiment,
)
from qiskit_experiments.library import StateTomography
from qiskit_ibm_runtime.fake_provider import FakeManilaV2

import qiskit_mlfast as mlf
from tests import ibm
from tests.provider import BELL_FIDELITY, Device
from tests.stock import assert_ideal, assert_same, finished, mid_circuit, scrambler, values

pytestmark = pytest.mark.slow


def bell():
    circuit = QuantumCircuit(2)
    circuit.h(0)
    circuit.cx(0, 1)
    return circuit


class CountingAer(AerSimulator):
    calls = 0

    def run(self, circuits, **options):
        self.calls += 1
        return super().run(circuits, **options)


class CountingFake(FakeManilaV2):
    calls = 0

    def run(self, circuits, **options):
        self.calls += 1
        return super().run(circuits, **options)


@pytest.mark.parametrize(
    ("arguments", "route"),
    [
        (lambda: {"backend": AerSimulator(), "sampler": StatevectorSampler()}, "sampler"),
        (lambda: {"sampler": ibm.runtime.SamplerV2(ibm.fake("FakeManilaV2"))}, "sampler"),
        (lambda: {"backend": ibm.cloud().backend}, "ibm_sampler"),
        (lambda: {"backend": AerSimulator()}, "simulate_once"),
        (lambda: {"backend": FakeManilaV2()}, "simulate_once"),
        (lambda: {"backend": AerSimulator(method="matrix_product_state")}, "aer_job"),
        (lambda: {"backend": AerSimulator(), "backend_run": True}, "backend_run"),
        (lambda: {"backend": CountingAer()}, "backend_run"),
        (lambda: {"backend": CountingFake()}, "backend_run"),
        (lambda: {"backend": Device()}, "backend_run"),
        (lambda: {"backend": Device(), "backend_run": False}, "backend_run"),
    ],
)
def test_run_resume_and_job_info_take_one_route(arguments, route, caplog):
    experiment, arguments = mlf.FastStateTomography(scrambler(1)), arguments()
    experiment.set_experiment_options(max_circuits=2)
    data, info = finished(experiment.run(**arguments)), experiment.job_info(**arguments)
    assert data.metadata["route"] == info["Route"] == route
    assert [entry["shots"] for entry in data.data()] == [info["Shots per circuit"]] * 3
    assert len(data.job_ids) == info["Total number of jobs"] == 2
    again = finished(data.experiment.resume(data.jobs()[:1], arguments.get("sampler")))
    assert (again.metadata["route"], len(again.data())) == (route, 3)
    assert again.metadata["run_id"] == data.metadata["run_id"]
    if route == "backend_run" and hasattr(arguments["backend"], "calls"):
        assert arguments["backend"].calls in (3, [(2, 200), (1, 200), (1, 200)])
    assert not [each for each in caplog.records if each.levelno >= logging.WARNING]


def test_a_run_prints_nothing():
    script = (
        "import qiskit_mlfast as mlf; from qiskit_aer import AerSimulator; from tests import ibm\n"
        "from tests.provider import Device; from tests.stock import scrambler\n"
        "for each in AerSimulator(), ibm.fake('FakeManilaV2'), ibm.cloud().backend, Device():\n"
        "    data = mlf.FastMitigatedTomography(mlf.FastStateTomography(scrambler(1))).run(each)\n"
        "    mlf.fit(data, readout=True), data.block_for_results()"
    )
    root = Path(__file__).parents[3]
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, cwd=root)
    assert (done.returncode, done.stderr) == (0, "")


def test_the_devices_own_noise_is_what_is_measured():
    device = Device(noisy=True)
    data = mlf.FastStateTomography(bell(), device).run(shots=2000)
    before_waiting = mlf.fit(data).unbiased_fidelity(bell())
    (fidelity,) = values(finished(data), "state_fidelity_unbiased")
    assert_same(before_waiting, fidelity)
    assert fidelity.n == pytest.approx(BELL_FIDELITY, abs=4 * fidelity.s)
    assert (device.calls, device.last_options, data.backend) == ([(9, 2000)], {}, device)


def test_ibms_sampler_is_never_left_to_simulate_a_device():
    device, experiment = Device(noisy=True, keeps=["metadata"]), mlf.FastStateTomography(bell())
    with pytest.raises(ValueError, match="would simulate ions on Aer"):
        experiment.run(sampler=ibm.runtime.SamplerV2(device))
    nested = BatchExperiment([ParallelExperiment([experiment])])
    nested.set_experiment_options(separate_jobs=True)
    for composite in (BatchExperiment([experiment]), ParallelExperiment([experiment]), nested):
        with pytest.raises(ValueError, match=r"would simulate ions.*backend_run=True"):
            composite.run(device)
    assert not device.calls
    data = finished(BatchExperiment([experiment]).run(device, backend_run=True))
    assert values(data, "state_fidelity")[0] == pytest.approx(BELL_FIDELITY, abs=0.08)


@pytest.mark.filterwarnings("ignore:.*has no QubitProperties")
def test_stocks_simulation_of_a_device_is_named():
    data = finished(StateTomography(bell(), analysis=None).run(Device(noisy=True), shots=50))
    for source in (data, data.jobs()):
        with pytest.warns(mlf.TomographyWarning, match="never reached ions"):
            mlf.load(source)
    with pytest.warns(mlf.TomographyWarning, match="never reached ions"):
        mlf.FastTomographyAnalysis()._run_analysis(data)


def test_children_with_separate_jobs_choose_their_own_route():
    device = Device(readout=0.03, max_circuits=5)
    plain = mlf.FastStateTomography(mid_circuit(1), target=None)
    mitigated = mlf.FastMitigatedTomography(mlf.FastStateTomography(scrambler(2)))
    batch = BatchExperiment([plain, mitigated])
    batch.set_experiment_options(separate_jobs=True)
    (fidelity,) = values(finished(batch.run(device, shots=2000)), "state_fidelity_unbiased")
    assert fidelity.n == pytest.approx(1, abs=4 * fidelity.s)
    assert [circuits for circuits, _ in device.calls] == [3, 5, 5, 1]


def with_unwritten_bits():
    """Of its three bits, only the middle one is written: with the 1 of an extra qubit."""
    circuit = QuantumCircuit(3)
    circuit.add_register(ClassicalRegister(1, "idle"), ClassicalRegister(2, "flags"))
    circuit.compose(scrambler(2), [0, 1], inplace=True)
    circuit.x(2)
    circuit.measure(2, 1)
    return circuit


@pytest.mark.parametrize("keeps", [[], ["name", "metadata"]])
@pytest.mark.parametrize("outcomes", ["binary", "hex"])
def test_bits_that_nothing_writes_keep_their_place(outcomes, keeps):
    device = Device(outcomes=outcomes, keeps=keeps)
    arguments = {"measurement_indices": [0, 1], "target": None}
    experiment = mlf.FastStateTomography(with_unwritten_bits(), device, **arguments)
    data = finished(experiment.run(shots=2000))
    assert {outcome[2:] for entry in data.data() for outcome in entry["counts"]} == {"010"}
    assert_ideal(mlf.fit(data), scrambler(2))
    again = device.bare_jobs() if keeps else finished(experiment.resume(device.bare_jobs()))
    assert mlf.load(again).to_dict() == mlf.load(data).to_dict()
    conditional = mlf.FastStateTomography(
        with_unwritten_bits(), device, conditional_circuit_clbits=True, **arguments
    )
    table = finished(conditional.run()).analysis_results("state", dataframe=True)
    assert list(table.conditional_probability) == [0, 0, 1, 0, 0, 0, 0, 0]


def test_circuits_and_shots_are_split_to_fit():
    device = Device(max_circuits=5, max_shots=400)
    experiment = mlf.FastStateTomography(scrambler(2), device)
    experiment.set_run_options(shots=1000)
    data, info = finished(experiment.run()), experiment.job_info()
    assert device.calls == [(5, 334), (4, 334), (5, 333), (4, 333), (5, 333), (4, 333)]
    assert (info["Total number of jobs"], info["Shots per circuit"]) == (6, 1000)
    assert {sum(row.values()) for row in mlf.load(data).to_dict().values()} == {1000}
    assert_same(mlf.fit(data).state, values(data, "state")[0])


@pytest.mark.parametrize("name", ["MAX_SHOTS", "_max_shots", "validator"])
def test_each_way_to_state_a_limit_on_shots(name):
    device = Device()
    if name == "validator":
        device.options.set_validator("shots", (1, 300))
    else:
        setattr(device, name, 300)
    finished(mlf.FastStateTomography(scrambler(1), device).run(shots=600))
    assert device.calls == [(3, 300)] * 2


def test_mitigated_reference_and_marginal_runs():
    device = Device(readout=0.04, max_circuits=10, max_shots=1500)
    gate = mlf.FastProcessTomography(scrambler(1), device, [3])
    data = finished(mlf.FastMitigatedTomography(gate, 2, reference=True).run(shots=4000))
    assert_ideal(mlf.fit(data, reference=True), scrambler(1))
    assert mlf.load(data).readout.shots == 8000
    pairs = mlf.FastMarginalTomography(scrambler(3), device, groups="pairs")
    data = finished(mlf.FastMitigatedTomography(pairs).run(shots=4000))
    whole = mlf.FastStateTomography(scrambler(3), measurement_indices=[0, 2])
    assert mlf.fit_many(data, readout=True)[0, 2].fidelity(whole.analysis.options.target) > 0.98
    assert len(values(data, "state")) == 3


def test_a_run_is_stored_with_its_metadata():
    data = finished(mlf.FastStateTomography(scrambler(2), Device()).run())
    decoded = json.loads(json.dumps(data, cls=ExperimentEncoder), cls=ExperimentDecoder)
    for stored in (decoded, pickle.loads(pickle.dumps(data))):
        assert mlf.load(stored).to_dict() == mlf.load(data).to_dict()
        assert stored.metadata["route"] == "backend_run"


def test_bare_jobs_point_to_resume_unless_their_metadata_is_elsewhere():
    device = Device()
    data = finished(mlf.FastStateTomography(scrambler(1), device).run())
    for jobs in (data.jobs(), device.bare_jobs()):
        with pytest.raises(ValueError, match=r"job ions-1 has no tomography metadata.*resume"):
            mlf.load(jobs)
    for circuit, entry in zip(device.results["ions-1"].results, data.data(), strict=True):
        circuit.data.metadata = entry["metadata"]  # as IQM's service returns it
    assert mlf.load(device.bare_jobs()).to_dict() == mlf.load(data).to_dict()


def test_a_failed_job_is_named():
    device = Device(max_circuits=2)
    device.failing = {2}
    data = mlf.FastStateTomography(scrambler(1), device).run().block_for_results()
    assert "ions-2" in data.job_errors()
    with pytest.raises(ValueError, match=r"job ions-2 failed or was cancelled.*resume"):
        mlf.fit(data)


def test_a_job_that_is_done_but_lacks_a_circuit_is_named(monkeypatch):
    device, run = Device(), Device.run

    def losing_one(self, circuits, **options):
        job = run(self, circuits, **options)
        job.content.results[1] = None  # as Braket reports a failed task
        assert job.status() == JobStatus.DONE
        return job

    experiment = mlf.FastStateTomography(scrambler(1), device)
    with monkeypatch.context() as patch:
        patch.setattr(Device, "run", losing_one)
        data = experiment.run().block_for_results()
    assert "job ions-1 failed at circuit 1" in data.job_errors()
    assert mlf.load(finished(experiment.resume(data))).shots == 600
