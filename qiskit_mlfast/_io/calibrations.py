"""What users pass as `readout=`, matched to the measured qubits."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from .._data.readout.calibration import Calibration, Recorded, count_calibration
from .._data.readout.public import Readout, calibration_of, checked_calibration, origin_of
from .._data.rows import BEFORE_SAVING, ORDERS, Origin, Rows
from .._reporting import warn
from .files.documents import calibration_from_fields, from_document, lower_keys, parse_json
from .files.extra_keys import warn_of_unknown_keys
from .files.text import File, is_file, name_of, read_array, read_text
from .jobs.twirls import warn_of_other_twirling
from .options import Options


def read_calibration(
    given: Any, count: int, origin: Origin, beside: Origin | None = None, own: Any = None
) -> Recorded:
    """The part of `given` that covers `count` qubits.

    Args:
        given: A `Readout`, matrices, a mitigator or a file. Counts in a file are read in the
            orders in which the data was.
        count: How many qubits the data has.
        origin: Where those came from.
        beside: What the call that `given` came with keeps of its source, which `given` then lists.
        own: The calibration that is recorded with the data, and so is in the data's order.
    """
    if hasattr(given, "assignment_matrix"):
        return _from_mitigator(given, count, beside or origin)
    lists_source = False
    if is_file(given):
        calibration, lists_source = _from_file(given, origin)
    elif isinstance(given, Readout):
        calibration = calibration_of(given)
        warn_of_other_twirling("calibration", origin_of(given), origin)
    elif isinstance(given, Mapping):
        raise ValueError("readout is a mapping; for calibration counts use Readout.from_counts")
    else:
        calibration = checked_calibration(given)
    whole, width = Recorded(calibration), calibration.num_qubits
    beside = origin if lists_source and width == origin.source_width else beside
    if beside and beside.kept_qubits and width == beside.source_width:
        return whole.keep(beside.kept_qubits)
    if origin.kept_qubits and width == origin.source_width:
        of_source = whole.keep(origin.kept_qubits)
        if width != count:
            return of_source
        if not _are_alike(calibration, of_source.calibration) and not _are_alike(calibration, own):
            warn(
                f"the data has its source's qubits in the order {list(origin.kept_qubits)}, and "
                "readout= was taken to list them in that order too; if it lists the source's, "
                "pass it beside qubits=, and if not, pass it to load with the loaded data"
            )
    if width != count:
        raise ValueError(
            f"readout covers {width} qubits, but must have a 2 x 2 matrix for each of the {count} "
            "measured qubits, or one matrix for them all"
        )
    return whole


def _are_alike(one: Calibration, other: Calibration | None) -> bool:
    if other is None or one.matrices.shape != other.matrices.shape:
        return False
    return np.allclose(one.matrices, other.matrices, rtol=0, atol=1e-12)


def choose_calibration(
    given: object, count: int, origin: Origin, recorded: Recorded
) -> Calibration | None:
    """What `fit(readout=given)` applies."""
    if given is None:
        if any(recorded):
            warn(
                "the data includes a readout calibration, which was not applied; pass readout=True "
                "(--readout recorded) to apply it, or readout=False (--readout none) to go without"
            )
        return None
    if isinstance(given, bool | np.bool_):
        return recorded.for_use() if given else None
    return read_calibration(given, count, origin, own=recorded.calibration).for_use()


def mitigator_calibration(mitigator: Any) -> Calibration:
    """The matrices of one of qiskit-experiments' mitigators, in the order of its qubits."""
    kinds = {cls.__name__ for cls in type(mitigator).__mro__}
    if "LocalReadoutMitigator" in kinds:
        return checked_calibration([mitigator.assignment_matrix([q]) for q in mitigator.qubits])
    if "CorrelatedReadoutMitigator" in kinds:
        return checked_calibration(mitigator.settings["assignment_matrix"])
    raise ValueError(
        "readout must be a Readout, matrices, a LocalReadoutMitigator or a "
        f"CorrelatedReadoutMitigator, not a {type(mitigator).__name__}"
    )


def _from_mitigator(mitigator: Any, count: int, origin: Origin) -> Recorded:
    whole, calibrated = Recorded(mitigator_calibration(mitigator)), tuple(mitigator.qubits)
    physical, kept, width = origin.physical_qubits, origin.kept_qubits, origin.source_width
    unnumbered = calibrated == tuple(range(len(calibrated)))
    # Where the data knows no device qubits, the mitigator lists those of the source in order.
    if kept and len(calibrated) == width and not physical:
        return whole.keep(kept)
    wanted = physical or kept
    if wanted and set(wanted) <= set(calibrated):
        return whole.keep([calibrated.index(qubit) for qubit in wanted])
    if len(calibrated) == count and (unnumbered or not wanted):
        return whole
    raise ValueError(
        f"readout calibrates the qubits {calibrated}, but the data is of "
        f"{wanted or f'{count} qubits'}; calibrate those, or pass a list of matrices"
    )


def _from_file(file: File, origin: Origin) -> tuple[Calibration, bool]:
    """A file's calibration, and whether it is of counts, which go by the data's reading options."""
    try:
        if name_of(file).lower().endswith(".npy"):
            return checked_calibration(read_array(Path(name_of(file)))), False
        document = parse_json(read_text(file))
        if not isinstance(document, Mapping):
            return checked_calibration(document), False
        fields = lower_keys(document)
        if "records" in fields:
            return from_document(fields, Options()).recorded.as_measured(), False
        if "matrices" in fields:
            return calibration_from_fields(fields), False
        if earlier := [name for name in ORDERS if name + BEFORE_SAVING in origin.read_with]:
            warn(
                f"the data was read with {' and '.join(earlier)} before it was saved, and the "
                "calibration's counts are read with qubit 0 last; pass them to that call of load"
            )
        # Data that was turned round twice is in its own order again.
        labels, bits = (origin.read_with.count(name) % 2 == 1 for name in ORDERS)
        counts = fields if "counts" in fields else {"counts": document}
        return _from_counts(counts, labels, bits), "qubits=" in origin.read_with
    except ValueError as error:
        raise ValueError(f"{name_of(file)}: {error}") from None


def _from_counts(fields: Mapping, reverse_labels: bool, reverse_bits: bool) -> Calibration:
    warn_of_unknown_keys(fields, {"counts", "correlated"}, "the calibration")
    counts, correlated = fields["counts"], fields.get("correlated", False)
    if not isinstance(counts, Mapping) or not isinstance(correlated, bool):
        raise ValueError(
            '"counts" must map prepared states to counts, and "correlated" be true or false'
        )
    # Tally by the outcomes' order, and only then turn the qubits round.
    labels = [label[::-1] if reverse_labels != reverse_bits else label for label in counts]
    calibration = count_calibration(labels, list(counts.values()), correlated)
    return calibration.keep(range(calibration.num_qubits)[::-1]) if reverse_bits else calibration


def recorded_for(
    table: Rows, options: Options, given: object, origin: Origin, kept: Sequence[int], width: int
) -> Recorded:
    """The kept qubits' part of the calibration `given`, or else of the source's own."""
    if given is False:
        return Recorded()
    if given is not None and given is not True:
        beside = origin._replace(kept_qubits=tuple(kept), source_width=width)
        return read_calibration(given, len(kept), origin, beside)
    recorded = table.recorded
    if recorded.calibration and recorded.calibration.num_qubits != width:
        sizes = f"{recorded.calibration.num_qubits} qubits, and {width} were measured"
        recorded = Recorded(None, f"the recorded readout calibration covers {sizes}")
    if given:
        recorded.as_measured()
    if recorded.calibration and options.reverse_bits and width > 1:
        recorded = recorded.keep(range(width)[::-1])._replace(
            doubt="the recorded readout calibration was turned round with the outcomes' bits; "
            "if it lists qubit 0 first all the same, pass it to load as readout="
        )
    return recorded.keep(kept)
