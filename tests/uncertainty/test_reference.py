"""A reference run takes the errors of preparation and readout out of a gate."""

import json
import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose
from qiskit import QuantumCircuit
from qiskit.circuit.library import CZGate, RXGate
from qiskit.quantum_info import (
    PTM,
    Choi,
    Operator,
    process_fidelity,
    random_hermitian,
    random_quantum_channel,
)
from qiskit.transpiler import CouplingMap
from qiskit_aer import AerSimulator
from qiskit_experiments.framework import ExperimentDecoder, ExperimentEncoder
from scipy.linalg import fractional_matrix_power

import qiskit_mlfast as mlf
from tests import oracle
from tests.cases import BELL_ROWS, READOUT
from tests.simulation import devices
from tests.stock import assert_same, noisy_simulator, run, scrambler, values
from tests.uncertainty.test_calibration_noise import calibration_variance


def tables(size, readout=None):
    """The target, the true gate, and the probabilities with and without it."""
    target, gate = oracle.noisy_gate(size, 0.02)
    identity = Choi(Operator(np.eye(2**size)))
    before, after = (
        Choi(0.97 * identity.data + 0.03 * Choi(random_quantum_channel(2**size, seed=s)).data)
        for s in (1, 2)
    )
    runs = before.compose(Choi(gate)).compose(after), before.compose(after)
    return (
        target,
        Choi(gate),
        [oracle.probabilities(run.data, size, readout=readout) for run in runs],
    )


TARGET, GATE, RUNS = tables(1, READOUT[:1])
COUNTS = [oracle.sample(table, 2000, seed) for seed, table in enumerate(RUNS)]


@pytest.mark.parametrize("size", [1, 2])
def test_mu_is_the_papers_formula_and_has_the_gates_fidelity(size):
    target, gate, runs = tables(size)
    with_gate, without = (PTM(Choi(mlf.fit(table).linear)).data for table in runs)
    root = fractional_matrix_power(without, -0.5)
    fit = mlf.fit(runs[0], reference=runs[1])
    assert_allclose(PTM(Choi(fit.linear)).data, root @ with_gate @ root, atol=1e-12)
    assert fit.report(target).value.iloc[0] == pytest.approx(
        process_fidelity(gate, target), abs=1e-3
    )
    assert mlf.fit(runs[0]).fidelity(target) < 0.95


@pytest.mark.parametrize("method", ["sgs", "weighted", "mle"])
def test_every_method_gives_an_exact_channel(method):
    fit = mlf.fit(COUNTS[0], method, reference=COUNTS[1])
    oracle.assert_channel(fit.state.data, 2)
    assert fit.converged and fit.fidelity(TARGET) > 0.95
    assert fit.goodness_of_fit().pvalue > 0.01
    assert fit.error_terms(TARGET).stderr.min() > 0


def test_bars_equal_brute_force_propagation_through_both_runs_and_a_calibration():
    counts, observable = (
        [oracle.sample(table, 10**8) for table in RUNS],
        random_hermitian(4, seed=0).data,
    )
    matrices, shots = np.array(READOUT[:1]), np.array([10**6] * 2)

    def quantities(mu):
        return np.append(np.trace(observable @ mu).real / 2, [mu.real, mu.imag])

    expected = calibration_variance(counts[0], quantities, matrices, shots, reference=counts[1])
    for which, table in enumerate(counts):
        for setting, row in table.items():
            results = []
            for step in (0, 1):
                moved = list(counts)
                moved[which] = {**table, setting: {"0": row["0"] + step, "1": row["1"] - step}}
                results.append(
                    quantities(
                        mlf.fit(moved[0], "linear", readout=matrices, reference=moved[1]).linear
                    )
                )
            expected += np.subtract(*results) ** 2 * row["0"] * row["1"] / 10**8
    fit = mlf.fit(counts[0], readout=mlf.Readout(matrices, shots), reference=counts[1])
    found = np.append(fit.expectation(observable).s, [fit.stderr.real, fit.stderr.imag])
    assert_allclose(found, np.sqrt(expected), rtol=2e-3, atol=1e-7)


def test_intervals_cover_and_the_bootstrap_has_their_spread():
    truth, covered = process_fidelity(GATE, TARGET), []
    for seed in range(400):
        gate, idle = (oracle.sample(table, 2000, 2 * seed + i) for i, table in enumerate(RUNS))
        fit = mlf.fit(gate, "linear", reference=idle)
        unbiased = fit.unbiased_fidelity(TARGET)
        covered.append(abs(unbiased.n - truth) <= 1.96 * unbiased.s)
    assert np.mean(covered) >= 0.93
    samples = fit.bootstrap(
        lambda choi: np.vdot(Choi(TARGET).data, choi.data).real / 4, 300, seed=0
    )
    assert samples.std() == pytest.approx(unbiased.s, rel=0.15)


def test_the_reference_is_stored_with_the_data_and_never_skipped_in_silence(tmp_path):
    data, expected = (
        mlf.load(COUNTS[0], reference=COUNTS[1]),
        mlf.fit(COUNTS[0], reference=COUNTS[1]),
    )
    data.save(tmp_path / "gate.json")
    for source in (tmp_path / "gate.json", pickle.loads(pickle.dumps(data)), mlf.load(data)):
        assert_allclose(mlf.fit(source, reference=True).report(TARGET), expected.report(TARGET))
        with pytest.warns(mlf.TomographyWarning, match="reference=True"):
            assert mlf.fit(source).state == mlf.fit(source, reference=False).state
    assert_allclose(pickle.loads(pickle.dumps(expected)).stderr, expected.stderr)
    assert mlf.load([data, data]).reference.shots == 2 * data.shots


@pytest.mark.parametrize(
    ("data", "reference", "message"),
    [
        (COUNTS[0], True, "no reference run is recorded"),
        (COUNTS[0], BELL_ROWS, "the reference is a 2-qubit state"),
        (BELL_ROWS, BELL_ROWS, "this is a 2-qubit state"),
        (COUNTS[0], dict(list(COUNTS[1].items())[1:]), "needs both runs whole"),
        (COUNTS[0], oracle.simulate(np.eye(4) / 2, inputs=1), "too noisy to invert"),
        (
            COUNTS[0],
            oracle.simulate(Choi(Operator.from_label("X")).data, inputs=1),
            "no run without a gate",
        ),
    ],
)
def test_unusable_references_are_refused(data, reference, message):
    with pytest.raises(ValueError, match=message):
        mlf.fit(data, reference=reference)


@pytest.mark.parametrize("parametrize", [False, True])
def test_an_experiment_interleaves_its_reference_and_applies_it(parametrize):
    tomography = mlf.FastProcessTomography(scrambler(1), noisy_simulator(readout=0.03), [2])
    tomography.set_experiment_options(parametrize=parametrize, max_circuits=10)
    experiment = mlf.FastMitigatedTomography(tomography, reference=True)
    restored = json.loads(json.dumps(experiment, cls=ExperimentEncoder), cls=ExperimentDecoder)
    assert [c.metadata["composite_index"][0] for c in restored.circuits()] == [0, 0, *[1, 2] * 12]
    experiment.analysis.set_options(unmitigated_fit=True, target_bootstrap_samples=3)
    data = run(experiment, tomography.backend, 2000, backend_run=False)
    corrected, raw = values(data, "process_fidelity_unbiased")
    assert corrected.n > raw.n + 0.05
    fit = mlf.fit(list(data.jobs()), readout=True, reference=True)
    assert_same(fit.unbiased_fidelity(scrambler(1)), corrected)
    assert_same(fit.state, values(data, "state")[0])
    assert mlf.fit(data, reference=True).unbiased_fidelity(scrambler(1)).n == pytest.approx(
        corrected.n, abs=0.01
    )
    assert len(experiment.resume(data.jobs()[1:]).block_for_results().data()) == 26


def test_an_experiment_that_can_have_no_reference_is_refused():
    with pytest.raises(ValueError, match="needs a FastProcessTomography"):
        mlf.FastMitigatedTomography(mlf.FastStateTomography(scrambler(1)), reference=True)
    circuit = QuantumCircuit(2)
    circuit.cx(0, 1)
    routed = mlf.FastProcessTomography(circuit, physical_qubits=[0, 3])
    routed.set_transpile_options(coupling_map=CouplingMap.from_line(4), basis_gates=["u", "cx"])
    with pytest.raises(ValueError, match="need no routing"):
        mlf.FastMitigatedTomography(routed, reference=True).run(AerSimulator())
    gate, idle = (
        run(mlf.FastProcessTomography(QuantumCircuit(1), physical_qubits=[q])) for q in (0, 1)
    )
    with pytest.raises(ValueError, match="same physical qubits"):
        mlf.fit(gate, reference=idle)


def test_a_recorded_calibration_is_undone_before_the_reference():
    without, with_it = devices.perfect_gate_case(0, 15)
    assert with_it < 0.07 < without


def test_the_terms_that_a_preparation_error_invents_lie_within_the_systematic():
    tilt = Operator(RXGate(0.04)).tensor(RXGate(0.04))
    runs = [
        oracle.probabilities(Choi(each @ tilt).data, 2)
        for each in (Operator(CZGate()), Operator(np.eye(4)))
    ]
    fit = mlf.fit(mlf.load(runs[0], shots=10**6), reference=mlf.load(runs[1], shots=10**6))
    terms = fit.error_terms("cz")
    assert terms.value.abs().max() == pytest.approx(0.01, rel=0.02)
    assert (terms.value.abs() <= terms.systematic + 1e-9).all()
    assert "systematic" not in mlf.fit(runs[0]).error_terms("cz")
    legend = fit.plot("cz", "errors").axes[0].get_legend()
    assert any("systematic" in text.get_text() for text in legend.get_texts())
