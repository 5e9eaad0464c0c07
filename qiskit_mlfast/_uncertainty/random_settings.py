"""What a sum over settings that were drawn at random must allow for, and test."""

import numpy as np

from .._estimators.shot_sums import PauliShots
from .._reporting import warn

# Uniform letters are taken for uneven this seldom.
_LEVEL = 1e-4


def fewest_random_settings(width: int) -> int:
    """Fewer distinct ones say too little of their own spread, unless they are nearly all."""
    return min(10 * width, 3**width - 3 ** (width - 1) // 2)


def warn_unless_uniform(source: PauliShots, num_tests: int = 1) -> None:
    """Test the letters of each qubit, of all of them together, and of each pair.

    With the letters a as 0, 1, 2, the numbers exp(2 pi i a / 3) of one qubit, and those of a sum or
    a difference of two qubits' letters, have the mean 0. A sum S of them with the weights w then
    exceeds |S|^2 with about the chance exp(-|S|^2 / sum w^2). The distinct settings are weighed
    alike, and also by their shots, which show how often a small one was drawn.
    """
    first = np.unique(source.setting_of, return_index=True)[1]
    waves = np.exp(2j * np.pi / 3 * np.arange(3))[source.axes[:, first]]
    pairs = np.triu_indices(source.width, 1)
    largest = 0.0
    for weights in (np.ones(len(first)), np.bincount(source.setting_of, source.outcomes.totals)):
        weighted = waves * (weights / np.linalg.norm(weights))
        singles = weighted.sum(axis=1)
        joint = [(weighted @ other.T)[pairs] for other in (waves, waves.conj())]
        sums = np.concatenate([singles, [singles.sum() / source.width**0.5], *joint])
        largest = max(largest, float(np.abs(sums).max() ** 2))
    if 2 * len(sums) * num_tests * np.exp(-largest) < _LEVEL:
        warn(
            "the settings are plainly not uniformly random, so the result may be biased; draw "
            "each qubit's X, Y or Z with equal chances and on its own, as "
            "FastRandomizedMeasurements does"
        )
