import numpy as np
import pandas as pd
import pytest
import xarray as xr

from covreg_jax.datasets import colorado
from covreg_jax.errors import CovregError, CovregWarning
from covreg_jax.io.raster_covariates import add_covariates, raster_grid
from covreg_jax.io.read import read_table
from covreg_jax.io.write import write_table

pytestmark = pytest.mark.filterwarnings("error::covreg_jax.errors.CovregWarning")

LONLAT = ["lon", "lat"]
# Each cell holds 100 times its row plus its column.
CELLS = 100.0 * np.arange(4)[:, None] + np.arange(6)


def save_netcdf(path, lon, lat, values=CELLS, **options):
    xr.Dataset({"z": (("lat", "lon"), values)}, {"lon": lon, "lat": lat}).to_netcdf(path, **options)
    return path


def sample(path, lon, lat, **options):
    return add_covariates(pd.DataFrame({"lon": lon, "lat": lat}), LONLAT, {"z": path}, **options)


@pytest.fixture
def utm(tmp_path):
    """Kilometre cells whose third column is centred on 105° W, and third row on the equator."""
    rasterio = pytest.importorskip("rasterio")
    corner = rasterio.Affine(1000, 0, 497_500, 0, -1000, 2500)
    layout = {"height": 4, "width": 6, "count": 1, "dtype": "int16", "nodata": 305}
    with rasterio.open(tmp_path / "z.tif", "w", crs=32613, transform=corner, **layout) as file:
        file.write(CELLS.astype("int16"), 1)
        file.scales, file.offsets = [0.5], [10]
    return tmp_path / "z.tif"


def test_degrees_are_reprojected_onto_a_packed_geotiff(utm):
    frame = sample(utm, [-105, -104.991], [0, 0.009], crs="EPSG:4326")
    assert list(frame.z) == [10 + 202 / 2, 10 + 103 / 2]


def test_no_data_and_points_outside_are_missing_with_a_warning(utm):
    with pytest.warns(CovregWarning, match=r"missing in 2 rows \(rows 1, 2\)"):
        frame = sample(utm, [500_000, 503_000, 600_000], [0, -1000, 0], crs=32613)
    np.testing.assert_array_equal(frame.z, [111, np.nan, np.nan])


def test_rows_with_no_system(utm):
    with pytest.raises(CovregError, match=r"No row lies on it.*Set crs"):
        sample(utm, [-105], [0])
    with pytest.warns(CovregWarning, match="taken to be in that of 'z'"):
        assert sample(utm, [500_000], [0]).z.item() == 111


@pytest.mark.parametrize("suffix", ["tif", "nc"])
def test_a_grid_in_another_system_is_written_on_the_rasters_own_cells(utm, tmp_path, suffix):
    grid = raster_grid(utm, LONLAT, crs="EPSG:4326")
    np.testing.assert_allclose(grid.iloc[14], [-105, 0], atol=1e-9)
    grid["mean"] = CELLS.ravel()
    write_table(grid.iloc[::-1], tmp_path / f"out.{suffix}", coords=LONLAT)
    back = read_table(tmp_path / f"out.{suffix}")
    pd.testing.assert_frame_equal(back[["x", "y"]], read_table(utm)[["x", "y"]])
    np.testing.assert_array_equal(back["mean"], CELLS.ravel())
    assert "UTM zone 13N" in back.attrs["crs"]


@pytest.mark.parametrize("engine", ["scipy", "h5netcdf"])
@pytest.mark.parametrize(
    ("lon", "asked", "column", "slope"),
    [
        ([250, 251, 252, 253, 254, 255], -108.2, 2, 2),
        ([5, 4, 3, 2, 1, 0], 1.1, 4, -2),
        ([177, 178, 179, -180, -179, -178], -179.1, 4, 2),
        ([0, 60, 120, 180, 240, 300], -10, 0, 1 - 5),
    ],
)
def test_netcdf_axes_as_they_come(tmp_path, engine, lon, asked, column, slope):
    path = save_netcdf(tmp_path / "z.nc", lon, [10, 11, 12, 13], engine=engine)
    frame = sample(path, [asked], [11.4], slopes={"slope": "z"}, slope_cells=1)
    assert (frame.z.item(), frame.slope.item()) == (100 + column, slope)


def test_axes_out_of_order_are_refused(tmp_path):
    with pytest.raises(CovregError, match="out of order"):
        sample(save_netcdf(tmp_path / "z.nc", range(6), [10, 12, 11, 13]), [1], [11])


def test_netcdf_cells_that_were_never_written_are_missing(tmp_path):
    values = np.where(CELLS == 0, 9.96921e36, CELLS).astype("float32")
    encoding = {"z": {"_FillValue": None}}
    path = save_netcdf(tmp_path / "z.nc", range(6), range(4), values, encoding=encoding)
    np.testing.assert_array_equal(read_table(path).z[:2], [np.nan, 1])


def test_a_variable_is_chosen_after_a_colon_and_must_have_one_layer(tmp_path):
    path, axes = tmp_path / "z.nc", ("lat", "lon")
    variables = {"a": (axes, CELLS), "b": (axes[::-1], -CELLS.T), "c": (("t", *axes), [CELLS] * 2)}
    xr.Dataset(variables, {"lon": range(6), "lat": range(4)}).to_netcdf(path)
    assert sample(f"{path}:b", [1], [2]).z.item() == -201
    with pytest.raises(CovregError, match="They are: a, b, c"):
        sample(path, [1], [2])
    with pytest.raises(CovregError, match="2 layers along 't'"):
        sample(f"{path}:c", [1], [2])


def test_the_slope_is_that_of_the_colorado_data(tmp_path):
    grid, coords = colorado()[1], ["longitude", "latitude"]
    write_table(grid, tmp_path / "z.nc", coords=coords, lonlat=True)
    inner = grid[grid.longitude.between(-108.6, -102.4)]
    found = add_covariates(inner, coords, {"z": f"{tmp_path}/z.nc:elevation_m"}, slopes={"s": "z"})
    np.testing.assert_array_equal(found.z, inner.elevation_m)
    np.testing.assert_allclose(found.s, inner.slope, atol=1e-3)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"slopes": {"lat": "z"}}, "already a column 'lat'"),
        ({"slopes": {"s": "height"}}, "needs a raster named 'height'"),
        ({"slope_cells": 0}, "slope_cells must be"),
        ({"crs": "EPSG:0"}, "coordinate system"),
    ],
)
def test_a_faulty_request_is_refused(options, message):
    with pytest.raises(CovregError, match=message):
        sample("z.tif", [1], [2], **options)
