"""The fidelity with a pure target, from the same corrected run as any fit.

The figure is Tr(target mu), as in a fit's report. For a few Pauli settings it is taken as a sum
over shots, which needs no matrix. Settings that were drawn at random, and a parity scan, have sums
of their own.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple, cast

import numpy as np

from .._core.linalg.blas import Array, inner
from .._data.expectation_values import PauliValues
from .._data.fidelity_design import MOST_VECTOR_QUBITS, design_from
from .._data.run import CorrectedRun
from .._data.shots import Shots
from .._design.fidelity_settings import fewest_uniform_settings, typical_terms
from .._estimators.likelihood import UnsupportedError
from .._estimators.shot_sums import PauliShots, has_pauli_shots
from .._figures.direct_fidelity import (
    MissingTermsError,
    designed_fidelity,
    measures_all,
    randomized_fidelity,
    unplanned_fidelity,
)
from .._figures.intervals import Interval, normal_quantile
from .._figures.kept_share import warn_of_uneven_selection
from .._figures.parity_scans import scan_figures, scan_of_averages, scan_of_shots
from .._figures.pure_targets import (
    as_vector,
    is_ghz,
    read_pure_target,
    target_of,
    was_designed_for,
    width_of_target,
)
from .._figures.sum_figures import (
    Bounds,
    Figure,
    normal_figure,
    sum_figure,
    warn_of_scatter,
    why_no_interval,
)
from .._figures.targets import read_target
from .._io.aliases import CalibrationLike, Conditions, Headings, Source, TargetLike, TokenMeaning
from .._io.corrections import read_corrected
from .._io.options import checked_options
from .._reporting import concise_errors
from .._uncertainty.crosstalk import warn_of_crosstalk
from .._uncertainty.models import uncertainty_of
from .._uncertainty.random_settings import fewest_random_settings, warn_unless_uniform
from .._uncertainty.uncertainty import Fitted
from .fitting import likelihood_of_run
from .result import report_table, warn_of_doubtful_rows
from .summary import selection_rows, with_selection

if TYPE_CHECKING:
    from pandas import DataFrame

# Up to this many qubits, mu takes milliseconds however few the settings are.
MOST_DENSE_QUBITS = 10
_NO_TARGET = (
    "this source does not say which state it should be; pass target=. A run of "
    "FastDirectFidelity does say so, unless it is read with other qubits, orders or labels"
)


class Claims(NamedTuple):
    """What the user says of the data, or asks of a scan."""

    up_to_z: bool = False
    sinusoid: bool = False
    randomized: bool = False


@concise_errors()
def direct_fidelity(
    source: Source,
    target: TargetLike | None = None,
    readout: CalibrationLike | None = None,
    select: Conditions | None = None,
    confidence: float = 0.95,
    *,
    up_to_z: bool = False,
    sinusoid: bool = False,
    randomized: bool = False,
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
) -> DataFrame:
    """The fidelity with a pure state and its interval, without a density matrix.

    Args:
        source: A run of `FastDirectFidelity`, as its data, its jobs or their files. Or a GHZ parity
            scan, ``{"Z": counts, angle: counts, ...}`` or a table with the column ``angle``, in
            which every qubit is measured along cos(angle) X + sin(angle) Y. That table may hold
            averages, under ``parity`` and ``stderr``. Or anything else that `load` takes, if it
            measures all the terms of the target or its settings are random. The arguments from
            ``qubits`` on are that function's.
        target: A circuit, a ``StabilizerState``, a ``Statevector`` or a name such as ``"ghz"``. A
            run of `FastDirectFidelity` and a parity scan of counts know theirs.
        readout: As for `fit`. A sum over shots needs a matrix for each qubit.
        select: As for `load`.
        confidence: The chance that an interval holds the truth.
        up_to_z: For a parity scan, add ``fidelity_up_to_z``, which is the fidelity with
            ``(|0...0> + exp(i phase) |1...1>) / sqrt(2)``, and that ``phase``, in radians.
        sinusoid: Your word that the parity of n qubits has no harmonic but the n-th, so that
            part of a period is enough.
        randomized: Your word that the settings were drawn uniformly at random. A run of
            `FastRandomizedMeasurements` says so itself.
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
    run = read_corrected(source, reading, readout, reference)
    figures = direct_figures(run, target, confidence, Claims(up_to_z, sinusoid, randomized))
    return report_table({name: each.interval for name, each in figures.items()})


def direct_figures(
    run: CorrectedRun, target: Any, confidence: float, claims: Claims | None = None
) -> dict[str, Figure]:
    """The rows of `direct_fidelity`."""
    normal_quantile(confidence)  # for its refusal
    claims = claims or Claims()
    if is_parity_scan(run):
        figures = _from_scan(run, target, confidence, claims)
    elif claims.up_to_z or claims.sinusoid:
        raise ValueError(
            "up_to_z and sinusoid are for a parity scan, and this source is none; leave them out, "
            "or for a tomography use fit(source).report(target, up_to_z=True)"
        )
    elif has_pauli_shots(run):
        figures = _from_pauli_shots(run, target, confidence, claims.randomized or run.is_randomized)
    elif target is None:
        raise ValueError(_NO_TARGET)
    else:
        figures = _from_linear_estimate(run, target, confidence)
    warn_of_scatter(figures.values())
    return with_remarks(figures, run, confidence)


def is_parity_scan(run: CorrectedRun) -> bool:
    given = run.measurements
    is_of_counts = isinstance(given, Shots) and given.angles is not None
    return is_of_counts or (isinstance(given, PauliValues) and given.is_scan)


def with_remarks(
    figures: dict[Any, Figure], run: CorrectedRun, confidence: float
) -> dict[Any, Figure]:
    """Warn of what puts these figures in doubt, and add a selection's notes and its row `kept`."""
    rows = {name: each.interval for name, each in figures.items()}
    warn_of_doubtful_rows(rows)
    warn_of_crosstalk(run.calibrations, lambda: np.nan_to_num(next(iter(figures.values())).error))
    if not run.selection:
        return figures
    warn_of_uneven_selection(run.selection, True)
    share, _ = added = selection_rows(run.selection, confidence)
    noted = {name: with_selection({"": row}, added)[""] for name, row in rows.items()}
    error = (share.high - share.low) / 2 / normal_quantile(confidence)
    return {name: figure._replace(interval=noted[name]) for name, figure in figures.items()} | {
        "kept": Figure(share, error)
    }


def pauli_shots(run: CorrectedRun) -> PauliShots:
    if any(each.correlated for each in run.calibrations):
        raise ValueError(
            "on these settings the readout is undone qubit by qubit on each shot, so it cannot be "
            "correlated; pass a matrix for each qubit"
        )
    return PauliShots(run)


def _from_scan(
    run: CorrectedRun, target: Any, confidence: float, claims: Claims
) -> dict[str, Figure]:
    if isinstance(given := run.measurements, PauliValues):
        scan = scan_of_averages(given, width_of_target(target), confidence)
    else:
        scan = scan_of_shots(pauli_shots(run))
    if target is not None and not is_ghz(read_pure_target(target, scan.width), scan.width):
        raise ValueError(
            "a parity scan gives the fidelity with 'ghz' alone; leave target out, or for a table "
            "of averages pass that state. up_to_z=True allows for another phase"
        )
    return scan_figures(scan, why_no_interval(given), confidence, claims.up_to_z, claims.sinusoid)


def _from_pauli_shots(
    run: CorrectedRun, target: Any, confidence: float, is_randomized: bool
) -> dict[str, Figure]:
    shots = cast(Shots, run.measurements)
    width = len(shots.measured)
    pure = None if target is None else read_pure_target(target, width)
    design = design_from(run.designs) if run.designs else None
    if design and (
        design.num_qubits != width or not (pure is None or was_designed_for(design, pure))
    ):
        design = None
    is_small = width <= MOST_DENSE_QUBITS or shots.complete
    if design and is_small and (whole_target := target_of(design)) is not None:
        pure, design = whole_target, None  # nothing was left to chance, so this is a tomography
    if design:
        total = designed_fidelity(pauli_shots(run), design, confidence)
        return {"fidelity": sum_figure(total, why_no_interval(shots), confidence)}
    if pure is None:
        raise ValueError(_NO_TARGET)
    terms = typical_terms(pure) if not shots.complete else None
    try:
        if terms and len(terms[0]) and not measures_all(PauliShots(run), terms[0]):
            raise MissingTermsError
        # A sum over shots is Tr(target mu) too, unless a readout is undone within each setting.
        if shots.complete or (is_small and run.calibrations):
            return _from_linear_estimate(run, as_vector(pure), confidence)
        total = unplanned_fidelity(pauli_shots(run), pure)
    except MissingTermsError:
        if not (is_randomized and terms):
            raise
        _require_support(shots, terms)
        warn_unless_uniform(source := pauli_shots(run))
        total = randomized_fidelity(source, as_vector(pure), confidence)
    return {"fidelity": sum_figure(total, why_no_interval(shots), confidence)}


def _require_support(shots: Shots, terms: tuple[Array, Array]) -> None:
    """Refuse random settings that would miss a part of the target, or see it only a few times."""
    way_out = "FastDirectFidelity, which draws its settings for the target"
    if (width := len(shots.measured)) > MOST_VECTOR_QUBITS:
        raise ValueError(
            f"random settings all but never measure the terms of a {width}-qubit target; use "
            f"{way_out}, or keep at most {MOST_VECTOR_QUBITS} qubits with qubits="
        )
    needed = max(fewest_uniform_settings(*terms), fewest_random_settings(width))
    if shots.num_settings < needed:
        rounded = min(float(f"{1.1 * needed:.2g}"), 3**width)
        raise ValueError(
            f"these {shots.num_settings:,} distinct random settings cannot support this target, "
            f"since few of them measure its terms; it needs about {rounded:,.0f}. "
            f"Measure more, or use {way_out}"
        )


def _from_linear_estimate(run: CorrectedRun, target: Any, confidence: float) -> dict[str, Figure]:
    """The figure of `Fit.unbiased_fidelity`, without the fit."""
    dense = DenseSums(run)
    likelihood = dense.likelihood
    observable = read_target(target, likelihood.dim, likelihood.input_dim).fidelity_observable()
    if not likelihood.determines(observable):
        raise MissingTermsError
    name = "process_fidelity" if likelihood.input_dim > 1 else "fidelity"
    return {name: dense.figure(observable, confidence, (0, 1))}


class DenseSums:
    """Figures Tr(O mu), for data that is small, or that no sum over Pauli shots can take."""

    def __init__(self, run: CorrectedRun) -> None:
        self.likelihood = likelihood_of_run(run, True)
        if run.reference:
            self.likelihood.choose_method("linear")  # for its refusals

    @cached_property
    def fitted(self) -> Fitted:
        likelihood = self.likelihood
        return Fitted(likelihood.estimate("linear"), likelihood, uncertainty_of(likelihood))

    def figure(self, observable: Array, confidence: float, bounds: Bounds) -> Figure:
        estimate, _, uncertainty, *_ = self.fitted
        value = inner(observable, estimate.linear[0])
        try:
            variance = uncertainty.variance(observable, confidence)
        except UnsupportedError as error:
            return Figure(Interval(value, note=error.note))
        return normal_figure(value, variance, uncertainty.widening, confidence, bounds)
