"""Repeated runs on a device that drifts, starts hot or outlives its calibration."""

from functools import reduce
from itertools import product

import numpy as np
from qiskit.circuit.library import CZGate, RZGate
from qiskit.quantum_info import Choi, DensityMatrix, Operator, Statevector, random_statevector

import qiskit_mlfast as mlf

from .trials import TRIALS, noting_warnings
from .truths import KETS, Sample, Truth, device_readout, ghz, true_figures

SHOTS = 4000


def entry(counts, **metadata):
    """One circuit's result, as an experiment's data holds it."""
    metadata["m_qubits"] = list(range(len(metadata.get("m_idx") or metadata["state_label"])))
    return {"counts": {hex(k): int(n) for k, n in enumerate(counts) if n}, "metadata": metadata}


def in_batch(result, child, turn=None):
    metadata = {"composite_index": [child], "composite_metadata": [result["metadata"]]}
    return {**result, "metadata": metadata | ({} if turn is None else {"round": turn})}


def setting_entry(counts, setting):
    return entry(counts, m_idx=setting[::-1].tolist(), clbits=list(range(len(setting))))


def course(shape, steps, rng):
    """A drift from 0 to about 1 over the run."""
    times = (np.arange(steps) + 0.5) / steps
    if shape == "ramp":
        return times
    if shape == "step":
        return 1.0 * (times > rng.uniform(0.1, 0.9))
    walk = np.abs(rng.normal(size=steps).cumsum())
    return walk / walk.max() * (shape == "walk")


def drifting_run(truth, kind, shape, rounds, rng):
    """A run's entries, and the state averaged over it. Each round has an order of its own."""
    size, count = truth.target.num_qubits, len(truth.settings)
    circuits = count + 2 * (kind == "readout")
    levels = course(shape, rounds * circuits, rng).reshape(rounds, circuits)
    # The phase turns by up to 0.8 rad, which is linear in the state at the angles 0, pi and pi/2.
    turned = [
        DensityMatrix(truth.matrix).evolve(RZGate(a), [0]).data for a in (0, np.pi, np.pi / 2)
    ]
    angles = 0.8 * levels * (kind == "phase")
    cos, sin = np.cos(angles), np.sin(angles)
    weights = np.stack([(1 + cos - sin) / 2, (1 - cos - sin) / 2, sin], axis=-1)
    chances, entries = np.array([truth.probabilities_of(each) for each in turned]), []
    for turn in range(rounds):
        for step, index in enumerate(rng.permutation(circuits)):
            error = (0.01 + 0.03 * levels[turn, step]) * (kind == "readout")
            readout = reduce(np.kron, [[[1 - error / 2, error], [error / 2, 1 - error]]] * size)
            if index < count:
                shares = np.dot(readout, weights[turn, step] @ chances[:, index]).clip(0)
                counts = rng.multinomial(SHOTS // rounds, shares / shares.sum())
                entries.append(in_batch(setting_entry(counts, truth.settings[index]), 1, turn))
            else:
                counts = rng.multinomial(SHOTS // rounds, np.array(readout)[:, count - index])
                label = "01"[index - count] * size
                entries.append(in_batch(entry(counts, state_label=label), 0, turn))
    return entries, np.tensordot(weights.mean(axis=(0, 1)), turned, 1)


def drift_case(case, trials=TRIALS):
    """The fidelity's and the purity's coverage, the former's width, and the share that warn."""
    seed, (kind, shape, size, rounds) = case
    truth, rng, found = Truth(ghz(size), "device", seed), np.random.default_rng(seed), []
    for _ in range(trials):
        entries, mean = drifting_run(truth, kind, shape, rounds, rng)
        with noting_warnings() as seen:
            report = mlf.fit(entries, "linear", readout=kind == "readout").report(truth.target)[:2]
        figures = [DensityMatrix(mean).expectation_value(truth.target.to_operator()).real]
        figures.append(np.vdot(mean, mean).real)
        covered = (report.low <= figures) & (figures <= report.high)
        found.append([*covered, (report.high - report.low).iloc[0], bool(seen)])
    return np.mean(found, axis=0)


def measured_twice(matrix, excited, prepared, decay):
    """The chances of two readings (second, first) of one qubit.

    Of the readout's error from 1, `decay` is a real decay, which the second reading sees too. An
    equal decay follows after the first reading is settled.
    """
    one = excited if not prepared else 1 - excited
    fall = np.array([[1, decay], [0, 1 - decay]])
    sharp = matrix @ np.linalg.inv(fall)
    return np.einsum("s,fs,gs->gf", fall @ [1 - one, one], sharp, matrix @ fall)


def hot_state(size, excited):
    """The GHZ circuit's output if each qubit starts in 1 with this chance."""
    state = DensityMatrix(reduce(np.kron, [np.diag([1 - excited, excited])] * size))
    state = state.evolve(Operator.from_label("H"), [0])
    for qubit in range(1, size):
        state = state.evolve(Operator(np.eye(4)[[0, 3, 2, 1]]), [qubit - 1, qubit])
    return state.data


def thermal_case(case, trials=2 * TRIALS):
    """Coverage without and with the second measurement, the latter's bias, and the bars' ratio."""
    seed, (size, excited, decay) = case
    truth, rng, state = Truth(ghz(size)), np.random.default_rng(seed), hot_state(size, excited)
    fidelity = DensityMatrix(state).expectation_value(truth.target.to_operator()).real
    matrices, found = device_readout(size, rng), []
    shares = truth.probabilities_of(state) @ reduce(np.kron, matrices[::-1]).T
    for _ in range(trials):
        counts = rng.multinomial(SHOTS, shares)
        entries = [
            in_batch(setting_entry(*each), 1) for each in zip(counts, truth.settings, strict=True)
        ]
        for bit in (0, 1):
            pairs = [measured_twice(each, excited, bit, decay) for each in matrices[::-1]]
            tallies = rng.multinomial(SHOTS, reduce(np.kron, pairs).ravel())
            entries.append(
                in_batch(entry(tallies, state_label=str(bit) * size, mlfast_twice=True), 0)
            )
        data = mlf.load(entries)
        once = mlf.Readout(data.readout.matrices, SHOTS)
        with noting_warnings():
            fits = [
                mlf.fit(data, "linear", readout=r).unbiased_fidelity("ghz") for r in (once, True)
            ]
        covered = [abs(each.n - fidelity) <= 1.96 * each.s for each in fits]
        found.append([*covered, fits[1].n - fidelity, fits[1].s / fits[0].s])
    return np.mean(found, axis=0)


def perfect_gate_case(seed, trials=TRIALS):
    """The share of a perfect CZ's terms beyond two error bars, without and with the calibration."""
    truth, rng, found = Truth(Operator(CZGate()), 0), np.random.default_rng(seed), []
    ups, downs = rng.uniform(0.01, 0.04, (2, 2))
    readout = reduce(np.kron, np.array([[1 - ups, downs], [ups, 1 - downs]]).transpose(2, 0, 1))
    idle = truth.probabilities_of(Choi(Operator(np.eye(4))).data)
    for _ in range(trials):
        runs = [
            Sample(truth, rng.multinomial(SHOTS, p @ readout.T)).data()
            for p in (truth.probabilities, idle)
        ]
        tallies = {
            "00": rng.multinomial(SHOTS, readout[:, 0]),
            "11": rng.multinomial(SHOTS, readout[:, 3]),
        }
        data = mlf.load(runs[0], readout=mlf.Readout.from_counts(tallies), reference=runs[1])
        fits = (mlf.fit(data, "linear", readout=each, reference=True) for each in (False, None))
        terms = [fit.error_terms("cz") for fit in fits]
        found.append([(each.value.abs() > 2 * each.stderr).mean() for each in terms])
    return np.mean(found, axis=0)


def stale_case(case, trials=TRIALS):
    """The share of product pairs that are called entangled, under a calibration that is off."""
    seed, (label, noise, shots, offset) = case
    halves = [random_statevector(2, seed=seed + k) for k in (0, 1)]
    target = Statevector.from_label(label) if label else halves[0].tensor(halves[1])
    truth, rng, found = Truth(target, noise, seed), np.random.default_rng(seed), []
    actual, stated = (np.array([[1 - e, e], [e, 1 - e]]) for e in (0.02, 0.02 + offset))
    for _ in range(trials):
        data = Sample(
            truth, rng.multinomial(shots, truth.probabilities @ np.kron(actual, actual).T)
        ).data()
        with noting_warnings():
            report = mlf.fit(data, "linear", readout=[stated] * 2).report()
        found.append(report.low.iloc[1:].max() > 0)
    return np.mean(found)


def photon_case(case, trials=TRIALS):
    """The least coverage among the report's rows, the fidelity's width, and the share that warn."""
    seed, (fault, is_bell, intensity) = case
    truth = Truth(ghz(2) if is_bell else random_statevector(4, seed=seed), "device", seed)
    rng, figures, found = np.random.default_rng(seed), true_figures(truth), []
    labels = list(map("".join, product("HVDARL", repeat=2)))
    kets = np.array([np.kron(KETS[a], KETS[b]) for a, b in labels])
    means = intensity * np.einsum("ki,ij,kj->k", kets.conj(), truth.matrix, kets).real
    bases = np.array([["HVDARL".index(each) // 2 for each in label] for label in labels])
    brightness = {
        "one detector at 90%": np.array([0.9 ** (label[0] in "VAL") for label in labels]),
        "XX, YY, ZZ 4% brighter, `per_basis`": 1 + 0.04 * (bases[:, 0] == bases[:, 1]),
    }.get(fault, 1.0)
    for _ in range(trials):
        wander = 1 + 0.03 * rng.normal(size=36) * fault.startswith("pump")
        counts = dict(zip(labels, rng.poisson(means * brightness * wander).tolist(), strict=True))
        data = mlf.load(counts, intensity="per_basis" if "per_basis" in fault else "shared")
        with noting_warnings() as seen:
            report = mlf.fit(data, "linear").report(truth.target)
        truths = [figures[name] for name in report.index]
        covered = (report.low <= truths) & (truths <= report.high)
        found.append([*covered, (report.value - report.low).iloc[0], bool(seen)])
    *covered, width, warned = np.mean(found, axis=0)
    return min(covered), width, warned
