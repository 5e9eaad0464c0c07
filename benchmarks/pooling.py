"""Pooled runs: bias and coverage, the test of repeats, and how the time grows with their number."""

import sys
import warnings
from itertools import combinations, product

import numpy as np
from qiskit.quantum_info import Statevector

import qiskit_mlfast as mlf
from tests import oracle

from .harness import duration, publish_tables, race

TRIALS, CALIBRATION_SHOTS = 1000, 4000
GHZ = Statevector([2**-0.5, *[0] * 6, 2**-0.5])


def readout_of(error, width):
    """Each qubit reads 1 as 0 three times as often as the reverse."""
    return [np.array([[1 - error / 2, 1.5 * error], [error / 2, 1 - 1.5 * error]])] * width


def ghz_scan(state, readout):
    """The probabilities of a parity scan of three qubits, in Z and at six angles."""
    misread, scan = oracle.whole_matrix(readout), {"Z": state.diagonal().real}
    for angle in np.pi * np.arange(6) / 3:
        turn = np.array([[1, np.exp(-1j * angle)], [1, -np.exp(-1j * angle)]]) / 2**0.5
        turn = np.kron(np.kron(turn, turn), turn)
        scan[float(angle)] = (turn @ state @ turn.conj().T).diagonal().real
    keys = oracle.labels("01", 3)
    return {key: dict(zip(keys, misread @ row, strict=True)) for key, row in scan.items()}


def experiment(kind):
    """The target, its true fidelity, the number of qubits, and a readout's probabilities."""
    if kind == "3-qubit state":
        target, truth = oracle.noisy_state(3)
        return target, 0.95 + 0.05 / 8, 3, lambda r: oracle.probabilities(truth, readout=r)
    if kind == "1-qubit gate":
        target, truth = oracle.noisy_gate(1)
        return target, 0.95 + 0.05 / 4, 1, lambda r: oracle.probabilities(truth, 1, readout=r)
    truth = oracle.depolarised(GHZ.to_operator().data, 0.05)
    return "ghz", 0.95 + 0.05 / 8, 3, lambda readout: ghz_scan(truth, readout)


def pooled_runs(kind, ratio, divided):
    """The bias and the coverage of the fidelity, and how often there was a warning."""
    target, truth, width, probabilities = experiment(kind)
    readouts = [readout_of(error, width) for error in (0.01, 0.08)]
    tables = [list(probabilities(readout).items()) for readout in readouts]
    tables = [dict(table[k::2] if divided else table) for k, table in enumerate(tables)]
    rng, rows, warned = np.random.default_rng(0), [], 0
    for _ in range(TRIALS):
        runs = []
        for table, readout, shots in zip(tables, readouts, (1000 * ratio, 1000), strict=True):
            tallies = oracle.calibration_counts(readout, CALIBRATION_SHOTS, seed=rng)
            counts = oracle.sample(table, shots, rng)
            runs.append(mlf.load(counts, readout=mlf.Readout.from_counts(tallies)))
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            if isinstance(target, str):
                rows.append(mlf.direct_fidelity(runs, target, True).iloc[0, :3].tolist())
            else:
                found = mlf.fit(runs, readout=True).unbiased_fidelity(target)
                rows.append(found.n + found.s * np.array([0, -1.96, 1.96]))
        warned += bool(caught)
    values, lows, highs = np.transpose(rows)
    bias = f"{values.mean() - truth:+.4f} +/- {values.std() / TRIALS**0.5:.4f}"
    return bias, f"{np.mean((lows <= truth) & (truth <= highs)):.1%}", f"{warned / TRIALS:.1%}"


def correction_rows(pool):
    kinds = "3-qubit state", "1-qubit gate", "parity scan of 3 qubits"
    cases = list(product(kinds, (1, 10), (False, True)))
    for (kind, ratio, divided), found in zip(
        cases, pool.map(pooled_runs, *zip(*cases, strict=True)), strict=True
    ):
        yield kind, f"{ratio}:1", "divided" if divided else "all in both", *found


def counted(shots, repeats=2, shift=0.0):
    table = oracle.probabilities(oracle.depolarised(GHZ.to_operator().data, 0.03))
    moved = {**table["ZZZ"], "000": table["ZZZ"]["000"] - shift, "111": table["ZZZ"]["111"] + shift}
    tables = [table] * (repeats - 1) + [table | {"ZZZ": moved}]
    sizes = np.resize(shots, repeats).tolist()
    return lambda rng: mlf.fit(
        [oracle.sample(*each, rng) for each in zip(tables, sizes, strict=True)]
    )


def _qubit_chances(shift):
    return np.array([[0.9, 0.7, 0.5], [0.9, 0.7, 0.5 + shift]])


def projected(shots, shift=0.0):
    def run(rng):
        clicks = rng.poisson(shots * np.hstack([_qubit_chances(shift), 1 - _qubit_chances(shift)]))
        return mlf.fit([dict(zip("DRHALV", row.tolist(), strict=True)) for row in clicks])

    return run


def averaged(shots, shift=0.0):
    def run(rng):
        values = 2 * rng.binomial(shots, _qubit_chances(shift)) / shots - 1
        rows = (zip("XYZ", row.tolist(), strict=True) for row in values)
        return mlf.fit(
            [[{"pauli": p, "expectation": x, "shots": shots} for p, x in r] for r in rows]
        )

    return run


def swept(key):
    """Two runs of 15 qubits, as repeats or as rounds, and 100 of their pairs."""
    labels = ["".join(row) for row in np.random.default_rng(0).choice([*"XYZ"], (90, 15))]
    pairs = list(combinations(range(15), 2))[:100]

    def run(rng):
        records = [
            {"measure": label, "counts": (rng.random((20, 15)) < 0.3) * 1, **key(turn)}
            for turn in range(2)
            for label in labels
        ]
        return mlf.fit_many(records, pairs)

    return run


ALARMS = {
    "GHZ(3), 2 repeats of 20 shots": lambda: counted(20),
    "GHZ(3), 10 repeats of 20 shots": lambda: counted(20, 10),
    "GHZ(3), 20 shots beside 10,000": lambda: counted([20, 10_000]),
    "GHZ(3), 2 repeats of 1,000 shots": lambda: counted(1000),
    "projectors, 20 counts a basis": lambda: projected(20),
    "expectations of 20 shots": lambda: averaged(20),
    "100 pairs, 2 repeats of 20 shots": lambda: swept(lambda turn: {}),
    "100 pairs, 2 rounds of 20 shots": lambda: swept(lambda turn: {"round": turn}),
    "GHZ(3), one setting moved by 0.15": lambda: counted(1000, shift=0.15),
    "projectors, one basis moved by 0.15": lambda: projected(1000, 0.15),
    "expectations, one moved by 0.15": lambda: averaged(1000, 0.15),
}


def share_warned(name):
    run, rng, warned = ALARMS[name](), np.random.default_rng(1), 0
    trials = 200 if "2 rounds" in name else TRIALS
    for _ in range(trials):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            run(rng)
        warned += bool(caught)
    return f"{trials:,}", f"{warned / trials:.1%}"


def alarm_rows(pool):
    for name, found in zip(ALARMS, pool.map(share_warned, ALARMS), strict=True):
        yield name, *found


def many_runs(kind, count):
    """A fit and its report, from so many runs of two qubits that drift."""
    (target, state), rng, readout = (
        oracle.noisy_state(2),
        np.random.default_rng(0),
        readout_of(0.02, 2),
    )
    tables = [oracle.probabilities(oracle.depolarised(state, p), readout=readout) for p in (0, 0.2)]
    runs = [oracle.sample(tables[k % 2], 1000, rng) for k in range(count)]
    if kind == "rounds":
        runs = [
            {"measure": label, "counts": row, "round": turn}
            for turn, counts in enumerate(runs)
            for label, row in counts.items()
        ]
    elif kind == "sources with their own calibrations":
        tallies = (oracle.calibration_counts(readout, 10**5, seed=rng) for _ in runs)
        runs = [mlf.load(run, readout=mlf.Readout.from_counts(next(tallies))) for run in runs]
    return lambda: mlf.fit(runs, readout="calibrations" in kind).report(target)


def growth_rows(_):
    warnings.simplefilter("ignore", mlf.TomographyWarning)
    for kind in ("rounds", "sources", "sources with their own calibrations"):
        few, many = race(many_runs(kind, 100), many_runs(kind, 1000))
        yield kind, duration(few), duration(many), f"{many / few:.1f} x"


TABLES = {
    "pooled": (["data", "shots", "settings", "bias", "coverage", "warned"], correction_rows),
    "repeats": (["data", "calls", "warned"], alarm_rows),
    "growth": (["pooled", "100", "1,000", "ratio"], growth_rows),
}


if __name__ == "__main__":
    publish_tables(TABLES, sys.argv[1:], timed=["growth"])
