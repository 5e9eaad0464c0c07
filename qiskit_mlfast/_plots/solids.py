"""The plots in three dimensions: a matrix's bars, and the Bloch sphere."""

from typing import Any

import numpy as np
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize
from mpl_toolkits.mplot3d.art3d import Line3DCollection

from .._numerics.blas import Array
from .canvas import FIT_COLOUR, OTHER_COLOUR

_BAR_WIDTH = 0.7
_SQUARE = _BAR_WIDTH / 2 * np.array([[-1, -1], [1, -1], [1, 1], [-1, 1], [-1, -1]])


def draw_city(
    axes: Any, matrix: Array, labels: list[str], ideal: Array | None, unknown: Array | None
) -> None:
    """A bar for each entry, as high as its modulus and coloured by its phase."""
    phases = ScalarMappable(Normalize(-np.pi, np.pi), "hsv")
    rows, columns = np.indices(matrix.shape).reshape(2, -1)
    heights = np.abs(matrix).ravel()
    colours = np.array(phases.to_rgba(np.angle(matrix).ravel()))
    # The phase of a tiny entry is noise, so colour fades with height.
    strength = np.minimum(heights / (0.2 * heights.max() + 1e-300), 1)[:, None]
    colours[:, :3] = 0.85 * strength * colours[:, :3] + 0.88 * (1 - strength) + 0.1 * strength
    if unknown is not None:
        colours[unknown.ravel()] = (0.25, 0.25, 0.25, 1)
    corner = _BAR_WIDTH / 2
    axes.computed_zorder = False
    axes.bar3d(
        columns - corner,
        rows - corner,
        0,
        _BAR_WIDTH,
        _BAR_WIDTH,
        heights,
        colours,
        edgecolor="#00000040",
        linewidth=0.3,
    )
    top, notes = heights.max(), ["dark grey: not fixed by a measurement"] * (unknown is not None)
    if ideal is not None:
        lines = []
        for (row, column), height in np.ndenumerate(np.abs(ideal)):
            if height > 0.02 * np.abs(ideal).max():
                rim = np.column_stack([_SQUARE + np.array([column, row]), np.full(5, height)])
                lines += [rim, *([point, point * [1, 1, 0]] for point in rim[:4])]
        axes.add_collection3d(Line3DCollection(lines, colors="#00000080", linewidths=0.6))
        top, notes = max(top, np.abs(ideal).max()), ["frames: target", *notes]
    places, size = np.arange(len(labels)), 9 if len(labels[0]) < 4 else 7
    axes.set_xticks(
        places,
        labels,
        family="monospace",
        size=size,
        rotation=40 * (len(labels) > 4),
        ha="right",
        va="center",
    )
    axes.set_yticks(
        places,
        labels,
        family="monospace",
        size=size,
        rotation=-15 * (len(labels) > 4),
        ha="left",
        va="center",
    )
    axes.tick_params(axis="x", pad=len(labels[0]))
    axes.set(xlim=(-0.5, len(labels) - 0.5), ylim=(len(labels) - 0.5, -0.5), zlim=(0, top))
    axes.set_title("Modulus of each entry")
    axes.text2D(0.5, -0.1, "; ".join(notes), transform=axes.transAxes, ha="center", size=9)
    bar = axes.figure.colorbar(phases, cax=axes.inset_axes((1.12, 0.25, 0.03, 0.5)), label="phase")
    bar.set_ticks([-np.pi, 0, np.pi], labels=["$-\\pi$", "0", "$\\pi$"])


def _sphere() -> Array:
    azimuth, polar = np.meshgrid(np.linspace(0, 2 * np.pi, 49), np.linspace(0, np.pi, 25))
    return np.array(
        [np.cos(azimuth) * np.sin(polar), np.sin(azimuth) * np.sin(polar), np.cos(polar)]
    )


def _draw_frame(axes: Any) -> None:
    axes.plot_wireframe(*_sphere(), rstride=6, cstride=6, color="#c6c6c6", linewidth=0.5)
    for axis, ends in zip(np.eye(3), ["+-", "rl", "01"], strict=True):
        axes.plot(*np.outer(axis, [-1, 1]), color="grey", linewidth=0.8)
        for sign, name in zip((1, -1), ends, strict=True):
            ket = {"r": "{+}i", "l": "{-}i"}.get(name, name)
            axes.text(*(1.25 * sign * axis), f"$|{ket}\\rangle$", ha="center", va="center")
    axes.set(xlim=(-1, 1), ylim=(-1, 1), zlim=(-1, 1), title="Bloch sphere")
    axes.set_box_aspect((1, 1, 1), zoom=1.3)
    axes.view_init(20, 30)
    axes.set_axis_off()


def draw_bloch_vectors(axes: Any, vectors: Array, unknown: Array, ideals: Array | None) -> None:
    """A vector for each qubit. An `unknown` component is a dashed line over all that it may be."""
    _draw_frame(axes)
    for qubit, (vector, lacking) in enumerate(zip(vectors, unknown, strict=True)):
        colour, known = (
            FIT_COLOUR if len(vectors) == 1 else f"C{qubit}",
            np.where(lacking, 0, vector),
        )
        numbers = ", ".join(
            "?" if absent else f"{value:.2f}" for value, absent in zip(vector, lacking, strict=True)
        )
        label = f"{'' if len(vectors) == 1 else f'qubit {qubit}: '}({numbers})"
        axes.plot(*np.outer(known, [0, 1]), "o-", c=colour, lw=2.5, markevery=[1], label=label)
        for axis in np.eye(3)[lacking]:
            reach = max(1 - known @ known, 0) ** 0.5
            axes.plot(
                *(known[:, None] + np.outer(axis, [-reach, reach])),
                "--",
                c=colour,
                label="not measured",
            )
    if ideals is not None:
        axes.plot(*ideals.T, "o", c=OTHER_COLOUR, mfc="none", ms=11, mew=2, label="target")
    axes.legend(loc="lower left", fontsize="small")


def draw_bloch_image(axes: Any, transfer: Array, ideal: Array | None) -> None:
    """Where a qubit's channel takes the sphere, and its three axes."""
    _draw_frame(axes)
    image = np.tensordot(transfer[1:, 1:], _sphere(), 1) + transfer[1:, :1, None]
    axes.plot_surface(*image, color=FIT_COLOUR, alpha=0.12, linewidth=0)
    for column, (name, colour) in enumerate(
        zip(["+", "{+}i", "0"], ["C3", "C2", "C0"], strict=True), 1
    ):
        ends = transfer[1:, :1] + np.outer(transfer[1:, column], [0, 1])
        axes.plot(*ends, "o-", c=colour, lw=2, markevery=[1], label=f"from $|{name}\\rangle$")
    if ideal is not None:
        axes.plot(
            *(ideal[1:, :1] + ideal[1:, 1:]),
            "o",
            c=OTHER_COLOUR,
            mfc="none",
            ms=11,
            mew=2,
            label="target",
        )
    axes.legend(loc="lower left", fontsize="small")
