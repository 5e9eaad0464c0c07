"""States of a fixed or chosen rank."""

import json
import pickle
import tracemalloc

import numpy as np
import pytest
from numpy.testing import assert_allclose
from qiskit.quantum_info import (
    Statevector,
    random_density_matrix,
    random_statevector,
)
from qiskit_aer import AerSimulator
from qiskit_experiments.framework import ExperimentDecoder, ExperimentEncoder
from scipy.optimize import minimize

import qiskit_mlfast as mlf
from qiskit_mlfast._cli.main import main
from tests import oracle
from tests.cases import BELL_ROWS, CROSSTALK, PROCESS, READOUT
from tests.simulation.truths import StreamedCat, few_settings, ghz, w_state
from tests.stock import run, scrambler, values

PURE, STATE = oracle.noisy_state(2, 0.1)
COUNTS = oracle.simulate(STATE)


@pytest.mark.parametrize(
    "readout", [None, READOUT[:2], CROSSTALK], ids=["ideal", "local", "correlated"]
)
def test_rank_one_is_the_optimum_of_a_dense_search(readout):
    counts = oracle.simulate(STATE, readout=readout)
    effects, weights = oracle.observations(counts, readout)

    def loss(x):
        vector = x[:4] + 1j * x[4:8]
        matrix = np.outer(vector, vector.conj()) + x[8] ** 2 * np.eye(4)
        return -weights @ np.log(np.einsum("kij,ji->k", effects, matrix).real / matrix.trace().real)

    best = minimize(loss, [*PURE.data.real, *PURE.data.imag, 0.15]).fun
    fit = mlf.fit(counts, "mle", readout=readout, rank=1)
    own = oracle.log_likelihood(fit.state.data, counts, readout)
    assert own == pytest.approx(-best, abs=0.01)
    oracle.assert_channel(fit.state.data, 1)
    rest = fit.state.data - fit.factor @ fit.factor.conj().T
    assert_allclose(rest, rest[0, 0] * np.eye(4), atol=1e-15)
    gain = oracle.log_likelihood(oracle.likeliest(counts, 1, readout), counts, readout) - own
    assert 0 < gain <= fit.gap and not fit.converged and "local optimum" in repr(fit)
    for target in (PURE, STATE):
        dense = mlf.fit(oracle.probabilities(fit.state.data)).fidelity(target)
        assert fit.fidelity(target) == pytest.approx(dense)


@pytest.mark.slow
def test_probabilities_give_a_state_of_rank_two_back():
    truth = oracle.depolarised(random_density_matrix(32, 2, seed=1).data, 0.05)
    assert_allclose(mlf.fit(oracle.probabilities(truth), rank=2).state.data, truth, atol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("make", [lambda n: random_statevector(2**n, seed=0), ghz, w_state])
def test_few_settings_find_the_state_without_its_matrix(make, seed):
    target = make(9)
    counts = few_settings(target, 150, seed)
    tracemalloc.start()
    with pytest.warns(mlf.TomographyWarning, match="incomplete.*rank 1"):
        fit = mlf.fit(counts, rank=1)
    found, _ = fit.fidelity(target), (repr(fit), fit.report(target), pickle.dumps(fit))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert found > 0.92 and fit.gap > 1
    assert peak < 2 * 16 * 4**9


def test_sixteen_qubits_load_and_fit():
    target = Statevector.from_label("0+r1-l0+r1-l0+r1")
    counts = {"ZXYZXYZXYZXYZXYZ": {"0001110001110001": 50}}
    with pytest.warns(mlf.TomographyWarning, match="incomplete"):
        fit = mlf.fit(mlf.load(counts), rank=1)
    assert fit.fidelity(target) > 0.99


@pytest.mark.slow
@pytest.mark.parametrize(("rank", "shots"), [(1, 1000), (2, 5000), (4, 10**6)])
def test_auto_finds_the_rank(rank, shots):
    found = []
    for seed in range(20):
        truth = random_density_matrix(4, rank, seed=seed)
        fit = mlf.fit(oracle.simulate(truth.data, shots, seed), rank="auto")
        found.append(fit.rank == rank and fit.fidelity(truth) > 0.999)
    assert sum(found) >= 18


def test_no_bar_rests_on_the_rank():
    fit, plain = pickle.loads(pickle.dumps(mlf.fit(COUNTS, rank=1))), mlf.fit(COUNTS)
    assert (fit.rank, plain.rank, plain.factor) == (1, None, None)
    assert_allclose(fit.report(PURE), plain.report(PURE))
    assert_allclose(fit.stderr, plain.stderr)
    assert fit.goodness_of_fit() == plain.goodness_of_fit()
    assert "at rank 1" in fit.plot(PURE).get_suptitle()
    with pytest.raises(ValueError, match="take that rank for certain"):
        fit.bootstrap(np.array)


def test_a_rank_that_is_far_too_low_warns():
    with pytest.warns(mlf.TomographyWarning, match="no state of rank 1"):
        mlf.fit(oracle.simulate(np.diag([0.5, 0, 0, 0.5])), rank=1)


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        (COUNTS, {"rank": 0}, "positive integer"),
        (COUNTS, {"rank": True}, "positive integer"),
        (COUNTS, {"rank": 5}, "at most the dimension"),
        (COUNTS, {"rank": 1, "method": "sgs"}, "method='mle'"),
        (PROCESS, {"rank": 1}, "does not take a process"),
        (oracle.probabilities(STATE), {"rank": "auto"}, "give shots="),
    ],
)
def test_what_cannot_have_a_rank_is_refused(data, options, message):
    with pytest.raises(ValueError, match=message):
        mlf.fit(data, **options)


def test_it_runs_through_the_fitter_and_basis_indices():
    indices = np.random.default_rng(0).integers(3, size=(25, 4)).tolist()
    experiment = mlf.FastStateTomography(scrambler(4), basis_indices=indices)
    text = json.dumps(mlf.FastFitter(rank=1), cls=ExperimentEncoder)
    experiment.analysis.set_options(fitter=json.loads(text, cls=ExperimentDecoder))
    with pytest.warns(mlf.TomographyWarning, match="incomplete"):
        data = run(experiment, AerSimulator())
        fit = mlf.fit(data, rank=1)
    assert_allclose(values(data, "state")[0].data, fit.state.data, atol=1e-3)
    assert fit.fidelity(scrambler(4)) > 0.99


def test_the_command_line_takes_a_rank(tmp_path, capsys):
    mlf.load(BELL_ROWS).save(tmp_path / "bell.json")
    assert main(["fit", str(tmp_path / "bell.json"), "--rank", "1", "--target", "bell"]) == 0
    assert "mle at rank 1" in capsys.readouterr().out


@pytest.mark.slow
def test_a_large_cat_state_gets_its_fidelity_and_a_rank_says_what_it_assumes():
    cat, rng = StreamedCat(9), np.random.default_rng(0)
    labels = ["Z" * 9, *oracle.labels("XY", 9)]
    digits = np.array([["ZXY".index(letter) for letter in label] for label in labels])
    shots = cat._outcomes(digits, np.arange(9)[::-1], 200, rng)
    counts = {
        label: np.bincount(own, minlength=512) for label, own in zip(labels, shots, strict=True)
    }
    with pytest.warns(mlf.TomographyWarning, match="incomplete"):
        fit = mlf.fit(counts, rank=1)
    row = fit.report(cat.vector).loc["fidelity"]
    assert row.value == pytest.approx(fit.unbiased_fidelity(cat.vector).n)
    assert row.low < cat.fidelity < row.high and "assuming white noise" in repr(fit)
