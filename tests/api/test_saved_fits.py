"""`Fit.save`."""

import json
import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose

import qiskit_mlfast as mlf
from qiskit_mlfast._cli.main import main
from tests import oracle
from tests.cases import COUNTS, QUBIT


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


def test_a_saved_fit_records_the_version_and_the_options(tmp_path):
    counts = oracle.simulate(oracle.noisy_state(3)[1])
    loaded = mlf.load(counts, qubits=[2, 0], bit_order="q0-left", label_order="q0-left")
    fit = pickle.loads(pickle.dumps(mlf.fit(loaded, "mle", certify=False)))
    fit.save(tmp_path / "fit.json")
    saved = json.loads((tmp_path / "fit.json").read_text())
    assert saved["package_version"] == mlf.__version__ and saved["qubits"] == [2, 0]
    reading = {"qubits": [2, 0], "bit_order": "q0-left", "label_order": "q0-left"}
    fitting = {"method": "mle", "trace_preserving": True, "rank": None, "certify": False}
    assert saved["options"] == reading | fitting | {"readout": False, "reference": False}
    assert mlf.fit(counts, **saved["options"]).state == fit.state
    mlf.fit_many(counts, [(2, 1)])[2, 1].save(tmp_path / "fit.json")
    assert json.loads((tmp_path / "fit.json").read_text())["options"]["qubits"] == [2, 1]


def test_a_printed_fit_gives_its_qubits_and_rounds():
    counts = oracle.simulate(oracle.noisy_state(2)[1])
    records = [{"measure": m, "counts": counts[m], "round": k} for k in range(3) for m in counts]
    source = {"records": records, "physical_qubits": [7, 4]}
    assert "on qubits [7, 4], in 3 rounds" in repr(fit := mlf.fit(source))
    assert "on qubits [4], in 3 rounds" in repr(mlf.fit_many(source, [(0,), (1,)])[1,])
    assert "[7, 4]" in fit._repr_html_() and "qubits [" not in repr(mlf.fit(counts))


def test_a_saved_report_allows_for_the_axes(tmp_path):
    fit = mlf.fit({"X": [930, 70], "Y": [720, 280], "Z": [510, 490]})
    fit.save(tmp_path / "fit.json", "+", axis_error=0.07)
    low = json.loads((tmp_path / "fit.json").read_text())["report"]["fidelity"]["low"]
    assert low == fit.report("+", axis_error=0.07).low["fidelity"] < fit.report("+").low["fidelity"]
