"""Incomplete data gives each figure whose terms were measured, and no other, whatever its noise."""

import json

import numpy as np
import pytest
from qiskit.quantum_info import Choi, Operator, Pauli

import qiskit_mlfast as mlf
from qiskit_mlfast._cli.main import main

from .. import oracle, photons

pytestmark = pytest.mark.filterwarnings("ignore:.*the data is incomplete")

INCOMPLETE = "needs settings that are missing"
# (|01> + i|10>) / sqrt 2 has the terms XY, YX and ZZ, and changes if its qubits are swapped.
TARGET = np.array([0, 1, 1j, 0]) / 2**0.5
SETTINGS = ["XY", "YX", "ZZ"]
STATE = 0.7 * np.outer(TARGET, TARGET.conj()) + 0.3 * oracle.noisy_state(2, seed=3)[1]
FIDELITY = np.vdot(TARGET, STATE @ TARGET).real
READOUT = [np.array([[0.97, 0.08], [0.03, 0.92]]), np.array([[0.99, 0.04], [0.01, 0.96]])]


def true_value(label, matrix=STATE):
    return np.vdot(Pauli(label).to_matrix(), matrix).real / matrix.trace().real


def only(table, settings):
    return {setting: table[setting] for setting in settings}


def projector_rates(matrix, settings):
    letters = {"X": "DA", "Y": "RL", "Z": "HV"}
    labels = [a + b for first, second in settings for a in letters[first] for b in letters[second]]
    rates = (123.4 * np.vdot(photons.operator(label), matrix).real for label in labels)
    return [{"measure": label, "rate": rate} for label, rate in zip(labels, rates, strict=True)]


def accumulated(table):
    totals = mlf.Accumulator(2)
    totals.add(list(table), list(table.values()))
    return totals.fit("weighted")


def from_probabilities(settings, **options):
    table = oracle.probabilities(STATE, readout=options.get("readout"))
    return mlf.fit(only(table, settings), **options)


def from_expectations(settings):
    return mlf.fit_expectations({label: true_value(label) for label in [*settings, "ZI", "IZ"]})


WITHOUT_NOISE = {
    "probabilities": from_probabilities,
    "readout": lambda settings: from_probabilities(settings, readout=READOUT),
    "rank": lambda settings: from_probabilities(settings, rank=2),
    "rates": lambda settings: mlf.fit(projector_rates(STATE, settings)),
    "expectations": from_expectations,
    "accumulator": lambda settings: accumulated(only(oracle.probabilities(STATE), settings)),
}
every_model = pytest.mark.parametrize("fit_of", WITHOUT_NOISE.values(), ids=WITHOUT_NOISE)


def assert_without_interval(row, value):
    assert row.value == pytest.approx(value, abs=1e-9)
    assert np.isnan([row.low, row.high]).all()
    assert row.note.startswith("an interval needs")


def assert_open(row):
    assert np.isnan([row.value, row.low, row.high]).all()
    assert row.note == INCOMPLETE


def test_three_correlations_give_a_bell_fidelity():
    report = mlf.fit_expectations({"XX": 0.8, "YY": -0.8, "ZZ": 0.8}).report("bell")
    assert_without_interval(report.loc["fidelity"], 0.85)
    assert report.note["fidelity"] == "an interval needs variances= or a column stderr"


@every_model
def test_measured_figures_have_values_and_the_others_none(fit_of):
    measured, unmeasured = ["XY", "YX", "ZI", "IZ"], ["XX", "ZY", "XZ"]
    report = fit_of(SETTINGS).report(TARGET, observables=measured + unmeasured)
    assert_without_interval(report.loc["fidelity"], FIDELITY)
    for label in measured:
        assert_without_interval(report.loc[label], true_value(label))
    for name in [*unmeasured, "purity", "negativity", "concurrence"]:
        assert_open(report.loc[name])


@every_model
def test_a_fidelity_that_lacks_a_term_has_no_value(fit_of):
    assert_open(fit_of(["XY", "ZZ"]).report(TARGET).loc["fidelity"])


@every_model
def test_free_phases_need_the_terms_of_every_phase(fit_of):
    assert_open(fit_of(SETTINGS).report(TARGET, up_to_z=True).loc["fidelity_up_to_z"])
    report = fit_of([*SETTINGS, "XX", "YY"]).report(TARGET, up_to_z=True)
    best = (STATE[1, 1] + STATE[2, 2]).real / 2 + abs(STATE[1, 2])
    assert_without_interval(report.loc["fidelity_up_to_z"], best)


@every_model
def test_a_plots_title_has_the_measured_fidelity(fit_of):
    assert f"fidelity {FIDELITY:.4f} (no error bar)" in fit_of(SETTINGS).plot(TARGET).get_suptitle()
    assert fit_of(["XY", "ZZ"]).plot(TARGET).get_suptitle().endswith("fidelity open")


def test_streamed_counts_give_the_same_fidelity_as_kept_ones():
    counts = only(oracle.simulate(STATE), SETTINGS)
    signs = {label: true_value(label, np.outer(TARGET, TARGET.conj())) for label in SETTINGS}
    expected = (
        1 + sum(signs[label] * oracle.pooled_pauli(counts, label)[0] for label in signs)
    ) / 4
    assert mlf.fit(counts).report(TARGET).value["fidelity"] == pytest.approx(expected)
    row = accumulated(counts).report(TARGET).loc["fidelity"]
    assert_without_interval(row, expected)
    assert row.note == "an interval needs the raw counts"


def s_gate_data():
    """The S gate takes X to Y, Y to -X and Z to Z, so it needs only some pairs of settings."""
    gate = Operator(np.diag([1, 1j]))
    choi = 0.8 * Choi(gate).data + 0.2 * oracle.noisy_gate(1, seed=5)[1]
    table = oracle.probabilities(choi, inputs=1)
    del table["+", "X"], table["r", "Y"], table["+", "Z"]
    return gate, choi, table


@pytest.mark.parametrize("lossy", [False, True])
def test_a_process_has_its_measured_figures(lossy):
    gate, choi, table = s_gate_data()
    if lossy:  # bit 1 is a herald, which fails one time in five
        table = {
            setting: {"00": 0.2} | {f"1{bit}": 0.8 * chance for bit, chance in row.items()}
            for setting, row in table.items()
        }
    data = mlf.load(table, select={1: 1} if lossy else None)
    report = mlf.fit(data, trace_preserving=not lossy).report(gate, observables=["XY", "XX"])
    fidelity = np.vdot(Choi(gate).data, choi).real / 4
    assert_without_interval(report.loc["process_fidelity"], fidelity)
    assert_without_interval(report.loc["average_gate_fidelity"], (2 * fidelity + 1) / 3)
    assert_without_interval(report.loc["XY"], true_value("XY", choi))
    assert_open(report.loc["XX"])
    assert_open(report.loc["unitarity"])


def test_many_fits_report_what_each_measured():
    table = oracle.probabilities(STATE)
    fits = mlf.fit_many({"enough": only(table, SETTINGS), "fewer": only(table, ["XY", "ZZ"])})
    report = fits.report(TARGET, observables=["YX"])
    assert_without_interval(report.loc["enough", "fidelity"], FIDELITY)
    assert_without_interval(report.loc["enough", "YX"], true_value("YX"))
    assert_open(report.loc["fewer", "fidelity"])
    assert_open(report.loc["fewer", "YX"])


def test_the_command_reports_the_measured_fidelity(tmp_path, capsys):
    source, target = tmp_path / "probabilities.json", tmp_path / "target.npy"
    source.write_text(json.dumps(only(oracle.probabilities(STATE), SETTINGS)))
    np.save(target, TARGET)
    main(["fit", str(source), "--target", str(target), "--observables", "XX", "--json"])
    summary = json.loads(capsys.readouterr().out)
    assert summary["report"]["fidelity"]["value"] == pytest.approx(FIDELITY)
    assert summary["report"]["fidelity"]["note"] == "an interval needs shots="
    assert summary["report"]["XX"]["value"] is None
    assert "shots=" in summary["unavailable"]["unbiased_fidelity"]
