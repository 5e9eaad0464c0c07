"""Comparisons of two runs, and the rows of a report for mixed targets, loss and tilted axes."""

import sys
from itertools import product

import numpy as np

import qiskit_mlfast as mlf
from tests.simulation.comparing import (
    alarm_case,
    axes_case,
    calibrated,
    different_case,
    loss_case,
    mixed_case,
    through_readout,
    twice_case,
)
from tests.simulation.truths import Truth, device_readout

from .harness import best_time, duration, publish_tables
from .reports import span

STATES = [("random state", 1), ("GHZ state", 2), ("random state", 3)]
GATES = [("random unitary", 1), ("Clifford gate", 2)]
SHOTS = [(100, 100), (10_000, 10_000), (100, 10_000)]


def results(pool, case, cases):
    return np.array(list(pool.map(case, enumerate(cases))))


def comparison_rows(pool):
    def row(name, found):
        covered = span(found[:, 1:5], ".1%")
        return name, len(found), span(found[:, 0], ".1%"), covered, f"{found[:, 5].max():.1%}"

    families = {
        "the same state or gate": product(STATES + GATES, SHOTS, [None]),
        "the same, with calibrations": product(
            STATES + GATES[:1], SHOTS[:2], ["own calibrations", "one calibration"]
        ),
        "the same gate, with references": product(
            GATES[:1], SHOTS[:2], ["own references", "one reference"]
        ),
        "the same state of 5 qubits": [(("GHZ state", 5), (1000, 1000), "own calibrations")],
    }
    for name, cases in families.items():
        yield row(name, results(pool, twice_case, [(*family, *rest) for family, *rest in cases]))
    yield row(
        "a CZ, and the same with `rzz(0.05)`",
        results(pool, different_case, [("CZ", 2, 1000, 0.05)]),
    )
    cases = [(*family, 1000, angle) for family, angle in product(STATES + GATES[:1], [0.1, 1.5])]
    yield row("different states or gates", results(pool, different_case, cases))


def new_rows(pool):
    cases = [
        (*family, *rest)
        for family, *rest in product(STATES + GATES[:1], [200, 10_000], [True, False])
    ]
    found = results(pool, mixed_case, cases)
    yield "`squared_distance`", len(found), span(found[:, 0], ".1%")
    yield "`overlap`", len(found), span(found[:, 1], ".1%")
    found = results(pool, loss_case, [(0.04, 200), (0.04, 10_000)])
    yield "`process_fidelity_with_loss`", len(found), span(found, ".1%")


def axes_rows(pool):
    families = [("GHZ state", 2), ("random state", 3), ("random unitary", 1), ("photons", 2)]
    for degrees in (1, 5):
        found = results(pool, axes_case, [(*family, 10_000, degrees) for family in families])
        yield degrees, span(found[:, 0], ".1%"), span(found[:, 1], ".1%"), span(found[:, 2], ".1f")


def alarm_rows(pool):
    kinds = {
        "outcome counts": ([*STATES, GATES[0]], None),
        "with a calibration": (STATES[:2], "calibrated"),
        "16 projectors": ([STATES[1]], "photons"),
    }
    for name, (families, extra) in kinds.items():
        cases = [
            (*f, noise, shots, extra)
            for f, noise, shots in product(families, [0, "device"], [100, 10_000])
        ]
        found = results(pool, alarm_case, cases)
        yield name, len(found), f"{found.max():.1%}"


def time_rows(_):
    rng = np.random.default_rng(0)
    for size, is_process in [(2, False), (6, False), (2, True)]:
        truth, matrices = Truth.random(size, is_process, "device"), device_readout(size, rng)
        data = [through_readout(truth, 1000, rng, matrices) for _ in range(2)]
        fits = [mlf.fit(each, readout=calibrated(matrices, 1000, rng)) for each in data]
        seconds = best_time(lambda: mlf.compare(*fits, truth.target))  # noqa: B023
        yield f"{size}-qubit {'gates' if is_process else 'states'}", duration(seconds)


TABLES = {
    "compare": (
        ["two runs of", "cases", "p < 0.05", "coverage of the rows", "warn"],
        comparison_rows,
    ),
    "further-rows": (["row", "cases", "coverage"], new_rows),
    "axes": (["degrees", "coverage without `axis_error`", "with it", "times as wide"], axes_rows),
    "misfit-notes": (["sound data", "cases", "most that speak of a misfit"], alarm_rows),
    "compare-time": (["two calibrated", "`compare`"], time_rows),
}

if __name__ == "__main__":
    publish_tables(TABLES, sys.argv[1:], timed=["compare-time"])
