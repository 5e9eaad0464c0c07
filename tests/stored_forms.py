"""One of each object that users store, and the private names that a stored form relies on."""

import json
import pickle
import re
from io import BytesIO

import pytest
from qiskit import QuantumCircuit
from qiskit_aer import AerSimulator
from qiskit_experiments.framework import ExperimentEncoder

import qiskit_mlfast as mlf

from .cases import QUBIT


def ghz_circuit():
    circuit = QuantumCircuit(3)
    circuit.h(0)
    circuit.cx(0, [1, 2])
    return circuit


def experiments():
    """Each kind of experiment, plain and mitigated, once its circuit has been routed."""
    gate = QuantumCircuit(1)
    gate.sx(0)
    plain = {
        "state": mlf.FastStateTomography(ghz_circuit()),
        "process": mlf.FastProcessTomography(gate),
        "marginal": mlf.FastMarginalTomography(ghz_circuit(), groups=[(0, 1), (2,)]),
        "direct": mlf.FastDirectFidelity(ghz_circuit(), settings=6),
    }
    mitigated = {f"mitigated {kind}": mlf.FastMitigatedTomography(e) for kind, e in plain.items()}
    for experiment in (plain | mitigated).values():
        experiment._transpiled_circuits()
    return plain | mitigated


def configurations():
    """Each experiment beside its analysis, which the encoder stores apart."""
    return {kind: [each, each.analysis] for kind, each in experiments().items()}


def results():
    """What a run and its fits leave behind."""
    runs = {
        kind: each.run(AerSimulator(), shots=50, seed_simulator=0).block_for_results()
        for kind, each in experiments().items()
    }
    data, totals = mlf.load(runs["mitigated state"]), mlf.Accumulator(3)
    for label, counts in data.to_dict().items():
        totals.add(label, counts)
    fits = [mlf.fit(data, readout=True), mlf.fit(data, readout=False, rank=1), totals.fit()]
    many = mlf.fit_many(runs["marginal"])
    return [*runs.values(), data, data.readout, totals, *fits, many, *verdicts()]


def verdicts():
    """A fit test, and a fitter's error, which a pool of workers sends back as a pickle."""
    with pytest.raises(ValueError) as refusal:
        mlf.FastFitter()([], None, [], [])
    return mlf.fit(QUBIT).goodness_of_fit(), refusal.value


def encoded(value):
    return json.dumps(value, cls=ExperimentEncoder)


class _Recorder(pickle.Unpickler):
    """Notes each class that a pickle asks for, and builds an empty stand-in for it."""

    class StandIn(dict):
        def __new__(cls, *arguments, **keywords):
            return super().__new__(cls)

        def __init__(self, *arguments, **keywords):
            pass

        def __call__(self, *arguments):
            return self

        __setstate__ = __setitem__ = append = extend = __init__
        __hash__ = object.__hash__

    def __init__(self, stored):
        super().__init__(BytesIO(stored))
        self.names = set()

    def find_class(self, module, name):
        self.names.add((module, name))
        return self.StandIn


def private_names(stored):
    """The (module, class) pairs below `qiskit_mlfast` that a pickle or encoder JSON names."""
    if stored.startswith(pickle.PROTO):
        recorder = _Recorder(stored)
        recorder.load()
        names = recorder.names
    else:
        found = re.findall(r'"name": "(\w+)", "module": "([\w.]+)"', stored.decode())
        names = {(module, name) for name, module in found}
    return {(module, name) for module, name in names if module.startswith("qiskit_mlfast.")}
