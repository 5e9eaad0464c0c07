"""The forms in which other tools give a setting's outcomes, as those that the parser takes.

Whether a 1 is a bit or an eigenvalue shows only beside the rest of its source: a -1 without any 0
makes eigenvalues of them all, and a -1 beside a 0 is a shot that was lost. So this is settled here,
once for a whole source.
"""

import re
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import replace
from numbers import Real
from typing import Any, cast

import numpy as np
from qiskit.primitives import BitArray

from .._core.linalg.blas import Array
from .._core.pooling import row_keys
from .._data.arguments import is_series, series_as_counts
from .._data.limits import require_shallow
from .._data.outcome_names import Spelling, named_bits, outside_the_qubits, spelling_of
from .._data.outcomes import checked_values
from .._data.rows import Row, Rows
from .._data.shot_bits import Register, ShotBits
from .._reporting import name_some, warn
from .collecting import source_width
from .options import Options

_LOST = "lost"
_PLAIN_BITS = re.compile("0x.*|[1 ]*0[01 ]*|11+")


def _whole_array(value: Any, what: str, allowed: range) -> Array:
    """An array (shots, qubits) of small integers."""
    require_shallow(value)
    try:
        array = np.asarray(value)
    except ValueError:
        raise ValueError(f"{what} must have as many qubits in every shot") from None
    if array.ndim != 2 or array.dtype.kind not in "biuf" or not array.size:
        raise ValueError(f"{what} must be numbers of the shape (shots, qubits), not {array.shape}")
    is_in_range = allowed[0] <= array.min() and array.max() <= allowed[-1]
    if not is_in_range or (array.dtype.kind == "f" and (array % 1).any()):
        raise ValueError(
            f"{what} may hold only {', '.join(map(str, allowed))}, in the shape (shots, qubits); "
            "counts take a mapping from outcomes, or one flat list"
        )
    return array.astype(np.int8, copy=False) if array.dtype.kind == "f" else array


def _is_array_of_shots(value: Any) -> bool:
    if isinstance(value, np.ndarray):
        return value.ndim == 2
    return isinstance(value, list | tuple) and any(
        isinstance(shot, list | tuple | np.ndarray) for shot in value[:1]
    )


def _is_plain(value: Any) -> bool:
    """Whether a glance shows that the parser takes this as it is."""
    if not isinstance(value, (dict, Mapping)):  # a dict is told much faster
        return not (_is_array_of_shots(value) or isinstance(value, BitArray) or is_series(value))
    first = next(iter(value), "0")
    is_bits = isinstance(first, str) and _PLAIN_BITS.fullmatch(first)
    return bool(is_bits) and "-1" not in value and -1 not in value


def _as_text(outcome: Any) -> str:
    """A tuple's items with spaces between them, and any number without its decimals."""
    if isinstance(outcome, tuple):
        return " ".join(map(_as_text, outcome))
    if isinstance(outcome, Real | np.bool_) and outcome in (-1, 0, 1, 2, 3):
        return str(int(cast(float, outcome)))
    if isinstance(outcome, str) and re.fullmatch(
        r"[(\[][-+\d\s,]+[)\]]|[-+]?\d(, ?[-+]?\d)+", outcome
    ):
        return " ".join(re.findall(r"[-+]?\d+", outcome))
    return outcome if isinstance(outcome, str) else ""


def _counted(shots: Array) -> dict[tuple, int]:
    """An array's shots as counts, with qubit 0 last."""
    outcomes, counts = np.unique(shots[:, ::-1], axis=0, return_counts=True)
    return dict(zip(map(tuple, outcomes.tolist()), counts.tolist(), strict=True))


def in_plain_form(table: Rows, options: Options) -> Rows:
    """Rows that may hold a Series, tuples, eigenvalues, arrays of shots, and lost shots."""
    if all(_is_plain(row.value) for row in table.rows):
        return table
    if any(is_series(row.value) for row in table.rows):
        rows = [
            r._replace(value=series_as_counts(r.value, options.reverse_bits)) for r in table.rows
        ]
        return in_plain_form(replace(table, rows=rows), options)
    arrays = {
        place: _whole_array(row.value, f"the shots of setting {row.name}", range(-1, 3))
        for place, row in enumerate(table.rows)
        if _is_array_of_shots(row.value)
    }
    if arrays and options.reverse_bits:
        raise ValueError(
            "bit_order cannot apply to an array of shots, whose column j is always qubit j; leave "
            "it out, and if qubit 0 is the last column, pass array[:, ::-1]"
        )
    keys = {key for row in table.rows if isinstance(row.value, Mapping) for key in row.value}
    texts = {key: text for key in keys if (text := _as_text(key))}
    # An array counts as the outcomes "-1", "0" and "1", if it has those.
    seen = {str(x) for shots in arrays.values() for x in (-1, 0, 1) if (shots == x).any()}
    spelling = spelling_of({*texts.values(), *seen})
    lost, are_signs = spelling is Spelling.BITS_AND_LOST, spelling is Spelling.EIGENVALUES

    def spelled(outcome: Any) -> Any:
        text = texts.get(outcome) or _as_text(outcome)
        if lost and "-1" in text:
            return _LOST
        if are_signs and text:
            return named_bits(text, True)
        is_tuple = isinstance(outcome, tuple) or (text and str(outcome)[0] in "([")
        return text.replace(" ", "") if is_tuple else outcome

    rows = []
    for place, row in enumerate(table.rows):
        value = row.value
        if (shots := arrays.get(place)) is not None:
            if shots.max() > 1 or (lost and shots.min() < 0):
                value = _counted(shots)
            else:
                value = ShotBits.from_columns(shots < 0 if are_signs else shots)
        if isinstance(value, BitArray):
            value = _from_bit_array(value, row.name)
        elif isinstance(value, Mapping) and any(spelled(key) is not key for key in value):
            counts: dict[Any, float] = defaultdict(int)
            for key, count in zip(value, checked_values(value, row.name).tolist(), strict=True):
                counts[spelled(key)] += count
            value = dict(counts)
        rows.append(row._replace(value=value))
    table = replace(table, rows=rows, spelling=spelling)
    return _without_lost_shots(table, options) if lost else table


def _from_bit_array(bits: BitArray, name: str) -> ShotBits:
    if bits.size != 1:
        raise ValueError(f"setting {name} has the shots of {bits.size} circuits; give it one's")
    return ShotBits((Register(bits.array.reshape(bits.num_shots, -1), bits.num_bits),))


def _without_lost_shots(table: Rows, options: Options) -> Rows:
    mappings = [row.value for row in table.rows if isinstance(row.value, Mapping)]
    are_lost = [isinstance(r.value, Mapping) and r.value.keys() == {_LOST} for r in table.rows]
    kept = {row.name for row, is_lost in zip(table.rows, are_lost, strict=True) if not is_lost}
    if empty := [row.name for row in table.rows if row.name not in kept]:
        raise ValueError(
            f"setting {empty[0]}: outcome -1 is a lost shot where the others are 0 and 1, and this "
            "setting has no other; leave it out, or write all the outcomes in one way"
        )
    total = sum(sum(counts.values()) for counts in mappings)
    total += sum(len(row.value) for row in table.rows if isinstance(row.value, ShotBits))
    note = explain_leakage(
        ["-1"], sum(counts.get(_LOST, 0) for counts in mappings) / total, options
    )
    return replace(_without(table, {_LOST}, options), notes=(*table.notes, note))


def explain_leakage(names: list[str], share: float, options: Options) -> str:
    """A line for `describe`. It is a warning too, unless the user asked to drop these outcomes."""
    message = (
        f"{name_some(map(repr, names), len(names))} lies outside the qubits and was left out: "
        f"{share:.1%} of the shots"
    )
    if not options.drops_leaked:
        warn(
            f"the outcome {message}. The result holds only for the shots that did not leak; to "
            "record that, pass select={'leaked': False}"
        )
    return f"The outcome {message}."


def without_leaked(table: Rows, options: Options) -> Rows:
    """Take the outcomes outside the qubits from mappings, as a table's reader has from its rows."""
    if table.bases[1]:  # whose outcomes may all be meant
        return table
    mappings = [row.value for row in table.rows if isinstance(row.value, Mapping)]
    keys = {key for outcomes in mappings for key in outcomes if isinstance(key, str)}
    return _without(table, outside_the_qubits(keys, source_width(table, options)), options)


def _without(table: Rows, outside: set[str], options: Options) -> Rows:
    rows = []
    for row in table.rows:
        if isinstance(row.value, Mapping) and not outside.isdisjoint(row.value):
            inside = {key: n for key, n in row.value.items() if key not in outside}
            total = float(checked_values(row.value, row.name).sum())
            lost, shots = total - sum(inside.values()), row.shots or options.shots
            if total < 1.05 and lost < total:  # probabilities keep their sum, and lose shots
                inside = {key: n * total / (total - lost) for key, n in inside.items()}
                lost, shots = lost * (shots or 1 / (1 - lost)), shots and shots * (1 - lost / total)
            shots = shots if total < 1.05 else None
            row = row._replace(value=inside, shots=shots, leaked=row.leaked + lost)
        rows.append(row)
    return replace(table, rows=rows)


def is_shadow(source: Mapping) -> bool:
    return source.keys() == {"bits", "recipes"}


def from_shadow(shadow: Mapping, options: Options) -> Rows:
    """Read {"bits": ..., "recipes": ...}, each (snapshots, qubits), where 0, 1, 2 are X, Y, Z."""
    if options.reverse_labels or options.reverse_bits:
        raise ValueError(
            "label_order and bit_order cannot apply to a shadow, whose column j is always qubit j; "
            "leave them out"
        )
    bits = _whole_array(shadow["bits"], '"bits"', range(-1, 2))
    recipes = _whole_array(shadow["recipes"], '"recipes"', range(3))
    if bits.shape != recipes.shape:
        raise ValueError(f'"bits" has the shape {bits.shape}, but "recipes" {recipes.shape}')
    recipes, width = recipes.astype(np.uint8, copy=False), recipes.shape[1]
    keys = row_keys(recipes[:, ::-1])
    if 3**width <= 2**16:  # short integers sort much faster
        keys = (recipes @ 3 ** np.arange(width, dtype=np.float32)).astype(np.uint16)
    keys = keys[order := keys.argsort(kind="stable")]
    starts = [0, *(np.flatnonzero(keys[1:] != keys[:-1]) + 1).tolist()]
    letters = np.ascontiguousarray(recipes[order[starts], ::-1] + ord("X"))
    labels = map(bytes.decode, letters.view(f"S{width}")[:, 0].tolist())
    spans = map(slice, starts, [*starts[1:], None])
    if bits.min() < 0:  # eigenvalues or lost shots
        rows = [
            Row("", x, bits[order[s]], is_canonical=True)
            for x, s in zip(labels, spans, strict=True)
        ]
        return in_plain_form(Rows(rows), options)
    # There may be a setting for each shot, so all are packed at once.
    packed = ShotBits.from_columns(bits).registers[0].array.take(order, axis=0)
    shots = (ShotBits((Register(packed[span], width),)) for span in spans)
    rows = [Row("", *pair, is_canonical=True) for pair in zip(labels, shots, strict=True)]
    return Rows(rows, spelling=spelling_of({str(int(bits.min())), "1"}))
