"""Closed-form sampling variances of the linear estimate of outcome counts.

The estimate is mu = sum_k means_k D_k, where a mean is an entry of `Averages.means` and D_k is its
dual operator. Means that were read from the same shots are correlated, which every formula here
includes. A site is one prepared or measured qubit or qudit.
"""

from collections.abc import Callable
from functools import lru_cache
from math import prod

import numpy as np

from .._core.kron import (
    KronMap,
    ProductOperators,
    entry_variances,
    outer_sum,
    part_variances_from_moments,
)
from .._core.linalg.blas import Array
from .._core.pooling import UNSEEN_SHOTS, Averages, Dataset, row_blocks
from .._core.scheme import Scheme
from .blocks import twirl_variance

# 1 MB for each of the arrays that a piece of the sum needs.
_PAIRS_AT_ONCE = 2**17


def functional_variance(dataset: Dataset, averages: Averages, coefficients: Array) -> float:
    """The variance of sum_k coefficients_k means_k, for the first component.

    A shot of setting s with outcome o adds the score x_so. So the variance is
    sum_s N_s / (N_s - 1) sum_o n_so (x_so - mean_s)^2, which includes the correlation of Paulis
    that are read from the same shots, plus `UNSEEN_SHOTS` times the largest of those squares.
    """
    scheme, per_shot = dataset.scheme, averages.per_shot(coefficients)
    variance = widest = 0.0
    for rows in row_blocks(len(dataset.settings), scheme.num_outcomes):
        counts, shots = dataset.counts[0, rows], dataset.shots[rows]
        scores = dataset.scores(per_shot, rows)
        # A lone shot shows no spread about itself; any fixed centre errs on the safe side.
        several = shots >= 2
        centres = np.where(several, (counts * scores).sum(axis=1) / shots, scores.mean(axis=1))
        squares = (scores - centres[:, None]) ** 2
        variance += ((counts * squares).sum(axis=1) * shots / (shots - several)).sum()
        if len(dataset.counts) > 1:  # a shot of another component scores 0
            variance += (shots - counts.sum(axis=1)) @ centres**2
        widest = max(widest, squares.max())
    return float(variance + UNSEEN_SHOTS * widest)


def variance_of_twirls(
    dataset: Dataset, averages: Averages, coefficients: Array, twirls: Array
) -> float:
    """The same from the scatter of twirled counts (randomisations, rows, outcomes).

    A randomisation's influence is the sum of its shots' scores, less their setting's mean.
    """
    scores = dataset.scores(averages.per_shot(coefficients), slice(None))
    return float(scatter_of_twirls(twirls, twirl_shots(dataset, twirls), scores))


def scatter_of_twirls(twirls: Array, shots: Array, scores: Array) -> Array:
    """That variance, given each outcome's score. Several fits may stand before the rows' axis."""
    sums = np.einsum("j...o,...o->j...", twirls, scores)
    influences = sums - shots * sums.sum(axis=0) / np.maximum(shots.sum(axis=0), 1e-300)
    return twirl_variance((influences**2).sum(axis=0), np.count_nonzero(shots, axis=0))


def twirl_shots(dataset: Dataset, twirls: Array) -> Array:
    """(randomisations, rows). Another component's shots are not split, but all are of one size."""
    if len(dataset.counts) == 1:
        return twirls.sum(axis=2, dtype=float)
    return np.broadcast_to(dataset.shots / len(twirls), twirls.shape[:2])


def mean_variance(averages: Averages, index: int) -> float:
    """The variance of one Pauli's average, which needs no raw counts.

    For the mean m of N shots it is (1 - m^2) / (N - 1), plus `UNSEEN_SHOTS` of the rarer sign.
    """
    mean, shots = abs(averages.means[0, index]), averages.mean_shots[index]
    spread = (1 - mean**2) / (shots - 1) if shots >= 2 else 1.0
    return float(spread + UNSEEN_SHOTS * ((1 + mean) / shots) ** 2)


def site_pairs(num_outcomes: int, pooled: bool, terms: Array) -> Array:
    """The pairs of one site's means that share shots, and whose `terms` (means, d^2) overlap.

    The result (4, pairs) has the indices of the left mean, of the right one, of the mean whose
    shots they share, and of the mean of their product.
    """

    def share_shots(left: int, right: int) -> bool:
        if pooled:  # mean 0 is the identity, which every setting measures
            return left == right or left * right == 0
        return left // num_outcomes == right // num_outcomes

    return np.transpose(
        [
            (left, right, max(left, right), abs(left - right) if pooled else left)
            for left, right in np.ndindex(len(terms), len(terms))
            if share_shots(left, right) and np.any(terms[left] * terms[right])
        ]
    )


class _Pairs:
    """The pairs of means that share shots and meet in some term of a linear estimate.

    Averages of P and Q that share N shots have the covariance N (<PQ> - <P><Q>) / (N_P N_Q). For
    two outcomes of one setting, <PQ> is 0. Only a few pairs a site matter, so a sum over them takes
    far fewer steps than the square of the number of means.
    """

    def __init__(self, scheme: Scheme, site_terms: list[Array]) -> None:
        outcomes = [site.num_outcomes for site in scheme.sites]
        self.by_site = list(map(site_pairs, outcomes, scheme.site_is_pooled, site_terms))
        self.terms = [
            (terms[left], terms[right])
            for terms, (left, right, _, _) in zip(site_terms, self.by_site, strict=True)
        ]
        # The sites from `split` on are summed as one array, and those before it in a loop.
        self.split = 0
        while prod(pairs.shape[1] for pairs in self.by_site[self.split :]) > _PAIRS_AT_ONCE:
            self.split += 1
        places = zip(self.by_site, scheme.mean_places, strict=True)
        self._offsets = [pairs * place for pairs, place in places]
        inner = self._offsets[self.split :]
        self._inner = np.array([outer_sum([site[role] for site in inner]) for role in range(4)])

    def total(
        self,
        averages: Averages,
        inner: Callable[[Array], Array],
        outer: Callable[[int, Array], Array],
        unbiased: bool = False,
    ) -> Array:
        """Contract the covariances: the last sites at once by `inner`, the others by `outer`.

        With `unbiased`, a covariance has Bessel's correction, N / (N - 1) for a single mean.
        """
        means, shots = averages.means[0], averages.mean_shots

        def from_site(site: int, offsets: Array) -> Array:
            if site < self.split:
                blocks = [from_site(site + 1, offsets + pair) for pair in self._offsets[site].T]
                return outer(site, np.array(blocks))
            left, right, both, product = self._inner + offsets[:, None]
            weights = shots[both] / (shots[left] * shots[right])
            joint = means[product] if averages.scheme.pooled else means[left] * (left == right)
            return inner((joint - means[left] * means[right]) * weights / (1 - unbiased * weights))

        return from_site(0, np.zeros(4, np.intp))


def count_entry_variances(averages: Averages) -> tuple[Array, Array]:
    """Variances (d, d) of the real and imaginary parts of the linear estimate.

    They follow from two moments of each entry's error z: the averages of |z|^2 and of z^2.
    """
    pairs = _Pairs(averages.scheme, averages.scheme.site_duals)
    terms = [np.array([left * right.conj(), left * right]) for left, right in pairs.terms]
    maps = [ProductOperators([site[kind] for site in terms[pairs.split :]]) for kind in (0, 1)]

    def inner(covariances: Array) -> Array:
        return np.array([each.combine(covariances[None])[0] for each in maps])

    def outer(site: int, blocks: Array) -> Array:
        dim = blocks.shape[-1] * terms[site].shape[-1]
        return np.einsum("kpij,pkab->kiajb", terms[site], blocks).reshape(2, dim, dim)

    moments = pairs.total(averages, inner, outer)
    return with_entry_floors(part_variances_from_moments(*moments), averages)


@lru_cache(maxsize=4)
def _pauli_pairs(scheme: Scheme) -> tuple[_Pairs, list[Array], KronMap]:
    pairs = _Pairs(scheme, scheme.site_terms)
    terms = [(left * right).T for left, right in pairs.terms]
    return pairs, terms, KronMap(terms[pairs.split :])


def num_mean_pairs(scheme: Scheme) -> int:
    """The steps of `count_term_variances`: 4 for a Pauli site, or 10 under an uneven readout."""
    return prod(pairs.shape[1] for pairs in _pauli_pairs(scheme)[0].by_site)


def count_term_variances(averages: Averages) -> Array:
    """Unbiased variances (d^2,) of the linear estimate's terms."""
    pairs, terms, inner = _pauli_pairs(averages.scheme)
    return pairs.total(
        averages,
        lambda covariances: inner.apply(covariances[None])[0],
        lambda site, blocks: (terms[site] @ blocks).ravel(),
        unbiased=True,
    )


def with_entry_floors(observed: tuple[Array, Array], averages: Averages) -> tuple[Array, Array]:
    """Raise each variance to the unseen shots' share of what a maximally mixed output gives."""
    scheme, shots = averages.scheme, averages.mean_shots
    usual_shots = np.median(averages.setting_shots[averages.setting_shots > 0])
    share = min(1.0, 4 * UNSEEN_SHOTS / usual_shots)
    mixed = share / np.where(shots > 0, shots, np.inf)
    if scheme.pooled:  # a Pauli varies as 1 / shots, and the identity not at all
        mixed.reshape(-1, 4 ** len(scheme.measured))[:, 0] = 0
    else:
        mixed /= scheme.num_outcomes
    floors = entry_variances(scheme.site_duals, mixed)
    return np.maximum(observed[0], floors[0]), np.maximum(observed[1], floors[1])
