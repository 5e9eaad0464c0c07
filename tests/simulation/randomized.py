"""States measured in random Pauli settings, with the true values of what is estimated from them."""

from functools import cache, cached_property

import numpy as np
from qiskit.quantum_info import SparsePauliOp, Statevector, random_statevector

import qiskit_mlfast as mlf

from .direct import TURNS, chain
from .trials import noting_warnings
from .truths import device_readout

ROTATIONS = np.array([TURNS[axis] for axis in "ZXY"]) / 2**0.5
PAULIS = np.array([SparsePauliOp(letter).to_matrix() for letter in "IXYZ"])


def on_each(matrices, rows):
    """Each row (rows, 2^n) times its own matrices (rows, n, 2, 2), of which qubit 0's is first."""
    for qubit in range(matrices.shape[1]):
        split, m = rows.reshape(len(rows), -1, 2, 2**qubit), matrices[:, qubit, :, :, None, None]
        rows = np.stack(
            [m[:, i, 0] * split[:, :, 0] + m[:, i, 1] * split[:, :, 1] for i in (0, 1)], 2
        ).reshape(rows.shape)
    return rows


class NoisyState:
    """A pure state whose qubits are each depolarised by 0.3% to 2%, times `noise`."""

    def __init__(self, kind, size, noise=1.0):
        rng = np.random.default_rng(size)
        self.target = {
            "product": lambda: Statevector.from_label("0" * size),
            "GHZ": lambda: Statevector(chain("GHZ", size)),
            "graph": lambda: Statevector(chain("line graph", size)),
            "random": lambda: random_statevector(2**size, seed=size),
        }[kind]()
        self.size, self.losses = size, noise * rng.uniform(0.003, 0.02, size)

    @cached_property
    def _ideal(self):
        """The target's expectation of every Pauli, with an axis for each qubit and qubit 0 last."""
        size, vector = self.size, self.target.data
        tensor = np.outer(vector, vector.conj()).reshape([2] * 2 * size)
        for done in range(size):
            tensor = np.tensordot(tensor, PAULIS, ([0, size - done], [2, 1]))
        return tensor.real

    @cached_property
    def _expectations(self):
        tensor = self._ideal.copy()
        for axis, loss in enumerate(self.losses[::-1]):
            np.moveaxis(tensor, axis, 0)[1:] *= 1 - loss
        return tensor

    @cached_property
    def purity(self):
        return (self._expectations**2).sum() / 2**self.size

    @cached_property
    def fidelity(self):
        return (self._expectations * self._ideal).sum() / 2**self.size

    def expectation(self, observable):
        pairs = SparsePauliOp(observable).to_list()
        return sum(x.real * self._expectations[tuple(map("IXYZ".index, p))] for p, x in pairs)

    def counts(self, settings, shots, rng, readout=None, letters=None):
        """Those of fresh draws. A setting that is drawn again gets more shots."""
        drawn = rng.choice(3, (settings, self.size), p=letters)
        axes, repeats = np.unique(drawn, axis=0, return_counts=True)
        turned = on_each(ROTATIONS[axes], np.tile(self.target.data + 0j, (len(axes), 1)))
        flips = np.eye(2) + self.losses[:, None, None] / 2 * np.array([[-1, 1], [1, -1]])
        chances = on_each(
            (flips if readout is None else readout @ flips)[None], np.abs(turned) ** 2
        )
        counts = rng.multinomial(repeats * shots, chances / chances.sum(axis=1, keepdims=True))
        labels = ["".join("ZXY"[axis] for axis in row[::-1]) for row in axes.tolist()]
        return dict(zip(labels, counts, strict=True))


noisy_state = cache(NoisyState)


def calibrated(actual, rng, shots=1000):
    ones = rng.binomial(shots, actual[:, 1]) / shots
    return mlf.Readout(np.stack([1 - ones, ones], axis=1), shots)


def usual_observables(size):
    """Terms of the weights 1 to 4, and two sums: an Ising energy and a sum over all the pairs."""

    def of(terms):
        return SparsePauliOp.from_sparse_list(terms, size)

    terms = ["Z", "ZZ", "XY", "ZXZ", "XXXX"]
    chain = [("ZZ", [q, q + 1], -1) for q in range(size - 1)]
    pairs = [(p, [a, b], 1) for a in range(size) for b in range(a) for p in ("ZZ", "XX")]
    return {term: of([(term, range(len(term)), 1)]) for term in terms if len(term) <= size} | {
        "energy": of(chain + [("X", [q], -0.7) for q in range(size)]),
        "pairs": of(pairs),
    }


def randomized_trials(case, trials, figure):
    """The truths (figures,), the rows (trials, figures, 3), and the share of runs that warn."""
    kind, size, settings, shots, is_calibrated = case
    state, rng = noisy_state(kind, size), np.random.default_rng([size, settings, shots])
    actual = device_readout(size, rng) if is_calibrated else None
    observables, rows, warned = usual_observables(size), [], 0
    truths, estimate = {
        "purity": lambda: (
            [state.purity],
            lambda counts, readout: mlf.direct_purity(counts, None, readout, randomized=True)[:1],
        ),
        "expectations": lambda: (
            list(map(state.expectation, observables.values())),
            lambda counts, readout: mlf.direct_expectations(counts, observables, readout),
        ),
        "fidelity": lambda: (
            [state.fidelity],
            lambda counts, readout: mlf.direct_fidelity(
                counts, state.target, readout, randomized=True
            ),
        ),
    }[figure]()
    for _ in range(trials):
        readout = calibrated(actual, rng) if is_calibrated else None
        with noting_warnings() as messages:
            table = estimate(state.counts(settings, shots, rng, actual), readout)
        rows.append(table[["value", "low", "high"]].to_numpy())
        warned += bool(messages)
    return np.array(truths), np.array(rows), warned / trials


def coverage(truths, rows):
    """Of each figure, among the runs that gave an interval."""
    given = np.isfinite(rows[..., 1])
    covered = (rows[..., 1] <= truths) & (truths <= rows[..., 2])
    return covered.sum(axis=0) / np.where(given.any(axis=0), given.sum(axis=0), np.nan)
