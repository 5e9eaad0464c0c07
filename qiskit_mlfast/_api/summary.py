"""All that is known of a fit as plain values, and the file that holds them."""

import json
import math
import os
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from .._figures.merit import Extras, Interval
from .._io.writing import replacing
from .._reporting import gathering_warnings
from .._uncertainty.evidence import INCOMPLETE, UnsupportedError
from .result import Fit, dims_of, merit_rows, summarise, warn_of_impossible_rows

# The fit test needs a likelihood fit, which takes minutes beyond this dimension.
_LARGEST_TESTED_DIM = 256


def plain_rows(rows: dict[str, Interval]) -> dict[str, dict[str, Any]]:
    """A report as JSON holds it, with null for NaN."""
    return {
        name: {key: None if cell != cell else cell for key, cell in row._asdict().items()}
        for name, row in rows.items()
    }


def full_summary(
    result: Fit, target: Any, confidence: float, extras: Extras, data: Any = None
) -> dict[str, Any]:
    """`data` is the measurements as they were loaded, if those are at hand."""
    data, (inputs, outputs) = data or result._evidence.measurements, dims_of(result)
    rows = merit_rows(result, target, confidence, extras)
    warn_of_impossible_rows(rows)
    summary = {
        **summarise(result),
        "gap": result.gap if math.isfinite(result.gap) else None,
        "num_qubits": len(outputs),
        "num_input_qubits": len(inputs),
        "settings": getattr(data, "num_settings", None),
        "complete": data.complete if hasattr(data, "complete") else not result._evidence.missing,
        "shots": getattr(data, "shots", None),
        **dict.fromkeys(
            ["fidelity", "unbiased_fidelity", "unbiased_fidelity_error", "pvalue", "misfit"]
        ),
        "unavailable": {},
        "confidence": confidence,
        "report": plain_rows(rows),
    }
    if target is not None:
        summary["fidelity"] = result.fidelity(target)
        try:
            if summary["report"].get("fidelity", {}).get("value", 0) is None:
                raise UnsupportedError(f"it {INCOMPLETE}")  # asking would only build large matrices
            with gathering_warnings():  # the report has given them
                unbiased = result.unbiased_fidelity(target)
            summary.update(unbiased_fidelity=unbiased.n, unbiased_fidelity_error=unbiased.s)
        except ValueError as error:
            summary["unavailable"]["unbiased_fidelity"] = str(error)
    if 2 ** (len(inputs + outputs)) > _LARGEST_TESTED_DIM:
        summary["unavailable"]["pvalue"] = "it is slow at this size; call goodness_of_fit() for it"
    else:
        try:
            test = result.goodness_of_fit()
            summary.update(pvalue=test.pvalue, misfit=test.misfit)
        except UnsupportedError as error:
            summary["unavailable"]["pvalue"] = error.note.replace("an interval", "it").replace(
                "shots=", "--shots"
            )
    return summary


def refuse_other_json(path: str | os.PathLike[str]) -> None:
    """Counts are saved as JSON too, and a fit must not take their place."""
    if Path(path).suffix.lower() == ".json" and Path(path).is_file():
        with Path(path).open("rb") as file:
            start = file.read(100)
        if start and not re.match(rb'\s*{\s*"size":', start):
            raise ValueError(
                f"{path} holds something other than a fit, perhaps counts, and was left as it is; "
                "choose another name, or remove it first"
            )


def write_fit(
    path: str | os.PathLike[str], result: Fit, summary: Callable[[], dict[str, Any]]
) -> None:
    if (suffix := Path(path).suffix.lower()) not in (".json", ".npy"):
        raise ValueError(f"a fit is saved as .json or .npy, not as {str(path)!r}")
    matrix = result.state.data
    with replacing(path) as scratch, scratch.open("wb") as file:
        if suffix == ".npy":
            np.save(file, matrix)
        else:
            document = {**summary(), "real": matrix.real.tolist(), "imag": matrix.imag.tolist()}
            file.write(json.dumps(document).encode())
