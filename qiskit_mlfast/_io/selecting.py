"""Post-selection and the keys of a sweep, applied once to the rows of any source.

A condition is on a field that a whole row shares, such as a table's column, or on some bits of each
shot: one that is numbered as in `qubits=`, or a register of the user's circuit.
"""

from collections import Counter, defaultdict
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import compress, product
from numbers import Real
from typing import Any

import numpy as np

from .._core.linalg.blas import Array
from .._data.arguments import checked_groups
from .._data.labels import PAULI_BASIS
from .._data.outcomes import Layout, checked_values, outcome_bits, parse_outcomes
from .._data.readout.calibration import join_recorded
from .._data.rows import Model, Row, Rows, round_key
from .._data.selection import Selection, Tally
from .._data.shot_bits import ShotBits
from .._reporting import name_some
from .collecting import source_width
from .collecting.outcome_rows import layout_of
from .collecting.scaling import Scaler
from .collecting.settings import read_side
from .heralds import find_heralds
from .options import Options, kept_qubits
from .outcome_forms import without_leaked

# A register of more bits than this has too many values to give each a fit.
_MOST_SPLIT_BITS = 12


def select_rows(table: Rows, options: Options) -> Rows:
    """The shots that meet the conditions, each row with its key in the sweep."""
    if table.children:
        children = {p: t for p, t in table.children.items() if _Selector(t, options).has_rows}
        chosen = (children or table.children).items()
        return replace(
            table, children={place: select_rows(child, options) for place, child in chosen}
        )
    if table.rows and options.reverse_labels and isinstance(table.groups, list):
        width = source_width(table, options)  # a group's qubits move with their letters
        groups = checked_groups(table.groups, width)
        table = replace(table, groups=[[width - 1 - qubit for qubit in each] for each in groups])
    if not (table.rows and (options.field_names or options.select or options.drops_leaked)):
        return table
    selector = _Selector(table, options)
    rows = selector.keyed_rows()
    by_key = {
        new: join_recorded([table.recorded_by_key.get(old, table.recorded) for old in olds])
        for new, olds in selector.old_keys.items()
    }
    return replace(
        selector.table,
        rows=rows,
        recorded=by_key.get(None, table.recorded),
        recorded_by_key=by_key,
        reference=table.reference and _keyed_reference(table.reference, selector.old_keys),
    )


def _keyed_reference(reference: Rows, old_keys: Mapping[Any, Collection]) -> Rows:
    """A recorded reference lacks the gate that would herald, so all of its shots count."""
    by_key = reference.split(None)
    if None in by_key:
        return reference
    parts = [(new, by_key[old]) for new, olds in old_keys.items() for old in olds if old in by_key]
    return replace(
        reference, rows=[row._replace(key=new) for new, part in parts for row in part.rows]
    )


def with_remaining_qubits(table: Rows, options: Options) -> Options:
    """The options, with `qubits` leaving out the bits that a selection fixed."""
    if not (fixed := table.selected_bits):
        return options
    width = source_width(table, options)
    kept = [qubit for qubit in range(width) if qubit not in fixed]
    if options.qubits is not None:
        kept = kept_qubits(options.qubits, width)
    if clash := set(kept) & set(fixed):
        raise ValueError(
            f"select fixes the qubit {min(clash)}, so the state is of the others; leave it out of "
            "qubits= and groups="
        )
    if not kept:
        raise ValueError("select fixes every qubit, which leaves no state; select on fewer")
    return replace(options, qubits=kept)


def remaining_groups(table: Rows, options: Options) -> str | list[list[int]] | None:
    """The groups of a marginal experiment that have all their qubits left, in the new numbers."""
    if not table.groups:
        return None
    width = source_width(table, options)
    kept = kept_qubits(with_remaining_qubits(table, options).qubits, width)
    if table.groups == "pairs":
        return "pairs" if len(kept) > 1 else None
    places = {qubit: place for place, qubit in enumerate(kept)}
    whole = (each for each in checked_groups(table.groups, width) if places.keys() >= {*each})
    return [[places[qubit] for qubit in group] for group in whole] or None


def is_one_group(table: Rows) -> bool:
    """Whether `load` cut marginal data down to one of its groups, which a sweep then fits whole."""
    if not (table.groups and (kept := table.origin.kept_qubits)):
        return False
    return any(len(group) == len(kept) for group in checked_groups(table.groups, len(kept)))


def _as_number(value: object) -> float | None:
    if isinstance(value, str):
        text = {"true": "1", "false": "0"}.get(value.strip().lower(), value)
        try:
            return float(text)
        except ValueError:
            return None
    return float(value) if isinstance(value, Real | np.bool_) else None


def _matching_cells(cells: set[Any], allowed: Sequence[Any]) -> set[Any]:
    """The cells that are written as a value is, or failing that are the same number."""
    found: set[Any] = set()
    for value in allowed:
        same = {cell for cell in cells if str(cell) == str(value) or cell == value}
        number = _as_number(value)
        found |= same or {c for c in cells if number is not None and _as_number(c) == number}
    return found


def _register_values(name: str, allowed: Sequence[Any], size: int) -> frozenset[int]:
    texts = [v.replace(" ", "") if isinstance(v, str) else f"{int(v):0{size}b}" for v in allowed]
    if any(len(text) != size or text.strip("01") for text in texts):
        raise ValueError(
            f"the register {name!r} has {size} bit(s), so select must give it a bit string such "
            f"as {'0' * size!r}, not {list(allowed)}"
        )
    return frozenset(int(text, 2) for text in texts)


def _read_bits(row: Row, positions: Sequence[int], width: int | None) -> Array:
    """The number that these bits form, in each shot or each listed outcome of a row."""
    if isinstance(row.value, ShotBits):
        bits = [row.value.bit(position) for position in positions]
    elif isinstance(row.value, Mapping):
        layout = Layout(tuple(positions), (2,) * len(positions), width)
        bits = list(outcome_bits(row.value, layout, row.name).T)
    else:
        bits = [np.arange(len(row.outcomes)) >> position & 1 for position in positions]
    if len(bits) == 1:
        return bits[0]
    kind = np.min_scalar_type(2 ** len(bits) - 1)  # of objects, beyond 64 bits
    return np.sum([bit.astype(kind) << k for k, bit in enumerate(bits)], axis=0, dtype=kind)


def _total(outcomes: Any) -> float:
    if isinstance(outcomes, ShotBits):
        return outcomes.num_shots
    return float(sum(outcomes.values() if isinstance(outcomes, Mapping) else outcomes))


def _shots_of(row: Row) -> float:
    """A row's shots as far as it says, or else its share of them."""
    total = _total(row.value)
    return (total * row.shots if row.shots and total < 1.1 * row.repeats else total) + row.leaked


def _where(outcomes: Any, kept: Array) -> Any:
    if isinstance(outcomes, ShotBits):
        return replace(outcomes, kept=kept)
    if isinstance(outcomes, Mapping):
        return dict(compress(outcomes.items(), kept.tolist()))
    return np.multiply(outcomes, kept)


class _Selector:
    """One table's conditions, checked against what it holds."""

    def __init__(self, table: Rows, options: Options) -> None:
        self.table, self._options = table, options
        self.old_keys: dict[Any, set] = {}  # what the reader gave, for each key of the sweep
        self._fields = [self._fields_of(row) for row in table.rows]
        self._registers = {name for row in table.rows for name in row.registers}
        self._bits = {
            key: wanted[0] for key, wanted in options.select.items() if isinstance(key, int)
        }
        self._cells: dict[str, set[Any]] = {}
        for name in options.field_names:
            if name in self._registers:
                continue
            if None in (cells := {fields[name] for fields in self._fields}):
                raise self._unknown(name)
            if name in options.select:
                self._cells[name] = _matching_cells(cells, options.select[name])
        self._split_by = [name for name in options.by_names if name in self._registers]
        # A round, or a key of circuits' metadata, picks among runs and drops no shot of theirs.
        picks = [name for name in self._cells if name == "round" or table.rows[0].is_canonical]
        picked = [
            all(row_fields[name] in self._cells[name] for name in picks)
            for row_fields in self._fields
        ]
        self.has_rows = any(picked)
        if picks and self.has_rows:
            self.table = replace(table, rows=list(compress(table.rows, picked)))
            self._fields = list(compress(self._fields, picked))
        others = options.select.keys() - picks * self.has_rows
        columns = [name for name in options.by_names if name != "round"]
        self._heralds = find_heralds(
            [] if table.rows[0].is_canonical else columns,
            self.table.rows,
            self._fields,
            _shots_of if table.model is Model.OUTCOMES else None,
        )
        self._selects = bool(others or options.drops_leaked or self._split_by or self._heralds)
        self._width: int | None = None

    def _fields_of(self, row: Row) -> dict[str, Any]:
        names = self._options.field_names
        fields = dict(zip(names, row.key or [None] * len(names), strict=True))
        if fields.get("round", 0) is None:
            fields["round"] = round_key(row.round)
        return fields

    def _unknown(self, name: str) -> ValueError:
        purpose = "split by" if name in self._options.by_names else "select on"
        registers = f"; its registers are {sorted(self._registers)}" * bool(self._registers)
        return ValueError(
            f"the source has no column or key {name!r} to {purpose}, and no such register"
            + (
                registers + self.table.headings
                or "; a bit is selected by its number, and loaded data has no registers left"
            )
        )

    def _key(self, fields: Mapping[str, Any], old: object) -> Any:
        values = tuple(fields[name] for name in self._options.by_names)
        key = values[0] if isinstance(self._options.by, str) else values or None
        if self._passes(fields):
            self.old_keys.setdefault(key, set()).add(old)
        return key

    def keyed_rows(self) -> list[Row]:
        """The rows that are left. The table gets the record of its selection."""
        pairs = list(zip(self.table.rows, self._fields, strict=True))
        if not self._selects:
            return [row._replace(key=self._key(fields, row.key)) for row, fields in pairs]
        tallies: list[Tally] = []
        if self.table.model is Model.OUTCOMES:
            rows = self._selected_outcomes(tallies)
        elif self._bits:
            raise ValueError(
                f"{self.table.model.value} have no single shots, so no bit can be selected; select "
                "on a column, or leave out the rows of the other projectors"
            )
        else:
            rows = [r._replace(key=self._key(f, r.key)) for r, f in pairs if self._passes(f)]
        if not rows:
            raise ValueError(f"no shot meets select, which asks for {self._asked()}{self._seen()}")
        selection = Selection(
            self._asked(),
            tuple(tallies),
            self.table.shots_known is not False,
            any(row.twirl for row in rows),
        )
        self.table = replace(
            self.table,
            selection=_after(self.table.selection, selection),
            selected_bits=tuple(self._bits),
        )
        return rows

    def _passes(self, fields: Mapping[str, Any]) -> bool:
        return all(fields[name] in cells for name, cells in self._cells.items())

    def _asked(self) -> str:
        words = [
            f"{key if isinstance(key, str) else f'bit {key}'} = {' or '.join(map(str, values))}"
            for key, values in self._options.select.items()
        ]
        words += [f"each value of {name}" for name in self._split_by + self._heralds]
        return ", ".join(words + ["no leakage"] * self._options.drops_leaked)

    def _seen(self) -> str:
        """The values that do occur, for a selection that leaves nothing."""
        words = []
        for key in self._options.select:
            if isinstance(key, str) and key in self._cells:
                values = {str(fields[key]) for fields in self._fields}
            else:
                values = {v for row in self._usable for v in self._values_in(row, key)}
            name = key if isinstance(key, str) else f"bit {key}"
            words.append(
                f"; {name} has the values {name_some(map(repr, sorted(values)), len(values))}"
            )
        return "".join(words)

    def _positions(self, row: Row, key: int | str) -> tuple[int, ...]:
        if isinstance(key, str):
            if key not in row.registers:
                raise ValueError(f"setting {row.name} has no register {key!r}; load each run alone")
            return row.registers[key]
        assert self._width is not None
        return layout_of(row.clbits, [key], self._width, self._options.reverse_bits).positions

    def _read(self, row: Row, key: int | str) -> Array:
        return _read_bits(row, self._positions(row, key), None if row.clbits else self._width)

    def _values_in(self, row: Row, key: int | str) -> Iterator[str]:
        size, values = len(self._positions(row, key)), self._read(row, key)
        return (f"{int(value):0{size}b}" for value in np.unique(values).tolist())

    def _in_z(self) -> Array:
        """Which rows measure every selected qubit in Z."""
        table, width = self.table, self._width or 0
        if beyond := [bit for bit in self._bits if bit >= width]:
            names = f", or name one of the registers {sorted(self._registers)}"
            raise ValueError(
                f"select names the bit {beyond[0]}, and the source has the bits 0 to {width - 1}; "
                f"choose one of those{names * bool(self._registers)}"
            )
        usable = np.ones(len(table.rows), bool)
        if any(row.angle is not None for row in table.rows):
            return usable  # a parity scan turns all its qubits, so a selected bit is none of them
        if not self._bits or (measure := read_side("measure", table, self._options)).width < width:
            return usable  # the labels are of the other bits alone
        bases, settings = measure.keep(list(self._bits)).sites()
        for basis, column in zip(bases, settings.T, strict=True):
            is_z = [
                e.shape == (2, 2, 2) and np.allclose(e, PAULI_BASIS.effects[0])
                for e in basis.effects
            ]
            usable &= np.array(is_z)[column]
        if not usable.any():
            raise ValueError(
                f"no setting measures the selected qubits {list(self._bits)} in Z, and a bit along "
                "any other axis is another condition; measure them in Z"
            )
        return usable

    def _selected_outcomes(self, tallies: list[Tally]) -> list[Row]:
        if self._options.drops_leaked:
            self.table = without_leaked(self.table, self._options)
        self._width = source_width(self.table, self._options)
        self.table = _in_shots(
            self.table, self._options, self._width, list(map(self._run_of, self._fields))
        )
        usable = self._in_z().tolist()
        self._usable = list(compress(self.table.rows, usable))
        if any(len(self._usable[0].registers[name]) > _MOST_SPLIT_BITS for name in self._split_by):
            raise ValueError(f"by takes a register of up to {_MOST_SPLIT_BITS} bits; use select=")
        values = [
            sorted({value for row in self._usable for value in self._values_in(row, name)})
            for name in self._split_by
        ]
        rows, runs = [], []
        for row, fields in zip(self._usable, compress(self._fields, usable), strict=True):
            total = _total(row.value) + row.leaked * self._options.drops_leaked
            for combination in product(*values):
                split_values = dict(zip(self._split_by, combination, strict=True))
                outcomes = (
                    self._meeting(row, split_values) if self._passes(fields) and total else {}
                )
                kept, key = _total(outcomes), self._key(fields | split_values, row.key)
                # Quasi-probabilities may leave either part just below zero.
                parts = max(kept, 0), max(total - kept, 0)
                tallies.append(Tally(row.prepare, row.measure, row.round, *parts, key))
                runs.append(self._run_of(fields))
                shots = row.shots and kept  # `_in_shots` made the numbers shots
                rows.append(
                    row._replace(
                        value=outcomes,
                        shots=shots,
                        key=key,
                        leaked=0 if self._options.drops_leaked else row.leaked,
                        dropped=row.dropped + parts[1],
                    )
                )
        if self._heralds:
            rows += _lost_to_other_keys(rows, runs, tallies)
        return _with_shots(rows)

    def _run_of(self, fields: Mapping[str, Any]) -> tuple:
        """A row's values of the swept parameters. Rows that agree in them share their shots."""
        return tuple(fields[name] for name in self._options.by_names if name not in self._heralds)

    def _meeting(self, row: Row, register_values: Mapping[str, str]) -> Any:
        """The outcomes of a row that meet the conditions on its bits."""
        conditions = [
            *self._options.select.items(),
            *((k, (v,)) for k, v in register_values.items()),
        ]
        kept = None
        for key, allowed in conditions:
            if key in self._cells or not _total(row.value):
                continue
            size, read = len(self._positions(row, key)), self._read(row, key)
            values = _register_values(str(key), allowed, size)
            first, *others = (read == read.dtype.type(each) for each in values)
            meets = np.any([first, *others], axis=0) if others else first
            kept = meets if kept is None else kept & meets
        return row.value if kept is None else _where(row.value, kept)


def _lost_to_other_keys(rows: list[Row], runs: list[tuple], tallies: list[Tally]) -> list[Row]:
    """For each key and setting, an empty row that drops what the herald's other values got.

    There is a run and a tally for each row. The tallies gain one for each new row.
    """
    keys: dict[tuple, dict[Any, None]] = defaultdict(dict)
    settings: dict[tuple, list[tuple[Row, Tally]]] = defaultdict(list)
    for row, run, tally in zip(rows, runs, tallies, strict=True):
        keys[run][row.key] = None
        settings[run, row.prepare, row.measure, row.round].append((row, tally))
    empty = []
    for (run, prepare, measure, turn), members in settings.items():
        # The shots that the tallies count, and those with what the source had dropped before.
        own: dict[Any, Array] = defaultdict(lambda: np.zeros(2))
        for row, tally in members:
            own[row.key] += tally.kept + tally.dropped, tally.kept + row.dropped
        whole = np.sum(list(own.values()), axis=0)
        for key in keys[run]:
            counted, dropped = np.maximum(whole - own[key], 0).tolist()
            tallies.append(Tally(prepare, measure, turn, 0, counted, key))
            empty.append(Row(prepare, measure, {}, key=key, dropped=dropped))
    return empty


def _with_shots(rows: list[Row]) -> list[Row]:
    """Leave out the rows without shots. Another row of the same setting takes over their loss."""
    has_shots = [_total(row.value) > 0 for row in rows]
    lost: dict[tuple, float] = defaultdict(float)
    for row in compress(rows, np.logical_not(has_shots)):
        lost[row.prepare, row.measure, row.key] += row.dropped
    return [
        row._replace(dropped=row.dropped + lost.pop((row.prepare, row.measure, row.key), 0))
        for row in compress(rows, has_shots)
    ]


def _in_shots(table: Rows, options: Options, width: int, runs: list[tuple]) -> Rows:
    """Probabilities scaled to their shots, so that a part of them stands for a part of those."""
    rows = table.rows
    if all(isinstance(row.value, ShotBits) and row.value.counts is None for row in rows):
        return table
    if (
        all(not (row.unit or row.shots) and _are_whole(row, width) for row in rows)
        and not options.shots
    ):
        return table
    if any(row.registers for row in rows):
        raise ValueError("a circuit's results are counts already; leave shots out")
    layouts = [layout_of(row.clbits, range(width), width, False) for row in rows]
    outcomes = parse_outcomes(
        [row.outcomes for row in rows], layouts, lambda i: rows[i].name, table.shots_known is False
    )
    rows = _with_joint_shots(rows, outcomes.totals, options, runs)
    scaler = Scaler(options.shots, table.shots_known, layouts[0])
    outcomes = scaler.scale(rows, outcomes)
    scaled = [
        row._replace(
            value=outcomes.record(index).as_shot_bits(width),
            unit="rate",
            repeats=1,
            clbits=None,
            shots=outcomes.totals[index] if scaler.shots_known else None,
        )
        for index, row in enumerate(rows)
    ]
    return replace(table, rows=scaled, shots_known=scaler.shots_known)


def _are_whole(row: Row, width: int) -> bool:
    """Whether a row holds counts. This checks its numbers too."""
    if isinstance(row.value, ShotBits):
        numbers = np.zeros(0) if row.value.counts is None else row.value.counts
    elif isinstance(row.value, Mapping):
        numbers = checked_values(row.value, row.name) if row.value else np.zeros(0)
    else:
        numbers = parse_outcomes([row.outcomes], [Layout.of_bits(width)], lambda _: row.name).counts
    return not ((numbers % 1).any() or (numbers < 0).any())


def _with_joint_shots(
    rows: list[Row], totals: Array, options: Options, runs: list[tuple]
) -> list[Row]:
    """Rows of a setting that differ in a selected column may share its probability and shots."""
    settings = [(r.prepare, r.measure, r.round, run) for r, run in zip(rows, runs, strict=True)]
    sums: dict[tuple, float] = defaultdict(float)
    for setting, total in zip(settings, totals.tolist(), strict=True):
        sums[setting] += total
    sizes, shared = Counter(settings), []
    for row, setting, total in zip(rows, settings, totals.tolist(), strict=True):
        shots, whole = row.shots or options.shots, sums[setting]
        if sizes[setting] > 1 and total and (abs(whole - 1) < 0.02 or whole == shots):
            row = row._replace(unit="rate", shots=shots and shots * total / whole)
        shared.append(row)
    return shared


def _after(earlier: Selection | None, later: Selection) -> Selection:
    """A second selection of saved data. Its shares are of the shots before the first."""
    if earlier is None:
        return later
    conditions = f"{earlier.conditions}, {later.conditions}"
    if not earlier.tallies:
        return later._replace(conditions=conditions)
    per_shot = earlier.dropped / earlier.kept
    tallies = (
        each._replace(dropped=each.dropped + per_shot * (each.kept + each.dropped))
        for each in later.tallies
    )
    return Selection(
        conditions, tuple(tallies), earlier.are_shots and later.are_shots, later.is_twirled
    )
