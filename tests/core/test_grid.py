from types import SimpleNamespace

import pytest
from numpy.testing import assert_allclose
from threadpoolctl import threadpool_limits

import qiskit_mlfast as mlf
from qiskit_mlfast._core import grid, pooling
from qiskit_mlfast._core.linalg import threads
from tests import oracle
from tests.cases import COUNTS, PROCESS


@pytest.mark.parametrize("counts", [COUNTS, PROCESS, oracle.simulate(oracle.noisy_state(4)[1], 50)])
def test_threaded_grid_equals_scattering(counts, monkeypatch):
    expected = mlf.fit(counts).linear
    for module, name in [
        (pooling, "_BLOCK_CELLS"),
        (grid, "_PIECE_CELLS"),
        (grid, "_THREADED_CELLS"),
    ]:
        monkeypatch.setattr(module, name, 1)
    monkeypatch.setattr(grid, "_COLUMNS_AT_ONCE", 2)
    assert_allclose(mlf.fit(counts).linear, expected, atol=1e-14)
    sizes, pool = [], grid.ThreadPoolExecutor
    monkeypatch.setattr(grid, "ThreadPoolExecutor", lambda size: sizes.append(size) or pool(size))
    with threadpool_limits(1):
        mlf.fit(counts)
    assert sizes == [1]


def test_a_blas_without_threads_does_not_limit_ours(monkeypatch):
    libraries = [("pthreads", 4), ("disabled", 1), ("openmp", 3)]
    found = [SimpleNamespace(threading_layer=layer, num_threads=n) for layer, n in libraries]
    monkeypatch.setattr(threads, "_libraries", lambda: found)
    assert threads.thread_limit() == 3
