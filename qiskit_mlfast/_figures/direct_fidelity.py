"""The fidelity with a pure target as a sum over shots, for each way to come by the settings.

For a target psi of dimension d, the fidelity is linear in the state, and needs no fit:

    F = <psi|rho|psi> = sum_P <P>_psi <P>_rho / d,

over all Paulis P. `designed_fidelity` takes settings that were drawn for this target,
`unplanned_fidelity` takes any that measure all its terms, and `randomized_fidelity` takes those
that were drawn uniformly. Each gives F as a `Sum` of averages over shots, from which its error bar
follows.
"""

from collections.abc import Sequence
from typing import cast

import numpy as np

from .._core.linalg.blas import Array
from .._core.pauli_weights import on_each_qubit, outcome_chances, shadow_scores, walsh_transform
from .._core.stabilizers import StabilizerGroup
from .._data.fidelity_design import (
    FEWEST_SETTINGS,
    MOST_VECTOR_QUBITS,
    Design,
    axes_of,
    pauli_bits,
    setting_of,
)
from .._estimators.shot_sums import PauliShots, Scorer, Sum, Term, weighted_sum
from .._reporting import warn
from .._uncertainty.blocks import scatter_variance
from .._uncertainty.shot_sums import variance_of_means
from .pure_targets import PureTarget, as_vector

NO_SAMPLE = (
    "settings that were not drawn for this target are no random sample, so there is no "
    "estimate; measure the rest or resume the run, or plan a FastDirectFidelity with this target. "
    "If they were drawn uniformly at random, pass randomized=True"
)


class MissingTermsError(ValueError):
    def __init__(self, detail: str = "") -> None:
        super().__init__(
            f"terms of the target are missing, {detail}{', ' * bool(detail)}and {NO_SAMPLE}"
        )


def _sampled(
    draws: Sequence[tuple[float, float, Term]], floor: float, share: float, confidence: float | None
) -> Sum:
    """The sampled part of F, (1 - share) R, from each draw's (factor, ideal value, term).

    A draw gives y = factor x mean - floor, and the target itself would give m = ideal - floor. The
    ratio R = sum y / sum m leaves out the part of their spread that the target explains, and the
    residuals y - R m show the rest (Cochran, Sampling Techniques, chapter 6). Without a
    `confidence`, the draws are all that there are to draw.
    """
    factors, ideals, terms = zip(*draws, strict=True)
    found = np.array(factors) * [term.mean for term in terms] - floor
    ideal = np.array(ideals) - floor
    weight, count = (1 - share) / ideal.sum(), len(draws)
    weighted = [(weight * factor, term) for factor, term in zip(factors, terms, strict=True)]
    if confidence is None:
        return Sum(-weight * floor * count, weighted)
    residuals = weight * (found - found.sum() / ideal.sum() * ideal)
    spread = scatter_variance(residuals @ residuals, count, confidence)
    # The residuals hold each draw's shot noise, which `Sum` counts for itself.
    of_shots = variance_of_means(weighted)
    return Sum(-weight * floor * count, weighted, max(spread - of_shots, 0.0))


def designed_fidelity(shots: PauliShots, design: Design, confidence: float) -> Sum:
    """F = s K + (1 - s) R, from the settings that a design drew. Missing ones are left out.

    The part of weight s = design.share is not sampled. If the design has a stratum, K is the
    population of the target's outcomes in that setting. Otherwise that part is the identity, and K
    = 1.

    If Paulis were drawn, R is the average of <P>_rho / <P>_psi over them. If whole settings were
    drawn, R is the sum of their mean `shadow_scores` over the sum that the target would give, with
    the identity's 1 / d taken off each.
    """
    present = {setting.label: setting for setting in shots.settings()}
    wanted: dict[str, list[int]] = {design.stratum: []} if design.stratum else {}
    for place, draw in enumerate(design.draws):
        wanted.setdefault(setting_of(draw), []).append(place)
    absent = wanted.keys() - present.keys()
    count = sum(len(places) for label, places in wanted.items() if label not in absent)
    if absent and (design.is_exhaustive or design.stratum in absent or count < FEWEST_SETTINGS - 1):
        raise ValueError(
            f"{len(absent)} of the {len(wanted)} settings are missing, and the rest cannot stand "
            "for them; pass all the run's jobs, or resume it"
        )
    if absent:
        warn(f"{len(absent)} of the {len(wanted)} settings are missing; the rest were used")
    known, draws = Sum(design.share, []), []
    for label in [label for label in wanted if label not in absent]:
        scorer = Scorer.of_setting(shots, present[label])
        if label == design.stratum:
            known = Sum(0.0, [(design.share, scorer.population(design.outcomes))])
        for place in wanted[label]:
            if design.vector is None:
                qubits = pauli_bits([design.draws[place]])[0].any(axis=1)
                draws.append((1 / design.expectations[place], 1.0, scorer.parity(qubits)))
            else:
                chances = outcome_chances(design.vector, axes_of(label))
                scores = shadow_scores(chances)
                draws.append((1.0, float(chances @ scores), scorer.tabulated(scores)))
    floor = 0.0 if design.vector is None else design.share  # what the identity adds to each score
    if not draws:
        return known
    sampled = _sampled(draws, floor, design.share, None if design.is_exhaustive else confidence)
    return weighted_sum([1, 1], [known, sampled])


def randomized_fidelity(shots: PauliShots, vector: Array, confidence: float) -> Sum:
    """The same as for a design of whole settings. Each counts in proportion to its shots.

    The scores are taken less the target's mean in their setting, which gives F - 1. A lone shot's
    noise is then measured from that mean.
    """
    identity, draws = 1 / len(vector), []
    for setting in shots.settings():
        chances = outcome_chances(vector, axes_of(setting.label))
        ideal = float(chances @ (scores := shadow_scores(chances)))
        term = Scorer.of_setting(shots, setting).tabulated(scores - ideal)
        draws.append((term.sample.total, term.sample.total * (ideal - identity), term))
    sampled = _sampled(draws, 0.0, identity, confidence)
    # If rare settings were not drawn, the target's own sum falls short. Their terms are the widest,
    # and so have decayed by more than the rest, which the spread of the draws cannot show.
    shots_in_all, ideal_sum = np.sum([draw[:2] for draw in draws], axis=0)
    shortfall = max(1 - ideal_sum / shots_in_all / (1 - identity), 0.0)
    return Sum(1.0, sampled.terms, sampled.other_variance + (shortfall * sampled.value / 2) ** 2)


def measures_all(source: PauliShots, paulis: Array) -> bool:
    """Whether some setting measures each of these Paulis (count, qubits, 2)."""
    for flips, phases in paulis.transpose(0, 2, 1):
        qubits = np.flatnonzero(flips | phases)
        if not len(source.measuring(qubits, (flips * (1 + phases))[qubits])):
            return False
    return True


def pooled_fidelity(source: PauliShots, vector: Array) -> Sum:
    """<psi|mu|psi> without mu: each Pauli is averaged over all the shots that measure it.

    A setting measures a Pauli P_z for each subset z of the qubits. The N_z shots on that Pauli are
    those of the settings that agree with this one on the whole subset. F is the sum of the
    settings' mean scores, where in a setting of N shots the outcome o scores

        sum_z (-1)^|o & z| <P_z>_psi (N / N_z) / d.
    """
    dim, settings = len(vector), source.settings()
    axes = np.array([axes_of(setting.label) for setting in settings])
    in_x, in_y = ((axes == axis) @ (1 << np.arange(axes.shape[1])) for axis in (1, 2))
    shots = np.bincount(source.setting_of, source.outcomes.totals)
    terms, covered = [], 0.0
    for index, setting in enumerate(settings):
        agreeing = ~((in_x ^ in_x[index]) | (in_y ^ in_y[index])) & (dim - 1)
        # This matrix sums over all the supersets of each subset.
        pooled_shots = on_each_qubit([[1.0, 1.0], [0.0, 1.0]], np.bincount(agreeing, shots, dim))
        shares = shots[index] / pooled_shots
        ideal = walsh_transform(outcome_chances(vector, axes[index]))
        covered += ideal**2 @ shares / dim
        scores = walsh_transform(ideal * shares) / dim
        terms.append((1.0, Scorer.of_setting(source, setting).tabulated(scores)))
    if covered < 1 - 1e-9:  # a pure state's squared expectations sum to d
        raise MissingTermsError(f"with {1 - covered:.2g} of its weight")
    return Sum(0.0, terms)


def unplanned_fidelity(source: PauliShots, target: PureTarget) -> Sum:
    """From any Pauli settings that measure all the target's terms."""
    if not isinstance(target, StabilizerGroup) or target.num_qubits <= MOST_VECTOR_QUBITS:
        return pooled_fidelity(source, as_vector(target))
    settings = source.settings()
    for setting in settings:  # a product state needs only one
        if not target.flips(axes := axes_of(setting.label)).any():
            outcome = "".join(map(str, 1 * cast(Array, target.possible_outcomes(axes))[0, ::-1]))
            return Sum(0.0, [(1.0, Scorer.of_setting(source, setting).population([outcome]))])
    raise MissingTermsError(
        f"unless all its 2^{target.num_qubits} are among these {len(settings)} settings, which is "
        "not checked at this size"
    )
