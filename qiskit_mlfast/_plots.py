"""Figures of a fit. They are built without pyplot, so any thread may draw one."""

import io
from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ._estimation.bases import pauli_label
from ._numerics.blas import Array
from ._numerics.kron import PAULIS, ProductOperators

if TYPE_CHECKING:
    from ._estimation.result import Fit

_FIT_COLOUR, _OTHER_COLOUR = "#0f62fe", "#ff832b"
_MOST_TICKS = 16
_MOST_PIXELS = 128
_MOST_PAULIS = 16


class _NotebookFigure(Figure):
    """A figure that a notebook shows even if pyplot has never been imported."""

    def _repr_png_(self) -> bytes:
        image = io.BytesIO()
        self.savefig(image, format="png")
        return image.getvalue()


def plot_fit(fit: "Fit", target: Any) -> Figure:
    """The figure of `Fit.plot`."""
    summary = fit._summary()
    title, ideal = f"{summary['size']}, method {fit.method}", None
    if target is not None:
        checked = fit._target(target)
        title, ideal = f"{title}, fidelity {checked.fidelity(fit.state.data):.4f}", checked.matrix
    all_qubits = set(fit._input_dims + fit._output_dims) == {2}
    if fit._input_dims and all_qubits:
        figure = _channel_figure(fit, ideal)
    else:
        figure = _state_figure(fit, ideal, all_qubits)
    figure.suptitle(title)
    return figure


def _state_figure(fit: "Fit", ideal: Array | None, all_qubits: bool) -> Figure:
    figure = _NotebookFigure(figsize=(10, 8), layout="constrained")
    (real, imaginary), (spectrum, paulis) = figure.subplots(2, 2)
    matrix = fit.state.data
    style = f"0{len(fit._output_dims)}b" if all_qubits else "d"
    labels = [format(index, style) for index in range(len(matrix))]
    limit = max(np.abs(matrix.real).max(), np.abs(matrix.imag).max())
    _heat_map(real, matrix.real, labels, labels, limit, "Real part")
    _heat_map(imaginary, matrix.imag, labels, labels, limit, "Imaginary part")
    _draw_eigenvalues(spectrum, fit)
    if all_qubits:
        _draw_paulis(paulis, fit, ideal)
    else:
        paulis.remove()
    return figure


def _channel_figure(fit: "Fit", ideal: Array | None) -> Figure:
    inputs, outputs = len(fit._input_dims), len(fit._output_dims)
    # R[out, in] = Tr((P_in^T (x) P_out) J) / d_in, as in qiskit.quantum_info.PTM.
    operators = ProductOperators([PAULIS.conj()] * inputs + [PAULIS] * outputs)

    def transfer_matrix(choi: Array) -> Array:
        return operators.traces(choi[None]).reshape(4**inputs, -1).T / 2**inputs

    panels = [("Pauli transfer matrix", transfer_matrix(fit.state.data))]
    if ideal is not None:
        panels.append(("Difference from the target", panels[0][1] - transfer_matrix(ideal)))
    figure = _NotebookFigure(figsize=(6 * len(panels), 5.4), layout="constrained")
    rows, columns = ([pauli_label(i, n) for i in range(4**n)] for n in (outputs, inputs))
    for axes, (title, values) in zip(
        figure.subplots(1, len(panels), squeeze=False)[0], panels, strict=True
    ):
        _heat_map(axes, values, rows, columns, np.abs(values).max(), title)
        axes.set(xlabel="input Pauli", ylabel="output Pauli")
    return figure


def _extremes(values: Array) -> Array:
    """Shrink to a visible size, keeping each tile's largest entry so that no peak vanishes."""
    for _ in range(2):
        tile = len(values) // _MOST_PIXELS
        if tile > 1 and len(values) % tile == 0:
            tiles = values.reshape(-1, tile, values.shape[1])
            highest, lowest = tiles.max(axis=1), tiles.min(axis=1)
            values = np.where(highest >= -lowest, highest, lowest)
        values = values.T
    return values


def _heat_map(
    axes: Axes, values: Array, rows: list[str], columns: list[str], limit: float, title: str
) -> None:
    limit = max(limit, 1e-12)
    image = axes.imshow(
        _extremes(values),
        cmap="RdBu_r",
        vmin=-limit,
        vmax=limit,
        interpolation="nearest",
        aspect="auto",
        extent=(-0.5, len(columns) - 0.5, len(rows) - 0.5, -0.5),
    )
    axes.figure.colorbar(image, ax=axes, shrink=0.85)
    axes.set_title(title)
    for axis, labels in [(axes.xaxis, columns), (axes.yaxis, rows)]:
        ticks = range(0, len(labels), -(-len(labels) // _MOST_TICKS))
        axis.set_ticks(ticks, [labels[tick] for tick in ticks], family="monospace", size=9)
    axes.tick_params(axis="x", labelrotation=90 if len(columns) > 8 else 0)
    peaks = np.abs(values) > limit / 4
    if max(values.shape) > 2 * _MOST_TICKS and peaks.sum() <= 4 * _MOST_TICKS:
        # A few lone pixels, such as a GHZ state's corners, are drawn large enough to see.
        down, across = np.nonzero(peaks)
        colours = image.to_rgba(values[peaks])
        axes.scatter(across, down, s=40, c=colours, marker="s", clip_on=False, zorder=3)
    if max(values.shape) <= 4:
        for (row, column), value in np.ndenumerate(values):
            colour = "white" if abs(value) > 0.6 * limit else "black"
            axes.text(column, row, f"{round(value, 3) + 0:.3f}", ha="center", va="center", c=colour)


def _draw_eigenvalues(axes: Axes, fit: "Fit") -> None:
    before, after = fit._estimate.raw_values[0], fit._estimate.values[0]
    ranks, size = np.arange(1, len(after) + 1), 7 if len(after) <= 32 else 4
    axes.axhline(0, color="grey", linewidth=0.8)
    axes.plot(
        ranks, before, "o", c=_OTHER_COLOUR, mfc="none", ms=size + 2, label="before projection"
    )
    axes.plot(ranks, after, "o", c=_FIT_COLOUR, ms=size - 2, label=f"after ({fit.method})")
    if len(after) > 4:  # the small eigenvalues are where the projection acts
        axes.set_yscale("symlog", linthresh=0.01)
        axes.yaxis.set_major_formatter("{x:g}")
        axes.set_ylim(2 * min(before[-1], -0.005), 2 * max(before[0], after[0]))
    axes.locator_params(axis="x", integer=True)
    axes.set(title="Eigenvalues", xlabel="rank")
    axes.legend()


def _error_bar(fit: "Fit", label: str) -> float:
    try:
        return fit.expectation(label).std_dev
    except ValueError:  # the data supports none, so none is drawn
        return np.nan


def _draw_paulis(axes: Axes, fit: "Fit", ideal: Array | None) -> None:
    num_qubits = len(fit._output_dims)
    operators = ProductOperators([PAULIS] * num_qubits)
    measured = operators.traces(fit.linear[None])[0]
    wanted = measured if ideal is None else operators.traces(ideal[None])[0]
    sizes = np.maximum(np.abs(measured), np.abs(wanted))[1:]
    largest = 1 + np.argsort(-sizes.round(9), kind="stable")[:_MOST_PAULIS]
    labels = [pauli_label(int(index), num_qubits) for index in largest]
    errors = [_error_bar(fit, label) for label in labels]
    places, width = np.arange(len(largest)), 0.8 if ideal is None else 0.4
    axes.bar(
        places - (0.4 - width / 2),
        measured[largest],
        width,
        yerr=errors,
        color=_FIT_COLOUR,
        capsize=2,
        label="measured",
    )
    if ideal is not None:
        axes.bar(places + 0.2, wanted[largest], width, color=_OTHER_COLOUR, label="target")
        axes.legend(loc="upper right", ncols=2)
    axes.axhline(0, color="grey", linewidth=0.8)
    axes.margins(y=0.2)
    axes.set_xticks(
        places, labels, rotation=90 if num_qubits > 1 else 0, family="monospace", size=9
    )
    axes.set_title("Largest Pauli expectations")
