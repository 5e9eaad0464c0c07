"""The shortcuts for large states, against the plain ways."""

import pickle
from functools import partial
from itertools import product

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from qiskit.quantum_info import random_unitary

import qiskit_mlfast as mlf
from qiskit_mlfast._core import grid, pooling, sgs
from qiskit_mlfast._core.linalg.lanczos import leading_spectrum
from qiskit_mlfast._estimators.estimate import squared_step
from tests import oracle
from tests.simulation.truths import Truth

WIDTH = 7
IN_ORDER = list(map("".join, product("XYZ", repeat=WIDTH)))
ORDERS = {
    "qubit 0 fastest": IN_ORDER,
    "qubit 0 slowest": [label[::-1] for label in IN_ORDER],
    "with gaps": IN_ORDER[5:900] + IN_ORDER[1000::2],
    "twice": IN_ORDER[:400] + IN_ORDER,
    "each twice": list(np.repeat(IN_ORDER, 2)),
    "one order and then the other": IN_ORDER[:800] + [label[::-1] for label in IN_ORDER],
    "shuffled": list(np.random.default_rng(0).permutation(IN_ORDER)),
}


@pytest.mark.parametrize("scale", [1, 2**30, 0.37])
@pytest.mark.parametrize("order", ORDERS)
def test_subgrids_give_the_sums_of_single_rows(order, scale, monkeypatch):
    labels = ORDERS[order]
    counts = np.random.default_rng(1).integers(1, 20, (len(labels), 2**WIDTH)) * scale
    given, plain = counts.copy(), mlf.Accumulator(WIDTH)
    plain.add(labels, counts)
    monkeypatch.setattr(pooling, "_LEAST_SUBGRID_QUBITS", WIDTH)
    taken, put = [], grid.Subgrid.put
    monkeypatch.setattr(grid.Subgrid, "put", lambda *a: taken.append(put(*a)) or taken[-1])
    first, second = mlf.Accumulator(WIDTH), mlf.Accumulator(WIDTH)
    for start in range(0, len(labels), 500):  # each is left with a subgrid that is half full
        half = first if start < 1000 else second
        half.add(labels[start : start + 500], counts[start : start + 500])
    found, expected = pickle.loads(pickle.dumps(first)).merge(second)._totals, plain._totals
    assert_allclose(found.sums, expected.sums, rtol=0, atol=1e-7 * (scale < 1))
    assert_array_equal(counts, given)
    assert found.squares == pytest.approx(expected.squares, rel=1e-12)
    assert any(each is not None for each in taken) == (order not in ("shuffled", "each twice"))


def with_spectrum(leading, noise, dim=1200):
    """These eigenvalues on random vectors, plus Gaussian noise of this spectral radius."""
    rng = np.random.default_rng(0)
    vectors = np.linalg.qr(rng.normal(size=(dim, len(leading), 2)) @ [1, 1j])[0]
    entries = rng.normal(size=(dim, dim, 2)) @ [1, 1j]
    return (vectors * leading) @ vectors.conj().T + (entries + entries.conj().T) * (
        noise / (4 * dim**0.5)
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    ("leading", "noise", "is_found"),
    [
        ([0.97], 0.1, True),
        ([0.6, 0.3, 0.09, -0.05], 0.2, True),
        ([0.0], 0.01, False),  # hundreds stay above zero
        ([1 / 24] * 24, 0.0, False),  # more alike than a block can find
        ([1 / 24] * 24, 1e-6, False),
        ([1.0], 0.0, False),
        ([1e30], 1.0, False),
    ],
)
def test_leading_eigenvalues_give_the_nearest_state_or_give_up(leading, noise, is_found):
    mu = with_spectrum(leading, noise, 2048 if len(leading) == 4 else 1200)  # room for 37 values
    weigh = partial(sgs.nearest_distribution, total=1.0)
    found = leading_spectrum(mu, weigh)
    assert found or not is_found
    if found:
        factor = found.factor(weigh(found.values))
        assert (
            np.linalg.norm(factor @ factor.conj().T - sgs.nearest_state(mu[None], 1.0).matrix[0])
            < 1e-5
        )


def test_a_fit_with_few_eigenvalues_knows_its_step_and_finds_the_rest_on_demand(monkeypatch):
    data = Truth.random(6).sample().data()
    whole = mlf.fit(data)

    def leading(mu, weigh):
        values, vectors = np.linalg.eigh(mu)
        return sgs.LeadingSpectrum(values[:-21:-1], vectors[:, :-21:-1])

    monkeypatch.setattr(sgs, "_LEAST_PARTIAL_DIM", 64)
    monkeypatch.setattr(sgs, "leading_spectrum", leading)
    part = mlf.fit(data)
    assert_allclose(part.state.data, oracle.paper_state(whole.linear), atol=1e-12)
    assert repr(part) == repr(whole)
    assert squared_step(part._estimate) == pytest.approx(squared_step(whole._estimate))
    assert_allclose(part._estimate.raw_values, whole._estimate.raw_values, atol=1e-12)


def test_a_large_matrix_is_made_hermitian_in_every_tile():
    unitary = random_unitary(300, seed=0).data
    mu = (unitary * np.linspace(-0.01, 0.02, 300)) @ unitary.conj().T
    assert_allclose(mlf.nearest_state(mu).data, sgs.nearest_state(mu, 1.0).matrix, atol=1e-12)
    mu[290, 3] += 1e-3
    with pytest.raises(ValueError, match="must be Hermitian"):
        mlf.nearest_state(mu)
