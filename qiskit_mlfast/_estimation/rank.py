"""States of a given rank over white noise, and the choice of that rank from the data."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cached_property
from numbers import Integral
from typing import Any

import numpy as np

from .._data.limits import FEWER_QUBITS, require_fittable, require_memory
from .._numerics.blas import Array, gram, inner
from .._numerics.low_rank import LowRank, descend, search_rank
from .._numerics.objectives import MultinomialRows
from .._numerics.pooling import Dataset
from .._numerics.rotations import RotatedCounts
from .._numerics.spectrum import Spectrum
from .._numerics.threads import one_thread
from .._reporting import progress, warn
from .costs import fills_grid
from .estimators import NOMINAL_SHOTS, Estimate, estimate, linear_estimate

Rank = int | str | None

# What a parameter must take off the deviance to earn its place.
_PENALTY = 3
# Up to this dimension the matrices behind a convex gap cost nothing.
_LARGEST_PROVEN_DIM = 32
_NEEDS = "rank= fits one state to the outcomes of Pauli settings"


class RankEstimate(Estimate):
    """factor @ factor^dagger + white I / d. Its matrices are built only when asked for."""

    def __init__(self, factor: Array, white: float, gap: float, dataset: Dataset) -> None:
        self.method, self.gap, self.projections = "mle", gap, None
        self.factor, self.white, self._dataset = factor, white, dataset

    @cached_property
    def linear(self) -> Array:  # type: ignore[override]
        require_fittable(len(self.factor), "use factor, which holds the state")
        return linear_estimate(self._dataset.averages())

    @cached_property
    def blocks(self) -> list[Array]:  # type: ignore[override]
        dim = len(self.factor)
        require_memory(32 * dim**2, "the state as a matrix", "use factor, which holds the state")
        matrix = gram(self.factor)
        matrix[np.diag_indices(dim)] += self.white / dim
        return [matrix]

    @cached_property
    def values(self) -> list[Array]:
        dim, rank = self.factor.shape
        return [
            np.pad(np.linalg.norm(self.factor, axis=0) ** 2, (0, dim - rank)) + self.white / dim
        ]

    @property
    def is_sketch(self) -> bool:
        """Whether the state is large and its settings few, so that mu says next to nothing."""
        scheme = self._dataset.scheme
        return scheme.dim > 256 and not fills_grid(scheme, len(self._dataset.settings))

    def warn_unless_converged(self) -> None:
        """No warning: a gap that is not proven small is the rule here."""


def check_rank(rank: Any, method: str) -> None:
    if rank is None:
        return
    is_number = isinstance(rank, Integral) and not isinstance(rank, bool) and int(rank) > 0
    if not is_number and not (isinstance(rank, str) and rank == "auto"):
        raise ValueError(f"rank must be a positive integer, 'auto' or None, not {rank!r}")
    if method not in ("auto", "mle"):
        raise ValueError(f"rank= is a likelihood fit, so use method='mle', not {method!r}")


def refuse_rank(rank: Rank, other: str) -> None:
    if rank is not None:
        raise ValueError(f"{_NEEDS}, and does not take {other}; leave it out")


def _parameters(dim: int, fitted: LowRank) -> int:
    rank = fitted.factor.shape[1]
    # White noise counts double: chance favours it far more often than a whole column.
    return 2 * dim * rank - rank**2 - 1 + 2 * (fitted.white > 0)


def _full_rank(counts: RotatedCounts) -> LowRank:
    dataset = counts.dataset
    spectrum = Spectrum(
        estimate(dataset.averages(), dataset, "mle", True, tolerance=0.01).blocks[0]
    )
    factor = spectrum.leading_vectors(counts.dim) * np.sqrt(np.maximum(spectrum.values, 0))
    return LowRank(factor, 0.0, counts.evaluate(factor, 0.0)[0])


def _candidates(counts: RotatedCounts, advance: Callable[[int], object]) -> Iterator[list[LowRank]]:
    """For each rank in turn, the fits with white noise and without."""
    for rank in range(1, counts.dim):
        noisy = search_rank(counts, rank, advance)
        pure = descend(counts, noisy.factor, 0.0, advance)
        yield [pure] if rank == counts.dim - 1 else [pure, noisy]
    yield [_full_rank(counts)]


def _chosen(counts: RotatedCounts, advance: Callable[[int], object]) -> LowRank:
    def score(fitted: LowRank) -> float:
        return 2 * fitted.loss + _PENALTY * _parameters(counts.dim, fitted)

    best, failures = None, 0
    for fits in _candidates(counts, advance):
        if best is None or min(map(score, fits)) < score(best):
            best, failures = min(fits, key=score), 0
        elif (failures := failures + 1) == 2:
            break
    assert best is not None
    return best


def _proven_gap(dataset: Dataset, fitted: LowRank) -> float:
    """A bound that holds over all states, and so over those of any rank."""
    dim = len(fitted.factor)
    gap = max(fitted.loss, 0.0)  # nothing fits better than the frequencies themselves
    if dim <= _LARGEST_PROVEN_DIM:
        matrix = gram(fitted.factor) + np.eye(dim) * fitted.white / dim
        (gradient,) = MultinomialRows(dataset).gradient(matrix[None])
        gap = min(gap, max(inner(gradient, matrix) - Spectrum(gradient).values[-1], 0.0))
    return float(gap + 1e-14 * dataset.shots.sum())


def estimate_rank(
    dataset: Dataset, rank: int | str, shots_known: bool
) -> tuple[RankEstimate, Array]:
    """The estimate, and the outcome distributions that it gives."""
    scheme = dataset.scheme
    refuse_rank(rank if scheme.prepared else None, "a process")
    refuse_rank(rank if len(dataset.counts) > 1 else None, "conditional tomography")
    refuse_rank(None if scheme.pooled else rank, "other bases")
    if rank == "auto" and not shots_known:
        raise ValueError("rank='auto' weighs the counts, and these are probabilities; give shots=")
    if rank != "auto" and int(rank) > scheme.dim:
        raise ValueError(f"rank must be at most the dimension, {scheme.dim}, not {rank}")
    columns = 2 if rank == "auto" else int(rank) + 1
    require_memory(32 * dataset.counts.size + 600 * scheme.dim * columns, "this fit", FEWER_QUBITS)
    weighted = dataset
    if not shots_known:
        scale = NOMINAL_SHOTS / dataset.shots.mean()
        weighted = replace(dataset, counts=dataset.counts * scale, shots=dataset.shots * scale)
    counts = RotatedCounts(weighted)
    with progress("likelihood fit") as advance, one_thread():
        if rank == "auto":
            fitted = _chosen(counts, advance)
        else:
            fitted = (
                _full_rank(counts)
                if rank == scheme.dim
                else search_rank(counts, int(rank), advance)
            )
        probabilities = counts.probabilities(fitted.factor, fitted.white)
    if not fitted.settled:
        warn("the low-rank fit did not converge: it was still improving; try another rank")
    result = RankEstimate(fitted.factor, fitted.white, _proven_gap(weighted, fitted), dataset)
    return result, probabilities
