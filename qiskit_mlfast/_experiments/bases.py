"""The operators of qiskit-experiments' tomography bases.

Bases compare equal whatever their readout matrices, so nothing here is cached by basis.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from qiskit_experiments.library.tomography.basis import (
    LocalMeasurementBasis,
    LocalPreparationBasis,
    PauliMeasurementBasis,
    PauliPreparationBasis,
)

from .._data.calibration import Calibration
from .._data.labels import BASIS_LETTERS, PAULI_SITE
from .._numerics.sites import Site, make_site, preparation_site
from .._reporting import warn

PAULI_MEASUREMENTS = PauliMeasurementBasis()
PAULI_PREPARATIONS = PauliPreparationBasis()


def require_local(basis: Any, argument: str, qubits: Sequence[int] = ()) -> None:
    """Refuse a basis of the wrong kind, or one that is no product over `qubits`."""
    measures = argument == "measurement_basis"
    kind = LocalMeasurementBasis if measures else LocalPreparationBasis
    if not isinstance(basis, kind):
        raise ValueError(
            f"{argument} is the {type(basis).__name__} {getattr(basis, 'name', basis)!r}, but must "
            f"be a {kind.__name__}, such as {kind.__name__.replace('Local', 'Pauli')}()"
        )
    for group in basis._qubit_povms if measures else basis._qubit_states:
        if len(group) > 1 and set(group) <= set(qubits):
            raise ValueError(
                f"the basis {basis.name!r} is correlated on the qubits {group}, and only products "
                "of single-qubit operators are supported; use fitter='cvxpy_gaussian_lstsq'"
            )


def _names(basis: Any, count: int) -> tuple[str, ...]:
    letters = BASIS_LETTERS.get(basis.name, "")
    return tuple(letters) if len(letters) == count else tuple(f"[{i}]" for i in range(count))


def _num_settings(basis: Any, qubit: int, own_operators: dict) -> int:
    """A basis given only as operators per qubit does not know its own size."""
    count = basis.index_shape((qubit,))[0] or len(own_operators.get((qubit,), ()))
    if not count:
        raise ValueError(f"the basis {basis.name!r} defines nothing for qubit {qubit}")
    return count


def measurement_sites(basis: Any, qubits: Sequence[int]) -> list[Site]:
    """A site for each of `qubits`, in their order."""
    if type(basis) is PauliMeasurementBasis:  # its mitigator is read by `basis_calibration`
        return [PAULI_SITE] * len(qubits)
    require_local(basis, "measurement_basis", qubits)
    sites = []
    for qubit in qubits:
        settings = range(_num_settings(basis, qubit, basis._qubit_povms))
        outcomes = range(basis.outcome_shape((qubit,))[0])
        effects = np.array([[basis.matrix((s,), o, (qubit,)) for o in outcomes] for s in settings])
        sites.append(make_site(effects, _names(basis, len(settings))))
    return sites


def basis_calibration(basis: Any, qubits: Sequence[int]) -> Calibration | None:
    """The readout of `qubits` that a Pauli basis was given as a mitigator."""
    if type(basis) is not PauliMeasurementBasis or basis._mitigator is None:
        return None
    mitigator = basis._mitigator
    if absent := [qubit for qubit in qubits if qubit not in mitigator.qubits]:
        warn(f"the mitigator does not cover the measured qubits {absent}: they are uncorrected")
    matrices = [np.eye(2) if q in absent else mitigator.assignment_matrix([q]) for q in qubits]
    return Calibration(np.array(matrices))


def preparation_sites(basis: Any, qubits: Sequence[int]) -> list[Site]:
    """A site for each of `qubits`, in their order."""
    if not qubits:
        return []
    require_local(basis, "preparation_basis", qubits)
    sites = []
    for qubit in qubits:
        settings = range(_num_settings(basis, qubit, basis._qubit_states))
        states = np.array([basis.matrix((setting,), (qubit,)) for setting in settings])
        sites.append(preparation_site(states, _names(basis, len(settings))))
    return sites


def require_complete(sites: Sequence[Site], basis: Any) -> None:
    if not all(site.is_complete for site in sites):
        raise ValueError(
            f"the basis {basis.name!r} is not tomographically complete, so no amount of data "
            "determines the result; add settings to it"
        )
