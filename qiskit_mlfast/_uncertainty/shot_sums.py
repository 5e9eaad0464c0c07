"""The variance of a sum over shots: of the shots themselves, the calibrations, and the blocks.

A shot with the score x, among the N shots of a term of mean m and weight w, pulls the sum by
w (x - m) / N. Terms may share shots, so each shot's pulls are added before they are squared, which
gives the terms' covariance. A block's influence is the sum of its shots' pulls, as the module
`blocks` describes.
"""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import chdtrc

from .._core.linalg.blas import Array
from .._core.pooling import UNSEEN_SHOTS
from .._data.readout.calibration import Calibration
from .._estimators.shot_sums import PauliShots, Sample, Sum, Term
from .blocks import (
    CLEAR_LEVEL,
    INFLUENCE_STEP,
    Comparison,
    Scatter,
    compare_values,
    farthest_pair,
    scatter_of_blocks,
    scatter_variance,
    twirl_variance,
)
from .readout_variance import added_slopes, calibration_variance


def _unbiased_pulls(term: Term) -> Array:
    """Each entry's pull, scaled so that their squares give an unbiased variance.

    A lone shot shows no spread about itself, so it is measured from zero.
    """
    if (total := term.sample.total) < 2:
        return term.scores
    return (term.scores - term.mean) / (total * (total - 1)) ** 0.5


def _shot_variance(term: Term) -> float:
    """That of the mean, if the shots are independent."""
    return term.sample.mean(_unbiased_pulls(term) ** 2) * term.sample.total


def _pulls_by_record(term: Term) -> Array:
    return term.sample.by_record(term.scores - term.mean) / term.sample.total


def _twirl_squares(source: PauliShots, records: Array, pulls: Array) -> Array:
    """For each setting of these records, the two arguments of `twirl_variance`: (2, settings)."""
    setting_of = np.unique(source.setting_of[records], return_inverse=True)[1]
    shots, twirl_of = source.outcomes.totals[records], source.twirl_of[records]
    means = np.bincount(setting_of, pulls) / np.maximum(np.bincount(setting_of, shots), 1e-9)
    shape = len(means), twirl_of.max() + 2  # the first column has the records that are not twirled
    cells = np.ravel_multi_index((setting_of, twirl_of + 1), shape)
    influences, are_present = (
        np.bincount(cells, each, shape[0] * shape[1]).reshape(shape)[:, 1:]
        for each in (pulls - shots * means[setting_of], None)
    )
    return np.array([(influences**2).sum(axis=1), np.count_nonzero(are_present, axis=1)])


def variance_of_means(terms: Sequence[tuple[float, Term]]) -> float:
    """That of a weighted sum of mean scores, each on shots of its own.

    It is shot noise, or the scatter of the randomisations of a twirled run if that is more.
    """
    of_shots = sum(weight**2 * _shot_variance(term) for weight, term in terms)
    if not terms or not (source := terms[0][1].sample.source).is_twirled:
        return of_shots
    squares = [_twirl_squares(source, t.sample.records, w * _pulls_by_record(t)) for w, t in terms]
    return max(of_shots, float(twirl_variance(*np.hstack(squares))))


class _Blocks(NamedTuple):
    """The blocks' shots of one term."""

    name: str
    records: Array  # one of each block
    shots: Array
    means: Array  # of their scores' excess over the term's mean
    variances: Array  # of those


def _blocks(term: Term) -> _Blocks:
    """A few shots may show too little spread, so each block has at least that of the term."""
    sample, source, deviations = term.sample, term.sample.source, term.scores - term.mean
    _, first, block_of = np.unique(source.block_of[sample.records], True, True)
    shots, excess, squares = (
        np.bincount(block_of, sample.by_record(deviations**power)) for power in range(3)
    )
    sizes, records = np.maximum(shots, 1e-9), sample.records[first]
    spreads = np.maximum(squares / sizes - (excess / sizes) ** 2, squares.sum() / sample.total)
    spreads *= max(variance_of_means([(1, term)]) / max(_shot_variance(term), 1e-300), 1)
    variances = spreads / sizes + UNSEEN_SHOTS * (term.reach / sizes) ** 2
    numbers = source.calibration_of[sample.records]
    read = np.bincount(numbers, source.outcomes.totals[sample.records])
    # A calibration that all the blocks share moves them alike.
    for number in np.flatnonzero(read) if np.count_nonzero(read) > 1 else ():
        if (calibration := source.calibrations[number]) and calibration in term.slopes:
            slopes = {calibration: term.slopes[calibration] * sample.total / read[number]}
            variances[numbers[first] == number] += calibration_variance(slopes)
    return _Blocks(sample.name, records, shots, excess / sizes, variances)


def _calibration_influences(slopes: dict[Calibration, Array]) -> Iterable[tuple[str, float]]:
    for calibration, slope in slopes.items():
        for name in calibration.rounds or ():
            lighter = calibration.reweighted({name: 1 - INFLUENCE_STEP})
            yield name, (slope * (calibration.matrices - lighter.matrices)).sum() / INFLUENCE_STEP


class SumNoise:
    """The noise of a sum, gathered a term at a time, since thousands would not fit in memory."""

    def __init__(self, source: PauliShots) -> None:
        self._source = source
        self._has_blocks = len(source.blocks) > 1 or source.is_twirled
        self._first: Term | None = None  # a lone term needs no array of all the entries
        self._pulls: Array | None = None
        self._by_record, self._uses = np.zeros((2, len(source.block_of) * self._has_blocks))
        self._blocks: list[_Blocks] = []
        self._slopes: dict[Calibration, Array] = {}
        self.unseen_pull = 0.0  # that of one shot with an outcome that never occurred

    def add(self, weight: float, term: Term) -> None:
        slopes = {calibration: weight * slope for calibration, slope in term.slopes.items()}
        term = Term(term.sample, weight * term.scores, slopes, abs(weight) * term.reach)
        self._slopes = added_slopes([self._slopes, slopes])
        self.unseen_pull = max(self.unseen_pull, term.reach / term.sample.total)
        if self._first is None:
            self._first = term
        else:
            if self._pulls is None:
                self._pulls = np.zeros(len(self._source.outcomes.counts))
                self._pulls[self._first.sample.entries] = _unbiased_pulls(self._first)
            self._pulls[term.sample.entries] += _unbiased_pulls(term)
        if self._has_blocks:
            self._by_record[term.sample.records] += _pulls_by_record(term)
            self._uses[term.sample.records] += 1
        if len(self._source.blocks) > 1:
            self._blocks.append(_blocks(term))

    def variance(self, confidence: float) -> tuple[float, Scatter | None]:
        """That of the sum, and the finding that its blocks disagree, if they do."""
        if self._first is None:
            return 0.0, None
        source, records = self._source, np.flatnonzero(self._uses)
        if self._pulls is None:
            variance = _shot_variance(self._first)
        else:
            variance = float(np.einsum("i,i,i", source.outcomes.counts, self._pulls, self._pulls))
        if source.is_twirled:
            squares = _twirl_squares(source, records, self._by_record[records])
            variance = max(variance, float(twirl_variance(*squares)))
        variance += UNSEEN_SHOTS * self.unseen_pull**2 + calibration_variance(self._slopes)
        if (count := len(used := np.unique(source.block_of[records]))) < 2:
            return variance, None
        influences = np.bincount(source.block_of, self._by_record, len(source.blocks))
        for name, influence in _calibration_influences(self._slopes):
            if name in source.blocks:
                influences[source.blocks.index(name)] += influence
        squares = influences[used] @ influences[used]
        # Rounds are of one size, so the figure's own scatter has a known law.
        rounds = count * source.has_rounds
        chance = float(chdtrc(count - 1, count * squares / max(variance, 1e-300))) if rounds else 1
        scatter = self._disagreement(chance, rounds)
        if rounds or scatter:
            variance = max(variance, float(scatter_variance(squares, count, confidence)))
        return variance, scatter

    def _disagreement(self, chance_of_figure: float, rounds: int) -> Scatter | None:
        """Whether the blocks differ in some term's mean score, or in the whole figure."""
        term_of = np.arange(len(self._blocks)).repeat([len(each.shots) for each in self._blocks])
        means, variances = np.hstack([(each.means, each.variances) for each in self._blocks])
        comparison = compare_values(means, variances, term_of)
        if self._uses.max() > 1:
            comparison = Comparison.of_chances(comparison.chances)
        if (chance := min(float(comparison.chance), chance_of_figure)) >= CLEAR_LEVEL:
            return None
        worst = self._blocks[comparison.worst]
        records = worst.records[farthest_pair(worst.means, worst.shots)]
        return scatter_of_blocks(chance, worst.name, list(map(self._source.place, records)), rounds)


def _joined_terms(total: Sum) -> list[Term]:
    """Terms of one sample have their weighted scores added, and count as one."""
    joined: dict[Sample, Term] = {}
    for weight, (sample, scores, slopes, reach) in total.terms:
        before = joined.get(sample) or Term(sample, np.zeros(len(scores)), {}, 0.0)
        slopes = added_slopes([before.slopes, {each: weight * s for each, s in slopes.items()}])
        reach = before.reach + abs(weight) * reach
        joined[sample] = Term(sample, before.scores + weight * scores, slopes, reach)
    return list(joined.values())


def sum_variance(total: Sum, confidence: float) -> tuple[float, Scatter | None]:
    """The variance of `total.value`, and the finding that its blocks disagree, if they do."""
    if not (terms := _joined_terms(total)):
        return total.other_variance, None
    noise = SumNoise(terms[0].sample.source)
    for term in terms:
        noise.add(1.0, term)
    variance, scatter = noise.variance(confidence)
    return variance + total.other_variance, scatter
