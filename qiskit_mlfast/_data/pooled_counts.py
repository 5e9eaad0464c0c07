"""The counts of several sources, each of which was read through a readout of its own.

Source i gives a setting the counts n_i, through the assignment matrix A_i. The linear estimate
takes sum_i A_i^-1 n_i for that setting's counts, which is to correct each source and then to
average by shots. The likelihood has each source's counts with the probabilities A_i p.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from .._core.linalg.blas import Array
from .._core.pooling import Dataset
from .limits import require_memory
from .outcome_counts import OutcomeCounts
from .readout.calibration import Calibration
from .shots import distinct_settings


@dataclass(frozen=True, eq=False)
class PooledCounts(OutcomeCounts):
    """The `dataset` has a row for each setting of each source, and says whose readout read it."""

    readouts: tuple[Calibration, ...] = ()  # the distinct ones, which `dataset.part_of` numbers
    parts: tuple[OutcomeCounts, ...] = ()  # the sources with their blocks; none if simulated

    @classmethod
    def of(cls, sources: Sequence[OutcomeCounts]) -> "PooledCounts":
        """Pool counts over the same bases, each of which has a calibration."""
        by_readout: dict[Any, list[OutcomeCounts]] = {}
        for source in sources:
            by_readout.setdefault(source.calibration, []).append(source)
        parts = tuple(source for alike in by_readout.values() for source in alike)
        datasets, scheme = [part.dataset for part in parts], parts[0].dataset.scheme
        require_memory(
            24 * len(by_readout) * scheme.num_outcomes**2,
            "undoing each source's readout in one fit",
            "fit each source on its own, or use direct_fidelity",
        )
        rows = [sum(len(each.dataset.shots) for each in alike) for alike in by_readout.values()]
        dataset = Dataset(
            scheme,
            np.concatenate([each.settings for each in datasets]),
            np.concatenate([each.counts for each in datasets], axis=1),
            np.concatenate([each.shots for each in datasets]),
            part_of=np.arange(len(rows)).repeat(rows),
        )
        losses = [part.dropped for part in parts if part.dropped is not None]
        return cls(
            dataset,
            all(part.shots_known for part in parts),
            dropped=np.concatenate(losses) if losses else None,
            are_quasi=parts[0].are_quasi,
            twirls=_joined_twirls(parts),
            readouts=tuple(by_readout),
            parts=parts,
        )

    @property
    def calibrations(self) -> tuple[Calibration, ...]:
        return self.readouts

    @property
    def sources(self) -> tuple[OutcomeCounts, ...]:
        return self.parts

    @cached_property
    def _distinct(self) -> tuple[Array, Array]:
        """The first row of each distinct setting, and each row's setting."""
        return distinct_settings(self.dataset.settings, self.dataset.scheme.sites)

    @property
    def distinct_settings(self) -> Array:
        return self.dataset.settings[self._distinct[0]]

    def read_through(self, calibrations: Sequence[Calibration]) -> Dataset:
        """The bases stay ideal, and each source's whole readout is undone as crosstalk is."""
        return replace(self.dataset, crosstalk=np.array([c.whole_matrix() for c in calibrations]))

    def recalibrated(self, changes: Mapping[Calibration, Calibration]) -> "PooledCounts":
        return replace(self, readouts=tuple(changes.get(each, each) for each in self.readouts))

    def with_counts(self, dataset: Dataset, dropped: Array | None = None) -> "PooledCounts":
        return replace(self, dataset=dataset, dropped=dropped, parts=(), twirls=None)

    def reweighted(self, weights: Mapping[str, float]) -> "PooledCounts":
        return self.of([part.reweighted(weights) for part in self.parts]) if self.parts else self

    def summed(self) -> OutcomeCounts:
        modelled, (first, setting_of) = self.modelled, self._distinct
        counts = np.zeros((len(first), modelled.scheme.num_outcomes))
        np.add.at(counts, setting_of, modelled.undone(modelled.counts[0]))
        blocks = {name: np.zeros_like(counts) for name in self.block_names}
        start = 0
        for part in self.parts:
            rows = slice(start, start := start + len(part.dataset.shots))
            for name, block in part.blocks.items():
                blocks[name][setting_of[rows]] += modelled.undone(block, rows)
        dataset = Dataset(self.dataset.scheme, self.distinct_settings, counts[None], counts.sum(1))
        dropped = None if self.dropped is None else np.bincount(setting_of, self.dropped)
        return OutcomeCounts(dataset, False, None, blocks, dropped, are_quasi=True)

    def state(self) -> dict[str, Any]:
        return {"pooled": [part.state() for part in self.parts]}


def _joined_twirls(parts: Sequence[OutcomeCounts]) -> Array | None:
    """The sources' randomisations side by side, with zeros where one has fewer."""
    if not (count := max(0 if part.twirls is None else len(part.twirls) for part in parts)):
        return None
    tables = (part.dataset.counts[:0] if part.twirls is None else part.twirls for part in parts)
    return np.concatenate(
        [np.pad(t, [(0, count - len(t)), (0, 0), (0, 0)]) for t in tables], axis=1
    )
