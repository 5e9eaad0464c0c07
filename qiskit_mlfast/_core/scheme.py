"""A whole tomography scheme, and the linear maps between its counts and its matrix.

A site is the position of one prepared or measured qubit or qudit, and has a `LocalBasis`. The
counts are summarised in a table of means, with one axis for each site. The mean m_k estimates
Tr(O_k M), where M is the state or the Choi matrix and O_k is a product of one operator for each
site. The duals D_k are products too, and give the linear estimate:

    M = sum_k Tr(O_k M) D_k,   so   mu = sum_k m_k D_k.

A scheme is pooled if every measured site is a qubit with three two-outcome measurements. Each of
these sites then has four operators: the identity, which all its settings share, and E_0 - E_1 for
each setting. With a perfect readout of the usual axes these are the Paulis. Any other site has an
operator for each setting and outcome, and the means of an unpooled scheme are plain frequencies.
"""

from collections.abc import Sequence
from functools import cached_property, lru_cache, reduce
from math import prod

import numpy as np

from .kron import KronMap, ProductOperators, QubitOperators, outer_sum, place_values, walsh_hadamard
from .linalg.blas import Array
from .local_bases import LocalBasis, dual_frame
from .terms import terms_of

# What one shot adds to each of a pooled qubit's four sums. The rows are (setting, outcome), and the
# columns the identity and the three settings' observables.
PAULI_SIGNS = np.array(
    [[1, 1, 0, 0], [1, -1, 0, 0], [1, 0, 1, 0], [1, 0, -1, 0], [1, 0, 0, 1], [1, 0, 0, -1]], float
)
# Below this dimension the extra calls of `QubitOperators` cost more than its real arithmetic saves.
_LEAST_REAL_DIM = 64
# 128 MiB of duals, which is enough for four qubits with six settings each.
_MOST_DENSE_ENTRIES = 2**23


def join_names(names: Sequence[str]) -> str:
    """A label from its sites' names. Spaces keep the sign of -X from passing for a hyphen."""
    label = "".join(names)
    return " ".join(names) if "-" in label and len(label) > len(names) else label


def _with_traces(duals: Array, traces: Array | float) -> Array:
    """D_k - (Tr D_k - traces_k) I / d: the duals (count, d, d), shifted to have these traces.

    Least squares over spare settings with a lopsided readout lets noise into the trace of mu. Each
    setting's frequencies sum to 1, so duals of equal trace make it exact, and are unbiased too.
    """
    excess = np.einsum("kii->k", duals).real - traces
    excess[np.abs(excess) < 1e-12] = 0
    return duals - excess[:, None, None] * np.eye(duals.shape[-1]) / duals.shape[-1]


def _exact_terms(operators: Array, dims: tuple[int, ...]) -> Array:
    """`terms_of` with exact zeros, which tell the statistics what a term does not depend on."""
    terms = terms_of(operators, dims)
    return np.where(np.abs(terms) > 1e-12, terms, 0.0)


class Scheme:
    """The bases of the prepared and of the measured sites, each with qubit 0 last.

    `sites` has the prepared ones first, in the order of a Choi matrix's factors. A setting is a row
    with one index for each site, and `setting @ setting_places` is its number among all settings.
    The means are numbered in the same way, by `mean_shape` and `mean_places`.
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
        # Applying `transform` twice multiplies by this.
        self.gain = self.num_outcomes if self.pooled else 1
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
        """For each site, its factors of the O_k: (means, d, d)."""
        return [
            np.array([np.eye(2), *(site.effects[:, 0] - site.effects[:, 1])])
            if pooled
            else site.effects.reshape(-1, site.dim, site.dim)
            for site, pooled in zip(self.sites, self.site_is_pooled, strict=True)
        ]

    @cached_property
    def site_duals(self) -> list[Array]:
        """For each site, its factors of the duals D_k: (means, d, d)."""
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
        """The O_k, whose traces with the matrix the means estimate."""
        return ProductOperators(self._site_operators)

    def repeated_operators(self) -> ProductOperators | QubitOperators:
        """`operators` in the form that is quickest in a loop, which takes memory of its own."""
        if self.dim >= _LEAST_REAL_DIM and all(site.dim == 2 for site in self.sites):
            return QubitOperators(self._site_operators)
        return self.operators

    @cached_property
    def duals(self) -> ProductOperators:
        """The D_k of the linear estimate mu = sum_k m_k D_k."""
        return ProductOperators(self.site_duals)

    @cached_property
    def site_terms(self) -> list[Array]:
        """For each site, Tr(G_j D_k) with the operators G_j of `terms`: (means, d^2)."""
        return [_exact_terms(duals, (duals.shape[-1],)) for duals in self.site_duals]

    @cached_property
    def to_terms(self) -> KronMap:
        """The map from the means to the terms of the linear estimate, Tr(G_j mu)."""
        return KronMap([terms.T for terms in self.site_terms])

    @cached_property
    def noise_gain(self) -> float:
        """About N E|mu - M|^2 in the 2-norm, for N shots that are spread evenly over the settings.

        It is N sum_k |D_k|^2 var(m_k), which factorises over the sites. N var(m_k) is taken as 3^w
        for a Pauli of weight w, and as settings / outcomes for a frequency.
        """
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
        """For each site, the map (settings x outcomes, means) from means to probabilities.

        A cell is a setting with an outcome. A pooled qubit has p = (m_identity +- m_setting) / 2.
        """
        return [signs / np.abs(signs).sum(axis=1, keepdims=True) for signs in self._signs]

    @cached_property
    def coverage(self) -> KronMap:
        """For each mean, the sum of a quantity such as the shots over the settings that feed it."""
        return KronMap(
            [
                np.abs(signs).reshape(site.num_settings, site.num_outcomes, -1).max(axis=1).T
                for site, signs in zip(self.sites, self._signs, strict=True)
            ]
        )

    @cached_property
    def _mean_addressing(self) -> tuple[Array, int, Array]:
        """The place values of a setting's indices, an offset, and a mask or offset by column."""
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
        """The mean that each column of `transform` feeds: (rows, sites) -> (rows, outcomes)."""
        places, first, columns = self._mean_addressing
        rows = (settings @ places + first)[:, None]
        return rows & columns if self.pooled else rows + columns

    def transform(self, rows: Array) -> Array:
        """What counts (rows, outcomes) add to the sums behind the means of `mean_indices`.

        This is the Walsh-Hadamard transform if the scheme is pooled, and else the identity. Either
        is its own transpose.
        """
        rows = np.asarray(rows, dtype=float)
        return walsh_hadamard(rows) if self.pooled else rows

    def spans(self, observable: Array) -> bool:
        """Whether Tr(observable M) is a linear combination of the Tr(O_k M)."""
        return True

    def unmeasured_terms(self, empty: Array) -> Array:
        """For each term of mu, whether it depends on a mean that the mask `empty` marks."""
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

    The linear estimate is the least-squares fit to the means that the mask `measured` marks. Its
    duals are no products over the sites, so they are held as one stack (means, dim, dim), with
    zeros for the other means.
    """

    factorises = False

    def __init__(self, scheme: Scheme, measured: Array) -> None:
        super().__init__(scheme.prepared, scheme.measured)
        operators = reduce(np.kron, self._site_operators) * measured[:, None, None]
        duals = dual_frame(operators, 1e-9) * measured[:, None, None]
        # In the basis of the terms, the projector on what the measured means determine.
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
