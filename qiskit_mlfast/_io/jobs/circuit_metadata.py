"""What our experiments write in a circuit's metadata, so that a job can be read on its own."""

import base64
import zlib
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from ..._core.linalg.blas import Array

REGISTER_NAME = "c_tomo"
JOB_KEY = "mlfast_job"  # [number, total] of a run that was split into jobs
SHOTS_KEY = "mlfast_shots"  # what the run was asked for, so that resuming asks for the same
REGISTERS_KEY = "mlfast_registers"  # their names, lowest first, since results promise no order
BITS_KEY = "mlfast_bits"  # the bits of each of the user's own registers
CIRCUIT_KEY = "mlfast_circuit"  # a fingerprint of the circuit under tomography
REFERENCE_KEY = "mlfast_reference"  # true for the circuits that leave the gate out
BASES_KEY = "mlfast_bases"  # the operators of "prepare" and "measure" bases other than Pauli's
ROUND_KEY = "round"  # which pass through all the circuits this one belongs to
TWICE_KEY = "mlfast_twice"  # true for calibration circuits that measure a second time
CHECK_KEY = "mlfast_check"  # true for those in which neighbours start in opposite states
GROUPS_KEY = "mlfast_groups"  # the groups of qubits that the settings were chosen for
DESIGN_KEY = "mlfast_design"  # how a direct fidelity drew its settings, in some of its circuits
RANDOMIZED_KEY = "mlfast_randomized"  # a digest of the draw, in each circuit of random settings
SWEEP_KEY = "mlfast_sweep"  # the settings that a circuit's rows of angles stand for
AVERAGE_KEY = "average_params"  # without which stock refuses to fetch the result of a sweep
RUN_KEY = "mlfast_run"  # the run's id and fingerprint, in the first circuit of each job
PLACE_KEY = "mlfast_place"  # the circuit's place in its run, which decides its random numbers
TWIRL_SIZES_KEY = "mlfast_twirls"  # [randomisations, shots of each] that a composite asks for
UNWRITTEN_KEY = "mlfast_unwritten"  # classical bits that nothing writes, left out when it was sent

_MOST_SWEPT_INDICES = 2**24


def whole_numbers(values: Any) -> list[int]:
    """A list of indices, which IBM's service may have turned into floats."""
    numbers = list(map(int, values))
    if numbers != list(values):
        raise TypeError(f"{values!r} are not whole numbers")
    return numbers


def innermost(metadata: Mapping) -> Mapping:
    """The metadata of the experiment itself, inside those of any batches."""
    if "composite_metadata" in metadata and "composite_clbits" not in metadata:
        return innermost(metadata["composite_metadata"][0])  # a loop might never end
    return metadata


def has_setting(metadata: object) -> bool:
    """Whether this is the metadata of a tomography's or a calibration's circuit."""
    keys = {"m_idx", "state_label", "composite_index"}
    return isinstance(metadata, Mapping) and not keys.isdisjoint(metadata)


def num_clbits(metadata: Mapping) -> int | None:
    """How many classical bits a tomography's or a calibration's circuit has, if it says."""
    inner = innermost(metadata)
    if inner.get("clbits"):  # the tomography's register is the last
        return 1 + max(whole_numbers(inner["clbits"]))
    return (
        len(inner["state_label"]) * (1 + (TWICE_KEY in inner)) if "state_label" in inner else None
    )


def describe_sweep(prepare: Array, measure: Array) -> dict[str, Any]:
    """Basis indices of shape (rows, qubits), in a few bytes a row."""
    packed = zlib.compress(np.hstack([prepare, measure]).astype(np.uint8).tobytes(order="F"))
    return {
        "rows": len(measure),
        "prepared": prepare.shape[1],
        "measured": measure.shape[1],
        "indices": base64.b64encode(packed).decode(),
    }


def expand_sweep(metadata: Mapping) -> list[Mapping]:
    """For each row of a circuit's angles, the metadata that a circuit of its own would have."""
    if SWEEP_KEY not in (inner := innermost(metadata)):
        return [metadata]
    try:
        sweep = inner[SWEEP_KEY]
        rows, prepared, measured = whole_numbers(
            [sweep[k] for k in ("rows", "prepared", "measured")]
        )
        size = rows * (prepared + measured)
        if min(rows, measured, prepared + 1) < 1 or size > _MOST_SWEPT_INDICES:
            raise ValueError("its size is impossible")
        raw = zlib.decompressobj().decompress(base64.b64decode(sweep["indices"]), size)
        indices = np.frombuffer(raw, np.uint8).reshape(-1, rows).T
    except (KeyError, TypeError, ValueError, OverflowError, zlib.error) as error:
        raise ValueError(f'has a damaged "{SWEEP_KEY}" in its metadata ({error})') from None
    shared = {key: value for key, value in inner.items() if key not in (SWEEP_KEY, AVERAGE_KEY)}
    metadata = {key: value for key, value in metadata.items() if key != AVERAGE_KEY}
    expanded = []
    for row in indices.tolist():
        setting = {"m_idx": row[prepared:]} | ({"p_idx": row[:prepared]} if prepared else {})
        expanded.append(_with_innermost(metadata, shared | setting))
    return expanded


def _with_innermost(metadata: Mapping, inner: Mapping) -> Mapping:
    if "composite_metadata" not in metadata:
        return inner
    return {
        **metadata,
        "composite_metadata": [_with_innermost(metadata["composite_metadata"][0], inner)],
    }


def as_json(value: object) -> Any:
    """Metadata as IBM's service can carry it: keys become text, and so does all that JSON lacks."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {str(key): as_json(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [as_json(item) for item in value]
    is_plain = isinstance(value, str | int | None) or (
        isinstance(value, float) and np.isfinite(value)
    )
    return value if is_plain else str(value)


def register_bits(circuit: Any, registers: Iterable[Any]) -> dict[str, list[int]]:
    return {each.name: [circuit.find_bit(bit).index for bit in each] for each in registers}
