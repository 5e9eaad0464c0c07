"""The layers, and the private names of qiskit-experiments that the adapter leans on."""

import ast
from pathlib import Path

import pytest
from qiskit import QuantumCircuit
from qiskit_experiments.library import LocalReadoutError, ProcessTomography, StateTomography
from qiskit_experiments.library.tomography import MitigatedTomographyAnalysis, TomographyAnalysis
from qiskit_experiments.library.tomography.basis import PauliMeasurementBasis, PauliPreparationBasis

import qiskit_mlfast as mlf

PACKAGE = Path(mlf.__file__).parent
LAYERS = ["_reporting", "_numerics", "_data", "_estimation", "_plots", "_experiments", "_cli"]


def imports(path):
    """The layers and outside packages that a module imports."""
    for node in ast.walk(ast.parse(path.read_text("utf-8"))):
        names = [alias.name for alias in node.names] if isinstance(node, ast.Import) else []
        if isinstance(node, ast.ImportFrom) and node.module:
            names = [node.module]
        yield from (name.split(".")[0] for name in names)


@pytest.mark.parametrize("layer", LAYERS)
def test_imports_run_one_way(layer):
    forbidden = set(LAYERS[LAYERS.index(layer) + 1 :])
    forbidden |= {"qiskit_experiments"} if layer != "_experiments" else set()
    forbidden |= {"qiskit", "_reporting"} if layer == "_numerics" else set()
    paths = [*PACKAGE.glob(f"{layer}.py"), *PACKAGE.glob(f"{layer}/*.py")]
    found = {(path.name, name) for path in paths for name in imports(path) if name in forbidden}
    assert paths
    assert found == ({("result.py", "_plots")} if layer == "_estimation" else set())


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
        (MitigatedTomographyAnalysis, "_run_analysis"),
        (PauliMeasurementBasis(), "_qubit_povms"),
        (PauliPreparationBasis(), "_qubit_states"),
    ],
    ids=["state", "process", "calibration", "analysis", "mitigation", "measure", "prepare"],
)
def test_stocks_private_names_are_where_we_expect(owner, names):
    assert [name for name in names.split() if not hasattr(owner, name)] == []
