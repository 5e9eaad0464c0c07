"""States of a given rank over white noise, and the choice of that rank from the data.

The state is F F^dagger + white I / d, and the search is over the (d, rank) factor F. Only the
estimate rests on the rank. Its error bars are those of the linear estimate, as for any other fit.
"""

from collections.abc import Callable, Iterator
from numbers import Integral

import numpy as np

from .._core.linalg.blas import Array, gram, inner
from .._core.linalg.spectrum import Spectrum
from .._core.linalg.threads import one_thread
from .._data.limits import FEWER_QUBITS, require_memory
from .._reporting import progress, warn
from .estimate import FactoredEstimate, Stopping
from .likelihood import Likelihood
from .solvers.low_rank import FactorLikelihood, LowRank, descend, search_rank

# What a parameter must take off the deviance to earn its place.
_PENALTY = 3
# Up to this dimension the matrices behind a convex gap cost nothing.
_LARGEST_PROVEN_DIM = 32


def check_rank(rank: object, method: str) -> None:
    if rank is None:
        return
    is_number = isinstance(rank, Integral) and not isinstance(rank, bool) and int(rank) > 0
    if not is_number and not (isinstance(rank, str) and rank == "auto"):
        raise ValueError(f"rank must be a positive integer, 'auto' or None, not {rank!r}")
    if method not in ("auto", "mle"):
        raise ValueError(f"rank= is a likelihood fit, so use method='mle', not {method!r}")


def _parameters(dim: int, fitted: LowRank) -> int:
    """A state of rank r has 2 d r - r^2 - 1 real parameters."""
    rank = fitted.factor.shape[1]
    # White noise counts double: chance favours it far more often than a whole column.
    return 2 * dim * rank - rank**2 - 1 + 2 * (fitted.white > 0)


def _full_rank(loss: FactorLikelihood, matrix: Array) -> LowRank:
    """A fitted matrix as a factor with all d columns."""
    spectrum = Spectrum(matrix)
    factor = spectrum.leading_vectors(len(matrix)) * np.sqrt(np.maximum(spectrum.values, 0))
    return LowRank(factor, 0.0, loss.evaluate(factor, 0.0)[0])


def _best_of_any_rank(
    loss: FactorLikelihood, full_fit: Callable[[], Array], advance: Callable[[int], object]
) -> LowRank:
    """The least deviance + `_PENALTY` x parameters, until two ranks in turn fail to lower it."""
    dim = loss.dim

    def candidates() -> Iterator[list[LowRank]]:
        """For each rank, its best state without white noise, and with it if there is room."""
        for rank in range(1, dim):
            noisy = search_rank(loss, rank, advance)
            pure = descend(loss, noisy.factor, 0.0, advance)
            yield [pure] if rank == dim - 1 else [pure, noisy]
        yield [_full_rank(loss, full_fit())]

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


def _search_states(
    loss: FactorLikelihood, rank: int | str, full_fit: Callable[[], Array]
) -> LowRank:
    """The likeliest state of this rank that is found. `full_fit` gives that of any rank."""
    dim = loss.dim
    if rank != "auto" and int(rank) > dim:
        raise ValueError(f"rank must be at most the dimension, {dim}, not {rank}")
    columns = 2 if rank == "auto" else int(rank) + 1
    # The memory of L-BFGS holds about forty copies of the factor.
    require_memory(600 * dim * columns, "this fit", FEWER_QUBITS)
    with progress("likelihood fit") as advance, one_thread():
        if rank == "auto":
            found = _best_of_any_rank(loss, full_fit, advance)
        elif rank == dim:
            found = _full_rank(loss, full_fit())
        else:
            found = search_rank(loss, int(rank), advance)
    if not found.settled:
        warn("the low-rank fit did not converge: it was still improving; try another rank")
    return found


def _proven_gap(likelihood: Likelihood, found: LowRank) -> float:
    """A bound on the log-likelihood still to gain, over all states and so over those of any rank.

    A convex loss with the gradient G at rho can fall by at most Tr(G rho) - lambda_min(G).
    """
    dim = len(found.factor)
    gap = max(found.loss, 0.0)  # nothing fits better than the data itself
    if dim > _LARGEST_PROVEN_DIM:
        return gap
    loss, state = likelihood.loss(), gram(found.factor) + np.eye(dim) * found.white / dim
    (gradient,) = loss.objective.gradient(state[None])
    by_convexity = max(inner(gradient, state) - Spectrum(gradient).values[-1], 0.0)
    return min(gap, by_convexity * loss.gap_factor(state[None]))


def factored_estimate(
    likelihood: Likelihood, factor: Array, white: float, gap: float, settled: bool
) -> FactoredEstimate:
    """A state of low rank as the estimate of this likelihood, which supplies mu on demand."""
    method = likelihood.likelihood_method
    return FactoredEstimate(
        method, factor, white, gap, lambda: likelihood.estimate("linear").linear, settled
    )


def estimate_rank(likelihood: Likelihood, rank: int | str, certify: bool) -> FactoredEstimate:
    """Fit a state of this rank, or of the best one for "auto", and warn of incomplete data."""
    if likelihood.input_dim > 1:
        raise ValueError(
            "rank= searches among the factors of a state, which need only the right trace, and "
            "does not take a process, which must preserve the trace of every input; leave it out"
        )
    if rank == "auto" and not likelihood.has_known_noise:
        raise ValueError(
            "rank='auto' weighs the misfit against the noise, which this data does not state; "
            "give shots=, or a rank"
        )
    loss = likelihood.factor_loss()
    # To choose among ranks takes no proof, but a fit that was asked to have them all gives one.
    stopping = Stopping(0.01, certify and rank != "auto")
    found = _search_states(
        loss, rank, lambda: likelihood.estimate(likelihood.likelihood_method, stopping).blocks[0]
    )
    if missing := likelihood.missing_briefly:
        warn(
            f"{missing}; fitted with rank {found.factor.shape[1]}, and states of a higher rank may "
            "fit the data just as well"
        )
    rounding = 1e-14 * loss.shots
    gap = float(_proven_gap(likelihood, found) + rounding)
    return factored_estimate(
        likelihood, found.factor, found.white, gap, found.settled and not certify
    )
