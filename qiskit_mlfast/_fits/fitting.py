"""From counts to a `Fit`."""

from dataclasses import replace
from typing import Any

from .._data.tomography_data import TomographyData, contents_of
from .._estimation.estimators import check_options, choose_method, estimate
from .._estimation.readout import scheme_with_readout
from .._numerics.pooling import Totals
from .._readers.loading import Reader
from .._statistics.counts import CountsEvidence
from .result import Fit

# Counts with more cells than this (a 10-qubit state has 60 million) are streamed, not kept.
STREAMING_CELLS = 2**24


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
        readout: A ``LocalReadoutMitigator``, or an assignment matrix ``A[read, true]`` of shape
            ``(2, 2)`` for each measured qubit, qubit 0 first.

    Raises:
        ValueError: The input is bad, or the method needs settings that are missing.
    """
    check_options(method, trace_preserving)
    data = data_or_source
    if not isinstance(data, TomographyData):
        reader = Reader(data)
        scheme = reader.scheme
        large = scheme.num_settings * scheme.num_outcomes > STREAMING_CELLS
        if large and method != "mle" and reader.num_settings == scheme.num_settings:
            model = scheme_with_readout(scheme, readout, reader.physical_qubits)
            totals = Totals(scheme)
            for settings, counts in reader.batches():
                totals.add(settings, counts[None], counts.sum(axis=1))
            averages = totals.averages(model)
            del totals
            return fit_evidence(
                CountsEvidence(averages, None, reader.shots_known, trace_preserving), method
            )
        data = reader.collect()
    contents = contents_of(data)
    model = scheme_with_readout(contents.dataset.scheme, readout, contents.physical_qubits)
    dataset = replace(contents.dataset, scheme=model)
    evidence = CountsEvidence(dataset.averages(), dataset, contents.shots_known, trace_preserving)
    return fit_evidence(evidence, method)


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
    return Fit(result, evidence, averages.scheme.input_dims, averages.scheme.output_dims)
