"""What the command writes is safe for a terminal, a picture and a spreadsheet."""

import csv
import io
import os
import subprocess
import sys

import pandas as pd
import pytest
from matplotlib.figure import Figure

import qiskit_mlfast as mlf
from qiskit_mlfast._cli.main import main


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


@pytest.mark.slow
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
