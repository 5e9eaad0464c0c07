"""The states of many groups of qubits, from one reading of their counts."""

from collections.abc import Callable, Mapping, Sequence
from functools import cached_property, partial
from typing import Any

import numpy as np
from qiskit.quantum_info import DensityMatrix

from .._core.linalg.blas import Array
from .._core.linalg.threads import one_thread
from .._core.marginals import group_counts, linear_estimates, nearest_states, pauli_means
from .._core.pooling import Dataset, row_blocks
from .._core.scheme import make_scheme
from .._core.terms import subsystems
from .._data.arguments import Group
from .._data.labels import PAULI_BASIS
from .._data.outcome_counts import OutcomeCounts, scheme_with_readout
from .._data.readout.calibration import Calibration, Recorded, check_calibration
from .._data.run import Run
from .._data.selection import Selection
from .._estimators.estimate import DenseEstimate
from .._estimators.models import likelihood_of
from .._figures.merit import Interval, stacked_rows
from .._figures.targets import Target
from .._io.collecting.groups import WideCounts
from .._uncertainty.misfit import may_misfit
from .._uncertainty.models import uncertainty_of
from .._uncertainty.stacked_variance import StackedNoise
from .._uncertainty.uncertainty import Fitted
from .result import Fit

LARGEST_STACKED_GROUP = 6
# Beyond three qubits a report's sums are long enough to gain nothing from being stacked.
_LARGEST_REPORTED_DIM = 8
# 32 MiB of counts in a stack, and 1 MiB in each piece of its report, which then stays in the cache.
_CELLS_AT_ONCE, _REPORTED_CELLS = 2**22, 2**17


def _dataset(counts: Array) -> Dataset:
    size = counts.shape[1].bit_length() - 1
    shots, settings = counts.sum(axis=1), np.indices([3] * size).reshape(size, -1).T
    scheme, seen = make_scheme((), (PAULI_BASIS,) * size), shots > 0
    return Dataset(scheme, settings[seen], counts[None, seen], shots[seen])


def _qubit_duals(calibration: Calibration | None, width: int) -> Array:
    qubit = make_scheme((), (PAULI_BASIS,))
    if calibration is None:
        return np.array(qubit.site_duals * width)
    schemes = (scheme_with_readout(qubit, matrix[None]) for matrix in calibration.matrices)
    return np.array([scheme.site_duals[0] for scheme in schemes])


class _Stack:
    """The counts of groups of one size, and the paper's estimates of those that are complete."""

    def __init__(
        self,
        wide: WideCounts,
        groups: list[Group],
        calibration: Calibration | None,
        duals: Array | None,
    ) -> None:
        self._wide, self._groups, self._calibration = wide, groups, calibration
        self.is_calibrated, self.selection = calibration is not None, wide.selection
        self._qubits, self._duals = (qubits := np.array(groups)), duals
        self._counts = counts = group_counts(wide.shots, wide.axes, qubits)
        complete = np.flatnonzero(np.einsum("gso->gs", counts).min(axis=1) > 0)
        self.rows: dict[int, int] = {}  # in `linear` and `nearest`, of each sound group
        if duals is not None and complete.size:
            means, shots = pauli_means(counts := counts[complete])
            self.linear = linear_estimates(means, duals[qubits[complete]])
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

    def run(self, index: int) -> Run:
        """What `load(qubits=)` gives for one group."""
        group, wide = self._groups[index], self._wide
        origin = wide.origin.keep(group, wide.axes.shape[1])
        counts = OutcomeCounts(_dataset(self._counts[index]), True)
        return Run(
            counts, origin, Recorded(self._calibration).keep(group), selection=wide.selection
        )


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
        likelihood = likelihood_of(run.corrected(run.recorded.calibration), True)
        estimate = DenseEstimate(self._method, linear, [self._matrix])
        return Fitted(estimate, likelihood, uncertainty_of(likelihood), run.selection)

    @property
    def state(self) -> DensityMatrix:
        return DensityMatrix(self._matrix.copy())

    def __reduce__(self) -> tuple:
        return object.__new__, (Fit,), self.__getstate__()


def fit_marginals(
    wide: WideCounts, groups: Sequence[Group], method: str, calibration: Calibration | None
) -> dict[Group, Fit | Callable[[], Run]]:
    """Each group's fit, if the paper's estimate serves, and otherwise a way to its counts."""
    duals, name = None, "sgs" if method == "auto" else method
    if name in ("sgs", "linear") and not (calibration and calibration.correlated):
        if calibration:
            check_calibration(calibration, sorted({qubit for group in groups for qubit in group}))
        duals = _qubit_duals(calibration, wide.axes.shape[1])
    found: dict[Group, Fit | Callable[[], Run]] = {}
    for size in sorted(set(map(len, groups))):
        same = [group for group in groups if len(group) == size]
        for part in row_blocks(len(same), 6**size, _CELLS_AT_ONCE):
            own = same[part]
            with one_thread():
                stack = _Stack(wide, own, calibration, duals)
            if stack.rows:
                matrices = list(stack.linear if name == "linear" else stack.nearest)
                for index, row in stack.rows.items():
                    found[own[index]] = _StackedFit(stack, index, name, matrices[row])
            for index in range(len(own)) - stack.rows.keys():
                found[own[index]] = partial(stack.run, index)
    return found


def stacked_reports(
    fits: Mapping[Any, Fit], targets: Mapping[Any, Target | None], confidence: float
) -> dict[Any, dict[str, Interval]]:
    """The report of each fit that shares its stack with others, many at a time."""
    batches: dict[tuple[_Stack, bool], list[tuple[Any, int]]] = {}
    for key, fit in fits.items():
        if isinstance(fit, _StackedFit) and len(fit._matrix) <= _LARGEST_REPORTED_DIM:
            target = targets[key]
            if fit._stack.shows_variances[fit._index] and (target is None or target.is_pure):
                batches.setdefault((fit._stack, target is None), []).append((key, fit._index))
    reports: dict[Any, dict[str, Interval]] = {}
    with one_thread():
        for (stack, _), members in batches.items():
            for block in row_blocks(len(members), stack.linear[0].size * 4, _REPORTED_CELLS):
                keys, indices = zip(*members[block], strict=True)
                linear = stack.linear[[stack.rows[index] for index in indices]]
                own = [target for key in keys if (target := targets[key]) is not None]
                rows = stacked_rows(
                    linear, stack.noise(list(indices)), own, confidence, stack.is_calibrated
                )
                reports.update(zip(keys, rows, strict=True))
    return reports
