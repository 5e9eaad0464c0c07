"""Checks of arrays and groups of qubits. Each returns a copy, and leaves the caller's alone."""

import re
from collections.abc import Iterable
from itertools import combinations, combinations_with_replacement, islice
from numbers import Integral, Real
from typing import Any

import numpy as np

from .._core.linalg.blas import Array
from .._reporting import concise_errors
from .limits import MOST_GROUPS, require_group_count, require_shallow

HERMITIAN_TOLERANCE = 1e-8
_TILE = 128


def finite_array(value: object, argument: str, dtype: type) -> Array:
    """`value` as finite floats or complex numbers."""
    try:
        require_shallow(value)
        array = np.asarray(value)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{argument} must be an array of numbers: {error}") from None
    if array.dtype.kind not in "iufc":
        raise ValueError(f"{argument} must be an array of numbers, not of {array.dtype}")
    if not np.isfinite(array).all():
        raise ValueError(f"{argument} must be finite, but holds NaN or infinity")
    if dtype is float and array.dtype.kind == "c":
        if np.abs(array.imag).max(initial=0) > HERMITIAN_TOLERANCE:
            raise ValueError(f"{argument} must be real, but has imaginary parts")
        array = array.real
    return array.astype(dtype)


def hermitian_matrix(value: object, argument: str) -> Array:
    """`value` as a square matrix, Hermitian to within its own rounding."""
    matrix = finite_array(value, argument, complex)
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1] or not matrix.size:
        raise ValueError(f"{argument} must have the shape (d, d), not {matrix.shape}")
    asymmetry = size = 0.0
    # A transpose is slow unless it goes by tiles that fit the cache.
    tiles = [slice(start, start + _TILE) for start in range(0, len(matrix), _TILE)]
    for rows, columns in combinations_with_replacement(tiles, 2):
        tile = matrix[rows, columns]
        mean = (tile + matrix[columns, rows].conj().T) / 2
        asymmetry, size = max(asymmetry, np.abs(tile - mean).max()), max(size, np.abs(tile).max())
        matrix[rows, columns], matrix[columns, rows] = mean, mean.conj().T
    single = getattr(value, "dtype", None) in (np.float32, np.complex64)
    if asymmetry > (1e-6 if single else HERMITIAN_TOLERANCE) * size:
        raise ValueError(
            f"{argument} must be Hermitian, but differs from its conjugate transpose by "
            f"{2 * asymmetry:.2g}; if that is noise, pass (m + m.conj().T) / 2"
        )
    return matrix


def is_labelled(value: Any) -> bool:
    """Whether this is a pandas Series or DataFrame whose rows have names rather than numbers."""
    return hasattr(value, "iloc") and not all(isinstance(label, Real) for label in value.index)


def in_label_order(value: Any) -> Any:
    """A pandas object as an array, each axis that is labelled by bit strings sorted by them.

    So are a Series, or a table's columns, that are labelled by the outcomes' numbers.
    """
    if not hasattr(value, "iloc"):
        require_shallow(value)
        return value
    for axis, labels in enumerate(value.axes):
        if all(isinstance(label, str) and not label.strip("01") for label in labels):
            value = value.sort_index(axis=axis)
    # Numbered rows may only have been shuffled, and so they stay as they are.
    if value.ndim == 1 or is_labelled(value) or value.index.is_monotonic_increasing:
        labels = value.axes[-1]
        if set(labels) == set(range(len(labels))):
            value = value.sort_index(axis=value.ndim - 1)
    return value.to_numpy()


def is_series(value: object) -> bool:
    return hasattr(value, "iloc") and getattr(value, "ndim", None) == 1


def series_as_counts(value: Any, q0_left: bool = False) -> Any:
    """A pandas Series as a mapping from its index, less blanks. Anything else stays as it is."""
    if not is_series(value):
        return value
    index, was_counted = value.index, value.name in ("count", "proportion")
    is_unlabelled = type(index).__name__ == "RangeIndex" and (index.start, index.step) == (0, 1)
    if is_unlabelled and not was_counted:  # it may be single shots, so it must list every outcome
        return value.tolist()
    if not index.is_unique:
        raise ValueError(
            f"a Series of counts has the outcome {index[index.duplicated()].tolist()[0]!r} twice "
            "in its index; if those are repeats, add them up with groupby(level=0).sum()"
        )
    qubits = [int(found[0]) for name in index.names if (found := re.search(r"\d+$", str(name)))]
    if len(qubits) == index.nlevels and qubits != sorted(qubits, reverse=not q0_left):
        raise ValueError(
            f"a Series of counts has the levels {list(index.names)}, but outcomes are read with "
            f"qubit 0 {'first' if q0_left else 'last'}; change bit_order, or use reorder_levels"
        )
    value = value.dropna()
    # pandas turns integers into floats wherever a column has a blank.
    outcomes = [int(x) if isinstance(x, float) and x.is_integer() else x for x in value.index]
    return dict(zip(outcomes, value.tolist(), strict=True))


Group = tuple[int, ...]


@concise_errors()
def checked_groups(given: object, width: int) -> list[Group]:
    """The distinct tuples of these qubits that a list, or the word "pairs", stands for."""
    if isinstance(given, str) and given == "pairs":
        count = width * (width - 1) // 2
        require_group_count(count, f"the {count:,} pairs of {width:,} qubits")
        return list(combinations(range(width), 2)) or checked_groups([], width)
    if isinstance(given, str) or not isinstance(given, Iterable):
        raise ValueError(
            f"groups must be 'pairs', 'edges' or a list of qubit tuples, not {given!r}"
        )
    groups, listed = [], list(islice(given, MOST_GROUPS + 1))
    require_group_count(len(listed), "the listed groups")
    for each in listed:
        group = tuple(each) if isinstance(each, Iterable) else ()
        are_qubits = all(type(q) is int or isinstance(q, Integral) for q in group)
        is_in_range = group and are_qubits and 0 <= min(group) <= max(group) < width
        if not is_in_range or len({*group}) < len(group):
            raise ValueError(
                f"each group must be a tuple of distinct qubits from 0 to {width - 1}, not {each!r}"
            )
        groups.append(tuple(map(int, group)))
    if not groups:
        raise ValueError("there are no groups; list some, such as [(0, 1)]")
    return list(dict.fromkeys(groups))
