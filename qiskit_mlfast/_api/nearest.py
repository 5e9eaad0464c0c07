"""The nearest distribution, state and channel in the 2-norm."""

from __future__ import annotations

from math import isqrt
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from qiskit.quantum_info import Choi, DensityMatrix
from qiskit.quantum_info.operators.channel.quantum_channel import QuantumChannel

from .._core import sgs
from .._core.linalg.blas import Array
from .._data.arguments import finite_array, hermitian_matrix
from .._estimators.estimators import nearest_trace_preserving


def nearest_distribution(values: ArrayLike) -> Array:
    r"""Minimise :math:`\sum_i (p_i - v_i)^2` over probability vectors :math:`p`.

    The answer is :math:`\max(v_i + s, 0)` for one shift :math:`s`, which is found in linear time
    after a sort.

    Args:
        values: Real numbers of shape ``(n,)``, with any sum.

    Returns:
        The probabilities, in the order of ``values``.

    Example:
        >>> print(mlf.nearest_distribution([0.7, 0.5, -0.2]).round(2))
        [0.6 0.4 0. ]
    """
    vector = finite_array(values, "values", float)
    if vector.ndim != 1 or not vector.size:
        raise ValueError(f"values must have the shape (n,) with n > 0, not {vector.shape}")
    order = np.argsort(vector)[::-1]
    result = np.empty_like(vector)
    result[order] = sgs.nearest_distribution(vector[order], 1.0)
    return result


def nearest_state(matrix: ArrayLike | DensityMatrix) -> DensityMatrix:
    r"""Minimise :math:`\|\rho - \mu\|_2` over density matrices :math:`\rho`.

    The answer keeps the eigenvectors of :math:`\mu` and takes the distribution nearest to its
    eigenvalues.

    Args:
        matrix: A Hermitian :math:`\mu` of shape ``(d, d)``, with any trace.

    Example:
        >>> print(mlf.nearest_state([[1.1, 0], [0, -0.1]]).data.real.round(2))
        [[1. 0.]
         [0. 0.]]
    """
    dims = matrix.dims() if isinstance(matrix, DensityMatrix) else None
    return DensityMatrix(sgs.nearest_state(hermitian_matrix(matrix, "matrix"), 1.0).matrix, dims)


def nearest_channel(
    choi: ArrayLike | QuantumChannel,
    *,
    input_dims: int | tuple[int, ...] | None = None,
    output_dims: int | tuple[int, ...] | None = None,
) -> Choi:
    r"""Minimise :math:`\|J - M\|_2` over :math:`J \ge 0` with :math:`\mathrm{Tr}_{out} J = I`.

    Args:
        choi: A Qiskit channel, or a Hermitian array :math:`M` of shape ``(d_in * d_out,) * 2`` laid
            out like a ``Choi``.
        input_dims: The input's dimension, or its subsystems'. An array needs this or
            ``output_dims`` when the two sizes differ.
        output_dims: The same for the output.

    Example:
        >>> import numpy as np
        >>> mlf.nearest_channel(np.diag([1.2, -0.1, 0.1, 0.8])).is_cptp()
        np.True_
    """
    if isinstance(choi, QuantumChannel):
        converted = Choi(choi)
        input_dims = input_dims or converted.input_dims()
        output_dims = output_dims or converted.output_dims()
        choi = converted.data
    matrix = hermitian_matrix(choi, "choi")
    input_dim, output_dim = _split_dimension(len(matrix), input_dims, output_dims)
    nearest = nearest_trace_preserving(matrix[None], input_dim)[0]
    return Choi(nearest, input_dims or input_dim, output_dims or output_dim)


def _split_dimension(dim: int, input_dims: Any, output_dims: Any) -> tuple[int, int]:
    inputs, outputs = (int(np.prod(dims)) if dims else 0 for dims in (input_dims, output_dims))
    inputs = inputs or (dim // outputs if outputs else isqrt(dim))
    outputs = outputs or (dim // inputs if input_dims else inputs)
    if inputs < 1 or inputs * outputs != dim:
        raise ValueError(
            f"choi is {dim} x {dim}, which does not split into an input of {inputs} and an output "
            f"of {outputs}; give matching input_dims and output_dims"
        )
    return inputs, outputs
