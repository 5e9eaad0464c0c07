"""Likelihood fits: their speed, large states from few settings, and the choice of a rank."""

import re
import sys
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context
from pathlib import Path

import numpy as np
from qiskit.circuit.library import CCXGate
from qiskit.quantum_info import Operator, random_statevector, random_unitary

import qiskit_mlfast as mlf
from tests.simulation.truths import Sample, Truth, few_settings, ghz, w_state

from .harness import best_time, duration, publish, race, workers

STATES = {"random": lambda n: random_statevector(2**n, seed=0), "W": w_state, "GHZ": ghz}
QTB_TRIALS = 1000
warnings.filterwarnings("ignore", "the data is incomplete")


def speed_rows():
    cases = [(f"8-qubit {name} state", make(8), None) for name, make in STATES.items()]
    cases += [
        ("9-qubit random state", STATES["random"](9), None),
        ("8-qubit random state, 100 settings", STATES["random"](8), 100),
        ("3-qubit random unitary", random_unitary(8, seed=0), None),
        ("Toffoli gate", Operator(CCXGate()), None),
    ]
    for name, target, settings in cases:
        data = Truth(target, "device").sample().data()
        mu = mlf.fit(data, "linear").linear
        if settings:
            rows = list(data.to_dict().items())
            data = mlf.load(
                dict(rows[i] for i in np.random.default_rng(0).permutation(len(rows))[:settings])
            )
        works = [partial(mlf.fit, data, "mle", certify=each) for each in (True, False)]
        ours, quick, floor = race(*works, partial(np.linalg.eigh, mu))
        proven, settled = (work() for work in works)
        change = abs(proven.fidelity(target) - settled.fidelity(target))
        ratios = f"{ours / floor:.0f} x", f"{proven.gap:.2f}", f"{quick / floor:.0f} x"
        yield name, duration(ours), *ratios, f"{change:.0e}"


def few_row(name, num_qubits, settings):
    target = STATES[name](num_qubits)
    counts, start = few_settings(target, settings), time.perf_counter()
    leading = mlf.fit(counts, rank=1).factor[:, 0]
    seconds = time.perf_counter() - start
    # getrusage would give the parent's peak, which a process inherits.
    peak = int(re.search(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[1]) / 2**20
    beside = ""
    if num_qubits <= 10:
        matrix = np.random.default_rng(0).normal(size=(2**num_qubits,) * 2 + (2,)) @ [1, 1j]
        beside = f"{seconds / best_time(lambda: np.linalg.eigh(matrix), 2):.2f} x"
    overlap = abs(np.vdot(target.data, leading) / np.linalg.norm(leading)) ** 2
    return (
        name,
        num_qubits,
        settings,
        f"{overlap:.3f}",
        duration(seconds),
        beside,
        f"{peak:.2f} GiB",
    )


def few_rows():
    for case in [*((name, 10, 200) for name in STATES), ("random", 14, 500)]:
        with ProcessPoolExecutor(1, get_context("spawn")) as fresh:  # for its own peak memory
            yield fresh.submit(few_row, *case).result()


def successes(case):
    """How often the fidelity with a random two-qubit truth of this rank reaches 0.999."""
    rank, shots, chosen = case
    scheme, rng, reached = Truth.random(2), np.random.default_rng(rank), []
    for _ in range(QTB_TRIALS):
        factor = rng.normal(size=(4, rank, 2)) @ [1, 1j]
        truth = factor @ factor.conj().T / np.linalg.norm(factor) ** 2
        data = Sample(scheme, rng.multinomial(shots // 9, scheme.probabilities_of(truth))).data()
        reached.append(mlf.fit(data, "mle", rank=chosen).fidelity(truth) >= 0.999)
    return f"{np.mean(reached):.1%}"


def qtb_rows():
    cases = [("pure", 1, 9000), ("rank 2", 2, 50_000), ("full rank", 4, 1_500_000)]
    with workers() as pool:
        for name, rank, shots in cases:
            yield (
                name,
                f"{shots:,}",
                *pool.map(successes, [(rank, shots, r) for r in ("auto", None)]),
            )


TABLES = {
    "likelihood": (
        [
            "truth",
            "time",
            "against one `eigh`",
            "gap",
            "with `certify=False`",
            "its fidelity moves by",
        ],
        speed_rows,
    ),
    "few": (
        ["state", "qubits", "settings", "overlap", "time", "against one `eigh`", "peak memory"],
        few_rows,
    ),
    "qtb": (["truth", "shots in all", '`rank="auto"`', 'plain `"mle"`'], qtb_rows),
}

if __name__ == "__main__":
    for table in sys.argv[1:] or TABLES:
        header, rows = TABLES[table]
        publish(table, header, list(rows()), timed=table != "qtb")
