"""Any set of projectors, and the linear estimate that it allows."""

from functools import cached_property

import numpy as np

from .blas import Array, inner
from .kron import KronMap, ProductOperators, pauli_operators
from .sites import dual_frame
from .spectrum import Spectrum


def _terms(stack: Array) -> Array:
    """Each operator's Pauli terms, or for a qudit its terms in another basis of that norm."""
    dim = stack.shape[-1]
    if dim.bit_count() == 1:
        return pauli_operators(dim.bit_length() - 1).traces(stack)
    return (stack.real + stack.imag).reshape(len(stack), -1) * dim**0.5


class Frame:
    """Every product of one operator from each stack. A set that is no grid is one stack."""

    def __init__(self, stacks: list[Array]) -> None:
        self._stacks, self.operators = stacks, ProductOperators(stacks)
        self.dim = self.operators.dim

    @cached_property
    def site_duals(self) -> list[Array]:
        return [dual_frame(stack, 1e-9) for stack in self._stacks]

    @cached_property
    def duals(self) -> ProductOperators:
        return ProductOperators(self.site_duals)

    @cached_property
    def _site_shares(self) -> list[Array]:
        """For each site and term, how much of the term lies in the operators' span."""
        return [
            (_terms(stack) * _terms(duals)).sum(axis=0) / stack.shape[-1]
            for stack, duals in zip(self._stacks, self.site_duals, strict=True)
        ]

    @cached_property
    def rank(self) -> int:
        """How many real parameters of a matrix the operators determine."""
        return round(np.prod([shares.sum() for shares in self._site_shares]))

    def unmeasured_terms(self) -> Array:
        shares = KronMap([each[:, None] for each in self._site_shares]).apply(np.ones((1, 1)))
        return shares[0] < 1 - 1e-6

    def spans(self, observable: Array) -> bool:
        rest = observable - self.operators.combine(self.duals.traces(observable[None]))[0]
        return inner(rest, rest) <= 1e-12 * inner(observable, observable)

    @cached_property
    def _term_maps(self) -> tuple[KronMap, KronMap]:
        terms = [_terms(duals).T for duals in self.site_duals]
        return KronMap(terms), KronMap([each**2 for each in terms])

    def terms(self, weights: Array) -> Array:
        """The terms of sum_k weights_k D_k."""
        return self._term_maps[0].apply(weights[None])[0]

    def term_variances(self, variances: Array) -> Array:
        """Their variances, for independent weights."""
        return self._term_maps[1].apply(variances[None])[0]

    def least_response(self, weights: Array) -> float:
        """The smallest eigenvalue of sum_k weights_k O_k that is not zero."""
        values = Spectrum(self.operators.combine(weights[None])[0]).values
        return float(values[values > 1e-9 * values[0]][-1])
