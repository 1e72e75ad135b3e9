"""What is said of a table before a fit: copies, stray sites, outliers and unsuitable responses."""

import numpy as np
import pandas as pd
import pytest
from support.tables import columns, stations, with_value

from covreg_jax.datasets import colorado
from covreg_jax.design.encoder import Encoder
from covreg_jax.errors import CovregWarning
from covreg_jax.io.read import read_table


def review(frame, mean="z ~ 1", **options):
    return Encoder.learn(columns(mean, **options), frame, review=True)[1:]


def visits(times, measure, sites=40, seed=0):
    """Every site measured several times, as `measure(signal, random)`."""
    random = np.random.default_rng(seed)
    once = stations(sites)[["x", "y"]].assign(signal=random.normal(size=sites))
    frame = pd.concat([once] * times, ignore_index=True)
    return frame.assign(z=measure(frame.pop("signal").to_numpy(), random))


def rounded(digits, spread=1.0):
    return lambda s, random: (50 + spread * s + random.normal(0, 0.3, len(s))).round(digits)


@pytest.mark.parametrize("count", [1, 5, 40])
@pytest.mark.parametrize(("times", "digits"), [(1, 9), (1, 2), (2, 9)])
def test_pasted_rows_are_named_and_counted_once(count, times, digits):
    frame = visits(times, rounded(digits)).assign(note="a", tags=lambda t: [[1]] * len(t))
    with pytest.warns(CovregWarning, match=f"Left out {count} duplicate rows? .* {len(frame)}"):
        kept, [left_out] = review(pd.concat([frame, frame[:count]], ignore_index=True))
    pd.testing.assert_frame_equal(kept, frame[["z", "x", "y"]])
    assert list(left_out.rows) == list(range(len(frame), len(frame) + count))


def test_a_pasted_block_is_found_among_rounded_repeats_whatever_the_index():
    frame = visits(2, rounded(2))
    with pytest.warns(CovregWarning, match="Left out 10 duplicate rows"):
        kept, _ = review(pd.concat([frame, frame[20:30]]))
    assert list(kept.z) == list(frame.z)


@pytest.mark.parametrize("times", [2, 5, 200])
@pytest.mark.parametrize(
    "measure",
    [
        rounded(0),
        rounded(1),
        rounded(2),
        rounded(0, 500),
        lambda s, r: r.poisson(np.exp(s / 4 + 3)),
    ],
)
def test_repeated_measurements_that_tie_by_chance_are_kept(times, measure):
    frame = visits(times, measure, seed=1).assign(doubled=lambda table: 2 * table.z)
    assert len(review(frame)[0]) == len(frame)


def test_sites_that_are_dry_on_every_visit_are_no_copies():
    frame = visits(3, lambda s, random: np.where(s > 0.5, random.random(len(s)), 0))
    with pytest.warns(CovregWarning, match="is zero in"):
        assert len(review(frame.sort_values(["z", "x"]))[0]) == len(frame)


def test_ties_that_another_column_tells_apart_are_named_and_kept(frame):
    frame = pd.concat([frame, frame[:5]], ignore_index=True).assign(sample=range(65))
    with pytest.warns(CovregWarning, match="exactly in 5 rows .rows 60, 61.*they are kept"):
        assert len(review(frame)[0]) == 65


def test_nothing_is_said_or_left_out_without_a_review(frame):
    frame = with_value(pd.concat([frame, frame[:5]], ignore_index=True), "z", [9], 1e4)
    assert len(Encoder.learn(columns(), frame)[1]) == 65


@pytest.mark.parametrize(
    ("name", "value", "options"),
    [("x", 15.0, {}), ("y", -1.5, {"lonlat": True}), ("a", 90.0, {"coords": ["x", "y", "a"]})],
)
def test_a_stray_site_is_named(frame, name, value, options):
    with pytest.warns(CovregWarning, match=f"stray site .* in row 7, .*'{name}' is {value}"):
        review(with_value(frame, name, [7], value), **options)


def test_clusters_transects_and_the_date_line_have_no_strays(frame):
    review(frame.assign(x=frame.x + 100 * (frame.index < 8)))
    review(frame.assign(y=1e-3 * frame.y + 0.1 * (frame.index == 3)))
    review(frame.assign(x=np.where(frame.index == 3, -179.9, 178 + frame.x)), lonlat=True)


@pytest.mark.parametrize(("rows", "named"), [([5], "row 5"), ([5, 9], "rows 5, 9")])
@pytest.mark.parametrize("value", [1000.0, -20.0])
def test_a_gross_outlier_is_named(frame, rows, named, value):
    with pytest.warns(CovregWarning, match=f"gross outlier: {value}.* in {named}, while"):
        review(with_value(frame, "z", rows, value), "z ~ a")


def test_an_outlier_is_judged_against_the_trend(frame):
    review(frame.assign(z=frame.z + 50 * (frame.index < 2), rich=frame.index < 2), "z ~ rich")
    review(frame.assign(z=3 * frame.a), "z ~ a")
    with pytest.warns(CovregWarning, match="gross outlier: .* in row 4,"):
        review(frame.assign(z=frame.z + 100 * frame.a + 20 * (frame.index == 4)), "z ~ a")


@pytest.mark.parametrize(
    ("values", "message"),
    [
        ([0, 1, 0], "0/1.*indicator kriging"),
        ([True, False], "0/1"),
        ([0, 0, 0.4, 1.7, 0], "zero in 60% of the rows.*tweedie"),
        ([0, 1, 2, 3, 5, 8], r"counts.*sqrt\(z\)"),
    ],
)
def test_a_response_that_is_far_from_normal_gets_a_remedy(frame, values, message):
    with pytest.warns(CovregWarning, match=message):
        review(frame.assign(z=np.resize(values, 60)))


def test_counts_under_a_root_and_large_whole_numbers_pass(frame):
    review(frame.assign(z=np.resize([0, 1, 2, 3, 5, 8], 60)), "sqrt(z) ~ 1")
    review(frame.assign(z=(100 * frame.z).round()))


def test_a_sum_on_the_left_is_not_two_responses(frame):
    with pytest.warns(CovregWarning, match="computed as one response"):
        review(frame, "log(a) + log(b) ~ 1")
    review(frame, "I(log(a) + log(b)) ~ 1")


@pytest.mark.parametrize("left", ["precip_mm", "log(precip_mm)"])
def test_nothing_is_said_of_colorado(left):
    review(colorado()[0], f"{left} ~ elevation_m", coords=["longitude", "latitude"])


@pytest.mark.parametrize("metal", ["zinc", "cadmium", "copper", "lead"])
def test_nothing_is_said_of_the_meuse(shared, metal):
    meuse = read_table(shared / "data" / "meuse.csv")
    for mean in (f"{metal} ~ 1", f"log({metal}) ~ sqrt(dist)"):
        review(meuse, mean)
