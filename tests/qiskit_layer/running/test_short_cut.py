"""On random circuits with random noise, the short cut gives Aer's answer or steps aside."""

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.circuit import Delay, library
from qiskit.quantum_info import (
    Kraus,
    random_pauli_list,
    random_quantum_channel,
    random_statevector,
    random_unitary,
)
from qiskit_aer import AerSimulator, noise
from scipy.stats import chi2

import qiskit_mlfast as mlf
from tests.qiskit_layer.running.test_simulators import counts_by_circuit, p_value
from tests.stock import finished

AER_GATES = set(AerSimulator().target.operation_names)
STANDARD = {
    name: gate
    for name, gate in sorted(library.get_standard_gate_name_mapping().items())
    if name in AER_GATES and name not in ("measure", "reset", "delay")
}
FLIP = noise.pauli_error([("X", 0.3), ("I", 0.7)])


def pick(rng, choices):
    return list(choices)[rng.integers(len(choices))]


def paulis(rng, width):
    return random_pauli_list(width, 3, seed=rng, phase=False)


def on_each_qubit(make):
    def error(rng, width):
        return make(rng) if width == 1 else make(rng).tensor(error(rng, width - 1))

    return error


def chances(rng):
    return rng.dirichlet([12, 1, 1, 1])


def mixture(rng, width):
    return list(zip(["I" * width, *paulis(rng, width).to_labels()], chances(rng), strict=True))


def weak_kraus(rng, width):
    operators = Kraus(random_quantum_channel(2**width, rank=2, seed=rng)).data
    return [0.8**0.5 * np.eye(2**width), *(0.2**0.5 * each for each in operators)]


ERRORS = {
    "QuantumError": on_each_qubit(
        lambda rng: noise.QuantumError(
            zip(
                [library.IGate(), library.HGate(), library.Reset(), library.SGate()],
                chances(rng),
                strict=True,
            )
        )
    ),
    "PauliError": lambda rng, n: noise.PauliError(*zip(*mixture(rng, n), strict=True)),
    "PauliLindbladError": lambda rng, n: noise.PauliLindbladError(
        paulis(rng, n), rng.random(3) / 8
    ),
    "kraus_error": lambda rng, n: noise.kraus_error(weak_kraus(rng, n)),
    "mixed_unitary_error": lambda rng, n: noise.mixed_unitary_error(
        [(np.eye(2**n), 0.8), (random_unitary(2**n, rng).data, 0.2)]
    ),
    "coherent_unitary_error": lambda rng, n: noise.coherent_unitary_error(
        random_unitary(2**n, rng).data
    ),
    "pauli_error": lambda rng, n: noise.pauli_error(mixture(rng, n)),
    "depolarizing_error": lambda rng, n: noise.depolarizing_error(rng.random() / 3, n),
    "reset_error": on_each_qubit(lambda rng: noise.reset_error(*rng.random(2) / 5)),
    "thermal_relaxation_error": on_each_qubit(
        lambda rng: noise.thermal_relaxation_error(1, rng.uniform(0.5, 2), 0.2, 0.1)
    ),
    "phase_amplitude_damping_error": on_each_qubit(
        lambda rng: noise.phase_amplitude_damping_error(*rng.random(3) / 4)
    ),
    "amplitude_damping_error": on_each_qubit(
        lambda rng: noise.amplitude_damping_error(rng.random() / 3)
    ),
    "phase_damping_error": on_each_qubit(lambda rng: noise.phase_damping_error(rng.random() / 2)),
}


def standard_gate(rng, width):
    gate = pick(rng, [each for each in STANDARD.values() if each.num_qubits <= width])
    label = pick(rng, [None, None, None, f"label{gate.num_qubits}"])
    return gate.base_class(*rng.uniform(-3, 3, len(gate.params)), label=label)


def other_step(rng):
    return pick(
        rng,
        [
            library.Reset(),
            Delay(int(rng.integers(1, 50))),
            library.UnitaryGate(random_unitary(4, rng)),
            library.Initialize(int(rng.integers(4)), 2),
            library.Initialize(pick(rng, "01+-rl")),
            library.Initialize(random_statevector(4, rng)),
            library.CRYGate(rng.random(), ctrl_state=0),
            library.MCPhaseGate(rng.random(), 1),
            library.PauliGate("XY"),
            library.DiagonalGate(np.exp(6j * rng.random(4))),
            library.UCGate(
                [random_unitary(2, rng).data for _ in range(2)], pick(rng, [False, True])
            ),
            Kraus(weak_kraus(rng, 1)).to_instruction(),
            pick(rng, ERRORS.values())(rng, 1).to_instruction(),
        ],
    )


def random_noise(rng, circuit, first_kind):
    """Errors on some of the circuit's steps, the first of a given kind, and around the circuit."""
    model, width = noise.NoiseModel(sorted(AER_GATES)), circuit.num_qubits
    places = {
        step.label or step.name: [circuit.find_bit(qubit).index for qubit in step.qubits]
        for step in circuit.data
        if rng.random() < (0.7 if step.is_standard_gate() or step.name == "unitary" else 0.1)
    }
    for name in ("h", "sdg", "x", "reset", "delay", "measure"):
        if rng.random() < 0.4 or not places:
            places.setdefault(name, [int(rng.integers(width))])
    for index, (name, qubits) in enumerate(places.items()):
        make = pick(rng, ERRORS.values()) if index else ERRORS[first_kind]
        is_everywhere, is_local = pick(rng, [(True, False), (False, True), (True, True)])
        if is_everywhere and name not in ("initialize", "quantum_channel"):  # whose widths vary
            model.add_all_qubit_quantum_error(make(rng, len(qubits)), name, warnings=False)
        if is_local:
            model.add_quantum_error(make(rng, len(qubits)), name, qubits, warnings=False)
    readouts = [noise.ReadoutError([[1 - a, a], [b, 1 - b]]) for a, b in rng.random((2, 2)) / 6]
    if rng.random() < 0.5:
        model.add_all_qubit_readout_error(readouts[0])
    if rng.random() < 0.5:
        model.add_readout_error(readouts[1], [int(rng.integers(width))], warnings=False)
    if rng.random() < 0.3:  # as `NoiseModel.from_backend` adds it
        times = rng.uniform(50, 100, width).tolist()
        model._custom_noise_passes.append(noise.RelaxationNoisePass(times, times, 1, Delay))
    return model


def random_case(seed):
    """A tomography of a state or a process on two or three qubits, and a noisy simulator."""
    rng = np.random.default_rng(seed)
    circuit = QuantumCircuit(width := int(rng.integers(2, 4)))
    for qubit in range(width):
        circuit.u(*rng.uniform(-3, 3, 3), qubit)
    for _ in range(rng.integers(3, 8)):
        step = standard_gate(rng, width) if rng.random() < 0.65 else other_step(rng)
        circuit.append(step, rng.permutation(width)[: step.num_qubits].tolist())
    first, second = rng.permutation(width)[:2].tolist()
    # Three settings, with X, Y and Z on each measured qubit, keep Aer's side short.
    if rng.random() < 0.3:
        experiment = mlf.FastProcessTomography(
            circuit,
            preparation_indices=[first],
            measurement_indices=[pick(rng, [first, second])],
            basis_indices=[([int(rng.integers(4))], [axis]) for axis in range(3)],
            target=None,
        )
    else:
        experiment = mlf.FastStateTomography(
            circuit,
            measurement_indices=[first, second],
            basis_indices=list(enumerate(rng.permutation(3).tolist())),
            target=None,
        )
    model = random_noise(rng, circuit, list(ERRORS)[seed % len(ERRORS)])
    return experiment, AerSimulator(noise_model=model)


def against_aer(experiment, backend, seed=1, shots=1000):
    """The route, and the p-value of its counts against those of Aer for the whole circuits."""
    experiment.set_transpile_options(optimization_level=0)
    ours, aers = (
        experiment.run(
            backend, analysis=None, shots=shots, seed_simulator=number, backend_run=whole
        )
        for number, whole in [(seed, False), (10**6 * (seed + 1), True)]
    )
    return ours.metadata["route"], p_value(counts_by_circuit(ours), counts_by_circuit(aers))


def test_the_random_noise_has_every_error_that_aer_exports():
    exported = {name for name in dir(noise) if name.endswith(("Error", "_error"))}
    assert exported == {*ERRORS, "ReadoutError"}


@pytest.mark.slow
def test_random_noisy_circuits_agree_with_aer():
    results = [against_aer(*random_case(seed), seed) for seed in range(len(ERRORS))]
    short = [p for route, p in results if route == "simulate_once"]
    assert len(short) > 2 / 3 * len(results)
    assert min(p for _, p in results) > 1e-4
    assert chi2.sf(-2 * np.log(short).sum(), 2 * len(short)) > 1e-3  # Fisher's combined test


def simulator(**errors):
    model = noise.NoiseModel(sorted(AER_GATES))
    for name, error in errors.items():
        model.add_all_qubit_quantum_error(error, name)
    return AerSimulator(noise_model=model)


def tomography(*steps):
    circuit = QuantumCircuit(max(step.num_qubits for step in steps))
    for step in steps:
        circuit.append(step, range(step.num_qubits))
    return mlf.FastStateTomography(circuit, target=None, analysis=None)


def share_of_ones(experiment, backend):
    experiment.set_transpile_options(optimization_level=0)
    data = finished(experiment.run(backend, shots=2000, seed_simulator=1))
    return data.metadata["route"], data.data(0)["counts"].get("1", 0) / 2000


@pytest.mark.parametrize(
    ("state", "noisy", "route", "ones"),
    [
        (1, "x", "aer_job", 0.7),
        (1, "reset", "aer_job", 0.7),
        ("1", "x", "aer_job", 0.7),
        (0, "x", "simulate_once", 0),
        (1, "y", "simulate_once", 1),
        ([0, 1], "reset", "simulate_once", 1),
    ],
)
def test_an_initialisation_has_the_noise_of_the_parts_that_aer_makes(state, noisy, route, ones):
    experiment = tomography(library.Initialize(state, 1 if isinstance(state, int) else None))
    found = share_of_ones(experiment, simulator(**{noisy: FLIP}))
    assert found == (route, pytest.approx(ones, abs=0.04))


@pytest.mark.parametrize("noisy", ["x", "measure"])
def test_a_pauli_lindblad_error_flips_at_its_rate(noisy):
    backend = simulator(**{noisy: noise.PauliLindbladError(["X"], [0.4])})
    ones = pytest.approx((1 + np.exp(-0.8)) / 2, abs=0.04)
    assert share_of_ones(tomography(library.XGate()), backend) == ("simulate_once", ones)


def test_a_run_does_not_resume_with_other_rates():
    backend = simulator(x=noise.PauliLindbladError(["X"], [0.4]))
    experiment = tomography(library.XGate())
    experiment.set_experiment_options(max_circuits=2)
    data = finished(experiment.run(backend))
    other = simulator(x=noise.PauliLindbladError(["X"], [0.1])).options.noise_model
    data.experiment.backend.set_options(noise_model=other)
    with pytest.raises(ValueError, match="noise model"):
        data.experiment.resume(data.jobs()[:1])


class OwnError(noise.QuantumError):
    """Aer reads the dictionary, which here says something else than the channel."""

    def to_dict(self):
        return {**FLIP.to_dict(), "id": self.id}


def misnamed(name, width):
    """A gate that Aer takes for the standard one of that name."""
    circuit = QuantumCircuit(width, name=name)
    circuit.h(0)
    return circuit.to_gate()


WEAK = noise.depolarizing_error(0.05, 1)
MULTIPLEXER = library.UCGate([random_unitary(2, seed).data for seed in (1, 2)], up_to_diagonal=True)
PLUS = library.UnitaryGate(np.kron(*[library.HGate().to_matrix()] * 2))
ODD_CASES = {
    "own error": (
        [library.XGate()],
        {"h": OwnError(library.ZGate()), "x": OwnError(library.ZGate())},
        "aer_job",
    ),
    "gate labelled measure": (
        [library.HGate(label="measure")],
        {"measure": noise.amplitude_damping_error(0.5)},
        "aer_job",
    ),
    "multiplexer": ([PLUS, MULTIPLEXER, library.TGate()], {"t": WEAK}, "simulate_once"),
    "misnamed gate": ([PLUS, misnamed("ccz", 3), library.TGate()], {"t": WEAK}, "simulate_once"),
}


@pytest.mark.parametrize("case", ODD_CASES)
def test_aer_decides_what_an_odd_step_or_error_means(case):
    steps, errors, route = ODD_CASES[case]
    found, p = against_aer(tomography(*steps), simulator(**errors), shots=500)
    assert found == route and p > 1e-3


@pytest.mark.parametrize(
    "errors",
    [
        {"h": noise.PauliError(["I", "Z"], [1.1, -0.1])},
        {"h": noise.PauliLindbladError(["Z"], [-0.1])},
        {"measure": FLIP.tensor(FLIP)},
    ],
    ids=["negative chance", "negative rate", "too wide"],
)
def test_an_impossible_error_is_left_to_aer(errors):
    data = tomography(library.XGate()).run(simulator(**errors)).block_for_results()
    assert data.metadata["route"] == "aer_job"
