"""Every column and every row of a table is used, or is named to the user."""

import io
import json
import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import qiskit_mlfast as mlf
from qiskit_mlfast._cli.main import main
from tests import oracle, photons
from tests.cases import COUNTS, PROCESS, QUBIT

TABLES = Path(__file__).parent / "tables"
TRUTH = np.array([3, 1]) / 10**0.5  # the Bloch vector (0.6, 0, 0.8)
PURE, STATE = oracle.noisy_state(2)


def fidelity(source, **options):
    data = mlf.load(source, **options)
    return mlf.fit(data, "linear").unbiased_fidelity(TRUTH if data.num_qubits == 1 else "0+")


def warns(pattern):
    return pytest.warns(mlf.TomographyWarning, match=pattern)


@pytest.mark.parametrize(
    ("name", "bar", "options"),
    [
        ("three_decimals.csv", 0.021, {}),
        ("hyphens.csv", None, {}),
        ("bob_alice.csv", None, {}),
        ("q9_q10.csv", None, {}),
        ("gate_time.csv", None, {}),
        ("dark_counts.csv", None, {}),
        ("efficiencies.csv", None, {}),
        ("milliseconds.csv", 0.013, {}),
        ("per_second.csv", None, {}),
        ("rates_with_errors.csv", 0.004, {}),
        ("spread.csv", 0.011, {}),
        ("single_shots.csv", 0.09, {}),
        ("two_ports.csv", None, {"columns": {"count": ["T", "R"]}}),
        ("savetxt.txt", None, {}),
        ("frame_index.csv", None, {}),
        ("frame_columns.json", None, {}),
        ("singles_first.csv", None, {"columns": {"count": "pairs", "ignore": "counts"}}),
        ("clock.csv", None, {"columns": {"ignore": ["time"]}}),
    ],
)
def test_a_sound_table_gives_its_state_and_survives_saving(name, bar, options, tmp_path):
    found, data = fidelity(TABLES / name, **options), mlf.load(TABLES / name, **options)
    assert found.n == pytest.approx(1, abs=1e-9)
    assert bar is None or found.s == pytest.approx(bar, rel=0.12)
    data.save(tmp_path / "saved.json")
    for again in (tmp_path / "saved.json", pickle.loads(pickle.dumps(data))):
        assert (fidelity(again).n, fidelity(again).s) == pytest.approx((found.n, found.s))


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("singles_first.csv", "both 'pairs' and 'counts' could be the count, and 'pairs' was"),
        ("pump_power.csv", r"ignored the columns 'pump power \(mW\)'.*'ignore': \['pump power"),
        ("clock.csv", "only ever rise, like a clock"),
        ("leaked.csv", "'f' lies outside the qubits.*20.0% of the shots"),
        ("stacked_runs.csv", "a second header on line 6"),
    ],
)
def test_a_doubtful_table_is_named(name, message):
    with warns(message):
        mlf.load(TABLES / name)


def projectors(heading, cells, value="counts", values=(900, 100, 800, 500)):
    rows = (f"{p},{cell},{n}" for p, cell, n in zip("HVDR", cells, values, strict=True))
    return "\n".join([f"projector,{heading},{value}", *rows])


@pytest.mark.parametrize(
    ("heading", "cells"),
    [
        ("#", [1, 2, 3, 4]),
        ("", [7, 3, 9, 1]),
        ("step", [0, 1, 2, 3]),
        ("row id", [10, 20, 40, 30]),
        ("wavelength (nm)", [810] * 4),
        ("comment", "abcd"),
        ("Singles A", [5, 7, 6, 9]),
        ("error", [30, 10, 28.3, 22.4]),
    ],
)
def test_a_column_that_cannot_matter_passes_in_silence(read, heading, cells):
    text = "\n".join(
        f"{c},{p},{n}"
        for c, p, n in zip(
            [heading, *cells], ["projector", *"HVDR"], ["counts", 900, 100, 800, 500], strict=True
        )
    )
    assert fidelity(read(text)).n == pytest.approx(1)


@pytest.mark.parametrize("heading", ["T (K)", "phase", "duration (V)", "error"])
def test_a_varying_column_without_a_role_warns_until_it_is_ignored(read, heading):
    text = projectors(heading, [4.2, 4.1, 4.4, 4.3])
    with warns("ignored the columns"):
        assert fidelity(read(text)).n == pytest.approx(1)
    assert fidelity(read(text, columns={"ignore": [heading, "absent"]})).n == pytest.approx(1)


def test_a_total_passes_only_if_it_matches(read):
    assert read("basis,0,1,sum\nX,8,2,10\nY,10,10,20\n").shots == 30
    assert read("basis,outcome,count,N,p\nX,0,8,10,0.8\nX,1,2,10,0.2\nZ,0,5,5,1\n").shots == 15
    with warns("'sum'"):
        read("basis,0,1,sum\nX,8,2,12\nY,10,10,20\n")


@pytest.mark.parametrize(
    ("time", "seconds", "rate", "per_second"),
    [
        ("time (msec)", 1e-3, "rate (Hz)", 1),
        ("time_ms", 1e-3, "rate [kcps]", 1e3),
        ("Time in minutes", 60, "counts/s", 1),
        ("time/s", 1, "counts per minute", 1 / 60),
        ("gate (\u00b5s)", 1e-6, "rate (MHz)", 1e6),
        ("exposure (hours)", 3600, "coincidences (counts/10 s)", 0.1),
        ("t [secs]", 1, "rate (s^-1)", 1),
    ],
)
def test_units_of_times_and_rates(read, time, seconds, rate, per_second):
    times, counts = np.array([2, 1, 4, 2]), np.array([1800, 100, 3200, 1000])
    text = projectors(time, times / seconds, rate, counts / times / per_second)
    assert list(read(text).to_dict().values()) == pytest.approx(counts)


@pytest.mark.parametrize(
    ("heading", "value", "unit"),
    [
        ("time (jiffies)", "rate (Hz)", "jiffies"),
        ("time", "rate (counts/frame)", "counts/frame"),
        ("time", "power (mW)", "mw"),
        ("time", "counts (x1000)", "x1000"),
        ("background (blips)", "counts", "blips"),
    ],
)
def test_an_unknown_unit_is_refused_where_it_matters(read, heading, value, unit):
    with pytest.raises(ValueError, match=f"the unit '{unit}'.*is not known"):
        read(projectors(heading, [1] * 4, value))


def test_an_unknown_unit_passes_where_it_does_not_matter(read):
    text = projectors("time (jiffies)", [2, 1, 1, 2], values=(1800, 100, 800, 1000))
    assert fidelity(read(text)).n == pytest.approx(1)
    named = read(projectors("time", [1] * 4, "counts (left)"), columns={"count": "counts (left)"})
    assert named.shots == 2300


@pytest.mark.parametrize(
    "text",
    [
        "basis,0,1,2\nX,64,16,20\nY,40,40,20\nZ,72,8,20\n",
        "basis,N0,N1,leaked,shots\nX,64,16,20,100\nY,40,40,20,100\nZ,72,8,20,100\n",
        "basis,P_g,P_e,P_f,shots\nX,.64,.16,.2,100\nY,.4,.4,.2,100\nZ,.72,.08,.2,100\n",
        "basis,outcome,count\nX,g,64\nX,e,16\nY,g,40\nY,e,40\nZ,g,72\nZ,e,8\nZ,f,60\n",
        "basis,outcome,count\nX,0,64\nX,1,16\nY,0,40\nY,1,40\nZ,0,72\nZ,1,8\nZ,2,60\n",
    ],
)
def test_leaked_shots_are_named_and_do_not_count(read, text):
    with warns("outside the qubits.*20.0%"):
        data = read(text)
    assert data.shots == 240 and fidelity(data).n == pytest.approx(1)


def test_leaked_shots_of_two_qubits(read):
    with warns("'02', '21' lies outside.*30.0%"):
        data = read("basis,00,01,02,10,11,21\nXZ,10,20,20,30,10,10\n")
    assert data.to_dict() == {"XZ": {"00": 10, "01": 20, "10": 30, "11": 10}}


@pytest.mark.parametrize(
    ("source", "option"),
    [
        (QUBIT, {"columns": {"count": "n"}}),
        (QUBIT, {"sheet": 0}),
        (QUBIT, {"labels": {"Gx": "Y"}}),
        ({"H": 9, "V": 1}, {"bit_order": "q0-left"}),
        ([{"pauli": "X", "value": 0.1, "stderr": 0.01}], {"shots": 100}),
    ],
)
def test_an_option_that_cannot_apply_warns(source, option):
    with warns(f"{next(iter(option))}= was not used"):
        mlf.load(source, **option)


@pytest.mark.parametrize("value", ["net counts", "counts (net)", "counts_bg_subtracted"])
def test_a_background_is_not_subtracted_twice(read, value):
    text = projectors("accidentals", [50, 80, 20, 10], value)
    with warns("already subtracted"):
        data = read(text, columns={"count": value})
    assert fidelity(data).n == pytest.approx(1) and data.shots == 2460


def test_net_counts_beside_the_raw_ones_pass_and_alone_warn(read):
    both = "projector,counts,accidentals,net counts\n"
    both += "H,950,50,900\nV,180,80,100\nD,820,20,800\nR,510,10,500"
    assert fidelity(read(both)).n == pytest.approx(1)
    with warns("error bars lack"):
        read("projector,net counts\nH,900\nV,100\n")


def test_a_spread_without_shots_is_refused(read):
    text = "pauli,mean,std\nX,0.6,0.8\nY,0,1\nZ,0.8,0.6\n"
    with pytest.raises(ValueError, match="looks like a spread"):
        read(text)
    assert fidelity(read(text, shots=1000)).s == pytest.approx(0.011, rel=0.05)


@pytest.mark.parametrize(
    ("keys", "expected"),
    [
        (["1.1", "1.10"], ["1.1", "1.10"]),
        (["1", '"1,000"'], [1, 1000]),
        (["1", "#1"], ["1", "#1"]),
        (["A", "A'"], ["A", "A'"]),
        (["1", "01", "+1"], ["1", "01", "+1"]),
        (["0.5", "2", "1e3"], [0.5, 2, 1000]),
    ],
)
def test_keys_of_a_sweep_stay_apart(keys, expected, tmp_path):
    rows = (f"{key},{axis},5,5" for key in keys for axis in "XYZ")
    (path := tmp_path / "sweep.csv").write_text("\n".join(["sample,basis,0,1", *rows]))
    assert list(mlf.fit_many(path, by="sample")) == expected


def test_a_row_that_is_commented_out_is_named(read):
    with warns("line 3 looks like data"):
        assert read("basis,0,1\nX,5,5\n#Y,5,5\n# a remark\n").shots == 10
    assert read("run,basis,0,1\n#1,X,5,5\n#2,Y,5,5\n").shots == 20


def shots_frame():
    counts = oracle.simulate(STATE, 200)
    rows = [
        (label, bits) for label, row in counts.items() for bits, n in row.items() for _ in range(n)
    ]
    return counts, pd.DataFrame(rows, columns=["basis", "outcome"]).sample(frac=1, random_state=0)


def test_a_row_for_each_shot(read):
    counts, frame = shots_frame()
    apart = frame.assign(q1=frame.outcome.str[0], q0=frame.outcome.str[1]).drop(columns="outcome")
    named = apart.rename(columns={"q0": "bit B", "q1": "bit A"}).assign(shot=np.arange(1800) % 200)
    for each in (frame, apart, named):
        assert mlf.load(each).to_dict() == read(each.to_csv()).to_dict() == counts
    own = apart.rename(columns={"q0": "right", "q1": "left"})
    assert mlf.load(own, columns={"outcome": ["left", "right"]}).to_dict() == counts
    swept = frame.assign(sample=["a", "b"] * 900)
    assert sorted(mlf.fit_many(swept, by="sample")) == ["a", "b"]
    with warns("'sample'"):
        mlf.load(swept)
    with pytest.raises(ValueError, match=r"no outcome repeats.*'count': 'N'"):
        read("basis,outcome,N\nX,0,80\nX,1,20\n")


PORTS = ["TT", "TR", "RT", "RR"]


def ports_frame(intensities, efficiencies=(1, 1, 1, 1)):
    rows = []
    for label, intensity in zip(photons.grid("VDL", 2), intensities, strict=True):
        opposite = label.translate(str.maketrans("VDL", "HAR"))
        ports = [a + b for a in (label[0], opposite[0]) for b in (label[1], opposite[1])]
        shares = [np.vdot(photons.operator(port), STATE).real for port in ports]
        rows.append([label, *(intensity * np.multiply(shares, efficiencies)), *efficiencies])
    return pd.DataFrame(rows, columns=["projector", *PORTS, *(f"e{port}" for port in PORTS)])


@pytest.mark.slow
def test_a_column_for_each_port_with_its_efficiency(tmp_path, capsys):
    means = ports_frame(np.linspace(2000, 9000, 9), (0.8, 0.6, 0.7, 0.5))
    columns = {"count": PORTS, "efficiency": [f"e{port}" for port in PORTS]}
    assert_allclose(mlf.fit(mlf.load(means, columns=columns)).linear, STATE, atol=1e-12)
    rng = np.random.default_rng(0)
    tables = [
        means.assign(**{port: rng.poisson(means[port]) for port in PORTS}) for _ in range(150)
    ]
    found = [mlf.fit(mlf.load(each, columns=columns)).unbiased_fidelity(PURE) for each in tables]
    misses = [(each.n - 0.9625) / each.s for each in found]
    assert abs(np.mean(misses)) < 0.25 and 0.7 < np.std(misses) < 1.1
    mlf.load(tables[0], columns=columns).save(tmp_path / "saved.json")
    assert mlf.fit(tmp_path / "saved.json").unbiased_fidelity(PURE).s == pytest.approx(found[0].s)
    tables[0].to_csv(tmp_path / "ports.csv")
    words = [f"--columns={role}={','.join(own)}" for role, own in columns.items()]
    assert main(["fit", str(tmp_path / "ports.csv"), *words, "--explain"]) == 0
    assert "'TR': count of the outcome 01" in capsys.readouterr().out
    with pytest.raises(ValueError, match="needs one for each"):
        mlf.load(means, columns={**columns, "efficiency": "eTT"})


@pytest.mark.slow
def test_two_ports_of_unequal_efficiency_get_their_exact_bar():
    rng, columns = np.random.default_rng(0), {"count": ["T", "R"], "efficiency": ["a", "b"]}
    means = np.array([[900, 100], [800, 200], [500, 500]]) * [0.9, 0.3]
    frames = (pd.DataFrame(rng.poisson(means), list("HDR"), ["T", "R"]) for _ in range(300))
    found = [fidelity(frame.assign(a=0.9, b=0.3), columns=columns) for frame in frames]
    assert np.std([(each.n - 1) / each.s for each in found]) == pytest.approx(1, abs=0.1)


@pytest.mark.slow
def test_rates_get_the_bars_of_their_errors():
    means = photons.expected(np.outer(PURE, np.conj(PURE)), photons.grid("HVDARL", 2), background=0)
    rates, rng = means.counts / means.time, np.random.default_rng(0)
    errors = rng.uniform(5, 30, 36)
    frames = (
        pd.DataFrame(
            {
                "projector": means.measure,
                "rate (Hz)": rng.normal(rates, errors),
                "error (kHz)": errors / 1e3,
            }
        )
        for _ in range(200)
    )
    loaded = list(map(mlf.load, frames))
    for qubits, target in [(None, PURE), ([1], "0")]:
        found = [mlf.fit(mlf.load(d, qubits), "linear").unbiased_fidelity(target) for d in loaded]
        assert found[0].s == pytest.approx(np.std([each.n for each in found]), rel=0.15)
    assert mlf.fit(loaded[0]).goodness_of_fit().pvalue > 0.01


FRAMES = {
    "long": pd.DataFrame(
        [(m, o, n) for m in COUNTS for o, n in COUNTS[m].items()],
        columns=["basis", "outcome", "count"],
    ),
    "wide": pd.DataFrame(COUNTS).T,
    "wide with a column": pd.DataFrame(COUNTS).T.rename_axis("basis").reset_index(),
    "transposed": pd.DataFrame(COUNTS),
}


@pytest.mark.parametrize("name", FRAMES)
@pytest.mark.parametrize("orient", ["csv", "frame", "dict", "columns", "index", "split", "table"])
def test_what_pandas_writes(read, name, orient):
    frame = FRAMES[name]
    if orient in ("frame", "dict"):
        data = mlf.load(frame if orient == "frame" else json.loads(frame.to_json()))
    else:
        data = read(frame.to_csv() if orient == "csv" else frame.to_json(orient=orient))
    assert data.to_dict() == COUNTS


def test_other_layouts_of_pandas_and_numpy(read):
    frame, photon = FRAMES["long"], {"H": 900, "V": 100, "D": 800, "R": 500}
    for text in (frame.to_json(orient="records"), frame.to_json(orient="records", lines=True)):
        assert read(text).to_dict() == COUNTS
    assert mlf.load(frame.to_dict("list")).to_dict() == COUNTS
    assert read(pd.DataFrame(PROCESS).T.to_csv()).to_dict() == PROCESS
    series = pd.Series(photon)
    timed = series.to_frame("counts").assign(time=1)
    for text in (
        series.to_csv(),
        series.to_json(orient="split"),
        timed.to_json(),
        timed.to_json(orient="index"),
    ):
        assert read(text).to_dict() == photon
    with pytest.raises(ValueError, match="table header"):
        read(frame.to_json(orient="values"))
    for delimiter in (" ", ",", "\t"):
        file, rows = io.StringIO(), [[k, *v.values()] for k, v in QUBIT.items()]
        np.savetxt(
            file, rows, "%s", delimiter, header="run 4\n" + delimiter.join(["basis", "0", "1"])
        )
        assert read(file.getvalue()).to_dict() == QUBIT


def test_describe_says_how_the_source_was_understood(read):
    text = (
        "Run 4\nA;B;time (ms);note;Singles;counts\n"
        "H;V;500,5;a;7;10\nV;V;500;b;8;3\nR;V;500;\x1b[2J;9;5\ntotal;;;;;18\n"
    )
    described = read(text, labels={"R": [1, -1j]}).describe()
    for expected in [
        "2-qubit state, 3 projectors",
        "split at ';', with the decimal mark ','",
        "'time (ms)': time, in ms",
        "'note': not used",
        "The measure label is 'A', 'B', side by side.",
        "Line 6 is left out as a row of totals.",
        "R counts |-i>",
        "Qubit 0 is last in a label.",
    ]:
        assert expected in described
    pulses = mlf.load({"Y90 I": [1, 2, 3, 4]}, qubits=[1], bit_order="q0-left")
    described = pickle.loads(pickle.dumps(pulses)).describe()
    assert "Y90 measures -X" in described and "first in an outcome" in described
    assert "Of 2 qubits, [1] are kept" in described


def test_what_spreadsheets_do_to_the_newer_tables(read):
    assert read("Run 4\n\n,0,1\nX,8,2\n").shots == 10
    assert read("shot,basis,outcome\n1.0,X,0\n3.0,X,0\n").shots == 2
    assert read("projector,rate \uff08kHz\uff09,time\nH,2,1\n").shots == 2000
    with pytest.raises(ValueError, match="has the unit 's' under it too"):
        read("projector,time (ms),rate\n,s,Hz\nH,500,10\n")
    with pytest.raises(ValueError, match="line 2: '' is not a number"):
        read("projector,T,R\nH,,5\n", columns={"count": ["T", "R"]})
