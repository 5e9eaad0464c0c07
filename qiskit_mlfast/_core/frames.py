"""Any set of projectors, and the linear estimate that it allows."""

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
    """What `ProductOperators` offers."""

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
        """For each site and term, how much of the term lies in the operators' span."""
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
        terms = [each.T for each in self._site_terms(self.site_duals)]
        return KronMap(terms), KronMap([each**2 for each in terms])

    def terms(self, weights: Array) -> Array:
        """The terms of sum_k weights_k D_k, for the duals D: (rows, count) -> (rows, dim^2)."""
        return self._term_maps[0].apply(weights)

    def term_variances(self, variances: Array) -> Array:
        """Their variances, for independent weights."""
        return self._term_maps[1].apply(variances[None])[0]

    def entry_variances(self, variances: Array) -> tuple[Array, Array]:
        """The same for the real and imaginary parts of the matrix."""
        return entry_variances(self.site_duals, variances)

    def least_response(self, weights: Array) -> float:
        """The smallest eigenvalue of sum_k weights_k O_k that is not zero."""
        values = Spectrum(self.operators.combine(weights[None])[0]).values
        return float(values[values > 1e-9 * values[0]][-1])


class _Restricted:
    """A grid's operators, with weights spread by a linear map and gathered by its transpose."""

    def __init__(self, grid: Operators, spread: Callable, gather: Callable) -> None:
        self._grid, self._spread, self._gather, self.dim = grid, spread, gather, grid.dim

    def combine(self, weights: Array) -> Array:
        return self._grid.combine(self._spread(weights))

    def traces(self, matrices: Array) -> Array:
        return self._gather(self._grid.traces(matrices))


class GappedFrame(Frame):
    """A grid of which a few rows are absent, at about the cost of the whole grid.

    Least squares on the rows that are `present` is least squares on the whole grid, if each gap
    holds what the fit itself predicts. With the grid's projector H = O D, that value x solves
    (I - H_gg) x = H_gp y. What this leaves open is chosen to make the matrix shortest, as a
    pseudo-inverse would.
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
            pull = self._open.T @ (gram[:, present] + gram[:, gaps] @ self._fill)
            stiffness = self._open.T @ gram[:, gaps] @ self._open
            self._fill -= self._open @ np.linalg.pinv(stiffness, hermitian=True) @ pull
        self.rank = grid.rank - self._open.shape[1]

    def _rows_at_gaps(self, stacks: list[Array]) -> Array:
        """Tr(A_g D_k) for each gap g and every k, where A are the products of these stacks."""
        digits = np.unravel_index(self._gaps, list(map(len, stacks)))
        rows = np.ones((len(self._gaps), 1))
        for stack, duals, own in zip(stacks, self._grid.site_duals, digits, strict=True):
            overlaps = np.einsum("aij,bji->ab", stack, duals).real[own]
            rows = (rows[:, :, None] * overlaps[:, None]).reshape(len(rows), -1)
        return rows

    def _padded(self, weights: Array, at_gaps: Array | float = 0.0) -> Array:
        whole = np.empty((len(weights), self._size))
        whole[:, self._present], whole[:, self._gaps] = weights, at_gaps
        return whole

    def _filled(self, weights: Array) -> Array:
        return self._padded(weights, weights @ self._fill.T)

    def _gathered(self, rows: Array) -> Array:
        return rows[:, self._present] + rows[:, self._gaps] @ self._fill

    def unmeasured_terms(self) -> Array:
        directions = self._padded(np.zeros((self._open.shape[1], len(self._present))), self._open.T)
        is_open = (
            (np.abs(self._grid.terms(directions)) > 1e-9).any(axis=0) if directions.size else False
        )
        return self._grid.unmeasured_terms() | is_open

    def terms(self, weights: Array) -> Array:
        return self._grid.terms(self._filled(weights))

    def _through_gaps(self, image: Callable[[Array], Array], variances: Array) -> Array:
        """What the filled values add to the variances of a real, linear `image` of the weights.

        For the weights y and x = F y, that is sum_g image(e_g) image(2 cov(x_g, y) + cov(x_g, x)).
        """
        with_present = self._fill * variances
        with_gaps, units = with_present @ self._fill.T, np.eye(len(self._gaps))
        added: Any = 0.0
        for rows in row_blocks(len(units), self._size, 2**21):
            own = image(self._padded(np.zeros_like(with_present[rows]), units[rows]))
            added += (own * image(self._padded(2 * with_present[rows], with_gaps[rows]))).sum(
                axis=0
            )
        return added

    def term_variances(self, variances: Array) -> Array:
        direct = self._grid.term_variances(self._padded(variances[None])[0])
        return direct + self._through_gaps(self._grid.terms, variances)

    def entry_variances(self, variances: Array) -> tuple[Array, Array]:
        real, imaginary = self._grid.entry_variances(self._padded(variances[None])[0])
        added = self._through_gaps(
            lambda rows: self._grid.duals.combine(rows).view(float), variances
        )
        return real + added[:, ::2], imaginary + added[:, 1::2]
