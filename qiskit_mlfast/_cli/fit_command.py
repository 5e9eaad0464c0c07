"""`qiskit-mlfast fit`."""

import json
from argparse import Namespace
from typing import Any

from .._api.fitting import fit
from .._api.result import checked_target, fitted_of
from .._api.summary import describe_method, full_summary, write_fit
from .._figures.merit import checked_extras
from .._io.loading import load
from .._io.tomography_data import run_of
from .shared_options import check_files, choice, explain, reading_options, save_plot
from .target_option import read_target_option

_REJECTION_LEVEL = 0.01


def run_fit(arguments: Namespace) -> None:
    check_files(arguments, (".npy", ".json"))
    (readout, readout_file), (reference, reference_file) = map(
        choice, (arguments.readout, arguments.reference)
    )
    data = load(
        arguments.files,
        arguments.qubits,
        readout=readout_file,
        reference=reference_file,
        **reading_options(arguments),
    )
    if arguments.explain:
        explain(data.describe(), arguments.json)
    measured = run_of(data).measurements
    target, q0_left = arguments.target, arguments.label_order == "q0-left"
    if target is not None:
        target = read_target_option(target, measured.input_dims, measured.output_dims, q0_left)
    result = fit(
        data,
        arguments.method,
        not arguments.lossy,
        readout=readout,
        reference=reference,
        rank=arguments.rank,
    )
    extras = checked_extras(arguments.observables, arguments.up_to_z)
    fitted = fitted_of(result)
    summary = full_summary(fitted, checked_target(result, target), arguments.confidence, extras)
    summary.update(settings=data.num_settings, complete=data.complete, shots=data.shots)
    if arguments.output:
        write_fit(arguments.output, fitted, summary)
    if arguments.plot:
        save_plot(result.plot(target), arguments.plot)
    print(json.dumps(summary, indent=2) if arguments.json else _as_text(summary, arguments.verbose))


def report_lines(report: dict[str, dict[str, Any]], confidence: float) -> dict[str, str]:
    lines = {"report": f"value   {100 * confidence:.6g}% interval"}
    for name, row in report.items():
        value = "none  " if row["value"] is None else f"{row['value']:.4f}"
        interval = "" if row["low"] is None else f"{row['low']:.4f} to {row['high']:.4f}"
        lines[f"  {name}"] = "  ".join(
            filter(None, [value, interval, row["note"] and f"({row['note']})"])
        )
    return lines


def _as_text(summary: dict[str, Any], verbose: bool) -> str:
    shots = "unknown" if summary["shots"] is None else f"{summary['shots']:,}"
    lines = {
        "size": summary["size"],
        "shots": f"{shots} in {summary['settings']:,} settings"
        + ("" if summary["complete"] else " (incomplete)"),
        **({"readout": summary["readout"]} if summary["readout"] else {}),
        **({"reference": "applied"} if summary["reference"] else {}),
        **({"selection": summary["selection"]} if summary["selection"] else {}),
        **({"convention": summary["convention"]} if summary["convention"] else {}),
        "method": describe_method(summary),
        **report_lines(summary["report"], summary["confidence"]),
    }
    unavailable = summary["unavailable"]
    if (pvalue := summary["pvalue"]) is None:
        lines["fit test"] = f"none: {unavailable['pvalue']}"
    else:
        subject = "channel" if summary["num_input_qubits"] else "state"
        verdict = (
            f"no single {subject} explains the data" if pvalue < _REJECTION_LEVEL else "passed"
        )
        lines["fit test"] = f"p = {pvalue:.2g} ({verdict})"
        lines["misfit"] = f"{summary['misfit']:.4f}"
    return aligned(lines | _estimate_lines(summary) if verbose else lines)


def _estimate_lines(summary: dict[str, Any]) -> dict[str, str]:
    """The fidelity's error bar, and the values of the matrix itself, which are biased."""
    lines = {}
    eigenvalues = "  ".join(f"{round(value, 4) + 0:.4f}" for value in summary["eigenvalues"])
    own = {"  its eigenvalues": eigenvalues, "  its purity": f"{summary['purity']:.4f}"}
    if summary["fidelity"] is not None:
        own["  its fidelity"] = f"{summary['fidelity']:.6f}"
        value, error = summary["unbiased_fidelity"], summary["unbiased_fidelity_error"]
        lines["unbiased fidelity"] = (
            f"none: {summary['unavailable']['unbiased_fidelity']}"
            if value is None
            else f"{value:.6f} +/- {error:.6f}"
        )
    return {**lines, "fitted matrix": "biased, so quote the report instead", **own}


def aligned(lines: dict[str, str]) -> str:
    width = max(17, *map(len, lines)) + 2
    return "\n".join(f"{name:<{width}}{value}" for name, value in lines.items())
