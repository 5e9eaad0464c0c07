"""What Aer's noise model does to each step of a circuit, on the few qubits in use."""

import copy
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np
from qiskit.circuit import CircuitInstruction, Delay
from qiskit.providers import BackendV2
from qiskit_aer.noise import NoiseModel, RelaxationNoisePass

from ...._core.linalg.blas import Array
from ...._data.placement import operations_on_wires
from ...._io.jobs.backends import is_ibm_fake
from ..fingerprints import digest
from ..plans import Plan

# Aer's other methods approximate, or suit circuits that are too wide for a density matrix.
EXACT_METHODS = ("automatic", "statevector", "density_matrix", "stabilizer")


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
    if not is_ibm_fake(backend) or backend.sim is not None or not backend._props_dict:
        return backend.options.noise_model or NoiseModel()
    # A fake backend builds its model on its first run, which takes seconds for 156 qubits.
    smaller, used = copy.copy(backend), _gate_qubits(plan)
    gates = [gate for gate in backend._props_dict["gates"] if tuple(gate["qubits"]) in used]
    smaller._props_dict = {**backend._props_dict, "gates": gates}
    return smaller._get_noise_model_from_backend_v2()


def describe_simulation(
    plan: Plan, backend: BackendV2, options: Mapping, model: NoiseModel
) -> dict[str, str]:
    """What decides a simulator's outcomes beside the circuits: its noise and any approximation."""
    chosen = {**backend.options, **{k: v for k, v in options.items() if v is not None}}
    method = chosen.get("method", "automatic")
    tuning = {name: value for name, value in chosen.items() if name.startswith(method)}
    return {
        **_noise_digests(plan, model),
        "simulation method": "exact" if method in EXACT_METHODS else f"{method} {digest(tuning)}",
    }


def _noise_digests(plan: Plan, model: NoiseModel) -> dict[str, str]:
    """Of the errors that the plan's circuits can meet, with those of the readout and without."""
    used = _gate_qubits(plan)
    errors = {(label, ()): error for label, error in model._default_quantum_errors.items()}
    for label, local in model._local_quantum_errors.items():
        errors |= {(label, qubits): error for qubits, error in local.items() if qubits in used}
    readouts = {
        qubits: each for qubits, each in model._local_readout_errors.items() if qubits in used
    }
    if model._default_readout_error is not None:
        readouts[()] = model._default_readout_error
    of_gates = [(key, _terms(errors[key])) for key in sorted(errors)]
    of_readout = [(qubits, readouts[qubits].probabilities) for qubits in sorted(readouts)]
    return {"noise model": digest([of_gates, of_readout]), "gate noise": digest(of_gates)}


def _terms(error: Any) -> list[Any]:
    """An error's chances and steps, in a few long values: a device's has hundreds of steps."""
    described = error.to_dict()
    steps = [step for term in described["instructions"] for step in term]
    parameters = [value for step in steps for value in step.get("params", ())]
    numbers = [np.ravel(value) for value in parameters if not isinstance(value, str)]
    return [
        repr([(step["name"], step["qubits"]) for step in steps]),
        [value for value in parameters if isinstance(value, str)],
        np.concatenate([described["probabilities"], *numbers]),
    ]


class LocalNoise:
    """A noise model whose every error stays on the qubits of the step that causes it."""

    def __init__(self, model: NoiseModel, measured: Collection[int]) -> None:
        self._model = model
        if type(model) is not NoiseModel:
            raise NoShortCutError("the noise model is of a class of its own")
        if not all(
            type(each) is RelaxationNoisePass and each._ops == (Delay,)
            for each in model._custom_noise_passes
        ):
            raise NoShortCutError("the noise model has passes of its own")
        joint = [*model._local_readout_errors, *model._local_quantum_errors.get("measure", ())]
        if any(len(qubits) > 1 and not {*qubits}.isdisjoint(measured) for qubits in joint):
            raise NoShortCutError("the readout has crosstalk")

    def _error(self, label: str, qubits: tuple[int, ...]) -> list[Any]:
        """As in Aer, an error for these very qubits replaces the one for all qubits."""
        local = self._model._local_quantum_errors.get(label, {})
        error = local.get(qubits, self._model._default_quantum_errors.get(label))
        if error is not None and error.num_qubits != len(qubits):
            raise NoShortCutError(f"the error of {label} acts on other qubits than the gate")
        return [] if error is None else [error]

    def after(self, step: CircuitInstruction, qubits: tuple[int, ...]) -> list[Any]:
        """The errors that follow a step on these device qubits. A label stands for the name."""
        operation = step.operation
        if step.name == "reset":
            return self._error("reset", qubits)
        if step.is_standard_gate() or step.name in ("unitary", "delay"):
            errors = self._error(operation.label or step.name, qubits)
            return errors + (self._relaxation(operation, qubits) if step.name == "delay" else [])
        # Aer takes some of the others apart, or looks them up by their parameters.
        names = {step.name, operation.label, *(p for p in step.params if isinstance(p, str))}
        is_taken_apart = "_o" in step.name or (
            step.name == "initialize" and not isinstance(step.params[0], complex)
        )
        noisy = set(self._model.noise_instructions)
        if names & noisy or (is_taken_apart and noisy - {"measure"}):
            raise NoShortCutError(f"the noise of {step.name} is Aer's to decide")
        return []

    def _relaxation(self, delay: Delay, qubits: tuple[int, ...]) -> list[Any]:
        errors = [each._func(delay, list(qubits)) for each in self._model._custom_noise_passes]
        return [error for error in errors if error is not None]

    def before_measurement(self, qubit: int) -> list[Any]:
        return self._error("measure", (qubit,))

    def assignment(self, qubit: int) -> Array:
        """A[read, true], the chance of each reading of the qubit."""
        model = self._model
        error = model._local_readout_errors.get((qubit,), model._default_readout_error)
        return np.eye(2) if error is None else np.array(error.probabilities).T
