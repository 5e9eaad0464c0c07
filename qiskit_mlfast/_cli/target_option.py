"""What `--target` stands for."""

import io
import re
from contextlib import redirect_stderr
from math import prod
from pathlib import Path
from typing import Any

import numpy as np
from qiskit import qasm2, qasm3
from qiskit.circuit import QuantumCircuit

from .._figures.targets import (
    POLARISATION_LETTERS,
    STATE_NAMES,
    Target,
    named_target,
    read_target,
)
from .._io.files.text import read_array, read_text
from .._reporting import warn

_COMMENT = re.compile(r"//[^\n]*|/\*.*?(\*/|\Z)", re.DOTALL)
# A register is allocated as soon as it is parsed, so its size is checked first.
_REGISTER_SIZE = re.compile(r"\b(?:[qc]reg\s+\w+|qubit|bit)\s*\[([^\]]{0,99})")
_MOST_BITS = 100_000


def read_target_option(
    text: str, input_dims: tuple[int, ...], output_dims: tuple[int, ...], q0_left: bool
) -> Target:
    """A checked target from a file, a name or a label. No file is unpickled or run."""
    path, inputs, outputs = Path(text), len(input_dims), len(output_dims)
    target: Any
    if path.suffix.lower() == ".npy":
        target = read_array(path)
    elif path.suffix.lower() in (".qasm", ".qasm3"):
        target = read_qasm(path)
    elif (target := named_target(text, inputs, outputs)) is None:
        letters = "IXYZHST" if inputs else "01+-rl"
        if not text or (set(text) - set(letters) and (inputs or text.strip(POLARISATION_LETTERS))):
            names = "a gate name such as cx" if inputs else STATE_NAMES
            raise ValueError(
                f"--target {text!r} must be a .npy or .qasm file, {names}, "
                f"or a label over {letters}"
            )
        target = text[::-1] if q0_left else text
    dims = input_dims + output_dims
    checked = read_target(target, prod(dims), prod(input_dims))
    is_array = path.suffix.lower() == ".npy" and set(dims) == {2}
    if q0_left and is_array and not _is_symmetric(checked, inputs, outputs):
        warn(
            f"--label-order does not apply to {path}: an array is read as Qiskit writes it, with "
            "qubit 0 as the lowest bit of its index"
        )
    return checked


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
    if not re.search(r"OPENQASM\s+3|stdgates|\bqubit\b", text) or re.match(
        r"\s*OPENQASM\s+2", text
    ):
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
