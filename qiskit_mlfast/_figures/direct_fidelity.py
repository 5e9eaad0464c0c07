"""The fidelity with a pure target as a sum over shots, for each way to come by the settings.

For a target psi of dimension d, the fidelity is linear in the state, and needs no fit:

    F = <psi|rho|psi> = sum_P <P>_psi <P>_rho / d,

over all Paulis P. `designed_fidelity` takes settings that were drawn for this target,
`unplanned_fidelity` takes any that measure all its terms, and `scan_figures` takes the parity scan
of a GHZ state. Each gives F as a `Sum` of averages over shots, from which its error bar follows.
"""

from collections.abc import Sequence
from typing import cast

import numpy as np

from .._core.linalg.blas import Array
from .._core.pauli_weights import on_each_qubit, outcome_chances, shadow_scores, walsh_transform
from .._core.pooling import UNSEEN_SHOTS
from .._core.stabilizers import StabilizerGroup
from .._data.fidelity_design import (
    FEWEST_SETTINGS,
    MOST_VECTOR_QUBITS,
    Design,
    axes_of,
    pauli_bits,
    setting_of,
)
from .._estimators.shot_sums import Scorer, Setting, Sum, Term
from .._reporting import warn
from .._uncertainty.blocks import scatter_variance
from .._uncertainty.misfit import noise_limit
from .._uncertainty.readout_variance import calibration_variance
from .._uncertainty.shot_sums import variance_of_means
from .._uncertainty.uncertainty import IMPOSSIBLE_BARS
from .pure_targets import PureTarget, as_vector

# Angles may be typed to three decimals. The other harmonics then leak into the coherence by up to
# this share, which is added to its error bar.
_MOST_LEAKAGE = 0.02
_LARGEST_ANGLE = 4.01 * np.pi
# Imperfect pulses leave a misfit in any scan. Probabilities may also have the noise of 50 shots.
_GROSS_PARITY, _GROSS_PARITY_WITHOUT_SHOTS = 0.05, 0.25
NO_SAMPLE = (
    "settings that were not drawn for this target are no random sample, so there is no "
    "estimate; measure the rest or resume the run, or plan a FastDirectFidelity with this target"
)


def _sampled(
    draws: Sequence[tuple[float, float, Term]], floor: float, design: Design, confidence: float
) -> Sum:
    """The sampled part of F, (1 - design.share) R, from each draw's (factor, ideal value, term).

    A draw gives y = factor x mean - floor, and the target itself would give m = ideal - floor. The
    ratio R = sum y / sum m leaves out the part of their spread that the target explains, and the
    residuals y - R m show the rest (Cochran, Sampling Techniques, chapter 6).
    """
    factors, ideals, terms = zip(*draws, strict=True)
    found = np.array(factors) * [term.mean for term in terms] - floor
    ideal = np.array(ideals) - floor
    weight, count = (1 - design.share) / ideal.sum(), len(draws)
    weighted = [(weight * factor, term) for factor, term in zip(factors, terms, strict=True)]
    if design.is_exhaustive:
        return Sum(-weight * floor * count, weighted)
    residuals = weight * (found - found.sum() / ideal.sum() * ideal)
    spread = scatter_variance(residuals @ residuals, count, confidence)
    # The residuals hold each draw's shot noise, which `Sum` counts for itself.
    of_shots = variance_of_means(weighted)
    return Sum(-weight * floor * count, weighted, max(spread - of_shots, 0.0))


def designed_fidelity(settings: Sequence[Setting], design: Design, confidence: float) -> Sum:
    """F = s K + (1 - s) R, from the settings that a design drew. Missing ones are left out.

    The part of weight s = design.share is not sampled. If the design has a stratum, K is the
    population of the target's outcomes in that setting. Otherwise that part is the identity, and K
    = 1.

    If Paulis were drawn, R is the average of <P>_rho / <P>_psi over them. If whole settings were
    drawn, R is the sum of their mean `shadow_scores` over the sum that the target would give, with
    the identity's 1 / d taken off each.
    """
    present = {setting.label: setting for setting in settings}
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
        scorer = Scorer(present[label])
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
    return known.plus(_sampled(draws, floor, design, confidence)) if draws else known


def pooled_fidelity(settings: Sequence[Setting], vector: Array) -> Sum:
    """<psi|mu|psi> without mu: each Pauli is averaged over all the shots that measure it.

    A setting measures a Pauli P_z for each subset z of the qubits. The N_z shots on that Pauli are
    those of the settings that agree with this one on the whole subset. F is the sum of the
    settings' mean scores, where in a setting of N shots the outcome o scores

        sum_z (-1)^|o & z| <P_z>_psi (N / N_z) / d.
    """
    dim, axes = len(vector), np.array([axes_of(setting.label) for setting in settings])
    in_x, in_y = ((axes == axis) @ (1 << np.arange(axes.shape[1])) for axis in (1, 2))
    shots = np.array([setting.shots for setting in settings])
    terms, covered = [], 0.0
    for index, setting in enumerate(settings):
        agreeing = ~((in_x ^ in_x[index]) | (in_y ^ in_y[index])) & (dim - 1)
        # This matrix sums over all the supersets of each subset.
        pooled_shots = on_each_qubit([[1.0, 1.0], [0.0, 1.0]], np.bincount(agreeing, shots, dim))
        shares = shots[index] / pooled_shots
        ideal = walsh_transform(outcome_chances(vector, axes[index]))
        covered += ideal**2 @ shares / dim
        scores = walsh_transform(ideal * shares) / dim
        terms.append((1.0, Scorer(setting).tabulated(scores)))
    if covered < 1 - 1e-9:  # a pure state's squared expectations sum to d
        raise ValueError(
            f"terms of the target are missing, with {1 - covered:.2g} of its weight, and "
            + NO_SAMPLE
        )
    return Sum(0.0, terms)


def unplanned_fidelity(settings: Sequence[Setting], target: PureTarget) -> Sum:
    """From any Pauli settings that measure all the target's terms."""
    if not isinstance(target, StabilizerGroup) or target.num_qubits <= MOST_VECTOR_QUBITS:
        return pooled_fidelity(settings, as_vector(target))
    for setting in settings:  # a product state needs only one
        if not target.flips(axes := axes_of(setting.label)).any():
            outcome = "".join(map(str, 1 * cast(Array, target.possible_outcomes(axes))[0, ::-1]))
            return Sum(0.0, [(1.0, Scorer(setting).population([outcome]))])
    raise ValueError(
        f"terms of the target are missing, unless all its 2^{target.num_qubits} are among these "
        f"{len(settings)} settings, which is not checked at this size; {NO_SAMPLE}"
    )


def _harmonic_weights(angles: Array, shots: Array, width: int) -> tuple[Array, float]:
    """The weights of least noise that pick cos(n t) out of the parities, and what else they pass.

    The parity of n qubits has the harmonics n, n - 2, and so on. Only the first holds the coherence
    between |0...0> and |1...1>. The weights w_j of the angles t_j minimise sum_j w_j^2 / shots_j,
    given that sum_j w_j cos(n t_j) = 1 and that the sum is 0 for every other cosine and sine. The
    second result is the most by which one of those conditions fails.
    """
    phases = np.outer(np.arange(width, -1, -2), angles)
    waves = np.vstack([np.cos(phases), np.sin(phases)]) * np.sqrt(shots)
    wanted = np.eye(len(waves))[0]
    solution = np.linalg.lstsq(waves, wanted, rcond=_MOST_LEAKAGE)[0]
    return solution * np.sqrt(shots), float(np.abs(waves @ solution - wanted).max())


def _scan_misfit(angles: Array, parities: list[Term], population: Term, width: int) -> Array:
    """How far the parities are from every state's, and their noise, as root mean squares.

    Any state's parity is a sum of the harmonics n, n - 2, and so on. Those below the n-th come from
    outside |0...0> and |1...1>, and so together stay within one minus the population.
    """
    values, outside = np.array([term.mean for term in parities]), max(1 - population.mean, 0)

    def residual(harmonics: Array) -> float:
        phases = np.outer(angles, harmonics)
        waves = np.hstack([np.cos(phases), np.sin(phases)])
        fitted = waves @ np.linalg.lstsq(waves, values, rcond=1e-6)[0]
        return float(np.sqrt(np.mean((values - fitted) ** 2)))

    def variance(term: Term) -> float:
        return variance_of_means([(1, term)]) + UNSEEN_SHOTS * (term.reach / term.sample.total) ** 2

    variances = np.array(list(map(variance, parities)))
    noise = (noise_limit(variances.sum(), variances.max()) / len(values)) ** 0.5
    slack = (
        IMPOSSIBLE_BARS * (variance(population) + calibration_variance(population.slopes)) ** 0.5
    )
    of_any_state, of_population = residual(np.arange(width, -1, -2)), residual(np.array([width]))
    return np.array([[of_any_state, noise], [of_population - outside, noise + slack]])


def _warn_of_scan_misfit(misfits: Array, are_counts: bool) -> None:
    sizes, noises = misfits.T
    limits = np.hypot(noises, _GROSS_PARITY) if are_counts else _GROSS_PARITY_WITHOUT_SHOTS
    if (sizes > limits).any():
        warn(
            f"no state explains this parity scan: the misfit is about {sizes.max():.2g} or more, "
            "so the coherence means little; give the angles in radians, by which each qubit "
            "was turned, or head their column 'angle (pi)' or 'angle (deg)'"
        )


def scan_figures(settings: Sequence[Setting], are_counts: bool) -> dict[str, Sum]:
    """F = (population + coherence) / 2 for a GHZ state (Sackett et al., Nature 404, 256).

    The population is the chance of 0...0 or 1...1 in Z. The coherence, 2 Re <0...0|rho|1...1>, is
    the coefficient of cos(n t) in the parity of all n qubits along cos(t) X + sin(t) Y.
    """
    width = len(settings[0].label)
    in_z = [each for each in settings if each.label == "Z" * width]
    scan = [each for each in settings if each.angle is not None]
    if len(in_z) != 1 or len(in_z) + len(scan) < len(settings):
        raise ValueError(
            'a parity scan needs the counts in Z under "Z", and an angle for the others'
        )
    if (largest := max(abs(each.angle or 0) for each in scan)) > _LARGEST_ANGLE:
        raise ValueError(
            f"the angle {largest:g} looks like degrees; give radians within two turns, or head the "
            "column 'angle (deg)'"
        )
    parities = [Scorer(each).parity(np.ones(width, bool)) for each in scan]
    shots = np.array([term.sample.total for term in parities])
    angles = np.array([each.angle for each in scan])
    weights, leakage = _harmonic_weights(angles, shots, width)
    if leakage > _MOST_LEAKAGE:
        raise ValueError(
            f"these angles cannot tell the coherence of {width} qubits from the "
            f"parity's other harmonics; measure at k pi / {width} for k = 1 to {width}, or in a "
            "finer even scan, and give the angles in radians"
        )
    all_alike = Scorer(in_z[0]).population(["0" * width, "1" * width])
    _warn_of_scan_misfit(_scan_misfit(angles, parities, all_alike, width), are_counts)
    population = Sum(0.0, [(1.0, all_alike)])
    coherence = Sum(0.0, list(zip(weights.tolist(), parities, strict=True)), leakage**2)
    fidelity = population.plus(coherence, (0.5, 0.5))
    return {"fidelity": fidelity, "population": population, "coherence": coherence}
