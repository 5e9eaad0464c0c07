"""Pooled sources are each corrected by their own calibration or reference, and then averaged."""

import json
import pickle
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose
from qiskit import QuantumCircuit
from qiskit.quantum_info import Choi, Operator, Pauli, SuperOp, state_fidelity
from qiskit_aer import AerSimulator
from qiskit_aer.noise import NoiseModel, ReadoutError
from qiskit_experiments.framework import ExperimentDecoder, ExperimentEncoder
from qiskit_experiments.library import MitigatedStateTomography

import qiskit_mlfast as mlf
from tests import oracle
from tests.cases import CROSSTALK
from tests.stock import assert_same, values

PURE, STATE = oracle.noisy_state(2)
UNITARY, GATE = oracle.noisy_gate(1)
IDLE = Choi(Operator(np.eye(2))).data


def errors(size, width=2):
    """Lopsided readouts that differ between the qubits."""
    rates = [(size * (0.5 + 0.3 * q), size * (1.5 - 0.4 * q)) for q in range(width)]
    return [np.array([[1 - up, down], [up, 1 - down]]) for up, down in rates]


def expected(matrix, shots, **scheme):
    """Counts without noise."""
    table = oracle.probabilities(matrix, **scheme)
    return {s: {key: round(p * shots) for key, p in row.items()} for s, row in table.items()}


def day(counts, readout, shots=10**7, settings=slice(None), **options):
    counts = dict(list(counts.items())[settings])
    return mlf.load(counts, readout=mlf.Readout(readout, shots=shots), **options)


def two_days(shots=(10**8, 10**7), settings=(slice(None), slice(None))):
    readouts = errors(0.01), errors(0.08)
    return [
        day(expected(STATE, n, readout=readout), readout, settings=part)
        for n, readout, part in zip(shots, readouts, settings, strict=True)
    ]


def noisy_days(seed=0, calibration_shots=2000):
    days = []
    for k, (size, shots) in enumerate([(0.01, 3000), (0.08, 1000)]):
        counts = oracle.simulate(STATE, shots, seed=4 * seed + k, readout=errors(size))
        tallies = oracle.calibration_counts(errors(size), calibration_shots, seed=4 * seed + k + 2)
        days.append(mlf.load(counts, readout=mlf.Readout.from_counts(tallies)))
    return days


def slow_linear(days):
    """Correct each source's counts, add them setting by setting, and invert."""
    sums = {}
    for data in days:
        undo = np.linalg.inv(oracle.whole_matrix(np.array(data.readout.matrices)))
        for setting, row in data.to_dict().items():
            counts = [row.get(key, 0) for key in oracle.labels("01", 2)]
            sums[setting] = sums.get(setting, 0) + undo @ counts
    keys = oracle.labels("01", 2)
    return oracle.linear_state({s: dict(zip(keys, row, strict=True)) for s, row in sums.items()})


def test_two_days_of_095_read_095_together():
    days = []
    for error, shots in [(0.05, 10000), (0.01, 1000)]:
        zeros = round(shots * (0.95 - 0.9 * error))
        counts = {"Z": [zeros, shots - zeros], "X": [shots // 2] * 2, "Y": [shots // 2] * 2}
        days.append(day(counts, [[[1 - error, error], [error, 1 - error]]], 10000))
    assert mlf.fit(days, readout=True).unbiased_fidelity("0").n == pytest.approx(0.95, abs=1e-4)


@pytest.mark.parametrize(
    "settings", [(slice(None),) * 2, (slice(5), slice(5, None)), (slice(7), slice(3, None))]
)
@pytest.mark.parametrize("method", ["linear", "sgs", "weighted", "mle"])
def test_every_method_finds_the_truth_however_the_settings_are_divided(method, settings):
    fit = mlf.fit(two_days(settings=settings), method, readout=True)
    assert_allclose(fit.state.data, STATE, atol=2e-5)


def test_a_fit_of_low_rank_and_the_fit_test_read_each_source_through_its_own():
    assert_allclose(mlf.fit(two_days(), readout=True, rank=1).state.data, STATE, atol=1e-4)
    assert mlf.fit(noisy_days(), readout=True).goodness_of_fit().pvalue > 0.01


def test_the_estimate_is_that_of_correcting_each_and_adding_them():
    days = noisy_days()
    assert_allclose(mlf.fit(days, readout=True).linear, slow_linear(days), atol=1e-12)


def test_calibrations_of_different_kinds_go_together():
    thermal = mlf.Readout(
        [m @ [[0.97, 0.03], [0.03, 0.97]] for m in errors(0.02)], 10**7, excited=0.03
    )
    days = [
        mlf.load(expected(STATE, 10**8, readout=CROSSTALK), readout=mlf.Readout(CROSSTALK, 10**7)),
        mlf.load(expected(STATE, 10**8, readout=errors(0.05)), readout=errors(0.05)),
        mlf.load(expected(STATE, 10**8, readout=errors(0.02)), readout=thermal),
    ]
    fit = mlf.fit(days, readout=True)
    assert_allclose(fit.linear, STATE, atol=1e-6)
    assert 0 < fit.unbiased_fidelity(PURE).s < 1e-3
    assert "3, each for its own counts" in fit._repr_html_()


def test_the_bars_hold_each_calibrations_noise():
    fits = [mlf.fit(noisy_days(seed, 300), readout=True) for seed in range(150)]
    fidelities = [fit.unbiased_fidelity(PURE) for fit in fits]
    spread = np.std([each.n for each in fidelities])
    assert np.mean([each.s for each in fidelities]) == pytest.approx(spread, rel=0.2)
    entries = np.std([fit.linear.real for fit in fits], axis=0)
    assert_allclose(fits[0].stderr.real, entries, rtol=0.3)
    yx = Pauli("YX").to_matrix()
    resampled = mlf.fit(noisy_days(0, 300), "linear", readout=True).bootstrap(
        lambda state: state.expectation_value(Operator(yx)).real, samples=200, seed=0
    )
    assert np.std(resampled) == pytest.approx(fits[0].expectation("YX").s, rel=0.25)


def test_every_stored_form_keeps_each_calibration_with_its_counts(tmp_path):
    data = mlf.load(noisy_days())
    fit = mlf.fit(data, readout=True)
    data.save(tmp_path / "days.json")
    decoded_data = json.loads(json.dumps(data, cls=ExperimentEncoder), cls=ExperimentDecoder)
    sources = [tmp_path / "days.json", pickle.loads(pickle.dumps(data)), decoded_data, [data]]
    others = [mlf.fit(source, readout=True) for source in sources]
    others += [pickle.loads(pickle.dumps(fit)), mlf.fit(data, readout=data.readout)]
    for other in others:
        assert_allclose(other.report(PURE).iloc[:, :3], fit.report(PURE).iloc[:, :3], atol=1e-12)


def test_fewer_qubits_and_their_groups_keep_them_too():
    days = two_days()
    marginal = np.einsum("ijik->jk", STATE.reshape(2, 2, 2, 2))
    assert_allclose(mlf.fit(days, qubits=[0], readout=True).linear, marginal, atol=1e-6)
    assert_allclose(mlf.fit_many(days, [(0,)], readout=True)[0,].linear, marginal, atol=1e-6)


def test_a_direct_fidelity_undoes_each_sources_readout_on_its_own_shots():
    width, rng, days = 12, np.random.default_rng(0), []
    for size, shots in [(0.01, 100_000), (0.08, 10_000)]:
        readout, bits = errors(size, 1) * width, np.zeros((shots, width), int)
        bits[: shots // 10, 3] = 1
        flips = rng.random(bits.shape) < np.where(bits, readout[0][0, 1], readout[0][1, 0])
        days.append(day({"Z" * width: bits ^ flips}, readout, 50_000))
    each = [mlf.direct_fidelity(data, "0" * width, True).loc["fidelity"] for data in days]
    both = mlf.direct_fidelity(days, "0" * width, True).loc["fidelity"]
    weights = np.array([10, 1]) / 11
    assert both.value == pytest.approx(weights @ [row.value for row in each], abs=1e-12)
    bar = np.hypot(*(weights * [row.value - row.low for row in each]))
    assert both.value - both.low == pytest.approx(bar, rel=0.02)


def spam_day(noise, shots, settings=slice(None), gate=GATE):
    """A gate between two equal errors, which its reference shows."""
    error = SuperOp(Choi(oracle.depolarised(IDLE, noise)))
    runs = [error @ SuperOp(Choi(each)) @ error for each in (gate, IDLE)]
    gate, idle = (list(expected(Choi(run).data, shots, inputs=1).items()) for run in runs)
    return mlf.load(dict(gate[settings]), reference=dict(idle[settings]))


@pytest.mark.parametrize("method", ["sgs", "mle"])
def test_each_gate_is_corrected_by_its_own_reference(method, tmp_path):
    days = [spam_day(0.01, 10**8), spam_day(0.15, 10**7)]
    mlf.load(days).save(tmp_path / "days.json")
    bars = [mlf.fit(each, reference=True).unbiased_fidelity(UNITARY).s for each in days]
    for source in [days, tmp_path / "days.json"]:
        fit = pickle.loads(pickle.dumps(mlf.fit(source, method, reference=True)))
        assert_allclose(fit.state.data, GATE, atol=1e-5)
        bar = np.hypot(bars[0] * 10 / 11, bars[1] / 11)
        assert fit.unbiased_fidelity(UNITARY).s == pytest.approx(bar, rel=1e-6)
    assert np.isfinite(fit.error_terms(UNITARY).select_dtypes("number")).all(axis=None)
    assert fit.goodness_of_fit().pvalue > 0.01


def test_corrected_gates_that_differ_are_named_and_widen_the_bar():
    days = [spam_day(0.01, 10**4), spam_day(0.1, 10**4, gate=oracle.depolarised(GATE, 0.3))]
    with pytest.warns(mlf.TomographyWarning, match="gate in source 1 against source 2"):
        fit = mlf.fit(days, reference=True)
    assert fit.unbiased_fidelity(UNITARY).s > 0.1
    assert np.std(fit.bootstrap(lambda choi: choi.data[0, 0].real, samples=15, seed=0)) > 0.01


def test_a_shared_reference_counts_once():
    idle, runs = oracle.simulate(IDLE, 200, inputs=1), [expected(GATE, 10**6, inputs=1)] * 2
    right = mlf.fit(runs, reference=idle).unbiased_fidelity(UNITARY)
    found = mlf.fit([mlf.load(run, reference=idle) for run in runs], reference=True)
    assert found.unbiased_fidelity(UNITARY).s == pytest.approx(right.s)


def test_a_source_without_a_reference_or_a_calibration_is_said():
    with pytest.warns(mlf.TomographyWarning, match="only some of the sources have a reference"):
        mlf.fit([spam_day(0, 1000), expected(GATE, 1000, inputs=1)], reference=True)
    with pytest.warns(mlf.TomographyWarning, match="only some of the sources have a readout"):
        mlf.fit([two_days()[0], expected(STATE, 1000, readout=errors(0.01))], readout=True)


def test_sources_that_lack_settings_cannot_each_have_their_reference():
    with pytest.raises(ValueError, match="cannot be corrected by its own"):
        mlf.fit([spam_day(0.01, 10**5), spam_day(0.15, 10**5, slice(6))], reference=True)
    halves = [spam_day(0.05, 10**8, slice(6)), spam_day(0.05, 10**8, slice(6, None))]
    with pytest.warns(mlf.TomographyWarning, match="references were joined"):
        assert_allclose(mlf.fit(halves, reference=True).linear, GATE, atol=1e-6)


def test_a_reference_from_another_day_is_read_through_its_own_calibration(tmp_path):
    gate, idle = (
        day(expected(matrix, 10**8, inputs=1, readout=errors(size, 1)), errors(size, 1))
        for matrix, size in [(GATE, 0.01), (IDLE, 0.08)]
    )
    mlf.load(gate, reference=idle).save(tmp_path / "both.json")
    for fit in [mlf.fit(gate, reference=idle), mlf.fit(tmp_path / "both.json", reference=True)]:
        assert_allclose(fit.linear, GATE, atol=1e-6)


def test_a_lossy_gate_keeps_its_loss_and_each_calibration():
    kraus = UNITARY.data @ np.diag([0.9, 0.6])
    vector, days = kraus.T.ravel(), []
    for size in (0.01, 0.08):
        table = expected(np.outer(vector, vector.conj()), 10**8, inputs=1, readout=errors(size, 1))
        counts = {
            setting: {f"1{key}": n for key, n in row.items()} | {"00": 10**8 - sum(row.values())}
            for setting, row in table.items()
        }
        days.append(day(counts, errors(size, 1) * 2, select={1: 1}))
    fit = mlf.fit(days, "linear", trace_preserving=False, readout=True)
    assert_allclose(fit.linear, np.outer(vector, vector.conj()) / 0.585, atol=1e-6)
    assert 0 < fit.unbiased_fidelity(UNITARY).s < 1e-3


@pytest.mark.filterwarnings("ignore:to_dict leaves out")
@pytest.mark.parametrize("rounds", [1, 3])
def test_the_jobs_of_two_runs_keep_their_calibrations_apart(rounds):
    circuit, runs = QuantumCircuit(2), []
    circuit.prepare_state(PURE)
    for size, shots in [(0.01, 9000), (0.08, 900)]:
        model = NoiseModel()
        for qubit, matrix in enumerate(errors(size)):
            model.add_readout_error(ReadoutError(matrix.T), [qubit])
        experiment = mlf.FastMitigatedTomography(mlf.FastStateTomography(circuit))
        experiment.set_experiment_options(rounds=rounds)
        backend = AerSimulator(noise_model=model, seed_simulator=shots)
        runs.append(experiment.run(backend, analysis=None, shots=shots).block_for_results())
    right = slow_linear(list(map(mlf.load, runs)))
    for source in [runs, [job for run in runs for job in run.jobs()]]:
        fit = mlf.fit(source, readout=True)
        assert_allclose(fit.linear, right, atol=1e-12)
        assert fit.unbiased_fidelity(PURE).s < 0.03
    assert state_fidelity(fit.state, PURE) > 0.98
    with pytest.warns(mlf.TomographyWarning, match="is in two of the sources"):
        mlf.load([runs[0], *runs[0].jobs()])


def test_one_reference_for_sources_with_different_calibrations(tmp_path):
    gates = [
        day(expected(GATE, 10**8, inputs=1, readout=errors(size, 1)), errors(size, 1))
        for size in (0.01, 0.08, 0.03)
    ]
    counts = expected(IDLE, 10**8, inputs=1, readout=errors(0.05, 1))
    idle = day(counts, errors(0.05, 1))
    mlf.load(gates[:2], reference=idle).save(tmp_path / "two.json")
    for source in [
        tmp_path / "two.json",
        [tmp_path / "two.json", mlf.load(gates[2], reference=idle)],
    ]:
        assert_allclose(mlf.fit(source, reference=True).linear, GATE, atol=1e-6)
    with pytest.warns(mlf.TomographyWarning, match="their average stands for it"):
        mlf.fit(gates, reference=counts)


def test_the_sample_days_and_the_calibration_rows_under_a_table():
    inputs = Path(__file__).parents[1] / "samples" / "inputs"
    fit = mlf.fit([inputs / "day1.json", inputs / "day2.json"], readout=True)
    assert fit.unbiased_fidelity("0").n == pytest.approx(0.95, abs=1e-9)
    with pytest.warns(mlf.TomographyWarning) as caught:
        mlf.fit(inputs / "calibration_below.csv")
    assert "line 2 with 'I' against line 5 with 'I'" in str(caught[0].message)


@pytest.mark.parametrize("reference", [False, True])
def test_the_analysis_of_added_jobs_keeps_each_runs_corrections(reference):
    circuit, runs = QuantumCircuit(1), []
    circuit.unitary(UNITARY, 0)
    for size, shots in [(0.01, 9000), (0.08, 900)]:
        model = NoiseModel()
        model.add_readout_error(ReadoutError(errors(size, 1)[0].T), [0])
        gate = mlf.FastProcessTomography(circuit)
        experiment = mlf.FastMitigatedTomography(gate, reference=reference)
        backend = AerSimulator(noise_model=model, seed_simulator=shots)
        runs.append(experiment.run(backend, analysis=None, shots=shots).block_for_results())
    right = mlf.fit(runs, readout=True, reference=reference)
    if reference:
        runs[0].add_jobs(runs[1].jobs())
    else:
        runs[0].add_data(runs[1].data())
    both = experiment.analysis.run(runs[0].block_for_results()).block_for_results()
    (found,) = values(both, "process_fidelity_unbiased")
    assert_same(found, right.unbiased_fidelity(UNITARY))


def misreading(size):
    model = NoiseModel()
    model.add_readout_error(ReadoutError(errors(size, 1)[0].T), [0])
    return AerSimulator(noise_model=model, seed_simulator=round(100 * size))


def test_the_jobs_of_stocks_runs_keep_their_calibrations_apart():
    experiment = MitigatedStateTomography(QuantumCircuit(1))
    runs = [
        experiment.run(misreading(size), None, backend_run=True, shots=shots).block_for_results()
        for size, shots in [(0.01, 9000), (0.15, 2000)]
    ]
    right, jobs = mlf.fit(runs, readout=True), [job for run in runs for job in run.jobs()]
    for source in [jobs, [job.result() for job in jobs]]:
        assert_allclose(mlf.fit(source, readout=True).linear, right.linear)


def test_each_round_of_pooled_runs_has_its_own_runs_excitation():
    experiment = mlf.FastStateTomography(QuantumCircuit(1))
    experiment = mlf.FastMitigatedTomography(experiment, measure_twice=True)
    experiment.set_experiment_options(rounds=2)
    runs = [experiment.run(misreading(size), None).block_for_results() for size in (0.01, 0.2)]
    apart = [fit for run in runs for fit in mlf.fit_many(run, by="round", readout=True).values()]
    for source in [runs, [job for run in runs for job in run.jobs()], mlf.load(runs)]:
        together = mlf.fit_many(source, by="round", readout=True).values()
        assert_allclose([fit.linear for fit in together], [fit.linear for fit in apart])


def test_a_source_without_a_calibration_borrows_one_even_if_they_have_no_average():
    counts = expected(STATE, 1000, readout=errors(0.01))
    exact = [mlf.load(counts, readout=errors(size)) for size in (0.01, 0.011)]
    with pytest.warns(mlf.TomographyWarning, match="only some of the sources have a readout"):
        assert_allclose(mlf.fit([*exact, counts], readout=True).linear, STATE, atol=0.005)
