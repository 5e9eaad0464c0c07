"""Our experiments on real adapters' offline backends. `make test-providers` installs each.

The tests of an adapter that is not installed skip.
"""

import warnings
from importlib import import_module

import pytest
from qiskit import ClassicalRegister, QuantumCircuit, transpile

import qiskit_mlfast as mlf
from tests.stock import finished, scrambler, values

pytestmark = pytest.mark.slow


def ddsim(_):
    return pytest.importorskip("mqt.ddsim").DDSIMProvider().get_backend("qasm_simulator")


def braket(_):
    return pytest.importorskip("qiskit_braket_provider").BraketLocalBackend()


def aqt(_):
    return pytest.importorskip("qiskit_aqt_provider").AQTProvider().offline.ideal()


def iqm(_):
    return pytest.importorskip("iqm.qiskit_iqm").IQMFakeAdonis()


def iqm_star(_):
    """Its qubits meet in a resonator, and the adapter's own pass moves them there."""
    return pytest.importorskip("iqm.qiskit_iqm").IQMFakeDeneb()


def ionq(monkeypatch):
    adapter = pytest.importorskip("qiskit_ionq")
    mock = import_module("tests.providers.ionq_api")
    api = mock.Api(monkeypatch)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Transpiler default")
        backend = adapter.IonQProvider("token", mock.URL).get_backend("qpu.aria-1")
    backend.api = api
    return backend


@pytest.fixture(params=[ddsim, braket, aqt, iqm, iqm_star, ionq])
def backend(request, monkeypatch):
    return request.param(monkeypatch)


def assert_as_expected(fidelity, backend):
    """IQM's fake backends are noisy, and the others are not."""
    least = 0.75 if "IQM" in backend.name else 1 - 4 * fidelity.s
    assert least < fidelity.n < 1 + 4 * fidelity.s


def phased():
    """Two qubits whose last gates are RZs, which no Z measurement sees."""
    circuit = QuantumCircuit(2)
    circuit.ry(1.1, 0)
    circuit.rx(0.4, 1)
    circuit.cx(0, 1)
    circuit.rz(1.3, 0)
    circuit.rz(0.6, 1)
    return circuit


@pytest.mark.parametrize("level", [0, 1, 2])
def test_a_state(backend, level, recwarn, caplog):
    experiment = mlf.FastStateTomography(phased(), backend, [2, 1])
    experiment.set_transpile_options(optimization_level=level)
    data = finished(experiment.run(shots=1000))
    assert (data.metadata["route"], data.backend) == ("backend_run", backend)
    assert_as_expected(values(data, "state_fidelity_unbiased")[0], backend)
    assert_as_expected(mlf.fit(data).unbiased_fidelity(phased()), backend)
    assert [each.message for each in caplog.records if each.levelname != "INFO"] == []
    assert [each for each in recwarn if each.category is UserWarning] == []


@pytest.mark.parametrize("level", [0, 1])
def test_a_gate_with_its_reference(backend, level):
    gate = mlf.FastProcessTomography(scrambler(1), backend, [2])
    gate.set_transpile_options(optimization_level=level)
    data = finished(mlf.FastMitigatedTomography(gate, reference=True).run(shots=1000))
    fidelity = mlf.fit(data, reference=True).unbiased_fidelity(scrambler(1))
    assert fidelity.n == pytest.approx(1, abs=0.01 + 4 * fidelity.s)


def test_mitigated_marginals(backend):
    circuit = QuantumCircuit(3).compose(phased(), [2, 0])
    circuit.x(1)
    experiment = mlf.FastMarginalTomography(circuit, backend, [2, 1, 0], [(2, 0), (0, 1)])
    data = finished(mlf.FastMitigatedTomography(experiment).run(shots=1000))
    assert_as_expected(mlf.fit_many(data, readout=True)[2, 0].unbiased_fidelity(phased()), backend)


def test_bits_that_nothing_writes(backend):
    circuit = QuantumCircuit(3).compose(phased(), [2, 1])
    circuit.add_register(ClassicalRegister(1, "idle"), ClassicalRegister(2, "flags"))
    circuit.x(0)
    if "offline" not in backend.name:  # AQT's adapter takes no gate after any measurement
        circuit.measure(0, 1)
    experiment = mlf.FastStateTomography(circuit, backend, measurement_indices=[2, 1], target=None)
    data = finished(experiment.run(shots=1000))
    assert_as_expected(mlf.fit(data).unbiased_fidelity(phased()), backend)
    counts = data.data(0)["counts"]
    flags = max(counts, key=counts.get).replace(" ", "")[2:]
    assert flags == ("010" if "measure" in circuit.count_ops() else "000")


def test_a_transpiled_circuit(backend):
    circuit = QuantumCircuit(3)
    circuit.x(2)
    circuit.swap(2, 0)  # the state is lost if the third qubit's gates are
    circuit.x(0)
    circuit.compose(phased(), inplace=True)
    circuit = transpile(circuit, backend, optimization_level=0, initial_layout=[2, 1, 0])
    if "Deneb" in backend.name:
        with pytest.raises(ValueError, match="resonator; pass the circuit as it was"):
            mlf.FastStateTomography(circuit, backend)
        return
    data = finished(mlf.FastStateTomography(circuit, backend, measurement_indices=[0, 1]).run())
    fidelity = mlf.fit(data).unbiased_fidelity(phased())
    assert fidelity.n > (0.65 if "IQM" in backend.name else 1 - 4 * fidelity.s)


def test_resuming_more_shots_than_a_job_takes(backend):
    experiment = mlf.FastStateTomography(scrambler(1), backend, [2])
    experiment.set_experiment_options(max_circuits=2)
    first = finished(experiment.run(shots=2500))
    jobs = first.jobs()[:-1]
    for job in jobs:
        del job._mlfast_sent  # as if it had been looked up by its id
    data = finished(experiment.resume(jobs, shots=2500))
    assert (mlf.load(data).shots, data.job_ids[:-1]) == (7500, first.job_ids[:-1])
    assert_as_expected(values(data, "state_fidelity_unbiased")[0], backend)


def test_ddsims_seeded_settings_are_independent(monkeypatch):
    circuit = QuantumCircuit(1)
    circuit.h(0)
    experiment = mlf.FastStateTomography(circuit, ddsim(monkeypatch), basis_indices=[[0]] * 4)
    first, second = (
        sorted(entry["counts"]["0"] for entry in finished(data).data())
        for data in (experiment.run(analysis=None, seed_simulator=3) for _ in range(2))
    )
    assert first == second
    assert len(set(first)) > 2


def test_ionqs_own_noise_and_failures(monkeypatch):
    backend = ionq(monkeypatch)
    backend.api.white_noise, backend.api.failing = 0.4, {"ionq-2"}
    experiment = mlf.FastStateTomography(phased(), backend)
    experiment.set_experiment_options(max_circuits=4)
    broken = experiment.run(shots=1000).block_for_results()
    with pytest.raises(ValueError, match="job ionq-2 failed or was cancelled"):
        mlf.fit(broken)
    data = finished(experiment.resume(broken.job_ids))
    assert len(backend.api.jobs) == 4
    assert values(data, "state_fidelity_unbiased")[0].n == pytest.approx(0.7, abs=0.005)
