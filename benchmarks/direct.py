"""Whether a direct fidelity covers the truth over fresh draws of settings, and what it costs."""

import sys
import tracemalloc

import numpy as np
from qiskit_aer import AerSimulator

import qiskit_mlfast as mlf
from tests.simulation.direct import WideState, direct_case, gain_over_tomography, simulated_run

from .harness import best_time, duration, publish, workers

FAMILIES = [
    *(("GHZ", size, 100, 1000) for size in (3, 6, 8)),
    ("Clifford", 8, 20, 1000),
    ("random", 3, 100, 1000),
    *((kind, 6, 100, 1000) for kind in ("random", "W", "shallow")),
    *((kind, 12, 200, 500) for kind in ("random", "W")),
    *((kind, 100, 100, 1000) for kind in ("GHZ", "line graph")),
]


def coverage_rows(pool):
    cases = [(*family, is_calibrated) for family in FAMILIES for is_calibrated in (False, True)]
    found = iter(pool.map(direct_case, [(k // 2, case) for k, case in enumerate(cases)]))
    for (kind, size, settings, shots), plain, calibrated in zip(
        FAMILIES, found, found, strict=False
    ):
        cells = [f"{own[1]:.1%}; {own[2]:.4f}" for own in (plain, calibrated)]
        yield kind, size, f"{settings} x {shots:,}", f"{plain[0]:.2f}", *cells


def size_rows():
    size_row("GHZ", 100)  # a first use imports qiskit-experiments and the transpiler's plugins
    for kind in ("GHZ", "line graph"):
        for size in (100, 1000):
            yield size_row(kind, size)


def size_row(kind, size):
    rng, backend = np.random.default_rng(0), AerSimulator(method="stabilizer")
    state = WideState(kind, size, rng)
    planning = best_time(
        lambda: mlf.FastDirectFidelity(state.target, backend)._transpiled_circuits()
    )
    run = simulated_run(state, mlf.FastDirectFidelity(state.target)._design, 1000, rng)
    analysis = best_time(lambda: mlf.direct_fidelity(run))
    tracemalloc.start()
    mlf.direct_fidelity(run)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return kind, f"{size:,}", duration(planning), duration(analysis), f"{peak / 2**20:.0f} MiB"


def main(names):
    """Rewrite the tables "direct" and "sizes", or the one that is named."""
    if not names or "sizes" in names:
        header = ["state", "qubits", "planning", "analysis", "memory"]
        publish("sizes", header, list(size_rows()))
    if not names or "direct" in names:
        header = ["target", "qubits", "settings x shots", "fidelity"]
        header += ["coverage; error bar", "the same, calibrated"]
        with workers() as pool:
            publish("direct", header, list(coverage_rows(pool)), timed=False)
    print(f"GHZ(6) against full tomography: {gain_over_tomography():.1f} times narrower")


if __name__ == "__main__":
    main(sys.argv[1:])
