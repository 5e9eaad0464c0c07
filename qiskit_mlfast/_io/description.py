"""Say how a source was understood, and which options had nothing to apply to."""

import re
from collections.abc import Iterator
from contextlib import suppress
from itertools import chain

import numpy as np

from .._core.kron import pauli_terms
from .._core.linalg.blas import Array
from .._data.labels import PREPARE_LETTERS
from .._data.rows import Model, Origin, Rows
from .._data.tokens import as_vocabulary, eigenstate_index, split_labels
from .._reporting import printable, warn
from .options import Options

_STATES = ("|0>", "|1>", "|+>", "|->", "|+i>", "|-i>")
_MOST_TOKENS = 24


def _has_outcomes(table: Rows) -> bool:
    return table.model is Model.OUTCOMES or table.rows[0].outcome is not None


def _distinct_labels(table: Rows, side: str) -> list[str]:
    labels = (getattr(row, side) for row in table.rows)
    return list(dict.fromkeys(label for label in labels if isinstance(label, str) and label))


def warn_of_idle_options(table: Rows, options: Options) -> None:
    """Warn of each option that was given and cannot apply to this source."""
    idle = {}
    if options.columns and "columns" not in table.applied:
        idle["columns="] = "is no table"
    if options.sheet is not None and "sheet" not in table.applied:
        idle["sheet="] = "is no workbook"
    if options.reverse_bits and not _has_outcomes(table):
        idle["bit_order="] = "has no outcomes, so use label_order="
    if options.reverse_labels and any(row.angle is not None for row in table.rows):
        idle["label_order="] = "is a parity scan, so use bit_order="
    if options.shots and table.rows[0].stderr is not None:
        idle["shots="] = "states its errors"
    if options.per_basis and table.model is not Model.PROJECTORS:
        idle["intensity="] = "has no projector counts"
    if options.labels:
        text = " ".join(chain(*(_distinct_labels(table, side) for side in ("prepare", "measure"))))
        text = re.sub("[\u03c0\u03a0]", "pi", text).lower()
        if table.model is Model.EXPECTATIONS or not any(t.lower() in text for t in options.labels):
            idle["labels="] = "has none of those tokens"
    for option, reason in idle.items():
        warn(f"{option} was not used, since this source {reason}; leave it out")


def _meaning(ket: Array, is_axis: bool) -> str:
    if (index := eigenstate_index(ket)) is not None:
        return f"{'+-'[index % 2]}{'ZXY'[index // 2]}" if is_axis else _STATES[index]
    if is_axis:
        x, y, z = pauli_terms(np.outer(ket, ket.conj()))[1:].round(4) + 0.0
        return f"the axis ({x:g}, {y:g}, {z:g})"
    return f"the ket ({', '.join(f'{z:.4g}' for z in ket.round(4) + 0.0)})"


def _tokens(table: Rows, options: Options, side: str) -> Iterator[str]:
    """What each token of the "prepare" or "measure" labels stands for."""
    if not (labels := _distinct_labels(table, side)):
        return
    if table.bases[side == "measure"]:
        yield f"The {side} labels are those of a basis whose operators came with the data."
        return
    is_axis = side == "measure" and _has_outcomes(table)
    lab_tokens = {**as_vocabulary(table.kets[side == "measure"]), **options.labels}
    letters = set("".join(labels))
    if is_axis and not lab_tokens and letters <= set("XYZxyz" + "I" * (options.qubits is not None)):
        labels = sorted(letters - {"I"})  # which spares a pass over many long labels
    dialect = "basis" if is_axis else "projector" if side == "measure" else "prepare"
    dialect = (
        "letters"
        if side == "prepare" and not lab_tokens and letters <= {*PREPARE_LETTERS}
        else dialect
    )
    with suppress(ValueError):  # pooled sources may each have a vocabulary of their own
        kets = sorted(split_labels(labels, dialect, lab_tokens).kets.items())
        verb = "measures" if is_axis else "counts" if side == "measure" else "prepares"
        yield f"The {side} labels:"
        yield from (
            f"  {token} {verb} {_meaning(ket, is_axis)}" for token, ket in kets[:_MOST_TOKENS]
        )
        if len(kets) > _MOST_TOKENS:
            yield f"  and {len(kets) - _MOST_TOKENS:,} more"


def describe_reading(table: Rows, options: Options, origin: Origin) -> str:
    """The text of `TomographyData.describe`, after its first line."""
    lines = [*table.notes, f"The numbers are {table.model.value}."]
    if table.model is Model.EXPECTATIONS:
        lines.append("Each label is a Pauli operator.")
    else:
        lines += chain(*(_tokens(table, options, side) for side in ("prepare", "measure")))
    order = f"Qubit 0 is {'first' if options.reverse_labels else 'last'} in a label"
    if _has_outcomes(table):
        order += f", and {'first' if options.reverse_bits else 'last'} in an outcome"
        lines.append("The outcome 0 is the eigenvalue +1 along a qubit's axis.")
    lines.append(f"{order}.")
    if origin.kept_qubits:
        kept = list(origin.kept_qubits)
        lines.append(f"Of {origin.source_width} qubits, {kept} are kept, in that order.")
    if origin.physical_qubits:
        lines.append(f"On the device they are the qubits {list(origin.physical_qubits)}.")
    if selection := table.selection:
        dropped = f" That drops {selection.dropped:,.0f} shots." * selection.are_shots
        lines.append(f"The data is {selection.summary()}.{dropped * bool(selection.tallies)}")
    if options.shots:
        lines.append(f"Probabilities stand for {options.shots:,.0f} shots each.")
    return "\n".join(map(printable, lines))
