"""Write the native file, and any other, whole or not at all."""

import json
import os
import shutil
import uuid
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from .._data.native import Document

# A file states the lowest version that has all its keys, so that older releases can read it.
_PLAIN_VERSION = 3
_SINCE_VERSION = {
    **dict.fromkeys(
        ["bases", "rounds", "excited", "ones_twice", "intensity", "selection", "designs"], 4
    ),
    **dict.fromkeys(["packed_bits", "parity_scan", "quasi_probabilities", "groups"], 5),
}


def require_writable(path: str | os.PathLike[str]) -> Path:
    """The file that writing to `path` would create or replace."""
    final = Path(path).resolve()
    if not final.parent.is_dir():
        raise FileNotFoundError(f"cannot write {path}: its folder does not exist")
    if final.exists() and not final.is_file():
        raise OSError(f"cannot write {path}: it is not a regular file")
    return final


@contextmanager
def replacing(path: str | os.PathLike[str]) -> Iterator[Path]:
    """Yield a scratch path that becomes `path` only if the block completes."""
    final = require_writable(path)
    scratch = final.with_name(f".{uuid.uuid4().hex}{final.suffix}")
    try:
        yield scratch
        with scratch.open("ab") as written:
            os.fsync(written.fileno())
        if final.exists():
            shutil.copymode(final, scratch)
        os.replace(scratch, final)
    finally:
        scratch.unlink(missing_ok=True)


def _with_records(header: dict[str, Any], records: Iterable[dict[str, Any]]) -> Iterator[str]:
    """A JSON object with a record a line, still open for more keys."""
    yield json.dumps(header).removesuffix("}") + ', "records": ['
    for number, record in enumerate(records):
        yield f"{',' if number else ''}\n {json.dumps(record)}"
    yield "\n]"


def write_document(
    path: str | os.PathLike[str], document: Document, reference: Document | None
) -> None:
    header, records = document
    keys = {*header, *(reference[0] if reference else ())}
    keys |= set(header.get("readout", ()))
    version = max(_SINCE_VERSION.get(key, _PLAIN_VERSION) for key in ["records", *keys])
    with replacing(path) as scratch, scratch.open("w", encoding="utf-8") as file:
        file.writelines(_with_records({"version": version, **header}, records))
        if reference:
            file.writelines([', "reference": ', *_with_records(*reference), "}"])
        file.write("}\n")
