"""Quick, seeded versions of `benchmarks.device_coverage`, and the figures that must warn."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from qiskit.circuit.library import CZGate, RXGate
from qiskit.quantum_info import Choi, DensityMatrix, Operator, Pauli, entropy, random_statevector

import qiskit_mlfast as mlf
from benchmarks import device_coverage as coverage
from benchmarks.simulation import StreamedCat, Truth
from qiskit_mlfast._core.pauli_weights import expectations_with_flips
from tests import oracle, photons
from tests.cases import BELL, READOUT

PURE, STATE = oracle.noisy_state(2)
BELL_STATE = oracle.depolarised(np.outer(BELL, BELL), 0.05)


@pytest.mark.parametrize(("kind", "shape"), [("phase", "ramp"), ("readout", "step")])
def test_eight_rounds_cover_the_average_of_a_drift(kind, shape):
    fidelity, purity, _, warned = coverage.drift_case((0, (kind, shape, 2, 8)), 40)
    assert min(fidelity, purity) >= 0.9 and warned > 0.9


def test_without_drift_rounds_cost_little_and_seldom_warn():
    one, eight = (coverage.drift_case((0, ("phase", "none", 2, k)), 60) for k in (1, 8))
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


@pytest.mark.parametrize("decay", [0, 0.01])
def test_measuring_twice_covers_a_hot_state(decay):
    once, twice, bias, _ = coverage.thermal_case((0, (3, 0.01, decay)), 60)
    assert once < 0.1 and twice >= 0.9 and abs(bias) < 0.003


@pytest.mark.parametrize("correlated", [False, True])
def test_a_stated_excitation_is_taken_out_of_the_calibration(correlated):
    excited = [0.01, 0.04]
    seen = [a @ [[1 - e, e], [e, 1 - e]] for a, e in zip(READOUT, excited, strict=False)]
    readout = mlf.Readout(np.kron(*seen[::-1]) if correlated else seen, excited=excited)
    shares = oracle.probabilities(STATE, readout=READOUT[:2])
    assert_allclose(mlf.fit(shares, readout=pickle.loads(pickle.dumps(readout))).linear, STATE)
    assert_allclose(mlf.load(shares, [1], readout=readout).readout.excited, [0.04])
    for bad in (0.5, -0.1, [0.1] * 3, "warm"):
        with pytest.raises(ValueError, match="excited"):
            mlf.Readout(seen, excited=bad)


def test_an_overcorrected_bell_state_keeps_the_width_of_its_intervals():
    fit = mlf.fit(
        oracle.simulate(np.outer(BELL, BELL), 4000), readout=[[[0.98, 0.02], [0.02, 0.98]]] * 2
    )
    with pytest.warns(mlf.TomographyWarning, match="'fidelity', 'purity'.*physical range"):
        report = fit.report("bell")
    assert (report.high - report.low > 0.0005).all() and report.note.all()
    with pytest.warns(mlf.TomographyWarning, match="physical range"):
        fit.unbiased_fidelity("bell")


def test_projectors_without_an_intensity_give_no_purity():
    with pytest.raises(ValueError, match="no counts beyond"):
        mlf.fit({"H": 0, "V": 0, "D": 500, "R": 500}).report()


def test_a_recorded_calibration_is_undone_before_the_reference():
    without, with_it = coverage.perfect_gate_case(0, 15)
    assert with_it < 0.07 < without


def test_the_terms_that_a_preparation_error_invents_lie_within_the_systematic():
    tilt = Operator(RXGate(0.04)).tensor(RXGate(0.04))
    runs = [
        oracle.probabilities(Choi(each @ tilt).data, 2)
        for each in (Operator(CZGate()), Operator(np.eye(4)))
    ]
    fit = mlf.fit(mlf.load(runs[0], shots=10**6), reference=mlf.load(runs[1], shots=10**6))
    terms = fit.error_terms("cz")
    assert terms.value.abs().max() == pytest.approx(0.01, rel=0.02)
    assert (terms.value.abs() <= terms.systematic + 1e-9).all()
    assert "systematic" not in mlf.fit(runs[0]).error_terms("cz")
    legend = fit.plot("cz", "errors").axes[0].get_legend()
    assert any("systematic" in text.get_text() for text in legend.get_texts())


@pytest.mark.parametrize("label", ["00", None])
def test_a_stale_calibration_makes_no_entanglement(label):
    assert coverage.stale_case((0, (label, 0, 10_000, 0.02)), 40) <= 0.05


def test_a_wandering_pump_widens_the_intervals_and_says_by_how_much():
    covered, wide, warned = coverage.photon_case((0, ("pump wanders by 3%", True, 10**5)), 30)
    _, narrow, false_alarms = coverage.photon_case((0, ("none", True, 10**5)), 30)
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


def test_the_bootstrap_warns_of_a_bias_beyond_its_spread():
    truth = Truth.random(4, noise=0.2)
    with pytest.warns(mlf.TomographyWarning, match="biased by about"):
        mlf.fit(truth.sample(1000).data()).bootstrap(entropy, 50, 0)
    sound = mlf.fit(oracle.simulate(oracle.noisy_state(1, 0.5)[1], 2000)).bootstrap(entropy, 50, 0)
    assert sound.mean() == pytest.approx(entropy(DensityMatrix(np.diag([0.75, 0.25]))), abs=0.03)


def test_a_large_cat_state_gets_its_fidelity_and_a_rank_says_what_it_assumes():
    cat, rng = StreamedCat(9), np.random.default_rng(0)
    labels = ["Z" * 9, *oracle.labels("XY", 9)]
    digits = np.array([["ZXY".index(letter) for letter in label] for label in labels])
    shots = cat._outcomes(digits, np.arange(9)[::-1], 200, rng)
    counts = {
        label: np.bincount(own, minlength=512) for label, own in zip(labels, shots, strict=True)
    }
    with pytest.warns(mlf.TomographyWarning, match="incomplete"):
        fit = mlf.fit(counts, rank=1)
    row = fit.report(cat.vector).loc["fidelity"]
    assert row.value == pytest.approx(fit.unbiased_fidelity(cat.vector).n)
    assert row.low < cat.fidelity < row.high and "assuming white noise" in repr(fit)


def test_pauli_expectations_of_a_vector():
    state = random_statevector(8, seed=0)
    for label in oracle.labels("IXYZ", 3):
        flips, phases = (
            int("".join("01"[each in kind] for each in label), 2) for kind in ("XY", "ZY")
        )
        found = expectations_with_flips(state.data, flips)[phases]
        assert found == pytest.approx(state.expectation_value(Pauli(label)).real)


def test_what_a_table_or_a_calibration_rules_out_is_named():
    rows = [{"round": k, "basis": axis, "0": 5, "1": 5} for k in (0, 1, None) for axis in "XYZ"]
    with pytest.raises(ValueError, match="has no round"):
        mlf.load(rows)
    readout = mlf.Readout([[[0.99, 0.01], [0.01, 0.99]]], 4000, excited=0.05)
    with pytest.warns(mlf.TomographyWarning, match="check excited="):
        fit = mlf.fit(rows[:6], readout=readout)
    assert fit.bootstrap(lambda state: state, 20, 0).shape == (20, 2, 2)
