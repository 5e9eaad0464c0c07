"""Tell counts from probabilities and rates, and scale those to their shots."""

from collections.abc import Mapping, Sequence

import numpy as np

from ..._core.linalg.blas import Array
from ..._data.outcomes import Layout, count_rows
from ..._data.rows import Row
from ..._reporting import warn


class Scaler:
    """Works through a source's rows of numbers, a batch at a time."""

    def __init__(self, shots: float | None, known: bool | None, layout: Layout) -> None:
        self._shots, self._known, self._layout = shots, known, layout
        self._num_outcomes = max(2 ** min(layout.least_width, 62), layout.size)
        # How far probabilities rounded to two digits may sum from 1.
        self._tolerance = min(0.01 * self._num_outcomes**0.5, 0.05)
        self._any_unscaled = self._has_warned = False

    @property
    def shots_known(self) -> bool:
        """Whether the rows so far are now counts."""
        if self._shots is not None:
            return True
        return not self._any_unscaled if self._known is None else self._known

    def scale(self, batch: Sequence[Row], rows: Array) -> None:
        """Complete and check the rows of `batch`, and scale them in place."""
        repeats = np.array([record.repeats for record in batch])
        stated = np.array([record.shots or self._shots or 0 for record in batch]) * repeats
        are_counts = (rows == np.rint(rows)).all(axis=1) & [not record.unit for record in batch]
        self._any_unscaled |= bool((~are_counts & (stated == 0)).any())
        if not are_counts.all() and self._known is None:
            # Counts may stand beside probabilities that bring their shots.
            exempt = are_counts & (stated == 0) & stated[~are_counts].all()
            self._check(batch, rows, repeats, ~exempt & rows.any(axis=1))
        if not stated.any():
            return
        totals = rows.sum(axis=1)
        scaled = (stated > 0) & (totals > 0)
        clash = scaled & (totals != repeats) & (totals != stated)
        if are_counts.all() and clash.any() and self._known is not False:
            row = int(clash.argmax())
            raise ValueError(
                f"setting {batch[row].name} has whole counts that sum to {totals[row]:.0f}, but "
                f"shots is {stated[row]:.0f}; leave shots out, or give probabilities"
            )
        rows[scaled] *= (stated[scaled] / totals[scaled])[:, None]

    def _warn(self, message: str) -> None:
        if not self._has_warned:
            warn(message)
        self._has_warned = True

    def _check(self, batch: Sequence[Row], rows: Array, repeats: Array, doubted: Array) -> None:
        which = np.flatnonzero(doubted & [record.unit != "rate" for record in batch])
        small = (rows[which].max(axis=1) <= repeats[which] * (1 + self._tolerance)).all()
        completed = small and which.size and self._add_remainders(batch, rows, repeats)
        if not completed and len(batch) > 1 and len(listed := _listed(batch)) == 1:
            self._warn(
                f"only the outcome {next(iter(listed))!r} is listed, so it was taken as certain; "
                "add the other outcomes, or give probabilities from 0 to 1"
            )
        if not which.size:
            return
        sums = rows[which].sum(axis=1) / repeats[which]
        if small or np.mean(np.abs(sums - 1) <= self._tolerance) > 0.5:
            goal = 1.0
        elif all(batch[row].unit for row in which.tolist()):
            goal = float(np.median(sums))  # such as percentages without their sign
        else:
            return  # rates, whose sums are free
        worst = int(np.abs(sums / goal - 1).argmax())
        if abs(sums[worst] / goal - 1) > self._tolerance:
            self._warn(
                f"the probabilities of setting {batch[which[worst]].name} sum to "
                f"{sums[worst]:.3g}, not {goal:.3g}, and were rescaled; is an outcome missing or "
                "mistyped? If these are rates, head their column 'rate'"
            )

    def _unlisted_column(self, outcomes: Mapping) -> int | None:
        """Where the one outcome that `outcomes` leaves out would be counted."""
        if len(outcomes) != self._num_outcomes - 1:
            return None
        return int(count_rows([dict.fromkeys(outcomes, 1)], [self._layout], str).argmin())

    def _add_remainders(self, batch: Sequence[Row], rows: Array, repeats: Array) -> bool:
        """Give what probabilities leave of 1 to the one outcome that they leave out."""
        if any(record.unit == "rate" or record.clbits for record in batch):
            return False
        shortfalls = 1 - rows.sum(axis=1) / repeats
        full = np.array([len(record.value) >= self._num_outcomes for record in batch])
        if full.any() and np.mean(np.abs(shortfalls[full]) <= self._tolerance) <= 0.5:
            return False
        everywhere, columns = self._unlisted_column(_listed(batch)), {}
        for row in np.flatnonzero(~full & (shortfalls > 1e-12)).tolist():
            column = self._unlisted_column(batch[row].value) if everywhere is None else everywhere
            if column is not None:
                columns[row] = column
        # Beside full rows, an outcome left out is a zero unless rounding cannot explain the gap.
        if not columns or (full.any() and shortfalls[list(columns)].max() <= self._tolerance):
            return False
        for row, column in columns.items():
            rows[row, column] += shortfalls[row] * repeats[row]
        return True


def _listed(batch: Sequence[Row]) -> dict:
    """The outcomes that any record names; none if one lists them all in an array."""
    if not all(isinstance(record.value, Mapping) for record in batch):
        return {}
    return dict.fromkeys(key for record in batch for key in record.value)
