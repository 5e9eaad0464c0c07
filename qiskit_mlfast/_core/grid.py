"""Pauli sums of a complete grid of settings, by matrix products alone.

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

from .linalg.blas import Array
from .linalg.threads import thread_limit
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
    step = _STEPS[num_qubits]
    runs = len(cells) // 3**num_qubits
    columns = min(cells.shape[1] >> num_qubits, _COLUMNS_AT_ONCE)
    split = cells.reshape(runs, len(step), -1, columns).transpose(0, 2, 3, 1)
    return np.matmul(split, step, order="C").reshape(runs, -1)


def _fold_top(counts: Array, rows: Array, num_qubits: int, map_pieces: Callable = map) -> Array:
    """Fold so many top qubits of counts[rows]: all but the last step in pieces, then that step.

    `map_pieces` may hand the pieces to threads.
    """
    last_step = 2 - num_qubits % 2
    if num_qubits <= 2:
        return _fold(counts[rows].astype(float, copy=False), last_step)
    rows_together = 3 ** (num_qubits - last_step)
    size = rows_together * max(1, _PIECE_CELLS // (rows_together * counts.shape[1]))
    pieces = (rows[start : start + size] for start in range(0, len(rows), size))
    folded = list(
        map_pieces(lambda piece: _fold_top(counts, piece, num_qubits - last_step), pieces)
    )
    return _fold(np.concatenate(folded) if len(folded) > 1 else folded[0], last_step)


def pauli_sums(counts: Array, rows: Array, num_qubits: int) -> Array:
    """For each Pauli, the sum of its sign over the shots of counts[rows] that measure it.

    `rows` lists one or more whole grids of 3^n settings, with the top qubit's setting varying
    fastest. The result is (grids, 4^n), in the order of a pooled scheme's means.
    """
    if counts.size < _THREADED_CELLS:
        return _fold_top(counts, rows, num_qubits)
    with ThreadPoolExecutor(thread_limit()) as workers:
        return _fold_top(counts, rows, num_qubits, workers.map)
