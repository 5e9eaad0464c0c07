"""The entries of `ExperimentData.data()`, with the shots left packed until someone looks."""

from collections.abc import Callable, Iterator, Mapping
from typing import Any

from ..._data.arguments import series_as_counts
from ..._data.shot_bits import ShotBits

_UNPACKED = {"counts": ShotBits.as_counts, "memory": ShotBits.memory}


class PackedEntry(dict):
    """A dict whose "counts" and "memory" are made on first use. Copies are plain dicts."""

    __slots__ = ()

    @classmethod
    def of(cls, bits: ShotBits, metadata: Any, job_id: str | None) -> "PackedEntry":
        return cls(
            job_id=job_id,
            meas_level=2,
            meas_return="single",
            counts=bits,
            memory=bits,
            shots=bits.num_shots,
            metadata=metadata,
        )

    def __getitem__(self, key: Any) -> Any:
        value = super().__getitem__(key)
        if isinstance(value, ShotBits):
            value = self[key] = _UNPACKED[key](value)
        return value

    def get(self, key: Any, default: Any = None) -> Any:
        return self[key] if key in self else default  # noqa: SIM401

    def __iter__(self) -> Iterator[Any]:
        # Defining this makes dict(entry) and {**entry} go through __getitem__.
        return super().__iter__()

    def __reduce__(self) -> tuple:
        return dict, (dict(self),)


def _after_unpacking(name: str) -> Callable[..., Any]:
    def method(entry: PackedEntry, *arguments: Any) -> Any:
        for each in (entry, *arguments):
            for key in _UNPACKED if isinstance(each, PackedEntry) else ():
                each.get(key)
        return getattr(dict, name)(entry, *arguments)

    return method


for _name in (
    "items",
    "values",
    "pop",
    "popitem",
    "setdefault",
    "copy",
    "__eq__",
    "__ne__",
    "__or__",
    "__repr__",
):
    setattr(PackedEntry, _name, _after_unpacking(_name))


def outcomes_of(entry: Mapping) -> Any:
    """An entry's "counts" in whatever form they now have."""
    if isinstance(entry, PackedEntry):
        return dict.__getitem__(entry, "counts")
    return series_as_counts(entry["counts"])


def with_metadata(entry: Mapping, metadata: Any) -> dict:
    """A shallow copy with other metadata, still packed if the entry is."""
    copy = PackedEntry(dict.items(entry)) if isinstance(entry, PackedEntry) else dict(entry)
    copy["metadata"] = metadata
    return copy
