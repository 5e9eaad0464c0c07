"""Refit resampled data, here or on an executor."""

from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Executor, Future
from math import prod
from typing import Any

import numpy as np
from scipy.special import ndtri

from .._core.linalg.blas import Array
from .._data.readout.calibration import least_gains
from .._estimators.estimators import direct_estimate
from .._estimators.rank import RankEstimate
from .._reporting import progress, warn
from .evidence import Evidence, Fitted, UnsupportedError

# Together these hold the results that wait to be read to about a gigabyte.
_TASKS_IN_FLIGHT = 64
_ENTRIES_PER_TASK = 2**20
# Fewer samples than this do not show a spread to within a sixth.
_SAMPLES_FOR_BIAS = 20

Seed = np.random.SeedSequence | np.random.Generator
_Refit = tuple[Array, bool]


def _repeat(evidence: Evidence, rng: np.random.Generator) -> Evidence:
    """A simulated repeat of the whole experiment, with its calibration if that has shots."""
    if evidence.drifts:  # Dirichlet weights leave no setting without shots
        weights = len(evidence.rounds) * rng.dirichlet(np.ones(len(evidence.rounds)))
        evidence = evidence.reweighted(dict(zip(evidence.rounds, weights, strict=True)))
    repeat, measured = evidence.resampled(rng), evidence.calibration
    if measured is None or measured.shots is None:
        return repeat
    calibration = measured.resample(rng)
    while least_gains(calibration).min() < 1e-6:  # an experimenter would calibrate again
        calibration = measured.resample(rng)
    return repeat.recalibrated(calibration)


def _refit_each(evidence: Evidence, method: str, seeds: Sequence[Seed]) -> list[_Refit]:
    estimates = (_repeat(evidence, np.random.default_rng(seed)).estimate(method) for seed in seeds)
    return [(estimate.blocks[0], estimate.converged) for estimate in estimates]


def _refits(
    evidence: Evidence, method: str, seeds: Sequence[Seed], executor: Executor | None
) -> Iterator[_Refit]:
    samples, dim = len(seeds), prod(evidence.dims)
    if executor is None:
        for own_seed in seeds:
            yield from _refit_each(evidence, method, [own_seed])
        return
    # A task carries a copy of the data, so it takes several samples if their results are small.
    per_task = max(1, min(-(-samples // _TASKS_IN_FLIGHT), _ENTRIES_PER_TASK // dim**2))
    pending: deque[Future[list[_Refit]]] = deque()
    try:
        for start in range(0, samples, per_task):
            task_seeds = seeds[start : start + per_task]
            pending.append(executor.submit(_refit_each, evidence, method, task_seeds))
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
    estimate, evidence = fitted
    if isinstance(estimate, RankEstimate):
        raise UnsupportedError(
            "a bootstrap of a fit with rank= would take that rank for certain, and so mislead; fit "
            "without it, or use unbiased_fidelity or report, which do not rest on it"
        )
    evidence.require_resampling()
    if evidence.missing:  # resampling moves only what was measured
        warn(
            f"{evidence.missing}; the data may leave this figure open, and the bootstrap shows "
            "only the shot noise of one arbitrary choice among the states that fit"
        )
    unconverged = 0
    with progress("bootstrap", len(seeds)) as advance:
        for matrix, converged in _refits(evidence, estimate.method, seeds, executor):
            yield matrix
            unconverged += not converged
            advance(1)
    if unconverged:
        warn(f"{unconverged} of {len(seeds)} bootstrap fits did not converge")


def _without_noise_bulk(fitted: Fitted, rng: np.random.Generator) -> Array | None:
    """A likely truth: mu, with the eigenvalues that noise alone could have spread made equal.

    None if mu is positive as it is, or the model of noise cannot simulate another truth.
    """
    (estimate, evidence), linear = fitted, fitted.estimate.linear[0]
    values, vectors = np.linalg.eigh(linear)
    is_projected = estimate.method != "linear" and values[0] < 0 and not evidence.missing
    if not is_projected or (repeat := evidence.simulated(estimate.blocks[0], rng)) is None:
        return None
    noise = repeat.estimate("linear").linear[0] - estimate.blocks[0]
    radius = np.abs(np.linalg.eigvalsh(noise)).max()
    means = values.cumsum() / np.arange(1, len(values) + 1)
    last = np.flatnonzero(values - means <= radius)[-1]
    values[: last + 1] = means[last]
    flattened = (vectors * values) @ vectors.conj().T
    return direct_estimate("sgs", flattened[None], evidence.input_dim, True).blocks[0]


def warn_of_bias(fitted: Fitted, samples: Array, statistic: Callable[[Array], Any]) -> None:
    """Warn if a figure of the estimate lies further from the truth's than its `samples` spread.

    Resampled data lies off the estimate about as that lies off the truth. But an estimate that was
    projected has lost its small eigenvalues already, so a likely truth is simulated as well.
    """
    if len(samples) < _SAMPLES_FOR_BIAS or samples.dtype.kind not in "fc":
        return
    (estimate, evidence), rng = fitted, np.random.default_rng(0)
    biases = np.abs(samples.mean(axis=0) - np.asarray(statistic(estimate.blocks[0].copy())))
    if (truth := _without_noise_bulk(fitted, rng)) is not None:
        repeats = filter(None, (evidence.simulated(truth, rng) for _ in range(_SAMPLES_FOR_BIAS)))
        figures = [statistic(each.estimate(estimate.method).blocks[0]) for each in repeats]
        biases = np.maximum(biases, np.abs(np.mean(figures, axis=0) - np.asarray(statistic(truth))))
    # A bias from so few samples is itself uncertain, and the solvers leave a little too.
    spreads = samples.std(axis=0)
    bars_by_chance = ndtri(1 - 0.025 / max(spreads.size, 1)) / _SAMPLES_FOR_BIAS**0.5
    excess = np.ravel(biases - spreads * (1 + bars_by_chance))
    if excess.size and excess.max() > 1e-6:
        bias, spread = (np.ravel(each)[excess.argmax()] for each in (biases, spreads))
        warn(
            f"this quantity is biased by about {bias:.2g} or more, which is beyond its spread of "
            f"{spread:.2g}, so that spread is no error bar; take more shots, or quote a row "
            "of report, which has no such bias"
        )
