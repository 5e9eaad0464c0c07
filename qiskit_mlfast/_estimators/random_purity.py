"""The purity of k qubits from Pauli settings that were drawn uniformly at random.

    Tr rho^2 = sum_P <P>^2 / 2^k,

over all 4^k Paulis P. Pool the N shots x that measure P. With S = sum x and Q = sum x^2, the n =
N (N - 1) pairs of different shots have products that sum to p = S^2 - Q, so p / n is an unbiased
<P>^2 (Brydges et al., arXiv:1806.05747; Huang, Kueng and Preskill, arXiv:2002.08953).

Most terms are never measured. But the C(k, w) 3^w terms that act on w qubits are all as likely to
be, so those that were can stand for the rest:

    R_w = sum p / (n + c_w)  /  sum n / (n + c_w),     Tr rho^2 = sum_w C(k, w) 3^w R_w / 2^k.

By that symmetry this is unbiased for any c_w and any numbers of shots. With c_w = 2 x 3^w, a term
of few shots counts by its pairs, which is best for one shot a setting. Terms of many shots count
alike, which is best for those.

A setting measures one term for each subset z of the qubits, and arrays here are (settings, z).
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.special import comb

from .._core.kron import KronMap
from .._core.linalg.blas import Array
from .._core.pooling import row_blocks
from .._core.stabilizers import all_bit_strings
from .._data.readout.calibration import Calibration
from .shot_sums import PauliShots, Reading, Sample, Term

_CELLS_AT_ONCE = 2**18
# Probabilities of unknown shots are taken as exact, by counting them as so many shots.
_COUNTLESS = 1e12


class RandomPurity(NamedTuple):
    """The estimate, and how far it would fall if some of the data were left out."""

    value: float
    by_shot: Term  # that fall for each shot, times the number of all the shots
    by_setting: Array  # that for each distinct setting
    largest_term: float  # what one more term with <P>^2 = 1, on all the qubits, would add


class _Part:
    """The shots of one `Reading` in some settings, and their sums S and Q of every term."""

    def __init__(self, source: PauliShots, reading: Reading, row_of: Array, scale: float) -> None:
        size, self.reading = 2**source.width, reading
        self.rows, within = np.unique(row_of[reading.records], return_inverse=True)
        self.entries = source.entries(reading.records)
        self.cells = (within * size).repeat(source.outcomes.lengths[reading.records])
        self.cells += source.outcomes.numbers[self.entries].astype(np.intp)
        shots = source.outcomes.counts[self.entries] * scale
        counts = np.bincount(self.cells, shots, len(self.rows) * size).reshape(-1, size)
        # Undoing a readout replaces the signs of a qubit's two bits by (1, -1) A^-1.
        self.signs = np.outer(1 - 2.0 * reading.is_negative, [1, -1])
        if reading.calibration:
            undo = np.linalg.inv(reading.calibration.matrices)
            self.signs = np.einsum("qt,qtr->qr", self.signs, undo)
        self.of_x, self.of_x_squared = (
            KronMap([np.array([[1.0, 1.0], each**power]) for each in self.signs[::-1]])
            for power in (1, 2)
        )
        self.sums = np.ascontiguousarray(self.of_x.apply(counts))
        self.squares = np.broadcast_to(self.sums[:, :1], counts.shape)
        if reading.calibration:
            self.squares = np.ascontiguousarray(self.of_x_squared.apply(counts))

    def slopes(self, of_sums: Array, of_squares: Array) -> Array:
        """The purity's against the calibration, given those against S and Q.

        Raising A[1, t] moves a qubit's sign s by (s_0 - s_1) (1 +- s) / 2, where the sign is that
        of the true bit t. The 1 takes the qubit out of the term. In Q, whose share is small unless
        the shots are few, each shot's s is replaced by its setting's mean.
        """
        slopes = np.zeros((len(self.signs), 2, 2))
        scaled = of_sums * self.sums + 2 * of_squares * self.squares
        scaled = scaled.sum(axis=0)
        for qubit, (of_0, of_1) in enumerate(self.signs):
            split = (len(self.rows), -1, 2, 2**qubit)
            with_qubit = (x.reshape(split)[:, :, 1] for x in (of_sums, of_squares))
            without = (x.reshape(split)[:, :, 0] for x in (self.sums, self.squares))
            in_sums, in_squares = map(np.einsum, ["sab,sab->s"] * 2, with_qubit, without)
            means = self.sums[:, 2**qubit] / np.maximum(self.sums[:, 0], 1e-300)
            taken_out = in_sums.sum() + 2 * in_squares @ means
            kept = scaled.reshape(split[1:])[:, 1].sum() * (1 - 2 * self.reading.is_negative[qubit])
            slopes[qubit, 1] = (of_0 - of_1) / 2 * (taken_out + np.array([kept, -kept]))
        return slopes


class _Settings:
    """The distinct settings of the qubits, and the terms that they measure."""

    def __init__(self, source: PauliShots, are_counts: bool) -> None:
        self._source, self._scale = source, 1.0 if are_counts else _COUNTLESS
        records = np.flatnonzero(source.outcomes.totals > 0)
        numbers = 3 ** np.arange(source.width) @ source.axes[:, records]
        _, first, setting_of = np.unique(numbers, return_index=True, return_inverse=True)
        self._row_of = np.zeros(len(source.block_of), np.intp)
        self._row_of[records] = setting_of
        self._in_order = records[setting_of.argsort(kind="stable")]
        self._starts = np.concatenate([[0], np.bincount(setting_of).cumsum()])
        # A term's digits in base 4 are 0 where it is the identity, and else 1 + the axis.
        self._digits = (source.axes[:, records[first]].T + 1) * 4.0 ** np.arange(source.width)
        self._subsets = all_bit_strings(source.width)
        self._batches = list(row_blocks(len(first), 2**source.width, _CELLS_AT_ONCE))
        self.count, sizes = len(first), np.full(4**source.width, -1, np.int8)
        for rows in self._batches:
            sizes[self._terms(rows)] = self._subsets.sum(axis=1)
        seen = np.flatnonzero(sizes >= 0)
        self.sizes = sizes[seen].astype(np.intp)  # on how many qubits each measured term acts
        self._place_of = np.empty(len(sizes), np.int32)
        self._place_of[seen] = np.arange(len(seen))

    def _terms(self, rows: slice) -> Array:
        return (self._digits[rows] @ self._subsets.T).astype(np.intp)

    def batches(self) -> Iterator[tuple[slice, Array, list[_Part], Array]]:
        """Some settings at a time, with their terms' places, their parts, and their N, S and Q."""
        source = self._source
        for rows in self._batches:
            start, stop, _ = rows.indices(self.count)
            records = self._in_order[self._starts[start] : self._starts[stop]]
            readings = source.readings(records, np.arange(source.width))
            parts = [_Part(source, each, self._row_of, self._scale) for each in readings]
            totals = np.zeros((3, stop - start, 2**source.width))
            for part in parts:
                own = slice(None) if len(parts) == 1 else part.rows - start
                for total, addend in zip(
                    totals, (part.sums[:, :1], part.sums, part.squares), strict=True
                ):
                    total[own] += addend
            yield rows, self._place_of.take(self._terms(rows)).astype(np.intp), parts, totals


def random_purity(source: PauliShots, are_counts: bool) -> RandomPurity | None:
    """That of all the source's qubits; None if no two shots share a setting of them."""
    settings, width = _Settings(source, are_counts), source.width
    totals, sizes = np.zeros((3, len(settings.sizes))), settings.sizes
    for _, terms, _, of_settings in settings.batches():
        for total, addends in zip(totals, of_settings, strict=True):
            np.add.at(total, terms.ravel(), addends.ravel())
    shots, sums, squares = totals
    pairs, products = np.maximum(shots * (shots - 1), 0), sums**2 - squares
    softness = (2 * 3.0 ** np.arange(width + 1))[sizes]
    weights = np.bincount(sizes, pairs / (pairs + softness))
    if not weights.all():
        return None
    ratios = np.bincount(sizes, products / (pairs + softness)) / weights
    shares = comb(width, np.arange(width + 1)) * 3.0 ** np.arange(width + 1) / 2**width
    gains, ratio = (shares / weights)[sizes], ratios[sizes]

    def excess(products: Array, shots: Array, terms: Array | slice) -> Array:
        """What terms add to the purity, beyond the average of their size."""
        pairs = np.maximum(shots * (shots - 1), 0)
        return gains[terms] * (products - ratio[terms] * pairs) / (pairs + softness[terms])

    # Without the shot x, p becomes p - 2 x S + 2 x^2.
    present = excess(products, shots, slice(None))
    constant = present - excess(products, shots - 1, slice(None))
    per_product = 2 * gains / (np.maximum((shots - 1) * (shots - 2), 0) + softness)
    by_entry, by_setting = np.zeros(len(source.outcomes.counts)), np.zeros(settings.count)
    slopes: dict[Calibration, Array] = {}
    for rows, terms, parts, of_settings in settings.batches():
        all_sums = sums[terms]
        rest = all_sums - of_settings[1]
        without = excess(
            rest**2 - squares[terms] + of_settings[2], shots[terms] - of_settings[0], terms
        )
        by_setting[rows] = (present[terms] - without).sum(axis=1)
        for part in parts:
            own = slice(None) if len(parts) == 1 else part.rows - rows.start
            factors = per_product[terms[own]]
            falls = part.of_x.apply_transpose(factors * all_sums[own])
            falls += constant[terms[own]].sum(axis=1, keepdims=True)
            if calibration := part.reading.calibration:
                falls -= part.of_x_squared.apply_transpose(factors)
            else:
                falls -= factors.sum(axis=1, keepdims=True)
            by_entry[part.entries] = falls[np.divmod(part.cells, 2**width)]
            if calibration and calibration.shots is not None:
                of_products = gains[terms[own]] / (pairs[terms[own]] + softness[terms[own]])
                slope = part.slopes(2 * of_products * all_sums[own], -of_products)
                slopes[calibration] = slopes.get(calibration, 0) + slope
    sample = Sample(source, "the purity", np.arange(len(source.block_of)))
    scores = by_entry * sample.total
    reach = float(np.abs(scores - sample.mean(scores)).max())
    of_all = (sizes == width) & (pairs > 0)
    largest = shares[-1] / weights[-1] * np.median((pairs / (pairs + softness))[of_all])
    return RandomPurity(
        float(shares @ ratios), Term(sample, scores, slopes, reach), by_setting, float(largest)
    )
