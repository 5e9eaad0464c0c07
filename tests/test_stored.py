"""What earlier releases stored still opens. The files in samples/ never change."""

import json
import pickle
from importlib import import_module
from pathlib import Path

import pytest
import qiskit
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from qiskit_aer import AerSimulator
from qiskit_experiments.framework import ExperimentDecoder

import qiskit_mlfast as mlf
from tests.cases import BELL_ROWS

from . import oracle, stored_forms
from .cases import CROSSTALK, QUBIT, READOUT
from .stock import noisy_simulator, run, scrambler, values
from .stored_forms import encoded, private_names

SAMPLES = Path(__file__).parent / "samples"
ANSWERS = json.loads((SAMPLES / "fit-answers-v1.json").read_text())
COUNTS = {
    label: {"00": 10 + number, "01": 2 * number + 1, "11": 30 - 3 * number}
    for number, label in enumerate(oracle.labels("XYZ", 2))
}


def unpickle(name):
    return pickle.loads((SAMPLES / name).read_bytes())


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
    accumulator = unpickle("accumulator-v1.pickle")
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


@pytest.mark.parametrize("name", ANSWERS)
def test_fits_of_version_1_answer_as_they_did(name):
    stored, answers = unpickle(f"fit-{name}-v1.pickle"), ANSWERS[name]
    for fit in (stored, pickle.loads(pickle.dumps(stored))):
        assert (fit.method, fit.gap) == (answers["method"], answers["gap"])
        assert_allclose(fit.state.data.view(float), answers["state"], atol=1e-15)
        mean = fit.expectation(answers["pauli"])
        assert [mean.n, mean.s] == pytest.approx(answers["expectation"])
        assert fit.plot().axes
        if "stderr" in answers:
            assert_allclose(fit.stderr.view(float), answers["stderr"], atol=1e-12)
        if "statistic" in answers:
            assert fit.goodness_of_fit().statistic == pytest.approx(answers["statistic"], abs=1)
        if name in ("state", "channel", "expectations"):
            samples = fit.bootstrap(lambda state: state.data[0, 0].real, 2, seed=1)
            assert_allclose(samples, answers["bootstrap"], atol=5e-3)


def test_data_of_version_1():
    state, process = unpickle("data-v1.pickle")
    assert (state.to_dict(), state.shots) == (mlf.load(COUNTS, [1, 0]).to_dict(), 369)
    assert process.to_dict() == {
        ("0", "X"): {"0": 0.25, "1": 0.75},
        ("l", "Z"): {"0": 0.5, "1": 0.5},
    }
    assert process.shots is None


def test_fit_test_of_version_1():
    _, statistic = unpickle("goodness-v1.pickle")
    assert statistic == ANSWERS["state"]["statistic"]


@pytest.mark.skipif(
    not qiskit.__version__.startswith("2.6."), reason="Qiskit's pickles hold for one minor release"
)
def test_pickled_experiment_of_version_1():
    experiment = unpickle("experiment-v1.pickle")
    corrected, raw = values(run(experiment, noisy_simulator(readout=0.05)), "state_fidelity")
    assert corrected > 0.95 > raw


def test_encoded_mitigated_analysis_of_version_1():
    analysis = json.loads((SAMPLES / "encoded-analysis-v1.json").read_text(), cls=ExperimentDecoder)
    experiment = mlf.FastMitigatedTomography(mlf.FastStateTomography(scrambler(1)))
    assert type(analysis) is type(experiment.analysis)
    assert analysis.options.unmitigated_fit


def test_version_2():
    pickled, readout, fit, expectations, accumulator = unpickle("objects-v2.pickle")
    for data in (pickled, mlf.load(SAMPLES / "counts-v2.json")):
        assert data.to_dict() == mlf.load(COUNTS, [1, 0]).to_dict()
        assert data.readout == mlf.Readout(READOUT[1::-1], [100, 200])
    assert readout == mlf.Readout(CROSSTALK, 500)
    assert_allclose(fit.stderr, mlf.fit(COUNTS, readout=readout).stderr)
    assert expectations.expectation("Z").n == pytest.approx(-0.4)
    assert_allclose(accumulator.fit().linear, oracle.linear_state(COUNTS), atol=1e-14)


def test_a_later_version_asks_for_an_upgrade():
    for stored in unpickle("objects-v2.pickle"):
        with pytest.raises(ValueError, match="upgrade"):
            stored.__setstate__({**stored.__getstate__(), "version": 99})


def test_a_reference_of_version_2():
    pickled, fit = unpickle("reference-v2.pickle")
    for data in (pickled, mlf.load(SAMPLES / "reference-v2.json")):
        assert (data.shots, data.reference.shots) == (1200, 1200)
        assert_frame_equal(mlf.fit(data, reference=True).report("X"), fit.report("X"))


@pytest.mark.parametrize(
    ("name", "value", "bar"),
    [
        ("projectors", 0.393258, 0.073261),
        ("expectations", 0.3, 0.01),
        ("pulses", 0.468085, 0.032857),
    ],
)
def test_version_3(name, value, bar):
    pickled, fit = unpickle("objects-v3.pickle")[name]
    for data in (pickled, SAMPLES / f"{name}-v3.json"):
        again = mlf.fit(data, readout=name == "pulses")
        assert_allclose(again.linear, fit.linear, atol=1e-12)
    assert (fit.expectation("X").n, fit.expectation("X").s) == pytest.approx((value, bar), abs=1e-6)


def test_a_rank_and_many_fits_of_version_3():
    ranked, many = unpickle("many-v3.pickle")
    assert_allclose(ranked.state, mlf.fit(BELL_ROWS, rank=1).state, atol=1e-3)
    assert_frame_equal(many.report(), mlf.fit_many(BELL_ROWS, [(1, 0), (0,)]).report())
    assert ranked.rank == 1


def test_version_4():
    pickled, fit, ranked = unpickle("objects-v4.pickle")
    for data in (pickled, SAMPLES / "bases-v4.json"):
        assert_allclose(mlf.fit(data, readout=True).linear, fit.linear, atol=1e-12)
    mean = fit.expectation("X")
    assert (mean.n, mean.s) == pytest.approx((0.288090, 0.026277), abs=1e-6)
    assert ranked.rank == 1 and ranked.expectation("X").n == pytest.approx(0.6)


def test_version_3_with_an_axis_added_to_its_negative_still_refuses_a_readout(tmp_path):
    document = json.loads((SAMPLES / "pulses-v3.json").read_text())
    mlf.load({**document, "inverted": ["x"]}).save(tmp_path / "again.json")
    assert mlf.fit(tmp_path / "again.json", readout=False).state.is_valid()
    with pytest.raises(ValueError, match="an axis and its negative"):
        mlf.fit(tmp_path / "again.json", readout=True)


def test_rounds_excitation_and_selection_of_version_4():
    pickled, fit = unpickle("selected-v4.pickle")
    for data in (pickled, SAMPLES / "selected-v4.json"):
        assert_frame_equal(mlf.fit(data, "sgs", False, True).report("I"), fit.report("I"))
        assert "2 rounds" in repr(mlf.load(data)) and mlf.load(data).readout.excited.shape == (1,)
    assert fit.report().value["kept"] == pytest.approx(0.75, abs=0.03)


def test_every_private_name_that_is_stored_today_has_a_sample():
    """If this fails, a class has moved or is new: add a sample, and keep its old path open."""
    sampled = set().union(*(private_names(path.read_bytes()) for path in SAMPLES.glob("*.*")))
    objects = [*stored_forms.experiments().values(), *stored_forms.results()]
    forms = [*map(pickle.dumps, objects), encoded(stored_forms.configurations()).encode()]
    named = set().union(*map(private_names, forms))
    assert named and not named - sampled


@pytest.mark.parametrize("path", sorted(SAMPLES.glob("*.*")), ids=lambda path: path.name)
def test_every_private_name_in_a_sample_still_leads_to_a_class(path):
    for module, name in private_names(path.read_bytes()):
        assert isinstance(getattr(import_module(module), name), type)


def assert_runs(kind, experiment):
    data = run(experiment, AerSimulator(), shots=200)
    if "marginal" in kind:
        assert [state.num_qubits for state in values(data, "state")] == [2, 1]
    else:
        name = "process_fidelity_unbiased" if "process" in kind else "state_fidelity_unbiased"
        fidelity = values(data, name)[0]
        assert abs(fidelity.n - 1) < 4 * fidelity.s < 0.2


@pytest.mark.skipif(
    not qiskit.__version__.startswith("2.6."), reason="Qiskit's pickles hold for one minor release"
)
@pytest.mark.parametrize("path", sorted(SAMPLES.glob("experiments-*")), ids=lambda path: path.name)
def test_pickled_experiments_of_every_kind_run(path):
    for kind, experiment in unpickle(path.name).items():
        assert_runs(kind, experiment)


@pytest.mark.parametrize("path", sorted(SAMPLES.glob("encoded-exp*")), ids=lambda path: path.name)
def test_encoded_experiments_and_analyses_of_every_kind(path):
    today = stored_forms.configurations()
    for kind, stored in json.loads(path.read_text(), cls=ExperimentDecoder).items():
        assert list(map(type, stored)) == list(map(type, today[kind]))
        assert_runs(kind, stored[0])


def test_a_fit_test_and_an_error_of_version_4():
    test, error = unpickle("verdicts-v4.pickle")
    assert test.misfit == pytest.approx(mlf.fit(QUBIT).goodness_of_fit().misfit)
    assert isinstance(error, ValueError) and "must be integers" in str(error)


def test_wide_data_and_a_parity_scan_of_version_5():
    wide, scan, narrow = unpickle("data-v5.pickle")
    for data in (wide, mlf.load(SAMPLES / "wide-v5.json")):
        with pytest.warns(mlf.TomographyWarning, match="leaves out the rounds"):
            assert data.to_dict() == {"X" + "Z" * 19: {"0" * 19 + "1": 90, "1" + "0" * 19: 10}}
        assert "2 rounds" in repr(data)
    for data in (scan, SAMPLES / "scan-v5.json"):
        assert_allclose(mlf.direct_fidelity(data).value, [0.925, 0.95, 0.9])
    assert narrow.to_dict() == COUNTS and narrow.readout == mlf.Readout(READOUT[:2], 100)


@pytest.mark.filterwarnings("ignore:the repeats of a setting")
def test_pooled_twirled_and_repeated_data_of_version_5():
    data, fits = unpickle("blocks-v5.pickle")
    files = [SAMPLES / f"{name}-v5.json" for name in ("days", "gates", "twirled")]
    options = [{"readout": True}, {"reference": True}, {}, {}, {}]
    bars = [0.00739698, 0.00677744, 0.0431926, 3.17661, 3.17661]
    for stored in (data, files):
        fits += [mlf.fit(each, **given) for each, given in zip(stored, options, strict=False)]
    for fit, bar in zip(fits, bars + bars + bars[:3], strict=True):
        assert fit.expectation("Z" * (len(fit.linear) // 2)).s == pytest.approx(bar, rel=1e-5)
    assert list(mlf.fit_many(SAMPLES / "groups-v5.json")) == [(0,), (1,)]


def test_the_forms_of_version_6():
    *pickled, settled = unpickle("objects-v6.pickle")
    files = [SAMPLES / f"{name}-v6.json" for name in ("checked", "randomized", "parities")]
    for checked, randomized, parities in (pickled, files):
        fidelity = mlf.fit(checked, readout=True).unbiased_fidelity("00")
        assert f"{fidelity}" == "0.241+/-0.017"
        assert mlf.direct_purity(randomized).value.iloc[0] == pytest.approx(1.087095)
        assert_allclose(
            mlf.direct_fidelity(parities, [2**-0.5, 0, 0, 2**-0.5]).value, [0.925, 0.95, 0.9]
        )
    assert pickled[0].readout == mlf.load(files[0]).readout
    assert settled.converged and settled.gap > 1 and "on qubits [3, 2, 1, 0]" in repr(settled)


@pytest.mark.parametrize("name", ["encoded-randomized-v6.json", "randomized-experiment-v6.pickle"])
def test_a_randomized_experiment_of_version_6(name):
    if name.endswith("json"):
        experiment = json.loads((SAMPLES / name).read_text(), cls=ExperimentDecoder)
    elif qiskit.__version__.startswith("2.6."):
        experiment = unpickle(name)
    else:
        pytest.skip("Qiskit's pickles hold for one minor release")
    data = run(experiment, AerSimulator(), shots=200)
    assert len(data.data()) == 80 + 3 * 4
    assert mlf.direct_purity(data, [(0, 1)], True).value.iloc[0] == pytest.approx(0.5, abs=0.02)
