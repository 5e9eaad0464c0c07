"""Mappings and lists, in memory."""

import tracemalloc

import numpy as np
import pytest
from numpy.testing import assert_allclose
from qiskit.result import marginal_distribution

import qiskit_mlfast as mlf
from tests.cases import COUNTS, PROCESS, QUBIT


def rekeyed(change, counts=COUNTS):
    return {label: {change(key): n for key, n in row.items()} for label, row in counts.items()}


@pytest.mark.parametrize(
    "change",
    [
        lambda key: int(key, 2),
        lambda key: np.int64(int(key, 2)),
        lambda key: hex(int(key, 2)),
        lambda key: f"0b{key}",
        lambda key: str(int(key, 2)),
        lambda key: f"{key[0]} {key[1:]}",
        lambda key: key if key[0] == "0" else f"{key[:2]} {key[2]}",
    ],
)
def test_every_spelling_of_outcomes(change):
    assert mlf.load(rekeyed(change)).to_dict() == COUNTS


def test_orders_are_independent():
    flipped = {label[::-1].lower(): row for label, row in COUNTS.items()}
    assert mlf.load(flipped, label_order="q0-left").to_dict() == COUNTS
    assert mlf.load(rekeyed(lambda key: key[::-1]), bit_order="q0-left").to_dict() == COUNTS
    both = {(p[::-1], m[::-1]): row for (p, m), row in rekeyed(lambda k: k[::-1], PROCESS).items()}
    assert mlf.load(both, label_order="q0-left", bit_order="q0-left").to_dict() == PROCESS


def test_records_may_be_shuffled_and_repeated():
    records = [
        {"measure": label, "counts": {key: n}}
        for label, row in COUNTS.items()
        for key, n in row.items()
    ]
    np.random.default_rng(0).shuffle(records)
    assert mlf.load(records).to_dict() == mlf.load({"records": records}).to_dict() == COUNTS
    assert mlf.load([COUNTS, mlf.load(COUNTS)]).shots == 2 * mlf.load(COUNTS).shots


@pytest.mark.parametrize("qubits", [[1], [2, 0], [1, 2, 0]])
def test_qubits_are_kept_as_marginal_distribution_keeps_them(qubits):
    records = [
        {
            "measure": "".join(label[-1 - q] for q in reversed(qubits)),
            "counts": marginal_distribution(row, qubits),
        }
        for label, row in COUNTS.items()
    ]
    expected = mlf.load(records).to_dict()
    assert (
        mlf.load(COUNTS, qubits).to_dict()
        == mlf.load(mlf.load(COUNTS), qubits).to_dict()
        == expected
    )


def test_forty_qubits_are_refused_at_once_but_can_be_reduced():
    wide = {
        "Z" * 39 + label: {"1" * 39 + key: n for key, n in row.items()}
        for label, row in QUBIT.items()
    }
    tracemalloc.start()
    with pytest.raises(
        ValueError, match=r"40 qubits would need 2\^86 bytes of memory.*limit is 16.*qubits="
    ):
        mlf.fit(wide)
    assert tracemalloc.get_traced_memory()[1] < 10**6
    tracemalloc.stop()
    assert mlf.load(wide, qubits=[0]).to_dict() == QUBIT


def test_probabilities_and_rates_fit_as_they_are():
    for scale in (0.1, 1.37):
        scaled = {label: {key: n * scale for key, n in row.items()} for label, row in QUBIT.items()}
        assert mlf.load(scaled).shots is None
        assert mlf.load(scaled, shots=20).shots == 60
        assert_allclose(mlf.fit(scaled).linear, mlf.fit(QUBIT).linear)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"Y": {}}, "setting Y has zero shots"),
        ({"Y": {"0": 0}}, "setting Y has zero shots"),
        ({"Y": {"0": -1, "1": 5}}, "setting Y: outcome '0' has the count -1"),
        ({"Y": {"0": np.nan}}, "setting Y: outcome '0' has the count nan"),
        ({"Y": {"0": np.inf}}, "setting Y: outcome '0' has the count inf"),
        ({"Y": {"0": 10**400}}, "setting Y: outcome '0' has the count"),
        ({"Y": {"0": 1e300}}, "setting Y has more than 1e18 shots"),
        ({"Y": {"0": "5"}}, "setting Y: outcome '0' has the count '5'"),
        ({"Y": {"0": None}}, "setting Y: outcome '0' has the count None"),
        ({"Y": {"0": 1j}}, "setting Y: outcome '0' has the count 1j"),
        ({"Y": {"00": 1}}, "setting Y: outcome '00' has a width of 2"),
        ({"Y": {"0,1": 1}}, "setting Y: outcome '0,1'"),
        ({"Y": {"": 1}}, "setting Y: outcome ''"),
        ({"Y": {"2": 1}}, "setting Y: outcome '2'"),
        ({"Y": {2: 1}}, "setting Y: outcome 2"),
        ({"Y": {-1: 1}}, "setting Y: outcome -1"),
        ({"Y": 5}, "setting Y: counts must map"),
        ({"Y": [1, 2, 3]}, "setting Y: counts must map"),
        ({"Y": [1, -2]}, "setting Y: counts must be finite and not negative"),
        ({"I": {"0": 1}}, "unknown measure label 'I'"),
        ({"XX": {"00": 1}}, "mixed widths: the measure label 'XX'"),
        ({("0", "X"): {"0": 1}}, "mixed widths: the prepare label '0'"),
        ({("q", "X"): {"0": 1}}, "unknown prepare label 'q'"),
        ({(0, "X"): {"0": 1}}, "prepare label 0 must be a string"),
        ({3: {"0": 1}}, "the setting 3 must be a label"),
    ],
)
def test_bad_settings_are_named(change, message):
    with pytest.raises(ValueError, match=message):
        mlf.fit({**QUBIT, **change})


@pytest.mark.parametrize(
    ("source", "options", "message"),
    [
        ({}, {}, "no settings"),
        (None, {}, "cannot read tomography counts from a NoneType"),
        ({"XX": {"00": 1, "1": 1}}, {}, "outcome '1' has a width of 1"),
        ({"XX": {"0": 1, "110": 1}}, {}, "has a width of"),
        ([{"measure": "X"}], {}, "record 1 needs"),
        ([{"counts": {"0": 1}}], {}, "m_idx"),
        ([{"m_idx": [3], "counts": {"0": 1}}], {}, r"m_idx \[3\] is outside"),
        ([{"m_idx": 3, "counts": {"0": 1}}], {}, "lists of integers"),
        ([QUBIT, None], {}, "item 1 of the list is None"),
        (QUBIT, {"qubits": [1]}, "qubits must list"),
        (COUNTS, {"qubits": [1, 1]}, "qubits must list"),
        (QUBIT, {"shots": 0}, "shots must be"),
        (QUBIT, {"shots": 1000}, "sum to 10, but shots is 1000"),
        (QUBIT, {"bit_order": "little"}, "bit_order must be"),
        (QUBIT, {"child": 0}, "composite"),
    ],
)
def test_bad_sources_and_options_are_named(source, options, message):
    with pytest.raises(ValueError, match=message):
        mlf.load(source, **options)
