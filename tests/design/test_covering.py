from itertools import combinations

import numpy as np
import pytest
from qiskit.transpiler import CouplingMap

from qiskit_mlfast._design.covering import covering_settings

RNG = np.random.default_rng(0)


@pytest.mark.parametrize(
    ("groups", "most"),
    [
        (list(CouplingMap.from_heavy_hex(7).get_edges()), 9),
        (list(CouplingMap.from_grid(10, 12).get_edges()), 9),
        (list(CouplingMap.from_ring(7).get_edges()), 9),
        (list(combinations(range(4), 2)), 9),
        (list(combinations(range(156), 2)), 33),
        ([(3,), (0,)], 3),
        ([(q, q + 1, q + 2) for q in range(100)], 27),
        ([(q, q + 1, q + 2, q + 3) for q in range(100)], 81),
        (list(combinations(range(10), 3)), 75),
        (list(combinations(range(8), 4)), 210),
        ([tuple(RNG.permutation(30)[: 1 + k % 4].tolist()) for k in range(120)], 170),
    ],
    ids=lambda value: str(value)[:24],
)
def test_every_group_has_all_its_settings(groups, most):
    settings = covering_settings(groups, 1 + max(map(max, groups)))
    assert len(settings) <= most
    for group in groups:
        assert len(set(settings[:, group] @ 3 ** np.arange(len(group)))) == 3 ** len(group)
