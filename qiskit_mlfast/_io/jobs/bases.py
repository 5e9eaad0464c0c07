"""The operators of qiskit-experiments' tomography bases, read without importing that package.

Bases compare equal whatever their readout matrices, so nothing here is cached by basis.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ..._core.local_bases import LocalBasis, make_local_basis, preparation_basis
from ..._data.labels import BASIS_LETTERS, numbered_names, standard_basis
from ..._data.readout.calibration import Calibration
from ..._foreign import stock
from ..._reporting import warn

_KINDS = {"measure": "Measurement", "prepare": "Preparation"}


def _qubit_operators(basis: Any, side: str) -> dict:
    """Those that the basis was given for particular qubits."""
    return stock.qubit_povms(basis) if side == "measure" else stock.qubit_states(basis)


def require_local(basis: Any, side: str, qubits: Sequence[int] = ()) -> None:
    """Refuse a basis of the wrong kind, or one that is no product over `qubits`."""
    kind = _KINDS[side]
    if f"Local{kind}Basis" not in {each.__name__ for each in type(basis).__mro__}:
        raise ValueError(
            f"{kind.lower()}_basis is the {type(basis).__name__} "
            f"{getattr(basis, 'name', basis)!r}, but must be a Local{kind}Basis, such as "
            f"Pauli{kind}Basis()"
        )
    for group in _qubit_operators(basis, side):
        if len(group) > 1 and set(group) <= set(qubits):
            raise ValueError(
                f"the basis {basis.name!r} is correlated on the qubits {group}, and the fast fit "
                "rests on operators that are products over the qubits; use "
                "fitter='cvxpy_gaussian_lstsq'"
            )


def named_bases(name: str, side: str, width: int) -> tuple[LocalBasis, ...] | None:
    """Each qubit's `LocalBasis` in a Pauli basis of this name. None for any other name."""
    if name not in BASIS_LETTERS or _KINDS[side] not in name:
        return None
    return (standard_basis(side, BASIS_LETTERS[name]),) * width


def local_bases_of(basis: Any, side: str, qubits: Sequence[int]) -> tuple[LocalBasis, ...]:
    """The bases of these qubits, the first listed last. A Pauli basis's mitigator is left out."""
    if (named := named_bases(type(basis).__name__, side, len(qubits))) is not None:
        return named
    require_local(basis, side, qubits)
    return tuple(_qubit_basis(basis, side, qubit) for qubit in reversed(qubits))


def _qubit_basis(basis: Any, side: str, qubit: int) -> LocalBasis:
    # A basis given only as operators for each qubit does not know its own size.
    count = basis.index_shape((qubit,))[0] or len(_qubit_operators(basis, side).get((qubit,), ()))
    if not count:
        raise ValueError(f"the basis {basis.name!r} defines nothing for qubit {qubit}")
    names = numbered_names(count)
    if side == "prepare":
        return preparation_basis(
            np.array([basis.matrix((s,), (qubit,)) for s in range(count)]), names
        )
    outcomes = range(basis.outcome_shape((qubit,))[0])
    effects = [[basis.matrix((s,), o, (qubit,)) for o in outcomes] for s in range(count)]
    return make_local_basis(np.array(effects), names)


def basis_calibration(basis: Any, qubits: Sequence[int]) -> Calibration | None:
    """The readout of `qubits` that a Pauli basis was given as a mitigator."""
    if type(basis).__name__ != "PauliMeasurementBasis" or stock.mitigator(basis) is None:
        return None
    mitigator = stock.mitigator(basis)
    if absent := [qubit for qubit in qubits if qubit not in mitigator.qubits]:
        warn(f"the mitigator does not cover the measured qubits {absent}: they are uncorrected")
    matrices = [np.eye(2) if q in absent else mitigator.assignment_matrix([q]) for q in qubits]
    return Calibration(np.array(matrices))
