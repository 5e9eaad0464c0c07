"""Write the native format."""

import json
import os
from collections.abc import Iterable

from .files import replacing

FORMAT_VERSION = 1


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
