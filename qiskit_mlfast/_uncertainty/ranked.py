"""A fit of a fixed rank. Its statistics are those of the evidence, and never rest on the rank."""

import numpy as np

from .._core.linalg.blas import Array, gram, inner
from .._core.linalg.spectrum import Spectrum
from .._estimators.rank import RankEstimate, search_states
from .._estimators.solvers.low_rank import LowRank
from .._reporting import warn
from .evidence import Evidence

# Up to this dimension the matrices behind a convex gap cost nothing.
_LARGEST_PROVEN_DIM = 32


def rank_estimate(evidence: Evidence, factor: Array, white: float, gap: float) -> RankEstimate:
    return RankEstimate(
        evidence.likelihood_method, factor, white, gap, lambda: evidence.estimate("linear").linear
    )


def _proven_gap(evidence: Evidence, found: LowRank) -> float:
    """A bound that holds over all states, and so over those of any rank."""
    dim = len(found.factor)
    gap = max(found.loss, 0.0)  # nothing fits better than the data itself
    if dim > _LARGEST_PROVEN_DIM:
        return gap
    likelihood, state = evidence.likelihood(), gram(found.factor) + np.eye(dim) * found.white / dim
    (gradient,) = likelihood.objective.gradient(state[None])
    by_convexity = max(inner(gradient, state) - Spectrum(gradient).values[-1], 0.0)
    return min(gap, by_convexity * likelihood.gap_factor(state[None]))


def estimate_rank(evidence: Evidence, rank: int | str) -> RankEstimate:
    """Fit, and warn if the data is incomplete."""
    if evidence.input_dim > 1:
        raise ValueError(
            "rank= searches among the factors of a state, which need only the right trace, and "
            "does not take a process, which must preserve the trace of every input; leave it out"
        )
    if rank == "auto" and not evidence.has_known_noise:
        raise ValueError(
            "rank='auto' weighs the misfit against the noise, which this data does not state; "
            "give shots=, or a rank"
        )
    likelihood = evidence.factor_likelihood()
    found = search_states(
        likelihood, rank, lambda: evidence.estimate(evidence.likelihood_method, 0.01).blocks[0]
    )
    if missing := evidence.missing_briefly:
        warn(
            f"{missing}; fitted with rank {found.factor.shape[1]}, and states of a higher rank may "
            "fit the data just as well"
        )
    rounding = 1e-14 * likelihood.shots
    gap = float(_proven_gap(evidence, found) + rounding)
    return rank_estimate(evidence, found.factor, found.white, gap)
