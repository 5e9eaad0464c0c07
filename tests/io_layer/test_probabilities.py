"""Probabilities and rates: what they imply, and that none is rescaled in silence."""

import pytest
from numpy.testing import assert_allclose
from qiskit.quantum_info import partial_trace

import qiskit_mlfast as mlf
from tests import oracle
from tests.cases import QUBIT

STATE = oracle.noisy_state(2)[1]
TABLE = oracle.probabilities(STATE)


@pytest.mark.parametrize(
    "content",
    [
        "measure,outcome,probability\nX,1,0.48\nY,1,0.51\nZ,1,0.02\n",
        "measure,outcome,probability\nX,0,0.52\nY,1,0.51\nZ,0,0.98\n",
        "measure,outcome,probability\nX,0,0.52\nX,1,0.48\nY,1,0.51\nZ,1,0.02\n",
        "measure,outcome,prob\nX,1,48%\nY,1,51%\nZ,1,2%\n",
        "measure,outcome,probability\nX,1,0.46\nX,1,0.5\nY,1,0.51\nZ,1,0.02\n",
        "measure,outcome,probability,shots\nX,1,0.48,100\nY,1,0.51,100\nZ,1,0.02,100\n",
        '{"X": {"1": 0.48}, "Y": {"1": 0.51}, "Z": {"1": 0.02}}',
    ],
)
def test_one_probability_of_a_qubit_implies_the_other(read, content):
    assert_allclose(mlf.fit(read(content)).linear, [[0.98, 0.02 + 0.01j], [0.02 - 0.01j, 0.02]])


def test_a_probability_of_zero_implies_the_other_too(read):
    data = read("measure,outcome,probability\nX,1,0.5\nY,1,0.5\nZ,1,0\n")
    assert mlf.fit(data).fidelity("0") == pytest.approx(1)


@pytest.mark.parametrize("left_out", ["11", "01"])
def test_a_column_left_out_takes_the_remainder(read, left_out):
    keys = [key for key in oracle.labels("01", 2) if key != left_out]
    rows = [["measure", *keys], *([k, *(str(row[o]) for o in keys)] for k, row in TABLE.items())]
    content = "\n".join(map(",".join, rows))
    assert_allclose(mlf.fit(read(content)).linear, STATE, atol=1e-14)
    assert_allclose(
        mlf.fit(read(content, qubits=[1])).linear, partial_trace(STATE, [0]), atol=1e-14
    )


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("measure,0,1\nX,0.5,0.5\nY,0.5,0.5\nZ,0.99,0.91\n", "setting Z sum to 1.9"),
        ("measure,0,1\nZ,0.99,0.91\n", "setting Z sum to 1.9"),
        ("measure,0,1\nX,0.5,0.5\nY,0.5,0.5\nZ,0.9,0.06\n", "setting Z sum to 0.96"),
        ("measure,0,1\nX,0.5,0.5\nY,0.5,0.5\nZ,90,10\n", "setting Z sum to 100"),
        ("measure,00,01\nXX,0.2,0.3\nZZ,0.2,0.1\n", "setting ZZ sum to 0.3"),
        ("measure,outcome,probability\nX,0,50\nX,1,50\nY,0,50\nY,1,50\nZ,0,60\n", "60, not 100"),
        ("measure,outcome,probability\nX,1,48\nY,1,51\nZ,1,2\n", "only the outcome '1'"),
        ("measure,outcome,rate\nX,1,0.48\nY,1,0.51\nZ,1,0.02\n", "only the outcome '1'"),
    ],
)
def test_what_is_rescaled_is_named(read, content, message):
    with pytest.warns(mlf.TomographyWarning, match=message):
        read(content)


def test_rounding_and_rates_pass_in_silence(read):
    assert read("measure,00,01,10,11\nXX,0.33,0.33,0.33,0\n").shots is None
    assert read("measure,outcome,rate\nX,0,0.3\nX,1,0.2\nZ,0,0.6\n").to_dict()["Z"] == {"0": 0.6}
    assert (
        mlf.load([QUBIT, {"records": [{"measure": "X", "counts": [0.5, 0.5], "shots": 8}]}]).shots
        == 38
    )


@pytest.mark.parametrize("heading", ["rate", "probability"])
def test_whole_numbers_are_no_shots_unless_they_are_counts(read, heading, tmp_path):
    content = f"measure,outcome,{heading}\nX,0,48\nX,1,52\nY,0,51\nY,1,49\nZ,0,98\nZ,1,2\n"
    read(content).save(tmp_path / "saved.json")
    for source in (tmp_path / "counts.txt", tmp_path / "saved.json"):
        with pytest.raises(ValueError, match="shots="):
            mlf.fit(source).unbiased_fidelity("0")
        assert mlf.load(source, shots=1000).to_dict()["Z"] == {"0": 980, "1": 20}
