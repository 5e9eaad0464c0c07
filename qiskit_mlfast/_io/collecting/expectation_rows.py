"""From rows with a Pauli's average to `PauliValues`."""

import numpy as np

from ..._core.kron import PAULI_LETTERS
from ..._core.pooling import UNSEEN_SHOTS
from ..._data.expectation_values import PauliValues
from ..._data.labels import encode_labels
from ..._data.readings import Readings
from ..._data.rows import Rows, places_of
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
    is_scan = any(row.angle is not None for row in table.rows)
    if is_scan and options.qubits is not None:
        raise ValueError("a table of parities has no single qubits to keep; leave qubits= out")
    numbers: dict[str, int] = {}  # of the distinct Paulis
    records, places = [], []
    for row, place in zip(table.rows, places_of(table.rows), strict=True):
        label, value, error, shots = row.measure, row.number, row.stderr, row.shots
        letters = label.upper()[:: 1 if options.reverse_labels else -1]
        if error is None and (shots := shots or options.shots):
            is_chance = is_scan and row.angle is None  # a scan's population, from 0 to 1
            sign = 2 * value - 1 if is_chance else value
            error = (max(1 - sign**2, 0) / shots + 4 * UNSEEN_SHOTS / shots**2) ** 0.5
            error /= 1 + is_chance
        if not np.isfinite([value, error or 0]).all() or (letters.strip("I") and (error or 1) < 0):
            raise ValueError(f"the value of {label} must be finite, and its error not negative")
        if all(letter == "I" or qubit in kept for qubit, letter in enumerate(letters)):
            name = "".join(letters[q] for q in kept[::-1]) if row.angle is None else repr(row.angle)
            number = numbers.setdefault(name, len(numbers))
            records.append((number, value, error))
            places.append(place)
    if not (acts := np.array([bool(label.strip("I")) for label in numbers])).any():
        raise ValueError("no Pauli acts on these qubits alone")
    indices, values, errors = np.array(records, float).T
    pauli_of = indices.astype(np.intp)
    are_weighted = (np.bincount(pauli_of, ~(errors > 0)) == 0) & (np.bincount(pauli_of) > 1)
    weights = np.where(are_weighted[pauli_of], errors, 1.0) ** -2
    weights /= np.bincount(pauli_of, weights)[pauli_of]
    variances = (weights * errors) ** 2
    means, spreads = (
        np.bincount(pauli_of, weights * values),
        np.bincount(pauli_of, variances) ** 0.5,
    )
    averaged = dict(zip(numbers, means.tolist(), strict=True))
    if np.isnan(spreads[acts]).all():
        return PauliValues(averaged, None), len(labels[0])
    readings = None
    if len(records) > len(numbers) and not np.isnan(spreads[acts]).any():
        stated = np.nan_to_num(variances)
        readings = Readings(pauli_of, weights * values, weights, 0 * values, stated, places)
    finite = dict(zip(numbers, np.nan_to_num(spreads).tolist(), strict=True))
    return PauliValues(averaged, finite, readings), len(labels[0])
