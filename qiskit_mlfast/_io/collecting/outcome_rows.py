"""From rows of outcomes to `Shots`, or for a source too large to keep, to running totals."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cache, cached_property, partial
from itertools import chain
from math import prod
from operator import length_hint
from typing import Any

import numpy as np

from ..._core.linalg.blas import Array
from ..._core.local_bases import resolutions_of_identity
from ..._core.pooling import Totals, number_rows, row_blocks
from ..._core.scheme import make_scheme
from ..._data.labels import are_standard
from ..._data.limits import (
    FEWER_QUBITS,
    MAX_SHOTS,
    MAX_WIDTH,
    WAYS_WITHOUT_A_MATRIX,
    require_fittable,
)
from ..._data.measurements import Measurements
from ..._data.outcome_counts import OutcomeTotals, require_bits
from ..._data.outcomes import (
    BATCH_CELLS,
    Layout,
    Outcomes,
    parse_outcomes,
    require_shots,
)
from ..._data.readings import occurrences, repeat_names
from ..._data.readout.calibration import Calibration
from ..._data.rows import Row, Rows, distinct_corrections, places_of
from ..._data.shot_bits import ShotBits
from ..._data.shots import Shots, distinct_settings
from ..._data.tokens import as_vocabulary
from ..._reporting import progress, warn
from ..options import Options, kept_qubits
from .projector_rows import collect_projectors, outcomes_as_projectors
from .scaling import Scaler
from .settings import Settings, count_qubits, outcome_width, read_side

# A grid counts as sparse if the table has fewer rows than a fifth of its settings, and then as too
# large with more means than three qubits have with ten axes each.
_SPARSEST_GRID, _MOST_SPARSE_MEANS = 5, 8000
# Repeats are kept in order to be compared, up to this many counts in all. Two runs of 10 qubits
# have 120 million.
_MOST_COMPARED_CELLS = 2**28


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
    bases, settings = prepare.keep(sorted({*range(prepare.width)} - {*kept})).sites()
    for basis, column in zip(bases, settings.T, strict=True):
        if len(used := np.unique(column)) > 1:
            balanced = chain(*resolutions_of_identity(basis.effects[used, 0]))
            usable &= np.isin(column, used[list(balanced)])
    kept_settings = np.hstack([prepare.keep(kept).digits, measure.keep(kept).digits])
    if len(np.unique(kept_settings[usable], axis=0)) == len(np.unique(kept_settings, axis=0)):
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
        if not measure.width and not (prepare.width and any(table.bases)):
            raise ValueError("the measure labels are empty; write X, Y or Z for each qubit")
        self._table, self._rows, self._reverse_bits = table, table.rows, options.reverse_bits
        self.width, as_given = measure.width, np.hstack([prepare.digits, measure.digits])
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
            keeps_inputs = bool(table.selected_bits) and prepare.width != measure.width
            if prepare.width and not keeps_inputs:
                rows = np.flatnonzero(_balanced_rows(prepare, measure, labelled))
                self._rows, as_given = [table.rows[row] for row in rows], as_given[rows]
            prepare = prepare if keeps_inputs else prepare.keep(labelled, rows)
            measure = measure.keep(labelled, rows)
        if (width := max(prepare.width, measure.width)) > MAX_WIDTH:
            raise ValueError(
                f"the labels name {width:,} qubits, and the limit is {MAX_WIDTH:,}; {FEWER_QUBITS}"
            )
        (self._prepared, inputs), (self._measured, axes) = prepare.sites(), measure.sites()
        self.input_dims = tuple(basis.dim for basis in reversed(self._prepared))
        self.output_dims = tuple(basis.dim for basis in reversed(self._measured))
        self._settings = np.hstack([inputs, axes], dtype=np.uint16, casting="unsafe")
        angles = [row.angle for row in self._rows]
        self._angles = None if angles.count(None) == len(angles) else np.array(angles, float)
        # Settings that only `qubits=` makes alike are no repeats of each other.
        self._uncut_settings = as_given if len(self._kept) < self.width else None
        self._scaler = Scaler(options.shots, table.shots_known, self._layout(None), table.are_quasi)

    @cached_property
    def _setting_of(self) -> Array:
        """For each row, the number of its setting among the distinct ones."""
        return distinct_settings(self._settings, self._prepared + self._measured, self._angles)[1]

    @cached_property
    def _rounds(self) -> tuple[str, ...]:
        """None unless some setting was measured in several rounds, so that they can be compared."""
        names = [row.round or "" for row in self._rows]
        if len(set(names)) < 2:
            return ()
        if (
            len(set(zip(names, self._setting_of.tolist(), strict=True)))
            == self._setting_of.max() + 1
        ):
            return ()
        return tuple(sorted(set(names), key=lambda name: (len(name), name)))

    @cached_property
    def _twirl_of(self) -> Array | None:
        twirls = [row.twirl for row in self._rows]
        if twirls.count(None) == len(twirls):
            return None
        return np.array([-1 if twirl is None else twirl for twirl in twirls])

    @cached_property
    def _repeat_of(self) -> Array:
        """For each row, how often the source has given its setting before."""
        is_new = None if self._twirl_of is None else self._twirl_of <= 0
        if self._uncut_settings is None:
            return occurrences(self._setting_of, is_new)
        settings = np.column_stack([self._uncut_settings, self._setting_of])
        return occurrences(number_rows(settings), is_new)

    def _blocks(self) -> dict[str, Any]:
        """The fields of `Shots` that tell its blocks apart: rounds, or else any repeats."""
        if self._rounds:
            numbers = {name: number for number, name in enumerate(self._rounds)}
            block_of = np.array([numbers[row.round or ""] for row in self._rows])
            return {"blocks": self._rounds, "block_of": block_of}
        if self._setting_of.max() + 1 == len(self._rows) or not self._repeat_of.any():
            return {}
        names = repeat_names(self._repeat_of.max() + 1)
        return {"blocks": names, "block_of": self._repeat_of, "places": places_of(self._rows)}

    @property
    def suits_projectors(self) -> bool:
        """Whether a lab's own tokens are no grid of complete bases, nor anywhere near one.

        Settings drawn at random are like that. Each outcome is then better taken as a projector.
        """
        bases = self._prepared + self._measured
        if any(self._table.bases) or are_standard(bases):
            return False
        if not all(basis.is_complete for basis in bases):
            return True
        is_sparse = prod(basis.num_settings for basis in bases) > _SPARSEST_GRID * len(self._rows)
        means = prod(basis.num_settings * basis.num_outcomes for basis in bases)
        is_pauli_like = all(basis.is_pauli_like() for basis in self._measured)
        return is_sparse and not is_pauli_like and means > _MOST_SPARSE_MEANS

    def _layout(self, clbits: tuple[int, ...] | None) -> Layout:
        layout = layout_of(clbits, self._kept, self.width, self._reverse_bits)
        radices = tuple(basis.num_outcomes for basis in reversed(self._measured))
        conditioned = self._table.conditioned
        are_bits = all(basis.num_outcomes == 2 for basis in self._table.bases[1])
        width = layout.width if are_bits else None
        return Layout(layout.positions + conditioned, radices + (2,) * len(conditioned), width)

    def _batches(self) -> Iterator[tuple[slice, Outcomes]]:
        """Some rows at a time, which fit the cache, and their outcomes."""
        rows, layout = self._rows, cache(self._layout)
        entries = max(length_hint(row.value, 1) for row in rows)
        if isinstance(rows[0].value, ShotBits):  # which are tallied, if they have few outcomes
            entries = min(entries, layout(None).size)
        shots, are_shares = np.empty(len(rows)), self._table.shots_known is False
        outcome_bytes = (self.width + 7) // 8
        with progress("reading", len(rows)) as advance:
            for block in row_blocks(len(rows), max(entries, 1) * outcome_bytes or 1, BATCH_CELLS):
                batch = rows[block]
                outcomes = parse_outcomes(
                    [row.outcomes for row in batch],
                    [layout(row.clbits) for row in batch],
                    partial(_name_among, batch),
                    are_shares,
                )
                outcomes = self._scaler.scale(batch, outcomes)
                shots[block] = outcomes.totals
                yield block, outcomes
                advance(len(batch))
        per_setting = np.bincount(self._setting_of, shots)[self._setting_of]
        require_shots(per_setting, partial(_name_among, rows))
        if per_setting.max() > MAX_SHOTS:
            name = rows[int(per_setting.argmax())].name
            raise ValueError(f"setting {name} has more than 1e18 shots; check its counts")

    def shots(self) -> Shots:
        """Keep every outcome that occurred."""
        outcomes = Outcomes.joined([each.compact() for _, each in self._batches()])
        lost = np.array([row.dropped + row.leaked for row in self._rows if self._prepared], float)
        parts = {each: part for part, each in enumerate(distinct_corrections(self._table))}
        return Shots(
            self._prepared,
            self._measured,
            self._settings,
            outcomes,
            self._scaler.shots_known,
            dropped=lost if lost.any() else None,
            angles=self._angles,
            num_components=2 ** len(self._table.conditioned),
            are_quasi=self._scaler.are_quasi,
            part_of=np.array([parts[row.corrections] for row in self._rows]) if parts else None,
            twirl_of=self._twirl_of,
            **self._blocks(),
        )

    def is_worth_streaming(self, most_kept_cells: float) -> bool:
        """Whether these are the complete Pauli counts of more cells, whose totals tell all."""
        bases = self._prepared + self._measured
        settings = prod(basis.num_settings for basis in bases)
        if settings > len(self._rows) or settings * self._layout(None).size <= most_kept_cells:
            return False
        if self._rounds or (self._table.selection and self._prepared):
            return False
        if distinct_corrections(self._table) or self._twirl_of is not None:
            return False
        cells = len(self._rows) * self._layout(None).size
        if len(self._rows) > settings and cells <= _MOST_COMPARED_CELLS and self._repeat_of.any():
            return False
        is_complete = self._setting_of.max() + 1 == settings
        return is_complete and make_scheme(self._prepared, self._measured).pooled

    def _totals(self) -> OutcomeTotals:
        """Keep only the running sums, in memory that does not grow with the rows."""
        totals = Totals(scheme := make_scheme(self._prepared, self._measured))
        for block, outcomes in self._batches():
            for records, counts in outcomes.dense_blocks(scheme.num_outcomes):
                seen = (shots := outcomes.totals[records]) > 0
                settings = self._settings[block][records][seen].astype(np.intp)
                totals.add(settings, counts[None, seen], shots[seen])
        return OutcomeTotals(totals.averages(), self._scaler.shots_known)

    def corrected(self, calibration: Calibration | None) -> Measurements:
        require_fittable(prod(self.input_dims + self.output_dims), WAYS_WITHOUT_A_MATRIX)
        needs_counts = calibration is not None and calibration.correlated
        return (self.shots() if needs_counts else self._totals()).corrected(calibration)

    def require_bits(self) -> None:
        require_bits(self._measured)

    def state(self) -> dict[str, Any]:
        return self.shots().state()


def _name_among(rows: Sequence[Row], index: int) -> str:
    return rows[index].name


def collect_outcomes(
    table: Rows, options: Options, most_kept_cells: float = np.inf
) -> tuple[Measurements, int]:
    """The counts of the kept qubits, and how many qubits the source has."""
    reader = OutcomeReader(table, options)
    if reader.suits_projectors:
        return collect_projectors(outcomes_as_projectors(table, options), options)
    return reader if reader.is_worth_streaming(most_kept_cells) else reader.shots(), reader.width
