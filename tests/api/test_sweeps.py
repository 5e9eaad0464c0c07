"""Sweeps in one call, and the figures that people calibrate with."""

import pickle
from functools import reduce
from itertools import product

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from qiskit import QuantumCircuit
from qiskit.circuit.library import CXGate, CZGate, RZGate
from qiskit.quantum_info import Choi, Operator, random_density_matrix, random_statevector
from qiskit_aer import AerSimulator
from qiskit_experiments.framework import BatchExperiment, ParallelExperiment
from scipy.optimize import differential_evolution

import qiskit_mlfast as mlf
from qiskit_mlfast._cli.main import main
from tests import oracle
from tests.cases import COUNTS, QUBIT, READOUT
from tests.simulation.selection import phases_case
from tests.stock import assert_ideal, noisy_simulator, run


def turned(angle):
    circuit = QuantumCircuit(1, metadata={"angle": angle})
    circuit.rx(angle, 0)
    return circuit


def test_a_mapping_of_any_sources(tmp_path):
    mlf.load(QUBIT).save(tmp_path / "qubit.json")
    data = run(mlf.FastStateTomography(turned(1)), analysis=None)
    sources = {0.1: QUBIT, 0.2: str(tmp_path / "qubit.json"), "run": data, 4: data.jobs()}
    sources |= {5: {"H": 9, "V": 1, "D": 5, "R": 5}, 6: mlf.load(COUNTS)}
    fits = pickle.loads(pickle.dumps(mlf.fit_many(sources)))
    assert list(fits) == list(sources)
    for key, source in sources.items():
        assert_allclose(fits[key].linear, mlf.fit(source).linear)
    grouped = mlf.fit_many({"a": COUNTS, "b": COUNTS}, [(2, 0)], readout={"a": READOUT, "b": False})
    assert list(grouped) == [("a", (2, 0)), ("b", (2, 0))]
    expected = mlf.fit(mlf.load(COUNTS, [2, 0]), readout=READOUT)
    assert_allclose(grouped["a", (2, 0)].linear, expected.linear)
    with pytest.raises(ValueError, match=r"^2: setting X"):
        mlf.fit_many({1: QUBIT, 2: {"X": {"0": -1}}})


@pytest.mark.parametrize("kind", [BatchExperiment, ParallelExperiment])
def test_a_composite_by_place_or_by_metadata(kind):
    angles = [0.3, 1.1, 2.0]
    children = [
        mlf.FastStateTomography(turned(angle), physical_qubits=[k])
        for k, angle in enumerate(angles)
    ]
    data = run(kind(children, flatten_results=False), AerSimulator(), 4000, analysis=None)
    for source in (data, data.jobs()):
        by_place, by_angle = mlf.fit_many(source), mlf.fit_many(source, by="angle")
        assert list(by_place) == [0, 1, 2] and list(by_angle) == angles
        for place, angle in enumerate(angles):
            assert_ideal(by_angle[angle], turned(angle))
            assert by_place[place].state == by_angle[angle].state


def test_the_children_of_a_batch_keep_their_own_calibrations():
    children = [
        mlf.FastMitigatedTomography(mlf.FastStateTomography(turned(2), physical_qubits=[k]))
        for k in (0, 3)
    ]
    data = run(BatchExperiment(children), noisy_simulator(0.03), 2000, analysis=None)
    for place, fit in mlf.fit_many(data, readout=True).items():
        assert_allclose(fit.stderr, mlf.fit(mlf.load(data, child=place), readout=True).stderr)


def test_two_columns_give_tuples_and_a_heat_map(tmp_path, capsys):
    rows = [
        {"delay": delay, "amplitude": amplitude, "basis": axis, "0": n, "1": 100 - n}
        for delay, amplitude in product([20, 0, 10], [0.5, 1.5])
        for axis, n in zip("XYZ", [50 + delay, 50, round(50 * amplitude)], strict=True)
    ]
    fits = mlf.fit_many(rows, by=["delay", "amplitude"])
    assert fits[10, 1.5].expectation("Z").n == pytest.approx(0.5)
    axes = fits.plot("X").axes[0]
    assert_allclose(axes.images[0].get_array(), [[0, 0.2, 0.4]] * 2, atol=1e-12)
    assert (axes.get_xlabel(), axes.get_ylabel()) == ("delay", "amplitude")
    line = mlf.fit_many(rows, by="delay", select={"amplitude": 0.5}).plot("X").axes[0]
    assert_allclose(line.lines[0].get_ydata(), [0, 0.2, 0.4], atol=1e-12)
    pd.DataFrame(rows).to_csv(path := tmp_path / "sweep.csv")
    assert main(["fit", str(path), "--by", "delay,amplitude", "--observables", "X"]) == 0
    assert '"(0, 1.5)",X,0.0,' in capsys.readouterr().out


def test_observables_are_expectations_with_intervals():
    fit = mlf.fit(COUNTS)
    report = fit.report(observables=["XYZ", "-ZII"])
    for label in ("XYZ", "-ZII"):
        found = fit.expectation(label)
        assert_allclose(report.loc[label], found.n + np.array([0, -1, 1]) * 1.959964 * found.s)
    row = mlf.fit({"X": [5, 5], "Y": [5, 5], "Z": [0, 10]}).report(observables="Z").loc["Z"]
    assert row.low == row.value == -1 < row.high
    with pytest.raises(ValueError, match="has 2 qubits"):
        fit.report(observables=["ZZ"])


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(6))
def test_up_to_z_finds_the_global_maximum(seed):
    state, target = random_density_matrix(8, 2, seed=seed), random_statevector(8, seed=seed + 9)

    def loss(angles):
        vector = reduce(np.kron, [RZGate(a).to_matrix() for a in angles]) @ target.data
        return -np.vdot(vector, state.data @ vector).real

    best = differential_evolution(loss, [(0, 2 * np.pi)] * 3, seed=0, tol=1e-9, popsize=20).fun
    found = mlf.fit(oracle.probabilities(state.data)).report(target, up_to_z=True)
    assert found.value["fidelity_up_to_z"] == pytest.approx(-best, abs=1e-7)


def test_up_to_z_frees_the_phases_after_a_gate_and_not_before():
    phases = Operator(RZGate(2.5)).tensor(RZGate(-1.0))
    for gate, name, is_free in [
        (phases @ Operator(CZGate()), "cz", True),
        (phases @ Operator(CXGate()), "cnot", True),
        (Operator(CXGate()) @ phases, "cnot", False),
    ]:
        fit = mlf.fit(oracle.probabilities(Choi(gate).data, 2))
        assert (fit.report(name, up_to_z=True).value["fidelity_up_to_z"] > 1 - 1e-9) == is_free
    with pytest.raises(ValueError, match="needs the target"):
        fit.report(up_to_z=True)


@pytest.mark.slow
@pytest.mark.parametrize("coherence", [1, 0.1])
def test_the_interval_up_to_z_covers(coherence):
    assert phases_case((0, ("random state", 2, coherence, 200)), 60) >= 0.9


def test_named_targets():
    vectors = {"phi+": [1, 0, 0, 1], "phi-": [1, 0, 0, -1], "psi+": [0, 1, 1, 0]}
    vectors |= {"psi-": [0, 1, -1, 0], "W": [0, 1, 1, 0, 1, 0, 0, 0]}
    for name, vector in vectors.items():
        fit = mlf.fit(oracle.probabilities(np.outer(vector, vector) / np.count_nonzero(vector)))
        assert fit.fidelity(name) == pytest.approx(1)
    with pytest.warns(mlf.TomographyWarning, match="'ghz'"):
        assert fit.fidelity("bell") == fit.fidelity("ghz")
    with pytest.raises(ValueError, match="has 2 qubits"):
        fit.fidelity("psi-")
