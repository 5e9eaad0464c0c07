"""Outcomes as other tools write them, and files that are open, merged or listed twice."""

import io
import json
import os
import pickle
import shutil

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from openpyxl import Workbook
from qiskit.primitives import BitArray
from qiskit.result import QuasiDistribution

import qiskit_mlfast as mlf
from tests import oracle
from tests.cases import COUNTS, PROCESS, QUBIT, READOUT

OCCURRED = {label: {key: n for key, n in row.items() if n} for label, row in COUNTS.items()}


def renamed(counts, name):
    return {label: {name(key): n for key, n in row.items()} for label, row in counts.items()}


def shots_of(row):
    """(shots, qubits), with qubit 0 in column 0."""
    return np.array([list(map(int, key[::-1])) for key, n in row.items() for _ in range(n)])


def long_table(counts):
    rows = [(label, key, n) for label, row in counts.items() for key, n in row.items()]
    return pd.DataFrame(rows, columns=["basis", "outcome", "count"])


@pytest.mark.parametrize(
    "name",
    [
        lambda key: tuple(map(int, key)),
        lambda key: tuple(np.array(list(key), np.int64)),
        lambda key: tuple(bit == "1" for bit in key),
        tuple,
        lambda key: str(tuple(map(int, key))),
        lambda key: tuple(1 - 2 * int(bit) for bit in key),
        lambda key: tuple(1.0 - 2 * int(bit) for bit in key),
        lambda key: str([1 - 2 * int(bit) for bit in key]),
    ],
)
def test_tuples_of_bits_or_of_eigenvalues(name, read):
    counts = renamed(COUNTS, name)
    assert mlf.load(counts).to_dict() == OCCURRED
    turned = renamed(COUNTS, lambda key: name(key[::-1]))
    assert mlf.load(turned, bit_order="q0-left").to_dict() == OCCURRED
    assert mlf.load(long_table(counts)).to_dict() == OCCURRED
    totals = mlf.Accumulator(3)
    totals.add(list(counts), list(counts.values()))
    assert_allclose(totals.fit().linear, oracle.linear_state(COUNTS), atol=1e-12)


@pytest.mark.parametrize("kind", [int, float, str])
def test_a_one_is_an_eigenvalue_throughout_a_source_that_has_minus_one(kind):
    signs = {"Z": {kind(1): 100}, "X": {kind(1): 60, kind(-1): 40}, "Y": {kind(-1): 9}}
    expected = {"Z": {"0": 100}, "X": {"0": 60, "1": 40}, "Y": {"1": 9}}
    assert mlf.load(signs).to_dict() == expected
    table = long_table(signs).rename(columns={"outcome": "eigenvalue"})
    assert mlf.load(table).to_dict() == expected


@pytest.mark.parametrize(
    "form",
    [
        lambda bits: bits,
        lambda bits: bits.astype(bool),
        lambda bits: 1.0 - 2 * bits,
        lambda bits: bits.tolist(),
        lambda bits: BitArray.from_bool_array(bits.astype(bool), "little"),
    ],
)
def test_an_array_of_shots_has_qubit_j_in_column_j(form):
    source = {label: form(shots_of(row)) for label, row in COUNTS.items()}
    assert mlf.load(source).to_dict() == OCCURRED
    for options in ({"qubits": [2, 0]}, {"select": {1: 0}}):
        assert mlf.load(source, **options).to_dict() == mlf.load(COUNTS, **options).to_dict()
    assert len(mlf.fit_many(source, "pairs")) == 3
    gate = {setting: form(shots_of(row)) for setting, row in PROCESS.items()}
    assert mlf.load(gate).to_dict() == mlf.load(PROCESS).to_dict()


def test_arrays_that_are_no_shots_are_refused_and_none_is_changed():
    bits = shots_of(COUNTS["XYZ"])
    before, data = bits.copy(), mlf.load({"XYZ": bits})
    assert (bits == before).all()
    bits[:] = 0
    assert data.to_dict()["XYZ"] == OCCURRED["XYZ"]
    for source, options, message in [
        ({"XYZ": bits}, {"bit_order": "q0-left"}, "column j is always qubit j"),
        ({"XY": bits}, {}, "3 bits, not 2; qubits="),
        ({"XYZ": bits.T}, {}, "bits, not 3"),
        ({"XY": [[480, 20], [15, 485]]}, {}, "may hold only"),
        ({"XY": [[0, 1], [0]]}, {}, "as many qubits in every shot"),
        ({"X": bits[:, 0]}, {}, r"shape \(shots, qubits\)"),
    ]:
        with pytest.raises(ValueError, match=message):
            mlf.load(source, **options)


def test_a_classical_shadow():
    bits = np.vstack([shots_of(row) for row in COUNTS.values()])
    recipes = np.vstack(
        [
            np.tile(list(map("XYZ".index, k[::-1])), (sum(row.values()), 1))
            for k, row in COUNTS.items()
        ]
    )
    order = np.random.default_rng(0).permutation(len(bits))
    assert mlf.load({"bits": bits[order], "recipes": recipes[order]}).to_dict() == OCCURRED
    with pytest.raises(ValueError, match="may hold only 0, 1, 2"):
        mlf.load({"bits": bits, "recipes": recipes + 1})
    with pytest.raises(ValueError, match="cannot apply to a shadow"):
        mlf.load({"bits": bits, "recipes": recipes}, label_order="q0-left")


def test_minus_one_beside_bits_is_a_lost_shot():
    counts = {label: {**renamed(QUBIT, int)[label], -1: 5} for label in QUBIT}
    singles = [
        (label, key) for label, row in counts.items() for key, n in row.items() for _ in range(n)
    ]
    sources = [
        counts,
        renamed(counts, str),
        renamed(counts, lambda key: (key,)),
        long_table(counts),
        pd.DataFrame(counts).T.rename_axis("basis"),
        pd.DataFrame(singles, columns=["basis", "outcome"]),
        {label: [[key] for name, key in singles if name == label] for label in QUBIT},
    ]
    for source in sources:
        with pytest.warns(mlf.TomographyWarning, match="'-1' lies outside.*33.3% of the shots"):
            assert mlf.load(source).to_dict() == QUBIT
        report = mlf.fit(source, select={"leaked": False}).report()
        assert report.value["kept"] == pytest.approx(2 / 3)
    pairs = {"ZZ": {(0, 1): 7, (1, 1): 2, (-1, 0): 1, (1, -1): 3}}
    for source in (pairs, long_table(pairs)):
        assert mlf.load(source, select={"leaked": False}).to_dict() == {"ZZ": {"01": 7, "11": 2}}


def test_quasi_probabilities_give_a_value_and_no_interval(tmp_path):
    pure, state = oracle.noisy_state(2, 0)
    counts = oracle.simulate(state, 60, readout=READOUT[:2])
    undo = np.linalg.inv(oracle.whole_matrix(READOUT[:2]))
    rows = {
        k: undo @ [row.get(o, 0) for o in oracle.labels("01", 2)] / 60 for k, row in counts.items()
    }
    assert -0.1 < min(map(min, rows.values())) < -0.01
    mu = oracle.linear_state(
        {k: dict(zip(oracle.labels("01", 2), row, strict=True)) for k, row in rows.items()}
    )
    expected = np.vdot(pure.data, mu @ pure.data).real
    table = pd.DataFrame(rows, ["P00", "P01", "P10", "P11"]).T.rename_axis("basis")
    mlf.load(table.assign(shots=60)).save(tmp_path / "quasi.json")
    distributions = {label: QuasiDistribution(dict(enumerate(row))) for label, row in rows.items()}
    copy = pickle.loads(pickle.dumps(mlf.load(rows)))
    for source in (rows, table, distributions, tmp_path / "quasi.json", copy):
        for report in (mlf.fit(source).report(pure), mlf.direct_fidelity(source, pure)):
            value, low, high, note = report.loc["fidelity"]
            assert value == pytest.approx(expected) and np.isnan([low, high]).all()
            assert "quasi-probabilities" in note
    with pytest.warns(mlf.TomographyWarning, match="shots= was not used"):
        assert mlf.load(rows, shots=60).shots is None
    for options in ({"method": "mle"}, {"rank": 1}):
        with pytest.raises(ValueError, match="below zero"):
            mlf.fit(rows, **options)
    for row in ({"0": 1.3, "1": -0.3}, {"0": 1010, "1": -10}):
        with pytest.raises(ValueError, match="0 or more"):
            mlf.load({"Z": row})


def test_open_files_are_read_and_left_as_they_were(tmp_path):
    table = long_table(renamed(COUNTS, "|{}>".format))
    table.to_csv(tmp_path / "t.csv", index=False)
    table.to_excel(tmp_path / "t.xlsx", index=False)
    (tmp_path / "t.json").write_text(json.dumps(COUNTS))
    for name, mode in [("t.csv", "r"), ("t.csv", "rb"), ("t.json", "r"), ("t.xlsx", "rb")]:
        with open(tmp_path / name, mode) as file:
            assert mlf.load(file).to_dict() == OCCURRED
            assert file.tell() == 0
            assert list(mlf.fit_many({"a": file})) == ["a"]
    assert mlf.load(io.BytesIO((tmp_path / "t.xlsx").read_bytes())).to_dict() == OCCURRED
    reader, writer = os.pipe()
    with open(writer, "w") as pipe:
        json.dump(QUBIT, pipe)
    with open(reader) as pipe:
        assert mlf.load(pipe).to_dict() == QUBIT
    table.to_csv(written := io.StringIO())
    with pytest.raises(ValueError, match=r"seek\(0\)"):
        mlf.load(written)
    with open(tmp_path / "t.xlsx") as file, pytest.raises(ValueError, match="open it as 'rb'"):
        mlf.load(file)


def test_a_file_is_not_counted_twice_in_silence(tmp_path):
    (path := tmp_path / "a.json").write_text(json.dumps(QUBIT))
    os.link(path, tmp_path / "link.json")
    with path.open() as opened:
        for again in (path, tmp_path / "." / "a.json", tmp_path / "link.json", opened):
            with pytest.raises(ValueError, match="listed twice"):
                mlf.load([path, again])
    with pytest.warns(mlf.TomographyWarning, match="b.json has the very same content as .*a.json"):
        mlf.load([path, shutil.copy(path, tmp_path / "b.json")])


def workbook(path, rows, *merged):
    book = Workbook()
    for row in rows:
        book.active.append(row)
    for cells in merged:
        book.active.merge_cells(cells)
    book.save(path)
    return path


def test_merged_cells(tmp_path):
    path = tmp_path / "merged.xlsx"
    long = [["Run of Monday"], ["basis", "outcome", "probability", "shots"]]
    long += [[label, key, n / 10, 10] for label, row in QUBIT.items() for key, n in row.items()]
    labels = "A1:D1", "A3:A4", "A5:A6", "A7:A8", "D3:D8"
    assert mlf.load(workbook(path, long, *labels)).to_dict() == QUBIT
    with pytest.raises(ValueError, match="line 4: the cell under 'probability' is merged"):
        mlf.load(workbook(path, long, *labels, "C3:C4"))
    wide = [
        ["basis", "counts"],
        [None, "N0", "N1"],
        *([k, *row.values()] for k, row in QUBIT.items()),
    ]
    assert mlf.load(workbook(path, wide, "A1:A2", "B1:C1")).to_dict() == QUBIT
    with pytest.raises(ValueError, match="is merged"):
        mlf.load(workbook(path, wide, "A1:A2", "B1:C1", "B3:C3"))


SIGNS = {"X": {1: 800, -1: 200}, "Y": {1: 650, -1: 350}}


@pytest.mark.parametrize("other", [{1: 1000}, {0: 250, 1: 750, -1: 9}, np.ones((50, 1), int)])
@pytest.mark.filterwarnings("ignore:the outcome '-1' lies outside")
def test_a_1_is_never_an_eigenvalue_in_one_part_and_a_bit_in_another(other):
    with pytest.raises(ValueError, match="a 1 may be a bit or an eigenvalue"):
        mlf.load([SIGNS, {"Z": other}])
    totals = mlf.Accumulator(1)
    totals.add("Z", other)
    with pytest.raises(ValueError, match="a 1 may be a bit or an eigenvalue"):
        totals.add("X", SIGNS["X"])
    assert "1 of 3 settings" in repr(totals)


def test_a_lone_1_under_the_heading_eigenvalue_is_one():
    z = io.StringIO("basis,eigenvalue,counts\nZ,1,1000\n")
    assert mlf.load([SIGNS, z]).to_dict()["Z"] == {"0": 1000}


def test_a_spreadsheets_minus_one_in_brackets_is_no_bit():
    with pytest.raises(ValueError, match=r"'\(1\)'"):
        mlf.load(io.StringIO("basis,outcome,counts\nZ,0,250\nZ,1,750\nZ,(1),9\n"))


def test_a_second_header_in_another_order_is_named():
    with pytest.raises(ValueError, match="line 3 is a second header with its columns in another"):
        mlf.load(io.StringIO("basis,0,1\nX,800,200\nbasis,1,0\nY,350,650\n"))


def test_a_scans_z_may_come_from_a_source_of_its_own():
    z, even = {"00": 480, "01": 20, "10": 25, "11": 475}, {"00": 465, "01": 70, "11": 465}
    turned = {0.0: even, np.pi / 2: {"00": 70, "01": 470, "10": 460}}
    whole = mlf.load({"Z": z} | turned).to_dict()
    table = io.StringIO("angle,00,01,10,11\nZ,480,20,25,475\n")
    assert mlf.load([{"Z": z}, turned]).to_dict() == mlf.load([table, turned]).to_dict() == whole
    with pytest.warns(mlf.TomographyWarning, match="label_order= was not used"):
        mlf.load({"Z": z} | turned, label_order="q0-left")


def test_quasi_probabilities_stay_so_when_their_negative_entries_are_summed_away(tmp_path):
    quasi = {axis * 2: {"00": 0.61, "01": 0.3, "10": -0.01, "11": 0.1} for axis in "XYZ"}
    data = mlf.load(quasi, qubits=[0])
    data.save(tmp_path / "quasi.json")
    for source in [data, pickle.loads(pickle.dumps(data)), tmp_path / "quasi.json"]:
        with pytest.warns(mlf.TomographyWarning, match="shots= was not used"):
            assert mlf.load(source, shots=1000).shots is None
    with pytest.warns(mlf.TomographyWarning, match="takes them off again"):
        mlf.fit(data, readout=READOUT[:1])
