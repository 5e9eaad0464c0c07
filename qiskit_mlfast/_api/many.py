"""Many fits from one reading of a source: its groups of qubits, a sweep, or both."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import cache, partial
from itertools import chain
from typing import Any, cast

from .._data.arguments import Group, checked_groups
from .._data.rows import Model, Origin, Rows, join_rows
from .._data.run import CorrectedRun, Run
from .._data.shots import Shots
from .._figures.kept_share import warn_of_uneven_selection
from .._io.aliases import CalibrationLike, Conditions, Headings, Source, TokenMeaning
from .._io.collecting import source_width
from .._io.corrections import as_recorded, resolve_corrections
from .._io.description import warn_of_idle_options
from .._io.options import Options, checked_options, is_given, kept_qubits
from .._io.runs import as_loaded_like, read_run, warn_of_reference_read_otherwise
from .._io.selecting import is_one_group, with_remaining_qubits
from .._io.sources import is_sweep, read_rows
from .._io.tomography_data import TomographyData
from .._reporting import (
    concise_errors,
    gathering_warnings,
    kind_of_warning,
    name_some,
    progress,
    warn,
)
from .._uncertainty.crosstalk import warn_of_crosstalk
from .collection import Fits
from .fitting import FitOptions, fit_run
from .marginals import LARGEST_STACKED_GROUP, can_be_stacked, fit_groups, warnings_of
from .result import Fit

_Groups = str | Sequence[Sequence[int]] | None


@concise_errors()
def fit_many(
    source: Source | Mapping[Any, Source],
    groups: str | Sequence[Sequence[int]] | None = None,
    by: str | Sequence[str] | None = None,
    method: str = "auto",
    readout: CalibrationLike | None = None,
    *,
    trace_preserving: bool = True,
    reference: Source | bool | None = None,
    rank: int | str | None = None,
    certify: bool = True,
    qubits: Sequence[int] | None = None,
    shots: int | None = None,
    label_order: str = "q0-right",
    bit_order: str = "q0-right",
    child: int | Sequence[int] | None = None,
    columns: Mapping[str, Headings] | None = None,
    labels: Mapping[str, TokenMeaning] | None = None,
    sheet: str | int | None = None,
    intensity: str = "shared",
    select: Conditions | None = None,
) -> Fits:
    """Read a source once, and fit each group of its qubits or each value of a sweep.

    A warning or an error names the keys that it is about.

    Args:
        source: Anything that `load` takes, of any width. The arguments from ``qubits`` on are its.
            A mapping of sources gives a fit for each of its keys, and a composite experiment one
            for the place of each of its tomographies.
        groups: ``"pairs"``, or a list of qubit tuples. Each tuple is a key, and its fit equals
            ``fit(load(source, qubits=group))``. By default, or with ``"edges"``, the groups of the
            `FastMarginalTomography` that the source is from. Beside ``qubits``, a group numbers
            the qubits that are kept.
        by: A table's column, a key of records or of circuits' metadata, or a register of the
            circuit. Each of its values is a key, and a list of names gives tuples.
            With ``groups`` too, a key is ``(value, group)``.
        method: As for `fit`.
        readout: As for `fit`, covering all the source's qubits.
        trace_preserving: As for `fit`.
        reference: As for `fit`, covering all the source's qubits. One that has the sweep's
            values too is split with it, and any other serves for every key.
        rank: As for `fit`.
        certify: As for `fit`.

    Example:
        >>> zeros = {0: [500, 500, 990], 20: [500, 500, 800]}
        >>> rows = [
        ...     {"delay": delay, "basis": axis, "0": n, "1": 1000 - n}
        ...     for delay in zeros
        ...     for axis, n in zip("XYZ", zeros[delay])
        ... ]
        >>> fits = mlf.fit_many(rows, by="delay")
        >>> print(fits[20].expectation("Z"))
        0.600+/-0.025
    """
    fitting = FitOptions(method, trace_preserving, rank, certify)
    options = checked_options(
        qubits, shots, label_order, bit_order, child, columns, labels, sheet, intensity, select
    )
    options = replace(options, by=_checked_names(by), each_child=child is None)
    if is_sweep(source):
        sources: Any = source
        parts = {
            key: partial(read_rows, of_key, replace(options, each_child=False))
            for key, of_key in sources.items()
        }
        return _fit_parts(parts, "key", options, fitting, groups, readout, reference)
    table = read_rows(source, options)
    if table.children and _are_registers(options.by_names, table):
        parts = {place: partial(replace, rows) for place, rows in table.children.items()}
        return _fit_parts(parts, "child", options, fitting, groups, readout, reference)
    fits = fit_table(table, options, fitting, groups, readout, reference)
    if table.rows:
        warn_of_idle_options(table, options)
    return fits


def _checked_names(by: object) -> str | tuple[str, ...] | None:
    if isinstance(by, str | None):
        return by
    names = tuple(by) if isinstance(by, list | tuple) else ()
    if not names or not all(isinstance(name, str) for name in names) or len({*names}) < len(names):
        raise ValueError(f"by must be the name of a column or key, or a list of them, not {by!r}")
    return names


def _fit_parts(
    parts: Mapping[Any, Callable[[], Rows]],
    name: str,
    reading: Options,
    fitting: FitOptions,
    groups: _Groups,
    readout: CalibrationLike | None,
    reference: object,
) -> Fits:
    """Sources that have a key each. That comes first in a tuple, if `by` splits them further."""
    fits: dict[Any, Fit] = {}
    messages: list[tuple[Any, str]] = []
    kinds, qubits, fitting = set(), set(), replace(fitting, num_fits=len(parts))
    for outer, read in parts.items():
        with naming_key(outer, messages):
            table = read()
            corrections = _of_key(readout, outer, parts), _of_key(reference, outer, parts)
            found = fit_table(table, reading, fitting, groups, *corrections, may_be_single=True)
            warn_of_idle_options(table, reading)
        kinds.add(found._grouped)
        qubits.add(found._qubits)
        for inner, fit in found.items():
            value, group = inner, None
            if found._grouped:
                value, group = inner if reading.by else (None, inner)
            if reading.by:
                value = (outer, value) if isinstance(reading.by, str) else (outer, *value)
            value = value if reading.by else outer
            fits[value if group is None else (value, group)] = fit
    if len(kinds) > 1:
        raise ValueError("only some of the sources have groups of their own; pass groups=")
    warn_once_of_each_kind(messages)
    by = (name, *reading.by_names) if reading.by else name
    return Fits(fits, by, kinds.pop(), qubits.pop() if len(qubits) == 1 else None)


def _of_key(correction: object, key: object, keys: Mapping) -> Any:
    """A correction may be given for each key."""
    if not isinstance(correction, Mapping) or keys.keys().isdisjoint(correction.keys()):
        return correction
    if key not in correction:
        raise ValueError("a correction that is given by key lacks this one; add it, or False")
    return correction[key]


def _are_registers(names: Sequence[str], table: Rows) -> bool:
    """Whether all these names are registers of the circuits, as the first row shows."""
    rows = next(iter(table.children.values()), table).rows
    return all(name in row.registers for row in rows[:1] for name in names)


def _split(table: Rows, reading: Options) -> dict[Any, Rows]:
    """The rows of each key. Children of a composite that have the same key are pooled."""
    parts: dict[Any, list[Rows]] = {}
    for child in table.children.values() or [table]:
        for key, rows in child.split(reading.by).items():
            parts.setdefault(key, []).append(rows)
    by_key = {
        key: found[0] if len(found) == 1 else join_rows(found) for key, found in parts.items()
    }
    if repeated := [key for key, found in parts.items() if len(found) > 1]:
        key = repeated[0]
        # Where all record their gates, reading the run compares them instead.
        if not all("gates" in dict(rows.rows[0].made_by) for rows in parts[key]):
            warn(f"several experiments have the key {key!r}, and were added up; or leave by out")
    if any(_are_registers([name], table) for name in reading.by_names):
        return dict(sorted(by_key.items(), key=lambda item: str(item[0])))
    return by_key


def fit_table(
    table: Rows,
    reading: Options,
    fitting: FitOptions,
    groups: _Groups,
    readout: CalibrationLike | None,
    reference: object,
    may_be_single: bool = False,
) -> Fits:
    """`fit_many` from the rows on. A fit that is single has the key None."""
    by_key, table = _split(table, reading), next(iter(table.children.values()), table)
    chosen = _chosen_groups(table, reading, groups, may_be_single)
    width = source_width(table, reading) if chosen else None
    reference_for = _reference_reader(
        as_loaded_like(table, reference), reading, width, table.origin
    )
    each_group: Mapping[Any, Any] = chosen or {None: reading.qubits}
    fits: dict[Any, Fit] = {}
    messages: list[tuple[Any, str]] = []
    fitting = replace(fitting, num_fits=fitting.num_fits * len(by_key) * len(each_group))
    with progress("fitting", len(by_key) * len(each_group)) as advance:
        for value, rows in by_key.items():
            stacked: dict[Group, Fit | Callable[[], CorrectedRun]] = {}
            if chosen and not is_given(reference):
                stacked = _stacked(rows, reading, fitting, list(chosen.values()), readout)
            for group, qubits in each_group.items():
                key: Any = group
                if reading.by is not None:
                    key = value if group is None else (value, group)
                found = stacked.get(qubits) if stacked else None
                if isinstance(found, Fit):
                    messages += [(key, message) for message in warnings_of(found, fitting.num_fits)]
                else:
                    with naming_key(key, messages):
                        if found:
                            run = found()
                        else:
                            options = replace(reading, qubits=qubits)
                            run = corrected_rows(
                                rows, options, readout, reference_for(value, qubits)
                            )
                        found = Fit(fit_run(run, fitting))
                fits[key] = found
                advance(1)
    warn_once_of_each_kind(messages)
    device = table.origin.physical_qubits
    if device and reading.qubits is not None:
        device = tuple(device[qubit] for qubit in reading.qubits)
    return Fits(fits, reading.by, chosen is not None, device)


def corrected_rows(
    rows: Rows, reading: Options, readout: CalibrationLike | None, reference: object
) -> CorrectedRun:
    """Any calibration or reference that is given covers all the source's qubits."""
    run = read_run(rows, reading, readout, reference)
    return resolve_corrections(run, as_recorded(readout), as_recorded(reference))


def _reference_reader(
    reference: object, reading: Options, width: int | None, gate: Origin
) -> Callable[[Any, Sequence[int] | None], Any]:
    """The argument `reference` of `read_run` for each value and group. A source is read once."""
    if reference is True or not is_given(reference):
        return lambda value, qubits: reference
    reading = replace(reading, child=None, each_child=False)
    reading = Options() if isinstance(reference, TomographyData) else reading
    try:
        table = read_rows(reference, reading)
    except ValueError:  # it may lack the sweep's column; any other fault shows again
        table = read_rows(reference, reading := replace(reading, by=None))
    if not isinstance(reference, TomographyData):
        warn_of_reference_read_otherwise(gate, table.origin)
    if width and (found := source_width(table, reading)) != width:
        raise ValueError(
            f"the reference has {found} qubits and the data {width}, so their groups differ; run "
            "the same experiment without the gate"
        )
    by_key = table.split(None)

    @cache
    def run_for(value: object, group: Group | None) -> Run:
        if value not in by_key:
            raise ValueError("the reference has no rows with this value; add them")
        return read_run(by_key[value], replace(reading, qubits=group), None, False)

    return lambda value, qubits: run_for(
        None if None in by_key else value, None if qubits is None else tuple(qubits)
    )


@contextmanager
def naming_key(key: object, messages: list[tuple[Any, str]]) -> Iterator[None]:
    """Name the key in an error, and keep the warnings with it."""
    try:
        with gathering_warnings() as gathered:
            yield
    except ValueError as error:
        raise ValueError(f"{key!r}: " * (key is not None) + str(error)) from None
    messages += [(key, message) for message in gathered]


def warn_once_of_each_kind(messages: list[tuple[Any, str]]) -> None:
    """Give the first message of each kind, and name the other keys that had one like it."""
    kinds: dict[str, tuple[str, list[Any]]] = {}
    for key, message in messages:
        kinds.setdefault(kind_of_warning(message), (message, []))[1].append(key)
    for message, keys in kinds.values():
        keys = list(dict.fromkeys(keys))
        also = f"; the same for {name_some(map(repr, keys[1:]), len(keys) - 1)}" * (len(keys) > 1)
        warn(f"{keys[0]!r}: " * (keys[0] is not None) + message + also)


def _chosen_groups(
    table: Rows, options: Options, groups: _Groups, may_be_single: bool
) -> dict[Group, Group] | None:
    """The source's qubits for each group, which numbers those that `qubits=` keeps."""
    if not table.rows:
        raise ValueError("the source holds no settings")
    is_edges = isinstance(groups, str) and groups == "edges"
    if groups is None or is_edges:
        is_swept = not is_edges and (options.by is not None or may_be_single)
        groups = None if is_swept and is_one_group(table) else table.groups
    if groups is None and (is_edges or (options.by is None and not may_be_single)):
        raise ValueError(
            "give by=, or groups= as 'pairs' or a list of qubit tuples, or a mapping of sources; "
            "only the data of a FastMarginalTomography brings its own"
            + ", which 'edges' stands for"
            * is_edges
        )
    if groups is None:
        return None
    width, fixed = source_width(table, options), set(table.selected_bits)
    kept, is_recorded = kept_qubits(options.qubits, width), groups is table.groups
    checked = checked_groups(groups, width if is_recorded else len(kept))
    if options.qubits is None:
        chosen = dict(zip(checked, checked, strict=True))
    elif is_recorded:
        chosen = {tuple(map(kept.index, group)): group for group in checked if {*group} <= {*kept}}
    else:
        chosen = {group: tuple(kept[qubit] for qubit in group) for group in checked}
    if fixed and (isinstance(groups, str) or is_recorded):
        chosen = {group: qubits for group, qubits in chosen.items() if fixed.isdisjoint(qubits)}
    for qubits in chosen.values() if fixed else ():
        with_remaining_qubits(table, replace(options, qubits=qubits))  # for its refusal
    if not chosen:
        cause = "select fixes" if fixed else "qubits= leaves out"
        raise ValueError(f"{cause} a qubit of every group; keep more qubits, or pass groups=")
    return chosen


def _stacked(
    table: Rows,
    reading: Options,
    fitting: FitOptions,
    groups: list[Group],
    readout: CalibrationLike | None,
) -> dict[Group, Fit | Callable[[], CorrectedRun]]:
    """The small groups of a state's Pauli counts, from one reading of all their qubits."""
    small = [group for group in groups if len(group) <= LARGEST_STACKED_GROUP]
    if not small or not _are_pauli_settings_of_a_state(table, reading):
        return {}
    qubits = sorted(set(chain(*small)))
    with gathering_warnings() as messages:
        run = corrected_rows(table, replace(reading, qubits=qubits), readout, False)
    if not can_be_stacked(run):
        return {}
    for message in messages:
        warn(message)
    warn_of_uneven_selection(run.selection, True, fitting.num_fits // len(groups))
    shots = (
        cast(Shots, run.measurements).shots or 1
    )  # a group's fidelity is known to about 1 / root
    warn_of_crosstalk(run.calibrations, lambda: shots**-0.5, fitting.num_fits // len(groups))
    method = "mle" if fitting.rank is not None else fitting.method
    return fit_groups(run, qubits, small, method)


def _are_pauli_settings_of_a_state(table: Rows, reading: Options) -> bool:
    """Whether each row has X, Y or Z for every qubit."""
    rows = table.rows
    if table.model is not Model.OUTCOMES or reading.labels or any(row.prepare for row in rows):
        return False
    if "".join(row.measure for row in rows).upper().strip("XYZ"):
        return False
    return len(rows[0].measure) == source_width(table, reading)
