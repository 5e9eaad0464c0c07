"""Eigenvalues, Pauli expectations, error terms, and a figure across a sweep."""

from collections.abc import Sequence
from numbers import Real
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import to_rgba
from matplotlib.patches import Patch

from .._core.linalg.blas import Array
from .._reporting import printable
from .canvas import (
    FADED,
    UNKNOWN_COLOUR,
    add_colour_bar,
    colour,
    ink,
    legend_above,
    set_labels,
    set_title,
)

_MARKERS = "osD^vP"


def draw_eigenvalues(axes: Axes, before: Array, after: Array, method: str) -> None:
    ranks, size = np.arange(1, len(after) + 1), 5 if len(after) <= 32 else 3.5
    axes.axhline(0, color="grey", linewidth=0.8)
    axes.plot(ranks, before, "o", c=colour(1), mfc="none", ms=size + 2, label="before projection")
    axes.plot(ranks, after, "o", c=colour(0), ms=size - 2, label=f"after ({method})")
    if len(after) > 4:  # the small eigenvalues are where the projection acts
        axes.set_yscale("symlog", linthresh=0.01)
        axes.yaxis.set_major_formatter("{x:g}")
        axes.set_ylim(2 * min(before[-1], -0.005), 2 * max(before[0], after[0]))
    axes.locator_params(axis="x", integer=True)
    set_labels(
        axes, "index, largest first", "eigenvalue" + "\n(log beyond ±0.01)" * (len(after) > 4)
    )
    legend_above(axes, 2)
    set_title(axes, "Eigenvalues")


def draw_paulis(
    axes: Axes, labels: list[str], measured: Array, errors: list[float], wanted: Array | None
) -> None:
    """Bars of the `measured` values. A NaN is marked as not measured."""
    places, width = np.arange(len(labels)), 0.8 if wanted is None else 0.4
    axes.bar(
        places - (0.4 - width / 2),
        measured,
        width,
        yerr=errors,
        color=colour(0),
        error_kw={"capsize": 1, "linewidth": 0.8, "ecolor": ink()},
        label="measured",
    )
    if wanted is not None:
        axes.bar(places + 0.2, wanted, width, color=colour(1), label="target")
    if (unknown := np.isnan(measured)).any():
        spots = places[unknown] - (0.4 - width / 2)
        axes.plot(spots, 0 * spots, "x", c=UNKNOWN_COLOUR, mew=2, label="not measured", zorder=3)
    if wanted is not None or unknown.any():
        legend_above(axes, 3)
    axes.axhline(0, color="grey", linewidth=0.8)
    heights = np.concatenate([measured, [0], [] if wanted is None else wanted])
    top, bottom = np.nanmax(heights), np.nanmin(heights)
    span = max(top - bottom, 0.1)
    axes.set(xlim=(-0.7, len(labels) - 0.3), ylim=(bottom - 0.12 * span, top + 0.12 * span))
    axes.set_xticks(places, labels, rotation=90 if len(labels[0]) > 1 else 0, family="monospace")
    set_labels(axes, up="expectation\n± one standard error")
    set_title(axes, "Largest Pauli expectations")


def draw_error_terms(
    axes: Axes, terms: Sequence[tuple[str, str, float, float, float]], bars: float
) -> None:
    """(kind, Pauli, value, error, systematic) from the top down, faded if within `bars` of 0."""
    colours = {"hamiltonian": colour(0), "stochastic": colour(1)}
    kinds, labels, values, errors, ranges = zip(*terms, strict=True)
    shades = [
        to_rgba(colours[kind], FADED if abs(value) <= bars * error + systematic else 1)
        for kind, _, value, error, systematic in terms
    ]
    places = np.arange(len(terms))
    axes.barh(
        places,
        values,
        xerr=errors,
        color=shades,
        error_kw={"capsize": 2, "linewidth": 0.8, "ecolor": ink()},
    )
    axes.axvline(0, color="grey", linewidth=0.8)
    axes.locator_params(axis="x", nbins=4)
    axes.set_yticks(places, labels, family="monospace")
    across = "half angle in rad, or probability\n± one standard error; pale: within noise"
    set_labels(axes, across, "Pauli")
    names = {
        "hamiltonian": "hamiltonian: h of exp(-i h P)",
        "stochastic": "stochastic: probability",
    }
    handles = [Patch(color=colours[kind], label=names[kind]) for kind in colours if kind in kinds]
    if any(ranges):
        starts, widths = np.subtract(values, ranges), 2 * np.array(ranges)
        style: dict[str, Any] = {"color": ink(), "alpha": 0.25, "linewidth": 0}
        axes.barh(places, widths, 0.3, starts, **style)
        handles.append(Patch(label="systematic: preparation or readout", **style))
    axes.set_ylim(len(terms) - 0.4, -0.6)
    legend_above(axes, 1, handles=handles)
    set_title(axes, "Largest error terms")


def draw_sweep(axes: Axes, lines: dict[Any, list[tuple[Any, Array]]], across: str, up: str) -> None:
    """For each line's name, points (place, [value, low, high]). Text is placed as it comes."""
    places = list(dict.fromkeys(place for points in lines.values() for place, _ in points))
    are_numbers = all(isinstance(place, Real) for place in places)
    for name, points in lines.items():
        spots = np.array([p if are_numbers else places.index(p) for p, _ in points], float)
        values, lows, highs = np.array([numbers for _, numbers in points])[np.argsort(spots)].T
        # The count goes on from what the axes hold, so that a second sweep differs from the first.
        count = len(axes.containers)
        shape = _MARKERS[count % len(_MARKERS)] + "-" * are_numbers  # for print in grey
        style: dict[str, Any] = {"fmt": shape, "ms": 3.5, "lw": 1, "color": colour(count)}
        errors = np.abs([values - lows, highs - values])
        axes.errorbar(
            np.sort(spots),
            values,
            errors,
            capsize=2,
            label=up.split(",")[0] if name is None else printable(str(name)),
            **style,
        )
    if not are_numbers:
        ticks = range(0, len(places), -(-len(places) // 18))
        axes.set_xticks(
            ticks, [printable(str(places[tick])) for tick in ticks], rotation=90, parse_math=False
        )
    if 1 < len(lines) <= 10:
        legend_above(axes, 3, title="qubits", title_fontsize="small")
    elif len(names := {each.get_label() for each in axes.containers}) > 1 and None in lines:
        legend_above(axes, min(len(names), 3))  # other figures were drawn into these axes before
        up = "value," + up.partition(",")[2]
    set_labels(axes, printable(across), up)


def draw_sweep_map(axes: Axes, values: dict[Any, float], names: Sequence[str], figure: str) -> None:
    """A cell for each pair of swept values, the first across. Numbers stand in their order."""
    places = []
    set_labels(axes, *map(printable, names))
    for side, axis in enumerate((axes.xaxis, axes.yaxis)):
        swept = list(dict.fromkeys(key[side] for key in values))
        swept = sorted(swept) if all(isinstance(each, Real) for each in swept) else swept
        ticks = range(0, len(swept), -(-len(swept) // (6, 12)[side]))
        texts = [
            f"{each:.4g}" if isinstance(each, float) else printable(str(each)) for each in swept
        ]
        axis.set_ticks(ticks, [texts[tick] for tick in ticks], parse_math=False)
        places.append({each: place for place, each in enumerate(swept)})
    cells = np.full((len(places[1]), len(places[0])), np.nan)
    for (across, up), value in values.items():
        cells[places[1][up], places[0][across]] = value
    image = axes.imshow(cells, origin="lower", aspect="auto", interpolation="nearest")
    add_colour_bar(axes, image, (1.03, 0, 0.04, 1), label=figure)
