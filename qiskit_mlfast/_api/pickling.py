"""A fit as a versioned plain state."""

from typing import Any

from .._data.expectation_values import ExpectationValues
from .._data.native import FORMAT_VERSION, require_version
from .._data.outcome_counts import scheme_state
from .._data.selection import selection_from
from .._estimators.estimators import Estimate
from .._estimators.rank import RankEstimate
from .._io.pickles import dataset_of_v1, measurements_from
from .._uncertainty.evidence import Fitted
from .._uncertainty.models import evidence_of
from .._uncertainty.ranked import rank_estimate
from .._uncertainty.referenced import ReferencedEvidence


def fit_state(fitted: Fitted) -> dict[str, Any]:
    estimate, evidence = fitted
    state = {
        "version": FORMAT_VERSION,
        "method": estimate.method,
        "gap": estimate.gap,
        "trace_preserving": evidence.trace_preserving,
        **evidence.measurements.state(),
    }
    if evidence.selection:
        state["selection"] = evidence.selection.plain()
    if evidence.reference:
        state["reference"] = evidence.reference.measurements.state()
    if isinstance(estimate, RankEstimate):
        return state | {"factor": estimate.factor, "white": estimate.white}
    return state | {"linear": estimate.linear, "matrix": estimate.blocks[0]}


def fitted_from(state: dict[str, Any]) -> Fitted:
    """The fit that a state of any version stands for."""
    state = state if "version" in state else _from_version_1(state)
    require_version(state["version"], FORMAT_VERSION, "Fit")
    trace_preserving = state.get("trace_preserving", True)
    evidence = evidence_of(measurements_from(state), trace_preserving)
    if "reference" in state:
        idle = evidence_of(measurements_from(state["reference"]), trace_preserving)
        evidence = ReferencedEvidence(evidence, idle)
    evidence.selection = selection_from(state.get("selection"))
    if "factor" in state:
        return Fitted(
            rank_estimate(evidence, state["factor"], state["white"], state["gap"]), evidence
        )
    estimate = Estimate(state["method"], state["linear"], [state["matrix"]], state["gap"])
    return Fitted(estimate, evidence)


def _from_version_1(attributes: dict[str, Any]) -> dict[str, Any]:
    """That version pickled its private objects, of which only the arrays are read."""
    estimate, evidence = attributes["_estimate"], attributes["_evidence"]
    state = {"version": 1, "method": estimate.method, "gap": estimate.gap, "applied": None}
    state |= {"linear": estimate.linear, "matrix": estimate.blocks[0]}
    if hasattr(evidence, "basis"):
        arrays = evidence.means, evidence.measured, evidence.variances
        return state | ExpectationValues(evidence.basis, *arrays).state()
    return state | {
        "scheme": scheme_state(evidence.averages.scheme),
        "averages": vars(evidence.averages),
        "dataset": evidence.dataset and dataset_of_v1(evidence.dataset),
        "shots_known": evidence.shots_known,
        "trace_preserving": evidence.trace_preserving,
    }
