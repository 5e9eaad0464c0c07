"""Nothing that changes the answer is dropped, guessed or rescaled in silence."""

import json

import pandas as pd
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


@pytest.mark.parametrize(
    "content",
    [
        'measure,0,1,shots\nX,"4,812","5,188","10,000"\n',
        "measure;0;1;shots\nX;4.812;5.188;10.000\n",
        "measure;0;1;shots\nX;4.812;5.188;10000\n",
        'measure,outcome,count\nX,0,"4,812"\nX,1,"5,188"\n',
        'measure,outcome,count\nX,0,"4,812"\nX,1,"5,000"\nX,1,188\n',
        'measure,0,1,shots\nX,0.4812,0.5188,"10,000"\n',
    ],
)
def test_marks_in_counts_and_shots_separate_thousands(read, content):
    assert read(content).to_dict()["X"] == pytest.approx({"0": 4812, "1": 5188})


RECORDS = [{"measure": label, "counts": row} for label, row in QUBIT.items()]
ENTRY = {"counts": {"0": 1}, "job_id": "a", "metadata": {"m_idx": [0], "phase": 0.1}}


@pytest.mark.parametrize(
    ("source", "key"),
    [
        ([{**record, "phase": phase} for record in RECORDS for phase in (0, 1)], "phase"),
        ([*RECORDS, {**RECORDS[0], "measure": "x", "run": 2}], "run"),
        ({"bit_order": "q0-left", "records": RECORDS}, "bit_order"),
        ({"shots": 100, "records": RECORDS}, "shots"),
        ([{**record, "label_order": "q0-left"} for record in RECORDS], "label_order"),
        ([ENTRY, {**ENTRY, "metadata": {"m_idx": [0], "phase": 0.2}}], "phase"),
    ],
)
def test_keys_that_may_change_the_answer_are_named(read, source, key):
    with pytest.warns(mlf.TomographyWarning, match=f"'{key}'"):
        read(json.dumps(source))


def test_keys_that_cannot_pass_in_silence():
    stamped = [{**record, "time": number} for number, record in enumerate(RECORDS)]
    assert mlf.load({"comment": "a test", "records": stamped}).to_dict() == QUBIT
    assert mlf.load([ENTRY, {**ENTRY, "job_id": "b"}]).shots == 2


def test_keys_that_differ_in_case_cannot_hide_each_other():
    with pytest.raises(ValueError, match="'counts' stands twice"):
        mlf.load([{"measure": "X", "counts": [1, 2], "Counts": [5, 5]}])


def test_pandas_labels_are_heeded():
    values = pd.Series({"I": 1, "Z": 0.1, "X": 0.2, "Y": 0.3})
    fit = mlf.fit_expectations(values, variances=pd.Series({"Y": 9e-4, "X": 4e-4, "Z": 1e-4}))
    means = [fit.expectation(label) for label in "XYZ"]
    assert_allclose([[m.n, m.s] for m in means], [[0.2, 0.02], [0.3, 0.03], [0.1, 0.01]])
    assert_allclose(mlf.fit_expectations(pd.Series([1, 0.2, 0.3, 0.1])).linear, fit.linear)
    with pytest.raises(ValueError, match="names a Pauli twice"):
        mlf.fit_expectations(pd.Series([1, 0, 0, 0], list("IXXZ")))
    accumulator = mlf.Accumulator(1)
    accumulator.add(list("ZXY"), pd.DataFrame(QUBIT).T[["1", "0"]])
    assert_allclose(accumulator.fit().linear, mlf.fit(QUBIT).linear)
