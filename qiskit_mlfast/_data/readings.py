"""The repeats behind projector counts and expectation values, as they were before being added."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields
from functools import cached_property

import numpy as np

from .._core.linalg.blas import Array

# The scatter of more repeats than this is taken between runs of them, which bounds its cost.
_MOST_BLOCKS = 64


def occurrences(setting_of: Array, is_new: Array | None = None) -> Array:
    """For each record, how many earlier ones have its setting. That is the number of its repeat.

    A record for which `is_new` is false only continues the one before it.
    """
    order, sizes = setting_of.argsort(kind="stable"), np.bincount(setting_of)
    so_far = np.arange(len(order) + 1) if is_new is None else np.r_[0, is_new[order].cumsum()]
    numbers = np.empty(len(order), np.intp)
    numbers[order] = so_far[1:] - so_far[sizes.cumsum() - sizes].repeat(sizes) - 1
    return numbers.clip(0)


def repeat_names(count: int) -> tuple[str, ...]:
    return tuple(f"repeat {number + 1}" for number in range(count))


@dataclass(frozen=True, eq=False)
class Readings:
    """A record for each time that a setting was measured. Its rate is (value - background) / time.

    An expectation value is its own rate, and its weight in the average stands for the time.
    """

    setting_of: Array
    values: Array
    exposures: Array
    backgrounds: Array
    variances: Array | None  # of `values`; None for Poisson's law
    places: Sequence[str]  # where each stood in the sources
    # Records with the same number share one brightness of the source; None if all do.
    lit_alike: Array | None = None

    @cached_property
    def mean_rates(self) -> Array:
        """Each setting's rate, from all its records."""
        signals = np.bincount(self.setting_of, self.values - self.backgrounds)
        return signals / np.bincount(self.setting_of, self.exposures)

    @cached_property
    def effective_exposures(self) -> Array:
        """The exposures, each times the relative brightness that its record was lit with."""
        if self.lit_alike is None:
            return self.exposures
        found = np.bincount(self.lit_alike, self.values - self.backgrounds)
        usual = np.bincount(self.lit_alike, self.mean_rates[self.setting_of] * self.exposures)
        is_lit = (found > 0) & (usual > 0)
        brightness = np.divide(found, usual, np.ones(len(found)), where=is_lit)
        return self.exposures * brightness[self.lit_alike]

    @property
    def rates(self) -> Array:
        return (self.values - self.backgrounds) / self.effective_exposures

    @cached_property
    def block_of(self) -> Array:
        repeat_of = occurrences(self.setting_of)
        count = int(repeat_of.max()) + 1
        return repeat_of * min(count, _MOST_BLOCKS) // count

    @property
    def block_names(self) -> tuple[str, ...]:
        return repeat_names(int(self.block_of.max()) + 1)

    def shifts(self, weights: Mapping[str, float]) -> Array:
        """How each setting's rate moves, to first order, if these blocks count so many times."""
        extra = np.array([weights.get(name, 1.0) - 1 for name in self.block_names])
        excess = (self.rates - self.mean_rates[self.setting_of]) * self.effective_exposures
        moved = np.bincount(self.setting_of, extra[self.block_of] * excess)
        return moved / np.bincount(self.setting_of, self.exposures)

    def state(self) -> list:
        """The arguments that make this again."""
        return [getattr(self, field.name) for field in fields(self)]
