"""How results print, show in a notebook, and are saved."""

import json
import subprocess
import sys

import numpy as np
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from qiskit.circuit.library import CCXGate
from qiskit.quantum_info import Choi, Pauli, process_fidelity, random_statevector, state_fidelity

import qiskit_mlfast as mlf
from qiskit_mlfast._cli.main import main
from tests import oracle
from tests.cases import COUNTS, PROCESS, QUBIT, READOUT


def test_a_printed_fit_says_what_was_applied():
    assert "applied" not in repr(mlf.fit(QUBIT))
    idle = oracle.simulate(Choi(np.outer([1, 0, 0, 1], [1, 0, 0, 1])).data, inputs=1)
    text = repr(mlf.fit(idle, readout=[np.eye(2)], reference=idle))
    assert "readout calibration applied, reference applied" in text


def test_a_notebooks_tables_escape_the_users_text():
    nasty = "<img src=x>&"
    rows = [
        {"measure": k, "counts": v, "<b>": nasty, "n": n}
        for k, v in QUBIT.items()
        for n in range(12)
    ]
    readout = mlf.Readout(READOUT[:1], 500, excited=0.001)
    data = mlf.load([row for row in rows if not row["n"]], select={"<b>": nasty}, readout=readout)
    shown = [data, mlf.fit(data, readout=True), mlf.fit_many(rows, by=["<b>", "n"])]
    for html in (each._repr_html_() for each in shown):
        assert (
            html.startswith("<table>") and "&lt;img src=x&gt;&amp;" in html and "<img" not in html
        )
    assert "and 2 more" in shown[2]._repr_html_()
    assert "10.00%" in readout._repr_html_() and "starts in 1" in readout._repr_html_()


def test_save_writes_what_the_command_does(tmp_path, capsys):
    mlf.load(COUNTS).save(counts := tmp_path / "counts.json")
    main(["fit", str(counts), "--target", "ghz", "--output", str(tmp_path / "theirs.json")])
    assert capsys.readouterr().out.count("fidelity") == 1
    (fit := mlf.fit(COUNTS)).save(tmp_path / "ours.json", "ghz")
    ours, theirs = (json.loads((tmp_path / f"{n}.json").read_text()) for n in ("ours", "theirs"))
    assert ours == theirs
    fit.save(tmp_path / "matrix.npy")
    assert_allclose(np.load(tmp_path / "matrix.npy"), fit.state.data)
    with pytest.raises(ValueError, match="json or"):
        fit.save(tmp_path / "fit.txt")
    totals = mlf.Accumulator(1)
    totals.add(list(QUBIT), list(QUBIT.values()))
    for other in (totals.fit(), mlf.fit_expectations({"X": 0.1, "Y": 0.2, "Z": 0.3})):
        other.save(tmp_path / "other.json")
        assert_allclose(
            json.loads((tmp_path / "other.json").read_text())["imag"], other.state.data.imag
        )


def test_the_fidelity_of_two_fits():
    first, second = mlf.fit(COUNTS), mlf.fit(COUNTS, "mle")
    assert first.fidelity(second) == pytest.approx(state_fidelity(first.state, second.state))
    gate, other = mlf.fit(PROCESS), mlf.fit(PROCESS, "mle")
    assert gate.fidelity(other) == pytest.approx(process_fidelity(gate.state, other.state))
    with pytest.raises(ValueError, match="state and the other of a process"):
        first.fidelity(gate)


@pytest.mark.parametrize("method", ["report", "unbiased_fidelity", "plot"])
def test_no_error_bar_takes_another_fit_as_exact(method):
    with pytest.raises(ValueError, match="noise of its own"):
        getattr(mlf.fit(QUBIT), method)(mlf.fit(QUBIT, rank=1))


def test_chi_holds_the_products_of_a_gates_pauli_amplitudes():
    gate, channel = oracle.noisy_gate(2, 0)
    amplitudes = [np.trace(Pauli(p).to_matrix() @ gate.data) / 4 for p in oracle.labels("IXYZ", 2)]
    real, imaginary = mlf.fit(oracle.probabilities(channel, 2)).plot(kind="chi").axes
    drawn = real.images[0].get_array() + 1j * imaginary.images[0].get_array()
    assert_allclose(drawn, np.outer(amplitudes, np.conj(amplitudes)), atol=1e-9)
    with pytest.raises(ValueError, match="shows a channel"):
        mlf.fit(QUBIT).plot(kind="chi")


def test_plots_say_what_they_show():
    title = mlf.fit(PROCESS).plot("cz", "matrix").axes[0].get_title()
    assert all(words in title for words in ("unbiased", "one standard error", "Choi matrix"))
    axes = Figure().add_subplot()
    for label in "XZ":
        mlf.fit_many({0: QUBIT, 1: QUBIT}).plot(label, ax=axes)
    assert len({each.lines[0].get_color() for each in axes.containers}) == 2


def test_an_experiment_class_loads_neither_aer_nor_ibms_client():
    code = (
        "import sys, qiskit_experiments.library; before = set(sys.modules); "
        "import qiskit_mlfast; qiskit_mlfast.FastStateTomography; "
        "assert not {'qiskit_aer', 'qiskit_ibm_runtime'} & (set(sys.modules) - before)"
    )
    subprocess.run([sys.executable, "-c", code], check=True)


def test_an_unphysical_fit_is_compared_with_no_other():
    counts = {"X": [60, 40], "Y": [42, 58], "Z": [100, 0]}
    linear, physical = mlf.fit(counts, "linear"), mlf.fit(counts)
    for first, second in [(linear, physical), (physical, linear)]:
        with pytest.raises(ValueError, match="not physical"):
            first.fidelity(second)


def test_a_saved_fit_and_saved_counts_are_told_apart(tmp_path):
    counts, saved = tmp_path / "counts.json", tmp_path / "fit.json"
    mlf.load(QUBIT).save(counts)
    with pytest.raises(ValueError, match="perhaps counts"):
        mlf.fit(counts).save(counts)
    for confidence in (0.95, 0.68):
        mlf.fit(counts).save(saved, "0", confidence)
    low = mlf.fit(QUBIT).report("0", 0.68).low["fidelity"]
    assert json.loads(saved.read_text())["report"]["fidelity"]["low"] == low
    with pytest.raises(ValueError, match="saved fit, which holds no counts"):
        mlf.load(saved)


def test_the_largest_paulis_of_a_random_state_are_shown():
    state = random_statevector(16, seed=9)
    values = {p: state.expectation_value(Pauli(p)).real for p in oracle.labels("IXYZ", 4)[1:]}
    axes = mlf.fit_expectations(values).plot(kind="paulis").axes[0]
    largest = sorted(values, key=lambda label: -abs(values[label]))[:16]
    assert [label.get_text() for label in axes.get_xticklabels()] == largest


def test_a_large_chi_shows_the_paulis_of_the_gate():
    toffoli = mlf.fit(oracle.probabilities(Choi(CCXGate()).data, 3))
    axes = toffoli.plot(kind="chi").axes[0]
    shown = {label.get_text() for label in axes.get_yticklabels()}
    assert {x + "".join(z) for x in "IX" for z in oracle.labels("IZ", 2)} <= shown
    assert "100.0% of the trace" in axes.get_xlabel()


def test_what_qualifies_a_fit_is_printed():
    readout = [[[0.99, 0.02], [0.01, 0.98]]]
    assert "readout corrected" in mlf.fit(QUBIT, readout=readout).plot().get_suptitle()
    assert "readout calibration applied" in repr(mlf.fit_many({0: QUBIT}, readout=readout))
    assert "not trace preserving" in repr(mlf.fit(PROCESS, trace_preserving=False))
    with pytest.warns(mlf.TomographyWarning, match="incomplete"):
        partial = mlf.fit({"Z": [9, 1]})
    assert "incomplete" in repr(partial)
    assert "incomplete" in partial._repr_html_()
