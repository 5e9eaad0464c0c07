"""The private names of other packages that we rest on, with a module for each package.

A release of theirs may drop any of these. Each is therefore reached through a `PrivateName`, so
that its loss leads to a slower public way or to a clear refusal, and never to a wrong result.
`tests/test_structure.py` names any that has gone. None of those packages is imported here.
"""

from collections.abc import Iterable
from typing import Any, NamedTuple

_ABSENT = object()


class PrivateName(NamedTuple):
    """An attribute of another package's class, or of its instances."""

    package: str
    owner: str
    name: str

    def __call__(self, holder: object) -> Any:
        """Its value, or a refusal."""
        if (value := getattr(holder, self.name, _ABSENT)) is _ABSENT:
            raise self.gone()
        return value

    def get(self, holder: object, default: Any = None) -> Any:
        return getattr(holder, self.name, default)

    def is_in(self, holder: object) -> bool:
        return hasattr(holder, self.name)

    def set(self, holder: object, value: object) -> None:
        """Replace its value. Setting an attribute that nothing reads would fail in silence."""
        self(holder)
        setattr(holder, self.name, value)

    def gone(self) -> ValueError:
        return ValueError(
            f"this release of {self.package} has no {self.owner}.{self.name}, on which "
            "qiskit-mlfast rests; install the releases that it was tested with, by "
            "pip install 'qiskit-mlfast[ibm]'"
        )


def private_names(package: str, owner: str, names: str) -> list[PrivateName]:
    return [PrivateName(package, owner, name) for name in names.split()]


def require_names(holder: object, names: Iterable[PrivateName]) -> None:
    for name in names:
        name(holder)
