"""Warn of fields that no reader uses, where they may change the answer."""

import re
from collections.abc import Collection, Mapping, Sequence
from typing import Any

from ..._reporting import name_some, warn

_REMARKS = "comment comments credit date description licence license name note notes source title"
_ABOUT_THE_COUNTS = re.compile("order|endian|qubit|clbit|basis|prep|readout|calibration|mitigat")


def _listed(keys: Collection[Any]) -> str:
    return name_some(map(repr, sorted(map(str, keys))), len(keys))


def warn_of_unknown_keys(fields: Mapping, known: Collection[str], where: str) -> None:
    """Any key beside the `known` ones and plain remarks may be meant to change the reading."""
    if unknown := fields.keys() - {*known, *_REMARKS.split()}:
        warn(
            f"ignored the key {_listed(unknown)} of {where}; remove it, or if it says how to read "
            "the counts, pass that to load (label_order=, bit_order=, qubits=, shots=)"
        )


def warn_of_telling_keys(extras: Sequence[Mapping]) -> None:
    """Among the records' other keys, those whose names speak of the counts' meaning."""
    telling = filter(_ABOUT_THE_COUNTS.search, {key for extra in extras for key in extra})
    warn_of_unknown_keys(dict.fromkeys(telling), (), "the records")


def _differ(first: object, second: object) -> bool:
    return first is not second and repr(first) != repr(second)


def warn_of_pooled_differences(
    settings: Sequence[Any], extras: Sequence[Mapping], harmless: Collection[str] = ()
) -> None:
    """Warn if records of one setting, which get added up, differ in their `extras`."""
    first: dict[Any, Mapping] = {}
    differing = set()
    for setting, extra in zip(settings, extras, strict=True):
        if (other := first.setdefault(setting, extra)) is not extra:
            keys = (extra.keys() | other.keys()) - {*harmless}
            differing |= {key for key in keys if _differ(extra.get(key), other.get(key))}
    if differing:
        warn(
            f"records that differ in {_listed(differing)} were added up; if that changes the "
            "state, load each value on its own, and otherwise remove the key"
        )


def field_values(
    fields: Mapping, names: Sequence[str], required: Collection[str], where: str
) -> tuple | None:
    """A record's values for `Options.field_names`, with None for one that it need not have."""
    values = []
    for name in names:
        value = fields.get(name)
        value = tuple(value) if isinstance(value, list) else value
        if value is None or isinstance(value, Mapping) or value != value:
            if name in required:
                raise ValueError(
                    f"{where} has no {name!r} to split by; its keys are {_listed(fields)}"
                )
            value = None
        values.append(value)
    return tuple(values) or None
