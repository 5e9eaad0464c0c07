"""From counts to the means m_k of a `Scheme`, each averaged over every shot that measures it.

A Pauli with identities is measured by several settings: ZI by ZX, ZY and ZZ. Its mean pools them,

    m_k = (the sum of its sign over all their shots) / (the number of those shots).

`Dataset` holds the counts, `Totals` adds up these sums, and `Averages` holds the quotients. A
conditional experiment has one component for each value of its conditioning bits; any other has one.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy.special import ndtri, stdtrit

from .grid import Subgrid, pauli_sums
from .linalg.blas import Array
from .scheme import Scheme

# A rare error that was never seen still adds variance. Allowing for two such shots is
# Agresti and Coull's remedy, which keeps a binomial 95% interval above 93%.
UNSEEN_SHOTS = 2
# A block of counts, its transform and its means' indices fit a 1 MB cache together.
_BLOCK_CELLS = 2**15
# From this many qubits on, settings that come in order are summed a `Subgrid` at a time. That
# costs as much as a few dozen rows do, which a run of rows must repay.
_LEAST_SUBGRID_QUBITS, _FEWEST_IN_RUN = 9, 3**4


def row_blocks(num_rows: int, row_length: int, cells: int = _BLOCK_CELLS) -> Iterator[slice]:
    """Slices that cover the rows, about `cells` entries at a time."""
    step = max(1, cells // row_length)
    return (slice(start, start + step) for start in range(0, num_rows, step))


def row_keys(rows: Array) -> Array:
    """Each row's bytes as one item, which sorts far faster than `np.unique(axis=0)` does."""
    return np.ascontiguousarray(rows).view(f"V{rows.shape[1] * rows.itemsize}")[:, 0]


def number_rows(rows: Array) -> Array:
    """For each row, its number among the distinct ones."""
    return np.unique(row_keys(rows), return_inverse=True)[1]


def rows_by_number(number_of: Array) -> list[Array]:
    """For each distinct number, from the lowest up, the rows that have it, in their order."""
    order = number_of.argsort(kind="stable")
    return np.split(order, np.flatnonzero(np.diff(number_of[order])) + 1)


def student_factor(freedom: float | Array, confidence: float) -> Any:
    """How much wider an interval must be, in its square, if its variance is itself an estimate.

    That is (t / z)^2, with the quantiles t of Student's distribution and z of the normal one.
    """
    tail = (1 + confidence) / 2
    return (stdtrit(freedom, tail) / ndtri(tail)) ** 2


def are_whole(rows: Array) -> bool:
    """Whether a 2-D array holds counts, rather than probabilities or rates."""
    blocks = (rows[block] for block in row_blocks(*rows.shape))
    return rows.dtype.kind != "f" or all((block == np.rint(block)).all() for block in blocks)


def invert_bits(counts: Array, inverted: Array) -> Array:
    """Counts (..., rows, outcomes), with the bits that are `inverted` (rows, qubits) flipped."""
    if not inverted.any():
        return counts
    masks = inverted @ (1 << np.arange(inverted.shape[1])[::-1])
    return counts[..., np.arange(len(masks))[:, None], np.arange(counts.shape[-1]) ^ masks[:, None]]


def _squares(rows: Array, shots: Array) -> float:
    """sum_r sum_k rows[r, k]^2 / shots[r]. A type that could overflow is converted in blocks."""
    if rows.dtype != float and (rows.dtype != np.int64 or shots.max() > 2**31):
        return sum(
            _squares(rows[part].astype(float), shots[part]) for part in row_blocks(*rows.shape)
        )
    return float(np.add.reduce(np.vecdot(rows, rows) / shots))


@dataclass(frozen=True)
class Averages:
    """The summary of an experiment that the linear estimate needs."""

    scheme: Scheme
    means: Array  # (components, means); 0 where nothing was measured
    mean_shots: Array  # (means,), the shots behind each
    setting_shots: Array  # (settings,), every setting of the scheme in order
    squares: float = 0.0  # the sum of count^2 / its row's shots; 0 if a pickle did not keep it
    num_rows: int = 0  # the rows of counts behind `squares`
    mixing: Array | None = None  # [read, true]: how a noisy conditioning qubit mixes the components

    @property
    def is_complete(self) -> bool:
        return np.count_nonzero(self.setting_shots) == len(self.setting_shots)

    def per_shot(self, coefficients: Array) -> Array:
        """The a_k = c_k / shots_k, for which sum_k c_k means_k = sum_k a_k sums_k."""
        return coefficients / np.maximum(self.mean_shots, 1e-300)


class Totals:
    """Running sums over counts that come in any order, in memory independent of their number."""

    def __init__(self, scheme: Scheme, num_components: int = 1) -> None:
        self.scheme = scheme
        self._sums = np.zeros((num_components, scheme.num_means))
        self.setting_shots = np.zeros(scheme.num_settings)
        self.squares, self.num_rows = 0.0, 0
        self._subgrid: Subgrid | None = None

    @property
    def sums(self) -> Array:
        """(components, means)."""
        self._close_subgrid()
        return self._sums

    def _close_subgrid(self) -> None:
        if self._subgrid is not None:
            self._subgrid.empty_into(self._sums[0])
            self._subgrid = None

    def add(self, settings: Array, counts: Array, shots: Array) -> None:
        """Add counts (components, rows, outcomes) with their settings and shots per row."""
        scheme = self.scheme
        np.add.at(self.setting_shots, settings @ scheme.setting_places, shots)
        self.num_rows += len(settings)
        is_state = scheme.pooled and not scheme.prepared and len(counts) == 1
        if not is_state or len(scheme.sites) < _LEAST_SUBGRID_QUBITS:
            self._add_rows(settings, counts, shots)
            return
        done = 0
        for rows in self._put_in_subgrids(settings, counts[0], shots):
            before, done = slice(done, rows.start), rows.stop
            self._add_rows(settings[before], counts[:, before], shots[before])
        self._add_rows(settings[done:], counts[:, done:], shots[done:])

    def _add_rows(self, settings: Array, counts: Array, shots: Array) -> None:
        scheme = self.scheme
        for rows in row_blocks(len(settings), scheme.num_outcomes):
            mean_indices = scheme.mean_indices(settings[rows]).ravel()
            for component in range(len(counts)):
                contributions = scheme.transform(counts[component, rows])
                np.add.at(self._sums[component], mean_indices, contributions.ravel())
                # By Parseval's theorem, these are the squares of the counts themselves.
                self.squares += _squares(contributions, shots[rows]) / scheme.gain

    def _put_in_subgrids(self, settings: Array, counts: Array, shots: Array) -> Iterator[slice]:
        """Hand on the runs of rows that share a subgrid, if these settings come in order."""
        if len(settings) < _FEWEST_IN_RUN:
            return
        # Single precision holds every sum of whole counts exactly, up to 2^24 shots in all.
        is_exact = counts.dtype.kind in "iu" and shots.max() * Subgrid.SETTINGS < 2**24
        changes = settings[1:] != settings[:-1]
        is_low = bool(changes[:, -1].sum() >= changes[:, 0].sum())
        kind = is_low, np.float32 if is_exact else np.float64
        _, fixed = Subgrid.columns(settings.shape[1], is_low)
        starts = np.flatnonzero(changes[:, fixed].any(axis=1)) + 1
        if len(starts) > len(settings) // _FEWEST_IN_RUN:
            return
        if not (subgrid := self._subgrid) or (subgrid.is_low, subgrid.precision) != kind:
            self._close_subgrid()
            subgrid = self._subgrid = Subgrid(settings.shape[1], *kind)
        for rows in map(slice, [0, *starts], [*starts, len(settings)]):
            if (squares := subgrid.put(settings[rows], counts[rows], self._sums[0])) is not None:
                self.squares += float((squares / shots[rows]).sum())
                yield rows

    def add_grid(self, settings: Array, counts: Array, shots: Array) -> bool:
        """Do what `add` does, faster, if the rows are many and hold every Pauli setting once.

        If they do not, nothing is added and the answer is False.
        """
        scheme = self.scheme
        if not scheme.pooled or len(settings) != scheme.num_settings or counts.size < _BLOCK_CELLS:
            return False
        rows = np.full(len(settings), -1)
        rows[settings @ scheme.setting_places] = np.arange(len(settings))
        if rows.min() < 0:
            return False
        self.setting_shots += shots[rows]
        width = len(scheme.measured)
        top_fastest = rows.reshape(-1, *[3] * width).transpose(0, *range(width, 0, -1)).ravel()
        for sums, component in zip(self.sums, counts, strict=True):
            sums += pauli_sums(component, top_fastest, width).ravel()
            self.squares += _squares(component, shots)
        self.num_rows += len(settings)
        return True

    def averages(self, mixing: Array | None = None) -> Averages:
        """The averages so far."""
        mean_shots = self.scheme.coverage.apply(self.setting_shots[None])[0]
        means = self.sums / np.maximum(mean_shots, 1e-300)
        setting_shots = self.setting_shots.copy()
        return Averages(
            self.scheme, means, mean_shots, setting_shots, self.squares, self.num_rows, mixing
        )


@dataclass(frozen=True)
class Dataset:
    """Raw counts. The components of a conditional experiment share each setting's shots.

    The counts may be of any real type. An outcome's column has qubit 0 as its lowest digit.
    """

    scheme: Scheme
    settings: Array  # (rows, sites)
    counts: Array  # (components, rows, outcomes)
    shots: Array  # (rows,), float
    crosstalk: Array | None = None  # [part, read, outcome]: the readout that the scheme lacks
    mixing: Array | None = None  # as in `Averages`
    part_of: Array | None = None  # (rows,), ascending, if they were read through several readouts

    @cached_property
    def undo_crosstalk(self) -> Array:
        assert self.crosstalk is not None
        return np.linalg.inv(self.crosstalk)

    def _runs(self, rows: slice) -> list[tuple[int, slice]]:
        """Each part among these rows, and where it lies among them."""
        if self.part_of is None:
            return [(0, slice(None))]
        parts, starts = np.unique(self.part_of[rows], return_index=True)
        return list(zip(parts.tolist(), map(slice, starts, [*starts[1:], None]), strict=True))

    def _times(self, values: Array, matrices: Array, rows: slice) -> Array:
        """Each row of `values` (..., rows, outcomes), times the matrix of its part."""
        products = [values[..., run, :] @ matrices[part] for part, run in self._runs(rows)]
        return products[0] if len(products) == 1 else np.concatenate(products, axis=-2)

    def misread(self, shares: Array, rows: slice = slice(None)) -> Array:
        """C p, for the crosstalk C and the probabilities p (..., rows, outcomes) of these rows."""
        return shares if self.crosstalk is None else self._times(shares, self.crosstalk.mT, rows)

    def before_crosstalk(self, weights: Array, rows: slice = slice(None)) -> Array:
        """C^T w, which takes a gradient back through `misread`."""
        return weights if self.crosstalk is None else self._times(weights, self.crosstalk, rows)

    def undone(self, counts: Array, rows: slice = slice(None)) -> Array:
        """C^-1 n: the counts without the crosstalk."""
        if self.crosstalk is None:
            return counts
        return self._times(counts, self.undo_crosstalk.mT, rows)

    def parts(self) -> list["Dataset"]:
        """The rows of each readout on their own."""
        if self.part_of is None or self.crosstalk is None:
            return [self]
        return [
            Dataset(
                self.scheme,
                self.settings[rows],
                self.counts[:, rows],
                self.shots[rows],
                self.crosstalk[part, None],
            )
            for part, rows in self._runs(slice(None))
        ]

    def averages(self) -> Averages:
        """The means of these counts, after any crosstalk has been undone."""
        totals, counts = Totals(self.scheme, len(self.counts)), self.undone(self.counts)
        if not totals.add_grid(self.settings, counts, self.shots):
            totals.add(self.settings, counts, self.shots)
        return totals.averages(mixing=self.mixing)

    def shares(self, tables: Array) -> Array:
        """The outcome probabilities (..., rows, outcomes) that some values of the means predict.

        `tables` has the same shape, and holds those values at each row's `mean_indices`.
        """
        rows = self.scheme.transform(tables.reshape(-1, tables.shape[-1])) / self.scheme.gain
        return self.misread(rows.reshape(tables.shape))

    def probabilities(self, matrix: Array) -> Array:
        """The outcome distribution of each row for one state or channel: (rows, outcomes)."""
        table = self.scheme.operators.traces(matrix[None])[0]
        weights = np.maximum(self.shares(table[self.scheme.mean_indices(self.settings)]), 0.0)
        return weights / weights.sum(axis=1, keepdims=True)

    def scores(self, per_shot: Array, rows: slice) -> Array:
        """What one shot on each outcome adds to sum_k per_shot_k sums_k: (rows, outcomes).

        The sums are those of `Totals`, and `per_shot` comes from `Averages.per_shot`.
        """
        scores = self.scheme.transform(per_shot[self.scheme.mean_indices(self.settings[rows])])
        return scores if self.crosstalk is None else self._times(scores, self.undo_crosstalk, rows)

    def cell_counts(self) -> Array:
        """The counts on the full grid, (components, cells), with 0 for a setting that is absent.

        The cells are in the order (setting_1, outcome_1, setting_2, outcome_2, ...), on which the
        Kronecker product of `Scheme.cell_factors` acts.
        """
        scheme = self.scheme
        grid = np.zeros((len(self.counts), scheme.num_settings, scheme.num_outcomes))
        positions = self.settings @ scheme.setting_places
        if len(np.unique(positions)) == len(positions):
            grid[:, positions] = self.counts
        else:
            np.add.at(grid.swapaxes(0, 1), positions, self.counts.swapaxes(0, 1))
        num_sites = len(scheme.sites)
        outcome_shape = [site.num_outcomes for site in scheme.sites]
        paired = [axis for site in range(1, num_sites + 1) for axis in (site, site + num_sites)]
        split = grid.reshape(len(grid), *scheme.setting_shape, *outcome_shape)
        return split.transpose(0, *paired).reshape(len(grid), -1)
