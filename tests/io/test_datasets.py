import numpy as np
import pandas as pd

from covreg_jax.datasets import colorado


def test_colorado_has_the_documented_rows_and_columns():
    stations, grid = colorado()
    assert list(grid) == ["longitude", "latitude", "elevation_m", "slope"]
    assert list(stations) == [*grid, "precip_mm"]
    assert (len(stations), len(grid)) == (251, 19_140)
    assert np.isfinite(stations.to_numpy()).all()
    assert np.isfinite(grid.to_numpy()).all()


def test_the_grid_is_the_one_published_with_bayesnsgp(shared):
    published = pd.read_csv(shared / "data" / "COpredDF.csv")
    np.testing.assert_allclose(colorado()[1], published, rtol=0, atol=1e-6)


def test_stations_shared_with_the_paper_have_its_precipitation_and_slope(shared):
    paper = pd.read_csv(shared / "data" / "COprecip1981.csv")
    both = colorado()[0].merge(
        paper, left_on=["longitude", "latitude"], right_on=["Longitude", "Latitude"]
    )
    assert len(both) > 150
    np.testing.assert_allclose(both.precip_mm, both.Precip, atol=1e-3)
    np.testing.assert_allclose(both.slope, both.Slope10, atol=1e-3)
