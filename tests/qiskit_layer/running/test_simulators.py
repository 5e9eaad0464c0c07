"""Simulating once gives what `backend.run` gives, and every setting its own random numbers."""

import pickle
from collections import Counter, defaultdict

import numpy as np
import pytest
from qiskit import ClassicalRegister, QuantumCircuit
from qiskit.circuit import Clbit
from qiskit.circuit.library import RXGate, UnitaryGate, XGate
from qiskit.primitives import BackendSamplerV2, StatevectorSampler
from qiskit.quantum_info import Kraus, random_statevector, random_unitary
from qiskit_aer import AerSimulator, noise
from qiskit_aer.primitives import SamplerV2 as AerSampler
from qiskit_experiments.library.tomography import basis
from qiskit_ibm_runtime import SamplerV2
from qiskit_ibm_runtime.fake_provider import FakeFez, FakeManilaV2
from scipy.stats import chi2

import qiskit_mlfast as mlf
from qiskit_mlfast._qiskit.running.plans import key_of
from tests.stock import TILTED, finished, mid_circuit, noisy_simulator, run, scrambler, values

pytestmark = pytest.mark.slow

SHOTS = 2000


def counts_by_circuit(data):
    pooled = defaultdict(Counter)
    for entry in finished(data).data():
        counts = {outcome.replace(" ", ""): n for outcome, n in entry["counts"].items()}
        pooled[key_of(entry["metadata"])].update(counts)
    return pooled


def p_value(first, second):
    """Pearson's test that two runs with equal shots have one distribution in every circuit."""
    assert first.keys() == second.keys()
    statistic = freedom = 0
    for key, ours in first.items():
        cells = np.array([(ours[each], second[key][each]) for each in ours | second[key]])
        is_rare = cells.sum(axis=1) < 10
        cells = np.vstack([cells[~is_rare], cells[is_rare].sum(axis=0)])
        cells = cells[cells.any(axis=1)]
        statistic += ((cells[:, 0] - cells[:, 1]) ** 2 / cells.sum(axis=1)).sum()
        freedom += len(cells) - 1
    return chi2.sf(statistic, freedom)


def compared(experiment, backend, route="simulate_once", **options):
    options = {"analysis": None, "shots": SHOTS, "seed_simulator": 3, **options}
    data = experiment.run(backend, **options)
    assert data.metadata["route"] == route
    oracle = experiment.run(backend, backend_run=True, **{**options, "seed_simulator": 10**6})
    return p_value(counts_by_circuit(data), counts_by_circuit(oracle))


def harsh_noise(without=None):
    """Every kind of error that Aer has, large enough to be seen, and different on each qubit."""
    model = noise.NoiseModel(basis_gates=["id", "rz", "sx", "x", "cx"])
    errors = {
        "sx": noise.amplitude_damping_error(0.08),
        "x": noise.pauli_error([("X", 0.1), ("I", 0.9)]),
        "rz": noise.coherent_unitary_error(RXGate(0.1).to_matrix()),
        "cx": noise.amplitude_damping_error(0.1).tensor(noise.depolarizing_error(0.05, 1)),
        "measure": noise.amplitude_damping_error(0.1),
        "reset": noise.pauli_error([("X", 0.2), ("I", 0.8)]),
        "delay": noise.phase_damping_error(0.5),
        "labelled": noise.depolarizing_error(0.3, 1),
    }
    for name, error in errors.items():
        if name != without:
            model.add_all_qubit_quantum_error(error, name)
    model.add_quantum_error(noise.depolarizing_error(0.2, 1), "sx", [3], warnings=False)
    model.add_quantum_error(noise.depolarizing_error(0.2, 2), "cx", [2, 1], warnings=False)
    model.add_all_qubit_readout_error([[0.97, 0.03], [0.08, 0.92]])
    model.add_readout_error([[0.85, 0.15], [0.02, 0.98]], [1], warnings=False)
    return model


def line(without=None):
    backend = FakeManilaV2()
    return AerSimulator.from_backend(backend, noise_model=harsh_noise(without))


def ghz(width):
    circuit = QuantumCircuit(width)
    circuit.h(0)
    circuit.cx(range(width - 1), range(1, width))
    return circuit


def with_channels():
    circuit = QuantumCircuit(3, 2)
    circuit.compose(scrambler(3), inplace=True)
    circuit.reset(2)
    circuit.cx(2, 0)
    circuit.delay(16 * 8000, 1)
    circuit.append(XGate(label="labelled"), [0])
    return circuit


def with_aers_own_gates():
    circuit = QuantumCircuit(4)
    circuit.initialize(random_statevector(4, seed=1), [2, 0])
    circuit.append(UnitaryGate(random_unitary(4, seed=2)), [1, 3])
    circuit.cry(0.7, 0, 1)
    circuit.mcx([0, 1, 3], 2)
    return circuit


def with_errors_of_its_own():
    circuit = with_aers_own_gates()
    circuit.append(noise.depolarizing_error(0.2, 2), [0, 2])
    circuit.append(Kraus(noise.amplitude_damping_error(0.3)), [1])
    circuit.initialize([0.6, 0.8j], 0)
    return circuit


def state(circuit, qubits=None, **arguments):
    return mlf.FastStateTomography(circuit, physical_qubits=qubits, target=None, **arguments)


def process(circuit, qubits=None, **arguments):
    return mlf.FastProcessTomography(circuit, physical_qubits=qubits, target=None, **arguments)


SIX = basis.Pauli6PreparationBasis()
CASES = {
    "routed state": lambda: (state(scrambler(3), [4, 0, 2]), line()),
    "ghz on a fake device": lambda: (state(ghz(3), [3, 1, 2]), FakeManilaV2()),
    "noiseless": lambda: (state(scrambler(3), [4, 0, 2]), AerSimulator()),
    "some qubits": lambda: (state(scrambler(4), measurement_indices=[3, 1]), line()),
    "other basis": lambda: (state(scrambler(2), [3, 1], measurement_basis=TILTED), line()),
    "some settings": lambda: (state(scrambler(2), basis_indices=[[2, 0], [0, 1], [2, 0]]), line()),
    "channels": lambda: (state(with_channels(), measurement_indices=[1, 0]), line()),
    "relaxation": lambda: (state(with_channels(), measurement_indices=[1, 0]), FakeManilaV2()),
    "pure gates": lambda: (
        state(with_aers_own_gates(), measurement_indices=[2, 1]),
        AerSimulator(),
    ),
    "own errors": lambda: (
        state(with_errors_of_its_own(), measurement_indices=[2, 1, 0]),
        AerSimulator(),
    ),
    "routed process": lambda: (process(scrambler(2), [3, 1]), line()),
    "noiseless process": lambda: (process(scrambler(2), [3, 1]), AerSimulator()),
    "uneven process": lambda: (
        process(
            scrambler(3), preparation_indices=[2], measurement_indices=[1, 0], preparation_basis=SIX
        ),
        line(),
    ),
    "mitigated": lambda: (mlf.FastMitigatedTomography(state(scrambler(2), [3, 0]), 2), line()),
    "reference": lambda: (
        mlf.FastMitigatedTomography(process(scrambler(1), [3]), reference=True),
        line(),
    ),
    "marginals": lambda: (mlf.FastMarginalTomography(scrambler(5)), line()),
}


@pytest.mark.parametrize("case", CASES)
def test_the_counts_follow_the_distribution_of_backend_run(case):
    assert compared(*CASES[case]()) > 1e-3


@pytest.mark.parametrize("error", ["sx", "rz", "measure"])
def test_that_test_would_see_one_error_of_the_rotations_or_the_readout_missing(error):
    experiment, options = state(QuantumCircuit(3)), {"analysis": None, "shots": SHOTS}
    runs = (experiment.run(each, seed_simulator=1, **options) for each in (line(), line(error)))
    assert p_value(*map(counts_by_circuit, runs)) < 1e-6


def with_feedback():
    circuit = mid_circuit(2)
    with circuit.if_test((circuit.clbits[2], 1)):
        circuit.sx(1)
    return circuit


def with_crosstalk():
    model = harsh_noise()
    model.add_readout_error(
        np.roll(np.eye(4), 1, 0) * 0.1 + np.eye(4) * 0.9, [0, 1], warnings=False
    )
    return AerSimulator(noise_model=model)


def scheduled():
    experiment = mlf.FastMitigatedTomography(state(scrambler(2), [1, 2]))
    experiment.set_transpile_options(scheduling_method="alap")
    return experiment


WITHOUT_A_SHORT_CUT = {
    "measurement": lambda: (mlf.FastMitigatedTomography(state(mid_circuit(2), [3, 2])), line()),
    "control flow": lambda: (state(with_feedback()), noisy_simulator(0.02)),
    "crosstalk": lambda: (state(scrambler(2)), with_crosstalk()),
    "scheduling": lambda: (scheduled(), FakeManilaV2()),
    "many qubits": lambda: (state(ghz(26), measurement_indices=[25, 0]), AerSimulator()),
}


@pytest.mark.parametrize("case", WITHOUT_A_SHORT_CUT)
def test_otherwise_aer_gets_one_ordinary_job(case, monkeypatch):
    run, calls = AerSimulator._run_circuits, []
    monkeypatch.setattr(
        AerSimulator, "_run_circuits", lambda *a, **k: calls.append(a) or run(*a, **k)
    )
    assert compared(*WITHOUT_A_SHORT_CUT[case](), "aer_job", shots=500) > 1e-3
    assert len(calls) == 2  # ours, and the one that it is compared with


def test_a_large_fake_device_never_builds_its_whole_noise_model():
    backend = FakeFez()
    data = finished(mlf.FastStateTomography(ghz(3), backend, [141, 142, 143]).run(shots=4000))
    assert backend.sim is None
    assert 0.85 < values(data, "state_fidelity_unbiased")[0].n < 0.99


def test_a_dynamic_circuit_gets_only_its_own_qubits_noise_and_the_same_shots():
    circuit = QuantumCircuit(3, 1)
    circuit.h(0)
    circuit.cx(0, 1)
    circuit.measure(1, 0)
    with circuit.if_test((0, 1)):
        circuit.cx(1, 2)
    experiment = mlf.FastStateTomography(circuit, measurement_indices=[2], target=None)
    fresh, used = FakeManilaV2(), FakeManilaV2()
    used.run(QuantumCircuit(1)).result()  # which builds its whole model
    runs = [run(experiment, each, 2000, backend_run=False) for each in (fresh, used)]
    assert fresh.sim is None and runs[0].metadata["route"] == "aer_job"
    assert mlf.load(runs[0]).to_dict() == mlf.load(runs[1]).to_dict()


def test_a_fake_devices_noise_is_the_same_before_and_after_its_first_run():
    backend, experiment = FakeManilaV2(), mlf.FastMitigatedTomography(state(with_channels()))
    experiment.set_experiment_options(max_circuits=20)
    before = finished(experiment.run(backend, seed_simulator=1))
    backend.run(QuantumCircuit(1)).result()
    after = finished(before.experiment.resume(before.jobs()[:1]))
    assert counts_by_circuit(before) == counts_by_circuit(after)
    backend.set_options(noise_model=harsh_noise())
    data = experiment.run(backend, seed_simulator=1)
    assert p_value(counts_by_circuit(data), counts_by_circuit(before)) < 1e-6


@pytest.mark.parametrize("circuit", [scrambler(2), mid_circuit(2)], ids=["once", "ordinary"])
def test_the_simulators_own_options_hold_unless_the_run_has_others(circuit):
    model, experiment = harsh_noise(), state(circuit)
    experiment.set_transpile_options(basis_gates=["rz", "sx", "cx"])
    own = AerSimulator(noise_model=model, shots=1024, seed_simulator=5)
    with pytest.warns(UserWarning, match="basis_gates"):
        first, again, given, other, unseeded = (
            counts_by_circuit(experiment.run(backend, **options))
            for backend, options in [
                (own, {}),
                (own, {}),
                (AerSimulator(), {"noise_model": model, "shots": 1024, "seed_simulator": 5}),
                (own, {"seed_simulator": 0}),
                (AerSimulator(), {}),
            ]
        )
    assert first == again == given != other
    assert {row.total() for row in first.values()} == {1024}
    assert {row.total() for row in unseeded.values()} == {4096}


def test_a_seed_repeats_a_run_however_it_is_split():
    experiment = mlf.FastMitigatedTomography(state(scrambler(2)), 3)
    whole = counts_by_circuit(experiment.run(noisy_simulator(0.1), seed_simulator=2))
    experiment.set_experiment_options(max_circuits=4)
    split = finished(experiment.run(noisy_simulator(0.1), seed_simulator=2))
    resumed = split.experiment.resume(split.jobs()[1:])
    assert whole == counts_by_circuit(split) == counts_by_circuit(resumed)


@pytest.mark.parametrize("max_circuits", [None, 1])
@pytest.mark.parametrize("measured", [False, True], ids=["once", "ordinary"])
def test_no_two_circuits_share_random_numbers(measured, max_circuits):
    circuit = QuantumCircuit(1, 1)
    if measured:  # Aer then runs each shot on its own
        circuit.measure(0, 0)
    circuit.h(0)
    experiment = state(circuit, basis_indices=[[0]] * 3)
    experiment.set_experiment_options(max_circuits=max_circuits)
    data = finished(experiment.run(AerSimulator(), analysis=None, shots=5000, seed_simulator=1))
    signs = [np.array([int(shot[0]) - 0.5 for shot in each["memory"]]) * 2 for each in data.data()]
    for first, second in [(0, 1), (1, 2), (0, 2)]:
        at_every_shift = np.correlate(signs[first], signs[second], "full")
        assert np.abs(at_every_shift).max() < 6 * np.sqrt(5000)


def test_seeded_intervals_cover_the_truth():
    model = noise.NoiseModel()
    model.add_all_qubit_quantum_error(noise.depolarizing_error(0.2, 2), "cx")
    experiment = state(ghz(2), backend=AerSimulator(noise_model=model))
    runs = (experiment.run(analysis=None, shots=500, seed_simulator=seed) for seed in range(100))
    figures = [mlf.fit(data).unbiased_fidelity(ghz(2)) for data in runs]
    assert sum(abs(each.n - 0.85) < 1.96 * each.s for each in figures) >= 90


def test_ibms_local_sampler_warns_of_its_shared_seed():
    with pytest.warns(mlf.TomographyWarning, match="the same random numbers"):
        finished(state(scrambler(1)).run(sampler=SamplerV2(AerSimulator()), seed_simulator=1))


@pytest.mark.parametrize("measured", [False, True], ids=["once", "ordinary"])
@pytest.mark.parametrize("bits", [ClassicalRegister(9, "own"), [Clbit(), Clbit()]])
def test_the_result_looks_like_a_samplers(bits, measured):
    circuit = QuantumCircuit(3)
    circuit.add_register(bits) if isinstance(bits, ClassicalRegister) else circuit.add_bits(bits)
    circuit.x([1, 2])
    if measured:
        circuit.measure(2, 1)
    data = finished(state(circuit, measurement_indices=[0, 1]).run(AerSimulator(), shots=30))
    (job,) = data.jobs()
    assert job.done()
    assert job.result()[0].data.c_tomo.get_counts() == {"10": 30}
    assert data.data(0)["memory"] == ["10" + f"{2 * measured:0{len(bits)}b}"] * 30
    for source in (pickle.loads(pickle.dumps(data)), pickle.loads(pickle.dumps(job)), job.result()):
        assert mlf.load(source).to_dict() == mlf.load(data).to_dict()


def test_nine_measured_qubits_take_two_bytes():
    circuit = QuantumCircuit(9)
    circuit.x([0, 8])
    data = state(circuit, basis_indices=[[0] * 9] * 40, analysis=None).run(AerSimulator(), shots=5)
    assert data.metadata["route"] == "simulate_once"
    assert finished(data).data(0)["counts"] == {"100000001": 5}


def test_a_failed_simulation_is_named():
    # The target has an identity gate, which the noise model's basis then lacks.
    model = noise.NoiseModel(["rz", "sx", "cx"])
    model.add_all_qubit_readout_error([[0.9, 0.1], [0.1, 0.9]])
    backend = AerSimulator.from_backend(FakeManilaV2(), noise_model=model)
    data = state(mid_circuit(1)).run(backend).block_for_results()
    assert "unknown instruction" in data.job_errors()
    with pytest.raises(ValueError, match=f"job {data.job_ids[0]} failed"):
        mlf.load(data)


@pytest.mark.parametrize("options", [{"shot": 10}, {"meas_level": 1}, {"dry_run": True}])
def test_options_without_meaning_are_refused_and_a_devices_are_taken(options):
    experiment = state(scrambler(1), backend=FakeManilaV2())
    with pytest.raises(ValueError, match=next(iter(options))):
        experiment.run(**options)
    data = finished(experiment.run(rep_delay=1e-4, job_tags=["a"], method="density_matrix"))
    assert data.metadata["route"] == "simulate_once"


@pytest.mark.parametrize(
    "sampler",
    [
        StatevectorSampler(seed=3),
        AerSampler(seed=3),
        BackendSamplerV2(backend=AerSimulator(), options={"seed_simulator": 3}),
    ],
    ids=lambda sampler: type(sampler).__module__,
)
def test_a_seeded_sampler_repeats_with_independent_settings(sampler):
    """Half of a Bell pair gives a fair coin in every setting."""
    experiment = mlf.FastStateTomography(ghz(2), AerSimulator(), measurement_indices=[0])
    experiment.set_experiment_options(max_circuits=2)
    first, second = (
        sorted("".join(each["memory"]) for each in finished(run).data())
        for run in (experiment.run(sampler=sampler, shots=64) for _ in range(2))
    )
    assert first == second and len(set(first)) == 3


@pytest.mark.parametrize("circuit", [scrambler(2), with_feedback()], ids=["once", "job"])
def test_no_noise_model_turns_the_noise_off(circuit):
    experiment = mlf.FastStateTomography(circuit, target=None, analysis=None)
    ideal, off = (
        counts_by_circuit(finished(experiment.run(backend, shots=SHOTS, seed_simulator=1, **more)))
        for backend, more in [(AerSimulator(), {}), (noisy_simulator(0.2), {"noise_model": None})]
    )
    assert p_value(ideal, off) > 1e-3


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"shots": 0}, "shots must be"),
        ({"shots": -1}, "shots must be"),
        ({"noise_model": "a"}, "NoiseModel"),
    ],
)
def test_impossible_options_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        mlf.FastStateTomography(ghz(2)).run(AerSimulator(), **options)
