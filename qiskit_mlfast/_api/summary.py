"""All that is known of a fit, in words and plain values."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

from .._core.linalg.blas import Array
from .._data.measurements import describe_size
from .._data.outcome_counts import OutcomeCounts
from .._data.readout.calibration import Calibration
from .._data.readout.public import describe_calibrations
from .._data.selection import Selection
from .._estimators.estimate import CONVERGED_GAP, projection_bias
from .._estimators.likelihood import INCOMPLETE, UnsupportedError
from .._figures.intervals import Interval
from .._figures.kept_share import kept_share
from .._figures.merit import CONDITIONAL, IMPOSSIBLE, MISFIT, WITH_LOSS, Extras, joined, report_rows
from .._figures.targets import Target
from .._reporting import name_some, warn
from .._uncertainty.uncertainty import (
    LARGEST_TESTED_DIM,
    Fitted,
    Uncertainty,
    explain_impossible,
    measure,
)


class Qualifications(NamedTuple):
    """What a reader of a fit must know of its data, and of what was done to that."""

    calibrations: tuple[Calibration, ...]
    has_reference: bool
    selection: Selection | None
    is_incomplete: bool
    may_lose_trace: bool
    qubits: list[int] | None
    rounds: int | None

    def in_a_line(self) -> list[str]:
        """The phrases of a ``repr``."""
        phrases = {
            f"on qubits {self.qubits}": self.qubits,
            f"in {self.rounds} rounds": self.rounds,
            "readout calibration applied": self.calibrations,
            "reference applied": self.has_reference,
            "not trace preserving": self.may_lose_trace,
            "incomplete data": self.is_incomplete,
        }
        selected = [self.selection.summary()] if self.selection else []
        return [phrase for phrase, applies in phrases.items() if applies] + selected

    def in_a_title(self) -> list[str]:
        """The shorter phrases of a plot's title."""
        phrases = {
            "incomplete": self.is_incomplete,
            "readout corrected": self.calibrations,
            "reference applied": self.has_reference,
            "post-selected": self.selection,
        }
        return [phrase for phrase, applies in phrases.items() if applies]

    def in_a_table(self) -> dict[str, str | None]:
        """The rows of a notebook's table, with None for those that do not apply."""
        readout = describe_calibrations(self.calibrations) or "none applied"
        return {
            "qubits": str(self.qubits) if self.qubits else None,
            "rounds": str(self.rounds) if self.rounds else None,
            "readout calibration": readout,
            "reference run": "applied" if self.has_reference else None,
            "selection": self.selection.summary() if self.selection else None,
            "data": "incomplete" if self.is_incomplete else None,
            "trace": "not preserved" if self.may_lose_trace else None,
        }


def _rounds(fitted: Fitted) -> int | None:
    counts = fitted.uncertainty.pieces()[0].uncertainty.likelihood.measurements
    return (
        len(counts.block_names) if isinstance(counts, OutcomeCounts) and counts.has_rounds else None
    )


def qualifications(fitted: Fitted) -> Qualifications:
    estimate, likelihood, _, selection, record = fitted
    # A state of low rank may be too wide for a list of its missing terms.
    missing = likelihood.missing_briefly if estimate.rank else likelihood.missing
    return Qualifications(
        calibrations=likelihood.calibrations,
        has_reference=likelihood.reference is not None,
        selection=selection,
        is_incomplete=bool(missing),
        may_lose_trace=bool(likelihood.input_dims) and not likelihood.trace_preserving,
        qubits=list(map(int, record.qubits or ())) or None,
        rounds=_rounds(fitted),
    )


def summarise(fitted: Fitted) -> dict[str, Any]:
    """What a fit's one-line and command-line summaries have in common."""
    estimate, likelihood, _, selection, _ = fitted
    values = estimate.values[0] / likelihood.input_dim
    bias = projection_bias(estimate, likelihood.input_dim) if estimate.method == "sgs" else 0.0
    return {
        "size": describe_size(likelihood.input_dims, likelihood.output_dims),
        "method": estimate.method,
        "converged": estimate.converged,
        "proven": bool(estimate.gap < CONVERGED_GAP),
        "rank": estimate.rank,
        "readout": describe_calibrations(likelihood.calibrations),
        "reference": likelihood.reference is not None,
        "selection": selection.summary() if selection else None,
        "convention": likelihood.convention,
        "eigenvalues": values[:4].tolist(),
        "purity": float((values**2).sum()),
        "bias": bias or None,
    }


def describe_method(summary: Mapping[str, Any]) -> str:
    """The method of a summary, with its rank and whether it converged."""
    method, rank, converged = summary["method"], summary["rank"], summary["converged"]
    if rank:
        doubt = "" if summary["proven"] else " (a local optimum)"
        return f"{method} at rank {rank}{doubt}, assuming white noise"
    if summary["proven"]:
        return method
    return f"{method} ({'settled, without a proof' if converged else 'not converged'})"


def describe_bias(summary: Mapping[str, Any]) -> str | None:
    """What to know before passing the matrix on, if its bias matters."""
    if not summary["bias"]:
        return None
    return (
        f"the largest eigenvalue reads about {summary['bias']:.2g} low; quote report, or fit with "
        "'mle' for a better matrix"
    )


def variance_shares(uncertainty: Uncertainty, observable: Array) -> dict[str, float]:
    """Where a figure's noise comes from; empty unless a calibration or a reference adds some."""
    shares = {"settings": 0.0, "reference": 0.0}
    for piece in uncertainty.pieces():
        variance = piece.uncertainty.count_variance(piece.gradient(observable))
        shares["reference" if piece.is_reference else "settings"] += variance
    shares["calibration"] = uncertainty.calibration_variance(observable)
    total = sum(shares.values())
    shares = {name: float(share / total) for name, share in shares.items() if share}
    return shares if len(shares) > 1 else {}


def describe_shares(shares: Mapping[str, float]) -> str:
    words = ", ".join(f"{share:.0%} from the {name}" for name, share in shares.items())
    is_wasteful = shares.get("calibration", 0) > 0.5
    return words + "; the experiment's plan() would give the calibration more shots" * is_wasteful


def describe_eigenvalues(summary: Mapping[str, Any], separator: str = ", ") -> str:
    # Adding zero turns -0.0 into 0.0.
    return separator.join(f"{round(value, 4) + 0.0:.4f}" for value in summary["eigenvalues"])


def merit_rows(
    fitted: Fitted, target: Target | None, confidence: float, extras: Extras
) -> dict[str, Interval]:
    """The rows of `Fit.report`, without pandas."""
    rows = report_rows(fitted, target, confidence, extras)
    return with_selection(rows, fitted.selection and selection_rows(fitted.selection, confidence))


def selection_rows(selection: Selection, confidence: float) -> tuple[Interval, str]:
    """The row `kept`, and what the selection adds to the notes of the others."""
    return kept_share(selection, confidence), CONDITIONAL * bool(selection.dropped)


def with_selection(
    rows: dict[str, Interval], added: tuple[Interval, str] | None
) -> dict[str, Interval]:
    """A report's rows with its `selection_rows`, if there are any."""
    if added is None:
        return rows
    kept, note = added
    return {
        name: row
        if name == WITH_LOSS or math.isnan(row.value)
        else row._replace(note=joined(row.note, note))
        for name, row in rows.items()
    } | {"kept": kept}


def warn_of_doubtful_rows(rows: Mapping[Any, Any]) -> None:
    """Warn of what their notes say, if that is an impossible value or a misfit."""
    if names := [repr(name) for name, row in rows.items() if IMPOSSIBLE in row.note]:
        warn(explain_impossible(f"the value of {name_some(names, len(names))}"))
    elif names := [name for name, row in rows.items() if MISFIT in row.note]:
        keys = list(dict.fromkeys(repr(name[0]) for name in names if isinstance(name, tuple)))
        warn(
            f"{name_some(keys, len(keys))}: "
            * bool(keys)
            + "the data fails the fit test by more than the intervals allow for, since those cover "
            "shot noise only; look for drift, tilted axes or unequal detectors, and declare how "
            "well the axes are known with axis_error="
        )


def plain_rows(rows: Mapping[str, Any]) -> dict[str, dict[str, Any]]:
    """A report as JSON holds it, with null for NaN."""

    def plain(cell: float | str) -> float | str | None:
        return None if isinstance(cell, float) and math.isnan(cell) else cell

    return {
        name: {key: plain(cell) for key, cell in row._asdict().items()}
        for name, row in rows.items()
    }


def full_summary(
    fitted: Fitted, target: Target | None, confidence: float, extras: Extras
) -> dict[str, Any]:
    """What the command prints, and `Fit.save` writes.

    A number that cannot be given is None, and the entry "unavailable" says why.
    """
    estimate, likelihood, uncertainty, _, record = fitted
    rows = merit_rows(fitted, target, confidence, extras)
    warn_of_doubtful_rows(rows)
    unavailable: dict[str, str] = {}
    summary = {
        **summarise(fitted),
        "gap": estimate.gap if math.isfinite(estimate.gap) else None,
        "num_qubits": len(likelihood.output_dims),
        "num_input_qubits": len(likelihood.input_dims),
        **likelihood.extent._asdict(),
        "fidelity": None if target is None else target.estimate_fidelity(estimate),
        **dict.fromkeys(["unbiased_fidelity", "unbiased_fidelity_error", "pvalue", "misfit"]),
        "variance_shares": {},
        "qubits": list(map(int, record.qubits or ())) or None,
        "rounds": _rounds(fitted),
        "package_version": record.version,
        "options": dict(record.options) or None,
        "unavailable": unavailable,
        "confidence": confidence,
        "axis_error": extras.axis_error,
        "report": plain_rows(rows),
    }
    if "fidelity" in rows and math.isnan(rows["fidelity"].value):
        unavailable["unbiased_fidelity"] = f"it {INCOMPLETE}"  # trying would build large matrices
    elif target is not None:
        try:
            # It has no bounds, since the report has already warned of an impossible value.
            observable = target.fidelity_observable()
            unbiased = measure(observable, estimate.linear[0], uncertainty)
            summary["variance_shares"] = variance_shares(uncertainty, observable)
            summary.update(unbiased_fidelity=unbiased.n, unbiased_fidelity_error=unbiased.s)
        except ValueError as error:
            unavailable["unbiased_fidelity"] = str(error)
    if 2 ** len(likelihood.input_dims + likelihood.output_dims) > LARGEST_TESTED_DIM:
        unavailable["pvalue"] = "it is slow at this size; call goodness_of_fit() for it"
        return summary
    try:
        test = uncertainty.fit_test()
        summary.update(pvalue=test.pvalue, misfit=test.misfit)
    except UnsupportedError as error:
        unavailable["pvalue"] = error.note.replace("an interval", "it").replace("shots=", "--shots")
    return summary
