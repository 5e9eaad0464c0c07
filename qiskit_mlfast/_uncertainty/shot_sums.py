"""The variance of a sum over shots: of the shots themselves, the calibrations, and the blocks."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import chdtrc

from .._core.linalg.blas import Array
from .._core.pooling import UNSEEN_SHOTS
from .._data.readout.calibration import Calibration
from .._estimators.shot_sums import Record, Sample, Sum, Term
from .blocks import (
    CLEAR_LEVEL,
    INFLUENCE_STEP,
    Scatter,
    compare_values,
    farthest_pair,
    scatter_of_blocks,
    scatter_variance,
    twirl_variance,
)
from .readout_variance import added_slopes, calibration_variance


def variance_of_means(terms: Sequence[tuple[float, Term]]) -> float:
    """That of a weighted sum of mean scores, each on shots of its own.

    It is shot noise, or the scatter of the randomisations of a twirled run if that is more.
    """
    of_shots, squares, counts = 0.0, np.zeros(len(terms)), np.zeros(len(terms))
    for index, (weight, term) in enumerate(terms):
        sample, twirls = term.sample, [each.twirl for each in term.sample.records]
        of_shots += weight**2 * sample.shot_variance(term.scores)
        if max(twirls) > 0:
            twirl_of = np.repeat(twirls, [len(each.outcomes.counts) for each in sample.records])
            excess = np.bincount(twirl_of + 1, sample.shots * (term.scores - term.mean))[1:]
            squares[index] = excess @ excess * (weight / sample.total) ** 2
            counts[index] = len(set(twirls) - {-1})
    return max(of_shots, float(twirl_variance(squares, counts)))


def _joined_terms(total: Sum) -> list[Term]:
    """Terms of one setting share its shots, and so their weighted scores are added first."""
    joined: dict[Sample, Term] = {}
    for weight, (sample, scores, slopes, reach) in total.terms:
        before = joined.get(sample) or Term(sample, np.zeros(len(scores)), {}, 0.0)
        slopes = added_slopes([before.slopes, {each: weight * s for each, s in slopes.items()}])
        reach = before.reach + abs(weight) * reach
        joined[sample] = Term(sample, before.scores + weight * scores, slopes, reach)
    return list(joined.values())


class _Block(NamedTuple):
    """One block's shots of one setting."""

    record: Record  # one of them
    shots: float
    excess: float  # the sum of their scores' excess over the setting's mean
    variance: float  # of their mean score


def _blocks(term: Term) -> list[_Block]:
    """A few shots may show too little spread, so each block has at least that of the setting."""
    sample = term.sample
    by_name = {record.block: record for record in sample.records}
    numbers = {name: number for number, name in enumerate(by_name)}
    lengths = [len(record.outcomes.counts) for record in sample.records]
    block_of = np.repeat([numbers[record.block] for record in sample.records], lengths)
    deviations = term.scores - term.mean
    shots, excess, squares = (
        np.bincount(block_of, sample.shots * deviations**power, len(by_name)) for power in range(3)
    )
    sizes = np.maximum(shots, 1e-9)
    spreads = np.maximum(squares / sizes - (excess / sizes) ** 2, squares.sum() / sample.total)
    spreads *= max(
        variance_of_means([(1, term)]) / max(sample.shot_variance(term.scores), 1e-300), 1
    )
    variances = spreads / sizes + UNSEEN_SHOTS * (term.reach / sizes) ** 2
    read: dict[Calibration | None, float] = {}
    for record in sample.records:
        read[record.calibration] = read.get(record.calibration, 0) + record.outcomes.totals[0]
    for number, record in enumerate(by_name.values() if len(read) > 1 else ()):
        if (own := record.calibration) and own in term.slopes:  # a shared one moves all alike
            slopes = term.slopes[own] * sample.total / read[own]
            variances[number] += calibration_variance({own: slopes})
    return list(map(_Block, by_name.values(), shots, excess, variances))


def _disagreement(
    by_sample: dict[Sample, list[_Block]], chance_of_figure: float, rounds: int
) -> Scatter | None:
    """Whether the blocks differ in some setting's mean score, or in the whole figure."""
    blocks = [block for of_sample in by_sample.values() for block in of_sample]
    sample_of = np.arange(len(by_sample)).repeat(list(map(len, by_sample.values())))
    shots, excess, variances = np.transpose([block[1:] for block in blocks])
    means = excess / np.maximum(shots, 1e-9)
    comparison = compare_values(means, variances, sample_of)
    if (chance := min(float(comparison.chance), chance_of_figure)) >= CLEAR_LEVEL:
        return None
    worst = np.flatnonzero(sample_of == comparison.worst)
    records = (blocks[worst[index]].record for index in farthest_pair(means[worst], shots[worst]))
    places = [record.place or f"round {record.block}" for record in records]
    return scatter_of_blocks(chance, list(by_sample)[comparison.worst].name, places, rounds)


def _calibration_influences(slopes: dict[Calibration, Array]) -> Iterable[tuple[str, float]]:
    for calibration, slope in slopes.items():
        for name in calibration.rounds or ():
            lighter = calibration.reweighted({name: 1 - INFLUENCE_STEP})
            yield name, (slope * (calibration.matrices - lighter.matrices)).sum() / INFLUENCE_STEP


def sum_variance(total: Sum, confidence: float) -> tuple[float, Scatter | None]:
    """The variance of `total.value`, and the finding that its blocks disagree, if they do.

    A block's influence is the sum of its shots' excess over their settings' means, as the module
    `blocks` describes.
    """
    terms = _joined_terms(total)
    slopes = added_slopes(term.slopes for term in terms)
    variance = variance_of_means([(1, term) for term in terms])
    variance += UNSEEN_SHOTS * max(term.reach / term.sample.total for term in terms) ** 2
    variance += calibration_variance(slopes)
    records = [record for term in terms for record in term.sample.records]
    if len(influences := dict.fromkeys((record.block for record in records), 0.0)) < 2:
        return variance + total.draw_variance, None
    by_sample = {term.sample: _blocks(term) for term in terms}
    for sample, blocks in by_sample.items():
        for block in blocks:
            influences[block.record.block] += block.excess / sample.total
    for name, influence in _calibration_influences(slopes):
        if name in influences:
            influences[name] += influence
    count, squares = len(influences), sum(each**2 for each in influences.values())
    # Rounds are of one size, so the figure's own scatter has a known law.
    rounds = 0 if records[0].place else count
    chance = float(chdtrc(count - 1, count * squares / variance)) if rounds else 1.0
    scatter = _disagreement(by_sample, chance, rounds)
    if rounds or scatter:
        variance = max(variance, scatter_variance(squares, count, confidence))
    return variance + total.draw_variance, scatter
