"""Slow, obvious twins of the fast paths. Nothing here imports the package under test."""

from functools import cache, reduce
from itertools import product

import cvxpy as cp
import numpy as np
from qiskit.quantum_info import Choi, Pauli, Statevector, random_statevector, random_unitary

EIGENSTATES = {"Z": "01", "X": "+-", "Y": "rl"}


def labels(letters, width):
    return ["".join(each) for each in product(letters, repeat=width)]


@cache
def projector(label):
    vector = Statevector.from_label(label).data
    return np.outer(vector, vector.conj())


def noisy_state(num_qubits, noise=0.05, seed=0):
    """A random pure state, and its mixture with white noise."""
    pure = random_statevector(2**num_qubits, seed=seed)
    return pure, depolarised(pure.to_operator().data, noise)


def noisy_gate(num_qubits, noise=0.05, seed=0):
    """A random unitary, and the Choi matrix of its mixture with white noise."""
    unitary = random_unitary(2**num_qubits, seed=seed)
    return unitary, depolarised(Choi(unitary).data, noise)


def depolarised(matrix, noise):
    return (1 - noise) * matrix + noise * np.eye(len(matrix)) * matrix.trace().real / len(matrix)


def effect(setting, outcome, readout=None):
    """The operator whose trace with the state or Choi matrix is the outcome's probability."""
    prepare, measure = setting if isinstance(setting, tuple) else ("", setting)
    if np.ndim(readout) == 2:
        truths = labels("01", len(measure))
        return sum(readout[int(outcome, 2), int(t, 2)] * effect(setting, t) for t in truths)
    factors = [projector(letter).T for letter in prepare]
    for position, (letter, bit) in enumerate(zip(measure, outcome, strict=True)):
        row = (np.eye(2) if readout is None else readout[-1 - position])[int(bit)]
        factors.append(sum(row[true] * projector(EIGENSTATES[letter][true]) for true in (0, 1)))
    return reduce(np.kron, factors)


def probabilities(matrix, inputs=0, preparations="01+r", readout=None):
    outputs = len(matrix).bit_length() - 1 - inputs
    settings = labels("XYZ", outputs)
    if inputs:
        settings = list(product(labels(preparations, inputs), settings))
    return {
        setting: {
            outcome: max(np.vdot(effect(setting, outcome, readout), matrix).real, 0.0)
            for outcome in labels("01", outputs)
        }
        for setting in settings
    }


def sample(table, shots, seed=0):
    """Counts drawn from a table of probabilities; `shots` is a number or a (low, high) range."""
    rng, counts = np.random.default_rng(seed), {}
    for setting, row in table.items():
        total = rng.integers(*shots) if isinstance(shots, tuple) else shots
        drawn = rng.multinomial(total, np.array(list(row.values())) / sum(row.values()))
        counts[setting] = {key: int(n) for key, n in zip(row, drawn, strict=True) if n}
    return counts


def simulate(matrix, shots=1000, seed=0, **scheme):
    return sample(probabilities(matrix, **scheme), shots, seed)


def pooled_pauli(counts, pauli):
    """A Pauli's average over every shot that measures it, and the number of those shots."""
    total = shots = 0
    for setting, row in counts.items():
        if all(wanted in ("I", letter) for wanted, letter in zip(pauli, setting, strict=True)):
            for outcome, count in row.items():
                ones = sum(bit == "1" and p != "I" for bit, p in zip(outcome, pauli, strict=True))
                total, shots = total + (-1) ** ones * count, shots + count
    return total / max(shots, 1), shots


def linear_state(counts):
    width = len(next(iter(counts)))
    terms = (pooled_pauli(counts, p)[0] * Pauli(p).to_matrix() for p in labels("IXYZ", width))
    return sum(terms) / 2**width


def paper_distribution(values):
    """Steps 2 to 4 of the paper's algorithm, for values that sum to 1."""
    order = np.argsort(values)
    result, deficit = np.array(values, float), 0.0
    for dropped, index in enumerate(order):
        share = deficit / (len(values) - dropped)
        if result[index] + share >= 0:
            result[order[dropped:]] += share
            return result
        deficit, result[index] = deficit + result[index], 0.0
    raise AssertionError("the values do not sum to 1")


def paper_state(mu):
    values, vectors = np.linalg.eigh(mu)
    return vectors @ np.diag(paper_distribution(values)) @ vectors.conj().T


def trace_out(choi, input_dim):
    output_dim = len(choi) // input_dim
    return np.trace(choi.reshape(input_dim, output_dim, input_dim, output_dim), axis1=1, axis2=3)


def assert_channel(choi, input_dim):
    """With an input of dimension 1, that it is a state."""
    assert np.abs(choi - choi.conj().T).max() < 1e-10
    assert np.linalg.eigvalsh(choi).min() > -1e-10
    assert np.abs(trace_out(choi, input_dim) - np.eye(input_dim)).max() < 1e-10


def solve_sdp(objective, dim, input_dim, components=1):
    """Minimise objective(*blocks) over positive blocks that sum to a channel or a state."""
    blocks = [cp.Variable((dim, dim), hermitian=True) for _ in range(components)]
    marginal = cp.partial_trace(sum(blocks), (input_dim, dim // input_dim), axis=1)
    constraints = [marginal == np.eye(input_dim), *(block >> 0 for block in blocks)]
    problem = cp.Problem(cp.Minimize(objective(*blocks)), constraints)
    problem.solve(solver="SCS", eps=1e-10, max_iters=20_000)
    return [block.value for block in blocks]


def make_feasible(matrix, input_dim):
    """An exact state or channel beside an SDP's answer, so that comparing with it is rigorous."""
    values, vectors = np.linalg.eigh(matrix)
    positive = (vectors * np.maximum(values, 1e-14)) @ vectors.conj().T
    values, vectors = np.linalg.eigh(trace_out(positive, input_dim))
    root = np.kron((vectors / np.sqrt(values)) @ vectors.conj().T, np.eye(len(matrix) // input_dim))
    return root @ positive @ root


def traces(operators, variable):
    design = np.array([operator.T.ravel() for operator in operators])
    return cp.real(design @ cp.vec(variable, order="C"))


def observations(counts, readout=None):
    cells = [(setting, outcome, n) for setting, row in counts.items() for outcome, n in row.items()]
    return [effect(s, o, readout) for s, o, _ in cells], np.array([n for *_, n in cells], float)


def log_likelihood(matrix, counts, readout=None):
    effects, weights = observations(counts, readout)
    return weights @ np.log([np.vdot(each, matrix).real for each in effects])


def likeliest(counts, input_dim=1, readout=None):
    effects, weights = observations(counts, readout)
    (best,) = solve_sdp(
        lambda x: -(weights / weights.sum()) @ cp.log(traces(effects, x)),
        len(effects[0]),
        input_dim,
    )
    return make_feasible(best, input_dim)


def whole_matrix(readout):
    """One assignment matrix for all qubits, from that or from one for each."""
    return np.array(readout) if np.ndim(readout) == 2 else reduce(np.kron, readout[::-1])


def misread(table, readout):
    """A table of probabilities as a readout of any kind reports it."""
    matrix = whole_matrix(readout)
    return {
        setting: dict(zip(row, matrix @ list(row.values()), strict=True))
        for setting, row in table.items()
    }


def calibration_counts(readout, shots, prepared=None, seed=0):
    matrix = whole_matrix(readout)
    outcomes = labels("01", len(matrix).bit_length() - 1)
    prepared = prepared or [outcomes[0], outcomes[-1]]
    table = {key: dict(zip(outcomes, matrix[:, int(key, 2)], strict=True)) for key in prepared}
    return sample(table, shots, seed)
