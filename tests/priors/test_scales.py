"""Automatic priors on awkward surveys: their scales, their invariance, and the maps they give."""

import numpy as np
import pandas as pd
import pytest
from scipy.spatial.distance import cdist

import covreg_jax as cr
from covreg_jax.priors.scales import range_scale

pytestmark = pytest.mark.filterwarnings("ignore::covreg_jax.CovregWarning")

MODEL, ROWS = cr.Model("z ~ 1", ["x", "y"]), 120
SQUARE = np.random.default_rng(0).random((ROWS + 300, 2))
TURN = np.array([[0.6, 0.8], [-0.8, 0.6]])


def survey(points, scaled, nugget=0.09):
    """Rows with an exponential covariance in `scaled`, and the RMSE of kriging with the truth."""
    matrix = np.exp(-cdist(scaled, scaled)) + nugget * np.eye(len(points))
    z = np.linalg.cholesky(matrix) @ np.random.default_rng(1).normal(size=len(points))
    best = matrix[ROWS:, :ROWS] @ np.linalg.solve(matrix[:ROWS, :ROWS], z[:ROWS])
    frame = pd.DataFrame(points, columns=["x", "y", "t"][: points.shape[1]]).assign(z=z)
    return frame, np.sqrt(np.mean((best - z[ROWS:]) ** 2))


def rmse(model, frame):
    predicted = model.fit(frame[:ROWS], sampler=cr.MAP()).predict(frame[ROWS:])
    return np.sqrt(np.mean((predicted["mean"] - frame["z"][ROWS:]) ** 2))


def test_evenly_spread_sites_get_a_coordinate_s_sd_whatever_one_stray_site_does():
    scale = range_scale(SQUARE, 2)
    assert scale.typical == pytest.approx(12**-0.5, rel=0.1) and scale.sd == pytest.approx(
        1.5, abs=0.05
    )
    assert range_scale(np.vstack([SQUARE, [1e6, 0]]), 2) == pytest.approx(scale, rel=0.02)
    assert range_scale(7 * SQUARE @ TURN + 3, 2) == pytest.approx((7 * scale.typical, scale.sd))


def test_the_prior_of_two_far_fields_spans_their_size_and_their_distance():
    scale = range_scale(SQUARE + np.outer(np.arange(len(SQUARE)) % 2, [100, 0]), 2)
    assert np.abs(np.log(np.array([0.05, 100]) / scale.typical)).max() < 2 * scale.sd


CLUSTERS = SQUARE + np.outer(np.arange(len(SQUARE)) % 2, [100, 0])
TRANSECT = SQUARE * [10, 0.01]
STRAY = np.vstack([[500, 0.5], SQUARE[1:]])


@pytest.mark.parametrize(
    ("points", "scaled"),
    [
        (CLUSTERS, CLUSTERS / 0.25),
        (TRANSECT, TRANSECT / 0.25),
        (STRAY, STRAY / 0.25),
        (SQUARE * [5000, 2], SQUARE / 0.25),
    ],
    ids=["clusters", "transect", "stray site", "depth in another unit"],
)
def test_the_map_is_nearly_as_good_as_with_the_true_parameters(points, scaled):
    frame, best = survey(points, scaled)
    assert rmse(MODEL, frame) < 1.1 * best


def test_campaigns_years_apart_keep_a_range_of_days():
    random = np.random.default_rng(2)
    time = random.choice([0, 400, 9000], len(SQUARE)) + random.uniform(0, 5, len(SQUARE))
    points = np.column_stack([SQUARE, time])
    fit = MODEL.replace(time="t").fit(
        survey(points, points / [0.5, 0.5, 6], 0.04)[0], sampler="map"
    )
    lower, upper = fit.ranges().loc["time_range", ["lower", "upper"]]
    assert lower < 6 < upper < 100


@pytest.mark.parametrize("points", [SQUARE * [3, 1], TRANSECT], ids=["oblong", "transect"])
def test_turning_shifting_and_scaling_the_map_changes_no_prediction(points):
    frame, _ = survey(points, points / 0.25)
    moved = frame.copy()
    moved[["x", "y"]] = 1000 * points @ TURN + 4e6
    first, second = (
        MODEL.fit(rows[:ROWS], sampler=cr.MAP()).predict(rows[ROWS:], draws=1)
        for rows in (frame, moved)
    )
    np.testing.assert_allclose(first, second, atol=5e-3)


@pytest.mark.parametrize("sampler", [cr.MAP(), cr.Adaptive(draws=50)], ids=["map", "adaptive"])
def test_data_without_noise_are_interpolated_and_the_fit_says_so(sampler):
    frame = pd.DataFrame(SQUARE, columns=["x", "y"]).eval("z = sin(4 * x) * cos(3 * y)")
    fit = MODEL.replace(correlation="gaussian").fit(frame[:ROWS], sampler=sampler)
    assert (fit.predict(frame)["mean"] - frame["z"]).abs().max(skipna=False) < 0.01
    assert any("show no noise" in note for note in fit.notes)
