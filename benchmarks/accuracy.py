"""Each method's error, bias and time on the same simulated counts."""

import time

import numpy as np
from qiskit.quantum_info import state_fidelity
from qiskit_experiments.library.tomography.fitters import cvxpy_gaussian_lstsq

import qiskit_mlfast as mlf

from .harness import duration, publish, stock_fit
from .simulation import Truth

# Qubits, whether a process, trials, and whether stock's SDP takes part.
CASES = [(2, False, 100, True), (5, False, 8, True), (2, True, 20, True), (3, True, 10, False)]


def contenders(sample, with_sdp):
    data = sample.data()
    for method in ("linear", "sgs", "weighted", "mle"):
        yield f"`{method}`", lambda method=method: mlf.fit(data, method).state.data
    if with_sdp:
        yield "stock's `cvxpy_gaussian_lstsq`", stock_fit(sample, cvxpy_gaussian_lstsq)


def rows(num_qubits, is_process, trials, with_sdp):
    results = {}
    for seed in range(trials):
        truth = Truth.random(num_qubits, is_process, seed=seed)
        scale, vector = truth.scheme.input_dim, truth.target.data.T.ravel()
        for name, work in contenders(truth.sample(rng=seed), with_sdp):
            time.sleep(0.02 if num_qubits < 3 else 0.25)
            start = time.perf_counter()
            matrix = work()
            seconds = time.perf_counter() - start
            error = (matrix - truth.matrix) / scale
            distance = np.abs(np.linalg.eigvalsh(error)).sum() / 2
            bias = (vector.conj() @ error @ vector).real / scale
            infidelity = 1 - state_fidelity(matrix / scale, truth.matrix / scale, validate=False)
            if name == "`linear`":  # not a state, so it has no fidelity with a mixed one
                infidelity = np.nan
            errors = np.linalg.norm(error), distance, infidelity
            results.setdefault(name, []).append((*errors, bias, seconds))
    case = f"{num_qubits}-qubit {'process' if is_process else 'state'}, {trials} trials"
    for name, values in results.items():
        *errors, bias, seconds = np.transpose(values)
        means = [f"{error.mean():.4f}".replace("nan", "") for error in errors]
        spread = bias.std(ddof=1) / trials**0.5
        yield case, name, *means, f"{bias.mean():+.4f} ± {spread:.4f}", duration(np.median(seconds))
        case = ""


if __name__ == "__main__":
    header = ["case", "method", "2-norm", "trace distance", "infidelity", "fidelity bias", "time"]
    publish("methods.md", "accuracy", header, [row for case in CASES for row in rows(*case)])
