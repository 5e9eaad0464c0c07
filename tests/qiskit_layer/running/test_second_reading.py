"""A calibration that measures twice is drawn like any other circuit, with Aer's distribution."""

from collections import Counter

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit_aer import AerSimulator
from qiskit_aer.noise import NoiseModel, amplitude_damping_error, pauli_error
from scipy.stats import chi2_contingency

import qiskit_mlfast as mlf
from tests.stock import finished


def lopsided():
    """Each qubit differs, and a measurement can change the state that the next one finds."""
    model = NoiseModel()
    for qubit, size in enumerate([0.03, 0.1, 0.2]):
        model.add_quantum_error(pauli_error([("X", size), ("I", 1 - size)]), "x", [qubit])
        model.add_quantum_error(amplitude_damping_error(0.35 - size, 0.25), "measure", [qubit])
        model.add_readout_error([[1 - size, size], [0.15, 0.85]], [qubit])
    return AerSimulator(noise_model=model, seed_simulator=1)


def run(qubits, backend, options=(), **run_options):
    state = mlf.FastStateTomography(QuantumCircuit(len(qubits)), backend, qubits)
    experiment = mlf.FastMitigatedTomography(state, measure_twice=True)
    experiment.set_experiment_options(**dict(options))
    return finished(experiment.run(analysis=None, **run_options))


def calibration_counts(data):
    return [
        Counter({outcome.replace(" ", ""): count for outcome, count in entry["counts"].items()})
        for entry in data.data()
        if entry["metadata"]["composite_index"] == [0]
    ]


@pytest.mark.parametrize("qubits", [[1], [2, 0]])
def test_both_readings_have_aers_joint_distribution(qubits):
    drawn = run(qubits, lopsided(), shots=20_000)
    by_aer = run(qubits, lopsided(), shots=20_000, backend_run=True)
    assert drawn.metadata["route"] == "simulate_once"
    assert len(calibration_counts(drawn)) == 2
    for ours, aers in zip(calibration_counts(drawn), calibration_counts(by_aer), strict=True):
        table = [[ours[outcome], aers[outcome]] for outcome in ours | aers]
        assert chi2_contingency(table).pvalue > 1e-3


def test_the_readings_do_not_depend_on_the_jobs():
    whole, split = (run([2, 0], lopsided(), {"max_circuits": n}, shots=300) for n in (None, 1))
    assert calibration_counts(whole) == calibration_counts(split)


def test_without_noise_the_readings_agree():
    data = run([0, 1], AerSimulator(), shots=100)
    assert calibration_counts(data) == [{"0000": 100}, {"1111": 100}]
    assert np.array_equal(mlf.load(data).readout.excited, [0, 0])
