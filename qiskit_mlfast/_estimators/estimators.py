"""The methods of `fit`, on checked data.

All of them begin with the linear estimate mu. "linear" stops there, "sgs" takes the nearest state
or channel in the 2-norm, and "weighted" and "mle" search from there for the likeliest one. Matrices
come in stacks (components, d, d), with more than one component only in conditional tomography.
"""

from collections.abc import Iterable

import numpy as np

from .._core import sgs
from .._core.linalg.blas import Array
from .._core.linalg.threads import threads_for
from .._core.pooling import Averages, Dataset
from .._reporting import progress, warn
from .completeness import Missing
from .costs import FitCost, fills_grid
from .estimate import PROVEN, DenseEstimate, Estimate, Stopping
from .solvers.channel import project_channel
from .solvers.factors import Constraint, starting_factor
from .solvers.objectives import Gaussian, Mixed, Multinomial, MultinomialRows, Objective
from .solvers.solver import Solution, minimise

METHODS = ("auto", "sgs", "linear", "weighted", "mle")
# Probabilities have no likelihood scale of their own, so they are fitted as this many shots.
NOMINAL_SHOTS = 1e6

# The white noise in a search's start. From 0.003 to 0.1 the 8-qubit benchmarks differ by a tenth.
_START_MIXING = 0.004
# A search without a proof has settled when its steps gain one unit of likelihood for so many of the
# matrix's rows. In a small matrix a whole unit could lie in one figure, and move it by an error
# bar.
_ROWS_PER_UNIT = 256


def check_options(method: str, **switches: bool) -> None:
    if method not in METHODS:
        raise ValueError(f"method must be one of {', '.join(map(repr, METHODS))}, not {method!r}")
    for name, value in switches.items():
        if not isinstance(value, bool | np.bool_):
            raise ValueError(f"{name} must be True or False, not {value!r}")


def choose_method(method: str, missing: Missing | str | None, fallback: str = "mle") -> str:
    """Resolve "auto", and refuse or warn of incomplete data."""
    if missing is None:
        return "sgs" if method == "auto" else method
    if method in ("sgs", "linear"):
        raise ValueError(f"{missing}; {method!r} needs them all, so use method={fallback!r}")
    method = fallback if method == "auto" else method
    warn(f"{missing}; fitted with {method!r}, but other states may fit the data just as well")
    return method


def nearest_trace_preserving(blocks: Array, input_dim: int) -> Array:
    """The nearest blocks that sum to a channel, with a warning if rounding hid the nearest."""
    with progress("nearest channel") as advance, threads_for(blocks.shape[-1]):
        projection = project_channel(blocks, input_dim, advance)
    if projection.residual > 1e-6:
        warn(
            "the result is an exact channel, but the input is so far from one that rounding "
            f"leaves the nearest uncertain by about {projection.residual:.1g}; check its scale"
        )
    return projection.blocks


def simplex_estimate(linear: Array, trace: float | None = None) -> Estimate:
    """The paper's step on each component, which by default keeps its trace."""
    traces: Iterable[float | None] = [trace] * len(linear)
    if len(linear) > 1 and (weights := np.trace(linear, axis1=1, axis2=2).real).min() < 0:
        # Undoing a conditioning qubit's readout can leave a rare outcome below zero, so the
        # components' weights are first moved to the nearest distribution.
        shift = sgs.common_shift(np.sort(weights)[::-1], weights.sum())
        traces = np.maximum(weights + shift, 0.0)
    projections = list(map(sgs.nearest_state, linear, traces))
    blocks = [projection.matrix for projection in projections]
    return DenseEstimate("sgs", linear, blocks, projections=projections)


def direct_estimate(method: str, linear: Array, input_dim: int, trace_preserving: bool) -> Estimate:
    """`linear` as it is, or for "sgs" the nearest state or channel."""
    if method == "linear":
        return DenseEstimate(method, linear, list(linear.copy()))
    if trace_preserving and input_dim > 1:
        return DenseEstimate(method, linear, list(nearest_trace_preserving(linear, input_dim)))
    return simplex_estimate(linear)


def gaussian_objective(averages: Averages) -> Gaussian:
    """The least squares of "weighted", with each mean's variance as white noise would give it."""
    scheme = averages.scheme
    # An outcome's frequency varies as 1 / (shots x outcomes), a Pauli's as 1 / shots.
    weights = averages.mean_shots * (scheme.num_outcomes // scheme.gain)
    return Gaussian(scheme.repeated_operators(), averages.means, weights)


def counts_objective(averages: Averages, dataset: Dataset | None) -> Objective:
    """The negative log-likelihood of the counts, or without them the `gaussian_objective`."""
    objective: Objective
    if dataset is None:
        objective = gaussian_objective(averages)
    elif dataset.crosstalk is None and fills_grid(averages.scheme, len(dataset.settings)):
        objective = Multinomial(dataset, averages)
    else:
        objective = MultinomialRows(dataset)
    return objective if averages.mixing is None else Mixed(objective, averages.mixing)


def weighted_tolerance(shots: float) -> float:
    """The weighted fit is cheap enough to go on until it agrees with an SDP, even on few shots."""
    return min(1e-4, 1e-10 * shots)


def _white_noise(dim: int, input_dim: int, num_components: int) -> Array:
    """One component's share of the maximally mixed state or the fully depolarising channel."""
    return np.eye(dim) * input_dim / (num_components * dim)


def maximise_likelihood(
    objective: Objective,
    linear: Array,
    input_dim: int,
    *,
    trace_preserving: bool,
    shots: float,
    tolerance: float,
    least_gain: float = 0.0,
    cells: int | None = None,
) -> Solution:
    """Minimise an objective over states or channels, starting from the paper's estimate.

    `shots` is about how many shots the objective counts, which sets the first step's size. The
    search ends once its gap is under `tolerance`, or its last steps gain less than `least_gain`
    for every `_ROWS_PER_UNIT` rows.
    `cells` is the number of means that were measured, if that is fewer than the matrix has entries.
    """
    constraint = Constraint(input_dim, 1.0) if trace_preserving else Constraint(1, input_dim)
    dim = linear.shape[-1]
    with progress("likelihood fit") as advance, threads_for(dim):
        start = starting_factor(linear, input_dim, _START_MIXING, cells or linear.size)
        return minimise(
            objective,
            constraint,
            start,
            scale=shots / input_dim**2,
            tolerance=tolerance,
            least_gain=least_gain * dim / _ROWS_PER_UNIT,
            max_steps=max(2_000, min(100_000, 1_000_000 // dim)),
            advance=advance,
        )


def linear_estimate(averages: Averages) -> Array:
    """The paper's mu = sum_k means_k D_k, with the scheme's duals D: (components, dim, dim).

    Means without shots take the value that white noise would give them.
    """
    scheme, means = averages.scheme, averages.means
    if not averages.is_complete:
        noise = _white_noise(scheme.dim, scheme.input_dim, len(means))[None]
        means = np.where(averages.mean_shots > 0, means, scheme.operators.traces(noise))
    if averages.mixing is not None:
        means = np.linalg.solve(averages.mixing, means)
    return sgs.linear_estimate(means, scheme.duals)


def estimate_from_counts(
    averages: Averages,
    dataset: Dataset | None,
    method: str,
    trace_preserving: bool,
    *,
    shots_known: bool = True,
    stopping: Stopping = PROVEN,
) -> Estimate:
    """Run one method other than "auto". Only "mle" needs the `dataset`."""
    scheme = averages.scheme
    if method in ("weighted", "mle"):
        measured = int(np.count_nonzero(averages.setting_shots))
        FitCost(scheme, measured, trace_preserving, len(averages.means)).require_affordable(method)
    # A thread that BLAS wakes here would spin through the loop that follows.
    with threads_for(scheme.dim if scheme.prepared or method in ("weighted", "mle") else 0):
        linear = linear_estimate(averages)
        if method in ("linear", "sgs"):
            return direct_estimate(method, linear, scheme.input_dim, trace_preserving)

    shots = averages.setting_shots.sum()
    # The objective takes probabilities as they are, so its gap is scaled to `NOMINAL_SHOTS`.
    scale = 1.0 if shots_known else NOMINAL_SHOTS * np.count_nonzero(averages.setting_shots) / shots
    tolerance = stopping.tolerance
    if method == "weighted":
        dataset, tolerance = None, weighted_tolerance(shots * scale)
    blocks, gap, settled = maximise_likelihood(
        counts_objective(averages, dataset),
        linear,
        scheme.input_dim,
        trace_preserving=trace_preserving,
        shots=shots,
        tolerance=tolerance / scale,
        least_gain=stopping.least_gain / scale,
        cells=int(np.count_nonzero(averages.mean_shots)),
    )
    return DenseEstimate(method, linear, list(blocks), float(gap * scale), settled=settled)
