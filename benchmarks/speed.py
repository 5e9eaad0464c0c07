"""Speed, each case as a ratio to stock or to a floor, side by side."""

import sys

import numpy as np
from qiskit import QuantumCircuit
from qiskit_experiments.library import StateTomography
from qiskit_experiments.library.tomography.fitters import cvxpy_gaussian_lstsq
from qiskit_ibm_runtime.fake_provider import FakeTorino

import qiskit_mlfast as mlf
from tests.simulation.truths import Truth

from .harness import duration, race, run_cases, stock_fit


def our_fit(sample, method="auto"):
    (arguments, bases), fitter = sample.fitter_arguments(), mlf.FastFitter(method=method)
    return lambda: fitter(*arguments, **bases)


def faster(ours, stock):
    ours, stock = race(ours, stock)
    ratio = stock / ours
    return (
        duration(ours),
        f"qiskit-experiments: {duration(stock)}",
        f"{ratio:,.{int(ratio < 10)}f} x faster",
    )


def within(ours, floor, name):
    ours, floor = race(ours, floor, rounds=5)
    return duration(ours), f"{name}: {duration(floor)}", f"{ours / floor:.3g} x floor"


def against_stock(num_qubits, is_process):
    sample = Truth.random(num_qubits, is_process).sample()
    return faster(our_fit(sample), stock_fit(sample))


def against_sdp(num_qubits, is_process):
    sample = Truth.random(num_qubits, is_process).sample()
    return faster(our_fit(sample, "mle"), stock_fit(sample, cvxpy_gaussian_lstsq))


def against_eigh(num_qubits, is_process, method):
    sample = Truth.random(num_qubits, is_process).sample()
    mu = our_fit(sample, "linear")()[0]
    return within(our_fit(sample, method), lambda: np.linalg.eigh(mu), "`eigh`")


def whole_analysis(num_qubits):
    sample = Truth.random(num_qubits).sample()
    data, analysis = sample.experiment_data(), mlf.FastTomographyAnalysis()
    analysis.set_options(target=sample.truth.target)

    def run():
        analysis.run(data, replace_results=True).block_for_results()

    run()
    assert "state_fidelity_unbiased" in set(data.analysis_results(dataframe=True).name)
    return faster(run, stock_fit(sample))


def from_dicts(num_qubits):
    counts = Truth.random(num_qubits).sample().data().to_dict()
    # Results of real jobs do not share their key strings.
    counts = {
        label: {f"{key} ".strip(): n for key, n in row.items()} for label, row in counts.items()
    }

    def touch():
        return [("".join(row), sum(row.values())) for row in counts.values()]

    return within(lambda: mlf.fit(counts).state, touch, "join and sum")


def circuit_building(num_qubits):
    backend, star = FakeTorino(), QuantumCircuit(num_qubits)
    star.h(0)
    star.cx(0, range(1, num_qubits))
    return faster(
        lambda: mlf.FastStateTomography(star, backend)._transpiled_circuits(),
        lambda: StateTomography(star, backend)._transpiled_circuits(),
    )


CASES = {
    "1-qubit state, fitter call": (against_stock, 1, False),
    "2-qubit state, fitter call": (against_stock, 2, False),
    "6-qubit state, fitter call": (against_stock, 6, False),
    "6-qubit state, `analysis.run` from counts dicts": (whole_analysis, 6),
    "8-qubit state, fitter call": (against_eigh, 8, False, "auto"),
    "10-qubit state, fitter call": (against_eigh, 10, False, "auto"),
    "8-qubit state from counts dicts": (from_dicts, 8),
    "1-qubit process, exact channel": (against_stock, 1, True),
    "2-qubit process, exact channel": (against_stock, 2, True),
    "3-qubit process, exact channel": (against_stock, 3, True),
    "5-qubit process, exact channel": (against_eigh, 5, True, "auto"),
    "5-qubit state, `mle` against the SDP": (against_sdp, 5, False),
    "3-qubit process, `mle` against the SDP": (against_sdp, 3, True),
    "6-qubit circuits for FakeTorino": (circuit_building, 6),
}


if __name__ == "__main__":
    run_cases(CASES, "speed", ["work", "ours", "beside", "ratio"], sys.argv[1:])
