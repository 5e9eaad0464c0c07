"""Many small states from the same shots."""

import sys
from itertools import combinations

import numpy as np
from qiskit import QuantumCircuit
from qiskit.primitives import BitArray, DataBin, PrimitiveResult, SamplerPubResult
from qiskit_aer import AerSimulator
from qiskit_experiments.framework import ParallelExperiment
from qiskit_experiments.library import StateTomography

import qiskit_mlfast as mlf
from qiskit_mlfast._design.covering import covering_settings

from .harness import duration, race, run_cases

WIDTH, SHOTS, PAIRS_TIMED = 133, 2000, 5


def wide_result():
    """A product state with a Bloch vector for each qubit, as a Sampler returns it."""
    rng, pubs = np.random.default_rng(0), []
    vectors = rng.uniform(-0.55, 0.55, (WIDTH, 3))
    for axes in covering_settings(list(combinations(range(WIDTH), 2)), WIDTH):
        bits = rng.random((SHOTS, WIDTH)) < (1 - vectors[np.arange(WIDTH), axes]) / 2
        data = DataBin(c_tomo=BitArray.from_bool_array(bits, order="little"))
        metadata = {"m_idx": axes.tolist(), "clbits": list(range(WIDTH))}
        pubs.append(SamplerPubResult(data, {"circuit_metadata": metadata}))
    return PrimitiveResult(pubs)


def all_states(result):
    return [fit.state for fit in mlf.fit_many(result, "pairs").values()]


def all_pairs():
    result, share = wide_result(), PAIRS_TIMED / (WIDTH * (WIDTH - 1) / 2)
    ours, loop = race(
        lambda: all_states(result),
        lambda: [mlf.fit(mlf.load(result, [q, q + 9])).state for q in range(PAIRS_TIMED)],
    )
    beside = f"a loop over `load(qubits=)`: {duration(loop / share)}"
    return duration(ours), beside, f"{loop / share / ours:.0f} x faster"


def their_report():
    result = wide_result()
    both, fit = race(lambda: mlf.fit_many(result, "pairs").report(), lambda: all_states(result))
    return duration(both - fit), f"the fit: {duration(fit)}", f"{both / fit - 1:.0f} x the fit"


def bell_pairs(count):
    bell, whole = QuantumCircuit(2), QuantumCircuit(2 * count)
    bell.h(0)
    bell.cx(0, 1)
    pairs = [(2 * k, 2 * k + 1) for k in range(count)]
    for pair in pairs:
        whole.compose(bell, pair, inplace=True)
    backend = AerSimulator(method="stabilizer")

    def analysis(experiment):
        data = experiment.run(backend, analysis=None, backend_run=True, shots=SHOTS)
        data.block_for_results()

        def work():
            experiment.analysis.run(data, replace_results=True).block_for_results()
            assert len(data.analysis_results("state", dataframe=True)) == count

        return work

    ours, stock = race(
        analysis(mlf.FastMarginalTomography(whole, groups=pairs)),
        analysis(ParallelExperiment([StateTomography(bell, physical_qubits=p) for p in pairs])),
    )
    return duration(ours), f"qiskit-experiments: {duration(stock)}", f"{stock / ours:.0f} x faster"


CASES = {
    "all 8,778 pairs of 133 qubits, from bit arrays to states": (all_pairs,),
    "their `report`": (their_report,),
    "50 Bell pairs side by side, the analysis": (bell_pairs, 50),
}

if __name__ == "__main__":
    run_cases(CASES, "marginals", ["work", "ours", "beside", "ratio"], sys.argv[1:])
