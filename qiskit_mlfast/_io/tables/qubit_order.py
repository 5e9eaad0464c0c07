"""Headings such as q0 and q1 place their own columns, and leave the order of the rest open."""

from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from ..._core.linalg.blas import Array
from ..._core.pooling import are_whole
from ..._data.outcome_names import as_digits
from ..._data.tokens import split_labels
from ..._reporting import name_some, warn
from ..options import Options
from .roles import LABEL_ROLES
from .table import Table, swept_values

# Enough qubits to tell two orders apart.
_MOST_QUBITS = 8


def check_qubit_order(
    table: Table,
    options: Options,
    settings: tuple[list[str], list[str]],
    outcomes: list[list[Any]],
    values: list[list[float]],
) -> None:
    """Ask for the order of labels or outcomes that stand whole beside columns such as q0, q1.

    Whoever heads the columns q0, q1 may well write an outcome in that order too, against our
    default. Nothing is asked if the counts show that the default is right.
    """
    orders = table.qubit_orders
    numbered = next((r for r in orders if orders[r] != sorted(orders[r], reverse=True)), None)
    if numbered is None:
        return
    present = {"prepare": any(settings[0]), "measure": True}
    present["outcome"] = any(outcome is not None for column in outcomes for outcome in column)
    is_given = {"outcome": options.reverse_bits}
    whole = [
        role
        for role in LABEL_ROLES
        if present[role] and role not in orders and not is_given.get(role, options.reverse_labels)
    ]
    verdict = 0
    if len(pair := {"measure", "outcome"}.intersection(whole)) == 1 and present["outcome"]:
        verdict = _shown_order(table, options, settings, outcomes, values, numbered, *pair)
    if not (whole := [role for role in whole if verdict <= 0 or role == "prepare"]):
        return
    places = dict(zip(sorted(orders[numbered]), _headings(table, numbered, options), strict=True))
    names = name_some((repr(places[qubit]) for qubit in orders[numbered]), len(places))
    asked = sorted({("bit" if r == "outcome" else "label") + "_order='q0-left'" for r in whole})
    what = " and ".join("outcomes" if role == "outcome" else f"{role} labels" for role in whole)
    way_out = (
        f"pass {' and '.join(asked)} if they start with qubit "
        f"0, and if they end with it pass columns={ {numbered: list(places.values())[::-1]} }"
    )
    if verdict < 0:
        raise ValueError(
            f"the counts show that the {what} have their qubits in the order of the columns "
            f"{names}, and not qubit 0 last; {way_out}"
        )
    warn(
        f"the columns {names} name their qubits, but the {what} do not, and were read with qubit 0 "
        f"last; {way_out}"
    )


def _headings(table: Table, role: str, options: Options) -> list[str]:
    """Those of a role's numbered columns, from qubit 0 up."""
    reverse = options.reverse_bits if role == "outcome" else options.reverse_labels
    return [table.header.cells[index] for index in table.header.roles[role]][
        :: 1 if reverse else -1
    ]


def _shown_order(
    table: Table,
    options: Options,
    settings: tuple[list[str], list[str]],
    outcomes: list[list[Any]],
    values: list[list[float]],
    numbered: str,
    whole: str,
) -> int:
    """1 if the counts show that `whole` has qubit 0 last, -1 for the columns' order, or else 0.

    A qubit's mean bit depends on its own axis and not on the others', so the right pairing of
    axes with bits explains far more of the variance than a wrong one.
    """
    order, (prepare, measure) = table.qubit_orders[numbered], settings
    width, tokens = len(order), {label: tuple(label.replace(" ", "")) for label in set(measure)}
    with suppress(ValueError):
        tokens = split_labels(set(measure), "basis", options.labels).of
    rows, bits, weights = [], [], []
    for column, numbers in zip(outcomes, values, strict=True):
        for row, outcome in enumerate(column):
            if outcome is not None:
                rows.append(row)
                bits.append(as_digits(outcome, width, False)[:: -1 if options.reverse_bits else 1])
                weights.append(abs(numbers[row]))
    if {*map(len, bits), *map(len, tokens.values())} != {width}:
        return 1  # which leaves the refusal to the parser
    axes = np.array([tokens[label][:: -1 if options.reverse_labels else 1] for label in measure])
    runs = _codes(list(zip(prepare, swept_values(table), strict=True)))[rows]

    def explained(axis_place: int, bit_place: int) -> float:
        signed = np.where([each[bit_place] == "0" for each in bits], 1, -1) * weights
        groups = _codes(list(zip(runs.tolist(), axes[rows, axis_place].tolist(), strict=True)))
        fine, coarse = (
            np.sum(np.bincount(g, signed) ** 2 / np.maximum(np.bincount(g, weights), 1e-300))
            for g in (groups, runs)
        )
        return fine - coarse

    # With qubit 0 last, the place in `whole` and in the other part of each qubit that would move.
    ranks = width - 1 - np.argsort(np.argsort(order))
    moved = [(place, rank) for place, rank in enumerate(ranks) if place != rank][:_MOST_QUBITS]
    as_read = sum(explained(place, place) for place, _ in moved)
    as_listed = sum(explained(*pair[:: 1 if whole == "measure" else -1]) for pair in moved)
    noise = 10 * len(moved) * (runs.max() + 1) * are_whole(np.array([weights]))
    floor = noise + 0.01 * sum(weights)  # the second part allows for crosstalk and drift
    return int(as_read > 4 * as_listed + floor) - int(as_listed > 4 * as_read + floor)


def _codes(keys: Sequence[Any]) -> Array:
    known: dict[Any, int] = {}
    return np.array([known.setdefault(key, len(known)) for key in keys])
