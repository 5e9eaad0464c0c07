"""Repeats are compared before they are added, in every model of noise."""

import io
import json
import pickle
from itertools import combinations

import numpy as np
import pytest
from numpy.testing import assert_allclose
from qiskit_experiments.framework import ExperimentDecoder, ExperimentEncoder
from scipy.stats import chi2_contingency, norm, t

import qiskit_mlfast as mlf
from qiskit_mlfast._uncertainty.blocks import compare_counts
from tests import oracle

EVEN = {"X": [500, 500], "Y": [500, 500]}
FIRST, SECOND = EVEN | {"Z": [990, 10]}, EVEN | {"Z": [500, 500]}
DISAGREE = "the repeats of a setting disagree"
STUDENT = t.ppf(0.975, 1) / norm.ppf(0.975)
PHOTONS = {"H": 8000, "V": 2000, "D": 6000, "A": 4000, "R": 5000, "L": 5000}


def table(text):
    return io.StringIO(text.replace(" ", "\n"))


def paulis(z):
    return [
        {"pauli": p, "expectation": x, "stderr": 0.01}
        for p, x in zip("XYZ", (0, 0, z), strict=True)
    ]


SOURCES = {
    "counts": lambda: [FIRST, SECOND],
    "a wide table": lambda: table("basis,0,1 X,500,500 Y,500,500 Z,990,10 Z,500,500"),
    "a long table": lambda: table(
        "basis,outcome,count X,0,5 X,1,5 Y,0,5 Y,1,5 Z,0,990 Z,0,500 Z,1,10 Z,1,500"
    ),
    "probabilities": lambda: table("basis,P1,shots X,.5,1000 Y,.5,1000 Z,.01,1000 Z,.5,1000"),
    "expectations": lambda: [paulis(0.98), paulis(0.0)],
    "projectors": lambda: [
        dict.fromkeys("DARL", 500) | {"H": 990, "V": 10},
        dict.fromkeys("HVDARL", 500),
    ],
    "rates with errors": lambda: table(
        "projector,rate,stderr H,990,9 V,10,9 D,500,9 A,500,9 R,500,9 L,500,9 "
        "H,500,9 V,500,9 D,500,9 A,500,9 R,500,9 L,500,9"
    ),
}


@pytest.mark.parametrize("make", SOURCES.values(), ids=SOURCES)
def test_repeats_that_disagree_warn_fail_the_fit_test_and_widen_the_bar(make, tmp_path):
    data = mlf.load(make())
    data.save(tmp_path / "saved.json")
    decoded = json.loads(json.dumps(data, cls=ExperimentEncoder), cls=ExperimentDecoder)
    for source in [
        make(),
        [data],
        tmp_path / "saved.json",
        pickle.loads(pickle.dumps(data)),
        decoded,
    ]:
        with pytest.warns(mlf.TomographyWarning, match=rf"{DISAGREE}.*\([ZHV] in .* against "):
            fit = pickle.loads(pickle.dumps(mlf.fit(source)))
        # Two runs at 0.98 and 0 have a mean of 0.49, with a standard error of 0.49.
        assert fit.expectation("Z").n == pytest.approx(0.49, abs=1e-6)
        assert fit.expectation("Z").s == pytest.approx(0.49 * STUDENT, rel=0.01)
        assert fit.goodness_of_fit().pvalue < 1e-9
    assert "widened" in fit.report("0").loc["fidelity", "note"]
    assert fit.stderr[0, 0].real > 1
    assert np.std(fit.bootstrap(lambda state: state.data[0, 0].real, samples=19, seed=0)) > 0.05
    with pytest.warns(mlf.TomographyWarning, match=DISAGREE):
        assert mlf.direct_fidelity(make(), "0").loc["fidelity", "low"] < 0.5


def test_the_warning_names_the_worst_setting_and_its_sources(tmp_path):
    for name, counts in [
        ("monday", FIRST),
        ("tuesday", FIRST | {"X": [505, 495]}),
        ("friday", SECOND),
    ]:
        mlf.load(counts).save(tmp_path / f"{name}.json")
    with pytest.warns(mlf.TomographyWarning, match=r"\(Z in .*monday.json against .*friday.json\)"):
        mlf.fit([tmp_path / f"{name}.json" for name in ("monday", "tuesday", "friday")])
    pulses = table("pulse,0,1 I,250,750 X90,650,350 Y90,200,800 I,1000,0 X180,0,1000")
    with pytest.warns(mlf.TomographyWarning) as caught:
        mlf.fit(pulses)
    assert "line 2 with 'I' against line 5 with 'I'" in str(caught[0].message)


def test_repeats_that_agree_give_just_what_their_sum_gives():
    state = oracle.noisy_state(2)[1]
    data = mlf.load([oracle.simulate(state, shots, seed=shots) for shots in (20, 300, 5000)])
    apart, added = mlf.fit(data), mlf.fit(data.to_dict())
    assert apart.report("bell").equals(added.report("bell"))
    assert apart.goodness_of_fit() == added.goodness_of_fit()


def test_a_long_table_may_leave_out_what_never_occurred():
    rows = "X,0,500 X,1,500 Y,0,500 Y,1,500 Z,0,50 Z,0,9000 Z,1,90 Z,0,9000 Z,1,100"
    assert mlf.fit(table(f"basis,outcome,count {rows}")).expectation("Z").s < 0.002


def test_a_brighter_repeat_agrees_unless_it_lacks_projectors():
    brighter = {token: 3 * count for token, count in PHOTONS.items()}
    assert mlf.fit([PHOTONS, brighter]).expectation("Z").s < 0.005
    with pytest.warns(mlf.TomographyWarning) as caught:
        mlf.fit([PHOTONS, {"H": 24000, "V": 6000}])
    assert DISAGREE in str(caught[0].message)


def test_the_repeats_of_a_photon_that_is_kept_are_compared():
    other = PHOTONS | {"H": 2000, "V": 8000}
    runs = [{a + b: n for a in "HV" for b, n in each.items()} for each in (PHOTONS, other)]
    with pytest.warns(mlf.TomographyWarning, match=DISAGREE):
        assert mlf.fit(runs, qubits=[0]).expectation("Z").s == pytest.approx(
            0.6 * STUDENT, rel=0.01
        )


def test_settings_that_only_fewer_qubits_make_alike_are_no_repeats(tmp_path):
    gate = oracle.simulate(oracle.noisy_gate(2)[1], 5000, inputs=2, preparations="01+-rl")
    data = mlf.load(gate, qubits=[0])
    data.save(tmp_path / "part.json")
    for source in [data, [data], tmp_path / "part.json"]:
        assert mlf.fit(source).stderr.real.max() < 0.01


def test_sources_are_compared_after_each_ones_correction():
    def day(error, z):
        zeros = round(5000 * (1 + z * (1 - 2 * error)))
        matrix = [[1 - error, error], [error, 1 - error]]
        return mlf.load(EVEN | {"Z": [zeros, 10000 - zeros]}, readout=mlf.Readout([matrix], 10000))

    assert mlf.fit([day(0.01, 0.9), day(0.1, 0.9)], readout=True).expectation("Z").s < 0.01
    # These read the same counts.
    with pytest.warns(mlf.TomographyWarning, match=r"\(Z in source 1 against source 2\)"):
        fit = mlf.fit([day(0, 0.72), day(0.1, 0.9)], readout=True)
    assert fit.expectation("Z").s == pytest.approx(0.09 * STUDENT, rel=0.01)


def wide_run(seed, ones=0.1, width=15):
    rng = np.random.default_rng(seed)
    labels = ["".join(row) for row in np.random.default_rng(0).choice([*"XYZ"], (90, width))]
    chances = np.r_[ones, [0.3] * (width - 1)]
    return {label: (rng.random((200, width)) < chances) * 1 for label in labels}


def test_only_the_groups_that_changed_are_named_and_each_is_its_own_fit():
    pairs = list(combinations(range(4), 2))
    runs = [wide_run(1, 0.3), wide_run(2, 0.45)]
    with pytest.warns(mlf.TomographyWarning, match=rf"\(0, 1\): {DISAGREE}.*\(0, 2\), \(0, 3\)$"):
        fits = mlf.fit_many(runs, pairs)
    with pytest.warns(mlf.TomographyWarning, match=DISAGREE):
        changed = mlf.fit(runs, qubits=[0, 2])
    assert_allclose(fits[0, 2].stderr, changed.stderr)
    assert_allclose(fits[1, 2].stderr, mlf.fit(runs, qubits=[1, 2]).stderr)


def test_a_sweep_allows_for_the_number_of_its_tests():
    # Alone, a difference of 3.9 bars is unlikely. Among 100 keys it is not.
    odd = [{"Z": [500, 500]}, EVEN | {"Z": [587, 413]}]
    with pytest.warns(mlf.TomographyWarning, match=DISAGREE):
        mlf.fit(odd)
    assert len(mlf.fit_many({0: odd} | dict.fromkeys(range(1, 100), (SECOND, SECOND)))) == 100


def test_wide_repeats_are_compared_by_their_scores():
    def run(share, shots=1000):
        bits = np.zeros((shots, 40), int)
        bits[: round(share * shots), 7] = 1
        return {"Z" * 40: bits}

    agreeing = mlf.direct_fidelity([run(0.3), run(0.32)], "0" * 40).loc["fidelity"]
    assert agreeing.high - agreeing.low < 0.05
    with pytest.warns(mlf.TomographyWarning, match="in source 1 against source 2"):
        differing = mlf.direct_fidelity([run(0.3), run(0.45)], "0" * 40).loc["fidelity"]
    assert differing.value - differing.low == pytest.approx(0.075 * t.ppf(0.975, 1))


def test_one_setting_is_judged_as_a_contingency_table():
    counts = np.array([[300, 50], [560, 130], [140, 40]])
    pvalues = [chi2_contingency(counts, lambda_=kind).pvalue for kind in (1, 0)]
    assert compare_counts(counts[:, None]).chances[0] == pytest.approx(max(pvalues))


@pytest.mark.parametrize("shots", [(20, 20), (20, 10_000), (1000, 1000), (20,) * 30])
@pytest.mark.parametrize(
    "chances", [(0.5, 0.5), (0.99, 0.01), (0.999, 0.001), (0.49, 0.01, 0.01, 0.49)]
)
def test_sound_repeats_seldom_disagree(shots, chances):
    rng = np.random.default_rng(0)
    counts = np.array([rng.multinomial(n, chances, (1500, 9)) for n in shots])
    assert np.mean(compare_counts(counts).chance < 1e-3) < 0.005


@pytest.mark.parametrize(("settings", "rare"), [(243, []), (27, [0.004] * 6)])
def test_a_difference_of_015_is_found_among_many_settings(settings, rare):
    half, rng = (1 - sum(rare)) / 2, np.random.default_rng(0)
    counts = rng.multinomial(1000, [half, half, *rare], (2, 2000, settings))
    counts[1, :, 7] = rng.multinomial(1000, [half + 0.15, half - 0.15, *rare], 2000)
    assert np.mean(compare_counts(counts).chance < 1e-3) > 0.95


def ghz_scan(width, angles, written, shots=2000):
    rng, outcomes = np.random.default_rng(0), np.arange(2**width)
    signs = 1 - 2 * (np.bitwise_count(outcomes) % 2).astype(int)
    scan = {"Z": {"0" * width: shots // 2, "1" * width: shots // 2}}
    for angle, key in zip(angles, written, strict=True):
        scan[float(key)] = rng.multinomial(shots, (1 + signs * np.cos(width * angle)) / 2**width)
    return scan


@pytest.mark.parametrize(("width", "steps"), [(2, 8), (3, 12), (3, 24), (4, 16), (5, 40)])
def test_a_parity_scan_in_units_of_pi_fails_its_fit_test(width, steps):
    turns = 2 * np.arange(steps) / steps
    assert mlf.direct_fidelity(ghz_scan(width, np.pi * turns, np.pi * turns)).value.min() > 0.98
    with pytest.raises((mlf.TomographyWarning, ValueError), match="give the angles in radians"):
        mlf.direct_fidelity(ghz_scan(width, np.pi * turns, turns))


@pytest.mark.filterwarnings("ignore::qiskit_mlfast.TomographyWarning")
@pytest.mark.parametrize("form", ["wide", "long", "expectations", "records"])
def test_a_column_of_runs_makes_the_order_of_the_rows_immaterial(form):
    cells = [(run, axis, 700 + 40 * run) for run in range(4) for axis in "XYZ"]
    rows = {
        "wide": [{"run": r, "basis": a, "0": n, "1": 1000 - n} for r, a, n in cells],
        "long": [
            {"run": r, "basis": a, "outcome": bit, "count": (n, 1000 - n)[bit]}
            for r, a, n in cells
            for bit in (0, 1)
        ],
        "expectations": [
            {"run": r, "pauli": a, "expectation": n / 500 - 1, "stderr": 0.02} for r, a, n in cells
        ],
        "records": [{"run": r, "measure": a, "counts": [n, 1000 - n]} for r, a, n in cells],
    }[form]
    shuffled = [rows[i] for i in np.random.default_rng(0).permutation(len(rows))]
    total = np.array([[1, 1 - 1j], [1 + 1j, -1]])
    bars = [mlf.fit(each).expectation(total).s for each in (rows, shuffled)]
    assert bars[0] == pytest.approx(bars[1]) and bars[0] > 0.2
