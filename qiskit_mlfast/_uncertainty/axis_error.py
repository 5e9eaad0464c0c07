"""What measurement axes that are slightly off may add to a figure. No data can show that.

Let each axis of each qubit be tilted at random, by the root-mean-square angle t. Tilting the axis
i towards j by a small angle e turns the term m_i into m_i + e m_j, and shortens it by e^2 / 2. A
figure sum_P o_P m_P therefore moves by e K_ij - e^2 K_ii / 2, where K_ij is the sum of o_iQ m_jQ
over the Paulis Q of the other qubits. So the tilts add t^2 / 2 times the sum of the squared K_ij,
for i other than j, to its variance, and shift it by t^2 / 2 tr K. A gate's inputs count as qubits.
"""

from numbers import Real

import numpy as np

from .._core.linalg.blas import Array
from .._core.terms import subsystems, terms_of

# Beyond this angle the expansion fails, and the number was probably meant in degrees.
_LARGEST_ANGLE = 0.5


def checked_axis_error(angle: object) -> float:
    if angle is None:
        return 0.0
    if (
        isinstance(angle, bool)
        or not isinstance(angle, Real)
        or not 0 <= float(angle) <= _LARGEST_ANGLE
    ):
        raise ValueError(
            f"axis_error must be an angle in radians, from 0 to {_LARGEST_ANGLE}, not {angle!r}; "
            "one degree is 0.0175"
        )
    return float(angle)


def tilt_effects(observables: Array, matrices: Array, angle: float) -> tuple[Array, Array]:
    """The variance and the shift of Tr(O M), for each of a stack of O and M (fits, d, d)."""
    count, dim = len(matrices), matrices.shape[-1]
    weights, terms = (terms_of(each, subsystems(dim)) for each in (observables / dim, matrices))
    variances, shifts = np.zeros((2, count))
    for qubit in range(dim.bit_length() - 1):
        left, right = (each.reshape(count, -1, 4, 4**qubit)[:, :, 1:] for each in (weights, terms))
        couplings = np.einsum("gaib,gajb->gij", left, right, optimize=dim > 16)
        variances += (couplings**2 * (1 - np.eye(3))).sum(axis=(1, 2))
        shifts += np.einsum("gii->g", couplings)
    return angle**2 / 2 * variances, angle**2 / 2 * np.abs(shifts)


def with_axis_error(
    variances: Array, observables: Array, matrices: Array, angle: float, bars: float
) -> Array:
    """The variances whose normal intervals of so many `bars` hold the tilts and their shift too."""
    if not angle:
        return variances
    added, shifts = tilt_effects(observables, matrices, angle)
    return (np.sqrt(variances + added) + shifts / bars) ** 2
