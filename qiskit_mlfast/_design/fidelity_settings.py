"""Choose the settings of a direct fidelity from its target, before any shot is taken.

The fidelity of rho with a pure target is F = sum_P <P> Tr(rho P) / d, where <P> is the target's
expectation of the Pauli P (Flammia and Liu, arXiv:1104.4695; da Silva, Landon-Cardinal and Poulin,
arXiv:1104.3835). It is sampled in one of three ways:

- For a stabiliser state, F is the mean of Tr(rho g) over its group, which is drawn uniformly. If
  one setting measures a large subgroup, that part is measured in full. It is called the stratum.
- For a vector, Paulis are drawn by their weight <P>^2 / d, and F is the mean of Tr(rho P) / <P>.
- Or whole settings are drawn uniformly, and F is the mean of the shots' `shadow_scores`.

Each `Design` forecasts its variance, from the shots and from the draws, for a fidelity of one half.
"""

import hashlib
from dataclasses import replace
from itertools import product

import numpy as np

from .._core.linalg.blas import Array
from .._core.pauli_weights import draw_by_weight, outcome_chances, shadow_scores
from .._core.stabilizers import AXIS_BITS, StabilizerGroup, all_bit_strings
from .._data.fidelity_design import Design, pauli_bits, pauli_labels, setting_of

USUAL_SETTINGS = 100
# A stratum gets half its weight in circuits. For a GHZ state under local noise, the best allotment
# (Neyman's) gives Z from a quarter to a third of the shots.
_STRATUM_CIRCUITS = 0.5
# The two ways to sample a vector are compared on so many trial draws, at so many shots a setting.
_TRIAL_PAULIS, _TRIAL_SETTINGS, _TRIAL_SHOTS = 64, 16, 1000
# How far a real state's terms depart from a common multiple of the target's, in their square.
_UNEVENNESS = 0.02
# Uniform draws show their own spread only if no few of them carry the sum. That takes so many times
# the variance of the target's own values in them.
_DRAWS_PER_SPREAD = 20


def choose_settings(target: StabilizerGroup | Array, most: int, seed: int | None) -> Design:
    """At most so many circuits for a stabiliser group or a state vector."""
    rng = np.random.default_rng(seed)
    if isinstance(target, StabilizerGroup):
        return _for_group(target, most, rng)
    return _for_vector(target, most, rng)


def _digest(*arrays: Array) -> str:
    return hashlib.sha256(b"".join(each.tobytes() for each in arrays)).hexdigest()[:16]


def _for_group(group: StabilizerGroup, most: int, rng: np.random.Generator) -> Design:
    """Uniform draws from the group, less any subgroup that one setting measures."""
    width, stratum, outcomes = group.num_qubits, "", []
    flips = np.eye(width, dtype=bool)  # without a stratum, only the identity is left out
    if richest := group.richest_setting():
        axes, outcome_bits = richest
        stratum, flips = pauli_labels(AXIS_BITS[axes][None])[0], group.flips(axes)
        outcomes = ["".join(map(str, row[::-1])) for row in outcome_bits.astype(int).tolist()]
    share = 1 / len(outcomes) if stratum else 0.0
    stratum_circuits = max(round(most * share * _STRATUM_CIRCUITS), 1) if stratum else 0
    num_outside = 2**width - (2**width // len(outcomes) if stratum else 1)
    room = most - stratum_circuits

    def outside_stratum(chosen: Array) -> Array:
        """Those choices of generators whose product flips a bit of the stratum's setting."""
        return chosen[(chosen.astype(np.float32) @ flips.astype(np.float32) % 2).any(axis=1)]

    chosen, repeats = np.zeros((0, width), bool), 1
    if 0 < num_outside <= room:  # every element fits, perhaps several times
        chosen, repeats = outside_stratum(all_bit_strings(width)), room // num_outside
        if stratum:  # which keeps its proportion to the circuits that are used
            stratum_circuits = max(round(stratum_circuits * repeats * num_outside / room), 1)
    while len(chosen) < min(num_outside, room):
        more = outside_stratum(rng.random((room, width)) < 0.5)
        chosen = np.vstack([chosen, more])[:room]
    drawn = group.products(chosen)
    draws, is_exhaustive = pauli_labels(drawn.paulis), num_outside <= len(chosen)
    sampled = (1 - share) ** 2 / max(len(draws), 1)
    return Design(
        target=_digest(group.paulis, group.is_negative),
        circuits=_interleaved([stratum] * stratum_circuits, list(map(setting_of, draws)) * repeats),
        stratum=stratum,
        outcomes=outcomes,
        draws=draws,
        expectations=(1.0 - 2 * drawn.is_negative).tolist(),
        vector=None,
        is_exhaustive=is_exhaustive,
        # With a mean of one half, a hit or miss has the variance 1/4, and a sign 3/4.
        shot_variance=share**2 * 0.25 / max(stratum_circuits, 1) + sampled * 0.75 / repeats,
        # A group's terms decay alike, so they are less uneven than a vector's.
        draw_variance=0.0 if is_exhaustive else sampled * _UNEVENNESS / 10,
    )


def _interleaved(first: list[str], second: list[str]) -> list[str]:
    """Both lists through each other, so that a drift meets them alike."""
    places = [
        (k / len(labels), label) for labels in (first, second) for k, label in enumerate(labels)
    ]
    return [label for _, label in sorted(places, key=lambda pair: pair[0])]


def _by_weight(vector: Array, count: int, rng: np.random.Generator) -> Design:
    """Paulis drawn by weight. A shot's sign over <P> has the variance 1 / <P>^2 - 1/4."""
    paulis, values = draw_by_weight(vector, count, rng)
    draws = pauli_labels(paulis)
    return Design(
        target="",
        circuits=list(map(setting_of, draws)),
        stratum="",
        outcomes=[],
        draws=draws,
        expectations=values.tolist(),
        vector=None,
        is_exhaustive=False,
        shot_variance=float(np.mean(values**-2 - 0.25)) / count,
        draw_variance=_UNEVENNESS / count,
    )


def _uniform_spreads(vector: Array, rng: np.random.Generator) -> tuple[float, float]:
    """The variance of a shot's score within a uniform setting, and that of the settings' means."""
    width, within, means = len(vector).bit_length() - 1, [], []
    for axes in rng.integers(3, size=(_TRIAL_SETTINGS, width)):
        chances = outcome_chances(vector, axes)
        scores = shadow_scores(chances)
        noisy = (chances + 1 / len(vector)) / 2  # half the target and half white noise
        within.append(noisy @ scores**2 - (noisy @ scores) ** 2)
        means.append(chances @ scores)
    return float(np.mean(within)), float(np.mean((np.array(means) - 1) ** 2))


def typical_terms(target: StabilizerGroup | Array) -> tuple[Array, Array]:
    """Some of the target's Paulis (count, qubits, 2), drawn by weight, and their expectations."""
    rng = np.random.default_rng(0)
    if not isinstance(target, StabilizerGroup):
        return draw_by_weight(target, _TRIAL_PAULIS * (4 if len(target) < 2**15 else 1), rng)
    chosen = rng.random((4 * _TRIAL_PAULIS, len(target.paulis))) < 0.5
    paulis = target.products(chosen[chosen.any(axis=1)]).paulis
    return paulis, np.ones(len(paulis))


def fewest_uniform_settings(paulis: Array, expectations: Array) -> float:
    """How many distinct ones support the target that has these `typical_terms`.

    The variance of the draws falls to nothing as they come to hold all the 3^n settings.
    """
    alone, of_pairs = _spreads_from_rare_settings(paulis, expectations)
    needed = _DRAWS_PER_SPREAD * (alone + of_pairs / 3)  # a pair's terms are seen elsewhere too
    return needed / (1 + needed / 3.0 ** paulis.shape[1])


def _spreads_from_rare_settings(paulis: Array, expectations: Array) -> tuple[float, float]:
    """The variance of the uniform settings' means, from single Paulis by weight and from pairs.

    A few uniform draws miss the rare settings that carry a GHZ state's coherence. Two Paulis that
    share a setting add 3^(their common qubits) to the mean square, times both their weights.
    """
    letters = paulis @ np.array([1, 2])
    both = (letters[:, None] > 0) & (letters > 0)
    share_a_setting = ~(both & (letters[:, None] != letters)).any(axis=2)
    terms = 3.0 ** both.sum(axis=2) * share_a_setting
    alone = np.mean(terms.diagonal() * np.square(expectations)) / 2.0 ** paulis.shape[1]
    return alone, max(terms[~np.eye(len(terms), dtype=bool)].mean() - 1, 0.0)


def _for_vector(vector: Array, most: int, rng: np.random.Generator) -> Design:
    """Every setting if they are few, and else uniform ones or Paulis by weight, as is better."""
    width = len(vector).bit_length() - 1
    digest = _digest(
        np.abs(outcome_chances(vector, np.arange(width) % 3)).round(6), np.abs(vector).round(6)
    )
    trials = np.random.default_rng(0)  # so that the choice does not depend on the draws
    within, between = _uniform_spreads(vector, trials)

    def whole_settings(labels: list[str], *, draw_variance: float | None) -> Design:
        """Without a variance of the draws, the labels are all that there are."""
        return Design(
            target=digest,
            circuits=labels,
            stratum="",
            outcomes=[],
            draws=labels,
            expectations=[],
            vector=vector,
            is_exhaustive=draw_variance is None,
            shot_variance=within / len(labels),
            draw_variance=draw_variance or 0.0,
        )

    if 3**width <= most:
        return whole_settings(list(map("".join, product("ZXY", repeat=width))), draw_variance=None)
    trial = _by_weight(vector, _TRIAL_PAULIS, trials)
    paulis, expectations = pauli_bits(trial.draws), np.array(trial.expectations)
    between = max(between, *_spreads_from_rare_settings(paulis, expectations))
    by_weight = trial.expected_error(_TRIAL_SHOTS) ** 2 * _TRIAL_PAULIS
    if (
        between > most / _DRAWS_PER_SPREAD
        or within / _TRIAL_SHOTS + between * _UNEVENNESS > by_weight
    ):
        return replace(_by_weight(vector, most, rng), target=digest)
    labels = pauli_labels(AXIS_BITS[rng.integers(3, size=(most, width))])
    return whole_settings(labels, draw_variance=between * _UNEVENNESS / most)
