"""What incomplete outcome counts leave out: the absent settings, and the terms they would fix."""

from typing import NamedTuple

import numpy as np

from .._core.linalg.blas import Array
from .._core.pooling import Averages
from .._core.scheme import Scheme
from .._data.labels import setting_name
from .._reporting import name_some


class Missing(NamedTuple):
    """The settings of a scheme that have no shots, and the terms that leaves unmeasured."""

    scheme: Scheme
    positions: Array  # of those settings, in the flattened grid of all settings
    num_terms: int
    unmeasured: Array | None = None  # a mask (d^2,) of the terms; a pickle of version 1 has none

    def names(self, limit: int) -> list[str]:
        """The labels of the first `limit` settings."""
        settings = np.transpose(np.unravel_index(self.positions[:limit], self.scheme.setting_shape))
        return [setting_name(*self.scheme.labels(setting)) for setting in settings]

    def __str__(self) -> str:
        scheme, count = self.scheme, len(self.positions)
        kind = "Pauli" if all(site.dim == 2 for site in scheme.sites) else "matrix"
        return (
            f"the data is incomplete: {count:,} of {scheme.num_settings:,} settings missing "
            f"({name_some(self.names(100), count)}), which leaves {self.num_terms:,} of "
            f"{scheme.dim**2:,} {kind} terms unmeasured"
        )


def find_missing(averages: Averages) -> Missing | None:
    """None if the settings with shots determine the linear estimate."""
    scheme = averages.scheme
    if averages.is_complete or scheme.has_enough:
        return None
    unmeasured = scheme.unmeasured_terms(averages.mean_shots == 0)
    positions = np.flatnonzero(averages.setting_shots == 0)
    return Missing(scheme, positions, int(np.count_nonzero(unmeasured)), unmeasured)
