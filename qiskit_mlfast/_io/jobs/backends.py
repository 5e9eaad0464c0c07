"""Tell IBM's devices, simulators and other backends apart."""

import sys
from typing import Any

from ..._foreign import aer

_AER = ("qiskit_aer", "AerSimulator")
_IBM_FAKE = ("qiskit_ibm_runtime.fake_provider.fake_backend", "FakeBackendV2")
_IBM_DEVICE = ("qiskit_ibm_runtime", "IBMBackend")
_QISKIT_SIMULATORS = [
    ("qiskit.providers.fake_provider", "GenericBackendV2"),
    ("qiskit.providers.basic_provider", "BasicSimulator"),
]
_RUNNING_METHODS = ("run", *(each.name for each in aer.RUNNING_METHODS))


def _loaded_class(module: str, name: str) -> Any:
    """These packages take seconds to import, and an instance proves that its own is loaded."""
    return getattr(sys.modules.get(module), name, ())


def _is_plain(backend: Any, kind: tuple[str, str]) -> bool:
    """Whether the backend is of this class, and runs circuits as that class does."""
    base = _loaded_class(*kind)
    return isinstance(backend, base) and all(
        name not in vars(backend) and getattr(type(backend), name, 0) is getattr(base, name, 0)
        for name in _RUNNING_METHODS
    )


def is_ibm_device(backend: Any) -> bool:
    return isinstance(backend, _loaded_class(*_IBM_DEVICE))


def is_ibm_mock(backend: Any) -> bool:
    """Whether it returns random bits. The client goes by the service's mark and by the name."""
    return is_ibm_device(backend) and (
        getattr(backend, "is_mock", False) or backend.name.startswith("mock_")
    )


def is_ibm_fake(backend: Any) -> bool:
    return _is_plain(backend, _IBM_FAKE)


def is_bare_aer(backend: Any) -> bool:
    """Whether it is an `AerSimulator`, and no subclass."""
    return type(backend) is _loaded_class(*_AER)


def is_aer_model(backend: Any) -> bool:
    """Whether Aer and a noise model are all there is to the backend."""
    return _is_plain(backend, _AER) or is_ibm_fake(backend)


def is_known_simulator(backend: Any) -> bool:
    """False for a device, and for any backend of which we cannot tell."""
    return is_aer_model(backend) or any(_is_plain(backend, kind) for kind in _QISKIT_SIMULATORS)


def backend_of(job: Any) -> Any:
    """The backend that a job names, or None: AQT's jobs name none."""
    try:
        return job.backend()
    except (AttributeError, NotImplementedError):
        return None
