"""Groups that are fitted in stacks keep their rounds, repeats, twirls and calibrations."""

import pickle

import numpy as np
import pandas as pd
import pytest

import qiskit_mlfast as mlf
from qiskit_mlfast._api import many
from tests.simulation.devices import drifting_run
from tests.simulation.maps import map_result
from tests.simulation.trials import noting_warnings
from tests.simulation.truths import Truth, device_readout

GROUPS = [(0, 1), (2, 1), (2, 0), (1,)]
EXTRAS = {"observables": ["ZY"]}


def drifting(kind):
    truth = Truth.random(3, noise="device")
    return drifting_run(truth, kind, "ramp", 4, np.random.default_rng(1))[0]


def day(seed):
    matrices = device_readout(3, np.random.default_rng(seed))
    return mlf.load(map_result(3, seed=seed), readout=mlf.Readout(matrices, 5000))


SOURCES = {
    "rounds": lambda: map_result(3, rounds=4),
    "a drifting phase": lambda: drifting("phase"),
    "a drifting readout": lambda: drifting("readout"),
    "twirls": lambda: map_result(3, 1024, twirls=16),
    "twirled rounds": lambda: map_result(3, 1024, rounds=2, twirls=8, drift=0.8),
    "repeats that agree": lambda: [map_result(3, seed=1), map_result(3, seed=2)],
    "repeats that differ": lambda: [
        mlf.load(Truth.random(3, seed=seed).sample().data().to_dict()) for seed in (1, 2)
    ],
    "calibrated days": lambda: [day(1), day(2)],
}


@pytest.mark.parametrize("name", SOURCES)
def test_reports_and_warnings_equal_those_of_each_group_alone(name, monkeypatch):
    source, readout = SOURCES[name](), name in ("a drifting readout", "calibrated days")
    targets = {group: "r+"[: len(group)] for group in GROUPS}

    def outcome():
        with noting_warnings() as seen:
            fits = mlf.fit_many(source, GROUPS, readout=readout)
            tables = fits.report(targets, 0.9), fits.report()
            restored = pickle.loads(pickle.dumps(fits)).report(targets, 0.9)
        pd.testing.assert_frame_equal(restored, tables[0], rtol=1e-7)
        return tables, [str(each.message) for each in seen]

    readings, read_run = [], many.read_run
    monkeypatch.setattr(many, "read_run", lambda *given: readings.append(1) or read_run(*given))
    stacked, warned = outcome()
    assert len(readings) == 1
    monkeypatch.setattr(many, "_stacked", lambda *arguments: {})
    alone, expected = outcome()
    for ours, theirs in zip(stacked, alone, strict=True):
        pd.testing.assert_frame_equal(ours, theirs, rtol=1e-7)
    assert warned == expected
    assert bool(warned) == any(word in name for word in ("drifting", "differ", "twirled"))


def test_extra_rows_equal_those_of_each_group_alone():
    source, pairs = map_result(3, rounds=4), GROUPS[:3]
    table = mlf.fit_many(source, pairs).report("r+", **EXTRAS)
    for pair in pairs:
        alone = mlf.fit(source, qubits=pair).report("r+", **EXTRAS)
        pd.testing.assert_frame_equal(table.xs(pair, level="key"), alone, rtol=1e-7)
