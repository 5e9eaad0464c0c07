"""From rows with a Pauli's average to `PauliValues`."""

import numpy as np

from ..._core.kron import PAULI_LETTERS
from ..._core.pooling import UNSEEN_SHOTS
from ..._data.expectation_values import PauliValues
from ..._data.labels import encode_labels
from ..._data.rows import Rows
from ..options import Options, kept_qubits


def expectations_width(table: Rows, options: Options) -> int:
    return len(table.rows[0].measure)


def collect_expectations(table: Rows, options: Options) -> tuple[PauliValues, int]:
    """The values on the kept qubits, and how many qubits the source has.

    A value v of N shots has the variance (1 - v^2) / N, plus the allowance for unseen errors that
    counts get. Repeats of a Pauli are averaged, by their errors if they have them.
    """
    labels = [row.measure for row in table.rows]
    try:
        encode_labels(labels, PAULI_LETTERS, "Pauli", len(labels[0]))
    except ValueError as failure:
        raise ValueError(f"{failure}{table.headings}") from None
    kept = kept_qubits(options.qubits, len(labels[0]))
    repeats: dict[str, list[tuple[float, float | None]]] = {}
    for row in table.rows:
        label, value, error, shots = row.measure, row.number, row.stderr, row.shots
        letters = label.upper()[:: 1 if options.reverse_labels else -1]
        if error is None and (shots := shots or options.shots):
            error = (max(1 - value**2, 0) / shots + 4 * UNSEEN_SHOTS / shots**2) ** 0.5
        if not np.isfinite([value, error or 0]).all() or (letters.strip("I") and (error or 1) < 0):
            raise ValueError(f"the value of {label} must be finite, and its error not negative")
        if all(letter == "I" or qubit in kept for qubit, letter in enumerate(letters)):
            repeats.setdefault("".join(letters[q] for q in kept[::-1]), []).append((value, error))
    if not any(label.strip("I") for label in repeats):
        raise ValueError("no Pauli acts on these qubits alone")
    values, errors = {}, {}
    for label, readings in repeats.items():
        numbers, spreads = np.array(readings, float).T
        weights = (
            spreads**-2 if len(readings) > 1 and (spreads > 0).all() else np.ones(len(readings))
        )
        weights /= weights.sum()
        values[label], errors[label] = (
            float(weights @ numbers),
            float(np.hypot.reduce(weights * spreads)),
        )
    known = not np.isnan([error for label, error in errors.items() if label.strip("I")]).all()
    finite = {label: float(np.nan_to_num(error)) for label, error in errors.items()}
    return PauliValues(values, finite if known else None), len(labels[0])
