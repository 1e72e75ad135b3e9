"""Shares, areas and summaries over time, against joint draws that are made in NumPy."""

import geopandas
import numpy as np
import pandas as pd
import pytest
import shapely
from support.stand_ins import lattice, observed, scattered, stand_in

import covreg_jax as cr

pytestmark = pytest.mark.filterwarnings("error::covreg_jax.CovregWarning")

DATES = pd.date_range("2020-01-29", periods=4)
CELLS = lattice(x=np.arange(4) * 2.0 + 1, y=np.arange(2) * 3.0 + 2)
CUBE = cr.at_times(CELLS, {"date": DATES})
ENDS = ["mean", "sd", "lower", "upper"]


@pytest.fixture(scope="module")
def daily():
    frame = observed(cr.at_times(scattered(16, x=(0, 9), y=(0, 9)), {"date": DATES}))
    model = cr.Model("log(z) ~ 1", ["x", "y"], time="date", smoothness=0.5)
    frame["z"] = np.exp(frame["z"] / 2)
    return stand_in(model, frame, draws=1, wobble=0.0, time_range=3.0, tau2=0.3, psi=25 * np.eye(2))


def plain_draws(fit, nugget):
    """Of z, by date, cell and draw."""
    params, both, n = fit.params(), pd.concat([fit.data, CUBE]), len(fit.data)
    days = (both["date"] - DATES[0]).dt.days.to_numpy() / params.time_range
    points = np.column_stack([both[["x", "y"]] / np.sqrt(params.psi[0, 0]), days])
    matrix = params.sigma2 * np.exp(-np.linalg.norm(points[:, None] - points, axis=2))
    weights = np.linalg.solve(matrix[:n, :n] + params.tau2 * np.eye(n), matrix[:n, n:])
    mean = params.beta[0] + (np.log(fit.data["z"].to_numpy()) - params.beta[0]) @ weights
    covariance = matrix[n:, n:] - matrix[n:, :n] @ weights + nugget * params.tau2 * np.eye(32)
    draws = np.random.default_rng(5).multivariate_normal(mean, covariance, 40_000)
    return np.exp(draws.T).reshape(4, 8, -1)


def assert_like(table, prefix, draws):
    """Within five standard errors of 4,096 draws: the ends by their ranks, as counts have ties."""
    mean, sd, lower, upper = (table[prefix + name].to_numpy() for name in ENDS)
    np.testing.assert_array_less(np.abs(mean - draws.mean(1)), 0.08 * draws.std(1))
    np.testing.assert_allclose(sd, draws.std(1), 0.12)
    for end, share in (lower, 0.1), (upper, 0.9):
        assert (np.mean(draws <= end[:, None] + 1e-9, 1) > share - 0.025).all()
        assert (np.mean(draws < end[:, None] - 1e-9, 1) < share + 0.025).all()


@pytest.mark.parametrize("nugget", [True, False])
def test_answers_are_those_of_plain_joint_draws(daily, nugget):
    drawn, options = plain_draws(daily, nugget), {"nugget": nugget, "draws": 4096, "level": 0.8}
    cells = daily.over_time(CUBE, exceed=1.2, **options)
    np.testing.assert_array_equal(cells[["x", "y", "times"]], CELLS.assign(times=4))
    assert_like(cells, "", drawn.mean(0))
    assert_like(cells, "max_", drawn.max(0))
    assert_like(cells, "times_above_1.2_", (drawn > 1.2).sum(0))
    apart = np.random.default_rng(0).permuted(drawn, axis=2)
    with pytest.raises(AssertionError):  # so the correlation between days is seen
        assert_like(cells, "", apart.mean(0))
    days = daily.average(CUBE, "date", exceed=1.2, **options)
    assert_like(days, "share_above_1.2_", (drawn > 1.2).mean(1))
    assert_like(days, "area_above_1.2_", 6 * (drawn > 1.2).sum(1))


def test_periods_and_regions_reduce_the_same_draws(daily):
    cube = CUBE.assign(side=np.where(CUBE["x"] < 4, "west", "east"), people=CUBE["x"])
    drawn = np.exp(daily.simulate(cube, 4))
    month = cube["date"].dt.to_period("M").dt.start_time.rename("month")
    found = daily.average(cube, ["side", "month"], exceed=1, weights="people", draws=4)
    above = (drawn > 1).mul(cube["people"], axis=0)
    by_day = above.groupby([cube["side"], month, cube["date"]]).sum().mean(axis=1)
    expected = by_day.groupby(["side", "month"]).mean()
    pd.testing.assert_series_equal(found["area_above_1_mean"], expected, check_names=False)
    np.testing.assert_allclose(found["share_above_1_mean"], expected / [24, 24, 8, 8])
    by_cell = cube.sort_values(["x", "y", "date"])
    drawn = np.exp(daily.simulate(by_cell, 4, nugget=True))
    found = daily.over_time(by_cell.astype({"date": str}), "month", draws=4)
    expected = drawn.groupby([cube["x"], cube["y"], month]).max().mean(axis=1)
    np.testing.assert_allclose(found.set_index(["x", "y", "month"])["max_mean"], expected)
    assert list(found["times"][:2]) == [3, 1]


def test_a_family_counts_new_observations_or_expected_values(daily):
    frame = daily.data.assign(z=np.round(2 * daily.data["z"]))
    fit = stand_in(daily.model.replace(formula="z ~ 1", family="poisson"), frame, draws=1, wobble=0)
    for nugget in (True, False):
        chances = fit.predict(CUBE, exceed=2, nugget=nugget, draws=2)
        sums = chances.groupby([CUBE["x"], CUBE["y"]]).sum()
        found = fit.over_time(CUBE, exceed=2, nugget=nugget, draws=4096)
        np.testing.assert_allclose(found["times_above_2_mean"], sums["exceeds_2"], atol=0.08)
        np.testing.assert_allclose(found["mean"], sums["response_mean"] / 4, 0.06)


def test_every_answer_can_be_written(daily, tmp_path):
    cube = CUBE.assign(side=np.where(CUBE["x"] < 4, 1, 2))
    regions = daily.average(cube, ["side", "month"], draws=4)
    cr.write_table(regions, tmp_path / "regions.csv")
    assert list(cr.read_table(tmp_path / "regions.csv")) == ["side", "month", *regions]
    with pytest.raises(cr.CovregError, match="cells=True"):
        cr.write_table(regions, tmp_path / "regions.nc", coords=["x", "y"])
    cells = daily.average(cube, ["side", "month"], draws=4, cells=True)
    cr.write_table(cells, tmp_path / "cells.nc", coords=["x", "y"], time="month")
    back = cr.read_table(tmp_path / "cells.nc")
    assert len(back) == 16 and ((back["x"] < 4) == (back["side"] == 1)).all()
    expected = back[["side", "month"]].join(regions, ["side", "month"])
    np.testing.assert_array_equal(back["mean"], expected["mean"])


def test_gaps_are_counted_and_named(daily):
    cube = CUBE.assign(date=CUBE["date"].mask(CUBE.index == 0))
    with pytest.warns(cr.CovregWarning) as caught:
        found = daily.over_time(cube, draws=4)
    assert sorted(found["times"]) == [3] + [4] * 7
    assert "row 0: left out" in str(caught[-2].message) and "fewer times" in str(caught[-1].message)


def test_mistakes_name_their_remedy(daily, fit):
    overlapping = geopandas.GeoDataFrame(geometry=[shapely.box(0, 1, x, 6) for x in (4, 8)])
    for act, message in (
        (lambda: fit.over_time(CUBE), "needs a time, and the model has none"),
        (lambda: fit.average(CUBE, "month"), "needs a time"),
        (lambda: fit.over_time(CUBE.assign(t=1), "month", time="t"), "does not hold dates"),
        (lambda: daily.over_time(pd.concat([CUBE, CUBE[:1]])), "same date more than once"),
        (lambda: daily.over_time(CUBE, "moth"), "no column 'moth'"),
        (lambda: daily.over_time(CUBE, draws=10**7), "too large to hold"),
        (lambda: daily.average(CUBE, exceed="high"), "finite numbers"),
        (lambda: daily.average(CUBE, regions=overlapping, cells=True), "regions overlap"),
    ):
        with pytest.raises(cr.CovregError, match=message):
            act()
