"""The types of the public arguments. Classes of slow or optional packages are known by shape."""

import os
from collections.abc import Iterable, Mapping, Sequence
from typing import IO, TYPE_CHECKING, Any, Protocol, TypeAlias, Union

from numpy.typing import ArrayLike
from qiskit.circuit import Instruction, QuantumCircuit
from qiskit.primitives import PrimitiveResult
from qiskit.quantum_info.operators.base_operator import BaseOperator
from qiskit.quantum_info.states.quantum_state import QuantumState
from qiskit.result import Result

if TYPE_CHECKING:
    from pandas import DataFrame, Series

    from .._data.readout.public import Readout
    from .tomography_data import TomographyData


class JobLike(Protocol):
    """A job of any provider."""

    def job_id(self) -> str: ...

    def result(self) -> Any: ...


class ExperimentDataLike(Protocol):
    """qiskit-experiments' ``ExperimentData``."""

    @property
    def job_ids(self) -> list[str]: ...

    def data(self) -> Any: ...


class MitigatorLike(Protocol):
    """qiskit-experiments' ``LocalReadoutMitigator`` or ``CorrelatedReadoutMitigator``."""

    def assignment_matrix(self, qubits: list[int]) -> Any: ...


class SamplerLike(Protocol):
    """A ``SamplerV2`` of IBM's, Aer's or Qiskit's."""

    def run(self, pubs: Any, *, shots: int | None = None) -> Any: ...


PathLike: TypeAlias = str | os.PathLike[str]
# Anything that `load` reads.
Source: TypeAlias = Union[
    "TomographyData",
    PathLike,
    IO[Any],
    Mapping[Any, Any],
    "DataFrame",
    "Series",
    ExperimentDataLike,
    JobLike,
    PrimitiveResult,
    Result,
    Iterable["Source"],
]
# A calibration, or whether to use the one that is recorded.
CalibrationLike: TypeAlias = Union["Readout", MitigatorLike, PathLike, IO[Any], ArrayLike, bool]
# A state or a gate, as an object, a circuit, an array, a label or a name.
TargetLike: TypeAlias = QuantumState | BaseOperator | QuantumCircuit | Instruction | ArrayLike | str
ObservableLike: TypeAlias = BaseOperator | ArrayLike | str
# What a lab's token stands for: a ket, a signed axis, or a gate.
TokenMeaning: TypeAlias = ArrayLike | str | Instruction | QuantumCircuit | BaseOperator
# For each bit, register or column, the value or values that a shot must have.
Conditions: TypeAlias = Mapping[int | str, Any]
Headings: TypeAlias = str | Sequence[str] | None
