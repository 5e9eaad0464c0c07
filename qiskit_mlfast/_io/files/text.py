"""A file's text or numbers, whatever saved it."""

import codecs
import os
from contextlib import suppress
from pathlib import Path
from typing import IO, Any, TypeAlias

import numpy as np

from ..._core.linalg.blas import Array
from ..._data.limits import MOST_FILE_BYTES, require_memory

File: TypeAlias = str | os.PathLike[str] | IO[Any]

# UTF-32's little-endian mark begins with UTF-16's, so it is tried first.
_BYTE_ORDER_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]
# Typographic minus signs, dashes and spaces that editors put in, stray marks, and DOS's end mark.
_PLAIN_CHARACTERS = {
    **{code: chr(code - 0xFEE0) for code in range(0xFF01, 0xFF5F)},  # full-width forms
    **dict.fromkeys([0x2212, 0x2013, 0x2011], "-"),
    **dict.fromkeys([0xA0, 0x2009, 0x202F], " "),
    **dict.fromkeys([0xFEFF, 0x200B, 0x1A], ""),
}
# The marks of every file that this process has read. Data passes through pools, selections and
# fits, which would each have to carry its files along, so they are noted here instead.
_FILES_READ: set[object] = set()


def is_open_file(source: object) -> bool:
    return callable(getattr(source, "read", None)) and not hasattr(source, "iloc")


def is_file(source: object) -> bool:
    return isinstance(source, str | os.PathLike) or is_open_file(source)


def name_of(file: File) -> str:
    """What a message calls a file."""
    name = getattr(file, "name", None) if is_open_file(file) else file
    return str(Path(name)) if isinstance(name, str | os.PathLike) else "the open file"


def identity_of(file: File) -> object:
    """The same for any two names of one file on a disk."""
    with suppress(OSError, AttributeError, ValueError):
        status = os.stat(file) if isinstance(file, str | os.PathLike) else os.fstat(file.fileno())
        if status.st_ino:
            return status.st_dev, status.st_ino
    return os.path.abspath(file) if isinstance(file, str | os.PathLike) else id(file)


def _marks(file: File) -> set[object]:
    """One mark that outlasts an edit of the file, and one that outlasts a change of its name."""
    marks: set[object] = set()
    with suppress(OSError, AttributeError, ValueError):
        status = os.stat(file) if isinstance(file, str | os.PathLike) else os.fstat(file.fileno())
        marks.add((identity_of(file), status.st_size, status.st_mtime_ns))
        marks.add(os.path.realpath(name_of(file)))
    return marks


def was_read(file: File) -> bool:
    """Whether counts or a calibration were taken from this file, under any of its names."""
    return not _FILES_READ.isdisjoint(_marks(file))


def read_bytes(file: File) -> bytes:
    """A whole file. One that is open is read from its position, and is left there if it can be."""
    _FILES_READ.update(_marks(file))
    if isinstance(file, str | os.PathLike):
        with open(file, "rb") as opened:
            return _rest_of(opened, os.stat(file).st_size)
    try:
        start = file.tell() if file.seekable() else None
    except (AttributeError, OSError):  # a text file that was iterated over cannot tell
        start = None
    try:
        if not (raw := _rest_of(file, 0)) and start:
            raise ValueError("it is at its end; call seek(0) first, or pass its path")
        return raw
    except UnicodeDecodeError:
        raise ValueError(
            "it is not text in the encoding it was opened with; open it as 'rb'"
        ) from None
    finally:
        if start is not None:
            file.seek(start)


def _rest_of(file: IO, size: int) -> bytes:
    """Unless it is far beyond any real data set. A pipe does not state its `size`."""
    way_out = "split it, and feed the parts to an Accumulator"
    chunks: list[bytes] = []
    read = 0
    while True:
        if (size := max(size, read)) > MOST_FILE_BYTES:
            raise ValueError(f"it is larger than {MOST_FILE_BYTES:,} bytes; {way_out}")
        require_memory(6 * size, "reading this file", way_out)  # as bytes, text and values
        if not (chunk := file.read(min(max(size, 2**16), 2**26))):
            return b"".join(chunks)
        chunks.append(chunk.encode("utf-8", "replace") if isinstance(chunk, str) else chunk)
        read += len(chunk)


def read_text(file: File) -> str:
    """The file's text in whatever encoding it has, with plain signs and spaces."""
    return decode_text(read_bytes(file))


def decode_text(raw: bytes) -> str:
    encoding = next((name for mark, name in _BYTE_ORDER_MARKS if raw.startswith(mark)), "utf-8")
    if encoding == "utf-8" and b"\0" in raw[:2]:
        encoding = "utf-16-be" if raw[0] == 0 else "utf-16-le"
    try:
        text = raw.decode(encoding)
    except UnicodeDecodeError:
        # Labels and numbers are ASCII, so the wrong code page can only garble a title.
        text = raw.decode("cp1252", "replace")
    if "\0" in text:
        raise ValueError("this is not a text file; save the counts as JSON, CSV or TSV")
    return plain_characters(text)


def plain_characters(text: str) -> str:
    return text.replace("\x1a", "") if text.isascii() else text.translate(_PLAIN_CHARACTERS)


def read_array(path: Path) -> Array:
    """The numbers of a .npy file. Nothing is unpickled, and its header cannot claim memory."""
    _FILES_READ.update(_marks(path))
    try:
        return np.array(np.lib.format.open_memmap(path, mode="r"))
    except (ValueError, EOFError):
        raise ValueError(f"{path} is not a plain NumPy array; write it with numpy.save") from None
