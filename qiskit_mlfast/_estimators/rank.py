"""States of a given rank over white noise, and the choice of that rank from the data."""

from collections.abc import Callable, Iterator
from functools import cached_property
from numbers import Integral
from typing import Any

import numpy as np

from .._core.linalg.blas import Array, gram
from .._core.linalg.spectrum import Spectrum
from .._core.linalg.threads import one_thread
from .._data.limits import FEWER_QUBITS, require_fittable, require_memory
from .._reporting import progress, warn
from .estimators import Estimate
from .solvers.low_rank import FactorLikelihood, LowRank, descend, search_rank

Rank = int | str | None

# What a parameter must take off the deviance to earn its place.
_PENALTY = 3


class RankEstimate(Estimate):
    """factor @ factor^dagger + white I / d. Its matrices are built only when asked for."""

    def __init__(
        self, method: str, factor: Array, white: float, gap: float, linear: Callable[[], Array]
    ) -> None:
        self.method, self.gap, self.projections = method, gap, None
        self.factor, self.white, self._make_linear = factor, white, linear

    @cached_property
    def linear(self) -> Array:  # type: ignore[override]
        require_fittable(len(self.factor), "use factor, which holds the state")
        return self._make_linear()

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


def _parameters(dim: int, fitted: LowRank) -> int:
    rank = fitted.factor.shape[1]
    # White noise counts double: chance favours it far more often than a whole column.
    return 2 * dim * rank - rank**2 - 1 + 2 * (fitted.white > 0)


def _full_rank(likelihood: FactorLikelihood, matrix: Array) -> LowRank:
    spectrum = Spectrum(matrix)
    factor = spectrum.leading_vectors(len(matrix)) * np.sqrt(np.maximum(spectrum.values, 0))
    return LowRank(factor, 0.0, likelihood.evaluate(factor, 0.0)[0])


def _chosen(
    likelihood: FactorLikelihood, full_fit: Callable[[], Array], advance: Callable[[int], object]
) -> LowRank:
    """The least deviance + `_PENALTY` x parameters, until two ranks in turn fail to lower it."""
    dim = likelihood.dim

    def candidates() -> Iterator[list[LowRank]]:
        for rank in range(1, dim):
            noisy = search_rank(likelihood, rank, advance)
            pure = descend(likelihood, noisy.factor, 0.0, advance)
            yield [pure] if rank == dim - 1 else [pure, noisy]
        yield [_full_rank(likelihood, full_fit())]

    def score(fitted: LowRank) -> float:
        return 2 * fitted.loss + _PENALTY * _parameters(dim, fitted)

    best, failures = None, 0
    for fits in candidates():
        if best is None or min(map(score, fits)) < score(best):
            best, failures = min(fits, key=score), 0
        elif (failures := failures + 1) == 2:
            break
    assert best is not None
    return best


def search_states(
    likelihood: FactorLikelihood, rank: int | str, full_fit: Callable[[], Array]
) -> LowRank:
    """The likeliest state of this rank that is found. `full_fit` gives that of any rank."""
    dim = likelihood.dim
    if rank != "auto" and int(rank) > dim:
        raise ValueError(f"rank must be at most the dimension, {dim}, not {rank}")
    columns = 2 if rank == "auto" else int(rank) + 1
    # The memory of L-BFGS holds about forty copies of the factor.
    require_memory(600 * dim * columns, "this fit", FEWER_QUBITS)
    with progress("likelihood fit") as advance, one_thread():
        if rank == "auto":
            found = _chosen(likelihood, full_fit, advance)
        elif rank == dim:
            found = _full_rank(likelihood, full_fit())
        else:
            found = search_rank(likelihood, int(rank), advance)
    if not found.settled:
        warn("the low-rank fit did not converge: it was still improving; try another rank")
    return found
