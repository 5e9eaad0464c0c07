"""The private names of qiskit-ibm-runtime."""

import copy
import sys
from collections.abc import Collection
from functools import partial
from typing import Any

from . import PrivateName

_name = partial(PrivateName, "qiskit-ibm-runtime")

# Qiskit's and Aer's samplers keep their backend under this name too.
backend = _name("SamplerV2", "_backend")
mode = _name("SamplerV2", "_mode")

_noise_model = _name("FakeManilaV2", "_get_noise_model_from_backend_v2")
_properties = _name("FakeManilaV2", "_props_dict")
_simulator = _name("FakeManilaV2", "sim")


def _has_known_insides(fake: Any) -> bool:
    return all(each.is_in(fake) for each in (_noise_model, _properties, _simulator))


def fake_noise_model(fake: Any, gate_qubits: Collection[tuple[int, ...]]) -> Any:
    """A fake backend's noise model, of which only the gates on these qubits are needed.

    It builds the whole model on its first run, which takes seconds for 156 qubits.
    """
    if not _has_known_insides(fake):
        from qiskit_aer.noise import NoiseModel  # slow to load

        return fake.options.noise_model or NoiseModel.from_backend(fake)
    if has_built_noise(fake) or not fake_properties(fake):
        return fake.options.noise_model
    return noise_of_properties(fake, gate_qubits)


def has_built_noise(fake: Any) -> bool:
    """Whether it has run, after which it uses the model in its options, changed or not."""
    return _simulator(fake) is not None


def fake_properties(fake: Any) -> dict[str, Any] | None:
    """The calibration data from which a fake backend builds its noise model, if that is known."""
    return _properties(fake) if _has_known_insides(fake) else None


def noise_of_properties(fake: Any, gate_qubits: Collection[tuple[int, ...]]) -> Any:
    """The model that `fake_properties` give, with the gates on these qubits alone."""
    smaller, properties = copy.copy(fake), _properties(fake)
    gates = [gate for gate in properties["gates"] if tuple(gate["qubits"]) in gate_qubits]
    _properties.set(smaller, {**properties, "gates": gates})
    return _noise_model(smaller)()


def is_in_job_mode(sampler: object) -> bool:
    """Whether this is a Sampler of IBM's with no Batch or Session, of its own or open around it.

    If that cannot be told, the answer is no, and the jobs go as the sampler would send them.
    """
    try:
        from qiskit_ibm_runtime.utils.default_session import get_cm_session
    except ImportError:
        return False
    return mode.is_in(sampler) and mode(sampler) is None and get_cm_session() is None


def simulates_other_backends(sampler_class: type) -> bool:
    """Whether this is IBM's client-side Sampler, which runs Aer for any backend but IBM's."""
    package = sys.modules.get("qiskit_ibm_runtime")  # an instance proves that it is loaded
    exported = (getattr(package, name, None) for name in ("Executor", "Sampler", "SamplerV2"))
    return any(each is not None and issubclass(sampler_class, each) for each in exported)
