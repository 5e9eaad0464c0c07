"""`qiskit-mlfast fit` with `--groups` or `--by`: many fits, as one table."""

import json
from argparse import Namespace
from contextlib import suppress
from dataclasses import replace

from .._api.collection import many_rows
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

_HEADINGS = ("key", "figure", "value", "low", "high", "note")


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


def run_table(arguments: Namespace) -> None:
    check_files(arguments, (".csv",))
    if arguments.verbose:
        raise ValueError("--verbose describes one fit; beside --groups or --by, leave it out")
    if arguments.figure is not None and not arguments.plot:
        raise ValueError("--figure chooses what --plot shows; add --plot, or leave it out")
    (applied, path), (referenced, reference) = map(choice, (arguments.readout, arguments.reference))
    by = _swept_names(arguments)
    if arguments.explain:
        with gathering_warnings():  # the fit gives them
            options = replace(checked_options(**reading_options(arguments)), by=by)
            table = read_rows(arguments.files, options)
            explain(describe_reading(table, options, table.origin), True)
    fits = fit_many(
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
    sizes = {key: dims_of(fit) for key, fit in fits.items()}
    refuse_lossy_states(arguments, any(inputs for inputs, _ in sizes.values()))
    targets = None
    if arguments.target is not None:
        checked = {dims: checked_target(arguments, *dims) for dims in {*sizes.values()}}
        targets = {key: checked[dims] for key, dims in sizes.items()}
    extras = checked_extras(arguments.observables, arguments.up_to_z)
    rows = [
        [*labels, *(None if cell != cell else cell for cell in row)]
        for labels, row in many_rows(fits, targets, arguments.confidence, extras).items()
    ]
    if arguments.plot:
        names = list(dict.fromkeys(str(row[1]) for row in rows))
        usual = "negativity" if "negativity" in names and targets is None else names[0]
        figure = fits.plot(arguments.figure or usual, targets, arguments.confidence)
        save_plot(figure, arguments.plot)
    text = "".join(f"{','.join(map(_as_text, row))}\n" for row in [_HEADINGS, *rows])
    if arguments.output:
        with replacing(arguments.output) as scratch:
            scratch.write_text(text, "utf-8")
    if arguments.json:
        show(json.dumps([dict(zip(_HEADINGS, row, strict=True)) for row in rows], indent=2))
    else:
        show(text.removesuffix("\n"))


def _as_text(cell: object) -> str:
    """A CSV cell that no spreadsheet takes for a formula or splits, and no terminal acts on."""
    shown = "" if cell is None else printable(str(cell))
    if isinstance(cell, str) and shown.lstrip().startswith(tuple("=+-@")):
        shown = f"'{shown}"
    return '"' + shown.replace('"', '""') + '"' if set(shown) & set(',;"') else shown
