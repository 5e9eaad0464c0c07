"""What the command does to start quickly."""

import gc
import subprocess
import sys

import pytest

from qiskit_mlfast._cli.main import main

PROGRAM = """
import gc, sys
from qiskit_mlfast._cli.main import main
assert main() == 0 and gc.isenabled() and gc.get_freeze_count()
assert not {"scipy.optimize", "scipy.stats", "pandas"} & set(sys.modules)
"""


@pytest.mark.slow
def test_only_a_process_of_its_own_spares_the_collector(tmp_path, capsys):
    table = tmp_path / "table.csv"
    table.write_text("measure,0,1\nX,500,500\nY,500,500\nZ,950,50\n")
    arguments = ["fit", str(table), "--target", "0"]
    own = subprocess.run(
        [sys.executable, "-c", PROGRAM, *arguments], capture_output=True, text=True
    )
    assert own.returncode == 0, own.stderr
    frozen = gc.get_freeze_count()
    assert main(arguments) == 0
    assert gc.get_freeze_count() <= frozen
    assert capsys.readouterr().out == own.stdout
