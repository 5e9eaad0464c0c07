"""The bootstrap: fit simulated repeats of the experiment, here or on an executor.

The spread of a statistic over the repeats is its error bar only if its bias is smaller, and a
physical estimate of a nearly pure state is biased. So this module also estimates the bias.
"""

from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Executor, Future
from math import ceil

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import ndtri

from .._core.linalg.blas import Array
from .._data.readout.calibration import least_gains
from .._estimators.estimate import SETTLED, harmless_bias, projection_bias
from .._estimators.estimators import direct_estimate
from .._estimators.likelihood import Likelihood, UnsupportedError
from .._reporting import progress, warn
from .models import uncertainty_of
from .uncertainty import Fitted, Uncertainty

# Together these hold the results that wait to be read to about a gigabyte.
_TASKS_IN_FLIGHT = 64
_ENTRIES_PER_TASK = 2**20
# Fewer samples than this do not show a spread to within a sixth.
_SAMPLES_FOR_BIAS = 20
# With a largest eigenvalue above the first number, a harmless bias of that may move a figure such
# as the purity or a Choi matrix's entry by up to the second number of times as much.
_NEARLY_PURE, _STEEPEST = 0.9, 4

Seed = np.random.SeedSequence | np.random.Generator
_Refit = tuple[Array, bool]  # a matrix, and whether its fit converged


def _repeat(uncertainty: Uncertainty, rng: np.random.Generator) -> Likelihood:
    """A simulated repeat of the whole experiment, with its calibration if that has shots."""
    if uncertainty.disagreement:  # Dirichlet weights leave no setting without shots
        names = uncertainty.blocks
        weights = dict(zip(names, len(names) * rng.dirichlet(np.ones(len(names))), strict=True))
        uncertainty = uncertainty_of(uncertainty.likelihood.reweighted(weights))
    repeat, changes = uncertainty.resampled(rng), {}
    for measured in uncertainty.likelihood.calibrations:
        if measured.shots is not None:
            changes[measured] = measured.resample(rng)
            while least_gains(changes[measured]).min() < 1e-6:  # one would calibrate again
                changes[measured] = measured.resample(rng)
    return repeat.recalibrated(changes) if changes else repeat


def _refit_each(uncertainty: Uncertainty, method: str, seeds: Sequence[Seed]) -> list[_Refit]:
    estimates = (
        _repeat(uncertainty, np.random.default_rng(seed)).estimate(method, SETTLED)
        for seed in seeds
    )
    return [(estimate.blocks[0], estimate.converged) for estimate in estimates]


def _refits(
    uncertainty: Uncertainty, method: str, seeds: Sequence[Seed], executor: Executor | None
) -> Iterator[_Refit]:
    """The fit of each seed's repeat, in the order of the seeds."""
    samples, dim = len(seeds), uncertainty.likelihood.dim
    if executor is None:
        for seed in seeds:
            yield from _refit_each(uncertainty, method, [seed])
        return
    # A task carries a copy of the data, so it takes several samples if their results are small.
    per_task = max(1, min(ceil(samples / _TASKS_IN_FLIGHT), _ENTRIES_PER_TASK // dim**2))
    pending: deque[Future[list[_Refit]]] = deque()
    try:
        for start in range(0, samples, per_task):
            task_seeds = seeds[start : start + per_task]
            pending.append(executor.submit(_refit_each, uncertainty, method, task_seeds))
            if len(pending) == _TASKS_IN_FLIGHT:
                yield from pending.popleft().result()
        while pending:
            yield from pending.popleft().result()
    finally:
        for future in pending:
            future.cancel()


def independent_seeds(seed: int | np.random.Generator | None, samples: int) -> list[Seed]:
    """One for each sample, so that the numbers do not depend on who computes which."""
    entropy = np.random.default_rng(seed).integers(2**63, size=2).tolist()
    return list(np.random.SeedSequence(entropy).spawn(samples))


def bootstrap_matrices(
    fitted: Fitted, seeds: Sequence[Seed], executor: Executor | None = None
) -> Iterator[Array]:
    """For each seed, the estimate that the same method makes of a simulated repeat."""
    estimate, likelihood, uncertainty, *_ = fitted
    if estimate.rank is not None:
        raise UnsupportedError(
            "a bootstrap of a fit with rank= would take that rank for certain, and so mislead; fit "
            "without it, or use unbiased_fidelity or report, which do not rest on it"
        )
    uncertainty.require_resampling()
    if likelihood.missing:  # resampling moves only what was measured
        warn(
            f"{likelihood.missing}; the data may leave this figure open, and the bootstrap shows "
            "only the shot noise of one arbitrary choice among the states that fit"
        )
    unconverged = 0
    with progress("bootstrap", len(seeds)) as advance:
        for matrix, converged in _refits(uncertainty, estimate.method, seeds, executor):
            yield matrix
            unconverged += not converged
            advance(1)
    if unconverged:
        warn(f"{unconverged} of {len(seeds)} bootstrap fits did not converge")


def _without_noise_bulk(fitted: Fitted, rng: np.random.Generator) -> Array | None:
    """A likely truth: mu, with the eigenvalues that noise alone could have spread made equal.

    None if mu is positive as it is, or the model of noise cannot simulate another truth.
    """
    estimate, likelihood, uncertainty, *_ = fitted
    values, vectors = np.linalg.eigh(estimate.linear[0])
    is_projected = estimate.method != "linear" and values[0] < 0 and not likelihood.missing
    if not is_projected or (repeat := uncertainty.simulated(estimate.blocks[0], rng)) is None:
        return None
    noise = repeat.estimate("linear").linear[0] - estimate.blocks[0]
    radius = np.abs(np.linalg.eigvalsh(noise)).max()
    # The bulk is the longest run of lowest eigenvalues that lie within that radius of their mean.
    means = values.cumsum() / np.arange(1, len(values) + 1)
    last = np.flatnonzero(values - means <= radius)[-1]
    values[: last + 1] = means[last]
    flattened = (vectors * values) @ vectors.conj().T
    return direct_estimate("sgs", flattened[None], likelihood.input_dim, True).blocks[0]


def warn_of_bias(fitted: Fitted, samples: Array, statistic: Callable[[Array], ArrayLike]) -> None:
    """Warn if a figure of the estimate lies further from the truth's than its `samples` spread.

    Resampled data lies off the estimate about as that lies off the truth. But an estimate that was
    projected has lost its small eigenvalues already, so a likely truth is simulated as well.
    A nearly pure state always has some bias, which matters by the rule of `projection_bias`.
    """
    if len(samples) < _SAMPLES_FOR_BIAS or samples.dtype.kind not in "fc":
        return
    estimate, uncertainty, rng = fitted.estimate, fitted.uncertainty, np.random.default_rng(0)
    input_dim = fitted.likelihood.input_dim
    least_bias, largest = 0.0, estimate.values[0][0] / input_dim
    if largest > _NEARLY_PURE and not projection_bias(estimate, input_dim):
        least_bias = _STEEPEST * harmless_bias(largest)
    biases = np.abs(samples.mean(axis=0) - np.asarray(statistic(estimate.blocks[0].copy())))
    if (truth := _without_noise_bulk(fitted, rng)) is not None:
        repeats = (uncertainty.simulated(truth, rng) for _ in range(_SAMPLES_FOR_BIAS))
        matrices = (each.estimate(estimate.method, SETTLED).blocks[0] for each in repeats if each)
        figures = np.array([statistic(matrix) for matrix in matrices])
        biases = np.maximum(biases, np.abs(figures.mean(axis=0) - np.asarray(statistic(truth))))
    # A bias from so few samples is itself uncertain, and the solvers leave a little too.
    spreads = samples.std(axis=0)
    bars_by_chance = ndtri(1 - 0.025 / max(spreads.size, 1)) / _SAMPLES_FOR_BIAS**0.5
    excess = np.ravel(biases - np.maximum(spreads * (1 + bars_by_chance), least_bias))
    if excess.size and excess.max() > 1e-6:
        bias, spread = (np.ravel(each)[excess.argmax()] for each in (biases, spreads))
        warn(
            f"this quantity is biased by about {bias:.2g} or more, which is beyond its spread of "
            f"{spread:.2g}, so that spread is no error bar; take more shots, or quote a row "
            "of report, which has no such bias"
        )
