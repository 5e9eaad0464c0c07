"""Pauli terms and weighted sums of them, from the shots of whatever settings measure them.

A term is averaged over all the shots that measure it. That is unbiased however the settings were
chosen, and for random ones far less noisy than a shadow's weights 3^w.
"""

import re
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np
from qiskit.quantum_info import Pauli, PauliList, SparsePauliOp

from .._core.linalg.blas import Array
from .._data.fidelity_design import axes_of
from .._estimators.shot_sums import PauliShots, Scorer
from .._reporting import name_some
from .._uncertainty.shot_sums import SumNoise
from .intervals import Interval
from .sum_figures import Bounds, Figure, normal_figure

_LABEL = re.compile("([-+]?)([IXYZ]+)", re.I)


class Observable(NamedTuple):
    """constant + sum of weight x Pauli."""

    constant: float
    weights: dict[str, float]  # by label, with qubit 0 last

    @property
    def bounds(self) -> Bounds:
        reach = sum(map(abs, self.weights.values()))
        return self.constant - reach, self.constant + reach


def read_observables(given: Any, width: int) -> dict[Any, Observable]:
    """By label or by name. An operator in a list is known by its place."""
    if isinstance(given, str | Pauli | SparsePauliOp):
        given = [given]
    if not isinstance(given, Mapping):
        if not isinstance(given, Iterable | PauliList):
            raise ValueError(
                "observables must be a list of Pauli labels, or a mapping from names to labels or "
                f"SparsePauliOps, not {given!r}"
            )
        listed = [each.to_label() if isinstance(each, Pauli) else each for each in given]
        given = {x if isinstance(x, str) else place: x for place, x in enumerate(listed)}
    if not given:
        raise ValueError("there are no observables; list some, such as ['ZZ']")
    return {name: _read_observable(each, name, width) for name, each in given.items()}


def _read_observable(given: Any, name: Any, width: int) -> Observable:
    given = given.to_label() if isinstance(given, Pauli) else given
    if isinstance(given, str) and (match := _LABEL.fullmatch(given)):
        pairs = [(match[2].upper(), -1 if match[1] == "-" else 1)]
    elif isinstance(given, SparsePauliOp) and given.coeffs.dtype != object:
        pairs = list(zip(given.paulis.to_labels(), given.coeffs.tolist(), strict=True))
    else:
        raise ValueError(
            f"the observable {name!r} must be a label over I, X, Y and Z, or a SparsePauliOp of "
            "numbers; SparsePauliOp.from_operator takes a matrix"
        )
    if len(pairs[0][0]) != width:
        raise ValueError(
            f"the observable {name!r} has {len(pairs[0][0])} qubits, and the data {width}; give "
            "it a letter for each, with I where it does not act and with qubit 0 last"
        )
    weights: dict[str, complex] = {}
    for label, weight in pairs:
        weights[label] = weights.get(label, 0) + weight
    largest = sum(map(abs, weights.values()))
    if not largest < np.inf or any(abs(x.imag) > 1e-9 * largest for x in weights.values()):
        raise ValueError(f"the observable {name!r} must be Hermitian, with finite real weights")
    constant = weights.pop("I" * width, 0).real
    return Observable(
        constant, {label: x.real for label, x in weights.items() if abs(x) > 1e-15 * largest}
    )


def unmeasured(observable: Observable, labels: list[str]) -> Figure:
    """The row of an observable that has these terms, which nothing measured."""
    if len(observable.weights) == 1:
        return Figure(Interval(np.nan, note="no setting measured this term"))
    return Figure(Interval(np.nan, note=f"no setting measured {name_some(labels, len(labels))}"))


def _support(label: str) -> tuple[Array, Array]:
    """The qubits on which a Pauli acts, and its axes there."""
    letters = np.frombuffer(label.encode(), np.uint8)[::-1]
    qubits = np.flatnonzero(letters != ord("I"))
    return qubits, axes_of(label)[qubits]


def expectation_figure(
    source: PauliShots, observable: Observable, lack: str, confidence: float
) -> Figure:
    """`lack` says why it has no interval, if it has none."""
    value, noise, missing = observable.constant, SumNoise(source), []
    by_qubit: dict[int, list[tuple[Array, float]]] = {}
    for label, weight in observable.weights.items():
        qubits, axes = _support(label)
        if not len(records := source.measuring(qubits, axes)):
            missing.append(label)
        if missing:
            continue
        term = Scorer(source, label, records, qubits).parity()
        value += weight * term.mean
        noise.add(weight, term)
        pull = records.astype(np.int32), abs(weight) * term.reach / term.sample.total
        for qubit in qubits.tolist() if len(observable.weights) > 1 else ():
            by_qubit.setdefault(qubit, []).append(pull)
    if missing:
        return unmeasured(observable, missing)
    if lack:
        return Figure(Interval(value, note=lack))
    # An error of one qubit that was never seen would flip all of a shot's terms on that qubit.
    for records_and_pulls in by_qubit.values():
        of_terms, pulls = zip(*records_and_pulls, strict=True)
        flipped = np.bincount(np.concatenate(of_terms), np.repeat(pulls, list(map(len, of_terms))))
        noise.unseen_pull = max(noise.unseen_pull, float(flipped.max()))
    return normal_figure(value, *noise.variance(confidence), confidence, observable.bounds)
