"""The rows of a report: each figure with its interval, or with the reason that it has none.

The formulas are in `intervals`. This module decides what is left of a figure when the data falls
short. If its terms were measured but their noise is unknown, it has a value and no interval. If
some of its terms were not measured it has no value, except that a fidelity may have a range.
"""

from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from functools import cache, partial
from typing import NamedTuple

import numpy as np

from .._core.linalg.blas import Array, adjoint, inner
from .._core.terms import terms_of
from .._estimators.likelihood import INCOMPLETE, Likelihood, UnsupportedError
from .._uncertainty.axis_error import checked_axis_error
from .._uncertainty.models import uncertainty_of
from .._uncertainty.uncertainty import Fitted, Uncertainty
from .distance import Distance
from .entanglement import concurrence_witness, negativity_witness
from .intervals import Interval, Intervals, at_most_one, normal_quantile, unital_block
from .kept_share import relative_drift_of_kept
from .local_phases import determines_every_turn, gain_by_chance, turned_target
from .open_fidelity import fidelity_range
from .targets import Target, read_observable

IMPOSSIBLE = "impossible: check the calibration, excited qubits, drift and labels"
DISCREDITED = "doubtful: another figure is impossible"
WIDENED = "widened: the data scatters more than shot noise"
MISFIT = "covers shot noise only, and the data shows more: it fails the fit test"
WITH_LOSS = "process_fidelity_with_loss"
CONDITIONAL = "conditional on the shots that were kept"
# A misfit matters if, in a figure's own direction, it would move that by this many error bars.
MISFIT_BARS = 1.5


def joined(*notes: str) -> str:
    return "; ".join(filter(None, notes))


_OPEN = Interval(np.nan, note=INCOMPLETE)


def _as_intervals(figures: Array, intervals: Intervals) -> list[Interval]:
    """Cut off at 1, unless the figure is impossible, which the interval must then show."""
    impossible = intervals.are_impossible(figures)
    rows = np.where(impossible[:, None], figures, at_most_one(figures)).tolist()
    notes = [IMPOSSIBLE if each else "" for each in impossible.tolist()]
    return [Interval._make((*row, note)) for row, note in zip(rows, notes, strict=True)]


def _as_expectations(figures: Array, intervals: Intervals) -> list[Interval]:
    """The same for Paulis, each of which is judged as the chance of its likelier sign."""
    signs = np.copysign(1.0, figures[:, 0])  # only the nearer bound can matter
    magnitudes = np.where(signs[:, None] > 0, figures, -figures[:, [0, 2, 1]])
    rows = []
    for sign, chance in zip(signs, _as_intervals((1 + magnitudes) / 2, intervals), strict=True):
        value, *ends = (float(sign * (2 * each - 1)) for each in chance[:3])
        rows.append(Interval(value, min(ends), max(ends), chance.note))
    return rows


def _with_doubts(rows: dict[str, Interval], is_widened: bool) -> dict[str, Interval]:
    """One impossible figure discredits the others too. Failing that, note widened intervals."""
    if any(row.note == IMPOSSIBLE for row in rows.values()):
        note = DISCREDITED
    elif is_widened:
        note = WIDENED
    else:
        return rows
    return {name: row if row.note else row._replace(note=note) for name, row in rows.items()}


def shows_misfit(fitted: Fitted, target: Target | None, axis_error: float = 0.0) -> bool:
    """Whether the data clearly fails the fit test, by enough to matter beside the intervals.

    The test sees only the part of an error that no state explains. If the rest is alike, it moves
    a figure by the root of the excess scatter, in units of that figure's shot noise. That is set
    against the whole error bar of the fidelity, or else of the purity.
    """
    estimate, likelihood, uncertainty, *_ = fitted
    if (
        not likelihood.has_known_noise
        or (excess := uncertainty.excess_scatter(estimate)) < MISFIT_BARS**2
    ):
        return False
    observable = target.fidelity_observable() if target and target.is_pure else estimate.linear[0]
    with suppress(UnsupportedError):
        bar = Merits(fitted, 0.95, axis_error).intervals.variances(observable[None])[0]
        if excess * uncertainty.count_variance(observable) < MISFIT_BARS**2 * bar:
            return False
    return uncertainty.is_clearly_rejected


def distance_rows(distance: Distance) -> dict[str, Interval]:
    """The squared distance and the overlap. Incomplete data gives the former on its terms."""
    is_common = distance.noise.is_common
    scope = "" if is_common.all() else f"on the {is_common[1:].sum():,} terms that were measured"
    try:
        squared = Interval._make([*distance.squared_distance().tolist(), scope])
        overlap = _OPEN if scope else Interval(*distance.overlap().tolist())
    except UnsupportedError as error:
        try:
            values = distance.plain_values(not scope)
        except UnsupportedError:
            values = distance.plain_values(False)
        squared = Interval(values[0], note=joined(scope, error.note))
        overlap = _OPEN if scope else Interval(values[1], note=error.note)
    return {"squared_distance": squared, "overlap": overlap}


class _OneFit(NamedTuple):
    """An `Uncertainty` as the `Noise` of a stack of one."""

    uncertainty: Uncertainty
    confidence: float

    def variances(self, observables: Array) -> Array:
        return np.array([self.uncertainty.variance(observables[0], self.confidence)])

    def term_variances(self) -> Array:
        return self.uncertainty.term_variances()[None]


class Merits:
    """The figures of one fit, at one confidence."""

    def __init__(self, fitted: Fitted, confidence: float, axis_error: float = 0.0) -> None:
        estimate, self._likelihood, self._uncertainty, *_ = self._fitted = fitted
        self._linear, self._matrix = estimate.linear[0], estimate.blocks[0]
        self._confidence, self._axis_error = confidence, axis_error
        if axis_error and len(self._linear).bit_count() != 1:
            raise ValueError(
                "axis_error is an angle on a qubit's Bloch sphere; leave it out for qudits"
            )
        self.intervals = Intervals(
            self._linear[None],
            _OneFit(self._uncertainty, confidence),
            confidence,
            bool(self._likelihood.calibrations),
            axis_error,
            self._matrix[None] if axis_error and self._likelihood.missing else None,
        )

    def _as_interval(self, figures: Array) -> Interval:
        return _as_intervals(figures, self.intervals)[0]

    def reported_fidelity(self, target: Target) -> Interval:
        """The `fidelity` as a report shows it: cut off at 1, or marked as impossible."""
        figure = self.fidelity(target)
        return figure if figure.note else self._as_interval(np.array([figure[:3]]))

    def _without_interval(self, value: float, error: UnsupportedError) -> Interval:
        """A figure that needs every term, when its interval cannot be given."""
        return _OPEN if self._likelihood.missing else Interval(value, note=error.note)

    def fidelity(self, target: Target) -> Interval:
        """From mu, which is unbiased; or if that needs missing terms, the range that they leave.

        The interval is not yet cut off at 1, so that its half width gives the error bar.
        """
        if not target.is_pure:
            note = joined(
                "of the physical estimate, whose noise makes it read low",
                "one of many that fit incomplete data" * bool(self._likelihood.missing),
                "an interval needs a pure or unitary target",
            )
            return Interval(target.fidelity(self._matrix), note=note)
        observable = target.fidelity_observable()
        try:
            return Interval(*self.intervals.linear_figure(observable[None])[0].tolist())
        except UnsupportedError as error:
            if self._likelihood.determines(observable):
                return Interval(inner(observable, self._linear), note=error.note)
        try:
            low, high = fidelity_range(self._uncertainty, self._matrix, target, self._confidence)
        except UnsupportedError:
            return _OPEN
        value = min(max(target.fidelity(self._matrix), low), high)
        tilts = self.intervals.with_axis_error(np.zeros(1), observable[None])[0]
        reach = normal_quantile(self._confidence) * tilts**0.5
        low, high = max(low - reach, 0.0), min(high + reach, 1.0)
        return Interval(value, low, high, "incomplete: spans the states that fit")

    def distances(self, target: Target) -> dict[str, Interval]:
        """The rows for a target with which the fidelity is biased, or says little."""
        return distance_rows(
            Distance([self._fitted], self._confidence, target.matrix, self._axis_error)
        )

    def fidelity_with_loss(self, target: Target) -> Interval | None:
        """That of a lossy process before it is scaled up; None unless shots of it were dropped."""
        selection, lossy = self._fitted.selection, self._likelihood.with_losses()
        if lossy is self._likelihood or selection is None:
            return None
        observable = target.fidelity_observable() if target.is_pure else None
        if observable is None or not lossy.determines(observable):
            return Interval(np.nan, note="needs a unitary target") if observable is None else _OPEN
        fitted = Fitted(lossy.estimate("linear"), lossy, uncertainty_of(lossy))
        merits = Merits(fitted, self._confidence, self._axis_error)
        if (figure := merits.fidelity(target)).note:
            return figure
        # The blocks know each round's outcomes, but only the selection knows each round's loss.
        drift = figure.value**2 * relative_drift_of_kept(selection, self._confidence)
        reach = np.hypot(figure.high - figure.value, normal_quantile(self._confidence) * drift**0.5)
        return merits._as_interval(figure.value + np.array([[0, -reach, reach]]))

    def fidelity_up_to_z(self, target: Target) -> Interval:
        """The best fidelity with the target followed by a Z rotation on each qubit.

        The lower end gives up what the maximum gains by chance, twice, since that scatters.
        """
        if set(self._likelihood.output_dims) != {2}:
            return Interval(np.nan, note="needs qubits")
        if not target.is_pure:
            return Interval(np.nan, note="needs a pure or unitary target")
        if not determines_every_turn(self._likelihood, target):
            return _OPEN
        turned = turned_target(self._linear, target)
        observable = turned.fidelity_observable()
        try:
            figure = self.intervals.linear_figure(observable[None])
            figure[0, 1] -= 2 * gain_by_chance(self._linear, self._uncertainty, turned)
        except UnsupportedError as error:
            return Interval(inner(observable, self._linear), note=error.note)
        return self._as_interval(figure)

    def expectation(self, label: str) -> Interval:
        """A Pauli's value."""
        observable = read_observable(label, len(self._linear)) / self._likelihood.input_dim
        try:
            figure = self.intervals.linear_figure(observable[None])
        except UnsupportedError as error:
            if self._likelihood.determines(observable):
                return Interval(inner(observable, self._linear), note=error.note)
            return _OPEN
        return _as_expectations(figure, self.intervals)[0]

    def purity(self) -> Interval:
        """Tr rho^2."""
        try:
            return self._as_interval(self.intervals.purity())
        except UnsupportedError as error:
            return self._without_interval(self._plain_purity(), error)

    def _plain_purity(self) -> float:
        """Unbiased if the variances are known, as for streamed counts, and else the estimate's."""
        try:
            noise = self.intervals.term_variances.sum() / len(self._linear)
        except UnsupportedError:
            return inner(self._matrix, self._matrix)
        return inner(self._linear, self._linear) - noise

    def unitarity(self) -> Interval:
        """As `Intervals.unitarity` defines it; without an interval, the physical estimate's."""
        dims, dim = self._likelihood.dims, len(self._linear)
        try:
            return self._as_interval(self.intervals.unitarity(dims))
        except UnsupportedError as error:
            block = terms_of(self._matrix[None], dims)[0, unital_block(dim)]
            return self._without_interval((block**2).sum() / dim / (dim - 1), error)

    def entanglement(self) -> list[Interval]:
        """The negativity and the concurrence; without intervals, the physical estimate's."""
        try:
            return [self._as_interval(each) for each in self.intervals.entanglement()]
        except UnsupportedError as error:
            state = self._matrix[None]
            witnesses = (
                negativity_witness(state, np.zeros((1, 16)))[0],
                concurrence_witness(state, np.array([1e-14])),
            )
            return [
                self._without_interval(max(inner(each, state), 0.0), error) for each in witnesses
            ]


class Extras(NamedTuple):
    """What a report has only on request."""

    observables: tuple[str, ...] = ()
    up_to_z: bool = False
    axis_error: float = 0.0


def checked_extras(
    observables: Iterable[str] | None, up_to_z: bool, axis_error: float | None = None
) -> Extras:
    """The arguments of `Fit.report` beyond the target. A lone label stands for a list."""
    if isinstance(observables, Iterable) and not isinstance(observables, str):
        labels = tuple(observables)
    else:
        labels = () if observables is None else (observables,)
    if not all(isinstance(label, str) for label in labels):
        raise ValueError(f"observables must list Pauli labels, such as ['ZZ'], not {observables!r}")
    return Extras(labels, bool(up_to_z), checked_axis_error(axis_error))


def report_rows(
    fitted: Fitted, target: Target | None, confidence: float, extras: Extras
) -> dict[str, Interval]:
    """The rows of `Fit.report`, but for `kept`."""
    if extras.up_to_z and target is None:
        raise ValueError("up_to_z needs the target whose phases are to be freed; pass one")
    is_wide = fitted.estimate.rank and fitted.likelihood.is_wide_with_few_settings
    merits = cache(partial(Merits, fitted, confidence, extras.axis_error))  # which builds mu
    rows = (_rows_of_few_settings if is_wide else _usual_rows)(fitted.likelihood, target, merits)
    if target is not None and extras.up_to_z:
        rows["fidelity_up_to_z"] = merits().fidelity_up_to_z(target)
    rows |= {label: merits().expectation(label) for label in extras.observables}
    rows = _with_doubts(rows, bool(fitted.uncertainty.widening))
    if not shows_misfit(fitted, target, extras.axis_error):
        return rows
    return {
        name: row if np.isnan(row.low) else row._replace(note=joined(row.note, MISFIT))
        for name, row in rows.items()
    }


def _usual_rows(
    likelihood: Likelihood, target: Target | None, make_merits: Callable[[], Merits]
) -> dict[str, Interval]:
    merits, rows = make_merits(), {}
    if not likelihood.input_dims:
        if target is not None:
            rows["fidelity"] = merits.reported_fidelity(target)
        rows["purity"] = merits.purity()
        if likelihood.output_dims == (2, 2):
            rows["negativity"], rows["concurrence"] = merits.entanglement()
        return rows if target is None or target.is_pure else rows | merits.distances(target)
    is_square = likelihood.input_dims == likelihood.output_dims
    undefined = Interval(np.nan, note="needs as many outputs as inputs")
    if target is None:
        return {"unitarity": merits.unitarity() if is_square else undefined}
    dim, rows["process_fidelity"] = target.input_dim, merits.reported_fidelity(target)
    # The average is (d F + 1) / (d + 1) (Nielsen, arXiv:quant-ph/0205035), for a unitary alone.
    average = rows["process_fidelity"].rescaled(dim / (dim + 1), 1 / (dim + 1))
    if not (is_unitary := target.unitary is not None):
        average = Interval(np.nan, note="needs a unitary target")
    rows["average_gate_fidelity"] = average if is_square else undefined
    rows["unitarity"] = merits.unitarity() if is_square else undefined
    if with_loss := merits.fidelity_with_loss(target):
        rows[WITH_LOSS] = with_loss
    return rows if is_unitary else rows | merits.distances(target)


def _rows_of_few_settings(
    likelihood: Likelihood, target: Target | None, make_merits: Callable[[], Merits]
) -> dict[str, Interval]:
    """The rows of a wide state of low rank. mu is built only if it might give the fidelity."""
    if target is None:
        return {"purity": _OPEN}
    fidelity = _OPEN
    if target.is_pure and likelihood.may_determine(target.factor[:, 0]):
        with suppress(ValueError):  # mu may be too large to build
            fidelity = make_merits().reported_fidelity(target)
    return {"fidelity": fidelity, "purity": _OPEN}


def stacked_rows(
    intervals: Intervals, targets: Sequence[Target], extras: Extras, are_widened: Array
) -> list[dict[str, Interval]]:
    """The `report_rows` of many states of qubits, with a pure target for each or for none."""
    linear, figures = intervals.linear, {}
    if targets:
        vectors = np.array([target.factor for target in targets])
        figures["fidelity"] = intervals.linear_figure(vectors @ adjoint(vectors))
    figures["purity"] = intervals.purity()
    if linear.shape[-1] == 4:
        figures["negativity"], figures["concurrence"] = intervals.entanglement()
    columns = {name: _as_intervals(each, intervals) for name, each in figures.items()}
    for label in extras.observables:
        observables = np.broadcast_to(read_observable(label, linear.shape[-1]), linear.shape)
        columns[label] = _as_expectations(intervals.linear_figure(observables), intervals)
    rows = (dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True))
    return list(map(_with_doubts, rows, are_widened.tolist()))
