"""Pauli sums of a complete grid of settings, by matrix products alone.

With the top qubit's setting varying fastest, its setting and its outcome are neighbouring axes
of the counts, and one product turns their six cells into four slots. That leaves the next qubit
in the same place. It takes half the time of transforming and scattering each row.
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
    """(settings, outcomes x slots) -> fewer settings, fewer outcomes and more slots."""
    step = _STEPS[num_qubits]
    runs = len(cells) // 3**num_qubits
    columns = min(cells.shape[1] >> num_qubits, _COLUMNS_AT_ONCE)
    split = cells.reshape(runs, len(step), -1, columns).transpose(0, 2, 3, 1)
    return np.matmul(split, step, order="C").reshape(runs, -1)


def _fold_top(counts: Array, rows: Array, num_qubits: int, map_pieces: Callable = map) -> Array:
    last = 2 - num_qubits % 2
    if num_qubits <= 2:
        return _fold(counts[rows].astype(float, copy=False), last)
    run = 3 ** (num_qubits - last)
    size = run * max(1, _PIECE_CELLS // (run * counts.shape[1]))
    pieces = (rows[start : start + size] for start in range(0, len(rows), size))
    folded = list(map_pieces(lambda piece: _fold_top(counts, piece, num_qubits - last), pieces))
    return _fold(np.concatenate(folded) if len(folded) > 1 else folded[0], last)


def pauli_sums(counts: Array, rows: Array, num_qubits: int) -> Array:
    """The slot sums of counts[rows], where the top qubit's setting varies fastest."""
    if counts.size < _THREADED_CELLS:
        return _fold_top(counts, rows, num_qubits)
    with ThreadPoolExecutor(thread_limit()) as workers:
        return _fold_top(counts, rows, num_qubits, workers.map)
