"""The labels of outcome counts, as bases: Pauli letters, signed axes, pulses or a lab's tokens."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Any, NamedTuple, cast

import numpy as np

from ..._core.linalg.blas import Array
from ..._core.local_bases import LocalBasis
from ..._data.labels import (
    MEASURE_LETTERS,
    MINIMAL_PREPARE_LETTERS,
    PAULI_BASIS,
    PREPARE_LETTERS,
    STANDARD_SETTINGS,
    encode_labels,
    local_basis_of,
)
from ..._data.rows import Rows
from ..._data.shot_bits import ShotBits
from ..._data.tokens import (
    Meaning,
    Vocabulary,
    as_vocabulary,
    eigenstate_index,
    orthogonal,
    read_vocabulary,
    split_labels,
)
from ..options import Options

_PLAIN_LETTERS = {"prepare": PREPARE_LETTERS, "measure": MEASURE_LETTERS}
# What a basis that cannot determine its qubit is filled up with, to count as missing settings.
_FILLERS = {"prepare": MINIMAL_PREPARE_LETTERS, "measure": MEASURE_LETTERS}


class Settings(NamedTuple):
    """The preparations or the measurements of every row. Columns have qubit 0 last."""

    kind: str  # "prepare" or "measure"
    digits: Array  # (rows, qubits): positions in `names`
    names: Sequence[str]
    effects: Mapping[str, Array]  # of each name but those that only a `stated` basis has
    stated: tuple[LocalBasis, ...]  # for each column, if the source states its operators

    @property
    def width(self) -> int:
        return self.digits.shape[1]

    def keep(self, qubits: Sequence[int], rows: Array | slice = slice(None)) -> "Settings":
        """These qubits, the first listed as qubit 0, in these rows."""
        columns = [self.width - 1 - qubit for qubit in reversed(qubits)] * bool(self.width)
        stated = tuple(self.stated[column] for column in columns) if self.stated else ()
        return self._replace(digits=self.digits[rows][:, columns], stated=stated)

    def sites(self) -> tuple[tuple[LocalBasis, ...], Array]:
        """A basis for each column, and each row's setting on it: (rows, qubits)."""
        if self.names == MEASURE_LETTERS and not self.stated:
            return (PAULI_BASIS,) * self.width, self.digits
        bases, settings = [], np.empty(self.digits.shape, np.intp)
        for column, digits in enumerate(self.digits.T):
            used = [self.names[digit] for digit in np.unique(digits).tolist()]
            bases.append(basis := self._basis(used, self.stated[column] if self.stated else None))
            places = {name: place for place, name in enumerate(basis.names)}
            settings[:, column] = np.array([places.get(name, 0) for name in self.names])[digits]
        return tuple(bases), settings

    def _basis(self, used: list[str], stated: LocalBasis | None) -> LocalBasis:
        standard = STANDARD_SETTINGS[self.kind]
        settings = list(zip(stated.names, stated.effects, strict=True)) if stated else []
        if unknown := set(used) - {*self.effects, *(stated.names if stated else ())}:
            raise ValueError(f"a qubit has the setting {min(unknown)}, which its basis lacks")
        settings += [(name, self.effects[name]) for name in used if name in self.effects]
        basis = local_basis_of(settings)
        for name in _FILLERS[self.kind]:
            if not basis.is_complete and standard[name].shape == basis.effects.shape[1:]:
                larger = local_basis_of([*settings, (name, standard[name])])
                if larger.span > basis.span:
                    basis, settings = larger, [*settings, (name, standard[name])]
        if stated:
            return basis
        # The order of the rows must not change the result, even in its last digit.
        order = {name: place for place, name in enumerate(standard)}
        return local_basis_of(
            sorted(settings, key=lambda pair: (order.get(pair[0], len(order)), pair[0]))
        )


def _are_plain(labels: Sequence[Any], letters: str, lab_tokens: Vocabulary) -> bool:
    """Whether these labels need no translation, or are no text and so beyond it."""
    try:
        text = "".join(labels).lower()
    except TypeError:
        return True
    if not lab_tokens:  # a shadow has millions of letters, and this is the quickest look at them
        return not text.encode("ascii", "replace").translate(None, letters.lower().encode())
    used = set(text)
    return used <= set(letters.lower()) and not any(
        set(token.lower()) <= used for token in lab_tokens
    )


def _with_idle_qubits(labels: list[Any], options: Options) -> Vocabulary:
    """An I may stand for the qubits that `qubits=` leaves out."""
    with suppress(TypeError, IndexError):
        step = 1 if options.reverse_labels else -1
        kept = {label[::step][qubit] for label in labels for qubit in cast(list, options.qubits)}
        if kept <= set("XYZxyz") and set("".join(labels).upper()) - set("XYZ") == {"I"}:
            return {**options.labels, **read_vocabulary({"I": "Z"})}
    return options.labels


def _vocabulary(stated: Sequence[LocalBasis]) -> Vocabulary:
    """The names of stated bases as tokens. Their operators are the bases', not these blanks."""
    blank = Meaning(np.empty(0), np.empty(0))
    return {name: blank for basis in stated for name in basis.names if name.startswith("[")}


def count_qubits(labels: Sequence[str], options: Options, stated: Sequence[LocalBasis] = ()) -> int:
    """How many qubits the first measure label names."""
    if stated:
        return len(stated)
    if not _are_plain(labels, MEASURE_LETTERS, options.labels):
        with suppress(ValueError):  # it is raised again where the labels are read
            return len(split_labels(set(labels), "basis", options.labels).of[labels[0]])
    return len(labels[0])


def _setting(kind: str, token: str, ket: Array) -> tuple[str, Array]:
    """The name and the operators of a token that prepares this ket, or reads it as 0."""
    if (index := eigenstate_index(ket)) is not None:
        return list(STANDARD_SETTINGS[kind].items())[index]
    if kind == "prepare":
        return f"[{token}]", np.outer(ket.conj(), ket)[None]
    if len(ket) != 2:
        raise ValueError(
            f"the ket of {token!r} leaves open what a qudit's other outcomes are; give it a row "
            "for each projector"
        )
    return f"[{token}]", np.array([np.outer(each, each.conj()) for each in (ket, orthogonal(ket))])


def read_side(kind: str, table: Rows, options: Options) -> Settings:
    """The "prepare" or "measure" labels of a table of outcomes."""
    labels = [getattr(row, kind) for row in table.rows]
    stated, lab_tokens, letters = (
        table.bases[kind == "measure"],
        options.labels,
        _PLAIN_LETTERS[kind],
    )
    if kind == "measure" and options.qubits is not None and "I" not in lab_tokens:
        lab_tokens = _with_idle_qubits(labels, options)
    lab_tokens = {**as_vocabulary(table.kets[kind == "measure"]), **lab_tokens}
    names: Sequence[str]
    if _are_plain(labels, letters, lab_tokens):
        width = len(labels[0]) if isinstance(labels[0], str) else 0
        digits, names = encode_labels(labels, letters, kind, width), letters
        effects = STANDARD_SETTINGS[kind]
    else:
        digits, names, effects = _from_tokens(kind, table, {**_vocabulary(stated), **lab_tokens})
    if stated and len(stated) != digits.shape[1]:
        raise ValueError(
            f"mixed widths: the {kind} labels name {digits.shape[1]} qubits, and their basis "
            f"{len(stated)}"
        )
    step = -1 if options.reverse_labels else 1
    return Settings(kind, digits[:, ::step], names, effects, stated[::step])


def _from_tokens(
    kind: str, table: Rows, lab_tokens: Vocabulary
) -> tuple[Array, list[str], dict[str, Array]]:
    """Beside a lab's pulses a bare X is a half turn, so our own labels are read on their own."""
    keys = [(row.is_canonical, getattr(row, kind)) for row in table.rows]
    places: dict[str, int] = {}
    effects: dict[str, Array] = {}
    digits: dict[tuple[bool, str], list[int]] = {}
    for is_canonical in dict.fromkeys(key[0] for key in keys):
        labels = dict.fromkeys(label for each, label in keys if each == is_canonical)
        side = "basis" if kind == "measure" else "letters" if is_canonical else kind
        tokens, place_of = split_labels(labels, side, lab_tokens, table.headings), {}
        for token, ket in tokens.kets.items():
            name = token
            if len(ket):
                name, effects[name] = _setting(kind, token, ket)
            place_of[token] = places.setdefault(name, len(places))
        for label, found in tokens.of.items():
            digits[is_canonical, label] = [place_of[token] for token in found]
    width = len(digits[keys[0]])
    for (_, label), row in digits.items():
        if len(row) != width:
            raise ValueError(
                f"mixed widths: the {kind} label {label!r} names {len(row)} qubits where {width} "
                "are expected; every setting must cover the same qubits"
            )
    return np.array([digits[key] for key in keys], np.intp), list(places), effects


def outcome_width(outcomes: object) -> int:
    """How many bits a record's outcomes spell out; 0 if they do not."""
    if isinstance(outcomes, ShotBits):
        return outcomes.num_bits
    if isinstance(outcomes, np.ndarray) and outcomes.ndim == 1 and len(outcomes).bit_count() == 1:
        return len(outcomes).bit_length() - 1
    key = next(iter(outcomes), None) if isinstance(outcomes, Mapping) else None
    bits = key.replace(" ", "") if isinstance(key, str) else ""
    return 0 if bits.strip("01") else len(bits)
