"""Post-selection, on every source and with every correction."""

import json
import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from qiskit import ClassicalRegister, QuantumCircuit
from qiskit.quantum_info import Choi, Kraus, Pauli, Statevector
from qiskit_aer import AerSimulator
from qiskit_aer.primitives import SamplerV2
from qiskit_experiments.framework import BatchExperiment
from qiskit_experiments.library import StateTomography
from qiskit_ibm_runtime import RuntimeEncoder

import qiskit_mlfast as mlf
from qiskit_mlfast._cli.main import main
from tests import oracle
from tests.cases import READOUT
from tests.provider import Device
from tests.simulation.selection import herald_case
from tests.stock import analyse, assert_ideal, finished, noisy_simulator, run, scrambler, values

PURE, STATE = oracle.noisy_state(3)
COUNTS = oracle.simulate(STATE, 2000)
SENT = Statevector(scrambler(1))


def given(matrix, qubit, bit):
    """The other qubits' state after this outcome, and its chance."""
    count = len(matrix).bit_length() - 1
    rows = [k for k in range(2**count) if k >> qubit & 1 == bit]
    block = matrix[np.ix_(rows, rows)]
    return block / block.trace(), block.trace().real


def by_hand(counts, qubit, bit):
    def without(text):
        return "".join(np.delete(list(text), -1 - qubit))

    return {
        without(label): {without(k): n for k, n in row.items() if k[-1 - qubit] == str(bit)}
        for label, row in counts.items()
        if label[-1 - qubit] == "Z"
    }


def teleportation():
    circuit = QuantumCircuit(3)
    circuit.add_register(ClassicalRegister(1, "spare"), herald := ClassicalRegister(2, "herald"))
    circuit.compose(scrambler(1), [0], inplace=True)
    circuit.h(1)
    circuit.cx([1, 0], [2, 1])
    circuit.h(0)
    circuit.measure([0, 1], herald)
    return circuit


def arrived(herald):
    gates = ["X"] * (herald[0] == "1") + ["Z"] * (herald[1] == "1")
    state = SENT
    for gate in gates:
        state = state.evolve(Pauli(gate))
    return state


def long_table(counts):
    rows = [(label, k, n) for label, row in counts.items() for k, n in row.items()]
    return pd.DataFrame(rows, columns=["basis", "outcome", "count"])


@pytest.mark.parametrize(("qubit", "bit"), [(0, 1), (1, 0), (2, 1)])
def test_a_qubit_is_selected_in_z_and_leaves_the_others(qubit, bit):
    expected = by_hand(COUNTS, qubit, bit)
    arrays = {k: [row.get(o, 0) for o in oracle.labels("01", 3)] for k, row in COUNTS.items()}
    for source in (COUNTS, long_table(COUNTS), arrays, mlf.load(COUNTS)):
        assert mlf.load(source, select={qubit: bit}).to_dict() == expected
    turned = {k[::-1]: {o[::-1]: n for o, n in row.items()} for k, row in COUNTS.items()}
    data = mlf.load(turned, None, None, "q0-left", "q0-left", select={qubit: bit})
    assert data.to_dict() == expected
    state, chance = given(STATE, qubit, bit)
    exact = mlf.load(oracle.probabilities(STATE), shots=2000, select={qubit: bit})
    assert_allclose(mlf.fit(exact).linear, state, atol=1e-12)
    assert exact.shots == round(18_000 * chance)
    assert mlf.fit(exact).report().value["kept"] == pytest.approx(chance)


def test_it_works_with_qubits_groups_and_a_calibration():
    readout = [READOUT[0], np.eye(2), READOUT[2]]
    shares, state = oracle.probabilities(STATE, readout=readout), given(STATE, 1, 1)[0]
    data = mlf.load(shares, select={1: 1}, readout=readout)
    assert_allclose(mlf.fit(data, readout=True).linear, state, atol=1e-12)
    assert_allclose(
        mlf.fit(mlf.load(shares, select={1: 1}), readout=readout).linear, state, atol=1e-12
    )
    fits = mlf.fit_many(COUNTS, "pairs", select={1: 1})
    assert list(fits) == [(0, 2)]
    single = mlf.fit(mlf.load(COUNTS, [0, 2], select={1: 1}))
    assert_frame_equal(fits.report().droplevel("key"), single.report())
    assert (
        "post-selected" in repr(fits[0, 2]) and "post-selected" in fits.plot().axes[0].get_title()
    )
    with pytest.raises(ValueError, match="select fixes the qubit 1"):
        mlf.fit_many(COUNTS, [(0, 1)], select={1: 1})


def test_the_selection_is_stored_and_shown(tmp_path):
    data = mlf.load(COUNTS, select={2: 0})
    fit = mlf.fit(data)
    data.save(tmp_path / "kept.json")
    stored = json.loads((tmp_path / "kept.json").read_text())["selection"]
    assert stored["dropped"] == 18_000 - data.shots
    for again in (
        mlf.fit(tmp_path / "kept.json"),
        mlf.fit(pickle.loads(pickle.dumps(data))),
        pickle.loads(pickle.dumps(fit)),
    ):
        assert_frame_equal(again.report(), fit.report())
        assert "post-selected on bit 2 = 0" in repr(again)
    assert "post-selected" in fit.plot().get_suptitle() and "drops" in data.describe()
    twice = mlf.fit(mlf.load(tmp_path / "kept.json", select={0: 1})).report().value["kept"]
    assert twice == pytest.approx(STATE.diagonal().real[[1, 3]].sum(), abs=0.02)
    with pytest.raises(ValueError, match="post-selected differently"):
        mlf.load([data, mlf.load(COUNTS, select={2: 1})])


@pytest.mark.parametrize("route", ["simulator", "backend.run", "sampler", "provider", "stock"])
def test_teleportation_by_its_register(route, tmp_path):
    kind = StateTomography if route == "stock" else mlf.FastStateTomography
    experiment = kind(teleportation(), measurement_indices=[2], analysis=None)
    backend = Device() if route == "provider" else AerSimulator(seed_simulator=3)
    options = {"sampler": SamplerV2(seed=3)} if route == "sampler" else {}
    options |= {"backend_run": True} if route in ("backend.run", "stock") else {}
    data = finished(experiment.run(backend, shots=8000, **options))
    sources = [data] if route == "provider" else [data, data.jobs()]
    if route == "sampler":
        (tmp_path / "job.json").write_text(json.dumps(data.jobs()[0].result(), cls=RuntimeEncoder))
        sources.append(tmp_path / "job.json")
    for source in sources:
        fits = mlf.fit_many(source, by="herald")
        assert list(fits) == ["00", "01", "10", "11"]
        for herald, fit in fits.items():
            assert_ideal(fit, arrived(herald))
            assert fit.report().value["kept"] == pytest.approx(0.25, abs=0.012)
        assert_frame_equal(
            mlf.fit(mlf.load(source, select={"herald": "01"})).report(), fits["01"].report()
        )
    either = mlf.load(data, select={"herald": ["01", "10"], "spare": "0"})
    assert either.shots == sum(mlf.load(data, select={"herald": k}).shots for k in (1, 2))
    for select, message in [
        ({"flag": "1"}, r"no column or key 'flag'.*\['herald', 'spare'\]"),
        ({"spare": "1"}, "no shot meets.*spare has the values '0'"),
        ({"herald": "1"}, "has 2 bit"),
        ({1: 0}, "bits 0 to 0.*herald"),
        ({0: 0}, "every qubit"),
    ]:
        with pytest.raises(ValueError, match=message):
            mlf.load(data, select=select)


def test_the_analysis_selects_with_a_calibration_and_rounds():
    tomography = mlf.FastStateTomography(teleportation(), measurement_indices=[2], target=SENT)
    tomography.analysis.set_options(select={"herald": "00"})
    experiment = mlf.FastMitigatedTomography(tomography)
    experiment.set_experiment_options(rounds=4)
    data = run(experiment, noisy_simulator(0.02), shots=4000)
    fit = mlf.fit(mlf.load(data, select={"herald": "00"}), readout=True)
    (found,), own = values(data, "state_fidelity_unbiased"), fit.unbiased_fidelity(SENT)
    assert (found.n, found.s) == pytest.approx((own.n, own.s))
    assert values(data, "kept")[0].n == pytest.approx(fit.report().value["kept"])
    assert len(mlf.fit_many(data, by=["round", "herald"], readout=True)) == 16


def test_the_default_target_follows_a_selected_qubit_and_is_not_guessed_for_a_register():
    experiment = mlf.FastStateTomography(scrambler(3))
    experiment.analysis.set_options(select={1: 0})
    (found,) = values(run(experiment, AerSimulator(), 4000), "state_fidelity_unbiased")
    assert abs(found.n - 1) < 4 * found.s < 0.05
    experiment = mlf.FastStateTomography(teleportation(), measurement_indices=[2])
    results = analyse(experiment.analysis, run(experiment, analysis=None), select={"herald": "00"})
    assert not any("fidelity" in each.name for each in results)


def test_a_tables_column_and_its_leakage():
    table = long_table(COUNTS)
    table = table.assign(
        herald=table.outcome.str[0],
        outcome=table.outcome.str[1:],
        z=table.basis.str[0],
        basis=table.basis.str[1:],
    )
    expected = mlf.fit(mlf.load(COUNTS, select={2: 1})).report()
    table = table[table.z == "Z"].drop(columns="z")
    shares = table.assign(probability=table["count"] / 2000, shots=2000).drop(columns="count")
    shots = table.loc[table.index.repeat(table["count"])].drop(columns="count")
    for source in (table, shares, shots):
        for value in (1, "1", [True]):
            assert_frame_equal(
                mlf.fit(mlf.load(source, select={"herald": value})).report(), expected
            )
    leaky = {axis: {"0": 600, "1": 300, "2": 100} for axis in "XYZ"}
    as_shares = {axis: {"0": 0.6, "1": 0.3, "2": 0.1} for axis in "XYZ"}
    wide = pd.DataFrame({"basis": list("XYZ"), "Pg": 0.6, "Pe": 0.3, "Pf": 0.1, "shots": 1000})
    for source, total in [
        (leaky, None),
        (long_table(leaky), None),
        (as_shares, 1000),
        (wide, None),
    ]:
        data = mlf.load(source, shots=total, select={"leaked": False})
        assert data.shots == 2700 and mlf.fit(data).report().value["kept"] == pytest.approx(0.9)
    with pytest.raises(ValueError, match="'basis', 'outcome', 'count', 'herald'"):
        mlf.load(table, select={"flag": 1})


def test_a_share_that_depends_on_the_setting_warns_and_an_empty_one_is_missing():
    counts = {axis: {"00": 300, "01": 200, "10": 500} for axis in "XY"}
    with pytest.warns(mlf.TomographyWarning, match="depends on the measurement setting"):
        mlf.fit(mlf.load(counts | {"Z": {"00": 700, "10": 300}}, select={1: 0}))
    with pytest.warns(mlf.TomographyWarning) as seen:
        fit = mlf.fit(mlf.load(counts | {"Z": {"10": 1000}}, select={1: 0}))
    assert any("incomplete" in str(each.message) for each in seen)
    assert fit.report().value["kept"] == pytest.approx(1 / 3)


def filtered(kraus, readout=None):
    """The chances of a qubit's outcomes beside a herald, which is 1 if the filter lets it pass."""
    rows = oracle.probabilities(Choi(Kraus(kraus)).data, 1, readout=readout)
    return {
        setting: {"10": own["0"], "11": own["1"], "00": max(1 - sum(own.values()), 0)}
        for setting, own in rows.items()
    }


@pytest.mark.parametrize("method", ["sgs", "linear", "weighted", "mle"])
def test_a_filter_keeps_its_relative_loss(method, tmp_path):
    shares = filtered(np.diag([1, 0.9]), readout=READOUT[:1])
    mlf.load(shares, shots=10**6, select={1: 1}).save(tmp_path / "filter.json")
    fit = mlf.fit(tmp_path / "filter.json", method, False, READOUT[:1])
    assert_allclose(fit.state.data.diagonal(), [1.105, 0, 0, 0.895], atol=1e-3)
    with pytest.warns(mlf.TomographyWarning) as seen:
        mlf.fit(tmp_path / "filter.json", method)
    assert any("trace_preserving=False" in str(each.message) for each in seen)


@pytest.mark.slow
def test_the_bars_of_a_lossy_gate_match_its_scatter():
    gate = oracle.noisy_gate(1)[0]
    shares = filtered(gate.data @ np.diag([0.8, 0.5]))
    loaded = (mlf.load(oracle.sample(shares, 3000, seed), select={1: 1}) for seed in range(300))
    fits = [mlf.fit(data, "linear", False) for data in loaded]
    assert_allclose(
        fits[0].stderr.real, np.std([each.linear.real for each in fits], axis=0), rtol=0.15
    )
    spread = np.std([each.unbiased_fidelity(gate).n for each in fits])
    assert fits[0].unbiased_fidelity(gate).s == pytest.approx(spread, rel=0.15)
    again = pickle.loads(pickle.dumps(fits[0]))
    assert again.goodness_of_fit().pvalue > 0.01
    resampled = again.bootstrap(lambda choi: choi.data[0, 0].real, seed=0).std()
    assert resampled == pytest.approx(again.stderr[0, 0].real, rel=0.2)


@pytest.mark.slow
def test_a_heralded_gate_takes_its_reference():
    circuit = QuantumCircuit(2, name="heralded")
    circuit.add_register(ClassicalRegister(1, "ok"))
    circuit.h(1)
    circuit.csx(1, 0)
    circuit.measure(1, 0)
    tomography = mlf.FastProcessTomography(
        circuit, preparation_indices=[0], measurement_indices=[0], target="sx"
    )
    tomography.analysis.set_options(select={"ok": "1"})
    data = run(mlf.FastMitigatedTomography(tomography, reference=True), AerSimulator(), 20_000)
    fit = mlf.fit(mlf.load(data, select={"ok": "1"}), reference=True)
    assert_ideal(fit, "sx")
    assert values(data, "process_fidelity_unbiased")[0].n == pytest.approx(
        fit.unbiased_fidelity("sx").n
    )
    assert_ideal(mlf.fit_many(data, by="ok", reference=True)["0"], "I")


@pytest.mark.slow
@pytest.mark.parametrize("share", [0.05, 0.95])
def test_coverage(share):
    *covered, warned = herald_case((0, ("random state", 2, share, 2000)), 60)
    assert min(covered) >= 0.9 and not warned


@pytest.mark.parametrize("select", ["herald", {0: 2}, {-1: 0}, {"a": []}, {"a": None}, {1.5: 0}])
def test_conditions_that_mean_nothing_are_refused(select):
    with pytest.raises(ValueError, match="select must"):
        mlf.load(COUNTS, select=select)


def test_the_command_line(tmp_path, capsys):
    long_table(COUNTS).to_csv(path := tmp_path / "counts.csv")
    words = ["--select", "2=1", "--observables", "ZZ,XY", "--up-to-z", "--target", "psi-"]
    assert main(["fit", str(path), *words, "--json"]) == 0
    printed = json.loads(capsys.readouterr().out)["report"]
    fit = mlf.fit(mlf.load(COUNTS, select={2: 1}))
    expected = fit.report("psi-", observables=["ZZ", "XY"], up_to_z=True)
    assert {name: row["low"] for name, row in printed.items()} == pytest.approx(dict(expected.low))


def test_the_children_of_a_batch_are_not_pooled_by_a_register_and_can_be_picked():
    def child(angle):
        circuit = QuantumCircuit(2, 1, metadata={"angle": angle, "day": 1})
        circuit.ry(angle, 0)
        circuit.h(1)
        circuit.measure(1, 0)
        return mlf.FastStateTomography(circuit, measurement_indices=[0])

    data = run(BatchExperiment([child(0.7), child(2.6)]), AerSimulator(), analysis=None)
    assert list(mlf.fit_many(data, by="c")) == [(0, "0"), (0, "1"), (1, "0"), (1, "1")]
    picked = mlf.fit_many(data, select={"angle": 2.6, "c": "1"})
    assert list(picked) == [1] and picked[1].report().value["kept"] == pytest.approx(0.5, abs=0.05)
    with pytest.warns(
        mlf.TomographyWarning, match="differ in their gates|repeats of a setting disagree"
    ):
        mlf.fit_many(data, by="day")


def test_leaked_shots_are_a_loss_even_without_a_selection():
    rows = [
        {"prepare": p, "measure": m, "P0": own["10"], "P1": own["11"], "P2": own["00"]}
        for (p, m), own in filtered(np.diag([1, 0.9])).items()
    ]
    with pytest.warns(mlf.TomographyWarning, match="outside the qubits"):
        fit = mlf.fit(mlf.load(rows, shots=10**6), trace_preserving=False)
    assert_allclose(fit.state.data.diagonal(), [1.105, 0, 0, 0.895], atol=1e-3)
