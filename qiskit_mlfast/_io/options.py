"""The arguments of `load` that say how to read a source."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from numbers import Integral, Real
from typing import Any

import numpy as np

from .._data.limits import checked_shot_count
from .._data.tokens import Vocabulary, read_vocabulary
from .tables.roles import ASSIGNABLE_ROLES, VALUE_ROLES

Child = int | Sequence[int] | None


@dataclass(frozen=True)
class Options:
    """How to read a source."""

    qubits: Sequence[int] | None = None  # checked by `kept_qubits`, once the width is known
    shots: float | None = None
    reverse_labels: bool = False
    reverse_bits: bool = False
    child: Child = None
    columns: Mapping[str, list[str]] = field(default_factory=dict)  # none: leave that role out
    labels: Vocabulary = field(default_factory=dict)
    sheet: str | int | None = None
    per_basis: bool = False
    select: Mapping[int | str, tuple] = field(default_factory=dict)  # each one's allowed values
    drops_leaked: bool = False
    # What `fit_many` adds:
    by: str | tuple[str, ...] | None = None  # the columns, keys or registers that split a sweep
    each_child: bool = False  # whether a composite's tomographies are all read

    @property
    def by_names(self) -> tuple[str, ...]:
        return (self.by,) if isinstance(self.by, str) else self.by or ()

    @cached_property
    def field_names(self) -> tuple[str, ...]:
        """The columns or keys whose values each row must bring, unless they are registers."""
        selected = (name for name in self.select if isinstance(name, str))
        return tuple(dict.fromkeys([*self.by_names, *selected]))

    @property
    def renumbers_rounds(self) -> bool:
        """Whether a second run's rounds are numbered on, rather than asked for by their own."""
        return self.field_names == self.by_names == ("round",) or "round" not in self.field_names

    @property
    def are_defaults(self) -> bool:
        return self.qubits is None and not self.labels and self == Options()  # arrays first

    def as_arguments(self) -> dict[str, Any]:
        """Those of `load` that were given, as JSON holds them. Of `labels`, only the tokens."""
        selected = {str(name): list(map(str, values)) for name, values in self.select.items()}
        arguments = {
            "qubits": None if self.qubits is None else list(map(int, self.qubits)),
            "shots": self.shots and float(self.shots),
            "label_order": "q0-left" if self.reverse_labels else None,
            "bit_order": "q0-left" if self.reverse_bits else None,
            "child": None if self.child is None else np.array(self.child).tolist(),
            "columns": dict(self.columns) or None,
            "labels": list(self.labels) or None,
            "sheet": None if self.sheet is None else str(self.sheet),
            "intensity": "per_basis" if self.per_basis else None,
            "select": selected | ({"leaked": False} if self.drops_leaked else {}) or None,
        }
        return {name: value for name, value in arguments.items() if value is not None}

    def without_selection(self) -> "Options":
        return replace(self, select={}, drops_leaked=False)


def checked_options(
    qubits: Any = None,
    shots: Any = None,
    label_order: str = "q0-right",
    bit_order: str = "q0-right",
    child: Child = None,
    columns: Any = None,
    labels: Any = None,
    sheet: str | int | None = None,
    intensity: str = "shared",
    select: Any = None,
) -> Options:
    orders = _is_reversed(label_order, "label_order"), _is_reversed(bit_order, "bit_order")
    stated = checked_shot_count(shots, "shots")
    return Options(
        qubits,
        stated,
        *orders,
        child,
        _checked_columns(columns),
        {} if labels is None else read_vocabulary(labels),
        sheet,
        is_per_basis(intensity),
        *_checked_conditions(select),
    )


def _is_reversed(order: str, argument: str) -> bool:
    if order not in ("q0-right", "q0-left"):
        raise ValueError(f"{argument} must be 'q0-right' or 'q0-left', not {order!r}")
    return order == "q0-left"


def _checked_columns(columns: object) -> dict[str, list[str]]:
    if not isinstance(columns, Mapping | None):
        raise ValueError("columns must map roles to headings, such as {'measure': 'note'}")
    checked = {}
    for given, wanted in (columns or {}).items():
        role = "count" if given == "counts" else given
        if role not in ASSIGNABLE_ROLES:
            raise ValueError(
                f"columns maps a role to your heading, and {role!r} is none of "
                + ", ".join(ASSIGNABLE_ROLES)
            )
        listed = (
            wanted if isinstance(wanted, list | tuple | set) else [wanted] * (wanted is not None)
        )
        if len(listed) > 1 and role in (
            "expectation",
            "shots",
            "time",
            "accidentals",
            "stderr",
            "round",
        ):
            raise ValueError(f"columns[{role!r}] must be one heading, not {wanted!r}")
        checked[role] = [str(heading).strip() for heading in listed]
    if len(values := [role for role in VALUE_ROLES if checked.get(role)]) > 1:
        raise ValueError(f"columns names both the {values[0]} and the {values[1]}; keep one")
    return checked


def _checked_conditions(select: object) -> tuple[dict[int | str, tuple], bool]:
    """The allowed values for each bit or name, and whether leaked shots are dropped."""
    if not isinstance(select, Mapping | None):
        raise ValueError("select must map bits or names to values, such as {2: 0, 'herald': '01'}")
    conditions: dict[int | str, tuple] = {}
    for key, given in (select or {}).items():
        values = tuple(given) if isinstance(given, list | tuple | set | np.ndarray) else (given,)
        if key == "leaked" and values == (False,):
            continue
        if isinstance(key, Integral) and not isinstance(key, bool) and int(key) >= 0:
            if values not in [(0,), (1,), ("0",), ("1",)]:
                raise ValueError(f"select must ask the bit {key} for 0 or 1, not {given!r}")
            conditions[int(key)] = (int(values[0]),)
        elif (
            isinstance(key, str)
            and values
            and all(isinstance(v, str | Real | np.bool_) for v in values)
        ):
            conditions[key] = values
        else:
            raise ValueError(
                "select must map a bit's number to 0 or 1, or the name of a register or column to "
                f"its allowed values, not {key!r} to {given!r}"
            )
    return conditions, "leaked" in (select or ()) and "leaked" not in conditions


def kept_qubits(qubits: object, width: int) -> list[int]:
    if qubits is None:
        return list(range(width))
    kept = list(qubits) if isinstance(qubits, Sequence | np.ndarray) else []
    valid = all(isinstance(qubit, Integral) and 0 <= int(qubit) < width for qubit in kept)
    if not kept or not valid or len(set(kept)) < len(kept):
        raise ValueError(f"qubits must list distinct qubits from 0 to {width - 1}, not {qubits!r}")
    return [int(qubit) for qubit in kept]


def is_given(correction: object) -> bool:
    """Whether `readout=` or `reference=` asks for something. It may be an array, or a table."""
    return correction is not None and correction is not False


def is_per_basis(intensity: object) -> bool:
    if intensity not in ("shared", "per_basis"):
        raise ValueError(f"intensity must be 'shared' or 'per_basis', not {intensity!r}")
    return intensity == "per_basis"
