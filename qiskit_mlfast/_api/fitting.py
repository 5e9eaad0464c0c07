"""The one way from corrected measurements to their fit, which every entrance takes.

    source -> rows -> run -> corrected run -> likelihood -> estimate and uncertainty

`fit`, `fit_many`, `fit_expectations`, `Accumulator`, `FastFitter`, the analysis and the command
line differ only in how they come by a `CorrectedRun`, and in how they show what `fit_run` returns.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import partial

import numpy as np

from .. import __version__
from .._core.linalg.spectrum import Spectrum
from .._data.outcome_counts import OutcomeCounts
from .._data.run import CorrectedRun, Record
from .._estimators.estimate import Stopping
from .._estimators.estimators import check_options
from .._estimators.likelihood import Likelihood, UnsupportedError
from .._estimators.models import likelihood_of
from .._estimators.models.derived import AveragedLikelihood, ReferencedLikelihood
from .._estimators.rank import check_rank, estimate_rank
from .._figures.kept_share import warn_of_uneven_selection
from .._figures.targets import Target
from .._io.aliases import CalibrationLike, Conditions, Headings, Source, TokenMeaning
from .._io.corrections import read_corrected
from .._io.options import checked_options, is_given
from .._reporting import concise_errors, warn
from .._uncertainty.crosstalk import warn_of_crosstalk
from .._uncertainty.models import uncertainty_of
from .._uncertainty.uncertainty import Fitted
from .result import Fit

# Counts with more cells than this (a 10-qubit state has 60 million) are streamed, not kept.
STREAMING_CELLS = 2**24


@dataclass(frozen=True)
class FitOptions:
    """How to estimate, checked. The fields are the arguments of `fit`, but for the last."""

    method: str = "auto"
    trace_preserving: bool = True
    rank: int | str | None = None
    certify: bool = True
    num_fits: int = 1  # in the same call, among which one may fail a test by chance

    def __post_init__(self) -> None:
        check_options(self.method, trace_preserving=self.trace_preserving, certify=self.certify)
        check_rank(self.rank, self.method)

    def record(self, run: CorrectedRun) -> Record:
        """That of a fit of this run."""
        options = {
            "method": self.method,
            "trace_preserving": bool(self.trace_preserving),
            "readout": bool(run.calibrations),
            "reference": run.reference is not None,
            "rank": self.rank if isinstance(self.rank, str | None) else int(self.rank),
            "certify": bool(self.certify),
        }
        return run.record._replace(options=options | dict(run.record.options), version=__version__)


@concise_errors()
def fit(
    data_or_source: Source,
    method: str = "auto",
    trace_preserving: bool = True,
    readout: CalibrationLike | None = None,
    *,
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
) -> Fit:
    """Estimate the state or channel behind tomography counts.

    A complete source of 10 or more qubits (6 for a process) is streamed, as by an `Accumulator`.
    To keep its raw counts for every statistic, pass ``load(source)``.

    Args:
        data_or_source: A `TomographyData`, or any source that `load` takes. The arguments from
            ``qubits`` on are that function's.
        method: ``"sgs"`` for the paper's estimate, ``"linear"`` to leave it unprojected,
            ``"weighted"`` for the Gaussian likelihood with each expectation's own variance, or
            ``"mle"`` for the multinomial likelihood. ``"auto"`` is ``"sgs"`` on complete data, and
            otherwise ``"mle"`` with a warning. For projector counts it is ``"mle"``, their Poisson
            likelihood, and for expectation values as in `fit_expectations`.
        trace_preserving: Whether a channel is held to be trace preserving, or only positive. From
            projector counts or post-selected shots the latter keeps a process's relative loss.
        readout: The calibration to undo. ``True`` is the one recorded with the data, and ``False``
            is none, without the warning that a recorded one goes unused. A `Readout` or the path
            of its file brings its shot noise into the error bars. Plain matrices, as `Readout`
            takes them, and qiskit-experiments' mitigators are taken as exact. Beside ``qubits`` it
            lists the source's qubits, as it does for `load`.
        reference: The same process experiment without its gate, as any source, to take the errors
            of preparation and readout out of the gate. ``True`` and ``False`` work as above. A
            recorded calibration is undone first, unless ``readout`` says otherwise.
        rank: Fit a state of this rank over white noise by ``"mle"``, or with ``"auto"`` choose the
            rank from the data. That needs few settings and no matrix of the state's size. It is a
            local search, and overstates the fidelity if the noise is not white.
        certify: Whether a likelihood fit goes on until it has proven that `Fit.gap` is under 1.
            ``False`` stops once the estimate has settled, which for 7 qubits or more takes
            about half the time. The gap is then a true bound, but a loose one.

    Raises:
        ValueError: The input is bad or too wide for a matrix, or the method needs settings that
            are missing.

    Example:
        >>> counts = {"X": {"0": 52, "1": 48}, "Y": {"0": 47, "1": 53}, "Z": {"0": 97, "1": 3}}
        >>> print(mlf.fit(counts).unbiased_fidelity("0"))
        0.970+/-0.022
        >>> print(mlf.fit(counts, readout=[[[0.98, 0.05], [0.02, 0.95]]]).unbiased_fidelity("0"))
        0.989+/-0.024
    """
    options = FitOptions(method, trace_preserving, rank, certify)
    reading = checked_options(
        qubits, shots, label_order, bit_order, child, columns, labels, sheet, intensity, select
    )
    needs_counts = method == "mle" or rank is not None or is_given(reference)
    most_kept_cells = np.inf if needs_counts else STREAMING_CELLS
    run = read_corrected(data_or_source, reading, readout, reference, most_kept_cells)
    return Fit(fit_run(run, options))


def fit_run(run: CorrectedRun, options: FitOptions) -> Fitted:
    """Estimate a run's state or channel, and warn of what the user must know."""
    likelihood = likelihood_of_run(run, options.trace_preserving)
    warn_of_uneven_selection(run.selection, options.trace_preserving, options.num_fits)
    if options.rank is None:
        method = likelihood.choose_method(options.method)
        estimate = likelihood.estimate(method, Stopping(certify=options.certify))
    else:
        estimate = estimate_rank(likelihood, options.rank, options.certify)
    estimate.warn_unless_converged()
    fitted = Fitted(
        estimate, likelihood, uncertainty_of(likelihood), run.selection, options.record(run)
    )
    _warn_of_misfit(fitted, options.num_fits)
    warn_of_crosstalk(likelihood.calibrations, partial(_usual_error, fitted), options.num_fits)
    return fitted


def likelihood_of_run(run: CorrectedRun, trace_preserving: bool) -> Likelihood:
    """The dense measurements, as seen through the run's calibration and then its reference."""
    if run.reference is None:
        return likelihood_of(run.through_readout(), trace_preserving)
    references = dict.fromkeys(filter(None, (part.reference for part in run.parts)))
    if len(references) < 2:
        reference = next(iter(references), run.reference).through_readout()
        return likelihood_of(run.through_readout(), trace_preserving, reference)
    runs = {
        each: likelihood_of(each.through_readout(), trace_preserving)
        for each in (*run.parts, *references)
    }
    if any(each.missing for each in runs.values()):
        return _with_pooled_references(run, trace_preserving)
    gates = [
        ReferencedLikelihood(runs[part], runs[part.reference or run.reference])
        for part in run.parts
    ]
    shots = [gate.extent.shots or 0 for gate in gates]
    return AveragedLikelihood(gates, shots if all(shots) else [1] * len(gates))


def _with_pooled_references(run: CorrectedRun, trace_preserving: bool) -> Likelihood:
    """A reference mixes all of a gate's terms, so sources that lack some must share one."""
    assert run.reference is not None
    pooled = run.reference.through_readout()
    likelihood = likelihood_of(run.through_readout(), trace_preserving, pooled)
    if uncertainty_of(likelihood_of(pooled, trace_preserving)).disagreement:
        raise ValueError(
            "the sources' references differ, and a source that lacks settings cannot be corrected "
            "by its own; give each source a calibration and pass readout=True with reference=False"
        )
    if isinstance(pooled, OutcomeCounts) and not pooled.block_names:
        warn(
            "the sources' references were joined, since each lacks settings, which biases the gate "
            "if their errors differ; run each source with all the settings, or use readout= alone"
        )
    return likelihood


def _usual_error(fitted: Fitted) -> float:
    """That of the fidelity with the nearest pure target; 0 if it is not known."""
    estimate, likelihood, uncertainty, *_ = fitted
    if not estimate.rank:
        with suppress(UnsupportedError):
            nearest = Target(Spectrum(estimate.linear[0]).leading_vectors(1), likelihood.input_dim)
            return uncertainty.variance(nearest.fidelity_observable()) ** 0.5
    return 0.0


def _warn_of_misfit(fitted: Fitted, num_fits: int) -> None:
    estimate, likelihood, uncertainty, *_ = fitted
    if (misfit := uncertainty.gross_misfit(estimate)) is None or uncertainty.disagreement:
        if widening := uncertainty.widening:
            widening.warn(num_fits)
        if misfit is None:
            return
    if estimate.rank:
        warn(
            f"no state of rank {estimate.rank} was found that explains this data: the "
            f"misfit is about {misfit:.2g}, so the estimate means little; raise the rank, or check "
            "the labels"
        )
    else:
        subject = "channel" if likelihood.input_dim > 1 else "state"
        warn(
            f"no {subject} explains this data: the misfit "
            f"is about {misfit:.2g} or more, far beyond its noise, so the estimate and its error "
            f"bars mean little; check {uncertainty.misfit_causes}"
        )
