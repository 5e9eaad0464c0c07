"""Grids of projectors with rows missing."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import qiskit_mlfast as mlf
from qiskit_mlfast._data import projector_counts
from tests import oracle, photons


@pytest.mark.filterwarnings("ignore:the data is incomplete")
@pytest.mark.parametrize(
    ("tokens", "absent"), [("HVDARL", [7]), ("HVDARL", [0, 1, 6, 7, 20]), ("HVDR", [10, 15])]
)
def test_a_grid_with_gaps_equals_the_dense_inverse(tokens, absent, monkeypatch):
    state = oracle.noisy_state(2)[1]
    table = photons.sampled(photons.expected(state, photons.grid(tokens, 2))).drop(absent)
    dense = mlf.fit(table)
    monkeypatch.setattr(projector_counts, "_QUICK_DENSE_STEPS", 0)
    gapped = mlf.fit(table)
    assert_allclose(gapped.linear, dense.linear, atol=1e-10)
    assert_allclose(gapped.report().iloc[:, :3], dense.report().iloc[:, :3], atol=1e-9)

    def answers(fit):
        for label in oracle.labels("IXYZ", 2):
            try:
                yield fit.expectation(label).s
            except ValueError:
                yield -1

    assert list(answers(gapped)) == pytest.approx(list(answers(dense)), abs=1e-9)
    if mlf.load(table).complete:
        assert_allclose(gapped.stderr, dense.stderr, atol=1e-9)


def test_five_photons_with_a_row_missing():
    labels = photons.grid("HVDARL", 5)[:-1]
    shares = {"H": 0.9, "V": 0.1, "D": 0.8, "A": 0.2, "R": 0.5, "L": 0.5}
    counts = {label: round(1e7 * np.prod([shares[t] for t in label])) for label in labels}
    assert mlf.fit(counts, "linear").expectation("ZIXIZ").n == pytest.approx(0.8 * 0.6 * 0.8)
