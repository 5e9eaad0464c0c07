"""How results print, and show in a notebook."""

import numpy as np
import pytest
from qiskit.quantum_info import Choi

import qiskit_mlfast as mlf
from tests import oracle
from tests.cases import PROCESS, QUBIT, READOUT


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


def test_what_qualifies_a_fit_is_printed():
    readout = [[[0.99, 0.02], [0.01, 0.98]]]
    assert "readout corrected" in mlf.fit(QUBIT, readout=readout).plot().get_suptitle()
    assert "readout calibration applied" in repr(mlf.fit_many({0: QUBIT}, readout=readout))
    assert "not trace preserving" in repr(mlf.fit(PROCESS, trace_preserving=False))
    with pytest.warns(mlf.TomographyWarning, match="incomplete"):
        partial = mlf.fit({"Z": [9, 1]})
    assert "incomplete" in repr(partial)
    assert "incomplete" in partial._repr_html_()
