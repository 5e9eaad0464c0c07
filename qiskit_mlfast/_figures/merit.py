"""The rows of a report: each figure with its interval, or with the reason that it has none."""

from collections.abc import Iterable, Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from .._core.linalg.blas import Array, inner
from .._core.terms import terms_of
from .._estimators.likelihood import INCOMPLETE, UnsupportedError
from .._estimators.solvers.factors import adjoint
from .._uncertainty.uncertainty import Fitted, Uncertainty
from .entanglement import concurrence_witness, negativity_witness
from .intervals import Intervals, Noise, at_most_one, unital_block
from .local_phases import determines_every_turn, gain_by_chance, turned_target
from .open_fidelity import fidelity_range
from .targets import Target, read_observable

IMPOSSIBLE = "impossible: check the calibration, excited qubits, drift and labels"
DISCREDITED = "doubtful: another figure is impossible"
WIDENED = "widened: the data scatters more than shot noise"


class Interval(NamedTuple):
    """A figure. If the data cannot support it, or its interval, the note says why."""

    value: float
    low: float = np.nan
    high: float = np.nan
    note: str = ""

    def rescaled(self, factor: float, offset: float = 0.0) -> "Interval":
        value, low, high = (factor * each + offset for each in self[:3])
        return Interval(value, low, high, self.note)


_OPEN = Interval(np.nan, note=INCOMPLETE)


def _as_intervals(figures: Array, intervals: Intervals) -> list[Interval]:
    """Cut off at 1, unless the figure is impossible, which the interval must then show."""
    impossible = intervals.are_impossible(figures)
    rows = np.where(impossible[:, None], figures, at_most_one(figures)).tolist()
    notes = [IMPOSSIBLE * each for each in impossible.tolist()]
    return [Interval._make((*row, note)) for row, note in zip(rows, notes, strict=True)]


def _with_doubts(rows: dict[str, Interval], is_widened: bool) -> dict[str, Interval]:
    """One impossible figure discredits the others too."""
    is_wrong = any(row.note == IMPOSSIBLE for row in rows.values())
    if not (note := DISCREDITED if is_wrong else WIDENED * is_widened):
        return rows
    return {name: row if row.note else row._replace(note=note) for name, row in rows.items()}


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

    def __init__(self, fitted: Fitted, confidence: float) -> None:
        estimate, self._likelihood, self._uncertainty, _ = fitted
        self._linear, self._matrix = estimate.linear[0], estimate.blocks[0]
        self._confidence = confidence
        noise, is_calibrated = (
            _OneFit(self._uncertainty, confidence),
            bool(self._likelihood.calibration),
        )
        self._intervals = Intervals(self._linear[None], noise, confidence, is_calibrated)

    def _only(self, figures: Array) -> Interval:
        return _as_intervals(figures, self._intervals)[0]

    def reported_fidelity(self, target: Target) -> Interval:
        figure = self.fidelity(target)
        return figure if figure.note else self._only(np.array([figure[:3]]))

    def _without_interval(self, value: float, error: UnsupportedError) -> Interval:
        """A figure that needs every term, when its interval cannot be given."""
        return _OPEN if self._likelihood.missing else Interval(value, note=error.note)

    def fidelity(self, target: Target) -> Interval:
        """From mu, which is unbiased; or if that needs missing terms, the range that they leave.

        The interval is not yet cut off at 1, so that its half width gives the error bar.
        """
        if not target.is_pure:
            note = "of the physical estimate; an interval needs a pure or unitary target"
            return Interval(target.fidelity(self._matrix), note=note)
        observable = target.fidelity_observable()
        try:
            return Interval(*self._intervals.linear_figure(observable[None])[0].tolist())
        except UnsupportedError as error:
            if self._likelihood.determines(observable):
                return Interval(inner(observable, self._linear), note=error.note)
        try:
            low, high = fidelity_range(self._uncertainty, self._matrix, target, self._confidence)
        except UnsupportedError:
            return _OPEN
        value = min(max(target.fidelity(self._matrix), low), high)
        return Interval(value, low, high, "incomplete: spans the states that fit")

    def fidelity_up_to_z(self, target: Target) -> Interval:
        """The lower end gives up what the maximum gains by chance, twice, since that scatters."""
        if set(self._likelihood.output_dims) != {2}:
            return Interval(np.nan, note="needs qubits")
        if not target.is_pure:
            return Interval(np.nan, note="needs a pure or unitary target")
        if not determines_every_turn(self._likelihood, target):
            return _OPEN
        turned = turned_target(self._linear, target)
        observable = turned.fidelity_observable()
        try:
            figure = self._intervals.linear_figure(observable[None])
            figure[0, 1] -= 2 * gain_by_chance(self._linear, self._uncertainty, turned)
        except UnsupportedError as error:
            return Interval(inner(observable, self._linear), note=error.note)
        return self._only(figure)

    def expectation(self, label: str) -> Interval:
        """Of a Pauli. It is judged as the chance of the eigenvalue +1, which lies from 0 to 1."""
        observable = read_observable(label, len(self._linear)) / self._likelihood.input_dim
        try:
            figure = self._intervals.linear_figure(observable[None])
        except UnsupportedError as error:
            if self._likelihood.determines(observable):
                return Interval(inner(observable, self._linear), note=error.note)
            return _OPEN
        sign = np.copysign(1.0, figure[0, 0])  # only the nearer bound can matter
        chance = self._only((1 + sign * figure[:, [0, 1, 2] if sign > 0 else [0, 2, 1]]) / 2)
        value, *ends = (float(sign * (2 * each - 1)) for each in chance[:3])
        return Interval(value, min(ends), max(ends), chance.note)

    def purity(self) -> Interval:
        try:
            return self._only(self._intervals.purity())
        except UnsupportedError as error:
            return self._without_interval(self._plain_purity(), error)

    def _plain_purity(self) -> float:
        """Unbiased if the variances are known, as for streamed counts, and else the estimate's."""
        try:
            noise = self._intervals.term_variances.sum() / len(self._linear)
        except UnsupportedError:
            return inner(self._matrix, self._matrix)
        return inner(self._linear, self._linear) - noise

    def unitarity(self) -> Interval:
        dims, dim = self._likelihood.dims, len(self._linear)
        try:
            return self._only(self._intervals.unitarity(dims))
        except UnsupportedError as error:
            block = terms_of(self._matrix[None], dims)[0, unital_block(dim)]
            return self._without_interval((block**2).sum() / dim / (dim - 1), error)

    def entanglement(self) -> list[Interval]:
        """The negativity and the concurrence."""
        try:
            return [self._only(each) for each in self._intervals.entanglement()]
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
    """The rows that a report has only on request."""

    observables: tuple[str, ...] = ()
    up_to_z: bool = False


def checked_extras(observables: Any, up_to_z: Any) -> Extras:
    labels = () if observables is None else observables
    labels = (
        tuple(labels) if isinstance(labels, Iterable) and not isinstance(labels, str) else (labels,)
    )
    if not all(isinstance(label, str) for label in labels):
        raise ValueError(f"observables must list Pauli labels, such as ['ZZ'], not {observables!r}")
    return Extras(labels, bool(up_to_z))


def report_rows(
    fitted: Fitted, target: Target | None, confidence: float, extras: Extras
) -> dict[str, Interval]:
    """The rows of `Fit.report`, but for `kept`."""
    if extras.up_to_z and target is None:
        raise ValueError("up_to_z needs the target whose phases are to be freed; pass one")
    rows = _usual_rows(fitted, target, confidence)
    if any(extras):
        merits = Merits(fitted, confidence)
        if target is not None and extras.up_to_z:
            rows["fidelity_up_to_z"] = merits.fidelity_up_to_z(target)
        rows |= {label: merits.expectation(label) for label in extras.observables}
    return _with_doubts(rows, bool(fitted.uncertainty.widening))


def _usual_rows(fitted: Fitted, target: Target | None, confidence: float) -> dict[str, Interval]:
    likelihood = fitted.likelihood
    if fitted.estimate.rank and likelihood.is_wide_with_few_settings:
        names = ["fidelity", "purity"][target is None :]
        unknown = dict.fromkeys(names, _OPEN)
        if target is not None and target.is_pure and likelihood.may_determine(target.factor[:, 0]):
            with suppress(ValueError):  # mu may be too large to build
                merits = Merits(fitted, confidence)
                unknown["fidelity"] = merits.reported_fidelity(target)
        return unknown
    merits, rows = Merits(fitted, confidence), {}
    inputs, outputs = likelihood.input_dims, likelihood.output_dims
    if not inputs:
        if target is not None:
            rows["fidelity"] = merits.reported_fidelity(target)
        rows["purity"] = merits.purity()
        if outputs == (2, 2):
            rows["negativity"], rows["concurrence"] = merits.entanglement()
        return rows
    unequal = (
        None if inputs == outputs else Interval(np.nan, note="needs as many outputs as inputs")
    )
    if target is not None:
        dim, rows["process_fidelity"] = target.input_dim, merits.reported_fidelity(target)
        # Nielsen, arXiv:quant-ph/0205035.
        average = rows["process_fidelity"].rescaled(dim / (dim + 1), 1 / (dim + 1))
        rows["average_gate_fidelity"] = unequal or average
    rows["unitarity"] = unequal or merits.unitarity()
    return rows


def stacked_rows(
    linear: Array, noise: Noise, targets: Sequence[Target], confidence: float, is_calibrated: bool
) -> list[dict[str, Interval]]:
    """The same for many states of qubits at once, with a pure target for each or for none."""
    intervals, figures = Intervals(linear, noise, confidence, is_calibrated), {}
    if targets:
        vectors = np.array([target.factor for target in targets])
        figures["fidelity"] = intervals.linear_figure(vectors @ adjoint(vectors))
    figures["purity"] = intervals.purity()
    if linear.shape[-1] == 4:
        figures["negativity"], figures["concurrence"] = intervals.entanglement()
    by_fit = zip(*(_as_intervals(each, intervals) for each in figures.values()), strict=True)
    return [_with_doubts(dict(zip(figures, own, strict=True)), False) for own in by_fit]
