"""The `Likelihood` of each model of noise, and the choice among them."""

from typing import cast

from ..._data.expectation_values import ExpectationValues
from ..._data.measurements import Measurements
from ..._data.outcome_counts import OutcomeCounts, OutcomeTotals
from ..._data.pooled_counts import PooledCounts
from ..._data.projector_counts import ProjectorCounts
from ..likelihood import Likelihood
from .derived import LossyLikelihood, ReferencedLikelihood
from .gaussian import GaussianLikelihood
from .multinomial import MultinomialLikelihood
from .poisson import PoissonLikelihood

_LIKELIHOODS: dict[type, type[Likelihood]] = {
    OutcomeCounts: MultinomialLikelihood,
    PooledCounts: MultinomialLikelihood,
    OutcomeTotals: MultinomialLikelihood,
    ProjectorCounts: PoissonLikelihood,
    ExpectationValues: GaussianLikelihood,
}


def likelihood_of(
    measurements: Measurements, trace_preserving: bool, reference: Measurements | None = None
) -> Likelihood:
    """The likelihood of what `Measurements.corrected` returns.

    `reference` holds the corrected measurements of the same experiment without its gate.
    """
    if reference is not None:
        return ReferencedLikelihood(
            likelihood_of(measurements, trace_preserving),
            likelihood_of(reference, trace_preserving),
        )
    is_selected = isinstance(measurements, OutcomeCounts) and measurements.dropped is not None
    if is_selected and not trace_preserving:
        return LossyLikelihood(cast(OutcomeCounts, measurements))
    return _LIKELIHOODS[type(measurements)](measurements, trace_preserving)
