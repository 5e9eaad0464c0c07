"""Tell counts from probabilities and rates, and scale those to their shots."""

from collections.abc import Mapping, Sequence

import numpy as np

from ..._core.linalg.blas import Array
from ..._data.outcomes import Layout, Outcomes, count_rows
from ..._data.rows import Row
from ..._reporting import warn


class Scaler:
    """Works through a source's records, a batch at a time.

    Args:
        shots: The user's word on the shots behind each record of probabilities.
        known: The source's word on whether its numbers are counts, if it says.
        layout: That of the records' outcomes.
        are_quasi: Whether the source is known to hold quasi-probabilities. Their negative entries
            show that too, unless leaving out qubits has summed those away.
    """

    def __init__(
        self, shots: float | None, known: bool | None, layout: Layout, are_quasi: bool = False
    ) -> None:
        self._shots, self._known, self._layout = shots, known, layout
        self._num_outcomes = min(max(2**layout.least_width, layout.size), 2**62)
        # How far probabilities rounded to two digits may sum from 1.
        self._tolerance = min(0.01 * self._num_outcomes**0.5, 0.05)
        self._any_unscaled = self._has_warned = False
        self.are_quasi = are_quasi

    @property
    def shots_known(self) -> bool:
        """Whether the records so far are now counts, whose noise is multinomial."""
        if self.are_quasi:
            return False
        if self._shots is not None:
            return True
        return not self._any_unscaled if self._known is None else self._known

    def scale(self, batch: Sequence[Row], outcomes: Outcomes) -> Outcomes:
        """The outcomes of these rows, completed, checked and scaled."""
        repeats = np.array([row.repeats for row in batch])
        stated = np.array([row.shots or self._shots or 0 for row in batch]) * repeats
        are_counts = np.array([not row.unit for row in batch])
        if outcomes.counts.dtype.kind == "f":
            are_counts &= outcomes.per_record(np.add, outcomes.counts % 1) == 0
        self._any_unscaled |= bool((~are_counts & (stated == 0)).any())
        self.are_quasi |= outcomes.counts.dtype.kind != "u" and bool((outcomes.counts < 0).any())
        if self.are_quasi and self._shots:
            self._warn(
                "shots= was not used, since this source has quasi-probabilities, whose noise is "
                "more than that of their shots; for an interval, give the raw counts and readout="
            )
        if not are_counts.all() and self._known is None:
            # Counts may stand beside probabilities that bring their shots.
            exempt = are_counts & (stated == 0) & stated[~are_counts].all()
            outcomes = self._checked(batch, outcomes, repeats, ~exempt & (outcomes.totals > 0))
        if not stated.any():
            return outcomes
        totals = outcomes.totals
        scaled = (stated > 0) & (totals > 0)
        clash = scaled & (totals != repeats) & (totals != stated)
        if are_counts.all() and clash.any() and self._known is not False:
            row = int(clash.argmax())
            raise ValueError(
                f"setting {batch[row].name} has whole counts that sum to {totals[row]:.0f}, but "
                f"shots is {stated[row]:.0f}; leave shots out, or give probabilities"
            )
        factors = np.divide(stated, totals, np.ones(len(totals)), where=scaled)
        counts = outcomes.counts * factors.repeat(outcomes.lengths)
        return Outcomes(outcomes.lengths, outcomes.codes, counts)

    def _warn(self, message: str) -> None:
        if not self._has_warned:
            warn(message)
        self._has_warned = True

    def _checked(
        self, batch: Sequence[Row], outcomes: Outcomes, repeats: Array, doubted: Array
    ) -> Outcomes:
        """Complete the probabilities, and warn if some do not sum as the others do."""
        which = np.flatnonzero(doubted & [row.unit != "rate" for row in batch])
        largest = outcomes.per_record(np.maximum, outcomes.counts)[which]
        # A quasi-probability may exceed 1 by what the others lie below 0.
        largest += outcomes.per_record(np.add, np.minimum(outcomes.counts, 0))[which]
        small = (largest <= repeats[which] * (1 + self._tolerance)).all()
        completed = (
            self._with_remainders(batch, outcomes, repeats) if small and which.size else None
        )
        if completed is None and len(batch) > 1 and len(listed := _listed(batch)) == 1:
            self._warn(
                f"only the outcome {next(iter(listed))!r} is listed, so it was taken as certain; "
                "add the other outcomes, or give probabilities from 0 to 1"
            )
        outcomes = completed or outcomes
        if not which.size:
            return outcomes
        sums = outcomes.totals[which] / repeats[which]
        if small or np.mean(np.abs(sums - 1) <= self._tolerance) > 0.5:
            goal = 1.0
        elif all(batch[row].unit for row in which.tolist()):
            goal = float(np.median(sums))  # such as percentages without their sign
        else:
            return outcomes  # rates, whose sums are free
        worst = int(np.abs(sums / goal - 1).argmax())
        if abs(sums[worst] / goal - 1) > self._tolerance:
            self._warn(
                f"the probabilities of setting {batch[which[worst]].name} sum to "
                f"{sums[worst]:.3g}, not {goal:.3g}, and were rescaled; is an outcome missing or "
                "mistyped? If these are rates, head their column 'rate'"
            )
        return outcomes

    def _unlisted_outcome(self, listed: Mapping) -> int | None:
        """The number of the one outcome that these leave out."""
        if len(listed) != self._num_outcomes - 1:
            return None
        return int(count_rows([dict.fromkeys(listed, 1)], [self._layout], str).argmin())

    def _with_remainders(
        self, batch: Sequence[Row], outcomes: Outcomes, repeats: Array
    ) -> Outcomes | None:
        """Give what probabilities leave of 1 to the one outcome that they leave out, if they do."""
        if any(row.unit == "rate" or row.clbits for row in batch):
            return None
        shortfalls = 1 - outcomes.totals / repeats
        partial = {
            place: row.value
            for place, row in enumerate(batch)
            if isinstance(row.value, Mapping) and len(row.value) < self._num_outcomes
        }
        of_full = np.delete(shortfalls, list(partial))
        if of_full.size and np.mean(np.abs(of_full) <= self._tolerance) <= 0.5:
            return None
        everywhere, unlisted = self._unlisted_outcome(_listed(batch)), {}
        for place in [place for place in partial if shortfalls[place] > 1e-12]:
            number = self._unlisted_outcome(partial[place]) if everywhere is None else everywhere
            if number is not None:
                unlisted[place] = number
        places = list(unlisted)
        # Beside full rows, an outcome left out is a zero unless rounding cannot explain the gap.
        if not places or (of_full.size and shortfalls[places].max() <= self._tolerance):
            return None
        return outcomes.with_entries(
            places, list(unlisted.values()), (shortfalls * repeats)[places]
        )


def _listed(batch: Sequence[Row]) -> dict:
    """The outcomes that any record names; none if one lists them all in an array."""
    mappings = [row.value for row in batch if isinstance(row.value, Mapping)]
    if len(mappings) < len(batch):
        return {}
    return dict.fromkeys(key for mapping in mappings for key in mapping)
