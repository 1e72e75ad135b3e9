import json

import geopandas
import numpy as np
import pandas as pd
import pytest
import shapely
from scipy.spatial.distance import cdist

import covreg_jax as cr

XY = ["x", "y"]
SITES = pd.DataFrame({"x": [130.0, 420, 910], "y": [60.0, 530, 280]})
RING = shapely.box(0, 0, 600, 400).difference(shapely.box(200, 100, 400, 300))


def places(frame):
    return set(frame.iloc[:, :2].round(6).itertuples(index=False, name=None))


def test_cells_cover_the_sites_or_stay_within_a_distance_of_them():
    whole = cr.grid(SITES, XY, cell=100)
    assert places(whole) == {(x, y) for x in range(150, 1000, 100) for y in range(50, 600, 100)}
    everywhere = pd.DataFrame(
        [(x, y) for x in range(-475, 1500, 50) for y in range(-475, 1500, 50)]
    )
    near = everywhere[cdist(everywhere, SITES).min(axis=1) <= 170]
    assert places(cr.grid(SITES, XY, cell=50, within=170)) == places(near)
    assert cr.grid(SITES, XY)["x"].nunique() == 156


@pytest.mark.parametrize(
    "name", ["a.gpkg", "a.shp", "a.geojson", "a.fgb", "a.parquet", "a.shp.zip"]
)
def test_polygons_come_from_any_layer_in_any_system(tmp_path, name):
    ring = shapely.transform(RING, lambda points: points + np.array([5e5, 44e5]))
    layer = geopandas.GeoDataFrame(geometry=[ring], crs="EPSG:32613").to_crs("EPSG:4326")
    (layer.to_parquet if name.endswith("parquet") else layer.to_file)(tmp_path / name)
    cells = cr.grid(SITES + np.array([5e5, 44e5]), XY, 100, tmp_path / name, crs="EPSG:32613")
    assert len(cells) == 20 and shapely.contains_xy(ring, cells["x"], cells["y"]).all()


def test_closed_lines_crossed_outlines_bare_geometries_and_named_layers(tmp_path):
    expected = places(cr.grid(SITES, XY, 100, RING))
    (tmp_path / "bare.json").write_text(json.dumps(shapely.geometry.mapping(RING)))
    for name, shape in (("ring", RING), ("other", RING.envelope)):
        geopandas.GeoSeries([shape], crs="EPSG:32613").to_file(tmp_path / "two.gpkg", layer=name)
    for within in (RING.boundary, tmp_path / "bare.json", f"{tmp_path}/two.gpkg:ring"):
        assert places(cr.grid(SITES, XY, 100, within)) == expected
    with pytest.raises(cr.CovregError, match=r"FILE:LAYER\. They are: ring, other"):
        cr.grid(SITES, XY, 100, tmp_path / "two.gpkg")
    bow_tie = shapely.Polygon([(0, 0), (400, 200), (400, 0), (0, 200)])
    assert len(cr.grid(SITES, XY, 10, bow_tie)) == 400
    both = places(cr.grid(SITES, XY, 100, [RING, 150]))
    assert both == expected & places(cr.grid(SITES, XY, 100, 150))


def test_on_the_globe_sizes_are_km_and_the_date_line_cuts_nothing():
    sites = pd.DataFrame({"lon": [178.0, -178.0], "lat": [59.5, 60.5]})
    cells = cr.grid(sites, ["lon", "lat"], 10, 60, lonlat=True)
    assert len(cells) == pytest.approx(2 * np.pi * 36, rel=0.05) and np.ptp(cells["lon"]) < 7
    halves = shapely.box(178, 59, 180, 61) | shapely.box(-180, 59, -179, 61)
    cells = cr.grid(sites, ["lon", "lat"], 10, halves, lonlat=True)
    assert len(cells) == pytest.approx(3 * 55.6 * 2 * 111.2 / 100, rel=0.06)


def test_covariates_are_sampled_and_far_apart_cells_still_make_a_raster(tmp_path):
    terrain = cr.grid(SITES, XY, 20, 200, crs="EPSG:32613")
    cr.write_table(terrain.assign(h=terrain["x"]), tmp_path / "dem.tif", coords=XY)
    cells = cr.grid(SITES, XY, 60, 45, crs="EPSG:32613", rasters={"h": tmp_path / "dem.tif"})
    np.testing.assert_allclose(cells["h"], cells["x"])
    cr.write_table(cells, tmp_path / "out.tif", coords=XY)
    assert places(cr.read_table(tmp_path / "out.tif").dropna()) == places(cells)


def test_mistakes_name_their_remedy(tmp_path):
    (tmp_path / "a.vrt").write_text("<OGRVRTDataSource></OGRVRTDataSource>")
    for message, arguments in {
        "positive length": (-1,),
        "Choose larger cells": (0.01,),
        "within must be": (10, 0),
        "no polygons or lines": (10, shapely.Point(0, 0)),
        "missing or infinite": (10, shapely.Polygon([(0, 0), (np.inf, 1), (5, 5)])),
        "enclose no area": (10, shapely.LineString([(0, 0), (5, 5)])),
        "do not overlap": (10, [shapely.box(5e3, 5e3, 6e3, 6e3), 50]),
        "Choose smaller cells": (5000, RING),
        "with ogr2ogr": (10, tmp_path / "a.vrt"),
        "not as a DataFrame": (10, SITES),
    }.items():
        with pytest.raises(cr.CovregError, match=message):
            cr.grid(SITES, XY, *arguments)


def test_an_outline_in_other_units_is_named():
    metres = SITES + np.array([5e5, 55e5])
    degrees = geopandas.GeoSeries([shapely.box(15, 49.6, 15.02, 49.7)], crs=4326)
    for sites, outline in (
        (metres, degrees),
        (metres, shapely.box(500, 5500, 501, 5501)),
        (pd.DataFrame({"lon": [15.0, 15.01], "lat": 49.65}), shapely.box(5e5, 55e5, 6e5, 56e5)),
    ):
        with pytest.raises(cr.CovregError, match="different coordinate systems"):
            cr.grid(sites, list(sites), within=outline)
    with pytest.warns(cr.CovregWarning, match="set crs"):
        cr.grid(SITES / 1000, XY, 100, shapely.box(0, 0, 1000, 600))
    assert len(cr.grid(metres, XY, 100, degrees, crs=32633))
    assert len(cr.grid(SITES, XY, 100, shapely.box(1000, 0, 1200, 100))) == 2  # the next field
