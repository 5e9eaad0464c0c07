"""Projector counts whose intensity is absent, wanders, or differs from basis to basis."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import qiskit_mlfast as mlf
from tests import oracle, photons
from tests.cases import BELL
from tests.simulation import devices

pytestmark = pytest.mark.slow

PURE, STATE = oracle.noisy_state(2)
BELL_STATE = oracle.depolarised(np.outer(BELL, BELL), 0.05)


def test_projectors_without_an_intensity_give_no_purity():
    with pytest.raises(ValueError, match="no counts beyond"):
        mlf.fit({"H": 0, "V": 0, "D": 500, "R": 500}).report()


def test_a_wandering_pump_widens_the_intervals_and_says_by_how_much():
    covered, wide, warned = devices.photon_case((0, ("pump wanders by 3%", True, 10**5)), 30)
    _, narrow, false_alarms = devices.photon_case((0, ("none", True, 10**5)), 30)
    assert covered >= 0.9 and warned == 1 and wide > 3 * narrow and not false_alarms


def test_an_intensity_for_each_basis(tmp_path):
    table = photons.expected(BELL_STATE, photons.grid("HVDARL", 2), intensity=10**5, background=0)
    axes = table.measure.map(lambda label: {"HVDARL".index(letter) // 2 for letter in label})
    table["counts"] *= np.where(axes.map(len) == 1, 1.04, 1)
    assert_allclose(
        mlf.fit(mlf.load(table, intensity="per_basis"), "linear").linear, BELL_STATE, atol=1e-12
    )
    fits = [
        mlf.fit(mlf.load(photons.sampled(table, seed), intensity="per_basis"), "linear")
        for seed in range(150)
    ]
    found = [fit.expectation("XZ") for fit in fits]
    assert np.median([each.s for each in found]) == pytest.approx(
        np.std([each.n for each in found]), rel=0.15
    )
    mlf.load(photons.sampled(table), intensity="per_basis").save(tmp_path / "pairs.json")
    assert_allclose(mlf.fit(tmp_path / "pairs.json", "linear").stderr, fits[0].stderr)
    with pytest.raises(ValueError, match="some are absent"):
        mlf.load(photons.expected(STATE, photons.JAMES), intensity="per_basis")
