"""Conditional tomography: split a dataset into independent fits, and run each of them.

qiskit-experiments may condition on the circuit's own bits, on the outcomes of some measured qubits,
and on the settings of some qubits. Each combination is a component, with a matrix of its own. The
components of one conditioning setting share its shots, and so are fitted together.
"""

import time
from collections.abc import Sequence
from dataclasses import replace
from math import prod
from typing import Any, NamedTuple, cast

import numpy as np
from qiskit_experiments.library.tomography.basis import PauliMeasurementBasis, PauliPreparationBasis

from ..._api.fitting import FitOptions, fit_run
from ..._core.linalg.blas import Array
from ..._core.local_bases import LocalBasis
from ..._core.pooling import Dataset
from ..._core.scheme import make_scheme
from ..._data.labels import require_complete
from ..._data.limits import require_fittable
from ..._data.outcome_counts import OutcomeCounts
from ..._data.readout.calibration import Calibration, Recorded, check_calibration
from ..._data.run import Run
from ..._estimators.completeness import Missing
from ..._io.corrections import resolve_corrections
from ..._io.jobs.bases import local_bases_of
from ..._reporting import gathering_warnings, kind_of_warning, warn
from ..._uncertainty.uncertainty import Fitted

_MISSING_SETTINGS_LISTED = 1000
FITTER_NAME = "mlfast"
PAULI_MEASUREMENTS = PauliMeasurementBasis()
PAULI_PREPARATIONS = PauliPreparationBasis()


class Side(NamedTuple):
    """The prepared or the measured qubits of an experiment."""

    sites: tuple[LocalBasis, ...]  # with qubit 0 last, as a `Scheme` orders them
    conditioned: list[int]  # the columns of those that are conditioned on, in the user's order
    fitted: list[int]  # the other columns


def read_basis(kind: str, settings: Array, basis: Any, qubits: Any, conditioned: Any) -> Side:
    """Check the fitter's arguments of one `kind`, "measurement" or "preparation".

    `settings` are indices (rows, qubits) into the basis, with qubit 0 last.
    """
    if not (width := settings.shape[1]):
        return Side((), [], [])
    qubits = range(width) if qubits is None else qubits
    if len(qubits) != width:
        raise ValueError(f"{kind}_qubits lists {len(qubits)} qubits, but the data has {width}")
    if kind == "measurement":
        local_bases = local_bases_of(basis := basis or PAULI_MEASUREMENTS, "measure", qubits)
    else:
        local_bases = local_bases_of(basis := basis or PAULI_PREPARATIONS, "prepare", qubits)
    # Viewed as unsigned, a negative index is a large one.
    outside = settings.view(np.uintp) >= np.array(
        [local.num_settings for local in local_bases], np.uintp
    )
    if np.count_nonzero(outside):
        raise ValueError(
            f"the {kind} index {settings[outside.any(axis=1)][0, ::-1].tolist()} is not in the "
            f"basis {basis.name!r}; set {kind}_basis to the one that the experiment used"
        )
    if conditioned is None or isinstance(conditioned, bool):
        conditioned = range(width if conditioned else 0)
    fitted = [column for column in range(width) if width - 1 - column not in conditioned]
    if len(fitted) + len(conditioned) != width:
        raise ValueError(
            f"conditional_{kind}_indices must be distinct and below {width}, not {conditioned}"
        )
    require_complete([local_bases[column] for column in fitted], repr(basis.name))
    return Side(local_bases, [width - 1 - position for position in conditioned], fitted)


class Group(NamedTuple):
    """The components that share shots, and what stock's metadata calls each of them."""

    run: Run  # of the components that occurred
    conditions: list[dict[str, Any]]
    observed: Sequence[int]  # which of the conditions those are


def split_groups(run: Run, prepare: Side, measure: Side) -> list[Group]:
    """A group for each conditioning setting, in order of appearance."""
    counts = cast(OutcomeCounts, run.measurements)
    dataset, calibration = counts.dataset, run.recorded.calibration
    conditions: list[dict[str, Any]] = [{}]
    if len(dataset.counts) > 1:
        conditions = [{"conditional_circuit_outcome": k} for k in range(len(dataset.counts))]
        if calibration:
            warn(
                "the readout calibration does not cover the circuit's own bits that the fit is "
                "conditioned on, so their errors still mix the components and their probabilities"
            )
    elif not prepare.conditioned and not measure.conditioned:
        return [Group(run, conditions, [0])]
    if run.parts:
        raise ValueError(
            "conditional tomography takes one calibration, and these jobs are of runs with "
            "different ones; analyse each run on its own, or use fit with select="
        )
    if run.reference:
        raise ValueError(
            "a reference corrects a whole gate, and cannot be combined with conditional "
            "tomography, whose components would each need a run without it; leave it out"
        )
    scheme = make_scheme(
        *(tuple(side.sites[k] for k in side.fitted) for side in (prepare, measure))
    )
    split = len(prepare.sites)
    settings = dataset.settings[:, prepare.fitted + [split + k for k in measure.fitted]]
    components, mixing = dataset.counts, None
    if measure.conditioned:
        calibration, mixing = _split_calibration(calibration, measure, len(conditions))
        components = _outcomes_to_components(components, measure)
        outcomes = range(len(components) // len(conditions))
        conditions = [
            {**condition, "conditional_measurement_outcome": outcome}
            for condition in conditions
            for outcome in outcomes
        ]
    groups = []
    for key, rows in _rows_by_condition(dataset.settings, prepare, measure).items():
        shared = Dataset(
            scheme, settings[rows], components[:, rows], dataset.shots[rows], None, mixing
        )
        shared, observed = _observed(shared)
        shared_run = Run(
            OutcomeCounts(shared, counts.are_counts),
            recorded=Recorded(calibration),
            selection=run.selection,
        )
        groups.append(Group(shared_run, [{**each, **dict(key)} for each in conditions], observed))
    return groups


def _split_calibration(
    calibration: Calibration | None, measure: Side, circuit_outcomes: int
) -> tuple[Calibration | None, Array | None]:
    """The calibration of the fitted qubits, and how that of the others mixes the components."""
    if calibration is None:
        return None, None
    if calibration.correlated:
        raise ValueError(
            "a correlated readout mixes the conditioning qubits' outcomes with the fitted ones, so "
            "it does not split by conditional_measurement_indices; calibrate each qubit on its own"
        )
    last = len(measure.sites) - 1
    conditioned = [last - column for column in measure.conditioned]
    check_calibration(calibration, conditioned)
    mixing = np.kron(np.eye(circuit_outcomes), calibration.keep(conditioned).whole_matrix())
    fitted = [last - column for column in reversed(measure.fitted)]
    return calibration.keep(fitted) if fitted else None, mixing


def _outcomes_to_components(counts: Array, measure: Side) -> Array:
    """Move the conditioned qubits' outcomes to the component axis, the first listed lowest."""
    conditioned = [2 + column for column in reversed(measure.conditioned)]
    split = counts.reshape(*counts.shape[:2], *(local.num_outcomes for local in measure.sites))
    split = split.transpose(0, *conditioned, 1, *(2 + column for column in measure.fitted))
    return split.reshape(-1, counts.shape[1], prod(split.shape[2 + len(conditioned) :]))


def _rows_by_condition(settings: Array, prepare: Side, measure: Side) -> dict[tuple, list[int]]:
    columns = {
        "conditional_preparation_index": prepare.conditioned,
        "conditional_measurement_index": [len(prepare.sites) + k for k in measure.conditioned],
    }
    rows: dict[tuple, list[int]] = {}
    for row, setting in enumerate(settings):
        key = tuple(
            (name, tuple(setting[places].tolist())) for name, places in columns.items() if places
        )
        rows.setdefault(key, []).append(row)
    return rows


def _observed(dataset: Dataset) -> tuple[Dataset, Sequence[int]]:
    """Leave out the outcomes that never occurred, to which a projection could lend weight."""
    if len(dataset.counts) == 1:
        return dataset, [0]
    occurred, mixing = dataset.counts.any(axis=(1, 2)), dataset.mixing
    if mixing is not None:  # what was never read may have been misread, and its absence is data
        occurred = (mixing + mixing.T) @ occurred > 0
        mixing = mixing[np.ix_(occurred, occurred)]
    seen = np.flatnonzero(occurred).tolist()
    if occurred.all():
        return dataset, seen
    return replace(dataset, counts=dataset.counts[seen], mixing=mixing), seen


class GroupFit(NamedTuple):
    """The fit of a group's components, less those that were never observed."""

    group: Group
    fitted: Fitted

    def blocks(self) -> list[Array]:
        """A matrix for every component."""
        blocks = self.fitted.estimate.blocks
        seen = dict(zip(self.group.observed, blocks, strict=True))
        components = range(len(self.group.conditions))
        return [seen[i] if i in seen else np.zeros_like(blocks[0]) for i in components]


def are_complete(groups: list[Group]) -> bool:
    return all(cast(OutcomeCounts, group.run.measurements).complete for group in groups)


def fit_groups(groups: list[Group], options: FitOptions) -> tuple[list[GroupFit], dict[str, Any]]:
    """Fit every group by one method, and describe the fit as stock's fitters do."""
    start = time.perf_counter()
    if len(groups) == 1:
        fits = [_fit_group(groups[0], options)]
    else:
        if options.method == "auto" and not are_complete(groups):
            options = replace(options, method="mle")
        with gathering_warnings() as messages:
            fits = [_fit_group(group, options) for group in groups]
        for message in {kind_of_warning(each): each for each in messages}.values():
            warn(message)
    estimates = [fit.fitted.estimate for fit in fits]
    measured = groups[0].run.measurements
    metadata = {
        "fitter": FITTER_NAME,
        "input_dims": measured.input_dims or (1,),
        "output_dims": measured.output_dims or (1,),
        "method": estimates[0].method,
        "converged": all(estimate.converged for estimate in estimates),
        "gap": max(estimate.gap for estimate in estimates),
    }
    if groups[0].run.reference:
        metadata["reference"] = True
    if estimates[0].rank:
        metadata["rank"] = estimates[0].rank
        metadata["assumes"] = "white noise"
    if missing := [cast(Missing, gaps) for fit in fits if (gaps := fit.fitted.likelihood.missing)]:
        worst = max(missing, key=lambda gaps: len(gaps.positions))
        metadata["incomplete"] = str(worst)
        metadata["missing_settings"] = worst.names(_MISSING_SETTINGS_LISTED)
        metadata["unmeasured_terms"] = worst.num_terms
    metadata["fitter_time"] = time.perf_counter() - start
    return fits, metadata


def _fit_group(group: Group, options: FitOptions) -> GroupFit:
    run = group.run
    require_fittable(
        prod(run.measurements.input_dims + run.measurements.output_dims), "measure fewer qubits"
    )
    corrected = resolve_corrections(run, run.has_calibration, bool(run.reference))
    return GroupFit(group, fit_run(corrected, options))
