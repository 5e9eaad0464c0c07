"""Choose what the figure of one fit or of many shows, and hand the arrays to `_plots`."""

from collections.abc import Callable
from itertools import zip_longest
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from qiskit.quantum_info import Chi, Choi

from .._core.kron import pauli_terms
from .._core.linalg.blas import Array
from .._core.transfer import transfer_from_terms
from .._data.operator_bases import pauli_label
from .._estimators.likelihood import UnsupportedError
from .._figures.error_terms import error_terms
from .._figures.intervals import Interval
from .._plots.canvas import ink, many_panels, one_panel, set_labels, set_title, title_points
from .._plots.device_maps import draw_graph, draw_pair_map
from .._plots.heat_map import draw_heat_map
from .._plots.series import (
    draw_eigenvalues,
    draw_error_terms,
    draw_paulis,
    draw_sweep,
    draw_sweep_map,
)
from .._plots.solids import draw_bloch_image, draw_bloch_vectors, draw_city
from .plot_subject import Subject, noise_bars

_MOST_PAULIS = 16
_MOST_ERRORS = 12
_MOST_ARROWS = 8


def _draw_parts(real: Axes, imaginary: Axes, subject: Subject) -> None:
    """The real and the imaginary part side by side, on one scale."""
    states, labels, remark = subject.shown_states()
    matrix = subject.matrix[np.ix_(states, states)]
    limit = max(np.abs(matrix.real).max(), np.abs(matrix.imag).max())
    panels = [(real, matrix.real, "Real part"), (imaginary, matrix.imag, "Imaginary part")]
    for (axes, values, title), unknown in zip(panels, subject.open_entries(states), strict=True):
        axes.set_xlabel(remark)
        draw_heat_map(axes, values, labels, labels, limit, title, unknown=unknown)


def _draw_matrix(axes: Axes, subject: Subject) -> None:
    """Both parts in one square, since a Hermitian matrix repeats itself across the diagonal."""
    states, labels, remark = subject.shown_states()
    matrix, above = subject.matrix[np.ix_(states, states)], states[:, None] < states
    values = np.where(above, matrix.imag, matrix.real)
    real, imaginary = subject.open_entries(states)
    unknown = None if real is None or imaginary is None else np.where(above, imaginary, real)
    axes.set_xlabel(remark)
    title = f"{subject.matrix_name}: real part; above the line, imaginary part"
    draw_heat_map(axes, values, labels, labels, np.abs(values).max(), title, unknown=unknown)
    edges = np.repeat(np.arange(len(states) + 1) - 0.5, 2)
    axes.plot(edges[2:], edges[1:-1], c=ink(), lw=1, scalex=False, scaley=False)


def _draw_city(axes: Axes, subject: Subject) -> None:
    states, labels, remark = subject.shown_states(always_few=True)
    part, (real, imaginary) = np.ix_(states, states), subject.open_entries(states)
    ideal = None if subject.ideal is None else subject.ideal[part]
    unknown = None if real is None or imaginary is None else real | imaginary
    draw_city(axes, subject.matrix[part], labels, ideal, unknown)
    axes.set_title(
        ", ".join(filter(None, [f"{subject.matrix_name}: modulus of each entry", remark]))
    )


def _draw_spectrum(axes: Axes, subject: Subject) -> None:
    estimate, scale = subject.fitted.estimate, subject.input_dim
    draw_eigenvalues(
        axes, estimate.raw_values[0] / scale, estimate.values[0] / scale, estimate.method
    )


def _telling_paulis(sizes: Array, num_qubits: int) -> list[int]:
    """The indices of the largest terms, other than the identity.

    A stabiliser state has many that are alike and far above the rest. Noise would choose among
    those, so some each are taken with only Z, with X, and with Y.
    """
    largest = 1 + np.argsort(-sizes[1:].round(9), kind="stable")[: 2**12]
    large = largest[sizes[largest] >= sizes[largest[0]] / 2]
    stand_apart = (sizes[largest[len(large) :]] < sizes[large[-1]] / 2).all()
    if len(large) <= _MOST_PAULIS or not stand_apart:
        return largest[:_MOST_PAULIS].tolist()
    families: list[list[int]] = [[], [], []]
    for index in large.tolist():
        label = pauli_label(index, num_qubits)
        families[2 if "Y" in label else 1 if "X" in label else 0].append(index)
    in_turn = [index for row in zip_longest(*families) for index in row if index is not None]
    chosen = set(in_turn[:_MOST_PAULIS])
    return [index for family in families for index in sorted(chosen.intersection(family))]


def _draw_largest_paulis(axes: Axes, subject: Subject) -> None:
    measured, wanted = subject.terms, None if subject.ideal is None else pauli_terms(subject.ideal)
    # An unmeasured term is worth showing if the target, or else the fit, says that it is large.
    expected = pauli_terms(subject.matrix) * np.isnan(measured) if wanted is None else wanted
    sizes = np.fmax(np.abs(measured), np.abs(expected))
    shown = _telling_paulis(sizes, subject.num_qubits)
    labels = [pauli_label(index, subject.num_qubits) for index in shown]
    draw_paulis(
        axes,
        labels,
        measured[shown],
        list(map(subject.bar, labels)),
        None if wanted is None else wanted[shown],
    )
    set_labels(axes, "of the Choi matrix: inputs, then outputs" if subject.input_dims else "")


def _transfer(subject: Subject, terms: Array) -> Array:
    """The Pauli transfer matrix, from the terms of a Choi matrix at trace 1."""
    return transfer_from_terms(terms * subject.input_dim, subject.input_dims)


def _draw_transfer(axes: Axes, subject: Subject, difference: bool = False) -> None:
    """The Pauli transfer matrix, or with `difference` how far it is from the target's."""
    outputs, inputs = len(subject.output_dims), len(subject.input_dims)
    rows = [pauli_label(index, outputs) for index in range(4**outputs)]
    columns = [pauli_label(index, inputs) for index in range(4**inputs)]
    measured, faded = _transfer(subject, subject.terms), None
    axes.set(xlabel="input Pauli", ylabel="output Pauli")
    if not difference or subject.ideal is None:
        values = _transfer(subject, pauli_terms(subject.matrix))
        limit, title = 1.0, "Pauli transfer matrix"
    else:
        # From mu, since the projection's bias would look like depolarisation.
        values = measured - _transfer(subject, pauli_terms(subject.ideal))
        limit, title = np.nanmax(np.abs(values)), "Difference from the target"
        axes.set_xlabel("input Pauli\nfrom the linear estimate")
        if (bars := _transfer_bars(subject)) is not None:
            noise = noise_bars(values.size) * bars
            faded, limit = ~(np.abs(values) > noise + 1e-9), max(limit, np.nanmax(noise))
            axes.set_xlabel(f"{axes.get_xlabel()}; pale: within noise")
    draw_heat_map(
        axes, values, rows, columns, limit, title, faded=faded, unknown=np.isnan(measured)
    )


def _transfer_bars(subject: Subject) -> Array | None:
    """The standard errors of the transfer matrix's entries, if the data gives any."""
    uncertainty = subject.fitted.uncertainty
    try:
        variances = uncertainty.with_block_scatter(uncertainty.term_variances(), pauli_terms)
        bars = np.sqrt(variances) / subject.input_dim
    except UnsupportedError:
        if not subject.fitted.likelihood.missing or subject.num_qubits > 4:
            return None
        bars = np.array(
            [subject.bar(pauli_label(i, subject.num_qubits)) for i in range(len(subject.terms))]
        )
    return None if np.isnan(bars).all() else np.abs(_transfer(subject, bars))


def _draw_bloch(axes: Axes, subject: Subject) -> None:
    """What a gate makes of the Bloch sphere, or the Bloch vector of each qubit of a state."""
    ideal = None if subject.ideal is None else pauli_terms(subject.ideal)
    if subject.num_qubits == 2 and subject.input_dims == (2,):
        wanted = None if ideal is None else _transfer(subject, ideal)
        draw_bloch_image(axes, _transfer(subject, pauli_terms(subject.matrix)), wanted)
    elif subject.input_dims or subject.num_qubits > _MOST_ARROWS:
        raise ValueError(
            f"kind='bloch' shows a gate on one qubit, or a state of up to {_MOST_ARROWS} qubits"
        )
    else:
        # The indices (qubits, 3) of X, Y and Z on each qubit alone.
        singles = np.outer(4 ** np.arange(subject.num_qubits), [1, 2, 3])
        vectors, wanted = subject.terms[singles], None if ideal is None else ideal[singles]
        draw_bloch_vectors(axes, vectors, np.isnan(vectors), wanted)


def _draw_errors(axes: Axes, subject: Subject) -> None:
    if subject.target is None:
        raise ValueError("kind='errors' needs the target that the gate should be")
    terms = error_terms(
        subject.fitted.estimate.linear[0], subject.fitted.uncertainty, subject.target
    )
    draw_error_terms(axes, terms[:_MOST_ERRORS], noise_bars(len(terms)))


_KINDS: dict[str, Callable[[Axes, Subject], None]] = {
    "city": _draw_city,
    "matrix": _draw_matrix,
    "paulis": _draw_largest_paulis,
    "eigenvalues": _draw_spectrum,
    "bloch": _draw_bloch,
    "ptm": _draw_transfer,
    "errors": _draw_errors,
}


# Each figure's height over its width, where that is not about 1.
_ASPECTS = {"paulis": 0.9, "eigenvalues": 0.85, "errors": 1.2, "bloch": 1.4}


def _draw_chi(ax: Axes | None, subject: Subject) -> Axes:
    """The process matrix of E(rho) = sum_mn chi_mn P_m rho P_n, whose trace is 1."""
    if subject.input_dims != subject.output_dims:
        raise ValueError("kind='chi' needs as many outputs as inputs; use kind='ptm'")
    count = len(subject.input_dims)
    chi = Chi(Choi(subject.matrix)).data
    ideal = None if subject.ideal is None else Chi(Choi(subject.ideal)).data
    weights = (chi if ideal is None else chi + ideal).diagonal().real
    shown = np.sort(np.argsort(-weights, kind="stable")[:_MOST_PAULIS])
    chi, labels = chi[np.ix_(shown, shown)], [pauli_label(index, count) for index in shown]
    ideal = None if ideal is None else ideal[np.ix_(shown, shown)]
    remarks = ["some terms were not measured"] if subject.fitted.likelihood.missing else []
    if len(shown) < len(weights):
        share = chi.trace().real
        remarks.append(
            f"the {len(shown)} heaviest of {len(weights)} Paulis: {share:.1%} of the trace"
        )
    remarks += [] if ideal is None else ["inside the rings: target"]
    panels = many_panels(ax, 0.85, 2)
    limit = np.abs(chi if ideal is None else [chi, ideal]).max()
    for axes, part, name in zip(panels, (np.real, np.imag), ("real", "imaginary"), strict=True):
        axes.set_xlabel("\n".join(remarks))
        title, wanted = (
            f"Process matrix $\\chi$: {name} part",
            None if ideal is None else part(ideal),
        )
        draw_heat_map(axes, part(chi), labels, labels, limit, title, wanted=wanted)
    return panels[0]


def _draw_summary(ax: Axes | None, subject: Subject) -> Axes:
    """A gate's transfer matrix and its errors; or the matrix, its spectrum and its Paulis."""
    if subject.input_dims and subject.num_qubits:
        count = 1 if subject.target is None else 2
        panels = many_panels(ax, 0.9, count)
        for difference, axes in enumerate(panels):
            _draw_transfer(axes, subject, bool(difference))
        return panels[0]
    real, imaginary, spectrum, paulis = many_panels(ax, 0.65, 4)
    _draw_parts(real, imaginary, subject)
    _draw_spectrum(spectrum, subject)
    if subject.num_qubits:
        _draw_largest_paulis(paulis, subject)
    else:
        paulis.remove()
    return real


# These kinds lay out several panels of their row, and return the first.
_PANELLED: dict[str, Callable[[Axes | None, Subject], Axes]] = {
    "summary": _draw_summary,
    "chi": _draw_chi,
}


def plot(subject: Subject, kind: str, ax: Axes | None) -> Figure:
    """The figure of `Fit.plot`."""
    if kind not in (*_PANELLED, *_KINDS):
        raise ValueError(
            f"kind must be one of {', '.join(map(repr, [*_PANELLED, *_KINDS]))}, not {kind!r}"
        )
    if kind in ("ptm", "chi", "errors") and not subject.input_dims:
        raise ValueError(f"kind={kind!r} shows a channel, and this fit is of a state")
    if kind in ("paulis", "bloch", "ptm", "chi") and not subject.num_qubits:
        raise ValueError(f"kind={kind!r} needs qubits; use kind='matrix'")
    if kind in _PANELLED:
        axes = _PANELLED[kind](ax, subject)
        if ax is None:
            axes.figure.suptitle(subject.headline(), size=title_points(), wrap=True)
        else:
            set_title(ax, subject.headline())
    else:
        axes = one_panel(ax, _ASPECTS.get(kind, 1.05), kind in ("city", "bloch"))
        _KINDS[kind](axes, subject)
        title = f"{subject.headline()}\n{axes.get_title()}"
        set_title(axes, "")
        set_title(axes if ax is None else ax, title)
    return axes.figure.figure  # the whole figure, if the axes are in a subfigure


# The largest value of each measure of entanglement, which ends its colour scale.
_ENTANGLEMENT = {"negativity": 0.5, "concurrence": 1.0}


def plot_overview(
    rows: dict[Any, Interval],
    figure: str,
    confidence: float,
    by: str | tuple[str, ...] | None,
    grouped: bool,
    qubits: tuple[int, ...] | None,
    ax: Axes | None,
) -> Figure:
    """The figure of `Fits.plot`: a map of pairs, a map of a sweep over two values, or curves."""
    numbers = np.array([row[:3] for row in rows.values()])
    interval = f"{100 * confidence:.6g}% interval"
    if by is None and all(len(key) == 2 for key in rows):
        nodes, ends = np.unique(list(rows), return_inverse=True)
        names = [str(qubits[node] if qubits else node) for node in nodes]
        pairs = ends.reshape(-1, 2)
        is_sparse = len(pairs) <= 2 * len(nodes) and 2 * len(pairs) < len(nodes) * (len(nodes) - 1)
        axes = one_panel(ax, 1.05, False)
        draw = draw_graph if is_sparse else draw_pair_map
        draw(axes, pairs, numbers, names, _ENTANGLEMENT.get(figure), interval)
        set_title(axes, figure)
    elif isinstance(by, tuple) and len(by) == 2 and not grouped:
        axes = one_panel(ax, 0.75, False)
        draw_sweep_map(axes, dict(zip(rows, numbers[:, 0], strict=True)), by, figure)
    else:
        lines: dict[Any, list[tuple[Any, Any]]] = {}
        for key, row in zip(rows, numbers, strict=True):
            place, line = key if by is not None and grouped else (key, None)
            lines.setdefault(line, []).append((place, row))
        axes = one_panel(ax, 0.95 if len(lines) > 1 else 0.75, False)
        across = ", ".join(by) if isinstance(by, tuple) else by or "qubits"
        draw_sweep(axes, lines, across, f"{figure},\nwith its {interval}")
    return axes.figure.figure
