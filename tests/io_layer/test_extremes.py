"""Sources of unreasonable size end with a result or a refusal, and what we write is safe."""

import csv
import io
import os
import subprocess
import sys
import zipfile

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from openpyxl import Workbook
from openpyxl.styles import Font

import qiskit_mlfast as mlf
from qiskit_mlfast._cli.main import main
from qiskit_mlfast._data import limits, projector_counts
from tests import oracle, photons
from tests.cases import QUBIT


def test_a_label_of_thirty_pulses():
    labels = {"a": [1, 0.3]}
    with pytest.raises(ValueError, match="the limit is 16 qubits"):
        mlf.load({"a" * 30: {"0" * 30: 5}}, labels=labels)
    table = [{"measure": "a" * 30, "outcome": "0" * 30, "counts": 5, "dt": 1}]
    with pytest.raises(ValueError, match="the limit is 16 qubits"):
        mlf.fit(mlf.load(table, labels=labels, columns={"time": "dt"}))
    assert mlf.load({"a" * 30: {"0" * 30: 5}}, [3], labels=labels).shots == 5


@pytest.mark.parametrize("other", ["V" * 10, "H" * 9 + "V"])
def test_two_projectors_of_ten_photons(other):
    data = mlf.load({"H" * 10: 5, other: 7})
    assert not data.complete
    with pytest.raises(ValueError, match="2 projectors leave most"):
        mlf.fit(data)


@pytest.mark.filterwarnings("ignore:the data is incomplete")
@pytest.mark.parametrize(
    ("tokens", "absent"), [("HVDARL", [7]), ("HVDARL", [0, 1, 6, 7, 20]), ("HVDR", [10, 15])]
)
def test_a_grid_with_gaps_equals_the_dense_inverse(tokens, absent, monkeypatch):
    state = oracle.noisy_state(2)[1]
    table = photons.sampled(photons.expected(state, photons.grid(tokens, 2))).drop(absent)
    dense = mlf.fit(table)
    monkeypatch.setattr(projector_counts, "_QUICK_DENSE_STEPS", 0)
    gapped = mlf.fit(table)
    assert_allclose(gapped.linear, dense.linear, atol=1e-10)
    assert_allclose(gapped.report().iloc[:, :3], dense.report().iloc[:, :3], atol=1e-9)

    def answers(fit):
        for label in oracle.labels("IXYZ", 2):
            try:
                yield fit.expectation(label).s
            except ValueError:
                yield -1

    assert list(answers(gapped)) == pytest.approx(list(answers(dense)), abs=1e-9)
    if mlf.load(table).complete:
        assert_allclose(gapped.stderr, dense.stderr, atol=1e-9)


def test_five_photons_with_a_row_missing():
    labels = photons.grid("HVDARL", 5)[:-1]
    shares = {"H": 0.9, "V": 0.1, "D": 0.8, "A": 0.2, "R": 0.5, "L": 0.5}
    counts = {label: round(1e7 * np.prod([shares[t] for t in label])) for label in labels}
    assert mlf.fit(counts, "linear").expectation("ZIXIZ").n == pytest.approx(0.8 * 0.6 * 0.8)


def test_a_formatted_cell_far_down_a_sheet(tmp_path):
    book = Workbook()
    for row in [["basis", 0, 1], *([k, *v.values()] for k, v in QUBIT.items())]:
        book.active.append(row)
    book.active["XFD1048576"].font = Font(bold=True)
    book.save(tmp_path / "far.xlsx")
    assert mlf.load(tmp_path / "far.xlsx").to_dict() == QUBIT


def test_files_far_beyond_real_data_are_refused(tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "_installed_bytes", lambda: 2**25)
    (tmp_path / "a.csv").write_text("basis,0,1\n" + "X,1,1\n" * 10**5)
    (tmp_path / "a.json").write_text("[" + "[]," * 10**6 + "[]]")
    with zipfile.ZipFile(tmp_path / "a.zip", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.write(tmp_path / "a.json", "a.json")
    with (tmp_path / "a.txt").open("wb") as sparse:
        sparse.truncate(2**24)
    for path in tmp_path.iterdir():
        with pytest.raises(ValueError, match=r"would need .* of memory"):
            mlf.load(path)


def sweep(tmp_path, keys, heading="sample"):
    rows = [(key, axis, 5, 5) for key in keys for axis in "XYZ"]
    pd.DataFrame(rows, columns=[heading, "basis", "0", "1"]).to_csv(tmp_path / "s.csv", index=False)
    return ["fit", str(tmp_path / "s.csv"), "--by", heading]


def test_a_plot_that_cannot_be_written_is_one_line(tmp_path, capsys, monkeypatch):
    def fail(*arguments, **options):
        raise RuntimeError("no such\nglyph")

    monkeypatch.setattr(Figure, "savefig", fail)
    command = sweep(tmp_path, "ab")
    for words in (command, [*command[:2], "--columns", "ignore=sample"]):
        assert main([*words, "--plot", str(tmp_path / "plot.pdf")]) == 1
        (line,) = capsys.readouterr().err.splitlines()
        assert "cannot write the plot" in line
    assert [path.name for path in tmp_path.iterdir()] == ["s.csv"]


def test_output_in_a_windows_code_page(tmp_path):
    command = [
        sys.executable,
        "-m",
        "qiskit_mlfast",
        *sweep(tmp_path, ["\u03c8", "\u00e9"]),
        "--explain",
    ]
    done = subprocess.run(
        command, capture_output=True, env={**os.environ, "PYTHONIOENCODING": "cp1252"}
    )
    assert (
        done.returncode == 0 and b"\\u03c8,purity" in done.stdout and b"\xe9,purity" in done.stdout
    )


def test_control_characters_reach_neither_a_terminal_nor_a_picture(tmp_path, capsys):
    command = sweep(tmp_path, ["a\x1b[2J", "b\x07"], "k\x08ey")
    assert main([*command, "--plot", str(tmp_path / "plot.svg"), "--explain"]) == 0
    written = "".join(capsys.readouterr()) + (tmp_path / "plot.svg").read_text()
    with pytest.raises(ValueError) as refusal:
        mlf.load(pd.DataFrame({"projector": ["H\x1b[2J"], "counts": [-1]}))
    assert not set(written + str(refusal.value)) & set("\x1b\x07\x08")


def test_a_key_with_a_semicolon_is_quoted(tmp_path, capsys):
    assert main(sweep(tmp_path, ["a;=1+1", 'b"c'])) == 0
    printed = capsys.readouterr().out
    assert '"a;=1+1",purity' in printed
    assert [row[0] for row in csv.reader(io.StringIO(printed))] == ["key", "a;=1+1", 'b"c']
