"""A matrix as coloured cells."""

import numpy as np
from matplotlib.axes import Axes

from .._numerics.blas import Array

_MOST_TICKS = 16
_MOST_PIXELS = 128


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


def draw_heat_map(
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
