"""The few largest eigenvalues of a large Hermitian matrix, by the block Lanczos method.

The paper's projection sets all but a few dozen of mu's thousands of eigenvalues to zero, and needs
neither their values nor their vectors. The rest are found in the Krylov space that is spanned by
B, mu B, mu^2 B, ... for a random block B of columns. That space is built in single precision, and
one last Rayleigh-Ritz step in double precision gives the values and checks the vectors.

Let the kept vectors Y have the residuals R = mu Y - Y diag(values). They are exact eigenvectors of
a matrix within sqrt(2) |R| of mu, and a projection on a convex set never lengthens a distance. So
the nearest state is off by at most sqrt(2) |R| in the Frobenius norm.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.linalg import qr

from .blas import Array, hermitian_part, matmul
from .spectrum import Spectrum

_BLOCK = 16
# The |R| that is aimed at, and the most that is accepted, as shares of the trace.
_AIM, _MOST_RESIDUAL = 5e-6, 7e-6
# With more values to keep or more blocks to build, the whole spectrum is about as quick.
_MOST_KEPT, _MOST_BLOCKS = 8 * _BLOCK, 120
# A check costs several steps. The next comes when the residual may have fallen enough, by at most
# the second number a step.
_FIRST_CHECK, _BEST_RATE = 10, 2.0
# The first vector that is dropped has only to show its value, which settles as the residual's
# square.
_SHARE_OF_DROPPED = 0.03


class LeadingSpectrum(NamedTuple):
    """A `Spectrum` that has only its largest eigenvalues."""

    values: Array
    vectors: Array

    def factor(self, weights: Array) -> Array:
        """F with F F^dagger = sum_i weights_i |v_i><v_i|."""
        return self.vectors * np.sqrt(weights)


def _residual(columns: Array, kept: int) -> float:
    """|R| for the first columns, and a share of that of the rest."""
    norms = np.linalg.norm(columns, axis=0)
    return float(np.linalg.norm([*norms[:kept], *_SHARE_OF_DROPPED * norms[kept:]]))


def _ritz_vectors(matrix: Array, weigh: Callable[[Array], Array]) -> Array | None:
    """About the eigenvectors that `weigh` keeps, and the next one; None if they are many."""
    dim = len(matrix)
    size = _BLOCK * min(_MOST_BLOCKS, dim // _BLOCK // 2)
    # The basis is held as rows, so that the part of it that is in use is contiguous.
    basis, projected = np.empty((size, dim), "F"), np.zeros((size, size), complex)
    image = np.random.default_rng(0).normal(size=(dim, 2 * _BLOCK)).astype("f").view("F")
    block, next_check = qr(image, mode="economic")[0], _FIRST_CHECK
    for steps, end in enumerate(range(_BLOCK, size + 1, _BLOCK), 1):
        last, known = slice(end - _BLOCK, end), basis[:end]
        basis[last], image = block.T, matmul(matrix, block)
        for _ in range(2):  # the second pass removes what rounding left of the known directions
            overlaps = matmul(known, image.conj()).conj()
            image -= matmul(known.T, overlaps)
            projected[:end, last] += overlaps
        projected[last, : end - _BLOCK] = projected[: end - _BLOCK, last].conj().T
        block, coupling = qr(image, mode="economic", check_finite=False)
        if steps < next_check and end < size:
            continue
        spectrum = Spectrum(hermitian_part(projected[:end, :end]))
        weights = weigh(spectrum.values)
        if (kept := int(np.count_nonzero(weights))) > _MOST_KEPT:
            return None
        coordinates = spectrum.leading_vectors(kept + 1)
        # Only the last block has an image outside the space, so that gives all the residuals.
        excess = _residual(coupling @ coordinates[last], kept) / (_AIM * weights.sum())
        if excess < 1 or end == size:  # the last word is that of double precision
            return matmul(known.T, coordinates.astype("F"))
        next_check = steps + 1 + int(np.log(excess) / np.log(_BEST_RATE))
    return None


def leading_spectrum(matrix: Array, weigh: Callable[[Array], Array]) -> LeadingSpectrum | None:
    """The eigenvalues to which `weigh` gives a weight, and the next one; None if that is unsure.

    `weigh` takes descending values to weights of a fixed sum, of which only the first are not 0.
    """
    total = weigh(np.zeros(1))[0]
    if not 1e-6 < total < 1e6 or np.abs(matrix.diagonal()).max() > 10 * total:
        return None  # single precision could not reach the aim
    with np.errstate(over="ignore", invalid="ignore"):
        rough = matrix.astype("F")
        if not np.abs(matmul(rough, np.ones((len(rough), 1), "F"))).max() < 1e6 * total:
            return None
    if (guess := _ritz_vectors(rough, weigh)) is None:
        return None
    del rough
    vectors = qr(guess.astype(complex), mode="economic")[0]
    images = matmul(matrix, vectors)
    spectrum = Spectrum(hermitian_part(matmul(vectors.conj().T, images)))
    values, rotation = spectrum.values, spectrum.leading_vectors(len(spectrum.values)).copy()
    vectors, kept = matmul(vectors, rotation), int(np.count_nonzero(weigh(values)))
    residual = _residual(matmul(images, rotation) - vectors * values, kept)
    # A block finds at most its own size of an eigenvalue that repeats, so there may be more.
    spreads = values[: 1 - _BLOCK] - values[_BLOCK - 1 :]
    if residual > _MOST_RESIDUAL * total or (spreads < 4 * _MOST_RESIDUAL * total).any():
        return None
    return LeadingSpectrum(values, vectors)
