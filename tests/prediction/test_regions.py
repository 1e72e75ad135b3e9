"""Averages and totals: which cells a region has, and how much each counts."""

import geopandas
import numpy as np
import pandas as pd
import pyproj
import pytest
import shapely
from support.stand_ins import lattice, observed, scattered, stand_in

import covreg_jax as cr
from covreg_jax.io.crs import WGS84
from covreg_jax.io.shapes import Shapes
from covreg_jax.prediction.regions import Regions

pytestmark = pytest.mark.filterwarnings("error::covreg_jax.CovregWarning")

LONLAT, RADIUS = ["lon", "lat"], 6371.0088
GLOBE = 4 * np.pi * RADIUS**2
CELLS = lattice(x=np.arange(8) + 0.5, y=np.arange(4) + 0.5)


def layer_of(crs=None, **shapes):
    return geopandas.GeoDataFrame({"name": list(shapes)}, geometry=list(shapes.values()), crs=crs)


def totals(cells, by=None, layer=None, weights=None, crs=WGS84):
    """Of a surface that is 1 everywhere."""
    coords = list(cells)[:2]
    if layer is not None:
        layer = Shapes.of(layer).near(*cells[coords].to_numpy().T, crs)
    regions = Regions.of(cells, coords, crs, by, layer, weights, True)
    ones = np.ones((len(regions.rows), 2))
    return regions.summarise({"": ones}, ones[:, 0] > 0, 0.9, total=True)["mean"]


def geodesic_area(ring):
    sphere = pyproj.Geod(a=RADIUS, f=0)
    return abs(sphere.polygon_area_perimeter(*np.transpose(ring))[0])


def test_polygons_and_labels_weigh_the_same_joint_draws(fit):
    layer = layer_of(
        a=shapely.box(0, 0, 2, 4), b=shapely.box(2, 0, 8, 4), far=shapely.box(20, 0, 21, 1)
    )
    sums = fit.simulate(CELLS, 4).groupby(np.where(CELLS["x"] < 2, "a", "b")).sum()
    with pytest.warns(cr.CovregWarning, match=r"cover under 80% of 1 region \('far'\)"):
        found = fit.average(CELLS, "name", regions=layer, weights=3, total=True, draws=4)
    np.testing.assert_allclose(found["mean"][:2], 3 * sums.mean(axis=1))
    assert found.loc["far", "rows"] == 0 and found.loc["far"].drop("rows").isna().all()
    means = fit.average(CELLS, CELLS["x"] > 2, draws=4)
    np.testing.assert_allclose(means["sd"], sums.std(axis=1, ddof=0) / [8, 24])


@pytest.mark.parametrize(
    "cells",
    [
        lattice(lon=np.arange(-175, 180, 10.0), lat=np.arange(-85, 90, 10.0)),
        lattice(lon=np.arange(0, 360, 10.0), lat=np.arange(90, -91, -10.0)),  # centres on the poles
        lattice(lon=np.arange(-180, 181, 10.0), lat=np.arange(-90, 91, 10.0)),  # a meridian twice
        lattice(
            lon=np.arange(0, 360, 10.0), lat=np.cumsum(np.r_[-90, [20] * 3, [7.5] * 8, [20] * 3])
        ),
        cr.grid(pd.DataFrame({"lon": [10.0], "lat": [0.0]}), LONLAT, 700, 30_000, lonlat=True),
    ],
)
def test_the_cells_of_the_globe_add_up_to_it(cells):
    assert totals(cells).item() == pytest.approx(GLOBE)
    halves = layer_of(4326, east=shapely.box(0, -90, 180, 90), west=shapely.box(-180, -90, 0, 90))
    assert totals(cells, "name", halves).sum() == pytest.approx(GLOBE)
    assert totals(cells, weights=1).item() == len(cells)


def test_the_globe_weighs_a_fit_s_average_with_or_without_regions():
    frame = observed(scattered(64, lon=(160, 200), lat=(10, 80)))
    fit = stand_in(cr.Model("z ~ lat", LONLAT, lonlat=True), frame)
    cells = lattice(lon=np.r_[165.0, 175, -175, -165], lat=np.arange(15.0, 80, 10))
    right = np.average(
        fit.simulate(cells, 4).mean(axis=1), weights=np.cos(np.radians(cells["lat"]))
    )
    area = RADIUS**2 * np.radians(40) * (np.sin(np.radians(80)) - np.sin(np.radians(10)))
    for regions in (None, shapely.box(160, 10, -160, 80)):
        found = fit.average(cells, regions=regions, draws=4).iloc[0]
        assert (found["mean"], found["km2"]) == pytest.approx((right, area))


def test_a_projected_raster_keeps_its_areas_as_degrees_and_stations_have_none():
    cells = cr.grid(pd.DataFrame({"x": [-9e5, 9e5], "y": [-9e5, 9e5]}), ["x", "y"], 1e5, crs=3031)
    to_degrees = pyproj.Transformer.from_crs(3031, 4326, always_xy=True).transform
    cells["x"], cells["y"] = to_degrees(cells["x"], cells["y"])
    edge = shapely.get_coordinates(shapely.box(-9e5, -9e5, 9e5, 9e5).segmentize(1e5))
    assert totals(cells).item() == pytest.approx(geodesic_area(np.c_[to_degrees(*edge.T)]), 1e-3)
    with pytest.warns(cr.CovregWarning, match="areas on the globe are unknown"):
        assert totals(scattered(30, lon=(0, 9), lat=(0, 9))).item() == 30


@pytest.mark.parametrize("order", [1, -1])
@pytest.mark.parametrize(
    "ring",
    [
        [(172, -20), (-171, -22), (-168, -12), (179, -8), (170, -14)],
        [(352, 40), (9, 41), (7, 50), (350, 52)],
        [(lon, 75 + 3 * np.sin(np.radians(lon))) for lon in range(-175, 180, 5)],
        [(lon, -70) for lon in range(-180, 181, 5)],
    ],
)
def test_an_outline_across_the_date_line_or_round_a_pole_is_filled(ring, order):
    outline, sites = shapely.Polygon(ring[::order]), pd.DataFrame(ring[:2], columns=LONLAT)
    cells = cr.grid(sites, LONLAT, 30, outline, lonlat=True)
    for layer in (None, outline):
        assert totals(cells, layer=layer).item() == pytest.approx(geodesic_area(ring), 0.015)


def test_a_hole_across_the_date_line_and_a_projected_outline_round_a_pole():
    shell, hole = ([(180 - d, -d), (d - 180, -d), (d - 180, d), (180 - d, d)] for d in (6, 2))
    sites = pd.DataFrame({"lon": [176.0], "lat": [0.0]})
    assert len(cr.grid(sites, LONLAT, 1, shapely.Polygon(shell, [hole[1:] + hole[:1]]))) == 144 - 16
    cap = layer_of(6932, cap=shapely.box(-4e5, -9e5, 9e5, 9e5))  # which keeps areas
    cells = cr.grid(sites.assign(lat=-85.0), LONLAT, 20, cap, lonlat=True)
    assert totals(cells, layer=cap).item() == pytest.approx(1300 * 1800, 0.015)


def test_the_sites_tell_which_way_round_a_box_goes():
    def cells(*lon, box=(-170, 0, 170, 10)):
        return len(cr.grid(pd.DataFrame({"lon": lon, "lat": 5.0}), LONLAT, 10, shapely.box(*box)))

    assert (cells(0.0), cells(175.0), cells(0.0, box=(-180, 0, 180, 10))) == (34, 2, 36)
    with pytest.warns(cr.CovregWarning, match="east from -170 to 170"):
        assert cells(0.0, 175.0) == 34
    with pytest.warns(cr.CovregWarning, match="east from 170 to -170"):
        assert cells(0.0, 175.0, box=(170, 0, -170, 10)) == 2


def test_cells_on_a_border_are_shared_and_regions_may_overlap():
    cells = lattice(x=np.arange(5.0), y=np.arange(5.0)) + 5e6
    boxes = {"a": (0, 0, 2, 2), "b": (2, 0, 4, 2), "c": (0, 2, 4, 4), "whole": (0, 0, 4, 4)}
    layer = layer_of(**{name: shapely.box(*np.add(box, 5e6)) for name, box in boxes.items()})
    assert list(totals(cells, "name", layer, crs=None)) == [6.25, 6.25, 12.5, 25]
    assert (
        list(totals(cells, "name", layer[:3].assign(name=["s", "s", "n"]), crs=None)) == [12.5] * 2
    )


def test_cells_that_recur_are_split_by_time_and_cover_no_more():
    cells = CELLS.merge(pd.DataFrame({"year": [2020, 2021, 2022]}), how="cross")
    layer = layer_of(full=shapely.box(0, 0, 2, 4), half=shapely.box(4, 0, 12, 4))
    with pytest.warns(cr.CovregWarning, match=r"cover under 80% of 1 region \('half'\)"):
        found = totals(cells, ["name", "year"], layer, crs=None)
    assert found.index.names == ["name", "year"]
    assert (list(found["full"]), found["half", 2021]) == ([8] * 3, 16)


def test_by_and_weights_take_what_pandas_takes():
    days = pd.Timestamp("2020-01-25") + pd.to_timedelta(np.arange(32)[::-1], "D")
    cells = CELLS.assign(w=np.arange(32.0), side=CELLS["x"] > 3, day=days).rename_axis("id")
    cells.index += 100
    for by in (
        "side",
        ["side", "y"],
        cells["side"][::-1],
        cells["side"].to_numpy(),
        ["a", "b"] * 16,
        pd.cut(cells["x"], [0, 2, 9]),
        pd.Grouper(key="day", freq="MS"),
        lambda label: label % 3,
        "id",
    ):
        expected = cells.groupby(by, observed=True)["w"].sum()
        assert totals(cells, by, weights="w", crs=None).to_dict() == expected.to_dict()
    for weights in (cells["w"][::-1], cells["w"].to_numpy(), list(cells["w"]), 15.5):
        assert totals(cells, weights=weights, crs=None).item() == 496
    for options, message in (
        ({"weights": [1, 2]}, "each of its 32 rows"),
        ({"weights": cells["w"][1:]}, "not in row 100"),
        ({"weights": -1}, "numbers from 0"),
        ({"by": np.zeros(3)}, "label for each row"),
        ({"by": ["side", "yeer"]}, "no column 'yeer'"),
    ):
        with pytest.raises(cr.CovregError, match=message):
            totals(cells, crs=None, **options)
