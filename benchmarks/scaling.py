"""Time and peak memory against size, and the paper's run-time figure."""

import time
import tracemalloc

import numpy as np
from matplotlib.figure import Figure
from scipy.optimize import minimize

import qiskit_mlfast as mlf
from qiskit_mlfast._core.kron import PAULIS, ProductOperators
from tests.simulation.truths import StreamedCat, Truth

from .harness import DOCS, best_time, publish, stock_fit
from .large import stream_and_fit
from .speed import our_fit

LARGEST_IN_MEMORY = 10
# One more qubit would take stock well over a minute.
LARGEST_FOR_STOCK = {False: 7, True: 3}


def peak_bytes(work):
    tracemalloc.start()
    work()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def measure(size, is_process):
    """Our seconds and peak bytes, and stock's seconds or NaN."""
    if size > LARGEST_IN_MEMORY:
        times = []
        peak = peak_bytes(lambda: times.extend(stream_and_fit(StreamedCat(size))[2:]))
        return sum(times), peak, np.nan
    sample = Truth.random(size, is_process).sample()
    stock = best_time(stock_fit(sample)) if size <= LARGEST_FOR_STOCK[is_process] else np.nan
    return best_time(our_fit(sample), 1), peak_bytes(our_fit(sample)), stock


def scaling():
    figure, rows = Figure(figsize=(10, 4), layout="constrained"), []
    seconds_axes, memory_axes = figure.subplots(1, 2)
    for kind, sizes, colour in [("state", range(1, 13), "C0"), ("process", range(1, 6), "C1")]:
        ours, peaks, stock = np.transpose([measure(size, kind == "process") for size in sizes])
        seconds_axes.semilogy(sizes, ours, "o-", c=colour, label=f"{kind}, qiskit-mlfast")
        seconds_axes.semilogy(sizes, stock, "s--", c=colour, label=f"{kind}, qiskit-experiments")
        memory_axes.semilogy(sizes, peaks / 2**20, "o-", c=colour, label=kind)
        for size, peak in zip(sizes, peaks, strict=True):
            rows.append([f"{size}-qubit {kind}", f"{peak / 2**20:,.2f} MiB"])
    for axes, label in [(seconds_axes, "seconds"), (memory_axes, "peak memory (MiB)")]:
        axes.set(xlabel="qubits", ylabel=label)
        axes.legend()
    figure.savefig(DOCS / "images" / "scaling.png", dpi=100)
    publish("scaling", ["size", "peak memory"], rows)


def direct_minimisation(mu):
    """Seconds for SciPy's general minimiser on |mu - T T^dagger / trace|^2, without gradients."""
    dim = len(mu)

    def distance(parameters):
        square = parameters.reshape(dim, dim)
        factor = np.tril(square) + 1j * np.triu(square, 1).T
        state = factor @ factor.conj().T
        return np.sum(np.abs(mu - state / state.trace()) ** 2)

    start = time.perf_counter()
    minimize(distance, np.eye(dim).ravel(), method="L-BFGS-B", options={"maxfun": 10**7})
    return time.perf_counter() - start


def paper_figure():
    rng, times = np.random.default_rng(0), {}
    for size in range(1, 11):
        target = rng.normal(size=(2**size, 2)) @ [1, 1j]
        state = 0.98 * np.outer(target, target.conj()) / np.vdot(target, target).real
        values = ProductOperators([PAULIS] * size).traces(state[None])[0] + rng.normal(
            0, 0.03, 4**size
        )
        values[0] = 1
        mu = mlf.fit_expectations(values).linear
        times[size] = (
            direct_minimisation(mu) if size <= 5 else np.nan,
            best_time(lambda values=values: mlf.fit_expectations(values).state),
            best_time(lambda mu=mu: mlf.nearest_state(mu)),
        )
    figure = Figure(figsize=(5.5, 4), layout="constrained")
    axes = figure.subplots()
    lines = {"direct minimisation": "s--", "basis change and projection": "o-", "projection": "^:"}
    for (label, style), seconds in zip(
        lines.items(), np.transpose(list(times.values())), strict=True
    ):
        axes.semilogy(list(times), seconds, style, label=label)
    axes.set(xlabel="qubits", ylabel="seconds")
    axes.legend()
    figure.savefig(DOCS / "images" / "paper.png", dpi=100)


if __name__ == "__main__":
    scaling()
    paper_figure()
