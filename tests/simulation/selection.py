"""Repeated runs with a herald, or with unknown Z phases."""

from functools import reduce

import numpy as np
from qiskit.quantum_info import Choi, Kraus

import qiskit_mlfast as mlf
from qiskit_mlfast._figures.local_phases import turned_target
from qiskit_mlfast._figures.targets import read_target

from .trials import TRIALS, noting_warnings
from .truths import Sample, make_truth


def herald_case(case, trials=4 * TRIALS):
    """The coverage of the fidelity and of the kept share, and the share of trials that warn."""
    seed, (kind, size, share, shots) = case
    truth, rng, found = make_truth(kind, size, "device", seed), np.random.default_rng(seed), []
    matrix, labels = truth.matrix, [truth.scheme.labels(each) for each in truth.settings]
    kept = share * truth.probabilities
    if truth.is_process:
        matrix = Choi(Kraus(np.diag([1, 0.8]))).compose(Choi(matrix)).data
        passed = {"0": 1, "1": 0.64, "+": 0.82, "r": 0.82}
        kept = [[share * passed[prepare]] for prepare, _ in labels] * truth.probabilities_of(matrix)
        matrix = matrix * 2 / matrix.trace()
    ideal = truth.target.data.T.ravel()
    figures = [np.vdot(ideal, matrix @ ideal).real / truth.scheme.input_dim**2, kept.sum(1).mean()]
    dropped = np.broadcast_to((1 - kept.sum(axis=1, keepdims=True)) / 2**size, kept.shape)
    for _ in range(trials):
        counts = rng.multinomial(shots, np.hstack([dropped, kept]))
        source = {(p, m) if p else m: row for (p, m), row in zip(labels, counts, strict=True)}
        with noting_warnings() as seen:
            fit = mlf.fit(mlf.load(source, select={size: 1}), "linear", not truth.is_process)
        rows = fit.report(truth.target).iloc[[0, -1]]
        found.append([*((rows.low <= figures) & (figures <= rows.high)), bool(seen)])
    return np.mean(found, axis=0)


def phases_case(case, trials=TRIALS):
    seed, (kind, size, coherence, shots) = case
    truth, rng = make_truth(kind, size, "device", seed), np.random.default_rng(seed)
    turns = np.exp(1j * rng.uniform(0, 2 * np.pi, size)) * coherence
    factors = reduce(np.kron, [[[1, turn], [np.conj(turn), 1]] for turn in turns])
    inputs = truth.scheme.input_dim
    matrix = truth.matrix * np.tile(factors, (inputs, inputs))
    best = turned_target(matrix, read_target(truth.target, len(matrix), inputs)).fidelity(matrix)
    shares, covered = truth.probabilities_of(matrix), []
    for _ in range(trials):
        fit = mlf.fit(Sample(truth, rng.multinomial(shots, shares)).data(), "linear")
        row = fit.report(truth.target, up_to_z=True).loc["fidelity_up_to_z"]
        covered.append(row.low <= best <= row.high)
    return np.mean(covered)
