"""The iterative methods, against SDPs, and incomplete data."""

import warnings
from functools import reduce

import cvxpy as cp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from qiskit.circuit.library import CCXGate
from qiskit.quantum_info import Operator, Pauli, Statevector, partial_trace
from threadpoolctl import threadpool_info, threadpool_limits

import qiskit_mlfast as mlf
from qiskit_mlfast._data import limits
from qiskit_mlfast._estimators import estimators
from qiskit_mlfast._estimators.solvers import objectives
from tests import oracle
from tests.cases import BELL, READOUT
from tests.simulation.truths import Truth, ghz, w_state

BELL_STATE = np.outer(BELL, BELL)
BASES = {
    axis: np.transpose([Statevector.from_label(t).data for t in states])
    for axis, states in oracle.EIGENSTATES.items()
}
TRUTHS = {
    "mixed state": (oracle.noisy_state(2, 0.2)[1], 0),
    "pure state": (oracle.noisy_state(2, 0)[1], 0),
    "zero counts": (BELL_STATE, 0),
    "noisy channel": (oracle.noisy_gate(1, 0.1)[1], 1),
    "unitary": (oracle.noisy_gate(1, 0)[1], 1),
    "identity": (2 * BELL_STATE, 1),
}


def assert_likeliest(counts, input_dim=1, readout=None):
    fit = mlf.fit(counts, "mle", readout=readout)
    assert (fit.method, fit.converged) == ("mle", True)
    assert 0 <= fit.gap < 1
    oracle.assert_channel(fit.state.data, input_dim)
    ours, best = (
        oracle.log_likelihood(matrix, counts, readout)
        for matrix in (fit.state.data, oracle.likeliest(counts, input_dim, readout))
    )
    assert best - ours <= fit.gap
    assert ours - best < 1e-3 + 1e-6 * abs(best), "the SDP was too rough to be an oracle"


@pytest.mark.slow
@pytest.mark.parametrize("shots", [1, (20, 2000), 10**9])
@pytest.mark.parametrize("truth", TRUTHS)
def test_mle_is_within_its_gap_of_the_sdp(truth, shots):
    matrix, inputs = TRUTHS[truth]
    assert_likeliest(oracle.simulate(matrix, shots, inputs=inputs), 2**inputs)


@pytest.mark.slow
def test_mle_with_readout_six_preparations_and_more_outputs():
    choi = np.kron(oracle.noisy_gate(1)[1], oracle.noisy_state(1)[1])
    counts = oracle.simulate(choi, 200, inputs=1, preparations="01+-rl", readout=READOUT[:2])
    assert_likeliest(counts, 2, READOUT[:2])


@pytest.mark.slow
def test_mle_in_cache_sized_pieces(monkeypatch):
    monkeypatch.setattr(objectives, "_PIECE_CELLS", 6)
    assert_likeliest(oracle.simulate(oracle.noisy_state(3)[1]))


def test_mle_without_trace_preservation_is_fair_to_every_input():
    choi = oracle.noisy_gate(1, 0.3)[1]
    fit = mlf.fit(oracle.probabilities(choi, 1), "mle", trace_preserving=False)
    assert_allclose(fit.state.data, choi, atol=1e-4)


@pytest.mark.parametrize("shots", [1, (20, 2000), 10**9])
@pytest.mark.parametrize("truth", TRUTHS)
def test_weighted_equals_the_sdp(truth, shots):
    matrix, inputs = TRUTHS[truth]
    counts = oracle.simulate(matrix, shots, inputs=inputs)
    operators, means, weights = [], [], []
    for prepare in oracle.labels("01+r", inputs):
        own = (
            {key[1]: row for key, row in counts.items() if key[0] == prepare} if inputs else counts
        )
        for pauli in oracle.labels("IXYZ", 2 - inputs):
            mean, total = oracle.pooled_pauli(own, pauli)
            before = oracle.projector(prepare).T if inputs else 1
            operators.append(np.kron(before, Pauli(pauli).to_matrix()))
            means.append(mean)
            weights.append(total)
    roots = np.sqrt(weights / np.max(weights))
    (best,) = oracle.solve_sdp(
        lambda x: cp.norm(cp.multiply(roots, oracle.traces(operators, x) - means)), 4, 2**inputs
    )
    fit = mlf.fit(counts, "weighted")
    assert fit.converged
    oracle.assert_channel(fit.state.data, 2**inputs)
    assert_allclose(fit.state.data, best, atol=2e-4)


def test_a_fit_that_stops_short_says_so_and_its_gap_still_holds(monkeypatch):
    solve = estimators.minimise
    monkeypatch.setattr(estimators, "minimise", lambda *a, **k: solve(*a, **{**k, "max_steps": 1}))
    counts = oracle.simulate(TRUTHS["unitary"][0], 10**5, inputs=1)
    with pytest.warns(mlf.TomographyWarning, match="did not converge"):
        fit = mlf.fit(counts, "mle")
    best = oracle.log_likelihood(oracle.likeliest(counts, 2), counts)
    assert not fit.converged
    assert "not converged" in repr(fit)
    assert 1 < best - oracle.log_likelihood(fit.state.data, counts) <= fit.gap


@pytest.mark.parametrize(("method", "least"), [("auto", 0.99), ("weighted", 0.97)])
def test_a_bell_state_without_zz(method, least):
    counts = oracle.simulate(BELL_STATE)
    del counts["ZZ"]
    with pytest.warns(
        mlf.TomographyWarning, match=r"1 of 9 settings missing \(ZZ\).* 1 of 16 Pauli"
    ) as seen:
        fit = mlf.fit(counts, method)
    assert seen[0].filename == __file__
    assert fit.method == method.replace("auto", "mle")
    assert fit.fidelity(BELL) > least
    assert fit.expectation("XX").n == pytest.approx(1)
    for ask in (
        lambda: fit.expectation("ZZ"),
        lambda: fit.unbiased_fidelity(BELL),
        lambda: fit.stderr,
    ):
        with pytest.raises(ValueError, match="unmeasured"):
            ask()


@pytest.mark.parametrize("method", ["sgs", "linear"])
def test_direct_methods_refuse_incomplete_data(method):
    with pytest.raises(ValueError, match=r"missing \(Y\).*use method='mle'"):
        mlf.fit({"X": {"0": 1}, "Z": {"0": 1}}, method)


def test_a_preparation_that_never_occurs_counts_as_missing():
    counts = oracle.simulate(oracle.noisy_gate(1)[1], inputs=1, preparations="01+-")
    with pytest.warns(mlf.TomographyWarning, match=r"\(r, Z\), \(r, X\), \(r, Y\).* 4 of 16"):
        assert_likeliest(counts, 2)


def test_an_mle_that_cannot_fit_in_memory_is_refused(monkeypatch):
    monkeypatch.setattr(limits, "_installed_bytes", lambda: 6000)
    with pytest.raises(ValueError, match=r"'mle' fit would need 6\.133 KiB.*'weighted'"):
        mlf.fit(oracle.simulate(BELL_STATE), "mle")


def test_reduced_states_need_only_their_own_settings():
    state = oracle.noisy_state(3)[1]
    table = {key: row for key, row in oracle.probabilities(state).items() if key[1] == "Z"}
    fit = mlf.fit(mlf.load(table, qubits=[2, 0]))
    assert_allclose(fit.state.data, partial_trace(state, [1]).reverse_qargs().data, atol=1e-13)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("target", "settings"),
    [(ghz(7), 3**7), (w_state(7), 100), (Operator(CCXGate()), 12**3)],
    ids=["GHZ", "few settings", "Toffoli"],
)
def test_the_gap_of_a_large_fit_holds_by_a_dense_gradient(target, settings):
    """These sizes take the paths in real arithmetic and single precision, and with a barrier."""
    truth = Truth(target, "device")
    rows = np.random.default_rng(0).permutation(len(truth.settings))[:settings]
    counts, scheme = truth.sample().counts[rows], truth.scheme
    labels = [scheme.labels(setting) for setting in truth.settings[rows]]
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "the data is incomplete")
        fit = mlf.fit(dict(zip(labels, counts, strict=True)), "mle")
    matrix, dim, pull = fit.state.data, scheme.input_dim, 0
    oracle.assert_channel(matrix, dim)
    for (prepare, measure), row in zip(labels, counts, strict=True):
        kets = [Statevector.from_label(t).data.conj()[:, None] for t in prepare]
        seen = reduce(np.kron, kets + [BASES[axis] for axis in measure])[:, row > 0]
        shares = (seen.conj() * (matrix @ seen)).sum(axis=0).real
        pull += (seen * row[row > 0] / shares) @ seen.conj().T
    multiplier = oracle.trace_out(pull @ matrix, dim)
    free = np.kron(multiplier + multiplier.conj().T, np.eye(len(matrix) // dim)) / 2
    assert dim * np.linalg.eigvalsh(pull - free)[-1] <= fit.gap + 1e-6 < 1


def test_blas_gets_its_threads_back():
    with threadpool_limits(2):
        before = threadpool_info()
        mlf.fit(Truth.random(5).sample().data(), "mle")
        assert threadpool_info() == before
