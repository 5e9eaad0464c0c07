"""Poisson counts behind projectors, with an unknown intensity.

The count of projector P_k has the mean intensity * time_k * Tr(P_k M) + accidentals_k, as in James,
Kwiat, Munro and White, Phys. Rev. A 64, 052312. Linear inversion of the rates gives intensity * mu,
and its trace gives the intensity. The accidentals are taken as exact.
"""

from collections.abc import Mapping
from functools import cached_property

import numpy as np

from ..._core.linalg.blas import Array
from ..._data.projector_counts import ProjectorCounts
from ..estimate import PROVEN, DenseEstimate, Estimate, Stopping
from ..estimators import (
    NOMINAL_SHOTS,
    choose_method,
    direct_estimate,
    maximise_likelihood,
    weighted_tolerance,
)
from ..likelihood import Extent, Likelihood, Loss, UnsupportedError
from ..solvers.poisson import Poisson, WeightedPoisson


class PoissonLikelihood(Likelihood):
    """Projector counts, or rates whose counts are unknown.

    Every array with an entry for each projector is in the order of the `frame`. `basis_of` numbers
    each projector's basis if each basis has an intensity of its own, and is otherwise None.
    """

    measurements: ProjectorCounts

    def __init__(
        self, measurements: ProjectorCounts, trace_preserving: bool, counts: Array | None = None
    ) -> None:
        """`counts` take the place of the measured ones in a resampling."""
        super().__init__(measurements, trace_preserving)
        self.frame, self._order = measurements.frame
        self.counts = measurements.counts[self._order] if counts is None else counts
        self._times, self.basis_of = measurements.times[self._order], None
        if measurements.per_basis:  # a brighter basis is like one that was counted for longer
            rates = measurements.basis_rates(self.counts[np.argsort(self._order)])
            self._times = self._times * rates[self._order]
            self.basis_of = measurements.basis_of[self._order]
        self.convention = measurements.convention

    @property
    def extent(self) -> Extent:
        counts = self.measurements
        return Extent(counts.num_settings, counts.complete, counts.shots)

    @property
    def missing(self) -> str | None:
        frame = self.frame
        if frame.rank == frame.dim**2:
            return None
        return (
            f"the data is incomplete: its {len(self.counts):,} projectors determine "
            f"{frame.rank:,} of the {frame.dim**2:,} terms, and the rest are missing"
        )

    def unmeasured_terms(self) -> Array | None:
        return self.frame.unmeasured_terms() if self.missing else None

    def determines(self, observable: Array) -> bool:
        """The projectors must span the identity too, since every figure needs the intensity."""
        frame = self.frame
        return not self.missing or (frame.spans(observable) and frame.spans(np.eye(frame.dim) + 0j))

    @property
    def has_known_noise(self) -> bool:
        return self.measurements.shots_known

    def require_known_noise(self) -> None:
        if not self.has_known_noise:
            raise UnsupportedError(
                "error bars and tests need counts, and these projectors have rates, probabilities "
                "or fractions; give rates a column time, and probabilities shots=",
                "an interval needs counts, or rates with times",
            )

    def choose_method(self, method: str) -> str:
        return choose_method("mle" if method == "auto" else method, self.missing)

    @cached_property
    def poisson(self) -> Poisson:
        """The objective. Rates have no scale of their own, so they count as `NOMINAL_SHOTS`."""
        scale = 1.0 if self.has_known_noise else NOMINAL_SHOTS / self.counts.mean()
        accidentals = self.measurements.accidentals[self._order]
        return Poisson(self.frame, self.counts * scale, self._times, accidentals * scale)

    def loss(self) -> Loss:
        model = self.poisson
        scale = model.counts.sum() / self.input_dim**2
        return Loss(model, lambda matrix: model.value(matrix[None]), scale, model.gap_factor)

    @cached_property
    def unscaled(self) -> Array:
        """mu times the intensity. What is unmeasured takes the value of white noise."""
        model, dim = self.poisson, self.frame.dim
        rates = (model.counts - model.background) / model.times
        level = max(rates.mean(), 0.0)
        return self.frame.duals.combine(rates[None] - level)[0] + level * np.eye(dim)

    @cached_property
    def intensity(self) -> float:
        """The rate behind a projector that passes everything."""
        intensity = self.unscaled.trace().real / self.input_dim
        if not intensity > 1e-9 * np.abs(self.unscaled).max():  # or it is only rounding
            raise ValueError(
                "the projectors that give the intensity have no counts beyond their accidentals; "
                "check the labels, or count for longer"
            )
        return intensity

    @cached_property
    def linear(self) -> Array:
        """mu, of shape (d, d)."""
        return self.unscaled / self.intensity

    def estimate(self, method: str, stopping: Stopping = PROVEN) -> Estimate:
        linear = self.linear[None].copy()
        if method in ("linear", "sgs"):
            return direct_estimate(method, linear, self.input_dim, self.trace_preserving)
        model = self.poisson
        if method == "weighted":
            model = WeightedPoisson(model.frame, model.counts, model.times, model.background)
        total = float(model.counts.sum())
        # These fits are small, so they go on until the digits that labs quote are settled.
        blocks, gap, settled = maximise_likelihood(
            model,
            linear,
            self.input_dim,
            trace_preserving=self.trace_preserving,
            shots=total,
            tolerance=10 * weighted_tolerance(100 * total),
            least_gain=stopping.least_gain,
        )
        gap = float(gap * model.gap_factor(blocks))
        return DenseEstimate(method, linear, list(blocks), gap, settled=settled)

    def reweighted(self, weights: Mapping[str, float]) -> Likelihood:
        measured = self.measurements
        if measured.readings is None:
            return self
        counts = measured.counts + measured.readings.shifts(weights) * measured.times
        return PoissonLikelihood(measured, self.trace_preserving, counts.clip(0)[self._order])
