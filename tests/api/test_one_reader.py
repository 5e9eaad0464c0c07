"""Every function and subcommand reads a source in the same way, with the same options."""

import inspect
import json
import warnings
from itertools import product
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from qiskit import QuantumCircuit
from qiskit.quantum_info import Choi, Operator, Statevector, random_clifford, random_statevector
from qiskit_aer import AerSimulator

import qiskit_mlfast as mlf
from qiskit_mlfast._cli.main import main
from tests import oracle, photons
from tests.cases import COUNTS, READOUT
from tests.stock import noisy_simulator, run

TESTS = Path(__file__).parent.parent
# The stored experiments hold no data, and a parity scan has no fit.
SAMPLE_FILES = sorted(
    path
    for path in [*(TESTS / "io_layer/tables").iterdir(), *(TESTS / "samples").glob("*.json")]
    # fit_many would split the groups, and only direct_fidelity takes scans and random settings.
    if not path.name.startswith(("encoded", "groups", "scan", "parities", "randomized"))
)
READING = ["qubits", "shots", "label_order", "bit_order", "child", "columns", "labels", "sheet"]
READING += ["intensity", "select", "readout", "reference"]


def command(capsys, *words):
    """What a command prints as JSON, or its error."""
    status, printed = main([*map(str, words), "--json"]), capsys.readouterr()
    if status:
        raise ValueError(printed.err)
    return json.loads(printed.out)


@pytest.mark.parametrize("function", [mlf.load, mlf.fit, mlf.fit_many, mlf.direct_fidelity])
def test_every_function_takes_every_reading_option(function):
    theirs, loads = (inspect.signature(each).parameters for each in (function, mlf.load))
    assert [theirs[name].default for name in READING] == [loads[name].default for name in READING]


def test_a_probability_that_is_left_out_takes_the_remainder():
    shares = {"XX": (0.45, 0.05, 0.05), "YY": (0.05, 0.45, 0.45), "ZZ": (0.45, 0.05, 0.05)}
    shares |= dict.fromkeys(["XY", "XZ", "YX", "YZ", "ZX", "ZY"], (0.25, 0.25, 0.25))
    table = pd.DataFrame(
        [(basis, *row, 1000) for basis, row in shares.items()],
        columns=["basis", "P00", "P01", "P10", "shots"],
    )
    for rows in (table, table[:3]):
        assert mlf.direct_fidelity(rows, "bell").value["fidelity"] == pytest.approx(0.85)
    assert mlf.direct_fidelity([{"basis": "Z", "P1": 0.02}], "0").value["fidelity"] == 0.98


def test_a_targets_label_follows_the_order_in_both_subcommands(tmp_path, capsys):
    exact = oracle.probabilities(Statevector.from_label("10").to_operator().data)
    turned = {
        k[::-1]: {o[::-1]: round(100 * p) for o, p in row.items()} for k, row in exact.items()
    }
    (path := tmp_path / "left.json").write_text(json.dumps(turned))
    orders = "--label-order", "q0-left", "--bit-order", "q0-left"
    for name, (target, value) in product(["fit", "fidelity"], [("HV", 1), ("01", 1), ("VH", 0)]):
        report = command(capsys, name, path, *orders, "--target", target)["report"]
        assert report["fidelity"]["value"] == pytest.approx(value)


def test_a_calibration_file_is_read_in_the_order_of_the_data(tmp_path, capsys):
    def turned(table):
        return {key: {o[::-1]: n for o, n in row.items()} for key, row in table.items()}

    pure, state = oracle.noisy_state(2, 0.1)
    counts = oracle.simulate(state, 4000, readout=READOUT[:2])
    calibration = oracle.calibration_counts(READOUT[:2], 4000, ["00", "11"])
    expected = mlf.fit(counts, readout=mlf.Readout.from_counts(calibration)).report(pure).iloc[:1]
    (source := tmp_path / "data.json").write_text(json.dumps(turned(counts)))
    (readout := tmp_path / "cal.json").write_text(json.dumps(turned(calibration)))
    left = {"bit_order": "q0-left"}
    with readout.open() as opened:
        tables = [
            mlf.fit(source, readout=readout, **left).report(pure),
            mlf.fit(mlf.load(source, **left), readout=readout).report(pure),
            mlf.direct_fidelity(source, pure, opened, **left),
            mlf.direct_fidelity(mlf.load(source, **left), pure, readout),
            mlf.fit_many(source, [(0, 1)], readout=readout, **left).report(pure),
        ]
    for table in tables:
        assert_allclose(table.iloc[:1], expected)


def test_a_reference_file_is_read_with_the_options_of_the_data(tmp_path):
    idle = oracle.simulate(
        Choi(Operator(np.eye(2)).tensor(oracle.noisy_gate(1)[0].power(0.1))).data, inputs=2
    )
    records = [{"prepare": p, "measure": m, "counts": row} for (p, m), row in idle.items()]
    (path := tmp_path / "idle.json").write_text(json.dumps(records))
    for options in ({"qubits": [1, 0]}, {"label_order": "q0-left", "bit_order": "q0-left"}):
        for fit in (
            mlf.fit(idle, reference=path, **options),
            mlf.fit(mlf.load(idle, **options), reference=path),
        ):
            assert fit.fidelity("II") == pytest.approx(1)
        table = mlf.direct_fidelity(idle, "II", reference=path, **options)
        assert table.value["process_fidelity"] == pytest.approx(1)


def test_expectations_and_projectors_give_their_fidelity_directly():
    values = pd.DataFrame({"pauli": ["XX", "YY", "ZZ"], "expectation": [0.8, -0.8, 0.8]})
    table = mlf.direct_fidelity(values, "bell")
    assert table.value["fidelity"] == pytest.approx(0.85) and np.isnan(table.low["fidelity"])
    low = mlf.direct_fidelity(values.assign(stderr=0.02), "bell").low["fidelity"]
    assert 0.85 - low == pytest.approx(1.959964 * 0.02 * 3**0.5 / 4)
    pure, state = oracle.noisy_state(2)
    clicks = photons.sampled(photons.expected(state, photons.grid("HVDARL", 2)))
    assert_allclose(mlf.direct_fidelity(clicks, pure), mlf.fit(clicks).report(pure).iloc[:1])


@pytest.mark.parametrize("circuit", [random_clifford(3, seed=5).to_circuit(), None])
def test_a_design_that_leaves_nothing_to_chance_agrees_with_the_fit(circuit):
    if circuit is None:
        (circuit := QuantumCircuit(3)).h(0)
        circuit.cx(0, [1, 2])
    data = run(mlf.FastMitigatedTomography(mlf.FastDirectFidelity(circuit)), noisy_simulator(0.03))
    for readout in (True, False):
        with pytest.warns(mlf.TomographyWarning, match="incomplete"):
            report = mlf.fit(data, readout=readout).report(circuit)
        found = mlf.direct_fidelity(data, readout=readout)
        assert found.value["fidelity"] == pytest.approx(report.value["fidelity"])
        assert_allclose(found.iloc[0, 1:3], report.iloc[0, 1:3].astype(float), atol=1e-3)


def test_groups_number_the_qubits_that_are_kept():
    kept = mlf.fit_many(COUNTS, "pairs", qubits=[2, 0], readout=READOUT)
    assert list(kept) == [(0, 1)]
    assert_allclose(kept[0, 1].linear, mlf.fit(COUNTS, qubits=[2, 0], readout=READOUT).linear)
    experiment = mlf.FastMarginalTomography(QuantumCircuit(3), groups=[(0, 1), (1, 2)])
    assert list(mlf.fit_many(run(experiment, AerSimulator()), qubits=[2, 1])) == [(1, 0)]


@pytest.mark.parametrize(
    "flags",
    [
        ["--lossy"],
        ["--lossy", "--groups", "pairs"],
        ["--verbose", "--groups", "pairs"],
        ["--figure", "purity"],
        ["--figure", "purity", "--groups", "pairs"],
    ],
)
def test_a_flag_that_cannot_apply_is_refused(flags, tmp_path, capsys):
    mlf.load(COUNTS).save(path := tmp_path / "counts.json")
    with pytest.raises(ValueError, match=f"{flags[0]} .*leave it out"):
        command(capsys, "fit", path, *flags)


# The property: any source with any options gives one fidelity, or one refusal.


def made_up_sources(folder):
    """The same three-qubit data in several forms, and data that is incomplete or of a gate."""
    shares = {k: {o: n / sum(row.values()) for o, n in row.items()} for k, row in COUNTS.items()}
    long = pd.DataFrame(
        [
            (k, f"|{o}>", n, k[0] == "X" or o[0] == "0")
            for k, row in COUNTS.items()
            for o, n in row.items()
        ],
        columns=["basis", "outcome", "count", "flag"],
    )
    documents = {
        "counts": COUNTS,
        "shares": shares,
        "remainders": {k: dict(list(row.items())[:-1]) for k, row in shares.items()},
        "quasi": {
            k: {**row, "000": row["000"] - 0.04, "111": row["111"] + 0.04}
            for k, row in shares.items()
        },
        "signs": {
            k: {str(tuple(1 - 2 * int(b) for b in o)): n for o, n in row.items()}
            for k, row in COUNTS.items()
        },
        "shots": {
            k: [list(map(int, o[::-1])) for o, n in row.items() for _ in range(n)]
            for k, row in COUNTS.items()
        },
        "incomplete": dict(list(COUNTS.items())[1:]),
        "gate": {
            f"{p} {m}": row
            for (p, m), row in oracle.simulate(oracle.noisy_gate(2)[1], inputs=2).items()
        },
    }
    for name, document in documents.items():
        (folder / f"{name}.json").write_text(json.dumps(document))
    long.to_csv(folder / "long.csv", index=False)
    long.drop(columns="flag").to_excel(folder / "long.xlsx", index=False)
    return sorted(folder.iterdir())


def random_options(rng, width):
    choices = {
        "qubits": rng.permutation(width)[: rng.integers(1, width + 1)].tolist(),
        "shots": 500,
        "label_order": "q0-left",
        "bit_order": "q0-left",
        "child": [0],
        "columns": {"ignore": ["flag"]},
        "labels": {"R": [1, -1j], "Y": "-Y"},
        "sheet": "0",
        "intensity": "per_basis",
        "select": [{0: "1"}, {"flag": "True"}, {"leaked": False}][rng.integers(3)],
    }
    rare = {"child": 0.04, "sheet": 0.06, "intensity": 0.15, "shots": 0.15}
    return {name: value for name, value in choices.items() if rng.random() < rare.get(name, 0.3)}


def as_flags(options):
    flags = []
    for name, value in options.items():
        if isinstance(value, dict):
            value = json.dumps(value, default=str)
        flags += [
            f"--{name.replace('_', '-')}",
            ",".join(map(str, value)) if isinstance(value, list) else value,
        ]
    return flags


def outcome_of(entrance):
    """The fidelity's row, or the refusal."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", mlf.TomographyWarning)
            row = entrance()
    except ValueError as error:
        return str(error)
    numbers = [row[key] for key in ("value", "low", "high")]
    is_open = numbers[0] is None or np.isnan(numbers[0]) or "incomplete" in (row.get("note") or "")
    return "terms of the target are missing" if is_open else np.array(numbers, float)


def check_agreement(path, seed, folder, capsys):
    rng = np.random.default_rng(seed)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", mlf.TomographyWarning)
        try:
            width = mlf.load(path).num_qubits
        except ValueError:
            width = 1
        options = random_options(rng, width) if seed else {}
        try:
            data = mlf.load(path, **options)
            size, is_gate = data.num_qubits, data.num_input_qubits > 0
        except ValueError as error:
            data, size, is_gate, refusal = None, 1, False, str(error)
    if size > 4:
        return 0
    target = (
        oracle.noisy_gate(size)[0] if is_gate else random_statevector(2**size, seed=seed)
    ).data
    np.save(folder / "target.npy", target)
    correction, flags = {"readout": False, "reference": False}, as_flags(options)
    if rng.random() < 0.3:
        np.save(folder / "readout.npy", (READOUT * 20)[: width if "qubits" in options else size])
        correction["readout"] = folder / "readout.npy"
    flags += ["--readout", correction["readout"] or "none", "--reference", "none"]
    flags += ["--target", folder / "target.npy"]

    def by_command(name):
        return next(iter(command(capsys, name, path, *flags)["report"].values()))

    entrances = {
        "direct": lambda: mlf.direct_fidelity(path, target, **correction, **options).iloc[0],
        "fit": lambda: mlf.fit(path, **correction, **options).report(target).iloc[0],
        "many": lambda: mlf.fit_many({0: path}, **correction, **options).report(target).iloc[0],
        "fit command": lambda: by_command("fit"),
        "fidelity command": lambda: by_command("fidelity"),
    }
    found = {name: outcome_of(entrance) for name, entrance in entrances.items()}
    context = f"{path.name} {options} {correction}: {found}"
    if isinstance(expected := found["direct"], str):
        assert data or expected == refusal, context
        # The command names the file, and fit_many the key, before the cause.
        cause = " ".join(expected.split(",")[0].split())
        assert all(isinstance(each, str) and cause in each for each in found.values()), context
        return 0
    for name, row in found.items():
        assert not isinstance(row, str), context
        assert_allclose(row, expected, atol=1e-9, err_msg=f"{name} of {context}")
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "to_dict leaves out")
        counts = data.to_dict()
    is_pauli = all(
        isinstance(k, str) and not k.strip("XYZ") and isinstance(v, dict) for k, v in counts.items()
    )
    if is_pauli and data.complete and not correction["readout"]:
        totals = mlf.Accumulator(size)
        totals.add(list(counts), list(counts.values()))
        streamed = outcome_of(lambda: totals.fit("linear").report(target).iloc[0])
        assert streamed[0] == pytest.approx(expected[0]), context
    return 1


@pytest.mark.slow
@pytest.mark.parametrize("path", SAMPLE_FILES, ids=lambda path: path.name)
def test_the_sample_files_agree_through_every_entrance(path, tmp_path, capsys):
    for seed in range(4):
        check_agreement(path, seed and seed + 10 * SAMPLE_FILES.index(path), tmp_path, capsys)


@pytest.mark.slow
@pytest.mark.parametrize("number", range(10))
def test_made_up_files_agree_through_every_entrance(number, tmp_path, capsys):
    (folder := tmp_path / "sources").mkdir()
    path = made_up_sources(folder)[number]
    fitted = [
        check_agreement(path, seed and seed + 50 * number, tmp_path, capsys) for seed in range(10)
    ]
    assert any(fitted)
