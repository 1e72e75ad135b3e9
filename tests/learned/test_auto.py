import numpy as np
import pandas as pd
import pytest

import covreg_jax as cr
from covreg_jax.model.training import Training

XY = ["x", "y"]


def table(rows):
    random = np.random.default_rng(0)
    frame = pd.DataFrame(random.random((rows, 9)), columns=[*"xyabcdefg"])
    return frame.assign(
        soil=random.choice(["clay", "sand"], rows), few=random.integers(9, size=rows)
    )


@pytest.mark.parametrize(
    ("rows", "given", "mean", "variance"),
    [
        (99, "a + soil", "a + soil", "1"),
        (100, "a + soil", "s(a) + soil", "1"),
        (149, "a + b + c", "a + b + c", "1"),
        (299, "a + b + c + d + e + f", "ridge(a, b, c, d, e, f)", "1"),
        (499, "sqrt(a) + few + x", "s(sqrt(a)) + few + x", "1"),
        (500, "a*b", "a*b + s(a) + s(b)", "s(a) + s(b) + surface()"),
        (500, "poly(a, 2) + soil", "poly(a, 2) + soil", "soil + s(a) + surface()"),
        (500, "0 + a+b+c+d", "0 + s(a) + s(b) + s(c) + s(d)", "ridge(a, b, c, d) + surface()"),
        (499, "a + offset(b + c) + (1 | soil)", "s(a) + offset(b + c) + (1 | soil)", "1"),
        (500, "1 + (1 | soil)", "1 + (1 | soil)", "surface()"),
    ],
)
def test_the_terms_follow_the_rows_and_need_no_response(rows, given, mean, variance):
    model = cr.auto(f"log(z + 1) ~ {given}", table(rows), XY)
    assert (model.formula, model.variance) == (f"log(z + 1) ~ {mean}", f"~ {variance}")
    assert cr.Model.from_dict(model.to_dict()) == model


def test_what_is_stated_is_kept():
    stated = {"variance": "~ b", "kernel": "~ b", "smoothness": 1.5, "time": "c"}
    model = cr.auto("z ~ a + c", table(600), XY, **stated)
    added = {"nugget": "~ s(a) + surface()", "fields": {"lasting": cr.Field(time=False)}}
    assert model == cr.Model("z ~ s(a) + c", XY, **added, **stated)
    assert cr.auto("z ~ a", table(600), XY, family="poisson") == cr.Model(
        "z ~ s(a)", XY, family="poisson"
    )
    with pytest.raises(cr.CovregError, match="'varience' is no option"):
        cr.auto("z ~ a", table(600), XY, varience="~ a")


def test_sites_count_once_however_often_they_are_visited():
    frame = table(40_000)
    assert list(cr.auto("z ~ 1", frame, XY).fields) == ["broad"]
    assert cr.auto("z ~ 1", frame.iloc[1:], XY).fields is None
    for sites, kernel in [(29, "~ 1"), (30, "~ surface()")]:
        model = cr.auto("z ~ 1", frame.iloc[np.arange(600) % sites], XY)
        assert (model.kernel, model.variance) == (kernel, "~ surface()")  # the last by station


@pytest.mark.parametrize(
    ("far", "mean", "term"), [(2.2, "s(a)", "a"), (2.4, "a", "asinh(scale(a))")]
)
def test_a_long_tail_gets_no_curve_and_is_drawn_in_for_a_log_variance(far, mean, term):
    frame = table(600)
    frame.loc[0, "a"] = far  # 5.8 and 6.4 sds from the mean
    model = cr.auto("z ~ a", frame, XY)
    assert (model.formula, model.nugget) == (f"z ~ {mean}", f"~ s({term}) + surface()")


@pytest.mark.filterwarnings("ignore:The response z is zero")
@pytest.mark.parametrize(("zeros", "held"), [(90, False), (91, True)])
def test_many_equal_responses_hold_the_covariance_stationary(zeros, held):
    frame = table(600).assign(z=np.arange(1.0 - zeros, 601 - zeros).clip(0))
    training = Training.learn(cr.auto("z ~ a", frame, XY), frame)
    prior = training.prior()[1]
    values = prior.params(np.ones(prior.size)).as_dict()
    sizes = [np.abs(values[name]).max() for name in prior.penalties.keys() - {"beta"}]
    assert len(sizes) == 6 and (max(sizes) < 1e-7 if held else min(sizes) > 0.01)
    assert any("held at zero" in note for note in training.notes) == held


def stations(sites, dates):
    places = table(sites)[XY]
    return places.merge(pd.DataFrame({"date": dates}), how="cross")


@pytest.mark.parametrize(
    ("sites", "step", "count", "fields"),
    [
        (10, "D", 9, None),
        (10, "D", 56, "lasting course"),
        (10, "D", 57, "lasting course weekly"),
        (10, "MS", 18, "lasting course"),
        (10, "MS", 20, "lasting course yearly"),
        (10, "YS", 20, "lasting course"),  # which all fall on one phase
        (10, "h", 98, "lasting course daily"),
        (1, "MS", 120, "yearly"),
    ],
)
def test_the_terms_in_time_follow_the_dates(sites, step, count, fields):
    frame = stations(sites, pd.date_range("2001-01-01", periods=count, freq=step))
    model = cr.auto("z ~ 1", frame, XY, time="date")
    assert [*(model.fields or ())] == (fields or "").split()
    assert ("(1 | x:y)" in model.formula) == (fields is not None and sites > 1)


@pytest.mark.slow
def test_each_station_gets_its_level_and_noise_and_all_their_season():
    random = np.random.default_rng(0)
    frame = stations(12, pd.date_range("2001-01-01", periods=72, freq="MS"))
    site = frame.groupby(XY).ngroup().to_numpy()
    sd = random.permutation(np.geomspace(0.1, 1, 12))[site]
    truth = random.normal(size=12)[site] + 2 * np.sin(np.pi * frame["date"].dt.month / 6)
    frame["z"], future = truth + sd * random.normal(size=len(frame)), frame["date"] >= "2006"
    found = cr.auto("z ~ 1", frame[~future], XY, time="date").fit(frame[~future])
    found = found.predict(frame[future])
    assert np.sqrt(np.mean((found["mean"] - truth[future]) ** 2)) < 0.15
    assert np.corrcoef(np.log([found["sd"], sd[future]]))[0, 1] > 0.9
