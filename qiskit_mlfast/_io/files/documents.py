"""JSON, and the mappings and lists that it can hold."""

import base64
import json
import re
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from numbers import Real
from typing import Any, cast

import numpy as np

from ..._core.linalg.blas import Array
from ..._core.local_bases import LocalBasis
from ..._core.pooling import invert_bits
from ..._core.scheme import join_names
from ..._data.arguments import finite_array
from ..._data.labels import (
    MEASURE_LETTERS,
    PREPARE_LETTERS,
    SIGNED_AXES,
    bases_from_plain,
    encode_labels,
)
from ..._data.limits import MAX_QUBITS, checked_shot_count, require_memory
from ..._data.native import FORMAT_VERSION
from ..._data.outcomes import Layout, count_rows
from ..._data.readout.calibration import Calibration, Recorded
from ..._data.readout.public import CALIBRATION_KEYS, checked_calibration
from ..._data.rows import (
    BEFORE_SAVING,
    NAMES_A_RUN,
    ORDERS,
    PROVENANCE,
    Bases,
    Model,
    Origin,
    Row,
    Rows,
    by_run,
    join_rows,
    round_name,
    with_places,
)
from ..._data.selection import selection_from
from ..._data.shot_bits import Register, ShotBits
from ..._data.tokens import as_vocabulary, read_vocabulary
from ..._reporting import warn
from ..options import Options, is_per_basis
from ..outcome_forms import in_plain_form
from ..parity_scans import as_angle
from ..pickles import negated_axes
from ..tables.grids import value_grid
from ..tables.roles import VALUE_ROLES
from ..tables.table_rows import from_table
from .extra_keys import (
    field_values,
    warn_of_pooled_differences,
    warn_of_telling_keys,
    warn_of_unknown_keys,
)

_DOCUMENT_KEYS = {
    "version",
    "records",
    "shots_known",
    "physical_qubits",
    "kept_qubits",
    "source_width",
    "readout",
    "reference",
    "inverted",
    "kets",
    "bases",
    "rounds",
    "intensity",
    "selection",
    "designs",
    "packed_bits",
    "parity_scan",
    "quasi_probabilities",
    "sources",
    "twirled",
}
_SINCE_6 = ("randomized", "parity_averages")
_RECORD_KEYS = {"prepare", "measure", "counts", "shots", "round", "dropped"}
_PAIR = re.compile(r"""[(\[]?['"]?([^\s'",;|:]+)['"]?[\s,;|:]+['"]?(\w+)['"]?[)\]]?""")


def _without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    fields = dict(pairs)
    if len(fields) < len(pairs):
        ((key, _),) = Counter(key for key, _ in pairs).most_common(1)
        raise ValueError(
            f"the key {key!r} stands twice in one JSON object, where one would hide the other; "
            'list repeats as separate "records"'
        )
    return fields


def parse_json(text: str) -> Any:
    """Plain JSON values; nothing in the text is imported or run."""
    # Each list or object takes up to 250 bytes, and each further item about 100.
    size = 250 * (text.count("[") + text.count("{")) + 100 * text.count(",") + len(text)
    require_memory(size, "reading this JSON", "split it, and feed the parts to an Accumulator")
    decode = partial(json.loads, object_pairs_hook=_without_repeats)
    try:
        try:
            return decode(text)
        except json.JSONDecodeError as error:
            if error.msg != "Extra data":
                raise
            return [decode(line) for line in text.split("\n") if line.strip()]  # JSON lines
    except json.JSONDecodeError as error:
        raise ValueError(f"the JSON is broken or cut short: {error}") from None
    except RecursionError:
        raise ValueError("the JSON is nested too deeply to be tomography counts") from None


def from_document(document: Mapping, options: Options) -> Rows:
    """Read the native format. A document without a version is read as version 1."""
    fields = lower_keys(document)
    _require_distinct(document, fields)
    version = fields.get("version", 1)
    if not isinstance(version, int) or version < 1:
        raise ValueError(f'"version" must be a positive integer, not {version!r}')
    if version > FORMAT_VERSION:
        raise ValueError(
            f"the format version is {version!r} and this release reads up to {FORMAT_VERSION}; "
            "upgrade qiskit-mlfast"
        )
    has_groups = version >= 5  # before that, a key of this name was the user's own
    warn_of_unknown_keys(
        fields, [*_DOCUMENT_KEYS, *["groups"] * has_groups, *_SINCE_6 * (version >= 6)], "the file"
    )
    shots_known, readout = fields.get("shots_known"), fields.get("readout")
    if not isinstance(fields["records"], list):
        raise ValueError('"records" must be a list')
    if not isinstance(shots_known, bool | None):
        raise ValueError(f'"shots_known" must be true or false, not {shots_known!r}')
    kets = _kets(fields.get("kets", {}))
    stored_tokens = as_vocabulary(kets[0] | kets[1])
    reading, records = (
        replace(options, labels=stored_tokens | dict(options.labels)),
        fields["records"],
    )
    if "kets" in fields and records and isinstance(records[0], Mapping):  # nothing is guessed
        stated = {role: [role] for role in ("time", "accidentals", "stderr") if role in records[0]}
        reading = replace(reading, columns=stated | dict(options.columns))
    if (width := fields.get("packed_bits")) is not None:
        records = [_unpacked(record, width, number) for number, record in enumerate(records, 1)]
    entries = from_entries(
        records,
        reading,
        is_scan=fields.get("parity_scan") is True,
        is_twirled=fields.get("twirled") is True,
    )
    recorded, reference = _recorded(readout), _reference(fields, options)
    origin, rows = _origin(fields), entries.rows
    said = fields["source"] if isinstance(fields.get("source"), Mapping) else {}
    made_by = tuple((what, str(said[what])) for what in PROVENANCE if what in said)
    turned = tuple(name + BEFORE_SAVING for name in ORDERS if name in str(said.get("read_with")))
    negated, unsigned = negated_axes(origin.unsigned or ())
    if negated is not None:
        rows = [_with_signs(row, negated) for row in rows]
    if version >= 5 and "sources" in fields:
        entries = _joined_sources(fields, options)
        rows, recorded, reference = entries.rows, entries.recorded, entries.reference or reference
        shots_known, kets = entries.shots_known, entries.kets
    return Rows(
        [row._replace(is_canonical="version" in fields, made_by=made_by) for row in rows],
        entries.model,
        origin._replace(unsigned=unsigned, read_with=turned),
        shots_known,
        recorded,
        reference,
        (kets[0], kets[1] | entries.kets[1]),
        _bases(fields["bases"], rows) if fields.get("bases") else entries.bases,
        groups=fields.get("groups") if has_groups else None,
        notes=(f"A file of format version {version}.", *entries.notes),
        applied=entries.applied,
        designs=tuple(map(str, designs))
        if isinstance(designs := fields.get("designs"), list)
        else (),
        is_randomized=version >= 6 and fields.get("randomized") is True,
        selection=selection_from(fields.get("selection")),
        are_quasi=fields.get("quasi_probabilities") is True or entries.are_quasi,
        per_basis=is_per_basis(fields.get("intensity", "shared")) or entries.per_basis,
    )


def _joined_sources(fields: Mapping, options: Options) -> Rows:
    """Sources that were pooled, each a document with its own calibration and reference."""
    sources = fields["sources"]
    are_documents = isinstance(sources, list) and all(
        isinstance(each, Mapping) and "records" in each for each in sources
    )
    if fields["records"] or not (sources and are_documents):
        raise ValueError('"sources" must list documents with "records", and stand in their place')
    version = {"version": fields["version"]}
    return join_rows(with_places([from_document({**each, **version}, options) for each in sources]))


def _unpacked(record: Any, width: Any, number: int) -> dict[str, Any]:
    """A record whose "outcomes" are bytes in base 64, as Qiskit's `BitArray` holds them."""
    try:
        raw = np.frombuffer(base64.b64decode(record["outcomes"], validate=True), np.uint8)
        bits = raw.reshape(-1, -(-width // 8))
        counts = finite_array(record["counts"], "counts", float) if "counts" in record else None
        if not isinstance(width, int) or width < 1:
            raise ValueError('"packed_bits" must be their number of bits')
        if counts is not None and counts.shape != (len(bits),):
            raise ValueError("each needs one count")
    except (KeyError, TypeError, ValueError, ZeroDivisionError) as error:
        raise ValueError(
            f'the packed "outcomes" of record {number} are damaged ({error}); save the data again'
        ) from None
    rest = {key: value for key, value in record.items() if key != "outcomes"}
    return rest | {"counts": ShotBits((Register(bits, width),), counts)}


def _with_signs(row: Row, negated: Array) -> Row:
    """Version 3 wrote a measurement of -X as one of X, with its bit flipped. This undoes that."""
    width = len(negated)
    if width > MAX_QUBITS or len(str(row.measure)) != width:
        raise ValueError(f"{width} inverted qubits are listed for the setting {row.name}")
    axes = encode_labels([row.measure], MEASURE_LETTERS, "measure", width)
    flips = negated[np.arange(width), axes]
    layout = Layout.of_bits(width)
    counts = invert_bits(count_rows([row.outcomes], [layout], lambda _: row.name), flips)
    label = join_names([SIGNED_AXES[index] for index in (2 * axes + flips)[0]])
    return row._replace(measure=label, value=counts[0])


def _bases(sides: object, rows: list[Row]) -> Bases:
    if not isinstance(sides, Mapping):
        raise ValueError('"bases" must map "prepare" and "measure" to their operators')

    def bases_of(side: str) -> tuple[LocalBasis, ...]:
        if not (rows and sides.get(side)):
            return ()
        tokens = re.findall(r"\[.*?\]+|\w|[+-](?![XYZ])", str(getattr(rows[0], side)))
        return bases_from_plain(sides[side], side, len(tokens))

    return bases_of("prepare"), bases_of("measure")


def _kets(sides: Any) -> tuple[dict[str, Array], ...]:
    try:
        pairs = [sides.get(side, {}).items() for side in ("prepare", "measure")]
        given = [
            {token: [complex(*parts) for parts in ket] for token, ket in of_side}
            for of_side in pairs
        ]
    except (AttributeError, TypeError, ValueError, OverflowError):
        raise ValueError('"kets" must give each token as a list of [real, imaginary]') from None
    checked = zip(given, map(read_vocabulary, given), strict=True)
    return tuple(
        {token: meanings[token].measure for token in of_side} for of_side, meanings in checked
    )


def _reference(fields: Mapping, options: Options) -> Rows | None:
    document = fields.get("reference")
    if isinstance(document, Mapping) and "records" in lower_keys(document):
        return from_document(
            {**_version_of(fields, document), **document, "reference": None},
            replace(options.without_selection(), by=None),
        )
    if isinstance(document, Mapping | list):  # text is taken for a citation
        warn('ignored the file\'s "reference", which holds no "records"')
    return None


def _version_of(fields: Mapping, reference: Mapping) -> dict[str, Any]:
    """A reference states no version, and needs the file's if it has sources of its own."""
    return {"version": fields.get("version", 1)} if "sources" in reference else {}


def _qubit_list(fields: Mapping, key: str) -> tuple[int, ...] | None:
    qubits = fields.get(key)
    if qubits is not None and not (
        isinstance(qubits, list) and all(isinstance(qubit, int) for qubit in qubits)
    ):
        raise ValueError(f'"{key}" must be a list of integers, not {qubits!r}')
    return tuple(qubits) if qubits else None


def _origin(fields: Mapping) -> Origin:
    kept, width = _qubit_list(fields, "kept_qubits"), fields.get("source_width")
    if kept and not (isinstance(width, int) and 0 <= min(kept) <= max(kept) < width):
        raise ValueError(f'"kept_qubits" must lie between 0 and "source_width", which is {width!r}')
    inverted = fields.get("inverted") or []
    if not isinstance(inverted, list) or not all(
        isinstance(axes, str) and not axes.strip("XYZxyz") for axes in inverted
    ):
        raise ValueError(
            f'"inverted" must list some of the letters XYZ for each qubit, not {inverted!r}'
        )
    physical = _qubit_list(fields, "physical_qubits")
    return Origin(physical, kept, width if kept else None, tuple(inverted) or None)


def _recorded(readout: object) -> Recorded:
    if readout is None:
        return Recorded()
    try:
        return Recorded(calibration_from_fields(readout))
    except ValueError as error:  # version 1 left this key free, and the counts are still good
        return Recorded(None, f'the file\'s "readout" cannot be used: {error}')


def calibration_from_fields(document: object) -> Calibration:
    """Read {"matrices": ..., "shots": ...}."""
    fields = lower_keys(document) if isinstance(document, Mapping) else {}
    if "matrices" not in fields:
        raise ValueError('a calibration needs the key "matrices"')
    warn_of_unknown_keys(fields, CALIBRATION_KEYS, "the calibration")
    return checked_calibration(*map(fields.get, CALIBRATION_KEYS))


def _is_saved_fit(document: Mapping) -> bool:
    return "size" in document and "eigenvalues" in document


def starts_like_saved_fit(start: bytes) -> bool:
    """Whether a file's first bytes are those of a saved fit, whose first key is "size"."""
    return re.match(rb'\s*{\s*"size":', start) is not None


def from_settings(counts: Mapping, options: Options) -> Rows:
    """Read {"XZ": counts}, {("0+", "XZ"): counts} or {"HV": count}."""
    if _is_saved_fit(counts):
        raise ValueError(
            "this is a saved fit, which holds no counts; read its matrix from the keys 'real' and "
            "'imag', or give the file that the data's save wrote"
        )
    rows = []
    for key, outcomes in counts.items():
        if isinstance(key, str):
            prepare, measure = _split_key(key.strip())
        elif isinstance(key, tuple) and len(key) == 2:
            prepare, measure = key
        else:
            raise ValueError(
                f"the setting {key!r} must be a label such as 'XZ' or a pair such as ('0+', 'XZ')"
            )
        if isinstance(outcomes, dict) and _has_blanks(outcomes):
            outcomes = {k: count for k, count in outcomes.items() if count is not None} or outcomes
        rows.append(Row(prepare, measure, outcomes))
    are_single = all(
        isinstance(x, Real) and -1e300 < cast(float, x) < 1e300 for x in counts.values()
    )
    if are_single and (options.labels or any(str(r.measure).upper().strip("IXYZ") for r in rows)):
        return Rows([row._replace(value=float(row.number)) for row in rows], Model.PROJECTORS)
    return in_plain_form(Rows(rows), options)


def _has_blanks(counts: dict) -> bool:
    """pandas writes a blank as None. Adding numbers up is several times quicker than a search."""
    try:
        sum(counts.values())
    except (OverflowError, TypeError, ValueError):
        return any(count is None for count in counts.values())
    return False


def _split_key(key: str) -> tuple[str, str]:
    """JSON has a process's pair as one string, such as "0+ XZ"; but "X90 I" is a single label."""
    if key.isalpha() or not (pair := _PAIR.fullmatch(key)):
        return "", key
    is_plain = not pair[1].lower().strip(PREPARE_LETTERS) and not pair[2].upper().strip("XYZ")
    return (pair[1], pair[2]) if is_plain or key[0] in "([" else ("", key)


def is_flat(entry: Mapping) -> bool:
    """Whether a record holds numbers and at most text besides, like a row of a table."""
    return len(entry) > 1 and all(isinstance(value, str | Real | None) for value in entry.values())


def from_entries(
    entries: Sequence[Any], options: Options, is_scan: bool = False, is_twirled: bool = False
) -> Rows:
    """Read [{"prepare": "0+", "measure": "XZ", "counts": counts}, ...], or a table's rows."""
    if entries and all(isinstance(entry, Mapping) and is_flat(entry) for entry in entries):
        headings = list(dict.fromkeys(key for entry in entries for key in entry))
        rows = [[entry.get(key) for key in headings] for entry in entries]
        return from_table([value_grid([headings, *rows])], options)
    records, extras = [], []
    renamed = {
        given[0].lower(): "counts" if role in VALUE_ROLES else role
        for role, given in options.columns.items()
        if given and role != "ignore"
    }
    names = [name.lower() for name in options.field_names]
    silenced = {key.lower() for key in options.columns.get("ignore", ())}
    for number, entry in enumerate(entries, 1):
        fields = lower_keys(entry) if isinstance(entry, Mapping) else {}
        named = {role: fields.pop(key) for key, role in renamed.items() if key in fields}
        if not {"measure", "counts"} <= {*fields, *named}:
            raise ValueError(f'record {number} needs the keys "measure" and "counts"')
        _require_distinct(entry, lower_keys(entry))
        fields |= named
        shots = checked_shot_count(fields.get("shots"), f'"shots" of record {number}')
        prepare = "" if fields.get("prepare") is None else fields["prepare"]
        swept = field_values(fields, names, names[: len(options.by_names)], f"record {number}")
        records.append(
            Row(
                prepare,
                fields["measure"],
                fields["counts"],
                shots=shots,
                key=swept,
                angle=as_angle(fields.pop("angle", None)) if is_scan else None,
                twirl=_twirl(fields.pop("twirl", None), number) if is_twirled else None,
                dropped=_dropped(fields.get("dropped", 0), number),
                round=round_name(fields.get("round")),
            )
        )
        extras.append({key: fields[key] for key in fields.keys() - _RECORD_KEYS - silenced})
    if any(extras):
        warn_of_telling_keys(extras)
        warn_of_pooled_differences([(r.name.lower(), r.key) for r in records], extras)
    ignored = sorted({key for extra in extras for key in extra} - {*names})
    for key in list(filter(NAMES_A_RUN.search, ignored))[:1]:
        records = by_run(records, [str(extra.get(key)) for extra in extras])
    notes = (f"The records' keys {', '.join(map(repr, ignored))} are not used.",) * bool(ignored)
    return in_plain_form(Rows(records, notes=notes, applied=frozenset({"columns"})), options)


def _twirl(twirl: object, number: int) -> int | None:
    if twirl is None or (isinstance(twirl, int) and 0 <= twirl < 2**16):
        return twirl
    raise ValueError(f'"twirl" of record {number} must number a randomisation, not {twirl!r}')


def _dropped(shots: object, number: int) -> float:
    if not isinstance(shots, int | float) or not 0 <= shots < 1e19:
        raise ValueError(f'"dropped" of record {number} must be a number of shots, not {shots!r}')
    return shots


def lower_keys(fields: Mapping) -> dict[str, Any]:
    """The same fields, to be looked up in lower case."""
    return {str(key).strip().lower(): value for key, value in fields.items()}


def _require_distinct(given: Mapping, lowered: Mapping) -> None:
    if len(lowered) < len(given):
        _without_repeats([(str(key).strip().lower(), None) for key in given])
