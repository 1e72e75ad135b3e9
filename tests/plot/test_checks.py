import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.spatial.distance import cdist, pdist
from support.stand_ins import days, globe, observed, scattered, stand_in

import covreg_jax as cr
from covreg_jax.diagnostics.accessors import least_squares_residuals
from covreg_jax.diagnostics.calibration import normal_quantiles
from covreg_jax.diagnostics.strata import splits

TRUTH = {"beta": np.zeros(1), "psi": np.eye(2) * 0.25, "wobble": 0}


@pytest.fixture(scope="module")
def uneven():
    """Data whose variance is nine times as large where w is 1, and a fit that ignores that."""
    frame = scattered(128, x=(0, 9), y=(0, 9)).assign(w=np.arange(128) % 2)
    root = np.linalg.cholesky(np.exp(-2 * cdist(*[frame[["x", "y"]]] * 2)) + 0.1 * np.eye(128))
    frame["z"] = (1 + 2 * frame["w"]) * (root @ np.random.default_rng(3).normal(size=128))
    return frame, stand_in(cr.Model("z ~ 1", ["x", "y"]), frame, **TRUTH)


def loo_of(fit, z):
    columns = {"observed": z, "mean": 0.0, "sd": 1.0, "crps": 0.5, "pit": stats.norm.cdf(z)}
    return pd.DataFrame(columns, fit.data.index)


def test_a_variogram_averages_the_pairs_in_each_bin(uneven):
    frame, fit = uneven
    table = cr.residual_variogram(fit, frame["w"]).query("level == '0'")
    rows = frame[frame["w"] == 0]
    distance, halves = pdist(rows[["x", "y"]]), pdist(rows[["z"]], "sqeuclidean") / 2
    bins = np.split(np.argsort(distance), table["pairs"].cumsum())[:-1]
    assert len(bins) == 8 and set(table["rows"]) == {64}
    for name, values in {
        "distance": distance,
        "observed": halves,
        "expected": 1.1 - np.exp(-2 * distance),
    }.items():
        np.testing.assert_allclose(table[name], [values[pairs].mean() for pairs in bins])


def test_variograms_fault_only_the_level_that_the_model_has_wrong(uneven):
    frame, fit = uneven
    table = cr.residual_variogram(fit, frame["w"])
    inside = (
        table["observed"].between(table["lower"], table["upper"]).groupby(table["level"]).mean()
    )
    assert inside["0"] >= 7 / 8 and inside["1"] == 0


def test_pairs_share_a_replicate_and_a_time():
    model, frame, _ = days()
    table = cr.residual_variogram(stand_in(model, frame), pd.Series("all", frame.index), bins=1)
    each_day = pdist(frame.drop_duplicates("x")[["x", "y"]])
    near = each_day[each_day <= np.quantile(np.repeat(each_day, 12), 0.7)]
    assert table["pairs"].item() == 12 * len(near)
    assert table["distance"].item() == pytest.approx(near.mean())


def test_a_sample_of_many_rows_keeps_close_pairs():
    frame = observed(scattered(20_000, x=(0, 100), y=(0, 100)))
    fit = stand_in(cr.Model("z ~ 1", ["x", "y"]), frame)
    first = cr.residual_variogram(fit, pd.Series("all", frame.index)).iloc[0]
    assert first["rows"] == 256 and first["distance"] < 2  # a plain sample would give about 5


def test_calibration_counts_each_level(uneven):
    frame, fit = uneven
    z = np.where(frame["w"], 1, 0.25) * np.tile([-1, -1, 3, 3, 0, 0, 0, 0], 16)
    table = cr.calibration(fit, frame["w"].iloc[::-1], loo=loo_of(fit, z)).set_index("level")
    assert list(table.loc["1", ["rows", "coverage", "bias"]]) == [64, 0.75, 0.5]
    assert table.loc["1", "spread"] == pytest.approx(np.sqrt(2.5))
    assert list(table.loc["0", ["coverage", "bias"]]) == [1, 0.125]


def test_the_limits_of_chance_hold_95_percent_of_right_models(uneven):
    _, fit = uneven
    z = np.random.default_rng(0).normal(size=(4000, 128))
    row = cr.calibration(fit, pd.Series("all", fit.data.index), loo=loo_of(fit, z[0])).iloc[0]
    for name, values in {"bias": z.mean(axis=1), "spread": np.sqrt((z**2).mean(axis=1))}.items():
        inside = (row[f"{name}_lower"] < values) & (values < row[f"{name}_upper"])
        assert inside.mean() == pytest.approx(0.95, abs=0.012)
    band = normal_quantiles(loo_of(fit, z[0]))
    inside = (band["lower"].to_numpy() < np.sort(z)) & (np.sort(z) < band["upper"].to_numpy())
    assert inside.mean() == pytest.approx(0.95, abs=0.012)


def test_regions_are_whole_across_the_date_line():
    model, frame, _ = globe()
    regions = splits(stand_in(model, frame).training, None)["region"]
    west = regions.isin(["north-west", "south-west"])
    assert list(regions.value_counts()) == [16] * 4
    assert (frame["lon"][west] % 360).max() < (frame["lon"][~west] % 360).min()


@pytest.mark.parametrize(
    ("values", "counts"),
    [
        (np.arange(128.0), [43, 42, 43]),
        (1e6 + np.arange(128.0) / 1000, [43, 42, 43]),
        (np.minimum(np.arange(128.0), 9), [9, 119]),
        (np.r_[np.arange(120.0), [np.nan] * 8], [40, 40, 40, 8]),
        (np.repeat(list("abcdefgh"), [30, 1, 25, 20, 2, 25, 22, 3]), [30, 25, 20, 25, 22, 6]),
    ],
)
def test_every_row_has_a_level(uneven, values, counts):
    (levels,) = splits(uneven[1].training, pd.Series(values)).values()
    assert list(levels.value_counts()) == counts


def test_bad_splits_and_tables_are_refused(uneven):
    frame, fit = uneven
    with pytest.raises(cr.CovregError, match=r"by=data\['w'\]"):
        cr.residual_variogram(fit, "w")
    with pytest.raises(cr.CovregError, match="each index label"):
        cr.residual_variogram(fit, frame["w"][:5])
    with pytest.raises(cr.CovregError, match="whole table"):
        cr.calibration(fit, loo=loo_of(fit, frame["z"])[1:])
    with pytest.raises(cr.CovregError, match="needs a fit"):
        cr.calibration(fit.model)


def test_least_squares_residuals_survive_a_far_origin():
    frame = observed(scattered(64, x=(0, 9), y=(0, 9)))
    far = stand_in(cr.Model("z ~ x + y", ["x", "y"]), frame + np.array([5e7, 4e8, 0])).training
    design = np.c_[np.ones(64), frame[["x", "y"]]]
    expected = frame["z"] - design @ np.linalg.lstsq(design, frame["z"])[0]
    np.testing.assert_allclose(least_squares_residuals(far), expected, atol=1e-7)


def test_wins_follow_each_score_share_ties_and_skip_failed_holdouts():
    scores = pd.DataFrame(
        {
            "model": ["$b^$"] * 4 + ["_a"] * 4,
            "holdout": [1, 2, 3, 4] * 2,
            "crps": [1, 1, 2, 1, 2, 2, 2, np.nan],
            "log_score": [1, 1, 2, 1, 2, 2, 2, np.nan],
            "coverage": [1, 0.9, 0.95, 1, 0.94, 1, 1, np.nan],
        }
    )
    assert cr.win_counts(scores).to_numpy().tolist() == [[2.5, 0.5, 1.5], [0.5, 2.5, 1.5]]
    figure = cr.plot.scores(scores, ["crps", "log_score"])
    figure.draw_without_rendering()
    assert [bar.get_height() for bar in figure.axes[3].patches] == [0.5, 2.5]
    assert "Fits with no score: 1" in " ".join(figure.get_supxlabel().split())
    with pytest.raises(cr.CovregError, match="Choose scores from 'crps'"):
        cr.plot.scores(scores)
