"""Repeated comparisons of two runs, and reports with a mixed target, loss or tilted axes."""

from functools import reduce

import numpy as np
from qiskit.circuit.library import CZGate, RZZGate
from qiskit.quantum_info import Choi, Operator
from scipy.spatial.transform import Rotation

import qiskit_mlfast as mlf
from qiskit_mlfast._core.terms import from_terms, terms_of
from tests import photons

from .trials import TRIALS, noting_warnings
from .truths import Sample, Truth, device_readout, make_truth

CZ = Operator(CZGate())


def through_readout(truth, shots, rng, matrices):
    """Data that was read through these matrices, if there are any."""
    whole = (
        np.eye(truth.probabilities.shape[1])
        if matrices is None
        else reduce(np.kron, matrices[::-1])
    )
    return Sample(truth, rng.multinomial(shots, truth.probabilities @ whole.T)).data()


def calibrated(matrices, shots, rng):
    ones = rng.binomial(shots, matrices[:, 1]) / shots
    return mlf.Readout(np.stack([1 - ones, ones], axis=1), shots)


def true_rows(first, second, target):
    a, b = (each / each.trace().real for each in (first, second))
    distance, of_a, of_b = (np.vdot(each, each).real for each in (a - b, a, b))
    vector = target.data.T.ravel() / np.linalg.norm(target.data)
    return [
        distance,
        1 - distance / (of_a + of_b),
        of_a - of_b,
        np.vdot(vector, (a - b) @ vector).real,
    ]


def covers(table, truths):
    return (
        (table.low <= np.add(truths, 1e-9)) & (np.subtract(truths, 1e-9) <= table.high)
    ).tolist()


def compared(first, second, shots, extra, rng, trials):
    """The share with p < 0.05, the coverage of each row, and the share that warn.

    `extra` is None, "own calibrations", "one calibration", "one reference" or "own references".
    """
    size, found = first.target.num_qubits, []
    readouts = [device_readout(size, rng) if extra else None for _ in range(2)]
    readouts[1] = readouts[1 if extra == "own calibrations" else 0]
    idle = Truth(Operator(np.eye(2**size)), 0.0) if extra and "reference" in extra else None
    truths = true_rows(first.matrix, second.matrix, first.target)
    for _ in range(trials):
        options = [{}, {}]
        for side in range(2) if extra else ():
            if idle:
                options[side] = {
                    "reference": through_readout(idle, shots[side], rng, readouts[side])
                }
            else:
                options[side] = {"readout": calibrated(readouts[side], shots[side], rng)}
        options[1] = options[0 if extra and extra.startswith("one") else 1]
        with noting_warnings() as seen:
            fits = [
                mlf.fit(through_readout(truth, count, rng, matrices), "linear", **more)
                for truth, count, matrices, more in zip(
                    (first, second), shots, readouts, options, strict=True
                )
            ]
            table = mlf.compare(*fits, first.target)
        found.append([table.p.iloc[0] < 0.05, *covers(table, truths), bool(seen)])
    return np.mean(found, axis=0)


def twice_case(case, trials=TRIALS):
    seed, (kind, size, shots, extra) = case
    truth = make_truth(kind, size, "device", seed)
    return compared(truth, truth, shots, extra, np.random.default_rng(seed), trials)


def different_case(case, trials=TRIALS):
    """Two truths of one kind, with their own noise, and the second turned by this angle."""
    seed, (kind, size, shots, angle) = case
    first = Truth(CZ, "device", seed) if kind == "CZ" else make_truth(kind, size, "device", seed)
    turn = np.kron(np.eye(2 ** max(size - 2, 0)), RZZGate(angle).to_matrix()[: 2**size, : 2**size])
    target = type(first.target)(turn @ first.target.data)
    second = Truth(target, "device", seed if kind == "CZ" else seed + 1)
    return compared(first, second, (shots, shots), None, np.random.default_rng(seed), trials)


def mixed_case(case, trials=TRIALS):
    """The coverage of the squared distance and the overlap, and the old row's mean."""
    seed, (kind, size, shots, is_perfect) = case
    truth, rng, found = make_truth(kind, size, "device", seed), np.random.default_rng(seed), []
    target = truth.matrix if is_perfect else make_truth(kind, size, 0.2, seed).matrix
    truths = true_rows(truth.matrix, target, truth.target)[:2]
    for _ in range(trials):
        report = mlf.fit(truth.sample(shots, rng).data()).report(
            Choi(target) if truth.is_process else target
        )
        found.append([*covers(report[-2:], truths), report.value.iloc[0]])
    return np.mean(found, axis=0)


def leaky_gate(leak, shots, rng, seed=0):
    """The counts of a CZ that loses this share of |11>, with a herald bit; and the truth."""
    truth = Truth(CZ, "device", seed)
    damping = np.kron(np.diag([1, 1, 1, (1 - leak) ** 0.5]), np.eye(4))
    matrix, scheme = damping @ truth.matrix @ damping, truth.scheme
    means = scheme.operators.traces(matrix[None])[0][scheme.mean_indices(truth.settings)]
    kept = (scheme.transform(means) / scheme.gain).clip(0)
    lost = np.broadcast_to((1 - kept.sum(axis=1, keepdims=True)).clip(0) / 4, kept.shape)
    counts, vector = rng.multinomial(shots, np.hstack([kept, lost])), CZ.data.T.ravel() / 4
    labels = map(scheme.labels, truth.settings)
    return dict(zip(labels, counts, strict=True)), np.vdot(vector, matrix @ vector).real


def loss_case(case, trials=TRIALS):
    (seed, (leak, shots)), found = case, []
    rng = np.random.default_rng(seed)
    for _ in range(trials):
        source, truth = leaky_gate(leak, shots, rng, seed)
        with noting_warnings():  # one run in 5,000 seems to lose unevenly
            report = mlf.fit(source, "linear", False, select={2: 0}).report(CZ)
        found += covers(report.loc[["process_fidelity_with_loss"]], [truth])
    return np.mean(found)


def tilted(matrix, angle, rng):
    """What is inferred of a matrix, if each axis of each qubit is off by this angle on average."""
    count = len(matrix).bit_length() - 1
    maps = np.array([np.eye(4)] * count)
    for qubit, axis in np.ndindex(count, 3):
        turn = rng.normal(0, angle / 2**0.5, 3) * (np.arange(3) != axis)
        maps[qubit, 1 + axis, 1:] = Rotation.from_rotvec(turn).as_matrix()[:, axis]
    terms = reduce(np.kron, maps) @ terms_of(matrix[None], (2,) * count)[0]
    return from_terms(terms[None], (2,) * count)[0]


def axes_case(case, trials=TRIALS):
    """The fidelity's coverage without `axis_error` and with it, and the ratio of their widths."""
    seed, (kind, size, shots, degrees) = case
    is_optical, angle, found = kind == "photons", np.radians(degrees), []
    truth = make_truth("GHZ state" if is_optical else kind, size, "device", seed)
    rng = np.random.default_rng(seed)
    for _ in range(trials):
        seen = tilted(truth.matrix, angle, rng)
        if is_optical:
            source = photons.sampled(photons.expected(seen, photons.JAMES, None, shots), rng)
        else:
            source = Sample(truth, rng.multinomial(shots, truth.probabilities_of(seen))).data()
        with noting_warnings():
            fit = mlf.fit(source, "linear")
            rows = [fit.report(truth.target, axis_error=each)[:1] for each in (0, angle)]
        widths = [(row.value - row.low).iloc[0] for row in rows]
        found.append(
            [*(covers(row, [truth.fidelity])[0] for row in rows), widths[1] / max(widths[0], 1e-9)]
        )
    return *np.mean(found, axis=0)[:2], np.median(found, axis=0)[2]


def alarm_case(case, trials=TRIALS):
    """The share of reports of sound data that speak of a misfit."""
    seed, (kind, size, noise, shots, extra) = case
    truth, rng, found = make_truth(kind, size, noise, seed), np.random.default_rng(seed), []
    matrices = device_readout(size, rng) if extra == "calibrated" else None
    for _ in range(trials):
        source = through_readout(truth, shots, rng, matrices)
        if extra == "photons":
            source = photons.sampled(
                photons.expected(truth.matrix, photons.JAMES, None, shots), rng
            )
        with noting_warnings() as seen:
            readout = None if matrices is None else calibrated(matrices, 1000, rng)
            mlf.fit(source, readout=readout).report(truth.target)
        found.append(any("fails the fit test" in str(each.message) for each in seen))
    return np.mean(found)
