"""`report` and `error_terms`."""

import cvxpy as cp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from qiskit.circuit.library import CZGate
from qiskit.quantum_info import (
    PTM,
    Choi,
    DensityMatrix,
    Kraus,
    Operator,
    Pauli,
    SparsePauliOp,
    average_gate_fidelity,
    concurrence,
    negativity,
    random_density_matrix,
    random_quantum_channel,
    state_fidelity,
)
from scipy.linalg import expm

import qiskit_mlfast as mlf
from qiskit_mlfast._uncertainty import variance
from tests import oracle
from tests.cases import BELL, BELL_ROWS, CROSSTALK, READOUT
from tests.simulation import devices

PURE, STATE = oracle.noisy_state(2, 0.1)


def figures_of(matrix, target):
    state = DensityMatrix(matrix)
    return [
        state_fidelity(state, target),
        state.purity().real,
        negativity(state, [0]),
        concurrence(state),
    ]


@pytest.mark.parametrize("rank", [1, 2, 4])
def test_a_states_figures_are_qiskits(rank):
    matrix = 0.7 * PURE.to_operator().data + 0.3 * random_density_matrix(4, rank, seed=rank).data
    table = oracle.probabilities(matrix)
    for data, tolerance in [(mlf.load(table, shots=10**14), 1e-3), (table, 1e-6)]:
        report = mlf.fit(data).report(PURE)
        assert list(report.index) == ["fidelity", "purity", "negativity", "concurrence"]
        assert_allclose(report.value, figures_of(matrix, PURE), atol=tolerance)
    assert report.note.str.contains("shots=").all() and report.low.isna().all()


def test_a_channels_figures_are_qiskits():
    channel, gate = Choi(random_quantum_channel(4, rank=2, seed=1)), oracle.noisy_gate(2)[0]
    report = mlf.fit(mlf.load(oracle.probabilities(channel.data, 2), shots=10**12)).report(gate)
    assert list(report.columns) == ["value", "low", "high"]
    assert report.value["average_gate_fidelity"] == pytest.approx(
        average_gate_fidelity(channel, gate)
    )
    assert report.value["unitarity"] == pytest.approx(
        (PTM(channel).data.real[1:, 1:] ** 2).sum() / 15
    )


@pytest.mark.slow
@pytest.mark.parametrize("pairs_at_once", [2**17, 10])
@pytest.mark.parametrize(
    "readout", [None, READOUT[:2], CROSSTALK], ids=["ideal", "local", "correlated"]
)
def test_the_purity_is_unbiased_even_on_a_few_shots(readout, pairs_at_once, monkeypatch):
    monkeypatch.setattr(variance, "_PAIRS_AT_ONCE", pairs_at_once)
    variance._pauli_pairs.cache_clear()
    table = oracle.probabilities(STATE, readout=readout)
    fits = [
        mlf.fit(oracle.sample(table, (2, 9), seed), "linear", readout=readout)
        for seed in range(400)
    ]
    values = np.array([fit.report().value["purity"] for fit in fits])
    assert abs(values.mean() - figures_of(STATE, PURE)[1]) < 3 * values.std() / 20 < 0.12
    assert np.mean([np.vdot(fit.linear, fit.linear).real for fit in fits]) > 1.3


@pytest.mark.slow
@pytest.mark.parametrize("shots", [200, 10_000])
@pytest.mark.parametrize("target", [PURE.data, BELL], ids=["random", "Bell"])
def test_every_row_covers_with_a_useful_width(target, shots):
    matrix = oracle.depolarised(np.outer(target, target.conj()), 0.03)
    table, truths = oracle.probabilities(matrix), figures_of(matrix, target)
    reports = [mlf.fit(oracle.sample(table, shots, seed)).report(target) for seed in range(600)]
    values, lows, highs = np.transpose(reports, (2, 0, 1))
    assert ((lows <= truths) & (truths <= highs)).mean(axis=0).min() >= 0.93
    widths = (highs - lows).mean(axis=0) / (3.92 * np.sqrt(((values - truths) ** 2).mean(axis=0)))
    assert (widths <= [1.5, 1.5, 3, 3]).all()


@pytest.mark.slow
@pytest.mark.parametrize("label", ["00", "+r"])
def test_a_pure_product_state_is_not_called_entangled(label):
    table = oracle.probabilities(oracle.projector(label))
    lows = [mlf.fit(oracle.sample(table, 500, seed)).report().low for seed in range(300)]
    assert np.mean([low["negativity"] > 0 or low["concurrence"] > 0 for low in lows]) <= 0.05


def test_the_report_is_the_same_for_every_method_and_widens_with_confidence():
    expected = mlf.fit(BELL_ROWS).report("bell")
    for method in ("linear", "weighted", "mle"):
        assert_allclose(mlf.fit(BELL_ROWS, method).report("bell"), expected)
    wider = mlf.fit(BELL_ROWS).report("bell", 0.999)
    assert (wider.low < expected.low).all() and (wider.high > expected.high).all()
    with pytest.raises(ValueError, match="confidence must"):
        mlf.fit(BELL_ROWS).report(confidence=95)


def test_what_the_data_cannot_support_says_why():
    accumulator = mlf.Accumulator(2)
    accumulator.add(list(BELL_ROWS), list(BELL_ROWS.values()))
    streamed = accumulator.fit().report("bell")
    assert streamed.note.str.contains("raw counts").all()
    assert_allclose(streamed.value[:2], mlf.fit(BELL_ROWS).report("bell").value[:2])
    assert "pure or unitary" in mlf.fit(BELL_ROWS).report(np.eye(4) / 4).note["fidelity"]
    assert "two shots" in mlf.fit(oracle.simulate(STATE, 1)).report().note["purity"]
    widening = oracle.simulate(Choi(random_quantum_channel(2, 4, seed=1)).data, inputs=1)
    assert "as many outputs" in mlf.fit(widening).report().note["unitarity"]


def test_expectation_values_have_a_report():
    report = mlf.fit_expectations([0.6, 0, 0.6], variances=0.01).report("0")
    assert_allclose(report.value, [0.8, (1 + 0.72 - 0.03) / 2])
    assert report.low["fidelity"] == pytest.approx(0.8 - 0.098, abs=1e-4)


def incomplete_fit(vector, settings, shots=1000, **options):
    counts = oracle.simulate(
        np.outer(vector, vector.conj()), shots, readout=options.get("readout") and READOUT[:2]
    )
    with pytest.warns(mlf.TomographyWarning, match="incomplete"):
        return mlf.fit({label: counts[label] for label in settings}, **options)


def test_incomplete_data_spans_the_states_that_fit():
    turned = BELL * [1, 1, 1, 1j]
    report = incomplete_fit(turned, ["XX", "YY", "ZZ"]).report(turned)
    assert report.low["fidelity"] < 0.01 and report.high["fidelity"] > 0.99
    assert report.value[1:].isna().all() and report.note[1:].str.contains("missing").all()
    assert incomplete_fit(BELL, oracle.labels("XYZ", 2)[:-1]).report(BELL).low["fidelity"] > 0.99
    exact, rough = (
        incomplete_fit(BELL, ["XX", "YY"], 10**5, readout=mlf.Readout(READOUT[:2], shots))
        .report(BELL)
        .low["fidelity"]
        for shots in (None, 1000)
    )
    assert rough < exact - 0.03
    with pytest.warns(mlf.TomographyWarning, match="incomplete"):
        values = mlf.fit_expectations({"X": 0.6}, variances=1e-8)
    assert_allclose(values.report("0").iloc[0, 1:3].tolist(), [0.1, 0.9], atol=3e-3)


@pytest.mark.parametrize("inputs", [0, 1])
def test_the_lower_end_is_the_sdps(inputs):
    target, truth = oracle.noisy_gate(1, 0.1) if inputs else (PURE, STATE)
    counts = dict(list(oracle.simulate(truth, 300, inputs=inputs).items())[3:])
    with pytest.warns(mlf.TomographyWarning, match="incomplete"):
        low = mlf.fit(counts).report(target).low.iloc[0]
    effects, weights = oracle.observations(counts)
    least = oracle.log_likelihood(oracle.likeliest(counts, 2**inputs), counts) - 7.815 / 2
    ideal = (Choi(target) if inputs else DensityMatrix(target)).data / 4**inputs

    def penalised(x):
        shortfall = cp.pos(least - weights @ cp.log(oracle.traces(effects, x)))
        return cp.sum(oracle.traces([ideal], x)) + 0.1 * shortfall

    (lowest,) = oracle.solve_sdp(penalised, 4, 2**inputs)
    assert -0.006 < low - np.vdot(ideal, lowest).real < 1e-3


def faulty_cz(turn, flip):
    unitary = Operator(expm(-1j * SparsePauliOp(["ZZ", "IZ"], turn).to_matrix())) @ Operator(
        CZGate()
    )
    return (
        Choi(unitary)
        .compose(Kraus([(1 - flip) ** 0.5 * np.eye(4), flip**0.5 * Pauli("IX").to_matrix()]))
        .data
    )


def test_error_terms_are_named_with_their_signs():
    terms = mlf.fit(oracle.probabilities(faulty_cz([0.03, -0.02], 0.01), 2)).error_terms("cz")
    assert list(terms.index[:3]) == [
        ("hamiltonian", "ZZ"),
        ("hamiltonian", "IZ"),
        ("stochastic", "IX"),
    ]
    assert_allclose(terms.value, [0.03, -0.02, 0.01, *[0] * 27], atol=1e-9)
    assert terms.stderr.isna().all()


@pytest.mark.slow
def test_errors_act_after_the_target_and_their_bars_are_their_spread():
    gate = oracle.noisy_gate(1)[0]
    table = oracle.probabilities(
        oracle.depolarised(Choi(Operator(expm(-0.1j * Pauli("Y").to_matrix())) @ gate).data, 0.2), 1
    )
    trials = [
        mlf.fit(oracle.sample(table, 1000, seed)).error_terms(gate).sort_index()
        for seed in range(300)
    ]
    values, bars = np.transpose(trials, (2, 0, 1))
    assert_allclose(values.mean(axis=0), [0, 0.1, 0, 0.05, 0.05, 0.05], atol=0.003)
    assert_allclose(values.std(axis=0), bars.mean(axis=0), rtol=0.15)


def test_a_perfect_gate_shows_nothing_beyond_its_bars():
    terms = mlf.fit(oracle.simulate(faulty_cz([0, 0], 0), inputs=2)).error_terms("cz")
    assert (terms.value.abs() < 3.5 * terms.stderr).all()


def test_error_terms_need_a_gate():
    with pytest.raises(ValueError, match="those of a gate"):
        mlf.fit(BELL_ROWS).error_terms("bell")
    with pytest.raises(ValueError, match="unitary target"):
        mlf.fit(oracle.simulate(oracle.noisy_gate(1)[1], inputs=1)).error_terms(
            random_quantum_channel(2, seed=0)
        )


def test_an_overcorrected_bell_state_keeps_the_width_of_its_intervals():
    fit = mlf.fit(
        oracle.simulate(np.outer(BELL, BELL), 4000), readout=[[[0.98, 0.02], [0.02, 0.98]]] * 2
    )
    with pytest.warns(mlf.TomographyWarning, match="'fidelity', 'purity'.*physical range"):
        report = fit.report("bell")
    assert (report.high - report.low > 0.0005).all() and report.note.all()
    with pytest.warns(mlf.TomographyWarning, match="physical range"):
        fit.unbiased_fidelity("bell")


@pytest.mark.parametrize("label", ["00", None])
def test_a_stale_calibration_makes_no_entanglement(label):
    assert devices.stale_case((0, (label, 0, 10_000, 0.02)), 40) <= 0.05
