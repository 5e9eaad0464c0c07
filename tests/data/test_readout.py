"""`Readout`, and how a calibration travels with its data."""

import json
import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose
from qiskit.quantum_info import partial_trace
from qiskit_experiments.data_processing import CorrelatedReadoutMitigator, LocalReadoutMitigator
from qiskit_experiments.framework import ExperimentDecoder, ExperimentEncoder

import qiskit_mlfast as mlf
from tests import oracle
from tests.cases import CROSSTALK, READOUT

PURE, STATE = oracle.noisy_state(3)
TABLE = oracle.probabilities(STATE, readout=READOUT)
COUNTS = oracle.sample(TABLE, 1000)
CALIBRATIONS = {
    "exact": mlf.Readout(READOUT),
    "local": mlf.Readout(READOUT, [[100, 200], [300, 400], [500, 600]]),
    "correlated": mlf.Readout(oracle.whole_matrix(READOUT), 300),
}


def answer(fit):
    fidelity = fit.unbiased_fidelity("ghz")
    return fidelity.n, fidelity.s


def test_counts_are_tallied_for_each_qubit_or_for_all():
    counts = {"01": {"01": 6, "00": 3, "11": 1}, "1 0": {"0x2": 16, "0x3": 4}}
    local = mlf.Readout.from_counts(counts)
    assert_allclose(local.matrices, [[[0.8, 0.3], [0.2, 0.7]], [[0.9, 0], [0.1, 1]]])
    assert local.shots == [[20, 10], [10, 20]]
    whole = mlf.Readout.from_counts({**counts, "00": [5, 0, 0, 0], "11": {"11": 5}}, True)
    assert_allclose(whole.matrices[:, 1:3].T, [[0.3, 0.6, 0, 0.1], [0, 0, 0.8, 0.2]])
    assert repr(whole) == "<Readout: 2 correlated qubits, mean error 15.00%, 10 shots a state>"


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: mlf.Readout(np.eye(3)), "has the shape"),
        (lambda: mlf.Readout([]), "has the shape"),
        (lambda: mlf.Readout(CROSSTALK.T), "transposed"),
        (lambda: mlf.Readout(np.full((4, 4), 0.25)), "singular"),
        (lambda: mlf.Readout(READOUT, 0), "from 1 to 1e18"),
        (lambda: mlf.Readout(READOUT, 2.5), "must be whole"),
        (lambda: mlf.Readout(READOUT, [1, 2, 3]), "one for each of its 2 columns"),
        (lambda: mlf.Readout.from_counts({}), "prepared bit strings"),
        (lambda: mlf.Readout.from_counts([1]), "prepared bit strings"),
        (
            lambda: mlf.Readout.from_counts({"00": {"00": 1}, "01": {"01": 1}}),
            "qubit 1 prepared in 1",
        ),
        (lambda: mlf.Readout.from_counts({"0": {"0": 0.9}, "1": {"1": 0.9}}), "must be whole"),
        (lambda: mlf.Readout.from_counts({"0": {"00": 1}}), "0 of the calibration.*width of 2"),
        (lambda: mlf.Readout.from_counts({"0" * 40: {}}, True), r"all 2\^40 prepared states"),
    ],
)
def test_bad_calibrations_are_named(make, message):
    with pytest.raises(ValueError, match=message):
        make()


def test_a_calibration_is_the_callers_no_more():
    matrices = np.array(READOUT)
    readout = mlf.Readout(matrices)
    matrices[:] = readout.matrices[:] = 0
    assert readout == CALIBRATIONS["exact"] != CALIBRATIONS["local"]


def test_a_calibration_too_noisy_to_invert_warns():
    with pytest.warns(mlf.TomographyWarning, match="hardly be told from a useless one"):
        mlf.fit(dict.fromkeys("XYZ", (5, 5)), readout=mlf.Readout([[0.6, 0.4], [0.4, 0.6]], 20))


@pytest.mark.parametrize("name", CALIBRATIONS)
def test_it_survives_every_stored_form(name, tmp_path):
    readout = CALIBRATIONS[name]
    data, fit = mlf.load(COUNTS, readout=readout), mlf.fit(COUNTS, readout=readout)
    data.save(tmp_path / "data.json")
    for again in (
        mlf.load(tmp_path / "data.json"),
        pickle.loads(pickle.dumps(data)),
        mlf.load(data),
    ):
        assert again.readout == readout
        assert answer(mlf.fit(again, readout=True)) == answer(fit)
    assert answer(pickle.loads(pickle.dumps(fit))) == pytest.approx(answer(fit))
    assert pickle.loads(pickle.dumps(readout)) == readout
    assert json.loads(json.dumps(readout, cls=ExperimentEncoder), cls=ExperimentDecoder) == readout
    for stored in (data, fit, readout):
        assert b"qiskit_mlfast._" not in pickle.dumps(stored)


def test_a_recorded_calibration_is_never_skipped_in_silence():
    data = mlf.load(COUNTS, readout=READOUT)
    with pytest.warns(mlf.TomographyWarning, match="readout=True"):
        assert answer(mlf.fit(data)) == answer(mlf.fit(COUNTS))
    assert answer(mlf.fit(data, readout=False)) == answer(mlf.fit(COUNTS))
    assert mlf.load(data, readout=False).readout is None


@pytest.mark.parametrize("name", CALIBRATIONS)
def test_it_follows_the_kept_qubits(name, tmp_path):
    expected, readout = partial_trace(STATE, [1]).reverse_qargs().data, CALIBRATIONS[name]
    twice = mlf.load(mlf.load(TABLE, [1, 2, 0]), [1, 2])
    twice.save(tmp_path / "kept.json")
    for data, given in [
        (mlf.load(mlf.load(TABLE, readout=readout), [2, 0]), True),
        (mlf.load(TABLE, [2, 0], readout=readout), True),
        (twice, readout),
        (tmp_path / "kept.json", readout),
    ]:
        assert_allclose(mlf.fit(data, readout=given).linear, expected, atol=1e-13)


def test_crosstalk_from_a_qubit_left_out_warns():
    table = oracle.probabilities(oracle.noisy_state(2)[1], readout=CROSSTALK)
    with pytest.warns(mlf.TomographyWarning, match="changes by up to"):
        mlf.fit(mlf.load(table, [0], readout=CROSSTALK), readout=True)


@pytest.mark.parametrize("qubits", [None, [0, 1, 2], [2, 0], [1, 2, 0]])
@pytest.mark.parametrize("numbers", [[2, 1, 0], [7, 2, 5]])
def test_a_mitigator_lists_the_sources_qubits_whatever_is_kept(qubits, numbers):
    expected = mlf.fit(mlf.load(oracle.probabilities(STATE), qubits)).linear
    for mitigator in (
        LocalReadoutMitigator(READOUT, numbers),
        CorrelatedReadoutMitigator(oracle.whole_matrix(READOUT), numbers),
    ):
        fit = mlf.fit(mlf.load(TABLE, qubits), readout=mitigator)
        assert_allclose(fit.linear, expected, atol=1e-13)


def test_pooled_sources_pool_their_calibrations_and_count_a_copy_once():
    first, second = (mlf.Readout([[1 - p, 0], [p, 1]], n) for p, n in [(0.1, 100), (0.2, 300)])
    parts = [mlf.load({"Z": [5, 5]}, readout=each) for each in (first, first, second)]
    pooled = mlf.load(parts).readout
    assert (pooled.matrices[0, 1, 0], pooled.shots) == (pytest.approx(0.175), 400)
    with pytest.warns(mlf.TomographyWarning, match="only some of the sources"):
        assert mlf.load([parts[0], {"X": [5, 5]}]).readout == first
    with pytest.warns(mlf.TomographyWarning, match="cannot be pooled"):
        assert mlf.load([parts[0], mlf.load({"X": [5, 5]}, readout=np.eye(2))]).readout is None


def test_a_files_unusable_calibration_leaves_its_counts_readable():
    document = {"readout": "dispersive", "records": [{"measure": "Z", "counts": [1, 2]}]}
    assert mlf.load(document).shots == 3
    with pytest.raises(ValueError, match='"readout" cannot be used'):
        mlf.fit(document, readout=True)
