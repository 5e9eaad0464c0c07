"""The layers, and the private names of other packages that the adapter leans on."""

import ast
import re
import subprocess
import sys
from functools import cache
from pathlib import Path

import pytest
from qiskit import QuantumCircuit
from qiskit_aer import AerSimulator
from qiskit_aer.noise import NoiseModel, RelaxationNoisePass
from qiskit_aer.primitives import SamplerV2 as AerSampler
from qiskit_experiments.framework import BatchExperiment, ExperimentData
from qiskit_experiments.library import ProcessTomography
from qiskit_experiments.library.tomography import MitigatedTomographyAnalysis, TomographyAnalysis
from qiskit_experiments.library.tomography.basis import PauliMeasurementBasis, PauliPreparationBasis
from qiskit_ibm_runtime import SamplerV2
from qiskit_ibm_runtime.fake_provider import FakeManilaV2

import qiskit_mlfast as mlf
from qiskit_mlfast._foreign import PrivateName, aer, ibm, stock

PACKAGE = Path(mlf.__file__).parent
LAYERS = [
    "_reporting",
    "_foreign",
    "_core",
    "_data",
    "_io",
    "_estimators",
    "_uncertainty",
    "_figures",
    "_design",
    "_plots",
    "_api",
    "_qiskit",
    "_cli",
]


@cache
def nodes(layer):
    paths = [*PACKAGE.glob(f"{layer}.py"), *PACKAGE.glob(f"{layer}/**/*.py")]
    assert paths
    return [(path, node) for path in paths for node in ast.walk(ast.parse(path.read_text("utf-8")))]


def imported(node):
    """The layers and outside packages that a statement imports."""
    if isinstance(node, ast.ImportFrom) and node.module:
        return [node.module.split(".")[0]]
    names = node.names if isinstance(node, ast.Import | ast.ImportFrom) else []
    return [alias.name.split(".")[0] for alias in names]


@pytest.mark.parametrize("layer", LAYERS)
def test_imports_run_one_way(layer):
    forbidden = set(LAYERS[LAYERS.index(layer) + 1 :])
    forbidden |= {"qiskit_experiments"} if layer != "_qiskit" else set()
    forbidden |= {"qiskit", "_reporting"} if layer == "_core" else set()
    assert not [
        (path.name, node.lineno) for path, node in nodes(layer) if forbidden & {*imported(node)}
    ]


def test_analysing_knows_nothing_of_running():
    assert not [path for path, node in nodes("_qiskit/analysing") if "running" in imported(node)]


def test_no_test_imports_a_benchmark():
    """What both need is in `tests.simulation`."""
    assert not [
        (path.name, node.lineno)
        for path in Path(__file__).parent.rglob("*.py")
        for node in ast.walk(ast.parse(path.read_text("utf-8")))
        if "benchmarks" in imported(node)
    ]


@cache
def private_attributes(layer, is_own):
    return {
        node.attr
        for _, node in nodes(layer)
        if isinstance(node, ast.Attribute)
        and re.match("_[a-z]", node.attr)
        and node.attr not in ("_asdict", "_fields", "_replace")  # a named tuple's public names
        and (ast.unparse(node.value) in ("self", "cls", "super()")) == is_own
    }


@pytest.mark.parametrize("layer", LAYERS)
def test_no_layer_reads_anothers_private_attributes(layer):
    others = set().union(*(private_attributes(each, True) for each in LAYERS if each != layer))
    assert not private_attributes(layer, False) & others - private_attributes(layer, True)


def declared():
    values = [value for module in (aer, ibm, stock) for value in vars(module).values()]
    names = [name for value in values for name in (value if type(value) is list else [value])]
    return sorted({name for name in names if isinstance(name, PrivateName)})


OWNERS = {
    "AerSampler": AerSampler,
    "AerSimulator": AerSimulator,
    "BatchExperiment": lambda: BatchExperiment([]),
    "ExperimentData": ExperimentData,
    "FakeManilaV2": FakeManilaV2,
    "MitigatedTomographyAnalysis": MitigatedTomographyAnalysis,
    "NoiseModel": NoiseModel,
    "PauliMeasurementBasis": PauliMeasurementBasis,
    "PauliPreparationBasis": PauliPreparationBasis,
    "ProcessTomography": lambda: ProcessTomography(QuantumCircuit(1)),
    "RelaxationNoisePass": lambda: RelaxationNoisePass([1], [1]),
    "SamplerV2": lambda: SamplerV2(FakeManilaV2()),
    "ThreadSafeList": lambda: stock.result_data(ExperimentData()),
    "TomographyAnalysis": TomographyAnalysis,
}


def test_no_private_name_of_another_package_has_gone():
    holders = {owner: make() for owner, make in OWNERS.items()}
    assert [name for name in declared() if not name.is_in(holders[name.owner])] == []


def test_every_private_name_of_another_package_is_declared():
    """An attribute that is read and that our source never defines must be another package's."""
    everything = [node for layer in LAYERS for _, node in nodes(layer)]
    defined = {getattr(node, "name", None) for node in everything}
    stored = [node for node in everything if isinstance(getattr(node, "ctx", None), ast.Store)]
    defined |= {getattr(node, "attr", None) or getattr(node, "id", None) for node in stored}
    read = set().union(*(private_attributes(x, own) for x in LAYERS for own in (True, False)))
    # Qiskit documents `_append` as public, and the others are of Python's own library.
    assert read - defined == {"_append", "_make", "_reconstructor"}


def test_a_name_that_has_gone_is_refused_before_anything_is_sent(monkeypatch):
    monkeypatch.delattr(ExperimentData, "_add_job_future")
    monkeypatch.setattr(AerSimulator, "run", None)
    with pytest.raises(ValueError, match=r"qiskit-experiments has no ExperimentData\._add_job_f"):
        mlf.FastStateTomography(QuantumCircuit(1)).run(AerSimulator())


def test_without_their_private_names_aer_and_a_fake_backend_still_run(monkeypatch):
    monkeypatch.setattr(aer, "NOISE_TABLES", [PrivateName("qiskit-aer", "NoiseModel", "_gone")])
    monkeypatch.setattr(ibm, "_properties", PrivateName("qiskit-ibm-runtime", "Fake", "_gone"))
    data = mlf.FastStateTomography(QuantumCircuit(1)).run(FakeManilaV2(), None).block_for_results()
    assert data.metadata["route"] == "aer_job"
    assert 0.95 < mlf.fit(data).unbiased_fidelity("0").n < 0.999


def test_the_guard_against_silent_simulation_goes_by_the_class(monkeypatch):
    monkeypatch.setattr(SamplerV2, "__module__", "elsewhere")
    assert ibm.simulates_other_backends(type("Derived", (SamplerV2,), {}))
    assert not ibm.simulates_other_backends(AerSampler)


@pytest.mark.slow
def test_an_experiment_class_loads_neither_aer_nor_ibms_client():
    code = (
        "import sys, qiskit_experiments.library; before = set(sys.modules); "
        "import qiskit_mlfast; qiskit_mlfast.FastStateTomography; "
        "assert not {'qiskit_aer', 'qiskit_ibm_runtime'} & (set(sys.modules) - before)"
    )
    subprocess.run([sys.executable, "-c", code], check=True)
