"""A guess about a table is checked against its numbers, or is said."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from openpyxl import Workbook

import qiskit_mlfast as mlf
from qiskit_mlfast._reporting import gathering_warnings
from tests import oracle

INPUTS = Path(__file__).parents[1] / "samples" / "inputs"
BLOCH = (0.6, 0.3, -0.5)
SIGMAS = np.array([[[0, 1], [1, 0]], [[0, -1j], [1j, 0]], [[1, 0], [0, -1]]])
WIDE = "basis,0,1\nX,800,200\nY,650,350\nZ,250,750\n"
PROJECTORS = "projector,counts\nH,250\nV,750\nD,800\nR,650\n"
PAULIS = "pauli,value\nX,0.6\nY,0.3\nZ,-0.5\n"
LONG = "basis,outcome,counts\nX,0,800\nX,1,200\nY,0,650\nY,1,350\nZ,0,250\nZ,1,750\n"
RUNS = [["X,811,189", "Y,633,367", "Z,262,738"], ["X,789,211", "Y,667,333", "Z,238,762"]]


def bloch(source, **options):
    state = mlf.fit(source, "linear", **options).linear
    return pytest.approx([np.trace(state @ sigma).real for sigma in SIGMAS])


def warns(pattern):
    return pytest.warns(mlf.TomographyWarning, match=pattern)


def lines(*rows):
    return "\n".join(rows) + "\n"


def with_column(text, heading, cell):
    header, *rows = text.splitlines()
    return lines(f"{header},{heading}", *(f"{row},{cell}" for row in rows))


@pytest.mark.parametrize(
    "name",
    [
        "percent_cells.xlsx",
        "shots_as_values.csv",
        "notes.csv",
        "eigenvalues.csv",
        "named_bases.csv",
    ],
)
def test_a_sample_gives_its_bloch_vector(name):
    assert bloch(INPUTS / name) == BLOCH


@pytest.mark.parametrize(("name", "shots"), [("sum_rows.csv", 6000), ("counts_as_shots.csv", 9000)])
def test_samples_of_several_runs_count_each_shot_once(name, shots):
    with warns("ignored the columns 'run'"):
        data = mlf.load(INPUTS / name)
    assert data.shots == shots and bloch(data) == BLOCH


@pytest.mark.parametrize(
    "extra",
    [
        ["sum,X,1600,400", "sum,Y,1300,700", "sum,Z,500,1500"],
        ["Mean,X,800,200", "Mean,Y,650,350", "Mean,Z,250,750", "std,X,15.6,15.6"],
        [",,3400,2600"],
        ["Suma,,3400,2600"],
        [",\u5408\u8ba1,3400,2600", "", "Checked by AB"],
        [",average,566.7,433.3"],
    ],
)
def test_sums_and_means_that_are_beyond_doubt_are_left_out(read, extra):
    rows = (f"{k},{row}" for k, run in enumerate(RUNS, 1) for row in run)
    data = read(lines("trial,basis,0,1", *rows, *extra))
    assert data.shots == 6000 and bloch(data) == BLOCH
    assert "sums or means on line 8" in data.describe()


@pytest.mark.parametrize("first", [False, True])
@pytest.mark.parametrize(
    ("kind", "extra"),
    [("sum", ["X,1600,400", "Y,1300,700", "Z,500,1500"]), ("mean", WIDE.split()[1:])],
)
def test_unnamed_sums_and_means_are_found_by_their_numbers(read, kind, extra, first):
    rows = [*extra * first, *RUNS[0], *RUNS[1], *extra * (not first)]
    long = [f"{r[0]},{bit},{n}" for r in rows for bit, n in enumerate(r.split(",")[1:])]
    ports = dict(zip("XYZ", ["DA", "RL", "HV"], strict=True))
    counted = [f"{ports[r[0]][int(r[2])]}{r[3:]}" for r in long]
    for table in (["basis,0,1", *rows], ["basis,outcome,count", *long], ["projector,cc", *counted]):
        with warns(f"holds the {kind}s of other rows"):
            data = read(lines(*table))
        assert data.shots == 6000 and bloch(data) == BLOCH


def test_totals_of_each_setting_and_means_of_expectation_values(read):
    for word in ("", "Summa"):
        text = LONG.replace("Y,0", f"X,{word},1000\nY,0") + f"Z,{word},1000\n"
        assert read(text).shots == 3000
    assert read(PROJECTORS + ",2450\n").shots == 2450
    text = "trial,pauli,value,stderr\n1,Z,0.51,0.02\n2,Z,0.49,0.02\nmean,Z,0.5,0.014\n"
    assert "sums or means on line 4" in read(text).describe()


def test_a_sum_that_is_none_is_named(read):
    with warns("line 4 is named like a sum"):
        read("trial,basis,0,1\n1,X,80,20\n2,X,82,18\nsum,X,160,40\n")


@pytest.mark.parametrize("shots", [20, 1000])
def test_sound_repeats_are_not_taken_for_sums_or_means(read, shots):
    rng = np.random.default_rng(0)
    for _ in range(100):
        zeros = rng.binomial(shots, [0.8, 0.65, 0.25] * 3)
        rows = (f"{axis},{n},{shots - n}" for axis, n in zip("XYZ" * 3, zeros, strict=True))
        assert read(lines("basis,0,1", *rows)).shots == 9 * shots


@pytest.mark.parametrize("table", [WIDE, PROJECTORS, PAULIS, LONG])
@pytest.mark.parametrize(
    "note",
    [
        "Note: fridge at 12 mK, pump at 3.5 mW, 2, 3",
        "Operator,AB",
        "Temperature:,12",
        "\n2024-05-01\n-----\nT = 12 mK; B = 0",
        ",,,taken after lunch",
    ],
)
def test_notes_under_a_table_are_left_out(read, table, note):
    data = read(table + note)
    assert bloch(data) == BLOCH and "The notes on line" in data.describe()


@pytest.mark.parametrize(
    "row", ["Z,250", "Z", "Z;250;750", "Z 250 750", ",250,751", "Z,n/a,n/a", "Zed,250,751", "Q,25"]
)
@pytest.mark.parametrize("after", ["", "\nOperator: AB\n"])
def test_a_damaged_last_row_is_no_note(read, row, after):
    with pytest.raises(ValueError, match=r"line 5|ZED"):
        read(f"{WIDE}{row}\n{after}")


def test_a_note_that_may_be_data_is_named_and_one_between_rows_is_refused(read):
    with warns("line 7 has numbers but no known label"):
        assert read(PROJECTORS + "\nTemperature,12\n").shots == 2450
    with pytest.raises(ValueError, match=r"line 3 has 1 cells.*a note between rows"):
        read(WIDE.replace("Y,", "realigned here\nY,"))
    with pytest.raises(ValueError, match="line 3 has 1 cells"):
        read("sample,basis,0,1\nwafer1,X,5,5\nwaf")


def test_a_constant_column_is_named_if_it_may_matter(read):
    with warns("ignored the columns 'randoms', whose one number"):
        mlf.load(INPUTS / "constant_background.csv")
    assert bloch(INPUTS / "constant_background.csv", columns={"accidentals": "randoms"}) == BLOCH
    for table, heading in [(PAULIS, "+/-"), (PAULIS, "N"), (WIDE, "offset"), (PROJECTORS, "B0")]:
        with warns("whose one number"):
            read(with_column(table, heading, 20))
        read(with_column(table, heading, 0))
        read(with_column(table, heading, 20), columns={"ignore": heading})


@pytest.mark.parametrize("table", [WIDE, PROJECTORS, PAULIS])
@pytest.mark.parametrize(
    "heading", ["temperature", "T (mK)", "delay_ns", "Run number", "wavelength", "pump power"]
)
def test_constant_circumstances_pass_in_silence(read, table, heading):
    assert bloch(read(with_column(table, heading, 12))) == BLOCH


def workbook(path, text, change):
    book = Workbook()
    for row in text.splitlines():
        book.active.append(
            [float(c) if c[-1:].isdigit() and c[0] != "P" else c for c in row.split(",")]
        )
    change(book.active)
    book.save(path / "table.xlsx")
    return path / "table.xlsx"


def test_what_a_workbook_hides_is_named(tmp_path):
    with warns("the row 5 is hidden"):
        mlf.load(INPUTS / "hidden_row.xlsx")

    def hide_column(letter):
        return lambda sheet: sheet.column_dimensions.group(letter, hidden=True)

    with warns("the column 'dark' is hidden"):
        mlf.load(workbook(tmp_path, with_column(PROJECTORS, "dark", 5), hide_column("C")))
    mlf.load(workbook(tmp_path, with_column(PROJECTORS, "remark", "fine"), hide_column("C")))
    mlf.load(workbook(tmp_path, "Title\n" + WIDE, lambda s: s.row_dimensions.group(1, hidden=True)))
    with warns("the row 2, 3 is hidden"):
        text = "outcome,X,Y,Z\n0,800,650,250\n1,200,350,750"
        mlf.load(workbook(tmp_path, text, lambda s: s.row_dimensions.group(2, 3, hidden=True)))

    def hide_sheet(sheet):
        sheet.parent.active = sheet.parent.create_sheet("plots")
        sheet.sheet_state = "hidden"

    with warns("the sheet 'Sheet' is hidden"):
        mlf.load(path := workbook(tmp_path, WIDE, hide_sheet))
    assert bloch(path, sheet="Sheet") == BLOCH


def formatted(style, letters):
    def change(sheet):
        for letter in letters:
            for cell in sheet[letter]:
                cell.number_format = style

    return change


@pytest.mark.parametrize(
    ("text", "style", "letters"),
    [
        ("basis,P1\nX,0.2\nY,0.35\nZ,0.75", "0%", "B"),
        ("basis,0,1\nX,0.8,0.2\nY,0.65,0.35\nZ,0.25,0.75", "0.0%", "BC"),
        ("basis,P1\n,%\nX,0.2\nY,0.35\nZ,0.75", "0.00%", "B"),
        ("basis,P1 (%)\nX,20\nY,35\nZ,75", '0"%"', "B"),
        ("basis,P1 (%)\nX,20\nY,35\nZ,75", "0\\%", "B"),
        (PAULIS.replace("value", "value [%]"), "0%;-0%", "B"),
    ],
)
def test_cells_formatted_as_percentages(tmp_path, text, style, letters):
    assert bloch(workbook(tmp_path, text, formatted(style, letters))) == BLOCH


@pytest.mark.parametrize("heading", ["error", "error (%)"])
def test_an_error_formatted_as_a_percentage_is_a_share_of_its_rate(tmp_path, read, heading):
    rates = PROJECTORS.replace("counts", "rate")
    path = workbook(tmp_path, with_column(rates, heading, 0.03), formatted("0%", "C"))
    found, typed = (
        mlf.fit(source, "linear").unbiased_fidelity("0").s
        for source in (path, read(with_column(rates, "error", "3%")))
    )
    assert found == pytest.approx(typed)


def test_a_column_shots_is_a_count_only_if_it_is_no_total_and_no_running_number(read):
    assert bloch(read(LONG.replace("counts", "shots"))) == BLOCH
    shots = [f"{axis},{bit}" for axis in "XYZ" for bit in "0010"]
    for cells in ([4] * 12, range(12), [1, 2, 3, 4] * 3):
        rows = (f"{shot},{cell}" for shot, cell in zip(shots, cells, strict=True))
        with gathering_warnings():
            assert read(lines("basis,outcome,shots", *rows)).shots == 12
    text = (INPUTS / "counts_as_shots.csv").read_text().replace("shots", "hits")
    with pytest.raises(ValueError, match=r"listed equally often.*'count': 'hits'"):
        read(text)


def test_values_that_are_all_0_or_1(read):
    assert bloch(read("pauli,value\nX,0\nY,0\nZ,1\n")) == (0, 0, 1)
    assert read("basis,value\n" + "ZZ,00\nZZ,11\n" * 5).to_dict() == {"ZZ": {"00": 5, "11": 5}}
    for text in ("pauli,value\nZ,0\nZ,1\n", "pauli,mean\n" + "ZZ,0\nZZ,1\n" * 9):
        with pytest.raises(ValueError, match="single shots or expectation values"):
            read(text)
    text = (INPUTS / "shots_as_values.csv").read_text()
    with pytest.raises(ValueError, match="single shots or expectation values"):
        read(text.replace("value", "expectation"))
    assert bloch(read(text, columns={"outcome": "value"})) == BLOCH


@pytest.mark.parametrize(
    "text",
    [
        "basis,outcome,counts\nZ,H,250\nZ,V,750\nX,D,800\nX,A,200\nY,R,650\nY,L,350",
        "basis,result,counts\nV/H,h,250\nV/H,v,750\nD/A,d,800\nD/A,a,200\nL/R,r,650\nL/R,l,350",
        "basis,0,1\nVH,750,250\nDA,800,200\nRL,650,350",
        "basis,outcome,count\nHV,+1,250\nHV,-1,750\nDA,+1,800\nDA,-1,200\nRL,+1,650\nRL,-1,350",
    ],
)
def test_bases_named_by_their_polarisations(read, text):
    assert bloch(read(text)) == BLOCH
    assert bloch(read(text, labels={"R": [1, -1j]})) == (0.6, -0.3, -0.5)


def square():
    frame = pd.read_csv(INPUTS / "square_with_totals.csv", index_col=0).drop(columns="Total")
    return frame, {a + b: frame.loc[a, b] for a in frame.index for b in frame.columns}


def test_named_bases_of_two_photons(read):
    counts, basis = square()[1], {p: pair for pair in ("HV", "DA", "RL") for p in pair}
    rows = [f"{basis[a]},{basis[b]},{a}{b},{n}" for (a, b), n in counts.items()]
    found = mlf.fit(read(lines("basis A,basis B,outcome,counts", *rows)), "linear").linear
    assert_allclose(found, mlf.fit(counts, "linear").linear, atol=1e-3)
    with pytest.raises(ValueError, match="line 2: the outcome 'D' is none of the basis 'HV'"):
        read("basis,outcome,counts\nHV,D,5\nHV,V,5\n")


@pytest.mark.parametrize("name", ["Total", "Suma", ""])
def test_a_square_with_totals(read, name):
    frame, counts = square()
    assert mlf.load(INPUTS / "square_with_totals.csv").to_dict() == counts
    frame[name] = frame.sum(axis=1)
    frame.loc[name] = frame.sum()
    assert read(f"Run 4\n{frame.to_csv()}\nNote: 10 s each, 2 mW\n").to_dict() == counts


def test_numbered_headings_ask_for_the_order_of_the_outcomes(read):
    with pytest.raises(ValueError, match=r"'basis q0', 'basis q1'.*bit_order='q0-left'"):
        mlf.load(INPUTS / "qubit_headings.csv")
    assert (
        mlf.fit(INPUTS / "qubit_headings.csv", bit_order="q0-left").goodness_of_fit().pvalue > 0.5
    )
    bell = "basis q0,basis q1,00,01,10,11\nZ,Z,50,0,0,50\nX,Z,25,25,25,25\n"
    with warns("the outcomes do not.*bit_order='q0-left'"):
        read(bell)
    assert "ZX" in read(bell, columns={"measure": ["basis q1", "basis q0"]}).to_dict()
    assert "XZ" in read(bell.replace("q0,basis q1", "q1,basis q0")).to_dict()
    with warns("the prepare labels do not.*label_order='q0-left'"):
        read("prepare,q0,q1,counts\nHV,H,V,5\n")


@pytest.mark.parametrize("headings", ["q0,q1", "outcome q0,outcome q1", "m0,m1"])
@pytest.mark.parametrize("label", ["basis", "setting"])
def test_an_outcome_column_for_each_qubit(read, label, headings):
    with pytest.raises(ValueError, match=r"'q0', 'q1'.*label_order='q0-left'"):
        mlf.load(INPUTS / "bit_columns.csv")
    text = (INPUTS / "bit_columns.csv").read_text().replace("basis,q0,q1", f"{label},{headings}")
    expected = mlf.fit(square()[1], "linear").linear
    header, *rows = text.splitlines()
    turned = read(lines(header, *(row[1::-1] + row[2:] for row in rows)))
    for data in (turned, read(text, label_order="q0-left")):
        assert_allclose(mlf.fit(data, "linear").linear, expected, atol=1e-3)


def test_three_qubits_in_any_order_of_columns(read):
    counts = oracle.simulate(oracle.noisy_state(3)[1], 2000)
    header = "basis q1,basis q0,basis q2,outcome,count"
    rows = [(f"{m[1]},{m[2]},{m[0]}", o, n) for m in counts for o, n in counts[m].items()]
    assert read(lines(header, *(f"{m},{o},{n}" for m, o, n in rows))).to_dict() == counts
    with pytest.raises(ValueError, match="the counts show"):
        read(lines(header, *(f"{m},{o[1]}{o[2]}{o[0]},{n}" for m, o, n in rows)))


def test_a_fraction_as_text_among_percentages_and_a_blank_result(tmp_path, read):
    def change(sheet):
        formatted("0%", "B")(sheet)
        sheet["B2"] = "0.2"

    assert bloch(workbook(tmp_path, "basis,P1 (%)\nX,0\nY,0.35\nZ,0.75", change)) == BLOCH
    with warns("line 2 has its only result blank"):
        read("basis,P1,shots\nX,,100\nY,0.35,100\n")
