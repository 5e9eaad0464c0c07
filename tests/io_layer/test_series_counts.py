"""A pandas Series as a setting's counts goes by its index."""

import numpy as np
import pandas as pd
import pytest

import qiskit_mlfast as mlf

COUNTS = {"00": 1, "01": 2, "11": 5}
SHOTS = ["00", "01", "01", *["11"] * 5]
BITS = pd.DataFrame([list(map(int, shot)) for shot in SHOTS], columns=["q1", "q0"])
SETTINGS = [a + b for a in "XYZ" for b in "XYZ"]
FORMS = [
    pd.Series({"11": 5, "00": 1, "01": 2}),
    pd.Series({3: 5, 0: 1, 2: 0, 1: 2}),
    pd.Series({"0x3": 5, "0x0": 1, "0x1": 2}),
    pd.Series({"11": 5, "10": np.nan, "00": 1, "01": 2}),
    pd.Series({"11": 5, "10": pd.NA, "00": 1, "01": 2}, dtype="Int64"),
    pd.Series([1, 2, 0, 5]),
    pd.Series([1, 2, 0, 5])[::-1],
    pd.Series(SHOTS).value_counts(),
    pd.Series([int(shot, 2) for shot in SHOTS]).value_counts(),
    pd.Series([*(int(shot, 2) for shot in SHOTS), None]).value_counts(),
    BITS.value_counts(),
    (1 - 2 * BITS).value_counts(),
]


@pytest.mark.parametrize("series", FORMS)
def test_every_entrance_reads_the_index(series):
    expected = mlf.load({"ZZ": COUNTS}).to_dict()
    assert mlf.load({"ZZ": series}).to_dict() == expected
    assert mlf.load([{"measure": "ZZ", "counts": series}]).to_dict() == expected
    if series.index.nlevels == 1:
        assert mlf.load([{"m_idx": [0, 0], "counts": series}]).to_dict() == expected
    totals = mlf.Accumulator(2)
    totals.add(SETTINGS[0], series)
    totals.add(SETTINGS[1:], [series] * 8)
    assert np.allclose(totals.fit().linear, mlf.fit(dict.fromkeys(SETTINGS, COUNTS)).linear)
    fits = mlf.fit_many(dict.fromkeys(SETTINGS, series), groups=[(0,)])
    assert fits[0,].expectation("Z").n == pytest.approx(-0.75)


def test_numbered_columns_go_by_their_labels():
    totals = mlf.Accumulator(1)
    totals.add(list("XYZ"), pd.DataFrame({1: [50, 50, 10], 0: [50, 50, 90]}))
    assert totals.fit().expectation("Z").n == pytest.approx(0.8)
    assert totals.fit().unbiased_fidelity(pd.Series({1: 0, 0: 1})).n == pytest.approx(0.9)


def test_what_is_unclear_is_refused():
    with pytest.raises(ValueError, match="single shots"):
        mlf.load({"ZZZZ": pd.Series([3, 1, 7, 7, 2])})
    with pytest.raises(ValueError, match="'0' twice"):
        mlf.load({"Z": pd.Series([3, 1, 7], list("010"))})
    from_the_left = {"ZZ": BITS[["q0", "q1"]].value_counts()}
    with pytest.raises(ValueError, match="bit_order"):
        mlf.load(from_the_left)
    assert (
        mlf.load(from_the_left, bit_order="q0-left").to_dict() == mlf.load({"ZZ": COUNTS}).to_dict()
    )


def test_a_calibration_goes_by_the_index():
    counts = {"0": {"1": 20, "0": 980}, "1": {"1": 950, "0": 50}}
    series = {state: pd.Series(outcomes) for state, outcomes in counts.items()}
    assert mlf.Readout.from_counts(series) == mlf.Readout.from_counts(counts)
