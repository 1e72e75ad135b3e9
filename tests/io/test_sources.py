"""Formats other than text, objects in memory, and the limits on them all."""

import gzip
import json
import subprocess
import sys

import numpy as np
import openpyxl
import pandas as pd
import pytest
import xarray as xr

from covreg_jax.errors import CovregError
from covreg_jax.io.read import as_frame, read_table
from covreg_jax.io.tables import csv
from covreg_jax.util import limits

TABLE = pd.DataFrame({"east": [1.234, 2.5, 3.0], "z": [1, 2, 3], "soil": ["clay", "sand", "löss"]})


def save_workbook(path, **sheets):
    book = openpyxl.Workbook()
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save(path)
    return path


@pytest.fixture
def points():
    geopandas = pytest.importorskip("geopandas")
    places = geopandas.points_from_xy([-105.0, -104.0, -103.5], [0.0, 39.0, 40.25])
    return geopandas.GeoDataFrame(TABLE, geometry=places, crs="EPSG:4326")


def geojson(*positions, **properties):
    pytest.importorskip("geopandas")
    features = [
        {"geometry": {"type": "Point", "coordinates": position}, "properties": properties}
        for position in positions
    ]
    return json.dumps({"type": "FeatureCollection", "features": features}, ensure_ascii=False)


def test_a_workbook_with_a_title_notes_and_numbers_typed_as_text(tmp_path):
    rows = [["Survey"], [], list(TABLE), [1.234, 1, "clay"], ["2,5", 2, " sand"], [3, "3", "löss"]]
    frame = read_table(save_workbook(tmp_path / "a.xlsx", notes=[["About"]], data=rows))
    assert frame.to_dict("list") == TABLE.to_dict("list")
    assert list(frame.index) == [4, 5, 6]


def test_several_sheets_need_a_choice(tmp_path):
    path = save_workbook(tmp_path / "a.xlsx", May=[["x", "y"], [1, 2]], June=[["x", "y"], [3, 4]])
    with pytest.raises(CovregError, match=r"'May', 'June'\. Set sheet"):
        read_table(path)
    with pytest.raises(CovregError, match="no sheet 'July'"):
        read_table(path, sheet="July")
    assert read_table(path, sheet="june").x.item() == read_table(path, sheet=3).x.item() == 3


def test_parquet_is_known_by_content_and_keeps_a_named_index(tmp_path):
    TABLE.set_index("east").to_parquet(tmp_path / "a.csv")
    assert read_table(tmp_path / "a.csv").to_dict("list") == TABLE.to_dict("list")


@pytest.mark.parametrize("suffix", ["gpkg", "geojson", "shp", "parquet"])
def test_layers_of_points(tmp_path, points, suffix):
    path = tmp_path / f"a.{suffix}"
    (points.to_parquet if suffix == "parquet" else points.to_file)(path)
    frame = read_table(path)
    places = {"longitude": [-105, -104, -103.5], "latitude": [0, 39, 40.25]}
    assert frame.to_dict("list") == TABLE.to_dict("list") | places
    assert "WGS 84" in frame.attrs["crs"]


def test_layers_that_cannot_be_read_as_they_are(tmp_path, points):
    for layer in ("wells", "gauges"):
        points.assign(name=layer).to_file(tmp_path / "a.gpkg", layer=layer)
    with pytest.raises(CovregError, match="Set layer"):
        read_table(tmp_path / "a.gpkg")
    assert set(read_table(tmp_path / "a.gpkg", layer="Gauges").name) == {"gauges"}
    points.to_file(tmp_path / "a.shp")
    (tmp_path / "a.dbf").unlink()
    with pytest.raises(CovregError, match=r"needs a\.dbf"):
        read_table(tmp_path / "a.shp")
    with pytest.raises(CovregError, match="is a Polygon"):
        as_frame(points.set_geometry(points.to_crs(32613).buffer(1)))


@pytest.mark.parametrize("save", [str.encode, lambda t: gzip.compress(t.encode("latin-1"))])
def test_geojson_with_values_in_text_and_an_unknown_place(read, save):
    content = geojson([1, 2], [None, 3], rain="2,5", day="31.01.2024", site="Añasco")
    frame = read(save(content), "a.geojson.gz")
    assert list(frame.loc[1]) == [2.5, pd.Timestamp("2024-01-31"), "Añasco", 1, 2]
    assert np.isnan(frame.longitude[2])


def test_faulty_geojson_names_the_place(read):
    with pytest.raises(CovregError, match="Feature 2 has the coordinates"):
        read(geojson([1, 2], ["n/a", 3]), "a.geojson")
    with pytest.raises(CovregError, match="Line 1 is not valid JSON"):
        read(geojson([1, 2])[:-3], "a.geojson")


def test_a_geodataframe_is_renamed_and_reprojected(points):
    frame = as_frame(points.set_axis([7, 8, 9]), ["x", "y"], "EPSG:32613")
    assert type(frame) is pd.DataFrame
    # Zone 13 has its central meridian at 105 degrees west.
    np.testing.assert_allclose(frame.loc[7, ["x", "y"]].astype(float), [500_000, 0], atol=1e-6)


def test_an_xarray_grid_gives_a_row_for_each_cell():
    axes = {"lat": [40.0, 39.0], "lon": [1.0, 2.0, 3.0]}
    frame = as_frame(xr.DataArray(np.arange(6).reshape(2, 3), axes, name="z"), ["east", "north"])
    assert frame.to_dict("list") == {
        "north": [40] * 3 + [39] * 3,
        "east": [1, 2, 3] * 2,
        "z": list(range(6)),
    }


def test_a_plain_frame_passes_through_and_other_objects_are_refused():
    assert as_frame(TABLE, ["east", "z"]) is TABLE
    with pytest.raises(CovregError, match="not list"):
        as_frame([1, 2])


def test_the_libraries_of_formats_wait_until_needed():
    code = (
        "import sys, pandas; from covreg_jax.io import read, write;"
        "import covreg_jax.io.raster_covariates, covreg_jax.design.encoder;"
        "read.as_frame(pandas.DataFrame({'x': [1]})); print(*sys.modules)"
    )
    loaded = subprocess.run([sys.executable, "-c", code], capture_output=True, check=True).stdout
    formats = b"xarray netCDF4 python_calamine charset_normalizer geopandas rasterio pyproj"
    slow = b"scipy.interpolate scipy.stats scipy.spatial formulaic"
    assert not {*formats.split(), *slow.split()} & set(loaded.split())


@pytest.mark.parametrize(
    ("module", "start"), [("geopandas", b"SQLite format 3"), ("rasterio", b"II*\0")]
)
def test_a_missing_library_gives_the_command_to_install_it(read, monkeypatch, module, start):
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(CovregError, match=rf"needs {module}.*pip install"):
        read(start)


def test_paths_that_are_no_file(tmp_path):
    for path, cause in [(tmp_path / "a.csv", "no file"), (tmp_path, "folder"), ("x://a", "local")]:
        with pytest.raises(CovregError, match=cause):
            read_table(path)


@pytest.mark.parametrize(
    ("limit", "unit"),
    [
        ("MAX_ROWS", "rows"),
        ("MAX_COLUMNS", "columns"),
        ("MAX_CELLS", "values"),
        ("MAX_BYTES", "bytes"),
    ],
)
def test_limits_are_checked_before_the_rows_are_loaded(tmp_path, monkeypatch, limit, unit):
    TABLE.to_csv(tmp_path / "a.csv.gz", index=False)
    TABLE.to_parquet(tmp_path / "a.parquet")
    TABLE.to_excel(tmp_path / "a.xlsx", index=False)
    monkeypatch.setattr(limits, limit, 2)
    monkeypatch.delattr(csv, "gather")
    monkeypatch.delattr(pd, "read_parquet")
    for path in tmp_path.iterdir():
        with pytest.raises(CovregError, match=f"limit of 2 {unit}"):
            read_table(path)


def test_a_huge_grid_is_refused_before_it_is_expanded():
    grid = xr.DataArray(np.broadcast_to(0.0, (10**5, 10**5)), dims=["y", "x"])
    with pytest.raises(CovregError, match="limit"):
        as_frame(grid)
