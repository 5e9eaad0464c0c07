"""Whether `report` covers the truth on projector counts, with unequal times and accidentals."""

from dataclasses import replace
from functools import reduce
from itertools import product

import numpy as np

import qiskit_mlfast as mlf
from qiskit_mlfast._data.run import Run
from qiskit_mlfast._io.tomography_data import run_of
from tests.simulation.truths import KETS, make_truth, true_figures

from .harness import publish, workers
from .reports import SHOTS, TRIALS, judged, span

FAMILIES = [
    ("random state", 1, "HVDR"),
    *product(["random state", "GHZ state"], [2], ["HVDR", "HVDARL"]),
    ("GHZ state", 3, "HVDARL"),
    ("random unitary", 1, "HVDARL"),
    ("Clifford gate", 2, "HVDR"),
]


def one_case(case):
    seed, ((kind, size, letters), noise, intensity) = case
    truth, rng = make_truth(kind, size, noise, seed), np.random.default_rng(seed)
    labels = ["".join(each) for each in product(letters, repeat=size)]
    settings = list(product(labels if truth.is_process else [""], labels))
    kets = np.array(
        [
            reduce(np.kron, [*(KETS[t].conj() for t in p), *(KETS[t] for t in m)])
            for p, m in settings
        ]
    )
    times = rng.uniform(0.5, 2, len(kets))
    accidentals = 0.01 * intensity * times
    shares = np.einsum("ki,ij,kj->k", kets.conj(), truth.matrix, kets).real
    means = intensity * times * shares + accidentals
    blank = run_of(mlf.load(dict.fromkeys(settings, 1))).measurements
    tables = (
        replace(blank, counts=rng.poisson(means) * 1.0, times=times, accidentals=accidentals)
        for _ in range(TRIALS)
    )
    reports = [mlf.fit(mlf.TomographyData(Run(t)), "linear").report(truth.target) for t in tables]
    return list(judged(reports, true_figures(truth)).values())


def rows(pool):
    for family in FAMILIES:
        cases = enumerate(product([family], ["device", 0.002, 0.5], SHOTS))
        covered, widths, _ = np.concatenate(list(pool.map(one_case, cases))).T
        yield *family, span(covered, ".1%"), span(widths, ".2f")


if __name__ == "__main__":
    with workers() as pool:
        header = ["truth", "photons", "projectors", "coverage", "width"]
        publish("projectors", header, list(rows(pool)), timed=False)
