"""Forecasts against the bars that runs report, what planning saves, and the check of crosstalk."""

import sys
from itertools import product

import numpy as np
from qiskit.circuit.library import CCXGate

import qiskit_mlfast as mlf
from tests.simulation.direct import chain
from tests.simulation.planning import (
    BAR,
    SECONDS,
    crosstalk_case,
    experiment_of,
    fake,
    measured_fidelity,
    subject,
)
from tests.simulation.trials import noting_warnings

from .harness import best_time, duration, publish_tables
from .reports import span

DEVICES = ["FakeManilaV2", "FakeGuadalupeV2", "FakeKolkataV2"]
MITIGATIONS = {"plain": None, "mitigated": {}, "with a reference": {"reference": True}}
PLANNED_RUNS = 200


def forecast_ratio(case):
    name, device, mitigation = case
    experiment = experiment_of(name, device, MITIGATIONS[mitigation])
    experiment.set_run_options(shots=4000)
    bars = [measured_fidelity(experiment, subject(name), seed).s for seed in range(3)]
    return experiment.job_info()[BAR] / np.mean(bars)


def forecast_rows(pool):
    for name in ("Bell", "GHZ(4)", "random", "CZ", "CZ, six inputs"):
        kinds = list(MITIGATIONS)[: 2 + name.startswith("CZ")]
        ratios = list(pool.map(forecast_ratio, product([name], DEVICES, kinds)))
        yield name.replace("random", "a random 3-qubit state"), len(ratios), span(ratios, ".2f")


def planned_case(case):
    name, mitigation = case
    usual = experiment_of(name, DEVICES[0], mitigation)
    usual.set_run_options(shots=4096)
    before = usual.job_info()
    planned = usual.plan(error_bar=before[BAR])
    truth = measured_fidelity(planned, subject(name), 0, shots=2_000_000).n
    runs = [measured_fidelity(planned, subject(name), 1 + seed) for seed in range(PLANNED_RUNS)]
    covered = np.mean([abs(each.n - truth) < 1.96 * each.s for each in runs])
    seconds = before[SECONDS], planned.job_info()[SECONDS]
    times = *(f"{each:.1f} s" for each in seconds), f"{seconds[0] / seconds[1]:.1f} x"
    return (
        name,
        f"{before[BAR]:.4f}",
        f"{np.mean([each.s for each in runs]):.4f}",
        *times,
        f"{covered:.1%}",
    )


def planned_rows(pool):
    return pool.map(planned_case, [("CZ, six inputs", {}), ("GHZ(4)", {}), ("Bell", {})])


def crosstalk_rows(pool):
    cases = [(2, 0.01), (20, 0.01), (2, 0.0), (20, 0.0)]
    for (width, size), share in zip(cases, pool.map(crosstalk_case, enumerate(cases)), strict=True):
        yield width, f"{size:.0%}", f"{share:.1%}"


def time_rows(_):
    fez = fake("FakeFez")
    experiments = {
        "6-qubit state": mlf.FastStateTomography(chain("GHZ", 6), fez),
        "3-qubit gate": mlf.FastProcessTomography(CCXGate(), fez),
        "100-qubit direct fidelity": mlf.FastDirectFidelity(chain("line graph", 100), fez),
    }
    for name, experiment in experiments.items():
        with noting_warnings():
            mitigated = mlf.FastMitigatedTomography(experiment)
            mitigated.job_info()  # which routes it
            yield name, duration(best_time(lambda: mitigated.plan(seconds=300)))  # noqa: B023


TABLES = {
    "forecast": (["experiment", "cases", "forecast / reported bar"], forecast_rows),
    "planned": (
        [
            "mitigated",
            "bar",
            "reported when planned",
            "time at 4,096 shots",
            "planned",
            "saving",
            "coverage",
        ],
        planned_rows,
    ),
    "crosstalk": (["qubits", "crosstalk", "warn"], crosstalk_rows),
    "plan-time": (["mitigated, on `FakeFez`", "`plan`"], time_rows),
}

if __name__ == "__main__":
    publish_tables(TABLES, sys.argv[1:], timed=["plan-time"])
