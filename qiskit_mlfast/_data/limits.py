"""Refuse work that cannot fit in memory, before allocating for it, and shots beyond counting."""

import sys
from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from math import log2
from numbers import Real
from pathlib import Path

import psutil

from .._reporting import TOO_DEEP

# The most qubits of a matrix, for which a process counts its inputs and outputs together; and the
# most of any data.
MAX_QUBITS, MAX_WIDTH = 16, 10_000
# Resampling draws shots as 64-bit integers.
MAX_SHOTS = 1e18
# A row for every outcome of 9 qubits has 30 million cells, and the JSON of 10 qubits 1 GB.
MOST_TABLE_CELLS, MOST_FILE_BYTES = 4 * 10**7, 2**32
# All the pairs of 1,414 qubits. The fit of a pair takes a little more than so many bytes.
MOST_GROUPS, _BYTES_PER_GROUP = 10**6, 2500
FEWER_QUBITS = "keep fewer qubits with load(qubits=) or --qubits"
SCAN_HAS_NO_MATRIX = (
    "a parity scan gives the fidelity with a GHZ state, and no matrix; use "
    "direct_fidelity or the command fidelity. If the angles are a sweep, use "
    "fit_many(by=), or for a sweep of scans select= one, and "
    "if they do not matter, columns={'ignore': [...]}"
)
WAYS_WITHOUT_A_MATRIX = (
    f"{FEWER_QUBITS}, fit small groups with fit_many(groups=) or --groups, or take the fidelity "
    "alone with direct_fidelity or the command fidelity"
)
# Peak of the linear estimate and its projection, in complex matrices of the result's size.
_MATRICES_AT_PEAK = 4
_MOST_AXES = 64


# Less than this is not worth asking the system about on every small fit.
_ALWAYS_AVAILABLE = 2**24
_CGROUP_LIST, _CGROUP_ROOT = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")


@cache
def _installed_bytes() -> int:
    return int(psutil.virtual_memory().total)


def _cgroup_limits() -> Iterator[int]:
    """The memory limits of a container or a cluster job, and of the groups above it."""
    with suppress(OSError):
        for line in _CGROUP_LIST.read_text().splitlines():
            _, controllers, path = line.split(":", 2)
            if controllers and "memory" not in controllers.split(","):
                continue
            name = "memory.limit_in_bytes" if controllers else "memory.max"  # version 1, or 2
            group = Path(path.lstrip("/"))
            for folder in (group, *group.parents):
                with suppress(OSError, ValueError):  # absent, or "max"
                    yield int((_CGROUP_ROOT / controllers / folder / name).read_text())


def _process_limits() -> Iterator[int]:
    """What `ulimit -v` and `ulimit -d` leave to allocate."""
    if sys.platform == "win32":
        return
    import resource

    for kind, counter in [(resource.RLIMIT_AS, "vms"), (resource.RLIMIT_DATA, "data")]:
        if (limit := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
            yield max(limit - getattr(psutil.Process().memory_info(), counter, 0), 0)


def _usable_bytes(wanted: int) -> int:
    if wanted < _ALWAYS_AVAILABLE:
        return _installed_bytes()
    return min([_installed_bytes(), *_cgroup_limits(), *_process_limits()])


def fits_in_memory(size: int) -> bool:
    return size <= _usable_bytes(size)


def _format_bytes(size: int) -> str:
    for power, unit in enumerate(["bytes", "KiB", "MiB", "GiB", "TiB", "PiB", "EiB"]):
        if size < 1024 ** (power + 1):
            return f"{size / 1024**power:.4g} {unit}"
    return f"2^{log2(size):.0f} bytes"


def require_memory(size: int, purpose: str, way_out: str) -> None:
    """Raise `ValueError` if `size` bytes are more than this process may use."""
    if not fits_in_memory(size):
        raise ValueError(
            f"{purpose} would need {_format_bytes(size)} of memory and this process may use "
            f"{_format_bytes(_usable_bytes(size))}; {way_out}"
        )


def require_fittable(dim: int, way_out: str, *, as_factor: bool = False) -> None:
    """Raise `ValueError` if a dim x dim state or Choi matrix is too large to estimate."""
    size = _MATRICES_AT_PEAK * 16 * dim**2
    if dim <= 2**MAX_QUBITS and (as_factor or fits_in_memory(size)):
        return
    purpose = f"a fit of {log2(dim):.0f} qubits"
    if dim > 2**MAX_QUBITS:
        raise ValueError(
            f"{purpose} would need {_format_bytes(size)} of memory, and the limit is {MAX_QUBITS} "
            f"qubits (for a process, inputs plus outputs); {way_out}"
        )
    require_memory(size, purpose, way_out)


def checked_shot_count(shots: object, what: str) -> float | None:
    """`shots` as a float, if it is given and usable."""
    if shots is None:
        return None
    if isinstance(shots, bool) or not isinstance(shots, Real) or shots < 1 or not shots < MAX_SHOTS:
        raise ValueError(f"{what} must be a number from 1 to 1e18, not {shots!r}")
    return float(shots)


def require_table_size(cells: int) -> None:
    """Raise `ValueError` for a table far beyond any real one. A cell of text takes 300 bytes."""
    way_out = "add up its repeats first, or feed it to an Accumulator in pieces"
    if cells > MOST_TABLE_CELLS:
        raise ValueError(
            f"the table has about {cells:,} cells, and the limit is {MOST_TABLE_CELLS:,}; {way_out}"
        )
    require_memory(300 * cells, f"a table of about {cells:,} cells", way_out)


def require_group_count(count: int, what: str) -> None:
    """Raise `ValueError` for more groups of qubits than can be fitted at once."""
    way_out = "list the groups that matter, such as neighbours, or take them a part at a time"
    if count > MOST_GROUPS:
        raise ValueError(f"{what} are more than the limit of {MOST_GROUPS:,} groups; {way_out}")
    require_memory(_BYTES_PER_GROUP * count, f"fitting {count:,} groups", way_out)


def require_shallow(value: object) -> None:
    """Refuse lists within lists beyond any array's axes, as far as their first items show.

    NumPy would never finish with a list that holds itself twice.
    """
    for _ in range(_MOST_AXES):
        if not (isinstance(value, list | tuple) and value):
            return
        value = value[0]
    raise ValueError(TOO_DEEP)
