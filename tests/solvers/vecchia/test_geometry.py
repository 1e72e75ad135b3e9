"""Ordering, neighbour search and the metric, against brute force."""

import numpy as np
import pytest
from scipy.spatial.distance import cdist

from covreg_jax.covariances.sites import Sites, on_globe
from covreg_jax.solvers.vecchia.geometry import Metric
from covreg_jax.solvers.vecchia.neighbors import PredictionNeighbors, previous_neighbors
from covreg_jax.solvers.vecchia.ordering import SLACK, maxmin_order

RANDOM = np.random.default_rng(0)
LAYOUTS = {
    "plane": RANDOM.random((600, 2)),
    "line": RANDOM.random((300, 1)),
    "four axes": RANDOM.random((400, 4)),
    "grid": np.indices((20, 25)).reshape(2, -1).T.astype(float),
    "clusters": RANDOM.normal(size=(500, 2)) * 1e-4 + RANDOM.integers(3, size=(500, 2)),
    "repeats": np.tile(RANDOM.random((40, 2)), (9, 1)),
    "one place": np.ones((50, 2)),
    "one row": np.ones((1, 2)),
}
layouts = pytest.mark.parametrize("points", LAYOUTS.values(), ids=LAYOUTS)
groupings = pytest.mark.parametrize("groups", [1, 3])


@layouts
@groupings
def test_each_point_is_nearly_the_farthest_from_those_before_it(points, groups):
    group = np.arange(len(points)) % groups
    order = maxmin_order(points, group)
    assert sorted(order) == list(range(len(points)))
    for label in np.unique(group):
        own = points[order[group[order] == label]]
        gaps = np.minimum.accumulate(cdist(own, own), axis=0)[:-1]
        assert (np.diagonal(gaps, 1) >= SLACK * gaps.max(axis=1) - 1e-12).all()


@layouts
@groupings
@pytest.mark.parametrize("ordered", [True, False])
def test_neighbors_are_the_nearest_earlier_points_of_the_group(points, groups, ordered):
    group = np.arange(len(points)) % groups
    order = maxmin_order(points, group) if ordered else np.argsort(points[:, 0])
    points, group = points[order], group[order]
    found = previous_neighbors(points, 9, group)
    allowed = np.tri(len(points), k=-1, dtype=bool) & (group[:, None] == group)
    distances = np.pad(
        np.where(allowed, cdist(points, points), np.inf), ((0, 0), (0, 9)), constant_values=np.inf
    )
    np.testing.assert_allclose(np.take_along_axis(distances, found, 1), np.sort(distances)[:, :9])
    assert all(len(set(row[row >= 0])) == (row >= 0).sum() for row in found)


def test_surroundings_lie_on_every_side_of_a_gap():
    points = np.random.default_rng(1).uniform(-1, 1, (20_000, 2))
    points = points[np.linalg.norm(points, axis=1) > 0.4]
    points = points[maxmin_order(points, np.zeros(len(points), int))]
    site = np.array([[0.2, 0.0]])
    (chosen,) = PredictionNeighbors(points, 60).query(site)
    nearest = np.argsort(cdist(site, points)[0])
    assert len(set(chosen)) == 60 and set(nearest[:24]) <= set(chosen)
    assert (points[nearest[:60], 0] > 0.2).all()
    assert len({tuple(side) for side in np.sign(points[chosen] - site)}) == 4


def test_surroundings_keep_to_the_group():
    group = np.arange(600) % 2 * 5
    chosen = PredictionNeighbors(LAYOUTS["plane"], 20, group).query(
        np.zeros((3, 2)), np.array([0, 5, 2])
    )
    assert (group[chosen[:2]] == [[0], [5]]).all() and (chosen[:2] >= 0).all()
    assert (chosen[2] == -1).all()


def sites_at(position, east=None, time=None):
    return Sites(position, east, time, None, None, None, None, {})


def test_distance_in_the_metric_is_the_kernels_own():
    kernel, step = np.array([[9.0, 2.0], [2.0, 1.0]]), np.array([1.0, -2.0])
    sites = sites_at(np.stack([0 * step, step]), time=np.array([0.0, 6.0]))
    square = np.sum(np.diff(Metric(kernel, 3.0).points(sites), axis=0) ** 2)
    assert square == pytest.approx(step @ np.linalg.solve(kernel, step) + 4)


@pytest.mark.parametrize(("east", "north", "latitude"), [(400, 100, 0), (400, 100, 60), (1, 3, 0)])
def test_metric_on_the_globe_follows_east_and_north(east, north, latitude):
    degrees = np.array([[179.995, latitude], [-179.995, latitude], [179.995, latitude + 0.01]])
    sites = sites_at(*on_globe(degrees))
    points = Metric(np.diag([east**2, north**2]), None).points(sites)
    expected = cdist(sites.position, sites.position)[0, 1:] / [east, north]
    np.testing.assert_allclose(cdist(points, points)[0, 1:], expected, rtol=1e-4)


@pytest.mark.parametrize("step", [1 / 24, 30.0])
def test_before_a_fit_a_station_has_neighbours_in_space_and_in_time(step):
    places, times = LAYOUTS["plane"][:40], step * np.arange(1000)
    station, time = np.tile(np.arange(40), 1000), np.repeat(times, 40)
    points = Metric.plain(sites := sites_at(places[station], time=time)).points(sites)
    rows = np.arange(20_000, 20_040)
    near = np.argsort(cdist(points[rows], points), axis=1)[:, 1:16]
    assert (time[near] == time[rows, None]).sum(axis=1).mean() > 2
    assert 2 <= (station[near] == station[rows, None]).sum(axis=1).mean() < 8


def test_sites_that_do_not_recur_have_spans_that_count_alike():
    places = LAYOUTS["plane"]
    points = Metric.plain(sites := sites_at(places, time=np.arange(len(places)))).points(sites)
    assert points[:, 2].var() == pytest.approx(points[:, :2].var(axis=0).mean())
