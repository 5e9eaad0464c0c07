"""Forecasts, plans, the shares of the variance, and the check of crosstalk."""

import json
import pickle

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.quantum_info import DensityMatrix, random_statevector
from qiskit_aer import AerSimulator
from qiskit_experiments.framework import ExperimentDecoder, ExperimentEncoder

import qiskit_mlfast as mlf
from qiskit_mlfast._cli.main import main
from tests import ibm
from tests.simulation.direct import chain
from tests.simulation.planning import (
    BAR,
    SECONDS,
    crosstalk_result,
    experiment_of,
    fake,
    measured_fidelity,
    subject,
)
from tests.simulation.trials import noting_warnings

MANILA, CIRCUITS = "FakeManilaV2", "Total number of circuits in the experiment"


@pytest.mark.parametrize(
    ("name", "mitigation"),
    [
        ("Bell", None),
        ("random", {"measure_twice": True}),
        ("GHZ(4)", {"calibration_repeats": 5, "check_crosstalk": True}),
        ("CZ", {"reference": True}),
    ],
)
def test_the_forecast_is_the_bar_that_a_run_reports(name, mitigation):
    experiment = experiment_of(name, MANILA, mitigation)
    experiment.set_run_options(shots=4000)
    reported = measured_fidelity(experiment, subject(name), 1).s
    assert experiment.job_info()[BAR] == pytest.approx(reported, rel=0.15)


def test_rounds_widen_the_forecast():
    experiment = experiment_of("Bell", MANILA)
    plain = experiment.job_info()[BAR]
    experiment.set_experiment_options(rounds=8)
    assert 1.15 < experiment.job_info()[BAR] / plain < 1.3


@pytest.mark.slow
@pytest.mark.parametrize("is_mitigated", [False, True])
@pytest.mark.parametrize("kind", ["GHZ", "line graph", "turned"])
def test_the_forecast_of_a_direct_fidelity(kind, is_mitigated):
    circuit = chain(kind, 8)
    if kind == "turned":
        circuit = QuantumCircuit(5)
        circuit.ry(np.random.default_rng(0).uniform(1, 2), range(5))
        circuit.cx(range(4), range(1, 5))
        circuit.rx(1.0, range(5))
    backend = fake("FakeGuadalupeV2")
    experiment = mlf.FastDirectFidelity(
        circuit, backend, [0, 1, 2, 3, 5, 8, 11, 14][: circuit.num_qubits], settings=40
    )
    experiment = mlf.FastMitigatedTomography(experiment) if is_mitigated else experiment
    experiment.set_run_options(shots=200)
    runs = (experiment.run(analysis=None, seed_simulator=seed) for seed in range(5))
    rows = [mlf.direct_fidelity(each, readout=is_mitigated).iloc[0] for each in runs]
    reported = np.median([row.value - row.low for row in rows]) / 1.96
    assert experiment.job_info()[BAR] == pytest.approx(reported, rel=0.25)


def test_the_forecast_of_a_marginal_experiment_is_its_widest_bar():
    pairs = QuantumCircuit(4)
    pairs.h([0, 2])
    pairs.cx([0, 2], [1, 3])
    tomography = mlf.FastMarginalTomography(pairs, fake(MANILA), groups=[(0, 1), (2, 3)])
    planned = mlf.FastMitigatedTomography(tomography).plan(error_bar=0.004)
    fits = mlf.fit_many(planned.run(analysis=None, seed_simulator=1), readout=True)
    assert max(fit.unbiased_fidelity("bell").s for fit in fits.values()) == pytest.approx(
        0.004, rel=0.15
    )


@pytest.mark.parametrize(("name", "saving"), [("CZ, six inputs", 10), ("GHZ(4)", 3)])
def test_a_plan_reaches_the_same_bar_sooner(name, saving):
    usual = experiment_of(name, MANILA, {})
    usual.set_run_options(shots=4096)
    before = usual.job_info()
    after = usual.plan(error_bar=before[BAR]).job_info()
    assert (
        0.98 * before[BAR] < after[BAR] <= before[BAR] and after[SECONDS] < before[SECONDS] / saving
    )
    assert usual.job_info() == before


@pytest.mark.parametrize("seconds", [4, 30, 5000])
@pytest.mark.parametrize("mitigation", [None, {"check_crosstalk": True}])
def test_a_plan_fills_its_seconds(seconds, mitigation):
    planned = experiment_of("random", MANILA, mitigation).plan(seconds=seconds)
    assert 0.9 * seconds <= planned.job_info()[SECONDS] <= seconds


def test_a_plan_counts_rounds_and_twirling_on_ibms_device():
    backend = ibm.cloud().backend
    sampler = ibm.runtime.SamplerV2(backend, {"twirling": {"enable_measure": True}})
    experiment = mlf.FastMitigatedTomography(mlf.FastStateTomography(subject("Bell")))
    experiment.set_experiment_options(rounds=4)
    assert (
        54 <= experiment.plan(seconds=60, sampler=sampler).job_info(sampler=sampler)[SECONDS] <= 60
    )
    assert experiment.plan(0.003, sampler=sampler).job_info(sampler=sampler)[BAR] <= 0.003


def test_without_a_forecast_the_calibration_gets_a_fifth():
    mixed = mlf.FastStateTomography(
        subject("GHZ(4)"), AerSimulator(), target=DensityMatrix(np.eye(16) / 16)
    )
    experiment = mlf.FastMitigatedTomography(mixed)
    info = experiment.plan(seconds=20).job_info()
    assert BAR not in info and info[CIRCUITS] == 81 + 20
    with pytest.raises(ValueError, match=r"no forecast.*plan\(seconds=\)"):
        experiment.plan(error_bar=0.01)


def test_a_wish_that_cannot_be_met_is_refused_with_what_can():
    experiment = experiment_of("Bell", MANILA, {})
    for wish, cause in [
        ({}, "one of the two"),
        ({"error_bar": 0.1, "seconds": 5}, "one of the two"),
        ({"error_bar": -1}, "positive"),
        ({"seconds": 1}, r"takes at least 2\.\d\d s"),
        (
            {"error_bar": 1e-7},
            r"within a day.*smallest is about \de-05|smallest is about \d.\de-05",
        ),
    ]:
        with pytest.raises(ValueError, match=cause):
            experiment.plan(**wish)
    experiment.set_experiment_options(max_qpu_seconds=10)
    best = experiment.plan(seconds=10).job_info()[BAR]
    with pytest.raises(ValueError, match=f"max_qpu_seconds=10.*about {best:.2g}"):
        experiment.plan(error_bar=best / 2)
    few = mlf.FastDirectFidelity(random_statevector(64, seed=0), AerSimulator(), settings=10)
    with pytest.raises(ValueError, match="raise settings"):
        few.plan(error_bar=1e-4)


def test_a_planned_copy_is_stored_and_resumed():
    experiment = experiment_of("Bell", MANILA, {"check_crosstalk": True})
    experiment.set_experiment_options(max_circuits=8)
    planned = experiment.plan(seconds=12)
    info = planned.job_info()
    encoded = json.dumps(planned, cls=ExperimentEncoder)
    for copy in (pickle.loads(pickle.dumps(planned)), json.loads(encoded, cls=ExperimentDecoder)):
        assert copy.job_info(fake(MANILA)) == info
    data = planned.run(analysis=None, seed_simulator=1).block_for_results()
    for again in (
        planned,
        experiment_of("Bell", MANILA, {"check_crosstalk": True}).plan(seconds=500),
    ):
        again.set_experiment_options(max_circuits=8)
        resumed = mlf.load(again.resume(data.jobs()[:1]).block_for_results())
        assert (resumed.shots, resumed.readout.shots) == (
            mlf.load(data).shots,
            mlf.load(data).readout.shots,
        )


def test_a_cheaper_kind_of_experiment_is_named():
    assert "six inputs" in experiment_of("CZ", MANILA, {}).job_info()["Advice"]
    assert "FastDirectFidelity" in experiment_of("GHZ(4)", MANILA).job_info()["Advice"]
    assert "Advice" not in experiment_of("CZ, six inputs", MANILA, {}).job_info()
    assert "Advice" not in experiment_of("random", MANILA).job_info()


def test_the_shares_of_the_variance_are_printed(tmp_path, capsys):
    data = experiment_of("CZ, six inputs", MANILA, {}).run(shots=500, seed_simulator=1)
    shown = data.block_for_results().analysis_results("process_fidelity_unbiased", dataframe=True)
    assert "plan" in shown.variance.iloc[0]
    mlf.load(data).save(path := str(tmp_path / "gate.json"))
    main(["fit", path, "--target", "cz", "--readout", "recorded"])
    assert shown.variance.iloc[0] in capsys.readouterr().out
    main(["fit", path, "--target", "cz", "--readout", "recorded", "--json"])
    shares = json.loads(capsys.readouterr().out)["variance_shares"]
    whole = mlf.fit(data, readout=True).unbiased_fidelity("cz").s
    exact = mlf.fit(data, readout=mlf.load(data).readout.matrices).unbiased_fidelity("cz").s
    assert shares == pytest.approx(
        {"settings": (exact / whole) ** 2, "calibration": 1 - (exact / whole) ** 2}
    )


def test_coupled_qubits_start_in_opposite_states_and_serve_the_calibration():
    tomography = mlf.FastStateTomography(QuantumCircuit(3), fake(MANILA), [1, 3, 2])
    experiment = mlf.FastMitigatedTomography(tomography, measure_twice=True, check_crosstalk=True)
    labels = [
        each.metadata["composite_metadata"][0]["state_label"] for each in experiment.circuits()[:4]
    ]
    assert labels == ["000", "111", "100", "011"]
    data = experiment.run(shots=1000, seed_simulator=1).block_for_results()
    readout = mlf.load(data).readout
    assert readout.shots == 2000 and readout.matrices.shape == (3, 2, 2)
    mitigator = data.analysis_results("Local Readout Mitigator", dataframe=True).value.iloc[0]
    assert mitigator.assignment_matrix([3]) == pytest.approx(readout.matrices[1])


def test_crosstalk_is_warned_of_also_after_saving(tmp_path):
    rng = np.random.default_rng(0)
    mlf.fit(crosstalk_result(2, 4000, rng), readout=True)
    data = mlf.load(crosstalk_result(2, 4000, rng, 0.02))
    data.save(tmp_path / "run.json")
    assert json.loads((tmp_path / "run.json").read_text())["version"] == 6
    for analyse in (
        lambda: mlf.fit(tmp_path / "run.json", readout=True),
        lambda: mlf.fit(pickle.loads(pickle.dumps(data)), readout=True),
        lambda: mlf.fit_many(data, "pairs", readout=True),
        lambda: mlf.direct_fidelity(data, "bell", readout=True),
    ):
        with pytest.warns(mlf.TomographyWarning, match=r"neighbours.*qubits 0, 1.*correlated"):
            analyse()


def test_crosstalk_that_is_small_beside_the_interval_is_not():
    result = crosstalk_result(2, 10**6, np.random.default_rng(0), 0.002)
    counts = {a + b: [25, 25, 25, 25] for a in "XYZ" for b in "XYZ"}
    with noting_warnings() as seen:
        mlf.fit(counts, readout=mlf.load(result).readout)
        assert not seen
        mlf.fit(result, readout=True)
    assert len(seen) == 1


def test_a_selection_leaves_no_forecast():
    experiment = experiment_of("Bell", "FakeManilaV2", None)
    experiment.analysis.set_options(select={0: 0})
    assert BAR not in experiment.job_info()
    assert BAR not in mlf.FastMitigatedTomography(experiment).job_info()
