"""The fidelity without a matrix: planned runs, parity scans and any Pauli counts."""

import json
import pickle
from functools import reduce

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from qiskit import ClassicalRegister, QuantumCircuit, qasm2, transpile
from qiskit.circuit.library import CXGate
from qiskit.quantum_info import (
    DensityMatrix,
    Operator,
    Pauli,
    StabilizerState,
    Statevector,
    random_clifford,
    random_density_matrix,
    random_statevector,
)
from qiskit_aer import AerSimulator
from qiskit_aer.noise import NoiseModel, ReadoutError, depolarizing_error, pauli_error
from qiskit_aer.primitives import SamplerV2
from qiskit_experiments.framework import BatchExperiment, ExperimentDecoder, ExperimentEncoder
from qiskit_ibm_runtime import RuntimeEncoder

import qiskit_mlfast as mlf
from qiskit_mlfast._cli.main import main
from qiskit_mlfast._design.fidelity_settings import choose_settings
from qiskit_mlfast._figures.pure_targets import as_vector, read_pure_target
from tests import oracle
from tests.cases import CROSSTALK, PROCESS, READOUT
from tests.ibm import cloud, fake
from tests.provider import Device
from tests.simulation.direct import chain, direct_case, gain_over_tomography
from tests.simulation.truths import w_state
from tests.stock import finished, run, scrambler, values

pytestmark = pytest.mark.slow

PURE, STATE = oracle.noisy_state(3, 0.2)


def assert_near(table, truth, largest_bar=0.03):
    value, low, _ = table.loc["fidelity"].iloc[:3]
    assert abs(value - truth) < 2 * (value - low) < 4 * largest_bar


def turned_ghz(size):
    circuit = chain("GHZ", size)
    for qubit in range(size):
        circuit.compose(random_clifford(1, seed=qubit).to_circuit(), [qubit], inplace=True)
    return circuit


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("size", [1, 3, 7])
def test_drawn_terms_have_the_targets_expectations(size, seed):
    clifford = random_clifford(size, seed=seed).to_circuit()
    for target in (clifford, turned_ghz(size), Statevector(clifford), w_state(size)):
        state, checked = Statevector(target), read_pure_target(target, size)
        assert state.equiv(as_vector(checked))
        design = choose_settings(checked, 12, seed)
        assert len(design.circuits) <= 12
        for label, value in zip(design.draws, design.expectations, strict=False):
            assert state.expectation_value(Pauli(label)) == pytest.approx(value)
        if design.stratum:
            chances = [
                state.expectation_value(oracle.effect(design.stratum, o)) for o in design.outcomes
            ]
            assert_allclose(chances, design.share)
    assert choose_settings(read_pure_target(turned_ghz(30), 30), 9, seed).share == 0.5


@pytest.mark.parametrize(
    "circuit",
    [random_clifford(5, seed=1).to_circuit(), turned_ghz(4), scrambler(2), scrambler(5)],
    ids=["Clifford", "GHZ", "complete", "sampled"],
)
def test_against_aers_density_matrix(circuit):
    compiled = transpile(circuit, basis_gates=["u", "cx"], optimization_level=0)
    noise = NoiseModel(["u", "cx"])
    noise.add_all_qubit_quantum_error(depolarizing_error(0.02, 2), "cx")
    noise.add_all_qubit_readout_error(ReadoutError([[0.99, 0.01], [0.04, 0.96]]))
    backend = AerSimulator(noise_model=noise, method="density_matrix")
    saved = compiled.copy()
    saved.save_density_matrix()
    matrix = backend.run(saved).result().data()["density_matrix"]
    truth = matrix.expectation_value(Statevector(circuit).to_operator()).real
    direct = mlf.FastDirectFidelity(compiled, backend)
    direct.set_transpile_options(optimization_level=0)
    data = finished(mlf.FastMitigatedTomography(direct).run(shots=8000, seed_simulator=1))
    assert_near(table := mlf.direct_fidelity(data.jobs(), readout=True), truth, 0.015)
    assert values(data, "state_fidelity_unbiased")[0].n == pytest.approx(table.value["fidelity"])
    assert_allclose(mlf.direct_fidelity(data, circuit, True), table)


def test_sixty_qubits_against_aers_stabiliser_method():
    circuit, noise = turned_ghz(60), NoiseModel(["h", "s", "sdg", "x", "y", "z", "cx"])
    noise.add_all_qubit_quantum_error(pauli_error([("ZI", 0.005), ("II", 0.995)]), "cx")
    experiment = mlf.FastDirectFidelity(
        circuit, AerSimulator(method="stabilizer", noise_model=noise), settings=12
    )
    experiment.set_transpile_options(optimization_level=0)
    table = mlf.direct_fidelity(finished(experiment.run(shots=150, seed_simulator=0)))
    assert_near(table, (1 + 0.99**59) / 2)  # an odd number of phase flips spoils it


def test_a_routed_clifford_circuit_is_recognised_on_a_large_device():
    circuit = QuantumCircuit(25)
    circuit.h(0)
    circuit.cx(0, range(1, 25))
    circuit.s(3)
    compiled = transpile(circuit, fake("FakeTorino"), optimization_level=1, seed_transpiler=0)
    assert "rz" in compiled.count_ops()
    own, plain = (mlf.FastDirectFidelity(each)._design for each in (compiled, circuit))
    assert (own.draws, own.expectations) == (plain.draws, plain.expectations)


@pytest.mark.parametrize("parametrize", [False, True])
def test_it_runs_in_rounds_and_its_files_are_enough(parametrize, tmp_path, capsys):
    experiment = mlf.FastDirectFidelity(scrambler(4), cloud().backend, settings=20)
    experiment = mlf.FastMitigatedTomography(experiment)
    experiment.set_experiment_options(rounds=5, parametrize=parametrize)
    assert_near(
        mlf.direct_fidelity(finished(experiment.run(shots=1000)).jobs(), readout=True), 1, 0.1
    )
    data = finished(experiment.run(sampler=SamplerV2(), shots=1000))
    table = mlf.direct_fidelity(data, readout=True)
    paths = [tmp_path / f"{k}.json" for k in range(len(data.jobs()))]
    for path, job in zip(paths, data.jobs(), strict=True):
        path.write_text(json.dumps(job.result(), cls=RuntimeEncoder))
    mlf.load(data).save(tmp_path / "saved.json")
    for source in (paths, tmp_path / "saved.json", pickle.loads(pickle.dumps(mlf.load(data)))):
        assert_allclose(mlf.direct_fidelity(source, readout=True), table)
    assert main(["fidelity", *map(str, paths), "--readout", "recorded"]) == 0
    assert f"{table.low['fidelity']:.4f} to" in capsys.readouterr().out


@pytest.mark.parametrize(
    "target", ["default", "ghz", StabilizerState(chain("GHZ", 5)), Statevector(chain("GHZ", 5))]
)
def test_it_copies_pickles_encodes_and_resumes_on_another_provider(target):
    experiment, device = (
        mlf.FastDirectFidelity(chain("GHZ", 5), target=target, settings=12, seed=3),
        Device(max_circuits=5),
    )
    device.capacity = 1
    with pytest.raises(ConnectionError):
        experiment.copy().run(device, shots=100)
    device.capacity = 3
    with pytest.raises(ValueError):
        mlf.direct_fidelity(device.bare_jobs())
    experiment = json.loads(
        json.dumps(pickle.loads(pickle.dumps(experiment)), cls=ExperimentEncoder),
        cls=ExperimentDecoder,
    )
    experiment.backend = device
    assert_near(mlf.direct_fidelity(finished(experiment.resume(device.bare_jobs()))), 1)
    assert sum(circuits for circuits, _ in device.calls) == 12


def test_a_herald_selects_and_runs_are_pooled():
    circuit = QuantumCircuit(4)
    circuit.add_register(herald := ClassicalRegister(1, "herald"))
    circuit.h(0)
    circuit.measure(0, herald)
    circuit.compose(chain("GHZ", 4), inplace=True)
    with pytest.raises(ValueError, match="pass the pure state"):
        mlf.FastDirectFidelity(circuit)
    runs = [
        run(
            mlf.FastDirectFidelity(circuit, target="ghz", settings=6, seed=k),
            AerSimulator(),
            seed_simulator=k,
        )
        for k in (0, 1)
    ]
    assert_near(mlf.direct_fidelity(runs), 0.5)
    assert_near(table := mlf.direct_fidelity(runs, select={"herald": "0"}), 1)
    assert table.low["kept"] < 0.51 and table.high["kept"] > 0.49
    with pytest.raises(ValueError, match="no random sample"):
        mlf.direct_fidelity(runs, chain("line graph", 4))
    batch = run(BatchExperiment([mlf.FastDirectFidelity(chain("GHZ", 3))]), AerSimulator())
    assert values(batch, "state_fidelity_unbiased")[0].n == pytest.approx(1)


def test_a_costly_target_is_named_before_anything_is_sent():
    experiment = mlf.FastDirectFidelity(random_statevector(32, seed=0), AerSimulator(), settings=10)
    experiment.set_run_options(shots=4)
    assert experiment.job_info()["Expected error bar"] > 0.1
    with pytest.warns(mlf.TomographyWarning, match="error bar of about"):
        finished(experiment.run(analysis=None))


def test_what_cannot_be_a_target_is_refused():
    wide = QuantumCircuit(21)
    wide.rx(0.3, range(21))
    for circuit, options, message in [
        (wide, {}, "at most 20 qubits"),
        (scrambler(2), {"target": DensityMatrix(np.eye(4) / 4)}, "mixed"),
        (scrambler(2), {"target": Operator(CXGate())}, "a process"),
        (scrambler(2), {"target": chain("GHZ", 3)}, "3 qubits"),
        (scrambler(2), {"settings": 2}, "from 5 up"),
    ]:
        with pytest.raises(ValueError, match=message):
            mlf.FastDirectFidelity(circuit, **options)
    counts = oracle.simulate(STATE)
    for source, options, message in [
        (PROCESS, {"target": "ghz"}, "a process"),
        ({"H": 1, "V": 2}, {"target": "+"}, "terms of the target are missing"),
        (counts, {}, "pass target="),
        (dict(list(counts.items())[1:]), {"target": PURE}, "missing.*no random sample"),
        ({"Z": [9, 1, 1, 1], 0: [9, 1, 1, 1]}, {"readout": CROSSTALK}, "qubit by qubit"),
        ({"Z" * 30: {"0" * 30: 9}}, {"target": "ghz"}, "missing.*no random sample"),
    ]:
        with pytest.raises(ValueError, match=message):
            mlf.direct_fidelity(source, **options)


@pytest.mark.parametrize("readout", [None, mlf.Readout(READOUT, 2000)])
@pytest.mark.parametrize("target", [PURE, "ghz", random_clifford(3, seed=2).to_circuit()])
def test_complete_data_agrees_with_the_unbiased_fidelity(target, readout, tmp_path):
    counts = oracle.simulate(STATE, (500, 3000), readout=readout and READOUT)
    expected = mlf.fit(counts, readout=readout).unbiased_fidelity(target)
    value, low, _ = mlf.direct_fidelity(counts, target, readout).iloc[0]
    assert (value, (value - low) / 1.959964) == pytest.approx((expected.n, expected.s), rel=1e-6)


def test_signed_axes_a_selected_qubit_and_only_the_settings_that_matter():
    counts = oracle.simulate(STATE, 2000)
    fit = mlf.fit(mlf.load(counts, select={1: 1}))
    assert mlf.direct_fidelity(counts, "psi-", select={1: 1}).value["fidelity"] == pytest.approx(
        fit.unbiased_fidelity("psi-").n
    )
    few = {label: counts[label] for label in ("ZZZ", "XXX", "XYY", "YXY", "YYX")}
    assert_near(mlf.direct_fidelity(few, "ghz"), mlf.fit(counts).unbiased_fidelity("ghz").n)
    pulses = {"I": [40, 60], "X90": [80, 20], "Y90": [30, 70]}
    target, readout = random_statevector(2, seed=1), READOUT[:1]
    expected = mlf.fit(pulses, readout=readout).unbiased_fidelity(target).n
    assert mlf.direct_fidelity(pulses, target, readout).value["fidelity"] == pytest.approx(expected)


def parity_scan(matrix, angles, shots=None):
    size = len(matrix).bit_length() - 1
    turns = {t: np.array([[1, np.exp(-1j * t)], [1, -np.exp(-1j * t)]]) / 2**0.5 for t in angles}
    chances = {}
    for key, turn in {"Z": np.eye(2), **turns}.items():
        whole = reduce(np.kron, [turn] * size)
        chances[key] = dict(
            zip(
                oracle.labels("01", size),
                (whole @ matrix @ whole.conj().T).diagonal().real,
                strict=True,
            )
        )
    return oracle.sample(chances, shots) if shots else chances


@pytest.mark.parametrize("size", [2, 3, 4])
def test_a_parity_scan_gives_any_states_fidelity_with_ghz(size):
    matrix = random_density_matrix(2**size, 2, seed=size).data
    population, coherence = (matrix[0, 0] + matrix[-1, -1]).real, 2 * matrix[0, -1].real
    for angles in (np.arange(1, size + 1) * np.pi / size, np.linspace(0, 2 * np.pi, 4 * size + 3)):
        table = mlf.direct_fidelity(parity_scan(matrix, angles))
        assert_allclose(table.value, [(population + coherence) / 2, population, coherence])
        assert table.note.all()
    with pytest.raises(ValueError, match="cannot tell the coherence"):
        mlf.direct_fidelity(parity_scan(matrix, [0, np.pi]))
    with pytest.raises(ValueError, match="'ghz' alone"):
        mlf.direct_fidelity(parity_scan(matrix, angles), "w")


def test_a_parity_scan_as_a_table_or_a_file(tmp_path, capsys):
    matrix = oracle.depolarised(DensityMatrix(chain("GHZ", 3)).data, 0.3)
    scan = parity_scan(matrix, np.arange(1, 4) * np.pi / 3, 2000)
    assert_near(expected := mlf.direct_fidelity(scan, "ghz"), 0.7375)
    rows = [(key, outcome, n) for key, own in scan.items() for outcome, n in own.items()]
    table = pd.DataFrame(rows, columns=["angle", "outcome", "count"])
    degrees = table.angle.map(lambda key: np.nan if key == "Z" else round(np.degrees(key)))
    other = table.drop(columns="angle").assign(
        basis=np.where(degrees.isna(), "Z", "XY"), **{"Angle (deg)": degrees}
    )
    table.to_csv(tmp_path / "scan.csv")
    (tmp_path / "scan.json").write_text(json.dumps(scan))
    for source in (table, other, tmp_path / "scan.csv", tmp_path / "scan.json"):
        assert_allclose(mlf.direct_fidelity(source), expected)
    (tmp_path / "ghz.qasm").write_text(qasm2.dumps(chain("GHZ", 3)))
    assert (
        main(
            [
                "fidelity",
                str(tmp_path / "scan.csv"),
                "--target",
                str(tmp_path / "ghz.qasm"),
                "--json",
            ]
        )
        == 0
    )
    assert (
        json.loads(capsys.readouterr().out)["report"]["coherence"]["low"]
        == expected.low["coherence"]
    )


def test_a_scan_of_120_qubits_with_rounded_angles():
    zeros, odd = "0" * 120, "0" * 119 + "1"
    scan = {
        round(k * np.pi / 120, 4): {zeros: 50 + 30 * (-1) ** k, odd: 50 - 30 * (-1) ** k}
        for k in range(1, 121)
    }
    table = mlf.direct_fidelity({"Z": {zeros: 400, "1" * 120: 400, odd: 200}, **scan})
    assert_allclose(table.value, [0.7, 0.8, 0.6], atol=1e-3)


def test_rounds_that_drift_widen_the_interval():
    rows = [{"round": k, "basis": "Z", "0": 900 - 100 * k, "1": 100 + 100 * k} for k in range(5)]
    with pytest.warns(mlf.TomographyWarning, match="5 rounds differ"):
        value, low, _, note = mlf.direct_fidelity(rows, "0").iloc[0]
    assert value - low == pytest.approx(
        2.776 * np.std([0.9, 0.8, 0.7, 0.6, 0.5], ddof=1) / 5**0.5, rel=1e-3
    )
    assert "widened" in note


@pytest.mark.parametrize("case", [("Clifford", 6, 15, 300, True), ("W", 4, 20, 300, False)])
def test_coverage_over_fresh_draws(case):
    assert direct_case((0, case), 80)[1] >= 0.9


def test_a_ghz_state_needs_fewer_shots_than_its_tomography():
    assert gain_over_tomography() > 2.3


def test_the_calibrations_noise_on_each_shot_matches_moving_its_entries():
    counts = oracle.simulate(STATE, 2000, readout=READOUT)
    few = {label: counts[label] for label in ("ZZZ", "XXX", "XYY", "YXY", "YYX")}
    scan = parity_scan(STATE, np.arange(1, 4) * np.pi / 3, 2000)
    matrices = np.array(READOUT) * 0.98 + 0.01
    for source in (few, scan):

        def figure(readout, source=source):
            value, low, _ = mlf.direct_fidelity(source, "ghz", readout).iloc[0]
            return value, ((value - low) / 1.959964) ** 2

        expected = 0
        for qubit, true in np.ndindex(3, 2):
            moved = matrices.copy()
            moved[qubit, :, true] += [-1e-6, 1e-6]
            slope = (figure(moved)[0] - figure(matrices)[0]) / 1e-6
            expected += slope**2 * matrices[qubit, :, true].prod() / 10**5
        added = figure(mlf.Readout(matrices, 10**5))[1] - figure(matrices)[1]
        assert added == pytest.approx(expected, rel=0.01)


def test_a_large_vector_may_stand_for_its_circuit():
    assert mlf.FastDirectFidelity(w_state(16), settings=5)._design.num_qubits == 16


def test_scans_as_labs_save_them(tmp_path):
    scan = parity_scan(DensityMatrix(chain("GHZ", 2)).data, [np.pi / 2, np.pi], 500)
    expected = mlf.direct_fidelity(scan)
    degrees = dict(zip(["Z", 90, 180], scan.values(), strict=True))
    with pytest.raises(ValueError, match="looks like degrees"):
        mlf.direct_fidelity(degrees)
    table = pd.DataFrame([{"phi_deg": key, **own} for key, own in degrees.items()]).fillna(0)
    table.to_excel(tmp_path / "scan.xlsx", index=False)
    assert_allclose(mlf.direct_fidelity(tmp_path / "scan.xlsx"), expected)
    heralded = {k: {"0" + o: n for o, n in own.items()} | {"100": 500} for k, own in scan.items()}
    assert_allclose(mlf.direct_fidelity(heralded, select={2: 0}).iloc[:3, :3], expected)
    paulis = [{"basis": axis, "angle": 0.3, "0": 7, "1": 3} for axis in "XYZ"]
    assert mlf.direct_fidelity(paulis, "l").value["fidelity"] == pytest.approx(0.3)


def test_a_product_state_of_any_width_needs_one_setting():
    counts = {"XYZ" * 10: {"101" * 10: 90, "0" * 30: 10}}
    assert mlf.direct_fidelity(counts, "-r1" * 10).value["fidelity"] == pytest.approx(0.9)
