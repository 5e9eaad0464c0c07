"""`FastMarginalTomography`."""

import json
import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose
from qiskit import QuantumCircuit, transpile
from qiskit.quantum_info import DensityMatrix, Kraus, Statevector, partial_trace
from qiskit_aer import AerSimulator
from qiskit_experiments.framework import ExperimentDecoder, ExperimentEncoder
from qiskit_ibm_runtime.fake_provider import FakeFez, FakeManilaV2

import qiskit_mlfast as mlf
from tests.stock import finished, mid_circuit, noisy_simulator, run, scrambler, values

pytestmark = pytest.mark.slow


def marginal(circuit, group):
    """The exact state of a group, with its first qubit as qubit 0."""
    width = circuit.num_qubits
    axes = [width - 1 - qubit for qubit in group[::-1]]
    tensor = np.moveaxis(Statevector(circuit).data.reshape([2] * width), axes, range(len(group)))
    factor = tensor.reshape(2 ** len(group), -1)
    return factor @ factor.conj().T


def states(data, **extras):
    table = data.analysis_results("state", dataframe=True)
    for name, value in extras.items():
        table = table[table[name] == value]
    return dict(zip(map(tuple, table.qubits), table.value, strict=True))


def test_all_pairs_of_a_hundred_qubits_match_their_exact_marginals():
    blocks, circuit = [scrambler(4, seed) for seed in range(25)], QuantumCircuit(100)
    for number, block in enumerate(blocks):
        circuit.compose(block, range(4 * number, 4 * number + 4), inplace=True)
    backend = AerSimulator(method="matrix_product_state")
    backend.set_max_qubits(100)
    data = run(mlf.FastMarginalTomography(circuit, groups="pairs"), backend, 100)
    found, fits, errors = states(data), mlf.fit_many(data, method="linear"), []
    assert len(found) == 4950 and len(data.data()) <= 33
    singles = [marginal(block, (qubit,)) for block in blocks for qubit in range(4)]
    for (first, second), fit in fits.items():
        exact = np.kron(singles[second], singles[first])
        if first // 4 == second // 4:
            exact = marginal(blocks[first // 4], (first % 4, second % 4))
        errors.append(np.linalg.norm(fit.linear - exact))
    assert max(errors) < 0.3 and np.mean(errors) < 0.12
    assert_allclose(found[5, 6], mlf.fit(mlf.load(data, [5, 6])).state, atol=1e-10)


def test_a_devices_edges_take_nine_circuits():
    backend = FakeFez()
    experiment = mlf.FastMarginalTomography(QuantumCircuit(backend.num_qubits), backend)
    assert experiment.job_info()["Total number of circuits in the experiment"] == 9
    assert len(experiment.circuits()[0].metadata["mlfast_groups"]) == 176


@pytest.mark.parametrize("transpiled", [False, True])
def test_edges_follow_the_routing(transpiled):
    circuit, device = scrambler(4), FakeManilaV2()
    circuit.cx(0, 3)
    given = transpile(circuit, device, seed_transpiler=1) if transpiled else circuit
    backend = AerSimulator.from_backend(device, noise_model=None)
    data = run(mlf.FastMarginalTomography(given), backend, 4000)
    table = data.analysis_results("state", dataframe=True)
    assert len(table) == 3
    for group, state, components in zip(table.qubits, table.value, table.components, strict=True):
        assert abs(components[0].index - components[1].index) == 1
        assert_allclose(state, marginal(circuit, group), atol=0.04)


@pytest.mark.parametrize("parametrize", [False, True])
def test_it_is_mitigated_split_resumed_and_stored(parametrize):
    groups, backend = [(2, 0), (1,), (1, 2)], noisy_simulator(readout=0.04)
    tomography = mlf.FastMarginalTomography(scrambler(3), backend, [3, 0, 4], groups)
    tomography.set_experiment_options(parametrize=parametrize, max_circuits=4)
    text = json.dumps(mlf.FastMitigatedTomography(tomography), cls=ExperimentEncoder)
    experiment = json.loads(text, cls=ExperimentDecoder)
    experiment.analysis.set_options(unmitigated_fit=True, plot=True)
    data = run(experiment, backend, 4000, backend_run=False)
    assert len(data.jobs()) == 3 and len(data.figure_names) == 1
    assert values(data, "Local Readout Mitigator")[0].qubits == (3, 0, 4)
    corrected, raw = states(data, mitigated=True), states(data, mitigated=False)
    assert list(corrected) == groups
    exact = marginal(scrambler(3), (2, 0))
    assert np.linalg.norm(corrected[2, 0].data - exact) < 0.6 * np.linalg.norm(
        raw[2, 0].data - exact
    )
    for group, fit in mlf.fit_many(list(data.jobs()), readout=True).items():
        assert_allclose(fit.state, corrected[group], atol=1e-12)
    resumed = finished(experiment.resume(data.jobs()[:2]))
    assert len(resumed.data()) == 11 and list(states(resumed, mitigated=True)) == groups
    for stored in (
        pickle.loads(pickle.dumps(data)),
        json.loads(json.dumps(data, cls=ExperimentEncoder), cls=ExperimentDecoder),
    ):
        assert states(stored, mitigated=True) == corrected


@pytest.mark.parametrize("parametrize", [False, True])
def test_job_ids_alone_give_the_groups_and_the_analysis_back(parametrize):
    from tests import ibm  # which skips on older clients, and need not skip the rest

    cloud = ibm.cloud()
    experiment = mlf.FastMarginalTomography(scrambler(3), cloud.backend, [2, 1, 0])
    experiment.set_experiment_options(parametrize=parametrize, max_circuits=5)
    data = finished(experiment.run(shots=500))
    fits = mlf.fit_many([cloud.backend.service.job(name) for name in data.job_ids])
    again = states(finished(experiment.resume(data.job_ids)))
    assert list(fits) == [(0, 1), (1, 2)] and len(cloud.jobs) == 2
    for group, fit in fits.items():
        assert fit.state == again[group] == states(data)[group]
        assert_allclose(fit.state, marginal(scrambler(3), group), atol=0.1)


def test_a_circuits_own_registers_are_left_aside():
    experiment = mlf.FastMarginalTomography(mid_circuit(3), groups="pairs")
    data = run(experiment, AerSimulator(), 2000, backend_run=False)
    state = DensityMatrix(scrambler(3, 1)).evolve(Kraus([np.diag([1, 0]), np.diag([0, 1])]), [0])
    exact = partial_trace(state.evolve(scrambler(3, 2)), [1])
    assert_allclose(states(data)[0, 2], exact, atol=0.04)


def test_what_cannot_be_covered_is_refused():
    circuit = QuantumCircuit(5)
    for groups, message in [
        ([(0, 1, 2, 3, 4)], "more than 4"),
        ([(0, 5)], "from 0 to 4"),
        ([], "no groups"),
    ]:
        with pytest.raises(ValueError, match=message):
            mlf.FastMarginalTomography(circuit, groups=groups)
    with pytest.raises(ValueError, match="needs a backend with a coupling map"):
        mlf.FastMarginalTomography(circuit).run(AerSimulator())
    with pytest.raises(ValueError, match="couples none"):
        mlf.FastMarginalTomography(QuantumCircuit(2), FakeManilaV2(), [0, 4]).run()
