"""`load`, whose options every other function that takes a source shares."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

from .._io.aliases import CalibrationLike, Conditions, Headings, Source, TokenMeaning
from .._io.options import checked_options
from .._io.runs import read_source
from .._io.tomography_data import TomographyData
from .._reporting import concise_errors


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
    """Read and check the measurements of a state or a process, on any number of qubits.

    `fit`, `fit_many` and `direct_fidelity` take the same options, and read a source in the same
    way.

    Args:
        source: A mapping ``{"XZ": counts}``, ``{("0+", "XZ"): counts}`` or ``{"HV": count}``; a
            pandas table; a JSON, CSV, TSV or .xlsx file, or a job's result or zip, by its path or
            open; an ``ExperimentData`` or its ``data()`` list; a job, ``PrimitiveResult`` or
            ``Result``; or a list of these. Settings may come in any order; repeats are summed. In
            place of its counts a setting may have an array of shots by qubits, whose column j is
            qubit j. ``{"bits": ..., "recipes": ...}`` is a classical shadow.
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
    return TomographyData(read_source(source, options, readout, reference, describe=True))
