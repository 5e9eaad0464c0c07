"""A calibration that runs with its tomography, and stays with it."""

import json

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.quantum_info import Statevector
from qiskit_aer import AerSimulator
from qiskit_aer.noise import NoiseModel, ReadoutError
from qiskit_experiments.exceptions import AnalysisError
from qiskit_experiments.framework import (
    BatchExperiment,
    ExperimentDecoder,
    ExperimentEncoder,
    ParallelExperiment,
)
from qiskit_experiments.library import (
    CorrelatedReadoutError,
    LocalReadoutError,
    MitigatedStateTomography,
    StateTomography,
)

import qiskit_mlfast as mlf
from tests import oracle
from tests.cases import CROSSTALK, READOUT
from tests.stock import (
    analyse,
    assert_same,
    holding,
    mid_circuit,
    noisy_simulator,
    run,
    scrambler,
    values,
)

pytestmark = pytest.mark.slow

BACKEND = noisy_simulator(readout=0.03)


def mitigated(repeats=1, **arguments):
    return mlf.FastMitigatedTomography(mlf.FastStateTomography(scrambler(2), **arguments), repeats)


@pytest.mark.parametrize("backend_run", [False, True])
def test_the_calibration_travels_with_every_form_of_a_run(backend_run, tmp_path):
    data = run(mitigated(3, physical_qubits=[3, 1]), BACKEND, backend_run=backend_run)
    (expected,), saved, dump = (
        values(data, "state_fidelity_unbiased"),
        tmp_path / "a",
        tmp_path / "b",
    )
    mlf.load(data).save(saved)
    dump.write_text(json.dumps(data.data(), cls=ExperimentEncoder))
    for source in (data, data.data(), list(data.jobs()), saved, dump):
        assert mlf.load(source).readout.shots == 1500
        assert_same(mlf.fit(source, readout=True).unbiased_fidelity(scrambler(2)), expected)
        with pytest.warns(mlf.TomographyWarning, match="readout=True"):
            assert mlf.fit(source).unbiased_fidelity(scrambler(2)).n < expected.n - 0.05
    (mitigator,) = values(data, "Local Readout Mitigator")
    exact = mlf.fit(data, readout=mitigator).unbiased_fidelity(scrambler(2))
    assert exact.n == pytest.approx(expected.n)
    assert exact.s < 0.97 * expected.s


def test_repeats_are_spread_through_the_run():
    experiment = json.loads(json.dumps(mitigated(3), cls=ExperimentEncoder), cls=ExperimentDecoder)
    order = "".join(
        str(circuit.metadata["composite_index"][0]) for circuit in experiment.circuits()
    )
    assert order == "001111001111100"
    assert experiment.job_info(BACKEND)["Total number of circuits in the experiment"] == 15
    with pytest.raises(ValueError, match="calibration_repeats"):
        mitigated(0)


def test_the_analysis_bootstraps_the_calibration_too():
    data = run(StateTomography(Statevector([0.8, 0.6j])), BACKEND, shots=100_000, analysis=None)
    options = {
        "target": "1",
        "fitter_options": {"method": "linear"},
        "rescale_positive": False,
        "target_bootstrap_samples": 50,
        "target_bootstrap_seed": 0,
    }
    exact, rough = (
        analyse(
            mlf.FastTomographyAnalysis(), data, readout=mlf.Readout(READOUT[0], shots), **options
        )[1]
        for shots in (None, 300)
    )
    assert rough.value.s > 3 * exact.value.s


def test_stocks_fitters_get_the_calibration_or_refuse_it():
    data, analysis = run(StateTomography(scrambler(2)), BACKEND), mlf.FastTomographyAnalysis()
    state = analyse(analysis, data, fitter="linear_inversion", readout=READOUT[:2])[0].value
    assert_same(state, mlf.fit(data, readout=READOUT[:2]).state)
    assert_same(
        analyse(analysis, data, readout=CROSSTALK)[0].value, mlf.fit(data, readout=CROSSTALK).state
    )
    for options in ({"fitter": "linear_inversion"}, {"conditional_measurement_indices": [0]}):
        with pytest.raises(AnalysisError, match="a correlated readout"):
            analyse(analysis, data, readout=CROSSTALK, **options)


def test_stocks_mitigated_experiment_has_the_same_bars_and_a_calibration_by_qubit():
    experiment = MitigatedStateTomography(
        scrambler(3), measurement_indices=[2, 0], analysis=mlf.FastTomographyAnalysis()
    )
    experiment.analysis.set_options(target="0r")
    data = run(experiment, BACKEND)
    assert_same(
        mlf.fit(data, readout=True).unbiased_fidelity("0r"),
        values(data, "state_fidelity_unbiased")[0],
    )
    with pytest.raises(ValueError, match="do not name their qubits"):
        mlf.fit(data.data(), readout=True)


def test_stocks_bare_circuits_are_matched_in_order_with_a_warning():
    data = run(MitigatedStateTomography(scrambler(2)), BACKEND)
    with pytest.warns(mlf.TomographyWarning, match="matched in order"):
        assert_same(mlf.fit(data.data(), readout=True).state, mlf.fit(data, readout=True).state)


def test_each_child_of_a_composite_finds_its_own_calibration():
    children = [mitigated(physical_qubits=qubits) for qubits in ([0, 1], [4, 2])]
    data = run(ParallelExperiment(children), BACKEND)
    for child, state in enumerate(values(data, "state")):
        assert_same(mlf.fit(mlf.load(list(data.jobs()), child=child), readout=True).state, state)
    for calibration, shape in [
        (CorrelatedReadoutError([1, 0]), (4, 4)),
        (LocalReadoutError([2]), None),
    ]:
        readout = mlf.load(
            run(BatchExperiment([calibration, StateTomography(scrambler(2))]))
        ).readout
        assert (readout and readout.matrices.shape) == shape


def test_counts_still_load_when_half_a_calibration_is_lost():
    entries = run(mitigated(), BACKEND).data()[1:]
    assert mlf.fit(entries, readout=False).converged
    with pytest.raises(ValueError, match="no shots with qubit 0 prepared in 0"):
        mlf.fit(entries, readout=True)


@pytest.mark.parametrize("method", ["sgs", "linear", "weighted", "mle"])
def test_conditioning_qubits_are_corrected_by_every_method(method):
    state = oracle.noisy_state(3, 0.2)[1]
    entries = [
        {"counts": row, "metadata": {"m_idx": ["ZXY".index(c) for c in label[::-1]]}}
        for label, row in oracle.probabilities(state, readout=READOUT).items()
    ]
    options = {"conditional_measurement_indices": [2, 0], "rescale_trace": False}
    results = analyse(
        mlf.FastTomographyAnalysis(),
        holding(entries),
        readout=READOUT,
        fitter_options={"method": method},
        **options,
    )
    for result in results[:36]:
        high, low = ("ZXY"[index] for index in result.extra["conditional_measurement_index"])
        outcome = result.extra["conditional_measurement_outcome"]
        left, right = oracle.effect(high, str(outcome & 1)), oracle.effect(low, str(outcome >> 1))
        expected = np.einsum("aibcjd,ca,db->ij", state.reshape([2] * 6), left, right)
        assert_same(result.value.data, expected, 2e-3 if method == "mle" else 1e-5)


def test_a_bell_pairs_halves_are_equally_likely_and_rare_outcomes_stay_physical():
    noise = NoiseModel()
    noise.add_all_qubit_readout_error(ReadoutError([[0.98, 0.02], [0.16, 0.84]]))
    for angle, expected in [(np.pi / 2, 0.5), (0, 1)]:
        circuit = QuantumCircuit(2)
        circuit.ry(angle, 0)
        circuit.cx(0, 1)
        experiment = mlf.FastMitigatedTomography(mlf.FastStateTomography(circuit))
        experiment.analysis.set_options(conditional_measurement_indices=[0])
        table = run(experiment, AerSimulator(noise_model=noise), 20_000).analysis_results(
            "state", dataframe=True
        )
        assert table.conditional_probability.iloc[0] == pytest.approx(expected, abs=0.01)
        assert table.conditional_probability.min() >= 0


def test_an_uncalibrated_conditioning_bit_warns():
    data = run(StateTomography(mid_circuit(1), conditional_circuit_clbits=[2]), analysis=None)
    with pytest.warns(mlf.TomographyWarning, match="does not cover the circuit's own bits"):
        analyse(mlf.FastTomographyAnalysis(), data, readout=READOUT[:1])
