"""A matrix as coloured cells."""

from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.collections import PatchCollection
from matplotlib.patches import Rectangle

from .._core.linalg.blas import Array
from .canvas import FADED, UNKNOWN_COLOUR, add_colour_bar, set_labels, set_title

_MOST_TICKS = 16
_MOST_PIXELS = 128


def _extremes(values: Array) -> Array:
    """Shrink to a visible size, keeping each tile's largest entry so that no peak vanishes."""
    for _ in range(2):  # the rows, and after transposing the columns
        tile = len(values) // _MOST_PIXELS
        if tile > 1 and len(values) % tile == 0:
            tiles = values.reshape(-1, tile, values.shape[1])
            highest, lowest = tiles.max(axis=1), tiles.min(axis=1)
            values = np.where(highest >= -lowest, highest, lowest)
        values = values.T
    return values


def draw_heat_map(
    axes: Axes,
    values: Array,
    rows: list[str],
    columns: list[str],
    limit: float,
    title: str,
    *,
    faded: Array | None = None,
    unknown: Array | None = None,
    wanted: Array | None = None,
) -> None:
    """Draw `values` from -limit to limit. Cells may be `faded`, and crossed where `unknown`.

    The `wanted` values are discs on the same scale, which stand out where a cell misses them.
    """
    limit, opacity = max(limit, 1e-12), None if faded is None else np.where(faded, FADED, 1.0)
    if opacity is not None and max(values.shape) > _MOST_PIXELS:
        values, opacity = values * opacity, None
    image = axes.imshow(
        np.ma.masked_invalid(_extremes(values)),
        cmap=colormaps["RdBu_r"].with_extremes(bad="#d9d9d9"),
        vmin=-limit,
        vmax=limit,
        alpha=opacity,
        interpolation="nearest",
        aspect="auto",
        extent=(-0.5, len(columns) - 0.5, len(rows) - 0.5, -0.5),
    )
    add_colour_bar(axes, image, (1.03, 0.08, 0.04, 0.84))
    set_title(axes, title)
    set_labels(axes, axes.get_xlabel(), axes.get_ylabel())
    for axis, labels in [(axes.xaxis, columns), (axes.yaxis, rows)]:
        ticks = np.unique(np.linspace(0, len(labels) - 1, _MOST_TICKS).round().astype(int))
        axis.set_ticks(ticks, [labels[tick] for tick in ticks], family="monospace")
        axis.set_tick_params(labelsize="small" if len(ticks) <= 8 else "x-small")
    axes.tick_params(axis="x", labelrotation=90 if len(columns) * len(columns[0]) > 20 else 0)
    peaks = np.abs(values if opacity is None else values * (opacity == 1)) > limit / 4
    if max(values.shape) > 2 * _MOST_TICKS and 0 < peaks.sum() <= 4 * _MOST_TICKS:
        # A few lone pixels are drawn large enough to see.
        down, across = np.nonzero(peaks)
        colours = image.to_rgba(values[peaks])
        axes.scatter(across, down, s=10, c=colours, marker="s", clip_on=False, zorder=3)
    if wanted is not None:
        down, across = np.nonzero(np.abs(wanted) > limit / 50)
        # Where the cells have their numbers, a disc keeps to the corner.
        shift, colours = 0.33 * (len(values) <= 4), image.to_rgba(wanted[down, across])
        rims = np.where(np.abs(values[down, across]) > 0.6 * limit, "white", "black").tolist()
        style: dict[str, Any] = {"edgecolors": rims, "linewidths": 0.7, "label": "target"}
        axes.scatter(across + shift, down - shift, s=30, c=colours, zorder=4, **style)
    if unknown is not None and unknown.any():
        _cross_out(axes, unknown)
    if max(values.shape) <= 4:
        for (row, column), value in np.ndenumerate(values):
            is_faded = faded is not None and faded[row, column]
            readable = "white" if abs(value) > 0.6 * limit else "black"
            colour = UNKNOWN_COLOUR if is_faded else readable
            # Adding 0 turns a rounded -0.0 into 0.0.
            text = "" if np.isnan(value) else f"{round(value, 3) + 0:.3f}"
            axes.text(column, row, text, ha="center", va="center", c=colour, size="small", zorder=5)


def _cross_out(axes: Axes, unknown: Array) -> None:
    if unknown.size > 64**2 or unknown.all():
        regions = [Rectangle((-0.5, -0.5), *unknown.shape[::-1])]
    else:
        regions = [Rectangle((x - 0.5, y - 0.5), 1, 1) for y, x in np.argwhere(unknown)]
    style: dict[str, Any] = {
        "facecolor": "none",
        "edgecolor": UNKNOWN_COLOUR,
        "linewidth": 0,
        "hatch": "//",
    }
    axes.add_collection(PatchCollection(regions, label="not measured", **style), autolim=False)
    axes.set_xlabel(f"{axes.get_xlabel()}\nhatched: not fixed by a measurement".strip())
