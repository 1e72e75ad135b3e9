import numpy as np
import pandas as pd
import pytest
from support.tables import learn, with_value

from covreg_jax.errors import CovregError, CovregWarning

DAYS = pd.date_range("1970-01-11", periods=60)
SPELLINGS = {
    "datetime": DAYS,
    "seconds": DAYS.as_unit("s"),
    "date": DAYS.date,
    "text": DAYS.strftime("%Y-%m-%d"),
    "zoned": DAYS.tz_localize("UTC").tz_convert("America/Denver"),
    "zoned text": DAYS.strftime("%Y-%m-%dT02:00+02:00"),
    "categorical": pd.Categorical(DAYS),
}


@pytest.mark.parametrize("dates", SPELLINGS.values(), ids=SPELLINGS)
def test_dates_are_the_same_days_and_replicates_in_any_spelling(dates, frame):
    spelled, plain = frame.assign(day=dates), frame.assign(day=DAYS)
    for training, new in ((spelled, plain), (plain, spelled)):
        time = learn(training[:50], time="day").encode(new[50:]).time
        np.testing.assert_array_equal(time, np.arange(60, 70))
        group = learn(training, replicate="day").encode(new[50:]).group
        np.testing.assert_array_equal(group, np.arange(50, 60))


@pytest.mark.parametrize("times", [np.arange(60) / 4, pd.to_timedelta(6 * np.arange(60), "h")])
def test_numbers_are_used_as_given_and_durations_as_days(times, frame):
    frame["day"] = times
    np.testing.assert_array_equal(learn(frame, time="day").encode(frame).time, np.arange(60) / 4)


def test_an_ambiguous_or_impossible_date_is_refused(frame):
    with pytest.raises(CovregError, match=r"'01/11/1970'.*Write dates as 1987-06-03"):
        learn(frame.assign(day=DAYS.strftime("%m/%d/%Y")), time="day")
    frame["day"] = SPELLINGS["text"]
    with pytest.raises(CovregError, match="not a date: '1970-02-30' in row 3"):
        learn(with_value(frame, "day", [3], "1970-02-30"), time="day")


def test_dates_and_numbers_do_not_stand_in_for_each_other(frame):
    dated, numbered = frame.assign(day=DAYS), frame.assign(day=frame.index)
    with pytest.raises(CovregError, match="'day' has a value that is not a date"):
        learn(dated, time="day").encode(numbered)
    with pytest.raises(CovregError, match="A number is needed here, not a date"):
        learn(numbered, time="day").encode(dated)


def test_a_missing_or_distant_date_in_new_rows(frame):
    encoder = learn(frame.assign(day=DAYS), time="day")
    table = encoder.encode(frame[:2].assign(day=["1970-01-12 18:00", None]))
    assert (table.time[0], list(table.complete)) == (11.75, [True, False])
    assert np.isfinite(table.time).all()
    with pytest.warns(CovregWarning, match="training range, 1970-01-11 to 1970-03-11"):
        encoder.check_new(frame.assign(day="1980-01-01"))
