"""A calibration's own shot noise, in every bar."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from qiskit.quantum_info import Choi, random_hermitian, random_quantum_channel

import qiskit_mlfast as mlf
from tests import oracle
from tests.cases import BELL, CROSSTALK, READOUT
from tests.uncertainty.test_bars import propagated_variance

pytestmark = pytest.mark.slow

CHANNEL = Choi(random_quantum_channel(2, 4, seed=1)).data
TRUTHS = {"state": (oracle.noisy_state(2)[1], 0), "process": (CHANNEL, 1)}
READOUTS = {"local": np.array(READOUT[:2]), "correlated": CROSSTALK}


def calibration_variance(counts, quantity, matrices, shots, **options):
    """Shift each entry of each column in turn, refit, and sum multinomial variances."""
    stack, total, step = matrices.reshape(-1, *matrices.shape[-2:]), 0, 1e-6
    for index, true in np.ndindex(stack.shape[:2]):
        column, slopes = stack[index, :, true], []
        for towards in np.eye(len(column)):
            moved = stack.copy()
            moved[index, :, true] += step * (towards - column)
            fit = mlf.fit(counts, "linear", readout=moved.reshape(matrices.shape), **options)
            slopes.append(quantity(fit.linear) / step)
        deviations = slopes - np.average(slopes, axis=0, weights=column)
        total += np.tensordot(column, deviations**2, 1) / shots[true]
    return total


@pytest.mark.parametrize("kind", READOUTS)
@pytest.mark.parametrize("name", TRUTHS)
def test_closed_forms_equal_brute_force_propagation(name, kind):
    (truth, inputs), matrices = TRUTHS[name], READOUTS[kind]
    counts = oracle.simulate(truth, (10**7, 10**8), inputs=inputs, readout=matrices)
    shots = 10**6 * np.arange(1, 1 + matrices.shape[-1])
    observable = random_hermitian(len(truth), seed=1).data
    exact, noisy = (mlf.fit(counts, readout=mlf.Readout(matrices, n)) for n in (None, shots))

    def quantities(mu):
        return np.append(np.trace(observable @ mu).real / 2**inputs, [mu.real, mu.imag])

    def variances(fit):
        return np.append(fit.expectation(observable).s, [fit.stderr.real, fit.stderr.imag]) ** 2

    of_counts = propagated_variance(counts, quantities, matrices)
    of_calibration = calibration_variance(counts, quantities, matrices, shots)
    assert_allclose(variances(exact), of_counts, rtol=4e-3, atol=1e-16)
    assert_allclose(variances(noisy), of_counts + of_calibration, rtol=4e-3, atol=1e-16)
    assert noisy.expectation(np.eye(len(truth))).s == pytest.approx(0, abs=1e-15)


@pytest.mark.parametrize("method", ["sgs", "linear", "weighted", "mle"])
@pytest.mark.parametrize("name", TRUTHS)
def test_crosstalk_is_undone_by_every_method(name, method):
    truth, inputs = TRUTHS[name]
    table = oracle.probabilities(truth, inputs, readout=CROSSTALK)
    assert_allclose(mlf.fit(table, method, readout=CROSSTALK).state.data, truth, atol=2e-4)


def test_the_likeliest_state_under_crosstalk_is_the_sdps():
    counts = oracle.simulate(oracle.noisy_state(2, 0)[1], (50, 300), readout=CROSSTALK)
    fit = mlf.fit(counts, "mle", readout=CROSSTALK)
    ours, best = (
        oracle.log_likelihood(state, counts, CROSSTALK)
        for state in (fit.state.data, oracle.likeliest(counts, 1, CROSSTALK))
    )
    assert best - ours <= fit.gap < 1


def test_a_product_matrix_gives_what_its_factors_give():
    counts = oracle.simulate(oracle.noisy_state(3)[1], (50, 500), readout=READOUT)
    local, whole = (mlf.fit(counts, readout=r) for r in (READOUT, oracle.whole_matrix(READOUT)))
    assert_allclose(whole.linear, local.linear, atol=1e-13)
    assert whole.expectation("XYZ").s == pytest.approx(local.expectation("XYZ").s)


@pytest.mark.parametrize("kind", READOUTS)
def test_intervals_cover_and_the_bootstrap_has_their_spread(kind):
    matrices, correlated = READOUTS[kind], kind == "correlated"
    table = oracle.probabilities(oracle.depolarised(np.outer(BELL, BELL), 0.2), readout=matrices)
    prepared, covered = oracle.labels("01", 2) if correlated else None, []
    for seed in range(500):
        tallies = oracle.calibration_counts(matrices, 300, prepared, 1000 + seed)
        readout = mlf.Readout.from_counts(tallies, correlated)
        fit = mlf.fit(oracle.sample(table, 5000, seed), "linear", readout=readout)
        fidelity = fit.unbiased_fidelity(BELL)
        covered.append(abs(fidelity.n - 0.85) <= 1.96 * fidelity.s)
    assert 0.93 <= np.mean(covered) <= 0.98
    samples = fit.bootstrap(lambda state: (BELL @ state.data @ BELL).real, 400, seed=0)
    assert samples.std() == pytest.approx(fidelity.s, rel=0.15)


def test_a_calibration_without_one_error_still_has_a_bar():
    counts = dict.fromkeys("XY", (500_000, 500_000)) | {"Z": (10**6, 0)}
    fit = mlf.fit(counts, readout=mlf.Readout(np.eye(2), 100))
    assert fit.unbiased_fidelity("0").s == pytest.approx(2**0.5 / 100, rel=0.01)
    assert fit.stderr[0, 0].real == pytest.approx(2**0.5 / 100, rel=0.01)


def test_streamed_fits_have_the_same_bars():
    counts = oracle.simulate(TRUTHS["state"][0], readout=READOUT[:2])
    accumulator, readout = mlf.Accumulator(2), mlf.Readout(READOUT[:2], 300)
    accumulator.add(list(counts), list(counts.values()))
    assert_allclose(
        accumulator.fit(readout=readout).stderr, mlf.fit(counts, readout=readout).stderr
    )
    with pytest.raises(ValueError, match="correlated readout needs the raw counts"):
        accumulator.fit(readout=CROSSTALK)


@pytest.mark.parametrize("kind", READOUTS)
def test_a_rough_calibration_does_not_fail_the_fit_test(kind):
    matrices, correlated = READOUTS[kind], kind == "correlated"
    table = oracle.probabilities(np.outer(BELL, BELL), readout=matrices)
    for seed in range(8):
        tallies = oracle.calibration_counts(matrices, 200, oracle.labels("01", 2), seed)
        readout = mlf.Readout.from_counts(tallies, correlated)
        fit = mlf.fit(oracle.sample(table, 20_000, seed), readout=readout)
        assert fit.goodness_of_fit().pvalue > 0.01
