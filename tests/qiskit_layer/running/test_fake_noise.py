"""A fake backend's noise is recorded from its calibration data, and still tells runs apart."""

import pytest
from qiskit import QuantumCircuit
from qiskit.primitives import StatevectorSampler
from qiskit_ibm_runtime.fake_provider import FakeManilaV2

import qiskit_mlfast as mlf
from qiskit_mlfast._foreign import ibm
from qiskit_mlfast._qiskit.running.routes import noise
from tests.stock import finished, noisy_simulator


def split(backend):
    circuit = QuantumCircuit(1)
    circuit.x(0)
    experiment = mlf.FastStateTomography(circuit, backend, analysis=None)
    experiment.set_experiment_options(max_circuits=2)
    return experiment


def jobs_on(backend, **options):
    return finished(split(backend).run(shots=200, **options)).jobs()


def recalibrated(name, qubit=0):
    """With one number of a qubit, or of its x gate, made a tenth larger."""
    fake = FakeManilaV2()
    assert fake.target
    properties = ibm.fake_properties(fake)
    (gate,) = (g for g in properties["gates"] if (g["gate"], g["qubits"]) == ("x", [qubit]))
    (entry,) = (e for e in properties["qubits"][qubit] + gate["parameters"] if e["name"] == name)
    entry["value"] *= 1.1
    return fake


def test_a_run_through_a_sampler_builds_no_noise_model(monkeypatch):
    monkeypatch.delattr(ibm, "noise_of_properties")
    sampler = StatevectorSampler()
    sampler._backend = FakeManilaV2()
    jobs = jobs_on(None, sampler=sampler)
    assert mlf.load(finished(split(None).resume(jobs[:1], sampler))).complete


@pytest.mark.parametrize("name", ["T1", "T2", "gate_error", "gate_length", "prob_meas0_prep1"])
def test_other_calibration_data_is_noticed_on_the_qubits_in_use(name):
    jobs = jobs_on(FakeManilaV2())
    with pytest.raises(ValueError, match="differ in the noise model") as refusal:
        split(recalibrated(name)).resume(jobs[:1])
    assert ("gate noise" in str(refusal.value)) == (name != "prob_meas0_prep1")
    assert mlf.load(finished(split(recalibrated(name, 3)).resume(jobs[:1]))).complete


def test_a_backend_that_has_built_its_model_counts_by_that_model():
    jobs, used = jobs_on(FakeManilaV2()), FakeManilaV2()
    used.run(QuantumCircuit(1), shots=1).result()
    assert mlf.load(finished(split(used).resume(jobs[:1]))).complete
    used.set_options(noise_model=noisy_simulator(0.1).options.noise_model)
    with pytest.raises(ValueError, match="differ in the noise model"):
        split(used).resume(jobs[:1])
    for other in (jobs_on(used), jobs_on(FakeManilaV2(), noise_model=None)):
        with pytest.warns(mlf.TomographyWarning, match="differ in their noise model"):
            mlf.load(jobs + other)


def test_a_run_with_the_earlier_digests_resumes_and_pools(monkeypatch):
    with monkeypatch.context() as earlier:
        earlier.setattr(
            noise, "_digests_of_fake", lambda plan, _, __, model: noise.noise_digests(plan, model())
        )
        jobs = jobs_on(FakeManilaV2())
    assert mlf.load(finished(split(FakeManilaV2()).resume(jobs[:1]))).complete
    assert mlf.load(jobs + jobs_on(FakeManilaV2())).shots == 1200
    with pytest.raises(ValueError, match="differ in the noise model"):
        split(recalibrated("T1")).resume(jobs[:1])
