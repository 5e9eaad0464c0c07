"""Arrays and tables into figures. They are built without pyplot, so any thread may draw one."""

import io

from matplotlib.figure import Figure


class _NotebookFigure(Figure):
    """A figure that a notebook shows even if pyplot has never been imported."""

    def _repr_png_(self) -> bytes:
        image = io.BytesIO()
        self.savefig(image, format="png")
        return image.getvalue()


def new_figure(width: float, height: float) -> Figure:
    """An empty figure of this size in inches."""
    return _NotebookFigure(figsize=(width, height), layout="constrained")
