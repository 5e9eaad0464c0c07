"""Whether a qubit's readout depends on its neighbours, which a calibration by qubit cannot undo."""

from collections.abc import Callable, Iterable

import numpy as np

from .._data.readout.calibration import Calibration
from .._reporting import name_some, warn
from .blocks import compare_counts

# A readout without crosstalk is taken to have some this seldom.
_LEVEL = 0.005
# A qubit is named if its own counts differ at this level, or else if it differs most.
_NAMING_LEVEL = 0.02
# A misreading of any qubit costs about as much fidelity, so their changes add up to a bias. That
# matters from this many error bars on.
_LEAST_BARS = 0.5


def warn_of_crosstalk(
    calibrations: Iterable[Calibration], error_bar: Callable[[], float], num_fits: int = 1
) -> None:
    """Test each qubit's error rates with its neighbours alike against those with them opposite."""
    for counts in (each.by_neighbours for each in calibrations if each.by_neighbours is not None):
        tables = counts.transpose(1, 0, 3, 2)  # (neighbours, qubits, true, read)
        if compare_counts(tables.reshape(2, -1, 2)).chance * num_fits >= _LEVEL:
            continue
        chances = compare_counts(tables).chance
        qubits = np.flatnonzero(chances <= max(_NAMING_LEVEL, chances.min()))
        alike, opposite = tables[..., 1] / np.maximum(tables.sum(axis=3), 1)
        changes = np.abs(alike - opposite)[qubits]
        if changes.mean(axis=1).sum() > _LEAST_BARS * error_bar():
            names = f"qubit{'s' * (len(qubits) > 1)} {name_some(map(str, qubits), len(qubits))}"
            warn(
                f"the readout depends on the state of the neighbours, by up to {changes.max():.2g} "
                f"({names} of the fit), which biases the result; calibrate with "
                "CorrelatedReadoutError and pass that correlated calibration as readout="
            )
            return
