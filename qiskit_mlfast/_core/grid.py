"""Pauli sums of a complete grid of settings, or of a part of one, by matrix products alone.

For one qubit, the matrix `PAULI_SIGNS` turns the six counts (setting, outcome) into four sums over
shots: the identity's and one for each setting. For n qubits the map is its n-th Kronecker power,
from 6^n counts to 4^n sums. Applying it to one or two qubits is called a fold here.

With the top qubit's setting varying fastest, its setting and its outcome are neighbouring axes of
the counts, so a fold is one product. That leaves the next qubit in the same place. The whole takes
half the time of transforming each row and scattering it into the sums.
"""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor

import numpy as np

from .kron import outer_sum, walsh_hadamard
from .linalg.blas import Array
from .linalg.threads import one_thread, thread_limit
from .scheme import PAULI_SIGNS

_SIGNS = PAULI_SIGNS.reshape(3, 2, 4)
# Qubits go two at a time, the upper one's setting last and its outcome first.
_STEPS = {1: PAULI_SIGNS, 2: np.einsum("aip,bjq->baijpq", _SIGNS, _SIGNS).reshape(36, 16)}
# The counts taken in one piece fit a 1 MB cache.
_PIECE_CELLS = 2**17
# Products of this many columns are too small for BLAS to start threads of its own.
_COLUMNS_AT_ONCE = 256
# Below this many counts, starting threads costs more than it saves.
_THREADED_CELLS = 2**22


def _fold(cells: Array, num_qubits: int) -> Array:
    """Fold the top k = 1 or 2 qubits: (settings, columns) -> (settings / 3^k, columns 2^k).

    A column is an outcome of the qubits that are left, with a Pauli of those already folded.
    """
    step = _STEPS[num_qubits].astype(cells.dtype, copy=False)
    runs = len(cells) // 3**num_qubits
    columns = min(cells.shape[1] >> num_qubits, _COLUMNS_AT_ONCE)
    split = cells.reshape(runs, len(step), -1, columns).transpose(0, 2, 3, 1)
    return np.matmul(split, step, order="C").reshape(runs, -1)


def _fold_top(
    counts: Array, rows: Array | range, num_qubits: int, precision: type, map_pieces: Callable = map
) -> Array:
    """Fold so many top qubits of counts[rows]: all but the last step in pieces, then that step.

    `map_pieces` may hand the pieces to threads.
    """
    last_step = 2 - num_qubits % 2
    if num_qubits <= 2:
        cells = counts[rows.start : rows.stop] if isinstance(rows, range) else counts[rows]
        return _fold(np.ascontiguousarray(cells, precision).reshape(len(rows), -1), last_step)
    rows_together = 3 ** (num_qubits - last_step)
    size = rows_together * max(1, _PIECE_CELLS // (rows_together * counts[0].size))
    pieces = (rows[start : start + size] for start in range(0, len(rows), size))
    folded = list(
        map_pieces(
            lambda piece: _fold_top(counts, piece, num_qubits - last_step, precision), pieces
        )
    )
    return _fold(np.concatenate(folded) if len(folded) > 1 else folded[0], last_step)


def pauli_sums(
    counts: Array, rows: Array | range, num_qubits: int, precision: type = float
) -> Array:
    """For each Pauli, the sum of its sign over the shots of counts[rows] that measure it.

    `rows` lists one or more whole grids of 3^n settings, with the top qubit's setting varying
    fastest. The result is (grids, 4^n), in the order of a pooled scheme's means. If the counts have
    more qubits, the top n are folded, and each outcome of the others has its 4^n sums.
    """
    if counts.size < _THREADED_CELLS:
        return _fold_top(counts, rows, num_qubits, precision)
    with ThreadPoolExecutor(thread_limit()) as workers:
        return _fold_top(counts, rows, num_qubits, precision, workers.map)


class Subgrid:
    """The counts of the 3^6 settings that differ only on six qubits at one end, until all are in.

    Folding them together leaves 4^6 sums of every 6^6 counts. So the slow part, which is to
    transform the other qubits' outcomes and scatter them over all the sums, shrinks elevenfold.
    Settings that are listed in order fill one subgrid after the other.
    """

    QUBITS, SETTINGS = 6, 3**6

    def __init__(self, width: int, is_low: bool, precision: type) -> None:
        """An empty one, in which the lowest qubits vary, or else the highest."""
        self.is_low, self.precision = is_low, precision
        self._varied, self._fixed = self.columns(width, is_low)
        self._counts: Array = np.empty((self.SETTINGS, 2**width), precision)
        self._is_filled = np.zeros(self.SETTINGS, bool)
        self._axes = np.zeros(width - self.QUBITS, np.intp)  # those of the qubits that are fixed

    @classmethod
    def columns(cls, width: int, is_low: bool) -> tuple[slice, slice]:
        """Those of a setting that vary within a subgrid, and the others."""
        if is_low:
            return slice(width - cls.QUBITS, width), slice(width - cls.QUBITS)
        return slice(cls.QUBITS), slice(cls.QUBITS, width)

    def put(self, settings: Array, counts: Array, sums: Array) -> Array | None:
        """Take rows that share a subgrid, and give the sum of each one's squared counts.

        Any rows of an earlier subgrid are first added to `sums`. If a setting repeats among the
        new rows, none is taken, and the answer is None.
        """
        places = settings[:, self._varied] @ 3 ** np.arange(self.QUBITS)
        if np.bincount(places).max() > 1:
            return None
        if (settings[0, self._fixed] != self._axes).any() or self._is_filled[places].any():
            self.empty_into(sums)
        self._axes[:], self._is_filled[places] = settings[0, self._fixed], True
        squares, step = np.empty(len(places)), max(1, _PIECE_CELLS // counts.shape[1])
        for rows in (slice(start, start + step) for start in range(0, len(places), step)):
            piece: Array = counts[rows].astype(self.precision, copy=False)
            self._counts[places[rows]], squares[rows] = piece, np.vecdot(piece, piece)
        return squares

    def empty_into(self, sums: Array) -> None:
        """Add its Pauli sums to those (4^n,) of all the settings."""
        if not self._is_filled.any():
            return
        cells, paulis = self._counts, 4**self.QUBITS
        cells[~self._is_filled], self._is_filled[:] = 0, False
        if self.is_low:  # the folds take the top qubits, so the low ones are moved there
            cells = cells.reshape(self.SETTINGS, -1, 2**self.QUBITS).swapaxes(1, 2)
        folded = pauli_sums(cells, range(self.SETTINGS), self.QUBITS, self.precision)
        with one_thread():
            by_mask = walsh_hadamard(folded, paulis).reshape(-1, paulis)
        # Each of the other qubits has the identity in a sum, or else the Pauli of its one axis.
        digits = (1 + self._axes) * 4 ** np.arange(len(self._axes))[::-1]
        others = outer_sum([np.array([0, digit]) for digit in digits])
        if self.is_low:
            for row, added in zip(others, by_mask, strict=True):
                sums[row * paulis : (row + 1) * paulis] += added
        else:
            sums.reshape(paulis, -1)[:, others] += by_mask.T
