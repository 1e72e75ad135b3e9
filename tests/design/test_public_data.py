import formulaic
import numpy as np
import pandas as pd
import pytest
from support.tables import learn, mean_design

from covreg_jax.errors import CovregError, CovregWarning

DEGREES = ("longitude", "latitude")


@pytest.fixture
def read(shared):
    return lambda name, **options: pd.read_csv(shared / "data" / name, **options)


def test_meuse_with_categories_and_a_dotted_name(read):
    meuse, grid = read("meuse.csv"), read("meuse_grid.csv")
    right = "C(ffreq) + C(soil) + sqrt(dist.m)"
    expected = formulaic.model_matrix("C(ffreq) + C(soil) + np.sqrt(`dist.m`)", meuse)
    np.testing.assert_array_equal(mean_design(meuse, f"log(zinc) ~ {right}"), expected)
    encoder = learn(meuse, "log(zinc) ~ C(ffreq) + C(soil) + sqrt(dist)", kernel="~ dist")
    encoder.check_new(grid)
    assert encoder.encode(grid).complete.sum() == 3103
    with pytest.raises(CovregError, match="'om' is missing in rows 41, 42"):
        learn(meuse, "log(zinc) ~ om")


@pytest.mark.parametrize("parse_dates", [None, ["date"]])
def test_ozone_with_its_dates_as_time_and_as_replicates(parse_dates, read):
    ozone = read("ozone_1987.csv", parse_dates=parse_dates)
    days = pd.to_datetime(ozone.date).to_numpy().astype("datetime64[D]").astype(int)
    timed = learn(ozone, "ozone_ppb ~ 1", coords=DEGREES, time="date").encode(ozone)
    grouped = learn(ozone, "ozone_ppb ~ 1", coords=DEGREES, replicate="date").encode(ozone)
    np.testing.assert_array_equal(timed.time, days)
    np.testing.assert_array_equal(grouped.group, np.unique(days, return_inverse=True)[1])


def test_argo_whose_longitudes_run_from_20_to_380(read):
    argo, mean = read("argo2016.csv.gz"), "temp100 ~ poly(lat, 2) + spatial()"
    encoder = learn(argo, mean, coords=("lon", "lat"), lonlat=True, time="day")
    recounted = argo.assign(lon=(argo.lon + 180) % 360 - 180)
    encoder.check_new(recounted)
    table = encoder.encode(argo)
    assert table.complete.all()
    np.testing.assert_allclose(
        encoder.encode(recounted).designs["mean"], table.designs["mean"], atol=1e-10
    )


def test_planar_degrees_over_the_united_states(read):
    with pytest.warns(CovregWarning, match="span 57 by 24"):
        learn(read("conus_precip_2018.csv"), "logPR ~ elevation", coords=DEGREES)


def test_colorado_has_the_names_of_the_reference_posterior(read, shared):
    right, frame = "~ Zelevation*Zslope10", read("COprecip1981.csv")
    options = {"coords": ("Longitude", "Latitude"), "variance": right, "kernel": right}
    designs = learn(frame, f"logPrecip {right}", **options).designs
    reference = pd.read_csv(shared / "reference" / "posterior.csv").query("model == 'FNS-M2'")

    def names(start):
        return tuple(p[len(start) : -1] for p in reference.parameter if p.startswith(start))

    assert designs["mean"].columns == names("beta[")
    assert designs["variance"].columns[1:] == names("alpha[")
    assert designs["kernel"].columns == names("gamma[Latitude,")
    with pytest.raises(CovregError, match="'Elevation' is collinear with 'Zelevation'"):
        learn(frame, "logPrecip ~ Zelevation + Elevation", **options)
