"""The estimate of Smolin, Gambetta and Smith, "Maximum Likelihood, Minimum Effort".

Phys. Rev. Lett. 108, 070502 (2012), arXiv:1106.5458. The steps below are numbered as in its section
"Fast algorithm for Subproblem 1".

Let m_i be the measured average of the observable sigma_i, where Tr(sigma_i sigma_j) = d delta_ij,
as holds for the Paulis. If each average has Gaussian noise of one variance, the likeliest state rho
minimises sum_i (m_i - Tr sigma_i rho)^2. That sum is d Tr (mu - rho)^2, with

    mu = sum_i m_i sigma_i / d.

This mu has trace 1, but noise may give it negative eigenvalues. The nearest state has the same
eigenvectors, and its eigenvalues are the probabilities nearest to mu's. So the whole fit is

    rho = nearest_state(linear_estimate(averages, duals)).matrix

Both functions take a stack of problems too, such as all the pairs of a device's qubits.
"""

from functools import partial
from itertools import accumulate
from typing import Any, NamedTuple, Protocol

import numpy as np

from .linalg.blas import Array, gram
from .linalg.lanczos import LeadingSpectrum, leading_spectrum
from .linalg.spectrum import Spectra, Spectrum

# Up to this many eigenvalues, a Python loop beats the overhead of five NumPy calls.
_PYTHON_LOOP_VALUES = 16
# From 11 qubits on, it pays to find only the eigenvalues that will stay above zero.
_LEAST_PARTIAL_DIM = 2**11


class Duals(Protocol):
    """The operators D_i with rho = sum_i Tr(sigma_i rho) D_i. In the paper, D_i = sigma_i / d.

    Other duals undo a readout error, or serve observables that are not orthogonal.
    """

    def combine(self, weights: Array) -> Array:
        """sum_i weights_i D_i for each row of weights: (rows, observables) -> (rows, d, d)."""


class Projection(NamedTuple):
    """The state nearest to mu, with its eigenvalues and mu's, each largest first.

    Of a large mu, `raw_values` may hold only the leading ones.
    """

    matrix: Array
    values: Array
    raw_values: Array


def linear_estimate(averages: Array, duals: Duals) -> Array:
    """mu = sum_i m_i D_i, for each row of averages m_i: (rows, observables) -> (rows, d, d)."""
    return duals.combine(averages)


def nearest_state(mu: Array, trace: float | None = None) -> Projection:
    """The positive matrix of this trace that is nearest to mu in the 2-norm.

    One matrix (d, d) keeps its own trace by default. A stack (matrices, d, d) needs `trace`.
    """
    # Step 1: mu's eigenvalues mu_i, from the largest to the smallest.
    trace = mu.trace().real if trace is None else trace
    spectrum = _spectrum(mu, trace)
    mu_i = spectrum.values
    # Steps 2 to 4: the nearest eigenvalues lambda_i that are not negative.
    lambda_i = nearest_distribution(mu_i, trace)
    # Step 5: rho = sum_i lambda_i |mu_i><mu_i|, for which only some eigenvectors are needed.
    factor = spectrum.factor(lambda_i)
    del spectrum  # it takes as much memory as the result
    if mu_i.shape[-1] < mu.shape[-1]:
        lambda_i = np.pad(lambda_i, (0, len(mu) - len(mu_i)))
    return Projection(gram(factor), lambda_i, mu_i)


def _spectrum(mu: Array, trace: float) -> Spectrum | Spectra | LeadingSpectrum:
    """The quickest way to the eigenvalues that matter, of one matrix or of a stack."""
    if mu.ndim > 2:
        return Spectra(mu)
    if len(mu) < _LEAST_PARTIAL_DIM:
        return Spectrum(mu)
    return leading_spectrum(mu, partial(nearest_distribution, total=trace)) or Spectrum(mu)


def nearest_distribution(mu_i: Array, total: float) -> Array:
    """lambda_i = max(mu_i + shift, 0), which sums to `total`, for mu_i in descending order."""
    # Measuring from the largest value keeps `total` from being rounded away beside huge ones.
    relative = mu_i - mu_i[..., :1]
    return np.maximum(relative + common_shift(relative, total), 0.0)


def common_shift(mu_i: Array, total: float) -> Any:
    """The paper's a / i, which is added to each of the i eigenvalues that stay above zero.

    The paper walks up from the smallest eigenvalue. It sets each to zero and adds it to an
    accumulator a, until mu_i + a / i is no longer negative. At that point
    a = total - (mu_1 + ... + mu_i). The quotient a / i falls for as long as the walk goes on, and
    would rise beyond its end, so the walk finds the least of these quotients.
    """
    count = mu_i.shape[-1]
    if mu_i.ndim == 1 and count <= _PYTHON_LOOP_VALUES:
        return min([(total - kept) / i for i, kept in enumerate(accumulate(mu_i.tolist()), 1)])
    quotients = (total - mu_i.cumsum(-1)) / np.arange(1, count + 1)
    return quotients.min(-1, keepdims=mu_i.ndim > 1)
