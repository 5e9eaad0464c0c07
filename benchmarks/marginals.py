"""Many small states from the same shots."""

import sys

from qiskit import QuantumCircuit
from qiskit_aer import AerSimulator
from qiskit_experiments.framework import ParallelExperiment
from qiskit_experiments.library import StateTomography

import qiskit_mlfast as mlf
from tests.simulation.maps import map_result

from .harness import duration, race, run_cases

WIDTH, SHOTS, PAIRS_TIMED = 133, 2000, 5


def all_states(result):
    return [fit.state for fit in mlf.fit_many(result, "pairs").values()]


def all_pairs():
    result, share = map_result(WIDTH, SHOTS), PAIRS_TIMED / (WIDTH * (WIDTH - 1) / 2)
    ours, loop = race(
        lambda: all_states(result),
        lambda: [mlf.fit(mlf.load(result, [q, q + 9])).state for q in range(PAIRS_TIMED)],
    )
    beside = f"a loop over `load(qubits=)`: {duration(loop / share)}"
    return duration(ours), beside, f"{loop / share / ours:.0f} x faster"


def their_report():
    result = map_result(WIDTH, SHOTS)
    both, fit = race(lambda: mlf.fit_many(result, "pairs").report(), lambda: all_states(result))
    return duration(both - fit), f"the fit: {duration(fit)}", f"{both / fit - 1:.0f} x the fit"


def with_rounds(width, rounds):
    results = [map_result(width, SHOTS, each) for each in (rounds, 1)]
    ours, plain = race(*(lambda r=r: mlf.fit_many(r, "pairs").report() for r in results))
    return duration(ours), f"one round: {duration(plain)}", f"{ours / plain:.1f} x"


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
    "all pairs of 15 qubits and their `report`, in 8 rounds": (with_rounds, 15, 8),
    "50 Bell pairs side by side, the analysis": (bell_pairs, 50),
}

if __name__ == "__main__":
    run_cases(CASES, "marginals", ["work", "ours", "beside", "ratio"], sys.argv[1:])
