"""What all measurements have in common, whichever way they scatter.

There are three models of noise, and code outside them never asks which one it holds.

==================== =========== ==================================================
module               law         one number is
==================== =========== ==================================================
`shots`              multinomial how often one outcome of a setting occurred
`projector_counts`   Poisson     the clicks behind one projector in a known time
`expectation_values` Gaussian    the average of one observable
==================== =========== ==================================================
"""

from math import prod
from typing import Any, Protocol

from .native import Document
from .readout.calibration import Calibration
from .rows import Rows


class Measurements(Protocol):
    """What a fit needs. Dimensions have qubit 0 first, and a state has no inputs."""

    @property
    def input_dims(self) -> tuple[int, ...]: ...

    @property
    def output_dims(self) -> tuple[int, ...]: ...

    def corrected(self, calibration: Calibration | None) -> "Measurements":
        """The same as seen through a readout, in the form that `likelihood_of` takes.

        Raises:
            ValueError: A calibration has no meaning for this model.
        """

    def require_bits(self) -> None:
        """Raise that same error, without the work of `corrected`."""

    def state(self) -> dict[str, Any]:
        """Arrays and plain values for a pickle, which `_io.pickles` reads."""


class LoadedMeasurements(Measurements, Protocol):
    """What `load` returns, which can also be shown, saved and read again."""

    @property
    def num_settings(self) -> int: ...

    @property
    def complete(self) -> bool: ...

    @property
    def shots(self) -> int | None: ...

    def as_rows(self) -> Rows:
        """A table that gives these measurements again."""

    def to_dict(self) -> dict[Any, Any]: ...

    def document(self) -> Document: ...

    def summary(self) -> str:
        """A few words on the amount of data."""


def describe_size(input_dims: tuple[int, ...], output_dims: tuple[int, ...]) -> str:
    """Such as "3-qubit state" or "1-to-2-qubit process"."""
    if set(input_dims + output_dims) != {2} or not output_dims:
        return f"{'process' if input_dims else 'state'} of dimension {prod(output_dims)}"
    if not input_dims:
        return f"{len(output_dims)}-qubit state"
    inputs = "" if input_dims == output_dims else f"{len(input_dims)}-to-"
    return f"{inputs}{len(output_dims)}-qubit process"
