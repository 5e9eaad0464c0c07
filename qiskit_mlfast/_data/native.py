"""Write the native format."""

import json
import os
from collections.abc import Iterable, Iterator
from typing import Any

from .calibration import Calibration
from .files import replacing
from .records import Origin

FORMAT_VERSION = 2

Settings = Iterable[tuple[str, str, dict[str, float]]]


def _with_records(header: dict[str, Any], settings: Settings) -> Iterator[str]:
    """A JSON object with a record a line, still open for more keys."""
    yield json.dumps(header).removesuffix("}") + ', "records": ['
    for number, (prepare, measure, counts) in enumerate(settings):
        record = {"prepare": prepare} if prepare else {}
        line = json.dumps({**record, "measure": measure, "counts": counts})
        yield f"{',' if number else ''}\n {line}"
    yield "\n]"


def write_document(
    path: str | os.PathLike[str],
    settings: Settings,
    origin: Origin,
    shots_known: bool,
    calibration: Calibration | None,
    reference: tuple[Settings, bool] | None,
) -> None:
    """Write (prepare, measure, counts) triples, and those of any reference with `shots_known`."""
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
        file.writelines(_with_records(header, settings))
        if reference:
            file.write(', "reference": ')
            file.writelines([*_with_records({"shots_known": reference[1]}, reference[0]), "}"])
        file.write("}\n")
