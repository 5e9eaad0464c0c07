"""A table of Pauli expectation values."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from .records import ExpectationRecord, Source


@dataclass(frozen=True)
class PauliValues:
    """The values by label, with qubit 0 last, and their standard errors if those are known."""

    values: dict[str, float]
    errors: dict[str, float] | None
    input_dims = ()
    shots = None

    @property
    def output_dims(self) -> tuple[int, ...]:
        return (2,) * len(next(iter(self.values)))

    @property
    def num_settings(self) -> int:
        return len(self.values)

    @property
    def complete(self) -> bool:
        width = len(self.output_dims)
        return len({*self.values, "I" * width}) == 4**width

    def _records(self) -> Iterator[ExpectationRecord]:
        for label, value in self.values.items():
            yield ExpectationRecord(label, value, (self.errors or {}).get(label))

    def as_source(self) -> Source:
        return Source(list(self._records()))

    def to_dict(self) -> dict[Any, Any]:
        return dict(self.values)

    def document(self) -> tuple[dict[str, Any], Iterator[dict[str, Any]]]:
        keys = ("measure", "expectation", "stderr")[: 2 + bool(self.errors)]
        return {}, (dict(zip(keys, record, strict=False)) for record in self._records())

    def state(self) -> dict[str, Any]:
        return {"pauli_values": (self.values, self.errors)}

    def describe(self) -> str:
        return f"{self.num_settings:,} expectation values{', with errors' * bool(self.errors)}"
