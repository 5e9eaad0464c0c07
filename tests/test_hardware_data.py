"""Counts that others recorded on real devices; docs/validation.md credits them."""

import numpy as np
import pytest

import qiskit_mlfast as mlf

from . import oracle


@pytest.mark.parametrize(
    ("file", "projected", "linear"),
    [
        ("brisbane_x_gate/experiment_data.json", 0.954925, 0.954925),
        ("brisbane_x_gate/counts.json", 0.954925, 0.954925),
        ("marrakesh_3q/counts.json", 0.927979, 0.933682),
    ],
)
def test_published_fidelities(hardware, file, projected, linear):
    fit, target = mlf.fit(hardware / file), np.load((hardware / file).with_name("target.npy"))
    assert fit.fidelity(target) == pytest.approx(projected, abs=5e-7)
    assert fit.unbiased_fidelity(target).n == pytest.approx(linear, abs=5e-7)


def test_photon_pair_reaches_its_authors_likelihood_fit(hardware):
    folder = hardware / "photon_bell"
    assert mlf.fit(folder / "counts.json", "mle").fidelity(np.load(folder / "target.npy")) > 0.99


def test_partial_six_qubits(hardware):
    path = hardware / "marrakesh_6q_partial/counts.json"
    with pytest.warns(mlf.TomographyWarning, match="702 of 729 settings missing"):
        assert mlf.fit(path).converged
    assert mlf.fit(mlf.load(path, qubits=[0, 1, 4])).method == "sgs"


@pytest.mark.parametrize("method", ["sgs", "weighted", "mle"])
def test_two_time_data_gives_an_exact_channel(hardware, method):
    fit = mlf.fit(hardware / "ibm_two_time/counts.json", method)
    oracle.assert_channel(fit.state.data, 4)
    assert fit.fidelity(np.eye(4)) == pytest.approx(0.967, abs=0.004)
