"""The randomisation is the unit of a twirled run, for its data and its calibration alike."""

import json
import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose
from qiskit import QuantumCircuit
from qiskit.primitives import PrimitiveResult
from qiskit_experiments.framework import (
    BatchExperiment,
    ExperimentDecoder,
    ExperimentEncoder,
    ParallelExperiment,
)
from qiskit_experiments.library import StateTomography
from scipy.stats import norm, t

import qiskit_mlfast as mlf
from tests import ibm
from tests.simulation.twirls import TwirledDevice
from tests.stock import finished, scrambler, values

STUDENT = t.ppf(0.975, 31) / norm.ppf(0.975)
TWIRLED = {"twirling": {"enable_measure": True, "num_randomizations": 8}}


def twirled(experiment, shots=20_000, seed=0):
    return TwirledDevice(experiment).result(shots, np.random.default_rng(seed))


def zeros(width=1):
    return mlf.FastStateTomography(QuantumCircuit(width))


def test_a_bar_is_the_standard_error_of_the_randomisations_means():
    result = twirled(zeros())
    (in_z,) = (pub for pub in result if pub.metadata["circuit_metadata"]["m_idx"] == [0])
    means = 1 - 2 * in_z.data.c_tomo.array.reshape(32, -1).mean(axis=1)
    right, fit = means.std(ddof=1) / 32**0.5 * STUDENT, mlf.fit(result)
    assert fit.expectation("Z").s == pytest.approx(right)
    assert fit.stderr[0, 0].real == pytest.approx(right / 2)
    samples = fit.bootstrap(lambda state: state.data[0, 0].real, seed=0)
    assert samples.std() == pytest.approx(right / 2, rel=0.25)
    one_setting = type(result)([in_z])
    row = mlf.direct_fidelity(one_setting, "0").loc["fidelity"]
    assert row.value - row.low == pytest.approx(1.96 * right / 2, rel=1e-3)
    with pytest.warns(mlf.TomographyWarning, match="to_dict leaves out the randomisations"):
        assert mlf.fit(mlf.load(result).to_dict()).expectation("Z").s < right / 3


def test_every_stored_form_keeps_the_randomisations(tmp_path):
    result = twirled(mlf.FastMitigatedTomography(mlf.FastStateTomography(scrambler(2))))
    data = mlf.load(result)
    data.save(tmp_path / "twirled.json")
    decoded = json.loads(json.dumps(data, cls=ExperimentEncoder), cls=ExperimentDecoder)
    right = mlf.fit(result, readout=True)
    fits = [mlf.fit(each, readout=True) for each in (tmp_path / "twirled.json", decoded, [data])]
    for fit in [*fits, pickle.loads(pickle.dumps(right))]:
        assert_allclose(fit.stderr, right.stderr)
    assert "twirled" in repr(data) and np.max(data.readout.shots) < 4000


@pytest.mark.slow
@pytest.mark.parametrize(("kind", "mitigated"), [("state", False), ("gate", True)])
def test_the_bars_are_as_large_as_the_scatter_and_nothing_warns(kind, mitigated):
    circuit = scrambler(2) if kind == "state" else QuantumCircuit(1)
    experiment = (mlf.FastStateTomography if kind == "state" else mlf.FastProcessTomography)(
        circuit
    )
    device = TwirledDevice(mlf.FastMitigatedTomography(experiment) if mitigated else experiment)
    rng = np.random.default_rng(0)
    fits = [mlf.fit(device.result(8192, rng), readout=mitigated) for _ in range(80)]
    found = [fit.unbiased_fidelity(circuit) for fit in fits]
    assert np.mean([x.s for x in found]) == pytest.approx(np.std([x.n for x in found]), rel=0.3)
    assert min(fit.goodness_of_fit().pvalue for fit in fits[:3]) > 0.01


def test_pooled_runs_and_groups_of_qubits_keep_the_randomisations():
    experiment = mlf.FastMitigatedTomography(zeros(2))
    runs = [twirled(experiment, seed=seed) for seed in (1, 2)]
    bars = [mlf.fit(run, readout=True).expectation("ZZ").s for run in runs]
    both = mlf.fit(list(map(mlf.load, runs)), readout=True).expectation("ZZ").s
    assert both == pytest.approx(np.hypot(*bars) / 2, rel=0.15)
    for source in (runs[0], runs):
        fits = mlf.fit_many(source, [(0,), (1,)], readout=False)
        alone = mlf.fit(source, qubits=[1], readout=False).report("0")
        assert_allclose(fits.report("0").low.iloc[len(alone) :], alone.low)


def test_a_selection_on_a_twirled_bit_is_not_taken_for_uneven():
    circuit = QuantumCircuit(2)
    circuit.h(0)
    rows = [
        mlf.fit(twirled(mlf.FastStateTomography(circuit), seed=k), select={1: 0})
        .report()
        .loc["kept"]
        for k in range(12)
    ]
    bar = np.mean([row.high - row.low for row in rows]) / 2 / 1.96
    assert bar == pytest.approx(0.04 / 96**0.5, rel=0.15)


@pytest.mark.slow
def test_ibms_runs_jobs_and_files_give_the_same_bars(tmp_path):
    cloud = ibm.cloud()
    experiment = mlf.FastMitigatedTomography(mlf.FastStateTomography(scrambler(2), cloud.backend))
    sampler = ibm.runtime.SamplerV2(cloud.backend, TWIRLED)
    data = finished(experiment.run(sampler=sampler, shots=800))
    (job,) = data.jobs()
    (tmp_path / "result.json").write_text(cloud.jobs[job.job_id()].result)
    pubs = PrimitiveResult(list(job.result()))  # the whole result's metadata cannot be encoded
    (tmp_path / "dump.json").write_text(json.dumps(pubs, cls=ibm.runtime.RuntimeEncoder))
    (right,) = values(data, "state_fidelity_unbiased")
    entries = json.loads(json.dumps(data.data()))
    for source in [data, job, tmp_path / "result.json", tmp_path / "dump.json", entries]:
        assert "twirled" in repr(mlf.load(source))
        assert mlf.fit(source, readout=True).unbiased_fidelity(scrambler(2)).s == pytest.approx(
            right.s
        )
    without_order = [{k: v for k, v in entry.items() if k != "memory"} for entry in entries]
    with pytest.warns(mlf.TomographyWarning, match="cannot be told apart by their randomisation"):
        mlf.load(without_order)
    with pytest.warns(mlf.TomographyWarning, match="cannot be told apart by their randomisation"):
        mlf.load(without_order[:2] + entries[2:])  # only the calibration
    stock = StateTomography(scrambler(2), cloud.backend).run(
        sampler=sampler, analysis=None, shots=80
    )
    assert "twirled" in repr(mlf.load(stock.block_for_results()))


@pytest.mark.slow
@pytest.mark.parametrize("kind", [BatchExperiment, ParallelExperiment])
@pytest.mark.parametrize("sizes", [{}, {"num_randomizations": 8}, {"shots_per_randomization": 50}])
def test_the_children_of_a_composite_know_their_randomisations(kind, sizes):
    cloud = ibm.cloud()
    children = [mlf.FastStateTomography(scrambler(1), cloud.backend, [qubit]) for qubit in (0, 1)]
    sampler = ibm.runtime.SamplerV2(cloud.backend, {"twirling": {"enable_measure": True, **sizes}})
    composite = kind(children, cloud.backend, flatten_results=False)
    data = finished(composite.run(sampler=sampler, shots=600))
    right = mlf.fit(data, child=1)
    (found,) = values(data.child_data(1), "state_fidelity_unbiased")
    assert found.s == pytest.approx(right.unbiased_fidelity(scrambler(1)).s)
    child = mlf.load(data.child_data(1))
    assert "twirled" in repr(child)
    assert_allclose(mlf.fit(child).stderr, right.stderr)


def test_a_few_randomisations_that_differ_are_too_few():
    result = TwirledDevice(zeros(2)).result(20_000, np.random.default_rng(0), 4)
    with pytest.warns(mlf.TomographyWarning, match="only 4 randomisations"):
        mlf.fit(result)


def test_a_calibration_or_a_reference_must_be_twirled_as_its_data_is():
    experiment = mlf.FastMitigatedTomography(mlf.FastProcessTomography(QuantumCircuit(1)))
    result, other = twirled(experiment, 640), twirled(experiment, 640)
    for pub in other:
        del pub.metadata["num_randomizations"]
    plain = mlf.load(other)
    with pytest.warns(mlf.TomographyWarning, match="its calibration was twirled"):
        mlf.fit(result, readout=plain.readout)
    with pytest.warns(mlf.TomographyWarning, match="its reference was twirled"):
        mlf.fit(result, reference=plain)
