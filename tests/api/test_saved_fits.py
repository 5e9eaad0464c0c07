"""`Fit.save`."""

import json

import numpy as np
import pytest
from numpy.testing import assert_allclose

import qiskit_mlfast as mlf
from qiskit_mlfast._cli.main import main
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
