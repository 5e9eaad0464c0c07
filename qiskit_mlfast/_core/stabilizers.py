"""The group of a stabiliser state, by linear algebra over GF(2) and without its vector.

Paulis are boolean arrays (..., qubits, 2) of each qubit's x and z bits, with qubit 0 first. An
element of the group is a sign times i^|x & z| X^x Z^z (Aaronson and Gottesman, quant-ph/0406196).
"""

from functools import cached_property
from itertools import product

import numpy as np

from .linalg.blas import Array

# The x and z bits of the axes Z, X and Y.
AXIS_BITS = np.array([[False, True], [True, False], [True, True]])
# A setting that measures less than 2^-4 of the group is not worth shots of its own.
_MOST_RANDOM_BITS = 4


def _product_mod_2(left: Array, right: Array) -> Array:
    """The product over GF(2). Single precision is exact for sums of up to 2^24 ones."""
    sums = (left.astype(np.float32) @ right.astype(np.float32)).astype(np.int32)
    return (sums & 1) == 1


def row_reduce(matrix: Array, most: int | None = None) -> tuple[Array, list[int]]:
    """An invertible T for which T @ matrix is in reduced echelon form, and the pivots' columns.

    This is Gauss-Jordan elimination over GF(2) on [matrix | I], with eight columns packed in a
    byte. It stops at `most` pivots.
    """
    count, width = matrix.shape
    rows = np.packbits(np.hstack([matrix, np.eye(count, dtype=bool)]), axis=1)
    pivots: list[int] = []
    for column in range(width):
        rank = len(pivots)
        if rank in (count, most):
            break
        has_one = (rows[:, column // 8] & (128 >> column % 8)) != 0
        if has_one[rank:].any():
            first = rank + int(has_one[rank:].argmax())
            rows[[rank, first]], has_one[first] = rows[[first, rank]], has_one[rank]
            has_one[rank] = False
            rows[has_one] ^= rows[rank]
            pivots.append(column)
    return np.unpackbits(rows, axis=1)[:, width : width + count].astype(bool), pivots


class StabilizerGroup:
    """The products of some generators (generators, qubits, 2), each of which may be negative."""

    def __init__(self, paulis: Array, is_negative: Array) -> None:
        self.paulis, self.is_negative = paulis, is_negative
        self.num_qubits = paulis.shape[1]

    @cached_property
    def _crossings(self) -> Array:
        """For i < j, whether moving the Zs of generator i past the Xs of j gives a minus sign."""
        return np.triu(_product_mod_2(self.paulis[..., 1], self.paulis[..., 0].T), 1)

    def products(self, chosen: Array) -> "StabilizerGroup":
        """For each row of the mask `chosen` (elements, generators), those generators' product.

        Write each generator as i^q X^x Z^z, with q = 2 is_negative + its number of Ys. In a product
        the bits add modulo 2 and the q add, with 2 more for each Z that is moved past an X.
        """
        flat = _product_mod_2(chosen, self.paulis.reshape(len(self.paulis), -1))
        paulis = flat.reshape(len(chosen), self.num_qubits, 2)
        powers_of_i = (2 * self.is_negative + self.paulis.all(axis=2).sum(axis=1)) % 4
        crossings = (_product_mod_2(chosen, self._crossings) & chosen).sum(axis=1)
        total_power = (chosen * powers_of_i.astype(np.uint8)).sum(
            axis=1, dtype=np.int64
        ) + 2 * crossings
        return StabilizerGroup(paulis, (total_power - paulis.all(axis=2).sum(axis=1)) % 4 == 2)

    def on_qubits(self, kept: list[int]) -> "StabilizerGroup":
        """The elements that act on the `kept` qubits alone, with generators in a canonical form.

        Those qubits' state is pure just if there is a generator for each.
        """
        others = sorted({*range(self.num_qubits)} - {*kept})
        change, pivots = row_reduce(self.paulis[:, others + kept].reshape(len(self.paulis), -1))
        inside = self.products(change[np.array(pivots) >= 2 * len(others)])
        return StabilizerGroup(inside.paulis[:, kept], inside.is_negative)

    def expectations(self, paulis: Array) -> Array:
        """<P> for Paulis (count, qubits, 2): the sign of one that is in the group, and else 0.

        The generators must be canonical, as `on_qubits` leaves them. A Pauli's bits in their pivot
        columns then name the only product that it can be.
        """
        pivots = self.paulis.reshape(len(self.paulis), -1).argmax(axis=1)
        found = self.products(paulis.reshape(len(paulis), -1)[:, pivots])
        return (found.paulis == paulis).all(axis=(1, 2)) * (1.0 - 2 * found.is_negative)

    def flips(self, axes: Array) -> Array:
        """Which outcome bits each generator flips in a setting: (generators, qubits).

        It flips a qubit's bit where it anticommutes with the axis, which is 0, 1, 2 for Z, X, Y.
        """
        bits = AXIS_BITS[axes]
        return (self.paulis[..., 0] & bits[:, 1]) ^ (self.paulis[..., 1] & bits[:, 0])

    def possible_outcomes(self, axes: Array) -> Array | None:
        """The outcomes (2^k, qubits) that the state gives in a setting, or None if they are many.

        The setting then measures the share 2^-k of the group: the elements that flip no bit. The
        outcomes are any one of them, plus the span of the generators' flips.
        """
        flips = self.flips(axes)
        change, pivots = row_reduce(flips, _MOST_RANDOM_BITS + 1)
        if (rank := len(pivots)) > _MOST_RANDOM_BITS:
            return None
        one_outcome = np.zeros(self.num_qubits, bool)
        if rank < len(change):  # each measured element fixes the parity of the bits under it
            measured = self.products(change[rank:])
            solving, columns = row_reduce(measured.paulis[..., 0] | measured.paulis[..., 1])
            one_outcome[columns] = _product_mod_2(solving, measured.is_negative)
        return one_outcome ^ _product_mod_2(
            _product_mod_2(all_bit_strings(rank), change[:rank]), flips
        )

    def richest_setting(self) -> tuple[Array, Array] | None:
        """The axes that measure the largest share of the group, if large, and their outcomes.

        Short generators vote for each qubit's axis. Those of a GHZ state in any local basis settle
        all the qubits but one or two, whose axes are tried in turn.
        """
        lengths = self.paulis.any(axis=2).sum(axis=1)
        votes = np.array([lengths**-2.0 @ (self.paulis == bits).all(axis=2) for bits in AXIS_BITS])
        candidates = [np.full(self.num_qubits, axis) for axis in range(3)]
        unsure = np.argsort(votes.max(axis=0), kind="stable")[:2]
        for choice in product(range(3), repeat=len(unsure)):
            axes = votes.argmax(axis=0)
            axes[unsure] = choice
            candidates.append(axes)
        ranks = [len(row_reduce(self.flips(each), _MOST_RANDOM_BITS + 1)[1]) for each in candidates]
        best = candidates[int(np.argmin(ranks))]
        outcomes = self.possible_outcomes(best)
        return None if outcomes is None else (best, outcomes)


def all_bit_strings(width: int) -> Array:
    """(2^width, width), with the lowest bit first."""
    return ((np.arange(2**width)[:, None] >> np.arange(width)) & 1) == 1
