"""The command on a small table, against importing what any Qiskit program imports."""

import compileall
import subprocess
import sys
import time
from itertools import product
from pathlib import Path
from tempfile import TemporaryDirectory

import qiskit_mlfast as mlf

from .harness import duration, run_cases

IMPORTS = "import qiskit.quantum_info, scipy.linalg, scipy.special"
ROUNDS = 9


def bell_table():
    counts = {"XX": "480,20,20,480", "YY": "20,480,480,20", "ZZ": "480,20,20,480"}
    settings = map("".join, product("XYZ", repeat=2))
    rows = [f"{each},{counts.get(each, '250,250,250,250')}" for each in settings]
    return "\n".join(["measure,00,01,10,11", *rows, ""])


def seconds(arguments):
    start = time.perf_counter()
    subprocess.run([sys.executable, *arguments], check=True, capture_output=True)
    return time.perf_counter() - start


def against_imports(*options):
    compileall.compile_dir(Path(mlf.__file__).parent, quiet=1)
    with TemporaryDirectory() as folder:
        table = Path(folder, "table.csv")
        table.write_text(bell_table())
        contenders = ["-m", "qiskit_mlfast", "fit", str(table), *options], ["-c", IMPORTS]
        times = [[seconds(each) for each in contenders] for _ in range(ROUNDS)]
    own, floor = map(min, zip(*times, strict=True))
    return duration(own), duration(floor), f"{own / floor:.2f} x"


CASES = {
    "`fit table.csv`": (against_imports,),
    "`fit table.csv --target bell`": (against_imports, "--target", "bell"),
}


if __name__ == "__main__":
    run_cases(CASES, "command", ["command", "ours", "the imports", "ratio"], sys.argv[1:])
