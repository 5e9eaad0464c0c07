import cvxpy as cp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from qiskit.quantum_info import Choi, DensityMatrix, Kraus, random_hermitian, random_quantum_channel

import qiskit_mlfast as mlf
from qiskit_mlfast._estimators.solvers import channel
from tests import oracle


def test_the_papers_example_in_any_order():
    given = np.array([3 / 5, 1 / 2, 7 / 20, 1 / 10, -11 / 20])
    expected = np.array([9 / 20, 7 / 20, 1 / 5, 0, 0])
    for order in ([0, 1, 2, 3, 4], [3, 0, 4, 2, 1]):
        assert_allclose(mlf.nearest_distribution(given[order]), expected[order], atol=1e-15)


@pytest.mark.parametrize("size", [1, 2, 7, 300])
def test_distribution_matches_the_papers_loop_whatever_the_sum(size):
    values = np.random.default_rng(size).normal(size=size).round(1)  # with ties
    expected = oracle.paper_distribution(values + (1 - values.sum()) / size)
    assert_allclose(mlf.nearest_distribution(values), expected, atol=1e-13)


def test_huge_values_still_give_a_distribution():
    assert mlf.nearest_distribution([1e20, 0, 1e20]).tolist() == [0.5, 0, 0.5]


@pytest.mark.parametrize("dim", [1, 3, 32, 33, 130])
@pytest.mark.parametrize("spread", [1e-4, 0.01, 1])
def test_state_matches_a_full_eigendecomposition(dim, spread):
    mu = spread * random_hermitian(dim, traceless=dim > 1, seed=dim).data
    mu += np.eye(dim) * (1 - mu.trace()) / dim
    before = mu.copy()
    assert_allclose(mlf.nearest_state(mu).data, oracle.paper_state(mu), atol=1e-12)
    assert (mu == before).all()


@pytest.mark.parametrize("rank", [1, 5, 64])
def test_a_degenerate_state_is_left_alone(rank):
    vectors = np.linalg.qr(random_hermitian(64, seed=1).data)[0][:, :rank]
    state = vectors @ vectors.conj().T / rank
    assert_allclose(mlf.nearest_state(state).data, state, atol=1e-13)


def test_state_keeps_subsystem_dimensions():
    assert mlf.nearest_state(DensityMatrix(np.eye(6), dims=(2, 3))).dims() == (2, 3)


@pytest.mark.parametrize(("inputs", "outputs"), [(2, 2), (2, 4), (4, 2), (3, 2)])
@pytest.mark.parametrize("distance", [0.03, 3])
def test_channel_equals_the_sdp(inputs, outputs, distance):
    given = Choi(random_quantum_channel(inputs, outputs, rank=2, seed=1)).data
    given = given + distance * random_hermitian(inputs * outputs, seed=2).data
    (expected,) = oracle.solve_sdp(lambda x: cp.norm(x - given, "fro"), len(given), inputs)
    nearest = mlf.nearest_channel(Choi(given, inputs, outputs))
    assert nearest.dim == (inputs, outputs)
    assert_allclose(nearest.data, expected, atol=1e-6)
    assert_allclose(mlf.nearest_channel(given, input_dims=inputs).data, nearest.data)
    oracle.assert_channel(nearest.data, inputs)


@pytest.mark.parametrize("scale", [0, 1e-9, 1, 1e3, 1e6])
@pytest.mark.parametrize(("inputs", "outputs"), [(2, 2), (4, 2), (2, 8), (4, 1), (8, 8)])
def test_any_input_gives_an_exact_channel(scale, inputs, outputs):
    dim = inputs * outputs
    dense = random_hermitian(dim, seed=dim).data
    rank_one = np.outer(dense[0], dense[0].conj()) / dim
    for shape in (dense, rank_one, -rank_one, np.diag(np.logspace(0, -6, dim))):
        oracle.assert_channel(mlf.nearest_channel(scale * shape, input_dims=inputs).data, inputs)


def test_input_beyond_rounding_warns_but_is_still_a_channel():
    with pytest.warns(mlf.TomographyWarning, match="rounding"):
        nearest = mlf.nearest_channel(1e18 * random_hermitian(16, seed=0).data)
    oracle.assert_channel(nearest.data, 4)


def test_a_channel_is_left_alone():
    channel = Kraus(random_quantum_channel(4, 4, rank=2, seed=3))
    assert_allclose(mlf.nearest_channel(channel).data, Choi(channel).data, atol=1e-12)


@pytest.mark.parametrize(
    ("function", "argument", "message"),
    [
        (mlf.nearest_distribution, [], "values must have the shape"),
        (mlf.nearest_distribution, [[1, 0]], "values must have the shape"),
        (mlf.nearest_distribution, [np.nan, 1], "values must be finite"),
        (mlf.nearest_distribution, [1j, 1], "values must be real"),
        (mlf.nearest_distribution, ["1"], "array of numbers"),
        (mlf.nearest_state, [[1, 1], [0, 0]], "matrix must be Hermitian"),
        (mlf.nearest_state, np.ones((2, 3)), "matrix must have the shape"),
        (mlf.nearest_channel, np.triu(np.ones((4, 4))), "choi must be Hermitian"),
        (mlf.nearest_channel, np.eye(8), "input_dims"),
    ],
)
def test_bad_input_is_named(function, argument, message):
    with pytest.raises(ValueError, match=message):
        function(argument)


@pytest.mark.parametrize("noise", [0, 1e-7, 1e-3, 0.05])
def test_single_precision_in_the_early_steps_leaves_no_trace(noise, monkeypatch):
    matrix = oracle.noisy_gate(4, 0.01)[1] + noise * random_hermitian(256, seed=0).data
    rough = mlf.nearest_channel(matrix).data
    oracle.assert_channel(rough, 16)
    monkeypatch.setattr(channel, "_LEAST_ROUGH_DIM", 10**9)
    assert_allclose(rough, mlf.nearest_channel(matrix).data, atol=1e-11, rtol=0)
