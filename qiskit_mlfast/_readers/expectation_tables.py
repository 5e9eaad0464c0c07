"""A table of Pauli expectation values."""

import re
from typing import Any

from .._data.records import ExpectationRecord
from .options import Options
from .table_fields import (
    label_cells,
    stated_shots,
    swept_values,
)
from .table_rows import Table

_NUMBERED_PAULI = re.compile(r"([IXYZ])[_(\[]?(\d{1,4})[)\]]?[\s*]*", re.I)


def are_paulis(labels: list[str]) -> bool:
    return all(
        re.fullmatch(r"[IXYZ][IXYZ\d\s_*()\[\]]*", label.strip("<> "), re.I) for label in labels
    )


def _dense_paulis(labels: list[str], reverse: bool) -> list[str]:
    """Such as YX for X0Y1. The qubits that occur are numbered from 0, in their order."""
    labels = [label.strip("<>\u27e8\u27e9 ").upper() for label in labels]
    terms = [_NUMBERED_PAULI.findall(label) for label in labels]
    if not any(terms):
        return [label.replace(" ", "") for label in labels]
    qubits = sorted({int(qubit) for own in terms for _, qubit in own}, reverse=not reverse)
    dense = []
    for label, own in zip(labels, terms, strict=True):
        letters = {int(qubit): letter for letter, qubit in own}
        if len(letters) < len(own) or _NUMBERED_PAULI.sub("", label).strip("I"):
            raise ValueError(f"the Pauli {label!r} must name each qubit once, as X0Y1 does")
        dense.append("".join(letters.get(qubit, "I") for qubit in qubits))
    return dense


def expectation_records(table: Table, options: Options) -> list[ExpectationRecord]:
    if any(table.cells("prepare")):
        raise ValueError("expectation values are read for a state only; give a process as counts")
    labels = _dense_paulis(
        label_cells(table, "measure", options, options.reverse_labels), options.reverse_labels
    )
    mark = table.decimal_mark(["stderr", "shots"], "expectation")
    (values,) = table.numbers(table.value_columns, mark)
    errors: list[Any] = [None] * len(labels)
    if any(table.cells("stderr")):
        (errors,) = table.numbers(table.header.roles["stderr"], mark, 0.0)
    swept = swept_values(table)
    table.warn_of_pooled_rows(
        list(zip(labels, swept, strict=True)),
        [*table.header.roles.keys() - {"time", "accidentals"}],
    )
    return list(map(ExpectationRecord, labels, values, errors, stated_shots(table, mark), swept))
