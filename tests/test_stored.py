"""What earlier releases stored still opens. The files in samples/ never change."""

import json
import pickle
from pathlib import Path

from numpy.testing import assert_allclose
from qiskit_experiments.framework import ExperimentDecoder

import qiskit_mlfast as mlf

from . import oracle

SAMPLES = Path(__file__).parent / "samples"
COUNTS = {
    label: {"00": 10 + number, "01": 2 * number + 1, "11": 30 - 3 * number}
    for number, label in enumerate(oracle.labels("XYZ", 2))
}


def test_counts_without_a_version():
    assert mlf.load(SAMPLES / "counts-unversioned.json").to_dict() == {
        ("0+", "XZ"): {"00": 480, "01": 7, "11": 525},
        ("rl", "YY"): {"10": 1000},
    }


def test_counts_of_version_1(tmp_path):
    data = mlf.load(SAMPLES / "counts-v1.json")
    assert (data.to_dict(), data.shots) == (COUNTS, 369)
    data.save(tmp_path / "again.json")
    assert json.loads((tmp_path / "again.json").read_text())["physical_qubits"] == [0, 1]


def test_accumulator_of_version_1():
    accumulator = pickle.loads((SAMPLES / "accumulator-v1.pickle").read_bytes())
    assert_allclose(accumulator.fit().linear, oracle.linear_state(COUNTS), atol=1e-14)


def test_encoded_experiment_and_analysis():
    experiment, analysis = json.loads(
        (SAMPLES / "encoded-v1.json").read_text(), cls=ExperimentDecoder
    )
    assert type(experiment) is mlf.FastMitigatedTomography
    assert experiment.component_experiment(1).physical_qubits == (3,)
    assert experiment.experiment_options.max_executions == 5000
    assert analysis.options.fitter == mlf.FastFitter(method="mle", trace_preserving=False)
    assert analysis.options.plot
