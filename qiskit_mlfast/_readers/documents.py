"""JSON, and the mappings and lists that it can hold."""

import json
import re
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any

from .._data.calibration import Calibration, Recorded
from .._data.native import FORMAT_VERSION
from .._data.readout import checked_calibration
from .._data.records import Origin, Record, Source
from .._data.shots import checked_shot_count
from .._reporting import warn
from .unread import warn_of_pooled_differences, warn_of_telling_keys, warn_of_unknown_keys

_DOCUMENT_KEYS = {
    "version",
    "records",
    "shots_known",
    "physical_qubits",
    "kept_qubits",
    "source_width",
    "readout",
    "reference",
}
_RECORD_KEYS = {"prepare", "measure", "counts", "shots"}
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
    try:
        return json.loads(text, object_pairs_hook=_without_repeats)
    except json.JSONDecodeError as error:
        raise ValueError(f"the JSON is broken or cut short: {error}") from None
    except RecursionError:
        raise ValueError("the JSON is nested too deeply to be tomography counts") from None


def from_document(document: Mapping) -> Source:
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
    warn_of_unknown_keys(fields, _DOCUMENT_KEYS, "the file")
    shots_known, readout = fields.get("shots_known"), fields.get("readout")
    if not isinstance(fields["records"], list):
        raise ValueError('"records" must be a list')
    if not isinstance(shots_known, bool | None):
        raise ValueError(f'"shots_known" must be true or false, not {shots_known!r}')
    records = from_entries(fields["records"]).records
    return Source(records, _origin(fields), shots_known, _recorded(readout), _reference(fields))


def _reference(fields: Mapping) -> Source | None:
    document = fields.get("reference")
    if isinstance(document, Mapping) and "records" in lower_keys(document):
        return from_document({**document, "reference": None})
    if isinstance(document, Mapping | list):  # text is taken for a citation
        warn('ignored the file\'s "reference", which holds no "records"')
    return None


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
    return Origin(_qubit_list(fields, "physical_qubits"), kept, width if kept else None)


def _recorded(readout: Any) -> Recorded:
    if readout is None:
        return Recorded()
    try:
        return Recorded(calibration_from_fields(readout))
    except ValueError as error:  # version 1 left this key free, and the counts are still good
        return Recorded(None, f'the file\'s "readout" cannot be used: {error}')


def calibration_from_fields(document: Any) -> Calibration:
    """Read {"matrices": ..., "shots": ...}."""
    fields = lower_keys(document) if isinstance(document, Mapping) else {}
    if "matrices" not in fields:
        raise ValueError('a calibration needs the key "matrices"')
    warn_of_unknown_keys(fields, {"matrices", "shots"}, "the calibration")
    return checked_calibration(fields["matrices"], fields.get("shots"))


def from_settings(counts: Mapping) -> Source:
    """Read {"XZ": counts} or {("0+", "XZ"): counts}; in JSON the pair is one string."""
    records = []
    for key, outcomes in counts.items():
        if isinstance(key, str):
            pair = None if key.isalpha() else _PAIR.fullmatch(key.strip())
            prepare, measure = pair.groups() if pair else ("", key.strip())
        elif isinstance(key, tuple) and len(key) == 2:
            prepare, measure = key
        else:
            raise ValueError(
                f"the setting {key!r} must be a label such as 'XZ' or a pair such as ('0+', 'XZ')"
            )
        records.append(Record(prepare, measure, outcomes))
    return Source(records)


def from_entries(entries: Sequence[Any]) -> Source:
    """Read [{"prepare": "0+", "measure": "XZ", "counts": counts}, ...]."""
    records, extras = [], []
    for number, entry in enumerate(entries, 1):
        fields = lower_keys(entry) if isinstance(entry, Mapping) else {}
        if not {"measure", "counts"} <= fields.keys():
            raise ValueError(f'record {number} needs the keys "measure" and "counts"')
        _require_distinct(entry, fields)
        shots = checked_shot_count(fields.get("shots"), f'"shots" of record {number}')
        prepare = "" if fields.get("prepare") is None else fields["prepare"]
        records.append(Record(prepare, fields["measure"], fields["counts"], shots=shots))
        extras.append({key: fields[key] for key in fields.keys() - _RECORD_KEYS})
    if any(extras):
        warn_of_telling_keys(extras)
        warn_of_pooled_differences([record.name.lower() for record in records], extras)
    return Source(records)


def lower_keys(fields: Mapping) -> dict[str, Any]:
    """The same fields, to be looked up in lower case."""
    return {str(key).strip().lower(): value for key, value in fields.items()}


def _require_distinct(given: Mapping, lowered: Mapping) -> None:
    if len(lowered) < len(given):
        _without_repeats([(str(key).strip().lower(), None) for key in given])
