"""Likelihood fits that stop without a proof."""

import json
import pickle
from itertools import product

import numpy as np
import pytest
from qiskit.quantum_info import Operator
from qiskit_experiments.framework import ExperimentDecoder, ExperimentEncoder

import qiskit_mlfast as mlf
from qiskit_mlfast._cli.main import main
from tests import oracle, photons
from tests.simulation.truths import Truth, ghz, w_state

TRUTHS = {
    "random": Truth.random(4, noise="device"),
    "GHZ": Truth(ghz(5), "device"),
    "pure W": Truth(w_state(3), 0.0),
    "gate": Truth.random(2, True, "device"),
    "7 qubits, in single precision": Truth(ghz(7), "device"),
}
SAMPLE = Truth(ghz(6), "device").sample()


def loss(fit):
    return fit._fitted.likelihood.loss().value(fit.state.data)


@pytest.mark.parametrize(
    ("name", "shots"), [*product(list(TRUTHS)[:-1], [30, 1000, 10**6]), (list(TRUTHS)[-1], 1000)]
)
def test_a_settled_fit_is_near_the_proven_one_and_within_its_gap(name, shots):
    truth = TRUTHS[name]
    data = truth.sample(shots).data()
    proven, settled = mlf.fit(data, "mle"), mlf.fit(data, "mle", certify=False)
    assert settled.converged
    assert settled.state.is_cptp() if truth.is_process else settled.state.is_valid()
    assert loss(settled) - loss(proven) < min(settled.gap + 1e-6, 2)
    change = settled.fidelity(truth.target) - proven.fidelity(truth.target)
    assert abs(change) < 0.2 * proven.unbiased_fidelity(truth.target).s


def test_it_says_that_it_has_no_proof_also_after_pickling():
    fit = mlf.fit(SAMPLE.data(), "mle", certify=False)
    for each in (fit, pickle.loads(pickle.dumps(fit))):
        assert each.converged and each.gap > 1
        assert "'mle' (settled, without a proof)" in repr(each)


def test_a_ranked_fit_has_converged_by_its_own_rule():
    data = SAMPLE.data()
    assert not mlf.fit(data, rank=1).converged
    fit = mlf.fit(data, rank=1, certify=False)
    assert fit.converged and "a local optimum" in repr(fit)


def test_other_models_of_noise_take_the_option():
    matrix = oracle.noisy_state(2)[1]
    clicks = photons.sampled(photons.expected(matrix, photons.grid("HVDARL", 2)))
    gate, idle = (t.sample().data() for t in (TRUTHS["gate"], Truth(Operator(np.eye(4)), "device")))
    values = {"X": 0.7, "Y": 0.1, "Z": 0.8}
    for make in (
        lambda **more: mlf.fit(clicks, **more),
        lambda **more: mlf.fit(gate, "mle", reference=idle, **more),
        lambda **more: mlf.fit_many(SAMPLE.data(), [(0, 3, 1)], method="mle", **more)[0, 3, 1],
        lambda **more: mlf.fit_expectations(values, variances=1e-3, **more),
    ):
        settled = make(certify=False)
        assert settled.converged
        assert np.linalg.norm(settled.state.data - make().state.data) < 3e-3
    with pytest.raises(ValueError, match="certify must be True or False"):
        mlf.fit(clicks, certify="no")


def test_the_fitter_the_analysis_and_the_command_take_it(tmp_path, capsys):
    expected = mlf.fit(SAMPLE.data(), "mle", certify=False).gap
    fitter = mlf.FastFitter(method="mle", certify=False)
    assert json.loads(json.dumps(fitter, cls=ExperimentEncoder), cls=ExperimentDecoder) == fitter
    arguments, bases = SAMPLE.fitter_arguments()
    analysis = mlf.FastTomographyAnalysis()
    analysis.set_options(fitter_options={"method": "mle", "certify": False})
    results = analysis.run(SAMPLE.experiment_data()).block_for_results()
    SAMPLE.data().save(tmp_path / "counts.json")
    main(["fit", str(tmp_path / "counts.json"), "--method", "mle", "--no-certify", "--json"])
    for found in (
        fitter(*arguments, **bases)[1],
        results.analysis_results("state", dataframe=True).fitter_metadata.iloc[0],
        json.loads(capsys.readouterr().out),
    ):
        assert found["converged"] and found["gap"] == pytest.approx(expected, rel=0.01)
