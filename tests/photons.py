"""Simulated photon tables, and a slow dense twin of their fit."""

from functools import reduce
from itertools import product

import cvxpy as cp
import numpy as np
import pandas as pd

KETS = {"H": [1, 0], "V": [0, 1], "D": [1, 1], "A": [1, -1], "R": [1, 1j], "L": [1, -1j]}
JAMES = "HH HV VV VH RH RV DV DH DR DD RD HD VD VL HL RL".split()  # noqa: SIM905


def grid(letters, width):
    return ["".join(each) for each in product(letters, repeat=width)]


def operator(measure, prepare="", kets=KETS):
    vector = reduce(np.kron, [*(np.conj(kets[t]) for t in prepare), *(kets[t] for t in measure)])
    return np.outer(vector, np.conj(vector)) / np.vdot(vector, vector).real


def operators(table, kets=KETS):
    inputs = table.get("prepare", [""] * len(table))
    return np.array([operator(m, p, kets) for m, p in zip(table.measure, inputs, strict=True)])


def expected(matrix, labels, inputs=None, intensity=2000, background=0.01, kets=KETS):
    """The mean counts, with unequal times and accidentals."""
    table = pd.DataFrame({"measure": labels})
    if inputs:
        table = pd.DataFrame(product(inputs, labels), columns=["prepare", "measure"])
    table["time"] = np.random.default_rng(0).uniform(0.5, 2, len(table))
    table["accidentals"] = background * intensity * table.time
    signal = np.einsum("kij,ji->k", operators(table, kets), matrix).real.clip(0)
    return table.assign(counts=intensity * table.time * signal + table.accidentals)


def sampled(table, seed=0):
    return table.assign(counts=np.random.default_rng(seed).poisson(table.counts))


def likeliest(table, input_dim=1, method="mle"):
    """The best intensity * matrix by an SDP, scaled to the trace of a state or channel."""
    design = operators(table) * table.time.to_numpy()[:, None, None]
    dim, scale = design.shape[-1], table.counts.mean()
    counts, x = table.counts.to_numpy() / scale, cp.Variable((dim, dim), hermitian=True)
    means = cp.real(design.conj().reshape(len(design), -1) @ cp.vec(x, order="C"))
    means = means + table.accidentals.to_numpy() / scale
    loss = cp.sum(means) - counts @ cp.log(means)
    if method == "weighted":
        loss = cp.sum_squares((means - counts) / np.sqrt(counts))
    marginal = cp.partial_trace(x, (input_dim, dim // input_dim), axis=1)
    constraints = [x >> 0, marginal == cp.trace(x) / input_dim * np.eye(input_dim)]
    cp.Problem(cp.Minimize(loss), constraints).solve(solver="SCS", eps=1e-9, max_iters=50_000)
    return x.value / x.value.trace() * input_dim
