"""Which settings a direct fidelity measures, and what each of them stands for.

The fidelity with a pure target is F = sum_P <P>_target <P> / d, over all Paulis P. A design splits
that sum into a part that one setting measures whole, and a part that is sampled. It travels in the
circuits' metadata, so that their jobs can be read on their own. Labels have qubit 0 last.
"""

import base64
import json
import zlib
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from .._core.linalg.blas import Array

# Fewer draws say too little of their own spread.
FEWEST_SETTINGS = 5
# A target that is no stabiliser state is held as its vector.
MOST_VECTOR_QUBITS = 20
_MOST_BYTES = 2**27


@dataclass(frozen=True, eq=False)
class Design:
    target: str  # a digest, to tell whether two runs have the same
    circuits: list[str]  # the setting of each; one that needs more shots is repeated
    # One setting that measures a subgroup, and the outcomes that the target gives in it.
    stratum: str
    outcomes: list[str]
    # Paulis with the target's expectation of each; or whole settings, beside the `vector`.
    draws: list[str]
    expectations: list[float]
    vector: Array | None
    is_exhaustive: bool  # whether the draws are all that there is to draw
    # What to expect for a state of fidelity one half: shot_variance / shots + draw_variance.
    shot_variance: float
    draw_variance: float

    @property
    def num_qubits(self) -> int:
        return len(self.circuits[0])

    @property
    def share(self) -> float:
        """The weight of what is not sampled: the stratum, or else the identity."""
        return 1 / len(self.outcomes) if self.stratum else 0.5**self.num_qubits

    def expected_error(self, shots: float) -> float:
        return (self.shot_variance / shots + self.draw_variance) ** 0.5

    def as_text(self) -> str:
        """Text survives every provider's handling of metadata."""
        fields = dict(vars(self))
        if self.vector is not None:
            fields["vector"] = base64.b64encode(self.vector.astype("<c8").tobytes()).decode()
        return base64.b64encode(zlib.compress(json.dumps(fields).encode(), 1)).decode()


def design_from(texts: Sequence[str]) -> Design:
    """The design of one run, or the draws of several runs for one target together."""
    designs = list(map(_decoded, dict.fromkeys(texts)))
    if len({(each.target, each.stratum, each.vector is None) for each in designs}) > 1:
        raise ValueError("the runs were planned for different targets; pass each on its own")
    if exhaustive := [each for each in designs if each.is_exhaustive]:
        return exhaustive[0]
    draws = [label for each in designs for label in each.draws]
    values = [value for each in designs for value in each.expectations]
    return replace(designs[0], draws=draws, expectations=values)


def _decoded(text: str) -> Design:
    try:
        fields = json.loads(zlib.decompressobj().decompress(base64.b64decode(text), _MOST_BYTES))
        design = Design(**fields)
        labels = [*design.draws, *design.outcomes, *filter(None, [design.stratum])]
        is_sound = all(
            len(each) == design.num_qubits and not each.strip("IXYZ01") for each in labels
        )
        if design.vector is None:
            is_sound &= len(design.draws) == np.count_nonzero(np.array(design.expectations, float))
        else:
            vector = np.frombuffer(base64.b64decode(fields["vector"]), "<c8").astype(complex)
            design = replace(design, vector=vector / np.linalg.norm(vector))
            is_sound &= len(vector) == 2**design.num_qubits
        if is_sound and bool(design.stratum) == bool(design.outcomes):
            return design
    except (AttributeError, IndexError, RecursionError, TypeError, ValueError, zlib.error):
        pass
    raise ValueError(
        "the record of how the settings were drawn is damaged; download the jobs again"
    )


def pauli_labels(paulis: Array) -> list[str]:
    """Of Paulis (count, qubits, 2) with qubit 0 first."""
    letters = np.frombuffer(b"IXZY", np.uint8)[paulis[:, ::-1] @ np.array([1, 2], np.uint8)]
    return [row.tobytes().decode() for row in letters]


def pauli_bits(labels: Sequence[str]) -> Array:
    """The inverse of `pauli_labels`."""
    letters = np.frombuffer("".join(labels).encode(), np.uint8).reshape(len(labels), -1)[:, ::-1]
    return np.stack([np.isin(letters, list(each)) for each in (b"XY", b"ZY")], axis=2)


def setting_of(pauli: str) -> str:
    """The setting in which a Pauli is measured."""
    return pauli.replace("I", "Z")


def axes_of(setting: str) -> Array:
    """0, 1, 2 for Z, X, Y, with qubit 0 first."""
    letters = np.frombuffer(setting.encode(), np.uint8)[::-1]
    return (letters == ord("X")) + 2 * (letters == ord("Y"))
