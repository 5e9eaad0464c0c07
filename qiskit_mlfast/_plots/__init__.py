"""Arrays and tables into figures. They are built without pyplot, so any thread may draw one."""

import io
import os
from typing import Any

from matplotlib import rcParams, rcParamsDefault
from matplotlib.figure import Figure

from .._io.writing import replacing

COLUMN_INCHES = 8.6 / 2.54
_SCREEN_DPI = 150
_SINGLE_FILE_FORMATS = {"eps", "jpeg", "jpg", "pdf", "png", "ps", "svg", "tif", "tiff", "webp"}


class _NotebookFigure(Figure):
    """A figure that a notebook shows even if pyplot has never been imported."""

    def savefig(self, fname: Any, **options: Any) -> None:
        """As Matplotlib's, but a file is replaced whole or not at all."""
        name = os.fsdecode(fname) if isinstance(fname, str | os.PathLike) else ""
        kind = (options.get("format") or os.path.splitext(name)[1][1:]).lower()
        is_single = kind in _SINGLE_FILE_FORMATS and (kind != "svg" or rcParams["svg.image_inline"])
        can_replace = not os.path.exists(name) or (
            os.path.isfile(name) and os.access(name, os.W_OK)
        )
        if not (name and is_single and can_replace):
            super().savefig(fname, **options)
            return
        image, options["format"] = io.BytesIO(), kind
        super().savefig(image, **options)
        with replacing(name) as scratch:
            scratch.write_bytes(image.getvalue())

    def _repr_png_(self) -> bytes:
        image = io.BytesIO()
        self.savefig(image, format="png", dpi=max(self.dpi, _SCREEN_DPI))
        return image.getvalue()


def new_figure(aspect: float) -> Figure:
    """An empty figure so many times as high as wide: a journal's column, or the style's width."""
    width = rcParams["figure.figsize"][0]
    if rcParams["figure.figsize"] == rcParamsDefault["figure.figsize"]:
        width = COLUMN_INCHES
    return _NotebookFigure(figsize=(width, aspect * width), layout="constrained")
