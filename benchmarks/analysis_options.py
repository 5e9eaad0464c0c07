"""Each analysis with one option turned on, against its plain run."""

import sys
import warnings
from functools import cache

import numpy as np
from qiskit.circuit.library import CZGate
from qiskit.quantum_info import Operator

import qiskit_mlfast as mlf
from qiskit_mlfast._design.fidelity_settings import choose_settings
from qiskit_mlfast._figures.pure_targets import read_pure_target
from tests.simulation.direct import WideState, simulated_run
from tests.simulation.maps import map_result
from tests.simulation.truths import Truth, device_readout

from .harness import duration, race, run_cases

SHOTS, PAIRS_WIDTH = 4096, 15
STATE, GATE = Truth.random(4, noise="device"), Truth(Operator(CZGate()), "device")

warnings.simplefilter("ignore", mlf.TomographyWarning)  # the counts lack the errors that are undone


def readout(width, seed=0, correlated=False):
    matrices = device_readout(width, np.random.default_rng(seed), correlated)
    return mlf.Readout(np.eye(matrices.shape[-1]) * 0.9 + matrices * 0.1, SHOTS)


def records(truth, rounds=1, seed=0):
    """A table's rows, as `load` takes them."""
    rows = []
    for turn in range(rounds):
        counts = truth.sample(SHOTS // rounds, (seed, turn)).data().to_dict()
        for setting, outcomes in counts.items():
            labels = (
                dict(zip(["prepare", "measure"], setting, strict=True))
                if truth.is_process
                else {"measure": setting}
            )
            rows.append(labels | {"counts": outcomes} | ({"round": turn} if rounds > 1 else {}))
    return rows


def tomography(truth, rounds=1, days=1, report=None, target=None, **options):
    width, source = truth.target.num_qubits, records(truth, rounds)
    if days > 1:
        source = [mlf.load(records(truth, seed=k), readout=readout(width, k)) for k in range(days)]
    target = truth.target if target is None else target
    return lambda: mlf.fit(source, **options).report(target, **report or {})


def state(**options):
    return tomography(STATE, **options)


def gate(**options):
    return tomography(GATE, **options)


def pairs(rounds=1, twirls=0, drift=0.0, days=1, report=None, **options):
    source = map_result(PAIRS_WIDTH, SHOTS, rounds, twirls, drift, herald="select" in options)
    if days > 1:
        source = [
            mlf.load(map_result(PAIRS_WIDTH, SHOTS, seed=k), readout=readout(PAIRS_WIDTH, k))
            for k in range(days)
        ]
    return lambda: mlf.fit_many(source, "pairs", **options).report(**report or {})


def direct(**options):
    rng = np.random.default_rng(0)
    wide = WideState("line graph", 100, rng)
    design = choose_settings(read_pure_target(wide.target, 100), 100, 0)
    source = simulated_run(wide, design, 1000, rng)
    return lambda: mlf.direct_fidelity(source, **options)


@cache
def plain(work):
    return work()


def against_plain(work, options, needs):
    ours, usual = race(work(**options), plain(work), rounds=1)
    return duration(ours), f"{ours / usual:.1f} x", needs


IDLE = records(Truth(Operator(np.eye(4)), "device"))
SEARCH, SLOPES = "a search", "slopes against the calibration"
OPTIONS = {
    ("4-qubit state", state): {
        "`readout`": ({"readout": readout(4)}, SLOPES),
        "a correlated `readout`": ({"readout": readout(4, correlated=True)}, "each count's noise"),
        "8 rounds": ({"rounds": 8}, "8 x the rows"),
        "2 calibrated days": ({"days": 2, "readout": True}, "each count's noise"),
        "`select`": ({"select": {3: 0}, "target": "000"}, "a second pass"),
        "`qubits`": ({"qubits": [0, 1, 2], "target": "000"}, "nothing"),
        '`"weighted"`': ({"method": "weighted"}, SEARCH),
        '`"mle"`': ({"method": "mle"}, SEARCH),
        "`rank=1`": ({"rank": 1}, SEARCH),
        '`rank="auto"`': ({"rank": "auto"}, "two searches a rank"),
        "`up_to_z`": ({"report": {"up_to_z": True}}, SEARCH),
    },
    ("CZ", gate): {
        "`readout`": ({"readout": readout(2)}, SLOPES),
        "`reference`": ({"reference": IDLE}, "2 x the rows, and each count's noise"),
        "8 rounds": ({"rounds": 8}, "8 x the rows"),
        "2 calibrated days": ({"days": 2, "readout": True}, "each count's noise"),
        '`"mle"`': ({"method": "mle"}, SEARCH),
    },
    ("pairs of 15 qubits", pairs): {
        "`readout`": ({"readout": readout(PAIRS_WIDTH)}, SLOPES),
        "8 rounds that drift": ({"rounds": 8, "drift": 0.3}, "8 x the rows"),
        "32 twirls": ({"twirls": 32}, "32 x the rows"),
        "2 calibrated days": ({"days": 2, "readout": True}, "each count's noise, pair by pair"),
        "`select`": ({"select": {PAIRS_WIDTH: 0}}, "a second pass"),
        "`observables`": ({"report": {"observables": ["ZZ"]}}, "one more row"),
        '`"mle"`': ({"method": "mle"}, "a search for each pair"),
    },
    ("100-qubit direct fidelity", direct): {"`readout`": ({"readout": readout(100)}, SLOPES)},
}
CASES = {
    f"{name}, {option}": (against_plain, work, *arguments)
    for (name, work), options in OPTIONS.items()
    for option, arguments in options.items()
}

if __name__ == "__main__":
    header = ["analysis", "time", "against the plain one", "what it needs"]
    run_cases(CASES, "analysis-options", header, sys.argv[1:])
