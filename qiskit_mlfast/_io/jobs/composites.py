"""Take the circuits of a composite experiment apart."""

import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from itertools import accumulate
from typing import Any, NamedTuple, cast

import numpy as np

from ..._core.linalg.blas import Array
from ..._data.readout.calibration import Calibration, Recorded, count_calibration, count_ones_twice
from ..._data.rows import PROVENANCE, Corrections, Provenance, round_name
from ..._data.shot_bits import ShotBits
from ..options import Child
from .circuit_metadata import (
    BITS_KEY,
    CHECK_KEY,
    CIRCUIT_KEY,
    ROUND_KEY,
    RUN_KEY,
    TWICE_KEY,
    whole_numbers,
)
from .entries import PackedEntry, outcomes_of
from .twirls import (
    TWIRLS_KEY,
    randomisations_of,
    twirled_blocks,
    warn_of_lost_order,
    with_effective_shots,
)

# Under this key, the analysis of a mitigated experiment hands on what ran with each circuit.
CORRECTIONS_KEY = "mlfast_corrections"


class CircuitShare(NamedTuple):
    """One experiment's share of a circuit."""

    path: tuple[int, ...]
    metadata: Mapping
    clbits: tuple[int, ...] | None  # the circuit's bit for each of the experiment's own
    counts: Any
    parent_type: str = ""
    run: Any = None  # the same for the circuits of one run
    made_by: Provenance = ()
    rounds: int = 0  # of its run, if that has several
    register_sizes: Sequence = ()  # (name, size) of the whole circuit's, lowest first, if known
    job: Any = None
    corrections: Corrections | None = None  # as in `Row`, if an analysis has marked the entry
    randomisations: int = 0  # of a twirled circuit
    memory: Any = None  # its shots in their order

    @property
    def place(self) -> str:
        return f"job {self.job}" if self.job else f"run {self.run}" if self.run else ""


def whole_circuit(entry: Mapping) -> CircuitShare:
    """The share that is all of an entry of `ExperimentData.data()`."""
    outcomes, sizes = outcomes_of(entry), entry.get("creg_sizes") or ()
    if isinstance(outcomes, ShotBits):
        sizes = [(each.name, each.num_bits) for each in outcomes.registers]
    share = CircuitShare((), entry["metadata"], None, outcomes, register_sizes=sizes)
    marked = entry.get(CORRECTIONS_KEY)
    own = marked if isinstance(marked, Corrections) else None
    if twirls := randomisations_of(entry):
        memory = (
            outcomes if isinstance(outcomes, ShotBits) else dict.get(cast(dict, entry), "memory")
        )
        share = share._replace(randomisations=twirls, memory=memory or None)
    return share._replace(job=entry.get("job_id"), corrections=own)


def own_registers(share: CircuitShare, known: Mapping) -> dict[str, tuple[int, ...]]:
    """Where the registers of the user's circuit stand in an outcome."""
    if recorded := share.metadata.get(BITS_KEY) or known.get(BITS_KEY):
        return {name: bits_within(share.clbits, bits) for name, bits in recorded.items()}
    registers, start = {}, 0
    for name, size in share.register_sizes[:-1] if share.clbits is None else ():
        registers[name], start = tuple(range(start, start + size)), start + size
    return registers


def split_circuit(share: CircuitShare) -> Iterator[CircuitShare]:
    """The share of each experiment that is no composite."""
    metadata = share.metadata
    if "composite_index" not in metadata:
        yield share
        return
    for position, index in enumerate(whole_numbers(metadata["composite_index"])):
        clbits = share.clbits
        if "composite_clbits" in metadata:
            clbits = bits_within(clbits, metadata["composite_clbits"][position])
        of_child, kind = (
            metadata["composite_metadata"][position],
            metadata.get("experiment_type", ""),
        )
        if ROUND_KEY in metadata:  # a run marks the circuit as a whole
            of_child = {**of_child, ROUND_KEY: metadata[ROUND_KEY]}
        # The composites of qiskit-experiments keep no record of their circuit.
        if CIRCUIT_KEY in of_child and "circuit" not in dict(share.made_by):
            made_by = (*share.made_by, ("gates", str(of_child[CIRCUIT_KEY])))
        else:
            made_by = share.made_by
        path = (*share.path, index)
        inner = share._replace(path=path, metadata=of_child, clbits=clbits, parent_type=str(kind))
        yield from split_circuit(inner._replace(made_by=made_by))


def bits_within(outer: Sequence[int] | None, bits: Sequence[int]) -> tuple[int, ...]:
    """The circuit's bits behind an experiment's own `bits`."""
    found = tuple(bit if outer is None else outer[bit] for bit in whole_numbers(bits))
    if len(set(found)) < len(found) or not all(0 <= bit < 2**16 for bit in found):
        raise ValueError(f"clbits {found} must name a bit for each qubit")
    return found


def tomography_paths(shares: Sequence[CircuitShare]) -> list[tuple[int, ...]]:
    return sorted({share.path for share in shares if "m_idx" in share.metadata})


def choose_child(shares: list[CircuitShare], child: Child) -> list[CircuitShare]:
    """The shares of the one tomography experiment that `child` points to."""
    prefix = () if child is None else tuple(child) if isinstance(child, Sequence) else (child,)
    paths = tomography_paths(shares)
    if not paths:
        raise ValueError(
            'no record says what it measured: each needs "measure", or the "m_idx" that a '
            "tomography experiment writes in a circuit's metadata"
        )
    chosen = [path for path in paths if path[: len(prefix)] == prefix]
    if len(chosen) != 1:
        options = [f"child={path[0] if len(path) == 1 else path or None}" for path in paths]
        problem = "several tomography experiments" if chosen else f"no tomography at child={child}"
        raise ValueError(
            f"the data holds {problem}; pick one with load(..., {' or '.join(options)}), "
            "or fit them all with fit_many"
        )
    return [share for share in shares if share.path == chosen[0]]


def component_metadata(data: Any, path: tuple[int, ...]) -> Mapping:
    """What an `ExperimentData`, if there is one, says of the experiment at `path`."""
    metadata = {} if data is None else data.metadata
    for index in path:
        metadata = metadata["component_metadata"][index] if "component_metadata" in metadata else {}
    return metadata


def calibration_among(
    shares: Sequence[CircuitShare],
    tomography: CircuitShare,
    measured: tuple[int, ...] | None,
    data: Any,
) -> Recorded:
    """The readout calibration that ran with a tomography, on its `measured` device qubits."""
    runs: dict[tuple[int, ...], list[CircuitShare]] = {}
    for share in shares:
        if "state_label" in share.metadata:
            runs.setdefault(share.path, []).append(share)
    found = Recorded()
    for path in sorted(runs, key=lambda path: path[:-1] != tomography.path[:-1]):
        try:
            recorded = _matched(runs[path], tomography, measured, data)
        except ValueError as error:  # the counts are still good without it
            recorded = Recorded(None, f"the recorded readout calibration cannot be used: {error}")
        if recorded.calibration:
            return recorded
        found = found if found.doubt else recorded
    return found


def whole_circuits(entries: Sequence[Mapping], backend: str | None) -> Iterator[CircuitShare]:
    """Each entry, with what the first circuit of its job says of its run."""
    records: dict[Any, Mapping] = {}
    for entry in entries:
        job = entry.get("job_id")
        record = records[job] = entry["metadata"].get(RUN_KEY) or records.get(job, {})
        said = {"backend": backend, **record.get("fingerprint", {}), **record.get("source", {})}
        said["backend"] = re.sub("^the (device|simulator) ", "", str(said["backend"] or ""))
        is_named_mock = said["backend"].startswith("mock_") and "sampler" in record.get("route", "")
        said["mock"] = record.get("mock") or (is_named_mock and said["backend"])
        # A record from an earlier release is silent, but a Sampler's result shows it.
        shown = "some" if TWIRLS_KEY in entry else "none" * isinstance(entry, PackedEntry)
        is_twirled = said.setdefault("twirling", shown) not in ("", "none")
        made_by = tuple((what, str(said[what])) for what in PROVENANCE if said.get(what))
        rounds = int(said.get("rounds") or 0) * (ROUND_KEY in entry["metadata"])
        run = record.get("id") or job
        share = whole_circuit(entry)._replace(run=run, made_by=made_by, rounds=rounds)
        yield share._replace(randomisations=share.randomisations or int(is_twirled))


def numbered_on(circuits: Sequence[CircuitShare]) -> Iterator[CircuitShare]:
    """The jobs of several runs, with the rounds of each following those of the one before."""
    sizes = {each.run: each.rounds for each in circuits}
    starts = dict(zip(sizes, accumulate(sizes.values(), initial=0), strict=False))
    for each in circuits:
        if each.rounds and starts[each.run]:
            turn = each.metadata[ROUND_KEY] + starts[each.run]
            each = each._replace(metadata={**each.metadata, ROUND_KEY: turn})
        yield each


def _tally(run: Sequence[CircuitShare], correlated: bool) -> Calibration:
    whole = _tally_shots(run, correlated)
    blocks = [twirled_blocks(share.memory, share.randomisations) for share in run]
    if not all(blocks):
        if any(share.randomisations for share in run):
            warn_of_lost_order()
        return whole
    by_block = (
        [share._replace(counts=counts) for share, counts in zip(run, of_block, strict=True)]
        for of_block in zip(*blocks, strict=False)
    )
    return with_effective_shots(whole, [_tally_shots(each, correlated) for each in by_block])


def _tally_shots(run: Sequence[CircuitShare], correlated: bool) -> Calibration:
    labels = [share.metadata["state_label"] for share in run]
    counts, clbits = [share.counts for share in run], [share.clbits for share in run]
    if TWICE_KEY not in run[0].metadata:
        return count_calibration(labels, counts, correlated, clbits)
    both = [listed or range(2 * len(labels[0])) for listed in clbits]
    calibration = count_calibration(labels, counts, False, both)
    twice = count_ones_twice(labels, counts, both) / cast(Array, calibration.shots)
    return replace(calibration, ones_twice=twice)


def tally_calibration(run: Sequence[CircuitShare]) -> Calibration:
    """The circuits of a `LocalReadoutError` or `CorrelatedReadoutError`, repeats and all."""
    opposite = [share for share in run if CHECK_KEY in share.metadata]
    alike = [share for share in run if CHECK_KEY not in share.metadata]
    correlated = len({share.metadata["state_label"] for share in alike}) > 2
    by_round: dict[Any, list[CircuitShare]] = {}
    for share in run:
        by_round.setdefault(round_name(share.metadata.get(ROUND_KEY)), []).append(share)
    rounds = {}
    for name, shares in by_round.items() if len(by_round) > 1 else ():
        with suppress(ValueError):  # a round that lost one of its circuits
            rounds[name or ""] = np.rint(_tally(shares, correlated).tallies)
    by_neighbours = None
    with suppress(ValueError):  # the check is lost with any of its circuits
        if opposite and alike:
            by_neighbours = np.stack([_tally(each, False).tallies for each in (alike, opposite)], 1)
    return replace(_tally(run, correlated), rounds=rounds or None, by_neighbours=by_neighbours)


def _matched(
    run: Sequence[CircuitShare],
    tomography: CircuitShare,
    measured: tuple[int, ...] | None,
    data: Any,
) -> Recorded:
    first = run[0]
    calibrated = first.metadata.get("m_qubits") or component_metadata(data, first.path).get(
        "physical_qubits"
    )
    is_own = first.path[:-1] == tomography.path[:-1] and "Mitigated" in first.parent_type
    if calibrated and measured:
        if not set(measured) <= set(calibrated):
            return Recorded()
        return Recorded(tally_calibration(run)).keep([list(calibrated).index(q) for q in measured])
    width = len(tomography.metadata["m_idx"])
    if not is_own or len(first.metadata["state_label"]) != width:
        raise ValueError("its circuits do not name their qubits, as their ExperimentData would")
    if width == 1 or first.parent_type.startswith("Fast"):
        return Recorded(tally_calibration(run))
    return Recorded(
        tally_calibration(run),
        "the circuits do not name the qubits of their readout calibration, so it was matched in "
        "order, which is wrong if measurement_indices reordered them; their ExperimentData knows",
    )
