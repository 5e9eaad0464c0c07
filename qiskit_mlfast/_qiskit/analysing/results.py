"""Fitted components as analysis results, with stock's names and extras."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from qiskit.quantum_info import Choi, DensityMatrix
from qiskit_experiments.framework import AnalysisResultData

from ..._core.linalg.blas import Array
from ..._core.linalg.spectrum import Spectrum
from ..._core.sgs import Projection
from ..._estimators.solvers.channel import trace_output
from .components import GroupFit
from .fitter import circuit_outcome

# Stock's thresholds: a trace this close to its goal, or to 0, is left alone.
_TRACE_TOLERANCE = 1e-10
_TRACE_PRESERVING_TOLERANCE = 1e-5


class Component(NamedTuple):
    """One matrix of a fit, before any rescaling."""

    condition: dict[str, Any]
    spectral: Projection
    linear: Array
    probability: float


def _group_components(fit: GroupFit) -> Iterator[Component]:
    estimate = fit.fitted.estimate
    projections = map(Projection, estimate.blocks, estimate.values, estimate.raw_values)
    total = sum(values.sum() for values in estimate.values)
    observed = dict(
        zip(fit.group.observed, zip(projections, estimate.linear, strict=True), strict=True)
    )
    for index, condition in enumerate(fit.group.conditions):
        if index in observed:
            projection, linear = observed[index]
        else:
            linear = np.zeros_like(estimate.blocks[0])
            projection = Projection(linear, np.zeros(len(linear)), np.zeros(len(linear)))
        yield Component(condition, projection, linear, projection.values.sum() / total)


def components_of(fits: list[GroupFit]) -> list[Component]:
    """All components, in stock's order."""
    components = [component for fit in fits for component in _group_components(fit)]
    return sorted(components, key=lambda component: circuit_outcome(component.condition))


def trace_scale(trace: float, goal: float) -> float:
    """The factor that `rescale_trace` applies."""
    return goal / trace if min(abs(trace), abs(trace - goal)) > _TRACE_TOLERANCE else 1.0


def state_result(
    component: Component, metadata: dict[str, Any], *, is_process: bool, rescale_trace: bool
) -> AnalysisResultData:
    details = dict(metadata)
    input_dims, output_dims = details.pop("input_dims"), details.pop("output_dims")
    matrix, values, raw_values = component.spectral
    trace = values.sum()
    scale = trace_scale(trace, int(np.prod(input_dims))) if rescale_trace else 1.0
    if scale != 1:
        matrix, values = matrix * scale, values * scale
    extra = {
        "trace": trace if scale == 1 else scale,  # stock reports the factor once it has applied one
        "eigvals": values,
        "raw_eigvals": raw_values,
        "rescaled_psd": bool(details["method"] != "linear" and raw_values[-1] < 0),
        "fitter_metadata": details,
        "conditional_probability": component.probability,
        **component.condition,
    }
    state = (
        Choi(matrix, input_dims, output_dims) if is_process else DensityMatrix(matrix, output_dims)
    )
    return AnalysisResultData("state", state, extra=extra)


def trace_preserving_results(
    states: list[AnalysisResultData], rescaled: bool
) -> list[AnalysisResultData]:
    """For each conditioning setting, whether its components sum to a trace-preserving map.

    Stock's own check traces out the input, and so fails exact channels that are not unital.
    """
    sums: dict[tuple, Any] = {}
    for state in states:
        key = tuple(
            state.extra.get(f"conditional_{k}_index") for k in ("preparation", "measurement")
        )
        partial_trace = trace_output(state.value.data, state.value.dim[0])
        weight = state.extra["conditional_probability"] if rescaled else 1.0
        sums[key] = sums.get(key, 0) + weight * partial_trace
    results = []
    for key, total in sums.items():
        delta = np.abs(Spectrum(total).values - 1).sum()
        preserved = bool(delta <= _TRACE_PRESERVING_TOLERANCE)
        extra = {**({} if preserved else {"delta": delta}), "conditional_measurement_index": key}
        results.append(AnalysisResultData("trace_preserving", preserved, extra=extra))
    return results
