import sys
import warnings

import matplotlib
import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from support import stand_ins
from support.stand_ins import LEVELS, MARKUP, lattice, observed, scattered, stand_in

import covreg_jax as cr


def made_up_predictions(grid, values):
    columns = {"mean": values, "sd": 1 + values**2, "lower": values - 1, "upper": values + 1}
    return pd.DataFrame(columns | {"exceeds_2": 0.5}, grid.index)


def footnote(figure):
    return " ".join(figure.get_supxlabel().split())


def case(name):
    model, frame, grid = getattr(stand_ins, name)()
    return stand_in(model, frame, mode=name == "line"), grid


def test_each_cell_keeps_its_place_with_shuffled_rows_and_holes(plane):
    fit, grid = plane
    grid = grid.sample(frac=0.9, random_state=0)
    values = grid["x"] + 1e-3 * grid["y"]
    axes, bar = cr.plot.mean(fit, grid, made_up_predictions(grid, values)).axes
    expected = grid.assign(v=values).pivot(index="y", columns="x", values="v")
    (image,) = axes.images
    np.testing.assert_array_equal(image.get_array().filled(np.nan), expected)
    assert image.origin == "lower" and image.get_extent()[:2] == [497_500, 602_500]
    assert (axes.get_aspect(), axes.get_xlabel(), bar.get_ylabel()) == (1, "x (m)", "z")


def test_scattered_sites_are_dots_and_repeated_ones_are_averaged(plane):
    sites = pd.DataFrame({"x": [1, 5, 9, 1], "y": [2, 7.5, 3, 2]})
    figure = cr.plot.mean(plane[0], sites, made_up_predictions(sites, np.array([1.0, 5, 6, 3])))
    (dots,) = figure.axes[0].collections
    assert dots.get_offsets().tolist() == [[1, 2], [5, 7.5], [9, 3]]
    assert list(dots.get_array()) == [2, 5, 6] and "share a place" in footnote(figure)


def test_a_logged_response_is_mapped_in_its_own_units():
    frame = scattered(64, x=(0, 9), y=(0, 9), rain=(1, 5))
    fit = stand_in(cr.Model("log(rain + 1) ~ 1", ["x", "y"]), frame)
    table = made_up_predictions(frame, frame["x"]).assign(response_mean=frame["y"])
    for transformed, label, column in ((False, "rain", "y"), (True, "log(rain + 1)", "x")):
        axes, bar = cr.plot.mean(fit, None, table, transformed=transformed).axes
        assert bar.get_ylabel() == label
        np.testing.assert_array_equal(axes.collections[0].get_array(), frame[column])
    assert cr.plot.exceedance(fit, None, table).get_suptitle() == "Probability that rain > 2"


def test_the_date_line_does_not_cut_a_map():
    fit, grid = case("globe")
    figure = cr.plot.ranges(fit, grid)
    figure.draw_without_rendering()
    axes, bar = figure.axes
    assert axes.get_xlim() == (159, 201) and axes.get_aspect() == pytest.approx(2)
    assert {"170°E", "180°", "170°W"} <= {label.get_text() for label in axes.get_xticklabels()}
    assert bar.get_ylabel() == "Range (km)" and axes.images[0].get_array().count() == len(grid)


def test_ellipses_are_the_kernels_at_the_stated_size(plane):
    fit, grid = plane
    figure = cr.plot.ellipses(fit, grid)
    shrink = float(footnote(figure).partition("drawn at 1/")[2].split()[0])
    paths, table = figure.axes[0].collections[0].get_paths(), fit.local(grid, check=False)
    assert len(paths) > 30
    for path in paths:
        centre = path.vertices[:72].mean(axis=0)
        site = table.iloc[np.linalg.norm(grid[["x", "y"]] - centre, axis=1).argmin()]
        offsets = (path.vertices - centre) * shrink
        far = offsets[np.linalg.norm(offsets, axis=1).argmax()]
        assert np.hypot(*far) == pytest.approx(site["range_major"])
        assert np.degrees(np.arctan2(far[1], far[0])) % 180 == pytest.approx(site["angle"])


def test_a_stationary_model_is_fitted_to_stand_beside_the_correlations():
    fit, _ = case("line")
    with warnings.catch_warnings(action="ignore", category=cr.CovregWarning):  # it is pure noise
        figure = cr.plot.correlation(fit, points=[25])
    (x, plain), (_, varying) = (axes.lines[0].get_data() for axes in figure.axes)
    site = np.abs(x - 25).argmin()
    left, right = slice(site - 1, site - 100, -1), slice(site + 1, site + 100)
    assert plain[site] == pytest.approx(1) and varying[site] == pytest.approx(1)
    np.testing.assert_allclose(plain[left], plain[right], atol=1e-9)
    assert np.abs(varying[left] - varying[right]).max() > 0.01
    assert "fitted by MAP" in footnote(figure)


def test_times_and_replicates_get_panels_that_can_be_chosen():
    fit, grid = case("days")
    table = made_up_predictions(grid, grid["day"].dt.day + 10.0 * (grid["run"] == "b"))
    assert "4 of the 12 values of run and day" in footnote(cr.plot.mean(fit, grid, table))
    axes, _ = cr.plot.mean(fit, grid, table, at={"day": "2020-01-03", "run": "b"}).axes
    assert axes.get_title() == "run = b, day = 2020-01-03"
    assert set(axes.images[0].get_array().flat) == {13}
    with pytest.raises(cr.CovregError, match=r"No row has run = 'c'\. There are 'a', 'b'"):
        cr.plot.data(fit, at={"run": "c"})
    with pytest.raises(cr.CovregError, match="not 'year'"):
        cr.plot.data(fit, at={"year": 1})


@pytest.mark.parametrize(
    ("name", "figures"),
    [
        ("line", ["mean", "overview", "effects", "traces"]),
        ("volume", ["data", "ellipses"]),
        ("days", ["uncertainty", "effects"]),
    ],
)
def test_other_kinds_of_fit_are_drawn(name, figures):
    fit, grid = case(name)
    rows = fit.data if grid is None else grid
    table = made_up_predictions(rows, np.linspace(0, 1, len(rows)))
    assert set(figures) <= set(cr.plot.suitable(fit)) and "cone" not in cr.plot.suitable(fit)
    for each in figures:
        with warnings.catch_warnings(action="error"):
            figure = cr.plot.FIGURES[each](fit, grid, table)
            figure.draw_without_rendering()
        assert figure.axes[0].has_data()


def test_many_rows_are_binned_or_thinned_and_the_figure_says_so():
    frame = scattered(40_000, x=(0, 9), y=(0, 9))
    fit = stand_in(cr.Model("z ~ 1", ["x", "y"], variance="~ x"), frame.assign(z=frame["x"]))
    figure = cr.plot.data(fit)
    (image,) = figure.axes[0].images
    edges = np.linspace(*image.get_extent()[:2], image.get_array().shape[1] + 1)
    assert np.all((edges[:-1] <= image.get_array()) & (image.get_array() <= edges[1:]))
    assert "40,000 rows are binned" in footnote(figure)
    figure = cr.plot.variance(fit, lattice(x=np.linspace(0, 9, 400), y=np.linspace(0, 9, 400)))
    assert figure.axes[0].images[0].get_array().shape == (200, 200)
    assert "one cell in 2 along each axis" in footnote(figure)


def test_names_stay_text_and_no_setting_changes(plane, tmp_path):
    before, had_pyplot = dict(matplotlib.rcParams), "matplotlib.pyplot" in sys.modules
    with matplotlib.rc_context({"svg.fonttype": "none"}):
        cr.plot.save(cr.plot.covariates(*plane), tmp_path / "a.svg")
    text = (tmp_path / "a.svg").read_text()
    assert f">{LEVELS[2]}<" in text and "$\\no{$" in text and "<script" not in text
    assert ("matplotlib.pyplot" in sys.modules) == had_pyplot
    assert dict(matplotlib.rcParams) == before


@pytest.mark.parametrize(
    ("kind", "start"), [("png", b"\x89PNG"), ("PDF", b"%PDF"), ("svg", b"<?xml")]
)
def test_saving_is_all_or_nothing(tmp_path, kind, start):
    path, figure = tmp_path / f"a.{kind}", Figure((1, 1))
    cr.plot.save(figure, path)
    earlier = path.read_bytes()
    figure.text(0, 0, "$\\no{$")
    with pytest.raises(ValueError, match="no"):
        cr.plot.save(figure, path)
    assert earlier.startswith(start) and path.read_bytes() == earlier
    assert list(tmp_path.iterdir()) == [path]


def test_mistakes_name_their_remedy(plane, tmp_path):
    fit, grid = plane
    table, stationary = made_up_predictions(grid, 0.0), fit.model.stationary()
    for message, call in {
        "in their order": lambda: cr.plot.mean(fit, grid, table[::-1]),
        "no column 'sd'": lambda: cr.plot.uncertainty(fit, grid, table[["mean"]]),
        "needs a threshold": lambda: cr.plot.exceedance(fit, grid),
        "no column 'soil'": lambda: cr.plot.variance(fit, grid.drop(columns="soil")),
        "no row has its coordinates": lambda: cr.plot.variance(fit, grid[:0]),
        "no ellipse": lambda: cr.plot.ellipses(fit, grid.assign(**{MARKUP: np.nan})),
        "needs a fit": lambda: cr.plot.data(fit.model),
        "must lie on the map": lambda: cr.plot.correlation(fit, grid, points=[(4.42e6, 5.5e5)]),
        "1 to 8 pairs": lambda: cr.plot.correlation(fit, grid, points="here"),
        "Choose parameters": lambda: cr.plot.traces(fit, ["omega"]),
        "no effects": lambda: cr.plot.effects(
            stand_in(stationary, observed(fit.data)), of="covariance"
        ),
        r"\.png, \.pdf or \.svg": lambda: cr.plot.save(Figure(), tmp_path / "a.jpg"),
    }.items():
        with pytest.raises(cr.CovregError, match=message):
            call()
