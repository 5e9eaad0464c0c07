import numpy as np
import pytest

import qiskit_mlfast as mlf
from tests import oracle
from tests.cases import BELL

pytestmark = pytest.mark.slow


@pytest.mark.parametrize("shots", [1, 8, 2000])
@pytest.mark.parametrize("truth", [np.outer(BELL, BELL), oracle.noisy_state(2, 0.3)[1]])
def test_sound_data_passes_the_fit_test(truth, shots):
    table = oracle.probabilities(truth)
    pvalues = [
        mlf.fit(oracle.sample(table, shots, seed)).goodness_of_fit().pvalue for seed in range(50)
    ]
    assert np.sum(np.less(pvalues, 0.01)) <= 1


def test_drift_fails_the_fit_test():
    pure = oracle.noisy_state(2)[0].to_operator().data
    fading = [oracle.depolarised(pure, 0.05 * step) for step in range(9)]
    # A drifting Bell phase leaves every marginal alone; only the likelihood can see it.
    vectors = [BELL * [1, 0, 0, np.exp(0.08j * step)] for step in range(9)]
    for states in (fading, [np.outer(vector, vector.conj()) for vector in vectors]):
        settings = oracle.labels("XYZ", 2)
        table = {
            s: oracle.probabilities(state)[s] for s, state in zip(settings, states, strict=True)
        }
        assert mlf.fit(oracle.sample(table, 5000)).goodness_of_fit().pvalue < 1e-4


@pytest.mark.parametrize("shots", [7, 10**9 + 7])
def test_data_without_redundancy_passes_the_fit_test(shots):
    for counts in ({"ZZ": [shots, 0, 0, 0]}, {"XZ": [shots, 3 * shots + 1, 11, shots]}):
        with pytest.warns(mlf.TomographyWarning, match="incomplete"):
            fit = mlf.fit(counts, "weighted")
        assert fit.goodness_of_fit().pvalue > 0.9


def test_an_impossible_qubit_fails_the_fit_test():
    assert mlf.fit(dict.fromkeys("XYZ", (95, 5))).goodness_of_fit().pvalue < 1e-6
