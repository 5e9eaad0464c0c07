"""Timing, and writing results into the docs."""

import os
import platform
import re
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from importlib.metadata import version
from multiprocessing import get_context
from pathlib import Path

import numpy as np
from qiskit_experiments.library.tomography.fitters import linear_inversion, postprocess_fitter

DOCS = Path(__file__).parent.parent / "docs"
# Longer than an idle BLAS worker spins, so that one contender's threads do not slow the next.
_SETTLING_SECONDS = 0.25


def best_time(work, budget=0.4):
    """The shortest of as many runs as fit in `budget` seconds, and at least one."""
    time.sleep(_SETTLING_SECONDS)
    times = []
    while sum(times) < budget:
        start = time.perf_counter()
        work()
        times.append(time.perf_counter() - start)
    return min(times)


def race(*contenders, rounds=3):
    """Each contender's best time over alternating rounds; one over 5 s runs only once."""
    best = [np.inf] * len(contenders)
    for _ in range(rounds):
        for index, work in enumerate(contenders):
            if not 5 < best[index] < np.inf:
                best[index] = min(best[index], best_time(work))
    return best


def workers():
    """A pool of processes that take a core each."""
    os.environ["OPENBLAS_NUM_THREADS"] = "1"
    return ProcessPoolExecutor(mp_context=get_context("spawn"))


def stock_fit(sample, fitter=linear_inversion):
    """A function that runs one of stock's fitters with stock's post-processing."""
    arguments, bases = sample.fitter_arguments()
    return lambda: postprocess_fitter(*fitter(*arguments, **bases), make_positive=True)[0][0].data


def duration(seconds):
    if seconds >= 1:
        return f"{seconds:.3g} s" if seconds < 1000 else f"{seconds:,.0f} s"
    return f"{seconds * 1e3:.3g} ms"


def machine():
    info = Path("/proc/cpuinfo")
    model = re.search(r"model name\s*: (.*)", info.read_text()) if info.exists() else None
    packages = ", ".join(
        f"{name} {version(name)}" for name in ("numpy", "scipy", "qiskit-experiments")
    )
    processor = model.group(1) if model else platform.machine()
    return f"{os.cpu_count()} cores of {processor}, Python {platform.python_version()}, {packages}"


def publish(name, header, rows, timed=True):
    """Print a table, and put it between the markers `<!-- name -->` and `<!-- end -->`.

    Times go to the page of benchmarks, and all other tables to the page of validation.
    """
    lines = [header, ["---"] * len(header), *rows]
    table = "\n".join(f"| {' | '.join(map(str, line))} |" for line in lines)
    print(table, flush=True)
    path = DOCS / ("benchmarks.md" if timed else "validation.md")
    _fill(path, name, table)
    if timed:
        _fill(path, "machine", f"All times were measured on {machine()}.")


def _fill(path, name, content):
    block = rf"(<!-- {name} -->\n).*?(<!-- end -->)"
    text, found = re.subn(
        block, rf"\1\n{content}\n\n\2", path.read_text(), count=1, flags=re.DOTALL
    )
    if not found:
        raise ValueError(f"{path} has no marker <!-- {name} -->")
    path.write_text(text)


def run_cases(cases, name, header, words):
    """Run the cases whose names hold one of `words`; with none, run all and update the docs."""
    rows = []
    for title, (case, *arguments) in cases.items():
        if not words or any(word in title for word in words):
            rows.append([title, *case(*arguments)])
            print(*rows[-1], sep=" | ", file=sys.stderr)
    if not words:
        publish(name, header, rows)


def publish_tables(tables, names, timed):
    """Rewrite the named ones of `tables`, or all. Each is a header and a function of the workers.

    `timed` lists those that hold times.
    """
    with workers() as pool:
        for name in names or tables:
            header, rows = tables[name]
            publish(name, header, list(rows(pool)), timed=name in timed)
