"""`compare`, against dense formulas and repeated runs."""

import json
import pickle

import numpy as np
import pandas as pd
import pytest
from qiskit import QuantumCircuit
from qiskit.circuit.library import RZZGate
from qiskit.quantum_info import Operator, pauli_basis
from scipy.stats import chi2

import qiskit_mlfast as mlf
from qiskit_mlfast._cli.main import main
from qiskit_mlfast._uncertainty import difference
from tests import oracle, photons
from tests.simulation import comparing as cases
from tests.simulation.devices import drifting_run
from tests.simulation.maps import map_result
from tests.simulation.trials import noting_warnings
from tests.simulation.truths import Truth, device_readout
from tests.simulation.twirls import TwirledDevice

STATE, OTHER = (Truth.random(2, noise="device", seed=seed) for seed in (1, 2))


def fit_of(truth, seed, shots=1000, **options):
    return mlf.fit(truth.sample(shots, seed).data(), **options)


def test_the_values_and_the_test_are_the_dense_formulas(monkeypatch):
    monkeypatch.setattr(difference, "_UNSEEN", 0.0)
    fits = fit_of(STATE, 1), fit_of(STATE, 2, 300)
    paulis = pauli_basis(2).to_matrix(array=True)[1:] / 2
    terms = [np.einsum("kij,ji->k", paulis, fit.linear).real for fit in fits]

    def covariance(fit, seed, shots):
        """Each count's effect on the terms, by finite differences of the slow twin."""
        counts, total = STATE.sample(shots, seed).data().to_dict(), 0
        whole = oracle.linear_state(counts)
        for setting, row in counts.items():
            effects = []
            for outcome in row:  # a shot moves to this outcome from all of them in proportion
                moved = {key: n * (1 - 1 / shots) + (key == outcome) for key, n in row.items()}
                change = oracle.linear_state(counts | {setting: moved}) - whole
                effects.append(np.einsum("kij,ji->k", paulis, change).real)
            total += np.transpose(effects) * list(row.values()) @ effects * shots / (shots - 1)
        return total

    noises = covariance(fits[0], 1, 1000), covariance(fits[1], 2, 300)
    d, table = terms[0] - terms[1], mlf.compare(*fits, STATE.target)
    purities = [0.25 + t @ t - c.trace() for t, c in zip(terms, noises, strict=True)]
    distance = d @ d - sum(noises).trace()
    gain = fits[0].unbiased_fidelity(STATE.target) - fits[1].unbiased_fidelity(STATE.target)
    expected = [distance, 1 - distance / sum(purities), purities[0] - purities[1], gain.n]
    assert table.value.tolist() == pytest.approx(expected, abs=1e-5)
    assert table.p.iloc[0] == pytest.approx(
        chi2.sf(d @ np.linalg.solve(sum(noises), d), 15), rel=1e-4
    )
    assert table.high.iloc[3] - table.value.iloc[3] == pytest.approx(1.96 * gain.s, rel=1e-3)
    assert list(table) == ["value", "low", "high", "p", "note"]


@pytest.mark.slow
@pytest.mark.parametrize(
    "case",
    [
        ("GHZ state", 2, (100, 10_000), None),
        ("random state", 2, (10_000, 10_000), "own calibrations"),
        ("random unitary", 1, (1000, 1000), "one reference"),
    ],
)
def test_the_same_twice_is_seldom_called_different(case):
    rejected, *covered, warned = cases.twice_case((0, case), 100)
    assert rejected <= 0.11 and min(covered) >= 0.88 and not warned


@pytest.mark.parametrize("size", [2, 5])
def test_a_shared_calibration_cancels(size):
    truth, rng = Truth.random(size, noise="device"), np.random.default_rng(0)
    matrices = device_readout(size, rng)
    data = [cases.through_readout(truth, 10**5, rng, matrices) for _ in range(2)]
    readouts = [cases.calibrated(matrices, 500, rng) for _ in range(2)]

    def table(second):
        fits = mlf.fit(data[0], readout=readouts[0]), mlf.fit(data[1], readout=second)
        return mlf.compare(*fits, truth.target)

    shared, apart = table(pickle.loads(pickle.dumps(readouts[0]))), table(readouts[1])
    assert ((shared.high - shared.low) < (apart.high - apart.low) / 5).all()
    assert min(shared.p.iloc[0], apart.p.iloc[0]) > 0.01


def test_a_shared_reference_cancels():
    gate, idle = Truth.random(1, True, "device"), Truth(Operator(np.eye(2)), "device")
    widths = []
    for seed in (7, 8):
        fits = [
            fit_of(gate, k, 10**5, reference=idle.sample(300, each).data())
            for k, each in [(1, 7), (2, seed)]
        ]
        row = mlf.compare(*fits, gate.target).iloc[3]
        widths.append(row.high - row.low)
    assert widths[0] < widths[1] / 5


def test_the_note_names_the_term_in_qiskits_order():
    base = {"XI": 0.1, "IY": 0.2, "ZZ": 0.3}
    labels = pauli_basis(2).to_labels()[1:]
    noise = dict(zip(labels, np.random.default_rng(0).normal(0, 0.014, 15), strict=True))
    first = {label: base.get(label, 0) for label in labels}
    second = {label: first[label] + noise[label] + 0.15 * (label == "ZY") for label in labels}
    table = mlf.compare(*(mlf.fit_expectations(each, variances=1e-4) for each in (first, second)))
    assert table.p.iloc[0] < 1e-6 and "differs most in ZY," in table.note.iloc[0]


def test_a_target_finds_a_coherent_error_and_a_sweep_follows_it():
    angles = (0.0, 0.1, 0.2)
    truths = [Truth(cases.CZ.compose(RZZGate(angle)), "device") for angle in angles]
    sweep = mlf.fit_many(
        {a: t.sample(2000, k).data() for k, (a, t) in enumerate(zip(angles, truths, strict=True))}
    )
    row = mlf.compare(sweep[0.1], sweep[0.0], "cz").iloc[0]
    assert row.p < 1e-4 and "the hamiltonian term ZZ" in row.note
    terms = sweep.error_terms("cz")
    course = terms.xs(("hamiltonian", "ZZ"), level=("kind", "pauli"))
    assert course.value.tolist() == pytest.approx([0, 0.05, 0.1], abs=0.015)
    pd.testing.assert_frame_equal(
        terms.loc[0.2].sort_index(), sweep[0.2].error_terms("cz").sort_index()
    )
    for name in ("hamiltonian ZZ", ("hamiltonian", "ZZ")):
        assert sweep.plot(name, "cz").axes[0].lines[0].get_ydata().tolist() == course.value.tolist()


def test_large_states_are_told_apart_by_one_term():
    truth = Truth.random(5, noise="device")
    fit = fit_of(truth, 1)
    assert mlf.compare(fit, fit_of(truth, 2)).p.iloc[0] > 0.01
    truth.probabilities = truth.probabilities_of(
        truth.matrix + Operator.from_label("IIIXI").data * 0.04 / 32
    )
    with noting_warnings():
        row = mlf.compare(fit, fit_of(truth, 2)).iloc[0]
    assert row.p < 1e-3 and "IIIXI" in row.note


def test_any_two_models_of_noise_are_compared():
    clicks = photons.sampled(photons.expected(STATE.matrix, photons.JAMES))
    assert mlf.compare(mlf.fit(clicks), fit_of(STATE, 1)).p.iloc[0] > 0.01
    table = mlf.compare(mlf.fit(clicks), fit_of(OTHER, 1), STATE.target)
    assert table.p.iloc[0] < 1e-9
    assert table.value.tolist() == pytest.approx(
        cases.true_rows(STATE.matrix, OTHER.matrix, STATE.target), abs=0.15
    )


@pytest.mark.slow
def test_drift_and_twirls_count():
    rng, truth, chances = np.random.default_rng(0), Truth.random(1, noise="device"), []
    device = TwirledDevice(mlf.FastStateTomography(_turned()))
    with noting_warnings():
        for _ in range(40):
            runs = [drifting_run(truth, "phase", "walk", 8, rng)[0] for _ in range(2)]
            twirled = [device.result(16_384, rng, 16) for _ in range(2)]
            chances.append([mlf.compare(*map(mlf.fit, each)).p.iloc[0] for each in (runs, twirled)])
    # A walk is smooth, so its rounds are less than independent; shot noise alone rejects nearly
    # all.
    assert (np.mean(np.less(chances, 0.001), axis=0) <= [0.3, 0.03]).all()


def _turned():
    circuit = QuantumCircuit(1)
    circuit.u(0.7, 0.4, 0, 0)
    return circuit


def test_incomplete_fits_are_compared_on_their_common_terms():
    first, second = (STATE.sample(1000, seed).data().to_dict() for seed in (1, 2))
    del first["XY"], second["ZZ"]
    with pytest.warns(mlf.TomographyWarning, match="incomplete"):
        fits = mlf.fit(first), mlf.fit(second)
    table = mlf.compare(*fits, "0+")
    assert "on the 13 terms" in table.note.iloc[0] and table.p.iloc[0] > 0.01
    assert table.value.isna().tolist() == [False, True, True, False]


def test_unknown_noise_leaves_values_without_a_test():
    table = mlf.compare(mlf.fit(oracle.probabilities(STATE.matrix)), fit_of(OTHER, 1))
    assert table.p.isna().all() and table.note.str.contains("shots=").all()
    assert table.value.iloc[0] == pytest.approx(
        np.linalg.norm(STATE.matrix - OTHER.matrix) ** 2, abs=0.05
    )


def test_shared_shots_and_other_sizes_are_refused():
    days = [STATE.sample(1000, seed).data() for seed in (1, 2)]
    fit, pairs = mlf.fit(days[0]), mlf.fit_many(map_result(3), "pairs")
    gate, idle = (t.sample().data() for t in (Truth.random(1, True), Truth(Operator(np.eye(2)))))
    for first, second in [
        (fit, fit),
        (fit, mlf.fit(days[0].to_dict(), "mle")),
        (mlf.fit(days), fit),
        (pairs[0, 1], pairs[1, 2]),
        (mlf.fit(gate, reference=idle), mlf.fit(idle)),
    ]:
        with pytest.raises(ValueError, match="share shots"):
            mlf.compare(first, second)
    with pytest.raises(
        ValueError, match="one fit is of a 2-qubit state and the other of a 1-qubit process"
    ):
        mlf.compare(fit, mlf.fit(gate))
    with pytest.raises(ValueError, match="two results of fit"):
        mlf.compare(fit, fit.state)
    nearly = {
        key: row + np.arange(4) % 2
        for key, row in zip(days[0].to_dict(), STATE.sample(1000, 1).counts, strict=True)
    }
    with pytest.warns(mlf.TomographyWarning, match="far better than independent"):
        mlf.compare(fit, mlf.fit(nearly))


def test_many_fits_are_compared_key_by_key_also_by_the_command(tmp_path, capsys):
    data = [mlf.load(map_result(3, seed=seed)) for seed in (1, 2)]
    first, second = (mlf.fit_many(each, "pairs") for each in data)
    table = mlf.compare(first, second, "00")
    pd.testing.assert_frame_equal(
        table.xs((0, 2), level="key"), mlf.compare(first[0, 2], second[0, 2], "00")
    )
    with pytest.warns(mlf.TomographyWarning, match="only one of the two"):
        assert len(mlf.compare(first, mlf.fit_many(data[1], [(0, 1)]))) == 3
    names = [str(tmp_path / f"{day}.json") for day in "ab"]
    for each, name in zip(data, names, strict=True):
        each.save(name)
    assert main(["compare", *names, "--groups", "pairs", "--target", "00", "--json"]) == 0
    assert [row["p"] for row in json.loads(capsys.readouterr().out)] == pytest.approx(
        table.p.tolist()
    )
    assert main(["compare", *names, "--qubits", "0,2"]) == 0
    assert f"p = {table.p[(0, 2), 'squared_distance']:.2g}" in capsys.readouterr().out
    assert main(["compare", names[0]]) == 1


def test_parts_of_one_run_are_refused_however_they_were_cut():
    data = STATE.sample(1000).data()
    whole, parts = mlf.fit(data), [mlf.fit(data, qubits=[qubit]) for qubit in (0, 1)]
    stored = pickle.loads(pickle.dumps(mlf.fit_many(data, [(1,)])[1,]))
    for pair in (parts, (parts[0], stored), (whole, mlf.fit(data, qubits=[1, 0]))):
        with pytest.raises(ValueError, match="share shots"):
            mlf.compare(*pair)
    assert mlf.compare(parts[0], fit_of(STATE, 5, qubits=[0])).p.iloc[0] > 0.01


@pytest.mark.filterwarnings("ignore:the 8 rounds differ")
def test_a_mild_drift_leaves_no_tiny_p_value():
    rng, (_, state) = np.random.default_rng(0), oracle.noisy_state(2, 0.1)
    turns = np.exp(0.04j * np.outer(np.linspace(-2, 2, 9), [1, -1, 1, -1]))
    tables = [oracle.probabilities(state * np.outer(turn, turn.conj())) for turn in turns]

    def drifting():
        rows = [
            {"measure": label, "round": turn, "counts": counts}
            for turn in range(8)
            for label, counts in oracle.sample(tables[rng.binomial(8, 0.5)], 2000, rng).items()
        ]
        return mlf.fit(rows)

    assert min(mlf.compare(drifting(), drifting()).p.iloc[0] for _ in range(60)) > 0.002


@pytest.mark.filterwarnings("ignore:the data is incomplete")
def test_counts_that_never_disagree_still_leave_an_interval():
    table = mlf.compare(mlf.fit({"Z": [1000, 0]}), mlf.fit({"Z": [900, 0]}))
    assert table.value.iloc[0] == 0 < table.high.iloc[0] < 1e-4


def test_unequal_losses_are_noted():
    def lossy(seed, lost):
        counts = oracle.simulate(oracle.noisy_gate(1)[1], seed=seed, inputs=1)
        return mlf.fit(
            {k: row | {"2": lost} for k, row in counts.items()}, select={"leaked": False}
        )

    assert (
        "kept differ: 0.8000 against 0.9980" in mlf.compare(lossy(1, 250), lossy(2, 2)).note.iloc[0]
    )
    assert "kept differ" not in mlf.compare(lossy(1, 250), lossy(2, 250)).note.iloc[0]


def test_an_eigenvalue_of_one_does_not_read_low():
    assert "low" not in repr(mlf.fit({"X": [55, 45], "Y": [45, 55], "Z": [100, 0]}))
