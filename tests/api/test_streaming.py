import pickle
import tracemalloc
from concurrent.futures import ProcessPoolExecutor
from functools import reduce
from multiprocessing import get_context

import numpy as np
import pytest
from distributed import Client, LocalCluster
from numpy.testing import assert_allclose
from qiskit.quantum_info import purity

import qiskit_mlfast as mlf
from qiskit_mlfast._api import fitting
from tests import oracle
from tests.cases import COUNTS, PROCESS, READOUT
from tests.simulation.truths import StreamedCat

LABELS = list(COUNTS)
ROWS = np.array([[row.get(key, 0) for key in oracle.labels("01", 3)] for row in COUNTS.values()])


def filled(labels=LABELS, rows=ROWS):
    accumulator = mlf.Accumulator(3)
    accumulator.add(labels, rows)
    return accumulator


@pytest.mark.parametrize("method", ["auto", "linear", "weighted"])
def test_any_order_and_batching_gives_the_same_fit(method):
    first, second = mlf.Accumulator(3), filled(LABELS[::-2], ROWS[::-2] // 2)
    for label in LABELS[1::2]:
        first.add(label, COUNTS[label])
    first.add(LABELS[::2], ROWS[::2] - ROWS[::2] // 2)
    merged = first.merge(pickle.loads(pickle.dumps(second)))
    expected = mlf.fit(COUNTS, method, readout=READOUT)
    assert_allclose(merged.fit(method, readout=READOUT).state.data, expected.state.data, atol=1e-10)


def test_a_fit_is_not_changed_by_later_counts():
    accumulator, expected = filled(), mlf.fit(COUNTS)
    fit = accumulator.fit()
    accumulator.add("XXZ", {"000": 10**6})
    assert_allclose(fit.stderr, expected.stderr)
    assert fit.expectation("XIZ").s == pytest.approx(expected.expectation("XIZ").s, rel=0.01)


@pytest.mark.parametrize(
    ("labels", "rows", "message"),
    [
        (["XXX", "XQX"], ROWS[:2], "unknown measure label 'XQX'"),
        (["XXX", "XX"], ROWS[:2], "mixed widths"),
        (["XXX", "ZZZ"], ROWS[:3], r"shape \(2, 8\)"),
        (["XXX", "ZZZ"], ROWS[:2] * [[1], [-1]], "setting ZZZ: counts must be finite"),
        (["XXX", "ZZZ"], ROWS[:2] * [[1], [np.nan]], "setting ZZZ: counts must be finite"),
        (["XXX", "ZZZ"], ROWS[:2] * [[1], [0]], "setting ZZZ has zero shots"),
        (["XXX", "ZZZ"], ROWS[:2] * 1j, "real numbers"),
        ("XXX", {"00": 1}, "width of 2"),
    ],
)
def test_a_bad_batch_changes_nothing(labels, rows, message):
    accumulator = filled()
    before = pickle.dumps(accumulator)
    with pytest.raises(ValueError, match=message):
        accumulator.add(labels, rows)
    assert pickle.dumps(accumulator) == before


def test_what_is_missing_or_needs_raw_counts_is_named():
    partial, whole = filled(LABELS[1:], ROWS[1:]), filled()
    with pytest.warns(mlf.TomographyWarning, match=r"missing \(XXX\)"):
        assert partial.fit("weighted").converged
    for ask, message in [
        (partial.fit, r"missing \(XXX\)"),
        (mlf.Accumulator(3).fit, "empty"),
        (lambda: whole.fit("mle"), "raw counts"),
        (whole.fit().goodness_of_fit, "raw counts"),
        (lambda: whole.fit().bootstrap(purity), "raw counts"),
        (lambda: whole.fit().unbiased_fidelity("000"), "raw counts"),
        (lambda: filled(LABELS, ROWS / 7).fit().stderr, "shot counts"),
        (lambda: whole.merge(whole), "twice"),
        (lambda: whole.merge(mlf.Accumulator(2)), "of 3 qubits"),
        (lambda: mlf.Accumulator(40), "would need"),
        (lambda: mlf.Accumulator(0), "num_qubits"),
    ]:
        with pytest.raises(ValueError, match=message):
            ask()


@pytest.mark.parametrize("counts", [COUNTS, PROCESS])
def test_large_sources_are_streamed_unless_loaded(counts, monkeypatch):
    expected = mlf.fit(counts).state.data
    monkeypatch.setattr(fitting, "STREAMING_CELLS", 10)
    streamed = mlf.fit(counts)
    assert_allclose(streamed.state.data, expected, atol=1e-10)
    with pytest.raises(ValueError, match=r"fit\(load\(source\)\)"):
        streamed.goodness_of_fit()
    assert mlf.fit(mlf.load(counts)).goodness_of_fit().pvalue > 0.01
    assert mlf.fit(counts, "mle").converged


def test_the_streamed_generator_draws_from_its_state():
    cat = StreamedCat(3)
    table = oracle.probabilities(
        oracle.depolarised(np.outer(cat.vector, cat.vector.conj()), cat.noise)
    )
    for labels, rows in cat.batches(shots=100_000):
        assert_allclose(
            rows / 100_000, [list(table[label].values()) for label in labels], atol=0.007
        )


def test_seven_qubits_agree_between_both_paths_and_with_the_truth():
    cat, accumulator, counts = StreamedCat(7), mlf.Accumulator(7), {}
    for labels, rows in cat.batches():
        accumulator.add(labels, rows)
        counts.update(zip(labels, rows, strict=True))
    fit = mlf.fit(counts)
    assert_allclose(accumulator.fit().state.data, fit.state.data, atol=1e-12)
    assert_allclose(fit.state.data, oracle.paper_state(fit.linear), atol=1e-12)
    unbiased = fit.unbiased_fidelity(cat.vector)
    assert abs(unbiased.n - cat.fidelity) < 3 * unbiased.s < 0.005


@pytest.mark.slow
def test_two_ten_qubit_accumulators_stay_under_ten_density_matrices():
    cat = StreamedCat(10)
    tracemalloc.start()
    pair = mlf.Accumulator(10), mlf.Accumulator(10)
    for number, batch in enumerate(cat.batches(shots=300, cells=2**19)):
        pair[number % 2].add(*batch)
    fit = pair[0].merge(pair[1]).fit()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 10 * fit.state.data.nbytes
    assert np.vdot(cat.vector, fit.linear @ cat.vector) == pytest.approx(cat.fidelity, abs=0.002)


def assert_same_bootstrap(executor):
    fit = mlf.fit(COUNTS)
    here = fit.bootstrap(lambda state: state.data, 70, seed=5)
    assert (fit.bootstrap(lambda state: state.data, 70, seed=5, executor=executor) == here).all()


@pytest.mark.slow
def test_bootstrap_in_other_processes():
    with ProcessPoolExecutor(1, mp_context=get_context("spawn")) as executor:
        assert_same_bootstrap(executor)


@pytest.mark.slow
def test_on_a_dask_cluster():
    settings = {
        "n_workers": 2,
        "threads_per_worker": 1,
        "host": "127.0.0.1",
        "dashboard_address": None,
    }
    with LocalCluster(**settings) as cluster, Client(cluster) as client:
        parts = client.map(filled, [LABELS[:10], LABELS[10:]], [ROWS[:10], ROWS[10:]])
        merged = reduce(mlf.Accumulator.merge, client.gather(parts))
        assert_same_bootstrap(client.get_executor())
    assert_allclose(merged.fit().state.data, mlf.fit(COUNTS).state.data, atol=1e-12)
