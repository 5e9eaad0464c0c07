"""A count for each projector."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from qiskit.circuit.library import RXGate, RYGate
from qiskit.quantum_info import (
    Choi,
    DensityMatrix,
    Kraus,
    concurrence,
    negativity,
    random_density_matrix,
    random_hermitian,
    random_statevector,
)

import qiskit_mlfast as mlf
from tests import oracle, photons
from tests.cases import BELL, READOUT
from tests.photons import JAMES, expected, grid, sampled

PURE, STATE = oracle.noisy_state(2, 0.03)
GATE, CHANNEL = oracle.noisy_gate(1, 0.03)
TABLE = sampled(expected(STATE, grid("HVDARL", 2)))
METHODS = ["linear", "sgs", "weighted", "mle"]
TETRAHEDRON = {"a": [1, 0]} | {
    name: [1, 2**0.5 * np.exp(2j * np.pi * k / 3)] for k, name in enumerate("bcd")
}
QUTRIT = {name: random_statevector(3, seed=k).data for k, name in enumerate("bcefgijkmnop")}
PAIRS = photons.KETS | {"F": [1, 0, 0, 1j]}


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    ("truth", "labels", "inputs", "kets"),
    [
        (STATE, grid("HVDR", 2), None, None),
        (STATE, JAMES, None, None),
        (STATE, grid("abcd", 2), None, TETRAHEDRON),
        (STATE, [*JAMES, "F"], None, PAIRS),
        (oracle.noisy_state(3)[1], grid("HVDARL", 3), None, None),
        (random_density_matrix(3, seed=1).data, list(QUTRIT), None, QUTRIT),
        (CHANNEL, list("HVDARL"), "HVDR", None),
    ],
    ids=["16", "no grid", "tetrahedron", "entangled", "3 photons", "qutrit", "process"],
)
def test_mean_counts_give_the_truth(truth, labels, inputs, kets, method):
    table = expected(truth, labels, inputs, kets=kets or photons.KETS)
    data = mlf.load(table.sample(frac=1, random_state=0), labels=kets)
    assert data.complete and data.shots is None
    assert_allclose(mlf.fit(data, method).state.data, truth, atol=2e-5)


@pytest.mark.parametrize("method", ["mle", "weighted"])
@pytest.mark.parametrize(
    ("truth", "labels", "inputs"),
    [
        (STATE, JAMES, None),
        (np.outer(BELL, BELL), grid("HVDARL", 2), None),
        (CHANNEL, list("HVDR"), "HVDR"),
    ],
)
def test_likelihood_fits_agree_with_an_sdp(truth, labels, inputs, method):
    table = sampled(expected(truth, labels, inputs, intensity=500))
    fit, input_dim = mlf.fit(table, method), 2 if inputs else 1
    oracle.assert_channel(fit.state.data, input_dim)
    assert fit.converged
    assert_allclose(fit.state.data, photons.likeliest(table, input_dim, method), atol=1e-3)


def test_auto_is_the_likelihood_fit_and_the_summary_names_the_sign_of_r():
    fit, other = mlf.fit(TABLE), mlf.fit(mlf.load(TABLE, labels={"R": [1, -1j]}))
    assert fit.method == "mle" and "R = (H + iV)" in repr(fit) and "R = (H - iV)" in repr(other)
    assert_allclose(other.linear, fit.linear.conj(), atol=1e-12)
    mirrored = mlf.fit(mlf.load(TABLE, label_order="q0-left")).linear
    assert_allclose(DensityMatrix(mirrored).reverse_qargs(), fit.linear, atol=1e-12)


def test_a_partial_polariser_keeps_its_loss():
    polariser = Choi(Kraus(GATE.data @ np.diag([1, 0.5]))).data
    table = expected(polariser, list("HVDARL"), "HVDARL", intensity=10**5)
    for method in METHODS:
        fit = mlf.fit(table, method, trace_preserving=False)
        assert_allclose(fit.state.data * 1.25 / 2, polariser, atol=1e-3)
    assert mlf.fit(sampled(table), trace_preserving=False).goodness_of_fit().pvalue > 0.01
    for method in ("sgs", "mle"):
        with pytest.warns(mlf.TomographyWarning, match="no channel.*trace_preserving=False"):
            mlf.fit(sampled(table), method)


@pytest.mark.parametrize("labels", [JAMES, grid("HVDARL", 2)], ids=len)
def test_bars_equal_brute_force_propagation(labels):
    table, observable = (
        sampled(expected(STATE, labels, intensity=10**8)),
        random_hermitian(4, seed=1).data,
    )
    fit = mlf.fit(table, "linear")
    moved = [
        mlf.fit(table.assign(counts=table.counts + step), "linear")
        for step in np.eye(len(table), dtype=int)
    ]
    slopes = np.array([each.linear - fit.linear for each in moved])

    def bar(changes):
        return np.sqrt(np.tensordot(table.counts, changes**2, 1))

    assert_allclose(fit.stderr, bar(slopes.real) + 1j * bar(slopes.imag), rtol=1e-3, atol=1e-9)
    of_observable = bar(np.einsum("kij,ji->k", slopes, observable).real)
    assert fit.expectation(observable).s == pytest.approx(of_observable, rel=1e-3)
    noise = np.vdot(fit.linear, fit.linear).real - fit.report().value["purity"]
    assert noise == pytest.approx((np.abs(fit.stderr) ** 2).sum(), rel=1e-3)


@pytest.mark.slow
def test_the_report_covers_and_the_bootstrap_has_its_spread():
    means, state = expected(STATE, grid("HVDR", 2)), DensityMatrix(STATE)
    truths = [0.9775, state.purity().real, negativity(state, [0]), concurrence(state)]
    reports = [mlf.fit(sampled(means, seed), "linear").report(PURE) for seed in range(400)]
    values, lows, highs = np.transpose(reports, (2, 0, 1))
    assert ((lows <= truths) & (truths <= highs)).mean(axis=0).min() >= 0.93
    samples = mlf.fit(sampled(means), "linear").bootstrap(
        lambda s: s.expectation_value(PURE.to_operator()).real, seed=0
    )
    assert samples.std() == pytest.approx(values[:, 0].std(), rel=0.2)


def test_the_fit_test_sees_times_that_were_left_out():
    assert mlf.fit(TABLE).goodness_of_fit().pvalue > 0.01
    with pytest.warns(mlf.TomographyWarning, match="no state explains"):
        test = mlf.fit(mlf.load(TABLE, columns={"time": None})).goodness_of_fit()
    assert test.pvalue < 1e-9 and test.misfit > 0.05


def test_a_process_has_error_terms_and_plots():
    fit = mlf.fit(sampled(expected(CHANNEL, list("HVDARL"), "HVDR", intensity=10**5)))
    terms = fit.error_terms(GATE).loc["stochastic"]
    assert (abs(terms.value - 0.0075) < 4 * terms.stderr).all()
    assert "fidelity 0.97" in fit.plot(GATE).get_suptitle()


def test_an_incomplete_set_warns_and_leaves_figures_open():
    turned = BELL * [1, 1, 1, 1j]
    table = sampled(expected(np.outer(turned, turned.conj()), grid("HVDA", 2)))
    assert not mlf.load(table).complete
    with pytest.raises(ValueError, match=r"determine 9 of the 16.*method='mle'"):
        mlf.fit(table, "sgs")
    with pytest.warns(mlf.TomographyWarning, match="incomplete"):
        fit = mlf.fit(table)
    assert fit.expectation("ZZ").n == pytest.approx(1, abs=0.02)
    low, high = fit.report(turned).iloc[0, 1:3]
    assert low < 0.02 and high > 0.98 and fit.plot(turned)
    with pytest.raises(ValueError, match="unmeasured"):
        fit.expectation("XY")


def test_rates_with_times_become_counts():
    rates = pd.DataFrame(
        {
            "A": TABLE.measure.str[0],
            "B": TABLE.measure.str[1],
            "Coincidences (kHz)": TABLE.counts / TABLE.time / 1000,
            "Time [ms]": TABLE.time * 1000,
            "accidentals (1/s)": TABLE.accidentals / TABLE.time,
        }
    )
    assert_allclose(mlf.fit(rates).report(PURE), mlf.fit(TABLE).report(PURE))
    bare = mlf.fit(rates.drop(columns="Time [ms]"), "linear")
    assert_allclose(bare.linear, mlf.fit(TABLE).linear, atol=1e-12)
    with pytest.raises(ValueError, match="column time"):
        bare.unbiased_fidelity(PURE)


def test_it_comes_back_the_same(tmp_path):
    process = sampled(expected(CHANNEL, list("HVDR"), "HVDL"))
    process["prepare"] = process.prepare.map({"H": "I", "V": "X180", "D": "Y90", "L": "X90"})
    qutrit = expected(np.eye(3) / 3, list(QUTRIT), kets=QUTRIT)
    for data in (
        mlf.load(TABLE, labels={"R": [1, -1j]}),
        mlf.load(process),
        mlf.load(qutrit, labels=QUTRIT),
    ):
        data.save(tmp_path / "saved.json")
        fit = mlf.fit(data, "linear")
        for again in (
            mlf.load(tmp_path / "saved.json"),
            pickle.loads(pickle.dumps(data)),
            mlf.load(data),
        ):
            assert (repr(again), again.to_dict()) == (repr(data), data.to_dict())
            assert_allclose(mlf.fit(again, "linear").linear, fit.linear, atol=1e-14)
        pd.testing.assert_frame_equal(pickle.loads(pickle.dumps(fit)).report(), fit.report())
    assert mlf.fit(process).fidelity(GATE) > 0.95
    assert mlf.load([TABLE, TABLE]).shots == 2 * TABLE.counts.sum()


def test_outcomes_along_any_axes_are_projectors(tmp_path):
    gates = {"a": RXGate(0), "b": RXGate(1.0), "c": RYGate(2.0)}
    table = {}
    for label in grid("abc", 2):
        turn = np.kron(*(gates[token].to_matrix() for token in label))
        table[label] = dict(
            zip(grid("01", 2), np.diag(turn @ STATE @ turn.conj().T).real, strict=True)
        )
    mlf.load(table, shots=1000, labels=gates).save(tmp_path / "saved.json")
    fit = mlf.fit(tmp_path / "saved.json")
    assert_allclose(fit.linear, STATE, atol=1e-12)
    assert fit.unbiased_fidelity(PURE).s < 0.03


@pytest.mark.parametrize(
    ("table", "options", "message"),
    [
        (TABLE[TABLE.measure.str[0] == "H"], {"qubits": [0]}, "partial trace"),
        (TABLE, {"readout": READOUT[:2]}, "readout= corrects the outcomes"),
        (TABLE, {"reference": TABLE}, "reference= corrects the outcomes"),
        (TABLE, {"shots": 100}, "leave it out"),
        (TABLE, {"labels": {"R": [0, 0]}}, "must be a ket"),
        (TABLE, {"labels": {"R": "right"}}, "use a ket"),
        (TABLE.assign(time=0), {}, "times above 0"),
        (TABLE.assign(counts=-1), {}, "negative count"),
        (TABLE.assign(counts=0), {}, "no counts"),
        ({"HH": 5, "V": 7}, {}, "mixed widths"),
        ({"HH": 5, "HP": 7}, {}, "unknown measure label 'HP'.*labels="),
        ([TABLE, {"X": {"0": 1}}], {}, "each kind on its own"),
        ([mlf.load(TABLE), mlf.load(TABLE, labels={"R": "-Y"})], {}, "disagree on what"),
    ],
)
def test_bad_projector_data_is_refused(table, options, message):
    with pytest.raises(ValueError, match=message):
        mlf.load(table, **options)
