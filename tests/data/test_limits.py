"""Small input is cheap: it gets an answer or a short refusal, before any large allocation."""

import json
import subprocess
import sys
import traceback
import tracemalloc
import zipfile

import pytest
from openpyxl import Workbook
from openpyxl.styles import Font

import qiskit_mlfast as mlf
from qiskit_mlfast._data import limits
from tests.cases import QUBIT

LONG = 3_000_000


def three_settings(width, is_process=False):
    rows = {letter * width: {"0" * width: 60, "1" * width: 40} for letter in "XYZ"}
    return {("0" * width, label): row for label, row in rows.items()} if is_process else rows


@pytest.fixture
def container(tmp_path, monkeypatch):
    """Put the process in a cgroup, whose parent has the given limit."""

    def limit(size, version=2):
        line, folder, name = [
            ("4:cpu,memory:/jobs/7", "cpu,memory/jobs", "memory.limit_in_bytes"),
            ("0::/jobs/7", "jobs", "memory.max"),
        ][version - 1]
        (tmp_path / folder / "7").mkdir(parents=True)
        (tmp_path / folder / name).write_text(f"{size}\n")
        (tmp_path / folder / "7" / name).write_text("max\n")
        (tmp_path / "cgroup").write_text(f"1:cpuset:/\n{line}\n")
        monkeypatch.setattr(limits, "_CGROUP_LIST", tmp_path / "cgroup")
        monkeypatch.setattr(limits, "_CGROUP_ROOT", tmp_path)

    return limit


@pytest.mark.parametrize("version", [1, 2])
def test_a_cgroups_limit_is_heeded(container, version):
    container(2**26, version)
    with pytest.raises(ValueError, match="may use 64 MiB"):
        mlf.Accumulator(11)


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="only Linux enforces the limit")
def test_an_address_space_limit_is_heeded():
    script = (
        "import resource; resource.setrlimit(resource.RLIMIT_AS, (2**32, 2**32))\n"
        f"import qiskit_mlfast as mlf; mlf.fit({three_settings(13)})"
    )
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert "ValueError: the 'mle' fit would need 22 GiB" in done.stderr and "rank=1" in done.stderr


@pytest.mark.parametrize("method", ["auto", "sgs", "mle"])
@pytest.mark.parametrize(("width", "is_process"), [(12, False), (13, False), (6, True)])
def test_few_settings_of_many_qubits_are_refused_with_usable_advice(
    container, width, is_process, method
):
    container(4 * 10**9)
    tracemalloc.start()
    with pytest.raises(ValueError, match="fewer qubits") as caught:
        mlf.fit(three_settings(width, is_process), method)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 10**7
    assert "method=" not in str(caught.value)
    assert "qubits=" in str(caught.value)


def test_a_huge_number_of_jobs_is_counted_not_listed():
    with pytest.warns(mlf.TomographyWarning, match="job 9 of 1000000000 and 999,999,991 more"):
        mlf.load([{"m_idx": [0], "mlfast_job": [1, 10**9], "counts": {"0": 1}}])
    with pytest.raises(ValueError, match=r"must be \[number, total\]"):
        mlf.load([{"m_idx": [0], "mlfast_job": [1, 10**400], "counts": {"0": 1}}])


@pytest.mark.parametrize("count", [10**400, 10**5000], ids=["400", "5000"])
def test_a_huge_count_is_refused_everywhere(count):
    for attempt in (
        lambda: mlf.load({"X": {"0": count}}),
        lambda: mlf.load({"X": [count, 1]}),
        lambda: mlf.Accumulator(1).add(["X"], [[count, 1]]),
        lambda: mlf.Readout.from_counts({"0": [count, 1], "1": [0, 1]}),
        lambda: mlf.fit_expectations({"X": count}),
    ):
        with pytest.raises(ValueError, match=r"finite|array of numbers") as caught:
            attempt()
        assert len(str(caught.value)) < 200


ATTEMPTS = {
    "label": lambda read: mlf.load({"Q" * LONG: {"0": 1}}),
    "valid label": lambda read: mlf.load({"X" * LONG: {"0": 1}}),
    "reduced": lambda read: mlf.load({"X" * LONG: [1, 2]}, [0]),
    "words": lambda read: mlf.load({"X, " * LONG: {"0": 1}}),
    "outcome": lambda read: mlf.load({"X": {"0" * LONG: 1}}),
    "JSON": lambda read: read(json.dumps({"X": {"0": "9" * LONG}})),
    "table": lambda read: read(f"measure,0,1\n{'X' * LONG},1,1\n"),
    "number": lambda read: read(f"measure,0,1\nX,{'1' * 100_000}x,1\n"),
    "digits": lambda read: read(f"measure,0,1\nX,{'1' * 400},1\n"),
    "path": lambda read: mlf.load("X" * LONG),
    "accumulator": lambda read: mlf.Accumulator(1).add("X" * LONG, {"0": 1}),
    "expectation": lambda read: mlf.fit_expectations({"X": 0, "X" * LONG: 1}),
    "target": lambda read: mlf.fit(QUBIT).fidelity("0" * LONG),
    "observable": lambda read: mlf.fit(QUBIT).expectation("Q" * LONG),
    "calibration": lambda read: mlf.Readout.from_counts({"0" * LONG: {"0": 1}}),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", ATTEMPTS)
def test_long_input_is_not_echoed_whole(read, name):
    with pytest.raises((ValueError, OSError)) as caught:
        ATTEMPTS[name](read)
    assert max(map(len, "".join(traceback.format_exception(caught.value)).splitlines())) < 1000


def test_a_label_of_thirty_pulses():
    labels = {"a": [1, 0.3]}
    with pytest.raises(ValueError, match="the limit is 16 qubits"):
        mlf.fit({"a" * 30: {"0" * 30: 5}}, labels=labels)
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
