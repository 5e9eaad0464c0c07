"""Refuse work that cannot fit in memory, before allocating for it."""

from functools import cache
from math import log2

import psutil

# A process counts its input and output qubits together.
MAX_QUBITS = 16
# Peak of the linear estimate and its projection, in complex matrices of the result's size.
_MATRICES_AT_PEAK = 4


@cache
def _installed_bytes() -> int:
    return int(psutil.virtual_memory().total)


def _format_bytes(size: int) -> str:
    for power, unit in enumerate(["bytes", "KiB", "MiB", "GiB", "TiB", "PiB", "EiB"]):
        if size < 1024 ** (power + 1):
            return f"{size / 1024**power:.4g} {unit}"
    return f"2^{log2(size):.0f} bytes"


def require_memory(size: int, purpose: str, way_out: str) -> None:
    """Raise `ValueError` if `size` bytes are more than the machine has."""
    if size > _installed_bytes():
        raise ValueError(
            f"{purpose} would need {_format_bytes(size)} of memory and this machine has "
            f"{_format_bytes(_installed_bytes())}; {way_out}"
        )


def require_fittable(dim: int, way_out: str = "keep fewer qubits with qubits=") -> None:
    """Raise `ValueError` if a dim x dim state or Choi matrix is too large to estimate."""
    size = _MATRICES_AT_PEAK * 16 * dim**2
    purpose = f"a fit of {log2(dim):.0f} qubits"
    if dim > 2**MAX_QUBITS:
        raise ValueError(
            f"{purpose} would need {_format_bytes(size)} of memory, and the limit is {MAX_QUBITS} "
            f"qubits (for a process, inputs plus outputs); {way_out}"
        )
    require_memory(size, purpose, way_out)
