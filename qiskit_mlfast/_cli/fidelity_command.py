"""`qiskit-mlfast fidelity`."""

import json
from argparse import Namespace

from .._api.direct import direct_figures
from .._api.summary import plain_rows
from .fit_command import aligned, report_lines
from .main import show
from .shared_options import check_files, read_files
from .target_option import target_option


def run_fidelity(arguments: Namespace) -> None:
    check_files(arguments, ())
    run = read_files(arguments)
    target = target_option(arguments, run.measurements.input_dims, run.measurements.output_dims)
    figures = direct_figures(run, target, arguments.confidence)
    report = plain_rows({name: figure.interval for name, figure in figures.items()})
    selection = run.selection and run.selection.summary()
    if arguments.json:
        summary = {"confidence": arguments.confidence, "selection": selection, "report": report}
        show(json.dumps(summary, indent=2))
    else:
        lines = {"selection": selection} if selection else {}
        show(aligned(lines | report_lines(report, arguments.confidence)))
