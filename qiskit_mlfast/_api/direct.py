"""The fidelity of a state that is too large for its matrix, from the same rows as any fit."""

from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from .._core.linalg.blas import gram, inner
from .._data.fidelity_design import Design, design_from
from .._data.readout.calibration import Calibration, check_calibration
from .._data.rows import Rows
from .._estimators.models import likelihood_of
from .._figures.direct_fidelity import designed_fidelity, scan_figures, unplanned_fidelity
from .._figures.intervals import at_most_one, normal_quantile
from .._figures.kept_share import kept_share, warn_of_uneven_selection
from .._figures.merit import IMPOSSIBLE, WIDENED, Interval
from .._figures.pure_targets import (
    PureTarget,
    as_vector,
    is_ghz,
    read_pure_target,
    was_designed_for,
)
from .._io.aliases import CalibrationLike, Conditions, Source, TargetLike
from .._io.calibrations import choose_calibration, recorded_for
from .._io.collecting import checked_origin
from .._io.collecting.shots import Setting, are_shots, read_settings
from .._io.loading import common_provenance, read_run
from .._io.options import Options, checked_options
from .._io.selecting import with_remaining_qubits
from .._io.sources import read_rows
from .._reporting import concise_errors, gathering_warnings, warn
from .._uncertainty.blocks import explain_drift
from .._uncertainty.models import uncertainty_of
from .._uncertainty.shot_scores import Sum
from .._uncertainty.uncertainty import IMPOSSIBLE_BARS
from .result import report_table, warn_of_impossible_rows

if TYPE_CHECKING:
    from pandas import DataFrame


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
    child: int | Sequence[int] | None = None,
) -> "DataFrame":
    """The fidelity with a pure state and its interval, without a density matrix.

    Args:
        source: A run of `FastDirectFidelity`, as its data, its jobs or their files. Or a GHZ parity
            scan, ``{"Z": counts, angle: counts, ...}`` or a table with the column ``angle``, in
            which every qubit is measured along cos(angle) X + sin(angle) Y. Or any Pauli counts
            that `load` takes, if they measure all the terms of the target.
        target: A circuit, a ``StabilizerState``, a ``Statevector`` or a name such as ``"ghz"``. A
            run of `FastDirectFidelity` and a parity scan know theirs.
        readout: As for `fit`, with a matrix for each qubit. It is undone on each shot.
        select: As for `load`.
        confidence: The chance that an interval holds the truth.
        child: As for `load`, to pick one experiment of a composite.

    Returns:
        A table like that of `Fit.report`, with the row ``fidelity``. A parity scan adds
        ``population`` and ``coherence``, and a selection ``kept``. The interval covers the shots,
        the draw of the settings, the calibration's own shots and the scatter between rounds.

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
    from pandas import Index  # slow to load

    options = replace(checked_options(child=child, select=select), takes_scans=True)
    figures = direct_figures(read_rows(source, options), options, target, readout, confidence)
    return report_table(
        [each.interval for each in figures.values()], Index(list(figures), name="figure")
    )


def direct_figures(
    table: Rows, options: Options, target: Any, readout: Any, confidence: float
) -> dict[str, Figure]:
    """`direct_fidelity` from the rows on."""
    bars, options = normal_quantile(confidence), with_remaining_qubits(table, options)
    settings, kept, width = read_settings(table, options)
    calibration = _calibration(table, options, readout, kept, width)
    checked = None if target is None else read_pure_target(target, len(kept))
    design = design_from(table.designs) if table.designs and options.qubits is None else None
    common_provenance(table)  # for its warning
    is_scan = any(each.angle is not None for each in settings)
    if design and not (
        design.num_qubits == width and (checked is None or was_designed_for(design, checked))
    ):
        design = None
    if design and design.is_exhaustive and design.vector is not None:  # which is a tomography
        checked, design = design.vector, None
    has_noise = are_shots(table)
    if (
        not (design or is_scan)
        and checked is not None
        and len({each.label for each in settings}) == 3 ** len(kept)
    ):
        found = {"fidelity": _from_tomography(table, options, checked, calibration, confidence)}
    else:
        if calibration and (calibration.correlated or table.origin.unsigned):
            raise ValueError(
                "without all the settings, the readout is undone qubit by qubit on each shot; pass "
                "a matrix for each qubit, and the bits as they were read"
            )
        sums = _sums(settings, checked, design, calibration, confidence)
        found = {
            name: (
                own.value,
                *(own.noise(calibration, confidence) if has_noise else (np.nan, False)),
            )
            for name, own in sums.items()
        }
    figures = {name: _figure(name, *own, bars) for name, own in found.items()}
    if any(each.interval.note == WIDENED for each in figures.values()):
        warn(explain_drift(len({row.round for row in table.rows})))
    warn_of_impossible_rows({name: each.interval for name, each in figures.items()})
    if table.selection:
        warn_of_uneven_selection(table.selection, True)
        share = kept_share(table.selection, confidence)
        figures["kept"] = Figure(share, (share.high - share.low) / 2 / bars)
    return figures


def _calibration(
    table: Rows, options: Options, readout: Any, kept: list[int], width: int
) -> Calibration | None:
    origin = checked_origin(table, width)
    if options.qubits is not None:
        origin = origin.keep(kept, width)
    recorded = recorded_for(table, options, None, origin, kept, width)
    if (calibration := choose_calibration(readout, len(kept), origin, recorded)) is None:
        return None
    check_calibration(calibration)
    return calibration


def _sums(
    settings: list[Setting],
    target: PureTarget | None,
    design: Design | None,
    calibration: Calibration | None,
    confidence: float,
) -> dict[str, Sum]:
    if any(each.angle is not None for each in settings):
        if target is not None and not is_ghz(target, len(settings[0].label)):
            raise ValueError("a parity scan gives the fidelity with 'ghz' alone; leave target out")
        return scan_figures(settings, calibration)
    if design:
        return {"fidelity": designed_fidelity(settings, design, calibration, confidence)}
    if target is None:
        raise ValueError(
            "this source does not say which state it should be; pass target=. A run of "
            "FastDirectFidelity does say so, unless select takes one of its qubits away"
        )
    return {"fidelity": unplanned_fidelity(settings, target, calibration)}


def _from_tomography(
    table: Rows,
    options: Options,
    target: PureTarget,
    calibration: Calibration | None,
    confidence: float,
) -> tuple[float, float, bool]:
    """With every setting, the figure is that of `Fit.unbiased_fidelity`."""
    with gathering_warnings():  # the caller has given them
        likelihood = likelihood_of(
            read_run(table, options, False, False).corrected(calibration), True
        )
    observable = gram(as_vector(target)[:, None])
    uncertainty = uncertainty_of(likelihood)
    variance = (
        uncertainty.variance(observable, confidence) if likelihood.has_known_noise else np.nan
    )
    return inner(observable, likelihood.estimate("linear").linear[0]), variance, uncertainty.drifts


def _figure(name: str, value: float, variance: float, drifts: bool, bars: float) -> Figure:
    error, floor = variance**0.5, -1 if name == "coherence" else 0
    if np.isnan(error):
        return Figure(Interval(value, note="an interval needs shots"), error)
    ends = value + bars * error * np.array([[0, -1, 1]])
    if max(value - 1, floor - value) > IMPOSSIBLE_BARS * error + 1e-9:
        return Figure(Interval._make([*ends[0].tolist(), IMPOSSIBLE]), error)
    return Figure(Interval._make([*at_most_one(ends)[0].tolist(), WIDENED * drifts]), error)
