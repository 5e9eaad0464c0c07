"""Published tables of other labs give the figures that docs/validation.md lists."""

import numpy as np
import pytest
from qiskit.quantum_info import concurrence

import qiskit_mlfast as mlf


@pytest.mark.parametrize(
    ("name", "labels", "phase", "figures", "corner"),
    [
        ("james_16", {"R": [1, -1j]}, 1, (0.9597, 0.9321, 0.9209), 0.4659 + 0.0227j),
        ("kwiat_16", None, 1j, (0.9427, 0.9110, 0.9225), -0.0821 - 0.4514j),
        ("twin_photons_36", None, 1, (0.9959, 0.9937, 0.9938), None),
    ],
)
def test_photon_pairs(lab, name, labels, phase, figures, corner):
    fit = mlf.fit(mlf.load(lab / name / "table.csv", labels=labels))
    state, target = fit.state, np.array([1, 0, 0, phase]) / 2**0.5
    found = fit.fidelity(target), state.purity().real, concurrence(state)
    assert fit.converged and found == pytest.approx(figures, abs=1e-4)
    assert corner is None or state.data[0, 3] == pytest.approx(corner, abs=1e-4)


def test_pauli_averages(lab):
    fit = mlf.fit(lab / "rigetti_bell" / "table.csv")
    assert fit.unbiased_fidelity("bell").n == pytest.approx(0.9935, abs=1e-4)
    assert fit.expectation("YX").n == pytest.approx(-0.0384, abs=1e-4)
