"""Qubits that start hot: a stated excitation, and measuring twice."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose

import qiskit_mlfast as mlf
from tests import oracle
from tests.cases import READOUT
from tests.simulation import devices

PURE, STATE = oracle.noisy_state(2)


@pytest.mark.slow
@pytest.mark.parametrize("decay", [0, 0.01])
def test_measuring_twice_covers_a_hot_state(decay):
    once, twice, bias, _ = devices.thermal_case((0, (3, 0.01, decay)), 60)
    assert once < 0.1 and twice >= 0.9 and abs(bias) < 0.003


@pytest.mark.parametrize("correlated", [False, True])
def test_a_stated_excitation_is_taken_out_of_the_calibration(correlated):
    excited = [0.01, 0.04]
    seen = [a @ [[1 - e, e], [e, 1 - e]] for a, e in zip(READOUT, excited, strict=False)]
    readout = mlf.Readout(np.kron(*seen[::-1]) if correlated else seen, excited=excited)
    shares = oracle.probabilities(STATE, readout=READOUT[:2])
    assert_allclose(mlf.fit(shares, readout=pickle.loads(pickle.dumps(readout))).linear, STATE)
    assert_allclose(mlf.load(shares, [1], readout=readout).readout.excited, [0.04])
    for bad in (0.5, -0.1, [0.1] * 3, "warm"):
        with pytest.raises(ValueError, match="excited"):
            mlf.Readout(seen, excited=bad)


def test_what_a_table_or_a_calibration_rules_out_is_named():
    rows = [{"round": k, "basis": axis, "0": 5, "1": 5} for k in (0, 1, None) for axis in "XYZ"]
    with pytest.raises(ValueError, match="has no round"):
        mlf.load(rows)
    readout = mlf.Readout([[[0.99, 0.01], [0.01, 0.99]]], 4000, excited=0.05)
    with pytest.warns(mlf.TomographyWarning, match="check excited="):
        fit = mlf.fit(rows[:6], readout=readout)
    assert fit.bootstrap(lambda state: state, 20, 0).shape == (20, 2, 2)
