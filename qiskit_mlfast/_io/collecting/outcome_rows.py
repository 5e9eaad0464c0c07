"""From rows of outcomes to counts, whole or a batch at a time."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cache, cached_property
from itertools import chain
from math import prod
from typing import Any

import numpy as np

from ..._core.linalg.blas import Array
from ..._core.local_bases import resolutions_of_identity
from ..._core.pooling import Dataset, Totals, row_blocks
from ..._core.scheme import Scheme, make_scheme
from ..._data.labels import are_standard, require_complete
from ..._data.limits import FEWER_QUBITS, MAX_QUBITS, MAX_SHOTS, require_fittable, require_memory
from ..._data.measurements import Measurements
from ..._data.outcome_counts import OutcomeCounts, OutcomeTotals
from ..._data.outcomes import BATCH_CELLS, Layout, count_rows, require_shots
from ..._data.readout.calibration import Calibration
from ..._data.rows import Rows
from ..._data.shot_bits import ShotBits
from ..._data.tokens import as_vocabulary
from ..._reporting import progress, warn
from ..options import Options, kept_qubits
from .projector_rows import collect_projectors, outcomes_as_projectors
from .scaling import Scaler
from .settings import Settings, count_qubits, outcome_width, read_side

# A grid counts as sparse if the table has fewer rows than a fifth of its settings, and then as too
# large with more slots than three qubits have with ten axes each.
_SPARSEST_GRID, _MOST_SPARSE_SLOTS = 5, 8000


def layout_of(
    clbits: tuple[int, ...] | None, kept: Sequence[int], width: int, reverse_bits: bool
) -> Layout:
    """Where the `kept` ones among `width` measured qubits stand in an outcome."""
    bits = (clbits or range(width))[:: -1 if reverse_bits else 1]
    return Layout(tuple(bits[qubit] for qubit in kept), (2,) * len(kept), None if clbits else width)


def outcomes_width(table: Rows, options: Options) -> int:
    """How many qubits the source has: its labels' tokens, or its outcomes' bits if more."""
    labels, first = [row.measure for row in table.rows], table.rows[0]
    if not all(isinstance(label, str) for label in labels):
        raise ValueError("a measure label must be text, such as 'XZ'")
    known = replace(options, labels={**as_vocabulary(table.kets[1]), **options.labels})
    tokens = count_qubits(labels, known, table.bases[1])
    return max(tokens, 0 if first.clbits else outcome_width(first.value))


def _balanced_rows(prepare: Settings, measure: Settings, kept: Sequence[int]) -> Array:
    """The rows of a process in which the other inputs average to the maximally mixed state.

    Those are the ones that prepare them in opposite pairs, such as 0 and 1. The channel is then the
    partial trace of the whole one, whatever set of preparations was used.
    """
    if prepare.width != measure.width:
        raise ValueError("qubits= reduces a process that prepares all the qubits that it measures")
    usable = np.ones(len(prepare.digits), bool)
    sites, settings = prepare.keep(sorted({*range(prepare.width)} - {*kept})).sites()
    for site, column in zip(sites, settings.T, strict=True):
        if len(used := np.unique(column)) > 1:
            balanced = chain(*resolutions_of_identity(site.effects[used, 0]))
            usable &= np.isin(column, used[list(balanced)])
    own = np.hstack([prepare.keep(kept).digits, measure.keep(kept).digits])
    if len(np.unique(own[usable], axis=0)) == len(np.unique(own, axis=0)):
        return usable
    warn(
        "the qubits left out were not prepared in opposite pairs for every setting, so the channel "
        "is an average over the states that they had; that matters if the gate entangles them"
    )
    return np.ones(len(usable), bool)


class OutcomeReader:
    """Rows whose labels are checked at once, and whose outcomes are parsed on demand.

    As `Measurements` it stands for a source that is too large to keep, and streams if it can.
    """

    def __init__(self, table: Rows, options: Options) -> None:
        measure, prepare = (read_side(kind, table, options) for kind in ("measure", "prepare"))
        if not measure.width and not prepare.width:
            raise ValueError("the measure labels are empty; write X, Y or Z for each qubit")
        self._table, self._rows, self._reverse_bits = table, table.rows, options.reverse_bits
        self.width = measure.width
        self._kept = labelled = list(range(self.width))
        if options.qubits is not None:
            if not self._rows[0].clbits:
                self.width = max(self.width, outcome_width(self._rows[0].value))
            self._kept = labelled = kept_qubits(options.qubits, self.width)
            if self.width > measure.width:  # the labels are of the kept bits alone, in their order
                if len(self._kept) != measure.width:
                    raise ValueError(
                        f"the outcomes have {self.width} bits and the labels {measure.width} "
                        "letters, so qubits must name the bit of every letter"
                    )
                labelled = [sorted(self._kept).index(bit) for bit in self._kept]
            rows: Any = slice(None)
            # A herald may be an ancilla that was measured and never prepared.
            keeps_inputs = options.keeps_inputs and prepare.width != measure.width
            if prepare.width and not keeps_inputs:
                rows = np.flatnonzero(_balanced_rows(prepare, measure, labelled))
                self._rows = [table.rows[row] for row in rows]
            prepare = prepare if keeps_inputs else prepare.keep(labelled, rows)
            measure = measure.keep(labelled, rows)
        if (size := prepare.width + measure.width) > 2 * MAX_QUBITS:  # even for conditioning
            require_fittable(2**size, FEWER_QUBITS)
        (self._prepared, inputs), (self._measured, axes) = prepare.sites(), measure.sites()
        self.input_dims = tuple(site.dim for site in reversed(self._prepared))
        self.output_dims = tuple(site.dim for site in reversed(self._measured))
        self._settings = np.hstack([inputs, axes])
        self._scaler = Scaler(options.shots, table.shots_known, self._layout(None))
        self._shots_are_stated = bool(options.shots)

    @cached_property
    def scheme(self) -> Scheme:
        return make_scheme(self._prepared, self._measured)

    @cached_property
    def _distinct(self) -> tuple[Array, Array]:
        """The first row of each distinct setting, in the scheme's order, and each row's setting."""
        return np.unique(self._settings @ self.scheme.setting_places, True, True)[1:]

    @property
    def num_settings(self) -> int:
        return len(self._distinct[0])

    @cached_property
    def round_names(self) -> list[str]:
        """None unless some setting was measured in several rounds, so that they can be compared."""
        names = [row.round or "" for row in self._rows]
        if len(set(names)) < 2:
            return []
        is_repeated = len(set(zip(names, self._distinct[1], strict=True))) > self.num_settings
        return sorted(set(names), key=lambda name: (len(name), name)) if is_repeated else []

    @property
    def suits_projectors(self) -> bool:
        """Whether a lab's own tokens are no grid of complete sites, nor anywhere near one.

        Settings drawn at random are like that. Each outcome is then better taken as a projector.
        """
        sites = self._prepared + self._measured
        if any(self._table.bases) or are_standard(sites):
            return False
        if not all(site.is_complete for site in sites):
            return True
        is_sparse = prod(site.num_settings for site in sites) > _SPARSEST_GRID * len(self._rows)
        slots = prod(site.num_settings * site.num_outcomes for site in sites)
        is_pauli_like = all(site.is_pauli_like() for site in self._measured)
        return is_sparse and not is_pauli_like and slots > _MOST_SPARSE_SLOTS

    def _layout(self, clbits: tuple[int, ...] | None) -> Layout:
        layout = layout_of(clbits, self._kept, self.width, self._reverse_bits)
        radices = tuple(site.num_outcomes for site in reversed(self._measured))
        conditioned = self._table.conditioned
        are_bits = all(site.num_outcomes == 2 for site in self._table.bases[1])
        width = layout.width if are_bits else None
        return Layout(layout.positions + conditioned, radices + (2,) * len(conditioned), width)

    def _batches(self) -> Iterator[tuple[slice, Array]]:
        """Some rows at a time, and their counts (rows, outcomes), which fit the cache."""
        rows, layout = self._rows, cache(self._layout)
        shots = np.empty(len(rows))
        with progress("reading", len(rows)) as advance:
            for block in row_blocks(len(rows), layout(None).size, BATCH_CELLS):
                batch = rows[block]
                counts = count_rows(
                    [row.value for row in batch],
                    [layout(row.clbits) for row in batch],
                    lambda index, batch=batch: batch[index].name,  # type: ignore[misc]
                )
                self._scaler.scale(batch, counts)
                shots[block] = counts.sum(axis=1)
                yield block, counts
                advance(len(batch))
        per_setting = np.bincount(self._distinct[1], shots)[self._distinct[1]]
        require_shots(per_setting, lambda index: rows[index].name)
        if per_setting.max() > MAX_SHOTS:
            name = rows[int(per_setting.argmax())].name
            raise ValueError(f"setting {name} has more than 1e18 shots; check its counts")

    def _count_type(self) -> np.dtype:
        """Packed shots give whole counts of a known bound, which mostly fit in two bytes."""
        if self._shots_are_stated or not all(isinstance(r.value, ShotBits) for r in self._rows):
            return np.dtype(float)
        shots = np.bincount(self._distinct[1], [row.value.num_shots for row in self._rows])
        return np.min_scalar_type(int(shots.max()))

    def counts(self, in_given_order: bool = False) -> OutcomeCounts:
        """Keep all the counts, with a row for each distinct setting."""
        first, setting_of = self._distinct
        if in_given_order:
            first, setting_of = np.sort(first), np.argsort(np.argsort(first))[setting_of]
        size, kind = self._layout(None).size, self._count_type()
        require_memory(
            kind.itemsize * len(first) * size * (1 + len(self.round_names)),
            "keeping all these counts",
            "pass the source straight to fit, which streams it, or use an Accumulator",
        )
        counts = np.zeros((len(first), size), kind)
        names = self.round_names
        round_of = np.array([names.index(row.round or "") for row in self._rows if names], np.intp)
        by_round = np.zeros((len(names), *counts.shape), kind)
        for block, batch in self._batches():
            if names:
                np.add.at(by_round, (round_of[block], setting_of[block]), batch.astype(kind))
            if len(first) == len(setting_of):
                counts[setting_of[block]] = batch
            else:
                np.add.at(counts, setting_of[block], batch.astype(kind, copy=False))
        components = counts.reshape(len(first), -1, self.scheme.num_outcomes).swapaxes(0, 1)
        shots = counts.sum(axis=1, dtype=float)
        dataset = Dataset(self.scheme, self._settings[first], components, shots)
        rounds = dict(zip(names, by_round, strict=True)) if len(components) == 1 else {}
        dropped = None
        if self._prepared and any(row.dropped + row.leaked for row in self._rows):
            dropped = np.bincount(setting_of, [row.dropped + row.leaked for row in self._rows])
        return OutcomeCounts(dataset, self._scaler.shots_known, None, rounds, dropped)

    def totals(self) -> OutcomeTotals:
        """Keep only the running sums, in memory that does not grow with the rows."""
        totals = Totals(self.scheme)
        for block, counts in self._batches():
            seen = (shots := counts.sum(axis=1)) > 0
            totals.add(self._settings[block][seen], counts[None, seen], shots[seen])
        return OutcomeTotals(totals.averages(), self._scaler.shots_known)

    def corrected(self, calibration: Calibration | None) -> Measurements:
        needs_counts = calibration is not None and calibration.correlated
        return (self.counts() if needs_counts else self.totals()).corrected(calibration)

    def state(self) -> dict[str, Any]:
        return self.counts().state()


def collect_outcomes(table: Rows, options: Options) -> tuple[Measurements, int]:
    """The counts of the kept qubits, and how many qubits the source has."""
    reader = OutcomeReader(table, options)
    if not reader.output_dims:
        raise ValueError("the measure labels are empty; write X, Y or Z for each qubit")
    dim = prod(reader.input_dims + reader.output_dims)
    require_fittable(dim, FEWER_QUBITS, as_factor=not reader.input_dims)
    if reader.suits_projectors:
        return collect_projectors(outcomes_as_projectors(table, options), options)
    scheme = reader.scheme
    require_complete(scheme.sites, "of this data")
    is_whole = (
        scheme.pooled and reader.num_settings == scheme.num_settings and not reader.round_names
    )
    is_whole &= not (table.selection and reader.input_dims)
    if is_whole and scheme.num_settings * scheme.num_outcomes > options.most_kept_cells:
        return reader, reader.width
    return reader.counts(), reader.width
