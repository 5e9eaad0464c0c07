"""Plain states for pickles, which name no private class and so outlive any layout.

Each reader here takes the states of every version.
"""

import re
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, cast

import numpy as np

from .._core.linalg.blas import Array
from .._core.local_bases import LocalBasis, make_local_basis
from .._core.pooling import Dataset, invert_bits
from .._core.scheme import Scheme, make_scheme
from .._data.expectation_values import ExpectationValues, PauliValues
from .._data.labels import MEASURE_LETTERS, PAULI_BASIS, SIGNED_AXES, are_standard, standard_basis
from .._data.measurements import Measurements
from .._data.operator_bases import Basis
from .._data.outcome_counts import OutcomeCounts, OutcomeTotals, averages_from, scheme_state
from .._data.outcomes import Outcomes
from .._data.pooled_counts import PooledCounts
from .._data.projector_counts import ProjectorCounts
from .._data.readings import Readings
from .._data.readout.calibration import Recorded, calibration_from, calibration_state
from .._data.rows import Origin
from .._data.run import Record, Run
from .._data.selection import selection_from
from .._data.shots import Shots


def _bases_from(state: list) -> list[tuple[LocalBasis, ...]]:
    """The inverse of `bases_state`."""
    return [tuple(make_local_basis(ops, tuple(names)) for ops, names in side) for side in state]


def scheme_from(state: list) -> Scheme:
    return make_scheme(*_bases_from(state))


def _as_fitted(counts: OutcomeCounts) -> OutcomeCounts:
    """Up to version 4, a fit without a calibration kept a negative axis apart from its Pauli."""
    measured = counts.dataset.scheme.measured
    is_signed = are_standard(measured) and any(b.names != PAULI_BASIS.names for b in measured)
    return (
        Shots.from_dense(counts).corrected(None)
        if is_signed and not counts.calibrations
        else counts
    )


def measurements_from(state: dict[str, Any]) -> Measurements:
    """The corrected measurements of a fit, from their `Measurements.state`."""
    stored = _stored_measurements(state)
    return _as_fitted(stored) if isinstance(stored, OutcomeCounts) else stored


def _stored_measurements(state: dict[str, Any]) -> Measurements:
    if "shots" in state:
        bases, settings, (lengths, codes, counts), are_counts, rounds, *details = state["shots"]
        prepared, measured = _bases_from(bases)
        outcomes = Outcomes(lengths, np.ascontiguousarray(codes), counts)
        return Shots(prepared, measured, settings, outcomes, are_counts, tuple(rounds), *details)
    if "pooled" in state:
        return PooledCounts.of(
            [cast(OutcomeCounts, _stored_measurements(s)) for s in state["pooled"]]
        )
    readings = Readings(*state["readings"]) if state.get("readings") else None
    if "projectors" in state:
        settings, kets, *numbers = state["projectors"]  # JSON has turned the tuples into lists
        settings = [(tuple(p), tuple(m)) for p, m in settings]
        return replace(ProjectorCounts(settings, tuple(kets), *numbers), readings=readings)
    if "pauli_values" in state:
        return replace(PauliValues(*state["pauli_values"]), readings=readings)
    if "expectations" in state:
        values = ExpectationValues(Basis(*state["basis"]), *state["expectations"])
        return replace(values, readings=readings)
    # Up to version 3, a fit kept its calibration under the key that data uses for a recorded one.
    applied = calibration_from(state["applied" if "applied" in state else "calibration"])
    if "outcomes" in state:
        stored_bases, *arrays = state["outcomes"]
        dataset = Dataset(scheme_from(stored_bases), *arrays)
        details = state.get("rounds", {}), state.get("dropped"), state.get("are_quasi", False)
        return OutcomeCounts(
            dataset,
            state["shots_known"],
            applied,
            *details,
            state.get("places", ()),
            state.get("twirls"),
        )
    if state.get("dataset"):
        dataset = _old_dataset(state["dataset"], bool(applied))
        return OutcomeCounts(dataset, state["shots_known"], applied)
    averages = averages_from(scheme_from(state["scheme"]), state["averages"])
    return OutcomeTotals(averages, state["shots_known"], applied)


def run_state(run: Run) -> dict[str, Any]:
    return {
        "measurements": run.measurements.state(),
        "origin": tuple(run.origin),
        "calibration": calibration_state(run.recorded.calibration),
        "doubt": run.recorded.doubt,
        "reference": run.reference and run_state(run.reference),
        "reading": run.reading,
        "designs": run.designs,
        "parts": list(map(run_state, run.parts)),
        "groups": run.groups,
        "record": tuple(run.record),
        "randomized": run.is_randomized,
        "selection": run.selection and run.selection.plain(),
    }


def run_from(state: dict[str, Any]) -> Run:
    """The inverse of `run_state`."""
    if "_dataset" in state:  # version 1 pickled its attributes
        counts = OutcomeCounts(
            _old_dataset(dataset_of_v1(state["_dataset"])), state["_shots_known"]
        )
        return Run(Shots.from_dense(counts), Origin(state["_physical_qubits"]))
    if "origin" not in state:  # version 3, of projectors or expectation values
        return Run(measurements_from(state))
    fields: list[Any] = [tuple(x) if isinstance(x, list) else x for x in state["origin"]]
    origin = Origin(*fields)
    origin = origin._replace(made_by=tuple((what, value) for what, value in origin.made_by))
    if "measurements" in state:
        measurements = _stored_measurements(state["measurements"])
    else:  # versions 2 and 3, whose origin lists the axes that were flipped to their Pauli's sign
        negated, unsigned = negated_axes(origin.unsigned or ())
        dataset = _old_dataset({**state["dataset"], "inverted": negated})
        flips = _flips(dataset, negated)
        dataset = replace(dataset, counts=invert_bits(dataset.counts, flips))
        measurements = OutcomeCounts(dataset, state["shots_known"])
        origin = origin._replace(unsigned=unsigned)
    if isinstance(measurements, OutcomeCounts):  # up to version 4, data was a dense array
        measurements = Shots.from_dense(measurements)
    recorded = Recorded(calibration_from(state["calibration"]), state["doubt"])
    reference = state.get("reference") and run_from(state["reference"])
    selection = selection_from(state.get("selection"))
    return Run(
        measurements,
        origin,
        recorded,
        reference,
        state.get("reading", ""),
        selection,
        tuple(state.get("designs", ())),
        parts=tuple(map(run_from, state.get("parts", ()))),
        groups=state.get("groups"),
        record=Record(*state.get("record", ())),
        is_randomized=state.get("randomized", False),
    )


def negated_axes(inverted: Sequence[str]) -> tuple[Array | None, tuple[str, ...] | None]:
    """Version 3's letters as a mask (qubits, axes) with qubit 0 last, and `Origin.unsigned`."""
    mask = np.array([[axis in letters for axis in MEASURE_LETTERS] for letters in inverted[::-1]])
    unsigned = tuple(re.sub("[XYZ]", "", letters) for letters in inverted)
    return mask if mask.any() else None, unsigned if any(unsigned) else None


def _flips(dataset: Dataset, negated: Array | None) -> Array:
    """For each row and measured qubit, whether its axis is among the `negated` ones."""
    axes = dataset.settings[:, len(dataset.scheme.prepared) :]
    return np.zeros_like(axes) if negated is None else negated[np.arange(len(negated)), axes]


def dataset_of_v1(dataset: Dataset) -> dict[str, Any]:
    """The later, plain form of a dataset that was pickled as an object."""
    return {**vars(dataset), "scheme": scheme_state(dataset.scheme)}


def _old_dataset(state: dict[str, Any], is_calibrated: bool = False) -> Dataset:
    """Up to version 3 every axis was a Pauli's, and a mask gave their signs.

    A fit's bases had its readout inside them. They are made ideal if the calibration is stored too.
    """
    scheme, negated = scheme_from(state["scheme"]), state.get("inverted")
    measured = [PAULI_BASIS] * len(scheme.measured) if is_calibrated else scheme.measured
    if negated is not None:
        names = (
            [SIGNED_AXES[2 * axis + sign] for axis, sign in enumerate(signs)] for signs in negated
        )
        measured = [standard_basis("measure", tuple(each)) for each in names]
    ideal = make_scheme(scheme.prepared, tuple(measured))
    return Dataset(ideal, state["settings"], state["counts"], state["shots"])
