"""The code in the README, the manual and the tutorials runs, and prints what is shown."""

import ast
import doctest
import inspect
import re
import shlex
import subprocess
import sys
from pathlib import Path

import nbformat
import pytest
from nbclient import NotebookClient

import qiskit_mlfast as mlf
from qiskit_mlfast._cli.main import main
from tests.examples import differences, examples_in, outputs_in, script_of

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


def blocks(page, language):
    return re.findall(
        rf"^```{language}\n(.*?)^```", page.read_text("utf-8"), re.DOTALL | re.MULTILINE
    )


def pages_with(language):
    pages = [page for page in PAGES if blocks(page, language)]
    return pytest.mark.parametrize("page", pages, ids=[page.name for page in pages])


@pytest.fixture
def files(page, tmp_path, monkeypatch):
    """Work in a folder with the files that the page shows."""
    monkeypatch.chdir(tmp_path)
    shown = r"<!-- file (\S+) -->\n```\w+\n(.*?)```"
    for name, content in re.findall(shown, page.read_text("utf-8"), re.DOTALL):
        Path(name).write_text(content)


@pytest.mark.slow
@pages_with("python")
def test_python_examples_print_what_is_shown(page, files):
    examples = examples_in(page.read_text("utf-8"))
    script = script_of(examples)
    Path("example.py").write_text(script)
    done = subprocess.run([sys.executable, "example.py"], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert not re.search(r"example\.py:\d+: \w*DeprecationWarning", done.stderr)
    assert done.stderr.count("TomographyWarning") == script.count("# warns"), done.stderr
    assert not [
        difference
        for example, printed in zip(examples, outputs_in(done.stdout), strict=True)
        for difference in differences(example.shown, printed, example.is_random)
    ]


TABLE = "value low high\nfidelity {:.3f} {:.3f} {:.3f}"


@pytest.mark.parametrize(
    ("is_random", "printed", "close", "wrong"),
    [
        (False, "purity 0.9812", "purity 0.9813", "purity 0.9814"),
        (False, "mle 1.0", "mle 0.999", "mle 0.9"),
        (False, "<X> -0.040+/-0.032", "<X> -0.041+/-0.032", "<X> 0.040+/-0.032"),
        (False, "gap 1.2e-07", "gap 1.20e-07", "gap 1.2e-06"),
        (True, "fidelity 0.97", "fidelity 0.95", "fidelity 0.91"),
        (True, "fidelity 0.97", "fidelity 0.95", "purity 0.97"),
        (True, "36,000 shots", "36,000 shots", "36,001 shots"),
        (True, "9 of 9 settings", "9 of 9 settings", "8 of 9 settings"),
        (True, "0.743+/-0.002", "0.750+/-0.003", "0.763+/-0.002"),
        (True, "0.743+/-0.002", "0.750+/-0.003", "0.743+/-0.012"),
        (True, "0.970+/-0.020", "0.940+/-0.020", "0.910+/-0.020"),
        (True, "[[0.49 0.  ]]", "[[ 0.48 -0.01]]", "[[0.49 0.1 ]]"),
        (True, "0.5\n0.5", "0.49\n0.51", "0.5"),
        (True, *(TABLE.format(v, v - 0.002, v + 0.002) for v in (0.988, 0.991, 0.978))),
        (True, *(f"value stderr\nZI {value} 0.0015" for value in (0.0498, 0.0464, 0.0298))),
    ],
)
def test_a_wrong_number_is_rejected(is_random, printed, close, wrong):
    assert not differences(close, printed, is_random)
    assert differences(wrong, printed, is_random)


def test_a_block_is_random_if_it_rests_on_a_run():
    codes = ["a = 1", "data = e.run(a)", "fit = f(data)", "print(a)", "print(fit)"]
    examples = examples_in("\n".join(f"```python\n{code}\n```\n" for code in codes))
    assert [example.is_random for example in examples] == [False, True, True, False, True]


def test_the_page_of_warnings_quotes_the_messages():
    texts = [
        node.value
        for path in ROOT.glob("qiskit_mlfast/**/*.py")
        for node in ast.walk(ast.parse(path.read_text("utf-8")))
        if isinstance(node, ast.Constant) and isinstance(node.value, str)
    ]
    cells = re.findall(r'^\| (".*?") \|', (ROOT / "docs/warnings.md").read_text("utf-8"), re.M)
    quotes = re.findall('"(.*?)"', " ".join(cells))
    assert quotes
    assert [quote for quote in quotes if not any(quote in text for text in texts)] == []


@pages_with("console")
def test_commands_print_what_is_shown(page, files, capsys):
    for block in blocks(page, "console"):
        command, shown = block.split("\n", 1)
        assert main(shlex.split(command.removeprefix("$ qiskit-mlfast"))) == 0
        assert capsys.readouterr().out == shown


def shows_a_plot(notebook):
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    return any("image/png" in output.get("data", {}) for output in outputs)


@pytest.mark.slow
@pytest.mark.parametrize("path", sorted(ROOT.glob("tutorials/*.ipynb")), ids=lambda path: path.name)
def test_tutorials_run_and_store_their_plots(path, tmp_path):
    notebook = nbformat.read(path, as_version=4)
    assert shows_a_plot(notebook)
    assert shows_a_plot(NotebookClient(notebook, timeout=300).execute(cwd=tmp_path))


def test_the_reference_lists_every_public_name():
    listed = re.findall(r"auto\w+:: (\w+)", (ROOT / "docs/api.md").read_text())
    assert sorted(listed) == sorted(mlf.__all__)
    assert all(getattr(mlf, name).__doc__ for name in listed)
    assert f"version: {mlf.__version__}\n" in (ROOT / "CITATION.cff").read_text()


@pytest.mark.parametrize("name", mlf.__all__)
def test_every_public_name_has_an_example_that_holds(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    public = getattr(mlf, name)
    methods = [each for key, each in inspect.getmembers(public, inspect.isroutine) if key[0] != "_"]
    ours = [each for each in methods if "qiskit_mlfast" in getattr(each, "__module__", "")]
    for each in [public, *[m for m in ours if "Example:" in (m.__doc__ or "")]]:
        test = doctest.DocTestParser().get_doctest(each.__doc__, {"mlf": mlf}, name, None, None)
        failed, attempted = doctest.DocTestRunner(optionflags=doctest.NORMALIZE_WHITESPACE).run(
            test
        )
        assert attempted and not failed


@pytest.mark.parametrize("name", mlf.__all__)
def test_help_shows_the_names_of_the_types(name):
    public = getattr(mlf, name)
    methods = [
        each for key, each in inspect.getmembers(public, inspect.isfunction) if key[0] != "_"
    ]
    ours = [each for each in methods if "qiskit_mlfast" in each.__module__]
    for each in [] if name == "TomographyWarning" else [public, *ours]:
        for parameter in inspect.signature(each).parameters.values():
            assert len(str(parameter)) < 110, (each, parameter)
