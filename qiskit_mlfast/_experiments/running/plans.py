"""What a run sends, in order, with its circuits built only a job at a time."""

from collections.abc import Iterable, Mapping, Sequence
from itertools import groupby
from operator import itemgetter
from typing import Any, NamedTuple, Protocol

from qiskit.circuit import QuantumCircuit

from ..._numerics.blas import Array


class Pub(NamedTuple):
    """A circuit, with a row of angles for each setting if it has parameters."""

    circuit: QuantumCircuit
    angles: Array | None = None


class Plan(Protocol):
    """The circuits of an experiment, each known by the key that `key_of` finds in its metadata."""

    keys: list[Any]

    def pubs(self, keys: Sequence[Any], parametrize: bool = False) -> list[Pub]:
        """The circuits for some of the keys."""

    def longest(self) -> QuantumCircuit:
        """A circuit that stands for all in its length and in the gates that it uses."""


def key_of(metadata: Mapping) -> Any:
    if "composite_index" in metadata:
        return int(metadata["composite_index"][0]), key_of(metadata["composite_metadata"][0])
    if "state_label" in metadata and "m_idx" not in metadata:
        return metadata["state_label"]
    return tuple(tuple(map(int, metadata.get(side) or ())) for side in ("p_idx", "m_idx"))


class ReadyPlan:
    """Circuits that are already built."""

    def __init__(self, circuits: list[QuantumCircuit], keys: Iterable[Any]) -> None:
        self.keys = list(keys)
        self._circuits = dict(zip(self.keys, circuits, strict=True))

    def pubs(self, keys: Sequence[Any], parametrize: bool = False) -> list[Pub]:
        return [Pub(self._circuits[key].copy()) for key in keys]

    def longest(self) -> QuantumCircuit:
        return self._circuits[self.keys[-1]]


def in_batch(circuit: QuantumCircuit, index: int, name: str) -> QuantumCircuit:
    """Mark a circuit as that of a batch's child."""
    circuit.metadata = {
        "experiment_type": name,
        "composite_metadata": [circuit.metadata],
        "composite_index": [index],
    }
    return circuit


class BatchPlan:
    """The plans of a calibration and its tomographies. A key is an index and one of its keys."""

    def __init__(self, children: Sequence[Plan], keys: list[tuple[int, Any]], name: str) -> None:
        self._children, self.keys, self._name = children, keys, name

    def pubs(self, keys: Sequence[tuple[int, Any]], parametrize: bool = False) -> list[Pub]:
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
