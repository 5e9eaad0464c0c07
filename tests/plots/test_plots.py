import numpy as np
import pytest
from numpy.testing import assert_allclose
from qiskit.quantum_info import PTM, Choi, Pauli, random_quantum_channel

import qiskit_mlfast as mlf
from qiskit_mlfast._plots import new_figure
from qiskit_mlfast._plots.heat_map import draw_heat_map
from tests import oracle
from tests.cases import random_basis


def panels(figure):
    assert figure._repr_png_().startswith(b"\x89PNG")
    return {axes.get_title(): axes for axes in figure.axes}


def test_a_state_shows_its_matrix_spectrum_and_paulis():
    pure, state = oracle.noisy_state(3)
    fit = mlf.fit(oracle.simulate(state))
    shown = panels(fit.plot(pure))
    assert_allclose(shown["Imaginary part"].images[0].get_array(), fit.state.data.imag)
    _, before, after = shown["Eigenvalues"].lines
    assert_allclose(before.get_ydata()[::-1], np.linalg.eigvalsh(fit.linear))
    assert_allclose(after.get_ydata()[::-1], np.linalg.eigvalsh(fit.state.data), atol=1e-12)
    paulis = shown["Largest Pauli expectations"]
    labels = [label.get_text() for label in paulis.get_xticklabels()]
    _, measured, target = paulis.containers
    assert_allclose(measured.datavalues, [fit.expectation(label).n for label in labels])
    assert_allclose(
        target.datavalues, [pure.expectation_value(Pauli(label)).real for label in labels]
    )
    lengths = [np.ptp(segment[:, 1]) for segment in measured.errorbar.lines[2][0].get_segments()]
    assert_allclose(lengths, [2 * fit.expectation(label).s for label in labels])


@pytest.mark.parametrize("num_qubits", [1, 2])
def test_a_channel_shows_qiskits_transfer_matrix(num_qubits):
    channel = Choi(random_quantum_channel(2**num_qubits, seed=1))
    target = oracle.noisy_gate(num_qubits)[0]
    shown = panels(mlf.fit(oracle.probabilities(channel.data, num_qubits)).plot(target))
    expected = PTM(channel).data.real
    assert_allclose(shown["Pauli transfer matrix"].images[0].get_array(), expected, atol=1e-10)
    difference = shown["Difference from the target"].images[0].get_array()
    assert_allclose(difference, expected - PTM(target).data.real, atol=1e-10)


def test_a_lone_peak_survives_in_a_large_matrix():
    matrix, axes = np.eye(256) / 256, new_figure(4, 4).subplots()
    matrix[5, 200] = -0.5
    draw_heat_map(axes, matrix, ["row"] * 256, ["column"] * 256, 0.5, "title")
    assert axes.images[0].get_array().min() == -0.5


def test_a_qutrit_has_no_pauli_panel():
    operators = random_basis(3)
    fit = mlf.fit_expectations(np.trace(operators, axis1=1, axis2=2).real / 3, operators)
    assert panels(fit.plot()).keys() == {"Real part", "Imaginary part", "Eigenvalues", ""}
