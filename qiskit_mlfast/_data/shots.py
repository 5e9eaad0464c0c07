"""Outcome counts of any width, as `load` holds them: the settings, and the outcomes that occurred.

Every analysis of outcome counts starts here. A fit asks for the dense array of settings by
outcomes, and a sum over shots takes the outcomes' bits as they are.
"""

import base64
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from math import log10, prod
from typing import Any

import numpy as np

from .._core.kron import place_values
from .._core.linalg.blas import Array
from .._core.local_bases import LocalBasis
from .._core.pooling import Dataset, row_keys, rows_by_number
from .._core.scheme import join_names, make_scheme
from .labels import PAULI_BASIS, SIGNED_AXES, are_standard, plain_bases, require_complete
from .limits import (
    MAX_QUBITS,
    SCAN_HAS_NO_MATRIX,
    WAYS_WITHOUT_A_MATRIX,
    require_fittable,
    require_memory,
)
from .native import Document
from .outcome_counts import OutcomeCounts, bases_state, require_bits, scheme_as_measured
from .outcomes import Outcomes
from .readout.calibration import Calibration
from .rows import Bases, Row, Rows, round_key

_MOST_REPEATED_CELLS = 2**25


def distinct_settings(
    settings: Array, bases: tuple[LocalBasis, ...], angles: Array | None = None
) -> tuple[Array, Array]:
    """The first record of each distinct setting, in a scheme's order, and each record's setting."""
    shape = [basis.num_settings for basis in bases]
    if angles is None and prod(shape) < 2**63:
        keys = settings @ place_values(shape)
    else:  # big-endian bytes sort as the numbers do
        rows = np.ascontiguousarray(settings, ">u2" if max(shape) > 256 else "u1").view(np.uint8)
        if angles is not None:
            rows = np.hstack([rows, angles.astype(">f8")[:, None].view(np.uint8)])
        keys = row_keys(rows)
    return np.unique(keys, return_index=True, return_inverse=True)[1:]


@dataclass(frozen=True, eq=False)
class Shots:
    """A record for each run of a setting, with the bits that the detector gave.

    The bases, and the columns of `settings`, have the prepared qubits first and qubit 0 last, as a
    Choi matrix has. A block is a set of records that share their errors: a round, or else the n-th
    repeat of each setting. `qubits=` may give several records of one block the same setting.
    """

    prepared: tuple[LocalBasis, ...]
    measured: tuple[LocalBasis, ...]
    settings: Array  # (records, bases): an index into each
    outcomes: Outcomes
    shots_known: bool  # False for probabilities and rates
    blocks: tuple[str, ...] = ()  # their names; none unless some setting recurs in several
    block_of: Array | None = None  # (records,): an index into `blocks`
    dropped: Array | None = None  # (records,): the shots that a selection took from a process
    angles: Array | None = None  # (records,) of a parity scan, from X towards Y; NaN in Z
    num_components: int = 1  # of conditional tomography, whose bits stand above the outcome's
    are_quasi: bool = False  # whether a readout mitigator made the numbers: quasi-probabilities
    places: Sequence[str] = ()  # where each record stood in the sources, if the blocks are repeats
    part_of: Array | None = None  # (records,), if sources brought their own corrections
    twirl_of: Array | None = None  # (records,): which randomisation it is; -1 if it was not twirled

    @classmethod
    def from_dense(cls, counts: OutcomeCounts) -> "Shots":
        """The inverse of `dense`."""
        dataset, names = counts.dataset, tuple(counts.blocks)
        tables = list(counts.blocks.values()) or [dataset.counts[0]]
        outcomes = Outcomes.from_dense(np.concatenate(tables)).compact()
        settings, dropped = np.tile(dataset.settings, (len(tables), 1)), counts.dropped
        if dropped is not None:  # each round takes its share
            dropped = np.tile(dropped / dataset.shots, len(tables)) * outcomes.totals
        round_of = np.arange(len(names)).repeat(len(dataset.settings)) if names else None
        bases = dataset.scheme.prepared, dataset.scheme.measured
        return cls(*bases, settings, outcomes, counts.shots_known, names, round_of, dropped)

    @property
    def input_dims(self) -> tuple[int, ...]:
        return tuple(basis.dim for basis in reversed(self.prepared))

    @property
    def output_dims(self) -> tuple[int, ...]:
        return tuple(basis.dim for basis in reversed(self.measured))

    @property
    def shots(self) -> int | None:
        return round(self.outcomes.totals.sum()) if self.shots_known else None

    @property
    def rounds(self) -> tuple[str, ...]:
        return () if self.places else self.blocks

    @property
    def randomisations_differ(self) -> bool:
        """Whether a twirled run's bits clearly scatter more than shot noise, by Pearson's test."""
        if self.twirl_of is None or not self._are_bits:
            return self.twirl_of is not None
        statistic = freedom = 0.0
        for records in self.records_by_setting():
            outcomes = list(map(self.outcomes.record, records))
            ones = np.array(
                [each.counts * 1.0 @ each.bits(len(self.measured)) for each in outcomes]
            )
            shots = self.outcomes.totals[records, None].clip(1)
            chances = ones.sum(axis=0) / shots.sum()
            variances = shots * chances * (1 - chances)
            statistic += ((ones - shots * chances) ** 2 / variances.clip(1e-300)).sum()
            freedom += (len(records) - 1) * np.count_nonzero(variances[0])
        # The qubits' bits may all be alike, which leaves the statistic only as sure as one qubit's.
        return statistic > freedom + 6 * (2 * freedom * len(self.measured)) ** 0.5

    def by_part(self) -> dict[int, "Shots"]:
        """The records of each source that brought its own corrections, over the same bases."""
        assert self.part_of is not None
        parts = rows_by_number(self.part_of)
        return {int(self.part_of[records[0]]): self._subset(records) for records in parts}

    def on_qubits(self, qubits: Sequence[int]) -> "Shots":
        """The bits of up to 16 qubits of a state, as `load(qubits=)` would give them."""
        codes = np.zeros(len(self.outcomes.counts), "<u2")
        for place, qubit in enumerate(qubits):
            codes |= (self.outcomes.codes[:, qubit // 8] >> qubit % 8 & 1).astype("<u2") << place
        outcomes = replace(self.outcomes, codes=codes.view(np.uint8).reshape(-1, 2))
        columns = [-1 - qubit for qubit in reversed(qubits)]
        measured = tuple(self.measured[column] for column in columns)
        return replace(
            self, measured=measured, settings=self.settings[:, columns], outcomes=outcomes
        )

    def _subset(self, records: Array) -> "Shots":
        changes: dict[str, Any] = {
            name: array[records]
            for name in ("settings", "dropped", "angles", "twirl_of")
            if (array := getattr(self, name)) is not None
        }
        if self.block_of is not None:
            used, changes["block_of"] = np.unique(self.block_of[records], return_inverse=True)
            changes["blocks"] = tuple(self.blocks[block] for block in used)
        places = [self.places[record] for record in records] if self.places else ()
        outcomes = Outcomes.joined(list(map(self.outcomes.record, records)))
        return replace(self, outcomes=outcomes, places=places, part_of=None, **changes)

    @cached_property
    def _distinct(self) -> tuple[Array, Array]:
        return distinct_settings(self.settings, self.prepared + self.measured, self.angles)

    def records_by_setting(self) -> list[Array]:
        """For each distinct setting, in a scheme's order, its records."""
        return rows_by_number(self._distinct[1])

    @cached_property
    def signed_axes(self) -> Array | None:
        """The place in `SIGNED_AXES` of each measurement (records, qubits), with qubit 0 last.

        None if some basis has another axis.
        """
        if not are_standard(set(self.measured)):
            return None
        columns = self.settings[:, len(self.prepared) :]
        if set(self.measured) == {PAULI_BASIS}:
            return 2 * columns
        places = [np.array(list(map(SIGNED_AXES.index, basis.names))) for basis in self.measured]
        return np.transpose([each[column] for each, column in zip(places, columns.T, strict=True)])

    @property
    def along_pauli_axes(self) -> "Shots":
        """The same, with a measurement of -X as one of X whose bit is flipped, and so for Y and Z.

        That is right only if no readout is undone, since a readout errs on the detector's bit.
        """
        return self if set(self.measured) == {PAULI_BASIS} else self._without_signs or self

    @cached_property
    def _without_signs(self) -> "Shots | None":
        if self.signed_axes is None:
            return None
        axes, is_negative = divmod(self.signed_axes, 2)
        flips = np.packbits(is_negative[:, ::-1].astype(bool), axis=1, bitorder="little")
        codes = self.outcomes.codes.copy()
        codes[:, : flips.shape[1]] ^= flips.repeat(self.outcomes.lengths, axis=0)
        return replace(
            self,
            measured=(PAULI_BASIS,) * len(self.measured),
            settings=np.hstack([self.settings[:, : len(self.prepared)], axes]),
            outcomes=replace(self.outcomes, codes=codes),
        )

    @property
    def num_settings(self) -> int:
        return len(self.along_pauli_axes._distinct[0])

    @property
    def _possible_settings(self) -> int:
        return prod(basis.num_settings for basis in self.prepared + self.along_pauli_axes.measured)

    @property
    def complete(self) -> bool:
        if self.angles is not None or len(self.prepared + self.measured) > MAX_QUBITS:
            return False
        if self.num_settings >= self._possible_settings:
            return True
        unsigned = self.along_pauli_axes
        scheme = make_scheme(unsigned.prepared, unsigned.measured)
        return scheme_as_measured(scheme, unsigned.settings[unsigned._distinct[0]]).has_enough

    # The dense array, for a fit

    def require_bits(self) -> None:
        require_bits(self.measured)

    def corrected(self, calibration: Calibration | None) -> OutcomeCounts:
        if self.angles is not None:
            raise ValueError(SCAN_HAS_NO_MATRIX)
        require_complete(tuple({*self.prepared, *self.measured}), "of this data")
        dim = prod(self.input_dims + self.output_dims)
        require_fittable(dim, WAYS_WITHOUT_A_MATRIX, as_factor=not self.prepared)
        return (self if calibration else self.along_pauli_axes)._kept_dense.corrected(calibration)

    @cached_property
    def _kept_dense(self) -> OutcomeCounts:
        return self.dense()

    def dense(self, in_given_order: bool = False) -> OutcomeCounts:
        """The counts of every outcome, with a row for each distinct setting."""
        if len(self.prepared + self.measured) > 2 * MAX_QUBITS:  # too many even with conditions
            require_fittable(prod(self.input_dims + self.output_dims), WAYS_WITHOUT_A_MATRIX)
        scheme, (first, setting_of) = make_scheme(self.prepared, self.measured), self._distinct
        if in_given_order:
            first, setting_of = np.sort(first), np.argsort(np.argsort(first))[setting_of]
        size, shots = self.num_components * scheme.num_outcomes, self.outcomes.totals
        shots = np.bincount(setting_of, shots)
        # Whole counts mostly fit in two bytes.
        are_small = self.outcomes.counts.dtype.kind == "u" and shots.max() < 2**32
        kind = np.min_scalar_type(int(shots.max())) if are_small else np.dtype(float)
        names, block_of = self._affordable_blocks(len(first) * size)
        num_twirls = 0 if self.twirl_of is None else int(self.twirl_of.max()) + 1
        require_memory(
            kind.itemsize * len(first) * size * (1 + len(names) + num_twirls),
            "keeping all these counts",
            "pass the source straight to fit, which streams it, or use an Accumulator",
        )
        counts = np.zeros((len(first), size), kind)
        by_block = np.zeros((len(names), *counts.shape), kind)
        by_twirl = np.zeros((num_twirls + 1, *counts.shape) if num_twirls else 0, kind)
        for records, rows in self.outcomes.dense_blocks(size):
            if self.twirl_of is not None and num_twirls:  # plain records go to the last
                np.add.at(
                    by_twirl, (self.twirl_of[records], setting_of[records]), rows.astype(kind)
                )
            if block_of is not None:
                np.add.at(by_block, (block_of[records], setting_of[records]), rows.astype(kind))
            if len(first) == len(setting_of):
                counts[setting_of[records]] = rows
            else:
                np.add.at(counts, setting_of[records], rows.astype(kind, copy=False))
        components = counts.reshape(len(first), self.num_components, -1).swapaxes(0, 1)
        dataset = Dataset(scheme, self.settings[first].astype(np.intp), components, shots)
        blocks = dict(zip(names, by_block, strict=True)) if len(components) == 1 else {}
        places = np.full(by_block.shape[:2] if self.places and blocks else 0, "", object)
        if places.size and block_of is not None:  # backwards, so that a cell's first record stays
            places[block_of[::-1], setting_of[::-1]] = self.places[::-1]
        dropped = None if self.dropped is None else np.bincount(setting_of, self.dropped)
        twirls = by_twirl[:-1] if num_twirls > 1 and len(components) == 1 else None
        details = blocks, dropped, self.are_quasi, places.tolist(), twirls
        return OutcomeCounts(dataset, self.shots_known, None, *details)

    def _affordable_blocks(self, cells: int) -> tuple[tuple[str, ...], Array | None]:
        """Each block takes a dense array, so very many repeats are taken in runs of several."""
        most = max(2, _MOST_REPEATED_CELLS // cells)
        if self.block_of is None or self.rounds or len(self.blocks) <= most:
            return self.blocks, self.block_of
        return self.blocks[:most], self.block_of * most // len(self.blocks)

    # Forms to show, to store and to read again

    def _labels(self, record: int) -> tuple[str, str]:
        """A record's prepare and measure labels."""
        bases, setting = self.prepared + self.measured, self.settings[record].tolist()
        names = [basis.names[index] for basis, index in zip(bases, setting, strict=True)]
        return join_names(names[: len(self.prepared)]), join_names(names[len(self.prepared) :])

    @cached_property
    def _are_bits(self) -> bool:
        return all(basis.num_outcomes == 2 for basis in self.measured)

    def _spelled_out(self, outcomes: Outcomes) -> dict[str, float]:
        """Counts by the outcomes' digits, with qubit 0 last."""
        codes, counts = outcomes.distinct()
        distinct, width = Outcomes(np.array([len(codes)]), codes, counts), len(self.measured)
        if self._are_bits:
            digits = distinct.bits(width)[:, ::-1]
        else:
            radices = [basis.num_outcomes for basis in self.measured]
            digits = distinct.numbers.astype(np.int64)[:, None] // place_values(radices) % radices
        keys = np.ascontiguousarray(digits + ord("0"), np.uint8).view(f"S{width}")[:, 0].astype(str)
        numbers = [count if count % 1 else int(count) for count in counts.tolist()]
        return dict(zip(keys.tolist(), numbers, strict=True))

    def _stated_bases(self) -> Bases:
        """The bases of each side whose names do not say it all."""
        prepared, measured = (() if are_standard(s) else s for s in (self.prepared, self.measured))
        return prepared, measured

    def _rows(self) -> Iterator[tuple[Row, Outcomes]]:
        """A row without its value for each setting of each block, and its outcomes.

        Records that `qubits=` made alike are joined, or they would be read again as repeats.
        """
        setting_of = self._distinct[1]
        keys = setting_of + (0 if self.block_of is None else self.block_of * len(setting_of))
        if self.twirl_of is not None:
            keys = keys * (int(self.twirl_of.max()) + 2) + self.twirl_of
        for records in rows_by_number(keys):
            first = int(records[0])
            angle = np.nan if self.angles is None else float(self.angles[first])
            twirl = -1 if self.twirl_of is None else int(self.twirl_of[first])
            block = None if self.block_of is None else self.blocks[self.block_of[first]]
            row = Row(
                *self._labels(first),
                {},
                angle=None if np.isnan(angle) else angle,
                dropped=0.0
                if self.dropped is None
                else round(self.dropped[records].sum().item(), 9),
                round=block if self.rounds else None,
                is_canonical=True,
                twirl=None if twirl < 0 else twirl,
                place=self.places[first] if self.places else "",
            )
            outcomes = Outcomes.joined(list(map(self.outcomes.record, records)))
            if len(outcomes.counts) or row.dropped:
                yield row, replace(outcomes, lengths=outcomes.lengths.sum(keepdims=True))

    def as_rows(self) -> Rows:
        width = len(self.measured)
        rows = [
            row._replace(
                value=each.as_shot_bits(width) if self._are_bits else self._spelled_out(each)
            )
            for row, each in self._rows()
        ]
        bases = self._stated_bases()
        return Rows(rows, shots_known=self.shots_known, bases=bases, are_quasi=self.are_quasi)

    def to_dict(self) -> dict[Any, Any]:
        unsigned, counts = self.along_pauli_axes, {}
        for records in unsigned.records_by_setting():
            prepare, measure = unsigned._labels(records[0])
            key: Any = (prepare, measure) if prepare else measure
            if self.angles is not None:
                key = "Z" if np.isnan(angle := float(self.angles[records[0]])) else angle
            outcomes = Outcomes.joined(list(map(unsigned.outcomes.record, records)))
            counts[key] = unsigned._spelled_out(outcomes)
        return counts

    def document(self) -> Document:
        header: dict[str, Any] = {"shots_known": self.shots_known}
        sides = zip(("prepare", "measure"), self._stated_bases(), strict=True)
        if stated := {side: plain_bases(bases, side) for side, bases in sides if bases}:
            header["bases"] = stated
        if self.rounds:
            header["rounds"] = len(self.rounds)
        if self.angles is not None:
            header["parity_scan"] = True
        if self.twirl_of is not None:
            header["twirled"] = True
        if self.are_quasi:
            header["quasi_probabilities"] = True
        # As text, each bit of a wide outcome would take a byte, and each outcome a Python object.
        if self._are_bits and len(self.measured) > MAX_QUBITS:
            header["packed_bits"] = len(self.measured)
        return header, (self._record(*each, "packed_bits" in header) for each in self._rows())

    def _record(self, row: Row, outcomes: Outcomes, is_packed: bool) -> dict[str, Any]:
        record: dict[str, Any] = {"prepare": row.prepare} if row.prepare else {}
        record["measure"] = row.measure
        if is_packed:
            (register,) = outcomes.as_shot_bits(len(self.measured)).registers
            record["outcomes"] = base64.b64encode(register.array.tobytes()).decode()
            if outcomes.has_repeats:
                record["counts"] = outcomes.counts.tolist()
        else:
            record["counts"] = self._spelled_out(outcomes)
        details = {
            "angle": row.angle,
            "round": round_key(row.round),
            "twirl": row.twirl,
            "dropped": row.dropped or None,
        }
        return record | {key: value for key, value in details.items() if value is not None}

    def state(self) -> dict[str, Any]:
        outcomes = self.outcomes.lengths, self.outcomes.codes, self.outcomes.counts
        details = self.shots_known, self.blocks, self.block_of, self.dropped, self.angles
        bases = bases_state(self.prepared, self.measured)
        return {
            "shots": (
                bases,
                self.settings,
                outcomes,
                *details,
                1,
                self.are_quasi,
                self.places,
                None,
                self.twirl_of,
            )
        }

    def summary(self) -> str:
        shots = "shots unknown" if self.shots is None else f"{self.shots:,} shots"
        shots += f" in {len(self.rounds)} rounds" * bool(self.rounds)
        shots += ", twirled" * (self.twirl_of is not None)
        if self.angles is not None:
            return f"a parity scan of {self.num_settings:,} settings, {shots}"
        total = self._possible_settings
        possible = f"{total:,}" if total < 10**12 else f"about 10^{log10(total):.0f}"
        return f"{self.num_settings:,} of {possible} settings, {shots}"
