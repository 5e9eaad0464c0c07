"""What `--target` stands for."""

import io
import re
from argparse import Namespace
from contextlib import redirect_stderr
from math import prod
from pathlib import Path
from typing import Any

import numpy as np
from qiskit import qasm2, qasm3
from qiskit.circuit import QuantumCircuit

from .._figures.targets import Target, is_label, parse_target, read_target
from .._io.files.text import read_array, read_text
from .._reporting import gathering_warnings, warn

_COMMENT = re.compile(r"//[^\n]*|/\*.*?(\*/|\Z)", re.DOTALL)
# A register is allocated as soon as it is parsed, so its size is checked first.
_REGISTER_SIZE = re.compile(r"\b(?:[qc]reg\s+\w+|qubit|bit)\s*\[([^\]]{0,99})")
_MOST_BITS = 100_000


Dims = tuple[int, ...]


def target_option(arguments: Namespace, input_dims: Dims, output_dims: Dims) -> Any:
    """The target as Python would give it, from a file or from text. No file is unpickled or run."""
    if (text := arguments.target) is None:
        return None
    path, inputs, outputs = Path(text), len(input_dims), len(output_dims)
    q0_left = arguments.label_order == "q0-left"
    if path.suffix.lower() in (".qasm", ".qasm3"):
        return read_qasm(path)
    if path.suffix.lower() != ".npy":
        try:
            with gathering_warnings():  # they come again where the target is used
                parse_target(text, inputs, outputs)
        except ValueError as error:
            cause = str(error).replace("cannot use the target:", "--target")
            raise ValueError(f"{cause}; or give a .npy or .qasm file") from None
        return text[::-1] if q0_left and is_label(text, inputs, outputs) else text
    array, dims = read_array(path), input_dims + output_dims
    if q0_left and set(dims) == {2}:
        checked = read_target(array, prod(dims), prod(input_dims))
        if not _is_symmetric(checked, inputs, outputs):
            warn(
                f"--label-order does not apply to {path}: an array is read as Qiskit writes it, "
                "with qubit 0 as the lowest bit of its index"
            )
    return array


def checked_target(arguments: Namespace, input_dims: Dims, output_dims: Dims) -> Target | None:
    """The same, read once for a fit of these dimensions."""
    if (target := target_option(arguments, input_dims, output_dims)) is None:
        return None
    return read_target(target, prod(input_dims + output_dims), prod(input_dims))


def _is_symmetric(target: Target, inputs: int, outputs: int) -> bool:
    """Whether the target is the same with its qubits in reverse."""
    axes = [*reversed(range(inputs)), *reversed(range(inputs, inputs + outputs))]
    factor = target.factor
    turned = factor[np.arange(len(factor)).reshape([2] * len(axes)).transpose(axes).ravel()]
    same, crossed = (np.linalg.norm(factor.conj().T @ other) for other in (factor, turned))
    return bool(np.isclose(same, crossed))


def read_qasm(path: Path) -> QuantumCircuit:
    text = _COMMENT.sub(lambda comment: " " + "\n" * comment[0].count("\n"), read_text(path))
    sizes = [size.strip() for size in _REGISTER_SIZE.findall(text)]
    device_qubits = map(int, re.findall(r"\$(\d{1,99})", text))
    if (
        not all(map(str.isdecimal, sizes))
        or max([sum(map(int, sizes)), *device_qubits]) > _MOST_BITS
    ):
        raise ValueError(f"{path}: registers must have plain sizes, at most {_MOST_BITS:,} in all")
    looks_like_version_3 = re.search(r"OPENQASM\s+3|stdgates|\bqubit\b", text)
    if not looks_like_version_3 or re.match(r"\s*OPENQASM\s+2", text):
        try:
            return qasm2.loads(
                text, include_path=(), custom_instructions=qasm2.LEGACY_CUSTOM_INSTRUCTIONS
            )
        except qasm2.QASM2ParseError as error:
            raise ValueError(f"{path} is not OpenQASM 2: {error.message}") from None
    try:
        with redirect_stderr(io.StringIO()):  # its parser prints what it then raises
            return qasm3.loads(text)
    except Exception as error:  # the parser's failures have no common kind
        reason = getattr(error, "message", str(error)) or "its syntax is wrong"
        raise ValueError(f"{path} is not OpenQASM 3: {reason}") from None
