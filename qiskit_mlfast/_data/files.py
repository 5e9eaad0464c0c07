"""Write a file whole or not at all."""

import os
import shutil
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path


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
