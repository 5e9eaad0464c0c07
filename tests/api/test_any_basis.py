"""Outcome counts over sites other than Pauli's get every correction, statistic and stored form."""

import json
import pickle
from functools import reduce
from itertools import product

import numpy as np
import pytest
from numpy.testing import assert_allclose
from qiskit.circuit.library import IGate, RXGate, RYGate, UGate
from qiskit.quantum_info import (
    Choi,
    DensityMatrix,
    Operator,
    SuperOp,
    partial_trace,
    random_density_matrix,
    random_hermitian,
    random_quantum_channel,
    random_statevector,
    random_unitary,
)
from qiskit_experiments.framework import ExperimentDecoder, ExperimentEncoder
from qiskit_experiments.library import ProcessTomography
from qiskit_experiments.library.tomography import basis

import qiskit_mlfast as mlf
from tests import oracle, photons
from tests.cases import CROSSTALK, READOUT
from tests.stock import TILTED, assert_same, noisy_simulator, run, scrambler, values

pytestmark = pytest.mark.slow

PURE, STATE = oracle.noisy_state(2)
TURN = np.pi / 2
CARDINAL = {
    "I": IGate(),
    "X180": RXGate(np.pi),
    "X90": RXGate(TURN),
    "-X90": RXGate(-TURN),
    "Y90": RYGate(TURN),
    "-Y90": RYGate(-TURN),
}
NEARLY_PAULI = {"a": IGate(), "b": RXGate(TURN + np.radians(0.35)), "c": RYGate(TURN)}
TETRAHEDRAL = {"a": IGate()} | {
    name: UGate(np.arccos(-1 / 3), 0, 2 * np.pi * k / 3) for k, name in enumerate("bcd")
}
SCHEMES = {"cardinal": CARDINAL, "nearly Pauli": NEARLY_PAULI, "tetrahedral": TETRAHEDRAL}


def shares(gates, state=STATE, readout=None):
    width, table = len(state).bit_length() - 1, {}
    for names in product(gates, repeat=width):
        turn = reduce(np.kron, [gates[name].to_matrix() for name in names])
        row = np.diag(turn @ state @ turn.conj().T).real.clip(0)
        row = row if readout is None else oracle.whole_matrix(readout) @ row
        table[" ".join(names)] = dict(zip(oracle.labels("01", width), row, strict=True))
    return table


def loaded(gates, table, **options):
    return mlf.load(table, labels=None if gates is CARDINAL else gates, **options)


def test_a_pulse_slightly_off_its_axis_keeps_the_error_bar():
    exact = NEARLY_PAULI | {"b": RXGate(TURN)}
    bars = [
        mlf.fit(loaded(gates, shares(gates), shots=1000)).unbiased_fidelity(PURE).s
        for gates in (NEARLY_PAULI, exact)
    ]
    assert bars[0] == pytest.approx(bars[1], rel=0.01)


@pytest.mark.parametrize("method", ["linear", "sgs", "weighted", "mle"])
@pytest.mark.parametrize("readout", [READOUT[:2], CROSSTALK], ids=["local", "correlated"])
@pytest.mark.parametrize("name", SCHEMES)
def test_a_readout_is_undone(name, readout, method):
    data = loaded(SCHEMES[name], shares(SCHEMES[name], readout=readout), shots=10**9)
    assert_allclose(mlf.fit(data, method, readout=readout).state, STATE, atol=1e-4)


@pytest.mark.parametrize("name", ["cardinal", "tetrahedral"])
def test_spare_settings_may_be_left_out(name):
    table = dict(list(shares(SCHEMES[name], readout=READOUT[:2]).items())[1:])
    data = loaded(SCHEMES[name], table, shots=1000)
    assert data.complete
    assert_allclose(mlf.fit(data, readout=READOUT[:2]).linear, STATE, atol=1e-12)


def test_settings_drawn_at_random_need_no_grid():
    gates = {f"u{k}x": random_unitary(2, seed=k).to_instruction() for k in range(120)}
    state, table = oracle.noisy_state(3)[1], {}
    for names in np.reshape(list(gates), (-1, 3)):
        turn = reduce(np.kron, [gates[name].to_matrix() for name in names])
        table[" ".join(names)] = np.diag(turn @ state @ turn.conj().T).real
    assert_allclose(mlf.fit(mlf.load(table, labels=gates), "linear").linear, state, atol=1e-10)


@pytest.mark.parametrize("dropped", [0, 1])
@pytest.mark.parametrize("name", ["cardinal", "tetrahedral"])
def test_bars_equal_the_spread_of_repeats_with_a_noisy_calibration(name, dropped):
    gates, rng = SCHEMES[name], np.random.default_rng(0)
    table = dict(list(shares(gates, readout=READOUT[:2]).items())[dropped:])
    observable = random_hermitian(4, seed=2).data

    def repeat(seed):
        columns = rng.multinomial(2000, np.swapaxes(READOUT[:2], 1, 2))
        readout = mlf.Readout(columns.swapaxes(1, 2) / 2000, 2000)
        return mlf.fit(loaded(gates, oracle.sample(table, 500, seed)), "linear", readout=readout)

    fit, repeats = repeat(0), np.array([repeat(seed).linear for seed in range(300)])
    assert fit.linear.trace() == pytest.approx(1, abs=1e-12)
    assert_allclose(fit.stderr.real, repeats.real.std(axis=0), rtol=0.15)
    assert_allclose(fit.stderr.imag, repeats.imag.std(axis=0), rtol=0.15, atol=1e-9)
    spread = np.einsum("kij,ji->k", repeats, observable).real.std()
    assert fit.expectation(observable).s == pytest.approx(spread, rel=0.12)
    bias = np.vdot(fit.linear, fit.linear).real - fit.report().value["purity"]
    assert bias == pytest.approx(repeats.var(axis=0).sum(), rel=0.12)
    assert fit.bootstrap(np.array, 200, 0).var(axis=0).sum() == pytest.approx(bias, rel=0.2)


def test_the_fit_test_passes_a_tetrahedron_and_sees_a_wrong_one():
    table = shares(TETRAHEDRAL)
    tests = [
        mlf.fit(loaded(TETRAHEDRAL, oracle.sample(table, 1000, seed))).goodness_of_fit()
        for seed in range(10)
    ]
    assert min(test.pvalue for test in tests) > 0.02
    wrong = TETRAHEDRAL | {"b": UGate(np.arccos(-1 / 3) + 0.15, 0, 0)}
    assert mlf.fit(loaded(wrong, oracle.sample(table, 10**4))).goodness_of_fit().pvalue < 1e-6


@pytest.mark.parametrize("name", SCHEMES)
def test_it_is_stored_pooled_reduced_and_ranked(name, tmp_path):
    gates, path = SCHEMES[name], tmp_path / "saved.json"
    counts = oracle.sample(shares(gates, readout=READOUT[:2]), 2000)
    data = loaded(gates, counts, readout=mlf.Readout(READOUT[:2], 5000))
    data.save(path)
    assert json.loads(path.read_text())["version"] == (3 if gates is CARDINAL else 4)
    fit = mlf.fit(data, readout=True)
    for again in (mlf.load(path), pickle.loads(pickle.dumps(data)), mlf.load(data)):
        assert (repr(again), again.to_dict()) == (repr(data), data.to_dict())
        assert_allclose(mlf.fit(again, readout=True).report(PURE), fit.report(PURE))
    assert_allclose(pickle.loads(pickle.dumps(fit)).report(PURE), fit.report(PURE))
    pooled = loaded(gates, [data, path, counts], readout=False)
    assert_allclose(mlf.fit(pooled, readout=READOUT[:2]).linear, fit.linear, atol=1e-12)
    reduced = mlf.fit_many(path, [(1,)], readout=True)[1,]
    assert_allclose(reduced.linear, partial_trace(DensityMatrix(STATE), [0]), atol=0.02)
    assert mlf.fit(data, readout=True, rank=1).fidelity(STATE) > 0.995


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda bases: bases[0]["[b]"][0][0][0].__setitem__(0, 2), "a POVM"),
        (lambda bases: bases[0].update(b=bases[0].pop("[b]")), "in brackets"),
        (lambda bases: bases.extend(bases * 2), "3 bases for 2 qubits"),
        (lambda bases: bases[0].update(Z=bases[0]["[b]"]), "disagree on what 'Z'"),
    ],
)
def test_a_damaged_basis_is_refused(change, message, tmp_path):
    loaded(NEARLY_PAULI, shares(NEARLY_PAULI)).save(path := tmp_path / "saved.json")
    document = json.loads(path.read_text())
    change(document["bases"]["measure"])
    with pytest.raises(ValueError, match=message):
        mlf.load(document)


SLANTED = basis.LocalPreparationBasis("slanted", [g.inverse() for g in TETRAHEDRAL.values()])


@pytest.mark.parametrize("kind", [mlf.FastProcessTomography, ProcessTomography])
def test_an_experiments_own_bases_reach_load_report_and_save(kind, tmp_path):
    data = run(kind(scrambler(1), measurement_basis=TILTED, preparation_basis=SLANTED))
    ours = kind is mlf.FastProcessTomography
    mlf.load(data).save(tmp_path / "saved.json")
    fit = mlf.fit(data, trace_preserving=ours)
    assert_same(fit.state, values(data, "state")[0])
    for source in [tmp_path / "saved.json", *[list(data.jobs())] * ours]:
        assert_allclose(mlf.fit(source).report(scrambler(1)), fit.report(scrambler(1)))


def test_a_mitigated_experiment_takes_another_basis():
    experiment = mlf.FastStateTomography(scrambler(2), measurement_basis=TILTED)
    mitigated = mlf.FastMitigatedTomography(experiment)
    mitigated.analysis.set_options(unmitigated_fit=True)
    data = run(mitigated, noisy_simulator(0.08), 4000)
    corrected, raw = values(data, "state_fidelity_unbiased")
    assert raw.n < corrected.n - 0.08
    assert_same(mlf.fit(data, readout=True).unbiased_fidelity(scrambler(2)), corrected)


def test_a_povm_of_four_outcomes_on_each_of_two_qubits(tmp_path):
    """Its operators differ between the qubits, and so show their order."""
    kets = np.array([gate.to_matrix()[0].conj() for gate in TETRAHEDRAL.values()])
    povms = [np.einsum("ki,kj->kij", own, own.conj()) / 2 for own in (kets, kets[:, ::-1])]
    sic = basis.LocalMeasurementBasis("sic", qubit_povms={(q,): [list(povms[q])] for q in (0, 1)})
    chances = np.einsum("kij,ji->k", np.kron(povms[1], povms[0]), STATE).real
    counts = np.random.default_rng(0).multinomial(10**6, chances).tolist()
    plain = [{"[0]": np.stack([own.real, own.imag], -1).tolist()} for own in povms[::-1]]
    record = {
        "measure": "[0][0]",
        "counts": dict(zip(oracle.labels("0123", 2), counts, strict=True)),
    }
    data = mlf.load({"version": 4, "bases": {"measure": plain}, "records": [record]})
    data.save(tmp_path / "saved.json")
    fit = mlf.fit(tmp_path / "saved.json")
    arrays = np.array([[counts]]), None, np.zeros((1, 2), int), np.zeros((1, 0), int)
    assert_allclose(fit.state, mlf.FastFitter()(*arrays, sic)[0], atol=1e-12)
    assert abs(fit.unbiased_fidelity(PURE).n - 0.9625) < 4 * fit.unbiased_fidelity(PURE).s
    assert fit.goodness_of_fit().pvalue > 0.05
    assert mlf.fit(data, rank=1).fidelity(STATE) > 0.999
    one = mlf.fit(mlf.load(data, qubits=[1]))
    assert_allclose(one.linear, partial_trace(DensityMatrix(STATE), [0]), atol=0.005)
    with pytest.raises(ValueError, match="more than two outcomes"):
        mlf.fit(data, readout=READOUT[:2])


QUTRIT = {name: random_statevector(3, seed=k).data for k, name in enumerate("bcefgijkmnop")}


def qutrit_table(channel, intensity=10**7):
    means = photons.expected(Choi(channel).data, list(QUTRIT), list(QUTRIT), intensity, 0, QUTRIT)
    return mlf.load(photons.sampled(means), labels=QUTRIT)


def test_a_qutrit_process_has_a_report_and_takes_a_reference():
    gate = random_unitary(3, seed=1)
    channel = 0.9 * SuperOp(gate) + 0.1 * SuperOp(random_quantum_channel(3, seed=2))
    traceless = np.eye(9) - np.outer(np.eye(3), np.eye(3)) / 3
    unitarity = np.linalg.norm(traceless @ channel.data @ traceless) ** 2 / 8
    fidelity = np.vdot(SuperOp(gate).data, channel.data).real / 9
    truths = [fidelity, (3 * fidelity + 1) / 4, unitarity]
    spam = 0.95 * SuperOp(Operator(np.eye(3))) + 0.05 * SuperOp(random_quantum_channel(3, seed=3))
    for fit in (
        mlf.fit(qutrit_table(channel), "sgs"),
        mlf.fit(qutrit_table(spam @ channel @ spam), "sgs", reference=qutrit_table(spam @ spam)),
    ):
        report = fit.report(gate, confidence=0.999)
        assert ((report.low < truths) & (report.high > truths)).all()
        assert (report.high - report.low < 0.02).all()


def test_projector_counts_take_a_reference_whose_noise_enters_the_bars():
    gate, channel = oracle.noisy_gate(1, 0.03)
    spam = SuperOp(Choi(oracle.depolarised(Choi(Operator(RXGate(0.05))).data, 0.04)))
    means = [
        photons.expected(Choi(each).data, list("HVDARL"), "HVDR", 5000)
        for each in (spam @ SuperOp(Choi(channel)) @ spam, spam @ spam)
    ]
    assert_allclose(mlf.fit(means[0], reference=means[1]).state, channel, atol=1e-4)
    fits = [
        mlf.fit(
            photons.sampled(means[0], seed),
            "linear",
            reference=photons.sampled(means[1], 999 - seed),
        )
        for seed in range(200)
    ]
    spread = np.std([fit.unbiased_fidelity(gate).n for fit in fits])
    assert fits[0].unbiased_fidelity(gate).s == pytest.approx(spread, rel=0.15)
    assert_allclose(fits[0].stderr.real, np.std([f.linear.real for f in fits], axis=0), rtol=0.2)
    assert_allclose(pickle.loads(pickle.dumps(fits[0])).report(gate), fits[0].report(gate))


TETRAHEDRON = {name: gate.to_matrix()[0].conj() for name, gate in TETRAHEDRAL.items()}


@pytest.mark.parametrize("kept", [[0], [2], [2, 0], [0, 1, 2], [1, 0, 2]])
@pytest.mark.parametrize(
    ("tokens", "kets"), [("HVDR", None), ("HVDARL", None), ("abcd", TETRAHEDRON)]
)
def test_projector_counts_reduce_to_the_partial_trace(tokens, kets, kept):
    state = random_density_matrix(8, seed=4)
    table = photons.expected(state.data, photons.grid(tokens, 3), kets=kets or photons.KETS)
    reduced = mlf.fit(mlf.load(table, qubits=kept, labels=kets), "linear").linear
    probe = [random_hermitian(2, seed=qubit) for qubit in kept]
    observable = reduce(Operator.expand, probe)
    assert np.vdot(observable.data, reduced) == pytest.approx(
        state.expectation_value(observable, kept)
    )


def test_reduced_projector_counts_keep_honest_intervals_and_reduce_a_process():
    means = photons.expected(STATE, photons.grid("HVDARL", 2))
    truth = partial_trace(DensityMatrix(STATE), [1]).data[0, 0].real
    fits = [mlf.fit_many(photons.sampled(means, s), [(0,)], None, "linear")[0,] for s in range(200)]
    misses = [(x.n - truth) / x.s for x in (fit.unbiased_fidelity("0") for fit in fits)]
    assert abs(np.mean(misses)) < 0.2 and 0.7 < np.std(misses) < 1.05
    choi, labels = oracle.noisy_gate(2)[1], photons.grid("HVDR", 2)
    reduced = mlf.fit(mlf.load(photons.expected(choi, labels, labels), qubits=[1]), "linear")
    assert_allclose(reduced.linear, partial_trace(DensityMatrix(choi), [0, 2]).data / 2, atol=1e-9)


def test_projector_counts_and_expectation_values_take_a_rank():
    table = photons.sampled(photons.expected(STATE, photons.grid("HVDARL", 2), intensity=10**5))
    paulis = {
        p: DensityMatrix(STATE).expectation_value(Operator.from_label(p)).real
        for p in oracle.labels("IXYZ", 2)
    }
    averages = [{"pauli": p, "expectation": value, "stderr": 0.002} for p, value in paulis.items()]
    for source in (table, averages):
        fit = mlf.fit(source, rank="auto")
        assert fit.rank == 1 and fit.fidelity(STATE) > 0.9999
        assert_allclose(pickle.loads(pickle.dumps(fit)).report(PURE), mlf.fit(source).report(PURE))


def test_spare_settings_leave_open_only_what_they_do_not_determine():
    table = shares(CARDINAL, readout=READOUT[:2])
    without_zz = {k: row for k, row in table.items() if "90" in k}
    with pytest.warns(mlf.TomographyWarning, match="leaves 1 of 16 Pauli terms"):
        fit = mlf.fit(mlf.load(without_zz, shots=1000), readout=READOUT[:2])
    plus = np.full(4, 0.5)
    assert fit.unbiased_fidelity(plus).n == pytest.approx((plus @ STATE @ plus).real)
    with pytest.raises(ValueError, match="unmeasured"):
        fit.expectation("ZZ")


def test_a_readout_on_top_of_a_noisy_basis_warns():
    kets = [gate.to_matrix().conj() for gate in NEARLY_PAULI.values()]
    povms = [list(np.einsum("rt,ti,tj->rij", READOUT[0], own, own.conj())) for own in kets]
    noisy = basis.LocalMeasurementBasis("noisy", list(NEARLY_PAULI.values()), povms)
    data = run(mlf.FastStateTomography(scrambler(1), measurement_basis=noisy, analysis=None))
    with pytest.warns(mlf.TomographyWarning, match="noise of its own"):
        mlf.fit(data, "linear", readout=[np.eye(2)])


def test_loaded_data_goes_through_the_encoder():
    pulses = loaded(TETRAHEDRAL, shares(TETRAHEDRAL), qubits=[1, 0], readout=READOUT[:2], shots=99)
    averages = [{"pauli": p, "expectation": 0.5} for p in "XYZ"]
    for data in (pulses, mlf.load({"H": 9, "V": 1, "D": 5, "R": 4}), mlf.load(averages)):
        again = json.loads(json.dumps(data, cls=ExperimentEncoder), cls=ExperimentDecoder)
        assert (repr(again), again.to_dict()) == (repr(data), data.to_dict())
        assert mlf.load([again, data]).num_settings == data.num_settings
