"""`FastRandomizedMeasurements` on every route, with every option, and from its jobs alone."""

import json
import pickle

import numpy as np
import pytest
from pandas.testing import assert_frame_equal
from qiskit.quantum_info import Pauli, Statevector, partial_trace
from qiskit_aer import AerSimulator
from qiskit_aer.primitives import SamplerV2
from qiskit_experiments.framework import ExperimentDecoder, ExperimentEncoder
from qiskit_ibm_runtime import RuntimeEncoder

import qiskit_mlfast as mlf
from tests.ibm import cloud, fake
from tests.provider import Device
from tests.stock import finished, noisy_simulator, run, scrambler, values
from tests.uncertainty.test_twirls import twirled

pytestmark = pytest.mark.slow

CIRCUIT = scrambler(4)
STATE = Statevector(CIRCUIT)


def experiment(settings=90, **options):
    made = mlf.FastRandomizedMeasurements(CIRCUIT, settings=settings)
    made.set_experiment_options(**options)
    return made


def assert_true_figures(source, readout=None):
    tables = [
        mlf.direct_purity(source, [(0, 1, 2, 3), (0, 2)], readout)[::2],
        mlf.direct_expectations(source, ["IYXI", "ZIIY"], readout),
        mlf.direct_fidelity(source, CIRCUIT, readout),
    ]
    truths = [1, partial_trace(STATE, [1, 3]).purity().real]
    truths += [*(STATE.expectation_value(Pauli(each)).real for each in ("IYXI", "ZIIY")), 1]
    value, low, _ = np.vstack([table.iloc[:, :3] for table in tables]).T
    assert (np.abs(value - truths) < 2 * (value - low)).all() and (value - low < 0.3).all()


@pytest.mark.parametrize("options", [{}, {"rounds": 4}, {"parametrize": True}])
def test_the_run_says_that_its_settings_are_random(options):
    assert_true_figures(run(experiment(**options), AerSimulator(), 400))


def test_the_draw_is_uniform_and_follows_the_seed():
    drawn = [
        [
            each.metadata["m_idx"]
            for each in mlf.FastRandomizedMeasurements(CIRCUIT, settings=150, seed=seed).circuits()
        ]
        for seed in (0, 0, 1)
    ]
    assert drawn[0] == drawn[1] != drawn[2]
    assert (np.abs(np.bincount(np.ravel(drawn[0])) - 200) < 40).all()
    with pytest.raises(ValueError, match="positive whole number"):
        mlf.FastRandomizedMeasurements(CIRCUIT, settings=0)


def test_mitigated_jobs_alone_and_their_files(tmp_path):
    inner = experiment()
    inner.analysis.set_options(observables=["IYXI"], subsystems=[(0, 1, 2, 3)])
    data = run(mlf.FastMitigatedTomography(inner), noisy_simulator(0.04), 1000)
    table = mlf.direct_purity(data, readout=True)
    assert values(data, "purity")[0].n == table.value.iloc[0]
    assert table.value.iloc[0] > 1.15 * mlf.direct_purity(data, readout=False).value.iloc[0]
    assert (
        values(data, "expectation")[0].n
        == mlf.direct_expectations(data, ["IYXI"], True).value.iloc[0]
    )
    loaded = mlf.load(data)
    loaded.save(tmp_path / "run.json")
    for source in (data.jobs(), tmp_path / "run.json", pickle.loads(pickle.dumps(loaded))):
        assert_frame_equal(mlf.direct_purity(source, readout=True), table)
    assert mlf.direct_purity(data, readout=True, qubits=[3, 2, 1, 0]).value.iloc[
        0
    ] == pytest.approx(table.value.iloc[0])
    assert list(mlf.fit_many(data, [(0, 1)], readout=True)) == [(0, 1)]


def test_settings_that_were_chosen_spoil_the_word():
    loaded = mlf.load(run(experiment(), AerSimulator(), 100))
    with pytest.raises(ValueError, match="randomized=True"):
        mlf.direct_purity([loaded, {"ZZZZ": {"0000": 1000}}])


def test_turning_only_its_labels_round_gives_a_warning():
    data = run(experiment(), AerSimulator(), 100)
    with pytest.warns(mlf.TomographyWarning, match="scrambles"):
        mlf.direct_expectations(data, ["ZIII"], label_order="q0-left")


def test_a_twirled_run():
    result = twirled(experiment(), 3200)
    found = mlf.direct_expectations(result, ["IIZX"]).iloc[0]
    wanted = mlf.fit(result, qubits=[0, 1]).expectation("ZX")
    assert [found.value, found.value - found.low] == pytest.approx([wanted.n, 1.96 * wanted.s], 0.2)
    purity = mlf.direct_purity(result).iloc[0]
    assert (
        purity.low
        < mlf.fit(twirled(mlf.FastStateTomography(CIRCUIT))).report().value["purity"]
        < purity.high
    )


def test_the_jobs_of_ibms_service_and_a_samplers_file(tmp_path):
    data = finished(experiment(parametrize=True).run(cloud().backend, shots=100))
    assert_frame_equal(mlf.direct_purity(data.jobs()), mlf.direct_purity(data))
    data = finished(experiment().run(sampler=SamplerV2(), shots=100))
    (path := tmp_path / "job.json").write_text(
        json.dumps(data.jobs()[0].result(), cls=RuntimeEncoder)
    )
    assert_frame_equal(mlf.direct_purity(path), mlf.direct_purity(data))


def test_it_copies_pickles_encodes_and_resumes():
    made, device = experiment(), Device(max_circuits=30, keeps=("metadata",))
    device.capacity = 1
    with pytest.raises(ConnectionError):
        made.copy().run(device, shots=300)
    device.capacity = 3
    text = json.dumps(pickle.loads(pickle.dumps(made)), cls=ExperimentEncoder)
    made = json.loads(text, cls=ExperimentDecoder)
    made.backend, other = (
        device,
        mlf.FastRandomizedMeasurements(CIRCUIT, device, settings=90, seed=1),
    )
    with pytest.raises(ValueError, match="settings"):
        other.resume(device.bare_jobs())
    assert_true_figures(finished(made.resume(device.bare_jobs())))
    assert sum(circuits for circuits, _ in device.calls) == 90


def test_it_is_planned_by_its_time_alone():
    made = mlf.FastMitigatedTomography(
        mlf.FastRandomizedMeasurements(CIRCUIT, fake("FakeManilaV2"))
    )
    info = made.plan(seconds=60).job_info()
    assert 54 <= info["Estimated QPU seconds"] <= 60 and "Expected error bar" not in info
    with pytest.raises(ValueError, match=r"plan\(seconds=\)"):
        made.plan(error_bar=0.01)
