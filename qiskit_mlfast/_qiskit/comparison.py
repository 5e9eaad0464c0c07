"""The demo's two simulated experiments, analysed by stock and by this package."""

import gc
import time
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from qiskit import QuantumCircuit
from qiskit.quantum_info import Choi
from qiskit_aer import AerSimulator
from qiskit_aer.noise import NoiseModel, depolarizing_error
from qiskit_experiments.library.tomography import ProcessTomographyAnalysis, StateTomographyAnalysis

from .._estimators.solvers.channel import trace_output
from .running.tomography import FastProcessTomography, FastStateTomography


class Comparison(NamedTuple):
    name: str
    fidelity: float
    unbiased: Any
    trace_error: float | None
    seconds: float


def _entangler(num_qubits: int) -> QuantumCircuit:
    circuit = QuantumCircuit(num_qubits)
    circuit.h(0)
    for qubit in range(1, num_qubits):
        circuit.cx(qubit - 1, qubit)
        circuit.rx(0.3 * qubit, qubit)
    return circuit


def _timed(name: str, analysis: Any, data: Any) -> Comparison:
    gc.collect()  # of the simulation's garbage, which takes longer than our whole analysis
    start = time.perf_counter()
    results, _ = analysis._run_analysis(data)
    seconds = time.perf_counter() - start
    values = {result.name.split("_", 1)[-1]: result.value for result in results}
    state, trace_error = values["state"], None
    if isinstance(state, Choi):
        trace_error = np.abs(trace_output(state.data, state.dim[0]) - np.eye(state.dim[0])).max()
    return Comparison(
        name, values["fidelity"], values.get("fidelity_unbiased"), trace_error, seconds
    )


def compare_with_stock() -> Iterator[tuple[str, list[Comparison]]]:
    """Yield a title, and stock's row and ours, for a state and then for a process."""
    noise = NoiseModel()
    noise.add_all_qubit_quantum_error(depolarizing_error(0.02, 2), "cx")
    backend = AerSimulator(noise_model=noise)
    for title, experiment, stock in [
        ("5-qubit state", FastStateTomography(_entangler(5)), StateTomographyAnalysis()),
        ("2-qubit process", FastProcessTomography(_entangler(2)), ProcessTomographyAnalysis()),
    ]:
        data = experiment.run(
            backend, analysis=None, backend_run=True, shots=1000, seed_simulator=1
        )
        data.block_for_results()
        stock.set_options(target=experiment.analysis.options.target)
        analyses = {"qiskit-experiments": stock, "qiskit-mlfast": experiment.analysis}
        yield title, [_timed(name, analysis, data) for name, analysis in analyses.items()]
