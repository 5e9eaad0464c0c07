"""Input that is nested too deeply, and too many groups, get a quick refusal."""

import json
from itertools import combinations
from pathlib import Path

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.primitives import BitArray, DataBin, PrimitiveResult, SamplerPubResult

import qiskit_mlfast as mlf
from qiskit_mlfast._cli.main import main
from tests.cases import QUBIT

NESTED = str(Path(__file__).parent.parent / "samples" / "nested.json")


def wrapped(wrap, depth):
    value = 0
    for _ in range(depth):
        value = wrap(value)
    return value


def endless_list():
    value = []
    value += [value, value]
    return value


def endless_dict():
    value = {}
    value["X"] = value
    return value


ENTRANCES = {
    "load": mlf.load,
    "many": mlf.fit_many,
    "counts": lambda x: mlf.load({"Z": x}),
    "records": lambda x: mlf.load({"records": [{"measure": x, "counts": x}]}),
    "metadata": lambda x: mlf.load([{"m_idx": x, "counts": {"0": 1}}]),
    "shadow": lambda x: mlf.load({"bits": x, "recipes": x}),
    "select": lambda x: mlf.load(QUBIT, select={"a": x}),
    "labels": lambda x: mlf.load(QUBIT, labels={"a": x}),
    "qubits": lambda x: mlf.load(QUBIT, qubits=x),
    "groups": lambda x: mlf.fit_many(QUBIT, groups=x),
    "readout": lambda x: mlf.fit(QUBIT, readout=x),
    "reference": lambda x: mlf.load(QUBIT, reference=x),
    "calibration": lambda x: mlf.Readout.from_counts({"0": x, "1": x}),
    "target": lambda x: mlf.fit(QUBIT).report(x),
    "direct": lambda x: mlf.direct_fidelity(QUBIT, x),
    "observable": lambda x: mlf.fit(QUBIT).expectation(x),
    "accumulator": lambda x: mlf.Accumulator(1).add("Z", x),
    "batch": lambda x: mlf.Accumulator(1).add(list("XYZ"), x),
    "marginals": lambda x: mlf.FastMarginalTomography(QuantumCircuit(2), groups=x),
    "observables": lambda x: mlf.fit(QUBIT).report(observables=[x]),
    "expectations": mlf.fit_expectations,
    "nearest": mlf.nearest_state,
}


@pytest.mark.parametrize("entrance", ENTRANCES)
def test_nesting_in_memory(entrance):
    deep = [wrapped(w, n) for w in (lambda x: [x], lambda x: {"X": x}) for n in (900, 20_000)]
    for value in (*deep, endless_list(), endless_dict()):
        with pytest.raises(ValueError):
            ENTRANCES[entrance](value)


def test_nesting_in_files(tmp_path, capsys):
    (path := tmp_path / "qubit.json").write_text(json.dumps(QUBIT))
    for words in ([NESTED], [NESTED, "--by", "a", "--explain"], [str(path), "--readout", NESTED]):
        assert main(["fit", *words]) == 1
        (line,) = capsys.readouterr().err.splitlines()
        assert "nested.json: " in line and "nested too deeply" in line


def test_a_composite_that_contains_itself():
    metadata = {"composite_index": [0]}
    metadata["composite_metadata"] = [metadata]
    bits = DataBin(c=BitArray.from_counts({"0": 5}))
    result = PrimitiveResult([SamplerPubResult(bits, {"circuit_metadata": metadata})])
    for source in (result, [{"counts": {"0": 5}, "metadata": metadata}]):
        with pytest.raises(ValueError, match="contains itself"):
            mlf.load(source)


def test_all_pairs_of_thousands_of_qubits(tmp_path, capsys):
    shots = {axis * 3000: np.zeros((4, 3000), int) for axis in "XYZ"}
    refusal = "4,498,500 pairs of 3,000 qubits are more than the limit"
    with pytest.raises(ValueError, match=refusal):
        mlf.fit_many(shots, groups="pairs")
    with pytest.raises(ValueError, match="listed groups are more than the limit"):
        mlf.fit_many(shots, groups=combinations(range(3000), 2))
    with pytest.raises(ValueError, match=refusal):
        mlf.FastMarginalTomography(QuantumCircuit(3000), groups="pairs")
    mlf.load(shots).save(path := tmp_path / "wide.json")
    assert main(["fit", str(path), "--groups", "pairs"]) == 1
    assert refusal in capsys.readouterr().err
