"""From a `Run` to a `CorrectedRun`, which every analysis takes.

A run records the calibration and the reference that came with it. Whether those are applied is
settled here, once, from the user's `readout=` and `reference=`. A correction belongs to the counts
that it ran with, so pooled sources keep their own, and so does a reference from another day.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, cast

import numpy as np

from .._data.measurements import LoadedMeasurements, Measurements
from .._data.readout.calibration import ONLY_SOME, Recorded, check_calibration
from .._data.readout.public import Readout, calibration_of
from .._data.run import NO_REFERENCE, CorrectedRun, Run
from .._data.shots import Shots
from .._reporting import gathering_warnings, warn
from .calibrations import choose_calibration
from .collecting import collect
from .options import Options, is_given
from .runs import later_reference, read_source
from .tomography_data import TomographyData, run_of


def read_corrected(
    source: Any, options: Options, readout: Any, reference: Any, most_kept_cells: float = np.inf
) -> CorrectedRun:
    """What a function makes of its source, its reading options, `readout=` and `reference=`."""
    if isinstance(source, TomographyData) and options.are_defaults:
        return resolve_corrections(run_of(source), readout, reference)
    # Beside `qubits=` a calibration lists the source's qubits, as it does for `load`.
    recorded = readout if options.qubits is not None and to_record(readout) else None
    run = read_source(source, options, recorded, reference, most_kept_cells=most_kept_cells)
    return resolve_corrections(run, readout if recorded is None else True, as_recorded(reference))


def to_record(correction: Any) -> bool:
    """Whether `readout=` or `reference=` brings its own, rather than speaks of the data's."""
    return not isinstance(correction, bool | np.bool_ | None)


def as_recorded(correction: Any) -> bool | None:
    """What to ask `resolve_corrections` for, once `read_run` has recorded what was given."""
    return True if to_record(correction) else correction


def resolve_corrections(run: Run, readout: Any = None, reference: Any = None) -> CorrectedRun:
    """Settle which calibration and reference apply, and warn of any that goes unused."""
    if run.parts:  # the data's own averages stand for each source's own
        is_average = (
            isinstance(readout, Readout) and calibration_of(readout) == run.recorded.calibration
        )
        readout = True if is_average else readout
        is_pooled = isinstance(reference, TomographyData) and run_of(reference) is run.reference
        reference = True if is_pooled else reference
    idle = _chosen_reference(reference, run)
    if idle and readout is None:
        # Left to the reference, half of the readout's error would be blamed on the preparation.
        readout = run.has_calibration
    whole = _with_readout(run, readout)
    if idle is None:
        return whole
    if idle is run.reference and run.has_own_references:
        parts = _with_own_references(run, whole, readout)
        with gathering_warnings():  # the parts have had their say
            return replace(
                whole, reference=_reference_with_readout(idle, readout, run, whole), parts=parts
            )
    return replace(whole, reference=_reference_with_readout(idle, readout, run, whole))


def _with_readout(run: Run, readout: Any) -> CorrectedRun:
    """A run with the calibration that `readout=` chooses, or each of its parts with its own."""
    parts, calibration = [], None
    if run.parts and _is_true(readout) and run.has_calibration:
        owned = (each.recorded.calibration for each in (run, *run.parts))
        borrowed = Recorded(next(filter(None, owned)), ONLY_SOME)
        with gathering_warnings() as messages:
            for part in run.parts:
                recorded = part.recorded if part.recorded.calibration else borrowed
                parts.append(_with_readout(replace(part, recorded=recorded), True))
        for message in dict.fromkeys(messages):
            warn(message)
    else:
        width = len(run.measurements.output_dims)
        if calibration := choose_calibration(readout, width, run.origin, run.recorded):
            check_calibration(calibration)
            _require_raw_bits(run)
    return CorrectedRun(
        run.measurements,
        calibration,
        None,
        run.selection,
        run.designs,
        tuple(parts),
        run.is_randomized,
        run.record._replace(qubits=run.origin.physical_qubits or run.origin.kept_qubits),
    )


def _is_true(correction: Any) -> bool:
    return is_given(correction) and not to_record(correction)


def _require_raw_bits(run: Run) -> None:
    run.require_readout_can_apply()
    if isinstance(run.measurements, Shots) and run.measurements.are_quasi:
        warn(
            "the source has quasi-probabilities, from which a mitigator has already taken the "
            "readout's errors, and readout= takes them off again; give it the raw counts"
        )


def _reference_with_readout(idle: Run, readout: Any, run: Run, gate: CorrectedRun) -> CorrectedRun:
    """A reference is read through its own calibration if it has one, or else through its gate's."""
    if not (calibrations := gate.calibrations):
        return CorrectedRun(idle.measurements)
    if _is_true(readout) and idle.has_calibration:
        return _with_readout(idle, True)
    _require_raw_bits(idle)
    if len(calibrations) == 1:
        return CorrectedRun(idle.measurements, calibrations[0])
    average = run.recorded.for_use()
    warn(
        "the pooled sources have different calibrations and the reference has none of its own, so "
        "their average stands for it; load the reference with the readout= that ran with it"
    )
    return CorrectedRun(idle.measurements, average)


def _with_own_references(run: Run, whole: CorrectedRun, readout: Any) -> tuple[CorrectedRun, ...]:
    """Each part with its reference. Those that are the same counts become the same object."""
    gates = whole.parts or [CorrectedRun(p.measurements, whole.calibration) for p in run.parts]
    shared: dict[str, CorrectedRun] = {}
    references: list[CorrectedRun | None] = []
    for part, gate in zip(run.parts, gates, strict=True):
        if part.reference is None:
            references.append(None)
            continue
        if (content := repr(part.reference.loaded.to_dict())) not in shared:
            shared[content] = _reference_with_readout(part.reference, readout, part, gate)
        references.append(shared[content])
    if None in references:
        warn(
            "only some of the sources have a reference, and the first stands for those without, "
            "which biases the gate if their errors differ; fit each source on its own"
        )
    first = next(iter(shared.values()))
    return tuple(
        replace(gate, reference=own or first) for gate, own in zip(gates, references, strict=True)
    )


def _chosen_reference(given: Any, run: Run) -> Run | None:
    if given is None and run.reference:
        warn(
            "the data includes a reference run, which was not applied; pass reference=True "
            "(--reference recorded) to apply it, or reference=False (--reference none) not to"
        )
    if not is_given(given):
        return None
    if given is not True:
        return later_reference(given, run)
    if run.reference is None:
        raise ValueError(NO_REFERENCE)
    return run.reference


def on_qubits(run: CorrectedRun, qubits: Sequence[int]) -> CorrectedRun:
    """A state's run with only some of its qubits, without reading its source again."""
    given = cast(LoadedMeasurements, run.measurements)
    if list(qubits) == list(range(len(given.output_dims))):
        return run
    kept: Measurements
    if isinstance(given, Shots) and given.signed_axes is not None:
        kept = given.on_qubits(qubits)
    else:
        kept = collect(given.as_rows(), Options(qubits=list(qubits)), np.inf)[0]
    calibration = run.calibration and Recorded(run.calibration).keep(qubits).as_measured()
    parts = tuple(on_qubits(part, qubits) for part in run.parts)
    return replace(run, measurements=kept, calibration=calibration, parts=parts)
