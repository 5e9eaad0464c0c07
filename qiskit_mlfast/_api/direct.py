"""The fidelity with a pure target, from the same corrected run as any fit.

The figure is Tr(target mu), as in a fit's report. For a few Pauli settings it is taken as a sum
over shots, which needs no matrix. Settings that were drawn at random, and a parity scan, have sums
of their own.
"""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from .._core.linalg.blas import inner
from .._data.fidelity_design import design_from
from .._data.outcome_counts import NEEDS_SHOTS, QUASI_PROBABILITIES
from .._data.run import CorrectedRun
from .._data.shots import Shots
from .._estimators.likelihood import UnsupportedError
from .._estimators.shot_sums import pauli_settings
from .._figures.direct_fidelity import (
    NO_SAMPLE,
    designed_fidelity,
    scan_figures,
    unplanned_fidelity,
)
from .._figures.intervals import Interval, at_most_one, normal_quantile
from .._figures.kept_share import warn_of_uneven_selection
from .._figures.merit import IMPOSSIBLE, WIDENED
from .._figures.pure_targets import (
    as_vector,
    is_ghz,
    read_pure_target,
    target_of,
    was_designed_for,
)
from .._figures.targets import read_target
from .._io.aliases import CalibrationLike, Conditions, Headings, Source, TargetLike, TokenMeaning
from .._io.corrections import read_corrected
from .._io.options import checked_options
from .._reporting import concise_errors
from .._uncertainty.crosstalk import warn_of_crosstalk
from .._uncertainty.models import uncertainty_of
from .._uncertainty.shot_sums import sum_variance
from .._uncertainty.uncertainty import IMPOSSIBLE_BARS
from .fitting import likelihood_of_run
from .result import report_table, warn_of_doubtful_rows
from .summary import selection_rows, with_selection

if TYPE_CHECKING:
    from pandas import DataFrame

# Up to this many qubits, mu takes milliseconds however few the settings are.
_MOST_DENSE_QUBITS = 10
_NO_TARGET = (
    "this source does not say which state it should be; pass target=. A run of "
    "FastDirectFidelity does say so, unless it is read with other qubits, orders or labels"
)


class Figure(NamedTuple):
    """A row of the table, with the standard error behind its interval."""

    interval: Interval
    error: float


@concise_errors()
def direct_fidelity(
    source: Source,
    target: TargetLike | None = None,
    readout: CalibrationLike | None = None,
    select: Conditions | None = None,
    confidence: float = 0.95,
    *,
    reference: Source | bool | None = None,
    qubits: Sequence[int] | None = None,
    shots: int | None = None,
    label_order: str = "q0-right",
    bit_order: str = "q0-right",
    child: int | Sequence[int] | None = None,
    columns: Mapping[str, Headings] | None = None,
    labels: Mapping[str, TokenMeaning] | None = None,
    sheet: str | int | None = None,
    intensity: str = "shared",
) -> "DataFrame":
    """The fidelity with a pure state and its interval, without a density matrix.

    Args:
        source: A run of `FastDirectFidelity`, as its data, its jobs or their files. Or a GHZ parity
            scan, ``{"Z": counts, angle: counts, ...}`` or a table with the column ``angle``, in
            which every qubit is measured along cos(angle) X + sin(angle) Y. Or anything else
            that `load` takes, if it measures all the terms of the target. The arguments from
            ``qubits`` on are that function's.
        target: A circuit, a ``StabilizerState``, a ``Statevector`` or a name such as ``"ghz"``. A
            run of `FastDirectFidelity` and a parity scan know theirs.
        readout: As for `fit`. A sum over shots needs a matrix for each qubit.
        select: As for `load`.
        confidence: The chance that an interval holds the truth.
        reference: As for `fit`, for the data of a gate.

    Returns:
        A table like that of `Fit.report`, with the row ``fidelity``. A parity scan adds
        ``population`` and ``coherence``, and a selection ``kept``. The data of a gate has
        ``process_fidelity`` instead. The interval covers the shots, the draw of the settings, the
        calibration's own shots and the scatter between rounds, or between repeats that disagree.

    Raises:
        ValueError: The target is mixed or too large, or the settings cannot give its fidelity.

    Example:
        >>> from math import pi
        >>> odd, even = {"01": 470, "10": 480, "00": 50}, {"00": 470, "11": 480, "01": 50}
        >>> print(mlf.direct_fidelity({"Z": even, pi / 2: odd, pi: even}).round(3))
                    value    low   high
        figure
        fidelity    0.925  0.913  0.937
        population  0.950  0.936  0.964
        coherence   0.900  0.881  0.919
    """
    reading = checked_options(
        qubits, shots, label_order, bit_order, child, columns, labels, sheet, intensity, select
    )
    figures = direct_figures(
        read_corrected(source, reading, readout, reference), target, confidence
    )
    return report_table({name: each.interval for name, each in figures.items()})


def direct_figures(run: CorrectedRun, target: Any, confidence: float) -> dict[str, Figure]:
    """The rows of `direct_fidelity`."""
    bars, shots = normal_quantile(confidence), run.measurements
    if isinstance(shots, Shots) and not shots.prepared and shots.signed_axes is not None:
        figures = _from_pauli_shots(run, shots, target, confidence)
    elif target is None:
        raise ValueError(_NO_TARGET)
    else:
        figures = _from_linear_estimate(run, target, confidence)
    warn_of_doubtful_rows({name: each.interval for name, each in figures.items()})
    warn_of_crosstalk(run.calibrations, lambda: np.nan_to_num(next(iter(figures.values())).error))
    if run.selection:
        warn_of_uneven_selection(run.selection, True)
        added = selection_rows(run.selection, confidence)
        rows = with_selection({name: each.interval for name, each in figures.items()}, added)
        errors = [
            *(each.error for each in figures.values()),
            (added[0].high - added[0].low) / 2 / bars,
        ]
        figures = dict(zip(rows, map(Figure, rows.values(), errors), strict=True))
    return figures


def _from_pauli_shots(
    run: CorrectedRun, shots: Shots, target: Any, confidence: float
) -> dict[str, Figure]:
    width, calibrations = len(shots.measured), run.calibrations
    pure = None if target is None else read_pure_target(target, width)
    design = design_from(run.designs) if run.designs else None
    if design and (
        design.num_qubits != width or not (pure is None or was_designed_for(design, pure))
    ):
        design = None
    is_small = width <= _MOST_DENSE_QUBITS or shots.complete
    if design and is_small and (whole_target := target_of(design)) is not None:
        pure, design = whole_target, None  # nothing was left to chance, so this is a tomography
    # A sum over shots is Tr(target mu) too, unless a readout is undone within each setting.
    is_dense = shots.complete or (is_small and bool(calibrations) and shots.angles is None)
    if pure is not None and is_dense and not design:
        return _from_linear_estimate(run, as_vector(pure), confidence)
    if any(each.correlated for each in calibrations):
        raise ValueError(
            "on these settings the readout is undone qubit by qubit on each shot, so it cannot be "
            "correlated; pass a matrix for each qubit"
        )
    settings = pauli_settings(run)
    if shots.angles is not None:
        if pure is not None and not is_ghz(pure, width):
            raise ValueError("a parity scan gives the fidelity with 'ghz' alone; leave target out")
        sums = scan_figures(settings, shots.shots_known)
    elif design:
        sums = {"fidelity": designed_fidelity(settings, design, confidence)}
    elif pure is not None:
        sums = {"fidelity": unplanned_fidelity(settings, pure)}
    else:
        raise ValueError(_NO_TARGET)
    if not shots.shots_known:
        note = QUASI_PROBABILITIES if shots.are_quasi else NEEDS_SHOTS
        return {
            name: Figure(Interval(each.value, note=note), np.nan) for name, each in sums.items()
        }
    figures, findings = {}, []
    for name, total in sums.items():
        variance, scatter = sum_variance(total, confidence)
        figures[name] = _figure(name, total.value, variance, bool(scatter), confidence)
        findings.append(scatter)
    if clearest := min(filter(None, findings), default=None):
        clearest.warn()
    return figures


def _from_linear_estimate(run: CorrectedRun, target: Any, confidence: float) -> dict[str, Figure]:
    """The figure of `Fit.unbiased_fidelity`, without the fit."""
    likelihood = likelihood_of_run(run, True)
    if run.reference:
        likelihood.choose_method("linear")  # for its refusals
    observable = read_target(target, likelihood.dim, likelihood.input_dim).fidelity_observable()
    if not likelihood.determines(observable):
        raise ValueError(f"terms of the target are missing, and {NO_SAMPLE}")
    name = "process_fidelity" if likelihood.input_dim > 1 else "fidelity"
    value = inner(observable, likelihood.estimate("linear").linear[0])
    uncertainty = uncertainty_of(likelihood)
    try:
        variance = uncertainty.variance(observable, confidence)
    except UnsupportedError as error:
        return {name: Figure(Interval(value, note=error.note), np.nan)}
    if widening := uncertainty.widening:
        widening.warn()
    return {name: _figure(name, value, variance, bool(widening), confidence)}


def _figure(
    name: str, value: float, variance: float, is_widened: bool, confidence: float
) -> Figure:
    """A normal interval, which is cut off at 1 unless the value is impossible."""
    error, floor = variance**0.5, -1 if name == "coherence" else 0
    ends = value + normal_quantile(confidence) * error * np.array([[0, -1, 1]])
    if max(value - 1, floor - value) > IMPOSSIBLE_BARS * error + 1e-9:
        return Figure(Interval._make([*ends[0].tolist(), IMPOSSIBLE]), error)
    return Figure(Interval._make([*at_most_one(ends)[0].tolist(), WIDENED * is_widened]), error)
