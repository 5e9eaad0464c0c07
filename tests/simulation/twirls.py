"""Results as IBM's Sampler gives them with twirled measurements, on a lopsided readout."""

import numpy as np
from qiskit.primitives import BitArray, DataBin, PrimitiveResult, SamplerPubResult
from qiskit.quantum_info import Statevector

UP, DOWN = 0.01, 0.09  # the chances of misreading a 0 and a 1


class TwirledDevice:
    """Runs an experiment's circuits, which must measure qubit k into bit k, and only at the end."""

    def __init__(self, experiment):
        self.circuits = experiment.circuits()
        bare = (each.remove_final_measurements(inplace=False) for each in self.circuits)
        self.chances = [Statevector(each).probabilities() for each in bare]

    def result(self, shots, rng, randomisations=32):
        pubs = []
        for circuit, chances in zip(self.circuits, self.chances, strict=True):
            width, each = circuit.num_qubits, shots // randomisations
            outcomes = rng.choice(len(chances), (randomisations, each, 1), p=chances)
            bits = outcomes >> np.arange(width) & 1
            # The detector sees each bit flipped or not, alike for all of a randomisation's shots.
            seen = bits ^ rng.integers(2, size=(randomisations, 1, width))
            read = bits ^ (rng.random(bits.shape) < np.where(seen, DOWN, UP))
            array = BitArray.from_bool_array(read.reshape(-1, width), order="little")
            metadata = {"circuit_metadata": circuit.metadata, "num_randomizations": randomisations}
            pubs.append(SamplerPubResult(DataBin(c_tomo=array), metadata))
        return PrimitiveResult(pubs)
