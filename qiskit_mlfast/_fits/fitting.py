"""From counts to a `Fit`."""

from typing import Any

from .._data.calibration import Calibration, Recorded
from .._data.records import Origin
from .._data.references import NO_REFERENCE, matching_reference
from .._data.tomography_data import Contents, TomographyData, contents_of
from .._estimation.costs import refuse_early
from .._estimation.estimators import check_options, choose_method
from .._estimation.readout import check_calibration, dataset_with_readout, scheme_with_readout
from .._numerics.pooling import Averages, Totals
from .._numerics.scheme import Scheme
from .._readers.calibrations import choose_calibration
from .._readers.loading import Reader
from .._reporting import concise_errors, warn
from .._statistics.counts import CountsEvidence
from .._statistics.referenced import fit_referenced
from .result import Fit

# Counts with more cells than this (a 10-qubit state has 60 million) are streamed, not kept.
STREAMING_CELLS = 2**24


@concise_errors()
def fit(
    data_or_source: Any,
    method: str = "auto",
    trace_preserving: bool = True,
    readout: Any = None,
    *,
    reference: Any = None,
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
        reference: The same process experiment without its gate, as any source, to take the errors
            of preparation and readout out of the gate. ``True`` and ``False`` work as above.

    Raises:
        ValueError: The input is bad, or the method needs settings that are missing.
    """
    check_options(method, trace_preserving)
    if isinstance(data_or_source, TomographyData):
        return _fit_contents(
            contents_of(data_or_source), method, trace_preserving, readout, reference
        )
    reader = Reader(
        data_or_source, reference=None if reference is None or reference is True else False
    )
    scheme = reader.scheme
    refuse_early(scheme, reader.num_settings, method, trace_preserving)
    large = scheme.num_settings * scheme.num_outcomes > STREAMING_CELLS
    plain = method != "mle" and (reference is None or reference is False)
    if large and plain and reader.num_settings == scheme.num_settings:
        calibration = usable_calibration(readout, scheme, reader.origin, reader.recorded)
        if not (calibration and calibration.correlated):
            averages = _stream(reader, scheme_with_readout(scheme, calibration))
            known = reader.shots_known
            return fit_evidence(
                CountsEvidence(averages, None, known, trace_preserving, calibration), method
            )
    return _fit_contents(
        contents_of(reader.collect()), method, trace_preserving, readout, reference
    )


def _fit_contents(
    contents: Contents, method: str, trace_preserving: bool, readout: Any, reference: Any
) -> Fit:
    scheme = contents.dataset.scheme
    refuse_early(scheme, len(contents.dataset.settings), method, trace_preserving)
    idle = _chosen_reference(reference, contents)
    if idle and readout is None:
        readout = False  # the reference takes the readout's errors out too
    calibration = usable_calibration(readout, scheme, contents.origin, contents.recorded)

    def evidence_of(run: Contents) -> CountsEvidence:
        dataset = dataset_with_readout(run.dataset, calibration)
        return CountsEvidence(
            dataset.averages(), dataset, run.shots_known, trace_preserving, calibration
        )

    if idle is None:
        return fit_evidence(evidence_of(contents), method)
    result, evidence = fit_referenced(evidence_of(contents), evidence_of(idle), method)
    return Fit(result, evidence, scheme.input_dims, scheme.output_dims)


def _chosen_reference(given: Any, contents: Contents) -> Contents | None:
    if given is None and contents.reference:
        warn(
            "the data includes a reference run, which was not applied; pass reference=True "
            "(--reference recorded) to apply it, or reference=False (--reference none) not to"
        )
    if given is None or given is False:
        return None
    if given is True:
        if contents.reference is None:
            raise ValueError(NO_REFERENCE)
        return contents.reference
    data = (
        given
        if isinstance(given, TomographyData)
        else Reader(given, readout=False, reference=False).collect()
    )
    return matching_reference(contents_of(data), contents.dataset.scheme, contents.origin)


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
    result = evidence.estimate(choose_method(method, missing))
    result.warn_unless_converged()
    evidence.warn_of_misfit(result)
    return Fit(result, evidence, averages.scheme.input_dims, averages.scheme.output_dims)
