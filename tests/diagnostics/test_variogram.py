import numpy as np
import pandas as pd
import pytest
from scipy.spatial.distance import cdist, pdist
from support.stand_ins import observed, scattered

import covreg_jax as cr
from covreg_jax.diagnostics import roughness, variogram
from covreg_jax.diagnostics.pairs import Points

XY = ["x", "y"]
EDGES = np.array([0, 0.5, 1, 2, 4.0])


@pytest.fixture(scope="module")
def frame():
    return observed(scattered(300, x=(0, 9), y=(0, 6), w=(0, 1)))


def direct(distances, values, edges, chosen=True):
    halves = pdist(np.asarray(values)[:, None], "sqeuclidean") / 2
    pairs = pd.DataFrame({"distance": distances, "semivariance": halves})[
        np.ones(len(halves), bool) & chosen
    ]
    bins = pairs.groupby(pd.cut(pairs["distance"], edges, include_lowest=True), observed=True)
    return bins.mean().assign(pairs=bins.size()).to_numpy()


def test_it_equals_a_sum_over_all_pairs_of_residuals(frame):
    frame = pd.concat([frame, frame[:5].assign(z=0.0)])  # pairs at no distance count too
    residuals = frame["z"] - np.polyval(np.polyfit(frame["w"], frame["z"], 1), frame["w"])
    found = cr.variogram(frame, "z ~ w", XY, EDGES)
    assert list(found) == ["distance", "semivariance", "pairs"]
    np.testing.assert_allclose(found, direct(pdist(frame[XY]), residuals, EDGES), rtol=1e-10)
    default = np.linspace(0, np.hypot(*np.ptp(frame[XY].to_numpy(), axis=0)) / 3, 16)
    expected = direct(pdist(frame[XY]), residuals, default)
    np.testing.assert_allclose(cr.variogram(frame, "z ~ w", XY), expected, rtol=1e-10)


def test_directions_levels_and_replicates_keep_their_own_pairs(frame):
    first, second = np.triu_indices(len(frame), 1)
    east, north = (frame[XY].to_numpy()[second] - frame[XY].to_numpy()[first]).T
    distances, angles = np.hypot(east, north), np.degrees(np.arctan2(north, east)) % 180
    found = cr.variogram(frame, "z ~ 1", XY, EDGES, directions=4).set_index("direction")
    expected = direct(distances, frame["z"], EDGES, np.abs(angles - 45) < 22.5)
    np.testing.assert_allclose(found.loc[45], expected)
    kind = np.where(frame["w"] > 0.4, "b", "a")
    found = cr.variogram(frame.assign(kind=kind), "z ~ 1", XY, EDGES, by="kind")
    expected = direct(distances, frame["z"], EDGES, (kind[first] == "b") & (kind[second] == "b"))
    np.testing.assert_allclose(found[found["level"] == "b"].iloc[:, 2:], expected)
    found = cr.variogram(frame.assign(kind=kind), "z ~ 1", XY, EDGES, replicate="kind")
    np.testing.assert_allclose(
        found, direct(distances, frame["z"], EDGES, kind[first] == kind[second])
    )


def test_on_the_globe_distances_are_great_circles_and_north_is_90_degrees():
    frame = observed(scattered(80, lon=(150, 210), lat=(-20, 70)))
    lon, lat = np.radians(frame[["lon", "lat"]].to_numpy().T)
    i, j = np.triu_indices(80, 1)
    cosine = np.sin(lat[i]) * np.sin(lat[j]) + np.cos(lat[i]) * np.cos(lat[j]) * np.cos(
        lon[i] - lon[j]
    )
    found = cr.variogram(frame, "z ~ 1", ["lon", "lat"], 2000 * EDGES, lonlat=True)
    np.testing.assert_allclose(
        found, direct(6371.0088 * np.arccos(cosine), frame["z"], 2000 * EDGES)
    )
    diagonal = frame.assign(lat=60 + frame["lat"] / 100, lon=frame["lat"] / 50)
    for rows, angle in ((frame.assign(lon=170.0), 90), (diagonal, 45)):
        found = cr.variogram(rows, "z ~ 1", ["lon", "lat"], directions=12, lonlat=True)
        assert set(found["direction"]) == {angle}


def test_a_sample_of_pairs_is_declared_fair_and_full_at_short_distances(monkeypatch):
    frame = observed(scattered(2500, x=(0, 9), y=(0, 6)))
    frame["z"] = np.sin(frame["x"]) + frame["z"] / 10
    edges = [0, 0.05, 1, 2, 4]
    exact = cr.variogram(frame, "z ~ 1", XY, edges)
    monkeypatch.setattr(variogram, "_MOST_PAIRS", 400_000)
    with pytest.warns(cr.CovregWarning, match="random sample"):
        found = cr.variogram(frame, "z ~ 1", XY, edges)
    assert found["pairs"][0] == exact["pairs"][0] and found["pairs"][3] < exact["pairs"][3] / 5
    np.testing.assert_allclose(found["semivariance"], exact["semivariance"], rtol=0.03)


def test_roughness_is_seldom_found_in_stationary_data_and_is_found_where_it_is():
    random = np.random.default_rng(0)
    sites = random.random((400, 2)) ** [2, 1]  # the west is sampled more closely
    root = np.linalg.cholesky(np.exp(-cdist(sites, sites) / 0.3))
    halves = {"side": pd.Categorical(np.where(sites[:, 0] < 0.25, "west", "east"))}

    def found(scale):
        points = [
            Points(sites, scale * (root @ random.normal(size=400)), np.zeros(400, int), False)
            for _ in range(40)
        ]
        return [roughness.contrasts(each, halves)[0] for each in points]

    assert sum(each.clear for each in found(1.0)) <= 1
    assert (
        sum(each.clear and each.rough == "east" for each in found(np.exp(2.5 * sites[:, 0]))) >= 30
    )


def test_mistakes_name_their_remedy(frame):
    for message, options in {
        "rising distances": {"edges": [2, 1]},
        "reach further": {"edges": [50, 60]},
        "no column 'soil'": {"by": "soil"},
        "at most 36": {"directions": 100},
        "'bins' is no option": {"bins": 3},
    }.items():
        with pytest.raises(cr.CovregError, match=message):
            cr.variogram(frame, "z ~ 1", XY, **options)


@pytest.mark.parametrize("drift", [0, 0.1])
def test_pairs_down_a_hole_are_a_direction_of_their_own(drift):
    depth, z = np.tile(np.arange(6.0), 2), np.random.default_rng(0).normal(size=(2, 6))
    holes = pd.DataFrame({"x": np.repeat([0, 50], 6) + drift * depth, "y": 0.1 * drift * depth})
    holes = holes.assign(y=holes["y"] + np.repeat([0, 1], 6), depth=depth, z=z.ravel())
    found = cr.variogram(holes, "z ~ 1", ["x", "y", "depth"], [0, 1.5, 60], directions=4)
    down, across = (found[found["dip"] == dip] for dip in (90, 0))
    assert down["direction"].isna().all() and list(down["pairs"]) == [10, 20]
    assert down["semivariance"].iloc[0] == pytest.approx((np.diff(z) ** 2).mean() / 2)
    assert (across["direction"].item(), across["pairs"].item()) == (0, 36)
