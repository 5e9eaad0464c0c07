"""Eigenvalues and Pauli expectations."""

import numpy as np
from matplotlib.axes import Axes

from .._numerics.blas import Array

_FIT_COLOUR, _OTHER_COLOUR = "#0f62fe", "#ff832b"


def draw_eigenvalues(axes: Axes, before: Array, after: Array, method: str) -> None:
    ranks, size = np.arange(1, len(after) + 1), 7 if len(after) <= 32 else 4
    axes.axhline(0, color="grey", linewidth=0.8)
    axes.plot(
        ranks, before, "o", c=_OTHER_COLOUR, mfc="none", ms=size + 2, label="before projection"
    )
    axes.plot(ranks, after, "o", c=_FIT_COLOUR, ms=size - 2, label=f"after ({method})")
    if len(after) > 4:  # the small eigenvalues are where the projection acts
        axes.set_yscale("symlog", linthresh=0.01)
        axes.yaxis.set_major_formatter("{x:g}")
        axes.set_ylim(2 * min(before[-1], -0.005), 2 * max(before[0], after[0]))
    axes.locator_params(axis="x", integer=True)
    axes.set(title="Eigenvalues", xlabel="rank")
    axes.legend()


def draw_paulis(
    axes: Axes, labels: list[str], measured: Array, errors: list[float], wanted: Array | None
) -> None:
    places, width = np.arange(len(labels)), 0.8 if wanted is None else 0.4
    axes.bar(
        places - (0.4 - width / 2),
        measured,
        width,
        yerr=errors,
        color=_FIT_COLOUR,
        capsize=2,
        label="measured",
    )
    if wanted is not None:
        axes.bar(places + 0.2, wanted, width, color=_OTHER_COLOUR, label="target")
        axes.legend(loc="upper right", ncols=2)
    axes.axhline(0, color="grey", linewidth=0.8)
    axes.margins(y=0.2)
    axes.set_xticks(
        places, labels, rotation=90 if len(labels[0]) > 1 else 0, family="monospace", size=9
    )
    axes.set_title("Largest Pauli expectations")
