"""The private names of Qiskit Aer."""

from functools import cache, partial

from . import PrivateName, private_names

_name = partial(PrivateName, "qiskit-aer")

# A noise model's tables. Without them, Aer runs every circuit itself.
custom_noise_passes = _name("NoiseModel", "_custom_noise_passes")
default_quantum_errors = _name("NoiseModel", "_default_quantum_errors")
default_readout_error = _name("NoiseModel", "_default_readout_error")
local_quantum_errors = _name("NoiseModel", "_local_quantum_errors")
local_readout_errors = _name("NoiseModel", "_local_readout_errors")
NOISE_TABLES = [
    custom_noise_passes,
    default_quantum_errors,
    default_readout_error,
    local_quantum_errors,
    local_readout_errors,
]
error_of_delay = _name("RelaxationNoisePass", "_func")
relaxed_operations = _name("RelaxationNoisePass", "_ops")

# Qiskit's `StatevectorSampler` keeps its seed under this name too.
seed = _name("AerSampler", "_seed")
# A subclass that replaces one of these, or `run`, may do anything with its circuits.
RUNNING_METHODS = private_names(
    "qiskit-aer", "AerSimulator", "_execute_circuits _execute_circuits_job _run_circuits"
)
_default_options = _name("AerSimulator", "_default_options")


def has_noise_tables(model: object) -> bool:
    return all(each.is_in(model) for each in NOISE_TABLES)


def are_default_shots(shots: int) -> bool:
    """Aer keeps no record of which options were set, but its default is still the same object."""
    from qiskit_aer import AerSimulator  # slow to load

    if _default_options.is_in(AerSimulator):
        return shots is _default_options(AerSimulator)().shots
    return shots is AerSimulator().options.shots


@cache
def gates_of(method: str) -> frozenset[str]:
    """The gates that a simulation method knows by name."""
    try:
        from qiskit_aer.backends.backend_utils import BASIS_GATES
    except ImportError:
        from qiskit_aer import AerSimulator

        return frozenset(AerSimulator(method=method).target.operation_names)
    return frozenset(BASIS_GATES[method])
