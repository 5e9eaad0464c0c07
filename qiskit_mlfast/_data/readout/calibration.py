"""A readout calibration: how it is tallied, pooled, reduced to some qubits and checked.

The assignment matrix A[read, true] is the chance of reading one outcome when another is true, so
true probabilities p are read as A p. Column b is measured as the frequencies of the outcomes after
preparing b, and has the multinomial noise of that circuit's shots. If the qubits are misread
independently, A = A_(n-1) (x) ... (x) A_0, and only the factors are kept.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property, reduce
from itertools import chain
from typing import Any, NamedTuple, cast

import numpy as np

from ..._core.linalg.blas import Array
from ..._core.pooling import are_whole
from ..._reporting import warn
from ..labels import encode_labels
from ..limits import MAX_WIDTH, checked_shot_count, require_memory
from ..outcomes import Layout, count_rows
from .thermal import excited_from_repeats, scatter_of_repeats, without_excitation

# The other qubits' states must move an assignment probability by this many bars to be reported.
_SIGNIFICANT_BARS = 5
_NEGLIGIBLE_CROSSTALK = 1e-3
# With fewer bars than this between a readout and a useless one, the delta method fails.
_FEWEST_BARS = 5
# A qubit's marginal that keeps less than this is left inside the crosstalk, not inverted alone.
_WEAKEST_MARGINAL = 0.1
ONLY_SOME = "only some of the sources have a readout calibration, and it stands for them all"


@dataclass(frozen=True, eq=False)
class Calibration:
    """Assignment matrices A[read, true]: one for each qubit, qubit 0 first, or one for them all."""

    matrices: Array  # (qubits, 2, 2) or (1, 2^n, 2^n)
    shots: Array | None = None  # behind each column: (matrices, true); None if they are exact
    excited: Array | None = None  # the exact chance that each qubit started in 1
    ones_twice: Array | None = None  # (qubits, prepared): how often two measurements both gave 1
    rounds: Mapping[str, Array] | None = None  # each round's counts, in the shape of `matrices`
    scatter: Array | None = None  # `columns`, where those differ from `matrices`
    # Counts (qubits, 2, read, true) with the neighbours in the same state, and in the opposite one.
    by_neighbours: Array | None = None

    @property
    def correlated(self) -> bool:
        return self.matrices.shape[-1] > 2

    @property
    def num_qubits(self) -> int:
        return len(self.matrices) * (self.matrices.shape[-1].bit_length() - 1)

    def whole_matrix(self) -> Array:
        """The assignment matrix of all the qubits together."""
        return reduce(np.kron, self.matrices[::-1], np.eye(1))

    def __eq__(self, other: object) -> bool:
        """Equal numbers are one calibration, whose noise all the counts that use it share."""
        return isinstance(other, Calibration) and self.plain() == other.plain()

    def __hash__(self) -> int:
        return hash((self.matrices + 0.0).tobytes())

    def _fields(self) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in fields(self)}

    def plain(self) -> dict[str, Any]:
        """The arguments of `checked_calibration`, as JSON holds them."""
        matrices = self.matrices[0] if self.correlated else self.matrices
        shots: Any = self.shots
        if shots is not None:
            if np.ptp(shots) == 0:
                shots = shots.flat[0]
            elif self.correlated:
                shots = shots[0]
            shots = shots.astype(np.int64).tolist()
        plain = {"matrices": matrices.tolist(), "shots": shots}
        for name in ("excited", "ones_twice", "by_neighbours"):
            if (value := getattr(self, name)) is not None:
                plain[name] = value.tolist()
        if self.rounds:
            plain["rounds"] = {name: tallies.tolist() for name, tallies in self.rounds.items()}
        return plain

    @property
    def tallies(self) -> Array:
        """The counts behind `matrices`."""
        assert self.shots is not None
        return self.matrices * self.shots[:, None]

    @property
    def columns(self) -> Array:
        """The distributions whose multinomial noise, at `shots`, is that of `matrices`."""
        return self.matrices if self.scatter is None else self.scatter

    def excitations(self) -> Array | None:
        """The chance that each qubit starts in 1, as it was given or as it was measured."""
        if self.ones_twice is None:
            return self.excited
        return excited_from_repeats(self.matrices[:, 1], self.ones_twice)

    def of_readout_alone(self) -> "Calibration":
        """The calibration that a fit undoes, in which a qubit that started in 1 is not misread.

        It has the matrices A = M P^-1 of `thermal`. If the excitation e was given, that multiplies
        a qubit's noise by about 1 / (1 - 2 e), so its shots are scaled by (1 - 2 e)^2. If e was
        measured, its noise enters through `scatter_of_repeats`.
        """
        if (excited := self.excitations()) is None:
            return self
        if not excited.max() < 0.5:
            raise ValueError("a qubit seems to start in 1 as often as in 0; calibrate again")
        matrices = without_excitation(self.matrices, excited)
        noise = 1e-3 if self.shots is None else 4 * np.sqrt(abs(excited.max()) / self.shots.min())
        if self.ones_twice is None and matrices.min() < -noise:
            warn(
                "more qubits are said to be excited than the calibration ever read as 1, so the "
                "fidelity will read too low; check excited=, or use measure_twice"
            )
        if self.shots is None:
            return Calibration(matrices)
        if self.ones_twice is not None:
            scatter = scatter_of_repeats(self.matrices[:, 1], self.ones_twice, self.shots)
            return replace(self, matrices=matrices, ones_twice=None, excited=None, scatter=scatter)
        contrast = (1 - 2 * excited).prod() if self.correlated else (1 - 2 * excited)[:, None]
        shots = np.maximum(np.rint(self.shots * contrast**2), 1)
        return replace(self, matrices=matrices, shots=shots, excited=None, scatter=self.matrices)

    def by_round(self) -> dict[str, "Calibration"]:
        """Each round's own readout, with the excitation that the whole run shows."""
        excited = self.excitations()
        excited = None if excited is None else excited.clip(0)
        rounds = (self.rounds or {}).items()
        return {name: replace(_from_tallies(tallies), excited=excited) for name, tallies in rounds}

    @cached_property
    def _tallies_of_rounds(self) -> Array:
        return np.sum(list((self.rounds or {}).values()), axis=0)

    def reweighted(self, weights: Mapping[str, float]) -> "Calibration":
        """As if each of these rounds had counted so many times."""
        if not self.rounds:
            return self
        before = after = self._tallies_of_rounds
        for name in [name for name in weights if name in self.rounds]:
            after = after + (weights[name] - 1) * self.rounds[name]
        change = _from_tallies(after).matrices - _from_tallies(before).matrices
        return replace(self, matrices=self.matrices + change)

    def _split_by_others(self, kept: Sequence[int]) -> tuple[Array, Array]:
        """A[kept read, kept true, others' true], and the shots of those columns."""
        width, size = self.num_qubits, 2 ** len(kept)
        axes = [width - 1 - qubit for qubit in reversed(kept)]
        axes += sorted(set(range(width)) - set(axes))
        order = np.arange(2**width).reshape([2] * width).transpose(axes).ravel()
        matrix = self.matrices[0][np.ix_(order, order)].reshape(size, -1, 2**width).sum(axis=1)
        shots = np.full(2**width, np.inf) if self.shots is None else self.shots[0, order]
        return matrix.reshape(size, size, -1), shots.reshape(size, -1)

    def keep(self, kept: Sequence[int]) -> "Calibration":
        """The calibration of these qubits, averaged over the states of the others."""
        if not self.correlated:
            rows = list(kept)
            arrays = {k: v[rows] for k, v in self._fields().items() if isinstance(v, np.ndarray)}
            rounds = self.rounds and {name: each[rows] for name, each in self.rounds.items()}
            return Calibration(**arrays, rounds=rounds)
        matrix, shots = self._split_by_others(kept)
        # An even average of samples varies like one sample of this many shots.
        pooled = None if self.shots is None else np.rint(shots.shape[1] / (1 / shots).mean(axis=1))
        excited = None if self.excited is None else self.excited[list(kept)]
        shots_left = None if pooled is None else pooled[None]
        scatter = None if self.scatter is None else Calibration(self.scatter).keep(kept).matrices
        return Calibration(matrix.mean(axis=2)[None], shots_left, excited, scatter=scatter)

    def doubt_in_keeping(self, kept: Sequence[int]) -> str | None:
        """Why `keep` is only approximate, if the qubits left out disturb those kept."""
        if not self.correlated:
            return None
        matrix, shots = self._split_by_others(kept)
        mean = matrix.mean(axis=2, keepdims=True)
        shifts = np.abs(matrix - mean)
        bars = np.sqrt((mean * (1 - mean) + 1 / shots) / shots)
        if (shifts <= np.maximum(_SIGNIFICANT_BARS * bars, _NEGLIGIBLE_CROSSTALK)).all():
            return None
        return (
            f"the kept qubits' readout changes by up to {shifts.max():.2g} with the state of those "
            "left out, and the calibration was averaged over that; to be exact, fit all the "
            "qubits and take the partial trace"
        )

    def factored(self) -> tuple[Array, Array | None]:
        """A matrix for each qubit, and a stack of one crosstalk C with A = C (A_n (x) ... (x) A_0).

        The factors are the one-qubit marginals, so a matrix that happens to be a product gives
        just what its factors give.
        """
        if not self.correlated:
            return self.matrices, None
        marginals = [self.keep([qubit]).matrices for qubit in range(self.num_qubits)]
        local = Calibration(np.concatenate(marginals))
        local.matrices[least_gains(local) < _WEAKEST_MARGINAL] = np.eye(2)
        return local.matrices, self.matrices @ np.linalg.inv(local.whole_matrix())

    def resample(self, rng: np.random.Generator) -> "Calibration":
        """A simulated repeat of the calibration: `matrices` plus multinomial noise of `columns`."""
        if self.shots is None:
            return self
        counts = rng.multinomial(self.shots.astype(np.int64), self.columns.swapaxes(1, 2))
        drawn = counts.swapaxes(1, 2) / self.shots[:, None]
        return Calibration(drawn + (self.matrices - self.columns), self.shots)

    def plausible_truth(self, rng: np.random.Generator) -> "Calibration":
        """A draw from Jeffreys' posterior, in which an error that never showed may yet occur."""
        assert self.shots is not None
        weights = rng.gamma(self.columns * self.shots[:, None] + 1 / self.matrices.shape[-1])
        drawn = weights / weights.sum(axis=1, keepdims=True)
        return Calibration(drawn + (self.matrices - self.columns))


def _from_tallies(tallies: Array) -> Calibration:
    shots = tallies.sum(axis=1)
    return Calibration(tallies / shots[:, None], np.rint(shots))


def count_calibration(
    prepared: Sequence[Any],
    outcomes: Sequence[Any],
    correlated: bool,
    clbits: Sequence[Sequence[int] | None] | None = None,
) -> Calibration:
    """Tally the outcomes of prepared bit strings, which may repeat, and may lie on `clbits`."""
    labels = [label.replace(" ", "") if isinstance(label, str) else label for label in prepared]
    width = len(labels[0]) if labels and isinstance(labels[0], str) else 0
    bits = encode_labels(labels, "01", "prepared", width)[:, ::-1].astype(np.intp)
    if not 0 < width <= MAX_WIDTH:
        raise ValueError(
            "a calibration maps prepared bit strings, such as '00' and '11', to counts"
        )
    if correlated and len(set(labels)) < 2**width:
        raise ValueError(
            f"a correlated calibration needs all 2^{width} prepared states, and has "
            f"{len(set(labels))}; measure the rest, or pass correlated=False"
        )
    groups = [range(width)] if correlated else [[qubit] for qubit in range(width)]
    size = 2 ** len(groups[0])
    require_memory(16 * size**2, "a correlated calibration", "pass correlated=False")
    tallies = np.zeros((len(groups), size, size))
    for tally, group in zip(tallies, groups, strict=True):
        layouts = [
            Layout(
                tuple(places[q] if places else q for q in group),
                (2,) * len(group),
                None if places else width,
            )
            for places in clbits or [None] * len(labels)
        ]
        rows = count_rows(outcomes, layouts, lambda row: f"{labels[row]} of the calibration")
        if not are_whole(rows):
            raise ValueError(
                "a calibration's counts must be whole; give probabilities to Readout itself"
            )
        np.add.at(tally.T, bits[:, group] @ (1 << np.arange(len(group))), rows)
        if not (shots := tally.sum(axis=0)).all():
            subject = "the qubits" if correlated else f"qubit {group[0]}"
            raise ValueError(
                f"the calibration has no shots with {subject} prepared in "
                f"{int(shots.argmin()):0{len(group)}b}; add that circuit"
            )
        checked_shot_count(shots.max(), "the shots of a calibration")
    return _from_tallies(tallies)


class Recorded(NamedTuple):
    """The calibration that came with some data, and any reason to doubt it or to leave it out."""

    calibration: Calibration | None = None
    doubt: str | None = None

    def keep(self, kept: Sequence[int]) -> "Recorded":
        if self.calibration is None:
            return self
        doubt = self.doubt or self.calibration.doubt_in_keeping(kept)
        return Recorded(self.calibration.keep(kept), doubt)

    def for_use(self) -> Calibration:
        """What a fit undoes."""
        return self.as_measured().of_readout_alone()

    def as_measured(self) -> Calibration:
        """The calibration, with a warning of any doubt."""
        if self.calibration is None:
            raise ValueError(
                f"{self.doubt or 'no readout calibration is recorded with this data'}; pass a "
                "Readout as readout=, or readout=False"
            )
        if self.doubt:
            warn(self.doubt)
        return self.calibration


def join_recorded(parts: Sequence[Recorded]) -> Recorded:
    """Pool the calibrations of several parts of one experiment. A copy counts once."""
    doubt = next((part.doubt for part in parts if part.doubt), None)
    distinct = list(dict.fromkeys(part.calibration for part in parts if part.calibration))
    if distinct and not all(part.calibration for part in parts):
        doubt = ONLY_SOME
    if len(distinct) < 2:
        return Recorded(next(iter(distinct), None), doubt)
    kinds = {
        (each.matrices.shape, each.shots is None, each.ones_twice is None, str(each.excited))
        for each in distinct
    }
    if len(kinds) > 1 or distinct[0].shots is None:
        return Recorded(
            None,
            "the sources have readout calibrations that cannot be pooled, being exact or of "
            "different kinds, so there is no single one for all their counts",
        )
    return Recorded(pooled_calibration(distinct), doubt)


def pooled_calibration(parts: Sequence[Calibration]) -> Calibration:
    """Calibrations of one kind, added up by their shots."""
    pooled = _from_tallies(np.sum([each.tallies for each in parts], axis=0))
    twice: Any = None
    if parts[0].ones_twice is not None:
        twice = sum(cast(Array, each.ones_twice) * cast(Array, each.shots) for each in parts)
        twice = twice / pooled.shots
    rounds: dict[str, Array] = {}
    for name, tallies in chain(*((each.rounds or {}).items() for each in parts)):
        rounds[name] = rounds.get(name, 0) + tallies
    checks = [each.by_neighbours for each in parts if each.by_neighbours is not None]
    pooled = replace(pooled, by_neighbours=np.sum(checks, axis=0) if checks else None)
    return replace(pooled, excited=parts[0].excited, ones_twice=twice, rounds=rounds or None)


def count_ones_twice(prepared: Sequence[str], outcomes: Sequence[Any], clbits: Sequence) -> Array:
    """(qubits, prepared): how many shots gave 1 in both measurements. `clbits` lists both's."""
    width = len(prepared[0])
    counts = np.zeros((width, 2))
    for qubit in range(width):
        layouts = [
            Layout((places[qubit], places[width + qubit]), (2, 2), None) for places in clbits
        ]
        both = count_rows(outcomes, layouts, lambda row: f"{prepared[row]} of the calibration")
        np.add.at(counts[qubit], [int(label[-1 - qubit]) for label in prepared], both[:, 3])
    return counts


def least_gains(calibration: Calibration) -> Array:
    """Each matrix's smallest singular value: 1 for a perfect readout, 0 for a useless one."""
    return np.linalg.svd(calibration.matrices, compute_uv=False)[:, -1]


def require_invertible(calibration: Calibration) -> None:
    if (gains := least_gains(calibration)).min() < 1e-6:
        states = "different states" if calibration.correlated else "0 and 1"
        raise ValueError(
            f"readout[{gains.argmin()}] is singular: it reads {states} alike; calibrate again"
        )


def check_calibration(calibration: Calibration, used: Sequence[int] | None = None) -> None:
    """Refuse a calibration that cannot be undone, and warn of a doubtful one."""
    if used is not None:  # the other qubits count as perfect, and keep their numbers
        is_used = np.isin(range(calibration.num_qubits), used)[:, None, None]
        calibration = replace(
            calibration, matrices=np.where(is_used, calibration.matrices, np.eye(2))
        )
    require_invertible(calibration)
    matrices = calibration.matrices
    for index in np.flatnonzero(np.trace(matrices, axis1=1, axis2=2) < 1):
        warn(f"readout[{index}] is wrong more often than right; are its rows swapped?")
    if calibration.shots is not None:
        bars = np.sqrt((np.abs(1 - (matrices**2).sum(axis=1)) / calibration.shots).max(axis=1))
        for index in np.flatnonzero(least_gains(calibration) < _FEWEST_BARS * bars):
            warn(
                f"readout[{index}] can hardly be told from a useless one with so few shots, so the "
                "correction and its error bars are unreliable; calibrate with more shots"
            )


def calibration_state(calibration: Calibration | None) -> tuple | None:
    return tuple(calibration._fields().values()) if calibration else None


def calibration_from(state: Sequence | None) -> Calibration | None:
    return Calibration(*state) if state else None
