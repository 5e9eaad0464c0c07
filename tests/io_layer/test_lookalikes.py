"""Tables whose columns look harmless, or look like another kind of table."""

import io
from itertools import product
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import qiskit_mlfast as mlf

PORTS = "basis,N0,N1 / X,800,200 / Y,500,500 / Z,900,100"
PROJECTORS = "projector,counts / H,900 / V,100 / D,800 / R,500"


def load(text, **options):
    with TemporaryDirectory() as folder:
        (path := Path(folder, "table.csv")).write_text(text.replace(" / ", "\n"))
        return mlf.load(path, **options)


def beside(table, headings, cells):
    header, *rows = table.split(" / ")
    cells = [cells] * len(rows) if isinstance(cells, str) else cells
    return " / ".join(map(",".join, zip([header, *rows], [headings, *cells], strict=True)))


def z_value(text, **options):
    found = mlf.fit(load(text, **options), "linear").expectation("Z")
    return pytest.approx((found.n, found.s), rel=1e-6)


@pytest.mark.parametrize(
    ("table", "named"),
    [
        (beside(PORTS, "eta0,eta1", "0.8,0.9"), "'efficiency': 'eta0'"),
        (beside(PORTS, "t0,t1", "1,2"), "'time': 't0'"),
        (beside(PORTS, "dark counts 0,dark counts 1", "9,9"), "'accidentals'"),
        (beside(PROJECTORS, "stderr", "100"), "'stderr'"),
        (beside(PROJECTORS, "acquired for", ["1 s", "2 s", "1 s", "2 s"]), "role: 'acquired for'"),
        (beside(PROJECTORS, "took", ["00:00:01", "00:00:02"] * 2), "'took'"),
        (
            "time (us),basis,0,1 / " + " / ".join(f"{t},{b},7,3" for t in "12" for b in "XYZ"),
            "sweep",
        ),
        (
            "t,projector,counts / " + " / ".join(f"{t},{b},70" for t in "12" for b in "HVDR"),
            "sweep",
        ),
        ("projector,count_0,count_1 / H,900,910 / V,100,95 / D,800,790 / R,500,520", "runs"),
        (
            "basis,outcome,counts" + " / X,0,2 / Y,1,3 / Z,1,25 / Z,1,22 / Z,0,1" * 99,
            "single shots",
        ),
    ],
)
def test_what_would_change_the_result_is_named(table, named):
    with pytest.warns(mlf.TomographyWarning, match=named):
        load(table)


@pytest.mark.parametrize(
    "table",
    [
        beside(PORTS, "eta0,eta1,pump (mW)", "0.8,0.8,12"),
        beside(PORTS, "stderr", ["0.01265", "0.01581", "0.00949"]),
        "basis,N1,shots / X,200,1000 / Y,500,1000 / Z,100,1000",
        "basis,0,1,All / X,800,200,1000 / Y,500,500,1000 / Z,900,100,1000 / All,2200,800,3000",
    ],
)
def test_other_ways_to_write_the_same_outcomes(table):
    assert z_value(table).expected == z_value(PORTS)


@pytest.mark.parametrize(
    "table",
    [
        "projector,rate (mHz),time (s) / H,9e5,1 / V,1e5,1 / D,8e5,1 / R,5e5,1",
        "projector,rate (kHz),acq time (ms) / H,900,1 / V,100,1 / D,800,1 / R,500,1",
    ],
)
def test_other_ways_to_write_the_same_projectors(table):
    assert z_value(table).expected == z_value(PROJECTORS)


def test_an_error_in_percent_is_a_share_of_its_rate():
    rates = PROJECTORS.replace("counts", "rate (Hz)")
    absolute = beside(rates, "error", ["45", "5", "40", "25"])
    assert z_value(beside(rates, "error (%)", "5")).expected == z_value(absolute)
    with pytest.raises(ValueError, match="share of each value or of 1"):
        load("pauli,value,error (%) / X,0.6,2 / Y,0,2 / Z,0.8,2")


def test_the_advice_for_unknown_headings_names_no_detail_as_a_count():
    with pytest.raises(ValueError, match=r"'count': 'bright'\}$"):
        load("basis,bright,repetitions / X,2,10 / Y,5,10 / Z,1,10")


def test_a_square_of_coincidences_and_a_column_for_each_bit():
    counts = np.random.default_rng(0).integers(400, 600, (4, 4))
    square = pd.DataFrame(counts, list("HVDR"), list("HVDR"))
    labels = list(map("".join, product("HVDR", repeat=2)))
    plain = mlf.fit(pd.DataFrame({"projector": labels, "counts": counts.ravel()}))
    assert_allclose(mlf.fit(load(square.to_csv())).linear, plain.linear)
    rows = [
        (*bases, *bits, 100 + 7 * k % 31)
        for k, (bases, bits) in enumerate(
            product(product("XYZ", repeat=2), product([False, True], repeat=2))
        )
    ]
    frame = pd.DataFrame(rows, columns=["basis_q1", "basis_q2", "q1", "q2", "counts"])
    joined = [{"basis": a + b, "outcome": f"{c:d}{d:d}", "counts": n} for a, b, c, d, n in rows]
    swapped = frame[["basis_q1", "basis_q2", "q2", "q1", "counts"]]
    assert_allclose(mlf.fit(swapped).linear, mlf.fit(pd.DataFrame(joined)).linear)


def test_the_lines_of_an_open_file_are_not_taken_for_paths():
    assert mlf.load(io.StringIO(PORTS.replace(" / ", "\n"))).shots == 3000


def test_the_rates_of_ports_become_counts_by_their_times():
    rates = "basis,T (Hz),R (kHz),time (s) / X,400,0.1,2 / Y,250,0.25,2 / Z,450,0.05,2"
    assert z_value(rates, columns={"rate": ["T (Hz)", "R (kHz)"]}).expected == z_value(PORTS)
