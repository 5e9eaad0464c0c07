"""What `--target` stands for."""

from pathlib import Path
from typing import Any

import numpy as np
from qiskit import qasm2
from qiskit.circuit import Gate
from qiskit.circuit.library import get_standard_gate_name_mapping

from .._data.tomography_data import TomographyData
from .._readers.text import read_text


def read_target_option(text: str, data: TomographyData) -> Any:
    """A target from a file, a name or a label. No file is unpickled or run."""
    path = Path(text)
    if path.suffix.lower() == ".npy":
        try:
            return np.array(np.lib.format.open_memmap(path, mode="r"))
        except (ValueError, EOFError):
            raise ValueError(
                f"{path} is not a plain NumPy array; write it with numpy.save"
            ) from None
    if path.suffix.lower() == ".qasm":
        try:
            circuit = qasm2.loads(
                read_text(path),
                include_path=(),
                custom_instructions=qasm2.LEGACY_CUSTOM_INSTRUCTIONS,
            )
        except qasm2.QASM2ParseError as error:
            raise ValueError(f"{path} is not OpenQASM 2: {error.message}") from None
        _require_width(text, circuit.num_qubits, data)
        return circuit.remove_final_measurements(inplace=False)
    if data.num_input_qubits:
        gate = get_standard_gate_name_mapping().get(text.lower())
        if isinstance(gate, Gate) and not gate.params:
            return gate
        letters, names = "IXYZHST", "a gate name such as cx"
    else:
        if text.lower() in ("ghz", "bell"):
            vector = np.zeros(2**data.num_qubits)
            vector[[0, -1]] = 0.5**0.5
            return vector
        letters, names = "01+-rl", "ghz, bell"
    if not text or set(text) - set(letters):
        raise ValueError(
            f"--target {text!r} must be a .npy or .qasm file, {names}, or a label over {letters}"
        )
    _require_width(text, len(text), data)
    return text


def _require_width(text: str, width: int, data: TomographyData) -> None:
    if width != data.num_qubits:
        raise ValueError(
            f"--target {text!r} has {width} qubits, but the data has {data.num_qubits}"
        )
