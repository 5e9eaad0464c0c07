"""Tell a qubit that started in 1 from a misread 0.

A calibration prepares 0 or 1 by doing nothing or an X. If the qubit starts in 1 with the chance e,
it measures M = A P, with the readout's own assignment matrix A and P = [[1 - e, e], [e, 1 - e]].
Below, `ones` (qubits, prepared) is M[1], and `twice` is how often two measurements both give 1.
"""

from functools import reduce

import numpy as np

from ..._core.linalg.blas import Array

# Each round gains a factor of about twice the readout error.
_ITERATIONS = 20


def without_excitation(matrices: Array, excited: Array) -> Array:
    """A = M P^-1. Noise may leave an entry just below zero, and clipping it would bias the fit."""
    inverses = np.linalg.inv([[[1 - e, e], [e, 1 - e]] for e in excited])
    return matrices @ (inverses if matrices.shape[-1] == 2 else reduce(np.kron, inverses[::-1]))


def _true_ones(ones: Array, excited: Array) -> Array:
    """A[1] for each qubit: the chance of reading 1 from a true 0, and from a true 1."""
    excited = excited[:, None]
    return (ones - excited * ones.sum(axis=1, keepdims=True)) / (1 - 2 * excited)


def excited_from_repeats(ones: Array, twice: Array) -> Array:
    """Solve twice_0 = (1 - e) u^2 + e Q and twice_1 = e u^2 + (1 - e) Q for e.

    A true 0 gives two ones only by two misreadings, each of the chance u = A[1, 0]. What a true 1
    gives, Q, is measured rather than modelled, so a decay during the first measurement drops out.
    """
    excited = np.zeros(len(ones))
    for _ in range(_ITERATIONS):
        by_chance = _true_ones(ones, np.minimum(excited, 0.45))[:, 0] ** 2
        excited = (twice[:, 0] - by_chance) / np.maximum(twice.sum(axis=1) - 2 * by_chance, 1e-12)
    return excited


def scatter_of_repeats(ones: Array, twice: Array, shots: Array) -> Array:
    """Assignment matrices whose columns, at these shots, scatter as the estimate of A does.

    The delta method runs over both circuits' three results: 0 first, 1 then 0, and 1 twice. A's two
    columns are nearly independent, and the size of what covariance remains is added to each. A
    column with the variance v is then given the error rate p <= 1/2 that solves p (1 - p) / shots =
    v.
    """

    def estimate(point: Array) -> Array:
        return _true_ones(point[0], excited_from_repeats(point[0], point[1]))

    point, step = np.array([ones, twice]), 1e-6
    covariance = np.zeros((len(ones), 2, 2))
    for prepared in (0, 1):
        moves = np.eye(2)[:, :, None, None] * np.eye(2)[prepared] * step
        slopes = np.stack([(estimate(point + move) - estimate(point)) / step for move in moves], -1)
        first, both = point[:, :, prepared]
        means = np.array([first, both])
        moments = np.array([[first, both], [both, both]]) - means[:, None] * means
        noise = moments.transpose(2, 0, 1) / shots[:, prepared, None, None]
        covariance += slopes @ noise @ slopes.swapaxes(1, 2)
    variances = np.abs(covariance).sum(axis=2)
    errors = 0.5 - np.sqrt(np.maximum(0.25 - variances * shots, 0))
    from_0, from_1 = errors.T
    return np.array([[1 - from_0, from_1], [from_0, 1 - from_1]]).transpose(2, 0, 1)
