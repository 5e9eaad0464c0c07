"""Closed-form sampling variances of the linear estimate."""

from math import prod
from typing import NamedTuple

import numpy as np

from .blas import Array
from .kron import ProductOperators, outer_sum, place_values
from .pooling import Averages, Dataset, row_blocks

# A rare error that was never seen still adds variance. Allowing for two such shots is
# Agresti and Coull's remedy, which keeps a binomial 95% interval above 93%.
UNSEEN_SHOTS = 2
_PAIRS_AT_ONCE = 2**17


def functional_variance(dataset: Dataset, averages: Averages, coefficients: Array) -> float:
    """The variance of sum_k coefficients_k means_k, for a single component.

    Each shot adds a score that depends on its setting and outcome, so the variance is a sum of
    multinomial variances. That includes the correlation of Paulis read from the same shots.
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
        widest = max(widest, squares.max())
    return float(variance + UNSEEN_SHOTS * widest)


def slot_variance(averages: Averages, slot: int) -> float:
    """The variance of one Pauli's average, which needs no raw counts."""
    mean, shots = abs(averages.means[0, slot]), averages.slot_shots[slot]
    spread = (1 - mean**2) / (shots - 1) if shots >= 2 else 1.0
    return float(spread + UNSEEN_SHOTS * ((1 + mean) / shots) ** 2)


def entry_variances(duals: list[Array], variances: Array) -> tuple[Array, Array]:
    """Variances of the real and imaginary parts of sum_k x_k D_k, for independent real x_k."""
    modulus = ProductOperators([np.abs(stack) ** 2 for stack in duals]).combine(variances[None])
    square = ProductOperators([stack**2 for stack in duals]).combine(variances[None])
    return _split_parts(modulus[0], square[0])


def _split_parts(modulus: Array, square: Array) -> tuple[Array, Array]:
    """E[Re(z)^2] and E[Im(z)^2] from E[|z|^2] and E[z^2]."""
    return (modulus + square).real / 2, (modulus - square).real / 2


class _Pairs(NamedTuple):
    """The pairs of one site's slots that share shots and meet in some matrix entry."""

    slots: Array  # (4, pairs): left, right, the slot that holds both, and their product
    terms: Array  # (2, pairs, d, d): D_left conj(D_right) and D_left D_right, entry by entry


def _site_pairs(duals: Array, pooled: bool) -> _Pairs:
    quadruples = [
        (left, right, max(left, right), abs(left - right) if pooled else left)
        for left in range(len(duals))
        for right in range(len(duals))
        if left == right or (pooled and left * right == 0)
        if np.any(duals[left] * duals[right])
    ]
    slots = np.array(quadruples).T
    left_duals, right_duals = duals[slots[0]], duals[slots[1]]
    return _Pairs(slots, np.array([left_duals * right_duals.conj(), left_duals * right_duals]))


def pooled_entry_variances(averages: Averages) -> tuple[Array, Array]:
    """Variances of the real and imaginary parts of the linear estimate of a pooled scheme.

    Averages of P and Q that share N shots have the covariance N (<PQ> - <P><Q>) / (N_P N_Q).
    With ideal readout only six pairs a qubit matter, so the sum takes O(6^n) steps.
    """
    scheme, means, shots = averages.scheme, averages.means[0], averages.slot_shots
    pairs = [
        _site_pairs(*site) for site in zip(scheme.site_duals, scheme.site_is_pooled, strict=True)
    ]
    places = place_values(scheme.slot_shape)
    split = 0
    while prod(site.slots.shape[1] for site in pairs[split:]) > _PAIRS_AT_ONCE:
        split += 1
    inner = range(split, len(pairs))
    inner_slots = np.array(
        [outer_sum([pairs[site].slots[role] * places[site] for site in inner]) for role in range(4)]
    )
    inner_terms = [ProductOperators([pairs[site].terms[kind] for site in inner]) for kind in (0, 1)]

    def moments(site: int, offsets: Array) -> Array:
        if site == split:
            left, right, both, product = inner_slots + offsets[:, None]
            covariance = means[product] - means[left] * means[right]
            covariance *= shots[both] / (shots[left] * shots[right])
            return np.array([terms.combine(covariance[None])[0] for terms in inner_terms])
        blocks = np.array(
            [moments(site + 1, offsets + places[site] * s) for s in pairs[site].slots.T]
        )
        dim = blocks.shape[-1] * pairs[site].terms.shape[-1]
        return np.einsum("kpij,pkab->kiajb", pairs[site].terms, blocks).reshape(2, dim, dim)

    observed = _split_parts(*moments(0, np.zeros(4, np.intp)))
    return with_entry_floors(observed, averages)


def with_entry_floors(observed: tuple[Array, Array], averages: Averages) -> tuple[Array, Array]:
    """Raise each variance to the unseen shots' share of what a maximally mixed output gives."""
    scheme, shots = averages.scheme, averages.slot_shots
    share = min(1.0, 4 * UNSEEN_SHOTS / np.median(averages.setting_shots))
    mixed = (share / shots).reshape(-1, 4 ** len(scheme.measured))
    mixed[:, 0] = 0
    floors = entry_variances(scheme.site_duals, mixed.ravel())
    return np.maximum(observed[0], floors[0]), np.maximum(observed[1], floors[1])
