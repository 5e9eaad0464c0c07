"""JSON, and the mappings and lists that it can hold."""

import json
import re
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

from .._data.native import FORMAT_VERSION
from .._data.records import Record, Source, checked_shot_count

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
    version = fields.get("version", 1)
    if not isinstance(version, int) or version < 1:
        raise ValueError(f'"version" must be a positive integer, not {version!r}')
    if version > FORMAT_VERSION:
        raise ValueError(
            f"the format version is {version!r} and this release reads up to {FORMAT_VERSION}; "
            "upgrade qiskit-mlfast"
        )
    qubits, shots_known = fields.get("physical_qubits"), fields.get("shots_known")
    if not isinstance(fields["records"], list):
        raise ValueError('"records" must be a list')
    if qubits is not None and not (
        isinstance(qubits, list) and all(isinstance(qubit, int) for qubit in qubits)
    ):
        raise ValueError(f'"physical_qubits" must be a list of integers, not {qubits!r}')
    if not isinstance(shots_known, bool | None):
        raise ValueError(f'"shots_known" must be true or false, not {shots_known!r}')
    return replace(
        from_entries(fields["records"]),
        physical_qubits=tuple(qubits) if qubits else None,
        shots_known=shots_known,
    )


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
    records = []
    for number, entry in enumerate(entries, 1):
        fields = lower_keys(entry) if isinstance(entry, Mapping) else {}
        if not {"measure", "counts"} <= fields.keys():
            raise ValueError(f'record {number} needs the keys "measure" and "counts"')
        shots = checked_shot_count(fields.get("shots"), f'"shots" of record {number}')
        prepare = "" if fields.get("prepare") is None else fields["prepare"]
        records.append(Record(prepare, fields["measure"], fields["counts"], shots=shots))
    return Source(records)


def lower_keys(fields: Mapping) -> dict[str, Any]:
    """The same fields, to be looked up in lower case."""
    return {str(key).strip().lower(): value for key, value in fields.items()}
