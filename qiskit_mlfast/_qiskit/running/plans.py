"""What a run sends, in order, with its circuits built only a job at a time."""

from collections.abc import Iterable, Mapping, Sequence
from itertools import groupby
from operator import itemgetter
from typing import Any, NamedTuple, Protocol, TypeAlias

from qiskit.circuit import QuantumCircuit

from ..._core.linalg.blas import Array
from ..._io.jobs.circuit_metadata import TWICE_KEY
from .routing import Rotations

# What tells a plan's circuits apart: a tomography's prepared and measured indices, a calibration's
# label, or in a batch the child's number with that child's key. Each plan takes only its own kind.
Key: TypeAlias = Any


class Pub(NamedTuple):
    """A circuit, with a row of angles for each setting if it has parameters."""

    circuit: QuantumCircuit
    angles: Array | None = None


class Pieces(NamedTuple):
    """Circuits that differ only in the one-qubit gates before and after a shared body.

    A setting picks one of the `preparations` for each of the `prepared` device qubits, and one of
    the `rotations` for each of the `measured` ones, which are then read into the last bits.
    """

    body: QuantumCircuit  # with every classical bit, but without the last measurements
    prepared: list[int]
    measured: list[int]
    preparations: Rotations
    rotations: Rotations
    reads_twice: bool = False  # into two registers; only with an empty body, as in a calibration


class Plan(Protocol):
    """The circuits of an experiment, each known by the key that `key_of` finds in its metadata."""

    keys: list[Key]

    def pubs(self, keys: Sequence[Key], parametrize: bool = False) -> list[Pub]:
        """The circuits for some of the keys."""

    def longest(self) -> QuantumCircuit:
        """A circuit that stands for all in its length and in the gates that it uses."""

    def metadata(self, key: Key) -> dict[str, Any]:
        """What the key's circuit carries, without building it."""

    def pieces(self) -> list[Pieces] | None:
        """What the circuits are joined from, or None if they are more than that."""

    def setting(self, key: Key) -> tuple[int, tuple[int, ...]]:
        """Which of the `pieces` a key uses, and its index for each prepared and measured qubit."""

    def fingerprint(self) -> dict[str, str]:
        """All that defines the circuits but their keys, by the name that a user knows it by."""


def key_of(metadata: Mapping) -> Key:
    """The key of the circuit that carries this metadata."""
    if "composite_index" in metadata:
        return int(metadata["composite_index"][0]), key_of(metadata["composite_metadata"][0])
    if "state_label" in metadata and "m_idx" not in metadata:
        return metadata["state_label"]
    return tuple(tuple(map(int, metadata.get(side) or ())) for side in ("p_idx", "m_idx"))


class ReadyPlan:
    """Circuits that are already built."""

    def __init__(self, circuits: list[QuantumCircuit], keys: Iterable[Key]) -> None:
        self.keys = list(keys)
        self._circuits = dict(zip(self.keys, circuits, strict=True))

    def pubs(self, keys: Sequence[Key], parametrize: bool = False) -> list[Pub]:
        return [Pub(self._circuits[key].copy()) for key in keys]

    def longest(self) -> QuantumCircuit:
        return self._circuits[self.keys[-1]]

    def metadata(self, key: Key) -> dict[str, Any]:
        return dict(self._circuits[key].metadata)

    def pieces(self) -> list[Pieces] | None:
        return None

    def setting(self, key: Key) -> tuple[int, tuple[int, ...]]:
        raise TypeError("these circuits have no pieces")

    def fingerprint(self) -> dict[str, str]:
        return {}


class CalibrationPlan(ReadyPlan):
    """Readout calibration circuits: one-qubit gates, then a measurement of each of `qubits`."""

    def __init__(self, circuits: list[QuantumCircuit], qubits: list[int]) -> None:
        super().__init__(circuits, [key_of(each.metadata) for each in circuits])
        self._qubits = qubits

    def pieces(self) -> list[Pieces] | None:
        body = self.longest().copy_empty_like()
        gates = [
            [
                [s for s in each.data if s.qubits == (each.qubits[qubit],) and s.name != "measure"]
                for each in self._circuits.values()
            ]
            for qubit in self._qubits
        ]
        return [Pieces(body, [], self._qubits, [], gates, TWICE_KEY in self.longest().metadata)]

    def setting(self, key: Key) -> tuple[int, tuple[int, ...]]:
        return 0, (self.keys.index(key),) * len(self._qubits)


def _as_child(metadata: dict[str, Any], index: int, name: str) -> dict[str, Any]:
    return {"experiment_type": name, "composite_metadata": [metadata], "composite_index": [index]}


def in_batch(circuit: QuantumCircuit, index: int, name: str) -> QuantumCircuit:
    """Mark a circuit as that of a batch's child."""
    circuit.metadata = _as_child(circuit.metadata, index, name)
    return circuit


class BatchPlan:
    """The plans of a calibration and its tomographies. A key is an index and one of its keys."""

    def __init__(self, children: Sequence[Plan], keys: list[tuple[int, Key]], name: str) -> None:
        self._children, self.keys, self._name = children, keys, name

    def pubs(self, keys: Sequence[tuple[int, Key]], parametrize: bool = False) -> list[Pub]:
        if parametrize:  # between two calibrations, each child's settings make one sweep
            keys = [
                key
                for _, span in groupby(keys, lambda key: key[0] == 0)
                for key in sorted(span, key=itemgetter(0))
            ]
        return [
            pub._replace(circuit=in_batch(pub.circuit, index, self._name))
            for index, run in groupby(keys, itemgetter(0))
            for pub in self._children[index].pubs([key for _, key in run], parametrize)
        ]

    def longest(self) -> QuantumCircuit:
        return self._children[1].longest()

    def metadata(self, key: tuple[int, Key]) -> dict[str, Any]:
        return _as_child(self._children[key[0]].metadata(key[1]), key[0], self._name)

    def pieces(self) -> list[Pieces] | None:
        found = [child.pieces() for child in self._children]
        return [of_child[0] for of_child in found if of_child] if all(found) else None

    def setting(self, key: tuple[int, Key]) -> tuple[int, tuple[int, ...]]:
        return key[0], self._children[key[0]].setting(key[1])[1]

    def fingerprint(self) -> dict[str, str]:
        twice = TWICE_KEY in self._children[0].longest().metadata
        return {**self._children[1].fingerprint(), "option measure_twice": str(twice)}
