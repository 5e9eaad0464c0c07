"""Tell what kind of source the user gave, and hand it to its reader."""

import hashlib
import os
import re
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

from .._data.records import Source, join_sources
from .._data.tomography_data import TomographyData, contents_of
from .._reporting import warn
from .composites import Child
from .compressed import Allowance, zip_members
from .documents import from_document, from_entries, from_settings, lower_keys, parse_json
from .experiments import from_circuit_entries, from_experiment_data, is_experiment_data
from .jobs import SavedResult, entries_of, is_job_or_result
from .saved_results import JobInfo, decode_result, is_job_info, is_saved_result
from .tables import from_table
from .text import decode_text


class _Saved(NamedTuple):
    """A result's JSON, which waits for any info file before it is decoded."""

    name: str
    document: Mapping
    identity: Any
    allowance: Allowance


def read_source(source: Any, child: Child) -> Source:
    """The records of anything that `load` takes."""
    pieces = list(_pieces(source, child))
    infos = {_stem(piece.name): piece for piece in pieces if isinstance(piece, JobInfo)}
    sources = [piece for piece in pieces if isinstance(piece, Source)]
    jobs = [piece for piece in pieces if not isinstance(piece, Source | JobInfo)]
    stems = {_stem(job.name) for job in jobs if isinstance(job, _Saved)}
    if len(infos) == len(stems) == 1:  # whatever they were renamed to
        infos = dict(zip(stems, infos.values(), strict=True))
    for info in [info for stem, info in infos.items() if stem not in stems]:
        if not jobs:
            raise ValueError(info.explain_absent_result())
        warn(info.explain_absent_result())
    if jobs:
        # The jobs of a run are read together, since one may hold the others' calibration.
        results = [_decoded(job, infos) if isinstance(job, _Saved) else job for job in jobs]
        sources.append(from_circuit_entries(entries_of(results), child))
    return sources[0] if len(sources) == 1 else join_sources(sources)


def _stem(name: str) -> str:
    return re.sub(r"[-_.]?(info|results?)(\.\w+)?$", "", name)


@contextmanager
def _naming(name: object) -> Iterator[None]:
    try:
        yield
    except ValueError as error:
        raise ValueError(f"{name}: {error}") from None


def _decoded(saved: _Saved, infos: Mapping[str, JobInfo]) -> SavedResult:
    with _naming(saved.name):
        result = decode_result(saved.document, infos.get(_stem(saved.name)), saved.allowance)
    return SavedResult(saved.name, result, saved.identity)


def _pieces(source: Any, child: Child) -> Iterator[Any]:
    """A `Source` for each part that stands alone; jobs, results and info files as they are."""
    if isinstance(source, str | os.PathLike):
        yield from _file_pieces(Path(source), child)
    elif is_experiment_data(source):
        yield from_experiment_data(source, child)
    elif is_job_or_result(source) or isinstance(source, Source):
        yield source
    elif isinstance(source, TomographyData):
        yield _childless(contents_of(source).as_source(), child)
    elif isinstance(source, Mapping | bytes) or not isinstance(source, Iterable):
        yield from _plain_pieces(source, child)
    elif not (items := list(source)) or _is_entry(items[0]):
        yield from _plain_pieces(items, child)
    else:
        for position, item in enumerate(items):
            if item is None:
                raise ValueError(f"item {position} of the list is None; is a job missing?")
            yield from _pieces(item, child)


def _is_entry(item: Any) -> bool:
    if not isinstance(item, Mapping) or is_saved_result(item) or is_job_info(item):
        return False
    return not {"counts", "measure", "m_idx", "metadata"}.isdisjoint(map(_lowered, item))


def _childless(source: Source, child: Child) -> Source:
    if child is not None:
        raise ValueError("child= picks from a composite experiment, and this source is not one")
    return source


def _plain_pieces(
    source: Any,
    child: Child,
    name: str = "the result",
    raw: bytes | None = None,
    allowance: Allowance | None = None,
) -> Iterator[Any]:
    """Read what JSON can hold. A string in it is never taken for a path."""
    documents = source if isinstance(source, list) and source else [source]
    if is_job_info(source):
        yield JobInfo(name, source)
    elif all(map(is_saved_result, documents)):
        digest = id(source) if raw is None else hashlib.sha256(raw).digest()
        allowance = allowance or Allowance(0)
        for number, document in enumerate(documents):
            yield _Saved(name, document, (digest, number), allowance)
    elif isinstance(source, Mapping):
        read = from_document if "records" in lower_keys(source) else from_settings
        yield _childless(read(source), child)
    elif not isinstance(source, list):
        raise ValueError(
            f"cannot read tomography counts from a {type(source).__name__}; pass a mapping of "
            "settings to counts, a file's path, an ExperimentData, or jobs or their results"
        )
    elif not source or (isinstance(source[0], Mapping) and "measure" in map(_lowered, source[0])):
        yield _childless(from_entries(source), child)
    else:
        yield from_circuit_entries(source, child)


def _lowered(key: Any) -> str:
    return str(key).strip().lower()


def _file_pieces(path: Path, child: Child) -> list[Any]:
    raw = path.read_bytes()
    allowance = Allowance(len(raw))
    with _naming(path):
        if not raw.startswith(b"PK\3\4"):
            pieces = list(_text_pieces(raw, str(path), child, allowance))
        else:
            pieces = []
            for name, content in zip_members(path, allowance):
                with _naming(name):
                    pieces += _text_pieces(content, f"{path}/{name}", child, allowance)
            if not pieces:
                raise ValueError("the zip file holds no JSON file of a job")
        if any(isinstance(piece, Source) and not piece.records for piece in pieces):
            raise ValueError("it holds no settings")
    return pieces


def _text_pieces(raw: bytes, name: str, child: Child, allowance: Allowance) -> Iterator[Any]:
    text = decode_text(raw)
    if text.lstrip().startswith(("{", "[")) and not name.lower().endswith((".csv", ".tsv")):
        yield from _plain_pieces(parse_json(text), child, name, raw, allowance)
    else:
        yield _childless(from_table(text), child)
