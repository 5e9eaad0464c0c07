"""From a source to a `Run`, and from that to a `CorrectedRun`, which every analysis takes.

    source --read_rows--> Rows --read_run--> Run --resolve_corrections--> CorrectedRun

A run records the calibration and the reference that came with it. Whether those are applied is
settled here, once, from the user's `readout=` and `reference=`.
"""

import io
from contextlib import suppress
from dataclasses import replace
from functools import partial
from itertools import chain
from typing import Any

import numpy as np

from .._data.readout.calibration import check_calibration
from .._data.rows import BEFORE_SAVING, ORDERS, PROVENANCE, Origin, Provenance, Rows
from .._data.run import NO_REFERENCE, CorrectedRun, Run
from .._data.shots import Shots
from .._reporting import warn
from .calibrations import choose_calibration, recorded_for
from .collecting import checked_origin, collect
from .description import describe_reading, warn_of_idle_options
from .files.text import File, is_file, is_open_file, read_bytes
from .options import Options, is_given, kept_qubits
from .selecting import remaining_groups, with_remaining_qubits
from .sources import read_rows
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


def read_source(
    source: Any,
    options: Options,
    readout: Any,
    reference: Any,
    *,
    most_kept_cells: float = np.inf,
    describe: bool = False,
) -> Run:
    """The run of anything that `load` takes."""
    table = read_rows(source, options)
    run = read_run(table, options, readout, reference, most_kept_cells)
    warn_of_idle_options(table, options)
    if not describe:
        return run
    reading = describe_reading(table, options, run.origin)
    read_alike = None if table.origin.read_with else partial(_read_alike, options, run.origin)
    groups = remaining_groups(table, options)
    return replace(run, reading=reading, read_alike=read_alike, groups=groups)


def read_run(
    table: Rows,
    options: Options,
    readout: Any = None,
    reference: Any = None,
    most_kept_cells: float = np.inf,
) -> Run:
    """The run of a table. `readout` and `reference` say what to record, as they do for `load`."""
    remaining = with_remaining_qubits(table, options)
    measurements, width = collect(table, remaining, most_kept_cells)
    origin, kept = checked_origin(table, width), kept_qubits(remaining.qubits, width)
    if remaining.qubits is not None:
        origin = origin.keep(kept, width)
    changes = {
        "select=": table.selected_bits,
        "qubits=": not table.selected_bits and kept != list(range(width)),
        "label_order=": options.reverse_labels,
        "bit_order=": options.reverse_bits,
        "labels=": options.labels,
    }
    for name in filter(origin.was_read_with, filter(changes.get, ORDERS)):
        warn(
            f"{name} was applied to data that had been loaded with it, and so turned the qubits "
            "back; loaded and saved data has qubit 0 last, so leave it out"
        )
    origin = origin._replace(
        read_with=(*origin.read_with, *(name for name in changes if changes[name])),
        made_by=_common_provenance(table),
    )
    run = Run(
        measurements,
        origin,
        recorded_for(table, options, readout, origin, kept, width),
        selection=table.selection,
        designs=() if any(changes.values()) else table.designs,
    )
    if is_given(readout):
        run.require_readout_can_apply()
    if reference is None or reference is True:
        if reference and not table.reference:
            raise ValueError(NO_REFERENCE)
        reference = table.reference or False
    if reference is False:
        return run
    reference = as_loaded_like(table, reference)
    idle = read_reference(reference, replace(remaining, child=None), table.origin)
    return replace(run, reference=_matched(idle, run))


def _common_provenance(table: Rows) -> Provenance:
    """What all the rows agree on, with a warning if they are of different experiments."""
    said: dict[str, set[str]] = {}
    for what, value in chain(*{row.made_by for row in table.rows}):
        said.setdefault(what, set()).add(value)
    if differing := [what for what in PROVENANCE if len(said.get(what, ())) > 1]:
        warn(
            f"runs that differ in their {' and '.join(differing)} were added up, so the result "
            "is a mixture; fit each on its own, or split them with fit_many(by=)"
        )
    return tuple((what, min(said[what])) for what in PROVENANCE if len(said.get(what, ())) == 1)


def as_loaded_like(gate: Rows | Run, reference: Any) -> Any:
    """A reference file that comes after its data was loaded is read as that data was."""
    if gate.read_alike and gate.origin.read_with and is_file(reference):
        return TomographyData(gate.read_alike(reference))
    return reference


def read_reference(given: Any, options: Options, gate: Origin) -> Run:
    """The run of any source. One that is already loaded stays as it is.

    `gate` is the origin of the gate's run before these `options` were applied.
    """
    if isinstance(given, TomographyData | Run):
        return given if isinstance(given, Run) else run_of(given)
    if isinstance(given, Rows):
        return read_run(given, options, False, False)
    rows = read_rows(given, options)
    warn_of_reference_read_otherwise(gate, rows.origin)
    return read_run(rows, options, False, False)


def warn_of_reference_read_otherwise(gate: Origin, reference: Origin) -> None:
    """Warn if arguments changed the gate's data, of which the reference shows no trace."""
    is_cut_alike = gate.kept_qubits == reference.kept_qubits
    lacking = [
        each
        for each in gate.read_with
        if not reference.was_read_with(each.removesuffix(BEFORE_SAVING))
        and not (each == "qubits=" and is_cut_alike)
    ]
    if lacking:
        warn(
            f"the data was loaded with {', '.join(lacking)}, and its reference is read "
            "without; pass the reference to that call of load, or load it yourself"
        )


def _matched(idle: Run, gate: Run) -> Run:
    """The reference on the gate's qubits, in their order, if it still has those of the source."""
    kept, width = gate.origin.kept_qubits, len(idle.measurements.output_dims)
    is_whole = width == gate.origin.source_width and not idle.origin.kept_qubits
    physical = idle.origin.physical_qubits
    is_in_order = physical is not None and physical == gate.origin.physical_qubits
    is_of_gate = gate.measurements.input_dims and idle.measurements.input_dims
    if kept and is_whole and is_of_gate and not is_in_order and not gate.selection:
        idle = read_run(idle.as_rows(), Options(qubits=kept), False, False)
    return idle.as_reference_of(gate)


def _read_alike(options: Options, gate: Origin, file: File) -> Run:
    """A reference file that comes after its data was loaded, read with the data's options.

    A file that `save` wrote may have had those applied already, and so is taken as it is. So is one
    that they do not fit, such as a table without the column that selected the gate's shots.
    """
    source = io.BytesIO(read_bytes(file)) if is_open_file(file) else file
    if not read_bytes(source).startswith(b'{"version": '):
        with suppress(ValueError):
            return read_reference(source, replace(options, child=None), Origin())
    return read_reference(source, Options(), gate)


def resolve_corrections(run: Run, readout: Any = None, reference: Any = None) -> CorrectedRun:
    """Settle which calibration and reference apply, and warn of any that goes unused."""
    idle = _chosen_reference(reference, run)
    if idle and readout is None:
        # Left to the reference, half of the readout's error would be blamed on the preparation.
        readout = run.recorded.calibration is not None
    width = len(run.measurements.output_dims)
    if calibration := choose_calibration(readout, width, run.origin, run.recorded):
        check_calibration(calibration)
        for each in filter(None, [run, idle]):
            each.require_readout_can_apply()
        if isinstance(run.measurements, Shots) and run.measurements.are_quasi:
            warn(
                "the source has quasi-probabilities, from which a mitigator has already taken the "
                "readout's errors, and readout= takes them off again; give it the raw counts"
            )
    without_gate = idle.measurements if idle else None
    return CorrectedRun(run.measurements, calibration, without_gate, run.selection, run.designs)


def _chosen_reference(given: Any, run: Run) -> Run | None:
    if given is None and run.reference:
        warn(
            "the data includes a reference run, which was not applied; pass reference=True "
            "(--reference recorded) to apply it, or reference=False (--reference none) not to"
        )
    if not is_given(given):
        return None
    if given is not True:
        if run.read_alike and is_file(given):
            return _matched(run.read_alike(given), run)
        idle = read_reference(given, Options(), run.origin)
        # What was not loaded is taken to have the gate's qubits, as the warning says.
        is_loaded = isinstance(given, TomographyData)
        return _matched(idle, run) if is_loaded else idle.as_reference_of(run)
    if run.reference is None:
        raise ValueError(NO_REFERENCE)
    return run.reference
