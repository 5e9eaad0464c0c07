"""Setting labels, and the operators they stand for."""

from collections.abc import Sequence

import numpy as np

from .._numerics.blas import Array
from .._numerics.kron import PAULIS
from .._numerics.sites import Site, make_site, preparation_site

# The orders are those of qiskit-experiments' basis indices.
MEASURE_LETTERS = "ZXY"
PREPARE_LETTERS = "01+-rl"
MINIMAL_PREPARE_LETTERS = "01+r"
BASIS_LETTERS = {
    "PauliMeasurementBasis": MEASURE_LETTERS,
    "PauliPreparationBasis": MINIMAL_PREPARE_LETTERS,
    "Pauli6PreparationBasis": PREPARE_LETTERS,
}

_EIGENSTATES = np.array([(PAULIS[0] + sign * PAULIS[k]) / 2 for k in (3, 1, 2) for sign in (1, -1)])
PAULI_SITE = make_site(_EIGENSTATES.reshape(3, 2, 2, 2), tuple(MEASURE_LETTERS))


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


def _site_preparing(indices: Sequence[int]) -> Site:
    return preparation_site(_EIGENSTATES[list(indices)], tuple(PREPARE_LETTERS[i] for i in indices))


def preparation_sites(digits: Array) -> tuple[tuple[Site, ...], Array]:
    """A site for each column of encoded prepare labels, and the digits renumbered for it.

    A site holds the states that occur. If they cannot determine a channel it gains the standard
    ones that would, which then count as missing settings.
    """
    sites, renumbered = [], np.empty_like(digits)
    for position, column in enumerate(digits.T):
        indices = np.unique(column).tolist()
        for letter in MINIMAL_PREPARE_LETTERS:
            extended = sorted({*indices, PREPARE_LETTERS.index(letter)})
            if _span(extended) > _span(indices):
                indices = extended
        sites.append(_site_preparing(indices))
        renumbered[:, position] = np.searchsorted(indices, column)
    return tuple(sites), renumbered


def _span(indices: list[int]) -> int:
    return int(np.linalg.matrix_rank(_EIGENSTATES[indices].reshape(-1, 4)))
