import io

import numpy as np
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from qiskit.circuit.library import CZGate
from qiskit.quantum_info import PTM, Choi, Pauli, random_quantum_channel

import qiskit_mlfast as mlf
from benchmarks.simulation import Truth, ghz
from qiskit_mlfast._plots import new_figure
from qiskit_mlfast._plots.heat_map import draw_heat_map
from tests import oracle
from tests.cases import BELL_ROWS, random_basis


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
    assert panels(fit.plot()).keys() == {"Real part", "Imaginary part", "Eigenvalues"}


STATE_KINDS = ["summary", "city", "matrix", "paulis", "eigenvalues", "bloch"]


@pytest.mark.parametrize("kind", [*STATE_KINDS, "ptm", "errors"])
def test_each_kind_draws_into_the_users_axes_under_the_unbiased_fidelity(kind):
    (pure, state), (gate, choi) = oracle.noisy_state(2), oracle.noisy_gate(1)
    cases = [(mlf.fit(oracle.simulate(choi, inputs=1)), gate)]
    cases += [(mlf.fit(oracle.simulate(state)), pure)] * (kind in STATE_KINDS)
    for fit, target in cases:
        figure, unbiased = Figure(), fit.unbiased_fidelity(target)
        other = figure.add_subplot(121)
        own = figure.add_subplot(122, projection="3d" if kind == "city" else None)
        assert fit.plot(target, kind, own) is figure
        assert f"fidelity {unbiased.n:.4f} ± {unbiased.s:.4f}" in own.get_title()
        assert (own.has_data() or own.child_axes) and not other.has_data()
        figure.savefig(io.BytesIO(), dpi=20)


def test_kinds_that_do_not_apply_are_refused():
    fit = mlf.fit(BELL_ROWS)
    for kind, message in [
        ("ptm", "shows a channel"),
        ("errors", "shows a channel"),
        ("pie", "must be one of"),
    ]:
        with pytest.raises(ValueError, match=message):
            fit.plot("bell", kind)
    with pytest.raises(ValueError, match="is flat"):
        fit.plot(kind="paulis", ax=Figure().add_subplot(projection="3d"))


def test_a_perfect_gate_differs_from_its_target_by_noise_alone():
    fit = mlf.fit(oracle.simulate(Choi(CZGate()).data, inputs=2))
    (image,) = panels(fit.plot("cz"))["Difference from the target"].images
    assert_allclose(
        image.get_array(), (PTM(Choi(fit.linear)).data - PTM(CZGate()).data).real, atol=1e-12
    )
    assert image.get_alpha().max() < 0.5
    (image,) = panels(fit.plot("II"))["Difference from the target"].images
    assert (image.get_alpha()[np.abs(image.get_array()) > 0.5] == 1).all()


def test_unmeasured_terms_are_marked_not_drawn():
    with pytest.warns(mlf.TomographyWarning, match="incomplete"):
        fit = mlf.fit({label: row for label, row in BELL_ROWS.items() if label != "YY"})
    figure = fit.plot("bell")
    shown = panels(figure)
    paulis = shown["Largest Pauli expectations"]
    place = [label.get_text() for label in paulis.get_xticklabels()].index("YY")
    assert np.flatnonzero(np.isnan(paulis.containers[1].datavalues)).tolist() == [place]
    assert "not measured" in paulis.get_legend_handles_labels()[1]
    assert len(shown["Real part"].collections[0].get_paths()) == 4
    assert not shown["Imaginary part"].collections
    assert " to " in figure.get_suptitle()


def test_a_wide_ghz_state_shows_its_corners_and_all_kinds_of_stabiliser():
    shown = panels(mlf.fit(Truth(ghz(6)).sample().data()).plot("ghz"))
    labels = [label.get_text() for label in shown["Real part"].get_xticklabels()]
    assert (labels[0], labels[-1]) == ("000000", "111111")
    assert_allclose(shown["Real part"].images[0].get_array()[::7, ::7], 0.48, atol=0.03)
    paulis = [
        set(label.get_text()) for label in shown["Largest Pauli expectations"].get_xticklabels()
    ]
    assert all(letters in paulis for letters in ({"I", "Z"}, {"X"}, {"X", "Y"}))
