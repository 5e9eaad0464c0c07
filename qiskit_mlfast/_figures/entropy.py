"""The purity from random settings with its interval, and the Renyi entropy from any purity."""

import numpy as np

from .._core.pooling import UNSEEN_SHOTS
from .._estimators.random_purity import random_purity
from .._estimators.shot_sums import PauliShots, Sum
from .._uncertainty.blocks import scatter_variance
from .._uncertainty.random_settings import fewest_random_settings
from .._uncertainty.shot_sums import sum_variance, variance_of_means
from .._uncertainty.uncertainty import IMPOSSIBLE_BARS
from .intervals import Interval, at_most_one, normal_quantile, with_growing_variance
from .merit import IMPOSSIBLE, WIDENED
from .sum_figures import Figure

# The setting that suits a product state of k qubits adds 2^k over the number of settings to its
# purity. With fewer settings than this share of 2^k, such rare ones leave no honest interval.
_LEAST_SHARE = 0.25


def purity_figure(source: PauliShots, lack: str, confidence: float) -> Figure:
    """That of all the source's qubits. `lack` says why it has no interval, if it has none.

    The variance is the jackknife's. Leaving out single shots shows their noise, and leaving out
    whole settings shows that of the draw too, which counts by the share of the 3^k settings that
    were not drawn. A few rare settings may carry much of a purity, so that a low value comes with a
    low variance. So the upper end lets the variance grow with the purity, and allows for terms
    that were never seen. Those are bounded: one more qubit at most doubles a purity.
    """
    if (found := random_purity(source, not lack)) is None:
        return Figure(Interval(np.nan, note="too few shots: no two of them share a setting"))
    value, count, least = found.value, len(found.by_setting), 0.5**source.width
    undrawn = 1 - count / 3**source.width
    needed = max(fewest_random_settings(source.width), int(_LEAST_SHARE * 2**source.width))
    if not lack and undrawn and count < needed:
        lack = (
            f"too few settings for an interval: {count:,} distinct ones, of the {needed:,} needed"
        )
    if lack:
        return Figure(Interval(value, note=lack))
    variance, scatter = sum_variance(Sum(0.0, terms := [(1.0, found.by_shot)]), confidence)
    of_settings = scatter_variance(count * float(found.by_setting.var()), count, confidence)
    of_draw = undrawn * max(of_settings - variance_of_means(terms), 0.0)
    error, bars = (variance + of_draw) ** 0.5, normal_quantile(confidence)
    size = max(value, least, bars * error)
    unseen = undrawn * UNSEEN_SHOTS * min(found.largest_term, size / 2) ** 2
    slope = (variance + of_draw) / size
    ends = least + with_growing_variance(
        np.array([value - least]), slope, unseen + slope * least, bars
    )
    ends[0, 1] = max(value - bars * error, min(value, least))
    if value - 1 > IMPOSSIBLE_BARS * (error**2 + unseen) ** 0.5 + 1e-9:
        return Figure(Interval._make([*ends[0].tolist(), IMPOSSIBLE]), error, scatter)
    row = Interval._make([*at_most_one(ends)[0].tolist(), WIDENED * bool(scatter)])
    return Figure(row, error, scatter)


def entropy_figure(purity: Figure, dim: int) -> Figure:
    """Renyi's of order 2, -log2 Tr rho^2, in bits. No state has more than log2 of its dimension."""
    (value, low, high, note), error, _ = purity
    ends = 0.0 - np.log2([high, np.maximum(low, value if 0 < value < 1 / dim else 1 / dim)])
    if not value > 0:
        note = note or "the purity reads as zero or less"
        return Figure(Interval(np.nan, float(ends[0]), float(ends[1]), note))
    row = Interval(0.0 - float(np.log2(value)), float(ends[0]), float(ends[1]), note)
    return Figure(row, error / value / np.log(2))
