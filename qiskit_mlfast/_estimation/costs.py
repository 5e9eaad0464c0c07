"""What each method needs in memory, and what to do instead when that is too much."""

from .._data.limits import FEWER_QUBITS, fits_in_memory, require_memory
from .._numerics.scheme import Scheme

# Measured peaks, in complex matrices of the result's size, without and with the trace constraint.
_MATRICES = {"linear": (4, 4), "sgs": (4, 6), "weighted": (17, 22), "mle": (17, 22)}
# "mle" also holds arrays with an entry for each outcome of each setting, measured or not.
_GRID_COPIES = 2.25
# Beyond this dimension a step of "weighted" takes seconds, so it is no way out to suggest.
_LARGEST_QUICK_DIM = 512


def _peak_bytes(scheme: Scheme, method: str, trace_preserving: bool, components: int) -> int:
    size = 16 * scheme.dim**2 * _MATRICES[method][bool(trace_preserving and scheme.prepared)]
    if method == "mle":
        size += int(8 * _GRID_COPIES * scheme.num_settings * scheme.num_outcomes)
    return size * components


def require_affordable(
    scheme: Scheme, method: str, trace_preserving: bool, components: int, complete: bool
) -> None:
    """Raise `ValueError` if a method cannot run here, and name only ways out that can."""
    if fits_in_memory(size := _peak_bytes(scheme, method, trace_preserving, components)):
        return

    def affordable(other: str) -> bool:
        return fits_in_memory(_peak_bytes(scheme, other, trace_preserving, components))

    ways = [FEWER_QUBITS]
    if affordable("sgs"):
        rest = f"measure all {scheme.num_settings:,} settings, which takes far less to fit"
        ways.append("use method='sgs'" if complete else rest)
    if scheme.dim <= _LARGEST_QUICK_DIM and affordable("weighted"):
        ways.append("use method='weighted'")
    require_memory(size, f"the {method!r} fit", ", or ".join(ways))


def refuse_early(
    scheme: Scheme, num_settings: int, method: str, trace_preserving: bool, components: int = 1
) -> None:
    """Refuse a large fit that is doomed, before even its table of averages is built."""
    if scheme.dim <= _LARGEST_QUICK_DIM:
        return
    complete = num_settings >= scheme.num_settings
    if not complete and method in ("sgs", "linear"):
        way_out = "use method='mle'"
        if not fits_in_memory(_peak_bytes(scheme, "mle", trace_preserving, components)):
            way_out = f"measure the rest, or {FEWER_QUBITS}"
        raise ValueError(
            f"the data is incomplete: {scheme.num_settings - num_settings:,} of "
            f"{scheme.num_settings:,} settings missing; {method!r} needs them all, so {way_out}"
        )
    if method == "auto":
        method = "sgs" if complete else "mle"
    require_affordable(scheme, method, trace_preserving, components, complete)
