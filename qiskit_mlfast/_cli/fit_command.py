"""`qiskit-mlfast fit`."""

import json
import math
import re
from argparse import Namespace
from pathlib import Path
from typing import Any

import numpy as np

from .._data.contents import Contents
from .._data.files import replacing, require_writable
from .._data.tomography_data import TomographyData, contents_of
from .._fits.fitting import fit
from .._fits.result import Fit, merit_rows, summarise
from .._readers.loading import load
from .._statistics.evidence import INCOMPLETE, UnsupportedError
from .target_option import read_target_option

# The fit test needs a likelihood fit, which takes minutes beyond this dimension.
_LARGEST_TESTED_DIM = 256
_CONFIDENCE = 0.95
_REJECTION_LEVEL = 0.01


def run_fit(arguments: Namespace) -> None:
    inputs = [Path(name).resolve() for name in arguments.files]
    if len(set(inputs)) < len(inputs):
        raise ValueError("a file is listed twice, which would count its shots twice")
    protected = [
        *inputs,
        *(
            Path(name or "").resolve()
            for name in (arguments.target, arguments.readout, arguments.reference)
        ),
    ]
    (readout, readout_file), (reference, reference_file) = map(
        _choice, (arguments.readout, arguments.reference)
    )
    _check_destination("--output", arguments.output, (".npy", ".json"), protected)
    _check_destination("--plot", arguments.plot, (".png", ".pdf", ".svg"), protected)
    data = load(
        arguments.files,
        arguments.qubits,
        arguments.shots,
        arguments.label_order,
        arguments.bit_order,
        child=arguments.child,
        readout=readout_file,
        reference=reference_file,
        columns=dict(arguments.columns or ()),
        labels={token: _meaning(given) for token, given in arguments.labels or ()},
        sheet=arguments.sheet,
    )
    target, q0_left = arguments.target, arguments.label_order == "q0-left"
    if target is not None:
        target = read_target_option(target, data, q0_left)
    result = fit(
        data,
        arguments.method,
        not arguments.lossy,
        readout=readout,
        reference=reference,
        rank=arguments.rank,
    )
    summary = _summarise(data, result, target)
    if arguments.output:
        _save_matrix(arguments.output, result, summary)
    if arguments.plot:
        with replacing(arguments.plot) as scratch:
            result.plot(target).savefig(scratch, dpi=150)
    print(json.dumps(summary, indent=2) if arguments.json else _as_text(summary))


def _choice(text: str | None) -> tuple[bool | None, str | None]:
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


def _summarise(data: TomographyData, result: Fit, target: Any) -> dict[str, Any]:
    summary = {
        **summarise(result),
        "gap": result.gap if math.isfinite(result.gap) else None,
        "num_qubits": data.num_qubits,
        "num_input_qubits": data.num_input_qubits,
        "settings": data.num_settings,
        "complete": data.complete,
        "shots": data.shots,
        **dict.fromkeys(
            ["fidelity", "unbiased_fidelity", "unbiased_fidelity_error", "pvalue", "misfit"]
        ),
        "unavailable": {},
        "report": {
            name: {key: None if cell != cell else cell for key, cell in row._asdict().items()}
            for name, row in merit_rows(result, target, _CONFIDENCE).items()
        },
    }
    if target is not None:
        summary["fidelity"] = result.fidelity(target)
        try:
            if summary["report"].get("fidelity", {}).get("value", 0) is None:
                raise UnsupportedError(f"it {INCOMPLETE}")  # asking would only build large matrices
            unbiased = result.unbiased_fidelity(target)
            summary.update(unbiased_fidelity=unbiased.n, unbiased_fidelity_error=unbiased.s)
        except ValueError as error:
            summary["unavailable"]["unbiased_fidelity"] = str(error)
    if data.shots is None and isinstance(contents_of(data), Contents):
        summary["unavailable"]["pvalue"] = "it needs --shots"
    elif 2 ** (data.num_qubits + data.num_input_qubits) > _LARGEST_TESTED_DIM:
        summary["unavailable"]["pvalue"] = "it is slow at this size; call goodness_of_fit() for it"
    else:
        try:
            test = result.goodness_of_fit()
            summary.update(pvalue=test.pvalue, misfit=test.misfit)
        except UnsupportedError as error:
            summary["unavailable"]["pvalue"] = error.note.replace("an interval", "it")
    return summary


def _report_lines(report: dict[str, dict[str, Any]]) -> dict[str, str]:
    lines = {"report": f"value   {_CONFIDENCE:.0%} interval"}
    for name, row in report.items():
        value = "none  " if row["value"] is None else f"{row['value']:.4f}"
        interval = "" if row["low"] is None else f"{row['low']:.4f} to {row['high']:.4f}"
        lines[f"  {name}"] = "  ".join(
            filter(None, [value, interval, row["note"] and f"({row['note']})"])
        )
    return lines


def _as_text(summary: dict[str, Any]) -> str:
    shots = "unknown" if summary["shots"] is None else f"{summary['shots']:,}"
    status = "" if summary["converged"] else " (not converged)"
    if summary["rank"]:
        status = f" at rank {summary['rank']}{' (a local optimum)' * bool(status)}"
    lines = {
        "size": summary["size"],
        "shots": f"{shots} in {summary['settings']:,} settings"
        + ("" if summary["complete"] else " (incomplete)"),
        **({"readout": summary["readout"]} if summary["readout"] else {}),
        **({"reference": "applied"} if summary["reference"] else {}),
        **({"convention": summary["convention"]} if summary["convention"] else {}),
        "method": summary["method"] + status,
        **_report_lines(summary["report"]),
        "eigenvalues": "  ".join(f"{round(value, 4) + 0:.4f}" for value in summary["eigenvalues"]),
        "purity": f"{summary['purity']:.4f}",
    }
    unavailable = summary["unavailable"]
    if summary["fidelity"] is not None:
        lines["fidelity"] = f"{summary['fidelity']:.6f}"
        value, error = summary["unbiased_fidelity"], summary["unbiased_fidelity_error"]
        lines["unbiased fidelity"] = (
            f"none: {unavailable['unbiased_fidelity']}"
            if value is None
            else f"{value:.6f} +/- {error:.6f}"
        )
    if (pvalue := summary["pvalue"]) is None:
        lines["fit test"] = f"none: {unavailable['pvalue']}"
    else:
        subject = "channel" if summary["num_input_qubits"] else "state"
        verdict = (
            f"no single {subject} explains the data" if pvalue < _REJECTION_LEVEL else "passed"
        )
        lines["fit test"] = f"p = {pvalue:.2g} ({verdict})"
        lines["misfit"] = f"{summary['misfit']:.4f}"
    width = max(17, *map(len, lines)) + 2
    return "\n".join(f"{name:<{width}}{value}" for name, value in lines.items())


def _save_matrix(name: str, result: Fit, summary: dict[str, Any]) -> None:
    matrix = result.state.data
    with replacing(name) as scratch, scratch.open("wb") as file:
        if Path(name).suffix.lower() == ".npy":
            np.save(file, matrix)
        else:
            document = {**summary, "real": matrix.real.tolist(), "imag": matrix.imag.tolist()}
            file.write(json.dumps(document).encode())
