"""A fit as a versioned plain state."""

from typing import Any

from .._data.projectors import ProjectorCounts
from .._data.stored import (
    calibration_from,
    calibration_state,
    dataset_from,
    dataset_state,
    require_version,
    scheme_from,
    scheme_state,
)
from .._estimation.bases import Basis
from .._estimation.estimators import Estimate
from .._estimation.rank import RankEstimate
from .._numerics.pooling import Averages
from .._statistics.counts import CountsEvidence
from .._statistics.evidence import Evidence
from .._statistics.gaussian import GaussianEvidence
from .._statistics.projectors import ProjectorEvidence
from .._statistics.ranked import RankEvidence
from .._statistics.referenced import ReferencedEvidence

_VERSION = 3
_AVERAGES = ("means", "slot_shots", "setting_shots", "squares", "num_rows")

Parts = tuple[Estimate, Evidence, tuple[int, ...], tuple[int, ...]]


def fit_state(
    estimate: Estimate,
    evidence: Evidence,
    input_dims: tuple[int, ...],
    output_dims: tuple[int, ...],
) -> dict[str, Any]:
    state = {"version": _VERSION, "method": estimate.method, "gap": estimate.gap}
    state |= {"input_dims": input_dims, "output_dims": output_dims}
    if not isinstance(estimate, RankEstimate):
        return (
            state
            | {"linear": estimate.linear, "matrix": estimate.blocks[0]}
            | _evidence_state(evidence)
        )
    assert isinstance(evidence, CountsEvidence) and evidence.dataset
    return state | {
        "factor": estimate.factor,
        "white": estimate.white,
        "dataset": dataset_state(evidence.dataset),
        "shots_known": evidence.shots_known,
        "calibration": calibration_state(evidence.calibration),
    }


def _evidence_state(evidence: Evidence) -> dict[str, Any]:
    if isinstance(evidence, GaussianEvidence):
        basis = evidence.basis
        arrays = evidence.means, evidence.measured, evidence.variances
        return {"basis": (basis.stacks, basis.identity, basis.is_pauli), "expectations": arrays}
    if isinstance(evidence, ReferencedEvidence):
        return {**_evidence_state(evidence.gate), "reference": _evidence_state(evidence.reference)}
    if isinstance(evidence, ProjectorEvidence):
        return {**evidence.data.state(), "trace_preserving": evidence.trace_preserving}
    assert isinstance(evidence, CountsEvidence)
    return {
        "scheme": scheme_state(evidence.averages.scheme),
        "averages": {name: getattr(evidence.averages, name) for name in _AVERAGES},
        "dataset": evidence.dataset and dataset_state(evidence.dataset),
        "shots_known": evidence.shots_known,
        "trace_preserving": evidence.trace_preserving,
        "calibration": calibration_state(evidence.calibration),
    }


def fit_parts(state: dict[str, Any]) -> Parts:
    """The arguments of `Fit` that a state of any version stands for."""
    if "version" not in state:  # version 1 pickled its attributes, of which only arrays are read
        state = fit_state(
            *(state[f"_{key}"] for key in ("estimate", "evidence", "input_dims", "output_dims"))
        )
    require_version(state["version"], _VERSION, "Fit")
    if "factor" in state:
        dataset, calibration = (
            dataset_from(state["dataset"]),
            calibration_from(state["calibration"]),
        )
        ranked = RankEstimate(state["factor"], state["white"], state["gap"], dataset)
        return (
            ranked,
            RankEvidence(dataset, state["shots_known"], calibration),
            (),
            state["output_dims"],
        )
    estimate = Estimate(state["method"], state["linear"], [state["matrix"]], state["gap"])
    return estimate, _evidence_from(state), state["input_dims"], state["output_dims"]


def _evidence_from(state: dict[str, Any]) -> Evidence:
    if "expectations" in state:
        return GaussianEvidence(Basis(*state["basis"]), *state["expectations"])
    if "projectors" in state:
        data = ProjectorCounts(*state["projectors"])
        return ProjectorEvidence(data, data.counts[data.frame[1]], state["trace_preserving"])
    gate = _counts_from(state)
    return (
        ReferencedEvidence(gate, _counts_from(state["reference"])) if "reference" in state else gate
    )


def _counts_from(state: dict[str, Any]) -> CountsEvidence:
    dataset = state["dataset"] and dataset_from(state["dataset"])
    averages = Averages(scheme_from(state["scheme"]), **state["averages"])
    if dataset and not averages.num_rows:
        averages = dataset.averages()
    calibration = calibration_from(state["calibration"])
    return CountsEvidence(
        averages, dataset, state["shots_known"], state["trace_preserving"], calibration
    )
