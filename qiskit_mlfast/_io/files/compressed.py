"""Zip files and compressed arrays, expanded only within bounds."""

import base64
import io
import re
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from math import prod
from pathlib import PurePosixPath

import numpy as np

from ..._core.linalg.blas import Array
from ..._data.limits import require_memory

# Real results compress far less than this, or are smaller than the floor even when expanded.
_MOST_EXPANSION = 100
_ALWAYS_ALLOWED = 2**26
# About a million cells, which take ten seconds.
_MOST_WORKBOOK_BYTES = 2**25
_NPY_HEADER_BYTES = 4096


class Allowance:
    """How many more bytes the parts of one file may expand to."""

    def __init__(self, file_size: int) -> None:
        self._whole = self._left = max(_ALWAYS_ALLOWED, _MOST_EXPANSION * file_size)

    def take(self, size: int) -> None:
        self._left -= size
        if size < 0 or self._left < 0:
            raise ValueError(
                f"it would expand to more than {self._whole:,} bytes, which is too large for a "
                "result of its size; if it is sound, load the job itself"
            )
        require_memory(4 * size, "expanding it", "load its jobs one at a time")


@contextmanager
def _opened(raw: bytes) -> Iterator[zipfile.ZipFile]:
    try:
        with zipfile.ZipFile(io.BytesIO(raw)) as archive:
            yield archive
    except (zipfile.BadZipFile, zlib.error, EOFError, RuntimeError) as error:
        raise ValueError(f"the zip file cannot be read ({error}); download it again") from None


def _take(member: zipfile.ZipInfo, allowance: Allowance) -> None:
    # Other methods ignore the bound on a single read.
    if member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
        raise ValueError(f"{member.filename} is compressed in an unusual way; unzip it first")
    allowance.take(member.file_size)


def zip_names(raw: bytes) -> list[str]:
    with _opened(raw) as archive:
        return archive.namelist()


def workbook_has_formulas(raw: bytes, allowance: Allowance) -> bool:
    """Also checks the whole zip, before a library opens it."""
    with _opened(raw) as archive:
        for member in archive.infolist():
            _take(member, allowance)
        parts = [each for each in archive.infolist() if each.filename.endswith(".xml")]
        if (size := sum(each.file_size for each in parts)) > _MOST_WORKBOOK_BYTES:
            raise ValueError(
                f"the workbook expands to {size:,} bytes, which is too large to read in good time; "
                "save its table as CSV"
            )
        return any(re.search(rb"<(\w+:)?f[ >/]", archive.read(each)) for each in parts)


def zip_members(raw: bytes, allowance: Allowance) -> Iterator[tuple[str, bytes]]:
    """The name and content of each JSON file in a zip."""
    with _opened(raw) as archive:
        for member in archive.infolist():
            name = PurePosixPath(member.filename).name
            if name.lower().endswith(".json") and not name.startswith("."):
                _take(member, allowance)
                with archive.open(member) as file:
                    yield member.filename, file.read(member.file_size)


def inflate_start(text: str, size: int) -> bytes:
    """At most the first `size` bytes of base64-encoded zlib data."""
    return zlib.decompressobj().decompress(base64.b64decode(text), max(size, 1))


def inflate(text: str, size: int, allowance: Allowance) -> bytes:
    """Base64-encoded zlib data, which must hold just `size` bytes."""
    allowance.take(size)
    raw = inflate_start(text, size + 1)
    if len(raw) != size:
        raise ValueError(f"a compressed array does not expand to the {size:,} bytes that it states")
    return raw


def inflate_bytes_array(text: str, allowance: Allowance) -> Array:
    """A compressed .npy of bytes. Any other type is refused, so nothing is ever unpickled."""
    header = io.BytesIO(inflate_start(text, _NPY_HEADER_BYTES))
    if np.lib.format.read_magic(header) != (1, 0):
        raise ValueError("an array has an unknown format")
    shape, by_columns, dtype = np.lib.format.read_array_header_1_0(header)
    if dtype != np.uint8:
        raise ValueError(f"an array of bits has the type {dtype}")
    raw = inflate(text, header.tell() + prod(shape), allowance)
    return np.frombuffer(raw, np.uint8, offset=header.tell()).reshape(
        shape, order="F" if by_columns else "C"
    )
