"""A fitted state or channel, and the questions one can ask of it."""

from __future__ import annotations

import os
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import Executor
from functools import cached_property
from math import prod
from numbers import Integral
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike
from qiskit.quantum_info import Choi, DensityMatrix
from uncertainties import UFloat

from .._core.linalg.blas import Array
from .._data.selection import Selection
from .._estimators.estimate import Estimate
from .._figures.error_terms import error_terms
from .._figures.merit import checked_extras
from .._figures.targets import Target, read_observable, read_target
from .._io.aliases import ObservableLike, TargetLike
from .._io.writing import check_fit_path, write_fit
from .._reporting import concise_errors, html_table
from .._uncertainty.bootstrap import bootstrap_matrices, independent_seeds, warn_of_bias
from .._uncertainty.goodness import GoodnessOfFit
from .._uncertainty.uncertainty import Fitted, Uncertainty, measure
from .pickling import fit_state, fitted_from
from .plot_subject import Subject
from .summary import (
    describe_bias,
    describe_eigenvalues,
    describe_method,
    full_summary,
    merit_rows,
    qualifications,
    summarise,
    warn_of_doubtful_rows,
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure
    from pandas import DataFrame


class Fit:
    """The result of `fit`, `fit_expectations` or `Accumulator.fit`.

    Error bars are one standard error of shot noise, that of a `Readout` and a reference included. A
    method that the data cannot support raises ``ValueError`` and says why.

    Example:
        >>> fit = mlf.fit({"X": [52, 48], "Y": [47, 53], "Z": [97, 3]})
        >>> fit.method, fit.converged
        ('sgs', True)
        >>> print(fit.state.probabilities().round(2), fit.stderr[0, 0].real.round(3))
        [0.97 0.03] 0.017
    """

    __module__ = "qiskit_mlfast"

    def __init__(self, fitted: Fitted) -> None:
        self._fitted = fitted

    @property
    def _estimate(self) -> Estimate:
        return self._fitted.estimate

    @property
    def _uncertainty(self) -> Uncertainty:
        return self._fitted.uncertainty

    # The stacked fits of `fit_many` know these three without building their `_fitted`.

    @property
    def _selection(self) -> Selection | None:
        return self._fitted.selection

    @property
    def _input_dims(self) -> tuple[int, ...]:
        return self._fitted.likelihood.input_dims

    @property
    def _output_dims(self) -> tuple[int, ...]:
        return self._fitted.likelihood.output_dims

    @property
    def _input_dim(self) -> int:
        return prod(self._input_dims)

    @property
    def _dim(self) -> int:
        return prod(self._input_dims + self._output_dims)

    def _wrap(self, matrix: Array) -> DensityMatrix | Choi:
        if self._input_dims:
            return Choi(matrix, self._input_dims, self._output_dims)
        return DensityMatrix(matrix, self._output_dims)

    @property
    def state(self) -> DensityMatrix | Choi:
        """A copy of the estimate. It is physical unless the method is ``"linear"``."""
        return self._wrap(self._estimate.blocks[0].copy())

    @property
    def linear(self) -> Array:
        r"""The linear estimate :math:`\mu`, not projected. Read-only; unmeasured terms are 0."""
        self._estimate.linear.flags.writeable = False
        return self._estimate.linear[0]

    @property
    def factor(self) -> Array | None:
        """After ``rank=``, the ``(d, rank)`` array F with `state` = F F^dagger + a multiple of I.

        Its columns are orthogonal, the heaviest first. Other fits have None.
        """
        return None if (factor := self._estimate.factor) is None else factor.copy()

    @property
    def rank(self) -> int | None:
        """The rank that was asked for or chosen; None without ``rank=``."""
        return self._estimate.rank

    @property
    def method(self) -> str:
        """The method that was used, never ``"auto"``."""
        return self._estimate.method

    @property
    def gap(self) -> float:
        """A proven bound on the log-likelihood still to gain; 0 for the direct methods.

        After ``rank=`` it counts states of every rank, and is seldom small. After
        ``certify=False`` it is loose.
        """
        return self._estimate.gap

    @property
    def converged(self) -> bool:
        """Whether `gap` is under 1, or after ``certify=False`` whether the estimate has settled."""
        return self._estimate.converged

    def _target(self, target: object) -> Target:
        if isinstance(target, Fit):
            raise ValueError(
                "a fit has noise of its own, which no error bar here would include; compare two "
                "with compare or fit.fidelity(other), or pass other.state to take it as exact"
            )
        return read_target(target, self._dim, self._input_dim)

    def fidelity(self, target: TargetLike | Fit) -> float:
        """The state or process fidelity of `state`, as ``qiskit.quantum_info`` defines it.

        Projection pulls this low for nearly pure states; see `unbiased_fidelity`.

        Args:
            target: A Qiskit state, operator or channel, an array, a label such as ``"0+"`` or
                ``"HX"``, a name such as ``"ghz"`` or ``"cz"``, or a circuit. A circuit's final
                measurements, or else its layout, give the qubits' order. This method alone also
                takes another `Fit`.

        Example:
            >>> fit = mlf.fit({"X": [52, 48], "Y": [47, 53], "Z": [97, 3]})
            >>> round(fit.fidelity("0"), 3)
            0.97
        """
        if isinstance(target, Fit):
            if bool(target._input_dims) != bool(self._input_dims):
                raise ValueError("one fit is of a state and the other of a process")
            if any(f.method == "linear" and f._estimate.values[0][-1] < 0 for f in (self, target)):
                raise ValueError("a linear fit here is not physical; make it with another method")
            target = target.state
        return self._target(target).estimate_fidelity(self._estimate)

    def unbiased_fidelity(self, target: TargetLike) -> UFloat:
        r""":math:`\langle\psi|\mu|\psi\rangle` with its error bar. Noise may take it above 1.

        Args:
            target: A pure state or a unitary, in any form that `fidelity` takes.

        Example:
            >>> fit = mlf.fit({"X": [52, 48], "Y": [47, 53], "Z": [97, 3]})
            >>> print(fit.unbiased_fidelity([1, 0]))
            0.970+/-0.022
        """
        observable = self._target(target).fidelity_observable()
        return measure(observable, self.linear, self._uncertainty, (0, 1))

    def expectation(self, observable: ObservableLike) -> UFloat:
        r""":math:`\mathrm{Tr}(O \mu)` with its error bar.

        For a process, :math:`\mu` is scaled to trace 1 and the input qubits are on the left.
        A Choi matrix transposes its input, so each Y there flips the sign of the transfer matrix's
        entry: the identity gate gives +1 for ``"XX"`` and -1 for ``"YY"``.

        Args:
            observable: A Pauli label, ``SparsePauliOp``, ``Operator`` or ``(d, d)`` array.

        Example:
            >>> fit = mlf.fit({"X": [52, 48], "Y": [47, 53], "Z": [97, 3]})
            >>> print(fit.expectation("Y"))
            -0.06+/-0.10
        """
        matrix = read_observable(observable, self._dim) / self._input_dim
        bounds = (-1, 1) if isinstance(observable, str) else None
        return measure(matrix, self.linear, self._uncertainty, bounds)

    @property
    def stderr(self) -> Array:
        """The standard errors of `linear`: of the real parts, plus 1j times the imaginary's."""
        return self._stderr.copy()

    @cached_property
    def _stderr(self) -> Array:
        real, imaginary = self._uncertainty.entry_variances()
        real = self._uncertainty.with_block_scatter(real, np.real)
        imaginary = self._uncertainty.with_block_scatter(imaginary, np.imag)
        return np.sqrt(np.maximum(real, 0.0)) + 1j * np.sqrt(np.maximum(imaginary, 0.0))

    def goodness_of_fit(self) -> GoodnessOfFit:
        """Test whether any one state or channel explains the data, whatever the method.

        Returns:
            A named tuple. A ``pvalue`` under 0.01 points to drift, crosstalk or wrong labels; the
            test errs towards large values. ``statistic`` is the deviance of the best fit.
            The attribute ``misfit`` says how far that fit's outcome distributions are from the
            observed ones: about 0.01 at most on a sound device.

        Example:
            >>> fit = mlf.fit({"X": [52, 48], "Y": [47, 53], "Z": [97, 3]})
            >>> fit.goodness_of_fit().pvalue > 0.01
            True
        """
        return self._uncertainty.fit_test()

    def bootstrap(
        self,
        statistic: Callable[[DensityMatrix | Choi], ArrayLike],
        samples: int = 200,
        seed: int | np.random.Generator | None = None,
        executor: Executor | None = None,
    ) -> Array:
        """Resample the data, fit it the same way, and collect ``statistic(state)``.

        This shows a statistic's spread, and warns if its bias is larger. A `Readout` with shots
        is resampled too, and so are rounds that drifted.

        Args:
            statistic: A function of a ``DensityMatrix`` or ``Choi``. It runs in this process.
            samples: How many times to resample.
            seed: The same seed gives the same numbers, with or without an executor.
            executor: Where to run the fits.

        Returns:
            An array of shape ``(samples, ...)``.

        Example:
            >>> fit = mlf.fit({"X": [52, 48], "Y": [47, 53], "Z": [97, 3]})
            >>> purities = fit.bootstrap(lambda state: state.purity().real, seed=0)
            >>> print(purities.shape, purities.std().round(2))
            (200,) 0.03
        """
        if not callable(statistic):
            raise ValueError(f"statistic must be a function of the state, not {statistic!r}")
        if not isinstance(samples, Integral) or samples < 1:
            raise ValueError(f"samples must be a positive integer, not {samples!r}")
        matrices = bootstrap_matrices(self._fitted, independent_seeds(seed, samples), executor)
        values = np.array([statistic(self._wrap(matrix)) for matrix in matrices])
        warn_of_bias(self._fitted, values, lambda matrix: statistic(self._wrap(matrix)))
        return values

    @concise_errors()
    def report(
        self,
        target: TargetLike | None = None,
        confidence: float = 0.95,
        *,
        observables: Sequence[str] | None = None,
        up_to_z: bool = False,
        axis_error: float = 0.0,
    ) -> DataFrame:
        """The numbers to quote, with the columns ``value``, ``low`` and ``high``.

        A state has ``fidelity``, ``purity``, and for two qubits ``negativity`` (0.5 for a Bell
        state) and ``concurrence``. A channel has ``process_fidelity``, ``average_gate_fidelity``
        and ``unitarity``. They come from `linear`, so they are the same for every method, and
        noise may take a fidelity or purity above 1. If the data cannot support a value or its
        interval, that is NaN, and a further column ``note`` says why. Post-selected data
        adds ``kept``, the share of the usable shots that met the conditions. A mixed target,
        or one that is not unitary, adds ``squared_distance`` and ``overlap``, as in `compare`. A
        process that was fitted with its losses adds ``process_fidelity_with_loss``.

        Args:
            target: As for `fidelity`. Without one the fidelities are absent.
            confidence: The chance that an interval holds the truth.
            observables: Pauli labels, each of which gets a row with its `expectation`.
            up_to_z: Whether to add ``fidelity_up_to_z``, the best fidelity with the target followed
                by a Z rotation on each qubit.
            axis_error: The root-mean-square angle, in radians, by which an axis of measurement or
                preparation may be off on the Bloch sphere. It widens the intervals.

        Example:
            >>> fit = mlf.fit({"X": [52, 48], "Y": [47, 53], "Z": [97, 3]})
            >>> print(fit.report("0").round(3))
                      value    low  high
            figure
            fidelity  0.970  0.927   1.0
            purity    0.934  0.861   1.0
        """
        extras = checked_extras(observables, up_to_z, axis_error)
        rows = merit_rows(self._fitted, checked_target(self, target), confidence, extras)
        warn_of_doubtful_rows(rows)
        return report_table(rows)

    def error_terms(self, target: TargetLike) -> DataFrame:
        r"""What is wrong with a gate, largest first, with the columns ``value`` and ``stderr``.

        The index is ``(kind, pauli)``. After the target, the gate turns by
        :math:`\exp(-i \sum_P h_P P)`, which gives the ``"hamiltonian"`` terms, and then suffers
        each Pauli with the probability of its ``"stochastic"`` term. Without shots there are no
        error bars: ``stderr`` is NaN. With a reference, the column ``systematic`` is how far a term
        moves if all of the reference's error is put in the preparation, or all in the readout.

        Args:
            target: The intended unitary, in any form that `fidelity` takes.

        Example:
            >>> rows = {"0": [50, 50, 99], "1": [50, 50, 1], "+": [99, 55, 50], "r": [45, 99, 50]}
            >>> counts = {(p, m): [n, 100 - n] for p in rows for m, n in zip("XYZ", rows[p])}
            >>> print(mlf.fit(counts).error_terms("I").head(1).round(2))
                               value  stderr
            kind        pauli
            hamiltonian Z       0.05    0.04
        """
        from pandas import DataFrame  # slow to load

        terms = error_terms(self.linear, self._uncertainty, self._target(target))
        table = DataFrame(terms).set_index(["kind", "pauli"])
        return table if self._fitted.likelihood.reference else table.drop(columns="systematic")

    def plot(
        self, target: TargetLike | None = None, kind: str = "summary", ax: Axes | None = None
    ) -> Figure:
        """Draw the fit, and return the figure. With a target, the title has the unbiased fidelity.

        Args:
            target: What to compare with, in any form that `fidelity` takes.
            kind: ``"summary"`` has several panels. The others are ``"matrix"``, ``"city"`` (3-D
                columns), ``"paulis"``, ``"eigenvalues"``, ``"bloch"``, and for a channel ``"ptm"``
                (its transfer matrix), ``"chi"`` (its process matrix) and ``"errors"``
                (`error_terms`).
            ax: Where to draw. By default, in a new figure that pyplot does not manage.

        Example:
            >>> fit = mlf.fit({"X": [52, 48], "Y": [47, 53], "Z": [97, 3]})
            >>> fit.plot("0", "bloch").savefig("qubit.png")
        """
        from .plotting import plot  # Matplotlib is slow to load

        return plot(Subject(self._fitted, checked_target(self, target)), kind, ax)

    def __getstate__(self) -> dict[str, Any]:
        return fit_state(self._fitted)

    def __setstate__(self, state: dict[str, Any]) -> None:
        self._fitted = fitted_from(state)

    def save(
        self,
        path: str | os.PathLike[str],
        target: TargetLike | None = None,
        confidence: float = 0.95,
        *,
        axis_error: float = 0.0,
    ) -> None:
        """Write what the command's ``--output`` writes, whole or not at all.

        A ``.json`` file has the report and the fit test, and the matrix under the keys ``real`` and
        ``imag``. A ``.npy`` file has the matrix alone. To fit again later, save the data too.

        Args:
            path: It must end in ``.json`` or ``.npy``. An existing ``.json`` file is replaced only
                if it holds a fit, since it might be the only copy of the counts. Nor is a
                calibration's ``.npy`` file replaced once it has been read.
            target: As for `report`, for the fidelities in a ``.json`` file.
            confidence: As for `report`.
            axis_error: As for `report`.

        Example:
            >>> mlf.fit({"X": [52, 48], "Y": [47, 53], "Z": [97, 3]}).save("fit.json", "0")
        """
        check_fit_path(path)
        summary = {}
        if os.fspath(path).lower().endswith(".json"):
            extras = checked_extras(None, False, axis_error)
            summary = full_summary(self._fitted, checked_target(self, target), confidence, extras)
        write_fit(path, self._fitted.estimate.blocks[0], summary)

    def _repr_html_(self) -> str:
        summary = summarise(self._fitted)
        rows = {
            "fitted": summary["size"],
            "method": describe_method(summary),
            **qualifications(self._fitted).in_a_table(),
            "convention": summary["convention"],
            "leading eigenvalues": describe_eigenvalues(summary),
            "purity of the estimate": f"{summary['purity']:.4f}",
            "bias": describe_bias(summary),
        }
        return html_table("Fit", [row for row in rows.items() if row[1]])

    def __repr__(self) -> str:
        summary = summarise(self._fitted)
        status = describe_method(summary).removeprefix(self.method)
        status = status.replace("not converged", f"not converged, gap {self.gap:.3g}")
        parts = [
            f"{summary['size']} by {self.method!r}{status}",
            *qualifications(self._fitted).in_a_line(),
            f"purity {summary['purity']:.4f}",
            f"leading eigenvalues {describe_eigenvalues(summary)}",
            summary["convention"],
            describe_bias(summary),
        ]
        return f"<Fit: {', '.join(filter(None, parts))}>"


def checked_target(fit: Fit, target: object) -> Target | None:
    """A user's target, if there is one, checked against the fit's size."""
    return None if target is None else fit._target(target)


def dims_of(fit: Fit) -> tuple[tuple[int, ...], tuple[int, ...]]:
    """The dimensions of a fit's inputs and of its outputs, qubit 0 first."""
    return fit._input_dims, fit._output_dims


def fitted_of(fit: Fit) -> Fitted:
    return fit._fitted


def report_table(rows: Mapping[Any, Any], names: Sequence[str] = ("figure",)) -> DataFrame:
    """Named tuples as a table, which has their last field, ``note``, only if some row needs it.

    With several `names` for the index, each key of `rows` is a tuple of that many.
    """
    from pandas import DataFrame, Index, MultiIndex  # slow to load

    index = Index(list(rows), name=names[0], tupleize_cols=False)
    if len(names) > 1:
        levels = [Index(level, tupleize_cols=False) for level in zip(*rows, strict=True)]
        index = MultiIndex.from_arrays(levels, names=names)
    values = list(rows.values())
    table = DataFrame([row[:-1] for row in values], index, values[0]._fields[:-1])
    if any(row.note for row in values):
        table["note"] = [row.note for row in values]
    return table
