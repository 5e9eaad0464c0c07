"""The version of what is stored, and the shape of the native file."""

from collections.abc import Iterable
from typing import Any

FORMAT_VERSION = 6
# The keys that stand above the records, and the records.
Document = tuple[dict[str, Any], Iterable[dict[str, Any]]]


def require_version(found: int, newest: int, what: str) -> None:
    if found > newest:
        raise ValueError(f"this {what} was saved by a later release; upgrade qiskit-mlfast")
