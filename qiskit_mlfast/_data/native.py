"""JSON files, and the native format among them."""

import json
import os
from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

from .files import replacing
from .records import Source, from_entries, lower_keys

FORMAT_VERSION = 1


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


def write_document(
    path: str | os.PathLike[str],
    settings: Iterable[tuple[str, str, dict[str, float]]],
    physical_qubits: tuple[int, ...] | None,
    shots_known: bool,
) -> None:
    """Write (prepare, measure, counts) triples in the native format, a record a line."""
    header = {
        "version": FORMAT_VERSION,
        "shots_known": shots_known,
        "physical_qubits": physical_qubits,
    }
    with replacing(path) as scratch, scratch.open("w", encoding="utf-8") as file:
        file.write(json.dumps(header).removesuffix("}") + ', "records": [')
        for number, (prepare, measure, counts) in enumerate(settings):
            record = {"prepare": prepare} if prepare else {}
            line = json.dumps({**record, "measure": measure, "counts": counts})
            file.write(f"{',' if number else ''}\n {line}")
        file.write("\n]}\n")
