"""The states of many small groups of qubits, as stacks that take the paper's steps together.

A device has thousands of pairs, and fitting each would spend its time in Python. Any group for
which the paper's estimate does not serve leaves its stack as a `CorrectedRun`, for `fit_run`.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import Any, NamedTuple, cast

import numpy as np
from qiskit.quantum_info import DensityMatrix

from .._core import sgs
from .._core.linalg.blas import Array
from .._core.linalg.threads import one_thread
from .._core.marginals import GroupDuals, group_counts, nearest_states, pauli_means, qubit_duals
from .._core.pooling import Dataset, row_blocks, rows_by_number
from .._core.scheme import make_scheme
from .._core.terms import subsystems
from .._data.arguments import Group
from .._data.labels import PAULI_BASIS
from .._data.outcome_counts import OutcomeCounts
from .._data.readout.calibration import Calibration, Recorded
from .._data.run import CorrectedRun
from .._data.selection import Selection
from .._data.shots import Shots
from .._estimators.estimate import DenseEstimate
from .._figures.intervals import Interval, Intervals
from .._figures.merit import MISFIT_BARS, Extras, stacked_rows
from .._figures.targets import Target
from .._uncertainty.blocks import CLEAR_LEVEL, INFLUENCE_STEP
from .._uncertainty.misfit import may_misfit
from .._uncertainty.models import uncertainty_of
from .._uncertainty.repeats import chances_of_groups
from .._uncertainty.stacked_variance import StackedBlocks, StackedNoise
from .._uncertainty.uncertainty import Fitted
from .fitting import FitOptions, likelihood_of_run
from .result import Fit

LARGEST_STACKED_GROUP = 6
# Beyond three qubits a report's sums are long enough to gain nothing from being stacked.
_LARGEST_REPORTED_DIM = 8
# 32 MiB of counts in a stack, and 1 MiB in each piece of its report, which then stays in the cache.
_CELLS_AT_ONCE, _REPORTED_CELLS = 2**22, 2**17


def _dataset(counts: Array) -> Dataset:
    """One group's counts (3^k, 2^k), less the settings that have no shots."""
    size = counts.shape[1].bit_length() - 1
    shots, settings = counts.sum(axis=1), np.indices([3] * size).reshape(size, -1).T
    scheme, seen = make_scheme((), (PAULI_BASIS,) * size), shots > 0
    return Dataset(scheme, settings[seen], counts[None, seen], shots[seen])


class _Tables(NamedTuple):
    """The counts of some groups, each as an array (parts, groups, settings, outcomes)."""

    by_block: Array  # one part in all, without rounds or repeats
    by_twirl: Array | None


class _Stack:
    """The counts of groups of one size, and the paper's estimates of those that are complete.

    Args:
        run: That of all the groups' qubits.
        qubits: Each group's qubits among those (groups, size).
        tables: Their counts.
        is_direct: Whether the paper's estimate is wanted.
    """

    def __init__(self, run: CorrectedRun, qubits: Array, tables: _Tables, is_direct: bool) -> None:
        self.shots, (self._by_block, self._twirls) = cast(Shots, run.measurements), tables
        self.selection, self._calibration = run.selection, run.calibration
        self._record = run.record
        self.is_calibrated = run.calibration is not None
        self._qubits, self._counts = qubits, self._by_block.sum(axis=0)
        complete = np.flatnonzero(np.einsum("gso->gs", self._counts).min(axis=1) > 0)
        self.rows: dict[int, int] = {}  # in `linear` and `nearest`, of each sound group
        self.are_reported = np.zeros(len(qubits), bool)  # with the others, rather than alone
        if is_direct and complete.size:
            means, shots = pauli_means(counts := self._counts[complete])
            duals = GroupDuals(self._duals(self._calibration, complete))
            self.linear = sgs.linear_estimate(means, duals)
            self.nearest = nearest_states(self.linear)
            is_gross, excess = may_misfit(counts, means, shots, self.linear - self.nearest)
            # A report needs two shots a setting for a variance, and may need the fit test.
            is_plain = (np.einsum("gso->gs", counts).min(axis=1) >= 2) & (excess < MISFIT_BARS**2)
            self.are_reported[complete], sound = is_plain, np.flatnonzero(~is_gross)
            self.rows = dict(zip(complete[sound].tolist(), sound.tolist(), strict=True))
        self.first_warning: str | None = None

    def _duals(self, calibration: Calibration | None, indices: Array | list[int]) -> Array:
        """The operators (groups, size, 4, 2, 2) that undo the readout of these groups' qubits."""
        qubits = self._qubits[indices]
        if calibration is None:
            return np.broadcast_to(qubit_duals(np.eye(2)), (*qubits.shape, 4, 2, 2))
        return qubit_duals(calibration.matrices)[qubits]

    @cached_property
    def chances(self) -> Array:
        """For each group, the chance of so large a scatter if its blocks agree."""
        if len(self._by_block) < 2:
            return np.ones(len(self._qubits))
        return chances_of_groups(self._by_block, self._twirls, self._calibration, self._qubits)

    def _influences(self, indices: list[int]) -> Array | None:
        """As `Uncertainty.influences` finds them. Repeats count only where they disagree."""
        are_counted = (self.chances[indices] < CLEAR_LEVEL) | bool(self.shots.rounds)
        if not are_counted.any():
            return None
        whole, influences = self.linear[[self.rows[index] for index in indices]], []
        for name, table in zip(self.shots.blocks, self._by_block[:, indices], strict=True):
            means, _ = pauli_means(self._counts[indices] - INFLUENCE_STEP * table)
            weights = {name: 1 - INFLUENCE_STEP}
            duals = self._duals(
                self._calibration and self._calibration.reweighted(weights), indices
            )
            influences.append(whole - sgs.linear_estimate(means, GroupDuals(duals)))
        return np.array(influences) * (are_counted / INFLUENCE_STEP)[:, None, None]

    def noise(self, indices: list[int], confidence: float) -> StackedNoise:
        qubits, calibration, noisy = self._qubits[indices], self._calibration, None
        if calibration and calibration.shots is not None:
            noisy = (
                calibration.matrices[qubits],
                calibration.columns[qubits],
                calibration.shots[qubits],
            )
        twirls = None if self._twirls is None else self._twirls[:, indices] * 1.0
        blocks = StackedBlocks(self._influences(indices), twirls, confidence)
        return StackedNoise(self._counts[indices], self._duals(calibration, indices), noisy, blocks)

    def run(self, index: int) -> CorrectedRun:
        """One group on its own, as `load(qubits=)` would give it."""
        recorded = Recorded(self._calibration).keep(self._qubits[index].tolist())
        calibration = recorded.as_measured() if self._calibration else None
        shots, seen = self.shots, self._counts[index].any(axis=1)
        twirls = None if self._twirls is None else self._twirls[:, index, seen]
        blocks = dict(zip(shots.blocks, self._by_block[:, index, seen], strict=False))
        places = np.full((len(blocks) * bool(shots.places), len(seen)), "", object)
        if places.size:  # backwards, so that a cell's first record stays
            axes = shots.settings[::-1, -1 - self._qubits[index]]
            setting_of = axes @ 3 ** np.arange(axes.shape[1])
            places[cast(Array, shots.block_of)[::-1], setting_of] = shots.places[::-1]
        dataset, places = _dataset(self._counts[index]), places[:, seen]
        counts = OutcomeCounts(dataset, True, None, blocks, places=places.tolist(), twirls=twirls)
        qubits = np.array(self._record.options["qubits"])[self._qubits[index]].tolist()
        names = tuple(np.array(self._record.qubits)[self._qubits[index]].tolist())
        record = self._record._replace(
            options={**self._record.options, "qubits": qubits}, qubits=names
        )
        return CorrectedRun(counts, calibration, selection=self.selection, record=record)


class _StackedFit(Fit):
    """One of thousands, whose likelihood is built when it is first asked for."""

    _input_dims = ()

    def __init__(self, stack: _Stack, index: int, method: str, matrix: Array) -> None:
        self._stack, self._index, self._method, self._matrix = stack, index, method, matrix

    @property
    def _output_dims(self) -> tuple[int, ...]:
        return subsystems(len(self._matrix))

    @property
    def _selection(self) -> Selection | None:
        return self._stack.selection

    @cached_property
    def _fitted(self) -> Fitted:  # type: ignore[override]
        run = self._stack.run(self._index)
        linear = self._stack.linear[self._stack.rows[self._index], None]
        likelihood = likelihood_of_run(run, True)
        estimate = DenseEstimate(self._method, linear, [self._matrix])
        record = FitOptions(self._method).record(run)
        return Fitted(estimate, likelihood, uncertainty_of(likelihood), run.selection, record)

    @property
    def state(self) -> DensityMatrix:
        return DensityMatrix(self._matrix.copy())

    def __reduce__(self) -> tuple:
        return object.__new__, (Fit,), self.__getstate__()


def warnings_of(fit: Fit, num_fits: int) -> list[str]:
    """The warning of a stacked fit whose blocks disagree, beyond chance among so many fits.

    Only the first of its kind is shown, so a stack words just one.
    """
    stack, index = cast(_StackedFit, fit)._stack, cast(_StackedFit, fit)._index
    if stack.chances[index] * num_fits >= CLEAR_LEVEL:
        return []
    if stack.first_warning is None and (scatter := fit._uncertainty.widening):
        stack.first_warning = scatter.message
    return [stack.first_warning] if stack.first_warning else []


def can_be_stacked(run: CorrectedRun) -> bool:
    """Whether Pauli settings of a state hold whole counts, and are no parity scan."""
    shots = run.measurements
    if not isinstance(shots, Shots) or shots.angles is not None:
        return False
    return shots.shots_known and shots.outcomes.counts.dtype.kind == "u"


def _records_by(number_of: Array | None) -> list[Array]:
    """The records that have each number from 0 on."""
    if number_of is None:
        return []
    return [rows for rows in rows_by_number(number_of) if number_of[rows[0]] >= 0]


def _pooled(runs: list[Any]) -> CorrectedRun:
    """A group's run, from the ways to its counts in all the sources and then in each."""
    whole, *parts = (make() for make in runs)
    return replace(whole, parts=tuple(parts))


def fit_groups(
    run: CorrectedRun, qubits: Sequence[int], groups: Sequence[Group], method: str
) -> dict[Group, Fit | Callable[[], CorrectedRun]]:
    """Each group's fit, if the paper's estimate serves, and otherwise a way to its counts.

    `qubits` are those of the run, in ascending order, by the numbers that the groups use.
    """
    if run.parts:  # a stack has one readout for each qubit, so these are only counted together
        whole = replace(run, parts=())
        runs = (replace(each, record=run.record) for each in (whole, *run.parts))
        found_in = [fit_groups(each, qubits, groups, "mle") for each in runs]
        return {group: partial(_pooled, [each[group] for each in found_in]) for group in groups}
    shots, calibration = cast(Shots, run.measurements), run.calibration
    name = "sgs" if method == "auto" else method
    is_direct = name in ("sgs", "linear") and not (calibration and calibration.correlated)
    records = map(shots.outcomes.record, range(len(shots.settings)))
    bits = [(each.bits(len(qubits)), each.counts if each.has_repeats else None) for each in records]
    axes = shots.settings[:, ::-1].astype(np.intp)
    by_block = _records_by(shots.block_of) or [np.arange(len(bits))]
    by_twirl = _records_by(shots.twirl_of)

    def counted(parts: list[Array], places: Array) -> Array:
        return np.array([group_counts([bits[i] for i in r], axes[r], places) for r in parts])

    found: dict[Group, Fit | Callable[[], CorrectedRun]] = {}
    for size in sorted(set(map(len, groups))):
        of_size = [group for group in groups if len(group) == size]
        for part in row_blocks(len(of_size), 6**size * len(by_block + by_twirl), _CELLS_AT_ONCE):
            members = of_size[part]
            places = np.searchsorted(qubits, members)
            with one_thread():
                twirls = counted(by_twirl, places).astype(np.uint32) if len(by_twirl) > 1 else None
                stack = _Stack(run, places, _Tables(counted(by_block, places), twirls), is_direct)
            if stack.rows:
                matrices = list(stack.linear if name == "linear" else stack.nearest)
                for index, row in stack.rows.items():
                    found[members[index]] = _StackedFit(stack, index, name, matrices[row])
            for index in range(len(members)) - stack.rows.keys():
                found[members[index]] = partial(stack.run, index)
    return found


def stacked_reports(
    fits: Mapping[Any, Fit], targets: Mapping[Any, Target | None], confidence: float, extras: Extras
) -> dict[Any, dict[str, Interval]]:
    """The report of each fit that shares its stack with others, many at a time."""
    batches: dict[tuple[_Stack, bool], list[tuple[Any, int]]] = {}
    for key, fit in fits.items():
        if isinstance(fit, _StackedFit) and len(fit._matrix) <= _LARGEST_REPORTED_DIM:
            target = targets[key]
            if fit._stack.are_reported[fit._index] and (target is None or target.is_pure):
                batches.setdefault((fit._stack, target is None), []).append((key, fit._index))
    reports: dict[Any, dict[str, Interval]] = {}
    with one_thread():
        for (stack, _), members in batches.items():
            for block in row_blocks(len(members), stack.linear[0].size * 4, _REPORTED_CELLS):
                keys, indices = zip(*members[block], strict=True)
                linear = stack.linear[[stack.rows[index] for index in indices]]
                given = [target for key in keys if (target := targets[key]) is not None]
                noise = stack.noise(list(indices), confidence)
                are_widened = stack.chances[list(indices)] < CLEAR_LEVEL
                intervals = Intervals(
                    linear, noise, confidence, stack.is_calibrated, extras.axis_error
                )
                rows = stacked_rows(intervals, given, extras, are_widened)
                reports.update(zip(keys, rows, strict=True))
    return reports
