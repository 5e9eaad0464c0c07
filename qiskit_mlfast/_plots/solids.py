"""The plots in three dimensions: a matrix's bars, and the Bloch sphere."""

from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.cm import ScalarMappable
from matplotlib.colors import ListedColormap, Normalize
from mpl_toolkits.mplot3d import Axes3D
from mpl_toolkits.mplot3d.art3d import Line3DCollection

from .._core.linalg.blas import Array
from .canvas import add_colour_bar, colour, ink

_BAR_WIDTH = 0.7
_SQUARE = _BAR_WIDTH / 2 * np.array([[-1, -1], [1, -1], [1, 1], [-1, 1], [-1, -1]])
_ELEVATION, _AZIMUTH = 20, 30
# A pale star behind the arrow, so that a tip on its target stays in view.
_TARGET_STYLE: dict[str, Any] = {"ms": 13, "alpha": 0.4, "mec": "grey", "mew": 0.6, "zorder": 1.9}
_TOWARDS_VIEWER = np.array(
    [np.cos(np.radians(_AZIMUTH)), np.sin(np.radians(_AZIMUTH)), np.tan(np.radians(_ELEVATION))]
)


# Matplotlib's cyclic map, turned so that positive entries are blue and negative ones red.
_PHASE_COLOURS = ListedColormap(
    colormaps["twilight"]((np.linspace(0, 1, 256) + 0.77) % 1), "twilight"
)


def _remark(axes: Axes3D, text: str, height: float) -> None:
    axes.text2D(0.5, height, text, transform=axes.transAxes, ha="center", va="top", size="x-small")


def _legend_below(axes: Axes3D) -> None:
    style: dict[str, Any] = {"frameon": False, "labelspacing": 0.3, "columnspacing": 0.8}
    style |= {"handlelength": 1.2, "handletextpad": 0.4}
    columns = 2 if len(axes.get_legend_handles_labels()[1]) > 1 else 1
    axes.legend(
        loc="upper center", bbox_to_anchor=(0.5, -0.1), ncols=columns, fontsize="x-small", **style
    )


def _target_frames(centres: Array, heights: Array, wanted: Array, least: float) -> list[Any]:
    """A rim at each of the target's heights, on posts that reach it from the measured bar."""
    lines = []
    for centre, height, ideal in zip(centres, heights, wanted, strict=True):
        if ideal > least:
            rim = np.column_stack([_SQUARE + centre, np.full(5, ideal)])
            lines += [rim, *([point, [*point[:2], height]] for point in rim[:4])]
    return lines


def draw_city(
    axes: Axes3D, matrix: Array, labels: list[str], ideal: Array | None, unknown: Array | None
) -> None:
    """A bar for each entry, as high as its modulus and coloured by its phase."""
    phases = ScalarMappable(Normalize(-np.pi, np.pi), _PHASE_COLOURS)
    rows, columns = np.indices(matrix.shape).reshape(2, -1)
    heights = np.abs(matrix).ravel()
    colours = np.array(phases.to_rgba(np.angle(matrix).ravel()))
    # The phase of a tiny entry is noise, so colour fades with height.
    strength = np.minimum(heights / (0.2 * heights.max() + 1e-300), 1)[:, None]
    colours[:, :3] = strength * colours[:, :3] + 0.93 * (1 - strength)
    if unknown is not None:
        colours[unknown.ravel()] = (0.25, 0.25, 0.25, 1)
    wanted = np.zeros(len(heights)) if ideal is None else np.abs(ideal).ravel()
    axes.computed_zorder = False
    for depth in range(2 * len(matrix) - 1):  # from the back, so that near bars hide far frames
        in_layer = rows + columns == depth
        centres = np.column_stack([columns[in_layer], rows[in_layer]])
        style = {"edgecolor": "#00000070", "linewidth": 0.3, "zorder": 3 + depth}
        # Shading would change the colour of a phase from face to face.
        corners, sizes = (centres - _BAR_WIDTH / 2).T, (_BAR_WIDTH, _BAR_WIDTH, heights[in_layer])
        axes.bar3d(*corners, 0, *sizes, colours[in_layer], shade=False, **style)
        frames = _target_frames(centres, heights[in_layer], wanted[in_layer], 0.02 * wanted.max())
        if frames:
            width = 0.9 * min(1, 8 / len(labels))
            axes.add_collection3d(
                Line3DCollection(frames, colors=ink(), linewidths=width, zorder=3.5 + depth)
            )
    top = max(heights.max(), wanted.max())
    notes = [] if ideal is None else ["frames: target"]
    if unknown is not None:
        notes.append("dark grey: not fixed by a measurement")
    # Beyond eight states only some get a label, or the labels would run into each other.
    places = np.unique(
        np.linspace(0, len(labels) - 1, 8 if len(labels) <= 8 else 6).round().astype(int)
    )
    names, is_crowded = [labels[place] for place in places], len(labels) > 4
    font = {"family": "monospace", "size": "x-small", "va": "center"}
    axes.set_xticks(places, names, rotation=40 if is_crowded else 0, ha="right", **font)
    axes.set_yticks(places, names, rotation=-15 if is_crowded else 0, ha="left", **font)
    axes.tick_params(pad=-2)
    axes.tick_params(axis="x", pad=len(labels[0]) - 4)
    axes.tick_params(axis="z", labelsize="x-small", pad=0)
    axes.set_xlabel("column", labelpad=3 * len(labels[0]) - 9, size="small")
    axes.set_ylabel("row", labelpad=3 * len(labels[0]) - 9, size="small")
    axes.locator_params(axis="z", nbins=4)
    axes.set(xlim=(-0.5, len(labels) - 0.5), ylim=(len(labels) - 0.5, -0.5), zlim=(0, top))
    _remark(axes, "; ".join(notes), -0.04 - 0.02 * len(labels[0]))
    bar = add_colour_bar(axes, phases, (1.16, 0.45, 0.03, 0.4))
    bar.ax.set_title("phase", size="small")
    bar.set_ticks([-np.pi, 0, np.pi], labels=["$-\\pi$", "0", "$\\pi$"])


def _sphere() -> Array:
    azimuth, polar = np.meshgrid(np.linspace(0, 2 * np.pi, 49), np.linspace(0, np.pi, 25))
    return np.array(
        [np.cos(azimuth) * np.sin(polar), np.sin(azimuth) * np.sin(polar), np.cos(polar)]
    )


def _draw_sphere(axes: Axes3D) -> None:
    sphere = _sphere()
    for circle in [*sphere.transpose(1, 0, 2)[::6], *sphere.transpose(2, 0, 1)[::6]]:
        is_near = _TOWARDS_VIEWER @ circle >= 0
        axes.plot(*circle, ":", c="#c6c6c6", lw=0.6)
        axes.plot(*np.where(is_near, circle, np.nan), c="#a8a8a8", lw=0.7)
    for axis, ends in zip(np.eye(3), ["+-", "rl", "01"], strict=True):
        axes.plot(*np.outer(axis, [0, 1]), color="grey", linewidth=0.8)
        axes.plot(*np.outer(axis, [0, -1]), ":", color="grey", linewidth=0.8)
        for sign, name in zip((1, -1), ends, strict=True):
            ket = {"r": "{+}i", "l": "{-}i"}.get(name, name)
            axes.text(
                *(1.25 * sign * axis), f"$|{ket}\\rangle$", ha="center", va="center", size="small"
            )
    axes.set(xlim=(-1, 1), ylim=(-1, 1), zlim=(-1, 1), title="Bloch sphere")
    axes.set_box_aspect((1, 1, 1), zoom=1.3)
    axes.view_init(_ELEVATION, _AZIMUTH)
    _remark(axes, "filled tip: points towards you; hollow, dashed: away", -0.04)
    axes.set_axis_off()


def _draw_arrow(axes: Axes3D, start: Array, tip: Array, shade: str, label: str) -> None:
    """With a thin line down to the equator's plane, which shows where the tip stands."""
    is_near = _TOWARDS_VIEWER @ (tip - start) >= 0
    style = {"ls": "-"} if is_near else {"ls": "--", "mfc": "white"}
    axes.plot(
        *np.transpose([start, tip]),
        marker="o",
        markevery=[1],
        c=shade,
        lw=1.6,
        ms=4.5,
        label=label,
        **style,
    )
    axes.plot(*np.transpose([tip, tip * [1, 1, 0], 0 * tip]), c=shade, lw=0.7, alpha=0.5)


def draw_bloch_vectors(axes: Axes3D, vectors: Array, unknown: Array, ideals: Array | None) -> None:
    """A vector for each qubit. An `unknown` component is a dotted line over all that it may be."""
    _draw_sphere(axes)
    for qubit, (vector, lacking) in enumerate(zip(vectors, unknown, strict=True)):
        shade = colour(qubit)
        known = np.where(lacking, 0, vector)
        numbers = ", ".join(
            "?" if absent else f"{round(value, 2) + 0:.2f}"
            for value, absent in zip(vector, lacking, strict=True)
        )
        label = f"{'' if len(vectors) == 1 else f'qubit {qubit}: '}({numbers})"
        _draw_arrow(axes, 0 * known, known, shade, label)
        for axis in np.eye(3)[lacking]:
            reach = max(1 - known @ known, 0) ** 0.5
            axes.plot(
                *(known[:, None] + np.outer(axis, [-reach, reach])),
                ":",
                c=shade,
                label="not measured",
            )
        if ideals is not None:
            name = "target" if qubit == len(vectors) - 1 else None
            axes.plot(*ideals[qubit], "*", c=shade, **_TARGET_STYLE, label=name)
    _legend_below(axes)


def draw_bloch_image(axes: Axes3D, transfer: Array, ideal: Array | None) -> None:
    """Where a qubit's channel takes the sphere, and its three axes.

    With the Pauli transfer matrix R (4, 4), a Bloch vector r goes to R[1:, 1:] r + R[1:, 0].
    """
    _draw_sphere(axes)
    image = np.tensordot(transfer[1:, 1:], _sphere(), 1) + transfer[1:, :1, None]
    axes.plot_surface(*image, color=colour(0), alpha=0.12, linewidth=0)
    for column, (name, shade) in enumerate(
        zip(["+", "{+}i", "0"], map(colour, (3, 2, 0)), strict=True), 1
    ):
        centre = transfer[1:, 0]
        _draw_arrow(axes, centre, centre + transfer[1:, column], shade, f"from $|{name}\\rangle$")
        if ideal is not None:
            tip, label = ideal[1:, 0] + ideal[1:, column], "target" if column == 3 else None
            axes.plot(*tip, "*", c=shade, **_TARGET_STYLE, label=label)
    _legend_below(axes)
