"""`qiskit-mlfast fidelity`."""

import json
from argparse import Namespace
from dataclasses import replace
from pathlib import Path
from typing import Any

from .._api.direct import direct_figures
from .._api.summary import plain_rows
from .._io.description import warn_of_idle_options
from .._io.files.text import read_array
from .._io.options import checked_options
from .._io.sources import read_rows
from .fit_command import aligned, report_lines
from .shared_options import check_files, choice, reading_options
from .target_option import read_qasm


def run_fidelity(arguments: Namespace) -> None:
    check_files(arguments, ())
    options = replace(checked_options(**reading_options(arguments)), takes_scans=True)
    table, (applied, path) = read_rows(arguments.files, options), choice(arguments.readout)
    target = _target(arguments.target, options.reverse_labels)
    figures = direct_figures(table, options, target, path or applied, arguments.confidence)
    warn_of_idle_options(table, options)
    report = plain_rows({name: figure.interval for name, figure in figures.items()})
    selection = table.selection and table.selection.summary()
    if arguments.json:
        summary = {"confidence": arguments.confidence, "selection": selection, "report": report}
        print(json.dumps(summary, indent=2))
    else:
        lines = {"selection": selection} if selection else {}
        print(aligned(lines | report_lines(report, arguments.confidence)))


def _target(text: str | None, q0_left: bool) -> Any:
    if text is None:
        return None
    if (suffix := Path(text).suffix.lower()) in (".npy", ".qasm", ".qasm3"):
        return (read_array if suffix == ".npy" else read_qasm)(Path(text))
    return text[::-1] if q0_left and not text.strip("01+-rl") else text
