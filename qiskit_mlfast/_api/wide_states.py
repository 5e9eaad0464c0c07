"""Observables and purities of a state of any width, as sums over its shots."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from math import prod
from typing import TYPE_CHECKING, Any, cast

import numpy as np
from qiskit.quantum_info import SparsePauliOp

from .._data.arguments import Group, checked_groups
from .._data.expectation_values import PauliValues
from .._data.measurements import LoadedMeasurements
from .._data.run import CorrectedRun
from .._data.shots import Shots
from .._estimators.shot_sums import Sum, has_pauli_shots, weighted_sum
from .._figures.entropy import entropy_figure, purity_figure
from .._figures.intervals import normal_quantile
from .._figures.merit import WIDENED, Merits
from .._figures.observables import Observable, expectation_figure, read_observables, unmeasured
from .._figures.sum_figures import (
    Figure,
    normal_figure,
    stated_sums,
    warn_of_scatter,
    why_no_interval,
)
from .._io.aliases import CalibrationLike, Conditions, Headings, Source, TokenMeaning
from .._io.corrections import on_qubits, read_corrected
from .._io.description import warn_of_idle_options
from .._io.options import Options, checked_options
from .._io.selecting import with_remaining_qubits
from .._io.sources import read_rows
from .._reporting import concise_errors, progress
from .._uncertainty.random_settings import warn_unless_uniform
from .direct import MOST_DENSE_QUBITS, DenseSums, is_parity_scan, pauli_shots, with_remarks
from .many import corrected_rows, naming_key, warn_once_of_each_kind
from .result import report_table

if TYPE_CHECKING:
    from pandas import DataFrame

# The terms of a subsystem are counted in an array of 4^k entries.
_LARGEST_SUBSYSTEM = 12


@concise_errors()
def direct_expectations(
    source: Source,
    observables: Sequence[str] | Mapping[Any, str | SparsePauliOp],
    readout: CalibrationLike | None = None,
    confidence: float = 0.95,
    *,
    qubits: Sequence[int] | None = None,
    shots: int | None = None,
    label_order: str = "q0-right",
    bit_order: str = "q0-right",
    child: int | Sequence[int] | None = None,
    columns: Mapping[str, Headings] | None = None,
    labels: Mapping[str, TokenMeaning] | None = None,
    sheet: str | int | None = None,
    intensity: str = "shared",
    select: Conditions | None = None,
) -> DataFrame:
    """Pauli terms and weighted sums of them, with intervals, without a density matrix.

    Each term is averaged over all the shots that measure it, however the settings were chosen.

    Args:
        source: Anything that `load` takes, of a state of any width. The arguments from ``qubits``
            on are that function's.
        observables: A list of Pauli labels, with qubit 0 last and perhaps a sign. Or a mapping from
            names to labels or ``SparsePauliOp`` objects. They act on the qubits that are kept.
        readout: As for `fit`.
        confidence: The chance that an interval holds the truth.

    Returns:
        A table like that of `Fit.report`, with a row for each label or name, and for a selection
        the row ``kept``. A sum's interval holds the covariance of terms that share shots or a
        calibration. An observable with a term that no setting measured is NaN, with a note.

    Raises:
        ValueError: An observable has another width or is not Hermitian, or the data is of a gate.

    Example:
        >>> from qiskit.quantum_info import SparsePauliOp
        >>> counts = {"ZZ": [480, 50, 0, 470], "XX": [460, 0, 100, 440]}
        >>> energy = SparsePauliOp(["ZZ", "XX"], [-1, -0.5])
        >>> print(mlf.direct_expectations(counts, {"ZZ": "ZZ", "energy": energy}).round(2))
                value   low  high
        figure
        ZZ        0.9  0.87  0.93
        energy   -1.3 -1.33 -1.27
    """
    reading = checked_options(
        qubits, shots, label_order, bit_order, child, columns, labels, sheet, intensity, select
    )
    figures = expectation_figures(
        read_corrected(source, reading, readout, False), observables, confidence
    )
    return report_table({name: each.interval for name, each in figures.items()})


def _require_state(run: CorrectedRun) -> None:
    if run.measurements.input_dims:
        raise ValueError(
            "this is the data of a gate, and observables and purities are taken of a state; use "
            "fit(source).report(), which gives a gate's figures"
        )
    if is_parity_scan(run):
        raise ValueError("a parity scan has no Pauli settings; use direct_fidelity")


def expectation_figures(run: CorrectedRun, given: Any, confidence: float) -> dict[Any, Figure]:
    """The rows of `direct_expectations`."""
    normal_quantile(confidence)  # for its refusal
    _require_state(run)
    measurements, lack = run.measurements, why_no_interval(run.measurements)
    if set(measurements.output_dims) != {2}:
        raise ValueError("Pauli labels need qubits; use fit(source).expectation(matrix)")
    observables = read_observables(given, width := len(measurements.output_dims))
    if run.selection and "kept" in observables:
        raise ValueError("a selection adds the row 'kept', so give that observable another name")
    is_correlated = any(each.correlated for each in run.calibrations)
    if isinstance(measurements, PauliValues):
        figures = _from_stated_values(measurements, observables, confidence)
    elif has_pauli_shots(run) and not (is_correlated and width <= MOST_DENSE_QUBITS):
        source, figures = pauli_shots(run), {}
        with progress("summing", len(observables)) as advance:
            for name, observable in observables.items():
                figures[name] = expectation_figure(source, observable, lack, confidence)
                advance(1)
    else:
        dense = DenseSums(run)
        figures = {
            name: _from_matrix(dense, x, width, confidence) for name, x in observables.items()
        }
    warn_of_scatter(figures.values(), len(figures))
    return with_remarks(figures, run, confidence)


def _from_stated_values(
    given: PauliValues, observables: dict[Any, Observable], confidence: float
) -> dict[Any, Figure]:
    (sums, scatter), figures = stated_sums(given, confidence), {}
    for name, observable in observables.items():
        if missing := [label for label in observable.weights if label not in sums]:
            figures[name] = unmeasured(observable, missing)
            continue
        terms = [Sum(observable.constant, []), *map(sums.__getitem__, observable.weights)]
        value, _, variance = weighted_sum([1, *observable.weights.values()], terms)
        figures[name] = normal_figure(value, variance, scatter, confidence, observable.bounds)
    return figures


def _from_matrix(dense: DenseSums, observable: Observable, width: int, confidence: float) -> Figure:
    pairs = [("I" * width, observable.constant), *observable.weights.items()]
    matrix, determines = SparsePauliOp.from_list(pairs).to_matrix(), dense.likelihood.determines
    if determines(matrix):
        return dense.figure(matrix, confidence, observable.bounds)
    labels = [
        label for label in observable.weights if not determines(SparsePauliOp(label).to_matrix())
    ]
    return unmeasured(observable, labels)


@concise_errors()
def direct_purity(
    source: Source,
    subsystems: Sequence[Sequence[int]] | None = None,
    readout: CalibrationLike | None = None,
    confidence: float = 0.95,
    randomized: bool = False,
    *,
    qubits: Sequence[int] | None = None,
    shots: int | None = None,
    label_order: str = "q0-right",
    bit_order: str = "q0-right",
    child: int | Sequence[int] | None = None,
    columns: Mapping[str, Headings] | None = None,
    labels: Mapping[str, TokenMeaning] | None = None,
    sheet: str | int | None = None,
    intensity: str = "shared",
    select: Conditions | None = None,
) -> DataFrame:
    """The purity and the Renyi entropy of subsystems of up to 12 qubits, with intervals.

    If every setting of a subsystem was measured, its purity is that of `Fit.report`. Otherwise the
    settings must have been drawn at random, and the interval covers that draw too.

    Args:
        source: Anything that `load` takes, of a state of any width. The arguments from ``qubits``
            on are that function's.
        subsystems: A list of tuples of qubits, numbered as the ``groups`` of `fit_many` are. By
            default, all the qubits as one.
        readout: As for `fit`.
        confidence: The chance that an interval holds the truth.
        randomized: Your word that each qubit's axis was drawn uniformly at random. A run of
            `FastRandomizedMeasurements` says so itself.

    Returns:
        A table like that of `Fits.report`, with the figures ``purity``, which is unbiased, and
        ``entropy``, which is -log2 of it, in bits. Where the settings are too few for an interval,
        a note stands in its place.

    Raises:
        ValueError: A subsystem is too large, or lacks settings that are not known to be random.

    Example:
        >>> even, odd = {"00": 500, "11": 500}, {"01": 500, "10": 500}
        >>> table = mlf.direct_purity({"XX": even, "YY": odd, "ZZ": even}, [(0,)])
        >>> print(table.round(2))
                      value   low  high
        key  figure
        (0,) purity     0.5  0.50  0.51
             entropy    1.0  0.98  1.00
    """
    reading = checked_options(
        qubits, shots, label_order, bit_order, child, columns, labels, sheet, intensity, select
    )
    run, numbers = read_numbered(source, reading, readout)
    figures = purity_figures(run, subsystems, confidence, randomized, numbers)
    return report_table({key: each.interval for key, each in figures.items()}, ("key", "figure"))


def read_numbered(
    source: Any, reading: Options, readout: Any
) -> tuple[CorrectedRun, Sequence[int] | None]:
    """A run, and the source's numbers for its qubits if a selection has taken some away."""
    if not reading.select or reading.qubits is not None:
        return read_corrected(source, reading, readout, False), None
    table = read_rows(source, reading)
    run = corrected_rows(table, reading, readout, False)
    warn_of_idle_options(table, reading)
    return run, with_remaining_qubits(table, reading).qubits


def _checked_subsystems(given: Any, numbers: list[int]) -> list[Group]:
    try:
        groups = [tuple(numbers)] if given is None else checked_groups(given, numbers[-1] + 1)
    except ValueError as error:
        raise ValueError(
            str(error).replace("group", "subsystem").replace(", 'edges'", "")
        ) from None
    for group in groups:
        if fixed := set(group) - set(numbers):
            raise ValueError(f"select fixes the qubit {min(fixed)}; leave it out of the subsystems")
        if len(group) > _LARGEST_SUBSYSTEM:
            raise ValueError(
                f"a subsystem may have up to {_LARGEST_SUBSYSTEM} qubits, not {len(group)}; list "
                "smaller ones, as in subsystems=[(0, 1, 2)]"
            )
    return groups


def purity_figures(
    run: CorrectedRun,
    subsystems: Any,
    confidence: float,
    randomized: bool = False,
    numbers: Sequence[int] | None = None,
) -> dict[tuple[Group, str], Figure]:
    """The rows of `direct_purity`. `numbers` are those by which the user knows the run's qubits."""
    normal_quantile(confidence)  # for its refusal
    _require_state(run)
    numbers = list(numbers or range(len(run.measurements.output_dims)))
    groups, figures = _checked_subsystems(subsystems, numbers), {}
    messages: list[tuple[Any, str]] = []
    with progress("summing", len(groups)) as advance:
        for group in groups:
            with naming_key(group, messages):
                part = on_qubits(run, sorted(map(numbers.index, group)))
                purity = _purity(part, confidence, randomized or run.is_randomized, len(groups))
            figures[group, "purity"] = purity
            figures[group, "entropy"] = entropy_figure(purity, prod(part.measurements.output_dims))
            advance(1)
    warn_once_of_each_kind(messages)
    warn_of_scatter(figures.values(), len(groups))
    figures = with_remarks(figures, run, confidence)
    if kept := figures.pop(cast(Any, "kept"), None):
        figures |= {(group, "kept"): kept for group in groups}
    return {
        key: figures[key]
        for group in groups
        for name in ("purity", "entropy", "kept")
        if (key := (group, name)) in figures
    }


def _purity(run: CorrectedRun, confidence: float, is_randomized: bool, num_tests: int) -> Figure:
    given = cast(LoadedMeasurements, run.measurements)
    if has_pauli_shots(run) and not _suits_a_report(cast(Shots, given)):
        if not (is_randomized or given.complete):
            raise ValueError(
                f"only {given.num_settings:,} of this subsystem's {3 ** len(given.output_dims):,} "
                "settings were measured, so its purity needs settings that were drawn uniformly "
                "at random; if they were, pass randomized=True"
            )
        source = pauli_shots(run)
        if not given.complete:
            warn_unless_uniform(source, num_tests)
        if is_randomized:
            return purity_figure(source, why_no_interval(given), confidence)
    dense = DenseSums(run)
    if dense.likelihood.missing:
        raise ValueError(
            "terms of this subsystem are missing, and only counts in random Pauli settings can "
            "stand for those; measure the rest"
        )
    row, scatter = Merits(dense.fitted, confidence).purity(), dense.fitted.uncertainty.widening
    error = (row.value - row.low) / normal_quantile(confidence)
    return Figure(row._replace(note=row.note or WIDENED * bool(scatter)), error, scatter)


def _suits_a_report(shots: Shots) -> bool:
    """Whether every setting was measured, and has the two shots that its variance needs."""
    if not shots.complete:
        return False
    unsigned = shots.along_pauli_axes
    numbers = unsigned.settings @ 3 ** np.arange(len(shots.measured))
    return not shots.shots_known or np.bincount(numbers, shots.outcomes.totals).min() >= 2
