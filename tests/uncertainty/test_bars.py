from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from numpy.testing import assert_allclose
from qiskit.circuit.library import CXGate
from qiskit.quantum_info import (
    Choi,
    DensityMatrix,
    Operator,
    SparsePauliOp,
    entropy,
    purity,
    random_density_matrix,
    random_hermitian,
)

import qiskit_mlfast as mlf
from qiskit_mlfast._uncertainty import variance
from tests import oracle
from tests.cases import BELL, READOUT
from tests.simulation.truths import Truth

SCHEMES = {
    "state": (oracle.noisy_state(2)[1], {}),
    "readout": (oracle.noisy_state(2)[1], {"readout": READOUT[:2]}),
    "process": (oracle.noisy_gate(1)[1], {"inputs": 1, "readout": READOUT[:1]}),
    "six states": (oracle.noisy_gate(1)[1], {"inputs": 1, "preparations": "01+-rl"}),
}


def propagated_variance(counts, quantity, readout):
    """Move one shot at a time to find each outcome's effect, then sum multinomial variances."""
    total = 0
    for setting, row in counts.items():
        effects = []
        for outcome in row:
            moved = dict(row)
            moved[next(iter(row))] -= 1
            moved[outcome] += 1
            effects.append(
                quantity(mlf.fit({**counts, setting: moved}, "linear", readout=readout).linear)
            )
        weights = list(row.values())
        deviations = effects - np.average(effects, axis=0, weights=weights)
        total += np.tensordot(weights, deviations**2, 1)
    return total


@pytest.mark.parametrize("pairs_at_once", [2**17, 10])
@pytest.mark.parametrize("name", SCHEMES)
def test_closed_forms_equal_brute_force_propagation(name, pairs_at_once, monkeypatch):
    monkeypatch.setattr(variance, "_PAIRS_AT_ONCE", pairs_at_once)
    matrix, scheme = SCHEMES[name]
    counts, readout = oracle.simulate(matrix, (10**7, 10**8), **scheme), scheme.get("readout")
    fit, observable = mlf.fit(counts, readout=readout), random_hermitian(4, seed=1)
    scaled = observable.data / matrix.trace().real
    expected = propagated_variance(counts, lambda mu: np.trace(scaled @ mu).real, readout)
    assert fit.expectation(observable).n == pytest.approx(np.trace(scaled @ fit.linear).real)
    assert fit.expectation(observable).s == pytest.approx(expected**0.5, rel=1e-5)
    entries = propagated_variance(counts, lambda mu: np.array([mu.real, mu.imag]), readout) ** 0.5
    assert_allclose(fit.stderr, entries[0] + 1j * entries[1], rtol=2e-3)


def test_every_form_of_observable():
    counts = oracle.simulate(oracle.noisy_state(2)[1], (100, 900))
    fit = mlf.fit(counts)
    for form in (
        "YI",
        SparsePauliOp("YI"),
        Operator.from_label("YI"),
        Operator.from_label("YI").data,
    ):
        assert fit.expectation(form).n == pytest.approx(oracle.pooled_pauli(counts, "YI")[0])
    assert (fit.expectation("II").n, fit.expectation("II").s) == pytest.approx((1, 0))
    assert mlf.fit(oracle.simulate(np.eye(2) / 2, 4)).expectation(np.zeros((2, 2))).s == 0
    for bad, message in [("X", "1 qubits"), ("iXX", "Hermitian"), ("QQ", "cannot use")]:
        with pytest.raises(ValueError, match=message):
            fit.expectation(bad)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("target", "noise", "shots", "highest"),
    [
        (oracle.noisy_state(2)[0].data, 0.002, 100, 0.98),
        (oracle.noisy_state(2)[0].data, 0.5, 1000, 0.98),
        (BELL, 0.02, 100, 1),
        (BELL, 0.5, 1, 1),
    ],
)
def test_intervals_cover_the_truth(target, noise, shots, highest):
    table = oracle.probabilities(oracle.depolarised(np.outer(target, target.conj()), noise))
    estimates = [
        mlf.fit(oracle.sample(table, shots, seed)).unbiased_fidelity(target) for seed in range(1000)
    ]
    covered = np.mean([abs(each.n - (1 - 0.75 * noise)) <= 1.96 * each.s for each in estimates])
    assert 0.93 <= covered <= highest


def test_an_ideal_cx_is_one_within_its_bar_although_projection_pulls_it_down():
    fit = mlf.fit(oracle.simulate(Choi(CXGate()).data, 3000, inputs=2))
    unbiased = fit.unbiased_fidelity(CXGate())
    assert abs(unbiased.n - 1) < 2 * unbiased.s < 0.01
    assert fit.fidelity(CXGate()) < 0.992


def test_a_bar_is_never_zero():
    fit = mlf.fit(oracle.simulate(oracle.projector("00"), 1000))
    assert fit.unbiased_fidelity("00").n == pytest.approx(1)
    assert 1e-4 < fit.unbiased_fidelity("00").s < 2e-3
    assert fit.stderr.real.min() > 1e-4


def test_what_the_data_cannot_support_is_refused():
    pure, state = oracle.noisy_state(2)
    table = oracle.probabilities(state)
    fit = mlf.fit(table)
    for ask in (
        lambda: fit.unbiased_fidelity(pure),
        lambda: fit.expectation("XX"),
        lambda: fit.stderr,
        lambda: fit.bootstrap(purity),
        fit.goodness_of_fit,
    ):
        with pytest.raises(ValueError, match="shots="):
            ask()
    fit = mlf.fit(mlf.load(table, shots=400))
    mean = fit.expectation("XX")
    assert mean.s == pytest.approx(((1 - mean.n**2) / 400) ** 0.5, rel=0.02)
    assert fit.unbiased_fidelity(DensityMatrix(pure)).n == pytest.approx(0.9625)
    with pytest.raises(ValueError, match="target is mixed"):
        fit.unbiased_fidelity(random_density_matrix(4, seed=0))


@pytest.mark.parametrize("method", ["sgs", "mle"])
def test_bootstrap_is_seeded_and_has_the_right_spread(method):
    pure, state = oracle.noisy_state(2, 0.4)
    fit = mlf.fit(oracle.simulate(state), method)

    def fidelity(resampled):
        return resampled.expectation_value(pure.to_operator()).real

    samples = fit.bootstrap(fidelity, seed=3)
    assert samples.shape == (200,)
    assert samples.std() == pytest.approx(fit.unbiased_fidelity(pure).s, rel=0.2)
    with ThreadPoolExecutor(2) as executor:
        assert (fit.bootstrap(fidelity, seed=3, executor=executor) == samples).all()
    assert fit.bootstrap(fidelity, 1, seed=4)[0] != samples[0]
    assert fit.bootstrap(lambda each: each.data, 3).shape == (3, 4, 4)
    with pytest.raises(ValueError, match="samples must be"):
        fit.bootstrap(fidelity, 0)


def test_the_bootstrap_warns_of_a_bias_beyond_its_spread():
    truth = Truth.random(4, noise=0.2)
    with pytest.warns(mlf.TomographyWarning, match="biased by about"):
        mlf.fit(truth.sample(1000).data()).bootstrap(entropy, 50, 0)
    sound = mlf.fit(oracle.simulate(oracle.noisy_state(1, 0.5)[1], 2000)).bootstrap(entropy, 50, 0)
    assert sound.mean() == pytest.approx(entropy(DensityMatrix(np.diag([0.75, 0.25]))), abs=0.03)
