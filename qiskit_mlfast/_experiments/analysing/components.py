"""Split a fitter's arrays into independent problems, one for each conditioning setting."""

from collections.abc import Sequence
from math import prod
from typing import Any, NamedTuple

import numpy as np

from ..._data.calibration import Calibration
from ..._data.labels import setting_name
from ..._data.limits import require_fittable
from ..._data.outcomes import checked_shots
from ..._estimation.readout import check_calibration, dataset_with_readout
from ..._numerics.blas import Array
from ..._numerics.pooling import Dataset
from ..._numerics.scheme import make_scheme
from ..._numerics.sites import Site
from ..._reporting import warn
from ..bases import (
    PAULI_MEASUREMENTS,
    PAULI_PREPARATIONS,
    basis_calibration,
    measurement_sites,
    preparation_sites,
    require_complete,
)


class Side(NamedTuple):
    """The preparations or the measurements of an experiment, with qubit 0 first."""

    settings: Array  # (rows, qubits)
    sites: list[Site]
    conditioned: list[int]
    fitted: list[int]  # the other positions, last first, as a `Scheme` orders them
    calibration: Calibration | None = None  # of every position

    def scheme_sites(self) -> tuple[Site, ...]:
        return tuple([self.sites[position] for position in self.fitted])

    def label(self, row: int) -> str:
        pairs = zip(self.sites, self.settings[row], strict=True)
        return "".join(reversed([site.names[index] for site, index in pairs]))


class Group(NamedTuple):
    """The components that share shots, and what stock's metadata calls each of them."""

    dataset: Dataset
    conditions: list[dict[str, Any]]
    calibration: Calibration | None  # of the fitted qubits


def read_side(kind: str, settings: Any, basis: Any, qubits: Any, conditioned: Any) -> Side:
    """Check the arguments of one `kind`, "measurement" or "preparation"."""
    settings = np.asarray(settings)
    if settings.ndim != 2 or (settings.size and settings.dtype.kind not in "iu"):
        raise ValueError(f"{kind}_data must be integers of shape (settings, qubits)")
    width = settings.shape[1]
    if not width:
        return Side(settings.astype(np.intp), [], [], [])
    qubits = range(width) if qubits is None else qubits
    if len(qubits) != width:
        raise ValueError(f"{kind}_qubits lists {len(qubits)} qubits, but the data has {width}")
    calibration = None
    if kind == "measurement":
        basis = basis or PAULI_MEASUREMENTS
        sites, calibration = measurement_sites(basis, qubits), basis_calibration(basis, qubits)
    else:
        basis = basis or PAULI_PREPARATIONS
        sites = preparation_sites(basis, qubits)
    # Viewed as unsigned, a negative index is a large one.
    settings = settings.astype(np.intp, copy=False)
    outside = settings.view(np.uintp) >= np.array([site.num_settings for site in sites], np.uintp)
    if np.count_nonzero(outside):
        raise ValueError(
            f"the {kind} index {settings[outside.any(axis=1)][0].tolist()} is not in the basis "
            f"{basis.name!r}; set {kind}_basis to the one that the experiment used"
        )
    if conditioned is None or isinstance(conditioned, bool):
        conditioned = range(width if conditioned else 0)
    fitted = [position for position in reversed(range(width)) if position not in conditioned]
    if len(fitted) + len(conditioned) != width:
        raise ValueError(
            f"conditional_{kind}_indices must be distinct and below {width}, not {conditioned}"
        )
    require_complete([sites[position] for position in fitted], basis)
    return Side(settings, sites, list(conditioned), fitted, calibration)


def split_groups(outcome_data: Any, shot_data: Any, prepare: Side, measure: Side) -> list[Group]:
    """Check the counts, and make a dataset of each conditioning setting in order of appearance."""
    counts = np.asarray(outcome_data)
    outcome_shape = [site.num_outcomes for site in reversed(measure.sites)]
    expected = (len(measure.settings), prod(outcome_shape))
    if counts.shape[1:] != expected or not counts.size or len(prepare.settings) != expected[0]:
        raise ValueError(
            f"outcome_data must have the shape (components, {expected[0]}, {expected[1]}), with a "
            f"row for each setting of measurement_data and preparation_data, not {counts.shape}"
        )
    shots = checked_shots(counts, lambda row: setting_name(prepare.label(row), measure.label(row)))
    if shot_data is not None and not _agree(shots, np.asarray(shot_data)):
        raise ValueError("shot_data must be the total of each setting's counts; or pass None")
    scheme = make_scheme(prepare.scheme_sites(), measure.scheme_sites())
    require_fittable(scheme.dim, "measure fewer qubits")
    settings = measure.settings[:, measure.fitted]
    if prepare.fitted:
        settings = np.hstack([prepare.settings[:, prepare.fitted], settings])
    conditions: list[dict[str, Any]] = [{}]
    if len(counts) > 1:
        conditions = [{"conditional_circuit_outcome": outcome} for outcome in range(len(counts))]
    calibration, mixing = _split_calibration(measure, len(counts))
    if measure.conditioned:
        counts = _outcomes_to_components(counts, outcome_shape, measure)
        outcomes = range(len(counts) // len(conditions))
        conditions = [
            {**condition, "conditional_measurement_outcome": outcome}
            for condition in conditions
            for outcome in outcomes
        ]
    elif not prepare.conditioned:
        dataset = dataset_with_readout(Dataset(scheme, settings, counts, shots), calibration)
        return [Group(dataset, conditions, calibration)]
    return [
        Group(
            dataset_with_readout(
                Dataset(scheme, settings[rows], counts[:, rows], shots[rows], mixing=mixing),
                calibration,
            ),
            [{**condition, **dict(key)} for condition in conditions],
            calibration,
        )
        for key, rows in _rows_by_condition(prepare, measure).items()
    ]


def _split_calibration(
    measure: Side, circuit_outcomes: int
) -> tuple[Calibration | None, Array | None]:
    """The calibration of the fitted qubits, and how that of the others mixes the components."""
    calibration = measure.calibration
    if calibration is None:
        return None, None
    check_calibration(calibration)
    if circuit_outcomes > 1:
        warn(
            "the readout calibration does not cover the circuit's own bits that the fit is "
            "conditioned on, so their errors still mix the components and their probabilities"
        )
    if not measure.conditioned:
        return calibration, None
    if calibration.correlated:
        raise ValueError(
            "a correlated readout cannot be combined with conditional_measurement_indices; "
            "calibrate each qubit on its own"
        )
    mixing = np.kron(np.eye(circuit_outcomes), calibration.keep(measure.conditioned).whole_matrix())
    return calibration.keep(measure.fitted[::-1]), mixing


def _agree(shots: Array, stated: Array) -> bool:
    if stated.shape not in ((), shots.shape):
        return False
    return not np.count_nonzero(stated != shots) or bool(np.abs(stated / shots - 1).max() < 1e-6)


def _outcomes_to_components(counts: Array, outcome_shape: Sequence[int], measure: Side) -> Array:
    """Move the conditioned qubits' outcomes to the component axis, the first listed lowest."""
    last_axis = 1 + len(outcome_shape)
    conditioned = [last_axis - position for position in reversed(measure.conditioned)]
    fitted = [last_axis - position for position in measure.fitted]
    split = counts.reshape(*counts.shape[:2], *outcome_shape).transpose(0, *conditioned, 1, *fitted)
    return split.reshape(-1, counts.shape[1], prod(split.shape[2 + len(conditioned) :]))


def _rows_by_condition(prepare: Side, measure: Side) -> dict[tuple, list[int]]:
    sides = {"conditional_preparation_index": prepare, "conditional_measurement_index": measure}
    rows: dict[tuple, list[int]] = {}
    for row in range(len(measure.settings)):
        key = tuple(
            (name, tuple(side.settings[row, side.conditioned].tolist()))
            for name, side in sides.items()
            if side.conditioned
        )
        rows.setdefault(key, []).append(row)
    return rows
