"""Find a table's header, and the role of each column."""

import re
from collections.abc import Collection, Iterator, Sequence
from functools import lru_cache
from itertools import islice, product
from typing import NamedTuple

from ..._reporting import name_some
from ..options import Options
from .cells import LEAKED
from .grids import MOST_COMMENTS, Grid, Line, is_comment, other_layouts
from .roles import LABEL_ROLES, ROLES, VALUE_ROLES
from .units import quantity_of, seconds_in, split_unit

_TITLE_ROWS, _TITLE_CHARACTERS = 100, 50_000
# A column for each outcome of 16 qubits, and some to spare.
_MOST_COLUMNS = 2**16 + 100
# A basis and an outcome for each of a thousand qubits, and some to spare.
_MOST_NAMES = 2100
# The roles that the user may give several columns.
_LISTS = (*LABEL_ROLES, "efficiency")
_PARTIES = "a b c d alice bob charlie signal idler"
_CARRIERS = "q qubit photon pol arm mode ion"
_BITS = r"\|?(0x[0-9a-f]+|0b[01]+|[0-9][0-9 ]*([.,]0+)?)[>\u27e9]?"


_NAMED_OUTCOME = re.compile(
    r"(?P<kind>p|pr|prob|pop|n|c|counts?)?[ _]?[(\[|]?"
    r"(?P<outcome>[0-3]+|[gefh]+|[+-]+|([+-]1[ ,]*)+|leak(ed|age)?|other|lost)"
    r"[)\]>\u27e9]?( \(%\))?"
)
# The value of a table that has a row for each shot, and so no column of numbers.
SINGLE_SHOTS = "single shots"


class Header(NamedTuple):
    """The headings, the columns of each role, and the outcome of each column of a wide table."""

    cells: list[str]
    roles: dict[str, list[int]]
    outcomes: dict[int, str]
    value_role: str
    named: Collection[str]  # the roles that the user gave, or turned off

    def describe(self) -> str:
        taken = {role: [self.cells[i] for i in indices] for role, indices in self.roles.items()}
        shown = {
            r: headings[0] if len(headings) == 1 else headings
            for r, headings in taken.items()
            if r != "number"
        }
        return f"; the headings are {_listed(self.cells)}, taken as columns={shown}"


def _listed(cells: Sequence[str]) -> str:
    return name_some(map(repr, filter(None, cells)), sum(map(bool, cells)))


def names_an_index(heading: str) -> bool:
    """Whether a heading is that of a row's or a shot's number."""
    pattern = r"((shot|row|trial|event|line|rep|repetition) ?)?(index|idx|id|no|nr|num|number)?"
    name, unit = split_unit(heading)
    is_error = re.search(r"\u00b1|\+/?-", heading)
    return not (unit or is_error) and bool(re.fullmatch(rf"{pattern}|unnamed \d+|level 0", name))


def _named(cells: list[str], options: Options) -> dict[str, list[int]] | None:
    """The columns that the user named, or None if this row lacks one that must be there."""
    roles: dict[str, list[int]] = {}
    for name in options.field_names:
        same = [i for i, cell in enumerate(cells) if cell == name]
        same = same or [i for i, cell in enumerate(cells) if cell.lower() == name.lower()]
        if not same or len(same) > 1:
            return None
        roles.setdefault("by", []).append(same[0])
    for role, headings in options.columns.items():
        if len(headings) == 1 and headings[0] not in cells:  # as the command line gives a list
            headings = [part.strip() for part in headings[0].split(",")]
        roles[role] = []
        for heading in headings:
            same = [i for i, cell in enumerate(cells) if cell == heading]
            same = same or [i for i, cell in enumerate(cells) if cell.lower() == heading.lower()]
            if not same and role != "ignore":  # one list may serve files with different columns
                return None
            roles[role] += same if len(headings) == 1 else same[:1]
    return roles


def _party(name: str) -> tuple[str, str] | None:
    """For a heading of one photon or qubit, such as "B" or "prep q0": whose it is, and the rest."""
    words = re.findall(r"[a-z]+|\d+", name)
    owners = [word for word in words if word.isdigit() or word in _PARTIES.split()]
    if len(owners) != 1 or name.isdigit():
        return None
    return owners[0], " ".join(w for w in words if w not in (*owners, *_CARRIERS.split()))


def _party_role(name: str) -> str | None:
    if (party := _party(name)) is None:
        return None
    named = (role for role in LABEL_ROLES if party[1] in ROLES[role].names())
    return next(named, None) if party[1] else "measure"


@lru_cache(maxsize=2**12)
def could_be(heading: str, role: str) -> bool:
    """Whether a heading has one of a role's names, and no unit that rules the role out."""
    name, unit = split_unit(heading)
    if role == "ignore":
        return name.startswith(tuple(ROLES[role].names()))
    allowed = {None, *ROLES[role].quantities}
    if role == "time" and seconds_in(unit):  # "time/s" is no rate
        return name in (*ROLES[role].names(), "gate", "dwell", "integration", "acquisition")
    fits = ROLES[role].kind == "label" or quantity_of(unit) in allowed
    return fits and name in ROLES[role].names()


def hinted_role(heading: str) -> str | None:
    """The detail whose name a heading has among its words, as "eta0" and "dark counts T" do."""
    words = " " + " ".join(re.findall(r"[^\W\d]+", split_unit(heading)[0])) + " "
    found = [
        (len(name), role)
        for role, declared in ROLES.items()
        if declared.kind == "detail"
        and quantity_of(split_unit(heading)[1]) in (None, *declared.quantities)
        for name in declared.names()
        if f" {name} " in words
    ]
    return max(found)[1] if found else None


def _guessed(cells: list[str], roles: dict[str, list[int]], plain: bool) -> dict[str, list[int]]:
    """`roles`, and those of the other columns that have a known name."""
    taken = {index for indices in roles.values() for index in indices}
    free = [i for i, cell in enumerate(cells) if i not in taken and cell and not cell[0].isdigit()]
    names = {i: cells[i].lower() if plain else split_unit(cells[i])[0] for i in free}
    has_values = any(roles.get(role) for role in VALUE_ROLES)
    roles = dict(roles)
    for role, declared in ROLES.items():
        if role in roles or role == "ignore" or (has_values and declared.kind == "value"):
            continue
        known = declared.names(plain)
        matches = [i for i in free if (names[i] in known if plain else could_be(cells[i], role))]
        if not plain and matches:
            ranks = {i: known.index(names[i]) if names[i] in known else len(known) for i in matches}
            matches = [i for i in matches if ranks[i] == min(ranks.values())]
        if not plain and role in LABEL_ROLES:
            parties = [i for i in free if _party_role(names[i]) == role]
            bare = [i for i in parties if not (_party(names[i]) or ("", ""))[1]]
            if bare and 2 * len(bare) == len(parties):  # beside basis_q1, q1 holds the outcome
                parties = [i for i in parties if i not in bare]
                roles.setdefault("outcome", bare)
            if len(parties) > 1 and (
                not matches or names[matches[0]] in ("setting", "label", "state")
            ):
                matches = parties
            matches = matches or [index for index in parties if len(names[index]) > 1]
        if matches:
            roles[role] = matches
    return {role: indices for role, indices in roles.items() if indices}


def _side_by_side(cells: list[str], roles: dict[str, list[int]], named: Collection[str]) -> None:
    """Put the guessed columns of each qubit in one order for all the label roles.

    That is the order of the table's measure columns, unless they are lettered A, B and so on.
    """
    owners = {
        index: party[0]
        for role in LABEL_ROLES
        for index in roles.get(role, ())
        if (party := _party(split_unit(cells[index])[0]))
    }
    order = [owners.get(index, "") for index in roles["measure"]]
    if "measure" not in named and all(len(each) == 1 and each.isalpha() for each in order):
        order.sort()
    for role in set(LABEL_ROLES) & roles.keys() - set(named):
        role_owners = [owners.get(index, "") for index in roles[role]]
        if sorted(role_owners) == sorted(order):
            wanted = order
        else:
            wanted = sorted(role_owners) if "a" in role_owners else role_owners
        if len(set(role_owners)) == len(role_owners):
            roles[role] = [roles[role][role_owners.index(owner)] for owner in wanted]


def _outcome_columns(
    cells: list[str], taken: set[int], plain: bool, has_shots: bool
) -> tuple[dict[int, str], str]:
    """A wide table's outcomes, and whether their headings say that they hold probabilities."""
    free = {index: cell.lower() for index, cell in enumerate(cells) if index not in taken}
    by_kind: dict[str, dict[int, str]] = {}
    leaked: dict[int, str] = {}
    for index, text in free.items():
        if re.fullmatch(_BITS, text):
            by_kind.setdefault("", {})[index] = cells[index]
        elif text == "-1" and "0" in free.values():  # beside bits, it counts the lost shots
            leaked[index] = LEAKED
        elif match := _NAMED_OUTCOME.fullmatch(text):
            if match["outcome"][0] in "lo":
                leaked[index] = LEAKED
            elif not plain:
                by_kind.setdefault((match["kind"] or "")[:1], {})[index] = match["outcome"]
    for kind, role in [("", "number"), ("n", "count"), ("c", "count"), ("p", "probability")]:
        found = by_kind.get(kind, {})
        # Numbered detectors, such as C1 and C2, have no outcome of all zeros.
        if kind and any(re.search("[23]", o) for o in found.values()):
            found = found if any(not o.strip("0") for o in found.values()) else {}
        if len(found) > (kind != "p" and not (kind and has_shots)):  # one leaves the other known
            return found | dict(list(leaked.items())[:1]), role
    return {}, ""


def _as_ports(roles: dict[str, list[int]], value_role: str) -> dict[int, str]:
    """The outcomes of several columns that the user named as the values."""
    ports = roles[value_role]
    if len(ports).bit_count() != 1:
        raise ValueError(
            f"columns[{value_role!r}] must be one heading, or list one for each outcome in the "
            f"order 0, 1 or 00, 01, 10, 11, and it lists {len(ports)}"
        )
    return {index: f"{k:0{len(ports).bit_length() - 1}b}" for k, index in enumerate(ports)}


def bit_columns(cells: list[str], spare: Sequence[int]) -> list[int]:
    """Those of the `spare` columns that are headed like one qubit's outcome, as q0 or m1 is."""
    parties = {index: _party(split_unit(cells[index])[0]) for index in spare}
    return [index for index, party in parties.items() if party and party[1] in ("", "m")]


def _as_single_shots(cells: list[str], roles: dict[str, list[int]]) -> dict[str, list[int]] | None:
    """The roles of a table with a row for each shot. Beside a basis, q0 and q1 hold outcomes."""
    taken = {index for indices in roles.values() for index in indices}
    spare = [index for index in range(len(cells)) if index not in taken]
    outcome = roles.get("outcome") or bit_columns(cells, spare)
    kept = {
        role: indices
        for role, indices in roles.items()
        if role in (*LABEL_ROLES, "by", "round", "ignore")
    }
    return kept | {"outcome": outcome} if outcome else None


def _as_header(cells: list[str], options: Options, reading: str) -> Header | None:
    """`reading` is "plain" for the names beyond doubt, "any" for all, or `SINGLE_SHOTS`."""
    names = [c for c in cells if c[:1].isalpha() and not _NAMED_OUTCOME.fullmatch(c.lower())]
    if len(names) > _MOST_NAMES or (named := _named(cells, options)) is None:
        return None
    plain = reading == "plain"
    roles = _guessed(cells, named, plain)
    if "measure" not in roles:
        return None
    if reading == SINGLE_SHOTS:
        if (found := _as_single_shots(cells, roles)) is None:
            return None
        _side_by_side(cells, found, named)
        return Header(cells, found, {}, SINGLE_SHOTS, named)
    order = [*VALUE_ROLES, "number"]
    order = order if "outcome" in roles else ["expectation", *order]
    value_role = next((role for role in order if role in roles), "")
    outcomes: dict[int, str] = {}
    if len({cells[index] for index in named.get(value_role, ())}) > 1:
        outcomes = _as_ports(roles, value_role)
    elif not (value_role and ("outcome" in roles or named.get(value_role))):
        taken = {index for indices in roles.values() for index in indices}
        outcomes, wide_role = _outcome_columns(
            cells, taken, plain, "shots" in roles and not value_role
        )
        if outcomes and wide_role != "number" and value_role:
            outcomes = {} if value_role != "number" else outcomes  # such as singles in C0 and C1
        value_role = wide_role if outcomes and value_role in ("", "number") else value_role
    if not value_role or (plain and not outcomes and "outcome" not in roles):
        return None
    # A row of data such as "A, D, 5, 50" must not pass for two parties and their outcomes.
    are_letters = all(len(cells[index]) == 1 for index in roles["measure"])
    is_guess = "measure" not in named and not named.get(value_role)
    if are_letters and outcomes and is_guess and len(outcomes) != 2 ** len(roles["measure"]):
        return None
    unused = {*VALUE_ROLES, "number"} - {value_role}
    unused |= {value_role, "outcome"} if outcomes else set()
    roles = {role: indices for role, indices in roles.items() if role not in unused}
    for role, indices in roles.items():
        are_distinct = len({cells[index].lower() for index in indices}) == len(indices)
        may_list = (role in LABEL_ROLES and not plain) or (role in named and role in _LISTS)
        if len(indices) > 1 and role not in ("ignore", "by") and not (are_distinct and may_list):
            raise ValueError(f"two columns hold the {role}; remove one, or choose with columns=")
    if len(set(outcomes.values())) < len(outcomes):
        raise ValueError("two columns hold the same outcome; remove one")
    if plain:  # the details may have any of their names
        spare = [c if i not in outcomes else "" for i, c in enumerate(cells)]
        details = _guessed(spare, {**named, **roles}, False).items()
        roles |= {
            r: indices[:1] for r, indices in details if r not in roles and ROLES[r].kind == "detail"
        }
    _side_by_side(cells, roles, named)
    return Header(cells, roles, outcomes, value_role, named)


def _top_rows(rows: Iterator[Line], delimiter: str | None) -> Iterator[list[str]]:
    """Those among which a header is looked for."""
    uncommented = (row for _, row in islice(rows, MOST_COMMENTS) if not is_comment(row, delimiter))
    size = 0
    for cells in islice(uncommented, _TITLE_ROWS):
        yield cells
        if (size := size + sum(map(len, cells))) > _TITLE_CHARACTERS:
            return


def find_header(
    grids: Sequence[Grid], options: Options
) -> tuple[Header, Grid, Iterator[Line]] | None:
    """The first row that is a header, with its grid and the rows below it."""
    others = [layout for grid in grids for layout in other_layouts(grid)]
    for candidates, reading in product((grids, others), ("plain", "any", SINGLE_SHOTS)):
        for grid in candidates:
            rows = grid.rows()
            for cells in _top_rows(rows, grid.delimiter):
                if len(cells) <= _MOST_COLUMNS and (header := _as_header(cells, options, reading)):
                    return header, grid, rows
    return None


def explain_absent_header(grids: Sequence[Grid], options: Options) -> str:
    """Name the likeliest headings, and the `columns=` that would make a table of them."""
    best: tuple[float, list[str], list[str]] = (0, [], [])
    for grid in grids:
        rows = list(_top_rows(grid.rows(), grid.delimiter))
        lengths = [len(cells) for cells in rows]
        width = max(set(lengths), key=lengths.count, default=0)
        if width > 1 and (score := lengths.count(width)) > best[0]:
            full_rows = [cells for cells in rows if len(cells) == width]
            # The corner of a header may be blank.
            fullest = max(full_rows, key=lambda cells: sum(map(bool, cells[1:])))
            best = score, fullest, full_rows[-1]
    _, cells, sample = best
    numeric = [bool(re.fullmatch(r"[-+]?\d[\d.,eE+ -]*", cell)) for cell in sample]
    labels = [cell for cell, number in zip(cells, numeric, strict=True) if not number]
    numbers = [cell for cell, number in zip(cells, numeric, strict=True) if number]
    numbers = [cell for cell in numbers if cell and not names_an_index(cell)]
    numbers = [cell for cell in numbers if not hinted_role(cell) or len(cell) == 1]
    example = {"measure": [*labels, "basis"][0], "count": ["counts", *numbers][-1]}
    named = [h for role, given in options.columns.items() for h in given if role != "ignore"]
    named += options.field_names
    absent = [heading for heading in named if heading not in cells]
    return (
        "found neither JSON nor a table header"
        + (f" with {_listed(absent)}" if any(absent) else "")
        + (f": the headings are {_listed(cells)}" if cells else "")
        + "; a table needs the column measure, and either count, rate, probability or expectation, "
        f"or one column for each outcome, or a row for each shot. Name yours as in "
        f"columns={example}"
        + (f", or a column for each port as in 'count': {numbers}" * (len(numbers) in (2, 4)))
    )
