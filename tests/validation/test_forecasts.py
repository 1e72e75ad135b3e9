"""Rolling origins: what each fit sees, and the scores by lead."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import covreg_jax as cr
from covreg_jax.model.training import Training
from covreg_jax.validation.folds import table_without
from covreg_jax.validation.forecasts import Origins

RANDOM = np.random.default_rng(0)
MONTHS = pd.DataFrame({"date": pd.date_range("2020-01-01", periods=16, freq="MS")})
ROWS = pd.DataFrame(RANDOM.random((4, 2)), columns=["x", "y"]).merge(MONTHS, how="cross")
ROWS["z"] = np.sin(ROWS["date"].dt.month / 2) + ROWS["x"] + 0.2 * RANDOM.normal(size=len(ROWS))
ROWS = ROWS.sample(frac=1, random_state=0).set_axis(np.arange(len(ROWS)) // 2)
MODEL = cr.Model("z ~ 1", ["x", "y"], time="date", smoothness=0.5)


def test_a_forecast_sees_nothing_after_its_origin():
    def forecasts(frame):
        split, options = cr.Forecast(horizon=90, n=2), {"sampler": "map", "predictions": True}
        return cr.cross_validate(MODEL, frame, split, **options)[1]

    found = forecasts(ROWS)
    later = ROWS["date"] > "2020-10-01"
    changed = forecasts(ROWS.assign(z=ROWS["z"] + 5 * later))
    first = (found["holdout"] == 1).to_numpy()
    assert_allclose(found["observed"][first], ROWS["z"][later & (ROWS["date"] <= "2021-01-01")])
    assert_allclose(changed["mean"][first], found["mean"][first], rtol=1e-12)
    assert (changed["mean"][~first] > found["mean"][~first] + 0.5).all()
    assert sorted(set(found["lead"][first])) == [31, 61, 92]

    by_lead, month = cr.scores_by_lead(found), (found["lead"] / 30).round().to_numpy()
    errors = ((found["observed"] - found["mean"]) ** 2).groupby(month).mean()
    assert by_lead["lead"].tolist() == [31, 60, 91]
    assert_allclose(by_lead[["mspe", "held_out"]], np.c_[errors, [8, 8, 8]])


def test_no_other_response_is_seen_after_the_origin():
    other = ROWS.assign(x=ROWS["x"] + 1, w=ROWS["z"], z=np.nan)
    table = pd.concat([ROWS, other], ignore_index=True)
    training = Training.learn(MODEL.replace(formula=["z ~ 1", "w ~ 1"]), table)
    (own, mask), _ = Origins.of(cr.Forecast(90, 2), [training], table).holdouts(training)
    fitted = table_without(own, mask, "site")
    assert len(fitted) == 2 * 4 * 10 and fitted["date"].max() == pd.Timestamp("2020-10-01")


def test_windows_end_on_times_of_the_data_despite_rounding():
    assert_allclose(
        cr.Forecast(0.1, 3).windows(np.arange(4) * 0.1), [(0, 0.1), (0.1, 0.2), (0.2, 0.3)]
    )
    assert cr.Forecast(pd.Timedelta(hours=12)).horizon == 0.5


def test_many_leads_are_put_into_classes():
    table = pd.DataFrame({"model": "a", "holdout": 1, "lead": RANDOM.random(500), "crps": 1.0})
    found = cr.scores_by_lead(table.assign(observed=table["lead"], mean=0.0, sd=1.0))
    assert_allclose(found["mae"], np.arange(0.05, 1, 0.1), atol=0.02)


@pytest.mark.parametrize(
    ("model", "options", "words"),
    [
        (MODEL, {"horizon": 92}, "beyond the data: 5 × 92 is more than the 456"),
        (MODEL, {"horizon": 7}, "holds no rows, since the times have a gap of 31"),
        (MODEL, {"horizon": 0}, "positive number of days"),
        (MODEL, {"horizon": "7D"}, "positive number of days"),
        (MODEL.replace(time=None), {"horizon": 7}, "one column of times.*time="),
    ],
)
def test_mistakes_are_named(model, options, words):
    with pytest.raises(cr.CovregError, match=words):
        cr.cross_validate(model, ROWS, cr.Forecast(**options))
