"""Full tomography of many qubits on streamed counts: `python -m benchmarks.large 12 14`.

`python -m benchmarks.large floors` times the two steps at 11 qubits, beside their floors.
"""

import resource
import sys
import time
from concurrent.futures import ProcessPoolExecutor

import numpy as np

import qiskit_mlfast as mlf
from tests.simulation.truths import StreamedCat

from .harness import duration, publish, race


def stream_and_fit(cat):
    """The fit, and the seconds spent generating, accumulating and fitting."""
    accumulator, adding = mlf.Accumulator(cat.num_qubits), 0.0
    start = time.perf_counter()
    for labels, counts in cat.batches():
        before = time.perf_counter()
        accumulator.add(labels, counts)
        adding += time.perf_counter() - before
    streamed = time.perf_counter()
    print(f"{accumulator} after {duration(streamed - start)}", file=sys.stderr)
    fit = accumulator.fit()
    return fit, streamed - start - adding, adding, time.perf_counter() - streamed


def row(num_qubits):
    cat = StreamedCat(num_qubits)
    fit, generating, adding, fitting = stream_and_fit(cat)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20  # Linux counts in KiB
    linear = np.vdot(cat.vector, fit.linear @ cat.vector).real
    fidelities = (f"{value:.4f}" for value in (cat.fidelity, linear, fit.fidelity(cat.vector)))
    times = map(duration, (generating, adding, fitting, adding + fitting))
    return [num_qubits, f"{3**num_qubits:,}", *times, f"{peak:.1f} GiB", *fidelities]


def floors(num_qubits=11):
    accumulator, adding, passing = mlf.Accumulator(num_qubits), 0.0, 0.0
    for labels, counts in StreamedCat(num_qubits).batches():
        start = time.perf_counter()
        counts.sum()
        passed = time.perf_counter()
        accumulator.add(labels, counts)
        passing, adding = passing + passed - start, adding + time.perf_counter() - passed
    beside = f"summing the counts: {duration(passing)}"
    yield "`Accumulator.add`", duration(adding), beside, f"{adding / passing:.1f} x floor", "0"
    mu = accumulator.fit("linear").linear
    ours, floor = race(lambda: mlf.nearest_state(mu), lambda: np.linalg.eigh(mu))
    values, vectors = np.linalg.eigh(mu)
    exact = (vectors * mlf.nearest_distribution(values)) @ vectors.conj().T
    error = np.linalg.norm(mlf.nearest_state(mu).data - exact)
    beside = f"`eigh`: {duration(floor)}"
    yield "`nearest_state`", duration(ours), beside, f"{ours / floor:.2f} x floor", f"{error:.0e}"


def main(sizes):
    rows = []
    for size in sizes:
        with ProcessPoolExecutor(1) as fresh:  # so that the peak memory is this size's own
            rows.append(fresh.submit(row, size).result())
        print(*rows[-1], sep=" | ", file=sys.stderr)
    header = ["qubits", "settings", "generation", "`add`", "`fit`", "`add` + `fit`", "peak memory"]
    publish("large", [*header, "true fidelity", "of the linear estimate", "of the state"], rows)


if __name__ == "__main__":
    if sys.argv[1:] == ["floors"]:
        publish("floors", ["work", "ours", "beside", "ratio", "Frobenius error"], list(floors()))
    else:
        main([int(size) for size in sys.argv[1:]] or [12, 14])
