import cvxpy as cp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from qiskit.quantum_info import Pauli, pauli_basis, random_density_matrix

import qiskit_mlfast as mlf
from tests import oracle
from tests.cases import random_basis


def noisy_values(matrix, operators, sigma, seed=0):
    exact = np.array([np.trace(matrix @ operator).real for operator in operators])
    return exact + np.random.default_rng(seed).normal(0, sigma, len(exact))


@pytest.mark.parametrize("num_qubits", [1, 2, 3])
def test_every_form_of_pauli_values_gives_the_papers_state(num_qubits):
    basis = pauli_basis(num_qubits)
    matrices = basis.to_matrix(array=True)
    values = noisy_values(oracle.noisy_state(num_qubits, 0)[1], matrices, 0.1)
    values[0] = 1
    mu = np.tensordot(values, matrices, 1) / 2**num_qubits
    by_label = dict(zip(basis.to_labels()[:0:-1], values[:0:-1], strict=True))
    forms = [(values,), (values[1:],), (by_label,), (values, basis), (values[1:], matrices[1:])]
    for form in forms:
        fit = mlf.fit_expectations(*form)
        assert fit.method == "sgs"
        assert_allclose(fit.linear, mu, atol=1e-14)
        assert_allclose(fit.state.data, oracle.paper_state(mu), atol=1e-13)


@pytest.mark.parametrize("dim", [3, 5, 6])
def test_any_orthogonal_basis_gives_the_least_squares_state(dim):
    operators = random_basis(dim)
    values = noisy_values(random_density_matrix(dim, rank=1, seed=1).data, operators, 0.1)
    (best,) = oracle.solve_sdp(lambda x: cp.norm(oracle.traces(operators, x) - values), dim, 1)
    assert_allclose(mlf.fit_expectations(values, operators).state.data, best, atol=1e-6)


@pytest.mark.parametrize("operators", [None, random_basis(4)])
def test_variances_give_the_weighted_optimum(operators):
    matrices = pauli_basis(2).to_matrix(array=True) if operators is None else operators
    sigma = np.random.default_rng(1).uniform(0.01, 0.3, 16)
    values = noisy_values(oracle.noisy_state(2, 0)[1], matrices, sigma)
    fit = mlf.fit_expectations(values, operators, sigma**2)
    (best,) = oracle.solve_sdp(
        lambda x: cp.norm((oracle.traces(matrices, x) - values) / sigma), 4, 1
    )
    assert (fit.method, fit.converged) == ("weighted", True)
    assert_allclose(fit.state.data, best, atol=1e-5)


def test_only_the_ratios_of_variances_shape_the_state():
    values, variances = [0.8, 0.7, 0.3], np.array([1, 5, 20])
    states = [mlf.fit_expectations(values, None, s * variances).state.data for s in (1e-9, 1e4)]
    assert_allclose(*states, atol=1e-5)


def test_missing_values_warn_and_are_not_taken_for_zero():
    with pytest.warns(mlf.TomographyWarning, match="13 of 16 Pauli terms are missing .IX"):
        fit = mlf.fit_expectations({"XX": 1, "YY": -1})
    assert fit.method == "weighted"
    assert fit.state.expectation_value(Pauli("ZZ")) == pytest.approx(1, abs=1e-3)
    with pytest.raises(ValueError, match="incomplete"):
        mlf.fit_expectations({"XX": 1}, method="sgs")


@pytest.mark.slow
def test_statistics_follow_from_the_variances():
    fit = mlf.fit_expectations(
        {"X": 0.1, "Y": 0.2, "Z": 0.3}, None, {"X": 1e-4, "Y": 4e-4, "Z": 9e-4}
    )
    assert (fit.expectation("Y").n, fit.expectation("Y").s) == pytest.approx((0.2, 0.02))
    assert fit.unbiased_fidelity("0").s == pytest.approx(0.015)
    assert_allclose(fit.stderr, [[0.015, 0.005 + 0.01j], [0.005 + 0.01j, 0.015]])
    spread = fit.bootstrap(lambda state: state.data[0, 0].real, 300, seed=0).std()
    assert spread == pytest.approx(0.015, rel=0.15)
    assert fit.goodness_of_fit().pvalue > 0.9
    assert mlf.fit_expectations([0.8, 0.8, 0], variances=1e-4).goodness_of_fit().pvalue < 1e-9
    with pytest.raises(ValueError, match="variances="):
        mlf.fit_expectations([0, 0, 1]).expectation("Z")


def test_a_wrong_scale_warns():
    with pytest.warns(mlf.TomographyWarning, match="trace 100"):
        mlf.fit_expectations([100, 0, 30, 40])


PAULIS = pauli_basis(1).to_matrix(array=True)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (({},), "values must map"),
        (({"X": 0, "Q": 0},), "unknown Pauli label 'Q'"),
        (({"X": 0, "ZZ": 0},), "mixed widths.*'ZZ'"),
        (({"X": 0, "x": 1},), "twice"),
        (({"X": np.nan},), r"values\['X'\] must be finite"),
        (([1, 0, 0, 0, 0],), r"4\^n"),
        (({"X" * 40: 1},), "40 qubits would need"),
        (([1, 0], PAULIS), r"values must have the shape \(4,\)"),
        (([1, 0, 0, 0], PAULIS[:2]), "operators must have the shape"),
        (([1, 0, 0, 0], PAULIS / 2**0.5), "must be orthogonal"),
        (([1, 0, 0, 0], PAULIS[[0, 1, 1, 3]]), r"operators\[[12]\] and operators\[[12]\] give 2"),
        (
            ([1, 0, 0, 0], PAULIS * [[[1]], [[1]], [[1j]], [[1]]]),
            r"operators\[2\] is not Hermitian",
        ),
        (([0, 0, 1], None, [1, 1, 0]), "positive for every value, but not so for Z"),
        (({"X": 0, "Y": 0, "Z": 0}, None, {"X": 1}), "not so for Y, Z"),
    ],
)
def test_bad_input_is_named(arguments, message):
    with pytest.raises(ValueError, match=message):
        mlf.fit_expectations(*arguments)
