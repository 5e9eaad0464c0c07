"""No key or label that changes the answer is dropped in silence."""

import json

import pandas as pd
import pytest
from numpy.testing import assert_allclose

import qiskit_mlfast as mlf
from tests.cases import QUBIT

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
