"""Whether intervals hold on a device that drifts, starts hot or outlives its calibration."""

import sys
from itertools import product

import numpy as np

from tests.simulation.devices import (
    drift_case,
    perfect_gate_case,
    photon_case,
    stale_case,
    thermal_case,
)

from .harness import publish, workers
from .reports import span


def drift_rows(pool):
    shapes = [*product(["phase", "readout"], ["ramp", "step", "walk", "none"])]
    for number, (kind, shape) in enumerate(shapes):
        cases = enumerate(product([kind], [shape], (2, 3, 4), (1, 8)), 10 * number)
        found = np.array(list(pool.map(drift_case, cases)))
        one, eight = found[::2], found[1::2]
        yield (
            kind,
            shape,
            span(one[:, :2], ".1%"),
            span(eight[:, :2], ".1%"),
            span(eight[:, 2] / one[:, 2], ".2f"),
            span(eight[:, 3], ".1%"),
        )


def thermal_rows(pool):
    for number, (excited, decay) in enumerate(product((0.002, 0.01, 0.03), (0, 0.01))):
        cases = enumerate(product(range(2, 6), [excited], [decay]), 10 * number)
        once, twice, bias, bars = np.transpose(list(pool.map(thermal_case, cases)))
        spans = span(once, ".1%"), span(twice, ".1%"), span(bias, "+.4f"), span(bars, ".2f")
        yield f"{excited:.1%}", f"{decay:.0%}", *spans


def calibration_rows(pool):
    without, with_it = np.transpose(list(pool.map(perfect_gate_case, range(2))))
    yield "terms of a perfect CZ beyond two error bars, with `readout=False`", span(without, ".1%")
    yield "the same with the recorded calibration; chance gives 4.6%", span(with_it, ".1%")
    for offset in (-0.02, 0.005, 0.01, 0.02):
        cases = product(["00", "+r", None], (0, "device"), (1000, 10_000), [offset])
        shares = list(pool.map(stale_case, enumerate(cases)))
        yield (
            f"product pairs called entangled, calibration off by {offset:+.1%}",
            span(shares, ".1%"),
        )


def photon_rows(pool):
    faults = [
        "none",
        "pump wanders by 3%",
        "one detector at 90%",
        "XX, YY, ZZ 4% brighter, `per_basis`",
    ]
    for fault, intensity in product(faults, (1000, 10_000, 100_000)):
        cases = enumerate(product([fault], (True, False), [intensity]), intensity)
        covered, widths, warned = np.transpose(list(pool.map(photon_case, cases)))
        yield (
            fault,
            f"{intensity:,}",
            span(covered, ".1%"),
            span(widths, ".4f"),
            span(warned, ".1%"),
        )


TABLES = {
    "drift": (
        ["what drifts", "course", "1 round", "8 rounds", "width, 8 to 1", "warned"],
        drift_rows,
    ),
    "thermal": (
        ["excited", "decay", "measured once", "twice", "bias", "error bar, twice to once"],
        thermal_rows,
    ),
    "stale": (["case", "share"], calibration_rows),
    "wander": (["fault", "intensity", "coverage", "half width", "warned"], photon_rows),
}


def main(names):
    """Rewrite the named tables, or all of them."""
    with workers() as pool:
        for name in names or TABLES:
            header, rows = TABLES[name]
            publish(name, header, list(rows(pool)), timed=False)


if __name__ == "__main__":
    main(sys.argv[1:])
