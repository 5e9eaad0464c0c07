"""The private names of qiskit-experiments."""

from functools import partial
from types import FrameType
from typing import Any

from . import PrivateName, private_names

_name = partial(PrivateName, "qiskit-experiments")
_names = partial(private_names, "qiskit-experiments")

# What an experiment was built from. It has no public way to say.
circuit = _name("ProcessTomography", "_circuit")
cond_clbits = _name("ProcessTomography", "_cond_clbits")
meas_circ_basis = _name("ProcessTomography", "_meas_circ_basis")
meas_indices = _name("ProcessTomography", "_meas_indices")
meas_physical_qubits = _name("ProcessTomography", "_meas_physical_qubits")
prep_circ_basis = _name("ProcessTomography", "_prep_circ_basis")
prep_indices = _name("ProcessTomography", "_prep_indices")
prep_physical_qubits = _name("ProcessTomography", "_prep_physical_qubits")
backend_run = _name("ProcessTomography", "_backend_run")
max_circuits = _name("ProcessTomography", "_max_circuits")

# A basis's operators for particular qubits, and the mitigator inside it.
mitigator = _name("PauliMeasurementBasis", "_mitigator")
qubit_povms = _name("PauliMeasurementBasis", "_qubit_povms")
qubit_states = _name("PauliPreparationBasis", "_qubit_states")

analyses = _name("MitigatedTomographyAnalysis", "_analyses")
builtin_fitters = _name("TomographyAnalysis", "_builtin_fitters")
combine_results = _name("MitigatedTomographyAnalysis", "_combine_results")
initialize_component_experiment_data = _name(
    "MitigatedTomographyAnalysis", "_initialize_component_experiment_data"
)
options = _name("TomographyAnalysis", "_options")
positivity_result = _name("TomographyAnalysis", "_positivity_result")

# The insides of an `ExperimentData`, through which shots stay packed and are fetched only once.
add_job_future = _name("ExperimentData", "_add_job_future")
analysis_results = _name("ExperimentData", "_analysis_results")
job_executor = _name("ExperimentData", "_job_executor")
job_futures = _name("ExperimentData", "_job_futures")
jobs = _name("ExperimentData", "_jobs")
provider = _name("ExperimentData", "_provider")
result_data = _name("ExperimentData", "_result_data")
timeout_running_jobs = _name("ExperimentData", "_timeout_running_jobs")
# These are read from its JSON, where they are keys.
db_data = _name("ExperimentData", "_db_data")
experiment = _name("ExperimentData", "_experiment")
container = _name("ThreadSafeList", "_container")

# Methods that our subclasses override. If one had gone, ours would never be called.
EXPERIMENT_METHODS = _names(
    "ProcessTomography",
    "_basis_indices _default_experiment_options _default_transpile_options _finalize "
    "_initialize_experiment_data _metadata _run_jobs _set_backend _transpiled_circuits",
)
BATCH_METHODS = _names("BatchExperiment", "_batch_circuits _run_jobs_recursive")
ANALYSIS_METHODS = _names("TomographyAnalysis", "_default_options _run_analysis")
DATA_METHODS = _names("ExperimentData", "_add_job_data _add_result_data _retrieve_data")
# What it takes to hold a run's jobs. That is checked before any is paid for.
DATA_NAMES = [
    *DATA_METHODS,
    add_job_future,
    job_executor,
    job_futures,
    jobs,
    provider,
    result_data,
    timeout_running_jobs,
]


def arguments_of_run(frame: FrameType) -> tuple[Any, Any]:
    """The experiment and the sampler of a call of `BaseExperiment.run`, from its frame."""
    for name in {"experiment", "sampler"} - frame.f_locals.keys():
        raise _name("BaseExperiment.run", name).gone()
    return frame.f_locals["experiment"], frame.f_locals["sampler"]
