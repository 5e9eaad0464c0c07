"""Repeated direct estimates of a fidelity, over fresh draws of settings."""

from functools import reduce

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit.library import RVGate, efficient_su2
from qiskit.primitives import BitArray, DataBin, PrimitiveResult, SamplerPubResult
from qiskit.quantum_info import DensityMatrix, Statevector, random_clifford, random_statevector

import qiskit_mlfast as mlf
from qiskit_mlfast._design.fidelity_settings import choose_settings
from qiskit_mlfast._figures.pure_targets import read_pure_target

from .trials import TRIALS
from .truths import Truth, device_noise, device_readout, ghz, w_state

TURNS = {"Z": np.eye(2) * 2**0.5, "X": [[1, 1], [1, -1]], "Y": [[1, -1j], [1, 1j]]}


def chain(kind, size):
    """The circuit of a "GHZ" or a "line graph" state."""
    circuit = QuantumCircuit(size)
    circuit.h(0 if kind == "GHZ" else range(size))
    for qubit in range(1, size):
        (circuit.cx if kind == "GHZ" else circuit.cz)(qubit - 1, qubit)
    return circuit


class WideState:
    """A GHZ or line graph state whose qubits are depolarised unevenly, to a fidelity near 0.6."""

    def __init__(self, kind, size, rng):
        self.target, self.size = chain(kind, size), size
        self.losses = rng.uniform(0.3, 1.7, size) * 0.68 / size
        # The mean over the group of what is left of each element.
        chosen, zero = rng.random((2 * 10**7 // size, size)) < 0.5, ((0, 0), (1, 1))
        padded = np.pad(chosen, zero)
        acts = chosen | (padded[:, 2:] ^ padded[:, :-2])
        self.fidelity = np.exp(acts @ np.log(1 - self.losses)).mean()
        if kind == "GHZ":
            flips = self.losses / 2
            self.fidelity = ((1 - flips).prod() + flips.prod() + (1 - self.losses).prod()) / 2

    def shots(self, label, design, count, rng):
        """(shots, qubits). Of a drawn element, only the parity on its own qubits is right."""
        bits = rng.integers(2, size=(count, self.size), dtype=bool)
        if label == design.stratum:
            bits[:] = bits[:, :1]
        else:
            place = [each.replace("I", "Z") for each in design.draws].index(label)
            acts = np.flatnonzero(np.array(list(design.draws[place][::-1])) != "I")
            bits[:, acts[0]] ^= (bits[:, acts].sum(axis=1) % 2 == 1) ^ (
                design.expectations[place] < 0
            )
        return bits ^ (rng.random(bits.shape, np.float32) < self.losses / 2)


class SmallState:
    """A state with a coherent error, and device-like noise; or beyond 8 qubits, depolarising."""

    def __init__(self, kind, size, rng):
        ansatz = efficient_su2(size, reps=1)
        self.target = {
            "GHZ": lambda: chain("GHZ", size),
            "Clifford": lambda: random_clifford(size, seed=size).to_circuit(),
            "random": lambda: random_statevector(2**size, seed=size),
            "W": lambda: w_state(size),
            "shallow": lambda: ansatz.assign_parameters(rng.uniform(0, 6, ansatz.num_parameters)),
        }[kind]()
        self.size, ideal = size, Statevector(self.target)
        turned = ideal
        for qubit, axis in enumerate(rng.normal(size=(size, 3))):
            turned = turned.evolve(RVGate(*(0.1 * axis / np.linalg.norm(axis))), [qubit])
        self.vector, matrix, self.losses = turned.data, DensityMatrix(turned).data, np.zeros(size)
        if size <= 8:
            matrix, table = device_noise(matrix, size, rng), Truth(ideal)
            self.chances = table.probabilities_of(matrix)
        else:
            self.losses = rng.uniform(0.003, 0.02, size)
            for qubit, loss in enumerate(self.losses):
                view = matrix.reshape([2 ** (size - 1 - qubit), 2, 2**qubit] * 2)
                mean = (view[:, 0, :, :, 0] + view[:, 1, :, :, 1]) / 2
                view *= 1 - loss
                for bit in (0, 1):
                    view[:, bit, :, :, bit] += loss * mean
        self.fidelity = np.vdot(ideal.data, matrix @ ideal.data).real

    def shots(self, label, design, count, rng):
        if self.size <= 8:
            chances = self.chances[int(label.translate(str.maketrans("ZXY", "012")), 3)]
        else:
            turned = reduce(lambda v, axis: (TURNS[axis] @ v.reshape(2, -1)).T, label, self.vector)
            chances = np.abs(turned.ravel()) ** 2 / 2**self.size
        bits = rng.choice(len(chances), count, p=chances)[:, None] >> np.arange(self.size) & 1
        return (bits == 1) ^ (rng.random(bits.shape) < self.losses / 2)


def simulated_run(state, design, shots, rng, readout=None):
    pubs = []
    for label in design.circuits:
        bits = state.shots(label, design, shots, rng)
        if readout is not None:
            bits ^= rng.random(bits.shape, np.float32) < np.where(
                bits, readout[:, 0, 1], readout[:, 1, 0]
            )
        metadata = {"m_idx": ["ZXY".index(axis) for axis in label[::-1]]}
        metadata |= {} if pubs else {"mlfast_design": design.as_text()}
        data = DataBin(c_tomo=BitArray.from_bool_array(bits, "little"))
        pubs.append(SamplerPubResult(data, {"circuit_metadata": metadata}))
    return PrimitiveResult(pubs)


def direct_case(case, trials=TRIALS):
    """The truth, the coverage, the mean error bar, and the one that `job_info` would expect."""
    seed, (kind, size, settings, shots, is_calibrated) = case
    rng = np.random.default_rng(seed)
    state = (WideState if size > 20 else SmallState)(kind, size, rng)
    target, found, actual, readout = read_pure_target(state.target, size), [], None, None
    if is_calibrated:
        actual = device_readout(size, rng)
        actual = np.eye(2) + (actual - np.eye(2)) / (5 if size > 20 else 1)
    for _ in range(trials):
        design = choose_settings(target, settings, rng.integers(2**32))
        if is_calibrated:
            ones = rng.binomial(1000, actual[:, 1]) / 1000
            readout = mlf.Readout(np.stack([1 - ones, ones], axis=1), 1000)
        run = simulated_run(state, design, shots, rng, actual)
        value, low, high = mlf.direct_fidelity(run, readout=readout).iloc[0, :3]
        found.append(
            [low <= state.fidelity <= high, (value - low) / 1.96, design.expected_error(shots)]
        )
    covered, bars, expected = np.transpose(found)
    return state.fidelity, covered.mean(), np.median(bars), np.median(expected)


def gain_over_tomography():
    """How many times narrower a 6-qubit GHZ state's error bar is, for the same total shots."""
    truth, experiment = Truth(ghz(6), "device"), mlf.FastDirectFidelity(chain("GHZ", 6))
    state, rng = SmallState("GHZ", 6, np.random.default_rng(0)), np.random.default_rng(0)
    state.chances, design = truth.probabilities, experiment._design
    run = simulated_run(state, design, 729_000 // len(design.circuits), rng)
    value, low, _ = mlf.direct_fidelity(run).iloc[0]
    return mlf.fit(truth.sample(1000).data()).unbiased_fidelity("ghz").s / ((value - low) / 1.96)
