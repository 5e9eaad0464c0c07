"""Setting labels, and the operators that they stand for.

A label has a name for each qubit, with qubit 0 last. The standard names are the letters of the
Pauli eigenstates and the signed Pauli axes. Any other name stands in brackets, as [a] or [0] do.
"""

import re
from collections.abc import Iterable, Mapping, Sequence
from functools import cache
from typing import Any

import numpy as np

from .._core.kron import PAULIS
from .._core.linalg.blas import Array
from .._core.local_bases import LocalBasis, make_local_basis
from .arguments import finite_array

# The orders are those of qiskit-experiments' basis indices.
MEASURE_LETTERS = "ZXY"
PREPARE_LETTERS = "01+-rl"
MINIMAL_PREPARE_LETTERS = "01+r"
BASIS_LETTERS = {
    "PauliMeasurementBasis": MEASURE_LETTERS,
    "PauliPreparationBasis": MINIMAL_PREPARE_LETTERS,
    "Pauli6PreparationBasis": PREPARE_LETTERS,
}


SIGNED_AXES = ("Z", "-Z", "X", "-X", "Y", "-Y")  # those that read 0 for the PREPARE_LETTERS

_EIGENSTATES = np.array([(PAULIS[0] + sign * PAULIS[k]) / 2 for k in (3, 1, 2) for sign in (1, -1)])
# What the standard names stand for, in the form of `LocalBasis.effects`.
STANDARD_SETTINGS = {
    "prepare": {name: _EIGENSTATES[i].T[None] for i, name in enumerate(PREPARE_LETTERS)},
    "measure": {name: _EIGENSTATES[[i, i ^ 1]] for i, name in enumerate(SIGNED_AXES)},
}


def local_basis_of(settings: Iterable[tuple[str, Array]]) -> LocalBasis:
    """The basis of these names and operators (outcomes, d, d). A name may repeat."""
    distinct: dict[str, Array] = {}
    for name, effects in settings:
        first = distinct.setdefault(name, effects)
        if first is not effects and (
            first.shape != effects.shape or np.abs(first - effects).max() > 1e-9
        ):
            raise ValueError(f"the sources disagree on what {name!r} means; load them alike")
    if len({effects.shape for effects in distinct.values()}) > 1:
        raise ValueError(
            f"the settings {', '.join(distinct)} of one qubit differ in their dimension or their "
            "number of outcomes; load each basis on its own"
        )
    return make_local_basis(np.array(list(distinct.values())), tuple(distinct))


@cache
def standard_basis(side: str, names: Sequence[str]) -> LocalBasis:
    """The basis of standard names on the `side` "prepare" or "measure"."""
    return local_basis_of((name, STANDARD_SETTINGS[side][name]) for name in names)


PAULI_BASIS = standard_basis("measure", MEASURE_LETTERS)


def numbered_names(count: int) -> tuple[str, ...]:
    """Those of a qiskit-experiments basis, whose settings have only their indices."""
    return tuple(f"[{index}]" for index in range(count))


def are_standard(bases: Iterable[LocalBasis]) -> bool:
    """Whether the names alone say what these bases are."""
    return not any(name.startswith("[") for basis in bases for name in basis.names)


def setting_name(prepare: str, measure: str) -> str:
    """A setting as messages show it: XZ, or (0+, XZ) for a process."""
    return f"({prepare}, {measure})" if prepare else measure


def encode_labels(labels: Sequence[str], letters: str, kind: str, width: int) -> Array:
    """The position in `letters` of every character, in either case: (labels, width)."""
    table = np.full(256, -1, np.int8)
    for index, letter in enumerate(letters):
        table[[ord(letter.lower()), ord(letter.upper())]] = index
    try:
        text = "".join(labels).encode("ascii", "replace")
    except TypeError:
        label = next(label for label in labels if not isinstance(label, str))
        raise ValueError(f"the {kind} label {label!r} must be a string over {letters}") from None
    digits = table[np.frombuffer(text, np.uint8)]
    if digits.min(initial=0) < 0:
        label = next(label for label in labels if set(label) - {*letters.lower(), *letters.upper()})
        raise ValueError(f"unknown {kind} label {label!r}: use the letters {', '.join(letters)}")
    if set(map(len, labels)) - {width}:
        label = next(label for label in labels if len(label) != width)
        raise ValueError(
            f"mixed widths: the {kind} label {label!r} names {len(label)} qubits where {width} "
            "are expected; every setting must cover the same qubits"
        )
    return digits.reshape(len(labels), width)


def plain_bases(bases: Sequence[LocalBasis], side: str) -> list[dict[str, list]]:
    """For each basis, its density matrices or POVM elements by name, as JSON holds them.

    An entry is [real, imaginary]. Bases that are all the same are listed once.
    """
    listed = []
    for basis in bases[:1] if len(set(bases)) == 1 else bases:
        operators = basis.effects[:, 0].swapaxes(1, 2) if side == "prepare" else basis.effects
        entries = np.stack([operators.real, operators.imag], axis=-1)
        listed.append(dict(zip(basis.names, entries.tolist(), strict=True)))
    return listed


def bases_from_plain(listed: Any, side: str, width: int) -> tuple[LocalBasis, ...]:
    """The inverse of `plain_bases`, for what a file or a job's metadata holds."""
    try:
        if len(listed) not in (1, width):
            raise ValueError(f"it lists {len(listed)} bases for {width} qubits")
        bases = tuple(_checked_basis(settings, side) for settings in listed)
    except (AttributeError, IndexError, TypeError, ValueError) as error:
        raise ValueError(f"the recorded {side} basis is damaged: {error}") from None
    return bases * (width // len(bases)) if bases else ()


def _checked_basis(settings: Mapping[str, Any], side: str) -> LocalBasis:
    effects = finite_array(list(settings.values()), "each operator", float) @ [1, 1j]
    if side == "prepare":
        effects = effects.swapaxes(1, 2)[:, None]
    if effects.ndim != 4 or not 1 < effects.shape[2] == effects.shape[3] or effects.shape[1] > 10:
        raise ValueError("its operators must be square matrices, at most ten for a setting")
    dim, total = effects.shape[2], effects.sum(axis=1)
    excess = np.einsum("sii->s", total) - 1 if side == "prepare" else total - np.eye(dim)
    asymmetry = effects - effects.conj().swapaxes(2, 3)
    if max(abs(excess).max(), abs(asymmetry).max(), -np.linalg.eigvalsh(effects).min()) > 1e-6:
        raise ValueError("a state must be a density matrix, and a setting's elements a POVM")
    standard = STANDARD_SETTINGS[side]
    if odd := [n for n in settings if n not in standard and not re.fullmatch(r"\[.+\]", n)]:
        raise ValueError(f"the name {odd[0]!r} must stand in brackets")
    named = list(zip(settings, effects, strict=True))
    return local_basis_of(
        [*named, *((name, standard[name]) for name in settings if name in standard)]
    )


def require_complete(bases: Sequence[LocalBasis], name: str) -> None:
    if not all(basis.is_complete for basis in bases):
        raise ValueError(
            f"the basis {name} is not tomographically complete, so no amount of data "
            "determines the result; add settings to it"
        )
