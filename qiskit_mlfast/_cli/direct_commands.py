"""`qiskit-mlfast fidelity`, `expectations` and `purity`, which need no matrix."""

import json
import re
from argparse import Namespace
from typing import Any

from qiskit.quantum_info import SparsePauliOp

from .._api.direct import Claims, direct_figures
from .._api.summary import plain_rows
from .._api.wide_states import expectation_figures, purity_figures, read_numbered
from .._data.expectation_values import PauliValues
from .._data.run import CorrectedRun
from .._figures.sum_figures import Figure
from .._io.options import checked_options
from .._reporting import printable
from .fit_command import aligned, report_lines
from .main import show
from .shared_options import check_files, choice, read_files, reading_options
from .table_command import explain_files, show_table
from .target_option import target_option

_TERM = re.compile(r"([-+]?)((?:\d+\.?\d*|\.\d+)(?:e[-+]?\d+)?)?\*?((?:[IXYZ]\d*)*)")


def _show_rows(arguments: Namespace, run: CorrectedRun, figures: dict[str, Figure]) -> None:
    report = plain_rows({name: figure.interval for name, figure in figures.items()})
    selection = run.selection and run.selection.summary()
    if arguments.json:
        summary = {"confidence": arguments.confidence, "selection": selection, "report": report}
        show(json.dumps(summary, indent=2))
    else:
        lines = {"selection": selection} if selection else {}
        report = {printable(name): row for name, row in report.items()}
        show(aligned(lines | report_lines(report, arguments.confidence)))


def run_fidelity(arguments: Namespace) -> None:
    check_files(arguments, ())
    run = read_files(arguments)
    given, target = run.measurements, arguments.target
    # A name has no size to check against a table of parities, which is refused for that.
    if not (isinstance(given, PauliValues) and given.is_scan and "." not in str(target)):
        target = target_option(arguments, given.input_dims, given.output_dims)
    claims = Claims(arguments.up_to_z, arguments.sinusoid, arguments.randomized)
    _show_rows(arguments, run, direct_figures(run, target, arguments.confidence, claims))


def _label(text: str, width: int) -> str:
    """A label as it is, or Z0Z5 with the other qubits as I."""
    if text.isalpha():
        return text
    letters = {int(qubit): letter for letter, qubit in re.findall(r"(\w)(\d{1,9})", text)}
    if len(letters) < sum(map(str.isalpha, text)) or max(letters) >= width:
        raise ValueError(f"the term {text!r} must name each qubit once, from 0 to {width - 1}")
    return "".join(letters.get(qubit, "I") for qubit in reversed(range(width)))


def _observable(text: str, width: int) -> tuple[str, Any]:
    """Such as "ZZI", "Z0Z1" or "energy=-0.5*Z0Z1+X0", with its name."""
    name, _, formula = text.rpartition("=")
    terms = [term for term in _TERM.findall(formula) if any(term)]
    are_whole = all(
        (sign or not k) and (number or label) for k, (sign, number, label) in enumerate(terms)
    )
    if not terms or _TERM.sub("", formula) or not are_whole:
        raise ValueError(
            f"the observable {text!r} must be a label such as ZZI or Z0Z1, or a sum such as "
            "energy=-0.5*Z0Z1+X0"
        )
    labels = [_label(label or "I" * width, width) for _, _, label in terms]
    if len(set(map(len, labels))) > 1:
        raise ValueError(f"the terms of {text!r} must each have {width} letters, or numbered ones")
    weights = [float(sign + (number or "1")) for sign, number, _ in terms]
    return name or formula, SparsePauliOp(labels, weights)


def run_expectations(arguments: Namespace) -> None:
    check_files(arguments, ())
    run = read_files(arguments)
    width = len(run.measurements.output_dims)
    observables = dict(_observable(text, width) for text in dict.fromkeys(arguments.observables))
    if len(observables) < len(set(arguments.observables)):
        raise ValueError("two observables have the same name; give each its own")
    _show_rows(arguments, run, expectation_figures(run, observables, arguments.confidence))


def run_purity(arguments: Namespace) -> None:
    check_files(arguments, (".csv",))
    explain_files(arguments)
    applied, path = choice(arguments.readout)
    reading = checked_options(**reading_options(arguments))
    run, numbers = read_numbered(arguments.files, reading, path or applied)
    subsystems = "pairs" if arguments.subsystems == ["pairs"] else arguments.subsystems
    figures = purity_figures(run, subsystems, arguments.confidence, arguments.randomized, numbers)
    show_table(arguments, {key: figure.interval for key, figure in figures.items()})
