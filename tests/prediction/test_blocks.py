import geopandas
import numpy as np
import pandas as pd
import pytest
import shapely
from scipy import stats
from support.stand_ins import lattice

import covreg_jax as cr
from covreg_jax.prediction.regions import polygon_weights

CENTRES = pd.DataFrame({"x": [2.0, 6.5, np.nan, 9.5], "y": [3.0, 7.0, 1.0, 0.5]})


def fine(centre, side, count):
    steps = ((np.arange(count) + 0.5) / count - 0.5) * side
    return lattice(x=centre.x + steps, y=centre.y + steps)


@pytest.mark.parametrize(("solver", "side"), [("fit", 1.5), ("fit", 5.0), ("vecchia_fit", 1.5)])
def test_a_block_is_the_exact_average_over_a_fine_grid(request, posterior, solver, side):
    with pytest.warns(cr.CovregWarning, match="No prediction in 1 row"):
        found = request.getfixturevalue(solver).predict(CENTRES, block=side, exceed=0.2)
    assert found.loc[2].isna().all()
    for centre in CENTRES.dropna().itertuples():
        means, covariance = posterior(fine(centre, side, 32))
        mean, sd, row = means.mean(), np.sqrt(covariance.mean()), found.loc[centre.Index]
        assert abs(row["mean"] - mean) < 0.05 * sd and row["sd"] == pytest.approx(sd, rel=0.02)
        assert row["exceeds_0.2"] == pytest.approx(stats.norm.sf(0.2, mean, sd), abs=0.02)


def test_a_tiny_block_is_the_surface_at_a_point(fit):
    rows = CENTRES.dropna()
    np.testing.assert_allclose(
        fit.predict(rows, block=1e-5), fit.predict(rows, nugget=False), atol=1e-4
    )
    with pytest.raises(cr.CovregError, match="block must be a positive length"):
        fit.predict(rows, block=0)


def test_polygons_average_the_cells_within_them(fit):
    cells = lattice(x=np.arange(8) + 0.5, y=np.arange(4) + 0.5)
    boxes = [shapely.box(0, 0, 2, 4), shapely.box(2, 0, 8, 4), shapely.box(20, 0, 21, 1)]
    layer = geopandas.GeoDataFrame({"name": ["a", "b", "far"]}, geometry=boxes)
    with pytest.warns(cr.CovregWarning, match=r"cover under 80% of 1 region \('far'\)"):
        found = fit.average(cells, "name", regions=layer, draws=4)
    expected = fit.average(cells.assign(name=np.where(cells["x"] < 2, "a", "b")), "name", draws=4)
    pd.testing.assert_frame_equal(found[:2], expected, check_index_type=False)
    assert found.loc["far", "rows"] == 0 and np.isnan(found.loc["far", "mean"])


def test_regions_may_overlap_and_cells_in_degrees_count_by_their_area():
    cells = lattice(lon=np.arange(20) + 350.5, lat=np.arange(80) + 0.5)
    layer = geopandas.GeoSeries(
        [shapely.box(-10, 0, 10, 80), shapely.box(-10, 0, 10, 30)], crs=4326
    )
    regions = polygon_weights(cells, ["lon", "lat"], layer.crs.to_wkt(), layer, None, None)
    whole, south = regions.weights.sum(axis=1)
    assert south / whole == pytest.approx(0.5 / np.sin(np.radians(80)))
