"""A state or channel from a count for each projector."""

from dataclasses import dataclass
from functools import cached_property
from math import prod

import numpy as np

from .._data.projectors import ProjectorCounts
from .._numerics.blas import Array
from .._numerics.frames import Frame
from .._numerics.poisson import Poisson, WeightedPoisson
from .estimators import (
    NOMINAL_SHOTS,
    Estimate,
    direct_estimate,
    maximise_likelihood,
    weighted_tolerance,
)


@dataclass(frozen=True)
class ProjectorModel:
    """The data, and `counts` in the order of its frame: its own, or a resampling of them."""

    data: ProjectorCounts
    counts: Array
    trace_preserving: bool

    @property
    def frame(self) -> Frame:
        return self.data.frame[0]

    @cached_property
    def input_dim(self) -> int:
        return prod(self.data.input_dims)

    @cached_property
    def poisson(self) -> Poisson:
        data, order = self.data, self.data.frame[1]
        # Rates have no likelihood scale of their own.
        scale = 1.0 if data.shots_known else NOMINAL_SHOTS / self.counts.mean()
        return Poisson(
            self.frame, self.counts * scale, data.times[order], data.accidentals[order] * scale
        )

    @property
    def missing(self) -> str | None:
        frame = self.frame
        if frame.rank == frame.dim**2:
            return None
        return (
            f"the data is incomplete: its {len(self.counts):,} projectors determine "
            f"{frame.rank:,} of the {frame.dim**2:,} terms, and the rest are missing"
        )

    @cached_property
    def unscaled(self) -> Array:
        """mu times the intensity. What is unmeasured takes the value of white noise."""
        model, dim = self.poisson, self.frame.dim
        rates = (model.counts - model.background) / model.times
        level = max(rates.mean(), 0.0)
        return self.frame.duals.combine(rates[None] - level)[0] + level * np.eye(dim)

    @cached_property
    def intensity(self) -> float:
        intensity = self.unscaled.trace().real / self.input_dim
        if not intensity > 0:
            raise ValueError(
                "the projectors that give the intensity have no counts beyond their accidentals; "
                "check the labels, or count for longer"
            )
        return intensity

    @cached_property
    def linear(self) -> Array:
        return self.unscaled / self.intensity

    def estimate(self, method: str) -> Estimate:
        linear = self.linear[None].copy()
        if method in ("linear", "sgs"):
            return direct_estimate(method, linear, self.input_dim, self.trace_preserving)
        model = self.poisson
        if method == "weighted":
            model = WeightedPoisson(model.frame, model.counts, model.times, model.background)
        total = float(model.counts.sum())
        # These fits are small, so they go on until the digits that labs quote are settled.
        blocks, gap = maximise_likelihood(
            model,
            linear,
            self.input_dim,
            trace_preserving=self.trace_preserving,
            shots=total,
            tolerance=10 * weighted_tolerance(100 * total),
        )
        return Estimate(method, linear, list(blocks), float(gap * model.gap_factor(blocks)))
