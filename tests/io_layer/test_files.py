import json

import pytest
from numpy.testing import assert_allclose

import qiskit_mlfast as mlf
from tests import oracle
from tests.cases import COUNTS, PROCESS, QUBIT


def long_rows(counts, outcome=str, number=str, prepare=str):
    is_process = isinstance(next(iter(counts)), tuple)
    rows = [["prepare"] * is_process + ["measure", "outcome", "count"]]
    for setting, row in counts.items():
        names = [prepare(setting[0]), setting[1]] if is_process else [setting]
        rows += [[*names, outcome(key), number(n)] for key, n in row.items()]
    return rows


def wide_rows(counts, outcome=str):
    keys = oracle.labels("01", len(next(iter(counts))))
    body = [[label, *(str(row.get(key, "")) for key in keys)] for label, row in counts.items()]
    return [["measure", *map(outcome, keys)], *body]


def table(rows, delimiter=","):
    return "".join(delimiter.join(row) + "\n" for row in rows)


def as_number(text):
    """What a spreadsheet makes of a cell."""
    return str(int(text)) if text.lstrip("+-").isdigit() and text[1:].isalnum() else text


CLEAN = table(long_rows(COUNTS))
SPELLINGS = {
    "long": CLEAN,
    "wide": table(wide_rows(COUNTS)),
    "tabs": table(long_rows(COUNTS), "\t"),
    "semicolons": "sep=;\n" + table(long_rows(COUNTS, number="{},0".format), ";"),
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.encode("utf-16"),
    "utf-16 unmarked": CLEAN.encode("utf-16-be"),
    "code page title": ("Messung für Qubit 3, Basis; Lauf 2\n\n" + CLEAN).encode("cp1252"),
    "letter case": CLEAN.swapcase(),
    "empty rows": CLEAN.replace("\n", "\r\n,,\r\n\r\n"),
    "old mac": CLEAN.replace("\n", "\r"),
    "padding": CLEAN.replace(",", " , "),
    "column order": table([row[::-1] for row in long_rows(COUNTS)]),
    "data frame index": table([[str(i or ""), *row] for i, row in enumerate(wide_rows(COUNTS))]),
    "dropped zeros": table(long_rows(COUNTS, as_number)),
    "dropped zeros, wide": table(wide_rows(COUNTS, as_number)),
    "empty prepare column": "prepare," + CLEAN.strip().replace("\n", "\n,"),
    "outcomes as floats": table(wide_rows(COUNTS, lambda key: str(float(key)))),
    "forced text": table(long_rows(COUNTS, '="{}"'.format)),
    "registers": table(long_rows(COUNTS, lambda key: f"{key[0]} {key[1:]}")),
    "hex": table(wide_rows(COUNTS, lambda key: hex(int(key, 2)).upper())),
    "integers": table(long_rows(COUNTS, lambda key: str(int(key, 2)))),
    "json mapping": json.dumps(COUNTS).encode("utf-16"),
    "json records": json.dumps([{"Measure": k.lower(), "COUNTS": v} for k, v in COUNTS.items()]),
}


@pytest.mark.parametrize("name", SPELLINGS)
def test_every_spelling_gives_the_clean_counts(read, name):
    assert read(SPELLINGS[name]).to_dict() == COUNTS


def test_process_files(read):
    assert read(table(long_rows(PROCESS)).upper()).to_dict() == PROCESS
    assert read(json.dumps({str(key): row for key, row in PROCESS.items()})).to_dict() == PROCESS
    lost_zeros = long_rows(
        PROCESS, prepare=lambda text: as_number(text) if text.isdigit() else text
    )
    assert read(table(lost_zeros)).to_dict() == PROCESS
    with pytest.raises(ValueError, match=r"ambiguous: a spreadsheet may have dropped.*leading \+"):
        read(table(long_rows(PROCESS, prepare=as_number)))


@pytest.mark.parametrize(
    "number",
    [
        lambda n: f"{n / 10}".replace(".", ","),
        lambda n: f"{n * 10}%",
        lambda n: f"{n / 3:.12e}",
        lambda n: f"{n * 200_000:,}",
        lambda n: f"{n * 200_000:,}".replace(",", "."),
        lambda n: f"{n * 250:,.2f}",
        lambda n: f"{n * 250:,}".replace(",", "\u202f"),
    ],
)
def test_number_formats(read, number):
    data = read(table(long_rows(QUBIT, number=number), ";"))
    assert_allclose(mlf.fit(data).linear, mlf.fit(QUBIT).linear)


def test_a_lost_probability_warns(read):
    with pytest.warns(mlf.TomographyWarning, match="setting Z sum to 0.6"):
        read("measure,0,1\nX,0.5,0.5\nY,0.2,0.8\nZ,0.6,\n")


def test_a_shots_column_and_repeated_rows(read):
    assert read("measure,0,1,shots\nX,0.5,0.5,10\nX,1,0,30\n").to_dict() == {"X": {"0": 35, "1": 5}}
    by_outcome = "measure,outcome,count\nX,0,0.75\nX,0,1\nX,1,0.25\n"
    assert read(by_outcome, shots=100).to_dict() == {"X": {"0": 175, "1": 25}}
    with pytest.warns(mlf.TomographyWarning, match="repeat those above to the last digit"):
        assert read(CLEAN + CLEAN).shots == 2 * read(CLEAN).shots
    with pytest.warns(mlf.TomographyWarning, match="ignored the columns 'run'"):
        assert read("run,measure,outcome,count\n1,X,0,4\n2,X,0,5\n").shots == 9


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "neither JSON nor a table header"),
        (b"\x80\x04\x95\x00\x00pickle", "not a text file"),
        ("measure,outcome,count\n", "no settings"),
        ("measure;0;1\nX;1,234;987\n", "line 2: '1,234' is ambiguous"),
        ("measure;0;1\nX;1.234;1987\n", "line 2: '1.234' is ambiguous"),
        ("prepare,measure,0,1\n,X,5,5\n,X,9,1\n", "prepare column is empty"),
        ('{"version": "1", "records": []}', "positive integer"),
        ("measure;0;1\nX;0,5;0.5\n", "not a number written like the others"),
        ("measure,outcome,count\nX,0,0,5\n", "line 2 has 4 cells"),
        ("measure,0,1\nX,5,5\nX,-1,5\n", "line 3: setting X has a negative count"),
        ("measure,0,1\nX,5\n", "line 2 has 2 cells"),
        ("measure,outcome,count\nX,0,\n", "line 2: '' is not a number"),
        ("measure,outcome,count\nX,0,=1+1\n", "not a number"),
        ("measure,outcome,count\nX,0,5\n,1,5\n", "line 3 has no measure label"),
        ("measure,outcome,count\nXXXX,10,5\nXXXX,0,5\n", "'10' is ambiguous"),
        ("measure,outcome,count\nXXX,010,5\nXXX,11,5\n", "'11' has a width of 2"),
        ("measure,0,0\nX,1,1\n", "two columns"),
        ('{"X": {"0": 1}, "X": {"1": 1}}', "'X' stands twice"),
        ('{"X": {"0": NaN}}', "count nan"),
        ('{"records": [', "broken or cut short"),
        ('["other.json"]', 'no "counts"'),
        ("[" * 100_000, "nested too deeply|broken"),
        ('{"version": 99, "records": []}', "upgrade"),
    ],
    ids=lambda value: repr(value)[:40],
)
def test_bad_files_name_the_cause(read, content, message):
    with pytest.raises(ValueError, match=message):
        read(content)


@pytest.mark.parametrize(
    "content",
    [
        'measure,0,1,shots\nX,"4,812","5,188","10,000"\n',
        "measure;0;1;shots\nX;4.812;5.188;10.000\n",
        "measure;0;1;shots\nX;4.812;5.188;10000\n",
        'measure,outcome,count\nX,0,"4,812"\nX,1,"5,188"\n',
        'measure,outcome,count\nX,0,"4,812"\nX,1,"5,000"\nX,1,188\n',
        'measure,0,1,shots\nX,0.4812,0.5188,"10,000"\n',
    ],
)
def test_marks_in_counts_and_shots_separate_thousands(read, content):
    assert read(content).to_dict()["X"] == pytest.approx({"0": 4812, "1": 5188})
