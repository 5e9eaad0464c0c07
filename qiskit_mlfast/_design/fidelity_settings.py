"""Choose the settings of a direct fidelity from its target, before any shot is taken.

Flammia and Liu, arXiv:1104.4695; da Silva, Landon-Cardinal and Poulin, arXiv:1104.3835.
"""

import hashlib
from dataclasses import replace
from itertools import product

import numpy as np

from .._core.linalg.blas import Array
from .._core.pauli_weights import draw_by_weight, outcome_chances, shadow_scores
from .._core.stabilizers import AXIS_BITS, StabilizerGroup, all_bit_strings
from .._data.fidelity_design import Design, pauli_bits, pauli_labels, setting_of

# A stratum gets half its weight in circuits. For a GHZ state under local noise, the best allotment
# (Neyman's) gives Z from a quarter to a third of the shots.
_STRATUM_CIRCUITS = 0.5
# The two ways to sample a vector are compared on so many trial draws, at so many shots a setting.
_TRIAL_PAULIS, _TRIAL_SETTINGS, _TRIAL_SHOTS = 64, 16, 1000
# How far a real state's terms depart from a common multiple of the target's, in their square.
_UNEVENNESS = 0.02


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
    count, stratum, outcomes = group.num_qubits, "", []
    flips = np.eye(count, dtype=bool)  # without a stratum, only the identity is left out
    if richest := group.richest_setting():
        stratum, flips = pauli_labels(AXIS_BITS[richest[0]][None])[0], group.flips(richest[0])
        outcomes = ["".join(map(str, row[::-1])) for row in richest[1].astype(int).tolist()]
    share = 1 / len(outcomes) if stratum else 0.0
    own = max(round(most * share * _STRATUM_CIRCUITS), 1) if stratum else 0
    size = 2**count - (2**count // len(outcomes) if stratum else 1)

    def outside_stratum(chosen: Array) -> Array:
        return chosen[(chosen.astype(np.float32) @ flips.astype(np.float32) % 2).any(axis=1)]

    chosen, repeats = np.zeros((0, count), bool), 1
    if size and size <= most - own:
        chosen, repeats = outside_stratum(all_bit_strings(count)), (most - own) // size
        own = max(round(own * repeats * size / (most - own)), 1) if stratum else 0
    while size and len(chosen) < min(size, most - own):
        more = outside_stratum(rng.random((most - own, count)) < 0.5)
        chosen = np.vstack([chosen, more])[: most - own]
    drawn = group.products(chosen)
    draws, is_exhaustive = pauli_labels(drawn.paulis), size <= len(chosen)
    sampled = (1 - share) ** 2 / max(len(draws), 1)
    return Design(
        _digest(group.paulis, group.is_negative),
        _spread([stratum] * own, list(map(setting_of, draws)) * repeats),
        stratum,
        outcomes,
        draws,
        (1.0 - 2 * drawn.is_negative).tolist(),
        None,
        is_exhaustive,
        share**2 * 0.25 / max(own, 1) + sampled * 0.75 / repeats,
        0.0 if is_exhaustive else sampled * _UNEVENNESS / 10,  # a group's terms decay alike
    )


def _spread(first: list[str], second: list[str]) -> list[str]:
    """Both lists through each other, so that a drift meets them alike."""
    places = [(k / len(own), label) for own in (first, second) for k, label in enumerate(own)]
    return [label for _, label in sorted(places, key=lambda pair: pair[0])]


def _by_weight(vector: Array, count: int, rng: np.random.Generator) -> Design:
    paulis, values = draw_by_weight(vector, count, rng)
    draws = pauli_labels(paulis)
    variances = float(np.mean(values**-2 - 0.25)) / count, _UNEVENNESS / count
    circuits = list(map(setting_of, draws))
    return Design("", circuits, "", [], draws, values.tolist(), None, False, *variances)


def _uniform_spreads(vector: Array, rng: np.random.Generator) -> tuple[float, float]:
    """The variance of a shot's score within a uniform setting, and that of the settings' means."""
    width, within, means = len(vector).bit_length() - 1, [], []
    for axes in rng.integers(3, size=(_TRIAL_SETTINGS, width)):
        scores = shadow_scores(chances := outcome_chances(vector, axes))
        noisy = (chances + 1 / len(vector)) / 2
        within.append(noisy @ scores**2 - (noisy @ scores) ** 2)
        means.append(chances @ scores)
    return float(np.mean(within)), float(np.mean((np.array(means) - 1) ** 2))


def _spread_from_rare_settings(trial: Design) -> float:
    """The variance of the uniform settings' means, from Paulis that were drawn by weight.

    A few uniform draws miss the rare settings that carry a GHZ state's coherence. Two Paulis that
    share a setting add 3^(their common qubits) to the mean square, times both their weights.
    """
    letters = pauli_bits(trial.draws) @ np.array([1, 2])
    both = (letters[:, None] > 0) & (letters > 0)
    terms = 3.0 ** both.sum(axis=2) * ~(both & (letters[:, None] != letters)).any(axis=2)
    alone = np.mean(terms.diagonal() * np.square(trial.expectations)) / 2**trial.num_qubits
    return max(alone, terms[~np.eye(len(terms), dtype=bool)].mean() - 1)


def _for_vector(vector: Array, most: int, rng: np.random.Generator) -> Design:
    """Every setting if they are few, and else uniform ones or Paulis by weight, as is better."""
    width = len(vector).bit_length() - 1
    digest = _digest(
        np.abs(outcome_chances(vector, np.arange(width) % 3)).round(6), np.abs(vector).round(6)
    )
    trials = np.random.default_rng(0)  # so that the choice does not depend on the draws
    within, between = _uniform_spreads(vector, trials)
    if 3**width <= most:
        labels = list(map("".join, product("ZXY", repeat=width)))
        return Design(digest, labels, "", [], labels, [], vector, True, within / len(labels), 0.0)
    trial = _by_weight(vector, _TRIAL_PAULIS, trials)
    between = max(between, _spread_from_rare_settings(trial))
    by_weight = trial.expected_error(_TRIAL_SHOTS) ** 2 * _TRIAL_PAULIS
    # The draws show their own spread only if no few of them carry the sum.
    if between > most / 20 or within / _TRIAL_SHOTS + between * _UNEVENNESS > by_weight:
        return replace(_by_weight(vector, most, rng), target=digest)
    labels = pauli_labels(AXIS_BITS[rng.integers(3, size=(most, width))])
    variances = within / most, between * _UNEVENNESS / most
    return Design(digest, labels, "", [], labels, [], vector, False, *variances)
