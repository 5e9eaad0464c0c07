"""Choose what a fit's figure shows, and hand the arrays to `_plots`."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from .. import _plots
from .._data.tomography_data import describe_size
from .._estimation.bases import pauli_label
from .._estimation.estimators import Estimate
from .._numerics.blas import Array
from .._numerics.kron import PAULIS, ProductOperators
from .._plots.heat_map import draw_heat_map
from .._plots.series import draw_eigenvalues, draw_paulis
from .._statistics.evidence import Evidence
from .._statistics.targets import Target, read_observable

_MOST_PAULIS = 16


def summary_figure(
    estimate: Estimate,
    evidence: Evidence,
    input_dims: tuple[int, ...],
    output_dims: tuple[int, ...],
    target: Target | None,
) -> Figure:
    """The figure of `Fit.plot`."""
    title, ideal = f"{describe_size(input_dims, output_dims)}, method {estimate.method}", None
    if target is not None:
        title, ideal = f"{title}, fidelity {target.fidelity(estimate.blocks[0]):.4f}", target.matrix
    all_qubits = set(input_dims + output_dims) == {2}
    if input_dims and all_qubits:
        figure = _channel_figure(estimate.blocks[0], len(input_dims), len(output_dims), ideal)
    else:
        figure = _state_figure(estimate, evidence, len(output_dims) * all_qubits, ideal)
    figure.suptitle(title)
    return figure


def _state_figure(
    estimate: Estimate, evidence: Evidence, num_qubits: int, ideal: Array | None
) -> Figure:
    figure = _plots.new_figure(10, 8)
    (real, imaginary), (spectrum, paulis) = figure.subplots(2, 2)
    matrix = estimate.blocks[0]
    labels = [format(i, f"0{num_qubits}b" if num_qubits else "d") for i in range(len(matrix))]
    limit = max(np.abs(matrix.real).max(), np.abs(matrix.imag).max())
    draw_heat_map(real, matrix.real, labels, labels, limit, "Real part")
    draw_heat_map(imaginary, matrix.imag, labels, labels, limit, "Imaginary part")
    draw_eigenvalues(spectrum, estimate.raw_values[0], estimate.values[0], estimate.method)
    if num_qubits:
        _largest_paulis(paulis, estimate.linear, evidence, num_qubits, ideal)
    else:
        paulis.remove()
    return figure


def _channel_figure(matrix: Array, inputs: int, outputs: int, ideal: Array | None) -> Figure:
    # R[out, in] = Tr((P_in^T (x) P_out) J) / d_in, as in qiskit.quantum_info.PTM.
    operators = ProductOperators([PAULIS.conj()] * inputs + [PAULIS] * outputs)

    def transfer_matrix(choi: Array) -> Array:
        return operators.traces(choi[None]).reshape(4**inputs, -1).T / 2**inputs

    panels = [("Pauli transfer matrix", transfer_matrix(matrix))]
    if ideal is not None:
        panels.append(("Difference from the target", panels[0][1] - transfer_matrix(ideal)))
    figure = _plots.new_figure(6 * len(panels), 5.4)
    rows, columns = ([pauli_label(i, n) for i in range(4**n)] for n in (outputs, inputs))
    for axes, (title, values) in zip(
        figure.subplots(1, len(panels), squeeze=False)[0], panels, strict=True
    ):
        draw_heat_map(axes, values, rows, columns, np.abs(values).max(), title)
        axes.set(xlabel="input Pauli", ylabel="output Pauli")
    return figure


def _error_bar(evidence: Evidence, label: str) -> float:
    try:
        return evidence.variance(read_observable(label, 2 ** len(label))) ** 0.5
    except ValueError:  # the data supports none, so none is drawn
        return np.nan


def _largest_paulis(
    axes: Axes, linear: Array, evidence: Evidence, num_qubits: int, ideal: Array | None
) -> None:
    operators = ProductOperators([PAULIS] * num_qubits)
    measured = operators.traces(linear)[0]
    wanted = measured if ideal is None else operators.traces(ideal[None])[0]
    sizes = np.maximum(np.abs(measured), np.abs(wanted))[1:]
    largest = 1 + np.argsort(-sizes.round(9), kind="stable")[:_MOST_PAULIS]
    labels = [pauli_label(int(index), num_qubits) for index in largest]
    errors = [_error_bar(evidence, label) for label in labels]
    draw_paulis(axes, labels, measured[largest], errors, None if ideal is None else wanted[largest])
