"""`fit_many` and `Fits`."""

import csv
import io
import json
import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from qiskit.quantum_info import DensityMatrix, partial_trace

import qiskit_mlfast as mlf
from qiskit_mlfast._cli.main import main
from tests import oracle, photons
from tests.cases import READOUT

STATE = oracle.noisy_state(4)[1]
COUNTS = oracle.simulate(STATE, (50, 500))
GROUPS = [(0, 1), (3, 1), (2,), (2, 0, 3), (1, 3, 0, 2)]
MATRICES = np.array([*READOUT[:2], *np.array(READOUT[:2])[:, ::-1, ::-1]])
CALIBRATIONS = {
    "none": None,
    "local": mlf.Readout(MATRICES, 10**4),
    "correlated": mlf.Readout(oracle.whole_matrix(MATRICES), 10**4),
}


@pytest.mark.slow
@pytest.mark.parametrize("calibration", CALIBRATIONS)
@pytest.mark.parametrize("method", ["auto", "linear", "weighted", "mle"])
def test_each_fit_equals_that_of_its_group_alone(method, calibration):
    readout = CALIBRATIONS[calibration]
    counts = oracle.simulate(STATE, (50, 500), readout=readout and MATRICES)
    fits = mlf.fit_many(counts, GROUPS, method=method, readout=readout)
    assert list(fits) == GROUPS
    for group, fit in fits.items():
        alone = mlf.fit(mlf.load(counts, group, readout=readout), method, readout=bool(readout))
        assert fit.method == alone.method
        assert_allclose(fit.state.data, alone.state.data, atol=1e-10)
        assert_allclose(fit.stderr, alone.stderr, atol=1e-10)
        assert_allclose(fit.report(), alone.report(), atol=1e-8)


@pytest.mark.parametrize(
    ("source", "options"),
    [
        (mlf.load(COUNTS), {}),
        ({k: {hex(int(b, 2)): n for b, n in row.items()} for k, row in COUNTS.items()}, {}),
        (COUNTS, {"label_order": "q0-left", "bit_order": "q0-left"}),
        (oracle.probabilities(STATE), {"shots": 100}),
        (oracle.simulate(oracle.noisy_gate(2)[1], inputs=2), {}),
    ],
    ids=["loaded", "hex", "reversed", "probabilities", "process"],
)
def test_every_kind_of_source(source, options):
    for group, fit in mlf.fit_many(source, [(1, 0), (1,)], **options).items():
        assert_allclose(fit.linear, mlf.fit(mlf.load(source, group, **options)).linear, atol=1e-12)


def test_pairs_are_the_partial_traces():
    fits = mlf.fit_many(oracle.simulate(STATE, 10**9), "pairs")
    assert len(fits) == 6
    for pair, fit in fits.items():
        others = [qubit for qubit in range(4) if qubit not in pair]
        assert_allclose(fit.state, partial_trace(DensityMatrix(STATE), others), atol=1e-4)


def test_groups_that_are_not_covered_or_do_not_fit_are_named():
    tied = {label: row for label, row in COUNTS.items() if label[0] == label[1] == label[2]}
    with pytest.warns(mlf.TomographyWarning, match=r"^\(1, 2\).*incomplete.*\(1, 3\), \(2, 3\)$"):
        fits = mlf.fit_many(tied, "pairs")
    assert (fits[0, 1].method, fits[1, 2].method) == ("sgs", "mle")
    with pytest.raises(ValueError, match=r"^\(1, 2\): the data is incomplete"):
        mlf.fit_many(tied, "pairs", method="sgs")
    impossible = {label: {"000": 500, "100": 500} for label in oracle.labels("XYZ", 3)}
    with pytest.warns(mlf.TomographyWarning, match=r"^\(0, 1\): no state explains"):
        mlf.fit_many(impossible, [(0, 1), (2,)])


def test_a_recorded_calibration_is_applied_or_named_once(tmp_path):
    mlf.load(COUNTS, readout=CALIBRATIONS["local"]).save(path := tmp_path / "counts.json")
    with pytest.warns(mlf.TomographyWarning, match="not applied") as seen:
        mlf.fit_many(path, "pairs")
    fit = mlf.fit_many(path, "pairs", readout=True)[1, 3]
    alone = mlf.fit(mlf.load(path, [1, 3]), readout=True)
    assert len(seen) == 1
    with ThreadPoolExecutor(2) as pool:
        samples = pickle.loads(pickle.dumps(fit)).bootstrap(np.array, 3, 0, pool)
    assert_allclose(fit.bootstrap(np.array, 3, 0), samples)
    assert_allclose(alone.bootstrap(np.array, 3, 0), samples)


def sweep_records(values):
    return [
        {"measure": label, "counts": row, "Delay": value}
        for seed, value in enumerate(values)
        for label, row in oracle.simulate(oracle.noisy_state(2, 0.1 * seed)[1], seed=seed).items()
    ]


def as_table(records):
    rows = [(r["Delay"], r["measure"], b, n) for r in records for b, n in r["counts"].items()]
    return pd.DataFrame(rows, columns=["Delay", "measure", "outcome", "count"])


@pytest.mark.parametrize("values", [[0, 10, 5], [0.5, 1.25, -2.0], ["a", "01", "=1+1"]])
def test_a_sweep_from_records_a_table_or_circuits(values):
    records = sweep_records(values)
    circuits = [
        {
            "counts": r["counts"],
            "m_idx": ["ZXY".index(a) for a in r["measure"][::-1]],
            "Delay": r["Delay"],
        }
        for r in records
    ]
    for source in (records, as_table(records), circuits):
        fits = mlf.fit_many(source, by="Delay")
        assert list(fits) == values
        for value, fit in fits.items():
            own = {r["measure"]: r["counts"] for r in records if r["Delay"] == value}
            assert_allclose(fit.linear, mlf.fit(own).linear, atol=1e-12)
        both = mlf.fit_many(source, [(0,), (1,)], "Delay")
        assert_allclose(both[values[1], (1,)].linear, partial_trace(fits[values[1]].linear, [0]))
    assert "Delay" in both.plot("purity").axes[0].get_xlabel()


def test_a_sweep_of_projector_tables():
    tables = {
        power: photons.sampled(photons.expected(oracle.noisy_state(2, power)[1], photons.JAMES))
        for power in (0.1, 0.3)
    }
    fits = mlf.fit_many(pd.concat(t.assign(power=p) for p, t in tables.items()), by="power")
    for power, table in tables.items():
        assert_allclose(fits[power].state, mlf.fit(table).state)


def test_the_report_is_each_fits_own_and_survives_a_pickle():
    fits = pickle.loads(pickle.dumps(mlf.fit_many(COUNTS, "pairs")))
    table = fits.report("bell", 0.99)
    assert table.index.names == ["key", "figure"]
    assert list(table.xs("negativity", level="figure").index) == list(fits)
    assert_allclose(table.iloc[4:8], fits[0, 2].report("bell", 0.99))
    assert table.at[((0, 2), "purity"), "value"] == fits[0, 2].report().value["purity"]
    assert len(fits.report({(0, 1): "00"})) == 6 * 3 + 1
    with pytest.raises(ValueError, match="none of <Fits: 6"):
        fits.report({(1, 0): "00"})


def test_plots_show_values_and_intervals():
    fits = mlf.fit_many(COUNTS, "pairs")
    cells, row = (
        fits.plot("purity").axes[0].images[0].get_array(),
        fits[1, 3].report().loc["purity"],
    )
    assert (cells[1, 3], cells[3, 1]) == pytest.approx((row.value, row.low))
    axes = Figure().add_subplot()
    mlf.fit_many(COUNTS, [(0, 1), (1, 2), (2, 3)]).plot(ax=axes)
    assert sum(len(axes.collections[i].get_segments()) for i in (0, 2)) == 3
    sweep = mlf.fit_many(sweep_records([2, 0, 1]), by="Delay")
    (line,) = sweep.plot().axes[0].containers
    assert_allclose(line[0].get_ydata(), [sweep[k].report().value["negativity"] for k in range(3)])
    with pytest.raises(ValueError, match="needs target="):
        fits.plot("fidelity")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "give by=, or groups="),
        ({"groups": "edges"}, "FastMarginalTomography"),
        ({"groups": "all"}, "groups must be"),
        ({"groups": [0, 1]}, "each group must be a tuple"),
        ({"groups": [(0, 4)]}, "from 0 to 3"),
        ({"groups": [(1, 1)]}, "distinct"),
        ({"by": "delay"}, "no column or key 'delay'"),
        ({"groups": "pairs", "readout": READOUT[:2]}, "covers 2 qubits"),
    ],
)
def test_bad_arguments_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        mlf.fit_many(COUNTS, **options)


def test_the_command_line_writes_a_table_in_which_text_stays_text(tmp_path, capsys):
    source, output = tmp_path / "sweep.json", tmp_path / "table.csv"
    source.write_text(json.dumps(sweep_records(["=1+1", "a,\x1b[2J", "-x"])))
    options = ["--by", "Delay", "--output", str(output), "--plot", str(tmp_path / "a.png")]
    assert main(["fit", str(source), "--target", "bell", *options]) == 0
    assert capsys.readouterr().out == output.read_text()
    rows = list(csv.DictReader(io.StringIO(output.read_text())))
    assert [row["key"] for row in rows[::4]] == ["'=1+1", "a,\\x1b[2J", "'-x"]
    source.write_text(json.dumps(COUNTS))
    for groups in ("pairs", "0,1;2,1"):
        assert main(["fit", str(source), "--groups", groups, "--json"]) == 0
        first = json.loads(capsys.readouterr().out)[0]
        assert first["key"] == [0, 1]
        assert first["low"] == pytest.approx(mlf.fit(mlf.load(COUNTS, [0, 1])).report().low.iloc[0])


@pytest.mark.parametrize("shots", [None, 500, [300, 900]], ids=["none", "noisy", "uneven"])
def test_a_stacked_report_is_each_fits_own(shots):
    state = oracle.noisy_state(3, 0.1)[1]
    readout = mlf.Readout(READOUT, shots) if shots else None
    counts = oracle.simulate(state, (200, 900), readout=READOUT if shots else None)
    groups = [(0, 1), (2, 0), (1, 2), (1,), (2, 0, 1)]
    fits = mlf.fit_many(counts, groups, readout=readout)
    targets = {group: oracle.noisy_state(len(group), seed=sum(group))[0] for group in groups[1:]}
    targets[1, 2] = np.eye(4) / 4
    report = fits.report(targets, 0.9)
    for group in groups:
        alone = mlf.fit(mlf.load(counts, group, readout=readout), readout=bool(readout))
        stacked = report[[key == group for key, _ in report.index]]
        expected = alone.report(targets.get(group), 0.9)
        assert_allclose(stacked.iloc[:, :3], expected.iloc[:, :3], atol=1e-9)
