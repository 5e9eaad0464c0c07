"""The same data gives the same numbers, warnings and refusals through every entrance."""

import json
import re
import warnings
from itertools import product

import numpy as np
import pytest
from numpy.testing import assert_allclose
from qiskit.circuit.library import RXGate
from qiskit.quantum_info import Choi, Operator
from qiskit_experiments.data_processing import LocalReadoutMitigator
from qiskit_experiments.library.tomography import basis, fitters

import qiskit_mlfast as mlf
from qiskit_mlfast._api import fitting
from qiskit_mlfast._cli.main import main
from tests import oracle
from tests.cases import CROSSTALK, READOUT
from tests.stock import analyse, holding

PURE, STATE = oracle.noisy_state(2)
GATE, CHANNEL = oracle.noisy_gate(1)
IDLE = oracle.simulate(oracle.depolarised(Choi(Operator(RXGate(0.1))).data, 0.1), 4000, inputs=1)
WHOLE = oracle.simulate(STATE, 4000, readout=READOUT[:2])
DATA = {
    "state": WHOLE,
    "incomplete": dict(list(WHOLE.items())[1:]),
    "mislabelled": {label: {"00" if label[1] == "X" else "11": 4000} for label in WHOLE},
    "process": oracle.simulate(CHANNEL, 4000, inputs=1, readout=READOUT[:1]),
}
METHODS = [{"method": name} for name in ("auto", "sgs", "linear", "weighted", "mle")]
METHODS += [{"rank": 1}, {"trace_preserving": False}]


def is_process(counts):
    return isinstance(next(iter(counts)), tuple)


def entries(counts, qubits=None):
    def metadata(setting):
        prepare, measure = setting if isinstance(setting, tuple) else ("", setting)
        indices = {"m_idx": ["ZXY".index(letter) for letter in measure[::-1]]}
        indices |= {"p_idx": ["01+r".index(letter) for letter in prepare[::-1]]} if prepare else {}
        placed = {"m_qubits": qubits} if qubits else {}
        return {**indices, **placed, "clbits": list(range(len(measure))), "cond_clbits": None}

    return [{"counts": row, "metadata": metadata(setting)} for setting, row in counts.items()]


def unbiased(fit, counts):
    try:
        found = fit.unbiased_fidelity(GATE if is_process(counts) else PURE)
    except ValueError:
        return None
    return found.n, found.s


# Each entrance gives a matrix, and the unbiased fidelity with its bar, or ... if it has none. It
# gives None for a case that its arguments cannot express.


def by_fit(counts, options, readout, reference, **_):
    fit = mlf.fit(counts, **options, readout=readout, reference=reference)
    return fit.state.data, unbiased(fit, counts)


def by_recording(counts, options, readout, reference, **_):
    data = mlf.load(entries(counts), readout=readout, reference=reference)
    fit = mlf.fit(data, **options, readout=bool(readout), reference=bool(reference))
    return fit.state.data, unbiased(fit, counts)


def by_streaming(counts, options, readout, reference, monkeypatch, **_):
    monkeypatch.setattr(fitting, "STREAMING_CELLS", 1)
    return mlf.fit(counts, **options, readout=readout, reference=reference).state.data, ...


def by_groups(counts, options, readout, reference, **_):
    group = (0,) if is_process(counts) else (0, 1)
    fit = mlf.fit_many(counts, [group], **options, readout=readout, reference=reference)[group]
    return fit.state.data, unbiased(fit, counts)


def by_sweep(counts, options, readout, reference, **_):
    swept = [{**each, "metadata": {**each["metadata"], "t": 5}} for each in entries(counts)]
    fit = mlf.fit_many(swept, by="t", **options, readout=readout, reference=reference)[5]
    return fit.state.data, unbiased(fit, counts)


def by_accumulator(counts, options, readout, reference, **_):
    method, is_local = options.get("method", "mle"), not readout or readout.matrices.ndim == 3
    needs_counts = method == "mle" or (method != "weighted" and len(counts) < 9) or not is_local
    if is_process(counts) or reference or needs_counts:
        return None
    totals = mlf.Accumulator(2)
    totals.add(list(counts), list(counts.values()))
    return totals.fit(method, readout=readout).state.data, ...


def by_fitter(counts, options, readout, reference, **_):
    if reference or (readout and readout.matrices.ndim == 2):
        return None
    mitigator = readout and LocalReadoutMitigator(list(readout.matrices))
    arrays = fitters.tomography_fitter_data(entries(counts))
    return mlf.FastFitter(**options)(*arrays, basis.PauliMeasurementBasis(mitigator))[0], ...


def by_analysis(counts, options, readout, reference, **_):
    results = analyse(
        mlf.FastTomographyAnalysis(),
        holding(entries(counts)),
        fitter_options=options,
        readout=readout,
        reference=reference and entries(reference),
        rescale_positive=options.get("method") != "linear",
        rescale_trace=False,
        target=GATE if is_process(counts) else PURE,
    )
    found = [each.value for each in results if each.name.endswith("unbiased")]
    return results[0].value.data, (found[0].n, found[0].s) if found else None


def by_command(counts, options, readout, reference, tmp_path, capsys, **_):
    if "trace_preserving" in options and not is_process(counts):
        return None  # --lossy is refused for a state
    mlf.load(counts, readout=readout).save(tmp_path / "data.json")
    np.save(tmp_path / "target.npy", (GATE if is_process(counts) else PURE).data)
    words = ["fit", "data.json", "--target", "target.npy", "--output", "fit.npy", "--json"]
    words += ["--readout", "recorded"] * bool(readout) + ["--lossy"] * (
        "trace_preserving" in options
    )
    words += [
        w for key in options.keys() & {"method", "rank"} for w in (f"--{key}", str(options[key]))
    ]
    if reference:
        mlf.load(reference).save(tmp_path / "idle.json")
        words += ["--reference", "idle.json"]
    main(words)
    printed = capsys.readouterr()
    for kind, message in re.findall(r"qiskit-mlfast: (\w+): (.*)", printed.err):
        if kind == "error":
            raise ValueError(message)
        if "fails the fit test" not in message:  # of its report, which the others do not make
            warnings.warn(message, mlf.TomographyWarning, stacklevel=1)
    summary = json.loads(printed.out)
    found = summary["unbiased_fidelity"], summary["unbiased_fidelity_error"]
    return np.load(tmp_path / "fit.npy"), None if found[0] is None else found


ENTRANCES = [
    by_recording,
    by_streaming,
    by_groups,
    by_sweep,
    by_accumulator,
    by_fitter,
    by_analysis,
    by_command,
]


def outcome(entrance, *arguments, **fixtures):
    """The result or the refusal, and the warnings, less the key that `fit_many` names."""

    def bare(message):
        return re.sub(r"^(5|\(0,.*?\)): ", "", getattr(message, "message", str(message)))

    with warnings.catch_warnings(record=True) as seen:
        warnings.simplefilter("always", mlf.TomographyWarning)
        try:
            result = entrance(*arguments, **fixtures)
        except ValueError as error:
            result = bare(error)
    messages = [bare(each.message) for each in seen if each.category is mlf.TomographyWarning]
    # An impossible figure is named where it is asked for, and the entrances ask for different ones.
    return result, [message for message in messages if "physical range" not in message]


@pytest.mark.parametrize("options", METHODS, ids=lambda options: str(*options.values()))
@pytest.mark.parametrize(
    ("name", "correction"),
    [
        *product(DATA, ["none", "local", "reference"]),
        ("state", "correlated"),
        ("incomplete", "correlated"),
        ("process", "local and reference"),
    ],
)
def test_every_entrance_agrees(name, correction, options, tmp_path, capsys, monkeypatch):
    counts, readout = DATA[name], None
    if "local" in correction:
        readout = mlf.Readout(READOUT[: 1 if is_process(counts) else 2], 3000)
    elif correction == "correlated":
        readout = mlf.Readout(CROSSTALK, 3000)
    idle = IDLE if is_process(counts) else WHOLE
    arguments = counts, options, readout, idle if "reference" in correction else None
    expected, expected_warnings = outcome(by_fit, *arguments)
    monkeypatch.chdir(tmp_path)
    for entrance in ENTRANCES:
        with monkeypatch.context() as patch:
            fixtures = {"tmp_path": tmp_path, "capsys": capsys, "monkeypatch": patch}
            found, found_warnings = outcome(entrance, *arguments, **fixtures)
        if found is None:
            continue
        assert found_warnings == expected_warnings, entrance.__name__
        if isinstance(expected, str):
            assert found == expected, entrance.__name__
            continue
        assert_allclose(found[0], expected[0], atol=1e-7, err_msg=entrance.__name__)
        if found[1] is not ...:
            assert found[1] == pytest.approx(expected[1]), entrance.__name__


def test_the_analysis_refuses_what_fit_refuses():
    gate, elsewhere = entries(DATA["process"], [3]), entries(IDLE, [4])
    with pytest.raises(ValueError, match=r"measured on the qubits \(4,\), but the gate on \(3,\)"):
        analyse(mlf.FastTomographyAnalysis(), holding(gate), reference=elsewhere)
    shares = holding(entries(oracle.probabilities(STATE)))
    with pytest.raises(ValueError, match="this data holds probabilities"):
        analyse(mlf.FastTomographyAnalysis(), shares, target=PURE, target_bootstrap_samples=5)


def test_each_key_of_a_sweep_gets_the_reference_that_ran_with_it():
    runs = {
        noise: [
            oracle.simulate(oracle.depolarised(choi, noise), 4000, inputs=1)
            for choi in (CHANNEL, Choi(Operator(np.eye(2))).data)
        ]
        for noise in (0.05, 0.3)
    }
    swept = [
        {**each, "metadata": {**each["metadata"], "noise": noise, **mark}}
        for noise, pair in runs.items()
        for counts, mark in zip(pair, [{}, {"mlfast_reference": True}], strict=True)
        for each in entries(counts)
    ]
    with pytest.warns(mlf.TomographyWarning, match="reference=True"):
        mlf.fit_many(swept, by="noise")
    for noise, fit in mlf.fit_many(swept, by="noise", reference=True).items():
        assert_allclose(fit.linear, mlf.fit(runs[noise][0], reference=runs[noise][1]).linear)


def test_a_reference_that_is_read_otherwise_than_its_gate_is_not_taken_in_silence():
    idle = oracle.simulate(Choi(Operator(np.eye(2)).tensor(RXGate(0.3))).data, inputs=2)
    for options in ({"qubits": [1, 0]}, {"label_order": "q0-left", "bit_order": "q0-left"}):
        gate = mlf.load(idle, **options)
        with pytest.warns(mlf.TomographyWarning, match="its reference is read without"):
            mlf.fit(gate, reference=idle)
        assert mlf.fit(gate, reference=mlf.load(idle, **options)).fidelity("II") == pytest.approx(1)
    with pytest.raises(ValueError, match="the same qubits="):
        mlf.fit(mlf.load(idle, [0]), reference=mlf.load(idle, [1]))


def test_a_given_reference_is_split_by_the_sweeps_column():
    turns = {k: oracle.simulate(Choi(Operator(RXGate(k / 5))).data, inputs=1) for k in (1, 2)}
    table = [
        {"k": k, "prepare": p, "measure": m, "counts": n}
        for k in turns
        for (p, m), n in turns[k].items()
    ]
    fits = mlf.fit_many(table, by="k", reference=table)
    assert [fit.fidelity("I") for fit in fits.values()] == pytest.approx([1, 1])
