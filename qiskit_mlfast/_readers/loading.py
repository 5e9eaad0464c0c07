"""From a source to checked counts, whole or a batch at a time."""

from collections.abc import Iterator, Sequence
from functools import cache
from numbers import Integral
from typing import Any

import numpy as np

from .._data.calibration import Recorded
from .._data.labels import (
    MEASURE_LETTERS,
    PAULI_SITE,
    PREPARE_LETTERS,
    encode_labels,
    preparation_sites,
)
from .._data.limits import fewer_qubits, require_fittable, require_memory
from .._data.outcomes import BATCH_CELLS, Layout, count_rows, require_shots
from .._data.records import Origin
from .._data.references import NO_REFERENCE, matching_reference
from .._data.shots import MAX_SHOTS, checked_shot_count
from .._data.tomography_data import Contents, TomographyData, contents_of
from .._numerics.blas import Array
from .._numerics.pooling import Dataset, row_blocks
from .._numerics.scheme import make_scheme
from .._reporting import concise_errors, progress
from .calibrations import read_calibration
from .composites import Child
from .scaling import Scaler
from .sources import read_source


@concise_errors()
def load(
    source: Any,
    qubits: Sequence[int] | None = None,
    shots: int | None = None,
    label_order: str = "q0-right",
    bit_order: str = "q0-right",
    *,
    child: int | Sequence[int] | None = None,
    readout: Any = None,
    reference: Any = None,
) -> TomographyData:
    """Read and check the counts of a state or process tomography experiment.

    Args:
        source: A mapping ``{"XZ": counts}`` or ``{("0+", "XZ"): counts}``; the path of a JSON, CSV
            or TSV file, or of a job's result or zip; an ``ExperimentData`` or its ``data()`` list;
            a job, ``PrimitiveResult`` or ``Result``; or a list of these. Settings may come in any
            order; repeats are summed.
        qubits: The qubits of a state to keep. The first listed becomes qubit 0.
        shots: The shots behind each record of probabilities or rates. Error bars need it.
        label_order: ``"q0-left"`` if labels start with qubit 0, else ``"q0-right"``.
        bit_order: The same for outcomes.
        child: Which experiment of a composite to read: its index, or one for each level.
        readout: A calibration of the source's qubits to record with the counts, in any form that
            `fit` takes. By default the source's own, if it has one.
        reference: The same experiment without its gate, as any source, to record likewise. It is
            read with the same arguments, unless it is a `TomographyData`.

    Raises:
        ValueError: The source is malformed, ambiguous or too large, or one of its jobs failed.
    """
    return Reader(
        source, qubits, shots, label_order, bit_order, child, readout, reference
    ).collect()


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
        readout: Any = None,
        reference: Any = None,
    ) -> None:
        reverse = _is_reversed(label_order, "label_order")
        self._reverse_bits = _is_reversed(bit_order, "bit_order")
        stated = checked_shot_count(shots, "shots")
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
        require_fittable(
            2 ** (len(self._kept) + prepare.shape[1]), fewer_qubits(bool(prepare.size))
        )
        prepared, prepare = preparation_sites(prepare)
        self.scheme = make_scheme(prepared, (PAULI_SITE,) * len(self._kept))
        self._settings = np.hstack([prepare, measure[:, ::-1][:, self._kept[::-1]]])
        self._distinct, self._first, self._rows = np.unique(
            self._settings @ self.scheme.setting_places, return_index=True, return_inverse=True
        )
        self.num_settings = len(self._distinct)
        self.origin = self._origin(qubits is not None)
        self.recorded = self._recorded(readout, reverse)
        self._reference = (
            self._source.reference if reference is None or reference is True else reference
        )
        if reference is True and not self._reference:
            raise ValueError(NO_REFERENCE)
        self._reading = qubits, shots, label_order, bit_order
        self._scaler = Scaler(stated, self._source.shots_known, self._layout(None))

    def _origin(self, reduced: bool) -> Origin:
        origin = self._source.origin
        for kind, qubits in [("physical", origin.physical_qubits), ("kept", origin.kept_qubits)]:
            if qubits and len(qubits) != self._width:
                raise ValueError(
                    f"{len(qubits)} {kind} qubits are listed for {self._width} measured"
                )
        return origin.keep(self._kept, self._width) if reduced else origin

    def _recorded(self, given: Any, reverse_labels: bool) -> Recorded:
        if given is False:
            return Recorded()
        if given is not None and given is not True:
            # Only this reading's qubits= counts: `given` is of the source as it stands.
            origin = Origin(self.origin.physical_qubits, tuple(self._kept), self._width)
            orders = reverse_labels, self._reverse_bits
            return read_calibration(
                given, len(self._kept), origin, of_source=True, reversed_orders=orders
            )
        recorded = self._source.recorded
        if recorded.calibration and recorded.calibration.num_qubits != self._width:
            sizes = f"{recorded.calibration.num_qubits} qubits, and {self._width} were measured"
            recorded = Recorded(None, f"the recorded readout calibration covers {sizes}")
        if given:
            recorded.for_use()
        if recorded.calibration and self._reverse_bits and self._width > 1:
            recorded = recorded.keep(range(self._width)[::-1])._replace(
                doubt="the recorded readout calibration was turned round with the outcomes' bits; "
                "if it lists qubit 0 first all the same, pass it to load as readout="
            )
        return recorded.keep(self._kept)

    @property
    def shots_known(self) -> bool:
        """Whether the numbers were counts. Valid once the batches have been read."""
        return self._scaler.shots_known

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
                self._scaler.scale(batch, counts)
                shots[rows] = counts.sum(axis=1)
                yield self._settings[rows], counts
                advance(len(batch))
        per_setting = np.bincount(self._rows, shots)[self._rows]
        require_shots(per_setting, lambda row: records[row].name)
        if per_setting.max() > MAX_SHOTS:
            name = records[int(per_setting.argmax())].name
            raise ValueError(f"setting {name} has more than 1e18 shots; check its counts")

    def collect(self) -> TomographyData:
        """Keep all the counts, a row for each distinct setting."""
        size = self.scheme.num_outcomes
        require_memory(
            8 * self.num_settings * size,
            "keeping all these counts",
            "pass the source straight to fit, which streams it, or use an Accumulator",
        )
        counts = np.zeros((1, self.num_settings, size))
        for settings, batch in self.batches():
            rows = np.searchsorted(self._distinct, settings @ self.scheme.setting_places)
            if self.num_settings == len(self._rows):
                counts[0, rows] = batch
            else:
                np.add.at(counts[0], rows, batch)
        dataset = Dataset(self.scheme, self._settings[self._first], counts, counts[0].sum(axis=1))
        return TomographyData(
            Contents(
                dataset, self.shots_known, self.origin, self.recorded, self._collect_reference()
            )
        )

    def _collect_reference(self) -> Contents | None:
        if self._reference is None or self._reference is False:
            return None
        reference = self._reference
        if not isinstance(reference, TomographyData):
            reference = Reader(reference, *self._reading, readout=False, reference=False).collect()
        return matching_reference(contents_of(reference), self.scheme, self.origin)
