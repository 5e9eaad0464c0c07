"""A state's source as bits, parsed once for any number of groups of its qubits."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from ..._core.linalg.blas import Array
from ..._data.outcomes import bit_rows
from ..._data.readout.calibration import Recorded
from ..._data.rows import Origin, Row, Rows
from ..._data.selection import Selection
from ..._data.shot_bits import ShotBits
from ..calibrations import recorded_for
from ..options import Options
from . import checked_origin, source_width
from .outcome_rows import layout_of
from .settings import read_side


class WideCounts(NamedTuple):
    """With qubit 0 first."""

    axes: Array  # (records, qubits)
    shots: list[tuple[Array, Array | None]]  # as `bit_rows` gives them
    origin: Origin
    recorded: Recorded
    selection: Selection | None


def _is_plain(row: Row) -> bool:
    if row.prepare or row.shots or row.unit:
        return False
    if isinstance(row.value, ShotBits):
        return row.value.num_shots > 0
    return isinstance(row.value, Mapping) and bool(row.value)


def read_wide(table: Rows, options: Options, readout: Any) -> WideCounts | None:
    """None unless the rows are whole counts of a state along X, Y and Z."""
    rows = table.rows
    if options.shots or table.shots_known is False or not all(map(_is_plain, rows)):
        return None
    if len({row.round for row in rows}) > 1 or len({row.made_by for row in rows}) > 1:
        return None
    if options.labels or "".join(row.measure for row in rows).upper().strip("XYZ"):
        return None
    axes = read_side("measure", table, options).digits
    width = axes.shape[1]
    if table.origin.unsigned or width != source_width(table, options):
        return None
    shots = [
        bit_rows(r.value, layout_of(r.clbits, range(width), width, options.reverse_bits), r.name)
        for r in rows
    ]
    if any(own is not None and ((own % 1).any() or not 0 < own.sum() < 2**53) for _, own in shots):
        return None
    origin = checked_origin(table, width)
    recorded = recorded_for(table, options, readout, origin, range(width), width)
    return WideCounts(np.intp(1) * axes[:, ::-1], shots, origin, recorded, table.selection)
