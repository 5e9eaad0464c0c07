"""A Sampler's result for all the pairs of many qubits, which are in a product state."""

from itertools import combinations

import numpy as np
from qiskit.primitives import BitArray, DataBin, PrimitiveResult, SamplerPubResult

from qiskit_mlfast._design.covering import covering_settings


def map_result(width, shots=2000, rounds=1, twirls=0, drift=0.0, seed=0, herald=False):
    """Each qubit has its own Bloch vector. That of qubit 0 moves by `drift` over the rounds.

    A `herald` is a further qubit, which is always read in Z.
    """
    rng, pubs = np.random.default_rng(0), []
    vectors = rng.uniform(-0.55, 0.55, (width, 3))
    rng = np.random.default_rng(seed) if seed else rng
    settings = covering_settings(list(combinations(range(width), 2)), width)
    if herald:
        settings, width = np.pad(settings, [(0, 0), (0, 1)]), width + 1
        vectors = np.vstack([vectors, [0.8, 0, 0]])
    for turn in range(rounds):
        for axes in settings:
            bits = rng.random((shots // rounds, width)) < (1 - vectors[np.arange(width), axes]) / 2
            data = DataBin(c_tomo=BitArray.from_bool_array(bits, order="little"))
            metadata = {"m_idx": axes.tolist(), "clbits": list(range(width))}
            metadata |= {"round": turn} if rounds > 1 else {}
            twirled = {"num_randomizations": twirls} if twirls else {}
            pubs.append(SamplerPubResult(data, {"circuit_metadata": metadata, **twirled}))
        vectors[0] -= drift / rounds * np.sign(vectors[0])
    return PrimitiveResult(pubs)
