"""The options that the subcommands have in common."""

import re
import sys
from argparse import Namespace
from pathlib import Path
from typing import Any

from .._api.loading import load
from .._data.run import CorrectedRun
from .._io.corrections import resolve_corrections
from .._io.files.text import identity_of
from .._io.tomography_data import run_of
from .._io.writing import require_writable
from .main import show


def check_files(arguments: Namespace, output_suffixes: tuple[str, ...]) -> None:
    names = [*arguments.files, arguments.target, arguments.readout, arguments.reference]
    inputs = [identity_of(name) for name in names if name]
    _check_destination("--output", arguments.output, output_suffixes, inputs)
    _check_destination("--plot", arguments.plot, (".png", ".pdf", ".svg"), inputs)


def reading_options(arguments: Namespace) -> dict[str, Any]:
    """The keywords that every function with a source takes."""
    if len(dict(arguments.select or ())) < len(arguments.select or ()):
        raise ValueError("--select names something twice; list its values, as in herald=01,10")
    names = ("qubits", "shots", "label_order", "bit_order", "child", "sheet", "intensity")
    return {name: getattr(arguments, name) for name in names} | {
        "select": dict(map(_condition, arguments.select or ())),
        "columns": dict(arguments.columns or ()),
        "labels": {token: _meaning(given) for token, given in arguments.labels or ()},
    }


def read_files(arguments: Namespace) -> CorrectedRun:
    """The files, with the calibration and the reference that the flags ask for."""
    (readout, readout_file), (reference, reference_file) = map(
        choice, (arguments.readout, arguments.reference)
    )
    options = reading_options(arguments)
    data = load(arguments.files, readout=readout_file, reference=reference_file, **options)
    if arguments.explain:
        explain(data.describe(), arguments.json)
    return resolve_corrections(run_of(data), readout, reference)


def refuse_lossy_states(arguments: Namespace, has_inputs: bool) -> None:
    if arguments.lossy and not has_inputs:
        raise ValueError("--lossy is for a process, and this data is of a state; leave it out")


def _condition(pair: tuple[str, Any]) -> tuple[int | str, Any]:
    name, value = pair
    if name == "leaked" and str(value).lower() in ("false", "no"):
        return name, False
    key = int(name) if name.isdecimal() else name
    values = value.split(",") if isinstance(value, str) else value
    return key, values


def choice(text: str | None) -> tuple[bool | None, str | None]:
    """Whether "recorded", "none" or a file's name asks for a correction, and that file."""
    if text is None:
        return None, None
    return text != "none", None if text in ("recorded", "none") else text


def _meaning(given: Any) -> Any:
    """A ket, if this lists amplitudes such as 1,-1j; anything else as it is."""
    parts = given.strip("[]() ").split(",") if isinstance(given, str) else given
    try:
        if len(parts) > 1:
            return [complex(re.sub(r"\s", "", str(part)).replace("i", "j")) for part in parts]
    except (TypeError, ValueError):
        pass
    return given


def _check_destination(
    option: str, name: str | None, suffixes: tuple[str, ...], inputs: list[object]
) -> None:
    if name is None:
        return
    if Path(name).suffix.lower() not in suffixes:
        raise ValueError(f"{option} must end in {' or '.join(suffixes)}, not {name!r}")
    if identity_of(require_writable(name)) in inputs:
        raise ValueError(f"{option} would overwrite the input {name}; choose another name")


def explain(text: str, is_data: bool) -> None:
    """Print how the files were read: on standard error, if the output is for a program."""
    if is_data:
        print(text, end="\n\n", file=sys.stderr)
    else:
        show(text + "\n")


def save_plot(figure: Any, name: str) -> None:
    try:
        figure.savefig(name, dpi=300)
    except OSError:
        raise
    except Exception as error:  # Matplotlib's writers fail in many ways
        raise ValueError(
            f"cannot write the plot {name} ({type(error).__name__}: {error}); try another "
            "format, such as .png"
        ) from None
