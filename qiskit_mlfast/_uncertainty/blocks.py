"""Blocks of shots that share their errors: whether they agree, and what their scatter adds.

A block is a round of an experiment, or one repeat of the settings: a day, a file, or a run in a
table. The estimate is of the state averaged over the blocks. The influence D_j of block j is the
slope of a figure against that block's weight, which is found by counting the block a little less.
This is the infinitesimal jackknife. For k equal blocks, D_j is the block's own figure less the
mean, over k, and the figure's variance is k / (k - 1) sum_j D_j^2.

Rounds are run for the sake of that variance, and so it always counts. Two or three repeats give it
so roughly that it counts only if they clearly disagree. The randomisations of a twirled run are
blocks too. They are meant to differ, so their scatter takes the place of shot noise.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple, TypeVar

import numpy as np
from scipy.special import chdtrc, gammaincc, kl_div

from .._core.linalg.blas import Array
from .._core.pooling import row_blocks, student_factor
from .._reporting import printable, warn

# Blocks that agree are taken to disagree this seldom. `benchmarks.pooling` counts.
CLEAR_LEVEL = 1e-3
# The share of a block that is taken away to find its influence, by a finite difference.
INFLUENCE_STEP = 0.01
# An outcome that occurred less often than this cannot show a clear difference on its own.
_FEWEST_COMPARED = 30
_CELLS_AT_ONCE = 2**18
_TINY = 1e-300

_Squares = TypeVar("_Squares", float, Array)


def scatter_variance(squares: _Squares, blocks: int, confidence: float) -> _Squares:
    """The variance that a normal interval needs, given sum_j D_j^2."""
    return squares * blocks / (blocks - 1) * student_factor(blocks - 1, confidence)


def twirl_variance(squares: Array, counts: Array) -> Array:
    """The variance from the randomisations of several settings, each of which draws its own.

    A setting with k of them has v = k / (k - 1) sum_j D_j^2, and `squares` (..., settings) are
    those sums. Student's factor takes Satterthwaite's degrees of freedom,
    (sum v)^2 / sum (v^2 / (k - 1)).
    """
    freedom = np.maximum(counts - 1, 1)
    variances = squares * counts / freedom * (counts > 1)
    total = variances.sum(axis=-1)
    shares = variances / np.maximum(total, _TINY)[..., None]
    return total * student_factor(1 / np.maximum((shares**2 / freedom).sum(axis=-1), 1e-9), 0.95)


class Comparison(NamedTuple):
    """How far the blocks differ. Each array has an entry for each setting, on its last axis."""

    chances: Array  # of so large a difference, if the blocks agree; NaN where there is only one
    # A statistic that adds up over the settings, and its moments if the blocks agree.
    statistic: Array
    mean: Array
    variance: Array

    @classmethod
    def joined(cls, parts: Sequence["Comparison"]) -> "Comparison":
        return cls(*(np.concatenate(field, axis=-1) for field in zip(*parts, strict=True)))

    @classmethod
    def of_chances(cls, chances: Array) -> "Comparison":
        """For settings whose errors are correlated, so that their statistics do not add up."""
        return cls(chances, *np.zeros((3, *chances.shape)))

    @property
    def worst(self) -> int:
        return int(np.nan_to_num(self.chances, nan=2).argmin())

    @property
    def chance(self) -> Array:
        """The p-value of all the settings together, from two tests by Bonferroni's rule.

        The worst setting, allowing for their number, shows one bad repeat. The sum over the
        settings, as a scaled chi-squared variable, shows a slight drift of them all.
        """
        tested = np.maximum(np.isfinite(self.chances).sum(axis=-1), 1)
        of_worst = tested * np.nan_to_num(self.chances, nan=1).min(axis=-1)
        mean = np.maximum(self.mean.sum(axis=-1), 1)
        variance = np.maximum(self.variance.sum(axis=-1), 2 * mean)
        of_sum = gammaincc(mean**2 / variance, self.statistic.sum(axis=-1) * mean / variance)
        return np.minimum(2 * np.minimum(of_worst, of_sum), 1)


def _chances(statistic: Array, freedom: Array) -> Array:
    return np.where(freedom > 0, chdtrc(np.maximum(freedom, 1), np.maximum(statistic, 0)), np.nan)


def compare_counts(counts: Array) -> Comparison:
    """Test whether counts (blocks, ..., settings, outcomes) have one distribution a setting.

    With k blocks of n_j shots, and c outcomes that occurred m_o times in all N shots, there are
    f = (k - 1)(c - 1) degrees of freedom. Pearson's statistic has the mean f N / (N - 1), and about
    the variance 2 f + (sum N / n_j - k^2 - 2k + 2)(sum N / m_o - c^2 - 2c + 2) / N (Haldane,
    Biometrika 31, 346). Far out in the tail it overrates a rare outcome in a small block, and the
    deviance overrates many sparse outcomes, so a single setting is judged by the lesser of the two.
    Where it has many outcomes, a change in one stands out more if that is set against all the rest.
    """
    counts = counts.astype(float)
    shots, totals = counts.sum(axis=-1), counts.sum(axis=0)
    size = np.maximum(shots.sum(axis=0), _TINY)
    expected = shots[..., None] * (totals / size[..., None])
    squares = ((counts - expected) ** 2 / np.maximum(expected, _TINY)).sum(axis=0)
    deviances = 2 * kl_div(counts, expected).sum(axis=0)
    pearson = squares.sum(axis=-1)

    def margin(sums: Array, axis: int) -> tuple[Array, Array]:
        number = np.count_nonzero(sums, axis=axis)
        inverses = (1 / np.where(sums > 0, np.maximum(sums, 1), np.inf)).sum(axis=axis)
        return np.maximum(number - 1, 0), np.maximum(size * inverses - (number + 1) ** 2 + 3, 0)

    (more_blocks, of_blocks), (more_outcomes, of_outcomes) = margin(shots, 0), margin(totals, -1)
    freedom = more_blocks * more_outcomes
    mean = freedom * size / np.maximum(size - 1, 1)
    variance = 2 * mean + (freedom > 0) * of_blocks * of_outcomes / np.maximum(size, 1)
    chances = _chances(np.minimum(pearson, deviances.sum(axis=-1)), freedom)
    of_others = 2 * kl_div(
        *((shots[..., None] - each).clip(_TINY) for each in (counts, expected))
    ).sum(axis=0)
    rest = np.maximum(1 - totals / size[..., None], 1e-12)
    is_common = (totals >= _FEWEST_COMPARED) & (more_outcomes > 1)[..., None]
    largest = (np.minimum(squares / rest, deviances + of_others) * is_common).max(axis=-1)
    of_one = is_common.sum(axis=-1) * _chances(largest, more_blocks)
    chances = np.where(
        is_common.any(axis=-1), (2 * np.minimum(chances, of_one)).clip(max=1), chances
    )
    return Comparison(chances, pearson, mean, variance)


def compare_tables(tables: Sequence[Array] | Array) -> Comparison:
    """`compare_counts` of each block's table (settings, outcomes), a few settings at a time."""
    settings, outcomes = tables[0].shape
    pieces = row_blocks(settings, len(tables) * outcomes, _CELLS_AT_ONCE)
    return Comparison.joined(
        [compare_counts(np.array([table[rows] for table in tables])) for rows in pieces]
    )


def dispersion(twirls: Array | None) -> Any:
    """At most how many times shot noise's variance a figure has, from the randomisations' counts.

    `twirls` is (randomisations, settings, outcomes), with any axis of several fits after the
    first. The bound puts all of a setting's excess of Pearson's statistic into one figure. Tests
    that assume shot noise divide the shots by it.
    """
    if twirls is None:
        return 1.0
    found = compare_tables(twirls.reshape(len(twirls), -1, twirls.shape[-1]))
    freedom = np.maximum(twirls.any(axis=-1).sum(axis=0) - 1, 1)
    excess = (found.statistic - found.mean).reshape(freedom.shape) / freedom
    return 1 + np.maximum(excess.max(axis=-1), 0)


def compare_clicks(counts: Array, expected: Array, setting_of: Array) -> Comparison:
    """The same for Poisson counts (records,), whose means were fitted setting by setting."""
    expected, freedom = np.maximum(expected, _TINY), np.bincount(setting_of) - 1.0
    pearson = np.bincount(setting_of, (counts - expected) ** 2 / expected)
    least = np.minimum(pearson, np.bincount(setting_of, 2 * kl_div(counts, expected)))
    freedom *= np.bincount(setting_of, counts) > 0
    return Comparison(_chances(least, freedom), least * (freedom > 0), freedom, 2.5 * freedom)


def compare_values(values: Array, variances: Array, setting_of: Array) -> Comparison:
    """The same for Gaussian values (records,), by chi-squared about their weighted means."""
    weights = 1 / np.where(variances > 0, variances, np.inf)
    sums = np.bincount(setting_of, weights * values)
    means = sums / np.maximum(np.bincount(setting_of, weights), _TINY)
    squares = np.bincount(setting_of, weights * (values - means[setting_of]) ** 2)
    freedom = np.maximum(np.bincount(setting_of, weights > 0) - 1, 0)
    return Comparison(_chances(squares, freedom), squares, freedom, 2 * freedom)


def farthest_pair(values: Array, weights: Array) -> list[int]:
    """Among values (blocks, ...), the one furthest from their mean, and the furthest from that."""
    values = values.reshape(len(values), -1)

    def furthest(centre: Array) -> int:
        return int((weights * ((values - centre) ** 2).sum(axis=1)).argmax())

    first = furthest(np.average(values, axis=0, weights=weights))
    return sorted([first, furthest(values[first])])


class Scatter(NamedTuple):
    """Data that scatters more than its noise allows, so that its error bars were widened."""

    chance: float
    message: str
    fails_fit_test: bool = False  # rounds are meant to be averaged, but repeats to be of one state
    level: float = CLEAR_LEVEL

    def warn(self, num_fits: int = 1) -> None:
        """Say so, unless one among this many fits could scatter so much by chance."""
        if self.chance * num_fits < self.level:
            warn(self.message)


def scatter_of_blocks(chance: float, setting: str, places: Sequence[str], rounds: int) -> Scatter:
    """The finding that blocks disagree, most of all these two of this setting.

    `rounds` is the number of the blocks if they are rounds, and otherwise 0.
    """
    worst = printable(f"({setting} in {' against '.join(places)})")
    if rounds:
        return Scatter(
            chance,
            f"the {rounds} rounds differ by more than shot noise, so the device drifted; the "
            "result is the average over the run, and its error bars include the scatter. "
            f"fit_many(by='round') shows the course of a tomography. One setting leads {worst}",
        )
    return Scatter(
        chance,
        f"the repeats of a setting disagree by more than their noise {worst}; the result is their "
        "average, and its error bars include the scatter. If they are of different states, fit "
        "each on its own or split them with fit_many(by=)",
        fails_fit_test=True,
    )
