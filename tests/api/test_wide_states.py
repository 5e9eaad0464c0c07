"""Observables, purities and fidelities as sums over shots, from random settings or any others."""

import json
import pickle
from itertools import combinations, product
from math import comb

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from qiskit.quantum_info import Pauli, SparsePauliOp, random_statevector

import qiskit_mlfast as mlf
from qiskit_mlfast._cli.main import main
from tests import oracle
from tests.cases import CROSSTALK, PROCESS, READOUT
from tests.simulation.direct import chain
from tests.simulation.randomized import NoisyState, coverage, noisy_state, randomized_trials

NUMBERS = ["value", "low", "high"]
PURE, STATE = oracle.noisy_state(3, 0.2)
COMPLETE = oracle.simulate(STATE)
ENERGY = SparsePauliOp(["ZZI", "IZZ", "ZIZ", "IXY", "IIY", "III"], [1, -0.5, 2, 0.7, 1, 3])


def drawn(size=3, settings=25, shots=6, seed=0, kind="random", **more):
    return noisy_state(kind, size).counts(settings, shots, np.random.default_rng(seed), **more)


def each_shot(counts, readout=None):
    """Pairs of a setting and the signs of its qubits, both with qubit 0 last."""
    for label, row in counts.items():
        matrices = [np.eye(2)] * len(label) if readout is None else readout[::-1]
        signs = [np.array([1, -1]) @ np.linalg.inv(each) for each in matrices]
        for outcome in np.repeat(np.arange(len(row)), row):
            bits = format(outcome, f"0{len(label)}b")
            yield label, [sign[int(bit)] for sign, bit in zip(signs, bits, strict=True)]


def scores(shots, pauli):
    acts = [place for place, letter in enumerate(pauli) if letter != "I"]
    measuring = (signs for label, signs in shots if all(label[q] == pauli[q] for q in acts))
    return [np.prod([signs[q] for q in acts]) for signs in measuring]


def slow_purity(shots, size):
    """The estimate as its docstring defines it, by a loop over all the pairs of shots."""
    sums = np.zeros((size + 1, 2))
    for pauli in product("IXYZ", repeat=size):
        pairs = [2 * a * b for a, b in combinations(scores(shots, pauli), 2)]
        weight = size - pauli.count("I")
        sums[weight] += np.array([sum(pairs), 2 * len(pairs)]) / (2 * len(pairs) + 2 * 3**weight)
    return sum(comb(size, w) * 3**w * a / b for w, (a, b) in enumerate(sums)) / 2**size


def as_shadow(counts):
    shots = list(each_shot(counts))
    return {
        "bits": np.array([signs[::-1] for _, signs in shots]) < 0,
        "recipes": np.array([["XYZ".index(axis) for axis in label[::-1]] for label, _ in shots]),
    }


def bar(table, row=0):
    return (table.value.iloc[row] - table.low.iloc[row]) / 1.959964


@pytest.mark.parametrize("readout", [None, READOUT[:3]])
def test_a_term_is_the_mean_over_the_shots_that_measure_it(readout):
    counts, labels = drawn(settings=60), ["IIY", "XIZ", "-YZI"]
    table, shots = (
        mlf.direct_expectations(counts, labels, readout),
        list(each_shot(counts, readout)),
    )
    means = [np.mean(scores(shots, label[-3:])) * (-1) ** (len(label) - 3) for label in labels]
    assert list(table.index) == labels and list(table) == NUMBERS
    assert_allclose(table.value, means)


def test_terms_and_sums_of_complete_data_are_the_fits():
    table = mlf.direct_expectations(COMPLETE, {"term": Pauli("XIY"), "energy": ENERGY})
    found = [mlf.fit(COMPLETE).expectation(each) for each in ("XIY", ENERGY)]
    assert_allclose(table.value, [each.n for each in found])
    assert_allclose([bar(table, 0), bar(table, 1)], [each.s for each in found], rtol=0.01)


def test_a_sum_holds_the_covariance_of_terms_that_share_shots():
    counts = {"ZZ": {"00": 5000, "11": 5000}}
    sums = {name: SparsePauliOp(["ZI", "IZ"], [1, sign]) for name, sign in [("+", 1), ("-", -1)]}
    table = mlf.direct_expectations(counts, sums)
    assert bar(table, 0) == pytest.approx(0.02, rel=0.01) and 0 < bar(table, 1) < 0.0002


def test_the_calibrations_noise_is_that_of_the_delta_method():
    counts, matrices = drawn(settings=60, shots=200), np.array(READOUT[:3])
    for figure in (
        lambda readout: mlf.direct_expectations(counts, [ENERGY], readout),
        lambda readout: mlf.direct_purity(
            drawn(3, 60, 50, 1, readout=matrices), None, readout, randomized=True
        ),
    ):
        exact, variance = figure(matrices), 0.0
        for qubit, true in product(range(3), range(2)):
            moved = matrices.copy()
            moved[qubit, :, true] += [-1e-6, 1e-6]
            slope = (figure(moved).value.iloc[0] - exact.value.iloc[0]) / 1e-6
            variance += slope**2 * matrices[qubit, :, true].prod() / 2000
        added = bar(figure(mlf.Readout(matrices, 2000))) ** 2 - bar(exact) ** 2
        assert added == pytest.approx(variance, rel=0.03)


def test_a_term_that_no_setting_measured_is_nan_with_a_note():
    wide = {"Z" * 300: {"0" * 300: 90, "1" + "0" * 299: 10}}
    z, x = "Z" + "I" * 299, "X" + "I" * 299
    table = mlf.direct_expectations(wide, {"z": z, "x": x, "both": SparsePauliOp([z, x])})
    assert table.value["z"] == pytest.approx(0.8) and table.value[1:].isna().all()
    assert table.note.str.startswith("no setting measured").tolist() == [False, True, True]


def test_other_kinds_of_pauli_data():
    rows = [{"pauli": "Z" * 30, "expectation": 0.5, "stderr": 0.03}]
    rows.append({"pauli": "X" * 30, "expectation": 0.25, "stderr": 0.04})
    table = mlf.direct_expectations(rows, [SparsePauliOp(["Z" * 30, "X" * 30]), "Y" * 30])
    assert table.value[0] == 0.75 and bar(table) == pytest.approx(0.05)
    assert np.isnan(table.value["Y" * 30])
    photons = {"H": 900, "V": 100, "D": 600, "A": 400, "R": 500, "L": 500}
    for source, label, readout in [
        (photons, "X", None),
        (COMPLETE, "XIY", np.kron(CROSSTALK, np.eye(2))),
    ]:
        fit = mlf.fit(source, readout=readout)
        table, found = mlf.direct_expectations(source, [label], readout), fit.expectation(label)
        assert_allclose([table.value[label], bar(table)], [found.n, found.s])
        purity = mlf.direct_purity(source, None, readout).iloc[0]
        assert_allclose(purity, fit.report().loc["purity", NUMBERS].astype(float))
    table = mlf.direct_expectations({"Z": {"0": 0.75, "1": 0.25}}, "Z")
    assert table.value["Z"] == 0.5 and "shots" in table.note["Z"]


@pytest.mark.parametrize(
    ("observables", "message"),
    [
        (["ZZ"], "has 2 qubits, and the data 3"),
        (["ZAZ"], "must be a label over"),
        ({"m": np.eye(8)}, "from_operator"),
        ([SparsePauliOp("XYZ", 1j)], "Hermitian"),
        ([], "no observables"),
        (3, "must be a list"),
    ],
)
def test_bad_observables_are_refused(observables, message):
    with pytest.raises(ValueError, match=message):
        mlf.direct_expectations(COMPLETE, observables)


@pytest.mark.parametrize("readout", [None, READOUT[:3]])
@pytest.mark.parametrize("shots", [1, 6])
def test_a_purity_from_random_settings_is_its_formula(shots, readout):
    counts = drawn(settings=40, shots=shots)
    table = mlf.direct_purity(counts, None, readout, randomized=True)
    assert table.value.iloc[0] == pytest.approx(slow_purity(list(each_shot(counts, readout)), 3))
    assert table.value.iloc[1] == pytest.approx(-np.log2(table.value.iloc[0]))
    assert table.index.names == ["key", "figure"]
    assert list(table.index) == [((0, 1, 2), "purity"), ((0, 1, 2), "entropy")]


@pytest.mark.parametrize("readout", [None, mlf.Readout(READOUT[:3], 1000)])
def test_a_complete_subsystem_has_the_purity_of_its_report(readout):
    counts, groups = drawn(settings=60, shots=100), [(2, 0), (1,)]
    table, report = (
        mlf.direct_purity(counts, groups, readout),
        mlf.fit_many(counts, groups, readout=readout).report(),
    )
    for group in groups:
        assert_allclose(
            table.loc[[(group, "purity")]], report.loc[[(group, "purity")], NUMBERS], rtol=1e-6
        )


def test_a_subsystem_is_the_same_however_it_is_read():
    counts, subsystem = drawn(6, 300, 5), (5, 0, 3, 2, 1)
    table = mlf.direct_purity(counts, [subsystem], randomized=True)
    shadow, turned = as_shadow(counts), {label[::-1]: row for label, row in counts.items()}
    signed = {
        " ".join("-" * (k % 2) + axis for axis in label): row[:: 1 - 2 * (k % 2)]
        for k, (label, row) in enumerate(counts.items())
    }
    for source, options in [
        (shadow, {}),
        (shadow | {"bits": 1 - 2 * shadow["bits"]}, {}),
        (pickle.loads(pickle.dumps(mlf.load(counts))), {}),
        (turned, {"label_order": "q0-left"}),
        (signed, {}),
    ]:
        assert_frame_equal(
            mlf.direct_purity(source, [subsystem], randomized=True, **options), table
        )
    assert_allclose(mlf.direct_purity(counts, randomized=True, qubits=subsystem), table)


def test_missing_settings_need_the_word_that_they_are_random_and_the_word_is_tested():
    with pytest.raises(
        ValueError, match=r"\(0, 1, 2, 3, 4\): only .* of this subsystem's 243 .* randomized=True"
    ):
        mlf.direct_purity(drawn(5, 100))
    copied = {label[:-1] + label[0]: row for label, row in drawn(6, 200).items()}
    for counts in (drawn(6, 200, letters=[0.6, 0.2, 0.2]), copied):
        with pytest.warns(mlf.TomographyWarning, match="plainly not uniformly random"):
            mlf.direct_purity(counts, randomized=True)


def test_too_few_settings_give_a_note_in_place_of_an_interval():
    table = mlf.direct_purity(drawn(10, 100, 50, kind="product"), randomized=True)
    assert table.low.isna().all() and table.note.str.contains("of the 256 needed").all()
    table = mlf.direct_purity(drawn(8, 10, 1), randomized=True)
    assert table.value.isna().all() and table.note.str.contains("too few shots").all()


def test_other_refusals():
    wide = {"Z" * 13: {"0" * 13: 5}}
    for call, message in [
        (lambda: mlf.direct_purity(wide), "up to 12 qubits, not 13"),
        (lambda: mlf.direct_purity(wide, [(0, 13)]), "each subsystem must be a tuple"),
        (lambda: mlf.direct_purity(PROCESS), "of a gate"),
        (lambda: mlf.direct_expectations(PROCESS, ["Z"]), "of a gate"),
        (lambda: mlf.direct_purity({"Z": {"0": 9}, 0.5: {"0": 9}}), "parity scan"),
        (lambda: mlf.direct_fidelity(COMPLETE, PURE, up_to_z=True), "for a parity scan"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()


def test_a_selection_keeps_the_numbers_of_the_qubits():
    counts = {label[:2] + "Z" + label[2]: {} for label in COMPLETE}
    for label, outcomes in COMPLETE.items():
        for bits, count in outcomes.items():
            counts[label[:2] + "Z" + label[2]] |= {bits[:2] + h + bits[2]: count for h in "01"}
    table = mlf.direct_purity(counts, [(0, 3)], select={1: 0})
    assert_allclose(table[NUMBERS][:2], mlf.direct_purity(COMPLETE, [(0, 2)]))
    assert table.value[(0, 3), "kept"] == 0.5 and "conditional" in table.note.iloc[0]
    table = mlf.direct_expectations(counts, ["XIY"], select={1: 0})
    assert_allclose(table.value, [mlf.fit(COMPLETE).expectation("XIY").n, 0.5])
    with pytest.raises(ValueError, match="select fixes the qubit 1"):
        mlf.direct_purity(counts, [(0, 1)], select={1: 0})


def test_rounds_that_drift_widen_every_sum():
    labels, rng = list(drawn(4, 90)), np.random.default_rng(0)
    states = [NoisyState("product", 4, noise) for noise in (1, 5, 15, 30)]
    tables = [state.counts(3000, 5, rng) for state in states]
    rows = [
        {"measure": label, "round": turn, "counts": table[label]}
        for turn, table in enumerate(tables)
        for label in labels
    ]
    summed = {label: sum(table[label] for table in tables) for label in labels}
    for figure in (
        lambda source: mlf.direct_expectations(source, [SparsePauliOp(["ZZII", "IIIZ"])]),
        lambda source: mlf.direct_purity(source, randomized=True),
    ):
        with pytest.warns(mlf.TomographyWarning, match="the 4 rounds differ"):
            table = figure(rows)
        assert table.value.iloc[0] == pytest.approx(figure(summed).value.iloc[0])
        assert bar(table) > 3 * bar(figure(summed)) and "widened" in table.note.iloc[0]


def test_pooled_sources_each_undo_their_own_readout():
    state, rng, bad = noisy_state("random", 4), np.random.default_rng(0), [[0.8, 0.1], [0.2, 0.9]]
    readouts = [np.array([np.eye(2)] * 4), np.array([bad] * 4)]
    sources = [mlf.load(state.counts(60, 20_000, rng, each), readout=each) for each in readouts]
    purity = mlf.direct_purity(sources, None, True, randomized=True).iloc[0]
    assert purity.low < state.purity < purity.high and abs(purity.value - state.purity) < 0.1
    table = mlf.direct_expectations(sources, ["IXYI"], True)
    assert abs(table.value.iloc[0] - state.expectation("IXYI")) < 3 * bar(table) < 0.02


@pytest.mark.parametrize(
    ("kind", "size", "shots"), [("random", 7, 200), ("GHZ", 6, 100), ("GHZ", 5, 1)]
)
def test_a_fidelity_from_random_settings(kind, size, shots):
    state = noisy_state(kind, size, 8)
    counts = state.counts(300, shots, np.random.default_rng(0))
    table = mlf.direct_fidelity(counts, state.target, randomized=True)
    assert abs(table.value.iloc[0] - state.fidelity) < 3 * bar(table) < (0.1 if shots > 1 else 0.6)
    with pytest.raises(ValueError, match="pass randomized=True"):
        mlf.direct_fidelity(counts, state.target)


def test_random_settings_that_cannot_support_a_target_are_refused():
    rng = np.random.default_rng(0)
    for size, message in [
        (10, "cannot support this target.* needs about"),
        (40, "all but never"),
    ]:
        shadow = {
            "bits": rng.integers(2, size=(300, size)),
            "recipes": rng.integers(3, size=(300, size)),
        }
        with pytest.raises(ValueError, match=message):
            mlf.direct_fidelity(shadow, "ghz", randomized=True)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("figure", "case"),
    [
        ("purity", ("GHZ", 5, 150, 100, True)),
        ("purity", ("random", 4, 400, 1, False)),
        ("expectations", ("random", 4, 300, 5, True)),
    ],
)
def test_fresh_draws_are_unbiased_and_covered(figure, case):
    truths, rows, warned = randomized_trials(case, 100, figure)
    errors = rows[..., 0] - truths
    assert (np.abs(np.nanmean(errors, axis=0)) < 0.35 * np.nanstd(errors, axis=0)).all()
    assert coverage(truths, rows).min() >= 0.88 and not warned


def parities(size, angles, amplitude=0.8, phase=0.0, error=0.01):
    values = [0.9, *(amplitude * np.cos(size * np.array(angles) - phase))]
    return pd.DataFrame({"angle": ["Z", *angles], "parity": values, "stderr": error})


def test_a_table_of_parities_with_a_free_phase(tmp_path):
    table, ghz = parities(20, np.arange(42) * np.pi / 42, phase=2.0), chain("GHZ", 20)
    found = mlf.direct_fidelity(table, ghz, up_to_z=True)
    coherence = 0.8 * np.cos(2)
    assert_allclose(found.value, [0.45 + coherence / 2, 0.9, coherence, 0.85, 2], atol=1e-5)
    assert_allclose(
        [bar(found, k) for k in (1, 2, 4)], [0.01, 0.01 / 21**0.5, 0.0125 / 21**0.5], 1e-3
    )
    mlf.load(table).save(path := tmp_path / "scan.json")
    table.to_csv(tmp_path / "scan.csv", index=False)
    for source in (path, tmp_path / "scan.csv", pickle.loads(pickle.dumps(mlf.load(path)))):
        assert_frame_equal(mlf.direct_fidelity(source, ghz, up_to_z=True), found)
    assert json.loads(path.read_text())["version"] == 6
    for call, message in [
        (lambda: mlf.direct_fidelity(table, "ghz"), "does not say how many qubits"),
        (lambda: mlf.direct_fidelity(table[1:], ghz), "needs the population"),
        (lambda: mlf.direct_fidelity(table, random_statevector(8, 0)), "'ghz' alone"),
        (lambda: mlf.fit(table), "a parity scan gives"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()
    with pytest.warns(mlf.TomographyWarning, match="no state explains"):
        mlf.direct_fidelity(table, chain("GHZ", 19))
    with pytest.warns(mlf.TomographyWarning, match="repeats of a setting disagree"):
        both = [table, parities(20, np.arange(42) * np.pi / 42, 0.6, 2.0)]
        assert bar(mlf.direct_fidelity(both, ghz), 2) > 3 * bar(found, 2)


def test_the_phase_of_a_scan_is_that_of_the_state():
    vector = np.zeros(8, complex)
    vector[[0, 7]] = np.array([1, np.exp(0.7j)]) / 2**0.5
    scan = {"Z": [5000, 0, 0, 0, 0, 0, 0, 5000]}
    for angle in np.arange(4) * np.pi / 4:
        turn = np.array([[1, np.exp(-1j * angle)], [1, -np.exp(-1j * angle)]]) / 2**0.5
        chances = np.abs(np.kron(turn, np.kron(turn, turn)) @ vector) ** 2
        scan[angle] = np.rint(1e5 * chances).astype(int)
    found = mlf.direct_fidelity(scan, up_to_z=True).value
    assert_allclose(
        found[["fidelity", "fidelity_up_to_z", "phase"]], [np.cos(0.35) ** 2, 1, 0.7], 1e-3
    )


def test_part_of_a_period_needs_the_word_that_it_is_a_sinusoid():
    table, ghz = parities(12, np.linspace(0, 0.3, 7), phase=-1.0), chain("GHZ", 12)
    with pytest.raises(ValueError, match="sinusoid=True"):
        mlf.direct_fidelity(table, ghz)
    found = mlf.direct_fidelity(table, ghz, up_to_z=True, sinusoid=True).value
    assert_allclose(found[["fidelity_up_to_z", "phase"]], [0.85, -1], atol=1e-4)
    with pytest.raises(ValueError, match="up_to_z needs"):
        mlf.direct_fidelity(parities(12, np.arange(1, 13) * np.pi / 12), ghz, up_to_z=True)
    angles = np.arange(26) * np.pi / 26
    table = parities(12, angles, 0.4).assign(parity=[0.6, *(0.4 * np.cos(12 * angles) + 0.3)])
    with pytest.warns(mlf.TomographyWarning, match="departs from a sinusoid"):
        mlf.direct_fidelity(table, ghz, sinusoid=True)


@pytest.mark.parametrize("amplitude", [0.0, 0.05, 0.6])
def test_a_free_phase_does_not_flatter_a_weak_coherence(amplitude):
    rng, covered, ghz = np.random.default_rng(0), [], chain("GHZ", 4)
    for _ in range(100):
        table = parities(4, np.linspace(0, 0.8, 6), amplitude, 1.0, [1e-4, *[0.05] * 6])
        table["parity"] += rng.normal(0, table.stderr)
        found = mlf.direct_fidelity(table, ghz, up_to_z=True, sinusoid=True)[3:]
        truths = np.array([0.45 + amplitude / 2, 1.0])
        covered.append((found.low <= truths) & (truths <= found.high))
    assert np.mean(covered, axis=0)[: 1 + bool(amplitude)].min() >= 0.9


def test_the_commands(tmp_path, capsys):
    counts = drawn(5, 200, 50)
    mlf.load(counts).save(path := str(tmp_path / "counts.json"))

    def printed(*arguments):
        assert main([arguments[0], path, "--json", *arguments[1:]]) == 0
        return json.loads(capsys.readouterr().out)

    report = printed("expectations", "--observables", "IIIZX,E=-0.5*Z0Y4+2X1-1")["report"]
    observables = {"IIIZX": "IIIZX", "E": SparsePauliOp(["YIIIZ", "IIIXI", "IIIII"], [-0.5, 2, -1])}
    table = mlf.direct_expectations(counts, observables)
    assert_allclose([[report[name][key] for key in NUMBERS] for name in observables], table)
    rows = printed("purity", "--subsystems", "0,1;0,1,2,3,4", "--randomized")
    table = mlf.direct_purity(counts, [(0, 1), tuple(range(5))], randomized=True)
    assert_allclose([[row[key] for key in NUMBERS] for row in rows], table)
    np.save(target := tmp_path / "target.npy", vector := noisy_state("random", 5).target.data)
    row = printed("fidelity", "--target", str(target), "--randomized")["report"]["fidelity"]
    assert row["value"] == pytest.approx(
        mlf.direct_fidelity(counts, vector, randomized=True).value.iloc[0]
    )
    for text in ("Z0Z0", "Z7", "ZZ+", "Z0 Z1+q", "IIIZXZ0"):
        assert main(["expectations", path, "--observables", text]) == 1


def test_a_blank_error_is_unknown_and_not_zero():
    table = parities(2, [0, np.pi / 2], error=[None, 0.01, 0.01])
    found = mlf.direct_fidelity(table, chain("GHZ", 2))
    assert found.low.isna().all() and found.note.str.contains("for every value").all()
    rows = pd.DataFrame({"pauli": ["X", "Z"], "expectation": 0.5, "stderr": [0.1, None]})
    assert mlf.direct_expectations(rows, ["X", "Z"]).low.isna().tolist() == [False, True]


def test_a_narrow_scan_that_barely_fixes_the_phase_is_covered():
    rng, covered = np.random.default_rng(0), []
    for _ in range(100):
        table = parities(4, [-0.03, 0, 0.03], 0.3, 0.1, [0.01, 0.05, 0.05, 0.05])
        table["parity"] += rng.normal(0, table.stderr)
        row = mlf.direct_fidelity(table, chain("GHZ", 4), up_to_z=True, sinusoid=True).iloc[3]
        covered.append(row.low <= 0.6 <= row.high)
    assert np.mean(covered) >= 0.92
