"""Whether the intervals of post-selected data, and of the fidelity up to Z, hold the truth."""

import sys
from functools import reduce
from itertools import product

import numpy as np
from qiskit.primitives import BitArray, DataBin, PrimitiveResult, SamplerPubResult
from qiskit.quantum_info import Choi, Kraus

import qiskit_mlfast as mlf
from qiskit_mlfast._figures.local_phases import turned_target
from qiskit_mlfast._figures.targets import read_target

from .calibration import make_truth
from .device_coverage import TRIALS, noting_warnings
from .harness import duration, publish, race, workers
from .reports import span
from .simulation import Sample


def herald_case(case, trials=4 * TRIALS):
    """The coverage of the fidelity and of the kept share, and the share of trials that warn."""
    seed, (kind, size, share, shots) = case
    truth, rng, found = make_truth(kind, size, "device", seed), np.random.default_rng(seed), []
    matrix, labels = truth.matrix, [truth.scheme.labels(each) for each in truth.settings]
    kept = share * truth.probabilities
    if truth.is_process:
        matrix = Choi(Kraus(np.diag([1, 0.8]))).compose(Choi(matrix)).data
        passed = {"0": 1, "1": 0.64, "+": 0.82, "r": 0.82}
        kept = [[share * passed[prepare]] for prepare, _ in labels] * truth.probabilities_of(matrix)
        matrix = matrix * 2 / matrix.trace()
    ideal = truth.target.data.T.ravel()
    figures = [np.vdot(ideal, matrix @ ideal).real / truth.scheme.input_dim**2, kept.sum(1).mean()]
    dropped = np.broadcast_to((1 - kept.sum(axis=1, keepdims=True)) / 2**size, kept.shape)
    for _ in range(trials):
        counts = rng.multinomial(shots, np.hstack([dropped, kept]))
        source = {(p, m) if p else m: row for (p, m), row in zip(labels, counts, strict=True)}
        with noting_warnings() as seen:
            fit = mlf.fit(mlf.load(source, select={size: 1}), "linear", not truth.is_process)
        rows = fit.report(truth.target).iloc[[0, -1]]
        found.append([*((rows.low <= figures) & (figures <= rows.high)), bool(seen)])
    return np.mean(found, axis=0)


def herald_rows(pool):
    families = {
        "states": list(product(["random state", "GHZ state"], (1, 2, 3))),
        "a lossy gate": [("random unitary", 1)],
    }
    for (name, own), share in product(families.items(), (0.05, 0.5, 0.95)):
        cases = [(*family, share, shots) for family in own for shots in (1000, 10_000)]
        found = np.transpose(list(pool.map(herald_case, enumerate(cases, round(1000 * share)))))
        yield name, f"{share:.0%}", *(span(each, ".1%") for each in found)


def phases_case(case, trials=TRIALS):
    seed, (kind, size, coherence, shots) = case
    truth, rng = make_truth(kind, size, "device", seed), np.random.default_rng(seed)
    turns = np.exp(1j * rng.uniform(0, 2 * np.pi, size)) * coherence
    factors = reduce(np.kron, [[[1, turn], [np.conj(turn), 1]] for turn in turns])
    inputs = truth.scheme.input_dim
    matrix = truth.matrix * np.tile(factors, (inputs, inputs))
    best = turned_target(matrix, read_target(truth.target, len(matrix), inputs)).fidelity(matrix)
    shares, covered = truth.probabilities_of(matrix), []
    for _ in range(trials):
        fit = mlf.fit(Sample(truth, rng.multinomial(shots, shares)).data(), "linear")
        row = fit.report(truth.target, up_to_z=True).loc["fidelity_up_to_z"]
        covered.append(row.low <= best <= row.high)
    return np.mean(covered)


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


def main(names):
    """Rewrite the named tables, or all of them."""
    with workers() as pool:
        for name in names or TABLES:
            (header, rows), timed = TABLES[name], name == "selecting"
            publish(name, header, list(rows(pool)), timed=timed)


if __name__ == "__main__":
    main(sys.argv[1:])
