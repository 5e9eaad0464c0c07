"""The speed targets, each as a ratio to stock or to a floor, side by side."""

import sys

import numpy as np
from qiskit import QuantumCircuit
from qiskit_experiments.library import StateTomography
from qiskit_experiments.library.tomography.fitters import cvxpy_gaussian_lstsq
from qiskit_ibm_runtime.fake_provider import FakeTorino

import qiskit_mlfast as mlf

from .harness import duration, publish, race, stock_fit
from .simulation import Truth


def our_fit(sample, method="auto"):
    (arguments, bases), fitter = sample.fitter_arguments(), mlf.FastFitter(method=method)
    return lambda: fitter(*arguments, **bases)


def faster(ours, stock, goal):
    ours, stock = race(ours, stock)
    ratio = stock / ours
    return (
        duration(ours),
        f"stock: {duration(stock)}",
        f"{ratio:,.0f} x faster",
        f"{goal:,} x",
        ratio >= goal,
    )


def within(ours, floor, name, goal):
    ours, floor = race(ours, floor, rounds=5)
    ratio = ours / floor
    return (
        duration(ours),
        f"{name}: {duration(floor)}",
        f"{ratio:.3g} x floor",
        f"at most {goal} x",
        ratio <= goal,
    )


def against_stock(num_qubits, is_process, goal):
    sample = Truth.random(num_qubits, is_process).sample()
    return faster(our_fit(sample), stock_fit(sample), goal)


def against_sdp(num_qubits, is_process, goal):
    sample = Truth.random(num_qubits, is_process).sample()
    return faster(our_fit(sample, "mle"), stock_fit(sample, cvxpy_gaussian_lstsq), goal)


def against_eigh(num_qubits, is_process, method, goal):
    sample = Truth.random(num_qubits, is_process).sample()
    mu = our_fit(sample, "linear")()[0]
    return within(our_fit(sample, method), lambda: np.linalg.eigh(mu), "`eigh`", goal)


def whole_analysis(num_qubits, goal):
    sample = Truth.random(num_qubits).sample()
    data, analysis = sample.experiment_data(), mlf.FastTomographyAnalysis()
    analysis.set_options(target=sample.truth.target)

    def run():
        analysis.run(data, replace_results=True).block_for_results()

    run()
    assert "state_fidelity_unbiased" in set(data.analysis_results(dataframe=True).name)
    return faster(run, stock_fit(sample), goal)


def from_dicts(num_qubits, goal):
    counts = Truth.random(num_qubits).sample().data().to_dict()
    # Results of real jobs do not share their key strings.
    counts = {
        label: {f"{key} ".strip(): n for key, n in row.items()} for label, row in counts.items()
    }

    def touch():
        return [("".join(row), sum(row.values())) for row in counts.values()]

    return within(lambda: mlf.fit(counts).state, touch, "join and sum", goal)


def circuit_building(num_qubits, goal):
    backend, star = FakeTorino(), QuantumCircuit(num_qubits)
    star.h(0)
    star.cx(0, range(1, num_qubits))
    return faster(
        lambda: mlf.FastStateTomography(star, backend)._transpiled_circuits(),
        lambda: StateTomography(star, backend)._transpiled_circuits(),
        goal,
    )


CASES = {
    "1-qubit state, fitter call": (against_stock, 1, False, 1),
    "2-qubit state, fitter call": (against_stock, 2, False, 20),
    "6-qubit state, fitter call": (against_stock, 6, False, 3000),
    "6-qubit state, `analysis.run` from counts dicts": (whole_analysis, 6, 300),
    "8-qubit state, fitter call": (against_eigh, 8, False, "auto", 1.8),
    "10-qubit state, fitter call": (against_eigh, 10, False, "auto", 1.3),
    "8-qubit state from counts dicts": (from_dicts, 8, 4),
    "1-qubit process, exact channel": (against_stock, 1, True, 1),
    "2-qubit process, exact channel": (against_stock, 2, True, 1),
    "3-qubit process, exact channel": (against_stock, 3, True, 150),
    "5-qubit process, exact channel": (against_eigh, 5, True, "auto", 10),
    "5-qubit state, `mle` against the SDP": (against_sdp, 5, False, 200),
    "3-qubit process, `mle` against the SDP": (against_sdp, 3, True, 30),
    "8-qubit state, `mle`": (against_eigh, 8, False, "mle", 300),
    "6-qubit circuits for FakeTorino": (circuit_building, 6, 10),
}


def main(words):
    """Run the cases whose names hold one of `words`; with none, run all and update the docs."""
    rows = []
    for name, (case, *arguments) in CASES.items():
        if not words or any(word in name for word in words):
            *cells, met = case(*arguments)
            rows.append([name, *cells, "met" if met else "**missed**"])
            print(*rows[-1], sep=" | ", file=sys.stderr)
    if not words:
        publish("benchmarks.md", "speed", ["work", "ours", "beside", "ratio", "target", ""], rows)


if __name__ == "__main__":
    main(sys.argv[1:])
