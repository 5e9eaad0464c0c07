"""The tokens that labs write for a qubit: polarisations, signed axes, pulses, and their own.

Every token comes down to a ket: the state that it prepares, or the one that it counts. In a table
with outcomes, the latter is the state that reads 0.
"""

import re
from collections.abc import Collection, Iterator, Mapping
from contextlib import suppress
from functools import cache
from typing import NamedTuple

import numpy as np
from qiskit.exceptions import QiskitError
from qiskit.quantum_info import Operator

from .._core.kron import PAULIS
from .._core.linalg.blas import Array
from .arguments import finite_array
from .labels import PREPARE_LETTERS

# In the order of PREPARE_LETTERS.
EIGENKETS = np.array([[2**0.5, 0], [0, 2**0.5], [1, 1], [1, -1], [1, 1j], [1, -1j]]) / 2**0.5
_POLARISATIONS = "HVDARL"
_SEPARATORS = " \t,;:_|*()[]<>'\"\u27e8\u27e9\u2297"
# How far from an eigenstate the rounding of a typed ket or angle may leave it.
_TYPING_ERROR = 2e-3


class Meaning(NamedTuple):
    """A pulse U prepares U|0>, and before a Z measurement it selects U^dagger |0>."""

    prepare: Array
    measure: Array


Vocabulary = Mapping[str, Meaning]


def _ket(vector: Array) -> Meaning:
    return Meaning(vector, vector)


def _pulse(unitary: Array) -> Meaning:
    return Meaning(unitary[:, 0], unitary[0].conj())


def _axes(bare: bool) -> dict[str, Meaning]:
    signed = {
        f"{sign}{axis}": _ket(EIGENKETS[2 * index + (sign == "-")])
        for index, axis in enumerate("ZXY")
        for sign in "+-"
    }
    return signed | {axis: signed[f"+{axis}"] for axis in "ZXY" * bare}


def _states() -> dict[str, Meaning]:
    names = [*_POLARISATIONS, *PREPARE_LETTERS[:4], "+i", "-i"]
    return dict(zip(names, map(_ket, [*EIGENKETS, *EIGENKETS]), strict=True))


def _pulses(suffixes: bool) -> dict[str, Meaning]:
    """Some labs put an m for minus before the pulse, and some put m or p after it."""
    quarter = "{a}90 r{a}90 {a}_90 {a}/2 {a}pi/2 {a}_pi/2 {a}pi2 g{a}pi2 r{a}(pi/2) r{a}(90)"
    spellings = {
        1: f"{quarter} +{{a}}90 +{{a}}/2 {{a}}+90 {{a}}(90) {{a}}(pi/2) s{{a}} sqrt{{a}}",
        -1: "-{a}90 {a}-90 {a}_-90 r{a}-90 {a}m90 r{a}m90 {a}270 -{a}/2 -{a}pi/2 {a}-pi/2 g{a}mpi2 "
        "r{a}(-pi/2) r{a}(-90) {a}(-90) {a}(-pi/2) s{a}dg",
        2: "{a} -{a} {a}180 r{a}180 {a}_180 -{a}180 {a}pi g{a}pi r{a}(pi) r{a}(180) {a}(180)",
    }
    spellings[1] += " {a}90p {a}2p" if suffixes else ""
    spellings[-1] += " {a}90m {a}2m" if suffixes else " m{a}90 m{a}/2"
    pulses = dict.fromkeys(["I", "Id", "Idle", "Z"], _pulse(PAULIS[0]))
    for axis, pauli in zip("XY", PAULIS[1:3], strict=True):
        for quarters, names in spellings.items():
            angle = quarters * np.pi / 4
            meaning = _pulse(np.cos(angle) * PAULIS[0] - 1j * np.sin(angle) * pauli)
            pulses |= dict.fromkeys(names.format(a=axis).split(), meaning)
    return pulses


@cache
def _dialects(side: str) -> list[Vocabulary]:
    """The built-in vocabularies for "prepare", "basis" or "projector". A column keeps to one.

    "letters" are the prepare labels that this package writes.
    """
    if side == "letters":
        return [dict(zip(PREPARE_LETTERS, map(_ket, EIGENKETS), strict=True))]
    pulses = [_pulses(False), _pulses(True)]
    if side == "basis":
        return [_axes(True), *pulses]
    trailing = {name[::-1]: meaning for name, meaning in _axes(False).items()}
    # A pulse without an outcome does not say which level was counted.
    return [_states(), _axes(False), trailing, *pulses * (side == "prepare")]


def _meaning(token: str, given: object) -> Meaning:
    argument = f"labels[{token!r}]"
    if isinstance(given, str):
        for dialect in (_axes(True), *_dialects("prepare")):
            if known := {name.lower(): each for name, each in dialect.items()}.get(given.lower()):
                return known
        raise ValueError(
            f"{argument} is {given!r}; use a ket such as [1, -1j], an axis such as '-X', or a gate"
        )
    try:
        if hasattr(given, "num_clbits"):
            given = Operator(given)
    except (QiskitError, TypeError) as error:
        raise ValueError(f"{argument} is no unitary gate: {error}") from None
    array = finite_array(given, argument, complex)
    if array.ndim == 1 and len(array) > 1 and array.any():
        norm = np.linalg.norm(array)
        return _ket(array if abs(norm - 1) < 1e-14 else array / norm)  # saving changes nothing
    is_square = array.ndim == 2 and 1 < len(array) == array.shape[1]
    if is_square and np.allclose(array @ array.conj().T, np.eye(len(array)), atol=_TYPING_ERROR):
        return _pulse(array / np.linalg.norm(array[0]))
    raise ValueError(f"{argument} must be a ket, a signed axis or a unitary gate")


def read_vocabulary(labels: object) -> dict[str, Meaning]:
    """The user's `labels`. Whoever redefines one polarisation also means its opposite."""
    if not isinstance(labels, Mapping | None) or not all(str(key).strip() for key in labels or ()):
        raise ValueError("labels must map tokens to kets, axes or gates, such as {'R': [1, -1j]}")
    meanings = {
        str(token).strip(): _meaning(token, given) for token, given in (labels or {}).items()
    }
    for index, name in enumerate(_POLARISATIONS):
        opposite, given = _POLARISATIONS[index ^ 1], meanings.get(name, meanings.get(name.lower()))
        if given and len(given.measure) == 2 and {opposite, opposite.lower()}.isdisjoint(meanings):
            meanings[opposite] = Meaning(*map(orthogonal, given))
    return meanings


def as_vocabulary(kets: Mapping[str, Array]) -> dict[str, Meaning]:
    return {token: _ket(ket) for token, ket in kets.items()}


def orthogonal(ket: Array) -> Array:
    return np.array([ket[1], -ket[0]]).conj()


def eigenstate_index(ket: Array) -> int | None:
    """Which of `EIGENKETS` this is, if any."""
    if len(ket) != 2:
        return None
    distances = np.abs(EIGENKETS.conj() @ orthogonal(ket))
    return int(distances.argmin()) if distances.min() < _TYPING_ERROR else None


class Tokens(NamedTuple):
    """The tokens of each distinct label, and the ket of each token."""

    of: dict[str, tuple[str, ...]]
    kets: dict[str, Array]


def _split(label: str, pattern: re.Pattern, names: Mapping[str, str]) -> Iterator[str]:
    for match in pattern.finditer(re.sub("[\u03c0\u03a0]", "pi", label)):
        if match["stray"]:
            raise KeyError(label)
        if token := match["token"]:
            yield names.get(token) or names[token.lower()]


def split_labels(
    labels: Collection[str], side: str, lab_tokens: Vocabulary, found: str = ""
) -> Tokens:
    """Read labels in the first vocabulary that covers them all. `found` is added to an error."""
    failures, is_measured = [], side in ("basis", "projector")
    # A hyphen is a sign if it can be, unless it alone joins the tokens of every label.
    joins = all(re.fullmatch(r"[^-\s,;:]+(-[^-\s,;:]+)+", label) for label in labels)
    for separators in (_SEPARATORS, f"{_SEPARATORS}-")[:: -1 if joins else 1]:
        for dialect in _dialects(side):
            if "-" in separators:
                dialect = {name: each for name, each in dialect.items() if name[0] != "-"}
            meanings = {**dialect, **lab_tokens}
            names = {name.lower(): name for name in [*dialect, *lab_tokens]} | {
                name: name for name in lab_tokens
            }
            longest_first = "|".join(map(re.escape, sorted(names, key=len, reverse=True)))
            pattern = re.compile(
                rf"(?P<token>{longest_first})|[{re.escape(separators)}]|(?P<stray>.)", re.I | re.S
            )
            tokens: dict[str, tuple[str, ...]] = {}
            for label in labels:
                with suppress(KeyError):
                    tokens[label] = tuple(_split(label, pattern, names))
            used = {token for each in tokens.values() for token in each}
            unknown = [label for label in labels if label not in tokens]
            # Without a pulse that names its angle, X might be the axis, a quarter turn or a half.
            if (
                "Idle" in dialect
                and used - lab_tokens.keys() <= {*"IXYZ"}
                and used & {*"XY"} - lab_tokens.keys()
            ):
                continue
            if joins and "-" in separators:
                unknown += [k for k, parts in tokens.items() if len(parts) != k.count("-") + 1]
            if not unknown:
                return Tokens(tokens, {name: meanings[name][is_measured] for name in used})
            failures.append(unknown)
    if side == "letters":  # a hand may have written the file
        return split_labels(labels, "prepare", lab_tokens, found)
    raise ValueError(_explain(min(failures, key=len)[0], side) + found)


def _explain(label: str, side: str) -> str:
    known, example = {
        "prepare": ("the letters 0, 1, +, -, r, l, or H, V, D, A, R, L, or pulses", "'g': [1, 0]"),
        "basis": ("the letters Z, X, Y, or pulses such as I, X90, Y90", "'Gy': '-X', 'I': 'Z'"),
        "projector": ("H, V, D, A, R, L for a projector, or add its outcomes", "'P': [1, 1]"),
    }[side]
    return (
        f"unknown {'prepare' if side == 'prepare' else 'measure'} label {label!r}: use {known}; "
        f"or say what its tokens mean, as in labels={{{example}}}"
    )


def circular_convention(kets: Mapping[str, Array]) -> str | None:
    """Which sign R has among these kets, if R or L occurs."""
    for name, ket in sorted(kets.items(), reverse=True):
        if name.upper() in ("R", "L") and (index := eigenstate_index(ket)) in (4, 5):
            return f"R = (H {'+' if (index == 4) == (name.upper() == 'R') else '-'} iV)/sqrt 2"
    return None
