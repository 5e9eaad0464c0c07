"""Marginal data keeps its experiment's groups when it is loaded and stored."""

import json

import pytest
from numpy.testing import assert_allclose
from qiskit_aer import AerSimulator

import qiskit_mlfast as mlf
from tests.data.test_shots import stored_copies
from tests.stock import run, scrambler

GROUPS = [(1, 0), (1, 2), (3,)]
TURNED = {"label_order": "q0-left", "bit_order": "q0-left"}


def marginal_data(groups):
    experiment = mlf.FastMarginalTomography(scrambler(4), groups=groups)
    return run(experiment, AerSimulator(), analysis=None)


@pytest.fixture(scope="module")
def data():
    return marginal_data(GROUPS)


@pytest.mark.parametrize(
    ("options", "sources"),
    [
        ({}, dict(zip(GROUPS, GROUPS, strict=True))),
        ({"qubits": [3, 2, 1]}, {(2, 1): (1, 2), (0,): (3,)}),
        (TURNED, {(2, 3): (1, 0), (2, 1): (1, 2), (0,): (3,)}),
        (TURNED | {"qubits": [3, 2]}, {(1, 0): (1, 0)}),
    ],
)
def test_groups_follow_their_qubits_into_every_stored_form(data, options, sources, tmp_path):
    expected, loaded = mlf.fit_many(data), mlf.load(data, **options)
    copies = [loaded, mlf.load(loaded), *stored_copies(loaded, tmp_path / "a.json")]
    for fits in (mlf.fit_many(data, **options), *map(mlf.fit_many, copies)):
        assert list(fits) == list(sources)
        for group, source in sources.items():
            assert_allclose(fits[group].state.data, expected[source].state.data, atol=1e-9)
    assert json.loads((tmp_path / "a.json").read_text())["version"] == 5


@pytest.mark.filterwarnings("ignore:.*incomplete")
def test_a_selected_qubit_takes_its_groups_with_it(data):
    direct, loaded = mlf.fit_many(data, select={0: 0}), mlf.fit_many(mlf.load(data, select={0: 0}))
    assert list(loaded) == [(0, 1), (2,)]
    assert_allclose(loaded[2,].state.data, direct[3,].state.data, atol=1e-9)


def test_all_pairs_stay_all_pairs():
    data = marginal_data("pairs")
    assert list(mlf.fit_many(mlf.load(data, qubits=[3, 0, 1]))) == [(0, 1), (0, 2), (1, 2)]
    with pytest.raises(ValueError, match="give by=, or groups="):
        mlf.fit_many(mlf.load(data, qubits=[3]))


def test_a_sweep_fits_data_whole_that_was_cut_down_to_one_group(data):
    assert list(mlf.fit_many({0.1: mlf.load(data, qubits=[1, 2])})) == [0.1]
    assert list(mlf.fit_many({0.1: mlf.load(data)})) == [(0.1, group) for group in GROUPS]


@pytest.mark.parametrize("groups", [[[0, 7]], "all", 3, [["a"]], {"a": 1}])
def test_a_files_groups_are_checked(groups):
    records = [{"measure": axis, "counts": {"0": 5, "1": 5}} for axis in "XYZ"]
    for read in (mlf.load, mlf.fit_many):
        with pytest.raises(ValueError, match="group"):
            read({"version": 5, "groups": groups, "records": records})
    with pytest.warns(mlf.TomographyWarning, match="ignored the key 'groups'"):
        mlf.load({"groups": groups, "records": records})
