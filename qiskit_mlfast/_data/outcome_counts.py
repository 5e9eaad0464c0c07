"""How often each outcome of each setting occurred: multinomial counts, over any sites."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import product
from typing import Any

import numpy as np

from .._core.linalg.blas import Array
from .._core.local_bases import with_readout
from .._core.pooling import Averages, Dataset, are_whole, invert_bits
from .._core.scheme import Scheme, make_scheme, scheme_for_settings
from .._reporting import warn
from .labels import PAULI_BASIS, SIGNED_AXES, are_standard, numbered_names, plain_bases
from .limits import FEWER_QUBITS, require_fittable, require_memory
from .native import Document
from .readout.calibration import Calibration, calibration_state
from .rows import Bases, Row, Rows, round_key


def scheme_with_readout(scheme: Scheme, matrices: Array) -> Scheme:
    """The scheme as read through an assignment matrix for each qubit, qubit 0 first."""
    return make_scheme(scheme.prepared, tuple(map(with_readout, scheme.measured, matrices[::-1])))


def _require_bits(scheme: Scheme) -> None:
    if any(site.num_outcomes != 2 for site in scheme.measured):
        raise ValueError(
            "a readout calibration says how often a bit is misread, and this basis has settings "
            "with more than two outcomes; put the errors into its POVM elements instead"
        )


def _is_planned_grid(scheme: Scheme) -> bool:
    """Whether every combination of the sites' settings was meant to run, so an absent one is lost.

    That holds for the three Pauli axes and for an experiment's numbered basis. A lab's table may
    combine its own pulses as it likes.
    """
    are_numbered = all(site.names == numbered_names(site.num_settings) for site in scheme.measured)
    return are_numbered or (scheme.pooled and are_standard(scheme.measured))


def _along_pauli_axes(dataset: Dataset) -> Dataset:
    """The counts of -X, with their bits flipped, added to those of X, and likewise for Y and Z.

    Counts in which any other axis occurs stay as they are.
    """
    scheme, split = dataset.scheme, len(dataset.scheme.prepared)
    is_pauli = all(site.names == PAULI_BASIS.names for site in scheme.measured)
    if is_pauli or not are_standard(scheme.measured):
        return dataset
    signed = [
        np.array([SIGNED_AXES.index(name) for name in site.names])[column]
        for site, column in zip(scheme.measured, dataset.settings.T[split:], strict=True)
    ]
    axes, is_negative = divmod(np.transpose(signed), 2)
    settings, rows = np.unique(
        np.hstack([dataset.settings[:, :split], axes]), axis=0, return_inverse=True
    )
    counts = np.zeros((len(dataset.counts), len(settings), scheme.num_outcomes))
    for sums, component in zip(counts, dataset.counts, strict=True):
        np.add.at(sums, rows.ravel(), invert_bits(component, is_negative))
    pauli = make_scheme(scheme.prepared, (PAULI_BASIS,) * len(scheme.measured))
    return Dataset(pauli, settings, counts, counts.sum(axis=(0, 2)))


@dataclass(frozen=True, eq=False)
class OutcomeCounts:
    """Counts with the bits that the detector gave, and any calibration to read them through."""

    dataset: Dataset  # its sites are the ideal ones
    are_counts: bool | None = None  # None leaves it to whether the numbers are whole
    calibration: Calibration | None = None
    rounds: Mapping[str, Array] = field(default_factory=dict)  # each one's counts (rows, outcomes)
    dropped: Array | None = None  # (rows,): the shots that a selection took from a process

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

    def corrected(self, calibration: Calibration | None) -> "OutcomeCounts":
        if calibration is None:
            return self
        _require_bits(self.dataset.scheme)
        effects = (site.effects for site in set(self.dataset.scheme.measured))
        if not self.calibration and any(
            np.abs(each @ each - each).max() > 1e-4 for each in effects
        ):
            warn(
                "the measurement basis has noise of its own inside it, and the readout calibration "
                "is undone on top of that; if both are the same error, pass readout=False or use "
                "the ideal basis"
            )
        return replace(self, calibration=calibration)

    def read_through(self, calibration: Calibration) -> Dataset:
        """The counts over sites that have this readout inside them."""
        matrices, crosstalk = calibration.factored()
        scheme = scheme_with_readout(self.dataset.scheme, matrices)
        return replace(self.dataset, scheme=scheme, crosstalk=crosstalk)

    @cached_property
    def modelled(self) -> Dataset:
        """The counts over the operators that a fit takes them to have measured."""
        if self.calibration:
            dataset = self.read_through(self.calibration)
        else:
            dataset = _along_pauli_axes(self.dataset)
        scheme = dataset.scheme
        if len(dataset.settings) >= scheme.num_settings or _is_planned_grid(scheme):
            return dataset
        return replace(dataset, scheme=scheme_for_settings(scheme, dataset.settings))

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
    def num_settings(self) -> int:
        return len(self.modelled.settings)

    @property
    def complete(self) -> bool:
        return self.num_settings >= self.scheme.num_settings or self.scheme.has_enough

    @property
    def shots(self) -> int | None:
        return round(self.dataset.shots.sum()) if self.shots_known else None

    def resampled(self, rng: np.random.Generator, truth: Array | None = None) -> "OutcomeCounts":
        """Each setting's shots, drawn again from its frequencies, or from a true matrix."""
        dataset = self.dataset if self.calibration else _along_pauli_axes(self.dataset)
        shots = whole_shots(dataset)
        shares = dataset.counts / dataset.shots[:, None]
        if truth is not None:
            shares = self.modelled.probabilities(truth).clip(0)[None]
            shares /= shares.sum(axis=2, keepdims=True)
        counts = rng.multinomial(shots, shares)
        drawn = replace(dataset, counts=counts, shots=shots.astype(float))
        return replace(self, dataset=drawn, rounds={}, dropped=None)

    def reweighted(self, weights: Mapping[str, float]) -> "OutcomeCounts":
        """As if each of these rounds had counted so many times, in the calibration too."""
        counts = self.dataset.counts.astype(float)
        for name in weights.keys() & self.rounds.keys():
            counts += (weights[name] - 1.0) * self.rounds[name]
        dataset = replace(self.dataset, counts=counts.clip(0), shots=counts.sum(axis=(0, 2)))
        calibration = self.calibration and self.calibration.reweighted(weights)
        dropped = self.dropped
        dropped = None if dropped is None else dropped * dataset.shots / self.dataset.shots
        return OutcomeCounts(dataset, self.shots_known, calibration, dropped=dropped)

    def _by_round(self) -> Iterator[tuple[str | None, Dataset, list[float]]]:
        """Each round's settings that have shots, and their share of the dropped ones.

        Without rounds, that is the whole.
        """
        whole = self.dataset
        per_shot = (
            np.zeros(len(whole.shots)) if self.dropped is None else self.dropped / whole.shots
        )
        if not self.rounds:
            yield None, whole, (per_shot * whole.shots).round(9).tolist()
        for name, counts in self.rounds.items():
            seen = (shots := counts.sum(axis=1, dtype=float)) > 0
            own = Dataset(whole.scheme, whole.settings[seen], counts[None, seen], shots[seen])
            yield name, own, (per_shot * shots)[seen].tolist()

    def _bases(self) -> Bases:
        """The sites of each side whose names do not say it all."""
        prepared, measured = self.dataset.scheme.prepared, self.dataset.scheme.measured
        return () if are_standard(prepared) else prepared, () if are_standard(
            measured
        ) else measured

    def as_rows(self) -> Rows:
        scheme, rows = self.dataset.scheme, []
        for name, dataset, dropped in self._by_round():
            found: Iterable[tuple[str, str, Any]] = _labelled_counts(dataset)
            if all(site.num_outcomes == 2 for site in scheme.measured):  # an array needs no parsing
                pairs = zip(dataset.settings, dataset.counts[0], strict=True)
                found = ((*scheme.labels(setting), counts) for setting, counts in pairs)
            rows += [
                Row(*each, round=name, dropped=lost, is_canonical=True)
                for each, lost in zip(found, dropped, strict=True)
            ]
        return Rows(rows, shots_known=self.shots_known, bases=self._bases())

    def to_dict(self) -> dict[Any, Any]:
        return {
            (prepare, measure) if prepare else measure: counts
            for prepare, measure, counts in _labelled_counts(self.modelled)
        }

    def document(self) -> Document:
        header: dict[str, Any] = {"shots_known": self.shots_known}
        sides = zip(("prepare", "measure"), self._bases(), strict=True)
        if bases := {side: plain_bases(sites, side) for side, sites in sides if sites}:
            header["bases"] = bases
        if self.rounds:
            header["rounds"] = len(self.rounds)
        records = (
            ({"prepare": prepare} if prepare else {})
            | {"measure": measure, "counts": counts}
            | ({} if name is None else {"round": round_key(name)})
            | ({"dropped": lost} if lost else {})
            for name, dataset, dropped in self._by_round()
            for (prepare, measure, counts), lost in zip(
                _labelled_counts(dataset), dropped, strict=True
            )
        )
        return header, records

    def state(self) -> dict[str, Any]:
        dataset = self.dataset
        arrays = dataset.settings, dataset.counts, dataset.shots
        return {
            "outcomes": (scheme_state(dataset.scheme), *arrays),
            "rounds": dict(self.rounds),
            "dropped": self.dropped,
            "shots_known": self.shots_known,
            "applied": calibration_state(self.calibration),
        }

    def summary(self) -> str:
        shots = "shots unknown" if self.shots is None else f"{self.shots:,} shots"
        shots += f" in {len(self.rounds)} rounds" * bool(self.rounds)
        return f"{self.num_settings:,} of {self.scheme.num_settings:,} settings, {shots}"


def _labelled_counts(dataset: Dataset) -> Iterator[tuple[str, str, dict[str, float]]]:
    """Each setting's prepare label, measure label, and the counts of the outcomes that occurred."""
    digits = ("0123456789"[: site.num_outcomes] for site in dataset.scheme.measured)
    keys = list(map("".join, product(*digits)))
    for setting, row in zip(dataset.settings, dataset.counts[0], strict=True):
        seen = np.flatnonzero(row)
        values = [value if value % 1 else int(value) for value in row[seen].tolist()]
        counts = dict(zip([keys[index] for index in seen], values, strict=True))
        yield *dataset.scheme.labels(setting), counts


def whole_shots(dataset: Dataset) -> Array:
    """Each setting's shots as an integer to simulate."""
    return np.maximum(np.rint(dataset.shots), 1).astype(np.int64)


def scheme_state(scheme: Scheme) -> list[list[tuple[Array, tuple[str, ...]]]]:
    return [
        [(site.effects, site.names) for site in side] for side in (scheme.prepared, scheme.measured)
    ]


@dataclass(frozen=True, eq=False)
class OutcomeTotals:
    """Outcome counts that were streamed, so that only their averages are left."""

    averages: Averages  # its sites have the calibration inside them
    shots_known: bool
    calibration: Calibration | None = None
    modelled = None  # in place of `OutcomeCounts.modelled`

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
