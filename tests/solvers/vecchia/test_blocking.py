"""Blocks lose no row and no neighbour, whatever the rows are like."""

import numpy as np
import pytest

from covreg_jax.solvers.vecchia.neighbors import previous_neighbors
from covreg_jax.solvers.vecchia.system import BlockShape, pack


@pytest.mark.parametrize(
    ("rows", "dimensions", "groups", "neighbors"),
    [(1, 2, 1, 1), (40, 2, 1, 39), (2500, 2, 1, 30), (1025, 12, 1, 7), (3000, 1, 900, 3)],
)
@pytest.mark.parametrize("wide", [False, True])
def test_each_row_is_in_one_clique_behind_its_neighbors(rows, dimensions, groups, neighbors, wide):
    random = np.random.default_rng(0)
    points, group = random.random((rows, dimensions)), random.integers(groups, size=rows)
    earlier = previous_neighbors(points, neighbors, group)
    packing = BlockShape.of(rows, neighbors, wide=wide)
    members, own, _ = pack(points, group, earlier, packing)
    assert len(members) <= packing.blocks
    owned = []
    for block, places in zip(members, own, strict=True):
        assert (np.diff(block[block >= 0]) > 0).all()
        for place in places[places >= 0]:
            owned.append(block[place])
            assert set(earlier[block[place]]) - {-1} <= set(block[:place])
    assert sorted(owned) == list(range(rows))
