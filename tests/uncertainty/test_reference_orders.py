"""A reference corrects each qubit's own errors, in whatever order the qubits are listed."""

import pickle
from functools import reduce

import numpy as np
import pytest
from numpy.testing import assert_allclose
from qiskit.circuit.library import PermutationGate
from qiskit.quantum_info import PTM, Choi, Operator, random_hermitian, random_quantum_channel
from qiskit_aer import AerSimulator
from qiskit_aer.noise import NoiseModel, ReadoutError, amplitude_damping_error
from scipy.linalg import fractional_matrix_power

import qiskit_mlfast as mlf
from tests import oracle
from tests.stock import assert_same, run, scrambler, values


def listed(channel, prepared, measured):
    """The channel whose input k is the qubit prepared[k], and whose output k is measured[k]."""
    into, out = (Operator(PermutationGate(order)) for order in (prepared, measured))
    return Choi(into.adjoint()).compose(Choi(channel)).compose(Choi(out))


def corrected(gate, idle):
    root = fractional_matrix_power(PTM(idle).data.real, -0.5).real
    return PTM(root @ PTM(gate).data @ root)


def local_errors(size, seed):
    identity = Choi(Operator(np.eye(2))).data
    shares = 0.03 * np.arange(1, size + 1)
    errors = (
        Choi((1 - p) * identity + p * Choi(random_quantum_channel(2, seed=seed + k)).data)
        for k, p in enumerate(shares)
    )
    return reduce(Choi.expand, errors)


def runs_of(size):
    before, after = local_errors(size, 0), local_errors(size, 10)
    return before.compose(Choi(oracle.noisy_gate(size)[1])).compose(after), before.compose(after)


@pytest.mark.parametrize(
    ("prepared", "measured"), [([0, 1], [1, 0]), ([1, 0], [0, 1]), ([0, 2, 1], [2, 1, 0])]
)
def test_mu_is_the_formula_on_the_devices_qubits(prepared, measured):
    size = len(prepared)
    gate, idle = runs_of(size)
    expected = listed(corrected(gate, idle), prepared, measured)
    gate, idle = (
        oracle.probabilities(listed(each, prepared, measured).data, size) for each in (gate, idle)
    )
    assert_allclose(mlf.fit(gate, "linear", reference=idle).linear, expected.data, atol=1e-9)


@pytest.mark.parametrize("method", ["sgs", "weighted"])
def test_the_bars_are_those_of_the_same_shots_in_the_plain_order(method):
    plain = [oracle.simulate(each.data, 2000, inputs=2) for each in runs_of(2)]
    turned = [
        {(p, m[::-1]): {k[::-1]: n for k, n in row.items()} for (p, m), row in counts.items()}
        for counts in plain
    ]
    expected, fit = (mlf.fit(gate, method, reference=idle) for gate, idle in (plain, turned))
    swap, observable = (
        np.kron(np.eye(4), np.eye(4)[[0, 2, 1, 3]]),
        random_hermitian(16, seed=0).data,
    )
    assert_allclose(swap @ fit.state.data @ swap, expected.state.data, atol=1e-3)
    for each in (fit, pickle.loads(pickle.dumps(fit))):
        assert_allclose(swap @ each.stderr @ swap, expected.stderr, atol=1e-6)
        assert_same(each.expectation(swap @ observable @ swap), expected.expectation(observable))


@pytest.mark.parametrize(
    "orders", [{"measurement_indices": [1, 0]}, {"preparation_indices": [1, 0]}]
)
def test_an_experiment_applies_its_reference_in_any_order(orders):
    noise = NoiseModel(basis_gates=["u", "cx"])
    noise.add_readout_error(ReadoutError([[0.98, 0.02], [0.08, 0.92]]), [0])
    noise.add_quantum_error(amplitude_damping_error(0.04), "u", [1])
    tomography = mlf.FastProcessTomography(scrambler(2), **orders)
    experiment = mlf.FastMitigatedTomography(tomography, reference=True)
    data = run(experiment, AerSimulator(noise_model=noise), 4000, backend_run=False)
    order = [orders.get(f"{side}_indices", [0, 1]) for side in ("preparation", "measurement")]
    loaded = mlf.load(data)
    runs = (
        mlf.fit(each, "linear", readout=loaded.readout, reference=False).linear
        for each in (loaded, loaded.reference)
    )
    on_device = [listed(Choi(each), *order) for each in runs]  # a swap is its own inverse
    fit = mlf.fit(data, reference=True)
    assert_allclose(fit.linear, listed(corrected(*on_device), *order).data, atol=1e-9)
    assert_same(fit.state, values(data, "state")[0])
    (found,) = values(data, "process_fidelity_unbiased")
    ideal = listed(Operator(scrambler(2)), *order).data
    assert found.n == pytest.approx(np.vdot(ideal, fit.linear).real / 16) and found.n > 0.85
