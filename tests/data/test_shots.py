"""Data of any width: it is held, stored, pooled, selected and cut down like narrow data."""

import json
import pickle
import tracemalloc
from collections import Counter

import numpy as np
import pytest
from numpy.testing import assert_allclose
from qiskit_aer import AerSimulator
from qiskit_experiments.framework import ExperimentDecoder, ExperimentEncoder

import qiskit_mlfast as mlf
from tests.simulation.direct import chain
from tests.stock import run


def random_shots(width, settings=12, shots=40, seed=0):
    rng = np.random.default_rng(seed)
    labels = ["".join(row) + "Z" for row in rng.choice(list("XYZ"), (settings, width - 1))]
    return {label: rng.random((shots, width)) < rng.random(width) for label in labels}


def counted(arrays, qubits, keep=lambda shot: True):
    """The slow twin of `load`: a string for each shot."""
    counts = {}
    for label, shots in arrays.items():
        setting = counts.setdefault("".join(label[-1 - q] for q in qubits[::-1]), Counter())
        setting.update("".join("01"[int(s[q])] for q in qubits[::-1]) for s in shots if keep(s))
    return counts


def stored_copies(data, path):
    data.save(path)
    encoded = json.dumps(data, cls=ExperimentEncoder)
    return (
        mlf.load(path),
        pickle.loads(pickle.dumps(data)),
        json.loads(encoded, cls=ExperimentDecoder),
    )


@pytest.mark.parametrize("width", [5, 9, 16, 17, 24, 33, 64, 65, 100])
def test_any_width_is_held_stored_pooled_selected_and_cut_down(width, tmp_path):
    arrays, everything = random_shots(width), list(range(width))
    counts, kept = counted(arrays, everything), [width - 1, 1, width // 2]
    as_integers = {k: {int(o, 2): n for o, n in row.items()} for k, row in counts.items()}
    for source in (arrays, counts, as_integers):
        data = mlf.load(source)
        for copy in (data, *stored_copies(data, tmp_path / "wide.json")):
            assert (copy.num_qubits, copy.shots, copy.complete) == (width, 40 * len(arrays), False)
            assert copy.to_dict() == counts
        assert f"{width}-qubit state, {len(arrays)} of" in data.describe()
        for each in (source, data, tmp_path / "wide.json"):
            assert mlf.load(each, kept).to_dict() == counted(arrays, kept)
            assert mlf.load(each, everything[::-1]).to_dict() == counted(arrays, everything[::-1])
            first = int(next(iter(arrays.values()))[0, 0])
            selected = mlf.load(each, select={0: first})
            expected = counted(arrays, everything[1:], lambda shot, first=first: shot[0] == first)
            assert selected.to_dict() == {label: row for label, row in expected.items() if row}
    more = random_shots(width, seed=1)
    assert mlf.load([data, more]).shots == data.shots + 40 * len(more)


def test_wide_probabilities_rounds_signs_and_calibrations_survive_saving(tmp_path):
    records = [
        {"measure": "-X " + "Z " * 29, "counts": {"0" * 30: p, "1" + "0" * 29: 1 - p}, "round": k}
        for k, p in enumerate([0.25, 0.255, 0.245])
    ]
    readout = mlf.Readout([[[0.99, 0.02], [0.01, 0.98]]] * 30, 1000)
    data = mlf.load(records, shots=1000, readout=readout)
    with pytest.warns(mlf.TomographyWarning, match="leaves out the rounds"):
        assert data.to_dict() == {"X" + "Z" * 29: {"0" * 30: 2250, "1" + "0" * 29: 750}}
    expected = mlf.direct_fidelity(data, "D" + "H" * 29, False)
    assert expected.value["fidelity"] == pytest.approx(0.75)
    for copy in stored_copies(data, tmp_path / "wide.json"):
        assert "3 rounds" in repr(copy) and copy.readout == readout
        assert_allclose(mlf.direct_fidelity(copy, "+" + "0" * 29, False), expected)


def test_a_wide_run_keeps_its_design(tmp_path):
    experiment = mlf.FastMitigatedTomography(mlf.FastDirectFidelity(chain("GHZ", 30), settings=8))
    results = run(experiment, AerSimulator(method="stabilizer"), shots=50)
    expected = mlf.direct_fidelity(results, readout=True)
    for copy in stored_copies(mlf.load(results), tmp_path / "run.json"):
        assert_allclose(mlf.direct_fidelity(copy, readout=True), expected)


def test_a_parity_scan_is_loaded_and_stored_but_not_fitted(tmp_path):
    odd, even = {"01": 470, "10": 480, "00": 50}, {"00": 470, "11": 480, "01": 50}
    data = mlf.load(scan := {"Z": even, np.pi / 2: odd, np.pi: even})
    for copy in (data, *stored_copies(data, tmp_path / "scan.json")):
        assert copy.to_dict() == scan and "parity scan of 3 settings" in repr(copy)
        assert_allclose(mlf.direct_fidelity(copy), mlf.direct_fidelity(scan))
    with pytest.raises(ValueError, match=r"parity scan.*direct_fidelity"):
        mlf.fit(scan)


@pytest.mark.parametrize("options", [{}, {"rank": 1}, {"method": "mle"}])
def test_a_dense_fit_of_wide_data_names_what_works(options):
    with pytest.raises(ValueError, match=r"qubits=.*fit_many\(groups=\).*direct_fidelity"):
        mlf.fit(random_shots(40), **options)


def test_wide_data_takes_little_more_memory_than_its_packed_shots(tmp_path):
    arrays, path = random_shots(100, 100, 1000), tmp_path / "wide.json"
    data = mlf.load(arrays)
    counts = data.to_dict()
    for work in (
        lambda: mlf.load(arrays),
        lambda: mlf.load(counts),
        lambda: data.save(path),
        lambda: mlf.load(path),
    ):
        tracemalloc.start()
        work()
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        assert peak < 10 * 100 * 100 * 1000 / 8


@pytest.mark.parametrize(
    "change",
    [
        {"outcomes": "AAA="},
        {"outcomes": "not base 64"},
        {"outcomes": 5},
        {"counts": [1]},
        {"counts": "x"},
    ],
)
def test_damaged_packed_outcomes_are_refused(change, tmp_path):
    mlf.load(random_shots(20)).save(tmp_path / "wide.json")
    document = json.loads((tmp_path / "wide.json").read_text())
    assert document["version"] == 5
    document["records"][1] |= change
    with pytest.raises(ValueError, match="record 2 are damaged"):
        mlf.load(document)
