"""Counts, calibrations and operators that several folders of tests share."""

import numpy as np
from qiskit.quantum_info import random_hermitian

from . import oracle

READOUT = [
    np.array([[1 - up, down], [up, 1 - down]]) for up, down in [(0.02, 0.1), (0.15, 0.04), (0, 0.3)]
]
# Two qubits whose readouts disturb each other, and not alike.
CROSSTALK = np.array(
    [
        [0.93, 0.08, 0.15, 0.06],
        [0.02, 0.88, 0.01, 0.03],
        [0.01, 0.0, 0.8, 0.16],
        [0.04, 0.04, 0.04, 0.75],
    ]
)
BELL_ROWS = {
    "XX": (450, 38, 40, 496),
    "XY": (254, 257, 254, 259),
    "XZ": (244, 242, 266, 272),
    "YX": (271, 249, 273, 231),
    "YY": (37, 458, 485, 44),
    "YZ": (252, 261, 270, 241),
    "ZX": (264, 244, 260, 256),
    "ZY": (264, 253, 245, 262),
    "ZZ": (432, 40, 28, 524),
}
BELL = np.array([1, 0, 0, 1]) / 2**0.5
COUNTS = oracle.simulate(oracle.noisy_state(3)[1], (50, 500))
PROCESS = oracle.simulate(oracle.noisy_gate(2)[1], 100, inputs=2)
QUBIT = {"X": {"0": 6, "1": 4}, "Y": {"0": 3, "1": 7}, "Z": {"0": 9, "1": 1}}


def random_basis(dim):
    """Orthogonal Hermitian matrices, none of them the identity."""
    raw = np.array([random_hermitian(dim, seed=i).data.ravel().view(float) for i in range(dim**2)])
    return np.linalg.qr(raw.T)[0].T.copy().view(complex).reshape(-1, dim, dim) * dim**0.5
