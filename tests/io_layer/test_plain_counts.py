"""`to_dict` says when it drops something that a fit would use."""

import pandas as pd
import pytest

import qiskit_mlfast as mlf
from tests.io_layer.test_heralds import PATH

COUNTS = pd.DataFrame({"basis": list("XYZ"), "0": [500, 500, 900], "1": [500, 500, 100]})
PHOTONS = pd.DataFrame({"projector": list("HVDARL"), "counts": [900, 100, 500, 500, 500, 500]})
PAULIS = pd.DataFrame({"pauli": list("XYZ"), "expectation": [0.0, 0.0, 0.8]})


@pytest.mark.parametrize(
    ("source", "options", "dropped"),
    [
        (pd.concat(COUNTS.assign(round=turn) for turn in (0, 1)), {}, "rounds"),
        (PATH, {"select": {"herald": 1}}, "lost shots"),
        (PHOTONS, {"intensity": "per_basis"}, "intensity"),
    ],
)
def test_what_changes_a_fit_is_named(source, options, dropped):
    data = mlf.load(source, **options)
    with pytest.warns(mlf.TomographyWarning, match=f"to_dict leaves out the {dropped}"):
        data.to_dict()


def test_nothing_else_warns():
    heralded = pd.concat(COUNTS.assign(herald=value) for value in (0, 1))
    assert mlf.load(heralded, select={"herald": 1}).to_dict() == mlf.load(COUNTS).to_dict()
    for source in (COUNTS.assign(round=0), PHOTONS.assign(time=2), PAULIS):
        assert mlf.load(source).to_dict()
