"""Arguments and error reporting. Nothing heavy is imported until a command runs."""

import argparse
import gc
import io
import json
import os
import re
import sys
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, nullcontext
from functools import partial
from typing import Any, NoReturn

from .. import __version__

PROGRAM = "qiskit-mlfast"


def show(text: str) -> None:
    """Print at once, so that a failure is an error here rather than a remark as Python exits."""
    try:
        print(text, flush=True)
    except OSError as error:
        # What is left in the buffer would fail again at the exit.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        raise OSError(error.errno, error.strerror, "standard output") from None


class _Parser(argparse.ArgumentParser):
    def _print_message(self, message: str, file: Any = None) -> None:
        show(message.removesuffix("\n"))  # argparse ignores a failure to write the help

    def error(self, message: str) -> NoReturn:
        _report("error", f"{message} (see {self.prog} --help)")
        self.exit(2)


def _integers(text: str) -> list[int]:
    try:
        return [int(part) for part in text.replace(",", " ").split()]
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is not a list of integers like 2,0") from None


def _groups(text: str) -> list[Any]:
    if text in ("pairs", "edges"):
        return [text]
    return [
        _integers(part.replace("-", ",")) for part in re.split(r"[;:/]|(?<=\d) +(?=\d+[,-])", text)
    ]


def _words(text: str) -> list[str]:
    return text.replace(",", " ").split()


def _rank(text: str) -> int | str:
    return int(text) if text.isdecimal() else text


def _pairs(text: str) -> list[tuple[str, Any]]:
    """Such as "a=1,2,b=3", or a JSON object."""
    try:
        if text.lstrip().startswith("{"):
            return list(json.loads(text).items())
        pairs = [part.split("=", 1) for part in re.split(r"[,;](?=[^,;=]+=)", text)]
        return [(key.strip(), value.strip() or None) for key, value in pairs]
    except (ValueError, RecursionError):
        raise argparse.ArgumentTypeError(f"{text!r} is neither NAME=VALUE nor JSON") from None


def _add_reading(command: argparse.ArgumentParser) -> None:
    """The arguments that every command with files has."""
    add = command.add_argument
    add("files", nargs="+", metavar="FILE", help="counts; several files are pooled")
    add(
        "--readout",
        metavar="recorded|none|FILE",
        help="the readout calibration to undo: the one recorded with the counts, or a file's",
    )
    add("--child", type=_integers, metavar="I", help="a composite's experiment to fit")
    for name, what in [("label", "labels"), ("bit", "outcomes")]:
        add(
            f"--{name}-order",
            default="q0-right",
            choices=["q0-right", "q0-left"],
            help=f"where qubit 0 stands in {what} (default: q0-right)",
        )
    for name, metavar, text in [
        ("columns", "ROLE=HEADING", "a table's own heading, as in measure=A,B or 'rate=C4 (1/s)'"),
        ("labels", "TOKEN=MEANING", "a token's ket as in R=1,-1j, or its axis as in Gy=-X"),
        ("select", "NAME=VALUE", "keep some shots, as in 2=0, herald=01,10 or leaked=false"),
    ]:
        add(f"--{name}", type=_pairs, action="extend", metavar=metavar, help=f"{text}; may repeat")
    add("--qubits", type=_integers, metavar="I,J", help="keep these qubits")
    add("--shots", type=int, help="the shots behind each record of probabilities")
    add(
        "--intensity",
        default="shared",
        choices=["shared", "per_basis"],
        help="whether projector counts have one brightness, or one for each basis",
    )
    add("--explain", action="store_true", help="say how the files were understood")
    add("--sheet", help="a workbook's sheet, by name or position")
    add("--confidence", type=float, default=0.95, help="of the intervals (default: 0.95)")
    add("--json", action="store_true", help="print the summary as JSON")


def _add_target(command: argparse.ArgumentParser) -> None:
    """The arguments of the commands that take gates too."""
    command.add_argument(
        "--target",
        help="a .npy or OpenQASM file, or a label: 0+ or ghz for a state, HX or cx for a process",
    )
    command.add_argument(
        "--reference",
        metavar="recorded|none|FILE",
        help="for a gate, the same experiment without it, to undo preparation and readout errors",
    )


def _add_direct_commands(commands: Any) -> None:
    fidelity, expectations, purity = (
        commands.add_parser(name, help=f"give {what} of a wide state, without its matrix")
        for name, what in [
            ("fidelity", "the fidelity"),
            ("expectations", "Pauli terms and their sums"),
            ("purity", "the purities and entropies of subsystems"),
        ]
    )
    for command in (fidelity, expectations, purity):
        command.set_defaults(output=None, plot=None, target=None, reference=None)
        _add_reading(command)
    _add_target(fidelity)
    for command, flag, text in [
        (fidelity, "--up-to-z", "for a parity scan, also give the best phase and its fidelity"),
        (fidelity, "--sinusoid", "the parity of n qubits has no harmonic but the n-th"),
        (fidelity, "--randomized", "the settings were drawn uniformly at random"),
        (purity, "--randomized", "the settings were drawn uniformly at random"),
    ]:
        command.add_argument(flag, action="store_true", help=text)
    expectations.add_argument(
        "--observables",
        type=_words,
        action="extend",
        required=True,
        metavar="ZZI,X0X5,NAME=SUM",
        help="labels, or sums such as energy=-0.5*Z0Z1+X0; may repeat",
    )
    purity.add_argument(
        "--subsystems",
        type=_groups,
        action="extend",
        metavar="I,J;K,L,M",
        help="the qubits of each (default: all the qubits as one)",
    )
    purity.add_argument("--output", metavar="PATH", help="save the table as .csv")


def _add_splitting(command: argparse.ArgumentParser) -> None:
    """The arguments that `fit` and `compare` share."""
    add = command.add_argument
    add("--lossy", action="store_true", help="do not hold a process to be trace preserving")
    add(
        "--groups",
        type=_groups,
        action="extend",
        metavar="pairs|edges|I,J;K,L",
        help="fit each of these groups of qubits, and print a CSV table",
    )
    add(
        "--by",
        action="append",
        metavar="NAME",
        help="the same for each value of a column, key or register; may repeat",
    )


def _add_fitting(command: argparse.ArgumentParser) -> None:
    add = command.add_argument
    add(
        "--method",
        default="auto",
        choices=["auto", "sgs", "linear", "weighted", "mle"],
        help="the estimator (default: sgs on complete data, otherwise mle)",
    )
    add("--rank", type=_rank, metavar="N|auto", help="fit a state of this rank over white noise")
    add(
        "--no-certify",
        dest="certify",
        action="store_false",
        help="stop a likelihood fit once it has settled, without proving its gap",
    )
    add("--observables", type=_words, action="extend", metavar="ZZ,XI", help="report these Paulis")
    add("--axis-error", type=float, metavar="RAD", help="how far the axes may be off, in radians")
    add("--up-to-z", action="store_true", help="report the best fidelity after Z rotations too")
    add("--figure", help="with --groups or --by, the quantity that --plot shows")
    add("--verbose", action="store_true", help="also describe the fitted matrix itself")
    add("--output", metavar="PATH", help="save the matrix as .npy or .json, or a table as .csv")
    add("--plot", metavar="PATH", help="save a figure as .png, .pdf or .svg")


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(prog=PROGRAM, description="Fast state and process tomography for Qiskit.")
    parser.add_argument("--version", action="version", version=f"{PROGRAM} {__version__}")
    commands = parser.add_subparsers(dest="command", required=True)
    commands.add_parser("demo", help="fit a simulated state and process, beside qiskit-experiments")
    fit = commands.add_parser("fit", help="fit the counts in tables, JSON or the files of a job")
    _add_reading(fit)
    _add_target(fit)
    _add_splitting(fit)
    _add_fitting(fit)
    compare = commands.add_parser("compare", help="test whether the runs in two files differ")
    _add_reading(compare)
    _add_target(compare)
    _add_splitting(compare)
    compare.set_defaults(output=None, plot=None, method="auto", rank=None, certify=False)
    _add_direct_commands(commands)
    return parser


def _report(kind: str, message: object) -> None:
    """Print one line, with any control characters from the user's text made harmless."""
    from .._reporting import printable, shortened

    line = " ".join(shortened(str(message)).split())
    print(f"{PROGRAM}: {kind}: {printable(line)}", file=sys.stderr)


def _show_warning(message: Warning | str, *details: Any, **more: Any) -> None:
    _report("warning", message)


def _load_command(arguments: argparse.Namespace) -> Callable[[], None]:
    if arguments.command == "demo":
        from .demo import run_demo

        return run_demo
    if arguments.command in ("fidelity", "expectations", "purity"):
        from . import direct_commands

        return partial(getattr(direct_commands, f"run_{arguments.command}"), arguments)
    if arguments.command == "compare":
        from .compare_command import run_compare

        return partial(run_compare, arguments)
    if arguments.groups or arguments.by is not None:
        from .table_command import run_table

        return partial(run_table, arguments)
    from .fit_command import run_fit

    return partial(run_fit, arguments)


@contextmanager
def _sparing_the_collector() -> Iterator[None]:
    """For imports in a process of our own. What they make lasts until the exit.

    Searching it for garbage, on the way in and again on the way out, takes longer than a small fit.
    """
    gc.disable()
    try:
        yield
    finally:
        gc.freeze()
        gc.enable()


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command line and return its exit status."""
    for stream in (sys.stdout, sys.stderr):  # a Windows pipe cannot hold every label
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")
    try:
        arguments = _parser().parse_args(argv)
        from .._reporting import TomographyWarning, concise_errors, progress_bars

        with warnings.catch_warnings(), progress_bars(), concise_errors():
            warnings.simplefilter("always", TomographyWarning)
            warnings.showwarning = _show_warning
            with _sparing_the_collector() if argv is None else nullcontext():
                command = _load_command(arguments)
            command()
    except BrokenPipeError:  # the reader has seen enough, as `head` does
        pass
    except OSError as error:
        _report("error", f"{error.filename}: {error.strerror}" if error.filename else error)
    except ValueError as error:
        _report("error", error)
    except MemoryError:
        _report("error", "out of memory; keep fewer qubits with --qubits")
    except KeyboardInterrupt:
        return 130
    else:
        return 0
    return 1
