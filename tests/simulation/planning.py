"""Planned runs on fake devices, and a device whose readout has crosstalk."""

from functools import cache

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit.library import efficient_su2
from qiskit.primitives import BitArray, DataBin, PrimitiveResult, SamplerPubResult
from qiskit_experiments.library.tomography.basis import Pauli6PreparationBasis
from qiskit_ibm_runtime import fake_provider

import qiskit_mlfast as mlf

from .direct import chain
from .trials import noting_warnings

BAR, SECONDS = "Expected error bar", "Estimated QPU seconds"


@cache
def fake(name):
    return getattr(fake_provider, name)()


def subject(name):
    if name == "random":
        circuit = efficient_su2(3, entanglement="linear", reps=2)
        return circuit.assign_parameters(
            np.random.default_rng(0).uniform(0, 6, circuit.num_parameters)
        )
    if name.startswith("CZ"):
        gate = QuantumCircuit(2)
        gate.cz(0, 1)
        return gate
    return chain("GHZ", {"Bell": 2, "GHZ(4)": 4}[name])


def experiment_of(name, device, mitigation=None):
    """`mitigation` holds the arguments of `FastMitigatedTomography`, or is None."""
    kind = mlf.FastProcessTomography if name.startswith("CZ") else mlf.FastStateTomography
    options = {"preparation_basis": Pauli6PreparationBasis()} if "six" in name else {}
    experiment = kind(subject(name), fake(device), **options)
    return (
        experiment if mitigation is None else mlf.FastMitigatedTomography(experiment, **mitigation)
    )


def measured_fidelity(experiment, target, seed, **options):
    """The unbiased fidelity of one run, with every correction that ran with it."""
    with noting_warnings():  # of poor qubits
        data = mlf.load(
            experiment.run(analysis=None, seed_simulator=seed, **options).block_for_results()
        )
        fit = mlf.fit(
            data, "linear", readout=bool(data.readout), reference=data.reference is not None
        )
        return fit.unbiased_fidelity(target)


def crosstalk_result(width, shots, rng, crosstalk=0.0):
    """A calibration with its check, and the settings of a state whose qubits are fully mixed.

    The qubits form a line. Each is misread more often by `crosstalk` if its next one differs.
    """
    errors, pubs = np.random.default_rng(0).uniform([0.005, 0.01], [0.02, 0.03], (width, 2)), []

    def add(bits, child, metadata):
        differs = bits != np.roll(bits, -1, axis=1)
        chances = errors[np.arange(width), bits] + crosstalk * differs
        read = BitArray.from_bool_array(bits ^ (rng.random(bits.shape) < chances) == 1, "little")
        metadata["m_qubits"] = list(range(width))
        outer = {"composite_index": [child], "composite_metadata": [metadata]}
        pubs.append(SamplerPubResult(DataBin(meas=read), {"circuit_metadata": outer}))

    for first, step in [(0, 0), (1, 0), (0, 1), (1, 1)]:
        bits = (first + step * np.arange(width)) % 2
        check = {"mlfast_check": True} if step else {}
        add(np.tile(bits, (shots, 1)), 0, {"state_label": "".join(map(str, bits[::-1])), **check})
    for low, high in np.ndindex(3, 3):
        axes = [(low, high)[qubit % 2] for qubit in range(width)]
        add(rng.integers(2, size=(shots, width)), 1, {"m_idx": axes})
    return PrimitiveResult(pubs)


def crosstalk_case(case, trials=300):
    """The share of fits that warn of crosstalk."""
    seed, (width, crosstalk) = case
    rng, found = np.random.default_rng(seed), []
    for _ in range(trials):
        result = crosstalk_result(width, 4000, rng, crosstalk)
        with noting_warnings() as seen:
            if width == 2:
                mlf.fit(result, readout=True)
            else:
                mlf.fit_many(result, [(q, q + 1) for q in range(width - 1)], readout=True)
        found.append(any("state of the neighbours" in str(each.message) for each in seen))
    return np.mean(found)
