"""Whether two fits differ, by how much, and in which term."""

from collections.abc import Iterator, Sequence
from itertools import product
from typing import NamedTuple

import numpy as np
from scipy.special import gammainc, ndtr

from .._core.linalg.blas import Array, inner
from .._data.measurements import describe_size
from .._data.operator_bases import pauli_label
from .._estimators.likelihood import INCOMPLETE, UnsupportedError
from .._reporting import warn
from .._uncertainty.difference import LARGEST_WHOLE_DIM
from .._uncertainty.sharing import are_the_same, overlap
from .._uncertainty.uncertainty import Fitted
from .distance import Distance
from .error_terms import terms_with_gradients
from .intervals import Interval, normal_quantile
from .kept_share import kept_share
from .merit import CONDITIONAL, MISFIT, WIDENED, distance_rows, joined, shows_misfit
from .targets import Target

SHARED_SHOTS = (
    "the two fits share shots, so their noise is not independent and no test can tell them apart; "
    "compare runs that have none in common, such as two days, or two rounds from fit_many(by=)"
)
# So many of the terms that stand out most get a variance of their own, with its rare outcomes.
_CANDIDATES = 4
# Independent runs are this seldom as alike as is warned of.
_TOO_ALIKE = 1e-7


class Row(NamedTuple):
    """A figure of a comparison, with the p-value for no difference."""

    value: float
    low: float = np.nan
    high: float = np.nan
    p: float = np.nan
    note: str = ""


class _Term(NamedTuple):
    """The term that differs by the most error bars."""

    bars: float
    name: str
    chance: float  # that any of its kind does so by chance, by Bonferroni's rule


def _require_comparable(fits: Sequence[Fitted]) -> None:
    dims = [(fit.likelihood.input_dims, fit.likelihood.output_dims) for fit in fits]
    if fits[0].likelihood.dims != fits[1].likelihood.dims or len(dims[0][0]) != len(dims[1][0]):
        raise ValueError(
            f"one fit is of a {describe_size(*dims[0])} and the other of a "
            f"{describe_size(*dims[1])}; compare two states or two gates, on as many qubits, which "
            "qubits= chooses"
        )
    if fits[0].record.cut_from and fits[0].record.cut_from == fits[1].record.cut_from:
        raise ValueError(SHARED_SHOTS)
    for pieces in product(*(fit.uncertainty.pieces() for fit in fits)):
        first, second = (piece.uncertainty.likelihood.measurements for piece in pieces)
        is_one_reference = all(each.is_reference for each in pieces) and are_the_same(first, second)
        if not is_one_reference and overlap(first, second):
            raise ValueError(SHARED_SHOTS)


def _term_name(index: int, fit: Fitted) -> str:
    likelihood = fit.likelihood
    if likelihood.dim.bit_count() != 1:
        return f"the term {index} of the Gell-Mann basis"
    label, inputs = (
        pauli_label(index, likelihood.dim.bit_length() - 1),
        likelihood.input_dim.bit_length() - 1,
    )
    return f"{label[:inputs]} to {label[inputs:]}" if inputs else label


def _leading_pauli(distance: Distance, fit: Fitted) -> _Term:
    difference, variances = distance.difference, distance.noise.term_variances
    scores = difference**2 / (variances + 0.01 * variances.mean() + 1e-300)
    count, found = int(np.count_nonzero(variances)), [_Term(0.0, "", 1.0)]
    for index in np.argsort(-scores)[:_CANDIDATES].tolist():
        alone = 1.0 * (np.arange(len(difference)) == index)
        if abs(difference[index]) > 1e-12 and (variance := distance.variance(alone, alone)):
            chance = distance.noise.chance_of_one(
                difference[index], [distance.observable(alone)] * 2
            )
            bars = abs(difference[index]) / variance**0.5
            found.append(_Term(bars, _term_name(index, fit), count * chance))
    return max(found)


def _hamiltonian_terms(distance: Distance, fits: Sequence[Fitted], ideal: Array) -> Iterator[_Term]:
    of_each = (terms_with_gradients(fit.estimate.linear[0], ideal) for fit in fits)
    for (kind, pauli, first, slope), (_, _, second, other) in zip(*of_each, strict=True):
        if kind == "hamiltonian":
            error = max(distance.noise.variance([slope, other]), 1e-300) ** 0.5
            chance = (len(ideal) ** 2 - 1) * distance.noise.chance_of_one(
                first - second, [slope, other]
            )
            yield _Term(abs(first - second) / error, f"the hamiltonian term {pauli}", chance)


def _verdict(
    distance: Distance, fits: Sequence[Fitted], target: Target | None
) -> tuple[float, str]:
    """The p-value of the whole, from its tests by Bonferroni's rule, and the leading term."""
    dim, ideal = fits[0].likelihood.dim, target.unitary if target else None
    terms, chances = (
        [_leading_pauli(distance, fits[0])],
        [distance.noise.chance(distance.difference)],
    )
    if dim > LARGEST_WHOLE_DIM:  # a sum over thousands of terms would drown a single one
        chances.append(terms[0].chance)
    if ideal is not None and dim.bit_count() == 1 and distance.noise.is_common.all():
        terms.append(max(_hamiltonian_terms(distance, fits, ideal)))
        chances.append(terms[1].chance)
    leading = min(terms, key=lambda term: (term.chance, -term.bars))
    note = f"differs most in {leading.name}, by {leading.bars:.1f} error bars" * bool(leading.name)
    return min(len(chances) * min(chances), 1.0), note


def _warn_if_too_alike(distance: Distance) -> None:
    """Shots that two fits share in part, as after different selections, show in no other way."""
    (mean, square, _), length = distance.noise.spread, distance.difference @ distance.difference
    if (
        length < mean / 4
        and gammainc(mean**2 / square / 2, length * mean / square / 2) < _TOO_ALIKE
    ):
        warn(
            "the two fits agree far better than independent runs could, so they probably share "
            "shots or a simulator's seed, and the comparison would miss a real difference"
        )


def _linear_row(value: float, variance: float, confidence: float) -> Row:
    error = variance**0.5
    reach, chance = normal_quantile(confidence) * error, 2 * ndtr(-abs(value) / max(error, 1e-300))
    return Row(value, value - reach, value + reach, float(chance))


def _purity_row(distance: Distance, confidence: float) -> Row:
    """The variance along the measured vectors is too large by what their own noise adds: safe."""
    if not distance.noise.is_common.all():
        return Row(np.nan, note=INCOMPLETE)
    value = float(np.subtract(*distance.purities(False)))
    try:
        value = float(np.subtract(*distance.purities()))
        return _linear_row(
            value, 4 * distance.variance(distance.first, distance.second), confidence
        )
    except UnsupportedError as error:
        return Row(value, note=error.note)


def _fidelity_row(
    distance: Distance, fits: Sequence[Fitted], target: Target, confidence: float
) -> Row:
    if not target.is_pure:
        return Row(np.nan, note="needs a pure or unitary target")
    observable = target.fidelity_observable()
    if not all(fit.likelihood.determines(observable) for fit in fits):
        return Row(np.nan, note=INCOMPLETE)
    value = inner(observable, fits[0].estimate.linear[0] - fits[1].estimate.linear[0])
    try:
        row = _linear_row(value, distance.noise.variance([observable] * 2, confidence), confidence)
        return row._replace(p=distance.noise.chance_of_one(value, [observable] * 2))
    except UnsupportedError as error:
        return Row(value, note=error.note)


def _unequal_losses(fits: Sequence[Fitted]) -> str:
    """A note if one run clearly dropped more shots, which matrices at trace 1 cannot show."""
    whole = Interval(1.0, 1.0, 1.0)
    first, second = (kept_share(fit.selection, 0.99) if fit.selection else whole for fit in fits)
    if first.high < second.low or second.high < first.low:
        return f"the shares that were kept differ: {first.value:.4f} against {second.value:.4f}"
    return ""


def comparison_rows(
    fits: Sequence[Fitted], target: Target | None, confidence: float
) -> dict[str, Row]:
    """The rows of `compare`, for the first fit less the second."""
    _require_comparable(fits)
    distance, chance, leading = Distance(fits, confidence), np.nan, ""
    if np.count_nonzero(distance.noise.is_common) < 2:
        raise ValueError(
            "the two fits have no measured term in common; run the same settings in both"
        )
    figures = distance_rows(distance)
    if not np.isnan(figures["squared_distance"].low):
        chance, leading = _verdict(distance, fits, target)
        _warn_if_too_alike(distance)
    rows = {
        name: Row(value, low, high, np.nan if np.isnan(value) else chance, note)
        for name, (value, low, high, note) in figures.items()
    }
    first = rows["squared_distance"]
    rows["squared_distance"] = first._replace(note=joined(leading, first.note))
    rows["purity_difference"] = _purity_row(distance, confidence)
    if target is not None:
        rows["fidelity_difference"] = _fidelity_row(distance, fits, target, confidence)
    doubts = {
        WIDENED: any(fit.uncertainty.widening for fit in fits),
        MISFIT: any(shows_misfit(fit, target) for fit in fits),
        CONDITIONAL: any(fit.selection and fit.selection.dropped for fit in fits),
    }
    notes = [note for note, applies in doubts.items() if applies] + [_unequal_losses(fits)]
    return {name: row._replace(note=joined(row.note, *notes)) for name, row in rows.items()}
