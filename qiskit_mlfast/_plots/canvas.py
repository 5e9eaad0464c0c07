"""Where a plot is drawn, and what all plots take from the user's Matplotlib style.

Text has the style's sizes, or sizes relative to those. Long lines wrap at the figure's edge.
"""

from typing import Any

from matplotlib import rcParams, rcParamsDefault
from matplotlib.axes import Axes
from matplotlib.font_manager import FontProperties

from . import new_figure

# Okabe and Ito's palette, whose colours stay apart under every common colour blindness.
_PALETTE = ("#0072b2", "#e69f00", "#009e73", "#d55e00", "#cc79a7", "#56b4e9", "#f0e442", "#555555")
UNKNOWN_COLOUR = "#8d8d8d"
# How strongly a difference within its noise is drawn.
FADED = 0.25


def colour(number: int) -> str:
    """One of the style's own cycle if it has set that, and else of a colour-blind-safe palette."""
    if rcParams["axes.prop_cycle"] == rcParamsDefault["axes.prop_cycle"]:
        return _PALETTE[number % len(_PALETTE)]
    return f"C{number}"


def ink() -> Any:
    """The colour of frames and error bars, which a dark style turns light."""
    return rcParams["text.color"]


def points(size: str) -> float:
    """A relative size of text, such as "small", under the present style."""
    return FontProperties(size=size).get_size_in_points()


def title_points() -> float:
    """So small that a fidelity and its error bar take one line of a column."""
    return 0.75 * points("medium")


def set_title(axes: Axes, text: str) -> None:
    """Above any legend that `legend_above` has put there."""
    axes.title.set(text=text, wrap=True, size=title_points())


def set_labels(axes: Axes, across: str | None = None, up: str | None = None) -> None:
    for axis, text in [(axes.xaxis, across), (axes.yaxis, up)]:
        if text is not None:
            axis.set_label_text(text, size="small", wrap=axis is axes.xaxis, parse_math=False)
    axes.tick_params(labelsize="small")


def legend_above(axes: Axes, columns: int, **options: Any) -> None:
    """Between the axes and their title, where it covers nothing."""
    style = {"frameon": False, "borderaxespad": 0.1, "borderpad": 0.1, "labelspacing": 0.2}
    style |= {"handlelength": 1.2, "handletextpad": 0.4, "columnspacing": 1.0}
    legend = axes.legend(
        loc="lower center",
        bbox_to_anchor=(0.5, 1),
        ncols=columns,
        fontsize="small",
        **style | options,
    )
    rows = -(-len(legend.texts) // columns) + bool(options.get("title"))
    axes.set_title(axes.get_title(), pad=rcParams["axes.titlepad"] + 1.25 * rows * points("small"))


def _cleared(axes: Axes) -> Axes:
    axes.set_axis_off()
    return axes


def one_panel(axes: Axes | None, aspect: float, in_3d: bool) -> Any:
    """Axes of the kind that a plot needs. Flat ones become the frame of a 3-D plot."""
    if axes is None:
        return new_figure(aspect).add_subplot(projection="3d" if in_3d else None)
    if (axes.name == "3d") == in_3d:
        return axes
    if not in_3d:
        raise ValueError("this kind of plot is flat; pass axes without projection='3d'")
    return _cleared(axes).inset_axes((0, 0, 1, 1), projection="3d")


def many_panels(axes: Axes | None, aspect: float, count: int) -> list[Any]:
    """Flat axes one above the other, each of about this aspect. Wide axes get two columns."""
    if axes is None:
        return list(new_figure(aspect * count + 0.15).subplots(count, squeeze=False).flat)
    frame = _cleared(one_panel(axes, aspect, False))
    columns = min(count, 1 + (frame.bbox.width > 0.9 * frame.bbox.height))
    rows = count // columns
    return [
        frame.inset_axes(((column + 0.1) / columns, (row + 0.2) / rows, 0.7 / columns, 0.62 / rows))
        for row in reversed(range(rows))
        for column in range(columns)
    ]


def add_colour_bar(axes: Axes, scale: Any, place: tuple[float, ...], **options: Any) -> Any:
    bar = axes.figure.colorbar(scale, cax=axes.inset_axes(place), **options)  # type: ignore[arg-type]
    bar.ax.tick_params(labelsize="small")
    bar.ax.yaxis.label.set_fontsize("small")
    return bar
