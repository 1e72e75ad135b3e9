"""Figures and the report of answers show the numbers of the tables that they come from."""

import html
import re

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit
from support.stand_ins import lattice, observed, scattered, stand_in

import covreg_jax as cr
from covreg_jax.plot.html import answer
from covreg_jax.plot.html.rendering import render
from covreg_jax.plot.html.subject import Subject
from covreg_jax.plot.html.wording import plain

pytestmark = pytest.mark.usefixtures("quick_compilation")
DAYS = pd.date_range("2020-01-30", periods=5)
CELLS = lattice(x=np.arange(4) * 3.0, y=np.arange(3) * 4.0)
CUBE = cr.at_times(CELLS.assign(side=np.where(CELLS["x"] < 4, "west", "east")), {"day": DAYS})


@pytest.fixture(scope="module")
def fit():
    frame = observed(cr.at_times(scattered(8, x=(0, 9), y=(0, 9)), {"day": DAYS}))
    return stand_in(cr.Model("z ~ 1", ["x", "y"], time="day", smoothness=0.5), frame)


def test_a_series_has_each_region_s_estimates_and_intervals(fit):
    table = fit.average(CUBE, by=["side", "day"], total=True)
    for axes, side in zip(cr.plot.series(fit, table).axes, ["east", "west"], strict=True):
        ends = [segment[:, 1] for segment in axes.collections[0].get_segments()]
        assert side in axes.get_title()
        assert_allclose(axes.lines[0].get_ydata(), table.loc[side, "mean"])
        assert_allclose(ends, table.loc[side, ["lower", "upper"]])


def test_a_station_s_series_has_its_observations(fit):
    own = fit.data[fit.data["x"] == fit.data["x"].iloc[0]]
    estimates, data = cr.plot.series(fit, points=own[["x", "y"]][:1].to_numpy()).axes[0].lines
    assert_allclose(estimates.get_ydata(), fit.predict(own)["mean"])
    assert_allclose(data.get_ydata(), own["z"])


def test_maps_of_periods_have_their_cells_and_a_scale_bar(fit):
    table = fit.over_time(CUBE, "month", exceed=0.5)
    figure = cr.plot.answers(fit, table, column="times_above_0.5")
    for axes, (_, month) in zip(figure.axes, table.groupby("month"), strict=False):
        expected = month.pivot(index="y", columns="x", values="times_above_0.5_mean")
        assert_allclose(axes.images[0].get_array(), expected)
    (bar,) = figure.axes[0].artists
    assert bar.size_bar.get_children()[0].get_width() == int(bar.txt_label.get_text().split()[0])
    with pytest.raises(cr.CovregError, match=r"no answer 'most'.*max"):
        cr.plot.answers(fit, table, column="most")


def test_stations_have_the_colours_of_that_day_s_values(fit):
    figure = cr.plot.mean(
        fit, CELLS, at={"day": DAYS[[1, 3]]}, basemap=cr.plot.Basemap(hatch=False)
    )
    for axes, day in zip(figure.axes, DAYS[[1, 3]], strict=False):
        (dots,) = [each for each in axes.collections if each.get_array() is not None]
        values = fit.data[fit.data["day"] == day].sort_values(["x", "y"])["z"]
        assert_allclose(dots.get_array(), values.clip(dots.norm.vmin, dots.norm.vmax))


def test_the_report_opens_with_what_was_asked_and_holds_no_code(fit):
    subject = Subject.of(fit, CUBE, None, 4, exceed=0.5, by="side")
    parts = [
        {"heading": "", "template": fill.__name__, "content": fill(subject)}
        for fill in (answer.findings, answer.course)
    ]
    page = render("report.html", title="", sections=parts, version=1, reword=plain, worries=0)
    text = " ".join(
        html.unescape(re.sub(r"<style.*?</style>|<[^>]*>", "", page, flags=re.S)).split()
    )
    stated = re.search(r"averages (\S+)", text)[1].replace("−", "-")
    assert float(stated) == pytest.approx(fit.predict(CUBE)["mean"].mean(), abs=0.05)
    assert "above 0.5" in text and "west" in text
    assert not re.search(r"--\w|\w=|left out\.", text)
    said = plain('Use family="delta_gamma" or "tweedie" (--family), or cr.Vecchia(60).')
    assert said == "Use the delta gamma or tweedie family, or Vecchia's method with 60 neighbours."


def test_a_delta_model_s_effects_include_the_presence():
    frame = scattered(40, x=(0, 9), y=(0, 9), w=(0, 1), v=(0, 1)).assign(z=np.arange(40.0) % 4)
    model = cr.Model("z ~ w", ["x", "y"], family="delta_gamma", presence="~ w + v", smoothness=0.5)
    others = {"dispersion": 0.4, "variance_ratio": np.ones(1), "presence_range_ratio": 1.0}
    params = cr.Params(
        beta=np.array([1, 0.5, 0.2, -2, 3]), sigma2=1.0, psi=np.eye(2), others=others
    )
    curves = cr.effect_curves(model.from_draws(frame, params), relative=False)
    typical = frame[["w", "v"]].quantile(0.5, interpolation="nearest")
    for name in "wv":
        curve = curves.query("covariate == @name and quantity == 'response'")
        w, v = (curve["value"].astype(float) if n == name else typical[n] for n in "wv")
        assert len(curve) > 10
        assert_allclose(curve["median"], np.exp(1 + 0.5 * w) * expit(0.2 - 2 * w + 3 * v), 1e-6)
