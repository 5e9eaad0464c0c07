"""A whole tomography scheme, and the linear maps between its counts and its matrix.

Counts are summarised in a table with one axis per site, whose entries are called slots. A
Pauli-like qubit has four slots: the identity, which all its settings share, and one observable
per setting. Any other site has a slot for each setting and outcome. The average in a slot
estimates the trace of the matrix with one product operator.
"""

from collections.abc import Sequence
from functools import cache, cached_property, lru_cache, reduce
from math import prod

import numpy as np
from scipy.linalg import hadamard

from .kron import (
    KronMap,
    ProductOperators,
    QubitOperators,
    outer_sum,
    place_values,
)
from .linalg.blas import Array
from .local_bases import LocalBasis, dual_frame
from .terms import terms_of

# Row (setting, outcome), column slot: the outcome's value for that slot's observable.
PAULI_SIGNS = np.array(
    [[1, 1, 0, 0], [1, -1, 0, 0], [1, 0, 1, 0], [1, 0, -1, 0], [1, 0, 0, 1], [1, 0, 0, -1]], float
)
# Hadamard matrices of up to 2^5 rows keep BLAS busy, and larger ones only add arithmetic.
_WALSH_BITS = 5
# Below this dimension the extra calls of `QubitOperators` cost more than its real arithmetic saves.
_LEAST_REAL_DIM = 64
# 128 MiB of duals, which is enough for four qubits with six settings each.
_MOST_DENSE_ENTRIES = 2**23


@cache
def _walsh_factors(num_bits: int) -> list[Array]:
    num_groups = -(-num_bits // _WALSH_BITS)
    sizes = [2 ** ((num_bits + group) // num_groups) for group in range(num_groups)]
    return [hadamard(size, float) for size in sizes]


def walsh_hadamard(rows: Array) -> Array:
    """out[r, m] = sum_k (-1)^(m . k) rows[r, k], as a few small matrix products."""
    shape = rows.shape
    done = 1
    for factor in _walsh_factors(shape[1].bit_length() - 1):
        if done == 1:
            rows = rows.reshape(shape[0], -1, len(factor)) @ factor
        else:
            rows = factor @ rows.reshape(-1, len(factor), done)
        done *= len(factor)
    return rows.reshape(shape)


def join_names(names: Sequence[str]) -> str:
    """A label from its sites' names. Spaces keep the sign of -X from passing for a hyphen."""
    label = "".join(names)
    return " ".join(names) if "-" in label and len(label) > len(names) else label


def _with_traces(duals: Array, traces: Array | float) -> Array:
    """Add multiples of the identity to duals, so that every setting gives the same trace.

    Least squares over spare settings with a lopsided readout lets noise into the trace of mu. Each
    setting's frequencies sum to 1, so these duals are unbiased too, and the trace is exact.
    """
    excess = np.einsum("kii->k", duals).real - traces
    excess[np.abs(excess) < 1e-12] = 0
    return duals - excess[:, None, None] * np.eye(duals.shape[-1]) / duals.shape[-1]


def _exact_terms(operators: Array, dims: tuple[int, ...]) -> Array:
    """Exact zeros tell the statistics which slots a term does not depend on."""
    terms = terms_of(operators, dims)
    return np.where(np.abs(terms) > 1e-12, terms, 0.0)


class Scheme:
    """Prepared and measured sites, each with qubit 0 last, as in a Choi matrix.

    A setting is a row of indices, one for each of `sites`. The scheme is `pooled` if every measured
    site is Pauli-like, so that settings share the slots in which they differ only by an identity.
    """

    # Whether the linear estimate is a product of one map for each site.
    factorises = True
    # Whether the settings that were measured determine the matrix, though some are absent.
    has_enough = False

    def __init__(self, prepared: tuple[LocalBasis, ...], measured: tuple[LocalBasis, ...]) -> None:
        self.prepared, self.measured = prepared, measured
        self.sites = prepared + measured
        self.input_dims = tuple(site.dim for site in reversed(prepared))
        self.output_dims = tuple(site.dim for site in reversed(measured))
        self.dims = tuple(site.dim for site in self.sites)
        self.input_dim = prod(self.input_dims)
        self.dim = self.input_dim * prod(self.output_dims)
        self.setting_shape = tuple(site.num_settings for site in self.sites)
        self.setting_places = place_values(self.setting_shape)
        self.num_settings = prod(self.setting_shape)
        self.num_outcomes = prod(site.num_outcomes for site in measured)
        self.pooled = bool(measured) and all(site.is_pauli_like() for site in measured)
        self.gain = self.num_outcomes if self.pooled else 1  # of `transform`, applied twice
        self.site_is_pooled = (False,) * len(prepared) + (self.pooled,) * len(measured)
        self._signs = [
            PAULI_SIGNS if pooled else np.eye(site.num_settings * site.num_outcomes)
            for site, pooled in zip(self.sites, self.site_is_pooled, strict=True)
        ]
        self.mean_shape = tuple(signs.shape[1] for signs in self._signs)
        self.mean_places = place_values(self.mean_shape)
        self.num_means = prod(self.mean_shape)

    @cached_property
    def _site_operators(self) -> list[Array]:
        return [
            np.array([np.eye(2), *(site.effects[:, 0] - site.effects[:, 1])])
            if pooled
            else site.effects.reshape(-1, site.dim, site.dim)
            for site, pooled in zip(self.sites, self.site_is_pooled, strict=True)
        ]

    @cached_property
    def site_duals(self) -> list[Array]:
        """For each site, what each slot's average adds to the linear estimate."""
        return [
            _with_traces(dual_frame(operators), 1 / site.num_settings)
            if site.is_povm and not pooled
            else dual_frame(operators)
            for site, pooled, operators in zip(
                self.sites, self.site_is_pooled, self._site_operators, strict=True
            )
        ]

    @cached_property
    def operators(self) -> ProductOperators:
        """The operator whose expectation each slot holds."""
        return ProductOperators(self._site_operators)

    def repeated_operators(self) -> ProductOperators | QubitOperators:
        """`operators` in the form that is quickest in a loop, which takes memory of its own."""
        if self.dim >= _LEAST_REAL_DIM and all(site.dim == 2 for site in self.sites):
            return QubitOperators(self._site_operators)
        return self.operators

    @cached_property
    def duals(self) -> ProductOperators:
        """The operators that combine slot averages into the linear estimate."""
        return ProductOperators(self.site_duals)

    @cached_property
    def site_terms(self) -> list[Array]:
        """The terms of `site_duals`, as `terms` defines them: (slots, d^2) for each site."""
        return [_exact_terms(duals, (duals.shape[-1],)) for duals in self.site_duals]

    @cached_property
    def to_terms(self) -> KronMap:
        """From slot averages to the terms of the linear estimate."""
        return KronMap([terms.T for terms in self.site_terms])

    @cached_property
    def noise_gain(self) -> float:
        """About the squared error of the linear estimate times all the shots, if spread evenly."""
        gains = []
        for site, duals, pooled in zip(
            self.sites, self.site_duals, self.site_is_pooled, strict=True
        ):
            norms = (np.abs(duals) ** 2).sum(axis=(1, 2))
            gains.append(
                norms @ [1, 3, 3, 3]
                if pooled
                else norms.sum() * site.num_settings / site.num_outcomes
            )
        return float(prod(gains))

    @cached_property
    def cell_factors(self) -> list[Array]:
        """For each site, the map from slot averages to (setting, outcome) probabilities."""
        return [signs / np.abs(signs).sum(axis=1, keepdims=True) for signs in self._signs]

    @cached_property
    def coverage(self) -> KronMap:
        """Sums a quantity given per setting over the settings that feed each slot."""
        return KronMap(
            [
                np.abs(signs).reshape(site.num_settings, site.num_outcomes, -1).max(axis=1).T
                for site, signs in zip(self.sites, self._signs, strict=True)
            ]
        )

    @cached_property
    def _mean_addressing(self) -> tuple[Array, int, Array]:
        places = self.mean_places[len(self.prepared) :]
        if self.pooled:
            # Two bits a qubit hold 1 + its setting; a mask clears the qubits left out.
            masks = ~outer_sum([np.array([3 * place, 0]) for place in places])
            return self.mean_places, int(places.sum()), masks
        outcomes = np.array([site.num_outcomes for site in self.sites], dtype=np.intp)
        offsets = [
            place * np.arange(site.num_outcomes)
            for site, place in zip(self.measured, places, strict=True)
        ]
        return self.mean_places * outcomes, 0, outer_sum(offsets)

    def mean_indices(self, settings: Array) -> Array:
        """The slot of each column of `transform`, for each setting: (rows, outcomes)."""
        places, first, columns = self._mean_addressing
        rows = (settings @ places + first)[:, None]
        return rows & columns if self.pooled else rows + columns

    def transform(self, rows: Array) -> Array:
        """Turn (rows, outcomes) counts into their contributions to `slots`. Self-adjoint."""
        rows = np.asarray(rows, dtype=float)
        return walsh_hadamard(rows) if self.pooled else rows

    def spans(self, observable: Array) -> bool:
        """Whether Tr(observable M) is a combination of the slots' averages."""
        return True

    def unmeasured_terms(self, empty: Array) -> Array:
        """The terms for which the linear estimate would draw on one of the `empty` slots."""
        draws_on = KronMap([(terms.T != 0) * 1.0 for terms in self.site_terms])
        return draws_on.apply(empty[None] * 1.0)[0] > 0

    def labels(self, setting: Array) -> tuple[str, str]:
        """The setting's prepare and measure labels."""
        names = [site.names[index] for site, index in zip(self.sites, setting, strict=True)]
        split = len(self.prepared)
        return join_names(names[:split]), join_names(names[split:])


@lru_cache(maxsize=32)
def make_scheme(prepared: tuple[LocalBasis, ...], measured: tuple[LocalBasis, ...]) -> Scheme:
    """A shared `Scheme`, so that repeated fits reuse its maps."""
    return Scheme(prepared, measured)


class PartialScheme(Scheme):
    """A scheme with more settings than it needs, of which some were left out.

    The linear estimate is the least-squares fit to the slots that were `measured`. That is no
    product over the sites, so all the sites' duals are one stack, with zeros for the other slots.
    """

    factorises = False

    def __init__(self, scheme: Scheme, measured: Array) -> None:
        super().__init__(scheme.prepared, scheme.measured)
        operators = reduce(np.kron, self._site_operators) * measured[:, None, None]
        duals = dual_frame(operators, 1e-9) * measured[:, None, None]
        # In the basis of the terms, the projector on what the measured slots determine.
        self._span = terms_of(operators, self.dims).T @ terms_of(duals, self.dims) / self.dim
        self.has_enough = bool(self._span.trace() > self.dim**2 - 0.5)
        if not self.pooled:
            num_settings = np.count_nonzero(measured) / self.num_outcomes
            duals = _with_traces(duals, measured * self.input_dim / num_settings)
        self.site_duals, self.site_terms = [duals], [_exact_terms(duals, self.dims)]
        self.noise_gain = scheme.noise_gain

    def spans(self, observable: Array) -> bool:
        terms = terms_of(observable[None], self.dims)[0]
        return bool(np.abs(terms - self._span @ terms).max() <= 1e-7 * np.abs(terms).max())

    def unmeasured_terms(self, empty: Array) -> Array:
        return self._span.diagonal() < 1 - 1e-6


@lru_cache(maxsize=2)
def _partial_scheme(scheme: Scheme, measured: bytes) -> PartialScheme:
    return PartialScheme(scheme, np.frombuffer(measured, bool))


def has_small_duals(scheme: Scheme) -> bool:
    """Whether a `PartialScheme` can be afforded."""
    return scheme.num_means * scheme.dim**2 <= _MOST_DENSE_ENTRIES


def scheme_for_settings(scheme: Scheme, settings: Array) -> Scheme:
    """A `PartialScheme` if there are settings to spare and these are not all; else `scheme`."""
    if scheme.num_means == scheme.dim**2 or not has_small_duals(scheme):
        return scheme
    measured = np.zeros(scheme.num_means, bool)
    measured[scheme.mean_indices(settings)] = True
    return scheme if measured.all() else _partial_scheme(scheme, measured.tobytes())
