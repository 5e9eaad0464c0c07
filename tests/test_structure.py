"""The layers, and the private names of other packages that the adapter leans on."""

import ast
import re
import subprocess
import sys
from functools import cache
from pathlib import Path

import pytest
from qiskit import QuantumCircuit
from qiskit_aer.noise import NoiseModel, RelaxationNoisePass
from qiskit_experiments.framework import BatchExperiment, ExperimentData
from qiskit_experiments.library import LocalReadoutError, ProcessTomography, StateTomography
from qiskit_experiments.library.tomography import MitigatedTomographyAnalysis, TomographyAnalysis
from qiskit_experiments.library.tomography.basis import PauliMeasurementBasis, PauliPreparationBasis
from qiskit_ibm_runtime.fake_provider import FakeManilaV2

import qiskit_mlfast as mlf

PACKAGE = Path(mlf.__file__).parent
LAYERS = [
    "_reporting",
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


EXPERIMENT_NAMES = """
    _backend_run _basis_indices _circuit _cond_clbits _default_experiment_options
    _default_transpile_options _finalize _max_circuits _meas_circ_basis _meas_indices
    _meas_physical_qubits _metadata _prep_circ_basis _prep_indices _prep_physical_qubits _run_jobs
    _set_backend _transpiled_circuits
"""


@pytest.mark.parametrize(
    ("owner", "names"),
    [
        (StateTomography(QuantumCircuit(1)), EXPERIMENT_NAMES),
        (ProcessTomography(QuantumCircuit(1)), EXPERIMENT_NAMES),
        (LocalReadoutError([0]), "_metadata _transpiled_circuits"),
        (TomographyAnalysis, "_builtin_fitters _default_options _positivity_result _run_analysis"),
        (
            MitigatedTomographyAnalysis(),
            "_analyses _combine_results _initialize_component_experiment_data _run_analysis",
        ),
        (
            ExperimentData(),
            "_add_job_data _add_job_future _add_result_data _analysis_results _job_executor "
            "_job_futures _jobs _provider _result_data _retrieve_data _timeout_running_jobs",
        ),
        (BatchExperiment([]), "_run_jobs_recursive"),
        (
            NoiseModel(),
            "_custom_noise_passes _default_quantum_errors _default_readout_error "
            "_local_quantum_errors _local_readout_errors",
        ),
        (RelaxationNoisePass([1], [1]), "_func _ops"),
        (FakeManilaV2(), "_get_noise_model_from_backend_v2 _props_dict"),
        (PauliMeasurementBasis(), "_mitigator _qubit_povms"),
        (PauliPreparationBasis(), "_qubit_states"),
    ],
    ids=[
        "state",
        "process",
        "calibration",
        "analysis",
        "mitigation",
        "data",
        "batch",
        "noise",
        "relaxation",
        "fake",
        "measure",
        "prepare",
    ],
)
def test_stocks_private_names_are_where_we_expect(owner, names):
    assert [name for name in names.split() if not hasattr(owner, name)] == []


@pytest.mark.slow
def test_an_experiment_class_loads_neither_aer_nor_ibms_client():
    code = (
        "import sys, qiskit_experiments.library; before = set(sys.modules); "
        "import qiskit_mlfast; qiskit_mlfast.FastStateTomography; "
        "assert not {'qiskit_aer', 'qiskit_ibm_runtime'} & (set(sys.modules) - before)"
    )
    subprocess.run([sys.executable, "-c", code], check=True)
