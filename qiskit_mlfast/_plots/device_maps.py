"""A figure of pairs of qubits: on the device's graph, or qubit against qubit.

Both take `pairs` of indices into `names`, and their (value, low, high). `ceiling` is the largest
value of a measure of entanglement, and None for any other figure.
"""

from typing import Any

import numpy as np
from matplotlib import colormaps, rcParams
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.collections import LineCollection
from matplotlib.colors import Normalize
from scipy.sparse.csgraph import connected_components, shortest_path

from .._core.linalg.blas import Array
from .canvas import UNKNOWN_COLOUR, add_colour_bar, ink, set_labels

# Edges of fewer points leave no room for the qubits' names, or for their own numbers.
_SHORTEST_NAMED, _SHORTEST_LABELLED = 15, 38
_MOST_TICKS = 12


def _colour_scale(axes: Axes, numbers: Array, ceiling: float | None) -> ScalarMappable:
    known = numbers[np.isfinite(numbers)]
    limits = (0, ceiling) if ceiling else (known.min(initial=1), known.max(initial=1))
    colours = colormaps[rcParams["image.cmap"]].with_extremes(bad="#e8e8e8")
    scale = ScalarMappable(Normalize(*limits), colours)
    add_colour_bar(axes, scale, (1.03, 0.15, 0.03, 0.7))
    return scale


def _points_at_distances(distances: Array) -> Array:
    """Points (count, 2) in the plane with about these distances d_ij.

    Classical scaling gives the start. Majorisation then lowers the stress
    sum w_ij (|x_i - x_j| - d_ij)^2, where w_ij = d_ij^-3 lets near neighbours count most.
    """
    centred = np.eye(len(distances)) - 1 / len(distances)
    values, vectors = np.linalg.eigh(-centred @ distances**2 @ centred / 2)
    points = vectors[:, :-3:-1] * np.sqrt(np.maximum(values[:-3:-1], 1e-4))
    weights = np.where(distances > 0, np.maximum(distances, 1) ** -3.0, 0)
    inverse = np.linalg.pinv(np.diag(weights.sum(axis=1)) - weights)
    for _ in range(200):
        ratios = weights * distances / (np.linalg.norm(points[:, None] - points, axis=2) + 1e-9)
        points = inverse @ (np.diag(ratios.sum(axis=1)) - ratios) @ points
    return points - points.min(axis=0)


def _layout(pairs: Array, count: int) -> Array:
    """Each connected part on its own, in rows."""
    linked = np.zeros((count, count))
    linked[tuple(pairs.T)] = 1
    distances = shortest_path(linked, directed=False)
    _, parts = connected_components(linked, directed=False)
    points, corner, top = np.zeros((count, 2)), np.zeros(2), 0.0
    for part in np.argsort(-np.bincount(parts), kind="stable"):
        members = np.flatnonzero(parts == part)
        points[members] = corner + _points_at_distances(distances[np.ix_(members, members)])
        top, corner[0] = max(top, points[members, 1].max()), points[members, 0].max() + 1
        if corner[0] > 1.1 * count**0.5:
            corner = np.array([0, top + 1])
    return points


def _label_edge(axes: Axes, line: Array, text: str) -> None:
    """Along the edge and beside it, so that its colours stay in view."""
    angle = (np.degrees(np.arctan2(*(line[1] - line[0])[::-1])) + 90) % 180 - 90
    offset = 6 * np.array([-np.sin(np.radians(angle)), np.cos(np.radians(angle))])
    style: dict[str, Any] = {
        "ha": "center",
        "va": "bottom",
        "rotation_mode": "anchor",
        "size": "x-small",
    }
    axes.annotate(
        text, line.mean(axis=0), tuple(offset), textcoords="offset points", rotation=angle, **style
    )


def draw_graph(
    axes: Axes, pairs: Array, numbers: Array, names: list[str], ceiling: float | None, interval: str
) -> None:
    """Each pair as an edge in its value's colour, around a core in that of its lower end."""
    points, scale = _layout(pairs, len(names)), _colour_scale(axes, numbers, ceiling)
    # The length of an edge on the page, in points, sets the size of everything else.
    room = 72 * np.array(axes.bbox.size) / axes.figure.dpi
    length = float((room / (np.ptp(points, axis=0) + 0.7)).min())
    lines, size = points[pairs], min(length / 30, 0.8)
    shown = numbers[:, 1] > 0 if ceiling else np.isfinite(numbers[:, 0])
    for column, width in [(0, 13 * size), (1, 4 * size)]:
        colours = scale.to_rgba(numbers[shown, column])
        axes.add_collection(LineCollection(list(lines[shown]), colors=colours, linewidths=width))
    axes.add_collection(LineCollection(list(lines[~shown]), colors=UNKNOWN_COLOUR, linestyles=":"))
    is_named, is_roomy = length > _SHORTEST_NAMED, length > 22
    axes.scatter(
        points[:, 0],
        points[:, 1],
        s=max(19.5 * size, 11 * is_named) ** 2,
        c=[rcParams["axes.facecolor"]],
        edgecolors=ink(),
        linewidths=0.6 if is_roomy else 0.3,
        clip_on=False,
        zorder=3,
    )
    for (x, y), name in zip(points, names, strict=True) if is_named else ():
        axes.text(x, y, name, ha="center", va="center", size="small" if is_roomy else "x-small")
    if length > _SHORTEST_LABELLED:
        for line, (value, low, high) in zip(lines, numbers, strict=True):
            _label_edge(axes, line, f"{value:.3f}\n{low:.2f}\u2013{high:.2f}")
    axes.set(xticks=[], yticks=[], frame_on=False)
    axes.set_aspect("equal", "datalim")
    axes.margins(0.35 / (np.ptp(points, axis=0).max() + 0.1))
    dotted = "; dotted: not shown to be entangled" if ceiling else ""
    set_labels(axes, f"edge: value; its core: lower end of the {interval}{dotted}")


def draw_pair_map(
    axes: Axes, pairs: Array, numbers: Array, names: list[str], ceiling: float | None, interval: str
) -> None:
    """Qubit against qubit, with the values above the diagonal and their lower ends below."""
    cells, (first, second) = np.full((len(names),) * 2, np.nan), np.sort(pairs, axis=1).T
    cells[first, second], cells[second, first] = numbers[:, 0], numbers[:, 1]
    scale = _colour_scale(axes, numbers[:, :2], ceiling)
    axes.imshow(cells, scale.cmap, Normalize(*scale.get_clim()), interpolation="nearest")
    ticks = range(0, len(names), -(-len(names) // _MOST_TICKS))
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_ticks(ticks, [names[tick] for tick in ticks])
    set_labels(
        axes, f"qubit\nabove the diagonal: value; below: lower end of the {interval}", "qubit"
    )
