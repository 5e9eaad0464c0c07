"""Few settings, of three choices a qubit, in which every group of k qubits sees all 3^k of its own.

Such a table is a covering array. Qubits that share no group can always be given the same choice, so
they get one colour, and the array is built with a column for each colour.
"""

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
    """Rows (settings, count) in which any two columns show all nine pairs of values.

    The nine rows (b, a + b, 2a + b, a) modulo 3 do that for four columns. Any two columns' numbers
    differ in some digit in base 3 or 4, so nine rows for each digit serve them all.
    """
    nine = np.array([[b, a + b, 2 * a + b, a] for a, b in np.ndindex(3, 3)]) % 3
    designs = []
    for base in (3, 4):
        places = [base**digit for digit in range(count) if base**digit < count]
        rows = np.vstack([nine[:, np.arange(count) // place % base] for place in places])
        designs.append(np.unique(rows, axis=0))
    return min(designs, key=len)


def _greedy(groups: Array, count: int) -> Array:
    """Rows (settings, count) that cover the `groups` (groups, size) of columns.

    A row is filled column by column. Each choice maximises the number of open combinations that the
    row can expect to cover if its later columns are random. `weights` is in proportion to that
    chance: a choice triples it for the combinations that agree, and clears it for the others.
    """
    size = groups.shape[1]
    # For each column and each place in a group, the groups that hold the column there.
    members = [
        [(place, np.flatnonzero(groups[:, place] == column)) for place in range(size)]
        for column in range(count)
    ]
    is_open, rows = np.ones((len(groups), *[3] * size), bool), []
    while is_open.any():
        weights, row = is_open.astype(np.float32), np.zeros(count, np.intp)
        for column, memberships in enumerate(members):
            views = [
                (np.moveaxis(weights, place + 1, 1), holders) for place, holders in memberships
            ]
            gains = sum(view[holders].sum(axis=(0, *range(2, size + 1))) for view, holders in views)
            row[column] = choice = np.argmax(gains)
            for view, holders in views:
                view[holders] *= (3 * np.eye(3)[choice]).reshape(3, *[1] * (size - 1))
        is_open &= weights == 0
        rows.append(row)
    return np.array(rows)


def covering_settings(groups: Sequence[tuple[int, ...]], width: int) -> Array:
    """An array (settings, width) of 0, 1 and 2, in which each group has all its combinations."""
    colours, size = _colours(groups, width), max(map(len, groups))
    count = int(colours.max()) + 1
    if count <= size + 1 and size != 2:  # a last column of minus the sum leaves any `size` free
        free = np.array(list(product(range(3), repeat=size)))
        return np.column_stack([free, -free.sum(axis=1) % 3])[:, colours]
    if size == 2:
        return _all_pairs(count)[:, colours]
    # A smaller group is covered by any full-sized one that holds it.
    filled = set()
    for group in groups:
        used = set(colours[list(group)].tolist())
        spare = [colour for colour in range(size) if colour not in used]
        filled.add(tuple(sorted([*used, *spare[: size - len(used)]])))
    return _greedy(np.array(sorted(filled)), count)[:, colours]
