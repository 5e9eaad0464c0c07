"""Data that no state explains says so, and sound data is left in peace."""

import csv
import pickle
import warnings

import numpy as np
import pytest
from qiskit.quantum_info import Choi, Operator

import qiskit_mlfast as mlf
from tests import oracle
from tests.cases import BELL, COUNTS, PROCESS, READOUT
from tests.stock import analyse, holding

METHODS = ["sgs", "linear", "weighted", "mle"]
IMPOSSIBLE = dict.fromkeys("XYZ", (950, 50))
SIX_STATES = oracle.simulate(oracle.noisy_gate(1)[1], inputs=1, preparations="01+-rl")
GROSS = {
    "outside the Bloch ball": IMPOSSIBLE,
    "bits reversed": {k: {o[::-1]: n for o, n in row.items()} for k, row in COUNTS.items()},
    "an outcome left out": {
        k: {o: n for o, n in r.items() if o != "11"}
        for k, r in oracle.simulate(np.outer(BELL, BELL)).items()
    },
    "preparations reversed": {(p[::-1], m[::-1]): row for (p, m), row in PROCESS.items()},
    "transposition": {
        (p.translate({114: "l", 108: "r"}), m): row for (p, m), row in SIX_STATES.items()
    },
    "one preparation twice": {(p, m): SIX_STATES[p.replace("-", "+"), m] for p, m in SIX_STATES},
    "probabilities": dict.fromkeys("XYZ", (0.997, 0.003)),
}


def warns_of_misfit():
    return pytest.warns(mlf.TomographyWarning, match="no (state|channel) explains this data")


def test_the_misfit_is_the_distance_beyond_shot_noise():
    with warns_of_misfit():
        test = mlf.fit(IMPOSSIBLE).goodness_of_fit()
    pvalue, statistic = test
    assert (pvalue, statistic) == (test.pvalue, test.statistic)
    assert test.misfit == pytest.approx((0.9 - 3**-0.5) / 2**0.5, abs=0.002)
    assert pickle.loads(pickle.dumps(test)).misfit == test._replace(pvalue=1).misfit == test.misfit
    assert "misfit=0.22" in repr(test)
    assert mlf.fit(COUNTS).goodness_of_fit().misfit == 0


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("name", GROSS)
def test_gross_inconsistency_warns_under_every_method(name, method):
    with warns_of_misfit():
        mlf.fit(GROSS[name], method)


@pytest.mark.parametrize("name", ["outside the Bloch ball", "bits reversed"])
def test_streams_fitters_and_analyses_warn_too(name):
    counts = mlf.load(GROSS[name]).to_dict()
    accumulator = mlf.Accumulator(len(next(iter(counts))))
    accumulator.add(list(counts), list(counts.values()))
    with warns_of_misfit():
        pickle.loads(pickle.dumps(accumulator)).fit()
    entries = [
        {"counts": row, "metadata": {"m_idx": ["ZXY".index(c) for c in label[::-1]]}}
        for label, row in counts.items()
    ]
    with warns_of_misfit():
        analyse(mlf.FastTomographyAnalysis(), holding(entries))


def test_expectation_values_warn_too():
    for method in ("sgs", "weighted"):
        with warns_of_misfit():
            fit = mlf.fit_expectations([0.9, 0.9, 0.9], variances=1e-4, method=method)
    assert fit.goodness_of_fit().misfit == pytest.approx((0.9 - 3**-0.5) / 2**0.5, abs=0.002)
    with pytest.warns(mlf.TomographyWarning, match="percentages"):
        mlf.fit_expectations({"X": 70, "Y": 0, "Z": 70})


SOUND = {
    "product": (oracle.projector("0+r1"), {}),
    "Bell": (np.outer(BELL, BELL), {}),
    "one qubit": (oracle.noisy_state(1, 0)[1], {}),
    "calibrated": (oracle.noisy_state(3, 0)[1], {"readout": READOUT}),
    "gate": (Choi(Operator.from_label("HS")).data, {"inputs": 2}),
    "six states": (oracle.noisy_gate(1, 0)[1], {"inputs": 1, "preparations": "01+-rl"}),
}


@pytest.mark.slow
@pytest.mark.parametrize("shots", [1, 3, 20, 1000, (1, 3000)])
@pytest.mark.parametrize("name", SOUND)
def test_sound_data_never_warns_however_sparse(name, shots):
    truth, scheme = SOUND[name]
    table = oracle.probabilities(truth, **scheme)
    for seed in range(20):
        counts = oracle.sample(table, shots, seed)
        shares = {k: {o: n / sum(r.values()) for o, n in r.items()} for k, r in counts.items()}
        with warnings.catch_warnings(record=True) as seen:
            warnings.simplefilter("always")
            for source in (counts, shares):
                mlf.fit(source, METHODS[seed if seed < 4 else 0], readout=scheme.get("readout"))
        assert not seen


def test_a_setting_streamed_an_outcome_at_a_time_is_sound():
    accumulator = mlf.Accumulator(3)
    for label, row in COUNTS.items():
        for outcome, count in row.items():
            accumulator.add(label, {outcome: count})
    assert accumulator.fit().fidelity(mlf.fit(COUNTS).state) == pytest.approx(1)


def test_projector_counts_misread_as_pauli_counts(lab):
    meaning, counts = {"H": "Z0", "V": "Z1", "D": "X0", "L": "Y0", "R": "Y1"}, {}
    for label, count in list(csv.reader((lab / "james_16/table.csv").read_text().splitlines()))[1:]:
        measure, outcome = map("".join, zip(*map(meaning.get, label), strict=True))
        counts.setdefault(measure, {})[outcome] = int(count)
    with warns_of_misfit():
        assert mlf.fit(counts).goodness_of_fit().misfit == pytest.approx(0.38, abs=0.01)


@pytest.mark.parametrize("method", ["auto", "weighted", "mle"])
@pytest.mark.filterwarnings("ignore:the data is incomplete")
def test_recorded_devices_are_sound(hardware, method):
    for path in hardware.glob("*/counts.json"):
        fit = mlf.fit(path, method)
        assert method != "auto" or fit.goodness_of_fit().misfit < 0.014


def test_a_bootstrap_of_incomplete_data_warns_that_it_is_open():
    vector = np.array([1, 0, 0, 1j]) / 2**0.5
    counts = oracle.simulate(np.outer(vector, vector.conj()))
    with pytest.warns(mlf.TomographyWarning, match="incomplete"):
        fits = [
            mlf.fit({label: counts[label] for label in ("XX", "YY", "ZZ")}),
            mlf.fit_expectations({"XX": 0, "YY": 0, "ZZ": 1}, variances=1e-3),
        ]
    for fit in fits:
        with pytest.warns(mlf.TomographyWarning, match="may leave this figure open"):
            fit.bootstrap(lambda state: state.purity().real, 2)
