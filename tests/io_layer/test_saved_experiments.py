"""An `ExperimentData` that `ExperimentEncoder` wrote reads as the live one does."""

import json
import sys

import numpy as np
import pytest
from qiskit import ClassicalRegister, QuantumCircuit, QuantumRegister
from qiskit.circuit import Clbit
from qiskit.circuit.library import HGate, IGate, RXGate
from qiskit_aer import AerSimulator
from qiskit_aer.noise import NoiseModel
from qiskit_experiments.framework import BatchExperiment, ExperimentEncoder, ParallelExperiment
from qiskit_experiments.library import (
    MitigatedProcessTomography,
    MitigatedStateTomography,
    ProcessTomography,
    StateTomography,
)
from qiskit_experiments.library.tomography.basis import (
    LocalMeasurementBasis,
    Pauli6PreparationBasis,
)

import qiskit_mlfast as mlf

# It has the name of Pauli's, and other axes.
TILTED = LocalMeasurementBasis("PauliMeasurementBasis", [IGate(), HGate(), RXGate(1.0)])


def turned(width):
    circuit = QuantumCircuit(width)
    circuit.ry(0.7, 0)
    return circuit


def run(experiment, **options):
    noise = NoiseModel()
    noise.add_readout_error([[0.9, 0.1], [0.2, 0.8]], [0])
    backend = AerSimulator(noise_model=noise, seed_simulator=1)
    data = experiment.run(backend, analysis=None, shots=200, **options).block_for_results()
    return data, json.loads(json.dumps(data, cls=ExperimentEncoder))


def saved(data, folder):
    data.save(folder / "native.json")
    return json.loads((folder / "native.json").read_text())


def nested():
    pair = [StateTomography(turned(1), physical_qubits=[1]), ProcessTomography(turned(1))]
    return BatchExperiment([ParallelExperiment(pair), MitigatedStateTomography(turned(2))])


@pytest.mark.parametrize(
    ("make", "children"),
    [
        (lambda: StateTomography(turned(2), physical_qubits=[2, 0]), [None]),
        (lambda: ProcessTomography(turned(1)), [None]),
        (
            lambda: ProcessTomography(
                turned(1),
                preparation_basis=Pauli6PreparationBasis(),
                basis_indices=[([p], [m]) for p in range(4) for m in range(3)],
            ),
            [None],
        ),
        (lambda: MitigatedStateTomography(turned(2), measurement_indices=[1, 0]), [None]),
        (lambda: MitigatedProcessTomography(turned(1)), [None]),
        (lambda: mlf.FastStateTomography(turned(1), measurement_basis=TILTED), [None]),
        (lambda: mlf.FastMarginalTomography(turned(3), groups="pairs"), [None]),
        (
            lambda: mlf.FastMitigatedTomography(
                mlf.FastProcessTomography(turned(1)), reference=True
            ),
            [None],
        ),
        (nested, [(0, 0), (0, 1), 1]),
    ],
)
def test_the_file_holds_what_the_live_data_does(make, children, tmp_path):
    data, document = run(make())
    (path := tmp_path / "data.json").write_text(json.dumps(document))
    for child in children:
        live = saved(mlf.load(data, child=child), tmp_path)
        assert saved(mlf.load(path, child=child), tmp_path) == live
        assert saved(mlf.load(document, child=child), tmp_path) == live
    assert document == json.loads(path.read_text())
    if len(children) > 1:
        assert list(mlf.fit_many(path, readout=False)) == list(mlf.fit_many(data, readout=False))


@pytest.mark.parametrize("backend_run", [False, True])
def test_a_register_is_selected_by_its_name(backend_run):
    bits = [Clbit() for _ in range(3)]
    circuit = QuantumCircuit(QuantumRegister(2), ClassicalRegister(name="other", bits=bits[:2]))
    circuit.add_register(ClassicalRegister(name="herald", bits=bits[2:]))
    circuit.h(0)
    circuit.cx(0, 1)
    circuit.measure(1, 2)
    experiment = StateTomography(circuit, measurement_indices=[0])
    data, document = run(experiment, backend_run=backend_run)
    live, read = (mlf.load(each, select={"herald": "1"}).to_dict() for each in (data, document))
    assert read == live and read["Z"]["1"] > 2 * read["Z"]["0"]


def test_a_basis_that_the_file_cannot_tell_is_refused():
    parts = [StateTomography(turned(1), measurement_basis=TILTED), StateTomography(turned(1))]
    data, document = run(BatchExperiment(parts))
    with pytest.raises(ValueError, match=r"measurement_basis was Pauli's.*ExperimentDecoder"):
        mlf.load(document, child=0)
    assert mlf.load(document, child=1).to_dict() == mlf.load(data, child=1).to_dict()
    document["__value__"]["settings"]["_experiment"] = None
    with pytest.raises(ValueError, match="was Pauli's"):
        mlf.load(document, child=1)


def test_nothing_is_imported_and_damage_is_named(tmp_path, monkeypatch):
    (tmp_path / "named_by_a_file.py").write_text("")
    monkeypatch.syspath_prepend(tmp_path)
    data, document = run(mlf.FastStateTomography(turned(1)))
    document = json.loads(json.dumps(document).replace('"qiskit_mlfast"', '"named_by_a_file"'))
    assert np.array_equal(mlf.fit(document).linear, mlf.fit(data).linear)
    assert "named_by_a_file" not in sys.modules
    settings = document["__value__"]["settings"]
    settings["_db_data"]["__value__"]["settings"]["job_ids"].append("absent")
    with pytest.raises(ValueError, match="no data from job absent"):
        mlf.load(document)
    settings["_result_data"] = 3
    with pytest.raises(ValueError, match="ExperimentData is damaged"):
        mlf.load(document)
