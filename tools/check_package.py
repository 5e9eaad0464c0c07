"""Install the wheel, the sdist and the committed tree, each on its own, and run the demo."""

import subprocess
import sys
import tempfile
import venv
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent
SHIPS_TYPES = (
    "from importlib.resources import files; assert (files('qiskit_mlfast') / 'py.typed').is_file()"
)


def check(requirement):
    print(f"\n== {requirement}", flush=True)
    with tempfile.TemporaryDirectory() as folder:
        venv.create(folder, with_pip=True)
        python, command = Path(folder, "bin/python"), Path(folder, "bin/qiskit-mlfast")
        for step in (
            [python, "-m", "pip", "install", "-q", "--no-compile", requirement],
            [python, "-c", SHIPS_TYPES],
            [command, "demo"],
        ):
            subprocess.run(step, cwd=folder, check=True)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as built:
        subprocess.run([sys.executable, "-m", "build", "-q", "--outdir", built, ROOT], check=True)
        for requirement in [*Path(built).iterdir(), f"git+{ROOT.as_uri()}"]:
            check(requirement)
