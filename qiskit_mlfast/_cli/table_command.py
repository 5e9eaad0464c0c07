"""`qiskit-mlfast fit` with `--groups` or `--by`: many fits, as one table."""

import json
from argparse import Namespace
from contextlib import suppress
from dataclasses import replace
from typing import Any

from .._api.collection import Fits, many_rows
from .._api.many import fit_many
from .._api.result import dims_of
from .._figures.merit import checked_extras
from .._io.description import describe_reading
from .._io.options import checked_options
from .._io.sources import read_rows
from .._io.writing import replacing
from .._reporting import gathering_warnings, printable
from .main import show
from .shared_options import (
    check_files,
    choice,
    explain,
    reading_options,
    refuse_lossy_states,
    save_plot,
)
from .target_option import checked_target


def _swept_names(arguments: Namespace) -> str | tuple[str, ...] | None:
    """A comma separates names, unless the source has one name with that comma in it."""
    first, *others = arguments.by or [None]
    if others or first is None or "," not in first:
        return (first, *others) if others else first
    with gathering_warnings(), suppress(ValueError):
        options = checked_options(**reading_options(arguments))
        read_rows(arguments.files, replace(options, by=first, each_child=True))
        return first
    return tuple(name.strip() for name in first.split(","))


def explain_files(arguments: Namespace, by: str | tuple[str, ...] | None = None) -> None:
    if arguments.explain:
        with gathering_warnings():  # the fit gives them
            options = replace(checked_options(**reading_options(arguments)), by=by)
            table = read_rows(arguments.files, options)
            explain(describe_reading(table, options, table.origin), True)


def read_fits(arguments: Namespace) -> Fits:
    """The files, as `--groups` and `--by` split them."""
    (applied, path), (referenced, reference) = map(choice, (arguments.readout, arguments.reference))
    by = _swept_names(arguments)
    explain_files(arguments, by)
    return fit_many(
        arguments.files,
        arguments.groups[0] if arguments.groups in (["pairs"], ["edges"]) else arguments.groups,
        by,
        arguments.method,
        path or applied,
        trace_preserving=not arguments.lossy,
        reference=reference or referenced,
        rank=arguments.rank,
        certify=arguments.certify,
        **reading_options(arguments),
    )


def targets_of(arguments: Namespace, fits: Fits) -> dict[Any, Any] | None:
    """Each key's target, if there is one."""
    sizes = {key: dims_of(fit) for key, fit in fits.items()}
    refuse_lossy_states(arguments, any(inputs for inputs, _ in sizes.values()))
    if arguments.target is None:
        return None
    checked = {dims: checked_target(arguments, *dims) for dims in {*sizes.values()}}
    return {key: checked[dims] for key, dims in sizes.items()}


def show_table(arguments: Namespace, rows: dict[tuple[Any, str], Any]) -> None:
    """Print rows by their keys and figures, as CSV or JSON, and save them if asked."""
    headings = ("key", "figure", *next(iter(rows.values()))._fields)
    lines = [[*labels, *(None if x != x else x for x in row)] for labels, row in rows.items()]
    text = "".join(f"{','.join(map(_as_text, line))}\n" for line in [headings, *lines])
    if arguments.output:
        with replacing(arguments.output) as scratch:
            scratch.write_text(text, "utf-8")
    if arguments.json:
        show(json.dumps([dict(zip(headings, line, strict=True)) for line in lines], indent=2))
    else:
        show(text.removesuffix("\n"))


def run_table(arguments: Namespace) -> None:
    check_files(arguments, (".csv",))
    if arguments.verbose:
        raise ValueError("--verbose describes one fit; beside --groups or --by, leave it out")
    if arguments.figure is not None and not arguments.plot:
        raise ValueError("--figure chooses what --plot shows; add --plot, or leave it out")
    fits = read_fits(arguments)
    targets = targets_of(arguments, fits)
    extras = checked_extras(arguments.observables, arguments.up_to_z, arguments.axis_error)
    rows = many_rows(fits, targets, arguments.confidence, extras)
    if arguments.plot:
        names = list(dict.fromkeys(name for _, name in rows))
        usual = "negativity" if "negativity" in names and targets is None else names[0]
        figure = fits.plot(arguments.figure or usual, targets, arguments.confidence)
        save_plot(figure, arguments.plot)
    show_table(arguments, rows)


def _as_text(cell: object) -> str:
    """A CSV cell that no spreadsheet takes for a formula or splits, and no terminal acts on."""
    shown = "" if cell is None else printable(str(cell))
    if isinstance(cell, str) and shown.lstrip().startswith(tuple("=+-@")):
        shown = f"'{shown}"
    return '"' + shown.replace('"', '""') + '"' if set(shown) & set(',;"') else shown
