"""Arrays and tables into figures. They are built without pyplot, so any thread may draw one."""

import io
import os
from typing import Any

from matplotlib import rcParams
from matplotlib.figure import Figure

from .._io.writing import replacing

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
        self.savefig(image, format="png")
        return image.getvalue()


def new_figure(width: float, height: float) -> Figure:
    """An empty figure of this size in inches."""
    return _NotebookFigure(figsize=(width, height), layout="constrained")
