"""A fit of a fixed rank. Its statistics are those of the counts, and never rest on the rank."""

from functools import cached_property

import numpy as np

from .._data.calibration import Calibration
from .._data.limits import require_fittable
from .._estimation.rank import RankEstimate, estimate_rank
from .._numerics.pooling import Averages, Dataset
from .._reporting import warn
from .counts import CountsEvidence
from .evidence import UnsupportedError
from .misfit import counts_misfit, is_gross

NO_BOOTSTRAP = (
    "a bootstrap of a fit with rank= would take that rank for certain, and so mislead; fit without "
    "it, or use unbiased_fidelity or report, which do not rest on it"
)


class RankEvidence(CountsEvidence):
    """Counts whose table of averages, of size 4^n, is built only if a statistic needs it."""

    def __init__(
        self, dataset: Dataset, shots_known: bool, calibration: Calibration | None
    ) -> None:
        self.__dict__.update(
            dataset=dataset, shots_known=shots_known, trace_preserving=True, calibration=calibration
        )

    @cached_property
    def averages(self) -> Averages:
        assert self.dataset is not None
        require_fittable(self.dataset.scheme.dim, "fidelity and factor need no such memory")
        return self.dataset.averages()

    def require_resampling(self) -> None:
        raise UnsupportedError(NO_BOOTSTRAP)


def fit_ranked(dataset: Dataset, rank: int | str, shots_known: bool) -> RankEstimate:
    """Fit, and warn of what the user must know."""
    result, probabilities = estimate_rank(dataset, rank, shots_known)
    total, found = dataset.scheme.num_settings, result.factor.shape[1]
    if (absent := total - len(np.unique(dataset.settings, axis=0))) > 0:
        warn(
            f"the data is incomplete: {absent:,} of {total:,} settings missing; fitted with rank "
            f"{found}, and states of a higher rank may fit the data just as well"
        )
    length, shots = (probabilities**2).sum(axis=1).mean() ** 0.5, dataset.shots
    # Shot noise moves the misfit's square by about this, unless there are no shots to go by.
    noise = 5 * shots_known * length * (2 * (shots**-2.0).mean() / len(shots)) ** 0.5
    misfit = counts_misfit(dataset, probabilities, shots_known)
    if is_gross(max(misfit**2 - noise, 0.0) ** 0.5, 2 * length):
        warn(
            f"no state of rank {found} was found that explains this data: the misfit is about "
            f"{misfit:.2g}, so the estimate means little; raise the rank, or check the labels"
        )
    return result
