"""The field's own formats, and values that are easily misread."""

import gzip
import sqlite3
import zipfile
from contextlib import closing

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import xlwt

from covreg_jax.errors import CovregError
from covreg_jax.io.raster_covariates import add_covariates
from covreg_jax.io.read import read_table
from covreg_jax.io.write import write_table
from covreg_jax.util import limits

pytestmark = pytest.mark.filterwarnings("error::covreg_jax.errors.CovregWarning")

SOIL = {"x": [1.5, 4.0, 7.5], "y": [2, 5, 8], "zinc": [30.5, 60.25, 90.0]}
ROWS = "1.5 2 30.5\n4.0 5 60.25\n7.5 8 90.0\n"
TABS, COMMAS = ROWS.replace(" ", "\t"), ROWS.replace(" ", ",")
SAVED_AS = {
    "Geo-EAS": "Topsoil, 1998\n3\nx\ny\nzinc\n" + ROWS,
    "Geo-EAS with a grid's size": "\n 3 3 1 1\n x \n y\n zinc\n" + TABS.replace("\n", " \n"),
    "Geo-EAS with commas": "Topsoil\n3\nx\ny\nzinc\n" + COMMAS,
    "RDB": "#\n# A remark\n" * 400 + "#\nx\ty\tzinc\n16s\t8n\t10n\n" + TABS,
    "RDB from a spreadsheet": '# A remark\nx,y,zinc\n"16s","8n","10n"\n' + COMMAS,
    "savetxt": "# x y zinc\n" + ROWS,
    "savetxt with commas": "# x,y,zinc\n" + COMMAS,
    "no space": "#x y zinc\n" + ROWS,
    "no space with tabs": "#x\ty\tzinc\n" + TABS,
    "tab after the mark": "#\tx\ty\tzinc\n" + TABS,
    "comments around": "# Survey of soil\n# made by a program\n# x y zinc\n# m m ppm\n#\n" + ROWS,
    "a title that is a count": "Topsoil\n3\nx y zinc\n" + ROWS,
    "a comment above plain names": "#made by hand\nx y zinc\n" + ROWS,
}


@pytest.mark.parametrize("form", SAVED_AS)
@pytest.mark.parametrize("times", [1, 200])
def test_text_formats(read, form, times):
    content = SAVED_AS[form] + "".join(SAVED_AS[form].splitlines(True)[-3:]) * (times - 1)
    frame = read(content)
    assert frame.to_dict("list") == {name: values * times for name, values in SOIL.items()}
    assert frame.index[-1] == len(content.splitlines())


def test_names_with_spaces_and_a_column_called_by_a_number_sign(read):
    assert list(read("T\n2\nEast m\n137Cs\n1 2\n3 4\n")) == ["East m", "137Cs"]
    assert list(read("#,x\n1,2\n2,4\n")) == list(read("# x\n1 2\n2 4\n")) == ["#", "x"]


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16-le", "utf-16-be", "utf-16"])
@pytest.mark.parametrize("name", ["δ13C", "€5", "ÄÖÜ", "雨量"])
def test_short_odd_names_are_not_garbled(read, name, encoding):
    assert list(read(f"x,{name}\n13,10\n".encode(encoding))) == ["x", name]


@pytest.mark.parametrize("suffix", ["csv", "parquet"])
def test_identifiers_keep_their_leading_zeros(read, tmp_path, suffix):
    frame = read(f"id,lon,n,key\n007026,007.5,0,{10**19}\n110010,010.0,10,1\nNA,1,20,2\n")
    write_table(frame, tmp_path / f"a.{suffix}")
    for table in (frame, read_table(tmp_path / f"a.{suffix}")):
        assert list(table.id.fillna("")) == ["007026", "110010", ""]
        assert (list(table.lon), list(table.n)) == ([7.5, 10, 1], [0, 10, 20])
        assert table.key.iloc[0] == str(10**19)


def test_an_old_workbook(tmp_path):
    book = xlwt.Workbook()
    sheet = book.add_sheet("soil")
    for column, (name, values) in enumerate(SOIL.items(), start=1):
        for row, value in enumerate([name, *values], start=2):
            sheet.write(row, column, value)
    book.save(tmp_path / "a.xls")
    frame = read_table(tmp_path / "a.xls")
    assert (frame.to_dict("list"), list(frame.index), frame.y.dtype) == (SOIL, [4, 5, 6], np.int64)


def zipped(path, *files):
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("readme.txt", "About")
        for file in files:
            archive.write(file, f"data/{file.name}")
            archive.writestr(f"__MACOSX/._{file.name}", "")
    return path


@pytest.fixture
def holes():
    geopandas = pytest.importorskip("geopandas")
    places = geopandas.points_from_xy([10.0, 10.0], [50.0, 51.0], [-1.0, -4.0])
    return geopandas.GeoDataFrame({"id": ["007", "010"]}, geometry=places, crs=32633)


def test_zipped_shapefiles_with_depths(tmp_path, holes):
    for name in ("holes", "wells"):
        holes.to_file(tmp_path / f"{name}.shp")
    expected = {"id": ["007", "010"], "x": [10, 10], "y": [50, 51], "z": [-1, -4]}
    one = read_table(zipped(tmp_path / "a.zip", *tmp_path.glob("holes.*")))
    assert (one.to_dict("list"), "33N" in one.attrs["crs"]) == (expected, True)
    both = zipped(tmp_path / "b.zip", *tmp_path.glob("*ls.*"), *tmp_path.glob("holes.*"))
    assert read_table(both, layer="wells").to_dict("list") == expected
    with pytest.raises(CovregError, match=r"set layer .*: holes, wells"):
        read_table(both)


@pytest.mark.parametrize("suffix", ["gpkg", "geojson", "fgb"])
def test_a_depth_does_not_replace_a_column_called_z(tmp_path, holes, suffix):
    holes.assign(Z=[3.5, 4.5]).to_file(tmp_path / f"a.{suffix}")
    frame = read_table(tmp_path / f"a.{suffix}").sort_values("id")
    assert (list(frame.Z), list(frame.geometry_z)) == ([3.5, 4.5], [-1, -4])


@pytest.mark.parametrize("code", [0, -1])
def test_a_geopackage_with_an_undefined_system_is_not_in_degrees(tmp_path, holes, code):
    holes.to_file(tmp_path / "a.gpkg")
    with closing(sqlite3.connect(tmp_path / "a.gpkg")) as base, base:
        for table in ("gpkg_contents", "gpkg_geometry_columns"):
            base.execute(f"update {table} set srs_id = {code}")
    frame = read_table(tmp_path / "a.gpkg")
    assert (frame.attrs["coords"], frame.attrs.get("crs")) == (["x", "y"], None)


ESRI = "NCOLS 3\nNROWS 2\nXLLCENTER 5\nYLLCENTER 5\nCELLSIZE 10\nNODATA_VALUE -9\n1.1 2 -9\n4 5 6\n"
SURFER = "DSAA\n3 2\n5 25\n5 15\n1 6\n4 5 6\n1.1 2 1.70141e38\n"


@pytest.mark.parametrize("content", [ESRI, SURFER])
def test_grids_in_text_plain_or_packed(tmp_path, content):
    pytest.importorskip("rasterio")
    (tmp_path / "h.asc").write_text(content)
    (tmp_path / "h.txt.gz").write_bytes(gzip.compress(content.encode()))
    sites = pd.DataFrame({"x": [1, 29], "y": [19, 1]})
    for path in (
        tmp_path / "h.asc",
        tmp_path / "h.txt.gz",
        zipped(tmp_path / "a.zip", tmp_path / "h.asc"),
    ):
        np.testing.assert_array_equal(read_table(path).h, [1.1, 2, np.nan, 4, 5, 6])
        assert list(add_covariates(sites, ["x", "y"], {"h": path}).h) == [1.1, 6]


def test_a_raster_that_points_to_other_files_is_not_opened(tmp_path):
    (tmp_path / "a.tif").write_text('<VRTDataset rasterXSize="2" rasterYSize="2"></VRTDataset>')
    with pytest.raises(CovregError, match="no raster of a known format"):
        add_covariates(pd.DataFrame({"x": [1], "y": [1]}), ["x", "y"], {"h": tmp_path / "a.tif"})


@pytest.mark.parametrize(
    "options", [{}, {"use_dictionary": False, "column_encoding": "DELTA_BYTE_ARRAY"}]
)
def test_parquet_is_measured_as_it_unpacks(tmp_path, monkeypatch, options):
    pq.write_table(pa.table({"a.b": ["x" * 1000] * 1000}), tmp_path / "a.parquet", **options)
    monkeypatch.setattr(limits, "MAX_BYTES", 1_100_000)
    assert len(read_table(tmp_path / "a.parquet")) == 1000
    monkeypatch.setattr(limits, "MAX_BYTES", 900_000)
    monkeypatch.delattr(pd, "read_parquet")
    with pytest.raises(CovregError, match="bytes, once unpacked"):
        read_table(tmp_path / "a.parquet")


@pytest.mark.parametrize(
    "text",
    [
        '{"coordinates": [[1, 2]], "values": [3]}',
        '{"type": "survey", "coordinates": {"x": 1}}',
        '{"features": ["height", "slope"]}',
        '{"features": [{"attributes": {}, "geometry": {"x": 1, "y": 2}}]}',
        '[{"x": 1, "y": 2}]',
    ],
)
def test_other_json_is_not_called_damaged(tmp_path, text):
    (tmp_path / "a.json").write_text(text)
    with pytest.raises(CovregError, match="JSON with no GeoJSON features"):
        read_table(tmp_path / "a.json")
