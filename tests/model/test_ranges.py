"""Ranges with units, the difference between neighbours, and ranges that the data leave open."""

import warnings

import numpy as np
import pandas as pd
import pytest
from scipy.spatial.distance import cdist
from support.stand_ins import observed, scattered, stand_in

import covreg_jax as cr
from covreg_jax.diagnostics.ellipses import cone_points
from covreg_jax.model.local_parameters import kernels_of

GRID = pd.DataFrame(10.0 * np.indices((11, 11)).reshape(2, -1).T, columns=["x", "y"])
MODEL = cr.Model("z ~ 1", ["x", "y"], variance="~ x", kernel_form="isotropic")


def fitted(length):
    matrix = np.exp(-cdist(GRID, GRID) / length) * length / 20 + 0.02 * np.eye(len(GRID))
    z = np.linalg.cholesky(matrix) @ np.random.default_rng(0).normal(size=len(GRID))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        fit = MODEL.fit(GRID.assign(z=z), sampler=cr.MAP())
    return fit, [str(each.message) for each in caught]


def test_a_short_range_is_reported_without_a_warning():
    fit, said = fitted(15)
    lower, upper, unit = fit.ranges().loc["range", ["lower", "upper", "unit"]]
    assert "for 121 rows" in fit.notes[1]  # which are padded to 128
    assert not said and lower < 15 < upper and unit == "units of x, y"


def test_a_range_beyond_the_extent_is_noted_and_the_difference_is_still_right():
    fit, said = fitted(5000)
    assert "ratio of the variance to the range" in " ".join(fit.notes) and not said
    table = fit.ranges()
    assert table.loc["spacing", "median"] == 10
    truth = np.sqrt(2 * (250 * (1 - np.exp(-10 / 5000)) + 0.02))
    lower, upper = table.loc["difference", ["lower", "upper"]]
    assert lower < truth < upper
    assert upper / lower < table.loc["range", "upper"] / table.loc["range", "lower"] / 3


def test_a_covariate_s_effect_on_the_difference_is_the_semivariogram_s():
    fit, _ = fitted(15)
    row = cr.covariate_effects(fit, difference=True).query("quantity == 'difference'").iloc[0]
    p = {name: fit.posterior[name].values.ravel() for name in ("sigma2", "alpha", "gamma", "tau2")}

    def semivariance(x):
        share = 1 - np.exp(-10 / np.exp(p["gamma"]))
        return p["sigma2"] * np.exp(p["alpha"] * x) * share + p["tau2"]

    ratios = np.sqrt(semivariance(row["value"]) / semivariance(row["reference"]))
    assert row["median"] == pytest.approx(np.median(ratios))


def test_every_range_is_the_posterior_median():
    frame = observed(scattered(64, x=(0, 9), y=(0, 9)))
    turn = np.array([[3, -4], [4, 3]]) / 5
    psi = turn @ np.diag([9.0, 1.0]) @ turn.T
    fit = stand_in(cr.Model("z ~ 1", ["x", "y"]), frame, draws=100, wobble=2.0, psi=psi)
    major = np.median(np.sqrt(np.trace(fit.scaled.psi, axis1=2, axis2=3) * 0.9))
    local, names = fit.local(frame[:2]), ["range", "range_major", "range_minor"]
    np.testing.assert_allclose(local[names], [major / np.sqrt([3, 1, 9])] * 2, 1e-3)
    np.testing.assert_allclose(local[names].iloc[0], fit.ranges()["median"][names], 1e-3)
    np.testing.assert_allclose(kernels_of(local)[0], psi * major**2 / 9, 1e-3)
    np.testing.assert_allclose(local["angle"], np.degrees(np.arctan2(4, 3)))
    dots = cone_points(fit, fit.scaled_sites(frame[:2]))[0]
    np.testing.assert_allclose(dots[:, :2].sum(axis=1), major**2 / 0.9, 0.05)
