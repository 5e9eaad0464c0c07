"""From a source to checked counts, whole or a batch at a time."""

from collections.abc import Iterator, Sequence
from functools import cache
from numbers import Integral
from typing import Any

import numpy as np

from .._data.labels import (
    MEASURE_LETTERS,
    PAULI_SITE,
    PREPARE_LETTERS,
    encode_labels,
    preparation_sites,
)
from .._data.limits import require_fittable, require_memory
from .._data.outcomes import BATCH_CELLS, Layout, count_rows, require_shots
from .._data.records import MAX_SHOTS, Record, checked_shot_count
from .._data.tomography_data import TomographyData
from .._numerics.blas import Array
from .._numerics.pooling import Dataset, row_blocks
from .._numerics.scheme import make_scheme
from .._reporting import progress, warn
from .experiments import Child
from .sources import read_source


def load(
    source: Any,
    qubits: Sequence[int] | None = None,
    shots: int | None = None,
    label_order: str = "q0-right",
    bit_order: str = "q0-right",
    *,
    child: int | Sequence[int] | None = None,
) -> TomographyData:
    """Read and check the counts of a state or process tomography experiment.

    Args:
        source: A mapping ``{"XZ": counts}`` or ``{("0+", "XZ"): counts}``; the path of a JSON, CSV
            or TSV file; an ``ExperimentData`` or its ``data()`` list; a job, ``PrimitiveResult``
            or ``Result``; or a list of these. Settings may come in any order; repeats are summed.
        qubits: The qubits of a state to keep. The first listed becomes qubit 0.
        shots: The shots behind each record of probabilities or rates. Error bars need it.
        label_order: ``"q0-left"`` if labels start with qubit 0, else ``"q0-right"``.
        bit_order: The same for outcomes.
        child: Which experiment of a composite to read: its index, or one for each level.

    Raises:
        ValueError: The source is malformed, ambiguous or too large, or one of its jobs failed.
    """
    return Reader(source, qubits, shots, label_order, bit_order, child).collect()


def _is_reversed(order: str, argument: str) -> bool:
    if order not in ("q0-right", "q0-left"):
        raise ValueError(f"{argument} must be 'q0-right' or 'q0-left', not {order!r}")
    return order == "q0-left"


def _kept_qubits(qubits: Any, width: int, is_process: bool) -> list[int]:
    if qubits is None:
        return list(range(width))
    if is_process:
        raise ValueError("qubits= reduces a state, and this data is of a process; leave it out")
    kept = list(qubits) if isinstance(qubits, Sequence | np.ndarray) else []
    valid = all(isinstance(qubit, Integral) and 0 <= int(qubit) < width for qubit in kept)
    if not kept or not valid or len(set(kept)) < len(kept):
        raise ValueError(f"qubits must list distinct qubits from 0 to {width - 1}, not {qubits!r}")
    return [int(qubit) for qubit in kept]


def _encode(labels: list[str], letters: str, kind: str, reverse: bool) -> Array:
    width = len(labels[0]) if isinstance(labels[0], str) else 0
    return encode_labels(labels, letters, kind, width)[:, :: -1 if reverse else 1]


def _warn_of_lost_probability(batch: list[Record], totals: Array) -> None:
    """Among rows that sum to 1, one that falls short has probably lost an outcome."""
    row = int(totals.argmin())
    if np.mean(np.abs(totals - 1) < 0.01) > 0.5 and 0 < totals[row] < 0.95:
        warn(
            f"the probabilities of setting {batch[row].name} sum to {totals[row]:.3g}, and were "
            "scaled to 1; is an outcome missing?"
        )


class Reader:
    """A source whose labels are checked at once and whose outcomes are parsed on demand."""

    def __init__(
        self,
        source: Any,
        qubits: Sequence[int] | None = None,
        shots: int | None = None,
        label_order: str = "q0-right",
        bit_order: str = "q0-right",
        child: Child = None,
    ) -> None:
        reverse = _is_reversed(label_order, "label_order")
        self._reverse_bits = _is_reversed(bit_order, "bit_order")
        self._shots = checked_shot_count(shots, "shots")
        self._source = read_source(source, child)
        records = self._source.records
        if not records:
            raise ValueError("the source holds no settings")
        measure = _encode([r.measure for r in records], MEASURE_LETTERS, "measure", reverse)
        prepare = _encode([r.prepare for r in records], PREPARE_LETTERS, "prepare", reverse)
        self._width = measure.shape[1]
        if not self._width:
            raise ValueError("the measure labels are empty; write X, Y or Z for each qubit")
        self._kept = _kept_qubits(qubits, self._width, bool(prepare.size))
        require_fittable(2 ** (len(self._kept) + prepare.shape[1]))
        prepared, prepare = preparation_sites(prepare)
        self.scheme = make_scheme(prepared, (PAULI_SITE,) * len(self._kept))
        self._settings = np.hstack([prepare, measure[:, ::-1][:, self._kept[::-1]]])
        self._positions = self._settings @ self.scheme.setting_places
        self.num_settings = len(np.unique(self._positions))
        self.physical_qubits = self._physical_qubits(qubits is not None)
        self._fractional = False

    def _physical_qubits(self, reduced: bool) -> tuple[int, ...] | None:
        qubits = self._source.physical_qubits
        if qubits is None:
            return tuple(self._kept) if reduced else None
        if len(qubits) != self._width:
            raise ValueError(f"{len(qubits)} physical qubits are listed for {self._width} measured")
        return tuple(int(qubits[index]) for index in self._kept)

    @property
    def shots_known(self) -> bool:
        """Whether the numbers were counts. Valid once the batches have been read."""
        if self._shots is not None:
            return True
        return (
            not self._fractional if self._source.shots_known is None else self._source.shots_known
        )

    def _layout(self, clbits: tuple[int, ...] | None) -> Layout:
        bits = (clbits or range(self._width))[:: -1 if self._reverse_bits else 1]
        positions = tuple(bits[qubit] for qubit in self._kept)
        return Layout(positions, (2,) * len(positions), None if clbits else self._width)

    def batches(self) -> Iterator[tuple[Array, Array]]:
        """Yield settings (rows, sites) and counts (rows, outcomes), a cacheful at a time."""
        records, layout = self._source.records, cache(self._layout)
        shots = np.empty(len(records))
        with progress("reading", len(records)) as advance:
            for rows in row_blocks(len(records), self.scheme.num_outcomes, BATCH_CELLS):
                batch = records[rows]
                counts = count_rows(
                    [record.outcomes for record in batch],
                    [layout(record.clbits) for record in batch],
                    lambda row, batch=batch: batch[row].name,  # type: ignore[misc]
                )
                self._scale_to_shots(batch, counts)
                shots[rows] = counts.sum(axis=1)
                yield self._settings[rows], counts
                advance(len(batch))
        per_setting = np.bincount(self._positions, shots)[self._positions]
        require_shots(per_setting, lambda row: records[row].name)
        if per_setting.max() > MAX_SHOTS:
            name = records[int(per_setting.argmax())].name
            raise ValueError(f"setting {name} has more than 1e18 shots; check its counts")

    def _scale_to_shots(self, batch: list[Record], counts: Array) -> None:
        repeats = np.array([record.repeats for record in batch])
        stated = np.array([record.shots or self._shots or 0 for record in batch]) * repeats
        whole, totals = (counts == np.rint(counts)).all(axis=1), counts.sum(axis=1)
        self._fractional |= bool((~whole & (stated == 0)).any())
        if not whole.all() and self._source.shots_known is None:
            _warn_of_lost_probability(batch, totals / repeats)
        if not stated.any():
            return
        scaled = (stated > 0) & (totals > 0)
        clash = scaled & (totals != repeats) & (totals != stated)
        if whole.all() and clash.any() and self._source.shots_known is not False:
            row = int(clash.argmax())
            raise ValueError(
                f"setting {batch[row].name} has whole counts that sum to {totals[row]:.0f}, but "
                f"shots is {stated[row]:.0f}; leave shots out, or give probabilities"
            )
        counts[scaled] *= (stated[scaled] / totals[scaled])[:, None]

    def collect(self) -> TomographyData:
        """Keep all the counts, a row for each distinct setting."""
        size = self.scheme.num_outcomes
        require_memory(
            8 * self.num_settings * size,
            "keeping all these counts",
            "pass the source straight to fit, which streams it, or use an Accumulator",
        )
        positions, first = np.unique(self._positions, return_index=True)
        counts = np.zeros((1, len(positions), size))
        for settings, batch in self.batches():
            rows = np.searchsorted(positions, settings @ self.scheme.setting_places)
            if len(positions) == len(self._positions):
                counts[0, rows] = batch
            else:
                np.add.at(counts[0], rows, batch)
        dataset = Dataset(self.scheme, self._settings[first], counts, counts[0].sum(axis=1))
        return TomographyData(dataset, self.shots_known, self.physical_qubits)
