"""From counts to a `Fit`."""

from typing import Any

from .._data.calibration import Calibration, Recorded
from .._data.records import Origin
from .._data.tomography_data import TomographyData, contents_of
from .._estimation.costs import refuse_early
from .._estimation.estimators import check_options, choose_method, estimate
from .._estimation.readout import check_calibration, dataset_with_readout, scheme_with_readout
from .._numerics.pooling import Averages, Totals
from .._numerics.scheme import Scheme
from .._readers.calibrations import choose_calibration
from .._readers.loading import Reader
from .._reporting import concise_errors
from .._statistics.counts import CountsEvidence
from .._statistics.misfit import warn_of_gross_misfit
from .result import Fit

# Counts with more cells than this (a 10-qubit state has 60 million) are streamed, not kept.
STREAMING_CELLS = 2**24


@concise_errors()
def fit(
    data_or_source: Any,
    method: str = "auto",
    trace_preserving: bool = True,
    readout: Any = None,
) -> Fit:
    """Estimate the state or channel behind tomography counts.

    A complete source of 10 or more qubits (6 for a process) is streamed, as by an `Accumulator`.
    To keep its raw counts for every statistic, pass ``load(source)``.

    Args:
        data_or_source: A `TomographyData`, or any source that `load` takes.
        method: ``"sgs"`` for the paper's estimate, ``"linear"`` to leave it unprojected,
            ``"weighted"`` for the Gaussian likelihood with each expectation's own variance, or
            ``"mle"`` for the multinomial likelihood. ``"auto"`` is ``"sgs"`` on complete data, and
            otherwise ``"mle"`` with a warning.
        trace_preserving: Whether a channel is held to be trace preserving, or only positive.
        readout: The calibration to undo. ``True`` is the one recorded with the data, and ``False``
            is none, without the warning that a recorded one goes unused. A `Readout` or the path
            of its file brings its shot noise into the error bars. Plain matrices, as `Readout`
            takes them, and qiskit-experiments' mitigators are taken as exact.

    Raises:
        ValueError: The input is bad, or the method needs settings that are missing.
    """
    check_options(method, trace_preserving)
    if isinstance(data_or_source, TomographyData):
        contents = contents_of(data_or_source)
        scheme = contents.dataset.scheme
        refuse_early(scheme, len(contents.dataset.settings), method, trace_preserving)
        calibration = usable_calibration(readout, scheme, contents.origin, contents.recorded)
    else:
        reader = Reader(data_or_source)
        scheme = reader.scheme
        refuse_early(scheme, reader.num_settings, method, trace_preserving)
        calibration = usable_calibration(readout, scheme, reader.origin, reader.recorded)
        large = scheme.num_settings * scheme.num_outcomes > STREAMING_CELLS
        needs_counts = method == "mle" or (calibration and calibration.correlated)
        if large and not needs_counts and reader.num_settings == scheme.num_settings:
            averages = _stream(reader, scheme_with_readout(scheme, calibration))
            known = reader.shots_known
            return fit_evidence(
                CountsEvidence(averages, None, known, trace_preserving, calibration), method
            )
        contents = contents_of(reader.collect())
    dataset = dataset_with_readout(contents.dataset, calibration)
    evidence = CountsEvidence(
        dataset.averages(), dataset, contents.shots_known, trace_preserving, calibration
    )
    return fit_evidence(evidence, method)


def usable_calibration(
    readout: Any, scheme: Scheme, origin: Origin, recorded: Recorded
) -> Calibration | None:
    calibration = choose_calibration(readout, len(scheme.measured), origin, recorded)
    if calibration:
        check_calibration(calibration)
    return calibration


def _stream(reader: Reader, model: Scheme) -> Averages:
    totals = Totals(reader.scheme)
    for settings, counts in reader.batches():
        shots = counts.sum(axis=1)
        totals.add(settings[shots > 0], counts[None, shots > 0], shots[shots > 0])
    return totals.averages(model)


def fit_evidence(evidence: CountsEvidence, method: str) -> Fit:
    """Choose the method, run it, and report what the user must know."""
    averages, missing = evidence.averages, evidence.missing
    if evidence.dataset is None and (method == "mle" or (missing and method != "weighted")):
        raise ValueError(
            f"{f'{missing}; add the rest, for ' if missing else ''}'mle' needs the raw counts, "
            "which an Accumulator does not keep; use method='weighted', or fit the counts directly"
        )
    result = estimate(
        averages,
        evidence.dataset,
        choose_method(method, missing),
        evidence.trace_preserving,
        shots_known=evidence.shots_known,
    )
    result.warn_unless_converged()
    warn_of_gross_misfit(
        result, averages, evidence.dataset, evidence.calibration, lambda: evidence.shots_known
    )
    return Fit(result, evidence, averages.scheme.input_dims, averages.scheme.output_dims)
