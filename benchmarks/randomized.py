"""Observables, purities and fidelities from random settings: their speed, bias and coverage."""

import json
import os
import subprocess
import sys
import tempfile
import tracemalloc
from functools import partial
from itertools import product
from pathlib import Path

import numpy as np

import qiskit_mlfast as mlf
from tests.simulation.randomized import coverage, randomized_trials

from .harness import best_time, duration, publish_tables
from .reports import span

PEER = os.environ.get("PENNYLANE_PYTHON", ".venv-pennylane/bin/python")
PEERS_TERMS = 100  # its time is in proportion to the terms, so a tenth of them is timed
KINDS = ("product", "GHZ", "random")


def shadow(snapshots, qubits, rng):
    shape = (snapshots, qubits)
    return {
        name: rng.integers(n, size=shape, dtype="i1") for name, n in [("bits", 2), ("recipes", 3)]
    }


def terms(count, qubits, rng):
    """Distinct Paulis of the weights 1 to 4."""
    labels = {}
    while len(labels) < count:
        letters, weight = np.full(qubits, "I"), rng.integers(1, 5)
        letters[rng.choice(qubits, weight, replace=False)] = rng.choice(list("XYZ"), weight)
        labels["".join(letters)] = None
    return list(labels)


def settings(count, shots, qubits, rng):
    labels = map("".join, rng.choice(list("XYZ"), (count, qubits)))
    return {label: rng.integers(2, size=(shots, qubits), dtype="i1") for label in labels}


def peers_times(wide, small, labels):
    with tempfile.TemporaryDirectory() as folder:
        arrays = wide | {f"small_{name}": array for name, array in small.items()}
        np.savez(path := Path(folder, "shadows.npz"), labels=labels[:PEERS_TERMS], **arrays)
        script = Path(__file__).with_name("pennylane_peer.py")
        return json.loads(subprocess.check_output([PEER, "-P", script, path]))


def peak_memory(work):
    tracemalloc.start()
    work()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return f"{peak / 1e6:.0f} MB"


def time_rows(_):
    rng = np.random.default_rng(0)
    wide, small, labels = shadow(100_000, 100, rng), shadow(20_000, 6, rng), terms(1000, 100, rng)
    peer, purity = peers_times(wide, small, labels), partial(mlf.direct_purity, randomized=True)
    for name, work, theirs in [
        (
            "1,000 terms from 100,000 snapshots of 100 qubits",
            partial(mlf.direct_expectations, wide, labels),
            peer["terms"] * len(labels) / PEERS_TERMS,
        ),
        ("the entropy of 6 qubits from 20,000 snapshots", partial(purity, small), peer["entropy"]),
        (
            "a 12-qubit purity from 500 settings of 1,000 shots",
            partial(purity, settings(500, 1000, 12, rng)),
            None,
        ),
    ]:
        ours = best_time(work, 3)
        against = [duration(theirs), f"{theirs / ours:.0f} x"] if theirs else ["", ""]
        yield name, duration(ours), peak_memory(work), *against
    print("PennyLane", peer["version"])


def growth_rows(_):
    rng = np.random.default_rng(0)

    def times(qubits, count, number):
        counts, labels = settings(count, 100, qubits, rng), terms(number, qubits, rng)
        subsystems = [tuple(range(k, k + 8)) for k in range(number // 100)]
        return np.array(
            [
                best_time(partial(mlf.direct_expectations, counts, labels), 1.5),
                best_time(partial(mlf.direct_purity, counts, subsystems, randomized=True), 1.5),
            ]
        )

    usual = times(50, 500, 100)
    for name, size in [
        ("qubits", (500, 500, 100)),
        ("settings", (50, 5000, 100)),
        ("terms or subsystems", (50, 500, 1000)),
    ]:
        yield name, *(f"{ratio:.1f} x" for ratio in times(*size) / usual)


# Qubits, settings, shots of each, and whether a calibration of 1,000 shots is undone.
CASES = {
    "expectations": [(4, 2000, 1, 1), (6, 500, 10, 0), (8, 500, 100, 1), (5, 200, 1000, 1)],
    "purity": [
        *[(4, 500, 150, 0), (4, 500, 1, 1), (6, 2000, 1, 0), (5, 60, 1000, 0)],
        *[(6, 500, 10, 1), (8, 100, 1000, 0), (8, 500, 100, 1), (10, 500, 100, 0)],
    ],
    "fidelity": [(6, 300, 100, 1), (8, 500, 100, 0)],
}
TRIALS = {"expectations": 500, "purity": 300, "fidelity": 200}


def coverage_case(case):
    figure, *rest = case
    truths, rows, warned = randomized_trials(rest, TRIALS[figure], figure)
    errors = rows[..., 0] - truths
    spreads = np.nanstd(errors, axis=0)
    return coverage(truths, rows), np.nanmean(errors, axis=0) / spreads, spreads[-1], warned


def coverage_rows(pool):
    cases = [(figure, case) for figure in CASES for case in CASES[figure]]
    found = pool.map(coverage_case, [(f, kind, *case) for (f, case), kind in product(cases, KINDS)])
    for figure, (size, count, shots, is_calibrated) in cases:
        covered, biases, spreads, warned = zip(*(next(found) for _ in KINDS), strict=True)
        yield (
            figure,
            size,
            f"{count:,} x {shots:,}" + ", calibrated" * is_calibrated,
            span(np.concatenate(covered), ".1%"),
            f"{np.abs(np.concatenate(biases)).max():.2f}",
            " / ".join(f"{spread:.3f}" for spread in spreads),
            f"{max(warned):.1%}",
        )


TABLES = {
    "random-time": (["work", "time", "memory", "PennyLane", "gain"], time_rows),
    "random-growth": (["ten times the", "`direct_expectations`", "`direct_purity`"], growth_rows),
    "random-settings": (
        ["figure", "qubits", "settings x shots", "coverage", "bias", "deviation", "warn"],
        coverage_rows,
    ),
}

if __name__ == "__main__":
    publish_tables(TABLES, sys.argv[1:], timed=("random-time", "random-growth"))
