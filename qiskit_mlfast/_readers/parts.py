"""What `qubits=` keeps of a source."""

from collections.abc import Sequence
from numbers import Integral
from typing import Any

import numpy as np

from .._numerics.blas import Array
from .._reporting import warn
from .pulses import Settings


def kept_qubits(qubits: Any, width: int) -> list[int]:
    if qubits is None:
        return list(range(width))
    kept = list(qubits) if isinstance(qubits, Sequence | np.ndarray) else []
    valid = all(isinstance(qubit, Integral) and 0 <= int(qubit) < width for qubit in kept)
    if not kept or not valid or len(set(kept)) < len(kept):
        raise ValueError(f"qubits must list distinct qubits from 0 to {width - 1}, not {qubits!r}")
    return [int(qubit) for qubit in kept]


def columns_of(digits: Array, kept: Sequence[int]) -> Array:
    """The columns of the kept qubits, with qubit 0 last as before."""
    return digits[:, ::-1][:, list(kept)[::-1]] if digits.size else digits


def spread_over(settings: Settings, kept: Sequence[int], width: int) -> Settings:
    """Labels of the `kept` bits alone, in their order, as labels of all `width` bits."""
    if len(kept) != settings.measure.shape[1]:
        raise ValueError(
            f"the outcomes have {width} bits and the labels {settings.measure.shape[1]} letters, "
            "so qubits must name the bit of every letter"
        )

    def spread(digits: Array) -> Array:
        wide = np.zeros((len(digits), width * bool(digits.size)), digits.dtype)
        if digits.size:
            wide[:, sorted(width - 1 - qubit for qubit in kept)] = digits
        return wide

    return Settings(*map(spread, settings))


def balanced_rows(settings: Settings, kept: Sequence[int]) -> Array:
    """The records of a process in which the other inputs average to the maximally mixed state.

    Those are the ones that prepare them in opposite pairs, such as 0 and 1. The channel is then the
    partial trace of the whole one, whatever set of preparations was used.
    """
    prepare, width = settings.prepare, settings.measure.shape[1]
    if prepare.shape[1] != width:
        raise ValueError("qubits= reduces a process that prepares all the qubits that it measures")
    usable = np.ones(len(prepare), bool)
    for column in columns_of(prepare, sorted({*range(width)} - {*kept})).T:
        if len(states := np.unique(column)) > 1:
            usable &= np.isin(column ^ 1, states)
    own = np.hstack([columns_of(prepare, kept), columns_of(settings.measure, kept)])
    if len(np.unique(own[usable], axis=0)) == len(np.unique(own, axis=0)):
        return usable
    warn(
        "the qubits left out were not prepared in opposite pairs for every setting, so the channel "
        "is an average over the states that they had; that matters if the gate entangles them"
    )
    return np.ones(len(prepare), bool)
