"""`qiskit-mlfast fit`."""

import json
from argparse import Namespace
from typing import Any, cast

from .._api.fitting import FitOptions, fit_run
from .._api.result import Fit
from .._api.summary import (
    describe_bias,
    describe_eigenvalues,
    describe_method,
    describe_shares,
    full_summary,
)
from .._data.measurements import LoadedMeasurements
from .._figures.merit import checked_extras
from .._io.writing import write_fit
from .main import show
from .shared_options import check_files, read_files, refuse_lossy_states, save_plot
from .target_option import checked_target

_REJECTION_LEVEL = 0.01


def run_fit(arguments: Namespace) -> None:
    check_files(arguments, (".npy", ".json"))
    if arguments.figure is not None:
        raise ValueError("--figure chooses what to plot of --groups or --by; leave it out")
    options = FitOptions(arguments.method, not arguments.lossy, arguments.rank, arguments.certify)
    run = read_files(arguments)
    data = cast(LoadedMeasurements, run.measurements)
    refuse_lossy_states(arguments, bool(data.input_dims))
    fitted = fit_run(run, options)
    target = checked_target(arguments, data.input_dims, data.output_dims)
    extras = checked_extras(arguments.observables, arguments.up_to_z, arguments.axis_error)
    summary = full_summary(fitted, target, arguments.confidence, extras)
    summary.update(settings=data.num_settings, complete=data.complete, shots=data.shots)
    if arguments.output:
        write_fit(arguments.output, fitted.estimate.blocks[0], summary)
    if arguments.plot:
        save_plot(Fit(fitted).plot(target), arguments.plot)
    show(json.dumps(summary, indent=2) if arguments.json else _as_text(summary, arguments.verbose))


def report_lines(report: dict[str, dict[str, Any]], confidence: float) -> dict[str, str]:
    lines = {"report": f"value   {100 * confidence:.6g}% interval"}
    for name, row in report.items():
        value = "none  " if row["value"] is None else f"{row['value']:.4f}"
        interval = "" if row["low"] is None else f"{row['low']:.4f} to {row['high']:.4f}"
        chance = "" if row.get("p") is None else f"p = {row['p']:.2g}"
        lines[f"  {name}"] = "  ".join(
            filter(None, [value, interval, chance, row["note"] and f"({row['note']})"])
        )
    return lines


def _as_text(summary: dict[str, Any], verbose: bool) -> str:
    shots = "unknown" if summary["shots"] is None else f"{summary['shots']:,}"
    lines = {
        "size": summary["size"],
        **({"qubits": ", ".join(map(str, summary["qubits"]))} if summary["qubits"] else {}),
        "shots": f"{shots} in {summary['settings']:,} settings"
        + f" and {summary['rounds']} rounds" * bool(summary["rounds"])
        + ("" if summary["complete"] else " (incomplete)"),
        **({"readout": summary["readout"]} if summary["readout"] else {}),
        **({"reference": "applied"} if summary["reference"] else {}),
        **({"selection": summary["selection"]} if summary["selection"] else {}),
        **({"convention": summary["convention"]} if summary["convention"] else {}),
        "method": describe_method(summary),
        **({"bias": describe_bias(summary) or ""} if summary["bias"] else {}),
        **report_lines(summary["report"], summary["confidence"]),
    }
    if summary["variance_shares"]:
        lines["variance"] = describe_shares(summary["variance_shares"])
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
    eigenvalues = describe_eigenvalues(summary, "  ")
    biased = {"  its eigenvalues": eigenvalues, "  its purity": f"{summary['purity']:.4f}"}
    if summary["fidelity"] is not None:
        biased["  its fidelity"] = f"{summary['fidelity']:.6f}"
        value, error = summary["unbiased_fidelity"], summary["unbiased_fidelity_error"]
        lines["unbiased fidelity"] = (
            f"none: {summary['unavailable']['unbiased_fidelity']}"
            if value is None
            else f"{value:.6f} +/- {error:.6f}"
        )
    return {**lines, "fitted matrix": "biased, so quote the report instead", **biased}


def aligned(lines: dict[str, str]) -> str:
    width = max(17, *map(len, lines)) + 2
    return "\n".join(f"{name:<{width}}{value}" for name, value in lines.items())
