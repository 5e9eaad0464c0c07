"""`by=` keeps a herald's lost shots as `select=` does, and leaves a sweep alone."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import qiskit_mlfast as mlf
from tests import oracle

PATH = Path(__file__).parents[1] / "samples" / "inputs" / "filter.csv"
TABLE = pd.read_csv(PATH, dtype={"prepare": str})
LOSSY = {"trace_preserving": False}
# The rows in which the herald failed have no meaningful outcomes.
ALLOW_JUNK = pytest.mark.filterwarnings(r"ignore:\(?(\d+, )?0\)?:")


def as_records(table, name):
    return [
        {
            "prepare": p,
            "measure": m,
            name: h,
            "counts": dict(zip(map(str, rows.outcome), rows["count"], strict=True)),
        }
        for (p, m, h), rows in table.groupby(["prepare", "measure", name])
    ]


def as_probabilities(table, name):
    return table.assign(probability=table["count"] / 2000, shots=2000).drop(columns="count")


def in_rounds(table, name):
    return pd.concat([table.assign(round=0), table.assign(round=1, count=2 * table["count"])])


def assert_same_fit(found, expected):
    assert_allclose(found.state.data, expected.state.data, atol=1e-9)
    assert_allclose(found.stderr, expected.stderr, atol=1e-9)
    pd.testing.assert_frame_equal(found.report("id"), expected.report("id"))


@ALLOW_JUNK
def test_the_filter_keeps_its_loss():
    fit = mlf.fit_many(PATH, by="herald", **LOSSY)[1]
    assert_allclose(fit.state.data.diagonal(), [1.105, 0, 0, 0.895], atol=2e-3)
    assert "post-selected on each value of herald" in str(fit)
    with pytest.warns(mlf.TomographyWarning, match="the process is lossy"):
        mlf.fit_many(PATH, by="herald")


@ALLOW_JUNK
@pytest.mark.parametrize("name", ["herald", "ancilla"])
@pytest.mark.parametrize(
    "form", [lambda table, name: table, as_records, as_probabilities, in_rounds]
)
def test_each_form_gives_what_select_gives(form, name):
    source = form(TABLE.rename(columns={"herald": name}), name)
    assert_same_fit(
        mlf.fit_many(source, by=name, **LOSSY)[1], mlf.fit(source, select={name: 1}, **LOSSY)
    )


@ALLOW_JUNK
def test_a_named_herald_may_have_unequal_shots():
    table = TABLE.assign(count=TABLE["count"] * np.where(TABLE.prepare == "1", 3, 1))
    assert_same_fit(
        mlf.fit_many(table, by="herald", **LOSSY)[1], mlf.fit(table, select={"herald": 1}, **LOSSY)
    )


@ALLOW_JUNK
@pytest.mark.parametrize("name", ["herald", "ancilla"])
def test_a_herald_within_a_sweep_loses_only_the_shots_of_its_own_run(name):
    table = TABLE.rename(columns={"herald": name})
    parts = {t: table.assign(count=t * table["count"]) for t in (1, 2)}
    sweep = pd.concat(part.assign(delay=t) for t, part in parts.items())
    fits = mlf.fit_many(sweep, by=["delay", name], **LOSSY)
    for t, part in parts.items():
        assert_same_fit(fits[t, 1], mlf.fit(part, select={name: 1}, **LOSSY))


@ALLOW_JUNK
def test_two_columns_may_herald_together():
    halves = [TABLE.assign(b=b, count=TABLE["count"] // 2) for b in (0, 1)]
    table = pd.concat(halves).rename(columns={"herald": "a"})
    table["b"] *= table.a
    fit = mlf.fit_many(table, by=["a", "b"], **LOSSY)[1, 1]
    assert_same_fit(fit, mlf.fit(table, select={"a": 1, "b": 1}, **LOSSY))


@pytest.mark.parametrize("shots", ["equal", "by key", "by input", "poisson"])
def test_a_sweep_loses_nothing(shots):
    rng, table = np.random.default_rng(0), oracle.probabilities(oracle.noisy_gate(1)[1], 1)
    parts = {t: {} for t in range(3)}
    for t, counts in parts.items():
        for setting, row in table.items():
            number = {
                "equal": 1000,
                "by key": 500 * (t + 1),
                "by input": 1000 + 1000 * (t == 1 and setting[0] == "0"),
                "poisson": rng.poisson(1000),
            }[shots]
            counts |= oracle.sample({setting: row}, number, rng.integers(10**6))
    records = [
        {"prepare": p, "measure": m, "counts": row, "delay": t}
        for t, counts in parts.items()
        for (p, m), row in counts.items()
    ]
    for t, fit in mlf.fit_many(records, by="delay", **LOSSY).items():
        assert_same_fit(fit, mlf.fit(parts[t], **LOSSY))


def test_days_that_divide_the_settings_are_no_herald():
    counts = oracle.simulate(oracle.noisy_state(2)[1])
    records = [{"measure": m, "counts": row, "day": int(m[0] == "Z")} for m, row in counts.items()]
    with pytest.warns(mlf.TomographyWarning, match="incomplete"):
        fits = mlf.fit_many(records, by="day")
    assert "post-selected" not in str(fits[0])


@pytest.mark.parametrize("count", ["many", float("inf"), -5])
def test_bad_counts_keep_their_refusal(count):
    records = as_records(TABLE.rename(columns={"herald": "t"}), "t")
    records[0]["counts"] = {"0": count}
    with pytest.raises(ValueError, match="setting"):
        mlf.fit_many(records, by="t")
