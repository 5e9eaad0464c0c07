"""Simulated tomography of known states and channels, in the forms that each fitter takes."""

from dataclasses import dataclass
from functools import reduce

import numpy as np
from qiskit.quantum_info import (
    PTM,
    Choi,
    DensityMatrix,
    Operator,
    Statevector,
    concurrence,
    negativity,
    random_clifford,
    random_statevector,
    random_unitary,
)
from qiskit_aer.noise import amplitude_damping_error, depolarizing_error, phase_damping_error
from qiskit_experiments.framework import ExperimentData
from qiskit_experiments.library.tomography.basis import (
    Pauli6PreparationBasis,
    PauliMeasurementBasis,
    PauliPreparationBasis,
)

import qiskit_mlfast as mlf
from qiskit_mlfast._core.pooling import Dataset
from qiskit_mlfast._core.scheme import make_scheme
from qiskit_mlfast._data.labels import PAULI_BASIS
from qiskit_mlfast._data.outcome_counts import OutcomeCounts
from qiskit_mlfast._data.run import Run
from qiskit_mlfast._data.shots import Shots
from qiskit_mlfast._data.tokens import EIGENKETS
from qiskit_mlfast._io.jobs.bases import local_bases_of

WHITE_NOISE = 0.02
SHOTS = 1000
KETS = dict(zip("HVDARL", EIGENKETS, strict=True))
BASES = {"measurement_basis": PauliMeasurementBasis(), "preparation_basis": PauliPreparationBasis()}


class Truth:
    """A pure state or a unitary, mixed with white noise, or for "device" with device-like noise."""

    def __init__(self, target, noise=WHITE_NOISE, seed=0, six_states=False):
        self.target = target
        self.is_process = isinstance(target, Operator)
        count = target.num_qubits
        basis = Pauli6PreparationBasis() if six_states else BASES["preparation_basis"]
        prepared = local_bases_of(basis, "prepare", range(count * self.is_process))
        self.scheme = make_scheme(tuple(prepared), (PAULI_BASIS,) * count)
        vector = target.data.T.ravel()
        white = np.eye(len(vector)) / 2**count
        pure = np.outer(vector, vector.conj())
        if noise == "device":
            self.matrix = device_noise(pure, count, np.random.default_rng(seed))
        else:
            self.matrix = (1 - noise) * pure + noise * white
        self.fidelity = np.vdot(pure, self.matrix).real / self.scheme.input_dim**2
        shape = self.scheme.setting_shape
        self.settings = np.indices(shape).reshape(len(shape), -1).T
        self.probabilities = self.probabilities_of(self.matrix)

    def probabilities_of(self, matrix):
        return Dataset(self.scheme, self.settings, None, None).probabilities(matrix)

    @classmethod
    def random(cls, num_qubits, is_process=False, noise=WHITE_NOISE, seed=0):
        make = random_unitary if is_process else random_statevector
        return cls(make(2**num_qubits, seed=seed), noise, seed)

    def sample(self, shots=SHOTS, rng=0):
        return Sample(self, np.random.default_rng(rng).multinomial(shots, self.probabilities))


def device_readout(num_qubits, rng, correlated=False):
    """Errors of 0.5-2% from 0 and 1-5% from 1; if correlated, 1% of shots flip a pair as well."""
    ups, downs = rng.uniform(0.005, 0.02, num_qubits), rng.uniform(0.01, 0.05, num_qubits)
    matrices = np.array([[1 - ups, downs], [ups, 1 - downs]]).transpose(2, 0, 1)
    if not correlated:
        return matrices
    whole = reduce(np.kron, matrices[::-1])
    return 0.99 * whole + 0.01 * whole[np.arange(len(whole)) ^ 3]


def device_noise(matrix, num_qubits, rng):
    """Depolarising, damping and dephasing of 0.3-2% each, on a matrix's lowest qubits."""
    state = DensityMatrix(matrix)
    for qubit in range(num_qubits):
        depolarising, damping, dephasing = rng.uniform(0.003, 0.02, 3)
        for error in (
            depolarizing_error(depolarising, 1),
            amplitude_damping_error(damping),
            phase_damping_error(dephasing),
        ):
            state = state.evolve(error.to_quantumchannel(), [qubit])
    return state.data


def ghz(num_qubits):
    vector = np.zeros(2**num_qubits)
    vector[[0, -1]] = 0.5**0.5
    return Statevector(vector)


def w_state(num_qubits):
    vector = np.zeros(2**num_qubits)
    vector[1 << np.arange(num_qubits)] = num_qubits**-0.5
    return Statevector(vector)


def few_settings(target, count, seed=0, noise=0.05):
    """A pure state with white noise in random settings, as {label: counts}, without its matrix."""
    rng, width, counts = np.random.default_rng(seed), target.num_qubits, {}
    turns = {"X": [[1, 1], [1, -1]], "Y": [[1, -1j], [1, 1j]], "Z": [[1, 0], [0, 1]]}
    while len(counts) < count:
        label, vector = "".join(rng.choice(list(turns), width)), target.data
        for axis in label:
            vector = (turns[axis] @ vector.reshape(2, -1)).T.ravel()
        shares = np.abs(vector) ** 2
        counts[label] = rng.multinomial(
            SHOTS, (1 - noise) * shares / shares.sum() + noise / 2**width
        )
    return counts


@dataclass
class Sample:
    truth: Truth
    counts: np.ndarray

    def data(self):
        truth, shots = self.truth, self.counts.sum(axis=1, dtype=float)
        dataset = Dataset(truth.scheme, truth.settings, self.counts[None], shots)
        return mlf.TomographyData(Run(Shots.from_dense(OutcomeCounts(dataset, True))))

    def fitter_arguments(self):
        """The positional and keyword arguments of a qiskit-experiments fitter."""
        split = len(self.truth.scheme.prepared)
        prepare, measure = (
            part[:, ::-1].copy() for part in np.hsplit(self.truth.settings, [split])
        )
        bases = BASES if split else {"measurement_basis": BASES["measurement_basis"]}
        return (self.counts[None], self.counts.sum(axis=1), measure, prepare), bases

    def experiment_data(self):
        (_, _, measure, prepare), _ = self.fitter_arguments()
        bits = list(range(measure.shape[1]))
        data = ExperimentData()
        data.metadata.update(m_qubits=bits, p_qubits=bits[: prepare.shape[1]])
        for counts, m_idx, p_idx in zip(
            self.data().to_dict().values(), measure, prepare, strict=True
        ):
            indices = {"m_idx": m_idx.tolist(), "p_idx": p_idx.tolist()}
            data.add_data(
                {"counts": counts, "metadata": {"clbits": bits, "cond_clbits": None, **indices}}
            )
        return data


class StreamedCat:
    """(|b> + e^(i phase) |not b>) / sqrt(2) with white noise, sampled shot by shot in O(1).

    The pattern b is irregular and the phase is complex, so a wrong qubit order or sign of Y
    ruins the fidelity.
    """

    def __init__(self, num_qubits, phase=0.7, noise=WHITE_NOISE):
        self.num_qubits, self.phase, self.noise = num_qubits, phase, noise
        self.pattern = 0b0010110001001101 % 2**num_qubits
        self.vector = np.zeros(2**num_qubits, complex)
        self.vector[[self.pattern, -1 - self.pattern]] = np.exp([0, 1j * phase]) / 2**0.5
        self.fidelity = 1 - noise + noise / 2**num_qubits

    def batches(self, shots=SHOTS, seed=0, cells=2**21):
        """Yield every setting once, as (labels, counts array)."""
        rng, width = np.random.default_rng(seed), self.num_qubits
        places, rows = np.arange(width)[::-1], max(1, cells // max(2**width, shots))
        for start in range(0, 3**width, rows):
            digits = np.arange(start, min(start + rows, 3**width))[:, None] // 3**places % 3
            letters = np.frombuffer(b"ZXY", np.uint8)[digits]
            outcomes = self._outcomes(digits, places, shots, rng)
            cells_hit = outcomes + (np.arange(len(digits)) << width)[:, None]
            counts = np.bincount(cells_hit.ravel(), minlength=len(digits) << width)
            yield (
                letters.view(f"S{width}").ravel().astype(str).tolist(),
                counts.reshape(len(digits), -1),
            )

    def _outcomes(self, digits, places, shots, rng):
        shape = (len(digits), shots)
        uniform = rng.integers(2**self.num_qubits, size=shape, dtype=np.uint16)
        # Qubits read in Z all show b or all show its complement, and the others are random.
        in_z = ((digits == 0) @ (1 << places)).astype(np.uint16)[:, None]
        branch = np.uint16(self.pattern) ^ (in_z * rng.integers(2, size=shape, dtype=np.uint16))
        outcomes = (uniform & ~in_z) | (branch & in_z)
        # With no Z the branches interfere, which biases the parity and nothing else.
        rows = np.flatnonzero(in_z == 0)
        turns = (digits[rows] == 2) @ (1 - 2 * (self.pattern >> places & 1))
        odd = (
            rng.random((len(rows), shots))
            < (1 - np.cos(self.phase - np.pi / 2 * turns))[:, None] / 2
        )
        outcomes[rows] ^= (np.bitwise_count(outcomes[rows]) & 1) ^ odd
        return np.where(rng.random(shape, np.float32) < self.noise, uniform, outcomes)


def make_truth(kind, size, noise, seed):
    if kind == "GHZ state":
        return Truth(ghz(size), noise, seed)
    if kind == "zero state":
        return Truth(Statevector.from_label("0" * size), noise)
    if kind == "Clifford gate":
        return Truth(Operator(random_clifford(size, seed=size)), noise, seed)
    return Truth.random(size, kind == "random unitary", noise, seed)


def true_figures(truth):
    dim = truth.scheme.input_dim
    if truth.is_process:
        block = PTM(Choi(truth.matrix)).data.real[1:, 1:]
        return {
            "process_fidelity": truth.fidelity,
            "average_gate_fidelity": (dim * truth.fidelity + 1) / (dim + 1),
            "unitarity": (block**2).sum() / len(block),
        }
    state = DensityMatrix(truth.matrix)
    figures = {"fidelity": truth.fidelity, "purity": state.purity().real}
    if state.num_qubits == 2:
        figures.update(negativity=negativity(state, [0]), concurrence=concurrence(state))
    return figures
