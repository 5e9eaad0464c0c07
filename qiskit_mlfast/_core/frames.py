"""Any set of projectors O_k, and the linear estimate that it allows.

Such a set is called a frame. Its duals D_k turn measured values y_k of Tr(O_k M) into the matrix

    mu = sum_k y_k D_k,

which minimises sum_k (Tr(O_k mu) - y_k)^2. If the frame leaves a part of M open, mu is the solution
of least 2-norm. Unlike a `Scheme`, a frame does not group its operators into settings. The "terms"
of a matrix are those of `terms`: on qubits, its traces with the Paulis.
"""

from collections.abc import Callable, Sequence
from functools import cached_property
from math import isqrt, prod
from typing import Any, Protocol

import numpy as np

from .kron import KronMap, ProductOperators, entry_variances
from .linalg.blas import Array, inner
from .linalg.spectrum import Spectrum
from .local_bases import dual_frame
from .pooling import row_blocks
from .terms import terms_of


class Operators(Protocol):
    """Operators O_k of dimension `dim`, known by the two maps of `ProductOperators`."""

    dim: int

    def combine(self, weights: Array) -> Array: ...

    def traces(self, matrices: Array) -> Array: ...


class Frame:
    """Every product of one operator from each stack (count, d, d).

    A set that is no grid is one stack. `stack_dims` has the subsystems that each stack spans.
    """

    def __init__(self, stacks: list[Array], stack_dims: Sequence[tuple[int, ...]]) -> None:
        self._stacks, self._stack_dims = stacks, stack_dims
        self.operators: Operators = ProductOperators(stacks)
        self.dim = self.operators.dim

    def _site_terms(self, stacks: list[Array]) -> list[Array]:
        return list(map(terms_of, stacks, self._stack_dims))

    @cached_property
    def site_duals(self) -> list[Array]:
        return [dual_frame(stack, 1e-9) for stack in self._stacks]

    @cached_property
    def duals(self) -> Operators:
        return ProductOperators(self.site_duals)

    @cached_property
    def _site_shares(self) -> list[Array]:
        """For each stack and term G_j, the share of G_j that lies in the operators' span.

        That is sum_k Tr(G_j O_k) Tr(G_j D_k) / d, the diagonal of the projector on the span.
        """
        pairs = zip(self._site_terms(self._stacks), self._site_terms(self.site_duals), strict=True)
        return [(terms * duals).sum(axis=0) / isqrt(terms.shape[1]) for terms, duals in pairs]

    @cached_property
    def rank(self) -> int:
        """How many real parameters of a matrix the operators determine."""
        return round(np.prod([shares.sum() for shares in self._site_shares]))

    def unmeasured_terms(self) -> Array:
        """For each term, whether a part of its operator lies outside the frame's span."""
        shares = KronMap([each[:, None] for each in self._site_shares]).apply(np.ones((1, 1)))
        return shares[0] < 1 - 1e-6

    def spans(self, observable: Array) -> bool:
        """Whether the operators determine Tr(observable M): it must be a combination of them."""
        rest = observable - self.operators.combine(self.duals.traces(observable[None]))[0]
        return inner(rest, rest) <= 1e-12 * inner(observable, observable)

    @cached_property
    def _term_maps(self) -> tuple[KronMap, KronMap]:
        """The map Tr(G_j D_k) from weights to terms, and its square entry by entry."""
        terms = [each.T for each in self._site_terms(self.site_duals)]
        return KronMap(terms), KronMap([each**2 for each in terms])

    def terms(self, weights: Array) -> Array:
        """The terms of sum_k weights_k D_k, for the duals D: (rows, count) -> (rows, dim^2)."""
        return self._term_maps[0].apply(weights)

    def term_variances(self, variances: Array) -> Array:
        """sum_k Tr(G_j D_k)^2 variances_k: the variance of each term, for independent weights."""
        return self._term_maps[1].apply(variances[None])[0]

    def entry_variances(self, variances: Array) -> tuple[Array, Array]:
        """The variances (dim, dim) of the real and imaginary parts of sum_k weights_k D_k."""
        return entry_variances(self.site_duals, variances)

    def least_response(self, weights: Array) -> float:
        """The smallest eigenvalue of sum_k weights_k O_k that is not zero."""
        values = Spectrum(self.operators.combine(weights[None])[0]).values
        return float(values[values > 1e-9 * values[0]][-1])


class _Restricted:
    """A grid's operators, with weights spread by a linear map and gathered by its transpose."""

    def __init__(
        self, grid: Operators, spread: Callable[[Array], Array], gather: Callable[[Array], Array]
    ) -> None:
        self._grid, self._spread, self._gather, self.dim = grid, spread, gather, grid.dim

    def combine(self, weights: Array) -> Array:
        return self._grid.combine(self._spread(weights))

    def traces(self, matrices: Array) -> Array:
        return self._gather(self._grid.traces(matrices))


class GappedFrame(Frame):
    """A grid of which a few operators are absent, at about the cost of the whole grid.

    Least squares on the values y that are `present` is least squares on the whole grid, if each gap
    holds what the fit itself predicts. The grid's hat matrix H_kl = Tr(O_k D_l) maps values to
    fitted values. With the indices g for gaps and p for the rest, the gaps' values x solve

        (I - H_gg) x = H_gp y.

    What this leaves open is chosen to make the matrix shortest, as a pseudo-inverse would. The
    solution is linear in the data, x = F y, and F (gaps, present) is held as `_fill`.
    """

    def __init__(self, grid: Frame, present: Array) -> None:
        self._grid, self._present, self.dim = grid, present, grid.dim
        self._size = prod(map(len, grid._stacks))
        self._gaps = gaps = np.setdiff1d(np.arange(self._size), present)
        self.operators = _Restricted(grid.operators, self._padded, lambda rows: rows[:, present])
        self.duals = _Restricted(grid.duals, self._filled, self._gathered)
        hat, gram = (self._rows_at_gaps(each) for each in (grid._stacks, grid.site_duals))
        values, vectors = np.linalg.eigh(np.eye(len(gaps)) - hat[:, gaps])
        known, self._open = vectors[:, values > 1e-9], vectors[:, values <= 1e-9]
        self._fill = (known / values[values > 1e-9]) @ known.T @ hat[:, present]
        if self._open.size:
            # |mu|^2 is the quadratic form of `gram` = Tr(D_k D_l). Minimise it along what is open.
            slope = self._open.T @ (gram[:, present] + gram[:, gaps] @ self._fill)
            curvature = self._open.T @ gram[:, gaps] @ self._open
            self._fill -= self._open @ np.linalg.pinv(curvature, hermitian=True) @ slope
        self.rank = grid.rank - self._open.shape[1]

    def _rows_at_gaps(self, stacks: list[Array]) -> Array:
        """Tr(A_g D_k) for each gap g and every k, where A are the products of these stacks."""
        digits = np.unravel_index(self._gaps, list(map(len, stacks)))
        rows = np.ones((len(self._gaps), 1))
        for stack, duals, site_digits in zip(stacks, self._grid.site_duals, digits, strict=True):
            overlaps = np.einsum("aij,bji->ab", stack, duals).real[site_digits]
            rows = (rows[:, :, None] * overlaps[:, None]).reshape(len(rows), -1)
        return rows

    def _padded(self, weights: Array, at_gaps: Array | float = 0.0) -> Array:
        """Weights (rows, present) on the whole grid, with these values in its gaps."""
        whole = np.empty((len(weights), self._size))
        whole[:, self._present], whole[:, self._gaps] = weights, at_gaps
        return whole

    def _filled(self, weights: Array) -> Array:
        return self._padded(weights, weights @ self._fill.T)

    def _gathered(self, rows: Array) -> Array:
        """The transpose of `_filled`."""
        return rows[:, self._present] + rows[:, self._gaps] @ self._fill

    def unmeasured_terms(self) -> Array:
        unmeasured = self._grid.unmeasured_terms()
        if not self._open.size:
            return unmeasured
        directions = self._padded(np.zeros((self._open.shape[1], len(self._present))), self._open.T)
        return unmeasured | (np.abs(self._grid.terms(directions)) > 1e-9).any(axis=0)

    def terms(self, weights: Array) -> Array:
        return self._grid.terms(self._filled(weights))

    def _through_gaps(self, image: Callable[[Array], Array], variances: Array) -> Array:
        """What the filled values add to the variances of a real, linear `image` of the weights.

        For independent weights y, the gaps' values x = F y and the unit vector e_g of a gap, it is
        sum_g image(e_g) image(c_g). Here c_g holds 2 cov(x_g, y), and in the gaps cov(x_g, x).
        """
        with_present = self._fill * variances
        with_gaps, units = with_present @ self._fill.T, np.eye(len(self._gaps))
        added: Any = 0.0
        for rows in row_blocks(len(units), self._size, 2**21):
            of_units = image(self._padded(np.zeros_like(with_present[rows]), units[rows]))
            of_covariances = image(self._padded(2 * with_present[rows], with_gaps[rows]))
            added += (of_units * of_covariances).sum(axis=0)
        return added

    def term_variances(self, variances: Array) -> Array:
        direct = self._grid.term_variances(self._padded(variances[None])[0])
        return direct + self._through_gaps(self._grid.terms, variances)

    def entry_variances(self, variances: Array) -> tuple[Array, Array]:
        real, imaginary = self._grid.entry_variances(self._padded(variances[None])[0])
        # Viewed as floats, real and imaginary parts alternate along a row.
        added = self._through_gaps(
            lambda rows: self._grid.duals.combine(rows).view(float), variances
        )
        return real + added[:, ::2], imaginary + added[:, 1::2]
