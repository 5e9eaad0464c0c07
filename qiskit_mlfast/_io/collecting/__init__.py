"""From the table of rows to checked measurements. Each model of noise has its own collector."""

from ..._data.measurements import Measurements
from ..._data.rows import Model, Origin, Rows
from ..options import Options
from .expectation_rows import collect_expectations, expectations_width
from .outcome_rows import collect_outcomes, outcomes_width
from .projector_rows import collect_projectors, projectors_width

_WIDTHS = {
    Model.OUTCOMES: outcomes_width,
    Model.PROJECTORS: projectors_width,
    Model.EXPECTATIONS: expectations_width,
}


def _require_rows(table: Rows) -> None:
    if not table.rows:
        raise ValueError("the source holds no settings")


def collect(table: Rows, options: Options, most_kept_cells: float) -> tuple[Measurements, int]:
    """The measurements of the kept qubits, and how many qubits the source has.

    Complete outcome counts of more than `most_kept_cells` cells are streamed, rather than kept.
    """
    _require_rows(table)
    if table.model is Model.OUTCOMES:
        return collect_outcomes(table, options, most_kept_cells)
    collector = collect_projectors if table.model is Model.PROJECTORS else collect_expectations
    return collector(table, options)


def source_width(table: Rows, options: Options) -> int:
    """How many qubits the source has, without a look at most of its outcomes."""
    _require_rows(table)
    return _WIDTHS[table.model](table, options)


def checked_origin(table: Rows, width: int) -> Origin:
    """The origin of all the source's qubits."""
    origin = table.origin
    listed = origin.physical_qubits, origin.kept_qubits, origin.unsigned
    for kind, qubits in zip(("physical", "kept", "inverted"), listed, strict=True):
        if qubits and len(qubits) != width:
            raise ValueError(f"{len(qubits)} {kind} qubits are listed for {width} measured")
    return origin
