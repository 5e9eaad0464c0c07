"""The one way from a run to its fit, which every entrance takes.

    source -> rows -> run -> corrected measurements -> likelihood -> estimate

`fit`, `fit_many`, `fit_expectations`, `Accumulator`, `FastFitter`, the analysis and the command
line differ only in how they come by a `Run`, and in how they show what `fit_run` returns.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from .._data.readout.calibration import check_calibration
from .._data.run import NO_REFERENCE, Run
from .._estimators.estimators import check_options
from .._estimators.likelihood import Likelihood
from .._estimators.models import likelihood_of
from .._estimators.rank import check_rank, estimate_rank
from .._figures.kept_share import warn_of_uneven_selection
from .._io.aliases import CalibrationLike, Source
from .._io.calibrations import choose_calibration
from .._io.loading import read_reference, read_run
from .._io.options import Options, is_given
from .._io.sources import read_rows
from .._io.tomography_data import TomographyData, run_of
from .._reporting import concise_errors, warn
from .._uncertainty.models import uncertainty_of
from .._uncertainty.uncertainty import Fitted
from .result import Fit

# Counts with more cells than this (a 10-qubit state has 60 million) are streamed, not kept.
STREAMING_CELLS = 2**24


@dataclass(frozen=True)
class FitOptions:
    """How to estimate, checked. The fields are the arguments of `fit`."""

    method: str = "auto"
    trace_preserving: bool = True
    rank: int | str | None = None

    def __post_init__(self) -> None:
        check_options(self.method, self.trace_preserving)
        check_rank(self.rank, self.method)


@concise_errors()
def fit(
    data_or_source: Source,
    method: str = "auto",
    trace_preserving: bool = True,
    readout: CalibrationLike | None = None,
    *,
    reference: Source | bool | None = None,
    rank: int | str | None = None,
) -> Fit:
    """Estimate the state or channel behind tomography counts.

    A complete source of 10 or more qubits (6 for a process) is streamed, as by an `Accumulator`.
    To keep its raw counts for every statistic, pass ``load(source)``.

    Args:
        data_or_source: A `TomographyData`, or any source that `load` takes.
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
            takes them, and qiskit-experiments' mitigators are taken as exact.
        reference: The same process experiment without its gate, as any source, to take the errors
            of preparation and readout out of the gate. ``True`` and ``False`` work as above. A
            recorded calibration is undone first, unless ``readout`` says otherwise.
        rank: Fit a state of this rank over white noise by ``"mle"``, or with ``"auto"`` choose the
            rank from the data. That needs few settings and no matrix of the state's size. It is a
            local search, and overstates the fidelity if the noise is not white.

    Raises:
        ValueError: The input is bad, or the method needs settings that are missing.

    Example:
        >>> counts = {"X": {"0": 52, "1": 48}, "Y": {"0": 47, "1": 53}, "Z": {"0": 97, "1": 3}}
        >>> print(mlf.fit(counts).unbiased_fidelity("0"))
        0.970+/-0.022
        >>> print(mlf.fit(counts, readout=[[[0.98, 0.05], [0.02, 0.95]]]).unbiased_fidelity("0"))
        0.989+/-0.024
    """
    options = FitOptions(method, trace_preserving, rank)
    if isinstance(data_or_source, TomographyData):
        return Fit(fit_run(run_of(data_or_source), options, readout, reference))
    needs_counts = method == "mle" or rank is not None or is_given(reference)
    reading = Options(most_kept_cells=np.inf if needs_counts else STREAMING_CELLS)
    recorded = None if reference is None or reference is True else False
    run = read_run(read_rows(data_or_source, reading), reading, None, recorded)
    return Fit(fit_run(run, options, readout, reference))


def fit_run(run: Run, options: FitOptions, readout: Any = None, reference: Any = None) -> Fitted:
    """Correct a run, estimate its state or channel, and warn of what the user must know."""
    likelihood = corrected_likelihood(run, options.trace_preserving, readout, reference)
    warn_of_uneven_selection(run.selection, options.trace_preserving)
    if options.rank is None:
        estimate = likelihood.estimate(likelihood.choose_method(options.method))
    else:
        estimate = estimate_rank(likelihood, options.rank)
    estimate.warn_unless_converged()
    fitted = Fitted(estimate, likelihood, uncertainty_of(likelihood), run.selection)
    _warn_of_misfit(fitted)
    return fitted


def corrected_likelihood(
    run: Run, trace_preserving: bool, readout: Any, reference: Any
) -> Likelihood:
    """The likelihood of a run, with the readout and the reference that `fit` was asked for."""
    idle = _chosen_reference(reference, run)
    if idle and readout is None:
        # Left to the reference, half of the readout's error would be blamed on the preparation.
        readout = run.recorded.calibration is not None
    width = len(run.measurements.output_dims)
    if calibration := choose_calibration(readout, width, run.origin, run.recorded):
        check_calibration(calibration)
    measurements = run.corrected(calibration)
    return likelihood_of(
        measurements, trace_preserving, idle.corrected(calibration) if idle else None
    )


def _chosen_reference(given: Any, run: Run) -> Run | None:
    if given is None and run.reference:
        warn(
            "the data includes a reference run, which was not applied; pass reference=True "
            "(--reference recorded) to apply it, or reference=False (--reference none) not to"
        )
    if not is_given(given):
        return None
    if given is not True:
        return read_reference(given, Options(), run.origin).as_reference_of(run)
    if run.reference is None:
        raise ValueError(NO_REFERENCE)
    return run.reference


def _warn_of_misfit(fitted: Fitted) -> None:
    estimate, likelihood, uncertainty, _ = fitted
    if (misfit := uncertainty.gross_misfit(estimate)) is None or uncertainty.drifts:
        if widening := uncertainty.widening:
            warn(widening)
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
