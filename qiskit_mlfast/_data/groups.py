"""Groups of qubits, as users list them."""

from collections.abc import Iterable
from itertools import combinations
from numbers import Integral
from typing import Any

Group = tuple[int, ...]


def checked_groups(given: Any, width: int) -> list[Group]:
    """The distinct tuples of these qubits that a list, or the word "pairs", stands for."""
    if isinstance(given, str) and given == "pairs":
        return list(combinations(range(width), 2)) or checked_groups([], width)
    if isinstance(given, str) or not isinstance(given, Iterable):
        raise ValueError(
            f"groups must be 'pairs', 'edges' or a list of qubit tuples, not {given!r}"
        )
    groups = []
    for own in given:
        group = tuple(own) if isinstance(own, Iterable) else ()
        are_qubits = all(type(q) is int or isinstance(q, Integral) for q in group)
        if not (group and are_qubits and 0 <= min(group) <= max(group) < width) or len(
            {*group}
        ) < len(group):
            raise ValueError(
                f"each group must be a tuple of distinct qubits from 0 to {width - 1}, not {own!r}"
            )
        groups.append(tuple(map(int, group)))
    if not groups:
        raise ValueError("there are no groups; list some, such as [(0, 1)]")
    return list(dict.fromkeys(groups))
