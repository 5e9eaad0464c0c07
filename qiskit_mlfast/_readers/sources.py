"""Tell what kind of source the user gave, and hand it to its reader."""

import os
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from .._data.records import Source, join_sources
from .._data.tomography_data import TomographyData, contents_of
from .composites import Child
from .documents import from_document, from_entries, from_settings, lower_keys, parse_json
from .experiments import from_circuit_entries, from_experiment_data, is_experiment_data
from .jobs import entries_of, is_job_or_result
from .tables import from_table
from .text import read_text


def read_source(source: Any, child: Child) -> Source:
    """The records of anything that `load` takes."""
    if isinstance(source, str | os.PathLike):
        return _read_file(Path(source), child)
    if is_experiment_data(source):
        return from_experiment_data(source, child)
    if is_job_or_result(source):
        return from_circuit_entries(entries_of([source]), child)
    if isinstance(source, TomographyData):
        return _childless(contents_of(source).as_source(), child)
    if isinstance(source, Mapping | bytes) or not isinstance(source, Iterable):
        return _read_plain(source, child)
    items = list(source)
    if not items or _is_entry(items[0]):
        return _read_plain(items, child)
    if all(map(is_job_or_result, items)):
        return from_circuit_entries(entries_of(items), child)
    for position, item in enumerate(items):
        if item is None:
            raise ValueError(f"item {position} of the list is None; is a job missing?")
    return join_sources([read_source(item, child) for item in items])


def _is_entry(item: Any) -> bool:
    fields = {"counts", "measure", "m_idx", "metadata"}
    return isinstance(item, Mapping) and not fields.isdisjoint(lower_keys(item))


def _childless(source: Source, child: Child) -> Source:
    if child is not None:
        raise ValueError("child= picks from a composite experiment, and this source is not one")
    return source


def _read_plain(source: Any, child: Child) -> Source:
    """Read what JSON can hold. A string in it is never taken for a path."""
    if isinstance(source, Mapping):
        read = from_document if "records" in lower_keys(source) else from_settings
        return _childless(read(source), child)
    if not isinstance(source, list):
        raise ValueError(
            f"cannot read tomography counts from a {type(source).__name__}; pass a mapping of "
            "settings to counts, a file's path, an ExperimentData, or jobs or their results"
        )
    if not source or (isinstance(source[0], Mapping) and "measure" in lower_keys(source[0])):
        return _childless(from_entries(source), child)
    return from_circuit_entries(source, child)


def _read_file(path: Path, child: Child) -> Source:
    try:
        text = read_text(path)
        if text.lstrip().startswith(("{", "[")) and path.suffix.lower() not in (".csv", ".tsv"):
            source = _read_plain(parse_json(text), child)
        else:
            source = _childless(from_table(text), child)
        if not source.records:
            raise ValueError("it holds no settings")
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None
    return source
