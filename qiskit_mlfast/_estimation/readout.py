"""Put a readout calibration inside the measurement model."""

from typing import Any

import numpy as np

from .._data.arguments import finite_array
from .._numerics.blas import Array
from .._numerics.scheme import Scheme, make_scheme
from .._numerics.sites import with_readout
from .._reporting import warn


def scheme_with_readout(scheme: Scheme, readout: Any, qubits: tuple[int, ...] | None) -> Scheme:
    """The scheme as read through `readout`; `qubits` are the measured ones, if known."""
    if readout is None:
        return scheme
    count = len(scheme.measured)
    if hasattr(readout, "assignment_matrix"):
        readout = _mitigator_matrices(readout, count, qubits)
    matrices = finite_array(readout, "readout", float)
    if matrices.shape != (count, 2, 2):
        raise ValueError(
            f"readout must list a 2 x 2 matrix for each of the {count} measured qubits, "
            f"but has the shape {matrices.shape}"
        )
    for qubit, matrix in enumerate(matrices):
        _check_assignment(matrix, qubit)
    matrices /= matrices.sum(axis=1, keepdims=True)
    measured = tuple(map(with_readout, scheme.measured, matrices[::-1]))
    return make_scheme(scheme.prepared, measured)


def _check_assignment(matrix: Array, qubit: int) -> None:
    if matrix.min() < 0 or not np.allclose(matrix.sum(axis=0), 1, rtol=0, atol=1e-6):
        raise ValueError(
            f"readout[{qubit}] must be A[read, true], with columns of probabilities that sum to 1, "
            f"not {matrix.tolist()}; is it transposed?"
        )
    contrast = matrix[0, 0] - matrix[0, 1]
    if abs(contrast) < 1e-6:
        raise ValueError(f"readout[{qubit}] is singular: it reads 0 and 1 alike; calibrate again")
    if contrast < 0:
        warn(f"readout[{qubit}] is wrong more often than right; are its rows swapped?")


def _mitigator_matrices(mitigator: Any, count: int, qubits: tuple[int, ...] | None) -> list[Array]:
    if not any(cls.__name__ == "LocalReadoutMitigator" for cls in type(mitigator).__mro__):
        raise ValueError(
            f"readout must be a LocalReadoutMitigator, not a {type(mitigator).__name__}"
        )
    calibrated = tuple(mitigator.qubits)
    if qubits is None or not set(qubits) <= set(calibrated):
        unnumbered = calibrated == tuple(range(count))
        if len(calibrated) != count or not (qubits is None or unnumbered):
            raise ValueError(
                f"readout calibrates the qubits {calibrated}, but the data is of "
                f"{qubits or f'{count} qubits'}; calibrate those, or pass a list of matrices"
            )
        qubits = calibrated
    return [mitigator.assignment_matrix([qubit]) for qubit in qubits]
