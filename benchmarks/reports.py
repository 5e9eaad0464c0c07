"""Whether the rows of `report` cover the truth, how wide they are, and what they cost."""

import sys
from itertools import product

import numpy as np
from qiskit.circuit.library import CZGate
from qiskit.quantum_info import (
    Choi,
    Kraus,
    Operator,
    Statevector,
    random_statevector,
)

import qiskit_mlfast as mlf
from tests.simulation.truths import Sample, Truth, make_truth, true_figures

from .harness import duration, publish_tables, race

TRIALS = 1000
SHOTS = (200, 1000, 10_000)
NOISES = ("device", 0.002, 0.1, 0.5)


def judged(reports, figures):
    """For each figure: its coverage, its width against 3.92 x the value's error, and its bias."""
    values, lows, highs = np.array([report.to_numpy() for report in reports]).transpose(2, 0, 1)
    truths = np.array([figures[name] for name in reports[0].index])
    covered = ((lows <= truths + 1e-7) & (truths - 1e-7 <= highs)).mean(axis=0)
    errors = np.sqrt(((values - truths) ** 2).mean(axis=0))
    widths = np.where(truths > 1e-7, (highs - lows).mean(axis=0) / (3.92 * errors + 1e-300), np.nan)
    results = np.transpose([covered, widths, values.mean(axis=0) - truths])
    return dict(zip(reports[0].index, results, strict=True))


def weakly_entangled(angle, seed):
    turns = Operator(
        np.kron(*(make_truth("random unitary", 1, 0, seed + i).target.data for i in (0, 1)))
    )
    return Statevector([np.cos(angle), 0, 0, np.sin(angle)]).evolve(turns)


def one_case(case):
    seed, (kind, size, noise, shots) = case
    rng = np.random.default_rng(seed)
    if kind == "weakly entangled state":
        truth = Truth(weakly_entangled(0.15, seed), noise, seed)
    else:
        truth = make_truth(kind, size, noise, seed)
    reports = [
        mlf.fit(truth.sample(shots, rng).data(), "linear").report(truth.target)
        for _ in range(TRIALS)
    ]
    return judged(reports, true_figures(truth))


def span(values, style):
    return f"{np.nanmin(values):{style}} to {np.nanmax(values):{style}}"


def coverage_rows(pool):
    families = [("random state", size) for size in (1, 2, 3)] + [
        ("GHZ state", size) for size in (2, 4)
    ]
    families += [
        ("weakly entangled state", 2),
        *product(["random unitary", "Clifford gate"], [1, 2]),
    ]
    cases = [
        (*family, noise, shots) for family in families for noise, shots in product(NOISES, SHOTS)
    ]
    by_figure = {}
    for results in pool.map(one_case, enumerate(cases)):
        for name, result in results.items():
            by_figure.setdefault(name, []).append(result)
    for name, results in by_figure.items():
        covered, widths, _ = np.transpose(results)
        yield f"`{name}`", len(results), span(covered, ".1%"), span(widths, ".2f")


def false_entanglement(case):
    seed, (kind, noise, shots) = case
    halves = (random_statevector(2, seed=seed + i) for i in (0, 1))
    target = Statevector.from_label(kind) if kind else next(halves).tensor(next(halves))
    truth, rng = Truth(target, noise, seed), np.random.default_rng(seed)
    reports = (mlf.fit(truth.sample(shots, rng).data(), "linear").report() for _ in range(TRIALS))
    return np.mean([report.low.iloc[1:].max() > 0 for report in reports])


def product_rows(pool):
    for noise, name in [(0, "none"), ("device", "device-like"), (0.1, "10% white")]:
        cases = product(["00", "+r", None, None], [noise], SHOTS)
        yield name, span(list(pool.map(false_entanglement, enumerate(cases))), ".1%")


def referenced_cz(case):
    """A CZ of fidelity 0.995, between preparation errors of 0.7% and readout errors of 1-3%."""
    six_states, shots = case
    truth, rng = (
        Truth(Operator(CZGate()), 0.005 * 16 / 15, six_states=six_states),
        np.random.default_rng(shots),
    )
    flip = Kraus(
        [
            np.eye(2) * (1 - 2.1 / 200) ** 0.5,
            *(Operator.from_label(p).data * (0.7 / 200) ** 0.5 for p in "XYZ"),
        ]
    )
    preparation = Choi(flip.tensor(flip))
    readout = np.kron([[0.99, 0.03], [0.01, 0.97]], [[0.985, 0.025], [0.015, 0.975]])
    runs = [
        truth.probabilities_of(each.data) @ readout.T
        for each in (preparation.compose(Choi(truth.matrix)), preparation)
    ]
    each_setting, reports, raw = shots // len(truth.settings), [], []
    for _ in range(TRIALS):
        gate, idle = (Sample(truth, rng.multinomial(each_setting, run)).data() for run in runs)
        reports.append(mlf.fit(gate, "linear", reference=idle).report("cz"))
        raw.append(mlf.fit(gate, "linear").fidelity("cz"))
    results = judged(reports, true_figures(truth))
    bar = np.mean([(report.value - report.low).iloc[0] for report in reports]) / 1.96
    covered = [result[0] for result in results.values()]
    bias = results["process_fidelity"][2]
    return (
        6 if six_states else 4,
        f"{shots:,}",
        f"{np.mean(raw):.3f}",
        f"{bias:+.4f}",
        f"{bar:.4f}",
        span(covered, ".1%"),
    )


def reference_rows(pool):
    return pool.map(referenced_cz, [(False, 28_800), (False, 576_000), (True, 576_000)])


def cost_rows(_):
    for name, is_process in [("2-qubit state", False), ("2-qubit gate", True)]:
        truth = Truth.random(2, is_process, "device")
        data = truth.sample().data()
        fit = mlf.fit(data)
        own, floor = race(lambda: fit.report(truth.target), lambda: mlf.fit(data))  # noqa: B023
        yield name, duration(own), duration(floor), f"{own / floor:.1f} x"


TABLES = {
    "report": (["quantity", "cases", "coverage", "width"], coverage_rows),
    "product": (["noise on the product state", "called entangled"], product_rows),
    "reference": (
        ["preparations", "shots a run", "uncorrected", "bias", "error bar", "coverage"],
        reference_rows,
    ),
    "cost": (["fit", "`report`", "`fit`", "ratio"], cost_rows),
}


if __name__ == "__main__":
    publish_tables(TABLES, sys.argv[1:], timed=["cost"])
