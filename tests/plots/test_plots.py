import io

import numpy as np
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from qiskit.circuit.library import CCXGate, CZGate
from qiskit.quantum_info import (
    PTM,
    Choi,
    Pauli,
    random_quantum_channel,
    random_statevector,
)

import qiskit_mlfast as mlf
from qiskit_mlfast._plots import new_figure
from qiskit_mlfast._plots.heat_map import draw_heat_map
from tests import oracle
from tests.cases import BELL_ROWS, PROCESS, QUBIT, random_basis
from tests.simulation.truths import Truth, ghz


def panels(figure):
    assert figure._repr_png_().startswith(b"\x89PNG")
    return {axes.get_title(): axes for axes in figure.axes}


@pytest.mark.slow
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


@pytest.mark.slow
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
    matrix, axes = np.eye(256) / 256, new_figure(1).subplots()
    matrix[5, 200] = -0.5
    draw_heat_map(axes, matrix, ["row"] * 256, ["column"] * 256, 0.5, "title")
    assert axes.images[0].get_array().min() == -0.5


@pytest.mark.slow
def test_a_qutrit_has_no_pauli_panel():
    operators = random_basis(3)
    fit = mlf.fit_expectations(np.trace(operators, axis1=1, axis2=2).real / 3, operators)
    assert panels(fit.plot()).keys() == {"Real part", "Imaginary part", "Eigenvalues"}


STATE_KINDS = ["summary", "city", "matrix", "paulis", "eigenvalues", "bloch"]


@pytest.mark.slow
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


@pytest.mark.slow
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


def test_chi_holds_the_products_of_a_gates_pauli_amplitudes():
    gate, channel = oracle.noisy_gate(2, 0)
    amplitudes = [np.trace(Pauli(p).to_matrix() @ gate.data) / 4 for p in oracle.labels("IXYZ", 2)]
    real, imaginary = mlf.fit(oracle.probabilities(channel, 2)).plot(kind="chi").axes
    drawn = real.images[0].get_array() + 1j * imaginary.images[0].get_array()
    assert_allclose(drawn, np.outer(amplitudes, np.conj(amplitudes)), atol=1e-9)
    with pytest.raises(ValueError, match="shows a channel"):
        mlf.fit(QUBIT).plot(kind="chi")


def test_plots_say_what_they_show():
    title = mlf.fit(PROCESS).plot("cz", "matrix").axes[0].get_title()
    assert all(words in title for words in ("unbiased", "one standard error", "Choi matrix"))
    axes = Figure().add_subplot()
    for label in "XZ":
        mlf.fit_many({0: QUBIT, 1: QUBIT}).plot(label, ax=axes)
    assert len({each.lines[0].get_color() for each in axes.containers}) == 2


def test_the_largest_paulis_of_a_random_state_are_shown():
    state = random_statevector(16, seed=9)
    values = {p: state.expectation_value(Pauli(p)).real for p in oracle.labels("IXYZ", 4)[1:]}
    axes = mlf.fit_expectations(values).plot(kind="paulis").axes[0]
    largest = sorted(values, key=lambda label: -abs(values[label]))[:16]
    assert [label.get_text() for label in axes.get_xticklabels()] == largest


@pytest.mark.slow
def test_a_large_chi_shows_the_paulis_of_the_gate():
    toffoli = mlf.fit(oracle.probabilities(Choi(CCXGate()).data, 3))
    axes = toffoli.plot(kind="chi").axes[0]
    shown = {label.get_text() for label in axes.get_yticklabels()}
    assert {x + "".join(z) for x in "IX" for z in oracle.labels("IZ", 2)} <= shown
    assert "100.0% of the trace" in axes.get_xlabel()
