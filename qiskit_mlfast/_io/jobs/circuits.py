"""The circuit entries of tomography experiments, read without importing qiskit_experiments."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import replace
from functools import lru_cache
from itertools import count, groupby
from typing import Any

from ..._core.local_bases import LocalBasis
from ..._data.labels import (
    are_standard,
    bases_from_plain,
)
from ..._data.rows import Bases, Origin, Row, Rows, join_rows, round_name
from ..._data.shot_bits import ShotBits
from ..._foreign import stock
from ..._reporting import gathering_warnings, warn
from ..files.extra_keys import field_values, warn_of_pooled_differences
from ..options import Options
from . import (
    absent_job_ids,
    describe_absent_jobs,
    entries_of,
    in_register_order,
    warn_of_simulated_jobs,
)
from .bases import local_bases_of, named_bases
from .circuit_metadata import (
    BASES_KEY,
    BITS_KEY,
    CIRCUIT_KEY,
    DESIGN_KEY,
    GROUPS_KEY,
    JOB_KEY,
    PLACE_KEY,
    RANDOMIZED_KEY,
    REFERENCE_KEY,
    REGISTERS_KEY,
    ROUND_KEY,
    RUN_KEY,
    SHOTS_KEY,
    TWIRL_SIZES_KEY,
    register_bits,
    whole_numbers,
)
from .composites import (
    CircuitShare,
    bits_within,
    calibration_among,
    choose_child,
    component_metadata,
    numbered_on,
    own_registers,
    split_circuit,
    tomography_paths,
    whole_circuits,
)
from .entries import with_metadata
from .held import held_entries, looked_up
from .twirls import TWIRLS_KEY, most_blocks, twirled_blocks, warn_of_lost_order

# What stock and this package write about a circuit, and may differ between its repeats.
_OWN_KEYS = {
    BASES_KEY,
    BITS_KEY,
    DESIGN_KEY,
    RANDOMIZED_KEY,
    ROUND_KEY,
    JOB_KEY,
    PLACE_KEY,
    RUN_KEY,
    SHOTS_KEY,
    REGISTERS_KEY,
    "clbits",
    "cond_clbits",
    "m_basis",
    "m_idx",
    "m_qubits",
    "p_basis",
    "p_idx",
    "counts",
    "creg_sizes",
    "job_id",
    "meas_level",
    "meas_return",
    "memory",
    "metadata",
    "shots",
    TWIRLS_KEY,
    TWIRL_SIZES_KEY,
}
# For each side, the start of its keys in the metadata, and where an experiment keeps its basis.
_SIDES = {"prepare": ("p", stock.prep_circ_basis), "measure": ("m", stock.meas_circ_basis)}


def is_experiment_data(source: object) -> bool:
    return hasattr(source, "analysis_results") and hasattr(source, "job_ids")


def from_experiment_data(data: Any, options: Options) -> Rows:
    """Read an `ExperimentData`, waiting for any job whose data has not arrived."""
    entries = in_register_order(data, held_entries(data))
    jobs = {job.job_id(): job for job in data.jobs() if job is not None}
    absent = absent_job_ids(data, entries)
    for job_id in absent if getattr(data, "provider", None) else ():
        with suppress(Exception):  # every provider has failures of its own
            jobs[job_id] = jobs.get(job_id) or looked_up(data, job_id)
    if lost := [job_id for job_id in absent if job_id not in jobs]:
        raise ValueError(
            f"there is no data from job {', '.join(lost)}; add it, or pass experiment_data.data() "
            "to fit the rest as incomplete data"
        )
    warn_of_simulated_jobs(jobs.values())
    awaited = entries_of([jobs[job_id] for job_id in absent], of_a_run=True)
    return from_circuit_entries(entries + awaited, options, data)


@contextmanager
def _expecting_stocks_metadata() -> Iterator[None]:
    try:
        yield
    except (AttributeError, IndexError, KeyError, OverflowError, TypeError) as error:
        raise ValueError(
            f"the circuit metadata is not as qiskit-experiments writes it ({error!r}); m_idx, "
            "p_idx and clbits must be lists of integers"
        ) from error


@_expecting_stocks_metadata()
def from_circuit_entries(entries: Sequence[Any], options: Options, data: Any = None) -> Rows:
    """Read entries like those of `ExperimentData.data()`, whole or trimmed of "metadata"."""
    for number, entry in enumerate(entries, 1):
        if not isinstance(entry, Mapping) or "counts" not in entry:
            raise ValueError(f'record {number} has no "counts"')
    entries = [with_metadata(entry, entry.get("metadata") or entry) for entry in entries]
    circuits = whole_circuits(entries, getattr(data, "backend_name", None))
    circuits = numbered_on(list(circuits)) if options.renumbers_rounds else circuits
    shares = [share for circuit in circuits for share in split_circuit(circuit)]
    if absent := describe_absent_jobs(entries):
        warn(absent)
    proper = [share for share in shares if REFERENCE_KEY not in share.metadata]
    # A reference or a calibration may serve any of the tomographies.
    serving = [s for s in shares if REFERENCE_KEY in s.metadata or "state_label" in s.metadata]
    paths = tomography_paths(proper)
    if not options.each_child or len(paths) < 2:
        return _tomography_rows(choose_child(proper, options.child), serving, options, data)
    depth = next(k for k in count(1) if len({path[:k] for path in paths}) == len(paths))
    by_path: dict[tuple[int, ...], list[CircuitShare]] = {}
    for share in proper:
        by_path.setdefault(share.path, []).append(share)
    children = {
        path[0] if depth == 1 else path[:depth]: _tomography_rows(
            by_path[path], serving, options, data
        )
        for path in paths
    }
    return Rows([], children=children)


def _tomography_rows(
    chosen: list[CircuitShare], shares: list[CircuitShare], options: Options, data: Any
) -> Rows:
    """The rows of one tomography, with the reference and calibration among the other `shares`.

    If the jobs are of several runs, each row is marked with those of its own.
    """
    table = _pooled_rows(chosen, shares, options, data)
    if len(runs := _separate_runs(chosen, shares)) < 2:
        return table
    with gathering_warnings():  # which the whole has given
        joined = join_rows([_pooled_rows(*run, options, data) for run in runs])
    return replace(table, rows=joined.rows, reference=joined.reference)


def _separate_runs(
    chosen: list[CircuitShare], serving: list[CircuitShare]
) -> list[tuple[list[CircuitShare], list[CircuitShare]]]:
    """Each run's share of the tomography's circuits, and of those that serve to correct it.

    The jobs of qiskit-experiments do not name their run, and only its first holds the calibration.
    So a job without one goes with the job before it.
    """
    corrections: dict[Any, list[CircuitShare]] = {}
    for share in serving:
        corrections.setdefault(share.run, []).append(share)
    if not corrections or not corrections.keys() <= {share.run for share in chosen}:
        return []  # a job that holds only corrections serves them all
    runs: dict[Any, list[CircuitShare]] = {}
    owner = next(iter(corrections))
    for share in chosen:
        is_named = share.run != share.job
        owner = share.run if is_named or share.run in corrections else owner
        runs.setdefault(owner, []).append(share)
    return [(shares, corrections.get(run, [])) for run, shares in runs.items()]


def _pooled_rows(
    chosen: list[CircuitShare], shares: list[CircuitShare], options: Options, data: Any
) -> Rows:
    """The same, as if all the circuits were of one run."""
    first = chosen[0]
    known = {**known_to_data(data, first.path), **first.metadata}
    qubits = {tuple(share.metadata.get("m_qubits", known.get("m_qubits", ()))) for share in chosen}
    if len(qubits) > 1:
        raise ValueError("the jobs measured different qubits; load each experiment on its own")
    if known.get("cond_clbits") and not (options.select or options.by):
        warn(
            "the experiment conditions on classical bits, and load averages over them; "
            "select= or fit_many(by=) takes a register, and FastTomographyAnalysis gives the "
            "components"
        )
    measured = tuple(map(int, qubits.pop())) or None
    idle = [s for s in shares if REFERENCE_KEY in s.metadata and s.path[:-1] == first.path[:-1]]
    groups = known.get(GROUPS_KEY)
    table, by_key = circuit_rows(chosen, options, known), {}
    calibrations = [share for share in shares if "state_label" in share.metadata]
    runs: dict[Any, set] = {}
    is_by_round = options.by == "round" and not options.select  # as `Rows.split` does for itself
    if options.field_names and calibrations and not is_by_round:
        for row, share in zip((row for row in table.rows if not row.twirl), chosen, strict=True):
            runs.setdefault(row.key, set()).add(share.run)
    for key, runs_of_key in runs.items():
        beside = [s for s in calibrations if s.run in runs_of_key and _agrees(s, options, key)]
        # Older jobs do not name their run, and only its first may hold the calibration.
        by_key[key] = calibration_among(beside or calibrations, first, measured, data)
        if not beside and len(runs) > 1:
            doubt = "this key's jobs hold no calibration, so those of all the keys were pooled"
            by_key[key] = by_key[key]._replace(doubt=doubt)
    return replace(
        table,
        recorded_by_key=by_key,
        designs=tuple({str(s.metadata[DESIGN_KEY]): 0 for s in chosen if DESIGN_KEY in s.metadata}),
        is_randomized=all(RANDOMIZED_KEY in share.metadata for share in chosen),
        origin=Origin(measured),
        recorded=calibration_among(shares, first, measured, data),
        reference=circuit_rows(idle, options, known) if idle else None,
        groups=list(map(whole_numbers, groups)) if isinstance(groups, list) else groups,
    )


def _agrees(share: CircuitShare, options: Options, key: tuple) -> bool:
    """Whether a circuit has these fields, or says nothing of them."""
    fields = zip(options.field_names, key, strict=True)
    return all(share.metadata.get(name, value) == value for name, value in fields)


def known_to_data(data: Any, path: tuple[int, ...]) -> dict[str, Any]:
    """The qubits and bases that an `ExperimentData` knows and stock's circuits do not record."""
    if data is None:
        return {}
    experiment, metadata = data.experiment, component_metadata(data, path)
    for index in path:
        experiment = experiment and experiment.component_experiment(index)
    known = {key: metadata[key] for key in ("m_qubits", "p_qubits") if metadata.get(key)}
    if (circuit := stock.circuit.get(experiment)) is not None:
        known[BITS_KEY] = register_bits(circuit, circuit.cregs)
    for side, (prefix, attribute) in _SIDES.items():
        if basis := attribute.get(experiment):
            known |= {f"{prefix}_basis": basis.name, f"{side} basis object": basis}
    return known


def _indexed_bases(side: str, known: Mapping, width: int, guess: str) -> tuple[LocalBasis, ...]:
    """What a circuit's indices stand for: as it records, as its experiment says, or by name."""
    prefix = _SIDES[side][0]
    if recorded := known.get(BASES_KEY, {}).get(side):
        return bases_from_plain(recorded, side, width)
    if basis := known.get(f"{side} basis object"):
        return local_bases_of(basis, side, known.get(f"{prefix}_qubits") or range(width))
    name = known.get(f"{prefix}_basis") or guess
    if (bases := named_bases(name, side, width)) is None:
        raise ValueError(
            f"the experiment used the basis {name!r}, whose operators these circuits do not "
            "record; load the ExperimentData that still has its experiment, or set the basis as "
            "an option of FastTomographyAnalysis"
        )
    return bases


def _label(indices: Sequence[int], bases: Sequence[LocalBasis], key: str) -> str:
    """`bases` has qubit 0 last, and `indices` has it first."""
    if len(indices) != len(bases):
        raise ValueError("mixed widths: the circuits' m_idx or p_idx differ in length")
    if not bases:
        return ""
    with suppress(IndexError):
        if min(indices) >= 0:
            return "".join(
                [
                    basis.names[i]
                    for basis, i in zip(bases, whole_numbers(indices)[::-1], strict=True)
                ]
            )
    raise ValueError(
        f"{key} {indices!r} is outside the basis, whose indices run from 0 to "
        f"{bases[0].num_settings - 1}; for another basis, load the ExperimentData that still has "
        "its experiment, or set the basis as an option of FastTomographyAnalysis"
    )


@_expecting_stocks_metadata()
def circuit_rows(
    shares: Sequence[CircuitShare], options: Options, known: Mapping, bases: Bases = ((), ())
) -> Rows:
    """A row for each circuit of one tomography.

    `known` has what its circuits may not say. `bases` overrule what they say of their indices.
    """
    has_six = any(max(share.metadata.get("p_idx") or [0]) > 3 for share in shares)
    guesses = f"Pauli{'6' * has_six}PreparationBasis", "PauliMeasurementBasis"

    def bases_named(share: CircuitShare) -> tuple:
        metadata = share.metadata
        return metadata.get("p_basis"), metadata.get("m_basis"), metadata.get(BASES_KEY)

    tables = []
    for _, group in groupby(shares, bases_named):  # pooled runs may differ in their bases
        run = list(group)
        facts = {**known, BASES_KEY: {}, **run[0].metadata}
        widths = [len(facts.get(key) or ()) for key in ("p_idx", "m_idx")]
        prepared, measured = (
            given or (_indexed_bases(side, facts, width, guess) if width else ())
            for side, given, width, guess in zip(_SIDES, bases, widths, guesses, strict=True)
        )
        rows = [_row(share, prepared, measured, options, known) for share in run]
        # Standard names need no statement, and their bases then hold only the states that occur.
        prepared, measured = (() if are_standard(each) else each for each in (prepared, measured))
        tables.append(Rows(rows, bases=(prepared, measured)))
    table = join_rows(tables)
    settings = [(row.prepare, row.measure, row.key) for row in table.rows]
    # A run's record tells circuits apart too, and `read_run` warns of that.
    harmless = (
        _OWN_KEYS | {CIRCUIT_KEY}
        if all({"circuit", "gates"} & dict(s.made_by).keys() for s in shares)
        else _OWN_KEYS
    )
    warn_of_pooled_differences(settings, [share.metadata for share in shares], harmless)
    return _by_randomisation(table, shares) if any(s.randomisations for s in shares) else table


def _by_randomisation(table: Rows, shares: Sequence[CircuitShare]) -> Rows:
    """A row for each randomisation of a twirled circuit, in place of that circuit's row."""
    rows, is_lost, most = [], False, most_blocks(len(shares))
    for row, share in zip(table.rows, shares, strict=True):
        blocks = twirled_blocks(share.memory, share.randomisations, most)
        rows += [row._replace(value=each, twirl=k) for k, each in enumerate(blocks)] or [row]
        is_lost |= bool(share.randomisations) and not blocks
    if is_lost:
        warn_of_lost_order()
    return replace(table, rows=rows)


def _row(
    share: CircuitShare,
    prepared: Sequence[LocalBasis],
    measured: Sequence[LocalBasis],
    options: Options,
    known: Mapping,
) -> Row:
    metadata = share.metadata
    prepare = _label(metadata.get("p_idx") or (), prepared, "p_idx")
    measure = _label(metadata.get("m_idx", ()), measured, "m_idx")
    clbits = _checked_bits(share.clbits, tuple(metadata.get("clbits") or ()))
    if clbits and len(clbits) != len(measured):
        raise ValueError(f"setting {measure}: clbits {clbits} must name a bit for each qubit")
    if not clbits and isinstance(share.counts, ShotBits):  # which may have further bits above
        clbits = tuple(range(len(measured)))
    registers = own_registers(share, known) if options.field_names or options.select else {}
    required = [name for name in options.by_names if not registers]
    key = field_values(metadata, options.field_names, required, "a circuit")
    marks: dict[str, Any] = {
        "key": key,
        "registers": registers,
        "round": round_name(metadata.get(ROUND_KEY)),
        "made_by": share.made_by,
        "place": share.place,
        "corrections": share.corrections,
    }
    return Row(prepare, measure, share.counts, clbits=clbits or None, is_canonical=True, **marks)


@lru_cache(maxsize=16)
def _checked_bits(outer: tuple[int, ...] | None, inner: tuple[int, ...]) -> tuple[int, ...] | None:
    return bits_within(outer, inner) if inner else outer
