"""The coverage and the size of the intervals of twirled runs on a lopsided readout."""

import warnings
from itertools import product

import numpy as np
from qiskit import QuantumCircuit
from qiskit.quantum_info import SparsePauliOp, Statevector

import qiskit_mlfast as mlf
from tests.simulation.twirls import DOWN, UP, TwirledDevice
from tests.stock import scrambler

from .harness import publish, workers

TRIALS = 300
KINDS = "2-qubit state", "1-qubit gate", "direct fidelity of GHZ(4)"


def experiment_of(kind):
    """An experiment on a perfect circuit, and that circuit."""
    if kind == KINDS[2]:
        ghz = QuantumCircuit(4)
        ghz.h(0)
        ghz.cx(0, range(1, 4))
        return mlf.FastDirectFidelity(ghz), ghz
    if kind == KINDS[0]:
        return mlf.FastStateTomography(scrambler(2)), scrambler(2)
    gate = QuantumCircuit(1)
    gate.u(0.4, 1.1, 0.3, 0)
    return mlf.FastProcessTomography(gate), gate


def unmitigated_truth(kind, circuit):
    """Twirling shrinks a Pauli term by 1 - UP - DOWN for each qubit on which it is measured."""
    gain = 1 - UP - DOWN
    if kind == KINDS[1]:
        return (1 + 3 * gain) / 4
    terms = SparsePauliOp.from_operator(Statevector(circuit).to_operator())
    weights = (terms.paulis.x | terms.paulis.z).sum(axis=1)
    return 2**circuit.num_qubits * np.abs(terms.coeffs) ** 2 @ gain**weights


def measured(kind, shots, mitigated):
    experiment, circuit = experiment_of(kind)
    device = TwirledDevice(mlf.FastMitigatedTomography(experiment) if mitigated else experiment)
    truth = 1 if mitigated else unmitigated_truth(kind, circuit)
    rng, rows, warned = np.random.default_rng(0), [], 0
    for _ in range(TRIALS):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            table = mlf.direct_fidelity(device.result(shots, rng), circuit, mitigated)
        rows.append(table.iloc[0, :2].tolist())
        warned += bool(caught)
    values, lows = np.transpose(rows)
    covered = np.mean(np.abs(values - truth) <= values - lows)
    size = np.mean(values - lows) / 1.96 / values.std()
    return f"{covered:.1%}", f"{size:.2f}", f"{warned / TRIALS:.1%}"


if __name__ == "__main__":
    cases = list(product(KINDS, (4096, 20_000), (False, True)))
    with workers() as pool:
        found = pool.map(measured, *zip(*cases, strict=True))
        rows = [
            [kind, f"{shots:,}", "yes" if mitigated else "no", *row]
            for (kind, shots, mitigated), row in zip(cases, found, strict=True)
        ]
    header = ["experiment", "shots", "mitigated", "coverage", "bar over scatter", "warned"]
    publish("twirls", header, rows, timed=False)
