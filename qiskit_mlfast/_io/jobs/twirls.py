"""The randomisations of twirled jobs, whose shots share their errors and so are kept apart.

IBM's Sampler runs a twirled circuit as a few dozen random variants. It lists each one's shots
together, and all have the same number. An entry of `ExperimentData.data()` says how many variants
there were, or 1 if its job was twirled and does not say.
"""

from collections import Counter
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from itertools import pairwise
from typing import Any

import numpy as np

from ..._core.linalg.blas import Array
from ..._core.pooling import student_factor
from ..._data.readout.calibration import Calibration
from ..._data.rows import Origin
from ..._data.shot_bits import ShotBits
from ..._reporting import warn
from .circuit_metadata import TWIRL_SIZES_KEY

TWIRLS_KEY = "randomizations"
# Each block of randomisations is read as a record of its own. Many settings get fewer blocks, down
# to the least number that still gives a fair variance.
_MOST_BLOCKS, FEWEST_RANDOMISATIONS, _MOST_RECORDS = 32, 8, 2**15


def _is_on(options: Any) -> bool:
    twirling = options.get("twirling") if isinstance(options, Mapping) else None
    switches = twirling if isinstance(twirling, Mapping) else {}
    return switches.get("enable_gates") is True or switches.get("enable_measure") is True


def randomisations_in(pub: Mapping, result: Mapping, shots: int) -> int:
    """From the metadata of a circuit's result and of its job's; 0 if it was not twirled."""
    if isinstance(stated := pub.get("num_randomizations"), int | float) and stated >= 1:
        return int(stated)
    if not _is_on(result.get("options")):
        return 0
    each = result.get("shots")  # of one randomisation
    return max(shots // each, 1) if isinstance(each, int) and each > 0 else 1


def randomisations_sent(inputs: Any, shots: int) -> int:
    """The same from what a job was sent, for a result that has lost its metadata."""
    with suppress(AttributeError, KeyError, TypeError, ZeroDivisionError):
        program = inputs.get("quantum_program") if isinstance(inputs, Mapping) else inputs
        if program is None:
            return int(_is_on(inputs.get("options")))
        passed = (
            program["passthrough_data"]
            if isinstance(program, Mapping)
            else program.passthrough_data
        )
        notes = passed["post_processor"]
        return max(shots // int(notes["shots"]), 1) if notes["twirling"] else 0
    return 0


def randomisations_of(entry: Mapping) -> int:
    """Those of an entry. A composite hands its children only their shots and their own metadata.

    So that has the sampler's two options, with 0 for "auto". If both are, IBM's client takes 32
    randomisations of at least 64 shots.
    """
    if isinstance(stated := entry.get(TWIRLS_KEY), int):
        return stated
    if not (sizes := entry["metadata"].get(TWIRL_SIZES_KEY)):
        return 0
    (count, each), shots = map(int, sizes), int(entry.get("shots") or 0)
    return count or max(shots // each if each else min(shots // 64, 32), 1)


def most_blocks(num_circuits: int) -> int:
    return int(np.clip(_MOST_RECORDS // max(num_circuits, 1), FEWEST_RANDOMISATIONS, _MOST_BLOCKS))


def twirled_blocks(shots: Any, randomisations: int, most: int = _MOST_BLOCKS) -> list[Any]:
    """The outcomes of each randomisation, or of `most` runs of them; none if that is not known.

    `shots` are `ShotBits`, or the list that an entry has under "memory".
    """
    is_listed = isinstance(shots, ShotBits) or (
        isinstance(shots, list) and isinstance(shots[0], str)
    )
    if randomisations < 2 or not is_listed or len(shots) % randomisations:
        return []
    count = min(randomisations, most)
    ends = np.arange(count + 1) * randomisations // count * (len(shots) // randomisations)
    if isinstance(shots, list):
        return [dict(Counter(shots[start:stop])) for start, stop in pairwise(ends.tolist())]
    return [
        ShotBits(tuple(each._replace(array=each.array[start:stop]) for each in shots.registers))
        for start, stop in pairwise(ends.tolist())
    ]


def warn_of_lost_order() -> None:
    warn(
        "the job was twirled, but its shots cannot be told apart by their randomisation, so the "
        "error bars are too small; load the job or its result file if you have not, and run at "
        "least eight randomisations with IBM's client-side Sampler"
    )


def warn_of_other_twirling(correction: str, theirs: Origin, ours: Origin) -> None:
    """Twirling evens out a readout, so a plain run's errors are not those of a twirled one."""
    kinds = [dict(origin.made_by).get("twirling") for origin in (theirs, ours)]
    if all(kinds) and kinds.count("none") == 1:
        warn(
            f"only one of the data and its {correction} was twirled, so they have different errors "
            "and the correction is wrong; run both with the same sampler"
        )


def with_effective_shots(whole: Calibration, blocks: Sequence[Calibration]) -> Calibration:
    """A twirled calibration, with as many independent shots as would give it the same noise.

    The variance of each column is that of the mean over the k `blocks`, with Student's factor
    for the two circuits that a calibration has at least.
    """
    assert whole.shots is not None
    count, chances = len(blocks), whole.matrices
    variances: Array = np.var([each.matrices for each in blocks], axis=0, ddof=1) / count
    variances *= student_factor(2 * (count - 1), 0.95)
    of_shots = np.maximum(chances * (1 - chances), 1e-12) / whole.shots[:, None]
    excess = np.maximum((variances / of_shots).max(axis=1), 1)
    return replace(whole, shots=np.maximum(np.rint(whole.shots / excess), 2))
