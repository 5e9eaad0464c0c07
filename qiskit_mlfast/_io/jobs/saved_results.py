"""The JSON that IBM's service and Qiskit write for a job, decoded without importing anything.

`RuntimeDecoder` and `qpy.load` build whatever classes a file names, so neither is used.
"""

import base64
import struct
import zlib
from collections.abc import Iterator, Mapping
from math import prod
from typing import NamedTuple

import numpy as np
from qiskit.primitives import BitArray, DataBin, PrimitiveResult, SamplerPubResult
from qiskit.result import Result

from ..._core.linalg.blas import Array
from ..files.compressed import Allowance, inflate, inflate_bytes_array, inflate_start
from ..files.documents import parse_json
from .twirls import randomisations_sent

_FLIPS = "measurement_flips."
_SHOTS_AT_ONCE = 2**16
_QPY_HEAD_BYTES = 2**20
DAMAGE = (AttributeError, IndexError, KeyError, OverflowError, TypeError, struct.error, zlib.error)


class JobInfo(NamedTuple):
    """The file that comes with a job's result: its state, and the circuits as they were sent."""

    name: str
    document: Mapping

    def circuit_metadata(self) -> list[Mapping]:
        parameters = self.document["params"]
        if "quantum_program" in parameters:
            return _post_processor(parameters["quantum_program"])["circuits_metadata"]
        circuits = [
            pub["circuit"] if isinstance(pub, Mapping) else pub[0] for pub in parameters["pubs"]
        ]
        return [parse_json(qpy_head(each["__value__"]).metadata.decode()) for each in circuits]

    def explain_absent_result(self) -> str:
        state = self.document.get("state")
        status = str(
            state.get("status") if isinstance(state, Mapping) else self.document.get("status")
        )
        if status.lower().startswith(("failed", "cancelled")):
            return f"{self.name} describes a job that ended as {status!r}; resume the experiment"
        return f"{self.name} only describes a job; add the file with its result"


def is_job_info(document: object) -> bool:
    return (
        isinstance(document, Mapping)
        and {"params", "program"} <= document.keys()
        and "records" not in document
    )


def is_saved_result(document: object) -> bool:
    if not isinstance(document, Mapping) or "records" in document:
        return False
    keys = document.keys()
    return (
        "__type__" in keys or {"schema_version", "data"} <= keys or {"results", "success"} <= keys
    )


def decode_result(
    document: Mapping, info: JobInfo | None, allowance: Allowance
) -> PrimitiveResult | Result:
    """A result from its JSON. The `info` supplies any metadata that it lacks."""
    try:
        kind, content = document.get("__type__"), document.get("__value__", document)
        if kind == "Result" or (kind is None and "results" in content):
            return _backend_result(content)
        if kind is None:
            pubs = list(_executor_pubs(content, allowance))
        elif kind in ("PrimitiveResult", "SamplerPubResult", "PubResult"):
            encoded = content["pub_results"] if kind == "PrimitiveResult" else [document]
            pubs = [_sampler_pub(pub["__value__"], allowance) for pub in encoded]
        else:
            raise ValueError(f"it holds an encoded {kind!r}, which is no Sampler or backend result")
        if info and not all(pub.metadata.get("circuit_metadata") for pub in pubs):
            for pub, metadata in zip(pubs, info.circuit_metadata(), strict=True):
                pub.metadata["circuit_metadata"] = metadata
        if info and randomisations_sent(info.document["params"], 0):
            for pub in pubs:
                pub.metadata["num_randomizations"] = pub.metadata["num_randomizations"] or 1
        return PrimitiveResult(pubs)
    except DAMAGE as error:
        raise ValueError(
            f"the result is damaged, or of a form that is not known ({error!r})"
        ) from None


def _backend_result(document: Mapping) -> Result:
    """Only what is read later, so that no other field can fail or be acted on."""
    circuits = [
        {
            "shots": circuit.get("shots"),
            "success": circuit.get("success", True),
            "header": {"metadata": (circuit.get("header") or {}).get("metadata")},
            "data": {key: circuit["data"][key] for key in circuit["data"].keys() & {"counts"}},
        }
        for circuit in document["results"]
    ]
    unnamed = dict.fromkeys(["backend_name", "backend_version", "job_id", "success"])
    return Result.from_dict({**unnamed, "status": document.get("status"), "results": circuits})


def _pub(registers: dict[str, BitArray], metadata: object, twirls: object) -> SamplerPubResult:
    shapes = {register.array.shape[:-1] for register in registers.values()}
    if len(shapes) > 1:
        raise ValueError("a circuit's registers differ in their shots")
    data = DataBin(shape=shapes.pop()[:-1] if shapes else (), **registers)
    return SamplerPubResult(data, {"circuit_metadata": metadata, "num_randomizations": twirls})


def _sampler_pub(pub: Mapping, allowance: Allowance) -> SamplerPubResult:
    registers = {
        name: BitArray(
            inflate_bytes_array(field["__value__"]["array"]["__value__"], allowance),
            field["__value__"]["num_bits"],
        )
        for name, field in pub["data"]["__value__"]["fields"].items()
        if isinstance(field, Mapping) and field.get("__type__") == "BitArray"
    }
    metadata = pub.get("metadata") or {}
    return _pub(registers, metadata.get("circuit_metadata"), metadata.get("num_randomizations"))


def _post_processor(document: Mapping) -> Mapping:
    """What the Sampler passed through the Executor, to turn its result back into pubs."""
    passed = document.get("passthrough_data")
    return (passed.get("post_processor") if isinstance(passed, Mapping) else None) or {}


def _executor_pubs(document: Mapping, allowance: Allowance) -> Iterator[SamplerPubResult]:
    notes, items = _post_processor(document), document["data"]
    compressed = int(document["schema_version"].lstrip("v").split(".")[0]) >= 2
    circuits_metadata = notes.get("circuits_metadata") or [None] * len(items)
    for item, metadata in zip(items, circuits_metadata, strict=True):
        tensors = {name: each for name, each in item["results"].items() if each["dtype"] == "bool"}
        arrays = {name: _packed(each, compressed, allowance) for name, each in tensors.items()}
        registers, twirls = {}, 0
        for name, array in arrays.items():
            if name.startswith(_FLIPS) or name == "pauli_signs":
                continue
            if _FLIPS + name in arrays:
                array ^= arrays[_FLIPS + name]
            if notes.get("twirling", _FLIPS + name in arrays):
                # The first axis is the randomisation.
                twirls = len(array)
                array = np.moveaxis(array, 0, -3).reshape(*array.shape[1:-2], -1, array.shape[-1])
            registers[name] = BitArray(array, tensors[name]["shape"][-1])
        yield _pub(registers, metadata, twirls)


def _packed(tensor: Mapping, compressed: bool, allowance: Allowance) -> Array:
    """A tensor of booleans (..., shots, bits), as the bytes of a `BitArray`."""
    *shape, width = tensor["shape"]
    shots, size = prod(shape), -(-prod(tensor["shape"]) // 8)
    if min(*shape, width) < 1:
        raise ValueError(f"an array has the shape {tensor['shape']}")
    allowance.take(shots * -(-width // 8) - size)
    raw = (
        inflate(tensor["data"], size, allowance) if compressed else base64.b64decode(tensor["data"])
    )
    if len(raw) != size:
        raise ValueError(f"an array does not hold the {size:,} bytes that it states")
    stream, packed = np.frombuffer(raw, np.uint8), np.empty((shots, -(-width // 8)), np.uint8)
    for start in range(0, shots, _SHOTS_AT_ONCE):
        rows = packed[start : start + _SHOTS_AT_ONCE]
        bits = np.unpackbits(
            stream[start * width // 8 :], count=len(rows) * width, bitorder="little"
        )
        rows[:] = np.packbits(bits.reshape(-1, width), axis=1, bitorder="little")[:, ::-1]
    return packed.reshape(*shape, -1)


class QpyHead(NamedTuple):
    """What stands right after the header of a circuit in QPY."""

    version: int
    metadata: bytes
    num_registers: int
    rest: bytes  # which begins with the registers


def qpy_head(text: str) -> QpyHead:
    """The start of the one circuit in compressed QPY."""
    raw = inflate_start(text, _QPY_HEAD_BYTES)
    if raw[:6] != b"QISKIT":
        raise ValueError("a circuit in it is not QPY")
    version = raw[6]
    start = 18 + (version >= 5) + (version >= 10) + 8 * (version >= 16)
    name_size, _, phase_size, _, _, size, registers = struct.unpack_from("!HcHIIQI", raw, start)
    start += 33 + 4 * (version >= 12) + name_size + phase_size
    return QpyHead(version, raw[start : start + size], registers, raw[start + size :])
