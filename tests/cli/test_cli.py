import io
import json
import subprocess
import sys

import numpy as np
import pytest
from numpy.testing import assert_allclose
from qiskit.circuit.library import CXGate
from qiskit.quantum_info import Choi, Operator
from tqdm import tqdm

import qiskit_mlfast as mlf
from qiskit_mlfast import _reporting
from qiskit_mlfast._cli.main import main
from tests import oracle
from tests.cases import BELL_ROWS, COUNTS, READOUT


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    mlf.load(BELL_ROWS).save("bell.json")
    return tmp_path


def summary(capsys, *arguments):
    assert main(["fit", "--json", *arguments]) == 0
    return json.loads(capsys.readouterr().out)


def test_the_default_summary(capsys):
    assert main(["fit", "bell.json", "--target", "bell"]) == 0
    text = " ".join(capsys.readouterr().out.split())
    for part in ("2-qubit state", "9,216 in 9", "method sgs", "fidelity 0.889", "fit test p = "):
        assert part in text
    assert text.count("fidelity") == text.count("purity") == 1


def test_the_verbose_summary_adds_the_fitted_matrix(capsys):
    assert main(["fit", "bell.json", "--target", "bell", "--verbose"]) == 0
    text = " ".join(capsys.readouterr().out.split())
    for part in ("its eigenvalues 0.8894", "its purity 0.79", "its fidelity 0.889", "+/- 0.007"):
        assert part in text


@pytest.mark.slow
def test_options_reach_the_fit(capsys, folder):
    flipped = [
        (label[::-1], {key[::-1]: n for key, n in row.items()}) for label, row in COUNTS.items()
    ]
    (folder / "a.json").write_text(json.dumps(dict(flipped[:9])))
    (folder / "b.json").write_text(json.dumps(dict(flipped[9:])))
    options = "--method mle --qubits 2,0 --label-order q0-left --bit-order q0-left --target 0r"
    printed = summary(
        capsys, "a.json", "b.json", *options.split(), "--output", "rho.npy", "--plot", "rho.png"
    )
    expected = mlf.fit(mlf.load(COUNTS, [2, 0]), "mle")
    assert printed["fidelity"] == pytest.approx(expected.fidelity("r0"))
    assert printed["unbiased_fidelity_error"] == pytest.approx(expected.unbiased_fidelity("r0").s)
    assert_allclose(np.load("rho.npy"), expected.state.data)
    assert (folder / "rho.png").read_bytes().startswith(b"\x89PNG")


def test_process_targets_and_json_output(capsys, folder):
    mlf.load(oracle.probabilities(Choi(CXGate()).data, 2)).save("cx.json")
    np.save("cx.npy", CXGate().to_matrix())
    (folder / "cx.qasm").write_text('OPENQASM 2.0; include "qelib1.inc"; qreg q[2]; cx q[0], q[1];')
    for target in ("cx", "cx.npy", "cx.qasm"):
        printed = summary(capsys, "cx.json", "--target", target, "--output", "choi.json")
        assert printed["fidelity"] == pytest.approx(1)
    assert printed["unavailable"].keys() == {"unbiased_fidelity", "pvalue"}
    assert_allclose(
        json.loads((folder / "choi.json").read_text())["real"], Choi(CXGate()).data.real, atol=1e-9
    )


def test_the_summary_says_why_a_figure_is_absent(capsys, folder):
    (folder / "rates.csv").write_text("measure,0,1\nX,.5,.5\nY,.5,.5\nZ,.9,.1\n")
    assert main(["fit", "rates.csv", "--target", "0", "--verbose"]) == 0
    test, unbiased = capsys.readouterr().out.splitlines()[-6:-4]
    assert unbiased.startswith("unbiased fidelity  none: error bars and tests need shot counts")
    assert test.endswith("none: it needs --shots")


def test_a_warning_is_one_line(capsys, folder):
    (folder / "part.csv").write_text("measure,0,1\nX,5,5\nZ,9,1\n")
    assert main(["fit", "part.csv"]) == 0
    (line,) = capsys.readouterr().err.splitlines()
    assert line.startswith("qiskit-mlfast: warning: the data is incomplete")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("absent.json", "absent.json: No such file"),
        (".", "Is a directory"),
        ("escape.csv", "unknown measure label"),
        ("bell.json bell.json", "listed twice"),
        ("bell.json --qubits 5", "qubits must list"),
        ("bell.json --target nonsense", "--target 'nonsense' must be"),
        ("bell.json --target " + "0" * 50, "has 50 qubits"),
        ("bell.json --target objects.npy", "not a plain NumPy array"),
        ("bell.json --output bell.json", "would overwrite"),
        ("bell.json --output no/rho.npy", "folder does not exist"),
        ("bell.json --plot rho.doc", "--plot must end in"),
    ],
)
def test_bad_input_gives_one_clear_line(capsys, folder, arguments, message):
    (folder / "escape.csv").write_text("measure,0,1\n\x1b[2J,5,5\n")
    np.save("objects.npy", np.array([{}]), allow_pickle=True)
    assert main(["fit", *arguments.split()]) == 1
    out, err = capsys.readouterr()
    assert not out
    assert message in err
    assert err[:-1].isprintable()


def test_bad_usage_gives_one_line(capsys):
    with pytest.raises(SystemExit, match="2"):
        main(["fit", "bell.json", "--qubits", "a"])
    assert len(capsys.readouterr().err.splitlines()) == 1


@pytest.mark.parametrize("is_terminal", [True, False])
def test_progress_shows_only_on_a_terminal(monkeypatch, is_terminal):
    stream = type("Stream", (io.StringIO,), {"isatty": lambda self: is_terminal})()
    monkeypatch.setattr(sys, "stderr", stream)
    monkeypatch.setattr(_reporting, "tqdm", lambda **options: tqdm(**{**options, "delay": 0}))
    assert main(["fit", "bell.json"]) == 0
    assert ("fit test" in stream.getvalue()) == is_terminal


def imported_by(*arguments):
    command = [sys.executable, "-X", "importtime", *arguments]
    lines = subprocess.run(command, capture_output=True, text=True, check=True).stderr.splitlines()
    return {line.split("|")[-1].strip().split(".")[0] for line in lines}


@pytest.mark.slow
def test_help_and_fits_import_only_what_they_need():
    assert not {"numpy", "qiskit"} & imported_by("-m", "qiskit_mlfast", "fit", "--help")
    fitting = imported_by("-m", "qiskit_mlfast", "fit", "bell.json", "--target", "bell")
    assert "numpy" in fitting
    assert not {"qiskit_experiments", "matplotlib", "dask"} & fitting


@pytest.mark.slow
def test_the_demo_agrees_with_stock(capsys):
    assert main(["demo"]) == 0
    rows = [
        line.split() for line in capsys.readouterr().out.splitlines() if line.startswith("  qiskit")
    ]
    assert [row[0] for row in rows] == ["qiskit-experiments", "qiskit-mlfast"] * 2
    assert rows[0][1] == rows[1][1]
    assert float(rows[3][-1]) < 1e-10 < float(rows[2][-1])


def test_the_misfit_is_shown(capsys, folder):
    (folder / "bad.csv").write_text("measure,0,1\nX,950,50\nY,950,50\nZ,950,50\n")
    assert main(["fit", "bad.csv"]) == 0
    out, err = capsys.readouterr()
    assert "no state explains this data" in err
    assert float(out.split("misfit")[1]) == pytest.approx((0.9 - 3**-0.5) / 2**0.5, abs=0.002)


@pytest.mark.slow
@pytest.mark.parametrize("orders", [(1, 1), (-1, 1), (1, -1), (-1, -1)])
@pytest.mark.parametrize("form", ["recorded", "matrices", "npy", "counts", "correlated", "data"])
def test_readout_from_the_data_or_a_file(capsys, folder, form, orders):
    labels, bits = orders
    counts = oracle.simulate(oracle.noisy_state(3)[1], readout=READOUT)
    tallies = oracle.calibration_counts(READOUT, 500, oracle.labels("01", 3))
    readout = mlf.Readout.from_counts(tallies, form == "correlated")

    def written(table):
        return {k[::labels]: {o[::bits]: n for o, n in row.items()} for k, row in table.items()}

    (folder / "counts.json").write_text(json.dumps(written(counts)))
    mlf.load(counts, readout=readout).save("data.json")
    np.save("cal.npy", readout.matrices)
    documents = {
        "matrices": {"matrices": readout.matrices.tolist(), "shots": readout.shots},
        "counts": written(tallies),
        "correlated": {"counts": written(tallies), "correlated": True},
    }
    (folder / "cal.json").write_text(json.dumps(documents.get(form)))
    order = {1: "q0-right", -1: "q0-left"}
    arguments = ["counts.json", "--label-order", order[labels], "--bit-order", order[bits]]
    arguments += ["--readout", {"npy": "cal.npy", "data": "data.json"}.get(form, "cal.json")]
    if form == "recorded":
        arguments = ["data.json", "--readout", "recorded"]
    printed = summary(capsys, *arguments, "--qubits", "2,0,1", "--target", "ghz")
    given = readout.matrices if form == "npy" else readout
    expected = mlf.fit(mlf.load(counts, [2, 0, 1], readout=given), readout=True)
    assert printed["unbiased_fidelity"] == pytest.approx(expected.unbiased_fidelity("ghz").n)
    assert printed["unbiased_fidelity_error"] == pytest.approx(expected.unbiased_fidelity("ghz").s)
    assert ("exact" in printed["readout"]) == (form == "npy")


def test_an_unused_calibration_is_named_unless_declined(capsys):
    mlf.load(BELL_ROWS, readout=[[[0.98, 0.03], [0.02, 0.97]]] * 2).save("with.json")
    assert main(["fit", "with.json"]) == 0
    assert "--readout recorded" in capsys.readouterr().err
    assert main(["fit", "with.json", "--readout", "none"]) == 0
    assert not capsys.readouterr().err
    assert main(["fit", "bell.json", "--readout", "recorded"]) == 1
    assert "no readout calibration is recorded" in capsys.readouterr().err


QASM2, QASM3 = 'OPENQASM 2.0; include "qelib1.inc";', 'OPENQASM 3; include "stdgates.inc";'


@pytest.mark.parametrize(
    "program",
    [
        QASM2 + "qreg q[2]; sx q[0]; x q[1];",
        QASM2 + "qreg q[2]; creg c[2]; sx q[1]; x q[0]; measure q[0]->c[1]; measure q[1]->c[0];",
        QASM2 + "qreg q[99]; creg c[2]; sx q[70]; x q[5]; measure q[70]->c[0]; measure q[5]->c[1];",
        QASM3 + "/* qubit[n] */ qubit[2] q; sx q[0]; x q[1]; // done",
        QASM3 + "qubit[2] q; bit[2] c; sx q[1]; x q[0]; c[1] = measure q[0]; c[0] = measure q[1];",
        QASM3 + "bit[2] c; sx $7; x $3; c[0] = measure $7; c[1] = measure $3;",
    ],
)
def test_qasm_targets_follow_their_measurements(capsys, folder, program):
    mlf.load(oracle.probabilities(oracle.projector("1l"))).save("state.json")
    (folder / "target.qasm").write_text(program)
    assert summary(capsys, "state.json", "--target", "target.qasm")["fidelity"] == pytest.approx(1)


@pytest.mark.parametrize(
    ("program", "message"),
    [
        (QASM2 + "qreg q[1000000000];", "at most 100,000"),
        (QASM3 + "qubit[10 ** 9] q;", "plain sizes"),
        (QASM3 + "x $1000000000;", "at most 100,000"),
        (QASM3 + "qubit[2] q; nonsense", "not OpenQASM 3"),
        (QASM3 + "input float a; qubit[2] q; rx(a) q[0];", "cannot use the target"),
        (QASM2 + "qreg q[40]; h q;", "has 40 qubits"),
    ],
)
def test_bad_qasm_gives_one_line(capsys, folder, program, message):
    (folder / "target.qasm").write_text(program)
    assert main(["fit", "bell.json", "--target", "target.qasm"]) == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert message in line


def test_an_array_target_warns_where_label_order_would_matter(capsys):
    for vector, warns in [([0, 1, 0, 0], True), ([0.6, 0, 0, 0.8j], False)]:
        np.save("target.npy", vector)
        orders = ["--label-order", "q0-left", "--bit-order", "q0-left"]
        assert main(["fit", "bell.json", "--target", "target.npy", *orders]) == 0
        assert ("--label-order does not apply" in capsys.readouterr().err) == warns


def test_the_report_is_shown_and_a_reference_applied(capsys, folder):
    gate, idle = (
        oracle.simulate(Choi(Operator.from_label(name)).data, inputs=1, readout=READOUT[:1])
        for name in "HI"
    )
    mlf.load(gate, reference=idle).save("both.json")
    mlf.load(gate).save("gate.json")
    mlf.load(idle).save("idle.json")
    expected = mlf.fit(gate, reference=idle).report("H")
    for arguments in (
        ["both.json", "--reference", "recorded"],
        ["gate.json", "--reference", "idle.json"],
    ):
        rows = summary(capsys, *arguments, "--target", "h")["report"]
        assert_allclose([[row[key] for key in expected] for row in rows.values()], expected)
    assert main(["fit", "both.json", "--target", "h"]) == 0
    out, err = capsys.readouterr()
    assert "  average_gate_fidelity  0.9" in out
    assert "--reference recorded" in err
