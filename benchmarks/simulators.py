"""Whole runs on simulators, from building the experiment to its results."""

import sys

from qiskit import QuantumCircuit, transpile
from qiskit_aer import AerSimulator
from qiskit_experiments.library import ProcessTomography, StateTomography
from qiskit_ibm_runtime.fake_provider import FakeFez, FakeManilaV2

import qiskit_mlfast as mlf

from .device import chain
from .harness import duration, race, run_cases

SHOTS = 1000


def whole_run(kind, num_qubits, make_backend):
    """The backend is new each time, as in a user's script, so its noise model is built anew."""
    experiment = kind(chain(num_qubits), make_backend())
    data = experiment.run(shots=SHOTS).block_for_results()
    assert len(data.analysis_results("state", dataframe=True)) == 1


def against_stock(num_qubits, make_backend, is_process=False):
    kinds = (mlf.FastStateTomography, StateTomography)
    if is_process:
        kinds = (mlf.FastProcessTomography, ProcessTomography)
    own, other = race(*(lambda k=kind: whole_run(k, num_qubits, make_backend) for kind in kinds))
    return duration(own), f"qiskit-experiments: {duration(other)}", f"{other / own:.0f} x faster"


def against_one_circuit(num_qubits):
    """The single circuit goes to a backend that has already built its noise model."""
    circuit, warm = chain(num_qubits), FakeFez()
    circuit.measure_all()
    circuit = transpile(circuit, warm, initial_layout=range(num_qubits), optimization_level=0)
    warm.run(circuit, shots=1).result()
    own, single = race(
        lambda: whole_run(mlf.FastStateTomography, num_qubits, FakeFez),
        lambda: warm.run(circuit, shots=SHOTS).result(),
    )
    return (
        duration(own),
        f"`backend.run` of one circuit: {duration(single)}",
        f"{own / single:.2f} x",
    )


def dynamic_run(make_backend):
    """A Bell pair by measurement and feed-forward, which only Aer itself can simulate."""
    circuit = QuantumCircuit(3, 1)
    circuit.h([0, 2])
    circuit.cx([0, 2], 1)
    circuit.measure(1, 0)
    with circuit.if_test((0, 1)):
        circuit.x(2)
    experiment = mlf.FastStateTomography(
        circuit, make_backend(), measurement_indices=[0, 2], target="bell"
    )
    data = experiment.run(shots=SHOTS).block_for_results()
    assert data.analysis_results("state_fidelity", dataframe=True).iloc[0].value > 0.7


def against_small_device():
    own, other = race(lambda: dynamic_run(FakeFez), lambda: dynamic_run(FakeManilaV2))
    return duration(own), f"on `FakeManilaV2`: {duration(other)}", f"{own / other:.2f} x"


CASES = {
    "4-qubit state on `FakeManilaV2`": (against_stock, 4, FakeManilaV2),
    "2-qubit process on `FakeManilaV2`": (against_stock, 2, FakeManilaV2, True),
    "6-qubit state on a noiseless `AerSimulator`": (against_stock, 6, AerSimulator),
    "6-qubit state on `FakeFez`, 729 circuits": (against_one_circuit, 6),
    "dynamic circuit on `FakeFez`": (against_small_device,),
}


if __name__ == "__main__":
    run_cases(CASES, "simulators", ["run", "ours", "beside", "ratio"], sys.argv[1:])
