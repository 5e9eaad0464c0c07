"""The Pauli terms of a state vector."""

import pytest
from qiskit.quantum_info import Pauli, random_statevector

from qiskit_mlfast._core.pauli_weights import expectations_with_flips
from tests import oracle


def test_pauli_expectations_of_a_vector():
    state = random_statevector(8, seed=0)
    for label in oracle.labels("IXYZ", 3):
        flips, phases = (
            int("".join("01"[each in kind] for each in label), 2) for kind in ("XY", "ZY")
        )
        found = expectations_with_flips(state.data, flips)[phases]
        assert found == pytest.approx(state.expectation_value(Pauli(label)).real)
