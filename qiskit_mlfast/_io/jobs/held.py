"""Results that are already in hand. IBM deletes a private job's result once it has been read."""

from collections import Counter
from collections.abc import Callable
from threading import Lock
from typing import Any
from weakref import WeakKeyDictionary

from ..._foreign import stock
from .circuit_metadata import RUN_KEY, SWEEP_KEY, expand_sweep, innermost

_DOWNLOADS: WeakKeyDictionary[Any, tuple[Lock, list]] = WeakKeyDictionary()
_LOOKED_UP: WeakKeyDictionary[Any, dict[str, Any]] = WeakKeyDictionary()


def downloaded_once(job: Any, download: Callable[[Any], Any]) -> Any:
    """The result of one of IBM's jobs is kept for as long as the job, whichever thread asks."""
    if not hasattr(type(job), "primitive_id"):
        return download(job)
    lock, kept = _DOWNLOADS.setdefault(job, (Lock(), []))
    with lock:
        if not kept:
            kept.append(download(job))
    return kept[0]


def downloaded(job: Any) -> Any:
    """The result that `downloaded_once` has kept for this job, or None."""
    kept = _DOWNLOADS.get(job) if hasattr(type(job), "primitive_id") else None
    return kept[1][0] if kept and kept[1] else None


def held_entries(data: Any) -> list[dict]:
    """The entries of an `ExperimentData`. With a provider, `data()` would fetch every job again."""
    held = stock.result_data.get(data)
    return data.data() if held is None else held.copy()


def looked_up(data: Any, job_id: str) -> Any:
    """A job that the data only names. It is the same job each time, and so keeps its result."""
    jobs = _LOOKED_UP.setdefault(data, {})
    if job_id not in jobs:
        jobs[job_id] = data.provider.job(job_id)
    return jobs[job_id]


def each_circuit_once(entries: list[dict]) -> list[dict]:
    """Undo what stock does when it fetches a stored run's jobs through a provider.

    It makes one entry of all the rows of a sweep, and adds a job even if it holds its entries.
    """
    entries = [row for entry in entries for row in _rows_of(entry)]
    by_job: dict[Any, list[dict]] = {}
    for entry in entries:
        by_job.setdefault(entry.get("job_id"), []).append(entry)
    repeats = set()
    for job_id, of_job in by_job.items():
        metadata, half = [entry.get("metadata") or {} for entry in of_job], len(of_job) // 2
        if job_id and RUN_KEY in metadata[0] and metadata[:half] == metadata[half:]:
            repeats |= set(map(id, of_job[half:])) - set(map(id, of_job[:half]))
    return [entry for entry in entries if id(entry) not in repeats]


def _rows_of(entry: dict) -> list[dict]:
    if SWEEP_KEY not in innermost(entry.get("metadata") or {}) or "memory" not in entry:
        return [entry]
    rows = expand_sweep(entry["metadata"])
    shots = len(entry["memory"]) // len(rows)
    memories = [entry["memory"][row * shots : (row + 1) * shots] for row in range(len(rows))]
    return [
        {
            **entry,
            "metadata": row,
            "memory": memory,
            "counts": dict(Counter(memory)),
            "shots": shots,
        }
        for row, memory in zip(rows, memories, strict=True)
    ]
