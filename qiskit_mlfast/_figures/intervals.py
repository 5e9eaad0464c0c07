"""The formulas for figures of merit and their intervals, on a stack of linear estimates.

One fit is a stack of one. Each method gives an array (fits, 3) of the value and the interval's two
ends. `benchmarks.reports` measures how often they hold the truth.
"""

from functools import cached_property
from typing import NamedTuple, Protocol

import numpy as np
from scipy.special import chdtri, ndtri

from .._core.linalg.blas import Array
from .._core.terms import from_terms, terms_of
from .._uncertainty.axis_error import with_axis_error
from .._uncertainty.uncertainty import IMPOSSIBLE_BARS
from .entanglement import concurrence_witness, largest_concurrence, negativity_witness

# Choosing a witness from the data can gain as much as fitting this many parameters would.
_WITNESS_FREEDOM = 5


class Interval(NamedTuple):
    """A figure. If the data cannot support it, or its interval, the note says why."""

    value: float
    low: float = np.nan
    high: float = np.nan
    note: str = ""

    def rescaled(self, factor: float, offset: float = 0.0) -> "Interval":
        """factor * figure + offset, for a positive factor."""
        value, low, high = (factor * each + offset for each in self[:3])
        return Interval(value, low, high, self.note)


class Noise(Protocol):
    """How a stack of linear estimates mu scatters."""

    def variances(self, observables: Array) -> Array:
        """The variance of Tr(O mu) for each estimate's O: (fits, d, d) -> (fits,)."""

    def term_variances(self) -> Array:
        """Unbiased variances (fits, d^2) of the estimates' terms."""


def traces(left: Array, right: Array) -> Array:
    """Tr(A B) for each pair of Hermitian matrices."""
    return np.vecdot(left.reshape(len(left), -1), right.reshape(len(right), -1)).real


def normal_quantile(confidence: float) -> float:
    """How many standard errors a normal interval of this confidence reaches."""
    if not isinstance(confidence, float | np.floating) or not 0 < confidence < 1:
        raise ValueError(f"confidence must lie between 0 and 1, such as 0.95, not {confidence!r}")
    return float(ndtri((1 + confidence) / 2))


def at_most_one(figures: Array) -> Array:
    """No truth lies above 1, so an interval goes there only as far as its value does."""
    value, low, high = figures.T
    return np.column_stack([value, np.minimum(low, 1.0), np.minimum(high, np.maximum(value, 1.0))])


def squared_norm(norm: Array, noise: Array, along: Array, constant: Array, bars: float) -> Array:
    """A true |x|^2 and its interval, from the `norm` |x + error|^2, for errors of covariance C.

    `noise` is tr C, `along` the variance along the measured vector, and `constant` is 2 tr C^2.
    For a true figure q the variance is slope * q + constant. It grows with the figure itself, so
    the interval holds the figures whose own bars would reach the value.
    """
    value, slope = norm - noise, 4 * along
    # The error itself inflates the variance along the vector, by twice the constant.
    clear = norm > 2 * noise
    slope[clear] = np.maximum((slope * norm - 2 * constant)[clear] / value[clear], slope[clear] / 2)
    return with_growing_variance(value, slope, constant, bars)


def with_growing_variance(
    value: Array, slope: Array | float, constant: Array | float, bars: float
) -> Array:
    """The interval of a figure q >= 0 that has the variance slope * q + constant."""
    # The ends are the roots q of (value - q)^2 = bars^2 (slope q + constant).
    shift, positive = bars**2 * slope / 2, np.maximum(value, 0.0)
    reach = np.sqrt(shift**2 + bars**2 * (slope * positive + constant))
    low = np.minimum(value, np.maximum(value + shift - reach, 0.0))
    return np.column_stack([value, low, positive + shift + reach])


class Intervals:
    """The figures of the estimates `linear` (fits, d, d), at one confidence.

    A bar is one standard error, and a normal interval reaches `normal_quantile` of them each way.
    """

    def __init__(
        self,
        linear: Array,
        noise: Noise,
        confidence: float,
        is_calibrated: bool,
        axis_error: float = 0.0,
        likely: Array | None = None,
    ) -> None:
        """`likely` are the states that `axis_error` acts on, where mu lacks some of their terms."""
        self._axis_error, self._likely = axis_error, linear if likely is None else likely
        self.linear, self._noise, self._confidence = linear, noise, confidence
        self._is_calibrated = is_calibrated
        self._dim, self._bars = linear.shape[-1], normal_quantile(confidence)

    @cached_property
    def term_variances(self) -> Array:
        return self._noise.term_variances()

    def with_axis_error(self, variances: Array, observables: Array) -> Array:
        return with_axis_error(variances, observables, self._likely, self._axis_error, self._bars)

    def variances(self, observables: Array) -> Array:
        """Those of Tr(O mu), with any allowance for the axes."""
        return self.with_axis_error(self._noise.variances(observables), observables)

    def are_impossible(self, figures: Array) -> Array:
        """Which figures lie outside 0 to 1 by far more than their noise."""
        value, low, high = figures.T
        reach = IMPOSSIBLE_BARS / self._bars
        is_above = value - reach * (value - low) > 1 + 1e-9
        is_below = value + reach * (high - value) < -1e-9
        return is_above | is_below

    def _measured(self, observables: Array) -> tuple[Array, Array]:
        """Tr(O mu) and its standard error."""
        return traces(observables, self.linear), np.sqrt(self.variances(observables))

    def linear_figure(self, observables: Array) -> Array:
        """Tr(O mu), such as the fidelity with a pure target, with a normal interval."""
        values, errors = self._measured(observables)
        return values[:, None] + self._bars * np.outer(errors, [0, -1, 1])

    def _squared_norm(self, parts: Array, variances: Array) -> Array:
        """|part of mu|^2, less what noise adds, given the variances v of its orthonormal terms."""
        norm = traces(parts, parts)
        along = self.variances(parts) / np.maximum(norm, 1e-24)
        along = np.where(norm > 1e-24, along, variances.mean(axis=1))
        constant = 2 * np.vecdot(variances, variances)
        return squared_norm(norm, variances.sum(axis=1), along, constant, self._bars)

    def purity(self) -> Array:
        """Tr rho^2 = 1 / d + the squared norm of the traceless part."""
        variances, dim = self.term_variances / self._dim, self._dim
        identity_parts = np.einsum("gii->g", self.linear)[:, None, None] / dim * np.eye(dim)
        return self._squared_norm(self.linear - identity_parts, variances) + 1 / dim

    def unitarity(self, dims: tuple[int, ...]) -> Array:
        """The mean square of the transfer matrix's block between traceless operators.

        Wallman, Granade, Harper and Flammia, arXiv:1503.07865. `dims` are the Choi matrix's.
        """
        kept = unital_block(self._dim)
        variances = self.term_variances[:, kept] / self._dim
        parts = from_terms(terms_of(self.linear, dims) * kept, dims)
        return self._squared_norm(parts, variances) / (self._dim - 1)

    def entanglement(self) -> tuple[Array, Array]:
        """The negativity and the concurrence of two qubits, from witnesses chosen on the data.

        A witness that was chosen on the same shots looks better than it is. The lower ends allow
        for that, or a product state would seem entangled half the time. A calibration that
        over-corrects makes mu itself negative, which passes for entanglement too, so the lower ends
        also give up mu's own most negative eigenvalue; without a calibration, what noise leaves.
        """
        variances, bars = self.term_variances, self._bars
        witnesses, bias = negativity_witness(self.linear, variances)
        raw, error = self._measured(witnesses)
        floors = np.maximum(0.5 * np.sqrt(variances.mean(axis=1)), 1e-12)
        tangent, spread = self._measured(concurrence_witness(self.linear, floors))
        any_witness = float(chdtri(_WITNESS_FREEDOM, 1 - self._confidence)) ** 0.5
        low = raw - np.minimum(bars * error + 3 * bias, any_witness * error + bias)
        by_noise = 0 if self._is_calibrated else 0.75 * np.sqrt(variances.sum(axis=1))
        low -= np.maximum(-np.linalg.eigvalsh(self.linear)[:, 0] - by_noise, 0)
        low -= np.maximum(raw - 0.5, 0)  # so that cutting off at 0.5 leaves the interval its width
        negativity = np.column_stack([raw - bias, low, raw + bars * error]).clip(0.0, 0.5)
        shifts = np.column_stack([-2 * bias, -any_witness * spread, any_witness * spread])
        # Either figure is positive just when the other is, and the negativity bounds the other.
        at_least = np.maximum(tangent[:, None] + shifts, 2 * negativity)
        return negativity, np.minimum(at_least, largest_concurrence(negativity))


def unital_block(dim: int) -> Array:
    """Which terms of a Choi matrix of this dimension have the identity on neither side."""
    is_traceless = np.arange(dim) > 0
    return np.outer(is_traceless, is_traceless).ravel()
