"""What each method needs in memory, and what to do instead when that is too much."""

from typing import NamedTuple

from .._core.scheme import Scheme
from .._data.limits import FEWER_QUBITS, fits_in_memory, require_memory

# Measured peaks, in complex matrices of the result's size, without and with the trace constraint.
_MATRICES = {"linear": (4, 4), "sgs": (4, 6), "weighted": (22, 22), "mle": (22, 22)}
# "mle" also holds arrays with an entry for each outcome of each setting of a grid that it fills.
_GRID_COPIES = 2.25
# Beyond this dimension a step of "weighted" takes seconds, so it is no way out to suggest.
_LARGEST_QUICK_DIM = 512


def fills_grid(scheme: Scheme, num_settings: int) -> bool:
    """Whether so many settings are quicker to fit as the whole grid than row by row."""
    return 5 * num_settings > scheme.num_settings


class FitCost(NamedTuple):
    """The size of a fit, from which each method's peak memory follows."""

    scheme: Scheme
    num_settings: int
    trace_preserving: bool
    components: int = 1

    def _peak_bytes(self, method: str) -> int:
        scheme = self.scheme
        free, constrained = _MATRICES[method]
        matrices = constrained if self.trace_preserving and scheme.prepared else free
        size = 16 * scheme.dim**2 * matrices
        if method == "mle":
            rows = min(scheme.num_settings, 5 * self.num_settings)
            size += int(8 * _GRID_COPIES * rows * scheme.num_outcomes)
        return size * self.components

    def _ways_out(self) -> list[str]:
        """What to do instead, of the things that fit in this machine's memory."""
        scheme, ways = self.scheme, [FEWER_QUBITS]
        if fits_in_memory(self._peak_bytes("sgs")):
            rest = f"measure all {scheme.num_settings:,} settings, which takes far less to fit"
            ways.append("use method='sgs'" if self.num_settings >= scheme.num_settings else rest)
        if scheme.dim <= _LARGEST_QUICK_DIM and fits_in_memory(self._peak_bytes("weighted")):
            ways.append("use method='weighted'")
        if not scheme.prepared and not fills_grid(scheme, self.num_settings):
            ways.append("fit a nearly pure state with rank=1")
        return ways

    def require_affordable(self, method: str) -> None:
        """Refuse a method that would run out of memory, and say what would not."""
        if not fits_in_memory(size := self._peak_bytes(method)):
            require_memory(size, f"the {method!r} fit", ", or ".join(self._ways_out()))

    def refuse_early(self, method: str) -> None:
        """Refuse a large fit that is doomed, before even its table of averages is built."""
        total = self.scheme.num_settings
        if self.scheme.dim <= _LARGEST_QUICK_DIM:
            return
        if self.num_settings < total and method in ("sgs", "linear"):
            affordable = fits_in_memory(self._peak_bytes("mle"))
            advice = "use method='mle'" if affordable else ", or ".join(self._ways_out())
            raise ValueError(
                f"the data is incomplete: {total - self.num_settings:,} of {total:,} settings "
                f"missing; {method!r} needs them all, so {advice}"
            )
        if method == "auto":
            method = "sgs" if self.num_settings >= total else "mle"
        self.require_affordable(method)
