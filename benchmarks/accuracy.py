"""Each method's error and bias on the same simulated counts."""

import warnings
from itertools import product

import numpy as np

import qiskit_mlfast as mlf
from tests.simulation.truths import WHITE_NOISE, make_truth

from .harness import publish, workers

METHODS = {
    '`"sgs"`': ("sgs", None),
    '`"weighted"`': ("weighted", None),
    '`"mle"`': ("mle", None),
    "`rank=1`": ("mle", 1),
    '`rank="auto"`': ("mle", "auto"),
}
# The kind of truth, its qubits and the trials.
CASES = [
    *(
        (kind, *size)
        for size in [(2, 100), (5, 8), (8, 2)]
        for kind in ("random state", "GHZ state")
    ),
    ("random unitary", 2, 20),
    ("random unitary", 3, 4),
]


def row(case):
    (kind, size, trials), noise = case
    warnings.filterwarnings("ignore", "no state of rank")
    results = {}
    for seed in range(trials):
        truth = make_truth(kind, size, noise, seed)
        data = truth.sample(rng=seed).data()
        for name, (method, rank) in METHODS.items():
            if not (rank and truth.is_process) and not (rank == "auto" and size > 5):
                fit = mlf.fit(data, method, rank=rank)
                error = np.linalg.norm(fit.state.data - truth.matrix) / truth.scheme.input_dim
                bias = fit.fidelity(truth.target) - truth.fidelity
                results.setdefault(name, []).append((error**2, bias))
    means = {name: np.mean(own, axis=0) for name, own in results.items()}
    paper = next(iter(means.values()))[0]
    cells = {name: f"{paper / error:.1f} x, {bias:+.3f}" for name, (error, bias) in means.items()}
    label = "device-like" if noise == "device" else "white"
    return (
        f"{size}-qubit {kind}",
        label,
        f"{paper**0.5:.3f}",
        *(cells.get(name, "") for name in METHODS),
    )


if __name__ == "__main__":
    with workers() as pool:
        rows = list(pool.map(row, product(CASES, [WHITE_NOISE, "device"])))
    header = ["truth", "noise", 'error of `"sgs"`', *METHODS]
    publish("accuracy", header, rows, timed=False)
