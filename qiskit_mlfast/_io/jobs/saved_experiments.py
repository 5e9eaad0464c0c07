"""An `ExperimentData` as `ExperimentEncoder` writes it, read without importing anything.

The file gives each object as the name of its class, with the arguments that would build it again.
`ExperimentDecoder` imports those classes. Here their names are only compared with known ones.
"""

import io
import struct
from collections.abc import Mapping
from contextlib import suppress
from types import SimpleNamespace
from typing import Any

from ..._data.labels import BASIS_LETTERS
from ..._data.limits import MAX_WIDTH
from ..._data.rows import Rows
from ..._foreign import stock
from ..options import Options
from .circuit_metadata import BITS_KEY
from .circuits import from_experiment_data
from .saved_results import DAMAGE, qpy_head

# For each side, the start of its keys in the metadata, its argument, and its default.
_SIDES = [
    ("p", "preparation_basis", "PauliPreparationBasis"),
    ("m", "measurement_basis", "PauliMeasurementBasis"),
]
_ALWAYS_PAULI = ("MitigatedStateTomography", "MitigatedProcessTomography")
_COMPOSITES = ("BatchExperiment", "ParallelExperiment")
_KNOWN_QPY = range(4, 19)


def _class_of(encoded: Any) -> str:
    """The name of an object's class, if that is one of qiskit-experiments'."""
    with suppress(*DAMAGE):
        named = encoded["__value__"]["class"]["__value__"]
        if named["module"].startswith("qiskit_experiments."):
            return str(named["name"])
    return ""


def _settings(encoded: Any) -> Any:
    return encoded["__value__"]["settings"]


def is_encoded_experiment(document: Mapping) -> bool:
    with suppress(*DAMAGE):
        return stock.result_data.name in _settings(document)
    return False


def from_encoded_experiment(document: Mapping, options: Options) -> Rows:
    """Read it as the live `ExperimentData` would be, once its circuits say what that knows."""
    try:
        fields = _settings(document)
        record, experiment = (
            _settings(fields[stock.db_data.name]),
            _Experiment(fields.get(stock.experiment.name)),
        )
        child = () if options.child is None else options.child
        wanted = tuple(child) if isinstance(child, list | tuple) else (child,)
        entries = [
            {**entry, "metadata": experiment.completed(entry.get("metadata") or {}, wanted)}
            for entry in _settings(fields[stock.result_data.name])[stock.container.name]
        ]
        data = SimpleNamespace(
            data=lambda: entries,
            jobs=list,
            job_ids=list(map(str, record.get("job_ids") or ())),
            metadata=record.get("metadata") or {},
            backend_name=record.get("backend"),
            experiment=None,
        )
        if not entries:
            raise ValueError("the ExperimentData holds no counts; save it once its jobs are done")
        return from_experiment_data(data, options)
    except DAMAGE as error:
        raise ValueError(
            f"the ExperimentData is damaged, or of a form that is not known ({error!r})"
        ) from None


class _Experiment:
    """The arguments of an encoded experiment, which hold what stock's circuits do not record."""

    def __init__(self, encoded: Any) -> None:
        config = _settings(_settings(encoded)) if encoded and _settings(encoded) else {}
        kind, first = _class_of(encoded), next(iter(config.get("args", ())), None)
        self._components = list(map(_Experiment, first or ())) if kind in _COMPOSITES else None
        self._facts: dict[str, Any] = {}
        for prefix, argument, default in _SIDES:
            basis = _class_of(config.get("kwargs", {}).get(argument))
            if kind in _ALWAYS_PAULI or basis in BASIS_LETTERS:
                self._facts[f"{prefix}_basis"] = basis or default
        if kind.endswith("Tomography") and (registers := _classical_registers(first)):
            self._facts[BITS_KEY] = registers

    def completed(self, metadata: Mapping, wanted: tuple | None) -> Mapping:
        """A circuit's metadata with these facts. `wanted` is the rest of the way to the child."""
        if "composite_index" in metadata:
            parts = zip(metadata["composite_index"], metadata["composite_metadata"], strict=True)
            inner = [
                (self._components[index] if self._components else self).completed(
                    part,
                    wanted[1:] if wanted is not None and wanted[:1] in ((), (index,)) else None,
                )
                for index, part in parts
            ]
            return {**metadata, "composite_metadata": inner}
        if "m_idx" not in metadata or "m_basis" in metadata:  # our circuits record their bases
            return metadata
        for prefix, argument, _ in _SIDES if wanted is not None else ():
            if f"{prefix}_idx" in metadata and f"{prefix}_basis" not in self._facts:
                raise ValueError(
                    f"the file does not show that the experiment's {argument} was Pauli's, and "
                    "no other can be read without running code that it names; if you trust the "
                    "file, read it with json.load(file, cls=ExperimentDecoder) and pass that"
                )
        return {**self._facts, **metadata}


def _classical_registers(circuit: Any) -> dict[str, list[int]]:
    """The bits of an encoded circuit's registers, for `select`; none if they are unknown."""
    registers = {}
    with suppress(*DAMAGE, ValueError):
        head = qpy_head(circuit["__value__"]["__value__"]["encoded"])
        rest = io.BytesIO(head.rest)
        for _ in range(head.num_registers if head.version in _KNOWN_QPY else 0):
            kind, _, size, name_size, is_used = struct.unpack("!c?IH?", rest.read(9))
            # From version 18 on, a register whose bits are consecutive lists only the first.
            is_a_run = head.version >= 18 and rest.read(1) == b"\1"
            form = f"!{1 if is_a_run else size}{'i' if head.version >= 18 else 'q'}"
            name, bits = rest.read(name_size), struct.unpack(form, rest.read(struct.calcsize(form)))
            if kind == b"c" and is_used and size <= MAX_WIDTH:
                registers[name.decode()] = list(
                    range(bits[0], bits[0] + size) if is_a_run else bits
                )
        return registers
    return {}
