"""What a method makes of the data: a matrix, or the factor of a state of low rank.

Both stand behind `Estimate`. Conditional tomography fits several components at once, and so the
matrices come in lists, with one block for each. Every other fit has a single block.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Protocol

import numpy as np

from .._core.linalg.blas import Array, gram, inner, matmul
from .._core.linalg.spectrum import Spectrum
from .._core.sgs import Projection
from .._data.limits import require_fittable, require_memory
from .._reporting import warn

# A fit has converged when its gap is under one log-likelihood unit.
CONVERGED_GAP = 1.0
# The bias of a projection matters beyond this size, and this share of the infidelity that is left.
_LEAST_BIAS, _SHARE_OF_INFIDELITY = 0.002, 0.25


class Stopping(NamedTuple):
    """When a likelihood fit ends: once its gap is under `tolerance`, in log-likelihood units.

    Without `certify` it also ends once its steps gain next to nothing, which comes far sooner.
    """

    tolerance: float = CONVERGED_GAP
    certify: bool = True

    @property
    def least_gain(self) -> float:
        return 0.0 if self.certify else self.tolerance

    def shared(self, fits: int) -> "Stopping":
        """For each of several fits whose gaps add up."""
        return self._replace(tolerance=self.tolerance / fits)


PROVEN, SETTLED = Stopping(), Stopping(certify=False)


class Estimate(Protocol):
    """A fitted density or Choi matrix M, and the linear estimate mu of the same data."""

    method: str
    gap: float  # a proven bound on the log-likelihood that is still to gain
    settled: bool  # whether a search that needed no proof met its stopping rule

    @property
    def blocks(self) -> list[Array]:
        """M, as a (d, d) matrix for each component."""

    @property
    def linear(self) -> Array:
        """mu, of shape (components, d, d)."""

    @property
    def values(self) -> list[Array]:
        """The eigenvalues of each block of M, largest first."""

    @property
    def raw_values(self) -> list[Array]:
        """The eigenvalues of each block of mu, largest first."""

    @property
    def projections(self) -> list[Projection] | None:
        """The paper's step for each block, if that is how M was made."""

    @property
    def factor(self) -> Array | None:
        """The (d, rank) array F in M = F F^dagger + white I / d; None for a dense estimate."""

    @property
    def white(self) -> float:
        """The weight of the white noise beside the `factor`; 0 for a dense estimate."""

    @property
    def rank(self) -> int | None:
        """The number of columns of the `factor`; None for a dense estimate."""

    @property
    def converged(self) -> bool:
        """Whether it has `settled`, or the gap is under `CONVERGED_GAP`."""

    def overlap(self, vectors: Array) -> Array:
        """V^dagger M V for the first block: (d, k) -> (k, k)."""

    def state(self) -> dict[str, Array | float]:
        """The numbers that a pickle holds beside the method and how the search ended."""

    def warn_unless_converged(self) -> None:
        """Warn if the search stopped short of an optimum that it should have reached."""


@dataclass
class DenseEstimate:
    """An `Estimate` that holds its matrices."""

    method: str
    linear: Array
    blocks: list[Array]
    gap: float = 0.0
    projections: list[Projection] | None = None
    settled: bool = False

    factor = None
    rank = None
    white = 0.0

    @property
    def converged(self) -> bool:
        return self.settled or self.gap < CONVERGED_GAP

    @cached_property
    def values(self) -> list[Array]:
        if self.projections:
            return [projection.values for projection in self.projections]
        return [Spectrum(block).values for block in self.blocks]

    @cached_property
    def raw_values(self) -> list[Array]:
        if self.projections and len(self.projections[0].raw_values) == len(self.linear[0]):
            return [projection.raw_values for projection in self.projections]
        return [Spectrum(block).values for block in self.linear]

    def overlap(self, vectors: Array) -> Array:
        return matmul(vectors.conj().T, matmul(self.blocks[0], vectors))

    def state(self) -> dict[str, Array | float]:
        return {"linear": self.linear, "matrix": self.blocks[0]}

    def warn_unless_converged(self) -> None:
        if not self.converged:
            warn(
                f"the {self.method!r} fit did not converge: it may be up to {self.gap:.3g} "
                "log-likelihood units from the optimum; compare it with another method"
            )


@dataclass
class FactoredEstimate:
    """An `Estimate` of a state, as F F^dagger + white I / d with orthogonal columns in F.

    A state may be too wide for a (d, d) matrix, so M and mu are built only when asked for.
    """

    method: str
    factor: Array
    white: float
    gap: float
    make_linear: Callable[[], Array]
    settled: bool = False

    projections = None

    @property
    def rank(self) -> int:
        return self.factor.shape[1]

    @property
    def converged(self) -> bool:
        return self.settled or self.gap < CONVERGED_GAP

    @cached_property
    def linear(self) -> Array:
        require_fittable(len(self.factor), "use factor, which holds the state")
        return self.make_linear()

    @cached_property
    def blocks(self) -> list[Array]:
        dim = len(self.factor)
        require_memory(32 * dim**2, "the state as a matrix", "use factor, which holds the state")
        matrix = gram(self.factor)
        matrix[np.diag_indices(dim)] += self.white / dim
        return [matrix]

    @cached_property
    def values(self) -> list[Array]:
        dim, weights = len(self.factor), np.linalg.norm(self.factor, axis=0) ** 2
        return [np.pad(weights, (0, dim - self.rank)) + self.white / dim]

    @cached_property
    def raw_values(self) -> list[Array]:
        return [Spectrum(self.linear[0]).values]

    def overlap(self, vectors: Array) -> Array:
        adjoint = vectors.conj().T
        return gram(matmul(adjoint, self.factor)) + self.white / len(self.factor) * gram(adjoint)

    def state(self) -> dict[str, Array | float]:
        return {"factor": self.factor, "white": self.white}

    def warn_unless_converged(self) -> None:
        """Do nothing. This gap counts states of every rank, and so it is seldom small."""


def squared_step(estimate: Estimate) -> float:
    """|M - mu|^2 in the 2-norm, summed over the blocks."""
    if not estimate.projections:
        return sum(inner(step, step) for step in map(np.subtract, estimate.linear, estimate.blocks))
    total = 0.0
    for (_, values, raw), mu in zip(estimate.projections, estimate.linear, strict=True):
        step = values[: len(raw)] - raw  # M and mu have the same eigenvectors
        total += inner(step, step)
        if len(raw) < len(mu):  # the eigenvalues that were never found all went to zero
            total += inner(mu, mu) - inner(raw, raw)
    return total


def harmless_bias(largest: float) -> float:
    """The most that does not matter, in a matrix of trace 1 with this largest eigenvalue."""
    return max(_LEAST_BIAS, _SHARE_OF_INFIDELITY * (1 - largest))


def projection_bias(estimate: Estimate, input_dim: int) -> float:
    """How low a nearly pure estimate's fidelity reads, if that matters; otherwise 0.

    Noise spreads mu's small eigenvalues about zero. Those that stay positive take their weight from
    the largest, whose drop, at trace 1, is the bias.
    """
    if (largest := estimate.values[0][0] / input_dim) < 0.5:
        return 0.0
    raw = estimate.projections[0].raw_values if estimate.projections else estimate.raw_values[0]
    drop = float(raw[0] / input_dim - largest)
    return drop if min(drop, 1 - largest) > harmless_bias(largest) else 0.0  # no truth is above 1
