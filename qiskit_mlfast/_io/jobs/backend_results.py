"""What `backend.run` returns, put right where a provider's adapter departs from Aer's form.

Adapters may lose the circuits' metadata or keep it in a place of their own, and may write outcomes
in binary or hexadecimal, with or without the width. Results do keep the order of their circuits.
"""

import copy
from collections.abc import Mapping, Sequence
from contextlib import suppress
from numbers import Integral
from typing import Any

from qiskit.result import Result

from .circuit_metadata import UNWRITTEN_KEY, has_setting, num_clbits, whole_numbers

_NOTE = "_mlfast_sent"


def note_sent(job: Any, metadata: Sequence[Mapping]) -> None:
    """Keep with a job object the metadata of its circuits, in case its result loses that."""
    with suppress(AttributeError):
        setattr(job, _NOTE, list(metadata))


def noted_metadata(job: Any) -> list[Mapping] | None:
    """What `note_sent` kept. A job that was looked up by its id has none."""
    return getattr(job, "__dict__", {}).get(_NOTE)


def failure_of(result: Result) -> str | None:
    """Why a result lacks the outcomes of some circuit, if it does."""
    for index, circuit in enumerate(result.results or [None]):
        if circuit is None or not circuit.success:
            return f"failed at circuit {index} ({result.status}); resume the experiment"
    return None


def header_of(circuit_result: object) -> Mapping:
    header = getattr(circuit_result, "header", None)
    return header if isinstance(header, Mapping) else getattr(header, "__dict__", {})


def returned_metadata(circuit_result: Any) -> Mapping | None:
    """A circuit's metadata, from where Aer, DDSIM or IQM's service leaves it."""
    places = (
        header_of(circuit_result).get("metadata"),
        getattr(circuit_result, "metadata", None),
        getattr(circuit_result.data, "metadata", None),
    )
    return next(filter(has_setting, places), None)


def restored(result: Result, sent: Sequence[Mapping] | None = None) -> Result:
    """A copy whose circuits each have their metadata, and outcomes with a digit for every bit.

    Args:
        result: It is left as it is.
        sent: The metadata of the job's circuits in their order, for those that have lost it.
    """
    if failure := failure_of(result):
        raise ValueError(failure)
    if sent is not None and len(sent) != len(result.results):
        raise ValueError(f"returned {len(result.results)} results for {len(sent)} circuits")
    whole = copy.copy(result)
    whole.results = [
        _restored_circuit(circuit, returned_metadata(circuit) or (sent and sent[index]))
        for index, circuit in enumerate(result.results)
    ]
    return whole


def _restored_circuit(circuit: Any, metadata: Any) -> Any:
    header = header_of(circuit)
    if not metadata or not hasattr(circuit.data, "counts"):
        return circuit
    unwritten = whole_numbers(metadata.get(UNWRITTEN_KEY, ()))
    width = num_clbits(metadata)
    stated = header.get("memory_slots")
    if header.get("metadata") is metadata and not unwritten and (stated or width is None):
        return circuit
    whole = copy.copy(circuit)
    whole.data = copy.copy(circuit.data)
    whole.header = {
        **header,
        "metadata": {key: value for key, value in metadata.items() if key != UNWRITTEN_KEY},
    }
    if width is None:  # a stock composite's circuit, which does not say
        return whole
    if stated not in (None, width - len(unwritten)):
        raise ValueError(f"has outcomes of {stated} bits, not {width - len(unwritten)}")
    for key in ("memory_slots", "creg_sizes"):  # or `get_counts` would format the outcomes again
        whole.header.pop(key, None)
    counts, memory = circuit.data.counts, getattr(circuit.data, "memory", None)
    spelled = {each: _bit_string(each, width, unwritten) for each in {*counts, *(memory or ())}}
    whole.data.counts = {spelled[outcome]: count for outcome, count in counts.items()}
    if memory:
        whole.data.memory = [spelled[outcome] for outcome in memory]
    return whole


def _bit_string(outcome: Any, width: int, unwritten: Sequence[int]) -> str:
    """An outcome of the bits that were sent, with a 0 for each `unwritten` one, bit 0 last."""
    sent_width = width - len(unwritten)
    if isinstance(outcome, Integral):
        digits = f"{outcome:0{sent_width}b}"
    elif outcome.startswith(("0x", "0b")):
        digits = f"{int(outcome, 0):0{sent_width}b}"
    else:
        digits = outcome.replace(" ", "")
    if len(digits) != sent_width:
        raise ValueError(f"has outcomes of {len(digits)} bits, not {sent_width}")
    lowest_first = list(reversed(digits))
    for position in sorted(unwritten):
        lowest_first.insert(position, "0")
    return "".join(reversed(lowest_first))
