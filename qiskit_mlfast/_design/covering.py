"""Few settings, of three choices a qubit, among which every group of qubits has all of its own."""

from collections.abc import Sequence
from itertools import combinations, product

import numpy as np
import rustworkx as rx

from .._core.linalg.blas import Array


def _colours(groups: Sequence[tuple[int, ...]], width: int) -> Array:
    """A colour for each qubit, with none twice in a group. Qubits of one colour can go together."""
    graph = rx.PyGraph()
    graph.add_nodes_from(range(width))
    pairs = {pair for group in groups for pair in combinations(sorted(group), 2)}
    graph.add_edges_from_no_data(sorted(pairs))
    colour = rx.two_color(graph) or rx.graph_greedy_color(
        graph, strategy=rx.ColoringStrategy.Saturation
    )
    return np.unique([colour[qubit] for qubit in range(width)], return_inverse=True)[1]


def _all_pairs(count: int) -> Array:
    """Two numbers differ in some digit, and for each digit nine rows serve any two values of it."""
    nine = np.array([[b, a + b, 2 * a + b, a] for a, b in np.ndindex(3, 3)]) % 3
    designs = []
    for base in (3, 4):
        places = [base**digit for digit in range(count) if base**digit < count]
        rows = np.vstack([nine[:, np.arange(count) // place % base] for place in places])
        designs.append(np.unique(rows, axis=0))
    return min(designs, key=len)


def _greedy(groups: Array, count: int) -> Array:
    """Each choice of each row covers the most that can be expected of what is still open."""
    size = groups.shape[1]
    members = [
        [(place, np.flatnonzero(groups[:, place] == column)) for place in range(size)]
        for column in range(count)
    ]
    is_open, rows = np.ones((len(groups), *[3] * size), bool), []
    while is_open.any():
        weights, row = is_open.astype(np.float32), np.zeros(count, np.intp)
        for column, memberships in enumerate(members):
            views = [(np.moveaxis(weights, place + 1, 1), own) for place, own in memberships]
            gains = sum(view[own].sum(axis=(0, *range(2, size + 1))) for view, own in views)
            row[column] = choice = np.argmax(gains)
            for view, own in views:
                view[own] *= (3 * np.eye(3)[choice]).reshape(3, *[1] * (size - 1))
        is_open &= weights == 0
        rows.append(row)
    return np.array(rows)


def covering_settings(groups: Sequence[tuple[int, ...]], width: int) -> Array:
    """An array (settings, width) of 0, 1 and 2."""
    colours, size = _colours(groups, width), max(map(len, groups))
    count = int(colours.max()) + 1
    if count <= size + 1 and size != 2:  # a last column of minus the sum leaves any `size` free
        free = np.array(list(product(range(3), repeat=size)))
        return np.column_stack([free, -free.sum(axis=1) % 3])[:, colours]
    if size == 2:
        return _all_pairs(count)[:, colours]
    # A smaller group is covered by any full-sized one that holds it.
    filled = {
        tuple(sorted([*own, *[c for c in range(size) if c not in own][: size - len(own)]]))
        for own in ({*colours[list(group)].tolist()} for group in groups)
    }
    return _greedy(np.array(sorted(filled)), count)[:, colours]
