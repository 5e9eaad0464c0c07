"""The fidelity with a GHZ state from its population and a scan of its parity.

The population is the chance of 0...0 or 1...1 in Z. Along cos(t) X + sin(t) Y, the parity of all n
qubits has the harmonics n, n - 2, and so on. The first of them is C cos(n t - phi), where
C exp(i phi) = 2 <1...1|rho|0...0>. With (|0...0> + exp(i theta) |1...1>) / sqrt(2), the fidelity is

    F = (population + C cos(phi - theta)) / 2

(Sackett et al., Nature 404, 256). The coherence is C cos(phi), the part that counts for theta = 0.
"""

from typing import NamedTuple

import numpy as np

from .._core.linalg.blas import Array
from .._core.pooling import UNSEEN_SHOTS
from .._data.expectation_values import PauliValues
from .._estimators.shot_sums import PauliShots, Scorer, Sum, weighted_sum
from .._reporting import warn
from .._uncertainty.blocks import Scatter
from .._uncertainty.misfit import noise_limit
from .._uncertainty.readout_variance import added_slopes, calibration_variance
from .._uncertainty.shot_sums import sum_variance, variance_of_means
from .._uncertainty.uncertainty import IMPOSSIBLE_BARS
from .intervals import Interval, normal_quantile
from .merit import WIDENED
from .sum_figures import Figure, stated_sums, sum_figure

# Angles may be typed to three decimals. The other harmonics then leak into the coherence by up to
# this share, which is added to its error bar.
_MOST_LEAKAGE = 0.02
_LARGEST_ANGLE = 4.01 * np.pi
# Imperfect pulses leave a misfit in any scan. Probabilities may also have the noise of 50 shots.
_GROSS_PARITY, _GROSS_PARITY_WITHOUT_SHOTS = 0.05, 0.25
_NEEDS_Z = 'a parity scan needs the {} in Z under "Z", and an angle for the others'


class Scan(NamedTuple):
    """What was measured, from counts or from a table of averages."""

    width: int
    population: Sum
    angles: Array
    parities: list[Sum]
    precisions: Array  # of the parities, up to a common factor
    scatter: Scatter | None = None  # between a table's repeats


def scan_of_shots(shots: PauliShots) -> Scan:
    settings, width = shots.settings(), shots.width
    in_z = [each for each in settings if each.label == "Z" * width]
    turned = [each for each in settings if each.angle is not None]
    if len(in_z) != 1 or len(in_z) + len(turned) < len(settings):
        raise ValueError(_NEEDS_Z.format("counts"))
    all_alike = Scorer.of_setting(shots, in_z[0]).population(["0" * width, "1" * width])
    parities = [Scorer.of_setting(shots, each).parity() for each in turned]
    return Scan(
        width,
        Sum(0.0, [(1.0, all_alike)]),
        np.array([each.angle for each in turned]),
        [Sum(0.0, [(1.0, term)]) for term in parities],
        np.array([term.sample.total for term in parities]),
    )


def scan_of_averages(given: PauliValues, width: int, confidence: float) -> Scan:
    """The angles count alike. Errors that were found from the parities would favour large ones."""
    sums, scatter = stated_sums(given, confidence)
    if "Z" not in sums:
        raise ValueError(_NEEDS_Z.format("population"))
    population = sums.pop("Z")
    angles = np.array(list(map(float, sums)))
    return Scan(width, population, angles, list(sums.values()), np.ones(len(sums)), scatter)


def _quadrature(scan: Scan, wave: int, sinusoid: bool) -> tuple[Array, float]:
    """The weights of least noise that pick one wave out of the parities, and what else they pass.

    The wave is cos(n t) for 0, and sin(n t) for 1. The weights w_j of the angles t_j minimise
    sum_j w_j^2 / precision_j, given that sum_j w_j wave(t_j) = 1 and that the sum is 0 for every
    other cosine and sine. The second result is the most by which one of those conditions fails.
    """
    phases = np.outer([scan.width] if sinusoid else np.arange(scan.width, -1, -2), scan.angles)
    waves = np.vstack([np.cos(phases), np.sin(phases)]) * np.sqrt(scan.precisions)
    wanted = np.eye(len(waves))[wave * len(phases)]
    solution = np.linalg.lstsq(waves, wanted, rcond=_MOST_LEAKAGE)[0]
    leakage = float(np.abs(waves @ solution - wanted).max())
    if leakage <= _MOST_LEAKAGE:
        return solution * np.sqrt(scan.precisions), leakage
    if wave:
        raise ValueError(
            f"these angles do not show the parity's sin({scan.width} t), which up_to_z needs for "
            f"the phase; measure at k pi / {scan.width + 1} for k = 0 to {scan.width}, or in a "
            "finer even scan"
        )
    raise ValueError(
        f"these angles cannot tell the coherence of {scan.width} qubits from the "
        f"parity's other harmonics; measure at k pi / {scan.width} for k = 1 to {scan.width}, or "
        "in a finer even scan, and give the angles in radians"
        + ". If the parity is known to have no other harmonic, pass sinusoid=True"
        * (not sinusoid)
    )


def _own_variance(total: Sum) -> float:
    """That of one setting's figure, without the calibration's share."""
    unseen = sum((term.reach / term.sample.total) ** 2 for _, term in total.terms)
    return variance_of_means(total.terms) + UNSEEN_SHOTS * unseen + total.other_variance


def _warn_of_misfit(scan: Scan, has_noise: bool, sinusoid: bool) -> None:
    """Warn if the parities are far from every state's, or from the sinusoid that was promised.

    The harmonics below the n-th come from outside |0...0> and |1...1>, and so together stay within
    one minus the population. All sizes are root mean squares.
    """
    values = np.array([each.value for each in scan.parities])

    def residual(harmonics: Array) -> float:
        phases = np.outer(scan.angles, harmonics)
        waves = np.hstack([np.cos(phases), np.sin(phases)])
        fitted = waves @ np.linalg.lstsq(waves, values, rcond=1e-6)[0]
        return float(np.sqrt(np.mean((values - fitted) ** 2)))

    def limit(noise: float) -> float:
        return np.hypot(noise, _GROSS_PARITY) if has_noise else _GROSS_PARITY_WITHOUT_SHOTS

    variances = np.nan_to_num(list(map(_own_variance, scan.parities))) + 1e-30
    noise = (noise_limit(variances.sum(), variances.max()) / len(values)) ** 0.5
    slopes = added_slopes(term.slopes for _, term in scan.population.terms)
    slack = IMPOSSIBLE_BARS * (_own_variance(scan.population) + calibration_variance(slopes)) ** 0.5
    of_any_state = residual(np.arange(scan.width, -1, -2))
    of_sinusoid = residual(np.array([scan.width]))
    of_population = of_sinusoid - max(1 - scan.population.value, 0)
    if of_any_state > limit(noise) or of_population > limit(noise + slack):
        warn(
            f"no state explains this parity scan: the misfit is about "
            f"{max(of_any_state, of_population):.2g} or more, "
            "so the coherence means little; give the angles in radians, by which each qubit "
            "was turned, or head their column 'angle (pi)' or 'angle (deg)'; and check that it is "
            f"of {scan.width} qubits"
        )
    elif sinusoid and of_sinusoid > limit(noise):
        warn(
            f"the parity departs from a sinusoid of {scan.width} t by about {of_sinusoid:.2g}, so "
            "sinusoid=True may bias the coherence; scan from 0 to pi, and leave it out"
        )


def _lengths_within(length: float, spread: Array) -> Array:
    """The least and the greatest on the ellipse about (length, 0) that has this matrix."""
    squares, axes = np.linalg.eigh(spread)
    turn = np.linspace(0, 2 * np.pi, 360)
    along, across = axes * np.sqrt(squares.clip(0)) @ np.array([np.cos(turn), np.sin(turn)])
    lengths = np.hypot(length + along, across)
    return np.array([lengths.min(), lengths.max()])


def _with_free_phase(
    scan: Scan, quadratures: list[tuple[Array, float]], lack: str, confidence: float
) -> dict[str, Figure]:
    """The fidelity for the best theta, and that theta, which is phi.

    Noise across the measured direction lengthens C by about its variance over 2 C, which is taken
    off. That gain scatters, so the lower end gives it up twice. Where one quadrature is far noisier
    than the other, the interval also holds every C within their ellipse. The phase has Fieller's
    interval: the directions for which the part of C exp(i phi) across them is within its own bars.
    """
    weights, leakages = map(np.array, zip(*quadratures, strict=True))
    cosine, sine = weights @ [each.value for each in scan.parities]
    amplitude, phase = float(np.hypot(cosine, sine)), float(np.arctan2(sine, cosine))

    def along(angle: float) -> Array:
        return np.array([np.cos(phase + angle), np.sin(phase + angle)]) @ weights

    def variance(angle: float) -> float:
        total = weighted_sum(along(angle), scan.parities)
        return 0.0 if lack else sum_variance(total, confidence)[0] + leakages @ leakages

    lengthwise, diagonal, across = map(variance, np.array([0, 1, 2]) * np.pi / 4)
    gain = (amplitude - max(amplitude**2 - across, 0.0) ** 0.5) / 2
    parts = [scan.population, Sum(-gain, [], leakages @ leakages / 4), *scan.parities]
    best = sum_figure(weighted_sum([0.5, 1, *along(0) / 2], parts), lack, confidence)
    if lack:
        return {"fidelity_up_to_z": best, "phase": Figure(Interval(phase, note=lack))}
    # The tangents x of the ends have (C x)^2 = bars^2 (across - 2 covariance x + lengthwise x^2).
    squared, covariance = normal_quantile(confidence) ** 2, diagonal - (lengthwise + across) / 2
    spread = np.array([[lengthwise, covariance], [covariance, across]]) * squared
    population = sum_figure(scan.population, lack, confidence).error * squared**0.5
    centre, (value, low, high, note) = best.interval.value + gain, best.interval
    below, above = np.hypot(_lengths_within(amplitude, spread) - amplitude, population) / 2
    high = max(high, min(centre + above, max(value, 1)))
    best = best._replace(interval=Interval(value, min(low - gain, centre - below), high, note))
    ends, note = np.array([-np.pi, np.pi]), "the coherence is too small to have a phase"
    if (leading := amplitude**2 - squared * lengthwise) > 0:
        tangents = np.roots([leading, 2 * squared * covariance, -squared * across])
        ends, note = np.sort(np.arctan(tangents.real)), WIDENED * bool(best.scatter)
    interval = Interval(phase, phase + ends[0], phase + ends[1], note)
    return {"fidelity_up_to_z": best, "phase": Figure(interval, scatter=best.scatter)}


def scan_figures(
    scan: Scan, lack: str, confidence: float, up_to_z: bool, sinusoid: bool
) -> dict[str, Figure]:
    """The rows of `direct_fidelity`. `lack` says why they have no intervals, if they have none."""
    if (largest := np.abs(scan.angles).max()) > _LARGEST_ANGLE:
        raise ValueError(
            f"the angle {largest:g} looks like degrees; give radians within two turns, or head the "
            "column 'angle (deg)'"
        )
    quadratures = [_quadrature(scan, wave, sinusoid) for wave in range(1 + up_to_z)]
    _warn_of_misfit(scan, not lack, sinusoid)
    weights, leakage = quadratures[0]
    coherence = weighted_sum([leakage, *weights], [Sum(0.0, [], 1.0), *scan.parities])
    fidelity = weighted_sum([0.5, 0.5], [scan.population, coherence])
    figures = {
        "fidelity": sum_figure(fidelity, lack, confidence),
        "population": sum_figure(scan.population, lack, confidence),
        "coherence": sum_figure(coherence, lack, confidence, (-1, 1)),
    }
    figures |= _with_free_phase(scan, quadratures, lack, confidence) if up_to_z else {}
    if scan.scatter:
        return {
            name: Figure(row._replace(note=row.note or WIDENED), error, scan.scatter)
            for name, (row, error, _) in figures.items()
        }
    return figures
