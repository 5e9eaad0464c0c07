"""Each experiment with one option turned on at a time, against its plain run."""

import sys
import time
import warnings
from functools import cache, partial

import numpy as np
from qiskit import ClassicalRegister
from qiskit.primitives import BitArray, DataBin, PrimitiveResult, SamplerPubResult
from qiskit_aer import AerSimulator
from qiskit_aer.noise import NoiseModel, depolarizing_error
from qiskit_experiments.framework import AnalysisStatus
from qiskit_experiments.library.tomography.basis import Pauli6PreparationBasis

import qiskit_mlfast as mlf
from tests import ibm

from .device import FinishedJob, chain, device
from .harness import duration, run_cases

SHOTS = 1000
BUDGET = 0.3  # seconds for each row, beyond its first run

# Each one's class, qubits and arguments.
EXPERIMENTS = {
    "state": (mlf.FastStateTomography, 4, {}),
    "process": (mlf.FastProcessTomography, 2, {}),
    "marginal": (mlf.FastMarginalTomography, 6, {"groups": "pairs"}),
    "direct": (mlf.FastDirectFidelity, 6, {"settings": 50}),
}


@cache
def simulator():
    model = NoiseModel()
    model.add_all_qubit_quantum_error(depolarizing_error(0.02, 2), "cx")
    model.add_all_qubit_readout_error([[0.98, 0.02], [0.03, 0.97]])
    return AerSimulator(noise_model=model, seed_simulator=0)


class NoiseSampler:
    """Answers at once with white noise, also for a circuit with a row of angles a setting."""

    def __init__(self):
        self._backend, self._rng = device(), np.random.default_rng(0)

    def _answer(self, pub, shots):
        circuit, rows = (pub[0], pub[1].shape[:-1]) if isinstance(pub, tuple) else (pub, ())
        (register,) = circuit.cregs
        values = self._rng.integers(2**register.size, size=(*rows, shots, 1), dtype=np.uint8)
        data = DataBin(**{register.name: BitArray(values, register.size)}, shape=rows)
        return SamplerPubResult(data, {"circuit_metadata": circuit.metadata})

    def run(self, pubs, shots=SHOTS):
        return FinishedJob(PrimitiveResult([self._answer(pub, shots) for pub in pubs]))


@cache
def readout(num_qubits, correlated):
    if not correlated:
        return mlf.Readout([[[0.98, 0.03], [0.02, 0.97]]] * num_qubits)
    states = [f"{state:0{num_qubits}b}" for state in range(2**num_qubits)]
    counts = {each: {each: 970, states[index ^ 1]: 30} for index, each in enumerate(states)}
    return mlf.Readout.from_counts(counts, correlated=True)


def heralded(circuit):
    """With one more qubit, which is measured after a Hadamard gate."""
    wider = chain(circuit.num_qubits + 1).copy_empty_like().compose(circuit)
    wider.add_register(ClassicalRegister(1, "herald"))
    wider.h(-1)
    wider.measure(-1, 0)
    return wider


def whole_run(kind, build=(), mitigate=None, options=(), analysis=(), run=(), **flags):
    experiment_class, size, arguments = EXPERIMENTS[kind]
    circuit, arguments = chain(size), {**arguments, **dict(build)}
    if flags.get("conditional"):
        circuit = heralded(circuit)
        arguments |= {"conditional_circuit_clbits": True, "measurement_indices": range(size)}
        arguments |= {"preparation_indices": range(size)} if kind == "process" else {}
    sampler = None
    if flags.get("route") == "Sampler":
        sampler = NoiseSampler()
    elif flags.get("route") == "IBM's client":
        sampler = ibm.runtime.SamplerV2(ibm.cloud().backend, flags.get("suppression"))
    experiment = experiment_class(circuit, None if sampler else simulator(), **arguments)
    experiment.set_experiment_options(**dict(options))
    experiment.analysis.set_options(**dict(analysis))
    if "correlated" in flags:
        experiment.analysis.set_options(readout=readout(size, flags["correlated"]))
    if mitigate is not None:
        experiment = mlf.FastMitigatedTomography(experiment, **mitigate)
    data = experiment.run(sampler=sampler, **{"shots": SHOTS, **dict(run)}).block_for_results()
    assert data.analysis_status() == AnalysisStatus.DONE, data.errors()


def shortest(work):
    """Of the runs that fit in the budget. The first may load modules, so there are at least two."""
    times = []
    while len(times) < 2 or sum(times[1:]) < BUDGET:
        start = time.perf_counter()
        work()
        times.append(time.perf_counter() - start)
    return min(times)


@cache
def plain_time(kind, route):
    return shortest(partial(whole_run, kind, route=route))


def against_plain(kind, work, choices):
    plain = plain_time(kind, choices.get("route"))
    own = shortest(partial(whole_run, kind, **choices))
    return duration(own), f"{own / plain:.1f} x", work


ALL, FITS, FULL = tuple(EXPERIMENTS), ("state", "process", "marginal"), ("state", "process")
CLIENT = {"route": "IBM's client"}
TWIRLED = {"twirling": {"enable_gates": True, "enable_measure": True}}
SAME = "the same"
# The experiments that take each option, the work that it asks for, and `whole_run`'s arguments.
OPTIONS = {
    "mitigated": (ALL, "2 more circuits, and their analysis", {"mitigate": {}}),
    "`calibration_repeats=4`": (ALL, "8 more circuits", {"mitigate": {"calibration_repeats": 4}}),
    "`measure_twice`": (ALL, "2 more circuits, read twice", {"mitigate": {"measure_twice": True}}),
    "`reference`": (["process"], "2 x the circuits", {"mitigate": {"reference": True}}),
    "local `readout`": (ALL, SAME, {"correlated": False}),
    "correlated `readout`": (ALL, "a matrix product a setting", {"correlated": True}),
    "`rounds=8`": (ALL, "8 x the circuits, the same shots", {"options": {"rounds": 8}}),
    "`max_circuits=10`": (ALL, "a job for 10 circuits", {"options": {"max_circuits": 10}}),
    "`max_executions=5000`": (ALL, "a job for 5 circuits", {"options": {"max_executions": 5000}}),
    "`max_qpu_seconds`": (ALL, SAME, {"options": {"max_qpu_seconds": 1e6}}),
    "10,000 shots": (ALL, "10 x the shots", {"run": {"shots": 10 * SHOTS}}),
    "`backend_run`": (ALL, "Aer runs each circuit", {"run": {"backend_run": True}}),
    "six inputs": (
        ["process"],
        "2.25 x the circuits",
        {"build": {"preparation_basis": Pauli6PreparationBasis()}},
    ),
    "conditional": (FULL, "Aer runs each circuit; 2 fits", {"conditional": True}),
    '`"mle"`': (FULL, "an iterative fit", {"analysis": {"fitter_options": {"method": "mle"}}}),
    '`method="mle"`': (["marginal"], "15 iterative fits", {"analysis": {"method": "mle"}}),
    "20 bootstrap samples": (FULL, "21 fits", {"analysis": {"target_bootstrap_samples": 20}}),
    "`plot`": (FITS, "a figure", {"analysis": {"plot": True}}),
    "Sampler, plain": (ALL, "", {"route": "Sampler"}),
    "Sampler, `parametrize`": (
        ALL,
        "one circuit",
        {"route": "Sampler", "options": {"parametrize": True}},
    ),
    "Sampler, `rounds=8`": (
        ALL,
        "8 x the circuits, the same shots",
        {"route": "Sampler", "options": {"rounds": 8}},
    ),
    "IBM's client, plain": (["state"], "", CLIENT),
    "IBM's client, twirled": (["state"], "16 twirls a circuit", {**CLIENT, "suppression": TWIRLED}),
    "IBM's client, twirled, `parametrize`": (
        ["state"],
        "16 twirls a setting",
        {**CLIENT, "suppression": TWIRLED, "options": {"parametrize": True}},
    ),
    "IBM's client, decoupled": (
        ["state"],
        "scheduling each circuit",
        {**CLIENT, "suppression": {"dynamical_decoupling": {"enable": True}}},
    ),
}


def plain(kind, route):
    return duration(plain_time(kind, route)), "1 x", ""


CASES = {}
for kind in EXPERIMENTS:
    CASES[f"{kind}, plain"] = (plain, kind, None)
    for title, (kinds, work, choices) in OPTIONS.items():
        if kind in kinds:
            CASES[f"{kind}, {title}"] = (
                (against_plain, kind, work, choices) if work else (plain, kind, choices["route"])
            )


if __name__ == "__main__":
    warnings.simplefilter("ignore", mlf.TomographyWarning)  # white noise is no sound data
    run_cases(CASES, "experiment-options", ["run", "time", "ratio", "the work"], sys.argv[1:])
