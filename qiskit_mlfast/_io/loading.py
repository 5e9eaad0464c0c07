"""From a source to a `Run`: read its rows, collect them, and record what came with them."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import chain
from typing import Any

import numpy as np

from .._data.rows import PROVENANCE, Origin, Provenance, Rows
from .._data.run import NO_REFERENCE, Run
from .._reporting import concise_errors, gathering_warnings, warn
from .aliases import CalibrationLike, Conditions, Headings, Source, TokenMeaning
from .calibrations import recorded_for
from .collecting import checked_origin, collect
from .description import describe_reading, warn_of_idle_options
from .options import Options, checked_options, is_given, kept_qubits
from .selecting import with_remaining_qubits
from .sources import read_rows
from .tomography_data import TomographyData, run_of


@concise_errors()
def load(
    source: Source,
    qubits: Sequence[int] | None = None,
    shots: int | None = None,
    label_order: str = "q0-right",
    bit_order: str = "q0-right",
    *,
    child: int | Sequence[int] | None = None,
    readout: CalibrationLike | None = None,
    reference: Source | bool | None = None,
    columns: Mapping[str, Headings] | None = None,
    labels: Mapping[str, TokenMeaning] | None = None,
    sheet: str | int | None = None,
    intensity: str = "shared",
    select: Conditions | None = None,
) -> TomographyData:
    """Read and check the measurements of a state or process tomography experiment.

    Args:
        source: A mapping ``{"XZ": counts}``, ``{("0+", "XZ"): counts}`` or ``{"HV": count}``; a
            pandas table; the path of a JSON, CSV, TSV or .xlsx file, or of a job's result or zip;
            an ``ExperimentData`` or its ``data()`` list; a job, ``PrimitiveResult`` or ``Result``;
            or a list of these. Settings may come in any order; repeats are summed.
        qubits: The qubits to keep. The first listed becomes qubit 0. If outcomes have more bits
            than the labels have letters, the bits that those letters stand for.
        shots: The shots behind each record of probabilities or rates. Error bars need it.
        label_order: ``"q0-left"`` if labels start with qubit 0, else ``"q0-right"``.
        bit_order: The same for outcomes.
        child: Which experiment of a composite to read: its index, or one for each level.
        readout: A calibration of the source's qubits to record with the counts, in any form that
            `fit` takes. By default the source's own, if it has one.
        reference: The same experiment without its gate, as any source, to record likewise. It is
            read with the same arguments, unless it is a `TomographyData`.
        columns: A table's own heading for a role, as in ``{"measure": ["A", "B"], "rate": "C4"}``.
            The roles are ``prepare``, ``measure``, ``outcome``, ``count``, ``rate``,
            ``probability``, ``shots``, ``time``, ``accidentals``, ``efficiency``, ``expectation``,
            ``stderr``, ``round`` and ``ignore``. ``{"count": ["T", "R"]}`` lists detector ports.
        labels: What the source's own tokens mean: a ket, a signed axis, or a gate before a Z
            measurement, as in ``{"R": [1, -1j], "Gy": "-X", "Gx": RXGate(pi / 2)}``.
        sheet: A workbook's sheet, by name or position. Needed if several hold a table.
        intensity: For projector counts, ``"per_basis"`` if the source's brightness may differ
            between bases. Each basis then needs all its projectors, such as HH, HV, VH and VV.
        select: Keep only the shots that meet every condition, judged on the bits as they were read.
            ``{2: 0}`` asks a bit for its value. If that is a qubit's, only the settings that
            measure it in Z are used, and the state is of the others. ``{"herald": "01"}`` asks a
            register of the circuit or a table's column for a value, or for one of a list.
            ``{"leaked": False}`` drops the outcomes outside the qubits.

    Raises:
        ValueError: The source is malformed, ambiguous or too large, or one of its jobs failed.

    Example:
        >>> mlf.load({"XZ": {"00": 480, "01": 520}, "ZZ": {"00": 1000}})
        <TomographyData: 2-qubit state, 2 of 9 settings, 2,000 shots>
        >>> mlf.load({"H": 900, "V": 100, "D": 800, "R": 500})
        <TomographyData: 1-qubit state, 4 projectors, 2,300 counts, R = (H + iV)/sqrt 2>
    """
    options = checked_options(
        qubits, shots, label_order, bit_order, child, columns, labels, sheet, intensity, select
    )
    table = read_rows(source, options)
    run = read_run(table, options, readout, reference)
    warn_of_idle_options(table, options)
    return TomographyData(replace(run, reading=describe_reading(table, options, run.origin)))


def read_run(table: Rows, options: Options, readout: Any = None, reference: Any = None) -> Run:
    """The run of a table. `readout` and `reference` say what to record, as they do for `load`."""
    options = with_remaining_qubits(table, options)
    measurements, width = collect(table, options)
    origin, kept = checked_origin(table, width), kept_qubits(options.qubits, width)
    if options.qubits is not None:
        origin = origin.keep(kept, width)
    changes = {
        "select=": table.selected_bits,
        "qubits=": not table.selected_bits
        and options.qubits is not None
        and kept != list(range(width)),
        "label_order=": options.reverse_labels,
        "bit_order=": options.reverse_bits,
        "labels=": options.labels,
    }
    origin = origin._replace(read_with=(*origin.read_with, *(k for k in changes if changes[k])))
    origin = origin._replace(made_by=common_provenance(table))
    run = Run(measurements, origin, recorded_for(table, options, readout, origin, kept, width))
    designs = () if any(changes.values()) else table.designs
    run = replace(run, selection=table.selection, designs=designs)
    if is_given(readout):
        with gathering_warnings():  # only for its refusal, since a fit gives the warnings
            measurements.corrected(run.recorded.calibration)
    if reference is None or reference is True:
        if reference and not table.reference:
            raise ValueError(NO_REFERENCE)
        reference = table.reference or False
    if reference is False:
        return run
    reading = replace(options, child=None, most_kept_cells=np.inf)
    idle = read_reference(reference, reading, table.origin)
    return replace(run, reference=idle.as_reference_of(run))


def common_provenance(table: Rows) -> Provenance:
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


def read_reference(given: Any, options: Options, gate: Origin) -> Run:
    """The run of any source. One that is already loaded stays as it is.

    `gate` is the origin of the gate's run before these `options` were applied.
    """
    if isinstance(given, TomographyData | Run):
        return given if isinstance(given, Run) else run_of(given)
    if gate.read_with and not isinstance(given, Rows):
        warn(
            f"the data was loaded with {', '.join(gate.read_with)}, and its reference is read "
            "without; pass the reference to that call of load, or load it yourself"
        )
    return read_run(
        given if isinstance(given, Rows) else read_rows(given, options), options, False, False
    )
