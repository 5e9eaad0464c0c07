"""How far counts are from every state or channel, and a cheap test of whether that is gross.

The misfit is the root mean square, over settings, of the 2-norm distance between the fitted and
the observed outcome distribution, less shot noise.
"""

from typing import Any, NamedTuple

import numpy as np

from .._core.linalg.blas import Array, inner
from .._core.pooling import UNSEEN_SHOTS, Averages, Dataset
from .._data.readout.calibration import Calibration
from .._estimators.estimate import Estimate, squared_step
from .._estimators.estimators import simplex_estimate
from .._estimators.models.multinomial import MultinomialLikelihood
from .blocks import dispersion

# A misfit is gross beyond this share of a distribution's own length, and this size. Sound devices
# reach 2% and 0.013.
GROSS_SHARE, _LEAST_GROSS = 0.1, 0.02
# Noise alone passes the bound of Laurent and Massart with a chance under exp(-_SURPRISE).
_SURPRISE = 10
# Beyond this dimension "linear" would lose its speed to a projection made for the check alone.
_LARGEST_PROJECTED_DIM = 256


def counts_misfit(dataset: Dataset, probabilities: Array, shots_known: bool = True) -> float:
    """The misfit of the distributions (rows, outcomes) of the best fit."""
    distances = ((dataset.counts[0] / dataset.shots[:, None] - probabilities) ** 2).sum(axis=1)
    noise = shots_known * (1 - (probabilities**2).sum(axis=1)) / dataset.shots
    return max(float((distances - noise).mean()), 0.0) ** 0.5


def noise_limit(mean: float, largest: float) -> float:
    """What a sum of squared Gaussians, none with a variance above `largest`, hardly exceeds.

    This is the bound of Laurent and Massart, mean + 2 sqrt(x mean largest) + 2 x largest, with
    x = `_SURPRISE`.
    """
    return mean + 2 * (_SURPRISE * mean * largest) ** 0.5 + 2 * _SURPRISE * largest


def is_gross(misfit: float, length: float) -> bool:
    """Whether a misfit is gross, for outcome distributions of this 2-norm."""
    return misfit > max(GROSS_SHARE * length, _LEAST_GROSS)


def _least_residual(direction: Array, shortfall: float, averages: Averages) -> float:
    """Cauchy and Schwarz's bound on sum_k shots_k r_k^2, given direction . r >= shortfall."""
    return shortfall**2 / max(inner(direction, averages.per_shot(direction)), 1e-300)


def _residual_of_means(
    estimate: Estimate, likelihood: MultinomialLikelihood, total: float
) -> float:
    """At most the least sum_k shots_k (means_k - Tr O_k M)^2 of any state or channel M.

    A likelihood fit is close to that least. A projected estimate is not, but the step from mu to
    it is a direction in which no state or channel gets any closer to mu. `total` is all the shots.
    """
    averages = likelihood.averages
    scheme, means = averages.scheme, averages.means
    if estimate.method in ("weighted", "mle"):
        fitted = scheme.operators.traces(np.array(estimate.blocks))
        residuals = means - (fitted if averages.mixing is None else averages.mixing @ fitted)
        return inner(residuals, residuals * averages.mean_shots) if estimate.converged else 0.0
    if averages.mixing is not None:
        return 0.0
    least = 0.0
    if scheme.num_means > scheme.dim**2:  # spare settings may contradict the others
        spare = (means - scheme.operators.traces(estimate.linear)) * (averages.mean_shots > 0)
        least = _least_residual(spare, inner(spare, spare), averages)
    if estimate.method == "linear":
        if scheme.dim > _LARGEST_PROJECTED_DIM:
            return least
        estimate = simplex_estimate(estimate.linear)
    moved = squared_step(estimate)
    if moved > _LEAST_GROSS**2 and (
        moved * total > scheme.noise_gain or not likelihood.has_known_noise
    ):
        step = estimate.linear - np.array(estimate.blocks)
        least = max(least, _least_residual(scheme.duals.traces(step), moved, averages))
    return least


def _fewest_shots(dataset: Dataset) -> Array:
    """The fewest shots that each row of probabilities or rates can have come from.

    Two entries that differ do so by at least one shot.
    """
    rows = np.sort(np.hstack([*dataset.counts]), axis=1) / dataset.shots[:, None]
    steps = np.diff(rows, axis=1, prepend=0)
    return 1 / np.where(steps > 1e-9, steps, 1).min(axis=1)


def _gross_square(length_squared: float, calibration: Calibration | None) -> float:
    """The square of the least misfit that counts as gross."""
    share, noise = GROSS_SHARE, 0.0
    if calibration:
        matrices, shots = calibration.matrices, calibration.shots
        # On a sound device, readout errors may drift by their own size after the calibration.
        share += (1 - np.diagonal(matrices, axis1=1, axis2=2).mean(axis=1)).sum()
        if shots is not None:
            spreads = 1 - (calibration.columns**2).sum(axis=1) + UNSEEN_SHOTS / shots
            noise = _SURPRISE * (spreads / shots).max(axis=1).sum()
    return max(share**2 * length_squared, _LEAST_GROSS**2) + noise


class Residual(NamedTuple):
    """A bound from below on sum_s shots_s |frequencies_s - probabilities_s|^2, for any state."""

    value: Any
    length_squared: Any  # of an outcome distribution, on average
    num_rows: int

    @property
    def excess(self) -> Any:
        """By how many times its own size it exceeds what shot noise gives the true state."""
        return self.value / (self.num_rows * np.maximum(1 - self.length_squared, 1e-3)) - 1


def residual_of_counts(estimate: Estimate, likelihood: MultinomialLikelihood) -> Residual:
    """The residual, which has two parts.

    One is how much the settings disagree on the means that they share, and the other how far those
    means are from any state's.
    """
    averages, dataset = likelihood.averages, likelihood.measurements.modelled
    if dataset is not None and dataset.part_of is not None:  # sources are compared as repeats
        averages = likelihood.raw_counts("pooling").summed().averages
    scheme, means = averages.scheme, averages.means
    total = float(np.add.reduce(averages.setting_shots))
    between = averages.squares - inner(means, means * averages.mean_shots) / scheme.gain
    num_rows = int(np.count_nonzero(averages.setting_shots))
    if dataset is not None:
        num_rows = len(dataset.shots)
    elif averages.num_rows != num_rows:  # streamed pieces of a setting need not be fair samples
        between = 0.0
    residual = max(between, 0.0) + _residual_of_means(estimate, likelihood, total) / scheme.gain
    return Residual(residual, averages.squares / total, num_rows)


def gross_misfit_of_counts(estimate: Estimate, likelihood: MultinomialLikelihood) -> float | None:
    """A bound on the misfit from below, with settings weighted by shots, if it is gross."""
    averages, dataset = likelihood.averages, likelihood.measurements.modelled
    residual, length_squared, num_rows = residual_of_counts(estimate, likelihood)
    total = float(np.add.reduce(averages.setting_shots))
    gross = max(_gross_square(length_squared, c) for c in likelihood.calibrations or [None])
    if residual < gross * total:
        return None
    # A row of counts adds under 1 to the residual on average, and no direction of it over 1/2.
    noise, largest = float(num_rows), 0.5
    if not likelihood.has_known_noise:
        if dataset is None:
            return None
        per_row = dataset.shots / _fewest_shots(dataset)
        noise, largest = per_row.sum(), per_row.max() / 2
    noise *= 1 - 1 / (len(averages.means) * averages.scheme.num_outcomes)
    gain = 1.0  # by which undoing crosstalk may magnify the noise
    if dataset is not None and dataset.crosstalk is not None:
        gain = float(np.linalg.norm(dataset.undo_crosstalk, 2, axis=(1, 2)).max()) ** 2
    if dataset is not None:
        gain *= dispersion(likelihood.raw_counts("twirling").twirls)
    if residual > max(gain * noise_limit(noise, largest), gain * noise + gross * total):
        return float((residual - gain * noise) / total) ** 0.5
    return None


def gross_misfit_of_rank(estimate: Estimate, likelihood: MultinomialLikelihood) -> float | None:
    """The misfit of a state of low rank, if it is twice what would be gross for any state."""
    dataset, shots_known = likelihood.raw_counts("rank=").modelled, likelihood.has_known_noise
    probabilities = likelihood.probabilities(estimate)
    length, shots = (probabilities**2).sum(axis=1).mean() ** 0.5, dataset.shots
    # Shot noise moves the misfit's square by about this, unless there are no shots to go by.
    noise = 5 * shots_known * length * (2 * (shots**-2.0).mean() / len(shots)) ** 0.5
    noise += (dispersion(likelihood.raw_counts("rank=").twirls) - 1) * (noise + (1 / shots).mean())
    misfit = counts_misfit(dataset, probabilities, shots_known)
    return misfit if is_gross(max(misfit**2 - noise, 0.0) ** 0.5, 2 * length) else None


def may_misfit(counts: Array, means: Array, mean_shots: Array, steps: Array) -> tuple[Array, Array]:
    """Which complete Pauli counts (groups, settings, outcomes) deserve `gross_misfit_of_counts`.

    The second array is a bound from above on `Residual.excess`. Such counts
    either disagree on the Paulis that their settings share, or took a long step from mu.
    `means` and `mean_shots` are (groups, 4^n), and `steps` (groups, d, d) go from mu to the state.
    """
    _, settings, outcomes = counts.shape
    squares = (np.einsum("gso,gso->gs", counts, counts) / np.einsum("gso->gs", counts)).sum(axis=1)
    between = squares - np.einsum("gk,gk,gk->g", means, means, mean_shots) / outcomes
    moved = np.einsum("gij,gij->g", steps.conj(), steps).real * mean_shots[:, 1:].max(axis=1)
    limit = noise_limit(settings * (1 - 1 / outcomes), 0.5)
    excess = Residual(between + moved, squares / mean_shots[:, 0], settings).excess
    return between + moved > np.maximum(GROSS_SHARE**2 * squares, limit), excess
