"""`qiskit-mlfast compare`."""

import json
from argparse import Namespace

from .._api.comparing import compared_rows
from .._api.fitting import FitOptions, fit_run
from .._api.result import Fit, dims_of
from .._api.summary import plain_rows
from .fit_command import aligned, report_lines
from .main import show
from .shared_options import read_files, refuse_lossy_states
from .table_command import read_fits, show_table, targets_of
from .target_option import checked_target


def run_compare(arguments: Namespace) -> None:
    if len(arguments.files) != 2:
        raise ValueError(
            f"compare takes two files, one for each run, and was given {len(arguments.files)}"
        )
    sides = [Namespace(**vars(arguments) | {"files": [name]}) for name in arguments.files]
    if arguments.groups or arguments.by is not None:
        first, second = map(read_fits, sides)
        targets = targets_of(arguments, first)
        show_table(arguments, compared_rows(first, second, targets, arguments.confidence))
        return
    options = FitOptions(trace_preserving=not arguments.lossy, certify=False)
    one, other = (Fit(fit_run(read_files(side), options)) for side in sides)
    refuse_lossy_states(arguments, bool(dims_of(one)[0]))
    target = checked_target(arguments, *dims_of(one))
    report = plain_rows(compared_rows(one, other, target, arguments.confidence))
    if arguments.json:
        show(json.dumps({"confidence": arguments.confidence, "report": report}, indent=2))
    else:
        show(aligned(report_lines(report, arguments.confidence)))
