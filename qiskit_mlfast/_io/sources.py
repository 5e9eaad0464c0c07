"""Tell what kind of source the user gave, and hand it to its reader."""

import hashlib
import os
import re
from collections import Counter
from collections.abc import Collection, Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from .._data.arguments import is_series
from .._data.limits import require_shallow
from .._data.rows import Rows, join_rows, with_distinct_rounds, with_places
from .._reporting import TOO_DEEP, warn
from .files.compressed import Allowance, workbook_has_formulas, zip_members, zip_names
from .files.documents import (
    from_document,
    from_entries,
    from_settings,
    is_flat,
    lower_keys,
    parse_json,
)
from .files.text import File, decode_text, identity_of, is_file, is_open_file, name_of, read_bytes
from .jobs import SavedResult, entries_of, is_job_or_result, warn_of_simulated_jobs
from .jobs.circuits import from_circuit_entries, from_experiment_data, is_experiment_data
from .jobs.saved_experiments import from_encoded_experiment, is_encoded_experiment
from .jobs.saved_results import JobInfo, decode_result, is_job_info, is_saved_result
from .options import Options
from .outcome_forms import from_shadow, is_shadow
from .parity_scans import from_scan, is_scan, with_whole_z_labels
from .selecting import select_rows
from .tables.grids import Grid, frame_grid, is_frame, text_grids, value_grid, workbook_grids
from .tables.headings import find_header
from .tables.json_frames import json_grids
from .tables.table_rows import from_sheets, from_table
from .tomography_data import TomographyData, run_of

_UNLABELLED = (
    "{} does not say what its numbers are; put them in a labelled table, as the recipe under "
    '"Arrays, MATLAB and HDF5" in docs/lab-tables.md shows'
)
_OUTCOME = re.compile(r"0x[0-9a-f]+|0b[01]+|[-+gef\d\s,.()]+|True|False|leaked|lost")
_ARRAY_FILES = {b"\x93NUMPY": "a .npy file", b"MATLAB": "a .mat file", b"\x89HDF": "an HDF5 file"}


class _Saved(NamedTuple):
    """A result's JSON, which waits for any info file before it is decoded."""

    name: str
    document: Mapping
    identity: Any
    allowance: Allowance


def read_rows(source: Any, options: Options) -> Rows:
    """The rows of anything that `load` takes, selected and keyed as the options say."""
    pieces = list(_pieces(source, options, {}))
    infos = {_stem(piece.name): piece for piece in pieces if isinstance(piece, JobInfo)}
    sources = [piece for piece in pieces if isinstance(piece, Rows)]
    jobs = [piece for piece in pieces if not isinstance(piece, Rows | JobInfo)]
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
        warn_of_simulated_jobs(results)
        sources.append(from_circuit_entries(entries_of(results), options))
    if len(sources) > 1 and options.renumbers_rounds:
        sources = with_distinct_rounds(sources)
    if len(sources) == 1:
        return select_rows(sources[0], options)
    _warn_of_repeated_jobs(sources)
    return select_rows(with_whole_z_labels(join_rows(with_places(sources))), options)


def _warn_of_repeated_jobs(sources: list[Rows]) -> None:
    """A job may be listed beside its `ExperimentData`. A short id, such as "1", proves nothing."""
    places = Counter(place for source in sources for place in {row.place for row in source.rows})
    for place in [place for place in places if re.fullmatch(r"job [\w-]{16,}", place)]:
        if places[place] > 1:
            warn(
                f"{place} is in two of the sources, and its shots were counted twice, so the error "
                "bars are too small; leave one out"
            )
            return


def is_sweep(source: Any) -> bool:
    """Whether this maps keys to sources, rather than settings to counts or headings to columns."""
    if not isinstance(source, Mapping) or is_saved_result(source) or is_job_info(source):
        return False
    return bool(source) and "records" not in _keys(source) and all(map(_is_source, source.values()))


def _is_source(value: Any) -> bool:
    if isinstance(value, Mapping):  # of settings, or of projectors, but not of outcomes or cells
        return any(
            isinstance(each, Mapping | list | tuple | np.ndarray) for each in value.values()
        ) or all(
            isinstance(number, Real) and isinstance(key, str) and re.search("[A-DH-WYZ]", key)
            for key, number in value.items()
        )
    if is_series(value):
        return not all(_OUTCOME.fullmatch(str(label)) for label in value.index)
    if isinstance(value, list | tuple):
        return any(isinstance(item, Mapping) or _is_source(item) for item in value[:1])
    if isinstance(value, str):
        return os.path.exists(value) or bool(re.search(r"\.[a-z]{3,4}$", value))
    kinds = TomographyData | os.PathLike
    return (
        isinstance(value, kinds)
        or is_experiment_data(value)
        or is_job_or_result(value)
        or is_frame(value)
        or is_open_file(value)
    )


def _stem(name: str) -> str:
    return re.sub(r"[-_.]?(info|results?)(\.\w+)?$", "", name)


@contextmanager
def _naming(name: object) -> Iterator[None]:
    try:
        yield
    except ValueError as error:
        raise ValueError(f"{name}: {error}") from None
    except RecursionError:
        raise ValueError(f"{name}: {TOO_DEEP}") from None


def _decoded(saved: _Saved, infos: Mapping[str, JobInfo]) -> SavedResult:
    with _naming(saved.name):
        result = decode_result(saved.document, infos.get(_stem(saved.name)), saved.allowance)
    return SavedResult(saved.name, result, saved.identity)


def _pieces(source: Any, options: Options, files: dict[object, str]) -> Iterator[Any]:
    """A `Rows` for each part that stands alone; jobs, results and info files as they are.

    `files` has the name of each file so far, under its identity and the digest of its content.
    """
    if is_file(source):
        yield from _file_pieces(source, options, files)
    elif is_experiment_data(source):
        yield from_experiment_data(source, options)
    elif is_job_or_result(source) or isinstance(source, Rows):
        yield source
    elif isinstance(source, TomographyData):
        yield _childless(run_of(source).as_rows(), options)
    elif is_frame(source):
        yield _childless(from_table([frame_grid(source)], options), options)
    elif isinstance(source, np.ndarray) and source.dtype.names:  # as `genfromtxt` gives it
        yield _childless(
            from_table([value_grid([source.dtype.names, *source.tolist()])], options), options
        )
    elif isinstance(source, np.ndarray) and source.dtype.kind in "iufc":
        raise ValueError(_UNLABELLED.format("an array"))
    elif isinstance(source, Mapping | bytes) or not isinstance(source, Iterable):
        yield from _plain_pieces(source, options)
    elif not (items := list(source)) or _is_entry(items[0], options):
        yield from _plain_pieces(items, options)
    else:
        for position, item in enumerate(items):
            if item is None:
                raise ValueError(f"item {position} of the list is None; is a job missing?")
            yield from _pieces(item, options, files)


def _is_entry(item: Any, options: Options) -> bool:
    if not isinstance(item, Mapping) or is_saved_result(item) or is_job_info(item):
        return False
    names = {
        "counts",
        "measure",
        "m_idx",
        "metadata",
        *map(_lowered, options.columns.get("measure", ())),
    }
    is_row = is_flat(item) and any(isinstance(value, str) for value in item.values())
    return is_row or not names.isdisjoint(map(_lowered, item))


def _childless(source: Rows, options: Options) -> Rows:
    if options.child is not None:
        raise ValueError("child= picks from a composite experiment, and this source is not one")
    return source


def _plain_pieces(
    source: Any,
    options: Options,
    name: str = "the result",
    raw: bytes | None = None,
    allowance: Allowance | None = None,
) -> Iterator[Any]:
    """Read what JSON can hold. A string in it is never taken for a path."""
    require_shallow(source)
    documents = source if isinstance(source, list) and source else [source]
    if is_scan(source, options):
        yield _childless(from_scan(source, options), options)
    elif isinstance(source, Mapping) and is_shadow(source):
        yield _childless(from_shadow(source, options), options)
    elif is_job_info(source):
        yield JobInfo(name, source)
    elif all(map(is_saved_result, documents)):
        digest = id(source) if raw is None else hashlib.sha256(raw).digest()
        allowance = allowance or Allowance(0)
        for number, document in enumerate(documents):
            if is_encoded_experiment(document):
                yield from_encoded_experiment(document, options)
            else:
                yield _Saved(name, document, (digest, number), allowance)
    elif "records" not in _keys(source) and _is_table(grids := json_grids(source), source, options):
        yield _childless(from_table(grids, options), options)
    elif isinstance(source, Mapping):
        read = from_document if "records" in lower_keys(source) else from_settings
        yield _childless(read(source, options), options)
    elif not isinstance(source, list):
        raise ValueError(
            f"cannot read tomography counts from a {type(source).__name__}; pass a mapping of "
            "settings to counts, a file's path, an ExperimentData, or jobs or their results"
        )
    elif not source or (
        isinstance(source[0], Mapping) and not _is_circuit_entry(source[0], options)
    ):
        yield _childless(from_entries(source, options), options)
    else:
        yield from_circuit_entries(source, options)


def _keys(source: Any) -> Collection[str]:
    return lower_keys(source) if isinstance(source, Mapping) else ()


def _is_table(grids: list[Grid], source: Any, options: Options) -> bool:
    """A mapping without a header may still be counts, with labels of the user's own."""
    if not grids or set(_keys(source)) & {token.lower() for token in options.labels}:
        return False
    return not isinstance(source, Mapping) or "data" in source or bool(find_header(grids, options))


def _is_circuit_entry(entry: Mapping, options: Options) -> bool:
    names = {"measure", *map(_lowered, options.columns.get("measure", ()))}
    return names.isdisjoint(map(_lowered, entry)) and not is_flat(entry)


def _lowered(key: Any) -> str:
    return str(key).strip().lower()


def _file_pieces(file: File, options: Options, files: dict[object, str]) -> list[Any]:
    name = name_of(file)
    if (identity := identity_of(file)) in files:
        raise ValueError(f"{name} is listed twice, which would count its shots twice")
    with _naming(name):
        raw = read_bytes(file)
        allowance = Allowance(len(raw))
        members = zip_names(raw) if raw.startswith(b"PK\3\4") else None
        _refuse_foreign(raw, members or [])
        if members and "xl/workbook.xml" in members:
            sheets = workbook_grids(raw, options.sheet, workbook_has_formulas(raw, allowance))
            pieces = [_childless(from_sheets(sheets, options), options)]
        elif options.sheet is not None:
            raise ValueError("sheet= picks from an .xlsx workbook, and this file is not one")
        elif members is None:
            pieces = list(_text_pieces(raw, name, options, allowance))
        else:
            pieces = []
            for member, content in zip_members(raw, allowance):
                with _naming(member):
                    pieces += _text_pieces(content, f"{name}/{member}", options, allowance)
            if not pieces:
                raise ValueError("the zip file holds no JSON file of a job")
        if any(isinstance(piece, Rows) and not (piece.rows or piece.children) for piece in pieces):
            raise ValueError("it holds no settings")
    # Two runs without noise may give the same table, but a copy of a job's file is refused later.
    if (digest := hashlib.sha256(raw).digest()) in files and isinstance(pieces[0], Rows):
        warn(
            f"{name} has the very same content as {files[digest]}, and they were added up, so the "
            "error bars are too small if one is a copy; leave that one out"
        )
    files[identity] = files[digest] = name
    return [
        replace(piece, name=name, notes=(f"From {name}:", *piece.notes))
        if isinstance(piece, Rows)
        else piece
        for piece in pieces
    ]


def _refuse_foreign(raw: bytes, members: list[str]) -> None:
    for start, kind in _ARRAY_FILES.items():
        if raw.startswith(start) and b"\0" in raw[:1024]:
            raise ValueError(_UNLABELLED.format(kind))
    if members and all(name.endswith(".npy") for name in members):
        raise ValueError(_UNLABELLED.format("a .npz file"))
    if raw.startswith(b"\xd0\xcf\x11\xe0") or "content.xml" in members:
        raise ValueError("this kind of workbook is not read; save it as .xlsx or CSV")


def _text_pieces(raw: bytes, name: str, options: Options, allowance: Allowance) -> Iterator[Any]:
    text = decode_text(raw)
    if text.lstrip().startswith(("{", "[")) and not name.lower().endswith((".csv", ".tsv")):
        yield from _plain_pieces(parse_json(text), options, name, raw, allowance)
    else:
        yield _childless(from_table(text_grids(text), options), options)
