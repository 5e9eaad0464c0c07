"""The states of many small groups of qubits, as stacks that take the paper's steps together.

A device has thousands of pairs, and fitting each would spend its time in Python. Any group for
which the paper's estimate does not serve leaves its stack as a `CorrectedRun`, for `fit_run`.
"""

from collections.abc import Callable, Mapping, Sequence
from functools import cached_property, partial, reduce
from itertools import compress
from typing import Any, cast

import numpy as np
from qiskit.quantum_info import DensityMatrix

from .._core import sgs
from .._core.linalg.blas import Array
from .._core.linalg.threads import one_thread
from .._core.marginals import GroupDuals, group_counts, nearest_states, pauli_means
from .._core.pooling import Dataset, row_blocks, rows_by_number
from .._core.scheme import make_scheme
from .._core.terms import subsystems
from .._data.arguments import Group
from .._data.labels import PAULI_BASIS
from .._data.outcome_counts import OutcomeCounts, scheme_with_readout
from .._data.readout.calibration import Calibration, Recorded
from .._data.run import CorrectedRun
from .._data.selection import Selection
from .._data.shots import Shots
from .._estimators.estimate import DenseEstimate
from .._figures.merit import Interval, stacked_rows
from .._figures.targets import Target
from .._uncertainty.blocks import CLEAR_LEVEL, compare_counts
from .._uncertainty.misfit import may_misfit
from .._uncertainty.models import uncertainty_of
from .._uncertainty.stacked_variance import StackedNoise
from .._uncertainty.uncertainty import Fitted
from .fitting import likelihood_of_run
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


def _qubit_duals(calibration: Calibration | None, width: int) -> Array:
    """Each qubit's four duals (qubits, 4, 2, 2), which undo its readout if there is one."""
    qubit = make_scheme((), (PAULI_BASIS,))
    if calibration is None:
        return np.array(qubit.site_duals * width)
    schemes = (scheme_with_readout(qubit, matrix[None]) for matrix in calibration.matrices)
    return np.array([scheme.site_duals[0] for scheme in schemes])


class _Stack:
    """The counts of groups of one size, and the paper's estimates of those that are complete.

    Args:
        run: That of all the groups' qubits.
        qubits: Each group's qubits among those (groups, size).
        counts: Of shape (groups, settings, outcomes).
        duals: The operators (qubits, 4, 2, 2) that undo each qubit's readout; None for no
            estimates.
        twirls: The counts of each randomisation, if the run was twirled.
    """

    def __init__(
        self,
        run: CorrectedRun,
        qubits: Array,
        counts: Array,
        duals: Array | None,
        twirls: Array | None,
    ) -> None:
        self.twirls = twirls
        self.selection, self._calibration = run.selection, run.calibration
        self.is_calibrated = run.calibration is not None
        self._qubits, self._counts, self._duals = qubits, counts, duals
        complete = np.flatnonzero(np.einsum("gso->gs", counts).min(axis=1) > 0)
        self.rows: dict[int, int] = {}  # in `linear` and `nearest`, of each sound group
        if duals is not None and complete.size:
            means, shots = pauli_means(counts := counts[complete])
            self.linear = sgs.linear_estimate(means, GroupDuals(duals[qubits[complete]]))
            self.nearest = nearest_states(self.linear)
            sound = np.flatnonzero(~may_misfit(counts, means, shots, self.linear - self.nearest))
            self.rows = dict(zip(complete[sound].tolist(), sound.tolist(), strict=True))

    @cached_property
    def shows_variances(self) -> Array:
        """For each group, whether every setting has the two shots that a variance needs."""
        return np.einsum("gso->gs", self._counts).min(axis=1) >= 2

    def noise(self, indices: list[int]) -> StackedNoise:
        assert self._duals is not None
        qubits, calibration, noisy = self._qubits[indices], self._calibration, None
        if calibration and calibration.shots is not None:
            noisy = (
                calibration.matrices[qubits],
                calibration.columns[qubits],
                calibration.shots[qubits],
            )
        return StackedNoise(self._counts[indices], self._duals[qubits], noisy)

    def run(self, index: int) -> CorrectedRun:
        """One group on its own, as `load(qubits=)` would give it."""
        recorded = Recorded(self._calibration).keep(self._qubits[index].tolist())
        calibration = recorded.as_measured() if self._calibration else None
        seen = self._counts[index].any(axis=1)
        twirls = None if self.twirls is None else self.twirls[:, index, seen]
        counts = OutcomeCounts(_dataset(self._counts[index]), True, twirls=twirls)
        return CorrectedRun(counts, calibration, selection=self.selection)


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
        return Fitted(estimate, likelihood, uncertainty_of(likelihood), run.selection)

    @property
    def state(self) -> DensityMatrix:
        return DensityMatrix(self._matrix.copy())

    def __reduce__(self) -> tuple:
        return object.__new__, (Fit,), self.__getstate__()


def can_be_stacked(run: CorrectedRun) -> bool:
    """Whether Pauli settings of a state hold whole counts, and are no parity scan.

    A stack has one readout for each qubit, so sources with calibrations of their own stay out.
    """
    shots = run.measurements
    if not isinstance(shots, Shots) or shots.angles is not None or run.parts:
        return False
    return shots.shots_known and shots.outcomes.counts.dtype.kind == "u"


def _records_by(number_of: Array | None) -> list[Array]:
    """The records that have each number from 0 on."""
    if number_of is None:
        return []
    return [rows for rows in rows_by_number(number_of) if number_of[rows[0]] >= 0]


def fit_groups(
    run: CorrectedRun, qubits: Sequence[int], groups: Sequence[Group], method: str
) -> dict[Group, Fit | Callable[[], CorrectedRun]]:
    """Each group's fit, if the paper's estimate serves, and otherwise a way to its counts.

    `qubits` are those of the run, in ascending order, by the numbers that the groups use. A group
    whose repeats disagree is left out, since its error bars need them.
    """
    shots, calibration = cast(Shots, run.measurements), run.calibration
    duals, name = None, "sgs" if method == "auto" else method
    if name in ("sgs", "linear") and not (calibration and calibration.correlated):
        duals = _qubit_duals(calibration, len(qubits))
    records = map(shots.outcomes.record, range(len(shots.settings)))
    bits = [(each.bits(len(qubits)), each.counts if each.has_repeats else None) for each in records]
    axes = shots.settings[:, ::-1].astype(np.intp)
    by_block = _records_by(shots.block_of) or [np.arange(len(bits))]
    by_twirl = _records_by(shots.twirl_of)

    def counted(parts: list[Array], places: Array) -> list[Array]:
        return [group_counts([bits[i] for i in rows], axes[rows], places) for rows in parts]

    found: dict[Group, Fit | Callable[[], CorrectedRun]] = {}
    for size in sorted(set(map(len, groups))):
        of_size = [group for group in groups if len(group) == size]
        for part in row_blocks(len(of_size), 6**size * len(by_block + by_twirl), _CELLS_AT_ONCE):
            members = of_size[part]
            places = np.searchsorted(qubits, members)
            with one_thread():
                tables, twirls = counted(by_block, places), counted(by_twirl, places)
                kept = np.array(twirls, np.uint32) if len(twirls) > 1 else None
                stack = _Stack(run, places, reduce(np.add, tables), duals, kept)
            if stack.rows:
                matrices = list(stack.linear if name == "linear" else stack.nearest)
                for index, row in stack.rows.items():
                    found[members[index]] = _StackedFit(stack, index, name, matrices[row])
            for index in range(len(members)) - stack.rows.keys():
                found[members[index]] = partial(stack.run, index)
            if len(tables) > 1:
                for group in compress(
                    members, compare_counts(np.array(tables)).chance < CLEAR_LEVEL
                ):
                    del found[group]
    return found


def stacked_reports(
    fits: Mapping[Any, Fit], targets: Mapping[Any, Target | None], confidence: float
) -> dict[Any, dict[str, Interval]]:
    """The report of each fit that shares its stack with others, many at a time."""
    batches: dict[tuple[_Stack, bool], list[tuple[Any, int]]] = {}
    for key, fit in fits.items():
        if isinstance(fit, _StackedFit) and len(fit._matrix) <= _LARGEST_REPORTED_DIM:
            target = targets[key]
            is_plain = fit._stack.twirls is None and fit._stack.shows_variances[fit._index]
            if is_plain and (target is None or target.is_pure):
                batches.setdefault((fit._stack, target is None), []).append((key, fit._index))
    reports: dict[Any, dict[str, Interval]] = {}
    with one_thread():
        for (stack, _), members in batches.items():
            for block in row_blocks(len(members), stack.linear[0].size * 4, _REPORTED_CELLS):
                keys, indices = zip(*members[block], strict=True)
                linear = stack.linear[[stack.rows[index] for index in indices]]
                given = [target for key in keys if (target := targets[key]) is not None]
                rows = stacked_rows(
                    linear, stack.noise(list(indices)), given, confidence, stack.is_calibrated
                )
                reports.update(zip(keys, rows, strict=True))
    return reports
