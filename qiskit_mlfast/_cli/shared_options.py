"""The options that one fit and many have in common."""

import re
import sys
from argparse import Namespace
from pathlib import Path
from typing import Any

from .._io.writing import replacing, require_writable


def check_files(arguments: Namespace, output_suffixes: tuple[str, ...]) -> None:
    inputs = [Path(name).resolve() for name in arguments.files]
    if len(set(inputs)) < len(inputs):
        raise ValueError("a file is listed twice, which would count its shots twice")
    inputs += [
        Path(n or "").resolve() for n in (arguments.target, arguments.readout, arguments.reference)
    ]
    _check_destination("--output", arguments.output, output_suffixes, inputs)
    _check_destination("--plot", arguments.plot, (".png", ".pdf", ".svg"), inputs)


def reading_options(arguments: Namespace) -> dict[str, Any]:
    """The keywords that `load` and `fit_many` share."""
    if len(dict(arguments.select or ())) < len(arguments.select or ()):
        raise ValueError("--select names something twice; list its values, as in herald=01,10")
    names = ("shots", "label_order", "bit_order", "child", "sheet", "intensity")
    return {name: getattr(arguments, name) for name in names} | {
        "select": dict(map(_condition, arguments.select or ())),
        "columns": dict(arguments.columns or ()),
        "labels": {token: _meaning(given) for token, given in arguments.labels or ()},
    }


def _condition(pair: tuple[str, Any]) -> tuple[int | str, Any]:
    name, value = pair
    if name == "leaked" and str(value).lower() in ("false", "no"):
        return name, False
    return int(name) if name.isdecimal() else name, value.split(",") if isinstance(
        value, str
    ) else value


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
    option: str, name: str | None, suffixes: tuple[str, ...], inputs: list[Path]
) -> None:
    if name is None:
        return
    if Path(name).suffix.lower() not in suffixes:
        raise ValueError(f"{option} must end in {' or '.join(suffixes)}, not {name!r}")
    if require_writable(name) in inputs:
        raise ValueError(f"{option} would overwrite the input {name}; choose another name")


def explain(text: str, is_data: bool) -> None:
    """Print how the files were read: on standard error, if the output is for a program."""
    print(text, end="\n\n", file=sys.stderr if is_data else sys.stdout)


def save_plot(figure: Any, name: str) -> None:
    with replacing(name) as scratch:
        try:
            figure.savefig(scratch, dpi=150)
        except Exception as error:  # Matplotlib's writers fail in many ways
            raise ValueError(
                f"cannot write the plot {name} ({type(error).__name__}: {error}); try another "
                "format, such as .png"
            ) from None
