"""Write the native format."""

import json
import os
from collections.abc import Iterable
from typing import Any

from .calibration import Calibration
from .files import replacing
from .records import Origin

FORMAT_VERSION = 2


def write_document(
    path: str | os.PathLike[str],
    settings: Iterable[tuple[str, str, dict[str, float]]],
    origin: Origin,
    shots_known: bool,
    calibration: Calibration | None,
) -> None:
    """Write (prepare, measure, counts) triples in the native format, a record a line."""
    header: dict[str, Any] = {
        "version": FORMAT_VERSION,
        "shots_known": shots_known,
        "physical_qubits": origin.physical_qubits,
    }
    if origin.kept_qubits:
        header.update(kept_qubits=origin.kept_qubits, source_width=origin.source_width)
    if calibration:
        header["readout"] = calibration.plain()
    with replacing(path) as scratch, scratch.open("w", encoding="utf-8") as file:
        file.write(json.dumps(header).removesuffix("}") + ', "records": [')
        for number, (prepare, measure, counts) in enumerate(settings):
            record = {"prepare": prepare} if prepare else {}
            line = json.dumps({**record, "measure": measure, "counts": counts})
            file.write(f"{',' if number else ''}\n {line}")
        file.write("\n]}\n")
