import numpy as np
import pytest
from support.tables import learn, mean_design, with_value

from covreg_jax.errors import CovregError, CovregWarning

COLORADO, AMERICA, EUROPE = (-109, -102, 37, 41), (-125, -67, 25, 49), (-10, 30, 36, 60)


def placed(frame, box, names=("x", "y")):
    west, east, south, north = box
    lon, lat = west + (frame.x - 1) * (east - west), south + (frame.y - 1) * (north - south)
    return frame.assign(**dict(zip(names, (lon, lat), strict=True)))


def test_metres_in_the_millions_give_the_design_of_local_kilometres(frame):
    metres = frame.assign(x=500_000 + 1000 * frame.x, y=5_400_000 + 1000 * frame.y)
    mean = "z ~ poly(y, 3) + scale(x) + spatial(5)"
    np.testing.assert_allclose(mean_design(metres, mean), mean_design(frame, mean), atol=1e-9)
    table = learn(metres, "z ~ x*y").encode(metres)
    np.testing.assert_array_equal(table.coords, metres[["x", "y"]])


@pytest.mark.parametrize(
    ("box", "names"),
    [
        (AMERICA, ("x", "y")),
        (EUROPE, ("Longitude", "Latitude")),
        ((20, 380, -60, 60), ("lon", "lat")),
    ],
)
def test_planar_degrees_over_a_continent_get_a_warning(box, names, frame):
    frame = placed(frame, box, names)
    with pytest.warns(CovregWarning, match="look like degrees.*lonlat=True"):
        learn(frame, coords=names)
    learn(frame, coords=names, lonlat=True)


@pytest.mark.parametrize(
    ("box", "names"), [(COLORADO, ("longitude", "latitude")), ((0, 80, 0, 80), ("x", "y"))]
)
def test_a_state_or_a_local_grid_gets_no_warning(box, names, frame, recwarn):
    learn(placed(frame, box, names), coords=names)
    assert not recwarn.list


def test_swapped_coordinates_are_refused_where_they_are_impossible(frame):
    frame = placed(frame, COLORADO)
    with pytest.raises(CovregError, match=r"'x' is the latitude.*look swapped"):
        learn(frame, coords=["y", "x"], lonlat=True)
    with pytest.raises(CovregError, match=r"'y' is the latitude.*look swapped"):
        learn(frame, lonlat=True).encode(frame.assign(x=frame.y, y=frame.x))


@pytest.mark.parametrize("lonlat", [False, True])
def test_swapped_names_get_a_warning(lonlat, frame):
    frame = placed(frame, (5, 10, 45, 48), ("lon", "lat"))
    with pytest.warns(CovregWarning, match="look swapped: coords has 'lat' before 'lon'"):
        learn(frame, coords=["lat", "lon"], lonlat=lonlat)


def test_metres_are_not_degrees(frame):
    with pytest.raises(CovregError, match="leave out lonlat"):
        learn(placed(frame, (5e5, 6e5, 4e6, 5e6)), lonlat=True)


@pytest.mark.parametrize(("trained", "given"), [(0, 360), (360, 0)])
def test_longitudes_may_be_counted_from_0_or_from_minus_180(trained, given, frame):
    frame, mean = placed(frame, COLORADO), "z ~ x + spatial(4)"
    training, new = frame.assign(x=frame.x + trained), frame.assign(x=frame.x + given)
    learn(training, mean, lonlat=True).check_new(new)
    np.testing.assert_allclose(
        mean_design(training, mean, new, lonlat=True),
        mean_design(training, mean, lonlat=True),
        atol=1e-10,
    )


def test_the_training_range_may_cross_the_date_line(frame):
    frame = placed(frame, (170, 190, -10, 10))
    encoder = learn(frame.assign(x=(frame.x + 180) % 360 - 180), lonlat=True)
    encoder.check_new(frame)
    with pytest.warns(CovregWarning, match="'x' is far outside"):
        encoder.check_new(frame.assign(x=0))


def test_repeated_and_close_sites_are_kept_as_they_are(frame):
    frame = with_value(with_value(frame, "y", [0, 1, 2], 1.5), "x", [0, 1], 1.5)
    frame = with_value(frame, "x", [2], 1.5 + 1e-8)
    table = learn(frame, kernel="~ spatial(20)").encode(frame)
    np.testing.assert_array_equal(table.coords, frame[["x", "y"]])
    np.testing.assert_allclose(table.designs["kernel"][0], table.designs["kernel"][2], atol=1e-7)


def test_coordinates_that_never_change(frame):
    with pytest.raises(CovregError, match="All sites are at one place"):
        learn(frame.assign(x=1, y=2))
    with pytest.warns(CovregWarning, match="'y' is the same at every site"):
        learn(frame.assign(y=2))
