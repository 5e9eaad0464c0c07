"""From a source to a `Run`: its measurements, and the calibration and reference to go with them.

    source --read_rows--> Rows --read_run--> Run

Whatever reorders or selects the qubits reaches all three.
"""

import gc
import io
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from functools import partial
from itertools import chain
from typing import Any, cast

import numpy as np

from .._data.measurements import Measurements
from .._data.rows import (
    BEFORE_SAVING,
    MOCK_WARNING,
    NOISE_DIGESTS,
    OF_FAKE,
    ORDERS,
    PROVENANCE,
    Corrections,
    Origin,
    Provenance,
    Row,
    Rows,
    distinct_corrections,
)
from .._data.run import NO_REFERENCE, Record, Run
from .._data.shots import Shots
from .._reporting import warn
from .calibrations import recorded_for
from .collecting import checked_origin, collect
from .description import describe_reading, warn_of_idle_options
from .files.text import File, is_file, is_open_file, read_bytes
from .jobs.twirls import FEWEST_RANDOMISATIONS, warn_of_other_twirling
from .options import Options, is_given, kept_qubits
from .outcome_forms import is_shadow
from .selecting import remaining_groups, with_remaining_qubits
from .sources import read_rows
from .tomography_data import TomographyData, run_of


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
    if isinstance(source, Mapping) and is_shadow(source) and gc.isenabled():
        # Python would search the rows of a large shadow for garbage several times, in vain.
        gc.disable()
        try:
            return read_source(
                source,
                options,
                readout,
                reference,
                most_kept_cells=most_kept_cells,
                describe=describe,
            )
        finally:
            gc.enable()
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
    _warn_of_few_randomisations(measurements)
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
    if table.is_randomized and options.reverse_labels != options.reverse_bits and width > 1:
        warn(
            "this run has qubit 0 last in its labels and its outcomes alike, so turning only one "
            "of them round scrambles it; leave label_order and bit_order out"
        )
    origin = origin._replace(
        read_with=(*origin.read_with, *(name for name in changes if changes[name])),
        made_by=common_provenance(table),
    )

    # Where the sources have their own calibrations, it does not matter if those have no average.
    by_source = _by_corrections(table, measurements, remaining)
    given = None if readout is True and by_source else readout
    recorded = recorded_for(table, options, given, origin, kept, width)
    designs = () if any(changes.values()) else table.designs
    run = Run(measurements, origin, recorded, selection=table.selection, designs=designs)
    if is_given(readout):
        run.require_readout_can_apply()
    if reference is True and not table.reference:
        raise ValueError(NO_REFERENCE)

    def matched(idle: Any) -> Run | None:
        if not is_given(idle):
            return None
        return _matched(read_reference(idle, replace(remaining, child=None), table.origin), run)

    keeps_references = reference is None or reference is True
    parts = tuple(
        Run(
            of_source,
            Origin(unsigned=origin.unsigned),
            recorded_for(replace(table, recorded=own.recorded), options, None, origin, kept, width)
            if given is None
            else recorded,
            matched(own.reference) if keeps_references else None,
        )
        for own, of_source in by_source
    )
    if len({each.recorded.calibration for each in parts}) < 2 and not any(
        p.reference for p in parts
    ):
        parts = ()
    if readout is True and not (recorded.calibration or any(p.has_calibration for p in parts)):
        recorded.as_measured()  # for its refusal
    idle = table.reference if keeps_references else as_loaded_like(table, reference)
    record = Record(options.as_arguments(), "" if options.qubits is None else table.digest)
    run = replace(run, is_randomized=table.is_randomized, record=record)
    return replace(run, reference=matched(idle), parts=parts)


def _warn_of_few_randomisations(shots: Measurements) -> None:
    """A few may all draw the same error, and then show no scatter at all."""
    if isinstance(shots, Shots) and shots.twirl_of is not None:
        count = (int(shots.twirl_of.max()) + 1) * max(len(shots.blocks), 1)
        if count < FEWEST_RANDOMISATIONS and shots.randomisations_differ:
            warn(
                f"the twirled run has only {count} randomisations, which differ and are too few to "
                f"show by how much, so an error bar may be far too small; run at least "
                f"{FEWEST_RANDOMISATIONS}"
            )


def _by_corrections(
    table: Rows, measurements: Measurements, options: Options
) -> list[tuple[Corrections, Measurements]]:
    """The measurements of each pooled source that has corrections of its own."""
    if not (found := cast(list[Corrections], distinct_corrections(table))):
        return []
    if isinstance(measurements, Shots):
        return [(found[part], shots) for part, shots in measurements.by_part().items()]
    rows: dict[Any, list[Row]] = {}
    for row in table.rows:
        rows.setdefault(row.corrections, []).append(row)
    return [(own, collect(replace(table, rows=rows[own]), options, np.inf)[0]) for own in found]


def common_provenance(table: Rows) -> Provenance:
    """What all the rows agree on, with a warning if they are of different experiments."""
    said: dict[str, set[str]] = {}
    for what, value in chain(*{row.made_by for row in table.rows}):
        said.setdefault(what, set()).add(value)
    if said.get("twirling", set()) - {"none", "some"}:
        said["twirling"].discard("some")  # of a job that does not record which, and may be the same
    for what in said.keys() & NOISE_DIGESTS:  # two kinds of digest do not compare
        said[what] = {each for each in said[what] if each.startswith(OF_FAKE)} or said[what]
    if len(said.get("noise model", ())) > 1 and distinct_corrections(table):
        del said["noise model"]  # each run's calibration covers its readout, and "gate noise" stays
    if "mock" in said:
        warn(MOCK_WARNING.format(min(said["mock"])))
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
        return read_run(given, options, None, False)
    rows = read_rows(given, options)
    warn_of_reference_read_otherwise(gate, rows.origin)
    return read_run(rows, options, None, False)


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
    warn_of_other_twirling("reference", idle.origin, gate.origin)
    kept, width = gate.origin.kept_qubits, len(idle.measurements.output_dims)
    is_whole = width == gate.origin.source_width and not idle.origin.kept_qubits
    physical = idle.origin.physical_qubits
    is_in_order = physical is not None and physical == gate.origin.physical_qubits
    is_of_gate = gate.measurements.input_dims and idle.measurements.input_dims
    if kept and is_whole and is_of_gate and not is_in_order and not gate.selection:
        idle = read_run(idle.as_rows(), Options(qubits=kept), None, False)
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


def later_reference(given: Any, run: Run) -> Run:
    """A reference that is given to another call than the one that read its gate."""
    if run.read_alike and is_file(given):
        return _matched(run.read_alike(given), run)
    idle = read_reference(given, Options(), run.origin)
    # What was not loaded is taken to have the gate's qubits, as the warning says.
    return _matched(idle, run) if isinstance(given, TomographyData) else idle.as_reference_of(run)
