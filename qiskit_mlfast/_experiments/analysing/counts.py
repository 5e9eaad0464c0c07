"""An experiment's counts dicts, as the arrays that fitters take."""

from collections.abc import Mapping, Sequence
from functools import cache
from typing import Any

import numpy as np

from ..._data.entries import outcomes_of
from ..._data.labels import setting_name
from ..._data.outcomes import BATCH_CELLS, Layout, count_rows
from ..._data.shot_bits import ShotBits
from ..._numerics.blas import Array
from ..._numerics.pooling import row_blocks
from .components import Side


def distinct_settings(entries: Sequence[Mapping]) -> tuple[Array, Array, Array]:
    """Preparation and measurement indices in order of first appearance, and each entry's row."""
    rows: dict[tuple, int] = {}
    entry_rows = []
    for number, entry in enumerate(entries):
        metadata = entry.get("metadata") or {}
        if "counts" not in entry or not ("m_idx" in metadata or "p_idx" in metadata):
            raise ValueError(
                f"circuit {number} has no counts, or no m_idx in its metadata; this analysis needs "
                "the data of one tomography experiment, run with meas_level=2"
            )
        key = tuple(metadata.get("p_idx", ())), tuple(metadata.get("m_idx", ()))
        entry_rows.append(rows.setdefault(key, len(rows)))
    if not rows:
        raise ValueError("the experiment has no data; check its jobs with job_errors()")
    if len({(len(prepare), len(measure)) for prepare, measure in rows}) > 1:
        raise ValueError("mixed widths: the circuits' m_idx or p_idx differ in length")
    prepare, measure = (np.array(side, dtype=np.intp) for side in zip(*rows, strict=True))
    return prepare, measure, np.array(entry_rows)


def outcome_data(entries: Sequence[Mapping], rows: Array, prepare: Side, measure: Side) -> Array:
    """Counts of shape (circuit outcomes, settings, outcomes), with repeats summed."""
    radices = tuple(site.num_outcomes for site in measure.sites)
    conditioned = tuple(sorted(map(int, entries[0]["metadata"].get("cond_clbits") or ())))

    @cache
    def layout(clbits: tuple[int, ...]) -> Layout:
        if clbits and len(clbits) != len(radices):
            raise ValueError(f"clbits {list(clbits)} must name a bit for each measured qubit")
        positions = (
            clbits or tuple(range(len(conditioned), len(conditioned + radices)))
        ) + conditioned
        return Layout(
            positions, radices + (2,) * len(conditioned), None if clbits else len(positions)
        )

    layouts = [layout(tuple(map(int, entry["metadata"].get("clbits") or ()))) for entry in entries]
    outcomes = list(map(outcomes_of, entries))
    counts = np.zeros((len(measure.settings), layouts[0].size), _count_type(outcomes, rows))
    for batch in row_blocks(len(entries), layouts[0].size, BATCH_CELLS):

        def name(index: int, batch: slice = batch) -> str:
            return setting_name(
                prepare.label(rows[batch][index]), measure.label(rows[batch][index])
            )

        parsed = count_rows(outcomes[batch], layouts[batch], name)
        if len(counts) == len(entries):
            counts[batch] = parsed
        else:
            np.add.at(counts, rows[batch], parsed.astype(counts.dtype))
    return counts.reshape(len(counts), 2 ** len(conditioned), -1).swapaxes(0, 1)


def _count_type(outcomes: Sequence[Any], rows: Array) -> Any:
    """Packed shots give whole counts with a known bound, which mostly fit a quarter of a float."""
    if not all(isinstance(each, ShotBits) for each in outcomes):
        return float
    return np.min_scalar_type(int(np.bincount(rows, [each.num_shots for each in outcomes]).max()))
