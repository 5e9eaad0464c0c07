"""The counts and the paper's estimates of many small groups of qubits at once.

A Pauli setting of all the qubits is also a setting of each group, so each shot counts for every
group. For a stack of groups of k qubits, the steps are

    shots -> counts (groups, 3^k, 2^k)            `group_counts`
          -> Pauli averages m (groups, 4^k)       `pauli_means`
          -> mu = sum_i m_i D_i (groups, d, d)    `sgs.linear_estimate` with `GroupDuals`
          -> the nearest states (groups, d, d)    `nearest_states`

Here d = 2^k. The first qubit of a group is the lowest digit of its settings and of its outcomes.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from . import sgs
from .kron import PAULIS, KronMap, ProductOperators
from .linalg.blas import Array
from .pooling import row_blocks
from .scheme import PAULI_SIGNS

_BITS_AT_ONCE = 2**22

# Bits (rows, qubits), and how often each row occurred if not once.
Record = tuple[Array, Array | None]


def _pair_counts(shots: Sequence[Record], settings: Array, pairs: Array) -> Array:
    """Counts (9 x pairs, 4), given the `settings` (records, pairs) of the `pairs` (2, pairs).

    For a record's bits B (shots, qubits), (B^T B)_ij counts the shots in which both i and j read 1,
    and the diagonal counts the ones of each qubit. So one product gives n_11 for every pair. With
    the N shots and the ones n_low and n_high of the pair's two qubits, the four outcomes have

        N - n_low - n_high + n_11,   n_low - n_11,   n_high - n_11,   n_11.
    """
    joint, low, high, total = sums = np.empty((4, *settings.shape))
    for record, (bits, weights) in enumerate(shots):
        total[record] = count = len(bits) if weights is None else weights.sum()
        ones = bits.astype(np.float32 if count < 2**24 else float)
        both = ones.T @ (ones if weights is None else ones * weights[:, None].astype(ones.dtype))
        joint[record] = both.take(pairs[0] * len(both) + pairs[1])
        low[record], high[record] = both.diagonal().take(pairs)
    cells = (settings + 9 * np.arange(pairs.shape[1])).ravel()
    joint, low, high, total = (np.bincount(cells, s.ravel(), 9 * pairs.shape[1]) for s in sums)
    return np.column_stack([(total - low) - (high - joint), low - joint, high - joint, joint])


def _tally(bits: Array, weights: Array | None, groups: Array) -> Array:
    """One record's counts (groups, 2^k) of the outcomes of these `groups` (groups, k)."""
    size, by_qubit, parts = 2 ** groups.shape[1], np.ascontiguousarray(bits.T), []
    for rows in row_blocks(len(groups), len(bits), _BITS_AT_ONCE):
        count = len(groups[rows])
        cells = np.arange(count)[:, None] * size
        for place, qubits in enumerate(groups[rows].T):
            cells = cells + (by_qubit[qubits] << place)
        repeated = None if weights is None else np.tile(weights, count)
        parts.append(np.bincount(cells.ravel(), repeated, count * size).reshape(count, size))
    return np.vstack(parts)


def group_counts(shots: Sequence[Record], axes: Array, groups: Array) -> Array:
    """Counts (groups, settings, outcomes), in the order of a scheme of that many qubits.

    `axes` has each record's axis for each qubit. Qubit 0 is first, there and in the bits. The
    groups are of one size, which is at most 8.
    """
    count, size = groups.shape
    counts = np.zeros((count * 3**size, 2**size))
    for part in row_blocks(len(shots), count, _BITS_AT_ONCE):
        settings: Array = np.sum([axes[part].take(q, 1) * 3**k for k, q in enumerate(groups.T)], 0)
        if size == 2 and 8 * count > axes.shape[1]:
            counts += _pair_counts(shots[part], settings, groups.T.copy())
        else:
            rows_of_records = settings + np.arange(count) * 3**size
            for record, rows in zip(shots[part], rows_of_records, strict=True):
                counts[rows] += _tally(*record, groups)
    return counts.reshape(count, 3**size, -1)


def pauli_means(counts: Array) -> tuple[Array, Array]:
    """Each group's average of each Pauli, and the shots behind it, both (groups, 4^k).

    The average of P is the sum of its signs over the shots of all the settings that measure it,
    divided by the number of those shots. Every setting of `counts` (groups, 3^k, 2^k) needs a shot.
    """
    sums, shots = pauli_totals(counts)
    return sums / shots, shots


def pauli_totals(counts: Array) -> tuple[Array, Array]:
    """The two sums whose quotient is `pauli_means`."""
    count, size = len(counts), counts.shape[2].bit_length() - 1
    paired = [axis for qubit in range(1, size + 1) for axis in (qubit, qubit + size)]
    cells = counts.reshape(count, *[3] * size, *[2] * size).transpose(0, *paired).reshape(count, -1)
    sums, shots = (KronMap([s.T] * size).apply(cells) for s in (PAULI_SIGNS, abs(PAULI_SIGNS)))
    return sums, shots


def qubit_duals(matrices: Array) -> Array:
    """The four duals (..., 4, 2, 2) of qubits that are read through these assignment matrices.

    A readout turns <sigma> into the mean m = a + b <sigma>. So the identity's dual is
    (I - (a / b) (X + Y + Z)) / 2, and that of an axis is sigma / (2 b).
    """
    of_0, of_1 = np.moveaxis(matrices[..., 0, :] - matrices[..., 1, :], -1, 0)[
        ..., None, None, None
    ]
    offset, gain = (of_0 + of_1) / 2, (of_0 - of_1) / 2
    halves = PAULIS[[0, 3, 1, 2]] / 2  # in the order of the settings Z, X and Y
    axes = halves[1:] / gain
    return np.concatenate([halves[0] - offset * axes.sum(axis=-3, keepdims=True), axes], axis=-3)


class GroupDuals(NamedTuple):
    """The paper's duals for a stack of groups, in which each qubit may have its own readout."""

    by_qubit: Array  # (groups, qubits, 4, 2, 2), with qubit 0 first

    def combine(self, weights: Array) -> Array:
        """For each group, sum_k weights_k D_k, where D_k is a product of its qubits' duals."""
        duals, (count, size) = self.by_qubit, self.by_qubit.shape[:2]
        if (duals == duals[0, 0]).all():
            return ProductOperators([duals[0, 0]] * size).combine(weights)
        matrices = weights.reshape(count, -1, 1, 1)
        for qubit in range(size):
            split, dim = matrices.reshape(count, -1, 4, matrices[0, 0].size), 2**qubit
            products = duals[:, None, qubit].reshape(count, 1, 4, 4).swapaxes(2, 3) @ split
            matrices = products.reshape(count, -1, 2, 2, dim, dim).swapaxes(3, 4)
            matrices = matrices.reshape(count, -1, 2 * dim, 2 * dim)
        return matrices[:, 0]


def _are_positive(matrices: Array) -> Array:
    """Whether each Hermitian matrix is clearly positive, with all its pivots above 1e-6.

    Gauss's elimination runs on all at once, which for a pair is ten times quicker than `eigh`.
    """
    rest, positive = matrices.transpose(1, 2, 0), np.ones(len(matrices), bool)
    while len(rest):
        positive &= rest[0, 0].real > 1e-6
        pivots = np.where(positive, rest[0, 0].real, np.inf)
        rest = rest[1:, 1:] - rest[1:, :1] * (rest[:1, 1:] / pivots)
    return positive


def nearest_states(matrices: Array) -> Array:
    """The paper's estimate for a stack of matrices of trace 1, most of which may be states."""
    nearest, moved = matrices.copy(), ~_are_positive(matrices)
    nearest[moved] = sgs.nearest_state(matrices[moved], 1.0).matrix
    return nearest
