"""Tables as labs keep them: pulses, other outcomes, expectation values, frames and workbooks."""

import json
import pickle
from functools import reduce
from itertools import product

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from openpyxl import Workbook
from qiskit.circuit.library import IGate, RXGate, RYGate
from qiskit.quantum_info import Choi, DensityMatrix, Pauli, partial_trace
from scipy.io import savemat

import qiskit_mlfast as mlf
from qiskit_mlfast._cli.main import main
from tests import oracle
from tests.cases import COUNTS, QUBIT, READOUT
from tests.io_layer.test_files import long_rows, table, wide_rows

PURE, STATE = oracle.noisy_state(2)
BITS = oracle.labels("01", 2)
QUARTER = np.pi / 2
PULSES = [
    IGate(),
    RXGate(QUARTER),
    RYGate(QUARTER),
    RXGate(-QUARTER),
    RYGate(-QUARTER),
    RXGate(np.pi),
]


def pulse_table(names, separator=" ", readout=None):
    rows = []
    for pair in product(zip(names, PULSES, strict=False), repeat=2):
        turn = reduce(np.kron, [gate.to_matrix() for _, gate in pair])
        shares = np.diag(turn @ STATE @ turn.conj().T).real
        shares = shares if readout is None else oracle.whole_matrix(readout) @ shares
        rows.append([separator.join(name for name, _ in pair), *shares])
    return pd.DataFrame(rows, columns=["pulses", *(f"P{bits}" for bits in BITS)])


@pytest.mark.parametrize("separator", ["", " ", ",", "_"])
@pytest.mark.parametrize(
    "names",
    [
        "I X90 Y90",
        "I X/2 Y/2 -X/2 -Y/2 X",
        "id x90 y90 mX90 mY90 X180",
        "I X2p Y2p X2m Y2m",
        "I X90 Y90 X90m Ym90",
        "I Rx(pi/2) Ry(\u03c0/2) Rx(-pi/2) RY(-90)",
        "Z +Y -X -Y +X -Z",
    ],
)
def test_pulses_give_their_axes_and_signs(names, separator):
    assert_allclose(mlf.fit(pulse_table(names.split(), separator)).linear, STATE, atol=1e-12)


def test_own_tokens_hyphens_and_a_column_for_each_qubit():
    labels = {"Gi": "Z", "Gx": RXGate(QUARTER), "Gy": "-X"}
    frame = pulse_table(list(labels), "-")
    data = mlf.load(frame, labels=labels)
    assert_allclose(mlf.fit(data).linear, STATE, atol=1e-12)
    left, right = zip(*frame.pop("pulses").str.split("-"), strict=True)
    for columns in ({"q0": right, "q1": left}, {"pulse B": right, "pulse A": left}):
        assert mlf.load(frame.assign(**columns), labels=labels).to_dict() == data.to_dict()
    named = mlf.load(frame.assign(r=right, s=left), labels=labels, columns={"measure": ["s", "r"]})
    assert named.to_dict() == data.to_dict()
    with pytest.raises(ValueError, match=r"unknown measure label 'I I'.*labels=.*'pulses'"):
        mlf.load(pulse_table(["I", "X", "Y"]))


def test_pulses_prepare_too():
    channel = oracle.noisy_gate(1)[1]
    names = {"0": "I", "1": "X180", "+": "Y90", "l": "X90"}
    counts = oracle.simulate(channel, inputs=1, preparations="01+l")
    assert mlf.load({(names[p], m): row for (p, m), row in counts.items()}).to_dict() == counts


def test_a_calibration_is_of_the_bits_that_the_detector_gave(tmp_path):
    data = mlf.load(pulse_table(["I", "X90", "Y90"], readout=READOUT[:2]), shots=10**6)
    data.save(tmp_path / "saved.json")
    for source in (data, tmp_path / "saved.json", [data, data], pickle.loads(pickle.dumps(data))):
        for matrices in (READOUT[:2], oracle.whole_matrix(READOUT[:2])):
            fit = mlf.fit(source, readout=mlf.Readout(matrices, 10**6))
            assert_allclose(fit.linear, STATE, atol=1e-12)
    assert_allclose(pickle.loads(pickle.dumps(fit)).bootstrap(np.array, 3, 0)[0], STATE, atol=0.01)
    one = mlf.fit(mlf.load(data, qubits=[1]), readout=READOUT[:2])
    assert_allclose(one.linear, partial_trace(DensityMatrix(STATE), [0]), atol=1e-12)
    both_signs = pulse_table(["I", "X90", "Y90", "-X90"], readout=READOUT[:2])
    plain = mlf.load(oracle.probabilities(STATE, readout=READOUT[:2]), shots=10**6)
    for mixed in (both_signs, [data, plain]):
        assert_allclose(mlf.fit(mixed, readout=READOUT[:2]).linear, STATE, atol=1e-12)


@pytest.mark.parametrize(
    ("zero", "one"), [("+1", "-1"), ("1 ", "-1 "), ("+", "-"), ("g", "e"), ("G", "E")]
)
def test_outcomes_by_other_names(read, zero, one):
    def outcome(key):
        return "".join(one if bit == "1" else zero for bit in key)

    for counts in (COUNTS, QUBIT):
        assert read(table(long_rows(counts, outcome))).to_dict() == counts
    renamed = {label: {outcome(key): n for key, n in row.items()} for label, row in COUNTS.items()}
    assert mlf.load(renamed).to_dict() == COUNTS
    assert read(table(wide_rows(QUBIT, outcome))).to_dict() == QUBIT
    assert read(table(wide_rows(COUNTS, "N_{}".format))).to_dict() == COUNTS


def test_one_column_of_probabilities(read):
    assert read("rotation,P1\nI,0.1\nX90,0.5\nY90,0.3\n", shots=10).to_dict() == {
        "Z": {"0": 9, "1": 1},
        "X": {"0": 3, "1": 7},
        "Y": {"0": 5, "1": 5},
    }


VALUES = {p: np.vdot(Pauli(p).to_matrix(), STATE).real for p in oracle.labels("IXYZ", 2)[1:]}


@pytest.mark.parametrize("order", ["q0-right", "q0-left"])
def test_expectation_tables(order, tmp_path):
    expected = mlf.fit_expectations(VALUES, variances=1e-4)
    numbered = [" ".join(f"{c}{1 - i}" for i, c in enumerate(p) if c != "I") for p in VALUES]
    for labels in (numbered, [p[:: -1 if order == "q0-left" else 1] for p in VALUES]):
        frame = pd.DataFrame({"Pauli": labels, "value": VALUES.values(), "std_err": 0.01})
        data = mlf.load(frame, label_order=order)
        data.save(tmp_path / "saved.json")
        for source in (data, tmp_path / "saved.json", pickle.loads(pickle.dumps(data))):
            assert_allclose(mlf.fit(source).report(PURE), expected.report(PURE))
    assert mlf.fit([data, data]).expectation("XZ").s == pytest.approx(0.01 / 2**0.5)
    reduced = mlf.fit(mlf.load(data, qubits=[1])).linear
    assert_allclose(reduced, partial_trace(DensityMatrix(STATE), [0]), atol=1e-12)
    assert mlf.fit(pd.Series(VALUES)).method == "sgs"
    assert 0 < mlf.fit(mlf.load(pd.Series(VALUES), shots=100)).expectation("XZ").s < 0.11


def test_frames_in_every_layout():
    long = pd.DataFrame(long_rows(COUNTS, number=int)[1:], columns=["measure", "outcome", "count"])
    wide = pd.DataFrame(COUNTS).T
    before = long.copy()
    for frame in (
        long,
        long.set_index(["measure", "outcome"]),
        long.astype({"outcome": int}),
        wide,
    ):
        assert mlf.load(frame).to_dict() == COUNTS
    assert mlf.load(long.to_dict("records")).to_dict() == COUNTS
    assert long.equals(before)
    thousandths = pd.DataFrame({"basis": list("HVDR"), "counts": [1.234, 2, 1, 1]})
    assert mlf.load(thousandths).to_dict()["H"] == 1.234


def test_workbooks(tmp_path):
    book, path = Workbook(), tmp_path / "run.xlsx"
    book.active.append(["Notes on the run"])
    first = book.create_sheet("first")
    for row in [["Title"], [], ["basis", 0, 1], *([k, *v.values()] for k, v in QUBIT.items())]:
        first.append([None, *row])
    book.save(path)
    assert mlf.load(path).to_dict() == QUBIT
    book.copy_worksheet(first)["C4"] = "=1+1"
    book.save(path)
    assert mlf.load(path, sheet="first").to_dict() == mlf.load(path, sheet=1).to_dict() == QUBIT
    for sheet, message in [
        (None, "choose one with sheet="),
        ("x", "its sheets are"),
        (2, "FORMULA"),
    ]:
        with pytest.raises(ValueError, match=message):
            mlf.load(path, sheet=sheet)


PHOTON = {"H": 12345, "V": 987, "D": 6000, "R": 7000}


@pytest.mark.parametrize(
    "text",
    [
        'Run 4\n#,Projector,Singles,Coincidences\n1,H,5,"12,345"\n2,V,6,987\n'
        '3,D,7,"6,000"\n4,R,8,"7,000"\n',
        "basis;counts\nH;12.345\nV;987\nD;6.000\nR;7.000\nTotal;26.332\n",
        "state,time,rate\n,ms,kHz\nh,1000,12.3450\nv,500,1.974\nd,2000,3\nr,1000,7\n",
        "basis\tcounts\tnote\n[-]\t(1)\t\n|H>\t12345\ta\n|V>\t987\t\n|D>\t6000\tb\n|R>\t7000\t\n",
        json.dumps(PHOTON),
        json.dumps([{"projector": key, "counts": value} for key, value in PHOTON.items()]),
    ],
)
def test_totals_units_thousands_and_spare_columns(read, text):
    assert read(text).to_dict() == pytest.approx(PHOTON)


def test_spare_columns_warn_only_if_they_may_matter(read):
    assert read("measure,0,1,total\nX,1,1,2\nSum,1,1,2\n").shots == 2
    assert read("run,measure,outcome,count\n1,X,0,4\n2,X,1,5\n,X,total,9\n").shots == 9
    for text, message in [
        ("basis,counts,power\nH,1,5\nH,2,6\n", "ignored the columns 'power'"),
        ("measure,00,O1,10\nXX,1,1,2\n", "'O1' is not an outcome"),
        ("measure,outcome,count,accidentals\nX,0,4,1\nX,1,5,1\n", "to use it, pass columns="),
    ]:
        with pytest.warns(mlf.TomographyWarning, match=message):
            read(text)
    text = "measure,outcome,count,dt\n" + "".join(f"{a},0,100,1\n{a},1,100,3\n" for a in "XYZ")
    fit = mlf.fit(read(text, columns={"time": "dt"}))
    assert fit.expectation("Y").n == pytest.approx(0.5)


def test_a_table_that_is_not_understood_says_what_would_help(read, tmp_path):
    text = "note;C1 (1/s);C4 (1/s)\nH;5;90\nV;5;10\nD;5;50\nR;5;50\n"
    with pytest.raises(
        ValueError, match=r"'note', 'C1 \(1/s\)'.*columns=\{'measure': 'note', 'count': 'C4"
    ):
        read(text)
    assert read(text, columns={"measure": "note", "rate": "C4 (1/s)"}).to_dict()["H"] == 90
    for columns, message in [
        ({"measure": "remark"}, "with 'remark'"),
        ({"note": "measure"}, "none of"),
    ]:
        with pytest.raises(ValueError, match=message):
            read(text, columns=columns)
    np.save(tmp_path / "a.npy", np.ones(16))
    np.savez(tmp_path / "a.npz", np.ones(16))
    savemat(tmp_path / "a.mat", {"counts": np.ones(16)})
    (tmp_path / "a.h5").write_bytes(b"\x89HDF\r\n\x1a\n\0\0")
    for source in (*tmp_path.glob("a.*"), np.ones(16)):
        with pytest.raises(ValueError, match=r"recipe.*lab-tables\.md"):
            mlf.load(source)


def test_the_command_line_takes_columns_and_labels(tmp_path, capsys):
    path = tmp_path / "table.csv"
    path.write_text("note,C4\nH,500\nV,500\nD,500\nR,990\n")
    for options in (
        ["--columns", "measure=note,count=C4", "--labels", "R=1,-1j"],
        ["--columns", "measure=note", "--columns", "count=C4", "--labels", '{"R": [1, "-i"]}'],
    ):
        assert main(["fit", str(path), *options, "--target", "l", "--json"]) == 0
        summary = json.loads(capsys.readouterr().out)
        assert summary["convention"] == "R = (H - iV)/sqrt 2"
        assert summary["unbiased_fidelity"] == pytest.approx(0.99)
    path.write_text("pauli,expectation\nX,0.6\nY,0\nZ,0\n")
    assert main(["fit", str(path), "--target", "D"]) == 0
    assert "fidelity 0.8000" in " ".join(capsys.readouterr().out.split())


@pytest.mark.parametrize("preparations", ["01+r", "01+-rl"])
def test_qubits_reduces_a_process_to_the_partial_trace(preparations):
    choi = oracle.noisy_gate(2)[1]
    shares = oracle.probabilities(choi, 2, preparations)
    reduced = partial_trace(DensityMatrix(choi), [0, 2]).data / 2
    assert_allclose(mlf.fit(mlf.load(shares, qubits=[1])).linear, reduced, atol=1e-12)
    swapped = Choi(choi).data.reshape([2] * 8).transpose(1, 0, 3, 2, 5, 4, 7, 6).reshape(16, 16)
    assert_allclose(mlf.fit(mlf.load(shares, qubits=[1, 0])).linear, swapped, atol=1e-12)
    with pytest.warns(mlf.TomographyWarning, match="opposite pairs"):
        mlf.load({key: row for key, row in shares.items() if key[0][1] in "0+"}, qubits=[1])


def test_extra_bits_are_cut_down():
    counts = oracle.simulate(STATE)
    wide = {label: {f"1{b[0]}0{b[1]}": n for b, n in row.items()} for label, row in counts.items()}
    assert mlf.load(wide, qubits=[0, 2]).to_dict() == counts
    assert mlf.load(wide, qubits=[2, 0]).to_dict() == mlf.load(counts, qubits=[1, 0]).to_dict()
    padded = {f"I{label[0]}I{label[1]}": row for label, row in wide.items()}
    assert mlf.load(padded, qubits=[0, 2]).to_dict() == counts
    for qubits, message in [(None, "extra bits, qubits="), ([0], "the bit of every letter")]:
        with pytest.raises(ValueError, match=message):
            mlf.load(wide, qubits=qubits)
