"""Whether the intervals of post-selected data, and of the fidelity up to Z, hold the truth."""

import sys
from itertools import product

import numpy as np
from qiskit.primitives import BitArray, DataBin, PrimitiveResult, SamplerPubResult

import qiskit_mlfast as mlf
from tests.simulation.selection import herald_case, phases_case

from .harness import duration, publish_tables, race
from .reports import span


def herald_rows(pool):
    families = {
        "states": list(product(["random state", "GHZ state"], (1, 2, 3))),
        "a lossy gate": [("random unitary", 1)],
    }
    for (name, own), share in product(families.items(), (0.05, 0.5, 0.95)):
        cases = [(*family, share, shots) for family in own for shots in (1000, 10_000)]
        found = np.transpose(list(pool.map(herald_case, enumerate(cases, round(1000 * share)))))
        yield name, f"{share:.0%}", *(span(each, ".1%") for each in found)


def phases_rows(pool):
    for number, kind in enumerate(["random state", "GHZ state", "random unitary", "Clifford gate"]):
        cases = product([kind], (1, 2, 3), (1, 0.1), (200, 2000))
        found = np.reshape(list(pool.map(phases_case, enumerate(cases, 20 * number))), (3, 2, 2))
        yield kind, span(found[:, 0], ".1%"), span(found[:, 1], ".1%")


def wide_result():
    """A million shots of 100 qubits and a herald, as a Sampler returns them."""
    rng, pubs = np.random.default_rng(0), []
    for axes in product(range(3), repeat=2):
        herald, bits = (rng.random((10**6 // 9, size)) < 0.5 for size in (1, 100))
        data = DataBin(
            herald=BitArray.from_bool_array(herald), c_tomo=BitArray.from_bool_array(bits)
        )
        metadata = {"m_idx": [*axes, *[0] * 98], "clbits": list(range(1, 101))}
        pubs.append(SamplerPubResult(data, {"circuit_metadata": metadata}))
    return PrimitiveResult(pubs)


def cost_rows(_):
    result = wide_result()
    for name, select in [("a register", {"herald": "1"}), ("a qubit", {50: 1})]:
        own, plain = race(
            lambda: mlf.load(result, [0, 1], select=select),  # noqa: B023
            lambda: mlf.load(result, [0, 1]),
        )
        yield name, duration(own), duration(plain), f"{own / plain:.1f} x"


TABLES = {
    "selection": (["truth", "kept", "fidelity covered", "`kept` covered", "warned"], herald_rows),
    "phases": (["truth of 1 to 3 qubits", "coverage", "if dephased"], phases_rows),
    "selecting": (["select on", "with it", "plain `load`", "ratio"], cost_rows),
}


if __name__ == "__main__":
    publish_tables(TABLES, sys.argv[1:], timed=["selecting"])
