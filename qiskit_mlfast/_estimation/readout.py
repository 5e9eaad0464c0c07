"""Put a readout calibration inside the measurement model."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from .._data.calibration import Calibration
from .._data.labels import PAULI_SITE
from .._data.readout import least_gains, require_invertible
from .._data.records import Origin
from .._numerics.blas import Array
from .._numerics.pooling import Dataset, invert_bits
from .._numerics.scheme import Scheme, make_scheme
from .._numerics.sites import make_site, with_readout
from .._reporting import warn

# With fewer bars than this between a readout and a useless one, the delta method fails.
_FEWEST_BARS = 5
_WEAKEST_MARGINAL = 0.1


def check_calibration(calibration: Calibration, used: Sequence[int] | None = None) -> None:
    """Refuse a calibration that cannot be undone, and warn of a doubtful one."""
    if used is not None:  # the other qubits count as perfect, and keep their numbers
        is_used = np.isin(range(calibration.num_qubits), used)[:, None, None]
        calibration = replace(
            calibration, matrices=np.where(is_used, calibration.matrices, np.eye(2))
        )
    require_invertible(calibration)
    matrices = calibration.matrices
    for index in np.flatnonzero(np.trace(matrices, axis1=1, axis2=2) < 1):
        warn(f"readout[{index}] is wrong more often than right; are its rows swapped?")
    if calibration.shots is not None:
        bars = np.sqrt(((1 - (matrices**2).sum(axis=1)) / calibration.shots).max(axis=1))
        for index in np.flatnonzero(least_gains(calibration) < _FEWEST_BARS * bars):
            warn(
                f"readout[{index}] can hardly be told from a useless one with so few shots, so the "
                "correction and its error bars are unreliable; calibrate with more shots"
            )


def scheme_with_readout(
    scheme: Scheme, calibration: Calibration | None, inverted: Array | None = None
) -> Scheme:
    """The scheme's Pauli measurements, as read through a calibration for each qubit."""
    if calibration is None:
        return scheme
    sites = [PAULI_SITE] * calibration.num_qubits
    if inverted is not None:
        effects = PAULI_SITE.effects
        signed = np.where(inverted[..., None, None, None], effects[:, ::-1], effects)
        sites = [make_site(own, PAULI_SITE.names) for own in signed]
    return make_scheme(scheme.prepared, tuple(map(with_readout, sites, calibration.matrices[::-1])))


def as_read(dataset: Dataset, origin: Origin) -> Dataset:
    """The counts with the bits that the detector gave, which are those that a calibration is of."""
    if not any(origin.inverted or ()):
        return dataset
    assert origin.inverted is not None
    if "".join(origin.inverted) != "".join(origin.inverted).upper():
        raise ValueError(
            "readout= cannot be applied, since settings that measure an axis and its negative were "
            "added up; load one sign of each axis, or correct the table itself"
        )
    inverted = np.array([[axis in own for axis in PAULI_SITE.names] for own in origin.inverted])[
        ::-1
    ]
    axes = dataset.settings[:, len(dataset.scheme.prepared) :]
    counts = invert_bits(dataset.counts, inverted[np.arange(len(inverted)), axes])
    return replace(dataset, counts=counts, inverted=inverted)


def dataset_with_readout(dataset: Dataset, calibration: Calibration | None) -> Dataset:
    """The same for raw counts, which may also have a correlated calibration.

    That is split into the product of its one-qubit marginals and the crosstalk that remains, so
    that a matrix which happens to be a product gives just what its factors give.
    """
    if calibration is None:
        return dataset
    local, crosstalk = calibration, None
    if calibration.correlated:
        qubits = range(calibration.num_qubits)
        local = Calibration(np.concatenate([calibration.keep([q]).matrices for q in qubits]))
        local.matrices[least_gains(local) < _WEAKEST_MARGINAL] = np.eye(2)
        crosstalk = calibration.matrices[0] @ np.linalg.inv(local.whole_matrix())
    scheme = scheme_with_readout(dataset.scheme, local, dataset.inverted)
    return replace(dataset, scheme=scheme, crosstalk=crosstalk)
