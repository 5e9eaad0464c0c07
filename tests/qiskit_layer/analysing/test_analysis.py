"""`FastFitter` and `FastTomographyAnalysis`, against stock on the same counts."""

import copy
import json
import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose
from qiskit.circuit.library import HGate, IGate, RXGate, RYGate
from qiskit.quantum_info import (
    Choi,
    DensityMatrix,
    Kraus,
    random_density_matrix,
    random_statevector,
    random_unitary,
)
from qiskit_aer import AerSimulator
from qiskit_experiments.data_processing import LocalReadoutMitigator
from qiskit_experiments.exceptions import AnalysisError
from qiskit_experiments.framework import (
    BatchExperiment,
    ExperimentDecoder,
    ExperimentEncoder,
    ParallelExperiment,
)
from qiskit_experiments.library import (
    MitigatedProcessTomography,
    MitigatedStateTomography,
    ProcessTomography,
    StateTomography,
)
from qiskit_experiments.library.tomography import TomographyAnalysis, basis, fitters

import qiskit_mlfast as mlf
from tests import oracle
from tests.cases import READOUT
from tests.stock import (
    TILTED,
    analyse,
    assert_same,
    holding,
    mid_circuit,
    noisy_simulator,
    run,
    scrambler,
    values,
    without_bases,
)

LIKE_STOCK = {"trace_preserving": False}


def mitigated(matrices, qubits):
    return basis.PauliMeasurementBasis(mitigator=LocalReadoutMitigator(matrices, qubits=qubits))


REDUNDANT = basis.LocalMeasurementBasis("four", [IGate(), RXGate(1.1), RYGate(0.7), HGate()])
PREPARATIONS = basis.LocalPreparationBasis("five", [random_unitary(2, seed=i) for i in range(5)])
STATE, PROCESS = StateTomography, ProcessTomography
CASES = {
    "state": (STATE(scrambler(3)), {}),
    "subset": (STATE(scrambler(3), physical_qubits=[4, 1, 2], measurement_indices=[2, 0]), {}),
    "extra registers": (STATE(mid_circuit(2)), {}),
    "circuit condition": (STATE(mid_circuit(2), conditional_circuit_clbits=[2, 0]), {}),
    "measurement condition": (STATE(scrambler(3)), {"conditional_measurement_indices": [2, 0]}),
    "two conditions": (
        STATE(mid_circuit(2), conditional_circuit_clbits=True),
        {"conditional_measurement_indices": [1]},
    ),
    "readout": (
        STATE(scrambler(2), physical_qubits=[3, 1]),
        {"measurement_basis": mitigated(READOUT[:2], [1, 3])},
    ),
    "tilted basis": (STATE(scrambler(2), measurement_basis=TILTED), {}),
    "redundant basis": (STATE(scrambler(2), measurement_basis=REDUNDANT), {}),
    "not positive": (STATE(scrambler(2)), {"rescale_positive": False}),
    "not rescaled": (
        STATE(mid_circuit(2), conditional_circuit_clbits=[2]),
        {"rescale_trace": False},
    ),
    "bootstrap": (STATE(scrambler(2)), {"target_bootstrap_samples": 5, "target_bootstrap_seed": 1}),
    "process": (PROCESS(scrambler(2)), {"extra": {"note": "kept"}}),
    "process subset": (
        PROCESS(scrambler(3), preparation_indices=[2, 0], measurement_indices=[1]),
        {},
    ),
    "more outputs": (
        PROCESS(scrambler(2), preparation_indices=[1], measurement_indices=[1, 0]),
        {},
    ),
    "six states": (PROCESS(scrambler(1), preparation_basis=basis.Pauli6PreparationBasis()), {}),
    "custom process": (
        PROCESS(scrambler(1), measurement_basis=REDUNDANT, preparation_basis=PREPARATIONS),
        {},
    ),
    "instrument": (PROCESS(mid_circuit(1), conditional_circuit_clbits=[1, 2]), {}),
    "preparation condition": (PROCESS(scrambler(2)), {"conditional_preparation_indices": [0]}),
    "both conditions": (
        PROCESS(scrambler(2)),
        {"conditional_preparation_indices": [1], "conditional_measurement_indices": [0]},
    ),
    "all measurements": (PROCESS(scrambler(1)), {"conditional_measurement_indices": True}),
    "all preparations": (PROCESS(scrambler(1)), {"conditional_preparation_indices": True}),
    "process bootstrap": (
        PROCESS(scrambler(1)),
        {"target_bootstrap_samples": 3, "target_bootstrap_seed": 2},
    ),
}


@pytest.fixture(scope="module", params=CASES)
def case(request):
    """Stock's analysis, ours with the same options, and counts for them."""
    experiment, options = CASES[request.param]
    stock, fast = experiment.analysis.copy(), mlf.FastTomographyAnalysis()
    stock.set_options(**options)
    if any(key.startswith("conditional") for key in options):
        stock.set_options(target=None)
    fast.set_options(**stock.config().options)
    return stock, fast, run(experiment, analysis=None)


# The case "readout" undoes errors that its simulation never made.
OVERCORRECTED = pytest.mark.filterwarnings("ignore:the value 1.198")


@OVERCORRECTED
def test_the_analysis_gives_stocks_results_and_extras(case):
    stock, fast, data = case
    ours = [r for r in analyse(fast, data, fitter_options=LIKE_STOCK) if "unbiased" not in r.name]
    theirs = analyse(stock, data)
    assert [result.name for result in ours] == [result.name for result in theirs]
    # Stock takes square roots of rounding errors for a mixed target, and so is good to 1e-8.
    mixed = isinstance(stock.options.target, DensityMatrix | Choi)
    for own, other in zip(ours, theirs, strict=True):
        if own.name == "trace_preserving":  # stock tests unitality instead; see the test below
            assert (
                own.extra["conditional_measurement_index"]
                == other.extra["conditional_measurement_index"]
            )
            continue
        assert_same(own.value, other.value, 1e-7 if mixed and "fidelity" in own.name else 1e-10)
        assert own.extra.keys() == other.extra.keys()
        for key in own.extra.keys() - {"fitter_metadata", "rescaled_psd"}:
            assert_same(own.extra[key], other.extra[key])
        if abs(own.extra.get("raw_eigvals", [0])[-1]) > 1e-12:
            assert own.extra["rescaled_psd"] == other.extra["rescaled_psd"]


def states(results):
    return [result for result in results if result.name == "state"]


def test_the_fitter_gives_stocks_states(case):
    stock, _, data = case
    method = "sgs" if stock.options.rescale_positive else "linear"
    ours = states(analyse(stock, data, fitter=mlf.FastFitter(method=method, **LIKE_STOCK)))
    for own, other in zip(ours, states(analyse(stock, data)), strict=True):
        assert_same(own.value, other.value)
        for key in other.extra:
            if key.startswith("conditional"):
                assert_same(own.extra[key], other.extra[key])


@pytest.mark.slow
@pytest.mark.parametrize("method", ["sgs", "weighted", "mle"])
@OVERCORRECTED
def test_components_sum_to_an_exact_channel_with_every_method(case, method):
    stock, fast, data = case
    options = {"rescale_trace": False, "rescale_positive": True}
    results = analyse(fast, data, fitter_options={"method": method}, **options)
    sums = {}
    for own, other in zip(states(results), states(analyse(stock, data, **options)), strict=True):
        assert own.extra["fitter_metadata"]["converged"]
        assert np.linalg.eigvalsh(own.value.data).min() > -1e-10
        assert np.abs(own.value.data - other.value.data).max() < 0.15
        if other.extra["conditional_probability"] == 0:
            assert not own.value.data.any()
        key = tuple(own.extra.get(f"conditional_{k}_index") for k in ("preparation", "measurement"))
        sums[key] = sums.get(key, 0) + own.value.data
    for total in sums.values():
        oracle.assert_channel(total, own.value.dim[0] if isinstance(own.value, Choi) else 1)
    assert all(result.value for result in results if isinstance(result.value, bool))


def test_an_instrument_is_the_sdps():
    experiment = PROCESS(mid_circuit(1), conditional_circuit_clbits=[2])
    data = run(experiment, analysis=None, shots=100)
    arrays = fitters.tomography_fitter_data(data.data())
    linear, nearest, likeliest = (
        mlf.FastFitter(method=m)(*arrays)[0] for m in ("linear", "sgs", "mle")
    )
    cp = oracle.cp
    expected = oracle.solve_sdp(
        lambda *blocks: cp.norm(
            cp.hstack([x - mu for x, mu in zip(blocks, linear, strict=True)]), "fro"
        ),
        4,
        2,
        2,
    )
    assert_allclose(nearest, expected, atol=1e-6)
    settings = [("01+r"[p], "ZXY"[m]) for (m,), (p,) in zip(*arrays[2:], strict=True)]
    effects, counts = (
        [oracle.effect(s, o) for s in settings for o in "01"],
        arrays[0].reshape(2, -1),
    )

    def log_likelihood(*blocks):
        return sum(
            n[n > 0] @ cp.log(oracle.traces(effects, x)[n > 0])
            for n, x in zip(counts, blocks, strict=True)
        )

    best = oracle.solve_sdp(lambda *blocks: -log_likelihood(*blocks) / counts.sum(), 4, 2, 2)
    assert -0.01 < log_likelihood(*best).value - log_likelihood(*likeliest).value < 1


def test_trace_preserving_is_judged_by_the_trace_not_by_unitality():
    damping = Kraus([[[1, 0], [0, 0.6]], [[0, 0.8], [0, 0]]])
    experiment = PROCESS(damping, analysis=mlf.FastTomographyAnalysis())
    data = run(experiment, AerSimulator(), analysis=None)
    assert analyse(experiment.analysis, data)[-1].value is True
    loose = analyse(experiment.analysis, data, fitter_options=LIKE_STOCK)
    error = oracle.trace_out(loose[0].value.data, 2) - np.eye(2)
    assert loose[-1].value is False
    assert loose[-1].extra["delta"] == pytest.approx(np.abs(np.linalg.eigvalsh(error)).sum())


def qudit_basis(dims):
    povms = {
        (qubit,): [
            [np.outer(v, v.conj()) for v in random_unitary(dim, seed=s).data]
            for s in range(dim + 2)
        ]
        for qubit, dim in enumerate(dims)
    }
    return povms, basis.LocalMeasurementBasis("qudits", qubit_povms=povms)


def qudit_entries(truth, dims, shots):
    (povms, _), rng, entries = qudit_basis(dims), np.random.default_rng(0), []
    for low, high in np.ndindex(dims[0] + 2, dims[1] + 2):
        effects = {
            f"{b}{a}": np.kron(povms[1,][high][b], povms[0,][low][a])
            for b, a in np.ndindex(dims[::-1])
        }
        drawn = rng.multinomial(shots, [np.vdot(effect, truth).real for effect in effects.values()])
        metadata = {"m_idx": [low, high], "clbits": None, "cond_clbits": None}
        entries.append(
            {"counts": dict(zip(effects, drawn.tolist(), strict=True)), "metadata": metadata}
        )
    return entries


@pytest.mark.parametrize("method", ["sgs", "weighted", "mle"])
@pytest.mark.parametrize("dims", [(3, 3), (2, 3)])
def test_qudits_recover_their_state(dims, method):
    truth = random_density_matrix(dims, seed=1)
    data = holding(qudit_entries(truth.data, dims, 10**8))
    options = {"measurement_basis": qudit_basis(dims)[1], "fitter_options": {"method": method}}
    state = analyse(mlf.FastTomographyAnalysis(), data, **options)[0].value
    assert state.dims() == dims
    assert_allclose(state.data, truth.data, atol=2e-3)


def test_qutrits_equal_stock():
    pure = random_statevector(9, seed=2)
    data = holding(qudit_entries(pure.to_operator().data, (3, 3), 300))
    qutrits = basis.LocalMeasurementBasis("qutrits", default_povms=qudit_basis([3])[0][0,])
    options = {"measurement_basis": qutrits, "measurement_qubits": [0, 1], "target": pure}
    ours, theirs = (
        analyse(each, data, **options)
        for each in (mlf.FastTomographyAnalysis(), TomographyAnalysis())
    )
    assert_same(ours[0].value, theirs[0].value)
    assert abs(ours[2].value.n - 1) < 3 * ours[2].value.s


@pytest.fixture(scope="module")
def pair():
    return run(STATE(scrambler(2)), analysis=None)


@pytest.mark.parametrize("measurement_basis", [basis.PauliMeasurementBasis(), REDUNDANT])
def test_weighted_is_the_optimum_of_stocks_least_squares(measurement_basis):
    experiment = STATE(scrambler(2), measurement_basis=measurement_basis)
    data = run(experiment, AerSimulator(), analysis=None)
    sdp = {"fitter": "cvxpy_linear_lstsq", "fitter_options": {"solver": "SCS", "eps": 1e-9}}
    theirs = analyse(experiment.analysis, data, **sdp)[0].value
    ours = analyse(experiment.analysis, data, fitter=mlf.FastFitter(method="weighted"))[0].value
    assert_same(ours, theirs, 1e-5)


def test_each_calibration_is_used_in_turn(pair):
    for matrices in (READOUT[:2], READOUT[1:]):
        options = {"measurement_basis": mitigated(matrices, [0, 1])}
        ours = analyse(mlf.FastTomographyAnalysis(), pair, **options)[0].value
        assert_same(ours, analyse(TomographyAnalysis(), pair, **options)[0].value)
        assert_same(ours, mlf.fit(pair, readout=matrices).state)
    with pytest.warns(mlf.TomographyWarning, match=r"does not cover the measured qubits \[1\]"):
        analyse(
            mlf.FastTomographyAnalysis(), pair, measurement_basis=mitigated(READOUT[:2], [0, 5])
        )


@pytest.mark.parametrize("kind", [MitigatedStateTomography, MitigatedProcessTomography])
def test_stocks_mitigated_experiments(kind):
    experiment = kind(scrambler(2), analysis=mlf.FastTomographyAnalysis())
    experiment.analysis.set_options(unmitigated_fit=True)
    data = run(experiment, noisy_simulator(readout=0.05), shots=2000)
    name = "state_fidelity" if kind is MitigatedStateTomography else "process_fidelity"
    corrected, raw = values(data, f"{name}_unbiased")
    assert corrected.n > raw.n + 0.05


@pytest.mark.slow
@pytest.mark.parametrize("kind", [BatchExperiment, ParallelExperiment])
def test_composites(kind):
    def results(analysis):
        children = [
            STATE(scrambler(2), physical_qubits=[3, 0], analysis=analysis()),
            STATE(mid_circuit(1), physical_qubits=[1], analysis=analysis()),
        ]
        # With a noise model, Aer 0.18 returns only zeros for the narrower circuits of this job.
        return values(run(kind(children), AerSimulator()), "state")

    for ours, theirs in zip(
        results(mlf.FastTomographyAnalysis), results(TomographyAnalysis), strict=True
    ):
        assert_same(ours, theirs)


def test_repeated_settings_are_summed(pair):
    entries = pair.data()
    data = holding(entries + entries[:4])
    assert_same(analyse(mlf.FastTomographyAnalysis(), data)[0].value, mlf.fit(data.data()).state)


def test_the_registered_name_takes_fitter_options(pair):
    mlf.register()
    state = analyse(
        STATE(scrambler(2)).analysis, pair, fitter="mlfast", fitter_options={"method": "mle"}
    )[0]
    assert state.extra["fitter_metadata"]["method"] == "mle"
    assert_same(state.value, mlf.fit(pair, "mle").state)


def test_another_fitter_runs_stocks_analysis(pair):
    state = analyse(mlf.FastTomographyAnalysis(), pair, fitter="linear_inversion")[0]
    assert state.extra["fitter_metadata"]["fitter"] == "linear_inversion"


def test_an_analysis_without_a_basis_finds_the_experiments():
    experiment = mlf.FastStateTomography(scrambler(1), measurement_basis=TILTED)
    data = run(experiment)
    assert_same(analyse(mlf.FastTomographyAnalysis(), data)[0].value, values(data, "state")[0])
    for fitter in ("mlfast", "linear_inversion"):
        alone = analyse(mlf.FastTomographyAnalysis(), holding(data.data()), fitter=fitter)
        assert_same(alone[0].value, values(data, "state")[0])
    with pytest.raises(AnalysisError, match="'tilted'; set it as measurement_basis"):
        analyse(mlf.FastTomographyAnalysis(), holding(without_bases(data.data())))


def test_the_unbiased_fidelity_is_added_where_the_target_allows(pair):
    analysis, target = mlf.FastTomographyAnalysis(), random_statevector(4, seed=0)
    unbiased = analyse(analysis, pair, target=target)[2]
    assert unbiased.name == "state_fidelity_unbiased"
    assert_same(unbiased.value, mlf.fit(pair).unbiased_fidelity(target))
    mixed = analyse(analysis, pair, target=random_density_matrix(4, seed=0))
    assert [result.name for result in mixed] == ["state", "state_fidelity", "positive"]


def test_incomplete_data_is_recorded_in_the_result(pair):
    data, analysis = holding(pair.data()[1:]), mlf.FastTomographyAnalysis()
    data.job_ids.append("lost-job")
    with pytest.warns(mlf.TomographyWarning) as seen:
        state, fidelity, _ = analyse(analysis, data, target=[1, 0, 0, 0])
    details = state.extra["fitter_metadata"]
    assert (details["method"], details["missing_settings"], details["unmeasured_terms"]) == (
        "mle",
        ["ZZ"],
        1,
    )
    assert "lost-job" in details["missing_jobs"]
    assert "ZZ" in fidelity.extra["incomplete"]
    assert len(seen) == 2


CORRELATED = basis.LocalMeasurementBasis(
    "joint",
    [IGate(), RXGate(1), RYGate(1)],
    qubit_povms={(0, 1): {(0, 0): [DensityMatrix(np.diag(r)) for r in np.eye(4)]}},
)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"measurement_basis": CORRELATED}, "'joint' is correlated"),
        ({"measurement_basis": basis.PauliPreparationBasis()}, "must be a LocalMeasurementBasis"),
        (
            {"measurement_basis": basis.LocalMeasurementBasis("flat", [IGate(), HGate(), IGate()])},
            "'flat' is not tomog",
        ),
        (
            {"measurement_basis": basis.LocalMeasurementBasis("short", [IGate()])},
            "not in the basis 'short'",
        ),
        (
            {"measurement_basis": REDUNDANT, "fitter_options": {"method": "sgs"}},
            "7 of 16 settings missing",
        ),
        ({"measurement_qubits": [0]}, "measurement_qubits lists 1"),
        ({"conditional_measurement_indices": [2]}, "conditional_measurement_indices"),
        ({"fitter_options": {"psd": True}}, "fitter_options has psd"),
        ({"fitter_options": {"method": "best"}}, "method must be"),
        ({"target": [1, 0]}, "the target has the shape"),
    ],
)
def test_bad_options_raise_analysis_errors(pair, options, message):
    with pytest.raises(AnalysisError, match=message):
        analyse(mlf.FastTomographyAnalysis(), pair, **options)


def test_the_fitter_checks_its_arrays_and_leaves_them_alone(pair):
    counts, shots, measure, prepare = arrays = fitters.tomography_fitter_data(pair.data())
    before = copy.deepcopy(arrays)
    doubled = (
        np.concatenate([counts] * 2, axis=1),
        None,
        np.vstack([measure] * 2),
        np.vstack([prepare] * 2),
    )
    assert_allclose(
        mlf.FastFitter(method="mle")(*doubled)[0],
        mlf.FastFitter(method="mle")(*arrays)[0],
        atol=1e-3,
    )
    assert all(map(np.array_equal, arrays, before))
    for arguments, message in [
        ((-counts, shots, measure, prepare), "setting ZZ: counts must be"),
        ((0 * counts, shots, measure, prepare), "setting ZZ has zero shots"),
        ((counts, 2 * shots, measure, prepare), "shot_data"),
        ((counts[0], shots, measure, prepare), "outcome_data must have the shape"),
        ((counts, shots, -measure, prepare), "not in the basis"),
    ]:
        with pytest.raises(AnalysisError, match=message):
            mlf.FastFitter()(*arguments)


@pytest.mark.parametrize("kind", [TomographyAnalysis, mlf.FastTomographyAnalysis])
def test_round_trips(kind):
    analysis, fitter = kind(), mlf.FastFitter(method="mle", trace_preserving=False)
    analysis.set_options(fitter=fitter)
    for restored in (
        analysis.copy(),
        pickle.loads(pickle.dumps(analysis)),
        analysis.config().analysis(),
        json.loads(json.dumps(analysis, cls=ExperimentEncoder), cls=ExperimentDecoder),
    ):
        assert type(restored) is kind
        assert restored.options.fitter == fitter


@pytest.mark.parametrize(("name", "count"), [("state", 1), ("process", 1), ("instrument", 2)])
def test_plot_attaches_figures(name, count):
    experiment, analysis = CASES[name][0], mlf.FastTomographyAnalysis()
    analysis.set_options(plot=True, target=experiment.analysis.options.target)
    assert len(run(experiment, analysis=analysis).figure_names) == count
