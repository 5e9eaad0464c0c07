"""The direct methods, from counts."""

import copy

import numpy as np
import pytest
from numpy.testing import assert_allclose
from qiskit import QuantumCircuit
from qiskit.circuit.library import CXGate
from qiskit.quantum_info import (
    Choi,
    DensityMatrix,
    Kraus,
    Operator,
    partial_trace,
    process_fidelity,
    random_density_matrix,
    random_quantum_channel,
    state_fidelity,
)
from qiskit_experiments.data_processing import LocalReadoutMitigator

import qiskit_mlfast as mlf
from tests import oracle
from tests.cases import BELL, BELL_ROWS, READOUT


@pytest.mark.parametrize("num_qubits", [1, 2, 3, 4])
def test_each_expectation_is_pooled_over_all_its_shots(num_qubits):
    counts = oracle.simulate(oracle.noisy_state(num_qubits)[1], shots=(5, 300))
    before, mu = copy.deepcopy(counts), oracle.linear_state(counts)
    fit = mlf.fit(counts)
    assert isinstance(fit.state, DensityMatrix)
    assert (fit.method, fit.converged, fit.gap) == ("sgs", True, 0)
    assert_allclose(fit.linear, mu, atol=1e-14)
    assert_allclose(fit.state.data, oracle.paper_state(mu), atol=1e-13)
    assert_allclose(mlf.fit(counts, "linear").state.data, mu, atol=1e-14)
    assert counts == before


@pytest.mark.parametrize(("inputs", "outputs"), [(1, 1), (2, 2), (1, 2), (2, 1)])
@pytest.mark.parametrize("preparations", ["01+r", "01+-rl", "1+-l"])
def test_exact_probabilities_give_back_the_channel(inputs, outputs, preparations):
    choi = Choi(random_quantum_channel(2**inputs, 2**outputs, rank=2, seed=4))
    fit = mlf.fit(oracle.probabilities(choi.data, inputs, preparations))
    assert isinstance(fit.state, Choi)
    assert fit.state.dim == choi.dim
    assert_allclose(fit.linear, choi.data, atol=1e-13)
    assert_allclose(fit.state.data, choi.data, atol=1e-11)


def test_a_channel_gets_the_nearest_channel_or_the_simplex_step():
    counts = oracle.simulate(oracle.noisy_gate(2)[1], inputs=2)
    exact, positive = mlf.fit(counts), mlf.fit(counts, trace_preserving=False)
    oracle.assert_channel(exact.state.data, 4)
    assert_allclose(exact.state.data, mlf.nearest_channel(exact.linear).data, atol=1e-11)
    assert_allclose(positive.state.data, 4 * oracle.paper_state(exact.linear / 4), atol=1e-12)


@pytest.mark.parametrize("method", ["sgs", "weighted", "mle"])
@pytest.mark.parametrize("inputs", [0, 1])
def test_readout_is_undone_qubit_by_qubit(method, inputs):
    truth = Choi(random_quantum_channel(2, 4, seed=1)).data if inputs else oracle.noisy_state(3)[1]
    readout = READOUT[: 3 - inputs]
    table = oracle.probabilities(truth, inputs, readout=readout)
    for given in (readout, LocalReadoutMitigator(readout, qubits=[7, 2, 5][: 3 - inputs])):
        assert_allclose(mlf.fit(table, method, readout=given).state.data, truth, atol=1e-4)


def test_a_mitigator_follows_the_kept_qubits():
    state = oracle.noisy_state(3)[1]
    data = mlf.load(oracle.probabilities(state, readout=READOUT), qubits=[2, 0])
    expected = partial_trace(state, [1]).reverse_qargs().data
    assert_allclose(
        mlf.fit(data, readout=LocalReadoutMitigator(READOUT)).linear, expected, atol=1e-13
    )
    with pytest.raises(ValueError, match=r"calibrates the qubits \(4, 5\)"):
        mlf.fit(data, readout=LocalReadoutMitigator(READOUT[:2], qubits=[4, 5]))


def test_recorded_bell_counts_with_and_without_their_calibration():
    zeros, ones = np.reshape([953, 30, 40, 1], (2, 2)), np.reshape([3, 47, 37, 937], (2, 2))
    readout = [np.transpose([zeros.sum(axis), ones.sum(axis)]) / 1024 for axis in (0, 1)]
    assert mlf.fit(BELL_ROWS, "sgs").fidelity(BELL) == pytest.approx(0.8892, abs=5e-5)
    assert mlf.fit(BELL_ROWS, "sgs", readout=readout).fidelity(BELL) == pytest.approx(
        0.9878, abs=5e-5
    )


@pytest.mark.parametrize(
    ("readout", "message"),
    [
        (READOUT, "for each of the 2 measured qubits"),
        ([READOUT[0], READOUT[1].T], r"readout\[1\].*transposed"),
        ([np.full((2, 2), 0.5)] * 2, "singular"),
        (np.eye(3), "has the shape"),
        ({"00": {"00": 1}}, "Readout.from_counts"),
        (True, "no readout calibration is recorded"),
    ],
)
def test_bad_readout_is_named(readout, message):
    with pytest.raises(ValueError, match=message):
        mlf.fit(BELL_ROWS, readout=readout)


def test_state_fidelity_is_qiskits():
    pure, state = oracle.noisy_state(2, 0.3)
    fit = mlf.fit(oracle.simulate(state))
    circuit = QuantumCircuit(2)
    circuit.h(0)
    circuit.s(0)
    mixed = random_density_matrix(4, seed=1)
    for target in (pure, pure.data, mixed, mixed.data):
        assert fit.fidelity(target) == pytest.approx(state_fidelity(fit.state, target), abs=1e-10)
    assert fit.fidelity(DensityMatrix(pure)) == pytest.approx(fit.fidelity(pure), abs=1e-12)
    expected = state_fidelity(fit.state, DensityMatrix.from_label("0r").data[:, 0] * 2**0.5)
    assert fit.fidelity(circuit) == pytest.approx(expected) == fit.fidelity("0r")


def test_process_fidelity_is_qiskits():
    unitary, choi = oracle.noisy_gate(2, 0.5)
    fit = mlf.fit(oracle.simulate(choi, inputs=2))
    channel = random_quantum_channel(4, 4, seed=2)
    for target, same in [
        (unitary, unitary),
        (unitary.data, unitary),
        (Kraus(unitary), unitary),
        (CXGate(), Operator(CXGate())),
        (channel, channel),
        (Choi(channel).data, channel),
    ]:
        assert fit.fidelity(target) == pytest.approx(process_fidelity(fit.state, same), abs=1e-7)


@pytest.mark.parametrize(
    ("target", "message"),
    [
        ("0", "has the shape"),
        ("0Q", "cannot use the target"),
        ([1, 0, 0, 1], "not normalised"),
        (np.diag([2, -1, 0, 0]), "not positive"),
        (Choi(Operator.from_label("X")), "is a channel"),
        (None, "target must be an array"),
    ],
)
def test_bad_target_is_named(target, message):
    with pytest.raises(ValueError, match=message):
        mlf.fit(BELL_ROWS).fidelity(target)


def test_bad_options_are_named():
    with pytest.raises(ValueError, match="method must be one of"):
        mlf.fit(BELL_ROWS, "best")
    with pytest.raises(ValueError, match="trace_preserving must be"):
        mlf.fit(BELL_ROWS, trace_preserving="no")


def test_results_print_well():
    assert (
        repr(mlf.load(BELL_ROWS)) == "<TomographyData: 2-qubit state, 9 of 9 settings, 9,216 shots>"
    )
    assert repr(mlf.fit(BELL_ROWS)).startswith("<Fit: 2-qubit state by 'sgs', purity 0.79")


def test_writing_into_results_changes_no_later_answer():
    fit = mlf.fit(BELL_ROWS)
    before = fit.fidelity(BELL), fit.stderr[0, 0], fit.state.data[0, 0]
    fit.state.data[:] = 0
    fit.stderr[:] = 0
    assert (fit.fidelity(BELL), fit.stderr[0, 0], fit.state.data[0, 0]) == before
