"""A record of post-selection: its conditions, and how many shots met them."""

from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from .._core.linalg.blas import Array
from .._reporting import printable


class Tally(NamedTuple):
    """The shots of one row that the conditions kept, and those that they dropped."""

    prepare: str
    measure: str
    round: str | None
    kept: float
    dropped: float
    key: Any = None  # of a sweep


class Selection(NamedTuple):
    """What `select=` did. Labels are those of the source, before any qubit was left out."""

    conditions: str  # to be printed, such as "herald = 01"
    tallies: tuple[Tally, ...]  # none unless the data is outcome counts
    are_shots: bool = True  # whether the tallies count shots, and so have a known noise
    is_twirled: bool = False  # whether a setting has a tally for each of its randomisations

    @property
    def kept(self) -> float:
        return sum(tally.kept for tally in self.tallies)

    @property
    def dropped(self) -> float:
        return sum(tally.dropped for tally in self.tallies)

    def table(self, down: str, across: str) -> Array:
        """The kept and the dropped shots (down, across, 2), by two of a tally's fields."""
        places = [
            np.unique([str(getattr(each, name)) for each in self.tallies], return_inverse=True)[1]
            for name in (down, across)
        ]
        table = np.zeros((places[0].max() + 1, places[1].max() + 1, 2))
        np.add.at(table, tuple(places), [(each.kept, each.dropped) for each in self.tallies])
        return table

    def by_key(self, keys: Iterable[Any]) -> dict[Any, "Selection"]:
        """The part that belongs to each of these keys of a sweep."""
        tallies: dict[Any, list[Tally]] = {}
        for each in self.tallies:
            tallies.setdefault(each.key, []).append(each)
        return {key: self._replace(tallies=tuple(tallies.get(key, ()))) for key in keys}

    def summary(self) -> str:
        words = f"post-selected on {printable(self.conditions)}"
        if self.tallies:
            words += f", {self.kept / (self.kept + self.dropped):.1%} kept"
        return words

    def plain(self) -> dict[str, Any]:
        """As JSON and pickles hold it."""
        tallies = [list(tally[:5]) for tally in self.tallies]
        plain = {"conditions": self.conditions, "tallies": tallies, "are_shots": self.are_shots}
        return plain | {"dropped": self.dropped} | ({"twirled": True} if self.is_twirled else {})


def selection_from(plain: Any) -> Selection | None:
    """The inverse of `Selection.plain`."""
    if plain is None:
        return None
    try:
        tallies = tuple(
            Tally(str(prepare), str(measure), turn and str(turn), float(kept), float(dropped))
            for prepare, measure, turn, kept, dropped in plain["tallies"]
        )
        selection = Selection(
            str(plain["conditions"]), tallies, bool(plain["are_shots"]), bool(plain.get("twirled"))
        )
        numbers = np.array([tally[3:5] for tally in tallies])
        if tallies and not (numbers.min() >= 0 and numbers.max() < 1e19 and selection.kept):
            raise ValueError
    except (KeyError, OverflowError, TypeError, ValueError):
        raise ValueError('"selection" is not as save writes it; save the data again') from None
    return selection


def join_selections(parts: Sequence[Selection | None]) -> Selection | None:
    """That of sources which are pooled."""
    if not (present := [part for part in parts if part]):
        return None
    if len(present) < len(parts) or len({part.conditions for part in present}) > 1:
        raise ValueError(
            "the sources were post-selected differently, so they are not of one state; load them "
            "with the same select="
        )
    tallies = tuple(tally for part in present for tally in part.tallies)
    return Selection(
        present[0].conditions,
        tallies,
        all(part.are_shots for part in present),
        any(part.is_twirled for part in present),
    )
