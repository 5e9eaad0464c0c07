"""Tell what a table holds, and turn its lines into rows: outcomes, projectors or Paulis."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import islice, product
from typing import Any

import numpy as np

from ..._core.linalg.blas import Array
from ..._core.pooling import are_whole
from ..._data.rows import Kets, Model, Row, Rows
from ..._data.tokens import as_vocabulary
from ..._reporting import name_some, warn
from ..collecting.settings import count_qubits
from ..options import Options
from ..parity_scans import as_angle, is_z
from .accounting import account_for_columns, account_for_headers, account_for_times, describe_table
from .contents import settle_roles
from .grids import Grid, Share
from .headings import SINGLE_SHOTS, explain_absent_header, find_header
from .outcome_tables import (
    is_angle_heading,
    outcome_cells,
    outcome_rows,
    port_kets,
    port_labels,
    scan_angles,
    tally_shots,
    warn_of_leakage,
)
from .qubit_order import check_qubit_order
from .repeated_rows import in_order_of_runs
from .spare_rows import leave_out_spare_rows
from .table import (
    Table,
    collect_rows,
    efficiencies,
    exposure_times,
    label_cells,
    require_positive,
    setting_cells,
    stated_shots,
    swept_values,
)
from .units import per_second_in, split_unit


def from_table(grids: Sequence[Grid], options: Options) -> Rows:
    """Read a table. Rows may come in any order, and those that repeat are summed."""
    if (found := _header_among(grids, options)) is None:
        raise ValueError(explain_absent_header(grids, options))
    header, grid, lines = found
    table = collect_rows(header, lines, grid.delimiter)
    leave_out_spare_rows(table, options)
    if not table.rows:
        return Rows([])
    settle_roles(table)
    _refuse_merged_results(table, grid)
    _warn_of_hidden_cells(table, grid, any(grid is each for each in grids))
    if (header := table.header).value_role == SINGLE_SHOTS:
        table = tally_shots(table)
    has_outcomes = bool(header.outcomes) or "outcome" in header.roles
    if has_outcomes and not any(map(options.columns.get, ("time", "accidentals"))):
        rows = outcome_rows(table, options)
    elif header.value_role == "expectation" or (
        header.value_role == "number" and not has_outcomes and _are_paulis(table.cells("measure"))
    ):
        rows = _expectation_rows(table, options)
    else:
        rows = _projector_rows(table, options)
    notes = tuple(describe_table(table))
    return replace(rows, headings=header.describe(), notes=notes, applied=frozenset({"columns"}))


def _refuse_merged_results(table: Table, grid: Grid) -> None:
    """A label or a number of shots may serve several rows, but a result would count for each."""
    if not grid.merged or table.header.value_role == SINGLE_SHOTS:
        return
    if merged := grid.merged.intersection(product(table.lines, table.value_columns)):
        line, column = min(merged)
        raise ValueError(
            f"line {line}: the cell under {table.header.cells[column]!r} is merged with another, "
            "so its number may be that of either or of both; unmerge it"
        )


def _warn_of_hidden_cells(table: Table, grid: Grid, is_in_place: bool) -> None:
    """Hiding may mean that a row is bad, or only that it is in the way, so it is read and named."""
    lines, columns = set(grid.hidden.lines), set(grid.hidden.columns)
    if is_in_place and (lines or columns):  # rather than transposed or unfolded
        lines &= set(table.lines)
        used = [indices for role, indices in table.header.roles.items() if role != "ignore"]
        columns &= set(table.header.outcomes).union(*used)
    names = [repr(table.header.cells[i]) if is_in_place else str(i + 1) for i in sorted(columns)]
    for kind, found in [("row", list(map(str, sorted(lines)))), ("column", names)]:
        if found:
            warn(
                f"the {kind} {name_some(found, len(found))} is hidden in the sheet, and was read "
                "like the others; delete it if it should not count, and otherwise unhide it or "
                "clear the filter"
            )


def _header_among(grids: Sequence[Grid], options: Options) -> Any:
    """What `find_header` finds; or that of a parity scan, whose only label is an angle."""
    if (found := find_header(grids, options)) or "measure" in options.columns:
        return found
    tops = [cell for grid in grids for _, row in islice(grid.rows(), 100) for cell in row]
    parities = [cell for cell in tops if split_unit(cell)[0] == "parity"]
    for heading in dict.fromkeys(filter(is_angle_heading, tops)):
        columns = {**options.columns, "measure": [heading]}
        found = find_header(grids, replace(options, columns=columns))
        if found and (found[0].outcomes or "outcome" in found[0].roles):
            return found
        columns = {"expectation": parities[:1], **columns} if parities else columns
        found = find_header(grids, replace(options, columns=columns))
        if found and found[0].value_role == "expectation":
            return found
    return None


def from_sheets(sheets: Mapping[str, Grid], options: Options) -> Rows:
    """Read the one sheet that holds a table."""
    names = [name for name, grid in sheets.items() if _header_among([grid], options)]
    if len(names) > 1:
        hidden = [name for name in names if sheets[name].hidden.sheet]
        raise ValueError(
            f"the sheets {names} each hold a table; choose one with sheet="
            + f" (the workbook hides {hidden})" * bool(hidden)
        )
    rows = from_table([sheets[name] for name in names or sheets], options)
    if sheets[names[0]].hidden.sheet and options.sheet is None:
        warn(
            f"the sheet {names[0]!r} is hidden, and was read since no other holds a table; if it "
            f"is the right one, pass sheet={names[0]!r}"
        )
    others = ", ".join(repr(name) for name in sheets if name not in names)
    note = f"The sheet {names[0]!r} is read" + f", and not {others}" * bool(others)
    return replace(rows, notes=(f"{note}.", *rows.notes), applied=rows.applied | {"sheet"})


_NUMBERED_PAULI = re.compile(r"([IXYZ])[_(\[]?(\d{1,4})[)\]]?[\s*]*", re.I)


def _are_paulis(labels: list[str]) -> bool:
    return all(
        re.fullmatch(r"[IXYZ][IXYZ\d\s_*()\[\]]*", label.strip("<> "), re.I) for label in labels
    )


def _dense_paulis(labels: list[str], reverse: bool) -> list[str]:
    """Such as YX for X0Y1. The qubits that occur are numbered from 0, in their order."""
    labels = [label.strip("<>\u27e8\u27e9 ").upper() for label in labels]
    terms = [_NUMBERED_PAULI.findall(label) for label in labels]
    if not any(terms):
        return [label.replace(" ", "") for label in labels]
    qubits = sorted({int(qubit) for factors in terms for _, qubit in factors}, reverse=not reverse)
    dense = []
    for label, factors in zip(labels, terms, strict=True):
        letters = {int(qubit): letter for letter, qubit in factors}
        if len(letters) < len(factors) or _NUMBERED_PAULI.sub("", label).strip("I"):
            raise ValueError(f"the Pauli {label!r} must name each qubit once, as X0Y1 does")
        dense.append("".join(letters.get(qubit, "I") for qubit in qubits))
    return dense


def _expectation_rows(table: Table, options: Options) -> Rows:
    if any(table.cells("prepare")):
        raise ValueError(
            "expectation values are fitted as the orthogonal terms of one state, which those of a "
            "process's inputs are not; give a process as counts"
        )
    reverse = options.reverse_labels
    labels, column = (
        label_cells(table, "measure", options, reverse),
        table.header.roles["measure"][0],
    )
    angles: list[float | None] = [None] * len(labels)
    if is_angle_heading(table.header.cells[column]) or (
        "Z" in labels
        and all(is_z(label) or as_angle(label.replace(",", ".")) is not None for label in labels)
    ):
        angles = scan_angles(table, column, labels)
    if any(angle is not None for angle in angles):  # the averages of a parity scan
        labels = ["Z" if angle is None else "X" for angle in angles]
    else:
        labels = _dense_paulis(labels, reverse)
    table.value_kind = "expectation"
    (values,) = table.values(["stderr", "shots"])
    shots, keys = stated_shots(table), swept_values(table)
    errors = _standard_errors(table, values, [each or options.shots for each in shots])
    account_for_columns(table, pooled := list(zip(labels, angles, keys, strict=True)), {})
    account_for_headers(table, pooled)
    cells = zip(labels, values, shots, errors, keys, angles, table.lines, strict=True)
    rows = [
        Row("", label, x, shots=n, stderr=error, key=key, angle=angle, place=f"line {line}")
        for label, x, n, error, key, angle, line in cells
    ]
    return Rows(in_order_of_runs(table, rows, range(len(rows))), Model.EXPECTATIONS)


def _percent_of_what(table: Table, role: str) -> ValueError:
    return ValueError(
        f"the column {table.heading(role)!r} is in percent and the values are not, so it may be a "
        "share of each value or of 1; give both in the same unit"
    )


def _standard_errors(table: Table, values: list[float], shots: list[float | None]) -> list[Any]:
    """None for each row if the column is absent, or is the spread sqrt(1 - v^2) of single shots."""
    if "stderr" not in table.header.roles or not any(table.cells("stderr")):
        return [None] * len(values)
    (column,), heading = table.header.roles["stderr"], table.heading("stderr")
    table.require_pure_number(column, "stderr")
    if table.is_percent(column) and not table.is_percent(table.value_columns[0]):
        raise _percent_of_what(table, "stderr")
    (errors,) = table.details("stderr", 0.0)
    if "stderr" in table.header.named:
        return errors
    spreads = np.sqrt(np.maximum(1 - np.square(values), 0))
    is_spread = max(errors) > 0.3 and np.allclose(errors, spreads, rtol=0.1, atol=0.05)
    if is_spread and all(shots):
        table.uses[column] = (
            "not used: it is the spread of single shots, so the shots give the error"
        )
        return [None] * len(values)
    # A spread over batches of shots is several times the error of their mean.
    is_vague = split_unit(heading)[0] in ("std", "sigma") and all(shots)
    if is_spread or (is_vague and np.sum(np.square(errors) * shots) > 4 * (spreads**2 + 0.1).sum()):
        raise ValueError(
            f"the column {heading!r} looks like a spread, not like the standard error of each "
            f"mean; if it is the error, pass columns={ {'stderr': heading} }, and otherwise give "
            "the shots and pass columns={'stderr': None}"
        )
    return errors


def _is_rate(table: Table, role: str) -> bool:
    return any(
        per_second_in(table.units[column])
        or split_unit(table.header.cells[column])[0][-4:] == "rate"
        for column in table.header.roles.get(role, ())
    )


def _in_values_unit(table: Table, role: str, times: Array, scales: Array) -> Array:
    """The accidentals or errors on the scale of the rows' values, which `scales` made of the cells.

    They are in the unit of the values, unless their own heading names another.
    """
    if role not in table.header.roles:
        return np.zeros(len(scales))
    (column,), values = table.header.roles[role], table.value_columns[0]
    name, unit = split_unit(table.heading(role))[0], table.units[column]
    shown, of_values = (isinstance(table.rows[0][index], Share) for index in (column, values))
    is_percent = table.is_percent(column) or (
        shown and not of_values and table.value_kind != "probability"
    )
    if is_percent and not table.is_percent(values):
        if role != "stderr" or table.value_kind == "probability":
            raise _percent_of_what(table, role)
        table.uses[column] = "stderr, as a share of each value"
        return scales * np.abs(np.prod(table.numbers([column, values], 0.0), axis=0))
    if _is_rate(table, role) and "time" in table.header.roles:
        scales = table.per_second(column) * times
    elif _is_rate(table, role) and table.value_kind != "rate":
        raise ValueError(f"the {role} are a rate, so the table needs a column time")
    elif unit and unit != table.units[values] and _is_rate(table, role):
        scales = scales * table.per_second(column) / table.per_second(values)
    elif name.endswith("counts") or unit == "counts":
        scales = np.ones(len(scales))
    elif unit != table.units[values]:
        table.require_pure_number(column, role)
    return scales * table.details(role, 0.0)[0]


def _projector_rows(table: Table, options: Options) -> Rows:
    header, kind, count = table.header, table.value_kind, len(table.rows)
    prepare, measure = setting_cells(table, options)
    values = table.values(["shots", "time", "accidentals", "stderr", "efficiency"])
    times: list[Any] = stated_shots(table)
    is_timed = kind == "rate" and "time" in header.roles
    becomes_counts = is_timed or (kind == "probability" and all(times))
    if "time" in header.roles and (is_timed or not becomes_counts):
        times = exposure_times(table, is_timed or _is_rate(table, "accidentals"))
    exposures = np.array([time or 1.0 for time in times])
    rate = table.per_second(table.value_columns[0]) if is_timed else 1
    scales = rate * exposures if becomes_counts else np.ones(count)
    numbers = np.array(values) * scales
    accidentals = _in_values_unit(table, "accidentals", exposures, scales)
    are_counts = becomes_counts or (kind in ("count", "number") and are_whole(numbers))
    errors: list[Any] = [None] * count
    has_errors = any(any(table.column(index)) for index in header.roles.get("stderr", ()))
    if has_errors and ("stderr" in header.named or not are_counts):
        errors, are_counts = _in_values_unit(table, "stderr", exposures, scales).tolist(), False
        table.notes.append("The error bars come from the stated errors.")
    elif table.is_net:
        are_counts |= kind in ("count", "number") and are_whole(np.round(numbers + accidentals, 6))
    if table.is_net:
        numbers = _with_background(table, numbers, accidentals, errors[0] is not None)
    if errors[0] is None:
        require_positive(table, numbers.tolist(), measure)
    outcomes: list[list[Any]] = [[None] * count]
    kets: Kets = {}
    if has_outcomes := bool(header.outcomes) or "outcome" in header.roles:
        measure = port_labels(table, measure, options)
        kets = port_kets(set(measure), options)
        known = replace(options, labels=as_vocabulary(kets) | {**options.labels})
        outcomes = outcome_cells(table, options, count_qubits(measure, known))
        warn_of_leakage(table, outcomes, values, options)
    check_qubit_order(table, options, (prepare, measure), outcomes, values)
    keys, detected = swept_values(table), efficiencies(table)
    total, signal = numbers.sum(axis=0), numbers.sum(axis=0) - accidentals
    derived = {
        "the counts": total,
        "the counts less the accidentals": signal,
        "the rate": total / exposures,
        "the root of the counts": np.sqrt(np.abs(total)),
        "the counting error": np.sqrt(np.abs(total)) / np.maximum(scales, 1e-300),
    }
    account_for_columns(
        table, pooled := list(zip(prepare, measure, keys, outcomes[0], strict=True)), derived
    )
    account_for_headers(table, pooled)
    account_for_times(table, pooled)
    unit = "count" if are_counts else "probability" if kind == "probability" else "rate"
    if kind in ("count", "number") and errors[0] is None and not are_counts:
        unit = ""  # fractions, which shots= may scale
    rows, lines = [], []
    for row_outcomes, column, chances in zip(outcomes, numbers.tolist(), detected, strict=True):
        for i in range(count):
            if row_outcomes[i] is not None or not has_outcomes:
                # A projector that is seen less often is like one that is counted for less time.
                time = times[i]
                if "efficiency" in header.roles:
                    time = (1.0 if time is None else time) * chances[i]
                details = {"time": time, "accidentals": accidentals[i], "stderr": errors[i]}
                lines.append(i)
                rows.append(
                    Row(
                        prepare[i],
                        measure[i],
                        column[i],
                        unit or None,
                        outcome=row_outcomes[i],
                        key=keys[i],
                        place=f"line {table.lines[i]}",
                        **details,
                    )
                )
    return Rows(in_order_of_runs(table, rows, lines), Model.PROJECTORS, kets=({}, kets))


def _with_background(table: Table, numbers: Array, accidentals: Array, has_errors: bool) -> Array:
    """Net counts with their background put back, since the noise is that of all the counts."""
    heading = table.header.cells[table.value_columns[0]]
    if accidentals.any():
        other = table.heading("accidentals")
        table.notes.append(f"{other!r} is added back to {heading!r}, and then subtracted once.")
        warn(
            f"the column {heading!r} was taken to have {other!r} already subtracted, so that was "
            "not done again; give the raw counts instead, or rename the column if it is raw"
        )
    elif not has_errors and table.value_kind != "probability":
        warn(
            f"the column {heading!r} seems to be corrected already, so the error bars lack the "
            "noise of whatever was taken off; give the raw counts and the accidentals, or errors"
        )
    return numbers + accidentals
