"""A fit as a versioned plain state."""

from typing import Any

from .._data.expectation_values import ExpectationValues
from .._data.native import FORMAT_VERSION, require_version
from .._data.outcome_counts import scheme_state
from .._data.run import Record
from .._data.selection import selection_from
from .._estimators.estimate import DenseEstimate, Estimate
from .._estimators.likelihood import Likelihood
from .._estimators.models import likelihood_of
from .._estimators.models.derived import AveragedLikelihood, ReferencedLikelihood
from .._estimators.rank import factored_estimate
from .._io.pickles import dataset_of_v1, measurements_from
from .._uncertainty.models import uncertainty_of
from .._uncertainty.uncertainty import Fitted


def fit_state(fitted: Fitted) -> dict[str, Any]:
    """The estimate and the data behind it, from which everything else is made again."""
    estimate, likelihood, _, selection, record = fitted
    state = {
        "version": FORMAT_VERSION,
        "record": tuple(record),
        "method": estimate.method,
        "gap": estimate.gap,
        "settled": estimate.settled,
        "trace_preserving": likelihood.trace_preserving,
        **likelihood.state(),
    }
    if selection:
        state["selection"] = selection.plain()
    return state | estimate.state()


def fitted_from(state: dict[str, Any]) -> Fitted:
    """The fit that a state of any version stands for."""
    state = state if "version" in state else _from_version_1(state)
    require_version(state["version"], FORMAT_VERSION, "Fit")
    likelihood = _likelihood_from(state, state.get("trace_preserving", True))
    estimate: Estimate
    gap, settled = state["gap"], state.get("settled", False)
    if "factor" in state:
        estimate = factored_estimate(likelihood, state["factor"], state["white"], gap, settled)
    else:
        blocks = [state["matrix"]]
        estimate = DenseEstimate(state["method"], state["linear"], blocks, gap, settled=settled)
    selection = selection_from(state.get("selection"))
    return Fitted(
        estimate,
        likelihood,
        uncertainty_of(likelihood),
        selection,
        Record(*state.get("record", ())),
    )


def _likelihood_from(state: dict[str, Any], trace_preserving: bool) -> Likelihood:
    """The inverse of `Likelihood.state`."""
    if "averaged" in state:
        stored, pairs, weights = state["averaged"]
        runs = [_likelihood_from(each, trace_preserving) for each in stored]
        return AveragedLikelihood(
            [ReferencedLikelihood(runs[g], runs[r]) for g, r in pairs], weights
        )
    reference = measurements_from(state["reference"]) if "reference" in state else None
    return likelihood_of(measurements_from(state), trace_preserving, reference)


def _from_version_1(attributes: dict[str, Any]) -> dict[str, Any]:
    """That version pickled its private objects, of which only the arrays are read."""
    estimate, measured = attributes["_estimate"], attributes["_evidence"]
    state = {"version": 1, "method": estimate.method, "gap": estimate.gap, "applied": None}
    state |= {"linear": estimate.linear, "matrix": estimate.blocks[0]}
    if hasattr(measured, "basis"):
        arrays = measured.means, measured.measured, measured.variances
        return state | ExpectationValues(measured.basis, *arrays).state()
    return state | {
        "scheme": scheme_state(measured.averages.scheme),
        "averages": vars(measured.averages),
        "dataset": measured.dataset and dataset_of_v1(measured.dataset),
        "shots_known": measured.shots_known,
        "trace_preserving": measured.trace_preserving,
    }
