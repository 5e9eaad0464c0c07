"""A write that fails is an error, and no file of measurements is lost to one that succeeds."""

import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import qiskit_mlfast as mlf
from tests.cases import QUBIT

TABLE = "delay,measure,0,1\n" + "".join(f"{d},{a},60,40\n" for d in (1, 2) for a in "XYZ")
MATRICES = [[[0.98, 0.05], [0.02, 0.95]]]
SAMPLES = Path(__file__).parent.parent / "samples"
# Each writer runs with no room, with room for half of its file, and with all but the last byte.
FULL_DISK = """
import contextlib, io, os, resource, signal, sys
import qiskit_mlfast as mlf
from qiskit_mlfast._cli.main import main

signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
_, most = resource.getrlimit(resource.RLIMIT_FSIZE)

def command(*words):
    with contextlib.redirect_stderr(io.StringIO()) as said:
        if main(["fit", "table.csv", *words]):
            (line,) = said.getvalue().splitlines()
            raise OSError(line)

def check(name, write):
    write(name)
    size = os.path.getsize(name)
    for room in (0, size // 2, size - 1):
        with open(name, "w") as file:
            file.write('{"size": "old"}')
        before = sorted(os.listdir())
        resource.setrlimit(resource.RLIMIT_FSIZE, (room, most))
        try:
            write(name)
        except OSError as error:
            assert name in str(error) and "not written" in str(error), error
        else:
            raise AssertionError(f"{name} was written into {room} bytes")
        finally:
            resource.setrlimit(resource.RLIMIT_FSIZE, (most, most))
        assert open(name).read() == '{"size": "old"}' and sorted(os.listdir()) == before

data = mlf.load("table.csv", columns={"ignore": "delay"})
fit = mlf.fit(data)
check("data.json", data.save)
for name in ("fit.json", "fit.npy"):
    check(name, fit.save)
    check(name, lambda name: command("--columns", "ignore=delay", "--output", name))
check("fits.csv", lambda name: command("--by", "delay", "--output", name))
check("fits.png", lambda name: command("--by", "delay", "--plot", name))
figure = mlf.fit_many("table.csv", by="delay").plot("Z")
figure.savefig(io.BytesIO())
figure.set_layout_engine("none")
for name in ("plot.pdf", "plot.svg"):
    check(name, figure.savefig)

for words in (["fit", "table.csv", "--by", "delay"], ["--help"]):
    for buffering in (-1, 0):
        with open("out.txt", "wb", buffering) as file:
            sys.stdout = io.TextIOWrapper(file, write_through=not buffering)
            resource.setrlimit(resource.RLIMIT_FSIZE, (50, most))
            with contextlib.redirect_stderr(io.StringIO()) as said:
                assert main(words) == 1 and "standard output" in said.getvalue()
            sys.stdout = sys.__stdout__
"""


@pytest.fixture(autouse=True)
def table(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("table.csv").write_text(TABLE)
    Path("lab.csv").write_text("measure,0,1\nX,60,40\nY,50,50\nZ,70,30\n")


@pytest.mark.slow
@pytest.mark.skipif(sys.platform == "win32", reason="it has no limit on a file's size")
def test_every_writer_on_a_full_disk():
    environment = {**os.environ, "PYTHONPATH": str(Path(mlf.__file__).parent.parent)}
    done = subprocess.run(
        [sys.executable, "-c", FULL_DISK], capture_output=True, text=True, env=environment
    )
    assert done.returncode == 0, done.stderr


def assert_refused(save, name):
    before = Path(name).read_bytes()
    with pytest.raises(ValueError, match="left as it is"):
        save(name)
    assert Path(name).read_bytes() == before


def test_a_source_is_kept_under_any_name():
    Path("hand.json").write_text(json.dumps(QUBIT))
    records = [{"measure": axis, "counts": {"0": 6, "1": 4}} for axis in "XYZ"]
    Path("notes.json").write_text(json.dumps({"version": 3, "comment": "!", "records": records}))
    with open("lab.csv") as file:
        data = mlf.load(mlf.load(file))
    for name in ("hand.json", "notes.json"):
        assert_refused(mlf.load([name]).save, name)
    os.symlink("lab.csv", "link.npy")
    os.link("lab.csv", "hard.json")
    for name in ("lab.csv", Path("lab.csv").resolve(), "./lab.csv", "link.npy", "hard.json"):
        assert_refused(data.save, name)
    assert_refused(mlf.fit(data).save, "link.npy")
    os.rename("hand.json", "moved.json")
    assert_refused(data.save, "moved.json")
    Path("lab.csv").write_text("edited")
    assert_refused(data.save, "lab.csv")


def test_a_calibration_is_kept():
    np.save("readout.npy", MATRICES)
    Path("readout.json").write_text(json.dumps({"matrices": MATRICES}))
    for name in ("readout.npy", "readout.json"):
        assert_refused(mlf.load(QUBIT, readout=name).save, name)
        assert_refused(mlf.fit(QUBIT, readout=name).save, name)


def test_other_files_are_replaced():
    Path("empty.json").touch()
    Path("other.json").write_text("[1, 2]")
    for name in ("empty.json", "other.json", "new.json"):
        mlf.load("lab.csv").save(name)
        mlf.load(name).save(name)
        assert mlf.load(name).shots == 300
    for sample in SAMPLES.glob("*-v[1-6].json"):
        if sample.read_text().startswith('{"version": '):
            mlf.load(copy := shutil.copy(sample, ".")).save(copy)
