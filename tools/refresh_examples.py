"""Run the examples of the README and the manual, and write in what they print and draw.

A ```text block that follows a ```python block directly is that block's output. In a ```console
block, the output follows the command. A picture that a page shows from docs/images is replaced if
its examples save a file of that name. Run `python -m tools.refresh_examples` with pages as
arguments, or none for all.
"""

import re
import shlex
import shutil
import subprocess
import sys
from pathlib import Path
from tempfile import TemporaryDirectory

from tests.examples import BLOCK, examples_in, outputs_in, script_of

ROOT = Path(__file__).parent.parent
_CONSOLE = re.compile(r"^```console\n\$ qiskit-mlfast (.*?)\n.*?^```\n", re.DOTALL | re.MULTILINE)
_FILE = re.compile(r"<!-- file (\S+) -->\n```\w+\n(.*?)```", re.DOTALL)


def _printed(arguments: list[str], folder: str) -> str:
    command = [sys.executable, *arguments]
    return subprocess.run(command, cwd=folder, check=True, stdout=subprocess.PIPE, text=True).stdout


def refresh(page: Path, folder: str) -> None:
    text = page.read_text("utf-8")
    for name, content in _FILE.findall(text):
        Path(folder, name).write_text(content)
    Path(folder, "example.py").write_text(script_of(examples_in(text)))
    outputs = iter(outputs_in(_printed(["example.py"], folder)))

    def with_output(block: re.Match) -> str:
        output = re.sub(" +\n", "\n", next(outputs))
        return block[1] + f"\n```text\n{output}```\n" * bool(output)

    def with_answer(block: re.Match) -> str:
        answer = _printed(["-m", "qiskit_mlfast", *shlex.split(block[1])], folder)
        return f"```console\n$ qiskit-mlfast {block[1]}\n{answer}```\n"

    page.write_text(_CONSOLE.sub(with_answer, BLOCK.sub(with_output, text)), "utf-8")
    for name in re.findall(r"images/([\w-]+\.png)", text):
        if Path(folder, name).exists():
            shutil.copy(Path(folder, name), ROOT / "docs/images" / name)


if __name__ == "__main__":
    for each in map(Path, sys.argv[1:] or [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]):
        with TemporaryDirectory() as scratch:
            refresh(each, scratch)
