"""Columns whose meaning is not their face value: padded numbers, dates, words, longitudes."""

import numpy as np
import pandas as pd
import pytest
from support.tables import columns, learn, mean_design, with_value

from covreg_jax.design.extract import like_training
from covreg_jax.design.splits import Blocks, Holdout, KFold, block_labels
from covreg_jax.errors import CovregError, CovregWarning
from covreg_jax.io.crs import WGS84


@pytest.mark.parametrize(
    ("values", "advice"),
    [
        (["<0.5", "< 2", ">2000", "≤1", "ND", "n.d.", "BDL", "<LOD", "0.5 U", "trace"], "limit"),
        (["not detected", "below detection", "ND (0.1)"], "limit"),
        (["MISS", "no data", "-", "?", "#DIV/0!"], r"missing=\['"),
        (
            ["51°07'N", "7° 30' 15\" W", "51.5N", "W 7.5", "51:07:30", "51 07 30.5"],
            "decimal degrees",
        ),
        (["12 mm"], "plain number"),
    ],
)
def test_text_among_numbers_gets_the_advice_that_fits_it(frame, values, advice):
    for value in values:
        with pytest.raises(CovregError, match=advice) as raised:
            learn(with_value(frame, "z", [4], value))
        assert "empty" not in str(raised.value)


def test_one_non_detect_outweighs_a_word_for_missing(frame):
    with pytest.raises(CovregError, match="detection limit") as raised:
        learn(with_value(with_value(frame, "z", [4], "<1"), "z", [2], "MISS"))
    assert "missing" not in str(raised.value)


def test_padded_numbers_are_numbers_in_a_model(frame):
    padded = frame.assign(a=[f"{k:03}" for k in range(60)], x=[f"{k % 7:04}" for k in range(60)])
    np.testing.assert_array_equal(mean_design(padded, "z ~ a")["a"], range(60))
    np.testing.assert_array_equal(learn(padded).encode(padded).coords[:, 0], np.arange(60) % 7)


def test_a_category_is_found_with_or_without_its_leading_zeros(frame):
    padded, plain = (frame.assign(g=np.resize(g, 60)) for g in (["007", "010"], [7, 10]))
    assert list(mean_design(padded, "z ~ C(g)")) == ["Intercept", "C(g)[T.010]"]
    for training, new in ((padded, plain), (plain, padded)):
        np.testing.assert_array_equal(
            mean_design(training, "z ~ C(g)", new).iloc[:, 1], [0, 1] * 30
        )
    assert mean_design(frame.assign(g=np.resize(["07", "7"], 60)), "z ~ C(g)").shape[1] == 2


@pytest.mark.parametrize("kind", [int, float, str])
@pytest.mark.parametrize(
    ("layout", "step"), [("%Y%m%d", "D"), ("%Y%j", "D"), ("%Y%m", "MS"), ("%Y%m%d%H%M", "90min")]
)
def test_a_time_of_packed_dates_counts_days(frame, kind, layout, step):
    days = pd.date_range("2023-12-30", periods=60, freq=step)
    packed = frame.assign(day=[kind(day) for day in days.strftime(layout)])
    with pytest.warns(CovregWarning, match="'day' holds numbers .* read as dates"):
        encoder = learn(packed, time="day")
    expected = (days - pd.Timestamp("1970-01-01")) / pd.Timedelta(days=1)
    for new in (packed, frame.assign(day=days)):
        np.testing.assert_allclose(encoder.encode(new).time, expected, rtol=1e-15)


@pytest.mark.parametrize("start", [1987, 736_339, 2_460_000, 20_231_201, 1_900_000_000])
def test_other_times_stay_numbers(frame, start):
    frame["day"] = start + np.arange(60)
    np.testing.assert_array_equal(learn(frame, time="day").encode(frame).time, frame.day)


@pytest.mark.parametrize(
    ("names", "crs", "expected"),
    [
        (["lon", "lat"], None, [-105.5, -104.25, 900]),
        (["x", "y"], WGS84, [-105.5, -104.25, 900]),
        (["x", "y"], None, [254.5, -104.25, 900]),
    ],
)
def test_new_longitudes_are_counted_as_in_training_if_they_are_degrees(names, crs, expected):
    training = pd.DataFrame([[-109.0, 37], [-102, 41]], columns=names)
    training.attrs = {"crs": crs}
    new = pd.DataFrame([[254.5, 39], [-104.25, 39], [900, 39]], columns=names)
    assert list(like_training(new, training, columns(coords=names))[names[0]]) == expected
    assert new.iloc[0, 0] == 254.5


def test_absurd_counts_of_holdouts_folds_and_blocks_are_refused():
    for split in (Holdout, KFold, Blocks):
        with pytest.raises(CovregError, match="limit of 10,000"):
            split(10**9)
    for split in (Holdout(5000), KFold(5000)):
        with pytest.raises(CovregError, match="limit of 1,000"):
            split.held_out(pd.DataFrame(index=range(10**6)), None, np.random.default_rng(0))
    with pytest.raises(CovregError, match="cannot fill"):
        block_labels(np.eye(3), 10**30)
