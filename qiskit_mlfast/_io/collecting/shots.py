"""A state's Pauli counts of any width, as the bits of each setting's shots."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from ..._core.linalg.blas import Array
from ..._core.stabilizers import all_bit_strings
from ..._data.labels import SIGNED_AXES
from ..._data.limits import require_memory
from ..._data.outcomes import Layout, bit_rows, count_rows
from ..._data.rows import Model, Row, Rows
from ..._data.shot_bits import ShotBits
from ..options import Options, kept_qubits
from . import source_width
from .outcome_rows import layout_of
from .settings import read_side


class Setting(NamedTuple):
    """The rows of one setting. Their bits are parsed on demand, since all would be too many."""

    label: str  # of X, Y and Z, with qubit 0 last
    angle: float | None
    is_negative: Array  # for each qubit, whether it was read along the negative axis
    rows: list[tuple[Row, Layout]]

    def shots(self) -> tuple[Array, Array, list[tuple[str | None, int]]]:
        """The bits (outcomes, qubits), the shots on each, and each row's round and length."""
        parts = [_bits_and_shots(row, layout) for row, layout in self.rows]
        rounds = [
            (row.round, len(own)) for (row, _), (own, _) in zip(self.rows, parts, strict=True)
        ]
        return np.vstack([p[0] for p in parts]), np.concatenate([p[1] for p in parts]), rounds


def _bits_and_shots(row: Row, layout: Layout) -> tuple[Array, Array]:
    if isinstance(row.value, ShotBits | Mapping) and row.value:
        bits, shots = bit_rows(row.value, layout, row.name)
    else:
        require_memory(16 * layout.size, "an array of all the outcomes", "give counts as a dict")
        shots = count_rows([row.value], [layout], lambda _: row.name)[0]
        bits, shots = all_bit_strings(len(layout.positions))[shots > 0], shots[shots > 0]
    shots = np.ones(len(bits)) if shots is None else shots.astype(float)
    if not shots.sum():
        raise ValueError(f"setting {row.name} has zero shots; measure it, or leave it out")
    return bits.astype(np.uint8, copy=False), shots * (
        row.shots * row.repeats / shots.sum() if row.shots else 1
    )


def are_shots(table: Rows) -> bool:
    """Whether the numbers are counts, or probabilities that state their shots."""

    def is_whole(row: Row) -> bool:
        values = row.value.values() if isinstance(row.value, Mapping) else row.value
        return isinstance(row.value, ShotBits) or not np.mod(np.fromiter(values, float), 1).any()

    if table.shots_known is not None:
        return table.shots_known
    return all(row.shots or (not row.unit and is_whole(row)) for row in table.rows)


def read_settings(table: Rows, options: Options) -> tuple[list[Setting], list[int], int]:
    """The distinct settings, the qubits that are kept, and how many the source has."""
    if table.model is not Model.OUTCOMES or any(row.prepare for row in table.rows):
        kind = "a process" if table.model is Model.OUTCOMES else table.model.value
        raise ValueError(
            f"a direct fidelity scores the shots of a state, and this source holds {kind}; use "
            "fit(source).report(target)"
        )
    width = source_width(table, options)
    kept, measure = kept_qubits(options.qubits, width), read_side("measure", table, options)
    if measure.width == width:
        measure = measure.keep(kept)
    elif measure.width != len(kept):
        raise ValueError(
            f"the outcomes have {width} bits and the labels {measure.width} letters; fix the other "
            "bits with select=, or pass load(source, qubits=...)"
        )
    signed = np.array([SIGNED_AXES.index(n) if n in SIGNED_AXES else -1 for n in measure.names])
    if measure.stated or (digits := signed[measure.digits]).min() < 0:
        raise ValueError(
            "a direct fidelity needs settings along X, Y and Z, and these have other axes; use "
            "fit(source).report(target)"
        )
    settings: dict[tuple, Setting] = {}
    layouts = {
        own: layout_of(own, kept, width, options.reverse_bits)
        for own in {r.clbits for r in table.rows}
    }
    for row, own in zip(table.rows, digits, strict=True):
        label = np.frombuffer(b"ZXY", np.uint8)[own // 2].tobytes().decode()
        blank = Setting(label, row.angle, own[::-1] % 2 == 1, [])
        settings.setdefault((own.tobytes(), row.angle), blank).rows.append(
            (row, layouts[row.clbits])
        )
    return list(settings.values()), kept, width
