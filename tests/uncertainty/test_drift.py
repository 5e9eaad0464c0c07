"""Rounds keep the intervals honest while a device drifts."""

import numpy as np
import pandas as pd
import pytest

import qiskit_mlfast as mlf
from tests import oracle
from tests.simulation import devices

pytestmark = pytest.mark.slow


@pytest.mark.parametrize(("kind", "shape"), [("phase", "ramp"), ("readout", "step")])
def test_eight_rounds_cover_the_average_of_a_drift(kind, shape):
    fidelity, purity, _, warned = devices.drift_case((0, (kind, shape, 2, 8)), 40)
    assert min(fidelity, purity) >= 0.9 and warned > 0.9


def test_without_drift_rounds_cost_little_and_seldom_warn():
    one, eight = (devices.drift_case((0, ("phase", "none", 2, k)), 60) for k in (1, 8))
    assert 1 <= eight[2] / one[2] < 1.3 and eight[3] <= 0.02


def test_a_tables_rounds_give_the_scatter_of_their_own_fits():
    rounds = [oracle.simulate(oracle.noisy_state(1, seed=k)[1], 500, k) for k in range(5)]
    rows = [
        {"round": k, "basis": basis, "outcome": outcome, "count": count}
        for k, counts in enumerate(rounds)
        for basis, own in counts.items()
        for outcome, count in own.items()
    ]
    with pytest.warns(mlf.TomographyWarning, match="5 rounds differ"):
        found = mlf.fit(pd.DataFrame(rows)).expectation("Y")
    each = [oracle.pooled_pauli(counts, "Y")[0] for counts in rounds]
    student = 2.776 / 1.96  # for four degrees of freedom
    assert found.n == pytest.approx(np.mean(each))
    assert found.s == pytest.approx(student * np.std(each, ddof=1) / 5**0.5, rel=0.01)
