"""The estimators and statistics of each model of noise, behind the one `Evidence`."""

from typing import cast

from ..._data.expectation_values import ExpectationValues
from ..._data.measurements import Measurements
from ..._data.outcome_counts import OutcomeCounts, OutcomeTotals
from ..._data.projector_counts import ProjectorCounts
from ..evidence import Evidence
from .gaussian import GaussianEvidence
from .lossy import LossyEvidence
from .multinomial import MultinomialEvidence
from .poisson import PoissonEvidence

_EVIDENCE: dict[type, type[Evidence]] = {
    OutcomeCounts: MultinomialEvidence,
    OutcomeTotals: MultinomialEvidence,
    ProjectorCounts: PoissonEvidence,
    ExpectationValues: GaussianEvidence,
}


def evidence_of(measurements: Measurements, trace_preserving: bool) -> Evidence:
    """The evidence of what `Measurements.corrected` returns."""
    is_lossy = isinstance(measurements, OutcomeCounts) and measurements.dropped is not None
    if is_lossy and not trace_preserving:
        return LossyEvidence(cast(OutcomeCounts, measurements), trace_preserving)
    return _EVIDENCE[type(measurements)](measurements, trace_preserving)
