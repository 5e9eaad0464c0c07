"""What it takes to load, save and load again the shots of a wide state."""

import tracemalloc
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

import qiskit_mlfast as mlf

from .harness import best_time, duration, publish

QUBITS, SETTINGS, SHOTS = 100, 100, 1000


def measured(work):
    """The time, and the peak of memory over that of the packed shots."""
    seconds = best_time(work)
    tracemalloc.start()
    work()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return duration(seconds), f"{peak / (QUBITS * SETTINGS * SHOTS / 8):.1f} x"


def rows(path):
    rng = np.random.default_rng(0)
    labels = map("".join, rng.choice(list("XYZ"), (SETTINGS, QUBITS)))
    arrays = {label: rng.random((SHOTS, QUBITS)) < 0.5 for label in labels}
    data = mlf.load(arrays)
    counts = data.to_dict()
    yield "`load` of arrays of shots", *measured(lambda: mlf.load(arrays))
    yield "`load` of counts dicts", *measured(lambda: mlf.load(counts))
    yield "`save`", *measured(lambda: data.save(path))
    yield "`load` of that file", *measured(lambda: mlf.load(path))


if __name__ == "__main__":
    with TemporaryDirectory() as folder:
        table = list(rows(Path(folder, "wide.json")))
    publish("wide", ["work", "time", "peak memory over the packed shots"], table)
