"""`Fits`: many fits by their keys."""

from __future__ import annotations

import re
from collections.abc import ItemsView, Iterator, Mapping, Sequence, ValuesView
from typing import TYPE_CHECKING, Any

from .._data.native import require_version
from .._figures.intervals import Interval, normal_quantile
from .._figures.merit import Extras, checked_extras
from .._figures.targets import Target
from .._io.aliases import TargetLike
from .._reporting import concise_errors, first_rows, html_table, name_some, progress
from .marginals import stacked_reports
from .result import Fit, dims_of, report_table
from .summary import (
    describe_bias,
    describe_method,
    merit_rows,
    qualifications,
    selection_rows,
    summarise,
    warn_of_doubtful_rows,
    with_selection,
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure
    from pandas import DataFrame

_PICKLE_VERSION = 3


class Fits(Mapping):
    """The result of `fit_many`: a `Fit` for each group of qubits, or each value of a sweep.

    Example:
        >>> counts = {a + b: [25, 25, 25, 25] for a in "XYZ" for b in "XYZ"}
        >>> fits = mlf.fit_many(counts, groups=[(0,), (1,)])
        >>> fits
        <Fits: 2, for (0,), (1,)>
        >>> print(fits.report().value.round(2).tolist())
        [0.49, 0.49]
    """

    __module__ = "qiskit_mlfast"

    def __init__(
        self,
        fits: dict[Any, Fit],
        by: str | tuple[str, ...] | None,
        grouped: bool,
        qubits: tuple[int, ...] | None,
    ) -> None:
        self._fits, self._by, self._grouped, self._qubits = fits, by, grouped, qubits

    def __getitem__(self, key: Any) -> Fit:
        return self._fits[key]

    def __iter__(self) -> Iterator[Any]:
        return iter(self._fits)

    def __len__(self) -> int:
        return len(self._fits)

    def values(self) -> ValuesView[Fit]:
        """The fits, in the order of their keys."""
        return self._fits.values()

    def items(self) -> ItemsView[Any, Fit]:
        """Each key with its fit."""
        return self._fits.items()

    @concise_errors()
    def report(
        self,
        target: TargetLike | Mapping[Any, TargetLike] | None = None,
        confidence: float = 0.95,
        *,
        observables: Sequence[str] | None = None,
        up_to_z: bool = False,
        axis_error: float = 0.0,
    ) -> DataFrame:
        """Every `Fit.report` in one table, indexed by ``(key, figure)``.

        Args:
            target: One target for all, or a mapping from keys to targets.
            confidence: The chance that an interval holds the truth. For all N of them to hold
                together with 95%, pass ``1 - 0.05 / N``.
            observables: As for `Fit.report`.
            up_to_z: As for `Fit.report`.
            axis_error: As for `Fit.report`.
        """
        extras = checked_extras(observables, up_to_z, axis_error)
        return report_table(many_rows(self, target, confidence, extras), ("key", "figure"))

    @concise_errors()
    def error_terms(self, target: TargetLike | Mapping[Any, TargetLike]) -> DataFrame:
        """Every `Fit.error_terms` in one table, indexed by ``(key, kind, pauli)``.

        The terms are in the same order for each key, with the one that is ever largest first. The
        course of one is ``table.xs(("hamiltonian", "ZZ"), level=("kind", "pauli"))``.

        Args:
            target: As for `report`.
        """
        from pandas import Index, MultiIndex, concat  # slow to load

        targets = checked_targets(self, target)
        tables = {key: self[key].error_terms(each) for key, each in targets.items() if each}
        if not tables:
            raise ValueError("error terms need the target that the gate should be; pass one")
        sizes = concat(tables.values()).value.abs().groupby(level=[0, 1]).max()
        order = sizes.sort_values(ascending=False, kind="stable").index
        table = concat([each.loc[order[order.isin(each.index)]] for each in tables.values()])
        keys = Index([key for key in tables for _ in tables[key].index], tupleize_cols=False)
        levels = [keys, *map(table.index.get_level_values, (0, 1))]
        return table.set_axis(MultiIndex.from_arrays(levels, names=["key", "kind", "pauli"]))

    def plot(
        self,
        figure: str | tuple[str, str] = "negativity",
        target: TargetLike | Mapping[Any, TargetLike] | None = None,
        confidence: float = 0.95,
        ax: Axes | None = None,
    ) -> Figure:
        """Draw one row of `report` with its intervals, and return the Matplotlib figure.

        A sweep is drawn against its value, or over two values as a heat map. A device's edges are
        drawn as their graph, and other pairs as a map of qubit against qubit.
        Qubits have the device's numbers if the data knows them.

        Args:
            figure: Such as ``"negativity"``, ``"purity"``, a Pauli label, or with a target
                ``"fidelity"``, or one of the `error_terms`, such as ``"hamiltonian ZZ"``.
            target: As for `report`.
            confidence: As for `report`.
            ax: Where to draw. By default, in a new figure that pyplot does not manage.
        """
        from .plotting import plot_overview  # Matplotlib is slow to load

        figure = " ".join(map(str, figure)) if isinstance(figure, tuple) else str(figure)
        if term := re.fullmatch("(hamiltonian|stochastic)[ _:]([IXYZ]+)", figure):
            rows, figure = _term_rows(self, target, confidence), " ".join(term.groups())
        else:
            is_pauli = re.fullmatch("[IXYZ]+", figure)
            extras = Extras((figure,) if is_pauli else (), figure == "fidelity_up_to_z")
            rows = many_rows(self, target, confidence, extras)
        chosen = {key: row for (key, name), row in rows.items() if name == figure}
        if not chosen:
            names = sorted({name for _, name in rows})
            raise ValueError(
                f"figure must be one of {names} or a Pauli label, not {figure!r}; "
                "a fidelity needs target=, and so does an error term such as 'hamiltonian ZZ'"
            )
        drawn = plot_overview(chosen, figure, confidence, self._by, self._grouped, self._qubits, ax)
        if any(fit._selection for fit in self.values()):
            axes = ax or drawn.axes[0]
            title = axes.get_title().removesuffix("post-selected").removesuffix(", ")
            axes.title.set_text(", ".join(filter(None, [title, "post-selected"])))
        return drawn

    def __getstate__(self) -> dict[str, Any]:
        arguments = self._fits, self._by, self._grouped, self._qubits
        return {"version": _PICKLE_VERSION, "arguments": arguments}

    def __setstate__(self, state: dict[str, Any]) -> None:
        require_version(state["version"], _PICKLE_VERSION, "Fits")
        Fits.__init__(self, *state["arguments"])

    def _repr_html_(self) -> str:
        def row(key: Any, fit: Fit) -> list[Any]:
            summary = summarise(fit._fitted)
            method, purity = describe_method(summary), f"{summary['purity']:.4f}"
            remarks = ", ".join(filter(None, [_remarks(fit), describe_bias(summary)]))
            return [key, summary["size"], method, purity, remarks]

        header = ["key", "fitted", "method", "purity of the estimate", "remarks"]
        rows = first_rows((row(*item) for item in self.items()), len(self))
        return html_table("Fits" + (f" by {self._by!r}" if self._by else ""), rows, header)

    def __repr__(self) -> str:
        by = f" by {self._by!r}" if self._by is not None else ""
        first = next(iter(self.values()), None)
        remarks = _remarks(first) if first else ""
        remarks = f"; the first: {remarks}" if remarks else ""
        return f"<Fits: {len(self):,}{by}, for {name_some(map(repr, self), len(self))}{remarks}>"


def _remarks(fit: Fit) -> str:
    return ", ".join(qualifications(fit._fitted)._replace(qubits=None).in_a_line())


def _term_rows(fits: Fits, target: Any, confidence: float) -> dict[tuple[Any, str], Interval]:
    """The error terms with their intervals, as the rows of a report."""
    table, bars = fits.error_terms(target), normal_quantile(confidence)
    return {
        (key, f"{kind} {pauli}"): Interval(value, value - bars * error, value + bars * error)
        for (key, kind, pauli), value, error in zip(
            table.index, table.value, table.stderr, strict=True
        )
    }


def many_rows(
    fits: Fits, target: object, confidence: float, extras: Extras
) -> dict[tuple[Any, str], Interval]:
    """The rows of `Fits.report`, without pandas."""
    targets = checked_targets(fits, target)
    reports = {} if extras.up_to_z else stacked_reports(fits, targets, confidence, extras)
    added: dict[int, tuple[Interval, str]] = {}  # the groups of one source share their selection
    for key, rows_of_key in reports.items():
        if selection := fits[key]._selection:
            if id(selection) not in added:
                added[id(selection)] = selection_rows(selection, confidence)
            reports[key] = with_selection(rows_of_key, added[id(selection)])
    with progress("report", len(fits) - len(reports)) as advance:
        for key in [key for key in fits if key not in reports]:
            is_left_out = target is not None and targets[key] is None
            wanted = extras._replace(up_to_z=False) if is_left_out else extras
            reports[key] = merit_rows(fits[key]._fitted, targets[key], confidence, wanted)
            advance(1)
    rows = {(key, name): row for key in fits for name, row in reports[key].items()}
    warn_of_doubtful_rows(rows)
    return rows


def checked_targets(fits: Fits, given: object) -> dict[Any, Target | None]:
    """Each key's target. One that serves many fits of a size is read once."""
    if isinstance(given, Mapping) and (strange := [key for key in given if key not in fits]):
        raise ValueError(f"target has the key {strange[0]!r}, which is none of {fits!r}")
    targets: dict[Any, Target | None] = dict.fromkeys(fits)
    checked: dict[tuple, Target] = {}
    for key, fit in fits.items():
        target = given.get(key) if isinstance(given, Mapping) else given
        if target is not None:
            if (name := (id(target), dims_of(fit))) not in checked:
                checked[name] = fit._target(target)
            targets[key] = checked[name]
    return targets
