"""Write the native file, and any other, whole or not at all."""

import json
import os
import re
import shutil
import uuid
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, NoReturn

import numpy as np

from .._core.linalg.blas import Array
from .._data.native import Document
from .files.documents import starts_like_saved_fit
from .files.text import was_read

# A file states the lowest version that has all its keys, so that older releases can read it.
_PLAIN_VERSION = 3
_SINCE_VERSION = {
    **dict.fromkeys(
        ["bases", "rounds", "excited", "ones_twice", "intensity", "selection", "designs"], 4
    ),
    **dict.fromkeys(
        ["packed_bits", "parity_scan", "quasi_probabilities", "sources", "groups", "twirled"], 5
    ),
    **dict.fromkeys(["by_neighbours", "randomized", "parity_averages"], 6),
}
# A file that was written by hand may hold remarks and keys that saving it again would lose.
_AS_SAVED = re.compile(rb'{"version": \d+, (.*, )?"records": \[\r?\n( {"|\])|\Z')
_LONGEST_HEADER = 2**28
_WAS_READ = "was read as a source, and may be the only record of its measurements"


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
    scratch = final.with_name(f".{uuid.uuid4().hex}.tmp")
    try:
        yield scratch
        with scratch.open("ab") as written:
            os.fsync(written.fileno())
        if final.exists():
            shutil.copymode(final, scratch)
        os.replace(scratch, final)
    except OSError as error:  # it names the scratch file, or none
        reason = f"not written, and any old file is kept ({error.strerror or error})"
        raise OSError(error.errno, reason, os.fspath(path)) from None
    finally:
        with suppress(OSError):  # a read-only disk refuses even to remove what is not there
            scratch.unlink()


def _start(path: str | os.PathLike[str], size: int) -> bytes:
    if not Path(path).is_file():
        return b""
    with Path(path).open("rb") as file:
        return file.read(size)


def _refuse_to_replace(path: str | os.PathLike[str], cause: str) -> NoReturn:
    raise ValueError(
        f"{path} {cause}, and was left as it is; choose another name, or remove it first"
    )


def _with_records(header: dict[str, Any], records: Iterable[dict[str, Any]]) -> Iterator[str]:
    """A JSON object with a record a line, still open for more keys."""
    yield json.dumps(header).removesuffix("}") + ', "records": ['
    for number, record in enumerate(records):
        yield f"{',' if number else ''}\n {json.dumps(record)}"
    yield "\n]"


def write_document(
    path: str | os.PathLike[str], document: Document, reference: Document | None
) -> None:
    """Write the native file. Of the files that were read, it replaces only one that it wrote."""
    if was_read(path) and not _AS_SAVED.match(_start(path, _LONGEST_HEADER)):
        _refuse_to_replace(path, _WAS_READ)
    header, records = document
    keys = {*header, *(reference[0] if reference else ())}
    keys |= {
        key for each in (header, *header.get("sources", ())) for key in each.get("readout", ())
    }
    version = max(_SINCE_VERSION.get(key, _PLAIN_VERSION) for key in ["records", *keys])
    with replacing(path) as scratch, scratch.open("w", encoding="utf-8") as file:
        file.writelines(_with_records({"version": version, **header}, records))
        if reference:
            file.writelines([', "reference": ', *_with_records(*reference), "}"])
        file.write("}\n")


def check_fit_path(path: str | os.PathLike[str]) -> None:
    """Counts are saved as JSON too, and a fit must take neither their place nor a calibration's."""
    if (suffix := Path(path).suffix.lower()) not in (".json", ".npy"):
        raise ValueError(f"a fit is saved as .json or .npy, not as {str(path)!r}")
    if suffix == ".npy" and was_read(path):
        _refuse_to_replace(path, _WAS_READ)
    if suffix == ".json" and (start := _start(path, 100)) and not starts_like_saved_fit(start):
        _refuse_to_replace(path, "holds something other than a fit, perhaps counts")


def write_fit(path: str | os.PathLike[str], matrix: Array, summary: Mapping[str, Any]) -> None:
    """Write a fit's matrix to a .npy file, or the matrix and its summary to a .json file."""
    matrix = np.ascontiguousarray(matrix, complex)
    with replacing(path) as scratch, scratch.open("wb") as file:
        if Path(path).suffix.lower() == ".npy":
            # `np.save` writes through a buffer of its own, and ignores a failure to empty that.
            header = np.lib.format.header_data_from_array_1_0(matrix)
            np.lib.format.write_array_header_1_0(file, header)
            file.write(matrix.data)
        else:
            document = {**summary, "real": matrix.real.tolist(), "imag": matrix.imag.tolist()}
            file.write(json.dumps(document).encode())
