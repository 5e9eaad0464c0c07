"""A calibration or a reference is on the data's qubits, whichever call it is given to."""

import json

import numpy as np
import pytest
from numpy.testing import assert_allclose

import qiskit_mlfast as mlf
from tests import oracle
from tests.cases import READOUT

GATE = oracle.simulate(oracle.noisy_gate(2)[1], 2000, inputs=2, readout=READOUT[:2])
IDLE = oracle.simulate(np.outer(np.eye(4), np.eye(4)), 2000, inputs=2, readout=READOUT[:2])
STATE = oracle.simulate(oracle.noisy_state(2)[1], 2000, readout=READOUT[:2])
LEFT = {"label_order": "q0-left", "bit_order": "q0-left"}


def written(path, content):
    path.write_text(json.dumps(content))
    return path


def from_the_left(counts):
    return {
        f"{prepare[::-1]} {measure[::-1]}": {key[::-1]: int(n) for key, n in row.items()}
        for (prepare, measure), row in counts.items()
    }


@pytest.mark.parametrize("qubits", [[1, 0], [1]])
def test_a_loaded_reference_follows_the_qubits_that_are_kept(qubits):
    right = mlf.fit(mlf.load(GATE, qubits=qubits, reference=IDLE), reference=True).linear
    for idle in [mlf.load(IDLE), mlf.load(IDLE, qubits=qubits)]:
        fits = [
            mlf.fit(mlf.load(GATE, qubits=qubits, reference=idle), reference=True),
            mlf.fit(mlf.load(GATE, qubits=qubits), reference=idle),
            mlf.fit(GATE, qubits=qubits, reference=idle),
        ]
        for fit in fits:
            assert_allclose(fit.linear, right, atol=1e-9)


def test_a_reference_file_is_read_as_the_data_was_by_every_later_call(tmp_path):
    data = mlf.load(from_the_left(GATE), **LEFT)
    file = written(tmp_path / "idle.json", from_the_left(IDLE))
    right = mlf.fit(GATE, reference=IDLE).linear
    fits = [
        mlf.fit([data], reference=file),
        mlf.fit(mlf.load(data, reference=file), reference=True),
        mlf.fit_many({1: data}, reference=file)[1],
    ]
    for fit in fits:
        assert_allclose(fit.linear, right, atol=1e-9)


def test_saved_data_recalls_that_it_was_turned_round(tmp_path):
    gate, idle = tmp_path / "gate.json", tmp_path / "idle.json"
    mlf.load(from_the_left(GATE), **LEFT).save(gate)
    mlf.load(from_the_left(IDLE), **LEFT).save(idle)
    right = mlf.fit(GATE, reference=IDLE).linear
    assert_allclose(mlf.fit(gate, reference=idle).linear, right, atol=1e-9)
    with pytest.warns(mlf.TomographyWarning, match="its reference is read without"):
        mlf.load(gate, reference=from_the_left(IDLE))
    with pytest.warns(mlf.TomographyWarning, match="turned the qubits back"):
        mlf.load(gate, **LEFT)
    counts = written(tmp_path / "calibration.json", {"00": {"00": 99}, "11": {"11": 90, "01": 9}})
    with pytest.warns(mlf.TomographyWarning, match="counts are read with qubit 0 last"):
        mlf.load(gate, readout=counts)


def test_a_file_of_calibration_counts_lists_the_sources_qubits(tmp_path):
    file = written(tmp_path / "calibration.json", oracle.calibration_counts(READOUT[:2], 5000))
    right, data = mlf.fit(STATE, qubits=[1, 0], readout=file).linear, mlf.load(STATE, qubits=[1, 0])
    assert_allclose(mlf.fit(data, readout=file).linear, right)
    assert_allclose(mlf.fit_many({1: data}, readout=file)[1].linear, right)


def test_a_calibration_of_the_whole_source_serves_a_part_in_a_sweep():
    data = mlf.load(STATE, qubits=[1])
    right = mlf.fit(data, readout=READOUT[1:2]).linear
    assert_allclose(mlf.fit_many({1: data}, readout=READOUT[:2])[1].linear, right)


def test_a_calibration_after_a_permutation_warns_if_its_order_matters():
    data = mlf.load(STATE, qubits=[1, 0], readout=READOUT[:2])
    right = mlf.fit(data, readout=True).linear
    assert_allclose(mlf.fit(data, readout=data.readout).linear, right)
    data = mlf.load(STATE, qubits=[1, 0])
    with pytest.warns(mlf.TomographyWarning, match="taken to list them in that order too"):
        assert_allclose(mlf.fit(data, readout=READOUT[1::-1]).linear, right)
    assert_allclose(mlf.fit(mlf.load(data, readout=READOUT[1::-1]), readout=True).linear, right)
    assert mlf.fit(data, readout=[READOUT[0]] * 2).linear.shape == (4, 4)
