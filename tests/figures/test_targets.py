"""Every way to name a target means the same one."""

import numpy as np
import pandas as pd
import pytest
from qiskit import QuantumCircuit, transpile
from qiskit.circuit.library import CZGate
from qiskit.quantum_info import (
    Choi,
    DensityMatrix,
    Operator,
    Statevector,
    process_fidelity,
    state_fidelity,
)
from qiskit.transpiler import CouplingMap

import qiskit_mlfast as mlf
from tests import oracle
from tests.cases import BELL, BELL_ROWS, COUNTS, PROCESS, QUBIT
from tests.stock import scrambler


def perfect_fit(subject, inputs=0):
    matrix = (Choi(Operator(subject)) if inputs else DensityMatrix(subject)).data
    return mlf.fit(oracle.probabilities(matrix, inputs))


@pytest.mark.slow
@pytest.mark.parametrize("measured", [False, True])
@pytest.mark.parametrize("layout", [[1, 2, 0], [60, 58, 62]])
@pytest.mark.parametrize(("width", "inputs"), [(3, 0), (2, 2)])
def test_a_transpiled_circuit_stands_for_its_original(width, inputs, layout, measured):
    circuit = scrambler(width)
    fit = perfect_fit(circuit, inputs)
    if measured:
        circuit.measure_all()
    line = CouplingMap.from_line(max(layout) + 1)
    routed = transpile(circuit, coupling_map=line, initial_layout=layout[:width], seed_transpiler=1)
    assert fit.fidelity(routed) == pytest.approx(1)
    assert ("measure" in routed.count_ops()) == measured


def test_final_measurements_give_the_order_or_warn():
    state = Statevector(scrambler(3))
    circuit = QuantumCircuit(3, 3).compose(scrambler(3))
    partial = circuit.copy()
    circuit.measure([0, 1, 2], [2, 1, 0])
    assert perfect_fit(state.reverse_qargs()).fidelity(circuit) == pytest.approx(1)
    partial.measure(0, 1)
    with pytest.warns(mlf.TomographyWarning, match="mapping of qubits to bits was ignored"):
        assert perfect_fit(state).fidelity(partial) == pytest.approx(1)


def test_a_measured_part_of_a_noisy_circuit_is_its_reduced_state():
    circuit = QuantumCircuit(3, 1).compose(scrambler(3))
    circuit.reset(0)
    circuit.cx(2, 1)
    reduced = oracle.trace_out(DensityMatrix(circuit).data, 2)
    circuit.measure(2, 0)
    assert perfect_fit(reduced).fidelity(circuit) == pytest.approx(1)


def test_names():
    assert mlf.fit(BELL_ROWS).fidelity("GHZ") == mlf.fit(BELL_ROWS).fidelity("bell")
    assert perfect_fit(BELL).fidelity("ghz") == pytest.approx(1)
    assert perfect_fit(CZGate(), 2).fidelity("cz") == pytest.approx(1)
    assert perfect_fit(Operator.from_label("SX"), 2).fidelity("SX") == pytest.approx(1)
    with pytest.raises(ValueError, match="has 50 qubits"):
        mlf.fit(BELL_ROWS).fidelity("0" * 50)


def test_four_digits_are_enough():
    pure, gate = oracle.noisy_state(3)[0], oracle.noisy_gate(1)[0]
    for typed in (pure.data, pure.to_operator().data):
        assert perfect_fit(pure).fidelity(typed.round(4)) == pytest.approx(1, abs=5e-4)
    assert perfect_fit(gate, 1).fidelity(gate.data.round(4)) == pytest.approx(1, abs=1e-7)
    assert perfect_fit(BELL).fidelity([0.7071, 0, 0, 0.7071]) == pytest.approx(1, abs=1e-12)
    with pytest.raises(ValueError, match="not normalised"):
        perfect_fit(BELL).fidelity([0.7, 0, 0, 0.7])


def test_a_series_is_read_by_its_bit_strings():
    target = pd.Series({"10": 0.6, "00": 0, "11": 0, "01": 0.8j})
    assert perfect_fit(np.array([0, 0.8j, 0.6, 0])).fidelity(target) == pytest.approx(1)


def test_a_channels_expectation_transposes_its_input():
    fit = mlf.fit(mlf.load(oracle.probabilities(Choi(Operator(np.eye(2))).data, 1), shots=100))
    assert [fit.expectation(p).n for p in ("XX", "YY", "ZZ")] == pytest.approx([1, -1, 1])


def test_the_fidelity_of_two_fits():
    first, second = mlf.fit(COUNTS), mlf.fit(COUNTS, "mle")
    assert first.fidelity(second) == pytest.approx(state_fidelity(first.state, second.state))
    gate, other = mlf.fit(PROCESS), mlf.fit(PROCESS, "mle")
    assert gate.fidelity(other) == pytest.approx(process_fidelity(gate.state, other.state))
    with pytest.raises(ValueError, match="state and the other of a process"):
        first.fidelity(gate)


@pytest.mark.parametrize("method", ["report", "unbiased_fidelity", "plot"])
def test_no_error_bar_takes_another_fit_as_exact(method):
    with pytest.raises(ValueError, match="noise of its own"):
        getattr(mlf.fit(QUBIT), method)(mlf.fit(QUBIT, rank=1))


def test_an_unphysical_fit_is_compared_with_no_other():
    counts = {"X": [60, 40], "Y": [42, 58], "Z": [100, 0]}
    linear, physical = mlf.fit(counts, "linear"), mlf.fit(counts)
    for first, second in [(linear, physical), (physical, linear)]:
        with pytest.raises(ValueError, match="not physical"):
            first.fidelity(second)
