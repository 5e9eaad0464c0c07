"""What Aer's noise model does to each step of a circuit, on the few qubits in use."""

from collections.abc import Callable, Collection, Mapping
from typing import Any

import numpy as np
from qiskit.circuit import CircuitInstruction, Delay, Gate
from qiskit.circuit.library import Initialize
from qiskit.providers import BackendV2
from qiskit_aer.noise import (
    NoiseModel,
    PauliError,
    PauliLindbladError,
    QuantumError,
    ReadoutError,
    RelaxationNoisePass,
)

from ...._core.linalg.blas import Array
from ...._data.placement import operations_on_wires
from ...._data.rows import OF_FAKE
from ...._foreign import aer, ibm
from ...._io.jobs.backends import is_ibm_fake
from ..fingerprints import digest
from ..plans import Plan

# Aer's other methods approximate, or suit circuits that are too wide for a density matrix.
EXACT_METHODS = ("automatic", "statevector", "density_matrix", "stabilizer")
CHANNELS = ("reset", "kraus", "quantum_channel", "superop")
_READOUT_PROPERTIES = ("readout_error", "prob_meas0_prep1", "prob_meas1_prep0")


class NoShortCutError(Exception):
    """The circuits cannot be simulated once, exactly and in less time; the message says why."""


def _gate_qubits(plan: Plan) -> set[tuple[int, ...]]:
    """Each qubit and each ordered pair that some step acts on."""
    circuit = plan.longest()
    return {qubits for _, qubits in operations_on_wires(circuit, range(circuit.num_qubits))}


def noise_model(plan: Plan, backend: BackendV2, options: Mapping[str, Any]) -> NoiseModel:
    """The model that `backend.run` would use. It may lack errors that the plan cannot meet."""
    if "noise_model" in options:  # None turns the noise off, as it does in Aer
        if not isinstance(given := options["noise_model"], NoiseModel | None):
            raise ValueError(
                f"noise_model must be Aer's NoiseModel or None, not a {type(given).__name__}"
            )
        return given or NoiseModel()
    if is_ibm_fake(backend):
        return ibm.fake_noise_model(backend, _gate_qubits(plan)) or NoiseModel()
    return backend.options.noise_model or NoiseModel()


def describe_simulation(
    plan: Plan, backend: BackendV2, options: Mapping, model: Callable[[], NoiseModel]
) -> dict[str, str]:
    """What decides a simulator's outcomes beside the circuits: its noise and any approximation."""
    chosen = {**backend.options, **{k: v for k, v in options.items() if v is not None}}
    method = chosen.get("method", "automatic")
    tuning = {name: value for name, value in chosen.items() if name.startswith(method)}
    if is_ibm_fake(backend) and ibm.fake_properties(backend):
        digests = _digests_of_fake(plan, backend, options, model)
    else:
        digests = noise_digests(plan, model())
    return {
        **digests,
        "simulation method": "exact" if method in EXACT_METHODS else f"{method} {digest(tuning)}",
    }


def _digests_of_fake(
    plan: Plan, fake: BackendV2, options: Mapping, model: Callable[[], NoiseModel]
) -> dict[str, str]:
    """Of the calibration data behind its noise, since building the model can outlast a whole run.

    The same noise reads the same whether or not the backend has built it already.
    """
    used, properties = _gate_qubits(plan), ibm.fake_properties(fake) or {}

    def values(listed: list[dict], without: Collection[str] = ()) -> list[tuple]:
        kept = (each for each in listed if each["name"] not in without)
        return sorted((each["name"], float(each["value"]), each["unit"]) for each in kept)

    gates = sorted(
        (gate["gate"], list(gate["qubits"]), values(gate["parameters"]))
        for gate in properties["gates"]
        if tuple(gate["qubits"]) in used
    )
    qubits = [properties["qubits"][qubit] for qubit in sorted(set().union(*used))]
    digests = {
        name: digest(repr([gates, [values(each, without) for each in qubits]]))
        for name, without in [("noise model", ()), ("gate noise", _READOUT_PROPERTIES)]
    }
    if "noise_model" in options or ibm.has_built_noise(fake):
        usual = noise_digests(plan, ibm.noise_of_properties(fake, used))
        digests = {
            name: digests[name] if value == usual[name] else value
            for name, value in noise_digests(plan, model()).items()
        }
    return {name: OF_FAKE + value[1:] for name, value in digests.items()}


def noise_digests(plan: Plan, model: NoiseModel) -> dict[str, str]:
    """Of the errors that the plan's circuits can meet, with those of the readout and without."""
    if not aer.has_noise_tables(model):  # then of all its errors, less their random ids
        listed = [repr({**each, "id": None}) for each in model.to_dict(True)["errors"]]
        return {"noise model": digest(listed)}
    used = _gate_qubits(plan)
    errors = {(label, ()): error for label, error in aer.default_quantum_errors(model).items()}
    for label, local in aer.local_quantum_errors(model).items():
        errors |= {(label, qubits): error for qubits, error in local.items() if qubits in used}
    readouts = {
        qubits: each for qubits, each in aer.local_readout_errors(model).items() if qubits in used
    }
    if aer.default_readout_error(model) is not None:
        readouts[()] = aer.default_readout_error(model)
    of_gates = [(key, _terms(errors[key])) for key in sorted(errors)]
    of_readout = [(qubits, readouts[qubits].probabilities) for qubits in sorted(readouts)]
    return {"noise model": digest([of_gates, of_readout]), "gate noise": digest(of_gates)}


def _terms(error: Any) -> list[Any]:
    """An error's chances and steps, in a few long values: a device's has hundreds of steps."""
    described = error.to_dict()
    steps = [step for term in described["instructions"] for step in term]
    parameters = [value for step in steps for value in step.get("params", ())]
    numbers = [np.ravel(value) for value in parameters if not isinstance(value, str)]
    # A Pauli-Lindblad error has rates instead of chances, and equal numbers mean other noise.
    weights = "rates" if "rates" in described else "probabilities"
    return [
        repr([(step["name"], step["qubits"]) for step in steps]),
        [value for value in parameters if isinstance(value, str)],
        np.concatenate([described[weights], *numbers]),
        *([weights] if weights == "rates" else []),
    ]


def _is_known_error(error: Any) -> bool:
    """Aer reads an error's `to_dict`, which only its own classes keep equal to their channel."""
    if type(error) in (PauliError, PauliLindbladError):
        return bool(error.is_cptp())  # these two may hold quasi-probabilities
    return type(error) in (QuantumError, ReadoutError)


def _is_known_step(step: CircuitInstruction) -> bool:
    """Whether it is a gate that Aer knows by name, a delay, a channel or an initialisation."""
    if isinstance(step.operation, Gate):  # open controls add "_o" and their state to the name
        return step.is_standard_gate() or step.name.partition("_o")[0] in aer.gates_of(
            "statevector"
        )
    return isinstance(step.operation, Delay | Initialize) or step.name in CHANNELS


class LocalNoise:
    """A noise model whose every error stays on the qubits of the step that causes it.

    Raises:
        NoShortCutError: Here or from any method, for what is not known to act as it does in Aer.
    """

    def __init__(self, model: NoiseModel, measured: Collection[int]) -> None:
        self._model = model
        if type(model) is not NoiseModel or not aer.has_noise_tables(model):
            raise NoShortCutError("the noise model is of a class of its own")
        if not all(
            type(each) is RelaxationNoisePass and aer.relaxed_operations.get(each) == (Delay,)
            for each in aer.custom_noise_passes(model)
        ):
            raise NoShortCutError("the noise model has passes of its own")
        joint = [
            *aer.local_readout_errors(model),
            *aer.local_quantum_errors(model).get("measure", ()),
        ]
        if any(len(qubits) > 1 and not {*qubits}.isdisjoint(measured) for qubits in joint):
            raise NoShortCutError("the readout has crosstalk")

    def _error(self, label: str, qubits: tuple[int, ...]) -> list[Any]:
        """As in Aer, an error for these very qubits replaces the one for all qubits."""
        local = aer.local_quantum_errors(self._model).get(label, {})
        error = local.get(qubits, aer.default_quantum_errors(self._model).get(label))
        if error is None:
            return []
        if not _is_known_error(error):
            raise NoShortCutError(f"the error of {label} is not one of Aer's own channels")
        if error.num_qubits != len(qubits):
            raise NoShortCutError(f"the error of {label} acts on other qubits than the gate")
        return [error]

    def after(self, step: CircuitInstruction, qubits: tuple[int, ...]) -> list[Any]:
        """The errors that follow a step on these device qubits. A label stands for the name."""
        operation = step.operation
        if not _is_known_step(step):
            raise NoShortCutError(f"the circuit has a {step.name}")
        if step.name == "reset":
            return self._error("reset", qubits)
        if step.is_standard_gate() or step.name in ("unitary", "delay"):
            errors = self._error(operation.label or step.name, qubits)
            if errors and operation.label == "measure":
                raise NoShortCutError("Aer puts the error of a measurement before the step")
            return errors + (self._relaxation(operation, qubits) if step.name == "delay" else [])
        if self._may_be_noisy(step, qubits):
            raise NoShortCutError(f"the noise of {step.name} is Aer's to decide")
        return []

    def _may_be_noisy(self, step: CircuitInstruction, qubits: tuple[int, ...]) -> bool:
        """For the steps that Aer takes apart, or may look up by their parameters."""
        noisy = set(self._model.noise_instructions)
        words = {value for value in step.params if isinstance(value, str)}
        if noisy & {step.name, step.operation.label, *words}:
            return True
        if "_o" in step.name or (step.name == "initialize" and words):
            return bool(noisy - {"measure"})
        if step.name == "initialize" and len(step.params) == 1:  # a number: resets, then x gates
            parts = operations_on_wires(step.operation.definition.decompose(), qubits)
            return any(self._error(*part) for part in parts)
        return False

    def _relaxation(self, delay: Delay, qubits: tuple[int, ...]) -> list[Any]:
        errors = [
            aer.error_of_delay(each)(delay, list(qubits))
            for each in aer.custom_noise_passes(self._model)
        ]
        return [error for error in errors if error is not None]

    def before_measurement(self, qubit: int) -> list[Any]:
        return self._error("measure", (qubit,))

    def assignment(self, qubit: int) -> Array:
        """A[read, true], the chance of each reading of the qubit."""
        model = self._model
        error = aer.local_readout_errors(model).get((qubit,), aer.default_readout_error(model))
        if error is not None and not _is_known_error(error):
            raise NoShortCutError("the readout error is of a class of its own")
        return np.eye(2) if error is None else np.array(error.probabilities).T
