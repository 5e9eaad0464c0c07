"""Multinomial counts as a fit takes them: a dense array of settings by outcomes, or its averages.

`Shots` makes that array when a fit asks for it. A fitter of qiskit-experiments is handed one.
"""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from .._core.linalg.blas import Array
from .._core.local_bases import LocalBasis, with_readout
from .._core.pooling import Averages, Dataset, are_whole
from .._core.scheme import Scheme, make_scheme, scheme_for_settings
from .._reporting import warn
from .labels import are_standard, numbered_names
from .limits import FEWER_QUBITS, require_fittable, require_memory
from .readout.calibration import Calibration, calibration_state

# Why outcomes that are no counts give a value without an interval.
NEEDS_SHOTS = "an interval needs shots="
QUASI_PROBABILITIES = "an interval needs raw counts, not quasi-probabilities"


def scheme_with_readout(scheme: Scheme, matrices: Array) -> Scheme:
    """The scheme as read through an assignment matrix A for each qubit, qubit 0 first.

    Each qubit's effects become E'_read = sum_true A[read, true] E_true.
    """
    return make_scheme(scheme.prepared, tuple(map(with_readout, scheme.measured, matrices[::-1])))


def require_bits(measured: Iterable[LocalBasis]) -> None:
    """Raise `ValueError` unless a readout calibration can apply to these bases."""
    if any(basis.num_outcomes != 2 for basis in measured):
        raise ValueError(
            "a readout calibration says how often a bit is misread, and this basis has settings "
            "with more than two outcomes; put the errors into its POVM elements instead"
        )


def _is_planned_grid(scheme: Scheme) -> bool:
    """Whether every combination of the bases' settings was meant to run, so an absent one is lost.

    That holds for the three Pauli axes and for an experiment's numbered basis. A lab's table may
    combine its own pulses as it likes.
    """
    are_numbered = all(
        basis.names == numbered_names(basis.num_settings) for basis in scheme.measured
    )
    return are_numbered or (scheme.pooled and are_standard(scheme.measured))


def scheme_as_measured(scheme: Scheme, settings: Array) -> Scheme:
    """The scheme of the linear estimate, if only these distinct settings were measured."""
    if len(settings) >= scheme.num_settings or _is_planned_grid(scheme):
        return scheme
    return scheme_for_settings(scheme, settings)


@dataclass(frozen=True, eq=False)
class OutcomeCounts:
    """Counts with the bits that the detector gave, and any calibration to read them through."""

    dataset: Dataset  # its bases are the ideal ones
    are_counts: bool | None = None  # None leaves it to whether the numbers are whole
    calibration: Calibration | None = None
    blocks: Mapping[str, Array] = field(default_factory=dict)  # each one's counts (rows, outcomes)
    dropped: Array | None = None  # (rows,): the shots that a selection took from a process
    are_quasi: bool = False  # as in `Shots`
    places: Sequence[Sequence[str]] = ()  # (blocks, rows): where repeats stood; none for rounds
    twirls: Array | None = None  # (randomisations, rows, outcomes), of the first component

    @property
    def input_dims(self) -> tuple[int, ...]:
        return self.dataset.scheme.input_dims

    @property
    def output_dims(self) -> tuple[int, ...]:
        return self.dataset.scheme.output_dims

    @cached_property
    def shots_known(self) -> bool:
        if self.are_counts is None:
            return all(map(are_whole, self.dataset.counts))
        return self.are_counts

    @property
    def calibrations(self) -> tuple[Calibration, ...]:
        return (self.calibration,) if self.calibration else ()

    @property
    def sources(self) -> tuple["OutcomeCounts", ...]:
        """The parts that have one readout each."""
        return (self,)

    @cached_property
    def block_names(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(name for source in self.sources for name in source.blocks))

    @property
    def has_rounds(self) -> bool:
        """Whether the blocks are rounds, rather than repeats."""
        return any(source.blocks and not source.places for source in self.sources)

    def place(self, block: int | None, row: int) -> str:
        """Where a block's counts of a setting came from; by default the first that has any."""
        if block is None:
            block = int(np.argmax([counts[row].any() for counts in self.blocks.values()]))
        return self.places[block][row] if self.places else f"round {list(self.blocks)[block]}"

    def require_bits(self) -> None:
        require_bits(self.dataset.scheme.measured)

    def corrected(self, calibration: Calibration | None) -> "OutcomeCounts":
        if calibration is None:
            return self
        self.require_bits()
        effects = (basis.effects for basis in set(self.dataset.scheme.measured))
        are_noisy = (np.abs(each @ each - each).max() > 1e-4 for each in effects)  # no projectors
        if not self.calibration and any(are_noisy):
            warn(
                "the measurement basis has noise of its own inside it, and the readout calibration "
                "is undone on top of that; if both are the same error, pass readout=False or use "
                "the ideal basis"
            )
        return replace(self, calibration=calibration)

    def recalibrated(self, changes: Mapping[Calibration, Calibration]) -> "OutcomeCounts":
        """The same counts, with other calibrations in place of theirs."""
        return replace(
            self, calibration=self.calibration and changes.get(self.calibration, self.calibration)
        )

    def read_through(self, calibrations: Sequence[Calibration]) -> Dataset:
        """The counts over bases with these readouts inside them, in place of `calibrations`."""
        matrices, crosstalk = calibrations[0].factored()
        scheme = scheme_with_readout(self.dataset.scheme, matrices)
        return replace(self.dataset, scheme=scheme, crosstalk=crosstalk)

    @cached_property
    def modelled(self) -> Dataset:
        """The counts over the operators that a fit takes them to have measured."""
        dataset = self.read_through(self.calibrations) if self.calibrations else self.dataset
        scheme = scheme_as_measured(dataset.scheme, self.distinct_settings)
        return dataset if scheme is dataset.scheme else replace(dataset, scheme=scheme)

    @property
    def scheme(self) -> Scheme:
        return self.modelled.scheme

    @cached_property
    def averages(self) -> Averages:
        """Built on first use, since a fit of low rank does without this table of 4^n or more."""
        require_fittable(self.scheme.dim, "fidelity and factor need no such memory")
        require_memory(32 * self.scheme.num_means, "a table of all these settings", FEWER_QUBITS)
        return self.modelled.averages()

    @property
    def distinct_settings(self) -> Array:
        return self.dataset.settings

    @property
    def num_settings(self) -> int:
        return len(self.distinct_settings)

    @property
    def complete(self) -> bool:
        return self.num_settings >= self.scheme.num_settings or self.scheme.has_enough

    @property
    def shots(self) -> int | None:
        return round(self.dataset.shots.sum()) if self.shots_known else None

    def resampled(self, rng: np.random.Generator, truth: Array | None = None) -> "OutcomeCounts":
        """Each setting's shots, drawn again from its frequencies, or from a true matrix.

        Twirled shots are not independent, so their randomisations get random weights instead.
        """
        dataset = self.dataset
        if self.twirls is not None and truth is None:
            weights = len(self.twirls) * rng.dirichlet(np.ones(len(self.twirls)))
            counts = (dataset.counts + np.tensordot(weights - 1, self.twirls, 1)).clip(0)
            return self.with_counts(replace(dataset, counts=counts, shots=counts.sum(axis=(0, 2))))
        shots = whole_shots(dataset)
        shares = dataset.counts / dataset.shots[:, None]
        if truth is not None:
            shares = self.modelled.probabilities(truth).clip(0)[None]
            shares /= shares.sum(axis=2, keepdims=True)
        counts = rng.multinomial(shots, shares)
        return self.with_counts(replace(dataset, counts=counts, shots=shots.astype(float)))

    def with_counts(self, dataset: Dataset, dropped: Array | None = None) -> "OutcomeCounts":
        """Other counts of the same rows, through the same readout and without blocks."""
        return replace(self, dataset=dataset, dropped=dropped, blocks={}, places=(), twirls=None)

    def thinned(self, factor: float) -> "OutcomeCounts":
        """The same frequencies, from fewer shots by this factor."""
        dataset, dropped = self.dataset, None if self.dropped is None else self.dropped / factor
        fewer = replace(dataset, counts=dataset.counts / factor, shots=dataset.shots / factor)
        return replace(self.with_counts(fewer, dropped), are_counts=self.shots_known)

    def reweighted(self, weights: Mapping[str, float]) -> "OutcomeCounts":
        """As if each of these blocks had counted so many times, in the calibration too."""
        counts = self.dataset.counts.astype(float)
        for name in [name for name in weights if name in self.blocks]:
            counts += (weights[name] - 1.0) * self.blocks[name]
        counts = counts if self.are_quasi else counts.clip(0)
        dataset = replace(self.dataset, counts=counts, shots=counts.sum(axis=(0, 2)))
        calibration = self.calibration and self.calibration.reweighted(weights)
        dropped = self.dropped
        dropped = None if dropped is None else dropped * dataset.shots / self.dataset.shots
        return OutcomeCounts(dataset, self.shots_known, calibration, dropped=dropped)

    def summed(self) -> "OutcomeCounts":
        """Counts with the same linear estimate and blocks, and only one row for each setting."""
        return self

    def state(self) -> dict[str, Any]:
        dataset = self.dataset
        arrays = dataset.settings, dataset.counts, dataset.shots
        return {
            "outcomes": (scheme_state(dataset.scheme), *arrays),
            "rounds": dict(self.blocks),
            "places": self.places,
            "twirls": self.twirls,
            "dropped": self.dropped,
            "are_quasi": self.are_quasi,
            "shots_known": self.shots_known,
            "applied": calibration_state(self.calibration),
        }


def whole_shots(dataset: Dataset) -> Array:
    """Each setting's shots as an integer to simulate."""
    return np.maximum(np.rint(dataset.shots), 1).astype(np.int64)


def bases_state(*sides: Iterable[LocalBasis]) -> list[list[tuple[Array, tuple[str, ...]]]]:
    """The prepared and the measured qubits' bases, as a pickle holds them."""
    return [[(basis.effects, basis.names) for basis in side] for side in sides]


def scheme_state(scheme: Scheme) -> list[list[tuple[Array, tuple[str, ...]]]]:
    return bases_state(scheme.prepared, scheme.measured)


@dataclass(frozen=True, eq=False)
class OutcomeTotals:
    """Outcome counts that were streamed, so that only their averages are left."""

    averages: Averages  # its bases have the calibration inside them
    shots_known: bool
    calibration: Calibration | None = None
    modelled = None  # in place of `OutcomeCounts.modelled`

    @property
    def calibrations(self) -> tuple[Calibration, ...]:
        return (self.calibration,) if self.calibration else ()

    @property
    def scheme(self) -> Scheme:
        return self.averages.scheme

    @property
    def input_dims(self) -> tuple[int, ...]:
        return self.scheme.input_dims

    @property
    def output_dims(self) -> tuple[int, ...]:
        return self.scheme.output_dims

    @property
    def num_settings(self) -> int:
        return int(np.count_nonzero(self.averages.setting_shots))

    def require_bits(self) -> None:
        require_bits(self.scheme.measured)

    def corrected(self, calibration: Calibration | None) -> "OutcomeTotals":
        if calibration is None:
            return self
        if calibration.correlated:
            raise ValueError(
                "a correlated readout needs the raw counts, which an Accumulator does not keep, "
                "since it mixes Paulis that the totals have already pooled; calibrate each qubit "
                "on its own, or fit the counts directly"
            )
        scheme = scheme_with_readout(self.scheme, calibration.matrices)
        return OutcomeTotals(replace(self.averages, scheme=scheme), self.shots_known, calibration)

    def state(self) -> dict[str, Any]:
        return {
            "scheme": scheme_state(self.scheme),
            "averages": averages_state(self.averages),
            "shots_known": self.shots_known,
            "applied": calibration_state(self.calibration),
        }


# The fields of `Averages`, by the names under which they are stored.
_STORED_AVERAGES = ("means", "slot_shots", "setting_shots", "squares", "num_rows")


def averages_state(averages: Averages) -> dict[str, Any]:
    fields = averages.means, averages.mean_shots, averages.setting_shots
    return dict(zip(_STORED_AVERAGES, (*fields, averages.squares, averages.num_rows), strict=True))


def averages_from(scheme: Scheme, state: Mapping[str, Any]) -> Averages:
    """The inverse of `averages_state`. Version 1 lacks the last two fields."""
    return Averages(scheme, *(state[name] for name in _STORED_AVERAGES if name in state))
