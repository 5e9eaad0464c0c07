"""Refit resampled data, here or on an executor."""

from collections import deque
from collections.abc import Iterator
from concurrent.futures import Executor, Future

import numpy as np

from .._numerics.blas import Array
from .._reporting import warn
from .evidence import Evidence

_TASKS_IN_FLIGHT = 64
_ENTRIES_PER_TASK = 2**20

_Refit = tuple[Array, bool]


def _refit_each(
    evidence: Evidence, method: str, seeds: list[np.random.SeedSequence]
) -> list[_Refit]:
    estimates = (evidence.refit_resampled(np.random.default_rng(seed), method) for seed in seeds)
    return [(estimate.blocks[0], estimate.converged) for estimate in estimates]


def resampled_fits(
    evidence: Evidence,
    method: str,
    dim: int,
    samples: int,
    seed: int | np.random.Generator | None,
    executor: Executor | None,
) -> Iterator[_Refit]:
    """Yield each sample's matrix and whether its fit converged.

    Every sample has a seed of its own, so the numbers do not depend on who computes which.
    """
    entropy = np.random.default_rng(seed).integers(2**63, size=2).tolist()
    seeds = np.random.SeedSequence(entropy).spawn(samples)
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


def warn_if_open(missing: object) -> None:
    """Resampling moves only what was measured, so on incomplete data its spread misleads."""
    if missing:
        warn(
            f"{missing}; the data may leave this figure open, and the bootstrap shows only the "
            "shot noise of one arbitrary choice among the states that fit"
        )
