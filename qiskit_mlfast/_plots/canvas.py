"""Where a plot is drawn: in the user's axes, or in a figure of its own."""

from typing import Any

from matplotlib.axes import Axes

from . import new_figure

FIT_COLOUR, OTHER_COLOUR, UNKNOWN_COLOUR = "#0f62fe", "#ff832b", "#8d8d8d"
# How strongly a difference within its noise is drawn.
FADED = 0.25


def _cleared(axes: Axes) -> Axes:
    axes.set_axis_off()
    return axes


def one_panel(axes: Axes | None, size: tuple[float, float], in_3d: bool) -> Any:
    """Axes of the kind that a plot needs. Flat ones become the frame of a 3-D plot."""
    if axes is None:
        return new_figure(*size).add_subplot(projection="3d" if in_3d else None)
    if (axes.name == "3d") == in_3d:
        return axes
    if not in_3d:
        raise ValueError("this kind of plot is flat; pass axes without projection='3d'")
    return _cleared(axes).inset_axes((0, 0, 1, 1), projection="3d")


def many_panels(axes: Axes | None, size: tuple[float, float], rows: int, columns: int) -> list[Any]:
    """A grid of flat axes, row by row."""
    if axes is None:
        return list(new_figure(*size).subplots(rows, columns, squeeze=False).flat)
    frame = _cleared(one_panel(axes, size, False))
    return [
        frame.inset_axes(((column + 0.1) / columns, (row + 0.15) / rows, 0.7 / columns, 0.7 / rows))
        for row in reversed(range(rows))
        for column in range(columns)
    ]
