"""A run on an IBM device as its user waits for it, less the device's own time."""

import sys
import threading
import time
from concurrent.futures import ProcessPoolExecutor
from functools import cache
from multiprocessing import get_context
from uuid import uuid4

import numpy as np
import psutil
from qiskit import QuantumCircuit
from qiskit.primitives import BitArray, DataBin, PrimitiveResult, SamplerPubResult
from qiskit_experiments.library import MitigatedStateTomography, StateTomography
from qiskit_ibm_runtime.fake_provider import FakeFez

import qiskit_mlfast as mlf
from tests import ibm

from .harness import duration, race, run_cases

SHOTS = 4096


class FinishedJob:
    def __init__(self, result):
        self._result, self._id = result, uuid4().hex

    def job_id(self):
        return self._id

    def status(self):
        return "DONE"

    def result(self):
        return self._result


@cache
def device():
    """IBM's own backend class."""
    return ibm.cloud("FakeFez").backend


@cache
def fake():
    """On this one, a run also records the noise that a simulation would have."""
    return FakeFez()


class InstantSampler:
    """Answers at once, with white noise for a setting and a perfect readout for a calibration."""

    def __init__(self, backend):
        self._backend, self._rng = backend, np.random.default_rng(0)

    def _answer(self, circuit, shots):
        (register,), own = circuit.cregs, circuit.metadata.get("composite_metadata", [{}])[0]
        values = np.frombuffer(self._rng.bytes(shots), np.uint8) >> (8 - register.size)
        if "state_label" in own:
            values[:] = int(own["state_label"], 2)
        data = DataBin(**{register.name: BitArray(values[:, None], register.size)})
        return SamplerPubResult(data, {"circuit_metadata": circuit.metadata})

    def run(self, pubs, shots=SHOTS):
        return FinishedJob(PrimitiveResult([self._answer(circuit, shots) for circuit in pubs]))


def chain(num_qubits):
    circuit = QuantumCircuit(num_qubits)
    circuit.h(0)
    circuit.cx(range(num_qubits - 1), range(1, num_qubits))
    return circuit


def ours(num_qubits, mitigated=False):
    experiment = mlf.FastStateTomography(chain(num_qubits))
    return mlf.FastMitigatedTomography(experiment) if mitigated else experiment


def whole_run(experiment, backend=device):
    data = experiment.run(sampler=InstantSampler(backend()), shots=SHOTS).block_for_results()
    assert len(data.analysis_results("state_fidelity", dataframe=True)) == 1
    return data


def against_stock(mitigated, backend=device):
    stock = MitigatedStateTomography if mitigated else StateTomography
    own, other = race(
        lambda: whole_run(ours(6, mitigated), backend), lambda: whole_run(stock(chain(6)), backend)
    )
    return duration(own), f"qiskit-experiments: {duration(other)}", f"{other / own:.0f} x faster"


def against_floor(mitigated):
    jobs, experiment = whole_run(ours(8, mitigated)).jobs(), ours(8, mitigated)
    experiment.backend = device()
    own, *floors = race(
        lambda: whole_run(ours(8, mitigated)),
        lambda: mlf.fit(jobs, readout=mitigated),
        experiment._transpiled_circuits,
    )
    beside = f"`fit(jobs)`: {duration(floors[0])}; building the circuits: {duration(floors[1])}"
    return duration(own), beside, f"{own / sum(floors):.2f} x their sum"


def _peak_growth(mitigated):
    """Run in a fresh process, after a small run has loaded everything."""
    whole_run(ours(2, mitigated))
    process, done = psutil.Process(), threading.Event()
    sizes = [process.memory_info().rss]

    def watch():
        while not done.wait(0.002):
            sizes.append(process.memory_info().rss)

    threading.Thread(target=watch).start()
    whole_run(ours(8, mitigated))
    done.set()
    return max(sizes) - sizes[0]


def memory(mitigated):
    with ProcessPoolExecutor(1, mp_context=get_context("spawn")) as pool:
        growth, packed = pool.submit(_peak_growth, mitigated).result(), 3**8 * SHOTS
    return (
        f"{growth / 1e6:.0f} MB",
        f"packed shots: {packed / 1e6:.0f} MB",
        f"{growth / packed:.1f} x",
    )


def _submit(parametrize):
    cloud, experiment = ibm.cloud("FakeFez"), mlf.FastStateTomography(chain(8), analysis=None)
    cloud.statuses = {f"job{number}": "Cancelled" for number in range(9)}  # spares the simulation
    experiment.set_experiment_options(parametrize=parametrize)
    twirling = {"enable_gates": True, "enable_measure": True}
    sampler = ibm.runtime.SamplerV2(cloud.backend, {"twirling": twirling})
    assert cloud.backend.target  # fetched once, before the clock starts
    start = time.perf_counter()
    experiment.run(sampler=sampler)
    return time.perf_counter() - start, sum(len(job.body) for job in cloud.jobs.values())


def submission():
    (own, size), (other, other_size) = _submit(True), _submit(False)
    return (
        f"{duration(own)}, {size / 1e3:.0f} kB",
        f"a circuit a setting: {duration(other)}, {other_size / 1e6:.0f} MB",
        f"{other / own:.0f} x faster",
    )


CASES = {
    "6 qubits": (against_stock, False),
    "6 qubits, mitigated": (against_stock, True),
    "6 qubits, on `FakeFez` itself": (against_stock, False, fake),
    "8 qubits": (against_floor, False),
    "8 qubits, mitigated": (against_floor, True),
    "8 qubits, peak memory": (memory, False),
    "8 qubits, mitigated, peak memory": (memory, True),
    "8 qubits, twirled, submitting with `parametrize`": (submission,),
}


if __name__ == "__main__":
    run_cases(CASES, "device", ["run", "ours", "beside", "ratio"], sys.argv[1:])
