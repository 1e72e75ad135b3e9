import geopandas
import numpy as np
import pyproj
import pytest
import shapely
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.contour import ContourSet
from support.stand_ins import globe, lattice, observed, scattered, stand_in

import covreg_jax as cr
from covreg_jax.io.crs import WGS84
from covreg_jax.plot.maps.projection import Projection


def colour_at(figure, point):
    canvas = FigureCanvasAgg(figure)
    canvas.draw()
    x, y = figure.axes[0].transData.transform(point).astype(int)
    return tuple(np.asarray(canvas.buffer_rgba())[-y, x, :3])


@pytest.mark.parametrize(
    ("box", "name"),
    [
        ([[-109, 37], [-102, 41]], None),
        ([[-125, 24], [-67, 49]], "Albers"),
        ([[-80, -55], [-35, 12]], "Lambert"),
        ([[-180, 60], [180, 90]], "Lambert"),
        ([[20, -65], [380, 65]], "Equal Earth"),
    ],
)
def test_the_projection_suits_the_extent_and_keeps_areas(box, name):
    box = np.array(box, float)
    projection = Projection.of("auto", box, WGS84)
    assert (projection and projection.name[: len(name)]) == name
    for west, south in (box[0] + 1, box[1] - 2) if projection else ():
        cell = shapely.get_coordinates(
            shapely.box(west, south, west + 1, south + 1).segmentize(0.1)
        )
        true = abs(pyproj.Geod(ellps="WGS84").polygon_area_perimeter(*cell.T)[0])
        assert shapely.Polygon(projection(cell)).area == pytest.approx(true, rel=1e-3)


def test_a_mask_borders_and_ticks_keep_their_places_across_the_date_line():
    model, frame, grid = globe()
    land = (shapely.box(165, 52, 180, 68) | shapely.box(-180, 52, -165, 68)) - shapely.box(
        170, 57, 178, 63
    )
    basemap = cr.plot.Basemap(
        mask=land, projection="EPSG:3832", units={"Z": "mm"}, hatch=False, stations=False
    )
    table = grid.assign(mean=grid["lat"])
    figure = cr.plot.mean(stand_in(model, frame), grid, table, basemap=basemap)
    place = pyproj.Transformer.from_crs(4326, 3832, always_xy=True).transform
    axes, bar = figure.axes
    white = (255, 255, 255)
    assert colour_at(figure, place(-172, 56)) != white == colour_at(figure, place(177.3, 61))
    borders = shapely.total_bounds(shapely.points(np.vstack(axes.collections[2].get_segments())))
    np.testing.assert_allclose(borders, [*place(165, 52), *place(-165, 68)])
    ticks = {label.get_text(): label.get_position()[0] for label in axes.get_xticklabels()}
    assert ticks["170°W"] == pytest.approx(place(-170, 60)[0]) and bar.get_ylabel() == "z (mm)"


def test_a_layer_of_the_world_is_cut_before_it_is_put_in_a_local_system():
    frame = scattered(30, x=(4.9e5, 5.1e5), y=(44e5, 44.2e5), z=(0, 1))
    frame.attrs["crs"] = pyproj.CRS(32613).to_wkt()
    basemap = cr.plot.Basemap(geopandas.GeoSeries([shapely.box(-105, -90, 170, 90)], crs=4326))
    with pytest.warns(cr.CovregWarning, match="east from -105 to 170"):  # sites lie on both sides
        figure = cr.plot.data_map(frame, "z ~ 1", ["x", "y"], basemap=basemap)
    (line,) = figure.axes[0].collections[0].get_segments()
    np.testing.assert_allclose(line[:, 0], 5e5)  # the zone's central meridian


def test_cells_far_from_the_stations_are_hatched_and_the_stations_marked():
    frame = observed(scattered(64, x=(0, 9), y=(0, 9)))
    fit, grid = (
        stand_in(cr.Model("z ~ 1", ["x", "y"]), frame),
        lattice(x=np.arange(16.0), y=np.arange(1.0, 9)),
    )
    figure = cr.plot.mean(fit, grid, grid.assign(mean=grid["x"]))
    hatching, stations = figure.axes[0].collections
    assert isinstance(hatching, ContourSet) and len(stations.get_offsets()) == 64
    assert hatching.get_paths()[0].contains_points([(14, 4), (4, 4)]).tolist() == [True, False]


def test_the_first_look_has_a_curve_for_each_level_and_a_verdict():
    frame = observed(scattered(400, x=(0, 9), y=(0, 9), w=(0, 1)))
    frame["z"] *= np.where(frame["x"] < 4.5, 1, 4)
    figure = cr.plot.empirical_variograms(frame, "z ~ w", ["x", "y"])
    assert [axes.get_title() for axes in figure.axes] == [
        "All rows",
        "By direction",
        "By region",
        "By w",
    ]
    assert [text.get_text() for text in figure.axes[1].get_legend().get_texts()][1] == "45°"
    assert figure.get_supxlabel().startswith("The data look nonstationary. By region")


def test_mistakes_name_their_remedy(plane):
    fit, grid = plane
    for message, call in {
        "takes a cr.plot.Basemap": lambda: cr.plot.data(fit, basemap="coast.shp"),
        "There is no file": lambda: cr.plot.Basemap("coast.shp"),
        "a unit for each column": lambda: cr.plot.Basemap(units="mm"),
        "leave out projection": lambda: cr.plot.data(fit, basemap=cr.plot.Basemap(projection=5070)),
        "No row lies in": lambda: cr.plot.variance(
            fit, grid, basemap=cr.plot.Basemap(mask=shapely.box(0, 0, 1, 1))
        ),
        "suggest_sites gave": lambda: cr.plot.suggested_sites(fit, grid),
    }.items():
        with pytest.raises(cr.CovregError, match=message):
            call()
