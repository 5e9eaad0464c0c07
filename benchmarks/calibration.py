"""Whether error bars cover the truth, and the fit test keeps its level, as often as they claim."""

import sys
from concurrent.futures import ProcessPoolExecutor
from functools import reduce
from itertools import product
from multiprocessing import get_context
from os import environ

import numpy as np

import qiskit_mlfast as mlf
from tests.simulation.truths import Sample, device_readout, make_truth

from .harness import publish

TRIALS = 1000
MITIGATED_TRIALS = 2000
CALIBRATION_SHOTS = (200, 1000, 10_000)
TEST_TRIALS = 500
SHOTS = (100, 1000, 10_000)
RANDOM_NOISES = (0.002, 0.05, 0.5)
IDEAL_NOISES = (0, 1e-4, 1e-3, 1e-2)


def coverage(case):
    """The share of 95% intervals that hold the true fidelity, and the smallest bar."""
    seed, (kind, size, noise, shots) = case
    truth, rng = make_truth(kind, size, noise, seed), np.random.default_rng(seed)
    fits = (mlf.fit(truth.sample(shots, rng).data(), "linear") for _ in range(TRIALS))
    estimates = [fit.unbiased_fidelity(truth.target) for fit in fits]
    covered = [abs(each.n - truth.fidelity) <= 1.96 * each.s for each in estimates]
    return np.mean(covered), min(each.s for each in estimates)


def mitigated_coverage(case):
    """The share of intervals that hold the truth with the calibration's shots, and without."""
    seed, (kind, size, correlated, shots, calibration_shots) = case
    truth, rng = make_truth(kind, size, "device", seed), np.random.default_rng(seed)
    matrices = device_readout(size, rng, correlated)
    whole = matrices if correlated else reduce(np.kron, matrices[::-1])
    prepared = range(2**size) if correlated else (0, 2**size - 1)
    covered = []
    for _ in range(MITIGATED_TRIALS):
        data = Sample(truth, rng.multinomial(shots, truth.probabilities @ whole.T)).data()
        tallies = {
            f"{k:0{size}b}": rng.multinomial(calibration_shots, whole[:, k]) for k in prepared
        }
        readout = mlf.Readout.from_counts(tallies, correlated)
        fits = (mlf.fit(data, "linear", readout=each) for each in (readout, readout.matrices))
        estimates = [fit.unbiased_fidelity(truth.target) for fit in fits]
        covered.append([abs(each.n - truth.fidelity) <= 1.96 * each.s for each in estimates])
    return np.mean(covered, axis=0)


def mitigated_rows(pool):
    families = [
        (kind, size, False) for kind in ("GHZ state", "random state") for size in range(1, 6)
    ]
    families += [
        (kind, size, False) for kind in ("Clifford gate", "random unitary") for size in (1, 2)
    ]
    families += [("GHZ state", size, True) for size in (2, 3, 5)] + [("Clifford gate", 2, True)]
    for number, (kind, size, correlated) in enumerate(families):
        cases = product([kind], [size], [correlated], (1000, 10_000), CALIBRATION_SHOTS)
        shares, exact = np.transpose(
            list(pool.map(mitigated_coverage, enumerate(cases, 100 * number)))
        )
        spans = [f"{each.min():.1%} to {each.max():.1%}" for each in (shares, exact)]
        yield kind, size, "correlated" if correlated else "per qubit", *spans


def alarm_rate(case):
    """The share of fit tests that reject at 1%, while the state fades by `drift` over the run."""
    seed, (kind, size, noise, shots, drift) = case
    truth, rng = make_truth(kind, size, noise, seed), np.random.default_rng(seed)
    fade = np.linspace(0, drift, len(truth.settings))[:, None]
    probabilities = (1 - fade) * truth.probabilities + fade / 2**size
    samples = (Sample(truth, rng.multinomial(shots, probabilities)) for _ in range(TEST_TRIALS))
    return np.mean([mlf.fit(each.data()).goodness_of_fit().pvalue < 0.01 for each in samples])


def coverage_rows(pool):
    families = [("random state", size, RANDOM_NOISES) for size in range(1, 6)]
    families += [("random unitary", size, RANDOM_NOISES) for size in range(1, 4)]
    families += [("GHZ state", size, IDEAL_NOISES) for size in (2, 3, 5)]
    families += [("Clifford gate", size, IDEAL_NOISES) for size in (1, 2, 3)]
    for number, (kind, size, noises) in enumerate(families):
        cases = enumerate(product([kind], [size], noises, SHOTS), 100 * number)
        shares, bars = np.transpose(list(pool.map(coverage, cases)))
        span = f"{shares.min():.1%} to {shares.max():.1%}"
        yield kind, size, len(shares), span, f"{shares.mean():.1%}", f"{bars.min():.1g}"


def alarm_rows(pool):
    cases = [
        ("random state", 1, 0, 1000, 0),
        ("random state", 2, 0, 1000, 0),
        ("random state", 2, 0.5, 1000, 0),
        ("random state", 2, 0.1, 5, 0),
        ("random state", 3, 0, 1, 0),
        ("random state", 4, 0.02, 10, 0),
        ("zero state", 2, 0.002, 500, 0),
        ("GHZ state", 2, 0, 1000, 0),
        ("GHZ state", 3, 0.01, 100, 0),
        ("random unitary", 1, 0, 1000, 0),
        ("Clifford gate", 2, 0.01, 20, 0),
        ("random state", 2, 0, 10_000, 0.1),
        ("random state", 2, 0, 10_000, 0.3),
        ("random state", 3, 0, 1000, 0.2),
        ("random state", 3, 0, 1000, 0.4),
    ]
    for case, rate in zip(cases, pool.map(alarm_rate, enumerate(cases)), strict=True):
        yield *case, f"{rate:.1%}"


TABLES = {
    "coverage": (
        ["truth", "qubits", "cases", "coverage", "mean", "smallest error bar"],
        coverage_rows,
    ),
    "mitigated": (["truth", "qubits", "readout", "with `shots`", "taken as exact"], mitigated_rows),
    "alarms": (["truth", "qubits", "white noise", "shots", "drift", "rejected at 1%"], alarm_rows),
}


def main(names):
    """Rewrite the named tables, or all of them."""
    environ["OPENBLAS_NUM_THREADS"] = "1"  # for the workers, which take a core each
    environ["PYTHONWARNINGS"] = "ignore"  # drift, and a rough calibration taken as exact, warn
    with ProcessPoolExecutor(mp_context=get_context("spawn")) as pool:
        for name in names or TABLES:
            header, rows = TABLES[name]
            publish(name, header, list(rows(pool)), timed=False)


if __name__ == "__main__":
    main(sys.argv[1:])
