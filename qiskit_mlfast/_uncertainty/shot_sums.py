"""The variance of a sum over shots: of the shots themselves, a calibration, and the rounds."""

import numpy as np
from scipy.special import chdtrc

from .._core.linalg.blas import Array
from .._core.pooling import UNSEEN_SHOTS
from .._data.readout.calibration import Calibration
from .._estimators.shot_sums import Sample, Sum
from .blocks import scatter_variance
from .readout_variance import column_variance

_DRIFT_LEVEL = 1e-3


def sum_variance(
    total: Sum, calibration: Calibration | None, confidence: float
) -> tuple[float, bool]:
    """The variance of `total.value`, and whether the rounds differ by more than shot noise.

    Terms of one setting share its shots, and so their scores are added first. A round's influence
    is the sum of its shots' excess over their settings' means, as `blocks` describes.
    """
    by_sample: dict[Sample, Array] = {}
    reaches: dict[Sample, float] = {}
    for weight, (sample, scores, _, reach) in total.terms:
        by_sample[sample] = by_sample.get(sample, 0) + weight * scores
        reaches[sample] = reaches.get(sample, 0) + abs(weight) * reach / sample.total
    variance = sum(sample.variance(scores) for sample, scores in by_sample.items())
    variance += UNSEEN_SHOTS * max(reaches.values()) ** 2
    influences: dict[str | None, float] = {}
    for sample, scores in by_sample.items():
        names, lengths = zip(*sample.rounds, strict=True)
        excess = sample.shots * (scores - sample.mean(scores)) / sample.total
        for name, part in zip(names, np.split(excess, np.cumsum(lengths)[:-1]), strict=True):
            influences[name] = influences.get(name, 0.0) + part.sum()
    if calibration is not None and calibration.shots is not None:
        slopes = np.asarray(sum(weight * term.slopes for weight, term in total.terms))
        variance += float(column_variance(slopes, calibration.columns, calibration.shots))
        for name in [name for name in calibration.rounds or () if name in influences]:
            change = calibration.matrices - calibration.reweighted({name: 0.99}).matrices
            influences[name] += (slopes * change).sum() / 0.01
    if (count := len(influences)) < 2:
        return variance + total.draw_variance, False
    squares = sum(each**2 for each in influences.values())
    drifts = chdtrc(count - 1, count * squares / variance) < _DRIFT_LEVEL
    scatter = scatter_variance(squares, count, confidence)
    return max(variance, scatter) + total.draw_variance, bool(drifts)
